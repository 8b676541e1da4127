"""Turn the partitions along a path into a tree in SciPy's format."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fusionkit._path.grid import is_nested
from fusionkit._path.path import SolutionPath
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints


def has_splits(path: SolutionPath) -> bool:
    """Return whether some cluster of the path comes apart again at a larger gamma."""
    return not all(is_nested(finer.partition, coarser.partition) for finer, coarser in pairwise(path.points))


def linkage_matrix(gammas: Floats, partitions: Sequence[Ints], kept: Ints, n_leaves: int) -> Floats:
    """Return the linkage matrix in which two leaves merge at the first gamma from which they stay fused.

    ``partitions`` label the leaves ``kept``, one per gamma. Whatever is still apart at the last finite
    gamma, and every leaf not kept, is joined at twice that gamma, so that heights are finite.
    """
    gammas = gammas[np.isfinite(gammas)]
    partitions, top = partitions[: len(gammas)], 2 * float(gammas.max(initial=0.0)) or 1.0
    # In this order, what stays together from any gamma on is a run of leaves, so only neighbours merge.
    order = np.lexsort([kept, *partitions])
    steps = np.full(n_leaves - 1, len(gammas) + 1)
    steps[: len(kept) - 1] = 0
    for step, labels in enumerate(partitions, 1):
        steps[np.flatnonzero(np.diff(labels[order]))] = step
    # Tied merges pair off in rounds, since a chain would overflow the stack of SciPy's dendrogram.
    places = np.arange(1, n_leaves)
    merges = np.lexsort((places & -places, steps))
    leaves = np.r_[kept[order], np.setdiff1d(np.arange(n_leaves), kept)]
    return _merge_runs(leaves, merges, np.nan_to_num(np.r_[gammas, top, top])[steps])


@kernel
def _merge_runs(nodes: Ints, merges: Ints, heights: Floats) -> Floats:
    """Return the linkage matrix that joins, for each i of ``merges``, the runs at places i and i + 1.

    ``nodes`` starts as the leaf at each place, and then holds the node of each run at its two ends.
    """
    rows, other_end = np.empty((len(merges), 4)), np.arange(len(nodes))
    for row, i in enumerate(merges):
        first, last = other_end[i], other_end[i + 1]
        rows[row, :2] = min(nodes[i], nodes[i + 1]), max(nodes[i], nodes[i + 1])
        rows[row, 2], rows[row, 3] = heights[i], last - first + 1
        other_end[first], other_end[last] = last, first
        nodes[first] = nodes[last] = len(nodes) + row
    return rows
