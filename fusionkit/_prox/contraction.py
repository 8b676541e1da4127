"""Merge the nodes of each cluster, and carry duals between the two problems."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints


@kernel
def _merge_edges(edges: Ints, labels: Ints, count: int, merged: Ints, parent: Ints, sign: Floats) -> int:
    """Bucket the edges by their lower cluster, then join those that share the upper one."""
    first = np.full(count, -1, np.int32)
    for edge in range(len(edges) - 1, -1, -1):
        i, j = labels[edges[edge, 0]], labels[edges[edge, 1]]
        sign[edge] = (i < j) - (j < i)
        parent[edge] = 0
        if i != j:
            parent[edge] = first[min(i, j)]  # a linked list, until the second pass overwrites it
            first[min(i, j)] = edge
    slot = np.full(count, -1, np.int32)
    total = 0
    for low in range(count):
        opened, edge = total, first[low]
        while edge >= 0:
            high = max(labels[edges[edge, 0]], labels[edges[edge, 1]])
            if slot[high] < opened:
                slot[high] = total
                merged[total, 0], merged[total, 1] = low, high
                total += 1
            following = parent[edge]
            parent[edge] = slot[high]
            edge = following
    return total


@kernel
def _add_rows(source: Floats, parent: Ints, factor: Floats, out: Floats) -> None:
    for edge in range(len(parent)):
        if factor[edge] != 0:
            for k in range(source.shape[1]):
                out[parent[edge], k] += factor[edge] * source[edge, k]


@kernel
def _share_out(
    base: Floats, before: Floats, kept: Floats, parent: Ints, sign: Floats, radii: Floats, dual: Floats
) -> None:
    for edge in range(len(parent)):
        coarse_edge, share = parent[edge], sign[edge] * radii[edge]
        for k in range(dual.shape[1]):
            rest = dual[edge, k] - share * before[coarse_edge, k]
            dual[edge, k] = share * base[coarse_edge, k] + kept[coarse_edge] * rest if sign[edge] else 0.0


@dataclass(frozen=True, eq=False)
class BlockContraction:
    """A block on the clusters of a partition, and where each of the finer block's edges went."""

    fine: Block
    coarse: Block
    #: The coarse edge of each fine edge, and 1, -1 or 0 as it runs with it, against it or inside a cluster.
    parent: Ints
    sign: Floats
    #: How the entries of a slice are grouped, and the shape of a slice.
    entries: Partition
    slice_shape: tuple[int, ...]

    @classmethod
    def of(cls, block: Block, partition: Partition, shape: tuple[int, ...]) -> "BlockContraction":
        """Contract ``block``, which acts on arrays of ``shape``."""
        labels = partition.labels[block.mode]
        if labels is None:
            labels = np.arange(shape[block.mode], dtype=np.int32)
        count, n_anchors = int(labels.max()) + 1, block.n_nodes(shape) - len(labels)
        labels = np.concatenate([labels, count + np.arange(n_anchors)]).astype(np.int32)
        merged, parent = np.empty_like(block.edges), np.empty(len(block.edges), np.int32)
        sign = np.empty(len(block.edges))
        total = _merge_edges(block.edges, labels, count + n_anchors, merged, parent, sign)
        radii = np.zeros((total, 1))
        _add_rows(block.radii.reshape(-1, 1), parent, np.abs(sign), radii)

        entries = Partition(partition.labels[: block.mode] + partition.labels[block.mode + 1 :])
        slice_shape = shape[: block.mode] + shape[block.mode + 1 :]
        scale = block.scale
        if not entries.is_trivial and np.isfinite(block.norm):
            sizes = np.ones(slice_shape) if scale is None else scale.reshape(slice_shape) ** block.norm
            scale = entries.sum(sizes).ravel() ** (1 / block.norm)
        coarse = replace(block, edges=merged[:total].copy(), radii=radii.ravel(), scale=scale)
        return cls(block, coarse, parent, sign, entries, slice_shape)

    def restrict(self, dual: Floats) -> Floats:
        """The coarse dual that carries the same flow between clusters."""
        out = np.zeros((len(self.coarse.edges), dual.shape[1]))
        _add_rows(dual, self.parent, self.sign, out)
        if self.entries.is_trivial:
            return out
        if self.fine.scale is not None:
            out *= self.fine.scale
        summed = Partition((None, *self.entries.labels)).sum(out.reshape(len(out), *self.slice_shape))
        out = summed.reshape(len(out), reduce(np.multiply, summed.shape[1:]))
        return out if self.coarse.scale is None else out / self.coarse.scale

    def expand(self, coarse: Floats) -> Floats:
        """A fine dual that restricts to ``coarse``. Each edge takes its share by radius."""
        if not self.entries.is_trivial:
            sizes = self.entries.sum(np.ones(self.slice_shape))
            coarse = coarse * (1 if self.coarse.scale is None else self.coarse.scale) / sizes.ravel()
            coarse = Partition((None, *self.entries.labels)).expand(coarse.reshape(-1, *sizes.shape))
        dual = np.zeros((len(self.parent), math.prod(self.slice_shape)))
        between = np.flatnonzero(self.sign * self.fine.radii)
        shares = (self.sign * self.fine.radii)[between] / self.coarse.radii[self.parent[between]]
        dual[between] = shares[:, None] * coarse.reshape(-1, dual.shape[1])[self.parent[between]]
        return dual

    def lift(self, before: Floats, after: Floats, dual: Floats) -> None:
        """Change ``dual``, which restricts to ``before``, so that it restricts to ``after``.

        Each edge takes its share by radius, and keeps its departure from that share as far as there is
        room. Edges inside a cluster are cleared. The entries of a slice must not be grouped.
        """
        if not len(before):
            dual.fill(0)
            return
        radii = np.maximum(self.coarse.radii, np.finfo(float).tiny)
        room, new_room = (radii - self.coarse.dual_lengths(each) for each in (before, after))
        has_room = room > 1e-9 * radii
        kept = (np.where(has_room, new_room, 0.0) / np.where(has_room, room, 1.0)).clip(0, 1)
        self._share_out(after / radii[:, None], before / radii[:, None], kept, dual)

    def _share_out(self, after: Floats, before: Floats, kept: Floats, dual: Floats) -> None:
        _share_out(after, before, kept, self.parent, self.sign, self.fine.radii, dual)


def contract_quadratic(target: Floats, weights: Floats, partition: Partition) -> tuple[Floats, Floats, float]:
    """The target, weights and constant of a weighted sum of squares on the cells of ``partition``."""
    means = partition.mean(target, weights)
    residual = target - partition.expand(means)
    return means, partition.sum(weights), float(np.sum(weights * residual * residual)) / 2
