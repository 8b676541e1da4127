"""The order in which the slices of a mode are drawn, and the tree that gives it."""

from typing import NamedTuple

import numpy as np

from fusionkit._results.linkage import linkage_matrix
from fusionkit._results.results import Fit, Path
from fusionkit._utils.types import Floats, Ints
from fusionkit.plot._reading import as_path
from fusionkit.plot._tree import Outline, Tree, merges_of_linkage, outline_of, tree_of_merges

#: More blocks than this along a side get no borders, and no branches of their own.
MOST_BLOCKS = 100


class Side(NamedTuple):
    """One mode as it is drawn. ``labels`` and ``tree`` are None if it is not clustered."""

    #: The caller's position of the slice at each place. Slices that were left out come last.
    order: Ints
    #: The cluster at each place.
    labels: Ints | None = None
    #: Its leaves are the slices that were fitted, and its first forks part the clusters.
    tree: Tree | None = None

    @property
    def edges(self) -> Ints:
        """Return the place at which each block starts, and last the number of places."""
        changes = self.order[:0] if self.labels is None else np.flatnonzero(np.diff(self.labels)) + 1
        return np.r_[0, changes, len(self.order)]

    def outline(self, n_forks: int) -> tuple[Outline, Floats]:
        """Return the tree's first ``n_forks`` forks, or as many as part its clusters, and where to cut it.

        Heights fall from 1 with the logarithm of the number of branches. Entry ``k - 1`` of the second result
        is the height at which a cut leaves ``k`` branches.
        """
        assert self.tree is not None and self.labels is not None
        ranks = np.arange(1, len(self.tree.order))
        n_forks = min(max(n_forks, min(self.labels.max(), MOST_BLOCKS)), len(ranks))
        heights = 1 - np.log(np.minimum(ranks, n_forks + 1)) / np.log(2 * n_forks + 2)
        bounds = np.r_[1.1, heights, 0][: n_forks + 2]
        return outline_of(self.tree, heights, ranks <= n_forks), (bounds[1:] + bounds[:-1]) / 2


def side_of(result: Fit | Path, mode: int) -> Side:
    """Return the slices of ``mode`` in the order of its tree, in which each cluster of a fit is one block.

    The tree is the one that ``n_clusters`` cuts. If the fit's clusters are no cut of it, as at a given
    gamma, its merges within a cluster are moved ahead of those between clusters. A path has one cluster.
    """
    spec = result._spec
    kept = result._spec.layout.kept[mode]
    positions = np.arange(spec.layout.shape[mode])
    leaves = np.arange(len(kept))
    if mode not in result.modes:
        return Side(positions)
    if spec.as_saved and not spec.trees_at_hand:  # the file's model cannot be solved here, but has its path
        path = as_path(result)._path
        merges = merges_of_linkage(linkage_matrix(path.gammas, path.labels(mode), leaves, len(kept)))
    else:
        merges = spec.trees[mode].links[spec.trees[mode].order[::-1]]
    labels = np.asarray(result._partition.labels[mode]) if isinstance(result, Fit) else 0 * leaves
    is_within = np.equal(*labels[merges.T])
    firsts = np.unique(labels, return_index=True)[1]
    tree = tree_of_merges(len(kept), np.r_[merges[is_within], np.c_[firsts[labels], leaves], merges])
    order = np.r_[kept[tree.order], np.delete(positions, kept)]
    return Side(order, spec.layout.spread(labels, mode, -1)[order], tree)
