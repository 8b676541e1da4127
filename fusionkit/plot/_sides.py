"""The order in which the slices of a mode are drawn, and the tree that gives it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusionkit._results.linkage import linkage_matrix
from fusionkit._results.results import Fit
from fusionkit._spec.layout import Layout
from fusionkit._utils.types import Ints, Mask
from fusionkit.plot._reading import as_path
from fusionkit.plot._tree import Tree

#: More blocks than this along a side get no borders and no branches of their own.
MOST_BLOCKS = 60
#: The number of cuts of a tree that order its leaves.
_LEVELS = 60


class Side(NamedTuple):
    """One mode as it is drawn. ``tree`` and ``labels`` are None if it is not clustered."""

    #: The caller's position of the slice at each place.
    order: Ints
    #: The cluster at each place.
    labels: Ints | None = None
    #: Its leaves are the working slices, and its heights count its partitions from 1.
    tree: Tree | None = None
    #: The height at which the tree's branches are the clusters.
    cut: int = 0

    @property
    def edges(self) -> Ints:
        """The place at which each block starts, and the end of the last."""
        changes = self.order[:0] if self.labels is None else np.flatnonzero(np.diff(self.labels)) + 1
        return np.r_[0, changes, len(self.order)].astype(np.intp)


def side_of(fit: Fit, mode: int) -> Side:
    """The slices of ``mode`` in leaf order, with each cluster in one block."""
    layout = fit._spec.layout
    if mode not in fit.modes:
        return Side(np.arange(layout.shape[mode]))
    if fit._cut.searched and (tree := fit._spec.trees_at_hand.get(mode)):
        count = fit._partition.counts[mode] or 1
        counts = np.unique(np.r_[np.geomspace(tree.fewest, len(layout.kept[mode]), _LEVELS).round(), count])
        counts = counts[::-1].astype(int)
        partitions, index = (
            [tree.labels(max(each, tree.fewest)) for each in counts],
            int(np.sum(counts > count)),
        )
    else:
        path = as_path(fit)._path
        partitions, index = path.labels(mode), int(np.searchsorted(path.gammas, fit.gamma))
    return side_along(layout, mode, with_clusters(partitions, index, fit, mode), index)


def with_clusters(partitions: Sequence[Ints], index: int, fit: Fit, mode: int) -> list[Ints]:
    """A path's partitions with the fit's own at ``index``. From there on, its clusters move whole.

    An outlier fuses late, and would stand far from the cluster that the fit joined it to.
    """
    labels = np.asarray(fit._partition.labels[mode])
    leaders = typical_members(labels, np.asarray(fit._cut.outliers[mode]))
    later = [
        np.unique(later_labels[leaders], return_inverse=True)[1][labels]
        for later_labels in partitions[index + 1 :]
    ]
    return [*partitions[:index], labels, *later]


def typical_members(labels: Ints, outliers: Mask) -> Ints:
    """For each cluster, a member that is no outlier."""
    members = np.argsort(outliers, kind="stable")
    return members[np.unique(labels[members], return_index=True)[1]]


def side_along(layout: Layout, mode: int, partitions: Sequence[Ints], index: int) -> Side:
    """The side whose tree follows ``partitions`` and is cut at one of them. Slices left out come last."""
    kept, size = layout.kept[mode], layout.shape[mode]
    heights = np.arange(1.0, len(partitions) + 1)
    linkage = linkage_matrix(heights, partitions, np.arange(len(kept)), len(kept))
    linkage[:, 2] = np.minimum(linkage[:, 2], len(partitions) + 1)
    tree = Tree(linkage)
    order = np.r_[kept[tree.order], np.setdiff1d(np.arange(size), kept)]
    return Side(order, layout.spread(partitions[index], mode, -1)[order], tree, index + 1)
