"""Contract a problem, so that each group of nodes is one node, and carry a solution between the two."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual, ResidentDual, as_arrays
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask

_SAMPLED_RADII = 1000


@kernel
def _merge_edges(edges: Ints, labels: Ints, count: int, merged: Ints, parent: Ints, sign: Ints) -> int:
    """Fill ``merged`` with the distinct edges between clusters, and return their number.

    ``parent`` gets the merged edge of each edge, and ``sign`` 1, -1 or 0 as it runs with it, against it or
    inside a cluster. The edges are bucketed by their lower cluster.
    """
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
def _add_rows(source: Floats, parent: Ints, factor: Ints, out: Floats) -> None:
    """Add each row of ``source``, times its factor, to the row of ``out`` that ``parent`` names."""
    for edge in range(len(parent)):
        if factor[edge] != 0:
            for k in range(source.shape[1]):
                out[parent[edge], k] += factor[edge] * source[edge, k]


@dataclass(frozen=True, eq=False)
class BlockContraction:
    """A block on the clusters of a partition, and where each of the finer block's edges went."""

    fine: Block
    coarse: Block
    #: The coarse edge of each fine edge, and 1, -1 or 0 as it runs with it, against it or inside a cluster.
    parent: Ints
    sign: Ints
    #: How the entries of a slice are grouped, and the shape of a slice.
    entries: Partition
    slice_shape: tuple[int, ...]

    @classmethod
    def of(cls, block: Block, partition: Partition, shape: tuple[int, ...]) -> "BlockContraction":
        """Return the contraction of ``block``, which acts on arrays of ``shape``, on ``partition``."""
        labels = partition.labels[block.mode]
        if labels is None:
            labels = np.arange(shape[block.mode], dtype=np.int32)
        count, n_anchors = int(labels.max()) + 1, block.n_nodes(shape) - len(labels)
        labels = np.concatenate([labels, count + np.arange(n_anchors)]).astype(np.int32)
        merged, parent = np.empty_like(block.edges), np.empty(len(block.edges), np.int32)
        sign = np.empty(len(block.edges), np.int8)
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
        """Return the dual of the contracted block that carries the same flow between groups as ``dual``."""
        out = np.zeros((len(self.coarse.edges), dual.shape[1]))
        _add_rows(dual, self.parent, self.sign, out)
        if self.entries.is_trivial:
            return out
        rows = (out * self._scale_ratios()).reshape(-1, *self.slice_shape)
        summed = Partition((None, *self.entries.labels)).sum(rows)
        return summed.reshape(len(out), math.prod(summed.shape[1:]))

    def lift(self, dual: Floats, before: Floats, after: Floats) -> Floats:
        """Return ``dual``, which restricts to ``before``, changed so that it restricts to ``after``.

        Each edge between groups takes a share of the flow in proportion to its radius, and keeps its old
        departure from that share as far as there is still room. Edges within a group keep their duals.
        """
        if not len(before):
            return dual.copy()
        radii = np.maximum(self.coarse.radii, np.finfo(float).tiny)
        room, new_room = (np.maximum(radii - self.coarse.dual_lengths(z), 0) for z in (before, after))
        kept = np.minimum(new_room, room) / np.maximum(room, np.finfo(float).tiny)
        shared = after - kept[:, None] * before
        if not self.entries.is_trivial:
            ratios, entries = self._scale_ratios(), Partition((None, *self.entries.labels))
            # Within a group of entries, the shares that keep the dual's norm as it is.
            parts = ratios ** (self.fine.norm - 1) if np.isfinite(self.fine.norm) else ratios
            totals = self.entries.sum((parts * ratios).reshape(self.slice_shape))
            shared = (
                entries.expand(shared.reshape(-1, *totals.shape) / totals).reshape(len(shared), -1) * parts
            )
        lifted, is_inside = np.take(shared, self.parent, axis=0), self.sign == 0
        lifted *= (self.sign * np.where(is_inside, 0.0, self.fine.radii) / radii[self.parent])[:, None]
        lifted += dual * np.where(is_inside, 1.0, kept[self.parent])[:, None]
        return lifted

    def _scale_ratios(self) -> Floats:
        """Return the scale of each entry of a slice, over that of the entry into which it has merged."""
        if self.coarse.scale is None:
            return np.ones(math.prod(self.slice_shape))
        merged = self.entries.expand(self.coarse.scale.reshape(self.entries.compact_shape(self.slice_shape)))
        return (1.0 if self.fine.scale is None else self.fine.scale) / merged.ravel()


def is_firm(block: Block, dual: Floats, room: float = 0.1) -> Mask:
    """Return which edges have a dual well inside its ball, and so are safe to contract.

    It must leave the share ``room`` unused, both of the edge's radius and of a typical one, since the errors
    of a solve are alike on all edges, and so may fill a light one.
    """
    sample = block.radii[:: 1 + len(dual) // _SAMPLED_RADII]
    typical = float(np.median(sample)) if len(sample) else 0.0
    return (block.radii > 0) & (
        block.dual_lengths(dual) + room * np.maximum(block.radii, typical) <= block.radii
    )


def contract(
    blocks: Sequence[Block],
    duals: Sequence[Dual],
    groups: Partition,
    shape: tuple[int, ...],
) -> tuple[tuple[Block, ...], tuple[Dual, ...], Callable[[Sequence[Dual]], tuple[Dual, ...]]]:
    """Return the blocks between ``groups``, duals with the same flow there, and the way back for duals.

    The last is a function from duals of the contracted blocks to duals of ``blocks``. Duals that stay on a
    GPU are contracted there, and come back as they were.
    """
    labels = groups.labels[0]
    if len(blocks) == 1 and labels is not None and isinstance(duals[0], ResidentDual):
        block, dual = duals[0].contracted(blocks[0], labels)
        return (block,), (dual,), lambda _: tuple(duals)
    contractions, fine = [BlockContraction.of(block, groups, shape) for block in blocks], as_arrays(duals)
    before = tuple(map(BlockContraction.restrict, contractions, fine))
    return (
        tuple(contraction.coarse for contraction in contractions),
        before,
        lambda after: tuple(map(BlockContraction.lift, contractions, fine, before, as_arrays(after))),
    )


def contract_quadratic(target: Floats, weights: Floats, partition: Partition) -> tuple[Floats, Floats, float]:
    """Return the target, weights and constant of a weighted sum of squares with each block as one entry.

    They are each block's weighted mean, its total weight, and half the weighted sum of squares within blocks.
    """
    means = partition.mean(target, weights)
    residual = target - partition.expand(means)
    return means, partition.sum(weights), float(np.sum(weights * residual * residual)) / 2
