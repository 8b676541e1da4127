"""Solve at one gamma, and settle the labels that the solve leaves in doubt."""

import math
from dataclasses import replace

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import ROUNDING, typical
from fusionkit._path.continuation import Continuation, start_from
from fusionkit._path.policy import for_labels, needs_settling, settles_whole
from fusionkit._prox.block import Block
from fusionkit._prox.fusion import partition_by_edges, within_clusters
from fusionkit._prox.problem import Duals
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Mask

#: An edge is firm if its dual has this share of room, both of its own radius and of a typical one: the
#: errors of a solve are alike on all edges, and so may fill a light one.
_ROOM = 0.3


def solve_point(problem: Problem, gamma: float, near: Solution | None = None) -> Solution:
    """The point at ``gamma`` with no merge forced. ``near`` is a start, which a concave penalty ignores."""
    continuation = Continuation.at(problem, near if problem.penalty is None else None, forced=False)
    solution = continuation.problem.solve_convex(gamma, continuation.solution)
    return continuation.basis.leave(finished(continuation.problem, gamma, solution))


def finished(problem: Problem, gamma: float, solution: Solution, *, is_settled: bool = False) -> Solution:
    """The point of a convex ``solution``, after settling its labels and applying any concave penalty."""
    is_close = solution.gap == 0 or (
        problem.objective.has_lower_bound
        and solution.gap <= for_labels(problem).settings.tol * abs(solution.objective)
    )
    has_steps_left = solution.n_iter < (problem.settings.max_iter or math.inf)
    if solution.converged and has_steps_left and not (is_close or is_settled) and needs_settling(problem):
        solution = _settled(problem, gamma, solution)
    point = problem.lla(solution, gamma).on_path(gamma)
    if problem.objective.has_lower_bound and problem.penalty is None:
        point = replace(point, duals=tuple(map(np.asarray, solution.duals)))
    return point


def dual_point(problem: Problem, point: Solution) -> Duals:
    """The duals behind the gap of ``point``, or if it has not kept them, those of a solve from it."""
    if point.duals:
        return tuple(map(np.asarray, point.duals))
    if math.isnan(point.gap):
        raise ValueError("This fit has no duality gap, and so no dual point. Its summary() says why.")
    warm = start_from(point.centroids, problem, point.partition)
    return tuple(map(np.asarray, problem.solve_convex(point.gamma, warm).duals))


def _settled(problem: Problem, gamma: float, solution: Solution) -> Solution:
    """Hold together what is firmly fused, and solve closely for the rest, which is a far smaller problem.

    ``solution`` is a point of that problem, so the objective can only fall, and the gap falls with it.
    """
    blocks, is_whole = problem.blocks(gamma), settles_whole(problem)
    firm = [
        np.zeros(len(block.radii), dtype=bool)
        if is_whole
        else within_clusters(block, solution.partition) & _has_room(block, np.asarray(dual))
        for block, dual in zip(blocks, solution.duals, strict=True)
    ]
    groups = partition_by_edges(solution.centroids.shape, blocks, firm)
    coarse, start = problem.contract(solution.moved_to(solution.centroids, groups))
    close = for_labels(coarse).solve_convex(gamma, start, start.duals)
    gain, rounding = solution.objective - close.objective, ROUNDING * abs(solution.objective)
    if not gain >= -rounding:  # it was cut short
        return solution
    gap = float(np.maximum(solution.gap - max(gain - rounding, 0.0), 0.0))
    is_closer = groups.is_trivial and close.gap < gap
    return replace(
        solution,
        duals=close.duals if is_closer and problem.objective.has_lower_bound else solution.duals,
        cluster_centroids=close.cluster_centroids,
        partition=groups.then(close.partition),
        objective=close.objective,
        gap=close.gap if is_closer else gap,
        n_iter=solution.n_iter + close.n_iter,
    )


def _has_room(block: Block, dual: Floats) -> Mask:
    return block.radii - block.dual_lengths(dual) >= _ROOM * np.maximum(block.radii, typical(block.radii))
