"""Merge the rows of a Dask array into groups where they lie, so that the client can cluster the groups."""

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from fusionkit._dask.arrays import SampleSearch
from fusionkit._dask.consensus import run_rounds
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.graph import Graph
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.contraction import BlockContraction, contract_quadratic
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._prox.rescaling import LARGEST_RADIUS
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Floats, Ints, Progress


class Groups(NamedTuple):
    """The group of each row, and each group's mean and size."""

    labels: Ints
    means: Floats
    sizes: Floats
    #: Half the sum of squares within the groups: for each column, or in all.
    loss: Floats | float

    def by_first_rows(self) -> "Groups":
        """Return the groups that are not empty, numbered in the order of their first rows."""
        used, firsts, labels = np.unique(self.labels, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return Groups(np.argsort(order)[labels], self.means[used[order]], self.sizes[used[order]], self.loss)


def groups_around_sample(workers: Workers, rows: Any, search: SampleSearch, progress: Progress) -> Groups:
    """Return the groups in which each of ``rows`` has joined the nearest sampled row."""
    parts, (count, width) = workers.map_blocks(_block_groups, rows, search), search.sample.shape
    sums = [da.from_delayed(part, (count, 2 * width), float) for part in workers.map(itemgetter(1), parts)]
    remotes = workers.map(itemgetter(0), parts) + workers.compute([da.stack(sums).sum(axis=0)])
    del parts, sums  # so that Dask frees each block's sums once it has added them
    *labels, totals = (remote.result() for remote in track(remotes, progress, "Grouping", len(remotes)))
    labels, (steps, squares) = np.concatenate(labels), np.hsplit(totals, 2)
    sizes = np.bincount(labels, minlength=count)
    shifts = steps / np.maximum(sizes, 1)[:, None]
    loss = np.sum(squares - steps * shifts, axis=0) / 2
    return Groups(labels, search.sample + shifts, sizes, loss).by_first_rows()


def _block_groups(block: Floats, _: Ints, search: SampleSearch) -> tuple[Ints, Floats]:
    """Return the nearest sampled row to each row of the block, and a row of sums for each sampled row.

    The sums are of its members' differences from it, and then of their squares. So no offset costs digits.
    """
    labels = search.nearest(block, 1)[:, 0]
    steps = block - search.sample[labels]
    return labels, sum_by_label(np.hstack([steps, steps**2]), labels, len(search.sample))


def groups_at_gamma(
    workers: Workers, shards: list[Remote], gamma: float, settings: Settings, progress: Progress
) -> tuple[Groups, Graph, float]:
    """Return each shard's rows that fuse at ``gamma``, the graph between these groups, and a lower bound.

    The bound is on the objective of all rows at ``gamma``.
    """
    scaled = workers.map(_at_gamma, shards, [gamma] * len(shards))
    solutions, _ = run_rounds(workers, scaled, GapGoal(settings.tol), settings)
    bound = sum(workers.fetch(lambda part: part.objective - part.gap, solutions))
    remotes = track(workers.map(_shard_groups, shards, solutions), progress, "Grouping", len(shards))
    rows, names, means, sizes, losses, edges, weights = (
        np.concatenate(arrays) for arrays in zip(*(remote.result() for remote in remotes), strict=True)
    )
    labels = np.unique(names, return_inverse=True)[1][np.argsort(rows)]
    groups = Groups(labels, means, sizes, losses.sum()).by_first_rows()
    return groups, Graph(len(means), groups.labels[edges], weights), bound


def _at_gamma(shard: Shard, gamma: float) -> Shard:
    """Return the shard with its radii multiplied by ``gamma``, and kept finite."""
    with np.errstate(over="ignore"):
        radii = np.minimum(gamma * shard.block.radii, LARGEST_RADIUS * (np.abs(shard.target).max() or 1.0))
    return replace(shard, block=shard.block.with_radii(radii))


def _shard_groups(shard: Shard, solution: Solution) -> tuple[Any, ...]:
    """Return the groups of the shard's home rows that ``solution`` has fused, as seven arrays.

    They are the rows' numbers in the whole array; their groups, named apart from those of other shards; the
    groups' means, sizes and total loss; and the edges that leave them, between rows, with their weights.
    """
    block, n = shard.block, len(shard.homes)
    cells, numbers = np.divmod(np.r_[shard.homes, shard.ghosts], NAMES_PER_SHARD)
    is_fused = (block.lengths(solution.centroids) == 0) & (block.edges.max(axis=1) < n)
    labels = label_components(len(numbers), block.edges, is_fused)
    means, sizes, loss = contract_quadratic(
        shard.target[:n], shard.weights[:n], Partition((labels[:n], None))
    )
    nodes = Partition((labels,))
    between, names = BlockContraction.of(block, nodes, numbers.shape).coarse, NAMES_PER_SHARD * cells + labels
    return (
        numbers[:n],
        names[:n],
        means,
        sizes[:, 0],
        [loss],
        nodes.take(numbers)[between.edges],
        between.radii,
    )
