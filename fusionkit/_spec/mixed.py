"""Weigh the columns of a mixed table by their evidence of groups, whatever their units and their levels.

A number may or may not fall into groups, but a category always does, even one that is drawn by lot. So a
category counts by its relevance: how alike it is in rows that the other columns make neighbours. A column
that is a function of another only restates it, and is no evidence. benchmarks/mixed_tables.py scores this.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from fusionkit._graphs.space import distinct_rows
from fusionkit._spec.layout import Layout
from fusionkit._spec.relevance import has_several_peaks, measure_relevance
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints, Mask

#: Of a column that the graph ignores. It stays in the loss, since the results have its centres too.
_LEAST_WEIGHT = 0.01
#: With less than this share unexplained, a column is a function of another, read in bins of so many rows.
_UNEXPLAINED, _ROWS_PER_BIN = 0.05, 4


def balance_columns(
    layout: Layout, sample_weight: Floats | None, modes: tuple[int, ...], *, is_sparse: bool = False
) -> tuple[Layout, Mask | None]:
    """Return a layout in which each column's variance is its weight, and a mask of the graph's columns.

    The mask is over the coded columns, and is None if the graph uses all. If ``is_sparse``, a sparsity
    penalty will choose among them, so it marks all that have any weight.
    """
    if modes != (0,):
        raise ValueError(
            "loss='mixed' clusters rows only, since a difference between a category and a number has no "
            "meaning. Use cluster, and draw its fit with fk.plot.heatmap."
        )
    assert layout.data.codebook is not None
    values = layout.values
    _, starts, sources = np.unique(layout.data.codebook.sources[layout.kept[1]], True, True)
    center, deviation = column_moments(values, sample_weight)
    spread = np.hypot.reduceat(deviation * (np.fmax.reduce(values) > np.fmin.reduce(values)), starts)
    levels = np.add.reduceat(values * np.arange(1, len(sources) + 1), starts, axis=1)
    weights, adds_nothing = _column_weights(values, levels, sources)
    scale = np.where(spread > 0, spread, 1.0) / np.sqrt(np.maximum(weights, _LEAST_WEIGHT))
    counts = (weights > 0) & (is_sparse | ~adds_nothing) | (spread == 0)
    return replace(layout, center=center, scale=scale[sources]), None if counts.all() else counts[sources]


def with_short_tails(values: Floats) -> Floats:
    """Return ``asinh((x - median) / mean absolute deviation)`` for each column x, rescaled to x's variance.

    The graph of a mixed table is built from this, since the thin tail of an amount or a count would pass
    for a cluster. A column of two values only shifts. The moments are those of the distinct rows.
    """
    firsts = distinct_rows(values)[0]
    deviations = values - np.nanmedian(values[firsts], axis=0)
    units = np.nanmean(np.abs(deviations[firsts]), axis=0)
    shortened = np.arcsinh(deviations / np.where(units > 0, units, 1))
    return shortened * column_moments(values[firsts], None)[1] / column_moments(shortened[firsts], None)[1]


def _column_weights(values: Floats, levels: Floats, sources: Ints) -> tuple[Floats, Mask]:
    """Return each column's weight in the distance between rows, and which categorical ones add nothing.

    The weight grows with the evidence that the column carries clusters, and is 0 for one that restates
    another. A categorical column adds nothing if some numeric one has several peaks, and it shows no clusters
    beyond those. ``values`` has the coded columns, ``sources`` the original column of each, and ``levels``
    one number for each cell of the original table.
    """
    observed, n_codes = ~np.isnan(levels), np.bincount(sources)
    n_levels = np.nanmax(stats.rankdata(levels, "dense", axis=0, nan_policy="omit"), axis=0)
    # By its values and not by its type, so that 0 and 1 count as False and True do.
    is_number, n_bins = (n_codes == 1) & (n_levels > 2), max(len(levels) // _ROWS_PER_BIN, 2)
    ranks = stats.rankdata(levels, axis=0, nan_policy="omit") / (observed.sum(axis=0) + 1)
    codes = np.where(is_number[sources], ranks[:, sources], values)
    bins, variances = np.where(n_levels > n_bins, np.floor(ranks * n_bins), ranks).T, np.nanvar(codes, axis=0)

    def is_function_of(column: Floats) -> Mask:
        """Return which columns vary hardly at all within the bins of ``column``."""
        rest = _less_means(codes, column)
        freedom = np.sum(~np.isnan(rest), axis=0) - len(np.unique(column))
        return np.bincount(sources, np.nansum(rest**2, axis=0) - _UNEXPLAINED * variances * freedom) < 0

    # Of two such columns the finer stays, or else the first. The other stays too if it fills some holes.
    restates, place = np.transpose(list(map(is_function_of, bins))), stats.rankdata(-n_levels, "ordinal")
    is_kept = ~np.any(restates & (place < place[:, None]) & ~(observed.T @ ~observed), axis=1)
    groups = connected_components(restates & is_kept & is_kept[:, None])[1][sources]
    parts = variances / (np.bincount(sources, variances)[sources] + np.finfo(float).tiny)

    def relevance(codes: Floats, is_used: Mask) -> Floats:
        """Return the mean relevance of each used column's codes, by variance, or 0 if noise may reach it."""
        used = is_used[sources]
        shares, noise_level = measure_relevance(codes[:, None, used], groups[used])
        shares = np.bincount(sources[used], parts[used] * shares, len(is_used))
        return shares * (shares > noise_level / np.sqrt(n_codes))

    shares, has_peaks = relevance(codes, is_kept), is_kept & is_number & has_several_peaks(levels[:, None])
    weights = np.where(is_number, (shares > 0) | has_peaks, shares)
    # A number with no evidence may yet hold the groups, but must not drown the categories that have some.
    unproved = is_number if is_number.any() else not weights.any()
    weights[unproved & (weights == 0) & is_kept] = weights[~is_number].max(initial=0) or 1
    if not has_peaks.any() or np.sum(is_kept & ~is_number) < 3:
        return weights, ~is_number & has_peaks.any()
    # However light, a category in the graph cuts a number's groups apart. So it must show groups that
    # the numbers do not, which takes three categories, since two may be rough copies.
    is_beyond = relevance(reduce(_less_means, bins[has_peaks], codes), is_kept & ~is_number) > 0
    return weights, ~is_number & ~(is_beyond & (is_beyond.sum() > 2))


def _less_means(codes: Floats, bins: Floats) -> Floats:
    """Return each row of ``codes`` less the mean of those in its bin, or NaN if its bin is NaN."""
    import pandas as pd

    return codes - pd.DataFrame(codes).groupby(bins).transform("mean").to_numpy()
