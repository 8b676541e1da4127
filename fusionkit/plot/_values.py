"""The numbers that cells are coloured by, and their colour scale."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize

from fusionkit._results.results import Fit, Path
from fusionkit._spec.layout import Layout
from fusionkit._spec.scaling import column_moments
from fusionkit._spec.views import on_link_scale
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_choice
from fusionkit.plot._style import MISSING

CellValues: TypeAlias = Literal["data", "fitted", "centroids"]
Standardize: TypeAlias = bool | Literal["auto"]

#: The colours of the share of a level, which stay clear of the grey of a hole and of a number's red and blue.
SHARES = LinearSegmentedColormap.from_list("shares", ["#F7F7F7", "#5AAE61"]).with_extremes(bad=MISSING)
#: A column whose standard deviation is under this share of the colour scale looks blank.
_VISIBLE_SPREAD = 0.08


class DisplayedCells(NamedTuple):
    """An array in the caller's shape and units. Its columns are coloured by ``(array - center) / scale``."""

    array: Floats
    center: Floats
    scale: Floats
    #: The columns of a mixed table that stand for a level or a boolean, and so run from 0 to 1.
    is_share: Mask
    is_standardized: bool
    title: str

    @property
    def shown(self) -> Floats:
        return (self.array - self.center) / self.scale


class ColorScale(NamedTuple):
    cmap: Colormap
    norm: Normalize
    #: The ends beyond which there are values, as a colour bar's ``extend`` takes them.
    clipped: str


def read_cells(result: Fit | Path, values: CellValues, standardize: Standardize) -> DisplayedCells:
    """The data, fitted values or centroids. Columns are slices of the last mode."""
    values = check_choice("values", values, ["data", "fitted", "centroids"])
    standardize = check_choice("standardize", standardize, [True, False, "auto"])
    spec, layout = result._spec, result._spec.layout
    array = reference = layout.data.values
    if values != "data":
        assert isinstance(result, Fit)
        array = result._full_centers if values == "fitted" else result._full_centroids
    if values == "centroids" and spec.loss is not None:
        reference = layout.to_caller(on_link_scale(spec.values, spec.loss))
    width, title = (
        array.shape[-1],
        {"data": "value", "fitted": "fitted value", "centroids": "centroid"}[values],
    )
    is_share = np.zeros(width, bool)
    if standardize == "auto" and (effects := layout.effects) and (spec.loss or not effects._in_loss):
        has_scales = (bool(effects.modes) and not effects._in_loss) or layout.scale is not None
        title = f"standardised {title}" if has_scales else f"{title} less effects"
        title += ", on the link scale" * effects._in_loss
        return DisplayedCells(
            _less_effects(result, values), np.zeros(width), np.ones(width), is_share, has_scales, title
        )
    if (codebook := layout.data.codebook) is not None:
        is_share = np.array([column.kind != "number" for column in codebook.columns])[codebook.sources]
    table = reference.reshape(-1, width)
    varies = ~is_share & (np.fmax.reduce(table, axis=0) > np.fmin.reduce(table, axis=0))
    center, scale = np.where(is_share, 0.0, np.nan_to_num(np.fmin.reduce(table, axis=0))), np.ones(width)
    center[varies], scale[varies] = column_moments(table[:, varies], None, np.ones(varies.sum(), bool))
    if standardize == "auto":
        # Columns that were fused in their own units would be parted again by a scale for each.
        is_free = array.ndim == 2 and (values == "data" or 1 not in result.modes)
        standardize = layout.scale is not None or (is_free and _look_blank(table[:, varies], scale[varies]))
    if standardize:
        return DisplayedCells(array, center, scale, is_share, True, f"standardised {title}")
    return DisplayedCells(array, np.zeros(width), np.ones(width), is_share, False, title)


def _less_effects(result: Fit | Path, values: CellValues) -> Floats:
    """The data, fitted values or centroids as they were clustered, in the caller's shape."""
    spec, array = result._spec, result._spec.values
    if isinstance(result, Fit) and values == "centroids":
        array = result._point.centroids
    else:
        if isinstance(result, Fit) and values == "fitted":
            array = result._partition.expand(result._centers) if result._fitted is None else result._fitted
        array = array if spec.loss is None else on_link_scale(array, spec.loss)
    return Layout(spec.layout.data, spec.layout.kept).to_caller(array)


def _look_blank(table: Floats, spreads: Floats) -> bool:
    """Whether one colour scale would leave a quarter of the columns with no differences to see."""
    if not table.size:
        return False
    return bool(np.quantile(spreads, 0.25, method="lower") < _VISIBLE_SPREAD * np.ptp(_bulk(table)))


def _bulk(values: Floats) -> Floats:
    """The range of nearly all values. One wild cell must not wash out the others."""
    seen = values[np.isfinite(values)]
    low, high = np.quantile(seen, [0.01, 0.99], method="nearest")
    return np.array([low, high] if low < high else [seen.min(), seen.max()])


def color_scale(
    cells: DisplayedCells,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> ColorScale:
    """The colours of the columns that are not shares, with what the caller left open filled in."""
    values = cells.shown[..., ~cells.is_share]
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = _bulk(values)
    diverges = min(-low, high) > 0.2 * max(-low, high) or cells.is_standardized
    if diverges:
        high = max(-low, high) or 1.0
        low = -high
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    if low > high:
        raise ValueError(
            f"The colour scale would run from {low:.4g} down to {high:.4g}. Set vmin below vmax."
        )
    clipped = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)]
    colors = colormaps.get_cmap(("RdBu_r" if diverges else "viridis") if cmap is None else cmap)
    return ColorScale(colors.with_extremes(bad=MISSING), Normalize(low, high), clipped)
