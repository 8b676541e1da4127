"""The numbers that cells are coloured by, and their colour scale."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize

from fusionkit._results.results import Fit, Path
from fusionkit._spec.coordinates import on_link_scale
from fusionkit._spec.layout import Layout
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_choice
from fusionkit.plot._style import MISSING

CellValues: TypeAlias = Literal["data", "fitted", "centroids"]
Standardize: TypeAlias = bool | Literal["auto"]

_TITLES = {"data": "value", "fitted": "fitted value", "centroids": "centroid"}
#: A column whose standard deviation is under this share of the colour scale looks blank.
_VISIBLE_SPREAD = 0.08


class Cells(NamedTuple):
    """The numbers that are turned into colours, in the caller's shape."""

    values: Floats
    #: What they are, for the colour bar.
    title: str
    is_standardized: bool
    #: The columns of a mixed table that stand for a level or a boolean, and so run from 0 to 1.
    is_share: Mask


def read_cells(result: Fit | Path, values: CellValues, standardize: Standardize) -> Cells:
    """Return the data, fitted values or centroids, with each slice of the last mode standardised if need be.

    Under "auto", a fit with effects gives the array that was clustered, which is less those effects.
    """
    title = _TITLES[check_choice("values", values, _TITLES)]
    standardize = check_choice("standardize", standardize, [True, False, "auto"])
    spec, layout = result._spec, result._spec.layout
    is_share = np.zeros(layout.shape[-1], bool)
    if standardize == "auto" and (effects := layout.effects) and (spec.loss or not effects._in_loss):
        has_scales = (bool(effects.modes) and not effects._in_loss) or layout.scale is not None
        title = f"standardised {title}" if has_scales else f"{title} less effects"
        title += ", on the link scale" * effects._in_loss
        array = _less_effects(result, values)
        # Means of centred columns are zero but for rounding, which the colours must not blow up.
        return Cells(array.round(12) if has_scales else array, title, has_scales, is_share)
    array = reference = layout.data.values
    if isinstance(result, Fit) and values != "data":
        array = result._full_centers if values == "fitted" else result._full_centroids
    if values == "centroids" and spec.loss is not None:
        reference = layout.to_caller(on_link_scale(spec.values, spec.loss))
    if (codebook := layout.data.codebook) is not None:
        is_share = np.array([column.kind != "number" for column in codebook.columns])[codebook.sources]
    table = reference.reshape(-1, len(is_share))
    varies = ~is_share & (np.fmax.reduce(table) > np.fmin.reduce(table))
    with np.errstate(invalid="ignore"):  # a column that was left out has no moments
        center, scale = column_moments(table, None, ~is_share)
    if standardize == "auto":
        standardize = layout.scale is not None
        # Columns that were fused in their own units would be parted again by a scale for each.
        if array.ndim == 2 and (values == "data" or 1 not in result.modes) and varies.any():
            spread = np.quantile(scale[varies], 0.25, method="lower")
            standardize |= bool(spread < _VISIBLE_SPREAD * np.ptp(_range_of_most(table[:, varies])))
    if standardize:
        return Cells((array - center) / scale, f"standardised {title}", True, is_share)
    return Cells(array, title, False, is_share)


def _less_effects(result: Fit | Path, values: CellValues) -> Floats:
    """Return the data, fitted values or centroids as they were clustered, but in the caller's shape."""
    spec, array = result._spec, result._spec.values
    if isinstance(result, Fit) and values == "centroids":
        array = result._point.centroids
    else:
        if isinstance(result, Fit) and values == "fitted":
            array = result._working_fitted
        array = array if spec.loss is None else on_link_scale(array, spec.loss)
    return Layout(spec.layout.data, spec.layout.kept).to_caller(array)


def _range_of_most(values: Floats) -> Floats:
    """Return the 1st and 99th percentiles of the finite values or, if those are equal, the extremes."""
    seen = values[np.isfinite(values)]
    ends = np.quantile(seen, [0.01, 0.99], method="nearest")
    return ends if np.ptp(ends) else np.array([seen.min(), seen.max()])


def color_scales(
    cells: Cells, cmap: str | Colormap | None = None, vmin: float | None = None, vmax: float | None = None
) -> list[tuple[str, ScalarMappable, Mask]]:
    """Return the title, colour scale and columns of the numbers, and then of the shares, if there are any.

    What the caller leaves open is set so that one wild cell does not wash out the others.
    """
    values = cells.values[..., ~cells.is_share]
    values = values if np.isfinite(values).any() else np.zeros(1)
    low, high = _range_of_most(values)
    if diverges := min(-low, high) > 0.2 * max(-low, high) or cells.is_standardized:
        high = max(-low, high) or 1
        low = -high
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    if low > high:
        raise ValueError(f"The colours would run from {low:.4g} down to {high:.4g}. Set vmin below vmax.")
    colors = colormaps.get_cmap(cmap or ("RdBu_r" if diverges else "viridis")).with_extremes(bad=MISSING)
    is_clipped = int(np.nanmin(values) < low) + 2 * int(np.nanmax(values) > high)
    colors.colorbar_extend = (False, "min", "max", "both")[is_clipped]  # type: ignore[assignment]
    greens = LinearSegmentedColormap.from_list("shares", ["#F7F7F7", "#5AAE61"]).with_extremes(bad=MISSING)
    scales = [
        (cells.title, ScalarMappable(Normalize(low, high), colors), ~cells.is_share),
        ("share of a level", ScalarMappable(Normalize(0, 1), greens), cells.is_share),
    ]
    return [scale for scale in scales if scale[2].any()]
