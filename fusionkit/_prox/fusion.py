"""The one rule that reads clusters from an iterate, whichever back end made it."""

import numpy as np

from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats, Ints, Mask

# A dual this close to its ball's surface counts as on it.
SURFACE = 1e-6
# A dual this small may have lost its digits, so it says nothing of its ball.
UNDERFLOW = 1e-30
# At a tie the dual reaches the surface while the ends meet. They have met when their distance is this
# share of how far the penalty has moved a typical slice.
CONTACT = 1e-6


def average_fused(problem: ProxProblem, point: Floats, duals: Duals) -> tuple[Floats, Partition]:
    """Average ``point`` over the components of the fused edges, and return one slice for each.

    An edge is fused when its dual lies inside its ball, or when its ends have met.
    """
    for block, dual in zip(problem.blocks, duals, strict=True):
        if block.norm == 1 and block.anchors is None and dual.shape[1] > 1:
            point = _fuse_entries(problem, block, point, dual)
    return fuse_slices(problem, point, list(map(is_inside, problem.blocks, duals)))


def fuse_slices(problem: ProxProblem, point: Floats, inside: list[Mask]) -> tuple[Floats, Partition]:
    """``average_fused``, given which duals lie inside their balls, and a point whose entries have fused."""
    total_weight = float(problem.weights.mean()) * point.size
    typical_move = np.sqrt(2 * problem.loss(point) / total_weight)
    fused = [
        is_in | (block.lengths(point) <= CONTACT * typical_move * slice_length(block, problem.shape))
        for block, is_in in zip(problem.blocks, inside, strict=True)
    ]
    partition = partition_by_edges(problem.shape, problem.blocks, fused, problem.partition_type)
    compact = partition.mean(point, problem.weights)
    for block, chosen in zip(problem.blocks, fused, strict=True):
        if block.anchors is not None and chosen.any():
            compact = _pin(compact, partition, block, block.edges[chosen], problem.shape)
    return compact, partition


def is_inside(block: Block, dual: Floats, underflow: float = UNDERFLOW) -> Mask:
    """Which duals lie inside their balls. The default ``underflow`` is for the operator's own units."""
    lengths = block.dual_lengths(dual)
    return (lengths < block.radii * (1 - SURFACE)) & (lengths >= underflow)


def partition_by_edges(
    shape: tuple[int, ...], blocks: tuple[Block, ...], chosen: list[Mask], kind: type[Partition] = Partition
) -> Partition:
    """The components, in each mode, of the chosen edges between slices."""
    labels: list[Ints | None] = [None] * len(shape)
    for mode in {block.mode for block in blocks if block.anchors is None}:
        in_mode = [b for b, block in enumerate(blocks) if block.mode == mode and block.anchors is None]
        edges = np.concatenate([blocks[b].edges for b in in_mode])
        labels[mode] = kind.label_components(shape[mode], edges, np.concatenate([chosen[b] for b in in_mode]))
    return kind(tuple(labels))


def slice_length(block: Block, shape: tuple[int, ...]) -> float:
    """The length of a slice of ones."""
    scale = np.ones(block.width(shape)) if block.scale is None else block.scale
    return float(np.linalg.norm(scale, block.norm))


def _fuse_entries(problem: ProxProblem, block: Block, point: Floats, dual: Floats) -> Floats:
    """Under norm 1 each entry of a slice fuses apart, often along different edges."""
    rows = unfold(point, block.mode)
    weights = unfold(np.broadcast_to(problem.weights, point.shape), block.mode)
    entries = np.arange(rows.size, dtype=np.int32, like=rows).reshape(rows.shape)
    edge, column = np.nonzero(np.abs(dual) < block.radii[:, None] * (1 - SURFACE))
    links = entries[block.edges[edge], column[:, None]]
    kind = problem.partition_type
    groups = kind((kind.label_components(rows.size, links, np.ones_like(edge, bool)),))
    averaged = groups.expand(groups.mean(rows.ravel(), weights.ravel()))
    return fold(averaged, block.mode, point.shape)


def _pin(compact: Floats, partition: Partition, block: Block, edges: Ints, shape: tuple[int, ...]) -> Floats:
    """Set the slices that are fused to an anchor to its value."""
    assert block.anchors is not None
    labels = partition.labels[block.mode]
    slices = edges[:, 0] if labels is None else labels[edges[:, 0]]
    rows = unfold(compact, block.mode).copy()
    rows[slices] = block.anchors[edges[:, 1] - shape[block.mode], None]
    return fold(rows, block.mode, compact.shape)


def within_clusters(block: Block, partition: Partition) -> Mask:
    """Return which of the block's edges join two slices of one cluster."""
    if block.anchors is not None:
        return np.zeros(len(block.edges), bool)
    return np.logical_not(cut_edges(np.asarray(partition.labels[block.mode]), block.edges))
