"""Turn the partitions along a path into a tree in SciPy's format."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fusionkit._path.path import SolutionPath
from fusionkit._utils.types import Floats, Ints


def _parents(fine: Ints, coarse: Ints) -> Ints:
    """For each cluster of ``fine``, the cluster of ``coarse`` that holds one of its members."""
    parents = np.empty(fine.max() + 1, dtype=coarse.dtype)
    parents[fine] = coarse
    return parents


def is_refinement(fine: Ints, coarse: Ints) -> bool:
    """Whether every cluster of ``fine`` lies within one of ``coarse``."""
    return bool(np.array_equal(_parents(fine, coarse)[fine], coarse))


def _nested_parents(partitions: Sequence[Ints], n_leaves: int) -> list[Ints]:
    """Per point, the cluster that each cluster of the point before joins; the leaves come first.

    Walking down from the top, a point keeps together only what stays together at every later point.
    """
    chain = []
    above = np.zeros(n_leaves, dtype=np.int64)
    for labels in reversed(partitions):
        if not is_refinement(labels, above):
            pairs = labels.astype(np.int64) * (int(above.max()) + 1) + above
            labels = np.unique(pairs, return_inverse=True)[1]
        chain.append(_parents(labels, above))
        above = labels
    return [above, *reversed(chain)]


class _GrowingLinkage:
    """A linkage matrix that grows by whole batches of merges."""

    def __init__(self, n_leaves: int) -> None:
        self.rows = np.empty((n_leaves - 1, 4))
        self.sizes = np.ones(2 * n_leaves - 1)
        self.n_leaves = self.n_nodes = n_leaves

    def merge(self, left: Ints, right: Ints, height: float) -> Ints:
        new = np.arange(self.n_nodes, self.n_nodes + len(left))
        self.sizes[new] = self.sizes[left] + self.sizes[right]
        self.rows[new - self.n_leaves] = np.column_stack(
            [np.minimum(left, right), np.maximum(left, right), np.full(len(new), height), self.sizes[new]]
        )
        self.n_nodes += len(new)
        return new

    def join(self, nodes: Ints, groups: Ints, height: float) -> Ints:
        """Merge the nodes of each group, and return one node per group.

        Pairing off in rounds keeps a tie shallow. A chain would overflow the stack of SciPy's dendrogram.
        """
        roots = np.empty(groups.max() + 1, dtype=np.int64)
        order = np.argsort(groups, kind="stable")
        nodes, groups = nodes[order], groups[order]
        while len(nodes):
            first = np.r_[True, groups[1:] != groups[:-1]]
            alone = first & np.r_[first[1:], True]
            roots[groups[alone]] = nodes[alone]
            position = np.arange(len(nodes))
            right = (position - np.maximum.accumulate(position * first)) % 2 == 1
            left = np.flatnonzero(right) - 1
            nodes[left] = self.merge(nodes[left], nodes[right], height)
            nodes, groups = nodes[~(right | alone)], groups[~(right | alone)]
        return roots


def linkage_matrix(gammas: Floats, partitions: Sequence[Ints], kept: Ints, n_leaves: int) -> Floats:
    """The tree whose height for two leaves is the first gamma from which they stay together.

    ``partitions`` label the leaves ``kept``, one per gamma. Whatever is still apart at the last finite
    gamma, and every leaf not kept, is joined at twice that gamma, so that heights are finite.
    """
    finite = int(np.isfinite(gammas).sum())
    last = float(gammas[finite - 1]) if finite else 0.0
    top = min(2 * last, np.finfo(float).max) if last > 0 else 1.0
    tree = _GrowingLinkage(n_leaves)
    nodes = kept.astype(np.int64)
    heights = [*gammas[:finite], top]
    for parents, height in zip(_nested_parents(partitions[:finite], len(kept)), heights, strict=True):
        nodes = tree.join(nodes, parents, height)
    nodes = np.r_[nodes, np.setdiff1d(np.arange(n_leaves), kept, assume_unique=True)]
    tree.join(nodes, np.zeros(len(nodes), dtype=np.int64), top)
    return tree.rows


def has_splits(path: SolutionPath) -> bool:
    """Whether some cluster comes apart again at a larger gamma."""
    pairs = (pair for mode in path.problem.modes for pair in pairwise(path.labels(mode)))
    return not all(is_refinement(fine, coarse) for fine, coarse in pairs)
