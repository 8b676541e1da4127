"""The duality gap of every convex model. docs/mathematics.md derives it.

For duals ``Z`` inside their balls and ``S = -D'Z``, the excess of ``F(U) + penalty(U)`` is at most
``[F(U) + F*(S) - <S, U>] + [penalty(U) + <S, U>]``. What differs between models is how an iterate's duals are
brought to where ``F*`` is finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusionkit._fitting.faces import face_curvature, flow_along
from fusionkit._fitting.linear_loss import HasLinearLoss, LinearLoss
from fusionkit._fitting.network import Network
from fusionkit._fitting.newton_systems import GraphSystem, Linearisation, NewtonSystem
from fusionkit._fitting.normal_equations import NormalEquations
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import ROUNDING, edge_penalties, typical
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.saddle import Compliance
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot, length
from fusionkit._prox.linalg.system import System
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats
from fusionkit.losses._conjugates import Conjugate, Projection, conjugate_of

_MOST_REPAIRS, _MOST_REPAIR_STEPS = 4, 300


class DualPoint(NamedTuple):
    """Feasible duals, and their gap to the point for which they were made."""

    duals: Duals
    gap: float


class Duality(ABC):
    """How one model turns an iterate into a bound."""

    @staticmethod
    def of(objective: Objective, blocks: Sequence[Block]) -> "Duality | None":
        """None if no conjugate of the objective is known. The blocks' radii play no part."""
        if isinstance(objective, Duality):  # it knows its own
            return objective
        if isinstance(objective, HasLinearLoss):
            has_conjugate = objective.linear_loss(objective.start()).conjugate is not None
            return LinearDuality(objective) if has_conjugate else None
        term = objective.as_term()
        conjugate = None if term is None else conjugate_of(term)
        return None if conjugate is None else LossDuality(objective, conjugate, blocks)

    @abstractmethod
    def bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """The gap at ``point``, of ``duals`` as repaired. No work goes into getting below ``wanted``."""

    @abstractmethod
    def rounding(self, point: Floats) -> float:
        """The gap that rounding alone can cause near ``point``."""


class LossDuality(Duality):
    """A loss of the cells. It is restricted to a box that holds a minimiser, so ``F*`` is always finite."""

    def __init__(self, objective: Objective, conjugate: Conjugate, blocks: Sequence[Block]) -> None:
        self._objective, self._conjugate = objective, conjugate
        self._box = _box(conjugate, blocks, objective.shape)
        self._first_value = abs(objective.value(objective.start()))
        conjugate.confine(self._box)

    def bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        problem = ProxProblem(point, np.zeros((1,) * point.ndim), tuple(blocks))
        # The dual's value is the same from any point, but far outside the box it is lost to rounding.
        inside, surplus = np.clip(point, *self._box), 0.0
        penalties = [edge_penalties(block, inside) for block in blocks]
        if not np.array_equal(inside, point):
            surplus = self._objective.value(point) - self._objective.value(inside)
            surplus += sum(b.penalty(point) - each.sum() for b, each in zip(blocks, penalties, strict=True))

        def measured(duals: Duals) -> DualPoint:
            slack = sum(b.slack(inside, *pair) for b, *pair in zip(blocks, duals, penalties, strict=True))
            return DualPoint(duals, surplus + slack + self._loss_gap(inside, -problem.flow(duals)))

        best = measured(problem.projected(duals))
        if best.gap > wanted and blocks:
            gradient = self._objective.gradient(point)
            for _ in range(_MOST_REPAIRS):
                slopes = -problem.flow(best.duals)
                flat_part = self._conjugate.flat_part(point, slopes)
                residual = flat_part(gradient - slopes)
                if not self._over_box(point, -residual) > best.gap / 2:
                    break
                reduction = max(0.1 * wanted / best.gap, 1e-6)
                before, repaired = (
                    best,
                    measured(_repaired(problem, best.duals, residual, flat_part, reduction)),
                )
                best = min(before, repaired, key=lambda bound: bound.gap)
                if not wanted < best.gap < before.gap / 4:
                    break
        # Far from the optimum, the loss's own minimum can be the better bound.
        if best.gap > wanted and not (floor := measured(problem.zero_duals())).gap >= best.gap:
            return floor
        return best

    def _loss_gap(self, point: Floats, slopes: Floats) -> float:
        admitted = self._conjugate.nearest(slopes)
        return self._conjugate.gap(point, admitted) + self._over_box(point, slopes - admitted)

    def _over_box(self, point: Floats, slopes: Floats) -> float:
        """The most that a linear function with these slopes rises from ``point`` to anywhere in the box."""
        return dot(slopes, np.where(slopes > 0, self._box[1], self._box[0]) - point)

    def rounding(self, point: Floats) -> float:
        # No minimiser needs to leave the box, so a point far outside it cannot excuse its own gap.
        sizes = np.clip(point, *self._box)
        return ROUNDING * (self._first_value + length(self._objective.gradient(point) * sizes) / 8)


def _box(conjugate: Conjugate, blocks: Sequence[Block], shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Clipping linked cells to the range of their own minimisers raises neither the loss nor a penalty."""
    low, high, margin = conjugate.extent()
    for block in blocks:
        if block.anchors is not None:
            anchors = block.anchors.reshape([-1 if mode == block.mode else 1 for mode in range(len(shape))])
            low, high = np.fmin(low, anchors), np.fmax(high, anchors)
    linked = tuple({block.mode for block in blocks if block.anchors is None})
    if len(shape) - 1 in linked:
        margin = margin.sum()
    low = np.nan_to_num(np.fmin.reduce(low, axis=linked, keepdims=True)) - margin
    high = np.nan_to_num(np.fmax.reduce(high, axis=linked, keepdims=True)) + margin
    return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def _repaired(
    problem: ProxProblem, duals: Duals, residual: Floats, flat_part: Projection, reduction: float
) -> Duals:
    """Move the residual from the flat cells, where it costs its first power, to where it costs its square."""
    # Edges that are wide enough for the residual conduct alike, which keeps the system well conditioned.
    unit = float(np.abs(residual).max())
    faces = [
        face_curvature(block, dual, np.minimum(block.radii / unit, 10.0))
        for block, dual in zip(problem.blocks, duals, strict=True)
    ]
    system = System(ProxProblem(residual, np.full(problem.weights.shape, 1e-14), problem.blocks), faces)
    jacobi = system.jacobi()
    potentials, _ = conjugate_gradients(
        lambda x: flat_part(system.apply(x)), -residual / unit, lambda x: flat_part(jacobi(x)),
        reduction, _MOST_REPAIR_STEPS,
    )  # fmt: skip
    moved = (
        flow_along(face, block.differences(unit * potentials, linear=True)) + dual
        for block, face, dual in zip(problem.blocks, faces, duals, strict=True)
    )
    return problem.projected(tuple(moved))


class LinearDuality(Duality):
    """A loss of linear predictors, in a regression or a trend.

    Nothing tells how far away a minimiser lies, so no imbalance can be charged for. A bound comes from slopes
    and duals that balance to rounding at every coefficient, or else is the least value of the loss alone.
    """

    def __init__(self, objective: HasLinearLoss) -> None:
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
