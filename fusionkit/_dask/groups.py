"""Merge the rows of each shard into groups, where they lie, so that the client can cluster the groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fusionkit._dask.consensus import run_rounds
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.space import distinct_rows
from fusionkit._path.pilot import joint_pilot
from fusionkit._path.tree import edges_by_step
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.contraction import BlockContraction, contract_quadratic
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.partition import Partition
from fusionkit._prox.rescaling import LARGEST_RADIUS
from fusionkit._prox.settings import SMALLEST_ON_SHARDS, Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask

#: Long rows may never get below the size at which a problem leaves the workers, but so few fit anywhere.
_FEW_GROUPS = 2000


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of rows: those of one shard, or of the whole array."""

    #: The group of each row.
    labels: Ints
    means: Floats
    sizes: Floats
    #: The edges between groups. Those of one shard name each group by one of its rows in the whole array.
    edges: Ints
    weights: Floats
    #: Half the sum of squares within the groups.
    loss: float

    def graph(self) -> Graph:
        """Return the graph between the groups of the whole array."""
        return Graph(len(self.means), self.edges, self.weights)


def group_along_paths(
    workers: Workers, shards: Sequence[Remote], n_rows: int, largest: float, advance: Callable[[], object]
) -> Groups:
    """Return few enough groups for one process, none of over ``largest`` rows unless these are equal.

    Each worker traces the pilot path of its own rows, and merges them in the order in which they fuse.
    """
    labels = workers.map(partial(_labels_along_path, n_rows=n_rows, largest=largest), shards)
    return gather_groups(workers, shards, labels, advance)


def group_at_gamma(
    workers: Workers,
    shards: Sequence[Remote],
    gamma: float,
    settings: Settings,
    advance: Callable[[], object],
) -> tuple[Groups, float]:
    """Return the rows of each shard that are fused at ``gamma``, and a lower bound on the objective there."""
    scaled = workers.map(partial(_at_gamma, gamma), shards)
    solutions, _ = run_rounds(workers, scaled, GapGoal(settings.tol), settings)
    bound = sum(workers.fetch(lambda part: part.objective - part.gap, solutions))
    return gather_groups(workers, shards, workers.map(_fused_labels, shards, solutions), advance), bound


def gather_groups(
    workers: Workers, shards: Sequence[Remote], labels: Sequence[Remote], advance: Callable[[], object]
) -> Groups:
    """Return the groups that each shard's ``labels`` give its home rows, in the order of their first rows."""
    parts, count = [], 0
    numbers = np.empty(sum(workers.fetch(len, labels)), np.int32)
    for remote in workers.map(_shard_groups, shards, labels):
        ((rows, part),) = workers.gather([remote])
        numbers[rows], count = count + part.labels, count + len(part.means)
        parts.append((part.means, part.sizes, part.edges, part.weights, [part.loss]))
        advance()
    means, sizes, edges, weights, losses = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(np.unique(numbers, return_index=True)[1])
    numbers = np.argsort(order).astype(np.int32)[numbers]
    between = BlockContraction.of(Block(0, edges, weights), Partition((numbers,)), numbers.shape).coarse
    return Groups(numbers, means[order], sizes[order], between.edges, between.radii, float(losses.sum()))


def _shard_groups(shard: Shard, labels: Ints) -> tuple[Ints, Groups]:
    """Return the numbers of the shard's home rows in the whole array, and their groups."""
    n, numbers = len(labels), np.r_[shard.homes, shard.ghosts] % NAMES_PER_SHARD
    means, sizes, loss = contract_quadratic(shard.target[:n], shard.weights[:n], Partition((labels, None)))
    nodes = Partition((np.r_[labels, len(means) + np.arange(len(shard.ghosts))].astype(np.int32),))
    between = BlockContraction.of(shard.block, nodes, numbers.shape).coarse
    return numbers[:n], Groups(
        labels, means, sizes[:, 0], nodes.take(numbers)[between.edges], between.radii, loss
    )


def _home_block(shard: Shard) -> Block:
    """Return the shard's edges that join two home rows."""
    return shard.block.only(np.flatnonzero(shard.block.edges.max(axis=1) < len(shard.homes)))


def _at_gamma(gamma: float, shard: Shard) -> Shard:
    """Return the shard with its radii multiplied by ``gamma``, and kept finite."""
    with np.errstate(over="ignore"):
        radii = np.minimum(gamma * shard.block.radii, LARGEST_RADIUS * (np.abs(shard.target).max() or 1.0))
    return replace(shard, block=shard.block.with_radii(radii))


def _fused_labels(shard: Shard, solution: Solution) -> Ints:
    """Return the clusters of the home rows, along the edges between them that ``solution`` has closed."""
    block = _home_block(shard)
    return label_components(len(shard.homes), block.edges, block.lengths(solution.centroids) == 0)


def _labels_along_path(shard: Shard, n_rows: int, largest: float) -> Ints:
    """Return the groups of the home rows, which are the shard's share of what the client can take."""
    rows = shard.target[: len(shard.homes)]
    firsts, labels = distinct_rows(rows)
    wanted = len(rows) / n_rows * max(_FEW_GROUPS, SMALLEST_ON_SHARDS * len(rows) / (shard.dual.size or 1))
    if len(firsts) <= wanted:
        return labels
    problem = Problem(Quadratic(rows, np.ones((1, 1))), (_home_block(shard),), None, Settings())
    distinct = problem.restrict(Partition((labels, None)))
    graph = distinct.graphs[0]
    assert graph is not None
    edges = graph.edges[edges_by_step(joint_pilot(distinct, {}).labels(0), graph)[0]]
    is_merged = _first_merges(edges, np.bincount(labels), largest, len(firsts) - int(wanted))
    return label_components(len(firsts), edges, is_merged)[labels]


@kernel
def _first_merges(edges: Ints, sizes: Ints, largest: float, count: int) -> Mask:
    """Return which edges make the first ``count`` merges in order, passing over those above ``largest``."""
    parents, is_merged = np.arange(len(sizes)), np.zeros(len(edges), np.bool_)
    for edge in range(len(edges)):
        i, j = np.int64(edges[edge, 0]), np.int64(edges[edge, 1])
        while parents[i] != i:
            parents[i] = i = parents[parents[i]]
        while parents[j] != j:
            parents[j] = j = parents[parents[j]]
        if count and i != j and sizes[i] + sizes[j] <= largest:
            is_merged[edge], parents[j], count = True, i, count - 1
            sizes[i] += sizes[j]
    return is_merged
