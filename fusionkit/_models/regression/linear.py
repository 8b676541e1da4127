"""The objectives of the regressions: a loss of a linear predictor, with shared coefficients profiled out."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.newton import newton
from fusionkit._fitting.normal_equations import Design, Hessian, Matrix, NormalEquations
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.unfused import Coefficients, pseudo_inverse, regress, unit_design
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._utils.types import Floats, Ints, Mask

#: In rows' worth of information: keeps a unit's first estimate finite and unique.
_PULL_TO_POOLED = 1e-2
#: On the scale of a link, from where Newton's method crawls.
_FAR = 10.0


@dataclass(frozen=True, eq=False)
class Linear(LinearObjective):
    """``min_b loss(y, predictor(U) + shared @ b)``, whose gradient in ``U`` is that at the best ``b``.

    A subclass has a ``design``, the matrix of ``predictor`` on ``U.ravel()``, and may have a ``ridge``.
    """

    outcome: Outcome
    shared: Floats
    first_shared: Floats
    first: Floats
    _latest: list[tuple[Floats, Floats, Floats]] = field(default_factory=list, init=False, repr=False)

    @abstractmethod
    def predictor(self, point: Floats) -> Floats:
        """The part of the linear predictor that the fused coefficients give."""

    @abstractmethod
    def coefficients(self, partition: Partition, averages: Floats) -> Coefficients:
        """The fit without fusion in which each cluster has one value."""

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        return self.coefficients(partition, averages).per_unit

    def profile(self, point: Floats) -> tuple[Floats, Floats]:
        """The best shared coefficients at ``point``, and the whole linear predictor."""
        seen, common, eta = self._latest[0] if self._latest else (None, self.first_shared, None)
        if seen is not None and eta is not None and np.array_equal(seen, point):
            return common, eta
        fused = self.predictor(point)
        if not len(common):
            eta = fused
        else:
            zeros = np.zeros(len(common))
            form = LinearLoss(self.outcome.term, self._shared_design, common, zeros, zeros, offset=fused)
            common, eta, _ = newton(self._restarted(form, self.outcome.points if eta is None else eta))
        if np.isfinite(eta).all() and (not len(common) or np.isfinite(self.outcome.value(eta))):
            self._latest[:] = [(point.copy(), common, eta)]
        return common, eta

    def _restarted(self, form: LinearLoss, target: Floats) -> LinearLoss:
        """Shared columns may cancel most of a move of ``U``, and a link overflows unless they follow it."""
        misses = target - form.predictors(form.coefficients)
        if self.outcome.is_location or not _FAR < np.abs(misses).max() < np.inf:
            return form
        system = NormalEquations(form.design, Hessian(np.ones(len(misses))), form.ridge)
        moved = form.coefficients + system.solve(misses @ form.design.matrix, form.gradient_errors(misses))
        best = min(form.coefficients, moved, key=lambda x: form.value(x, form.predictors(x)))
        return replace(form, coefficients=best)

    def linear_loss(self, point: Floats) -> LinearLoss:
        common = self.profile(point)[0]
        x = np.concatenate([point.ravel(), common])
        ridge = np.concatenate(
            [np.broadcast_to(getattr(self, "ridge", 0.0), point.shape).ravel(), 0 * common]
        )
        return LinearLoss(self.outcome.term, self._whole_design, x, ridge, np.zeros_like(x))

    @cached_property
    def _shared_design(self) -> Design:
        return Design(self.shared)

    @cached_property
    def _whole_design(self) -> Design:
        return Design.of(self.design, self.shared)  # type: ignore[attr-defined]

    def start(self) -> Floats:
        return self.first

    def value(self, point: Floats) -> float:
        return self.outcome.value(self.profile(point)[1])


@dataclass(frozen=True, eq=False)
class DesignRegression(Linear):
    """``U`` is one column, a coefficient for each column of ``design``, and bears ``ridge / 2 * U^2``."""

    design: Matrix
    ridge: Floats

    def predictor(self, point: Floats) -> Floats:
        return self.design @ point[:, 0]

    def value(self, point: Floats) -> float:
        return super().value(point) + float(np.vdot(self.ridge * point, point)) / 2

    def gradient(self, point: Floats) -> Floats:
        return (self.outcome.gradient(self.profile(point)[1]) @ self.design)[:, None] + self.ridge * point

    def curvature(self, point: Floats) -> Floats:
        """The Hessian's absolute row sums at most, which lie above it."""
        sizes, totals = self._sizes
        return ((self.outcome.curvature(self.profile(point)[1]) * totals) @ sizes)[:, None] + self.ridge

    @cached_property
    def _sizes(self) -> tuple[Matrix, Floats]:
        sizes = abs(self.design)
        return sizes, sizes.sum(axis=1)

    def restrict(self, partition: Partition) -> "DesignRegression":
        if partition.is_trivial:
            return self
        labels, first = np.asarray(partition.labels[0]), partition.mean(self.first, np.ones((1, 1)))
        members = unit_design(np.ones((len(labels), 1)), labels, len(first))
        return replace(self, first=first, design=self.design @ members, ridge=partition.sum(self.ridge))

    def coefficients(self, partition: Partition, averages: Floats) -> Coefficients:
        """The fit with one coefficient per cluster."""
        x, eta, _ = newton(self.restrict(partition).linear_loss(averages))
        return Coefficients(x[: len(averages), None], x[len(averages) :], eta)


@dataclass(frozen=True, eq=False)
class UnitRegression(Linear):
    """Row i has the coefficients ``U[units[i]]`` on ``varying``, which also bear ``ridge / 2 * U^2``."""

    varying: Floats
    units: Ints
    ridge: Floats

    def __post_init__(self) -> None:
        # A lone row with several coefficients is flat in all directions but one.
        are_alone = len(self.first) == len(self.units) and not self.shared.shape[1]
        # Splitting visits far predictors, at which a link may overflow.
        has_prox = self.outcome.is_location and self.outcome.term.traits.convex
        object.__setattr__(self, "has_valleys", has_prox and are_alone and self.varying.shape[1] > 1)

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """For one row per unit and no shared coefficients, it is the loss's own, along each row."""
        stiffness = np.broadcast_to(weights + self.ridge, target.shape)
        point, give = weights * target / stiffness, self.varying / stiffness[self.units]
        eta, softness = self.predictor(point), np.einsum("ik,ik->i", self.varying, give)
        softness = np.where(softness > 0, softness, 1.0)
        moved = self.outcome.term.prox(eta[:, None], 1 / softness[:, None])[:, 0]
        point[self.units] += give * ((moved - eta) / softness)[:, None]
        return point

    def common_shift(self, target: Floats, weights: Floats, parts: Partition) -> Floats:
        near, weights = self.prox(target, weights), np.broadcast_to(weights, target.shape)
        stiffness, labels = weights + self.ridge, np.asarray(parts.labels[0])[self.units]
        bends, give = self.outcome.curvature(self.predictor(near)), self.varying / stiffness[self.units]
        bends = bends / (1 + bends * np.einsum("ik,ik->i", self.varying, give))
        rows, pulls = give * weights[self.units], parts.sum(weights * (near - target))
        hessians = np.stack(
            [sum_by_label((bends * row)[:, None] * rows, labels, len(pulls)) for row in rows.T], 1
        )
        hessians += parts.sum(weights * self.ridge / stiffness)[:, :, None] * np.eye(target.shape[1])
        return parts.expand(np.einsum("pjk,pk->pj", pseudo_inverse(hessians), pulls))

    @cached_property
    def design(self) -> sparse.csr_array:
        return unit_design(self.varying, self.units, len(self.first))

    def predictor(self, point: Floats) -> Floats:
        return np.einsum("ik,ik->i", self.varying, point[self.units])

    def value(self, point: Floats) -> float:
        return super().value(point) + float(np.vdot(self.ridge * point, point)) / 2

    def gradient(self, point: Floats) -> Floats:
        slopes = self.outcome.gradient(self.profile(point)[1])[:, None] * self.varying
        return sum_by_label(slopes, self.units, len(point)) + self.ridge * point

    def curvature(self, point: Floats) -> Floats:
        return self._bound(self.outcome.curvature(self.profile(point)[1])) + self.ridge

    @cached_property
    def _column_squares(self) -> Floats:
        squares = np.mean(self.varying**2, axis=0)
        return np.where(squares > 0, squares, 1.0)

    @cached_property
    def _row_squares(self) -> Floats:
        return self.varying**2 @ (1 / self._column_squares)

    def _bound(self, bends: Floats) -> Floats:
        return (
            np.bincount(self.units, bends * self._row_squares, len(self.first))[:, None]
            * self._column_squares
        )

    def restrict(self, partition: Partition) -> "UnitRegression":
        units = self.units if partition.labels[0] is None else partition.labels[0][self.units]
        first = partition.mean(self.first, np.ones((1, 1)))
        return replace(self, first=first, units=units, ridge=partition.sum(self.ridge))

    def apart(self) -> "UnitRegression":
        """This regression, starting from each unit's own estimate in place of the pooled one."""
        weights, pull = self.outcome.weights, np.full((len(self.first), 1), _PULL_TO_POOLED)
        if len(pull) == len(weights):  # a row of weight w is tied as its w copies would be in all
            pull[self.units, 0] *= weights / weights.mean()
        fit = self._solve(self.first, pull)
        return replace(self, first=fit.per_unit, first_shared=fit.shared)

    def _solve(self, first: Floats, pull: Floats | float = 0.0) -> Coefficients:
        """The unfused fit from ``first``, to which ``pull`` typical rows' worth of ridge may tie it."""
        common, eta = self.profile(first)
        tie = pull * np.mean(self.outcome.curvature(eta)) * self._column_squares
        ridge = self.ridge + tie
        return regress(
            self.outcome, self.shared, common, varying=self.varying, units=self.units, first_per_unit=first,
            ridge=ridge, prior=np.divide(tie * first, ridge, out=np.zeros_like(first), where=ridge > 0),
        )  # fmt: skip

    def coefficients(self, partition: Partition, averages: Floats) -> Coefficients:
        """The fit with one row of coefficients per cluster."""
        return self.restrict(partition)._solve(averages)


class Centring(NamedTuple):
    """A design whose first column takes up the shifts, and which of its columns have fused coefficients."""

    design: Floats
    varies: Mask
    shifts: Floats

    @classmethod
    def of(
        cls,
        design: Floats,
        varies: Mask,
        *,
        has_intercept: bool,
        keeps_penalty: bool,
        weights: Floats | None = None,
    ) -> "Centring":
        """Shifting a shared column changes no objective. Shifting a varying one changes the penalty."""
        shifts = (
            np.average(design, axis=0, weights=weights)
            * has_intercept
            * (~varies | (varies[0] and not keeps_penalty))
        )
        shifts[0] = 0
        return cls(design, varies, shifts)

    @property
    def centred(self) -> Floats:
        return self.design - self.shifts

    def undo(self, fused: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """From the coefficients of the centred columns to those of the given ones."""
        fused, shared = np.array(fused), np.array(shared)
        common = shared @ self.shifts[~self.varies]
        if self.varies[0]:
            fused[:, 0] -= fused @ self.shifts[self.varies] + common
        else:
            shared[0] -= common
        return fused, shared
