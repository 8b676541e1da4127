"""A loss of linear predictors: the smooth part of every regression, and of a trend."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.normal_equations import Design, Hessian
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.scales import ROUNDING, typical
from fusionkit._prox.linalg.solvers import dot, length
from fusionkit._utils.types import Floats, Mask

LEAST_DAMPING = 1e-8


class LinearObjective(Objective):
    """An objective that is a ``LinearLoss``, once any shared coefficients are written out."""

    @abstractmethod
    def linear_loss(self, point: Floats) -> "LinearLoss":
        """Return that loss, with the coefficients that ``point`` stands for."""

    @cached_property
    def has_lower_bound(self) -> bool:  # type: ignore[override]
        return self.linear_loss(self.start()).term.has_lower_bound


@dataclass(frozen=True, eq=False)
class LinearLoss(LinearObjective):
    """``weight * term(offset + design @ x) + 1/2 sum ridge * (x - centre)^2``.

    ``x`` is ``U.ravel()`` and then any shared coefficients, and ``coefficients`` is its present value. The
    design has a row for each cell of the term. That of a trend only picks the node that the cell observes.
    """

    term: DataLoss
    design: Design
    coefficients: Floats
    ridge: Floats
    centre: Floats
    offset: Floats | float = 0.0
    weight: float = 1.0

    def start(self) -> Floats:
        return self.coefficients.reshape(-1, self.term.shape[1])

    def linear_loss(self, point: Floats) -> "LinearLoss":
        """Return this loss with ``point`` as its coefficients."""
        return replace(self, coefficients=point.ravel())

    def predictors(self, x: Floats) -> Floats:
        """Return the argument of the term, as a vector."""
        return self.offset + self.design.matrix @ x

    def _cells(self, vector: Floats) -> Floats:
        return vector.reshape(self.term.shape)

    def value(self, point: Floats, eta: Floats | None = None) -> float:
        """Return the value at ``point``. Its predictors ``eta`` save a product, if they are known."""
        x = point.ravel()
        eta = self.predictors(x) if eta is None else eta
        if not np.isfinite(eta).all():
            return np.inf
        return self.weight * self.term.value(self._cells(eta)) + dot(self.ridge, (x - self.centre) ** 2) / 2

    def gradient(self, point: Floats, slopes: Floats | None = None) -> Floats:
        """Return the gradient at ``point``, where the loss has these ``slopes`` if they are given."""
        x = point.ravel()
        slopes = self.slopes(self.predictors(x)) if slopes is None else slopes
        return (self.design.transposed @ slopes + self.ridge * (x - self.centre)).reshape(point.shape)

    def slopes(self, eta: Floats) -> Floats:
        """Return the loss's derivative in each predictor."""
        return self.weight * self.term.gradient(self._cells(eta)).ravel()

    @property
    def typical_slope(self) -> float:
        """The size of the loss's slope a typical distance away from the data."""
        cells = self._cells(self.predictors(0 * self.coefficients))
        slopes = np.abs(self.term.gradient(cells)) + np.abs(self.term.gradient(cells + self.term.spread))
        return self.weight * typical(slopes, 1.0)

    def smooth_slopes(self, eta: Floats) -> Floats:
        """Return the derivative of what is left of the loss without its kinks."""
        return self.weight * self.term.smooth_gradient(self._cells(eta)).ravel()

    def distances(self, eta: Floats) -> Floats:
        """Return how far each predictor is from its observation. On a tail without end it is never near."""
        return self.term.distances(self._cells(eta)).ravel()

    def hessian(self, eta: Floats, damping: float = LEAST_DAMPING) -> Hessian:
        diagonal, rows = self.term.hessian(self._cells(eta), damping)
        return Hessian(self.weight * diagonal.ravel(), None if rows is None else self.weight * rows)

    def gradient_errors(self, slopes: Floats) -> Floats:
        """Return about the rounding error of each entry of the gradient."""
        return ROUNDING / 16 * self.design.norms * length(slopes)

    def admitted(self, slopes: Floats) -> Floats:
        """Return the nearest slopes that the loss can have."""
        if not self.weight:
            return 0 * slopes
        given = slopes / self.weight
        nearest = self.term.admitted(self._cells(given)).ravel()
        return np.where(nearest == given, slopes, self.weight * nearest)

    def gap(self, eta: Floats, slopes: Floats) -> float:
        """Return the loss's part of the duality gap, for admitted slopes."""
        if not self.weight:
            return 0.0
        return self.weight * self.term.conjugate_gap(self._cells(eta), self._cells(slopes) / self.weight)

    def rounding(self, x: Floats, slopes: Floats, hessian: Hessian) -> float:
        """Return how much of the value is in doubt, by rounding the predictors or on a tail without end."""
        error = ROUNDING * length(self.design.norms * x) / len(slopes) ** 0.5
        kinks = self.weight * sum(
            dot(heights, error + self.term.resolution) for _, heights in self.term.kinks
        )
        squares = 4 * error**2 * float(hessian.weights.sum()) + dot(self.ridge, (ROUNDING * x) ** 2)
        return (
            error * length(slopes) / 4
            + squares
            + kinks
            + ROUNDING * self.weight * int(self._is_endless.sum())
        )

    @cached_property
    def _is_endless(self) -> Mask:
        return np.isinf(self.term.saturated)

    def beside(self, leading: Quadratic, weight: float, point: Floats) -> "LinearLoss":
        """Return ``weight`` times this loss of the last column of ``point``, plus ``leading`` of the rest."""
        (n, p), entries = leading.target.shape, sparse.coo_array(self.design.matrix)
        places = np.concatenate([np.arange(n) * (p + 1) + p, n * p + np.arange(n, len(self.ridge))])

        def joined(first: Floats, last: Floats) -> Floats:
            return np.concatenate(
                [np.column_stack([np.broadcast_to(first, (n, p)), last[:n]]).ravel(), last[n:]]
            )

        shape = entries.shape[0], n * p + len(self.ridge)
        return replace(
            self,
            design=Design(sparse.csr_array((entries.data, (entries.row, places[entries.col])), shape)),
            coefficients=joined(point[:, :-1], self.coefficients),
            ridge=joined(leading.weights, weight * self.ridge),
            centre=joined(leading.target, self.centre),
            weight=weight * self.weight,
        )
