"""All that the page shows, as plain lists for JSON."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex

from fusionkit._results.results import Fit, Path
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Ints, JsonObject
from fusionkit.plot._annotations import Bar
from fusionkit.plot._cells import border_color
from fusionkit.plot._matrix import MatrixView
from fusionkit.plot._names import best_markers, shortened
from fusionkit.plot._projection import plane_of
from fusionkit.plot._reading import caller_names
from fusionkit.plot._sides import MOST_BLOCKS, Side
from fusionkit.plot._style import MISSING, MOST_IN_LEGEND, cluster_colors
from fusionkit.plot._values import color_scales

#: What a browser redraws while a slider moves.
_MOST_SLICES, _MOST_CELLS = 1000, 200_000


def page_content(result: Fit | Path, view: MatrixView) -> JsonObject:
    """Return what the page's script draws: the cells, the points, and the tree and names of each mode."""
    layout = result._spec.layout
    first = result.modes[0]
    markers = [np.arange(0)] * 2
    if isinstance(result, Fit) and first == 0:
        markers[1] = best_markers(result, 1, MOST_IN_LEGEND).position
    n_rows, n_columns = np.minimum(layout.shape, _MOST_SLICES)
    n_columns = min(n_columns, max(_MOST_CELLS // n_rows, int(_MOST_CELLS**0.5)))
    counts = min(n_rows, _MOST_CELLS // n_columns), n_columns
    places = list(map(_places_to_show, view.sides, counts, markers, view.bars))
    shown = [side.order[chosen] for side, chosen in zip(view.sides, places, strict=True)]
    plane = plane_of(result, first)
    scales = color_scales(view.cells)
    width = layout.shape[1] if layout.data.codebook is None else len(layout.data.codebook.columns)
    return {
        "title": f"{result._spec.title} of {layout.shape[0]:,} x {width:,}",
        "isFit": isinstance(result, Fit),
        "missing": MISSING,
        "border": border_color(view.cells.values, scales[0][1]),
        "data": _with_nulls(layout.data.values[np.ix_(*shown)]),
        "colored": _with_nulls(view.cells.values[np.ix_(*shown)]),
        "scales": [
            {"title": title, "columns": columns[shown[1]].tolist(), **_scale_content(scale)}
            for title, scale, columns in scales
        ],
        "points": {
            "titles": plane.titles,
            "places": _with_nulls(layout.spread(plane.places, first, np.nan)[shown[first]]),
        },
        "modes": [
            {
                **_mode_content(result, mode, side, places[mode]),
                "markers": list(map(shown[mode].tolist().index, markers[mode])),
                "annotations": [_bar_content(bar, shown[mode]) for bar in view.bars[mode]],
            }
            for mode, side in enumerate(view.sides)
        ],
    }


def _places_to_show(side: Side, count: int, markers: Ints, bars: list[Bar]) -> Ints:
    """Return about ``count`` places, evenly spaced, with the markers and one of each branch and class."""
    chosen = [np.linspace(0, len(side.order) - 1, count).round().astype(int), np.argsort(side.order)[markers]]
    chosen += [] if side.tree is None else [side.tree.splits[:MOST_BLOCKS]]
    classes = [bar.colors[side.order] for bar in bars if bar.scale is None]
    chosen += [np.unique(colors, axis=0, return_index=True)[1][:MOST_BLOCKS] for colors in classes]
    return np.unique(np.concatenate(chosen))


def _mode_content(result: Fit | Path, mode: int, side: Side, places: Ints) -> JsonObject:
    """Return the names and order of all slices of a mode, the places that are shown, and any tree."""
    names = list(map(str, caller_names(result, mode, range(len(side.order)))))
    content = {
        "noun": mode_noun(mode, 2),
        "names": names,
        "order": side.order.tolist(),
        "shown": places.tolist(),
        "ticks": shortened(names[position] for position in side.order[places]),
    }
    if side.tree is None or side.labels is None:
        return content
    (corners, spans, is_wedge), cuts = side.outline(MOST_IN_LEGEND - 1)
    # A thinned heatmap has a line only for each place that is shown.
    corners[..., 0] = np.interp(corners[..., 0], places, np.arange(len(places)))
    most = max(len(cuts), side.labels.max() + 1)
    content["tree"] = {
        "labels": side.labels.tolist(),
        "splits": side.tree.splits[: most - 1].tolist(),
        "palette": list(map(to_hex, cluster_colors(range(most)))),
        "cuts": cuts.tolist(),
        "shapes": list(zip(corners.round(4).tolist(), spans.tolist(), is_wedge.tolist(), strict=True)),
    }
    return content


def _bar_content(bar: Bar, shown: Ints) -> JsonObject:
    """Return an annotation's title and legend, and its value and colour at each slice that is shown."""
    values = bar.values.iloc[shown]
    return {
        "title": bar.title,
        "values": np.where(values.isna(), "unknown", values.astype(str)).tolist(),
        "colors": list(map(to_hex, bar.colors[shown])),
        "entries": bar.entries,
        "scale": bar.scale and _scale_content(bar.scale),
    }


def _scale_content(scale: ScalarMappable) -> JsonObject:
    """Return the ends of a colour scale, and 17 of its colours at even steps."""
    low, high = map(float, scale.get_clim())
    return {"colors": list(map(to_hex, scale.cmap(np.linspace(0, 1, 17)))), "low": low, "high": high}


def _with_nulls(values: Floats) -> list[object]:
    """Return an array as nested lists, with None for what is not finite."""
    return np.ma.masked_invalid(values).tolist()
