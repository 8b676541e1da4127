"""Merge nodes on the device: for sieving, for an agglomerative path, and to put neighbours side by side."""

from dataclasses import dataclass

import numpy as np

from fusionkit._cuda.problem import CudaBlock, numbered
from fusionkit._cuda.runtime import xp
from fusionkit._cuda.segments import Segments
from fusionkit._prox.block import Block
from fusionkit._prox.contraction import BlockContraction
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats, Ints, Mask

_SCRAMBLE = np.uint32(2654435761)  # odd, so that no two nodes get one rank
_FEW_GROUPS = 256


def aggregate(n_nodes: int, edges: Ints, chosen: Mask) -> Ints:
    """Return a label for each node, such that each group is a star of chosen edges, or one node alone.

    The centres are an independent set (after Luby 1986). A node that is left over joins a neighbour's star.
    """
    links, nodes = edges[np.flatnonzero(chosen)], xp.arange(n_nodes, dtype=np.int32)
    first, second = links[:, 0], links[:, 1]
    outranks = first.astype(np.uint32) * _SCRAMBLE > second.astype(np.uint32) * _SCRAMBLE
    high, low = np.where(outranks, first, second), np.where(outranks, second, first)
    roots = xp.full(n_nodes, -1, np.int32)
    while len(high):
        is_centre = xp.zeros(n_nodes, bool)
        is_centre[high] = True
        is_centre[low] = False
        roots = np.where(is_centre, nodes, roots)
        xp.maximum.at(roots, low, np.where(is_centre[high], high, -1))
        is_free = roots < 0
        open_links = np.flatnonzero(is_free[high] & is_free[low])
        high, low = high[open_links], low[open_links]
    nearby = xp.full(n_nodes, -1, np.int32)
    xp.maximum.at(nearby, first, roots[second])
    xp.maximum.at(nearby, second, roots[first])
    return numbered(np.where(roots >= 0, roots, np.where(nearby >= 0, nearby, nodes)))


def _merge_edges(edges: Ints, labels: Ints, count: int) -> tuple[Ints, Ints, Mask]:
    """Return the distinct edges between clusters, the crossing edges sorted by those, and a mask.

    The mask is true at the first crossing edge of each pair of clusters.
    """
    ends = labels[edges]
    low, high = np.minimum(ends[:, 0], ends[:, 1]), np.maximum(ends[:, 0], ends[:, 1])
    crossing = np.flatnonzero(low != high)
    keys = low[crossing].astype(np.int64) * count + high[crossing]
    order = np.argsort(keys, kind="stable")
    keys, crossing, opens = keys[order], crossing[order], xp.ones(len(order), bool)
    opens[1:] = keys[1:] != keys[:-1]
    leaders = crossing[np.flatnonzero(opens)]
    return np.stack([low[leaders], high[leaders]], axis=1), crossing, opens


def inverse(order: Ints) -> Ints:
    """Return the inverse of a permutation."""
    places = xp.empty(len(order), np.int32)
    places[order] = xp.arange(len(order), dtype=np.int32)
    return places


def local_order(n_nodes: int, edges: Ints) -> Ints:
    """Return the nodes, sorted by nested stars, so that most neighbours lie close in memory."""
    levels = []
    while n_nodes > _FEW_GROUPS and len(edges):
        levels.append(aggregate(n_nodes, edges, xp.ones(len(edges), bool)))
        n_nodes = int(levels[-1].max()) + 1
        edges = _merge_edges(edges, levels[-1], n_nodes)[0]
    order = xp.arange(n_nodes)
    for labels in reversed(levels):
        order = np.argsort(inverse(order)[labels], kind="stable")
    return order


@dataclass(frozen=True, eq=False)
class CudaContraction(BlockContraction):
    """The contraction of a lone plain block."""

    #: The fine edges that each coarse one stands for, with their signs.
    parts: Segments

    @classmethod
    def of(cls, block: Block, partition: Partition, shape: tuple[int, ...]) -> "CudaContraction":
        """Return the contraction of ``block`` on the clusters of ``partition``, built on the device."""
        labels, count = partition.labels[block.mode], partition.counts[block.mode]
        assert labels is not None and count is not None
        edges, crossing, opens = _merge_edges(block.edges, labels, count)
        sign = np.sign(labels[block.edges[:, 1]] - labels[block.edges[:, 0]]).astype(np.float64)
        parent = xp.zeros(len(sign), np.int32)
        parent[crossing] = np.cumsum(opens, dtype=np.int32) - 1
        starts = np.concatenate([np.flatnonzero(opens), xp.full(1, len(opens), np.int64)])
        parts = Segments.of_sorted(starts, 2 * crossing + (sign[crossing] < 0))
        radii = parts.sum((sign * block.radii)[:, None]).ravel()
        entries = Partition((None,) * (len(shape) - 1))
        coarse = CudaBlock(block.mode, edges, radii, block.norm, incidence=Segments.of(edges.ravel(), count))
        return cls(block, coarse, parent, sign, entries, shape[1:], parts)

    def restrict(self, dual: Floats) -> Floats:
        """Return the dual of the contracted block: the signed sum of the duals of each edge's parts."""
        return self.parts.sum(dual)
