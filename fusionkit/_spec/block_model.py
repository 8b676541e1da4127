"""The BIC of the normal block model, which chooses the column effects and cuts a mode of few slices."""

import math
from collections.abc import Mapping
from itertools import accumulate
from operator import mul
from typing import cast

import numpy as np

from fusionkit._fitting.binding import cell_weights
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._spec.effects import along
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.scaling import winsorised
from fusionkit._spec.views import ModeView
from fusionkit._utils.sparse_table import slabs, thinned
from fusionkit._utils.types import Floats, Ints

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
    than it is likely to have. If ``trees`` has none for ``mode``, Ward's tree of the slices' means in those
    clusters serves.
    """
    array, masses = cast(Floats, views[mode].array), _masses(views[mode])
    array = winsorised(array, array.ndim - 1) if views[mode].is_robust else array
    labels: list[Ints | None] = [None] * array.ndim
    weights, sample, parts = cell_weights(views[mode].relative_precisions, array.ndim), thinned(array), []
    for other in views.keys() - {mode}:
        wanted = cuts.get(other, math.ceil(math.sqrt(views[other].n_distinct)))
        labels[other] = trees[other].labels(trees[other].counts(wanted)[-1])
        weights = weights * along(_masses(views[other]), other, array.ndim)
    center, unit = np.nanmean(sample), np.nanmax(sample) - np.nanmin(sample) or 1.0
    # A few discrete slices would each be fitted exactly, so no variance is less than that of rounding, over
    # the number of cells that count as one.
    repeats = math.prod(view.weights.sum() / _masses(view).sum() for view in views.values())
    step = np.nanmin(np.diff(np.unique(sample)) / unit, initial=1.0) if mode in trees else 0.0
    for slab in slabs(array, mode):
        terms, cells = weights * ~np.isnan(slab), np.nan_to_num((slab - center) / unit, copy=False)
        parts.append(
            [unfold(Partition(tuple(labels)).sum(x), mode) for x in accumulate([terms, cells, cells], mul)]
        )
    sizes, firsts, seconds = np.concatenate(parts, axis=1) * masses[:, None]
    totals = sizes.sum(axis=1)
    least = max(step**2 / 12 / repeats, 1e-12 * (seconds.sum() / totals.sum() or 1.0))
    levels, of_effects = (firsts.sum(axis=1) / totals)[:, None], 0.0
    if has_effects:
        firsts, seconds = firsts - levels * sizes, seconds - levels * (2 * firsts - levels * sizes)
        variances = np.maximum(seconds.sum(axis=1) / totals, least)
        firsts, seconds = firsts / np.sqrt(variances[:, None]), seconds / variances[:, None]
        levels, least = 0.0, least / variances.min()
        of_effects = totals @ np.log(variances) + 2 * masses @ np.log(totals / masses)
    profiles = np.where(sizes > 0, firsts / np.where(sizes > 0, sizes, 1), levels)
    tree, bics = trees.get(mode) or ModeView(profiles * np.sqrt(sizes.sum(axis=0))).ward_tree(), {}
    sums = np.array([sizes, firsts, seconds])
    for count in tree.counts(min(MOST_CLUSTERS, views[mode].n_distinct)):
        clusters = tree.labels(count)
        sizes, firsts, seconds = sum_by_label(sums, clusters, count, 1)
        residuals = (seconds - firsts**2 / np.where(sizes > 0, sizes, 1)).sum(axis=1) / sizes.sum(axis=1)
        deviance = of_effects + sizes.sum(axis=1) @ np.log(np.maximum(residuals, least))
        n_parameters = sizes.shape[1] + 3 * count - 2 if has_one_profile else sizes.size + count
        bics[count] = bic(deviance, n_parameters, totals.sum(), label_cost(clusters, None, masses))
    return bics


def has_column_effects(views: Mapping[int, ModeView], trees: Mapping[int, ClusterTree]) -> bool:
    """Return whether the block model has a lower BIC if each column has a level and a scale of its own.

    ``trees`` are those of the other modes, each of which is cut into the logarithm of its size. A table of a
    few constant blocks is fitted exactly without effects, and so has none.
    """
    last, n_distinct = max(views), {mode: view.n_distinct for mode, view in views.items()}
    n_columns, cuts = len(views[last].weights), {mode: round(math.log(n_distinct[mode])) for mode in trees}
    if max(n_distinct.values()) <= MOST_CLUSTERS and 2 * n_distinct[last] <= n_columns:
        return False
    scaled = block_bics(last, views, trees, cuts, has_effects=True)
    # Standardised columns that form one cluster have one profile, for which the plain model pays only once.
    plain = block_bics(last, views, trees, cuts, has_one_profile=best_cut(scaled) == 1)
    # With hardly a cluster of several columns, the plain model would have a level for each column too.
    return min(scaled.values()) < min(plain[count] for count in plain if count <= max(n_columns // 4, 4))


def _masses(view: ModeView) -> Floats:
    """Return the slices' weights, scaled to sum to Kish's effective number of distinct slices.

    That is ``(sum w)^2 / sum w^2``, since copies and weights add no evidence, and uneven ones take some away.
    """
    shares = view.weights / view.weights.sum()
    return shares / np.sum(np.bincount(view.sites[1], shares) ** 2)


def best_cut(bics: Mapping[int, float]) -> int:
    """Return the number of clusters whose BIC is least."""
    return min(bics, key=bics.__getitem__)
