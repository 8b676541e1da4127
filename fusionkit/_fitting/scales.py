"""Sizes that no outlier inflates, against which steps and tolerances are measured."""

from collections.abc import Sequence

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.fusion import slice_length
from fusionkit._prox.linalg.solvers import dot
from fusionkit._utils.types import Floats

#: Two objective values that agree to this share cannot be told apart.
ROUNDING = 16 * np.finfo(float).eps
#: The step of a finite difference, as a share of a typical distance.
SHORT_STEP = 1e-6
#: A distance of more than this many typical ones counts towards a tolerance as if it were this long.
OUTLYING = 100.0
_SAMPLE = 2000


def typical(sizes: Floats, default: float = 0.0) -> float:
    """Return the median of the positive, finite entries (of a sample, if they are many), or ``default``."""
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    if not sizes.size:
        return default
    sample = sizes[:: 1 + sizes.size // _SAMPLE]
    return float(np.partition(sample, (sample.size - 1) // 2)[(sample.size - 1) // 2])


def typical_difference(point: Floats, blocks: Sequence[Block]) -> float:
    """Return how far apart the entries of linked slices of ``point`` typically lie, or else any entries.

    Copies that differ only by rounding are left out. The result is 1 if all entries are equal.
    """
    magnitude = typical(np.abs(point).reshape(len(point), -1).max(axis=1))

    def beyond_rounding(distances: Floats) -> float:
        """Return the median of the distances that are more than rounding, or 0 if none is."""
        tied = max(ROUNDING * magnitude, 1e-9 * min(magnitude, distances.max(initial=0.0)))
        return typical(distances[distances > tied])

    spreads = [beyond_rounding(block.lengths(point)) / slice_length(block, point.shape) for block in blocks]
    return typical(np.array(spreads)) or beyond_rounding(np.abs(np.diff(point.ravel()))) or 1.0


def half_square(weights: Floats, step: Floats) -> float:
    """Return ``1/2 sum weights * step^2``."""
    return dot(weights * step, step) / 2


def duality_slack(blocks: Sequence[Block], point: Floats, duals: Sequence[Floats]) -> float:
    """Return the penalties' part of the duality gap: their value at ``point``, less ``<Z, D point>``."""
    slack = 0.0
    for block, dual in zip(blocks, duals, strict=True):
        lengths = block.lengths(point)
        # A fused edge costs nothing, even at an infinite radius.
        slack += block.slack(point, dual, np.where(lengths > 0, block.radii, 0.0) * lengths)
    return slack


def slice_totals(block: Block, per_edge: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the sum of ``per_edge`` over the edges of each slice, shaped to broadcast against the array."""
    totals = block.degrees(shape, per_edge)[: shape[block.mode]]
    return totals.reshape(-1, *[1] * (len(shape) - 1 - block.mode))
