"""The BIC of the block model, which says whether the columns' levels and scales are part of the clusters."""

import math
from collections.abc import Mapping

import numpy as np

from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._spec.effects import along
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.scaling import winsorised
from fusionkit._spec.views import ModeView

#: The most clusters that a normal model is fitted with.
MOST_CLUSTERS = 30


def block_bics(
    mode: int,
    views: Mapping[int, ModeView],
    trees: Mapping[int, ClusterTree],
    cuts: Mapping[int, int],
    *,
    has_effects: bool = False,
    has_one_profile: bool = False,
) -> dict[int, float]:
    """Return the BIC of each cut of the tree of ``mode``, by its number of clusters.

    Cells are normal, with a mean for each block and a variance for each cluster of ``mode``. The labels cost
    twice their code length. With ``has_effects`` each slice also has a level and a scale of its own. With
    ``has_one_profile`` the means are priced as one profile, with a level and a scale for each cluster.

    Another mode has the number of clusters that ``cuts`` gives, or else the root of its size, which is more
    than it is likely to have. A table of a few constant blocks is fitted exactly without effects, so with
    them its BIC is infinite.
    """
    ndim = (array := np.asarray(views[mode].array)).ndim
    array = winsorised(array, ndim - 1) if views[mode].is_robust else array
    counts = views[mode].relative_precisions * ~np.isnan(array)
    labels = [np.arange(n, dtype=np.int32) for n in array.shape]
    # Copies and weights share out the number of distinct slices, and add no evidence.
    masses = {m: view.weights * view.n_distinct / view.weights.sum() for m, view in views.items()}
    for other, view in views.items():
        counts *= along(masses[other], other, ndim)
        if other != mode:
            wanted = cuts.get(other, math.ceil(math.sqrt(view.n_distinct)))
            labels[other] = trees[other].labels(trees[other].counts(wanted)[-1])
    cells, totals = np.nan_to_num(array - np.nanmean(array)), unfold(counts, mode).sum(axis=1)
    cells /= np.abs(cells).max() or 1.0
    # A variance below this is rounding, and is not rewarded further.
    least, of_effects = 1e-12 * (np.average(cells**2, weights=counts) or 1.0), 0.0
    if has_effects:
        is_few = all(view.n_distinct <= MOST_CLUSTERS for view in views.values())
        if is_few and 2 * views[mode].n_distinct <= len(totals):
            return {1: math.inf}
        cells -= along(unfold(counts * cells, mode).sum(axis=1) / totals, mode, ndim)
        variances = np.maximum(unfold(counts * cells**2, mode).sum(axis=1) / totals, least)
        cells, least = cells / along(np.sqrt(variances), mode, ndim), least / variances.min()
        of_effects = totals @ np.log(variances) + 2 * masses[mode] @ np.log(totals / masses[mode])
    sums, bics = [unfold(Partition(tuple(labels)).sum(counts * cells**power), mode) for power in range(3)], {}
    for count in trees[mode].counts(min(MOST_CLUSTERS, views[mode].n_distinct)):
        clusters = trees[mode].labels(count)
        sizes, firsts, seconds = (sum_by_label(part, clusters, count) for part in sums)
        residuals = (seconds - firsts**2 / np.where(sizes > 0, sizes, 1)).sum(axis=1) / sizes.sum(axis=1)
        deviance = of_effects + sizes.sum(axis=1) @ np.log(np.maximum(residuals, least))
        n_parameters = sizes.shape[1] + 3 * count - 2 if has_one_profile else sizes.size + count
        bics[count] = bic(deviance, n_parameters, totals.sum(), label_cost(clusters, None, masses[mode]))
    return bics


def best_cut(bics: Mapping[int, float]) -> int:
    """Return the number of clusters whose BIC is least."""
    return min(bics, key=bics.__getitem__)
