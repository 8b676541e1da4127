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
from fusionkit._prox.partition import Partition, by_first_row, sum_by_label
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
        labels, order = by_first_row(self.labels, np.arange(len(self.labels)), len(self.sizes))
        return Groups(labels, self.means[order], self.sizes[order], self.loss)


def groups_around_sample(workers: Workers, rows: Any, search: SampleSearch, progress: Progress) -> Groups:
    """Return the groups in which each of ``rows`` has joined the nearest sampled row, unless that is far."""
    parts, (count, width) = workers.map_blocks(_block_groups, rows, search), search.sample.shape
    sums = [da.from_delayed(part, (count, 2 * width), float) for part in workers.map(itemgetter(2), parts)]
    (totals,), remotes = workers.compute([da.stack(sums).sum(axis=0)]), workers.map(itemgetter(0, 1), parts)
    del parts, sums  # so that Dask frees each block's sums once it has added them
    labels, far_rows = _joined(remotes, progress)
    labels[labels < 0] = count + np.arange(len(far_rows))
    sizes, (steps, squares) = np.bincount(labels, minlength=count), np.hsplit(totals.result(), 2)
    shifts = steps / np.maximum(sizes[:count, None], 1)
    loss = np.sum(squares - steps * shifts, axis=0) / 2
    return Groups(labels, np.vstack([search.sample + shifts, far_rows]), sizes, loss).by_first_rows()


def _block_groups(block: Floats, _: Ints, search: SampleSearch) -> tuple[Ints, Floats, Floats]:
    """Return each row's nearest sampled row or -1 if that is far, the far rows, and each group's sums.

    The sums are of the members' differences from the sampled row, so that no offset costs digits, and then
    of their squares. A far row stays alone, since it would drag the mean of its group.
    """
    distances, nearest = map(np.ravel, search.nearest(block, 1))
    is_far = distances > search.reach
    steps = (block - search.sample[nearest]) * ~is_far[:, None]
    sums = sum_by_label(np.hstack([steps, steps**2]), nearest, len(search.sample))
    return np.where(is_far, -1, nearest), block[is_far], sums


def _joined(remotes: list[Remote], progress: Progress) -> list[Any]:
    """Return, for futures of tuples of arrays, all first arrays concatenated, all second ones, and so on."""
    parts = [remote.result() for remote in track(remotes, progress, "Grouping", len(remotes))]
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def groups_at_gamma(
    workers: Workers, shards: list[Remote], gamma: float, settings: Settings, progress: Progress
) -> tuple[Groups, Graph, float]:
    """Return each shard's rows that fuse at ``gamma``, the graph between these groups, and a lower bound.

    The bound is on the objective of all rows at ``gamma``.
    """
    scaled = workers.map(_at_gamma, shards, [gamma] * len(shards))
    solutions, _ = run_rounds(workers, scaled, GapGoal(settings.tol), settings)
    bound = sum(workers.fetch(lambda part: part.objective - part.gap, solutions))
    parts = workers.map(_shard_groups, shards, solutions)
    rows, names, means, sizes, losses, edges, weights = _joined(parts, progress)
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
