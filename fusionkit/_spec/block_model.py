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

MOST_CLUSTERS = 30
#: Of the whole variance: a smaller one is rounding, and is not rewarded further.
_LEAST_VARIANCE = 1e-12


def block_bics(
    array: Floats,
    mode: int,
    views: Mapping[int, ModeView],
    trees: Mapping[int, ClusterTree],
    cuts: Mapping[int, int],
    *,
    has_effects: bool = False,
    has_one_profile: bool = False,
) -> dict[int, float]:
    """The BIC of each cut of the tree of ``mode``, by its number of clusters.

    Cells are normal, with a mean for each block and a variance for each cluster of ``mode``. The labels cost
    twice their code length. With ``has_effects`` each slice also has a level and a scale of its own. With
    ``has_one_profile`` the means are priced as one profile, with a level and a scale for each cluster.

    Another mode has the number of clusters that ``cuts`` gives, or else the root of its size, which is more
    than it is likely to have.
    """
    counts, labels = 1.0 * ~np.isnan(array), [np.arange(n, dtype=np.int32) for n in array.shape]
    # Copies and weights share out the number of distinct slices, and add no evidence.
    masses = {m: view.weights * len(view.sites[0]) / view.weights.sum() for m, view in views.items()}
    for other, view in views.items():
        counts, n_distinct = counts * along(masses[other], other, array.ndim), len(view.sites[0])
        if other != mode:
            labels[other] = trees[other].labels(
                trees[other].counts(cuts.get(other, math.ceil(math.sqrt(n_distinct))))[-1]
            )
    cells = np.nan_to_num(array - np.nanmean(array))
    cells /= np.abs(cells).max() or 1.0
    totals = unfold(counts, mode).sum(axis=1)
    deviations = cells - along(unfold(counts * cells, mode).sum(axis=1) / totals, mode, array.ndim)
    variances = unfold(counts * deviations**2, mode).sum(axis=1) / totals
    least = _LEAST_VARIANCE * (np.average(cells**2, weights=counts) or 1.0)
    shared = 0.0
    if has_effects:
        variances = np.maximum(variances, least)
        cells, least = deviations / along(np.sqrt(variances), mode, array.ndim), least / variances.min()
        shared = totals @ np.log(variances) + 2 * np.log(totals).sum()
    groups = Partition(tuple(labels))
    sums = [unfold(groups.sum(counts * cells**power), mode) for power in range(3)]

    tree, bics = trees[mode], {}
    for count in tree.counts(min(MOST_CLUSTERS, len(views[mode].sites[0]))):
        clusters = tree.labels(count)
        sizes, firsts, seconds = (sum_by_label(part, clusters, count) for part in sums)
        residuals = (seconds - firsts**2 / np.maximum(sizes, 1e-300)).sum(axis=1) / sizes.sum(axis=1)
        misfit = sizes.sum(axis=1) @ np.log(np.maximum(residuals, least))
        code = -masses[mode] @ np.log(np.bincount(clusters, masses[mode]) / masses[mode].sum())[clusters]
        n_parameters = sizes.shape[1] + 3 * count - 2 if has_one_profile else sizes.size + count
        bics[count] = float(shared + misfit + 2 * code + n_parameters * math.log(totals.sum()))
    return bics
