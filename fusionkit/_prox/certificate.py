"""The operator's duality gap, and the gap at which a solve may stop."""

from collections.abc import Sequence
from dataclasses import dataclass

from fusionkit._prox.block import ENTRY_ROUNDING
from fusionkit._prox.fusion import average_fused, is_inside
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Mask

_LOSS_MULTIPLE = 10.0


@dataclass(frozen=True)
class GapGoal:
    """The gap at which a solve stops: ``absolute`` if that is given, and else ``tol`` times the objective."""

    tol: float
    absolute: float | None = None

    def gap_for(self, loss: float, objective: float) -> float:
        """Return the largest gap that meets the goal, at a point with this loss and objective.

        One gross outlier inflates the penalty without limit, but not the loss, because no row moves
        further than its radii allow. So a relative goal is ``tol * min(objective, 10 * loss)``.
        """
        if self.absolute is not None:
            return self.absolute
        return self.tol * min(objective, _LOSS_MULTIPLE * loss)

    def is_met(self, solution: Solution) -> bool:
        """Return whether the gap of ``solution`` is small enough to stop."""
        return solution.gap <= self.gap_for(solution.loss, solution.objective)


def certify(problem: ProxProblem, duals: Duals, point: Floats | None = None) -> Solution:
    """Return the solution that an iterate stands for: a fused point, feasible duals, and their gap.

    The duals are scaled into their balls first, so the gap holds whatever they are. ``point`` is averaged
    over its clusters. By default it is the one that minimises the Lagrangian at the duals.
    """
    blocks = problem.blocks
    scaled = [b.feasible(dual, b.width(problem.shape)) for b, dual in zip(blocks, duals, strict=True)]
    duals = tuple(dual for dual, _ in scaled)
    inside = [is_inside(block, lengths) for block, (_, lengths) in zip(blocks, scaled, strict=True)]
    stationary = problem.primal(duals)
    means, partition, fused = average_fused(problem, stationary if point is None else point, duals, inside)
    loss, penalty, gap = duality_gap(problem, duals, partition.expand(means), stationary, fused)
    return Solution(means, duals, partition, loss + penalty, gap, loss=loss)


def duality_gap(
    problem: ProxProblem, duals: Duals, centroids: Floats, stationary: Floats, fused: Sequence[Mask | None]
) -> tuple[float, float, float]:
    """Return the loss and the penalty at ``centroids``, and the gap between them and feasible ``duals``.

    With ``stationary = target - D' duals / weights``, the gap is a sum of terms that are never negative::

        1/2 sum weights * (centroids - stationary)^2  +  sum_e (r_e ||d_e|| - <z_e, d_e>)

    where ``d_e`` is the difference along an edge. Terms that are pure rounding count as zero. ``fused`` may
    mark, for each block, edges whose difference is known to be zero, which saves time.
    """
    penalty, gap = 0.0, problem.half_square(centroids, stationary, ENTRY_ROUNDING)
    for block, dual, is_zero in zip(problem.blocks, duals, fused, strict=True):
        # A cluster may be tied to several anchors, and can sit on only one of them.
        penalties = block.radii * block.lengths(centroids, is_zero if block.anchors is None else None)
        penalty += float(penalties.sum())
        gap += block.slack(centroids, dual, penalties)
    return problem.loss(centroids), penalty, gap
