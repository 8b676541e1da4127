"""Name the slices along an axis: all of them if they fit, and else those that mark the clusters."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.collections import LineCollection
from matplotlib.transforms import Affine2D, blended_transform_factory
from scipy.optimize import isotonic_regression

from fusionkit._results.markers import Markers, find_markers
from fusionkit._results.results import Fit, Path
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_choice
from fusionkit.plot._reading import caller_names, names_of
from fusionkit.plot._style import cluster_colors, ink, points_from, text_width

#: Which slices to name.
Naming: TypeAlias = Literal["auto", "all", "markers"] | Iterable[Hashable]

#: Sizes of text in points.
SMALLEST, SIZE = 5.0, 7.5
#: The points between the cells and a name that are taken by the line to it, and by a marker's triangle.
_LEADER, _TRIANGLE = 16.0, 8.0
#: The room that a name takes along its axis, as a multiple of its size.
PITCH = 1.15
_MARKERS_PER_CLUSTER = 10
#: Where all slices are named, at most this share are marked, and none if they are few enough to take in.
_MARKED_SHARE, _FEW = 1 / 3, 20


class Named(NamedTuple):
    """The caller's positions of the slices to name, and those among them that are marked."""

    positions: Ints
    markers: Markers | None = None


def all_fit(count: int, points: float) -> bool:
    """Whether so many names can be read along ``points`` of length."""
    return count * PITCH * SMALLEST <= points


def choose_names(fit: Fit, mode: int, naming: Naming, points: float, *, has_markers: bool) -> Named:
    """The slices of a matrix to name along ``points`` of length. ``has_markers`` is what "auto" assumes."""
    size, noun = fit._spec.layout.shape[mode], mode_noun(mode, 2)
    if not isinstance(naming, str) and isinstance(naming, Iterable):
        names, wanted = caller_names(fit, mode, np.arange(size)), set(naming)
        if absent := wanted - set(names):
            raise ValueError(f"{noun}_names lists {min(absent, key=str)!r}, but no {noun} has that name.")
        return Named(np.flatnonzero([name in wanted for name in names]))
    naming = check_choice(f"{noun}_names", naming, ["auto", "all", "markers"])
    if naming == "markers" and 1 - mode not in fit.modes:
        raise ValueError(f"{noun}_names='markers' needs a fit that clusters the {mode_noun(1 - mode, 2)}s.")
    has_markers = naming == "markers" or (has_markers and 1 - mode in fit.modes)
    if naming == "all" or (naming == "auto" and all_fit(size, points)):
        is_marked = has_markers and mode == 1 and size > _FEW
        return Named(
            np.arange(size), best_markers(fit, mode, int(_MARKED_SHARE * size)) if is_marked else None
        )
    if not has_markers:
        return Named(np.arange(0))
    markers = best_markers(fit, mode, int(0.7 * points / (PITCH * SIZE)))
    return Named(markers.position, markers)


def best_markers(fit: Fit, mode: int, count: int) -> Markers:
    """At most ``count`` slices of ``mode`` that mark clusters of the other mode. The clusters take turns."""
    labels = np.asarray(fit._partition.labels[1 - mode])
    markers = find_markers(fit._spec, labels, 1 - mode, _MARKERS_PER_CLUSTER)
    ranks = np.arange(len(markers.cluster)) - np.searchsorted(markers.cluster, markers.cluster)
    turns = np.lexsort((-np.bincount(labels)[markers.cluster], markers.effect < 0, ranks))
    chosen = turns[np.sort(np.unique(markers.position[turns], return_index=True)[1])][:count]
    return Markers(*(field[chosen] for field in markers))


def depth_of(fit: Fit, mode: int, named: Named) -> float:
    """About how far the names reach from the cells, in points."""
    return text_width(names_of(fit, mode, named.positions), SIZE) + _indent(
        named, fit._spec.layout.shape[mode]
    )


def _indent(named: Named, size: int) -> float:
    return _LEADER * (0 < len(named.positions) < size) + _TRIANGLE * (named.markers is not None)


def name_all(axis: XAxis | YAxis, result: Fit | Path, mode: int, order: Ints, points: float) -> None:
    """Name every slice along ``axis``, if the names can be read along ``points`` of length."""
    if all_fit(len(order), points):
        _set_names(axis, np.arange(len(order)), names_of(result, mode, order), points)
    else:
        axis.set_ticks([])


def draw_names(ax: Axes, fit: Fit, mode: int, order: Ints, named: Named, points: float) -> None:
    """Write the names beside the cells. If only some are named, they are spread out and led to by lines."""
    places = np.flatnonzero(np.isin(order, named.positions))
    if not len(places):
        return
    axis, size, is_all = (ax.yaxis, ax.xaxis)[mode], len(order), len(places) == len(order)
    gap = size * min(1.1 * PITCH * SIZE / points, 1 / len(places))
    spots = places if is_all else _spread(places, gap, size)
    _set_names(axis, spots, names_of(fit, mode, order[places]), points, may_lie=is_all)
    axis.set_tick_params(pad=2 + _indent(named, size))

    # The coordinates are the place along the axis, and the points outward from the cells.
    turn = slice(None, None, 1 if mode == 1 else -1)
    if mode == 0:
        transform = blended_transform_factory(points_from(ax, (1, 0)), ax.transData)
    else:
        transform = blended_transform_factory(ax.transData, Affine2D().scale(-1) + points_from(ax, (0, 0)))
    style: dict[str, Any] = {"transform": transform, "clip_on": False, "in_layout": False}
    if not is_all:
        depths = np.array([0, 0.2, 0.85, 1]) * _LEADER
        corners = np.stack(np.broadcast_arrays(np.c_[places, places, spots, spots], depths), axis=-1)
        lines = LineCollection(list(corners[..., turn]), colors=ink(), linewidths=0.4, gid="leaders", **style)
        ax.add_collection(lines, autolim=False)
    if (markers := named.markers) is not None:
        marked = spots[np.searchsorted(places, np.argsort(order)[markers.position])]
        for shape, has_sign in (("^", markers.effect > 0), ("v", markers.effect < 0)):
            x, y = (marked[has_sign], np.full(has_sign.sum(), _indent(named, size) + 1 - _TRIANGLE / 2))[turn]
            colors = cluster_colors(markers.cluster[has_sign]) if mode == 1 else ink()
            ax.scatter(x, y, s=30, color=colors, marker=shape, linewidths=0, gid=shape, **style)


def _set_names(
    axis: XAxis | YAxis, spots: Floats, names: list[str], points: float, *, may_lie: bool = True
) -> None:
    room = points / len(names)
    size = min(SIZE, room / PITCH)
    lies_flat = axis.axis_name == "y" or (may_lie and text_width(names, size) < 0.85 * room)
    axis.set_ticks(spots, names, fontsize=size, rotation=0 if lies_flat else 90)
    axis.set_tick_params(length=0)


def _spread(places: Ints, gap: float, size: int) -> Floats:
    """The spots nearest to rising ``places`` that are ``gap`` apart and along the axis."""
    steps = gap * np.arange(len(places))
    return isotonic_regression(places - steps).x.clip((gap - 1) / 2, size - (gap + 1) / 2 - steps[-1]) + steps
