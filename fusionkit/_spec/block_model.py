"""The BIC of the block model, which says whether the columns' levels and scales are part of the clusters."""

import math
from collections.abc import Mapping

import numpy as np

from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._spec.effects import along
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats

_MOST_CLUSTERS = 30
#: Of the whole variance: a smaller one is rounding, and is not rewarded further.
_LEAST_VARIANCE = 1e-12


def block_bics(
    array: Floats,
    mode: int,
    views: Mapping[int, ModeView],
    trees: Mapping[int, ClusterTree],
    *,
    has_effects: bool = False,
) -> dict[int, float]:
    """The BIC of each cut of the tree of ``mode``, by its number of clusters.

    Cells are normal, with a mean for each block and a variance for each cluster of ``mode``, and the labels
    cost twice their code length. With ``has_effects`` each slice also has a level and a scale of its own.
    The other modes are cut into the root of their sizes, which is finer than their clusters are likely to be.
    """
    counts, labels = 1.0 * ~np.isnan(array), [np.arange(n, dtype=np.int32) for n in array.shape]
    for other, view in views.items():
        n_distinct = len(view.sites[0])
        counts = counts * along(view.weights * n_distinct / view.weights.sum(), other, array.ndim)
        if other != mode:
            labels[other] = trees[other].labels(trees[other].counts(math.ceil(math.sqrt(n_distinct)))[-1])
    cells = np.nan_to_num(array - np.nanmean(array))
    cells /= np.abs(cells).max() or 1.0
    totals = unfold(counts, mode).sum(axis=1)
    deviations = cells - along(unfold(counts * cells, mode).sum(axis=1) / totals, mode, array.ndim)
    variances = unfold(counts * deviations**2, mode).sum(axis=1) / totals
    least = _LEAST_VARIANCE * (np.average(cells**2, weights=counts) or 1.0)
    price, shared = math.log(totals.sum()), 0.0
    if has_effects:
        variances = np.maximum(variances, least)
        cells, least = deviations / along(np.sqrt(variances), mode, array.ndim), least / variances.min()
        shared = totals @ np.log(variances) + 2 * np.log(totals).sum()
    groups = Partition(tuple(labels))
    sums = [unfold(groups.sum(counts * cells**power), mode) for power in range(3)]

    tree, bics = trees[mode], {}
    for count in tree.counts(min(_MOST_CLUSTERS, len(views[mode].sites[0]))):
        clusters = tree.labels(count)
        sizes, firsts, seconds = (sum_by_label(part, clusters, count) for part in sums)
        residuals = (seconds - firsts**2 / np.maximum(sizes, 1e-300)).sum(axis=1) / sizes.sum(axis=1)
        misfit = sizes.sum(axis=1) @ np.log(np.maximum(residuals, least))
        code = -np.log(np.bincount(clusters) / len(clusters))[clusters].sum()
        bics[count] = float(shared + misfit + 2 * code + price * (sizes.size + count))
    return bics
