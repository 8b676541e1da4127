"""From a chosen partition to a certified solution whose fused clusters are that partition.

A cluster stays fused if its edges can carry its members' residuals. Its heaviest spanning tree carries them
from some gamma on, and the flows along the trees are then optimal duals, found in one pass.

References
----------
- Chi and Steinerberger (2019). Recovering trees with convex clustering.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import typical
from fusionkit._path.continuation import start_from
from fusionkit._path.grid import block_meeting_gammas
from fusionkit._path.policy import ends_on_full_solve
from fusionkit._path.settling import finished, solve_closely, solve_point
from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.fusion import within_clusters
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: Trees are given this many times the strength that they need, as the flows between clusters need room too.
_ROOM = 2.0
#: Under adapted weights, clusters merge at no less than this many times the fit's gamma.
_CLEARANCE = 10.0
#: As a share of the data's spread: centres that differ by less are equal but for rounding.
_EQUAL = 1e-6


def solve_on_path(problem: Problem, points: Sequence[Solution], centers: Floats) -> Solution:
    """Return the solution at a gamma within the range of ``points``, a pilot's points with one partition.

    ``centers`` are the unshrunken centres of its clusters. The result may have another partition.
    """
    first, partition = points[0], points[0].partition
    last = math.inf if partition.counts == problem.components.counts else points[-1].gamma
    forests = _forests(problem, partition)
    gamma = max(first.gamma, *_holding_gammas(problem, forests, partition.expand(centers)))
    if not _ROOM * gamma <= last:
        gamma = math.sqrt(first.gamma) * math.sqrt(last)
        if ends_on_full_solve(problem):
            return solve_point(problem, gamma, first)
    return _solve_along(forests, problem, partition, centers, gamma)


def solve_adapted(
    problem: Problem, partition: Partition, centers: Floats, gamma: float
) -> tuple[Problem, Solution]:
    """Return the problem with weights under which ``partition`` is fused at ``gamma``, and its solution.

    Inside clusters, weights are raised to at least their median and then scaled up until the trees hold.
    Between clusters they are scaled down until the ``centers`` of the clusters hardly move.
    """
    spread, blocks = partition.expand(centers), list(problem.unit_blocks)
    inside = [within_clusters(block, partition) for block in blocks[: len(problem.modes)]]
    for place, is_inside in enumerate(inside):
        radii = blocks[place].radii
        blocks[place] = blocks[place].with_radii(np.maximum(radii, is_inside * typical(radii[is_inside])))
    if loose := _modes_to_leave_unfused(problem, partition, spread):
        blocks = [
            block.only(np.arange(0)) if block.mode in loose and block.anchors is None else block
            for block in blocks
        ]
        labels = list(partition.labels)
        for mode in loose:
            labels[mode] = np.arange(spread.shape[mode], dtype=np.int32)
        partition = Partition(tuple(labels))
        problem = replace(problem, unit_blocks=tuple(blocks))
        return solve_adapted(problem, partition, problem.objective.restrict(partition).start(), gamma)

    problem = replace(problem, unit_blocks=tuple(blocks))
    forests = _forests(problem, partition)
    for place, holding in enumerate(_holding_gammas(problem, forests, spread)):
        block, is_inside = blocks[place], inside[place]
        meeting = block_meeting_gammas(problem.objective, block.only(np.flatnonzero(~is_inside)), spread)
        first = meeting.min(where=meeting > 0, initial=np.inf)
        factors = np.where(is_inside, max(holding / gamma, 1.0), min(first / (_CLEARANCE * gamma), 1.0))
        blocks[place] = block.with_radii(factors * block.radii)
    problem = replace(problem, unit_blocks=tuple(blocks))
    return problem, _solve_along(forests, problem, partition, centers, gamma)


def _modes_to_leave_unfused(problem: Problem, partition: Partition, spread: Floats) -> list[int]:
    """Return the modes of one cluster, if fusing them would give two other clusters the same centre.

    Centred columns, for one, all have the mean zero over a single cluster of rows.
    """
    whole = [mode for mode in problem.modes if partition.counts[mode] == 1 and spread.shape[mode] > 1]
    for block in problem.unit_blocks[: len(problem.modes) * bool(whole)]:
        between = block.only(np.flatnonzero(~within_clusters(block, partition)))
        if np.any(between.lengths(spread) < _EQUAL * between.lengths(problem.objective.start())):
            return whole
    return []


def _forests(problem: Problem, partition: Partition) -> list[Forest]:
    """Return, for each clustered mode, the heaviest spanning tree of each of its clusters."""
    shape, blocks = problem.objective.shape, problem.unit_blocks[: len(problem.modes)]
    return [Forest(block, shape[block.mode], within_clusters(block, partition)) for block in blocks]


def _holding_gammas(problem: Problem, forests: Sequence[Forest], spread: Floats) -> list[float]:
    """Return, for each mode, twice the gamma from which its trees can carry the residuals.

    The residuals are the objective's negative gradient at ``spread``, where each slice has its cluster's
    centre.
    """
    residual, gammas = -problem.objective.gradient(spread), []
    for forest, block in zip(forests, problem.unit_blocks, strict=False):
        rows = block.rows(residual)
        means = forest.trees.expand(forest.trees.mean(rows))
        unit = np.abs(rows).max() or 1.0
        loads = unit * block.dual_lengths(forest.flows((rows - means) / unit)) / block.radii[forest.edges]
        gammas.append(_ROOM * float(loads.max(initial=0.0)))
        residual = block.from_rows(means, spread.shape)
    return gammas


def _solve_along(
    forests: Sequence[Forest], problem: Problem, partition: Partition, centers: Floats, gamma: float
) -> Solution:
    """Return the path's point at ``gamma``, found with the clusters of ``partition`` contracted.

    Unless the problem is too large, the full one is then certified from the flows along the ``forests``.
    """
    if not ends_on_full_solve(problem):
        coarse = problem.restrict(partition)
        found = coarse.solve(gamma, start_from(centers, coarse, partition.singletons()))
        return coarse.lla(found, gamma).on_path(gamma, partition)
    objective, blocks = problem.objective, problem.blocks(gamma)
    found = solve_closely(
        problem, gamma, start_from(partition.expand(centers), problem, partition), partition
    )
    centroids, duals, proof = found.centroids, as_arrays(found.duals), None
    flows = (block.flow(dual, centroids.shape) for block, dual in zip(blocks, duals, strict=True))
    residual = -objective.gradient(centroids) - sum(flows)
    for forest, dual in zip(forests, duals, strict=False):
        residual = forest.route(residual, dual)
    if isinstance(objective, Quadratic):  # those duals are usually optimal, and need no iteration
        whole = ProxProblem(objective.target, objective.weights, blocks, objective.constant)
        proof = certify(whole, duals, centroids)
    if proof and GapGoal(problem.settings.tol).is_met(proof):
        found = replace(proof, converged=True, n_iter=found.n_iter)
    else:
        found = problem.solve(gamma, found, duals)
    return finished(problem, gamma, found, is_settled=found.partition.counts == partition.counts)
