"""The one rule that reads clusters from an iterate, whichever back end made it."""

import math
from collections.abc import Sequence

import numpy as np

from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats, Ints, Mask

# A dual this close to its ball's surface counts as on it.
SURFACE = 1e-6
# A dual this small may have lost its digits, so it says nothing of its ball.
_UNDERFLOW = 1e-30
# At a tie the dual reaches the surface while the ends meet. They have met when their distance is this
# share of how far the penalty has moved a typical slice.
_CONTACT = 1e-6


def average_fused(
    problem: ProxProblem, point: Floats, duals: Duals, inside: list[Mask]
) -> tuple[Floats, Partition, list[Mask]]:
    """Return the mean of ``point`` in each cluster, the clusters, and which edges of each block are fused.

    An edge is fused if its dual lies ``inside`` its ball, or if its ends have met. The clusters are the
    components of the fused edges.
    """
    shape, blocks = problem.shape, problem.blocks
    for block, dual in zip(blocks, duals, strict=True):
        # Under norm 1 each entry of a slice fuses apart, often along different edges.
        if block.norm == 1 and block.anchors is None and dual.shape[1] > 1:
            rows, weights = (unfold(np.broadcast_to(a, shape), block.mode) for a in (point, problem.weights))
            rows = block.with_entries_fused(rows, weights, dual, block.radii * (1 - SURFACE))
            point = fold(rows, block.mode, shape)
    contact = _CONTACT * math.sqrt(2 * problem.loss(point) / problem.total_weight)
    fused = [
        is_in | (block.lengths(point, is_in) <= contact * slice_length(block, shape))
        for block, is_in in zip(blocks, inside, strict=True)
    ]
    partition = partition_by_edges(shape, blocks, fused, problem.partition_type)
    means = partition.mean(point, problem.weights)
    for block, chosen in zip(blocks, fused, strict=True):
        if block.anchors is not None:
            means = pinned(means, partition, block, block.edges[chosen], shape)
    return means, partition, fused


def is_inside(block: Block, dual_lengths: Floats, underflow: float = _UNDERFLOW) -> Mask:
    """Return which duals, given their lengths, lie strictly inside their balls.

    Lengths below ``underflow`` do not count. Its default is for the operator's own units.
    """
    return (dual_lengths < block.radii * (1 - SURFACE)) & (dual_lengths >= underflow)


def partition_by_edges(
    shape: tuple[int, ...], blocks: Sequence[Block], chosen: list[Mask], kind: type[Partition] = Partition
) -> Partition:
    """Return the partition whose clusters, in each mode, are the components of the chosen edges."""
    labels: list[Ints | None] = [None] * len(shape)
    for block, is_chosen in zip(blocks, chosen, strict=True):
        if block.anchors is None:
            assert labels[block.mode] is None, "each mode has one block of edges between its slices"
            labels[block.mode] = kind.label_components(shape[block.mode], block.edges, is_chosen)
    return kind(tuple(labels))


def slice_length(block: Block, shape: tuple[int, ...]) -> float:
    """Return the block's norm of a slice whose entries are all one."""
    if block.scale is None:
        return block.width(shape) ** (1 / block.norm)
    return float(np.linalg.norm(block.scale, block.norm))


def pinned(means: Floats, partition: Partition, block: Block, edges: Ints, shape: tuple[int, ...]) -> Floats:
    """Return the clusters' ``means``, with each cluster that one of ``edges`` ties to an anchor set to it."""
    assert block.anchors is not None
    labels = partition.labels[block.mode]
    slices = edges[:, 0] if labels is None else labels[edges[:, 0]]
    rows = unfold(means, block.mode).copy()
    rows[slices] = block.anchors[edges[:, 1] - shape[block.mode], None]
    return fold(rows, block.mode, means.shape)


def within_clusters(block: Block, partition: Partition) -> Mask:
    """Return which of the block's edges join two slices of one cluster."""
    if block.anchors is not None:
        return np.zeros(len(block.edges), bool)
    return np.logical_not(cut_edges(np.asarray(partition.labels[block.mode]), block.edges))
