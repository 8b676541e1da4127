"""Solve at one gamma, and settle the labels that the solve leaves in doubt."""

import math
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import ROUNDING
from fusionkit._path.continuation import Continuation, start_from
from fusionkit._path.policy import LABEL_TOL, for_labels
from fusionkit._prox.contraction import is_firm
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.fusion import partition_by_edges, within_clusters
from fusionkit._prox.problem import Duals
from fusionkit._prox.solution import Solution

#: Now and then an edge whose dual lies well inside its ball is not fused at the optimum. Up to these sizes,
#: for a sum of squares and for any other objective, settling with nothing contracted takes only milliseconds.
_WHOLE_SQUARES, _WHOLE_LOSS = 100_000, 10_000


def solve_point(problem: Problem, gamma: float, near: Solution | None = None) -> Solution:
    """Return the path's point at ``gamma``, with no merge forced and with its labels settled.

    ``near`` is a start. A concave penalty ignores it, since its local minimum would depend on it.
    """
    continuation = Continuation.at(problem, near if problem.penalty is None else None, forced=False)
    solution = continuation.problem.solve(gamma, continuation.solution)
    return continuation.basis.leave(finished(continuation.problem, gamma, solution))


def finished(problem: Problem, gamma: float, solution: Solution, *, is_settled: bool = False) -> Solution:
    """Return the path's point for a convex ``solution``: labels settled, and any concave penalty applied.

    The point keeps its duals only if they certify it and would be costly to find again.
    """
    has_bound, settings = problem.objective.has_lower_bound, problem.settings
    is_close = settings.tol <= LABEL_TOL or solution.gap <= has_bound * LABEL_TOL * abs(solution.objective)
    has_steps_left = solution.n_iter < (settings.max_iter or math.inf)
    if solution.converged and has_steps_left and not (is_close or is_settled):
        solution = _settled(problem, gamma, solution)
    point = problem.lla(solution, gamma).on_path(gamma)
    return replace(point, duals=as_arrays(solution.duals)) if has_bound and problem.penalty is None else point


def dual_point(problem: Problem, point: Solution) -> Duals:
    """Return the duals behind the gap of ``point``, or if it has not kept them, those of a solve from it."""
    if not point.duals and math.isnan(point.gap):
        raise ValueError("This fit has no duality gap, and so no dual point. Its summary() says why.")
    if not point.duals:
        point = problem.solve(point.gamma, start_from(point.centroids, problem, point.partition))
    return as_arrays(point.duals)


def _settled(problem: Problem, gamma: float, solution: Solution) -> Solution:
    """Return ``solution`` improved by a solve at a tight tolerance, or as it is if that solve did worse.

    In a large problem, fused slices whose duals lie well inside their balls are held together. ``solution``
    is a point of that problem too, so the objective can only fall, and the gap falls with it.
    """
    blocks, duals = problem.blocks(gamma), as_arrays(solution.duals)
    is_whole = problem.dual_size <= (
        _WHOLE_SQUARES if isinstance(problem.objective, Quadratic) else _WHOLE_LOSS
    )
    if is_whole:
        close = for_labels(problem).solve(gamma, solution)
    else:
        firm = [
            within_clusters(b, solution.partition) & is_firm(b, z) for b, z in zip(blocks, duals, strict=True)
        ]
        groups = partition_by_edges(problem.objective.shape, blocks, firm)
        coarse, start = problem.contract(solution.moved_to(solution.centroids, groups))
        close = for_labels(coarse).solve(gamma, start)
        close = replace(close, partition=groups.then(close.partition))
    gain, rounding = solution.objective - close.objective, ROUNDING * abs(solution.objective)
    if not gain >= -rounding:  # it was cut short
        return solution
    gap = float(np.maximum(solution.gap - max(gain - rounding, 0.0), 0.0))
    if not (is_whole and close.gap < gap):
        close = replace(close, duals=duals, gap=gap)
    return replace(close, converged=True, n_iter=solution.n_iter + close.n_iter)
