"""A loss on data as an objective, and its unshrunken centres."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, Squared
from fusionkit.losses._binding import bind_loss
from fusionkit.losses._terms import EntrywiseTerm, Term


def loss_objective(loss: BaseLoss, values: Floats, sample_weight: Floats | None = None) -> Objective:
    """The calibrated ``loss`` summed over the observed cells of ``values``, with a weight per row."""
    if type(loss) is not Squared:
        return TermObjective(bind_loss(loss, values, sample_weight))
    weights = np.reshape(1.0 if sample_weight is None else sample_weight, (-1,) + (1,) * (values.ndim - 1))
    holes = np.isnan(values)
    if not holes.any():
        return Quadratic(values, weights)
    return GappyQuadratic(filled(values), np.where(holes, 0.0, weights))


def refit_centers(
    loss: BaseLoss,
    values: Floats,
    partition: Partition,
    sample_weight: Floats | None = None,
    fallback: Floats | None = None,
) -> Floats:
    """The loss's own centre of each cell of ``partition``, on the link scale, as a compact array.

    A cell with no observed entry takes ``fallback`` (compact; a step's centroids suit), or else its
    feature's median. Where no minimiser exists the centre is finite, and within 1e-12 of the limit
    in the data's units.
    """
    objective = loss_objective(loss, values, sample_weight)
    centers = None
    if isinstance(objective, TermObjective):
        shape = partition.take(values).shape
        cells = partition.expand(np.arange(math.prod(shape)).reshape(shape))
        centers = objective.term.centers(cells, math.prod(shape))
        if centers is None:
            centers = minimize(
                objective.restrict(partition), (), Settings(tol=1e-12), is_rough=True
            ).centroids
        centers = centers.reshape(shape)
    else:
        centers = objective.restrict(partition).start()
    empty = partition.sum(1.0 * ~np.isnan(values)) == 0
    if not empty.any():
        return centers
    return np.where(empty, partition.take(objective.start()) if fallback is None else fallback, centers)


def feature_centers(loss: BaseLoss, values: Floats, sample_weight: Floats | None = None) -> Floats:
    """The loss's own centre of each slice of the last mode, on the link scale."""
    pooled = Partition((*(np.zeros(n, np.int32) for n in values.shape[:-1]), None))
    return refit_centers(loss, values, pooled, sample_weight).ravel()


def filled(points: Floats) -> Floats:
    """``points`` with each hole set to its feature's median over the distinct rows."""
    holes = np.isnan(points)
    if not holes.any():
        return points
    table = points[distinct_rows(points.reshape(len(points), -1))[0]].reshape(-1, points.shape[-1])
    unobserved = np.isnan(table).all(axis=0)
    overall = np.nanmedian(table) if unobserved.any() and not unobserved.all() else 0.0
    return np.where(holes, np.nanmedian(np.where(unobserved, overall, table), axis=0), points)


@dataclass(frozen=True, eq=False)
class GappyQuadratic(Objective):
    """A sum of squares in which some weights are zero, so that the operator alone cannot minimise it."""

    target: Floats
    weights: Floats
    constant: float = 0.0

    def start(self) -> Floats:
        return self.target

    def value(self, point: Floats) -> float:
        return self.constant + float(np.vdot(self.gradient(point), point - self.target)) / 2

    def gradient(self, point: Floats) -> Floats:
        return self.weights * (point - self.target)

    def curvature(self, point: Floats) -> Floats:
        return self.weights

    def as_term(self) -> Term:
        return EntrywiseTerm(Squared(), np.where(self.weights > 0, self.target, np.nan), self.weights)

    def restrict(self, partition: Partition) -> "GappyQuadratic":
        weights = partition.sum(self.weights)
        target = partition.mean(self.target, self.weights + partition.expand(weights == 0))
        return GappyQuadratic(target, weights, self.value(partition.expand(target)))


class TermObjective(Objective):
    """Any other loss."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.smooth, self.has_prox = term.traits.smooth, term.has_prox

    @property
    def shape(self) -> tuple[int, ...]:
        return self.term.shape

    @cached_property
    def _start(self) -> Floats:
        limits = self.term.limits()
        return np.where(np.isnan(limits), filled(self.term.points), limits)

    def start(self) -> Floats:
        return self._start

    def value(self, point: Floats) -> float:
        return self.term.value(point)

    def gradient(self, point: Floats) -> Floats:
        return self.term.gradient(point)

    def curvature(self, point: Floats) -> Floats | None:
        return self.term.curvature(point)

    def local_curvature(self, point: Floats) -> Floats | None:
        return self.term.local_curvature(point)

    def prox(self, target: Floats, weights: Floats) -> Floats:
        return self.term.prox(target, weights)

    def as_term(self) -> Term:
        return self.term
