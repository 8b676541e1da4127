"""The units of the columns: standardise them, or say when they will decide the result."""

import math

import numpy as np

from fusionkit._fitting.binding import cell_weights
from fusionkit._prox.block import unfold
from fusionkit._spec.effects import along
from fusionkit._spec.layout import Layout
from fusionkit._utils.reporting import warn
from fusionkit._utils.sparse_table import SparseTable, by_slabs, thinned
from fusionkit._utils.types import Floats, Mask

#: In median absolute deviations: how far a cell may lie from its median under a robust loss.
ROBUST_REACH = 4.0
#: Beyond this spread, or below its inverse, a sum of squares leaves the range of float64.
_LARGEST_SPREAD = 1e154


def column_moments(
    values: Floats, weights: Floats | None, chosen: Mask | bool = True, default: float = 1.0
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each slice of the last mode, over its observed cells.

    ``weights`` are those of the rows or of the cells. A slice that is not ``chosen`` gets 0 and the
    ``default`` deviation, and a constant one gets its value and that deviation.
    """
    if isinstance(values, SparseTable):  # which has no weights, and all columns chosen
        return tuple(
            by_slabs(
                lambda columns: np.transpose(column_moments(columns, None, default=default)), values, 1
            ).T
        )
    axes = tuple(range(values.ndim - 1))
    low, high = np.fmin.reduce(values, axes), np.fmax.reduce(values, axes)
    unit = np.ldexp(0.5, np.frexp(np.maximum(-low, high))[1])  # exact, and keeps the squares in range
    weights = cell_weights(weights, values.ndim)
    shares, scaled = ~np.isnan(values) * (weights / weights.max()), np.nan_to_num(values / unit)
    shares /= shares.sum(axes)
    mean = np.sum(shares * scaled, axes)
    deviation = np.sqrt(np.sum(shares * (scaled - mean) ** 2, axes)) * unit
    varies = (high > low) & (deviation > 0)
    return np.where(chosen, np.where(varies, mean * unit, low), 0.0), np.where(
        chosen & varies, deviation, default
    )


def standardized_slices(rows: Floats, *, centre: bool = True) -> Floats:
    """Return each row with a mean square of 1 over its observed cells, after centring it if asked."""
    middles, spreads = column_moments(rows.T, None)
    return (
        (rows - middles[:, None]) / spreads[:, None] if centre else rows / np.hypot(middles, spreads)[:, None]
    )


def winsorised(values: Floats, mode: int) -> Floats:
    """Return ``values`` clipped to each slice's median, plus or minus 4 median absolute deviations."""
    rows = unfold(values, mode)
    middles = np.nanmedian(rows, axis=1)
    spreads = np.ma.median(np.ma.masked_equal(np.nan_to_num(np.abs(rows.T - middles)), 0), axis=0).filled(0)
    return np.clip(
        values,
        *(along(middles + side * spreads, mode, values.ndim) for side in (-ROBUST_REACH, ROBUST_REACH)),
    )


def check_range(layout: Layout, values: Floats, modes: tuple[int, ...]) -> None:
    """Raise a ValueError for a working array whose objective would overflow, or vanish."""
    largest = _LARGEST_SPREAD / math.sqrt(values.size)
    # Bounds that settle all ordinary data, at a fraction of the cost of reducing along an axis.
    if max(values.max(), -values.min()) <= largest:
        first, last = (values[(slice(None),) * modes[0] + (end,)] for end in (0, -1))
        if np.abs(first - last).max() > 2 / _LARGEST_SPREAD:
            return
    half_spread = np.max(np.fmax.reduce(values, modes) / 2 - np.fmin.reduce(values, modes) / 2)
    if half_spread > largest:
        place = np.unravel_index(np.nanargmax(np.abs(values)), values.shape)
        cell = tuple(kept[i] for kept, i in zip(layout.kept, place, strict=True))
        raise ValueError(
            f"The data holds {layout.data.values[cell]:g} at {layout.data.cell(cell)}, so its squares "
            "overflow. Rescale the data, or use NaN if that value stands for a missing one."
        )
    if 0 < half_spread < 1 / _LARGEST_SPREAD:
        raise ValueError(
            f"The data varies by only {2 * half_spread:g}, so its squares underflow. "
            "Rescale it, or pass standardize=True."
        )


def warn_of_dominant_column(
    layout: Layout, values: Floats, chosen: Mask, remedy: str = "pass standardize=True"
) -> None:
    """Warn if one of the ``chosen`` columns spreads ten times as far as all the others together."""
    table = thinned(values).reshape(-1, values.shape[-1])
    table = np.sort(table[:: 1 + len(table) // 4000], axis=0)  # NaN goes last
    last, columns = np.maximum(np.sum(~np.isnan(table), axis=0) - 1, 0), np.arange(table.shape[1])
    # The middle 80% of a column, so that an outlier is not mistaken for its unit.
    inner = table[last - last // 10, columns] - table[last // 10, columns]
    inner, whole = np.nan_to_num(inner), np.nan_to_num(table[last, columns] - table[0])
    widest = int(np.argmax(inner * chosen))
    others = np.hypot.reduce(np.delete(np.where(inner > 0, inner, whole), widest), initial=0.0)
    if chosen[widest] and inner[widest] > 10 * others > 0:
        mode = values.ndim - 1
        warn(
            f"The spread of {layout.data.slices(mode, [layout.kept[mode][widest]])} is "
            f"{inner[widest] / others:,.0f} times that of all the others together, so it alone decides the "
            f"clusters. If the columns are in different units, {remedy}."
        )
