"""The BIC of the normal block model, which chooses the column effects and cuts a mode of few slices."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from operator import mul
from typing import cast

import numpy as np
from scipy.cluster.hierarchy import ward
from scipy.spatial.distance import pdist

from fusionkit._fitting.binding import cell_weights
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._spec.effects import along
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.scaling import column_moments, winsorised
from fusionkit._spec.views import ModeView
from fusionkit._utils.sparse_table import slabs, thinned
from fusionkit._utils.types import Floats, Ints

#: The most clusters that a normal model is fitted with.
MOST_CLUSTERS = 30
#: The effects are chosen on an even sample of the columns, since Ward's method takes quadratic time.
_MOST_COLUMNS = 500
#: A variance below this share of that of all cells is not rewarded further.
_ROUND_OFF = 1e-12


def block_bics(
    mode: int, views: Mapping[int, ModeView], trees: Mapping[int, ClusterTree], cuts: Mapping[int, int]
) -> dict[int, float]:
    """Return the BIC of the block model at each cut of the tree of ``mode``, by its number of clusters.

    Another mode has the number of clusters that ``cuts`` gives, or else the root of its size, which is more
    than it is likely to have.
    """
    view, tree = views[mode], trees[mode]
    sums, step = _power_sums(mode, views, trees, cuts)
    # A few discrete slices would each be fitted exactly, so no variance is less than that of rounding, over
    # the number of cells that count as one.
    least = step**2 / 12 * math.prod(_masses(each).sum() / each.weights.sum() for each in views.values())
    counts = tree.counts(min(MOST_CLUSTERS, view.n_distinct))
    return _bics(sums, _masses(view), map(tree.labels, counts), max(least, _ROUND_OFF))


def has_column_effects(views: Mapping[int, ModeView], trees: Mapping[int, ClusterTree]) -> bool:
    """Return whether the block model has a lower BIC if each column has a level and a scale of its own.

    ``trees`` are those of the other modes, each of which is cut into the logarithm of its size, and at least
    two. Each model takes its best cut of Ward's tree of the columns' means in those clusters. A table of a
    few constant blocks is fitted exactly without effects, and so has none.
    """
    last, n_distinct = max(views), {mode: view.n_distinct for mode, view in views.items()}
    masses = _masses(views[last])
    cuts = {mode: max(round(math.log(n_distinct[mode])), 2) for mode in trees}
    is_few_blocks = max(n_distinct.values()) <= MOST_CLUSTERS and 2 * n_distinct[last] <= len(masses)
    if is_few_blocks or len(masses) == 1:
        return False
    sums = _power_sums(last, views, trees, cuts)[0]
    # The columns' squares are taken about the weighted mean, so that weights and copies draw one sample.
    mean = sums[1].sum() / sums[0].sum()
    sample = np.argsort([mean**2, -2 * mean, 1] @ sums.sum(axis=2))[:: 1 + len(masses) // _MOST_COLUMNS]
    (sizes, firsts, seconds), masses = sums[:, sample], masses[sample]
    totals = sizes.sum(axis=1)
    levels = (firsts.sum(axis=1) / totals)[:, None]
    centred, squares = firsts - levels * sizes, seconds - levels * (2 * firsts - levels * sizes)
    variances = np.maximum(squares.sum(axis=1) / totals, _ROUND_OFF)
    spreads, profiles = np.sqrt(variances)[:, None], centred / np.where(sizes > 0, sizes, 1)

    def ward_cuts(means: Floats, most: int) -> Iterator[Ints]:
        """Yield the labels of the cuts of Ward's tree of these ``means``, into up to ``most`` clusters."""
        linkage, n = ward(pdist(means * np.sqrt(sizes.sum(axis=0)))), len(means)
        # These are the cuts of SciPy's fcluster, which takes far longer to check the tree than to cut it.
        to_parents = np.c_[linkage[:, :2].ravel(), n + np.arange(2 * n - 2) // 2].astype(np.int32)
        for height in np.r_[linkage[::-1, 2], -np.inf][: min(most, MOST_CLUSTERS)]:
            yield Partition.label_components(2 * n - 1, to_parents, linkage[:, 2].repeat(2) <= height)[:n]

    standardised = np.array([sizes, centred / spreads, squares / spreads**2])
    scaled = _bics(
        standardised, masses, ward_cuts(profiles / spreads, len(sample)), _ROUND_OFF / variances.min()
    )
    # With hardly a cluster of several columns, the plain model would have a level for each column too. And
    # standardised columns that form one cluster have one profile, for which it pays only once.
    plain_cuts = ward_cuts(profiles + levels, max(len(sample) // 4, 4))
    plain = _bics(sums[:, sample], masses, plain_cuts, _ROUND_OFF, has_one_profile=best_cut(scaled) == 1)
    # Levels and scales are priced as random effects, by how much more they vary than their standard errors.
    # At BIC's fixed price, scales that hardly differ would cost so much that bins of the levels won.
    logs, noises = np.log(variances), (squares - centred * profiles).sum(axis=1) / totals
    ratios = np.outer([levels.var() / max(np.median(noises), _ROUND_OFF), logs.var() / 2], totals / masses)
    of_effects = totals @ logs + np.sum(masses * (1 + np.log(np.maximum(ratios, 1))))
    return min(scaled.values()) + of_effects < min(plain.values())


def _power_sums(
    mode: int, views: Mapping[int, ModeView], trees: Mapping[int, ClusterTree], cuts: Mapping[int, int]
) -> tuple[Floats, float]:
    """Return the weighted sums of the cells' powers 0, 1 and 2, and the least step between two cells' values.

    The sums have an axis for the power, one for the slices of ``mode``, and one for the blocks into which the
    other modes, cut as in ``block_bics``, divide a slice. The cells are first standardised as a whole.
    """
    array = cast(Floats, views[mode].array)
    array = winsorised(array, array.ndim - 1) if views[mode].is_robust else array
    labels: list[Ints | None] = [None] * array.ndim
    weights, sample, parts = cell_weights(views[mode].relative_precisions, array.ndim), thinned(array), []
    for other in views.keys() - {mode}:
        wanted = cuts.get(other, math.ceil(math.sqrt(views[other].n_distinct)))
        labels[other] = trees[other].labels(trees[other].counts(wanted)[-1])
        weights = weights * along(_masses(views[other]), other, array.ndim)
    center, unit = column_moments(sample.reshape(-1, 1), None)
    for slab in slabs(array, mode):
        terms, cells = weights * ~np.isnan(slab), np.nan_to_num((slab - center) / unit, copy=False)
        parts.append(
            [unfold(Partition(tuple(labels)).sum(x), mode) for x in accumulate([terms, cells, cells], mul)]
        )
    # Columns with levels and scales of their own each lie on a grid of their own.
    grids = array.shape[-1] if views[max(views)].has_effects else 1
    gaps = np.diff(np.sort(np.reshape(sample, (-1, grids)), axis=0), axis=0) / unit
    step = np.min(gaps, where=gaps > 0, initial=math.sqrt(12))
    return np.concatenate(parts, axis=1) * _masses(views[mode])[:, None], step


def _bics(
    sums: Floats, masses: Floats, partitions: Iterable[Ints], least: float, has_one_profile: bool = False
) -> dict[int, float]:
    """Return the BIC of each of ``partitions`` of the slices with these ``_power_sums``, by its count.

    Cells are normal, with a mean for each block and a variance of at least ``least`` for each cluster. With
    ``has_one_profile`` the means are priced as one profile, with a level and a scale for each cluster.
    """
    bics = {}
    for labels in partitions:
        sizes, firsts, seconds = sum_by_label(sums, labels, count := int(labels.max()) + 1, 1)
        totals = sizes.sum(axis=1)
        residuals = (seconds - firsts**2 / np.where(sizes > 0, sizes, 1)).sum(axis=1) / totals
        deviance = totals @ np.log(np.maximum(residuals, least))
        n_parameters = sizes.shape[1] + 3 * count - 2 if has_one_profile else sizes.size + count
        bics[count] = bic(deviance, n_parameters, totals.sum(), label_cost(labels, None, masses))
    return bics


def _masses(view: ModeView) -> Floats:
    """Return the slices' weights, scaled to sum to Kish's effective number of distinct slices.

    That is ``(sum w)^2 / sum w^2``, since copies and weights add no evidence, and uneven ones take some away.
    But short binary slices tie by chance, so among those the rarest counts as one.
    """
    total = view.weights.sum()
    distinct = np.bincount(view.sites[1], view.weights)
    if view.coordinates.shape[1] < 2 * math.log2(total) and view.n_distinct > 2:
        cells = thinned(view.coordinates)
        if not np.any((np.fmin.reduce(cells) < cells) & (cells < np.fmax.reduce(cells))):
            return view.weights / max(distinct.min(), 1)
    return view.weights / total / np.sum((distinct / total) ** 2)


def best_cut(bics: Mapping[int, float]) -> int:
    """Return the number of clusters whose BIC is least."""
    return min(bics, key=bics.__getitem__)
