"""Weigh the columns of a mixed table by their evidence of groups, whatever their units and their levels.

A number may or may not fall into groups, but a category always does, even one that is drawn by lot. So the
evidence for a column is the largest share of its variance that lies between the values of one other column.
Between two categories that is the tau of Goodman and Kruskal (1954). A column that is a function of another
only restates it, and is no evidence.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, stats

from fusionkit._spec.layout import Layout
from fusionkit._spec.relevance import FALSE_ALARMS, has_several_peaks
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints, Mask

#: Of a column that the graph ignores. It stays in the loss, since the results have its centres too.
_LEAST_WEIGHT = 0.01
#: With this share explained, a column is a function of the other, which is read in bins of so many rows.
_RESTATED, _ROWS_PER_BIN = 0.95, 4


def balance_columns(
    layout: Layout, sample_weight: Floats | None, modes: tuple[int, ...], *, is_sparse: bool = False
) -> tuple[Layout, Mask | None]:
    """Return a layout in which each column's variance is its weight, and the coded columns to link by.

    If ``is_sparse``, a sparsity penalty will choose among those, so all that have any weight are offered.
    """
    if modes != (0,):
        raise ValueError(
            "loss='mixed' clusters rows only, since a difference between a category and a number has no "
            "meaning. Use cluster, and draw its fit with fk.plot.heatmap."
        )
    assert layout.data.codebook is not None
    values = layout.to_working(layout.data.values)
    sources = np.unique(layout.data.codebook.sources[layout.kept[1]], return_inverse=True)[1]
    center, deviation = column_moments(values, sample_weight)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    spread = np.hypot.reduceat(np.where(varies, deviation, 0.0), _starts(sources))
    masses = np.ones(len(values)) if sample_weight is None else sample_weight
    weights, adds_nothing = _column_weights(values, sources, masses)
    scale = np.where(spread > 0, spread, 1.0) / np.sqrt(np.maximum(weights, _LEAST_WEIGHT))
    counts = (weights > 0) & (is_sparse | ~adds_nothing) | (spread == 0)
    return replace(layout, center=center, scale=scale[sources]), None if counts.all() else counts[sources]


def _column_weights(values: Floats, sources: Ints, masses: Floats) -> tuple[Floats, Mask]:
    """Return each column's weight, and the categories that add nothing to numbers that show groups."""
    import pandas as pd

    parts, n = np.split(values, _starts(sources)[1:], axis=1), len(values)
    levels = np.column_stack([part @ np.arange(1, part.shape[1] + 1) for part in parts])
    observed = ~np.isnan(levels)
    n_levels = np.array([len(np.unique(column[~np.isnan(column)])) for column in levels.T])
    # By its values and not by its type, so that 0 and 1 count as False and True do.
    is_number = (np.bincount(sources) == 1) & (n_levels > 2)
    has_peaks = is_number & has_several_peaks(levels[:, None])
    ranks = stats.rankdata(levels, axis=0, nan_policy="omit") / (observed.sum(axis=0) + 1)
    codes = np.where(is_number[sources], ranks[:, sources], values)
    fine, coarse = (
        np.where(is_number & (n_levels > n_bins), np.floor(ranks * n_bins), ranks)
        for n_bins in (max(n // _ROWS_PER_BIN, 2), np.ceil(np.cbrt(n)))
    )

    # Without the rows' weights, under which one heavy row would explain its whole bin.
    restates = _explained_shares(codes, sources, fine, np.ones(n)) > _RESTATED
    # Of two such columns the finer stays, or else the first. The other stays too if it fills some holes.
    place = stats.rankdata(-n_levels, "ordinal")
    is_redundant = np.any(restates & (place < place[:, None]) & ~(observed.T @ ~observed), axis=1)
    is_evidence = ~(restates | restates.T | is_redundant)
    shares = is_evidence * _explained_shares(codes, sources, coarse, masses)
    weights = np.where(is_number, shares.any(axis=1) | has_peaks, shares.max(axis=1)) * ~is_redundant
    # A number with no evidence may yet hold the groups, but must not drown the categories that have some.
    unproved = is_number if is_number.any() else np.full(len(parts), not weights.any())
    weights[unproved & (weights == 0) & ~is_redundant] = weights[~is_number].max(initial=0) or 1

    has_peaks &= ~is_redundant
    if not has_peaks.any():
        return weights, has_peaks
    # However light, a category in the graph cuts a number's groups apart. So it must show groups that
    # the numbers do not, which takes two more categories, since one may be a rough copy.
    for bins in fine.T[has_peaks | is_number & ~is_redundant & shares.any(axis=1)]:
        codes = codes - pd.DataFrame(codes).groupby(bins, dropna=False).transform("mean").to_numpy()
    beyond = is_evidence * _explained_shares(codes, sources, coarse, masses)
    return weights, ~is_number & (np.count_nonzero(beyond[:, ~is_number], axis=1) < 2)


def _starts(sources: Ints) -> Ints:
    """Return the position of the first code of each column, given the column of each code."""
    return np.flatnonzero(np.diff(sources, prepend=-1))


def _explained_shares(codes: Floats, sources: Ints, bins: Floats, masses: Floats) -> Floats:
    """Return the adjusted share of the variance of column i that lies between the bins of column j.

    It is 0 on the diagonal, and where a chi-square test does not tell it from chance.
    """
    starts, p = _starts(sources), bins.shape[1]
    observed, centred = 1.0 * ~np.isnan(codes), np.nan_to_num(codes - np.nanmean(codes, axis=0))
    scatters = [part.T @ part for part in np.split(centred, starts[1:], axis=1)]
    # Satterthwaite's count of the independent directions in a column's codes.
    widths = np.array([scatter.trace() ** 2 / (np.sum(scatter**2) or 1) for scatter in scatters])
    squares, shares = centred**2, np.zeros((p, p))
    for column, cells in enumerate(bins.T):
        rows = np.flatnonzero(~np.isnan(cells))
        places = np.unique(cells[rows], return_inverse=True)[1], rows
        members = sparse.csr_array((masses[rows] / masses.max(), places), (places[0].max() + 1, len(cells)))
        sums, sizes = members @ centred, members @ observed
        n, df = observed[np.ix_(rows, starts)].sum(axis=0), np.count_nonzero(sizes[:, starts], axis=0) - 1
        with np.errstate(divide="ignore", invalid="ignore"):  # what is undefined fails the test
            of_mean = sums.sum(axis=0) ** 2 / sizes.sum(axis=0)
            between = np.bincount(sources, np.nansum(sums**2 / sizes, axis=0) - of_mean)
            share = between / np.bincount(sources, (members @ squares).sum(axis=0) - of_mean)
            is_related = stats.chi2.sf(share * (n - 1) * widths, df * widths) < FALSE_ALARMS / p
            adjusted = 1 - (1 - share) * (n - 1) / (n - 1 - df)
        shares[:, column] = np.where(is_related & (n - 1 > df), adjusted, 0).clip(0, 1)
    np.fill_diagonal(shares, 0)
    return shares
