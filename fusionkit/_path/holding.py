"""From a chosen partition to a certified solution whose fused clusters are that partition.

The problem is solved with each cluster as one node. That solves the full problem too if the edges inside each
cluster can carry its members' residuals, and it is enough that its heaviest spanning tree can. For a sum of
squares the flows along the trees complete the contracted duals to feasible ones with the same gap. Only
their norms are needed to show it, so the duals of the full problem are never formed.

References
----------
- Chi and Steinerberger (2019). Recovering trees with convex clustering.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Objective, Quadratic, SumOfSquares
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import typical
from fusionkit._graphs.distances import BLOCK_ENTRIES
from fusionkit._path.continuation import start_from
from fusionkit._path.policy import ends_on_full_solve, for_labels
from fusionkit._path.settling import finished, solve_point
from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.fusion import within_clusters
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: Trees are given this many times the strength that they need.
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
    gamma = max(first.gamma, _ROOM * max(_tree_loads(problem, forests, partition, centers)))
    if not _ROOM * gamma <= last:
        gamma = math.sqrt(first.gamma) * math.sqrt(last)
        if ends_on_full_solve(problem):
            return solve_point(problem, gamma, first)
    coarse = _contracted(problem, partition)
    found, stationary = _solve_contracted(problem, coarse, centers, gamma)
    is_held = max(_tree_loads(problem, forests, partition, stationary, gamma)) <= gamma
    return _full_solution(problem, forests, partition, coarse, found, is_held)


def solve_adapted(
    problem: Problem, partition: Partition, centers: Floats, gamma: float
) -> tuple[Problem, Solution]:
    """Return the problem with weights under which ``partition`` is fused at ``gamma``, and its solution.

    Between clusters, weights are scaled down until the ``centers`` of the clusters hardly move. Inside
    clusters they are raised to at least their median, and then scaled up until duals on a spanning tree of
    each cluster can balance its residuals.
    """
    coarse = _contracted(problem, partition)
    if loose := _modes_to_leave_unfused(problem, coarse, partition, centers):
        labels, blocks = list(partition.labels), list(problem.unit_blocks)
        for mode in loose:
            labels[mode] = np.arange(problem.objective.shape[mode], dtype=np.int32)
            blocks[problem.modes.index(mode)] = blocks[problem.modes.index(mode)].only(np.arange(0))
        problem, partition = replace(problem, unit_blocks=tuple(blocks)), Partition(tuple(labels))
        return solve_adapted(problem, partition, problem.objective.restrict(partition).start(), gamma)

    factors = {
        block.mode: min(_first_meeting(coarse.objective, block, centers) / (_CLEARANCE * gamma), 1.0)
        for block in coarse.unit_blocks[: len(problem.modes)]
    }
    coarse, blocks = coarse.with_scaled_graphs(factors), list(problem.unit_blocks)
    found, stationary = _solve_contracted(problem, coarse, centers, gamma)
    inside = [within_clusters(block, partition) for block in blocks[: len(factors)]]
    for place, (block, is_inside) in enumerate(zip(blocks, inside, strict=False)):
        raised = np.maximum(block.radii, typical(block.radii[is_inside]))
        blocks[place] = block.with_radii(np.where(is_inside, raised, factors[block.mode] * block.radii))
    problem = replace(problem, unit_blocks=tuple(blocks))
    forests = _forests(problem, partition)
    for place, load in enumerate(_tree_loads(problem, forests, partition, stationary, gamma)):
        factor = np.where(inside[place], max(_ROOM * load / gamma, 1.0), 1.0)
        blocks[place] = blocks[place].with_radii(factor * blocks[place].radii)
    problem = replace(problem, unit_blocks=tuple(blocks))
    return problem, _full_solution(problem, forests, partition, coarse, found, is_held=True)


def _contracted(problem: Problem, partition: Partition) -> Problem:
    """Return the problem with one node for each cluster. Holes vanish from it if no block is all holes."""
    coarse = problem.restrict(partition)
    if isinstance(squares := coarse.objective, SumOfSquares) and squares.weights.all():
        return replace(coarse, objective=Quadratic(squares.target, squares.weights, squares.constant))
    return coarse


def _modes_to_leave_unfused(
    problem: Problem, coarse: Problem, partition: Partition, centers: Floats
) -> list[int]:
    """Return the modes of one cluster, if fusing them would give two other clusters the same centre.

    Centred columns, for one, all have the mean zero over a single cluster of rows.
    """
    whole = [mode for mode in problem.modes if centers.shape[mode] == 1 < problem.objective.shape[mode]]
    for block in coarse.unit_blocks[: len(problem.modes) * bool(whole)]:
        firsts = np.unique(np.asarray(partition.labels[block.mode]), return_index=True)[1]
        members = np.asarray(problem.objective.start().take(firsts, block.mode))
        if np.any(block.lengths(centers) < _EQUAL * replace(block, scale=None).lengths(members)):
            return whole
    return []


def _first_meeting(objective: Objective, block: Block, centers: Floats) -> float:
    """Return the least gamma at which the edges of a cluster could pull it halfway to its nearest neighbour.

    ``objective`` and ``block`` are those of the contracted problem. With no edges the result is infinite.
    """
    nearest = np.arange(centers.shape[block.mode])
    edges = block.edges[np.argsort(-block.lengths(centers))]  # the shortest is written last
    nearest[edges] = edges[:, ::-1]
    halfway = centers / 2 + centers.take(nearest, block.mode) / 2
    forces = unfold(objective.gradient(halfway) - objective.gradient(centers), block.mode)
    forces = _dual_norms(block, forces if block.scale is None else forces / block.scale)
    pulls = block.degrees(centers.shape, block.radii)
    is_known = (forces > 0) & (pulls > 0)
    return float(np.min(forces[is_known] / pulls[is_known], initial=np.inf))


def _solve_contracted(
    problem: Problem, coarse: Problem, centers: Floats, gamma: float
) -> tuple[Solution, Floats]:
    """Return the convex solution of ``coarse``, which contracts ``problem``, and a point for residuals.

    For a sum of squares that is the minimiser of the Lagrangian at the duals, and otherwise the solution.
    """
    objective, alone = coarse.objective, Partition((None,) * centers.ndim)
    solver = for_labels(coarse) if isinstance(objective, Quadratic) or ends_on_full_solve(problem) else coarse
    found = replace(solver.solve(gamma, start_from(centers, coarse, alone)), gamma=gamma)
    if not isinstance(objective, Quadratic):
        return found, found.centroids
    stationary = ProxProblem(objective.target, objective.weights, coarse.blocks(gamma)).primal(
        as_arrays(found.duals)
    )
    return replace(found, converged=found.gap <= problem.settings.tol * found.objective), stationary


def _full_solution(
    problem: Problem,
    forests: Sequence[Forest],
    partition: Partition,
    coarse: Problem,
    found: Solution,
    is_held: bool,
) -> Solution:
    """Return the path's point for ``found``, the solution of the contraction ``coarse`` on ``partition``.

    ``is_held`` says that the ``forests`` carry its residuals. Where that is no proof, the full problem is
    solved from their flows or, if it is too large, the point is marked as forced.
    """
    gamma, point = found.gamma, replace(found, partition=partition.then(found.partition))
    # The loads leave out the pull of a sparsity penalty on slices that are clustered.
    is_covered = not problem.penalty and not (problem.sparsity and problem.sparsity.mode in problem.modes)
    is_spanned = all(
        forest.trees.counts[0] == partition.counts[mode]
        for forest, mode in zip(forests, problem.modes, strict=True)
    )
    if isinstance(coarse.objective, Quadratic) and is_held and is_covered and is_spanned and found.converged:
        return point.on_path(gamma)
    if not ends_on_full_solve(problem):
        return coarse.lla(found, gamma).on_path(gamma, partition)
    duals = as_arrays(start_from(point.centroids, problem, partition).duals)
    residual = -problem.objective.gradient(point.centroids)
    for forest, dual in zip(forests, duals, strict=False):
        residual = forest.route(residual, dual)
    found = problem.solve(gamma, point, duals)
    return finished(problem, gamma, found, is_settled=found.partition.counts == partition.counts)


def _forests(problem: Problem, partition: Partition) -> list[Forest]:
    """Return, for each clustered mode, the heaviest spanning tree of each of its clusters."""
    shape, blocks = problem.objective.shape, problem.unit_blocks[: len(problem.modes)]
    return [Forest(block, shape[block.mode], within_clusters(block, partition)) for block in blocks]


def _tree_loads(
    problem: Problem, forests: Sequence[Forest], partition: Partition, centers: Floats, gamma: float = 0.0
) -> list[float]:
    """Return, for each clustered mode, the largest ratio of a tree edge's flow to its weight.

    The flows carry the objective's gradient at ``centers``, less its mean in each cluster, and the next mode
    carries those means. To their norms is added the most that edges between clusters can add at ``gamma``.
    """
    slabs: Iterable[Floats] = _gradient_slabs(problem, partition, centers)
    loads = []
    for forest, block in zip(forests, problem.unit_blocks, strict=False):
        trees, mode, norms, rest = forest.trees, block.mode, np.zeros(len(forest.edges)), []
        sizes = trees.sum(np.ones((1, 1)))
        combine = {1: np.add, 2: np.hypot, math.inf: np.maximum}[block.dual_norm]
        # One row stands for all of a cluster's equal means, so it is given the norm of all of them.
        repeats = sizes ** (1 / block.dual_norm)
        for slab in slabs:
            rows = unfold(slab, mode)
            means = trees.sum(rows) / sizes
            rows -= trees.expand(means)
            norms = combine(norms, _dual_norms(block, forest.flows(rows)))
            rest.append(
                fold(means * repeats, mode, (*slab.shape[:mode], len(means), *slab.shape[mode + 1 :]))
            )
        # An edge that leaves a cluster loads the tree from its end to wherever its flow is spread evenly.
        leaving = block.radii * ~within_clusters(block, partition)
        pulls = block.degrees(problem.objective.shape, leaving)[:, None]
        norms += gamma * np.abs(forest.flows(pulls + trees.expand(trees.mean(pulls)))).ravel()
        loads.append(float(np.max(norms / block.radii[forest.edges], initial=0.0)))
        slabs = [np.concatenate(rest, axis=-1)]
    return loads


def _gradient_slabs(problem: Problem, partition: Partition, centers: Floats) -> Iterator[Floats]:
    """Yield the objective's gradient where each block has its value in ``centers``, some columns at a time.

    It comes whole unless the objective is a sum of squares and the rows are clustered.
    """
    objective, (*labels, last) = problem.objective, partition.labels
    if not isinstance(objective, SumOfSquares) or problem.modes[0]:
        yield np.array(objective.gradient(partition.expand(centers)))
        return
    weights, others = np.broadcast_to(objective.weights, objective.shape), Partition((*labels, None))
    width = 1 + BLOCK_ENTRIES // math.prod(objective.shape[:-1])
    for start in range(0, objective.shape[-1], width):
        columns = slice(start, start + width)
        fitted = others.expand(centers[..., columns if last is None else last[columns]])
        yield weights[..., columns] * (fitted - np.asarray(objective.target[..., columns]))


def _dual_norms(block: Block, rows: Floats) -> Floats:
    """Return the block's dual norm of each of ``rows``, computed in a unit in which squares stay in range."""
    unit = max(rows.max(initial=0.0), -rows.min(initial=0.0)) or 1.0
    return unit * block.dual_lengths(rows / unit)
