"""A problem that the client holds: cut into shards, solved on the workers, and gathered."""

import numpy as np

from fusionkit._dask.consensus import run_rounds
from fusionkit._dask.partitioning import edge_owners, partition_nodes
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Workers
from fusionkit._prox.block import fold, unfold
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.rescaling import solve_rescaled
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution


def solve(given: ProxProblem, duals: Duals | None, settings: Settings, gap: float | None) -> Solution:
    """Return the operator's solution, computed in ``settings.n_shards`` shards on the workers.

    The problem must have a lone block with no anchors. ``n_iter`` counts rounds.
    """
    return solve_rescaled(given, duals, settings, gap, _solve_in_shards)


def _solve_in_shards(problem: ProxProblem, duals: Duals, goal: GapGoal, settings: Settings) -> Solution:
    """Return the solution of a rescaled problem, put together from those of its shards."""
    (block,), (dual,), shape = problem.blocks, problem.projected(duals), problem.shape
    target, weights = (
        unfold(np.broadcast_to(a, shape), block.mode) for a in (problem.target, problem.weights)
    )
    weights = weights[:, :1] if problem.weights.size == problem.weights.shape[block.mode] else weights
    numbers = partition_nodes(len(target), block.edges, settings.n_shards or 1)
    names, owners = NAMES_PER_SHARD * numbers + np.arange(len(target)), edge_owners(*numbers[block.edges.T])
    owned = [np.flatnonzero(owners == number) for number in range(numbers.max() + 1)]
    shards = [
        Shard.of(target, weights, block.only(edges), dual[edges], names, number)
        for number, edges in enumerate(owned)
    ]
    with Workers() as workers:
        remotes, n_rounds = run_rounds(workers, workers.place(shards), goal, settings, problem.constant)
        parts = workers.gather(remotes)
    rows = np.empty_like(target)
    for shard, edges, part in zip(shards, owned, parts, strict=True):
        rows[shard.homes % NAMES_PER_SHARD], dual[edges] = part.centroids[: len(shard.homes)], part.duals[0]
    point = fold(rows, block.mode, shape)
    partition = partition_by_edges(shape, problem.blocks, [block.lengths(point) == 0])
    loss, objective, gap = np.sum([(part.loss, part.objective, part.gap) for part in parts], axis=0).tolist()
    return Solution(
        partition.take(point), (dual,), partition, problem.constant + objective, gap,
        n_iter=n_rounds, loss=problem.constant + loss,
    )  # fmt: skip
