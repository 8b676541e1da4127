"""A problem that the client holds: cut into shards, solved on the workers, and gathered."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fusionkit._dask.consensus import MOST_ROUNDS, run_rounds
from fusionkit._dask.partitioning import edge_owners, partition_nodes
from fusionkit._dask.shard import NAMES_PER_SHARD, Iterate, Shard
from fusionkit._dask.workers import Workers
from fusionkit._prox.backends.base import Backend
from fusionkit._prox.backends.dispatch import Stage
from fusionkit._prox.block import fold, unfold
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.rescaling import solve_rescaled
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Solver


def solve(given: ProxProblem, duals: Duals | None, settings: Settings, gap: float | None) -> Solution:
    """Return the operator's solution, computed in ``settings.n_shards`` shards on the workers."""
    return solve_rescaled(given, duals, settings, gap, partial(shard_stages, settings.n_shards))


def shard_stages(n_shards: int, problem: ProxProblem, goal: GapGoal, solver: Solver) -> Iterator[Stage]:
    """The plan of a sharded solve. ``solver`` is the back end of each shard's step."""
    yield partial(Sharded, n_shards=n_shards, goal=goal, solver=solver), None


class Sharded(Backend):
    """For a lone block with no anchors. An iteration is a round, and one ``advance`` runs them all."""

    max_iter = stride = MOST_ROUNDS

    def __init__(
        self, problem: ProxProblem, duals: Duals, n_shards: int, goal: GapGoal, solver: Solver
    ) -> None:
        self.problem, self._goal, self._solver = problem, goal, solver
        (self._block,), (self._dual,) = problem.blocks, problem.projected(duals)
        n = problem.shape[self._block.mode]
        shards, order = partition_nodes(n, self._block.edges, min(n_shards, n))
        #: The rows and the edges of each shard, and the name of each row.
        self._homes, self._names = np.split(order, np.cumsum(np.bincount(shards))[:-1]), np.empty(n, np.int64)
        for number, home in enumerate(self._homes):
            self._names[home] = NAMES_PER_SHARD * number + np.arange(len(home))
        owners = edge_owners(*shards[self._block.edges.T])
        ends = np.cumsum(np.bincount(owners, minlength=len(self._homes)))[:-1]
        self._edges = np.split(np.argsort(owners.astype(np.min_scalar_type(n_shards)), kind="stable"), ends)

    def advance(self, limit: int) -> int:
        problem, mode = self.problem, self._block.mode
        with Workers() as workers:
            shards = workers.place(list(self._cut()))
            found = run_rounds(workers, shards, self._goal, limit, self._solver, problem.constant)
            parts = workers.fetch(_answer, found.iterates, found.agreed)
        rows = np.empty((len(self._names), self._dual.shape[1]))
        for home, edges, (point, dual) in zip(self._homes, self._edges, parts, strict=True):
            rows[home], self._dual[edges] = point, dual
        point = fold(rows, mode, problem.shape)
        partition = partition_by_edges(problem.shape, problem.blocks, [self._block.lengths(point) == 0])
        self._certificate = Solution(
            partition.take(point), (), partition, found.objective, found.gap, loss=found.loss
        )
        return found.n_rounds

    def certify(self) -> Solution:
        return self._certificate

    def feasible_duals(self) -> Duals:
        return (self._dual,)

    def _cut(self) -> Iterator[Shard]:
        problem, block = self.problem, self._block
        target, weights = unfold(problem.target, block.mode), problem.weights
        if weights.size == weights.shape[block.mode]:
            weights = np.broadcast_to(weights.reshape(-1, 1), (len(target), 1))
        else:
            weights = unfold(np.broadcast_to(weights, problem.shape), block.mode)
        places = np.full(len(target), -1, np.int32)
        for home, edges in zip(self._homes, self._edges, strict=True):
            places[home], ends = np.arange(len(home)), block.edges.take(edges, axis=0)
            ghosts = np.unique(ends[places[ends] < 0])
            ghosts = ghosts[np.argsort(self._names[ghosts])]
            places[ghosts], nodes = len(home) + np.arange(len(ghosts)), np.r_[home, ghosts]
            shard_block = replace(block, mode=0, edges=places[ends], radii=block.radii[edges])
            yield Shard(
                target[nodes],
                weights[nodes],
                shard_block,
                self._dual.take(edges, axis=0),
                self._names[ghosts],
            )
            places[nodes] = -1


def _answer(iterate: Iterate, agreed: Floats) -> tuple[Floats, Floats]:
    shard = iterate.whole_shard()
    return iterate.whole_point(agreed)[: shard.n_home], shard.dual
