"""A loss of linear predictors, as every regression and trend has, and its duality gap."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.faces import room_in_ball
from fusionkit._fitting.newton_systems import GraphSystem, NewtonSystem
from fusionkit._fitting.normal_equations import Design, Hessian
from fusionkit._fitting.objective import DualPoint, Objective
from fusionkit._fitting.scales import ROUNDING, duality_slack, half_square, typical
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.saddle import Compliance
from fusionkit._prox.linalg.solvers import dot, length
from fusionkit._prox.problem import Duals
from fusionkit._utils.types import Floats

LEAST_DAMPING = 1e-8
_MOST_PROJECTIONS = 8
#: The share of its curvature that a slope keeps each time that it is pushed out of its range.
_HELD = 1e-2


class LinearObjective(Objective):
    """An objective that is a ``LinearLoss``, once any shared coefficients are written out."""

    #: The loss as a function of the linear predictors.
    term: DataLoss

    @abstractmethod
    def linear_loss(self, point: Floats) -> "LinearLoss":
        """Return the objective as a ``LinearLoss`` whose coefficients are ``point`` and any shared ones."""

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        """Whether the loss has no kinks."""
        return self.term.smooth

    @property
    def has_lower_bound(self) -> bool:  # type: ignore[override]
        """Whether the loss has a conjugate, and so the objective a duality gap."""
        return self.term.has_lower_bound

    def lower_bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """Return feasible duals near ``duals``, found by Newton's method, and their gap at ``point``."""
        loss = self.linear_loss(point)
        system = GraphSystem(loss.design, blocks, point.shape, most_work=0)
        eta = loss.predictors(loss.coefficients)
        flows, radii, hessian = system.flows_of(duals), system.radii[:, None], loss.hessian(eta)
        sizes = np.linalg.norm(flows, axis=1, keepdims=True)
        # Fused edges are only stiff enough to take most of the imbalance, which keeps the system well posed.
        stiff = 3 * typical(loss.design.diagonal(hessian.weights) + loss.ridge, 1.0)
        lengths = np.linalg.norm(system.differences(loss.coefficients), axis=1, keepdims=True)
        give = np.maximum(np.maximum(typical(radii) / radii, 0.1) / stiff, lengths / radii)
        outward = np.sqrt(give / room_in_ball(sizes / radii) - give) / np.where(sizes > 0, sizes, 1.0)
        return loss.balanced(
            blocks, system, loss.slopes(eta), flows, hessian, Compliance(give, outward * flows)
        )

    def rounding(self, point: Floats) -> float:
        """Return the rounding error of the value at ``point``, capped near that at the start."""
        # A wild iterate is all rounding, and must not excuse its own gap.
        return min(_rounding(self.linear_loss(point)), self._most_rounding)

    @cached_property
    def _most_rounding(self) -> float:
        """The rounding of the value at the start, plus a tiny share of that value."""
        first = self.linear_loss(self.start())
        return _rounding(first) + ROUNDING**0.5 * abs(first.value(first.coefficients))


@dataclass(frozen=True, eq=False)
class LinearLoss(LinearObjective):
    """``weight * term(offset + design @ x) + 1/2 sum ridge * (x - centre)^2 + constant``.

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
    constant: float = 0.0

    def start(self) -> Floats:
        """Return the stored coefficients as a matrix with a column for each outcome."""
        return self.coefficients.reshape(-1, self.term.shape[1])

    def linear_loss(self, point: Floats) -> "LinearLoss":
        """Return a copy of this loss with ``point`` as its coefficients."""
        return replace(self, coefficients=point.ravel())

    def predictors(self, x: Floats) -> Floats:
        """Return the linear predictors ``offset + design @ x``."""
        return self.offset + self.design.matrix @ x

    def cells(self, vector: Floats) -> Floats:
        """Return a vector with an entry for each row of the design, as an array shaped like the data."""
        return vector.reshape(self.term.shape)

    def value(self, point: Floats, eta: Floats | None = None) -> float:
        """Return the value at ``point``. Its predictors ``eta`` save a product, if they are known."""
        x = point.ravel()
        eta = self.predictors(x) if eta is None else eta
        if not np.isfinite(eta).all():
            return np.inf
        return (
            self.weight * self.term.value(self.cells(eta))
            + half_square(self.ridge, x - self.centre)
            + self.constant
        )

    def gradient(self, point: Floats, slopes: Floats | None = None) -> Floats:
        """Return the gradient at ``point``, where the loss has these ``slopes`` if they are given."""
        x = point.ravel()
        slopes = self.slopes(self.predictors(x)) if slopes is None else slopes
        return (self.design.transposed @ slopes + self.ridge * (x - self.centre)).reshape(point.shape)

    def slopes(self, eta: Floats) -> Floats:
        """Return the derivative of the loss in each of the predictors ``eta``."""
        return self.weight * self.term.gradient(self.cells(eta)).ravel()

    def hessian(self, eta: Floats, damping: float = LEAST_DAMPING) -> Hessian:
        """Return the damped Hessian of the loss, without its kinks, in the predictors ``eta``."""
        return self.term.hessian(self.cells(eta), damping).scaled(self.weight)

    @property
    def typical_slope(self) -> float:
        """The size of the loss's derivative a typical distance away from the data."""
        cells = self.cells(self.predictors(self.coefficients))
        return typical(
            np.abs(self.slopes(cells)) + np.abs(self.slopes(cells + self.term.spread)), self.weight
        )

    def gradient_errors(self, slopes: Floats, traffic: Floats | float = 0.0) -> Floats:
        """Return the likely rounding error in each entry of ``design' slopes + D' flows``.

        ``traffic`` is ``|D'| |flows|``.
        """
        # Slopes of one sign make large partial sums, and if they are equal all err in the same direction.
        size = length(slopes) + abs(slopes.sum()) * len(slopes) ** 0.5 / 8
        return ROUNDING / 16 * (self.design.norms * size + traffic)

    def rounding_of_value(self, x: Floats, slopes: Floats, hessian: Hessian) -> float:
        """Return how much of the value at ``x`` is in doubt, by rounding or on a tail without a minimiser.

        ``slopes`` and ``hessian`` are those of the loss there.
        """
        term, error = self.term, ROUNDING * length(self.design.norms * x) / len(slopes) ** 0.5
        kinks = sum(dot(heights, error + term.resolution) for _, heights in term.kinks)
        squares = 4 * error**2 * float(hessian.weights.sum()) + dot(self.ridge, (ROUNDING * x) ** 2)
        tails = ROUNDING * np.count_nonzero(np.isinf(term.saturated))
        return error * length(slopes) / 4 + squares + self.weight * (kinks + tails)

    def balanced(
        self,
        blocks: Sequence[Block],
        system: NewtonSystem,
        slopes: Floats,
        flows: Floats,
        hessian: Hessian,
        compliance: Compliance,
    ) -> DualPoint:
        """Return feasible duals and the gap at ``coefficients``, from slopes and flows that nearly balance.

        Nothing tells how far away a minimiser lies, so the loss's slopes, the ridge's and the flows must
        cancel to rounding at every coefficient. They are projected in turn on their own ranges and, by a
        Newton step, on that balance. If this fails, the bound is the least value of the loss alone.
        """
        x, weight, force = self.coefficients, self.weight or 1.0, self.typical_slope or 1.0
        pulls = first_pulls = self.ridge * (x - self.centre)

        def measured(slopes: Floats, flows: Floats, pulls: Floats) -> DualPoint:
            """Return the duals of these balanced slopes, flows and ridge slopes, with their gap."""
            eta, duals, misses = self.cells(self.predictors(x)), system.duals(flows), pulls - first_pulls
            gap = self.weight * self.term.conjugate_gap(eta, self.cells(slopes) / weight)
            gap += dot(misses, misses / np.where(self.ridge > 0, self.ridge, 1.0)) / 2
            return DualPoint(duals, gap + duality_slack(blocks, system.point(x), duals))

        def overshoot(slopes: Floats) -> Floats:
            """Return how far each slope lies outside the range that the loss can have."""
            return weight * (slopes / weight - self.term.admitted(self.cells(slopes) / weight).ravel())

        def loads(flows: Floats) -> Floats:
            """Return the factor by which each flow exceeds its radius, or 1 if it does not."""
            return np.fmax(np.linalg.norm(flows / system.radii[:, None], axis=1, keepdims=True), 1.0)

        def imbalance() -> Floats:
            """Return the net force of the slopes, the ridge and the flows on each coefficient."""
            return self.design.transposed @ slopes + pulls + system.flow(flows, x.shape)

        unfused, errors = measured(0 * slopes, 0 * flows, 0 * pulls), self.gradient_errors(slopes)
        with suppress(np.linalg.LinAlgError):
            for factor in [system.factor] + [system.factor_shifts] * _MOST_PROJECTIONS:
                step, changes = factor(hessian, self.ridge, errors, compliance)(-imbalance(), 0 * flows)
                slopes, flows = slopes + hessian.times(self.design.matrix @ step), flows + changes
                # Zero is feasible, so shrinking all alike keeps the balance and makes room for the next step.
                share = 1 - min(np.abs(overshoot(slopes)).max() / force / _HELD, 1e-8)
                outside, pulls = overshoot(share * slopes), share * (pulls + self.ridge * step)
                slopes, flows = share * slopes - outside, share * flows / loads(share * flows)
                pulls = pulls - (self.ridge > 0) * imbalance()
                # Flows may be so large that their rounding is no longer small beside the slopes.
                sizes = np.minimum(system.traffic(flows), 1e12 * force * self.design.norms.max())
                errors = self.gradient_errors(slopes, sizes + np.abs(pulls) + force * self.design.norms)
                if np.all(np.abs(imbalance() @ system.shifts) <= 16 * errors @ system.shifts):
                    flows = system.rerouted(flows, -imbalance() * (np.abs(imbalance()) > 16 * errors).any())
                    share = 1 / loads(flows).max(initial=1.0)
                    found = measured(share * slopes, share * flows, share * pulls)
                    return min(unfused, found, key=lambda bound: bound.gap)
                hessian = hessian.scaled(
                    1.0, (_HELD - 1) * hessian.diagonal * (np.abs(outside) > ROUNDING * force)
                )
        return unfused


def _rounding(loss: LinearLoss) -> float:
    """Return how much of the value of ``loss`` at its own coefficients is in doubt by rounding."""
    eta = loss.predictors(loss.coefficients)
    return loss.rounding_of_value(loss.coefficients, loss.slopes(eta), loss.hessian(eta))
