"""The duality gap of an iterate, and the gap at which a solve may stop."""

from dataclasses import dataclass

import numpy as np

from fusionkit._prox.fusion import average_fused
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

_ROUNDING = 2 * np.finfo(np.float64).eps
_LOSS_MULTIPLE = 10.0


@dataclass(frozen=True)
class GapGoal:
    """A gap relative to the problem's size, or an absolute one."""

    tol: float
    absolute: float | None = None

    def gap(self, certificate: Solution) -> float:
        """The largest gap that meets the goal."""
        return self.gap_for(certificate.loss, certificate.objective)

    def gap_for(self, loss: float, objective: float) -> float:
        """The same at a point with these values.

        One gross outlier inflates the penalty without limit, but not the loss, because no row moves
        further than its radii allow. So the loss caps the scale.
        """
        if self.absolute is not None:
            return self.absolute
        return self.tol * min(objective, _LOSS_MULTIPLE * loss)

    def is_met(self, certificate: Solution) -> bool:
        """Whether the solve may stop."""
        return certificate.gap <= self.gap(certificate)


def node_gap(problem: ProxProblem, centroids: Floats, stationary: Floats) -> float:
    """The gap's term for the distance, beyond rounding, from the duals' own primal point."""
    residual = centroids - stationary
    residual[np.abs(residual) <= _ROUNDING * np.abs(centroids)] = 0
    return problem.half_square(residual)


def certify(problem: ProxProblem, duals: Duals, point: Floats | None = None) -> Solution:
    """Fuse ``point`` (by default the duals' own) and measure its gap as a sum of non-negative terms."""
    stationary = problem.primal(duals)
    compact, partition = average_fused(problem, stationary if point is None else point, duals)
    centroids = partition.expand(compact)
    gap, penalty = node_gap(problem, centroids, stationary), 0.0
    for block, dual in zip(problem.blocks, duals, strict=True):
        penalties = block.radii * block.lengths(centroids)
        penalty += float(penalties.sum())
        gap += block.slack(centroids, dual, penalties)
    loss = problem.loss(centroids)
    return Solution(compact, duals, partition, loss + penalty, gap, loss=loss)
