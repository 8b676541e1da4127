"""The duality gap of every convex model. docs/mathematics.md derives it.

For duals ``Z`` inside their balls and ``S = -D'Z``, the excess of ``F(U) + penalty(U)`` is at most
``[F(U) + F*(S) - <S, U>] + [penalty(U) + <S, U>]``. What differs between models is how an iterate's duals are
brought to where ``F*`` is finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fusionkit._fitting.faces import face_curvature
from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.network import Network
from fusionkit._fitting.newton_systems import GraphSystem, Linearisation, NewtonSystem
from fusionkit._fitting.normal_equations import NormalEquations
from fusionkit._fitting.objective import DualPoint, Objective
from fusionkit._fitting.scales import ROUNDING, typical
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.saddle import Compliance
from fusionkit._prox.problem import Duals
from fusionkit._utils.types import Floats


class Duality(ABC):
    """How one model turns an iterate into a bound."""

    @staticmethod
    def of(objective: Objective, blocks: Sequence[Block]) -> "Duality | None":
        """None if no conjugate of the objective is known. The blocks' radii play no part."""
        if not objective.has_lower_bound:
            return None
        return LinearDuality(objective) if isinstance(objective, LinearObjective) else OwnDuality(objective)

    @abstractmethod
    def bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """The gap at ``point``, of ``duals`` as repaired. No work goes into getting below ``wanted``."""

    @abstractmethod
    def rounding(self, point: Floats) -> float:
        """The gap that rounding alone can cause near ``point``."""


class OwnDuality(Duality):
    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        return self._objective.lower_bound(blocks, point, duals, wanted)

    def rounding(self, point: Floats) -> float:
        return self._objective.rounding(point)


class LinearDuality(Duality):
    """A loss of linear predictors, in a regression or a trend.

    Nothing tells how far away a minimiser lies, so no imbalance can be charged for. A bound comes from slopes
    and duals that balance to rounding at every coefficient, or else is the least value of the loss alone.
    """

    def __init__(self, objective: LinearObjective) -> None:
        self._objective = objective

    def bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        loss, network = self._objective.linear_loss(point), Network.of(blocks, point.shape)
        x, flows = loss.coefficients, network.projected(network.joined(duals))
        slopes, hessian = loss.slopes(eta := loss.predictors(x)), loss.hessian(eta)
        # The Newton system, but with fused edges only stiff enough to take most of the residual.
        masses = network.nodes(loss.design.diagonal(hessian.weights) + loss.ridge).mean(axis=1)
        stiff = 30 * typical(masses, 1.0) / (1 + typical(network.block.degrees((len(masses) + 1, 1))))
        radii = network.radii
        with np.errstate(divide="ignore"):
            conductances = np.minimum(
                stiff * np.minimum(radii / typical(radii, 1.0), 10), radii / network.lengths(x)
            )
        edges = face_curvature(network.block, flows, conductances)
        system = NormalEquations(loss.design, hessian, loss.ridge, network, edges, is_rough=True)
        step = system.solve(-loss.gradient(x, slopes) - system.flow(flows), loss.gradient_errors(slopes))
        slopes, flows = slopes + hessian.times(loss.design.matrix @ step), flows + system.flows_of(step)
        at = Linearisation(slopes, network.projected(flows), hessian, Compliance(0 * flows))
        return self.bound_from(GraphSystem(loss, network), point, at)

    def bound_from(self, system: NewtonSystem, point: Floats, at: Linearisation) -> DualPoint:
        """Return the gap at ``point``, from slopes of the loss and duals that nearly balance."""
        loss = self._objective.linear_loss(point)
        x, eta = loss.coefficients, loss.predictors(loss.coefficients)
        pulls = loss.ridge * (x - loss.centre)

        def measured(slopes: Floats, flows: Floats, ridge_slopes: Floats) -> DualPoint:
            ridge_gap = np.sum((pulls - ridge_slopes) ** 2 / np.where(loss.ridge > 0, loss.ridge, 1.0)) / 2
            gap = loss.gap(eta, slopes) + float(ridge_gap) + system.slack(x, flows)
            return DualPoint(system.duals(flows), gap)

        floor, exact = measured(0 * eta, np.zeros_like(at.flows), 0 * pulls), system.balanced(loss, at)
        return floor if exact is None else min(floor, measured(*exact), key=lambda bound: bound.gap)

    def rounding(self, point: Floats) -> float:
        # A wild iterate is all rounding, and must not excuse its own gap.
        return min(_rounding(self._objective.linear_loss(point)), self._most_rounding)

    @cached_property
    def _most_rounding(self) -> float:
        first = self._objective.linear_loss(self._objective.start())
        return _rounding(first) + ROUNDING**0.5 * abs(first.value(first.coefficients))


def _rounding(loss: LinearLoss) -> float:
    eta = loss.predictors(loss.coefficients)
    return loss.rounding(loss.coefficients, loss.slopes(eta), loss.hessian(eta))
