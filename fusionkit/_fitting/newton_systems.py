"""The linear algebra of a linear loss under a penalty: along a graph, or with any matrix of differences.

Each kind solves the interior point's Newton system, sets vanishing differences to zero, and balances the
loss's slopes against the penalty's duals, as a lower bound requires.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusionkit._fitting.faces import flow_along
from fusionkit._fitting.linear_loss import LinearLoss
from fusionkit._fitting.network import Network
from fusionkit._fitting.normal_equations import Design, Hessian, NormalEquations, factor_work
from fusionkit._fitting.scales import ROUNDING, edge_penalties
from fusionkit._prox.backends.central_path import VANISHES_BELOW, CentralPath
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.cones import row_dots
from fusionkit._prox.linalg.saddle import Compliance, Saddle, Solve
from fusionkit._prox.linalg.solvers import dot, length
from fusionkit._prox.linalg.system import EdgeCurvature
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals
from fusionkit._utils.types import Floats

#: No edge is made stiffer than this many times the loss, whose curvature would be lost in rounding beside it.
_STIFFEST = 1e7
_MOST_PROJECTIONS = 8
#: The share of its curvature that a slope keeps each time that it is pushed out of its range.
_HELD = 1e-2
#: The share of the bound that may be given up each time, to bring slopes inside their range.
_MOST_SHRINKAGE = 1e-8
#: Of the typical slope: the most imbalance that may be put down to rounding.
_MOST_ROUNDING = 1e-3


class Linearisation(NamedTuple):
    """The loss's slopes and the penalty's duals at an iterate, and how each changes with a step."""

    slopes: Floats
    flows: Floats
    hessian: Hessian
    compliance: Compliance

    def times(self, unit: float) -> "Linearisation":
        """Return the same for an objective that is ``unit`` times as large."""
        (diagonal, rows), (give, normal) = self.hessian, self.compliance
        hessian = Hessian(unit * diagonal, None if rows is None else unit * rows)
        compliance = Compliance(give / unit, None if normal is None else normal / unit**0.5)
        return Linearisation(unit * self.slopes, unit * self.flows, hessian, compliance)

    def admitted(self, loss: LinearLoss) -> "Linearisation":
        """Return the same with slopes that the loss can have. Steps will move those that changed less."""
        slopes = loss.admitted(self.slopes)
        diagonal = self.hessian.diagonal * np.where(slopes == self.slopes, 1.0, _HELD)
        return self._replace(slopes=slopes, hessian=self.hessian._replace(diagonal=diagonal))

    def moved(self, rise: Floats, flow_changes: Floats | float = 0.0) -> "Linearisation":
        """Return the same after these changes of the predictors and of the duals."""
        return self._replace(slopes=self.slopes + self.hessian.times(rise), flows=self.flows + flow_changes)


class NewtonSystem(ABC):
    """What the interior point and the lower bound need of a penalty, beside the design of ``loss``."""

    penalty: Network | MatrixBlock

    @staticmethod
    def of(loss: LinearLoss, blocks: Sequence[Block], shape: tuple[int, ...]) -> "NewtonSystem":
        """Return the system for these blocks on an unknown of this shape."""
        if blocks and isinstance(blocks[0], MatrixBlock):
            return MatrixSystem(blocks[0], shape)
        return GraphSystem(loss, Network.of(blocks, shape))

    @abstractmethod
    def most_flow(self, loss: LinearLoss, x: Floats, eta: Floats) -> float:
        """Return a radius so large that a larger one, or an infinite one, changes nothing."""

    @abstractmethod
    def factor(self, loss: LinearLoss, at: Linearisation) -> Solve:
        """Return the solver of the Newton system, whose forces and steps are vectors of coefficients."""

    @abstractmethod
    def fused(
        self, loss: LinearLoss, at: Linearisation, path: CentralPath
    ) -> Iterator[tuple[Floats, Partition]]:
        """Yield values of ``U`` near the path's point, first those whose vanishing differences are zero."""

    @abstractmethod
    def balanced(self, loss: LinearLoss, at: Linearisation) -> tuple[Floats, Floats, Floats] | None:
        """Return the loss's slopes, the duals and the ridge's slopes, moved until they are dual feasible.

        They then balance to rounding at every coefficient. The result is None if they will not.
        """

    @abstractmethod
    def slack(self, x: Floats, flows: Floats) -> float:
        """Return the penalty's part of the duality gap."""

    @abstractmethod
    def duals(self, flows: Floats) -> Duals:
        """Return ``flows`` as one array for each block."""


class GraphSystem(NewtonSystem):
    """Any design, and differences along edges. It solves normal equations."""

    penalty: Network

    def __init__(self, loss: LinearLoss, network: Network) -> None:
        self.penalty, self._design = network, loss.design

    @cached_property
    def _work(self) -> tuple[float, bool]:
        return factor_work(self._design, self.penalty)

    def most_flow(self, loss: LinearLoss, x: Floats, eta: Floats) -> float:
        # The loss's force at the start, and where nothing is fitted.
        forces = np.array([length(loss.slopes(each)) for each in (eta, 0 * eta, 0 * eta + eta.mean())])
        force = forces[np.isfinite(forces)].max(initial=0.0) * loss.design.norms[: self.penalty.size].sum()
        return 1e3 * float(force + loss.ridge @ (np.abs(x) + np.abs(loss.centre))) or 1.0

    def factor(self, loss: LinearLoss, at: Linearisation) -> Solve:
        network, shape, (diagonal, normal) = self.penalty, loss.ridge.shape, at.compliance
        masses = network.nodes(loss.design.diagonal(at.hessian.weights) + loss.ridge).max(axis=0)
        inverse = 1 / (diagonal + 1 / (_STIFFEST * np.where(masses > 0, masses, np.inf)))
        normal = np.zeros_like(inverse) if normal is None else normal
        edges = EdgeCurvature(inverse, inverse * normal / np.sqrt(1 + row_dots(inverse * normal, normal)))
        system = NormalEquations(loss.design, at.hessian, loss.ridge, network, edges, work=self._work)
        errors = loss.gradient_errors(at.slopes) + ROUNDING / 16 * network.traffic(at.flows, *shape)

        def solve(forces: Floats, misses: Floats) -> tuple[Floats, Floats]:
            step = system.solve(forces + network.flow(flow_along(edges, misses), shape), errors)
            flows = flow_along(edges, stretches := network.differences(step, linear=True) - misses)
            # Along the normal the flow is a small difference of large numbers, so it is refined once.
            return step, flows + flow_along(
                edges, stretches - flows / inverse - normal * row_dots(normal, flows)
            )

        return solve

    def fused(
        self, loss: LinearLoss, at: Linearisation, path: CentralPath
    ) -> Iterator[tuple[Floats, Partition]]:
        network, x = self.penalty, path.point + path.reach(path.prediction) * path.prediction.step
        heights, before, after = (each[:, 0] for each in path.lengths())
        # An edge that carries next to no flow has a difference of next to nothing, and no trend.
        is_fused = (after <= VANISHES_BELOW * before) | (after <= 1e-4 * (heights - before))
        masses = loss.design.diagonal(at.hessian.weights) + loss.ridge
        yield network.fused(x if loss.value(x) < np.inf else path.point, is_fused, masses)

    def balanced(self, loss: LinearLoss, at: Linearisation) -> tuple[Floats, Floats, Floats] | None:
        """A ridge takes up its coefficient's residual, and the loss that along shifts which are free.

        The rest goes through a spanning forest. Then all is scaled until the flows are within their radii.
        """
        network, flows = self.penalty, at.flows
        has_ridge, shifts = network.free_shifts(loss.ridge > 0)
        shifted, pulls = Design(loss.design.matrix @ shifts), loss.ridge * (loss.coefficients - loss.centre)
        sizes = loss.design.norms * length(at.slopes) + network.traffic(flows, len(pulls)) + np.abs(pulls)
        allowed = ROUNDING * sizes @ shifts
        for _ in range(_MOST_PROJECTIONS):
            at = at.admitted(loss)
            residual = at.slopes @ loss.design.matrix + pulls
            if np.all(np.abs(unbalanced := residual @ shifts) <= allowed):
                residual += network.flow(flows, pulls.shape)
                if np.any(~has_ridge & (np.abs(residual) > ROUNDING * sizes)):
                    flows = network.routed(np.where(has_ridge, 0.0, residual), flows)
                share = 1 / float(np.max(network.loads(flows), initial=1.0))
                return share * at.slopes, share * flows, share * (pulls - has_ridge * residual)
            system = NormalEquations(shifted, at.hessian, np.zeros(shifts.shape[1]))
            at = at.moved(shifted.matrix @ system.solve(-unbalanced, allowed / 16))
        return None

    def slack(self, x: Floats, flows: Floats) -> float:
        network, lengths = self.penalty, self.penalty.lengths(x)
        return dot(np.where(lengths > 0, network.radii, 0.0), lengths) - dot(flows, network.differences(x))

    def duals(self, flows: Floats) -> Duals:
        return self.penalty.parted(flows)


class MatrixSystem(NewtonSystem):
    """A design that only picks nodes, with no ridge, and any differences. It solves saddle-point systems."""

    penalty: MatrixBlock

    def __init__(self, block: MatrixBlock, shape: tuple[int, ...]) -> None:
        self.penalty, self._shape, self._saddle = block, shape, Saddle.of(block.matrix, shape[1])

    def most_flow(self, loss: LinearLoss, x: Floats, eta: Floats) -> float:
        return 1e15 * loss.typical_slope  # a larger dual would leave the slopes no digit

    def factor(self, loss: LinearLoss, at: Linearisation) -> Solve:
        (n, width), sums, (diagonal, rows) = self._shape, loss.design.transposed, at.hessian
        couplings = None if rows is None else (sums @ rows.reshape(-1, width)).reshape(n, width, width)
        return self._saddle.factored((sums @ diagonal).reshape(n, width), couplings, at.compliance)

    def fused(
        self, loss: LinearLoss, at: Linearisation, path: CentralPath
    ) -> Iterator[tuple[Floats, Partition]]:
        with suppress(np.linalg.LinAlgError):
            yield path.on_face(self.penalty.radii == 0).reshape(self._shape), Partition((None, None))
        yield path.point.reshape(self._shape), Partition((None, None))

    def balanced(self, loss: LinearLoss, at: Linearisation) -> tuple[Floats, Floats, Floats] | None:
        """Slopes and duals are projected in turn on their own ranges, and by a Newton step on the balance."""
        block, picks, force = self.penalty, loss.design.matrix, loss.typical_slope
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_PROJECTIONS):
                # Zero is feasible, so shrinking all alike keeps the balance and makes room for the next step.
                excess = float(np.abs(loss.admitted(at.slopes) - at.slopes).max()) / force
                share = 1 - min(excess / _HELD, _MOST_SHRINKAGE)
                at = at._replace(slopes=share * at.slopes, flows=share * at.flows)
                loads = np.nan_to_num(block.dual_lengths(at.flows / block.radii[:, None]))
                at = at.admitted(loss)._replace(flows=at.flows / np.maximum(loads, 1.0)[:, None])
                residual = at.slopes @ picks + block.flow(at.flows, loss.ridge.shape)
                sizes = (abs(block.matrix).T @ np.abs(at.flows)).ravel() + np.abs(at.slopes) @ picks + force
                if np.all(np.abs(residual) <= min(ROUNDING * sizes.max(), _MOST_ROUNDING * force)):
                    return at.slopes, at.flows, 0 * residual
                step, changes = self.factor(loss, at)(-residual, 0 * at.flows)
                at = at.moved(picks @ step, changes)
        return None

    def slack(self, x: Floats, flows: Floats) -> float:
        return self.penalty.slack(x, flows, edge_penalties(self.penalty, x))

    def duals(self, flows: Floats) -> Duals:
        return (flows,)
