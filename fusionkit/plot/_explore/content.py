"""All that the page shows, as plain lists for JSON. Slices are in the caller's order throughout."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import Colormap, to_hex

from fusionkit._results.results import Fit, Path
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Ints, JsonObject
from fusionkit.plot._annotations import Bar
from fusionkit.plot._explore.stops import Stop, colors_along, stops_of
from fusionkit.plot._names import best_markers
from fusionkit.plot._outline import outline
from fusionkit.plot._projection import plane_of, slices_at
from fusionkit.plot._reading import caller_names
from fusionkit.plot._sides import MOST_BLOCKS, Side, side_along, with_clusters
from fusionkit.plot._style import MISSING, N_COLORS, cluster_colors, shortened
from fusionkit.plot._values import SHARES, DisplayedCells, color_scale

#: What a browser redraws while the slider moves.
_MOST_SLICES, _MOST_CELLS = 1000, 200_000
_MOST_MARKERS = 40
#: About the length of a tree along its leaves, in points.
_TREE_POINTS = 600


def page_content(path: Path, fit: Fit | None, cells: DisplayedCells, bars: list[list[Bar]]) -> JsonObject:
    """The content of the page for ``path``, which opens at ``fit`` if there is one."""
    layout = path._spec.layout
    stops, start = stops_of(path, fit)
    sides = [_sides(path, fit, stops, start, mode) for mode in (0, 1)]
    markers = [
        best_markers(fit, 1, _MOST_MARKERS).position if fit and mode == 1 and 0 in fit.modes else np.arange(0)
        for mode in (0, 1)
    ]
    shown = [
        _thinned(sides[mode][-1], count, markers[mode], bars[mode])
        for mode, count in enumerate(_affordable(*layout.shape))
    ]
    width = layout.shape[1] if layout.data.codebook is None else len(layout.data.codebook.columns)
    return {
        "title": f"{path._spec.title} of {layout.shape[0]:,} x {width:,}",
        "notes": list(_notes(path, stops, shown)),
        "start": start,
        "stops": [{"gamma": repr(stop.point.gamma), "isFit": stop.is_fit} for stop in stops],
        "palette": [to_hex(color) for color in cluster_colors(np.arange(N_COLORS))],
        "missing": MISSING,
        "cells": _cells(cells, shown),
        "points": _points(path, stops, shown[path.modes[0]]),
        "modes": [
            {
                **_names(path, mode, shown[mode], markers[mode]),
                "arrangements": [_arrangement(side, shown[mode]) for side in sides[mode]],
                "annotations": [_annotation(bar, shown[mode]) for bar in bars[mode]],
                "clusters": _clusters(path, stops, start, mode) if mode in path.modes else None,
            }
            for mode in (0, 1)
        ],
    }


def _sides(path: Path, fit: Fit | None, stops: list[Stop], start: int, mode: int) -> list[Side]:
    """The order of the path's tree and then, for the fit's own stop, that with each cluster in one block."""
    layout = path._spec.layout
    if mode not in path.modes:
        return [Side(np.arange(layout.shape[mode]))]
    fused = [np.asarray(stop.point.partition.labels[mode]) for stop in stops]
    along_path = side_along(layout, mode, fused, 0)
    if fit is None:
        return [along_path]
    return [along_path, side_along(layout, mode, with_clusters(fused, start, fit, mode), start)]


def _affordable(n_rows: int, n_columns: int) -> tuple[int, int]:
    rows, columns = min(n_rows, _MOST_SLICES), min(n_columns, _MOST_SLICES)
    columns = min(columns, max(_MOST_CELLS // rows, int(_MOST_CELLS**0.5)))
    return min(rows, _MOST_CELLS // columns), columns


def _thinned(side: Side, count: int, markers: Ints, bars: list[Bar]) -> Ints:
    """About ``count`` slices evenly along the tree, with the markers and one of each cluster and class."""
    chosen = [side.order[np.linspace(0, len(side.order) - 1, count).round().astype(int)], markers]
    classes = (np.unique(bar.colors, axis=0, return_index=True)[1] for bar in bars if bar.legend.ramp is None)
    chosen += [slices for slices in (side.order[side.edges[:-1]], *classes) if len(slices) <= MOST_BLOCKS]
    return np.unique(np.concatenate(chosen))


def _notes(path: Path, stops: list[Stop], shown: list[Ints]) -> Iterator[str]:
    parts = [
        f"{len(slices):,} of {size:,} {mode_noun(mode, 2)}s"
        for mode, (slices, size) in enumerate(zip(shown, path._spec.layout.shape, strict=True))
        if len(slices) < size
    ]
    if parts:
        yield f"Thinned: the pictures show {' and '.join(parts)}. The counts and the downloads cover all."
    if skipped := len(set(path.gammas.tolist()) - {stop.point.gamma for stop in stops}):
        yield f"Thinned: the slider skips {skipped} of the path's {len(path.gammas)} gammas."
    if path.has_splits:
        yield "Some clusters split again at a larger gamma. No tree can show that, so they may lie in pieces."


def _names(path: Path, mode: int, shown: Ints, markers: Ints) -> JsonObject:
    size = path._spec.layout.shape[mode]
    names = [str(name) for name in caller_names(path, mode, np.arange(size) if mode in path.modes else shown)]
    of_shown = [names[i] for i in shown] if mode in path.modes else names
    return {
        "noun": mode_noun(mode, 2),
        "shown": shown.tolist(),
        "names": of_shown,
        "ticks": shortened(of_shown),
        "allNames": names if mode in path.modes else None,
        "markers": np.searchsorted(shown, markers).tolist(),
    }


def _arrangement(side: Side, shown: Ints) -> JsonObject:
    """The shown slices in order, and the tree over them, whose heights count the stops from 1."""
    is_shown = np.isin(side.order, shown)
    arrangement: JsonObject = {"order": np.searchsorted(shown, side.order[is_shown]).tolist()}
    if side.tree is not None:
        drawn = outline(side, _TREE_POINTS)
        places = np.cumsum(is_shown) - 0.5 - 0.5 * is_shown
        for name, shapes in (("elbows", drawn.elbows), ("wedges", drawn.wedges)):
            shapes[..., 0] = np.interp(shapes[..., 0], np.arange(len(places)), places)
            arrangement[name] = shapes.round(2).tolist()
    return arrangement


def _clusters(path: Path, stops: list[Stop], start: int, mode: int) -> list[JsonObject]:
    partitions = [stop.labels(mode) for stop in stops]
    return [
        {"labels": path._spec.layout.spread(labels, mode, -1).tolist(), "colors": colors.tolist()}
        for labels, colors in zip(partitions, colors_along(partitions, start), strict=True)
    ]


def _annotation(bar: Bar, shown: Ints) -> JsonObject:
    title, entries, ramp = bar.legend
    return {
        "title": str(title),
        "values": ["unknown" if bar.values[i] is None else str(bar.values[i]) for i in shown],
        "colors": [to_hex(color) for color in bar.colors[shown]],
        "entries": [[str(entry.label), entry.color] for entry in entries],
        "ramp": ramp and _ramp(*ramp),
    }


def _ramp(cmap: Colormap, low: float, high: float) -> JsonObject:
    return {
        "colors": [to_hex(color) for color in cmap(np.linspace(0, 1, 17))],
        "low": float(low),
        "high": float(high),
    }


def _cells(cells: DisplayedCells, shown: list[Ints]) -> JsonObject:
    cmap, norm, _ = color_scale(cells)
    assert norm.vmin is not None and norm.vmax is not None
    return {
        "values": _with_nulls(cells.array[np.ix_(*shown)]),
        "center": cells.center[shown[1]].tolist(),
        "scale": cells.scale[shown[1]].tolist(),
        "isShare": cells.is_share[shown[1]].tolist(),
        "title": cells.title,
        "ramp": _ramp(cmap, norm.vmin, norm.vmax),
        "shareRamp": _ramp(SHARES, 0, 1),
    }


def _points(path: Path, stops: list[Stop], shown: Ints) -> JsonObject:
    """The slices of the first clustered mode on a plane, and their centroids at each stop."""
    mode = path.modes[0]
    kept = path._spec.layout.kept[mode]
    plane, places = plane_of(path, mode, stops[0].point, for_centroids=True)
    _, members, working = np.intersect1d(shown, kept, return_indices=True)
    return {
        "mode": mode,
        "titles": [title.replace(r"\$", "$") for title in plane.titles],  # they were escaped for matplotlib
        "members": members.tolist(),
        "places": places[working].tolist(),
        "centroids": [_with_nulls(plane.place(slices_at(stop.point, mode)[working])) for stop in stops],
    }


def _with_nulls(values: Floats) -> list[object]:
    return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]
