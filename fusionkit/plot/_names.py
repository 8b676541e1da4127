"""Name the slices along an axis: all of them if they fit, and else those that mark the clusters."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from os.path import commonprefix
from typing import Any, Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory
from scipy.optimize import isotonic_regression

from fusionkit._results.markers import Markers, find_markers
from fusionkit._results.results import Fit
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_choice
from fusionkit.plot._reading import caller_names
from fusionkit.plot._style import TEXT_SIZE, add_lines, cluster_colors, ink

#: Which slices to name.
Naming: TypeAlias = Literal["auto", "all", "markers"] | Iterable[Hashable]

#: The least room along an axis, in points, in which a name can be read, and the room for one of full size.
LEAST_ROOM, FULL_ROOM = 6, 9
_LONGEST_NAME, _MARKERS_PER_CLUSTER = 32, 10


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def plain(name: object) -> str:
    """Return one name as :func:`plain_names` does."""
    return plain_names([name])[0]


def plain_names(names: Iterable[object]) -> list[str]:
    """Return names as :func:`shortened` does, escaped so that matplotlib reads none as mathematics."""
    return [text.replace("$", r"\$") for text in shortened(names)]


def shortened(names: Iterable[object]) -> list[str]:
    """Return each name on one line. A long one loses its middle, but keeps what tells it from the others."""
    texts = [" ".join(str(name).split()) for name in names]
    half = _LONGEST_NAME // 2
    alike, short = defaultdict(list), {}
    for text in set(texts):
        alike[text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"].append(text)
    for form, group in alike.items():
        # Names that would look alike keep their opening, and a few letters round where they differ.
        backwards = [text[::-1] for text in group]
        start, end = (len(commonprefix(spellings)) - 8 for spellings in (group, backwards))  # noqa: RUF071
        for text in group:
            short[text] = form if len(group) == 1 else f"{text[:7]}…{text[start:-end]}…"
    return [short[text] for text in texts]


def write_names(ax: Axes, mode: int, names: Sequence[object], length: float, spots: Any = None) -> None:
    """Label the y axis (mode 0) or the x axis (mode 1), which is ``length`` points long, with ``names``.

    They stand at ``spots`` or, by default, at 0, 1, ..., and are then left off if too many to be read.
    """
    axis = (ax.yaxis, ax.xaxis)[mode]
    room = length / max(len(names), 1)
    texts = plain_names(names if spots is not None or room >= LEAST_ROOM else ())
    size = TEXT_SIZE * min(1, room / FULL_ROOM)
    longest = max(map(len, texts), default=0)
    is_upright = mode == 1 and (spots is not None or 0.7 * size * longest > room)
    axis.set_ticks(range(len(texts)) if spots is None else spots, texts, size=size, rotation=90 * is_upright)
    axis.set_tick_params(length=0)


def choose_names(
    fit: Fit, mode: int, naming: Naming, length: float, *, may_mark: bool
) -> tuple[Ints, Markers | None]:
    """Return the positions of the slices to name along ``length`` points, and those of them that are markers.

    Under "auto", markers are sought only with ``may_mark``.
    """
    size = fit._spec.layout.shape[mode]
    noun = mode_noun(mode, 2)
    if not isinstance(naming, str) and isinstance(naming, Iterable):
        names = caller_names(fit, mode, range(size))
        wanted = set(naming)
        if absent := wanted - set(names):
            raise ValueError(f"{noun}_names lists {min(absent, key=str)!r}, but no {noun} has that name.")
        return np.flatnonzero([name in wanted for name in names]), None
    naming = check_choice(f"{noun}_names", naming, ["auto", "all", "markers"])
    if naming == "markers" and 1 - mode not in fit.modes:
        raise ValueError(f"{noun}_names='markers' needs a fit that clusters the {mode_noun(1 - mode, 2)}s.")
    may_mark = naming == "markers" or (may_mark and 1 - mode in fit.modes)
    if naming == "all" or (naming == "auto" and size * LEAST_ROOM <= length):
        is_marked = may_mark and mode == 1 and size > 2 * _MARKERS_PER_CLUSTER
        return np.arange(size), best_markers(fit, mode, size // 3) if is_marked else None
    if not may_mark:
        return np.arange(0), None
    markers = best_markers(fit, mode, int(length / 2 / LEAST_ROOM))
    return markers.position, markers


def best_markers(fit: Fit, mode: int, count: int) -> Markers:
    """Return at most ``count`` slices of ``mode`` that mark clusters of the other mode, which take turns."""
    labels = np.asarray(fit._partition.labels[1 - mode])
    markers = find_markers(fit._spec, labels, 1 - mode, _MARKERS_PER_CLUSTER)
    ranks = np.arange(len(markers.cluster)) - np.searchsorted(markers.cluster, markers.cluster)
    turns = np.lexsort((-np.bincount(labels)[markers.cluster], markers.effect < 0, ranks))
    chosen = turns[np.sort(np.unique(markers.position[turns], return_index=True)[1])][:count]
    return Markers(*(field[chosen] for field in markers))


def draw_names(
    ax: Axes, fit: Fit, mode: int, order: Ints, named: Ints, markers: Markers | None, length: float
) -> None:
    """Write the ``named`` slices' names beside a heatmap's cells, with a triangle at each marker.

    If only some slices are named, the names are spread out, and a line leads to each from its slice.
    """
    places = np.flatnonzero(np.isin(order, named))
    size = len(order)
    if not len(places):
        return
    # Coordinates are the place along the axis and the points outward from the cells, swapped for rows.
    corner = ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    outward = Affine2D().scale(1 / 72, -1 / 72) + ax.figure.dpi_scale_trans + corner
    swap = 2 * mode - 1
    transform = blended_transform_factory(*(ax.transData, outward)[::swap])
    style: dict[str, Any] = {"transform": transform, "clip_on": False, "in_layout": False}
    spots, depth = places, 2.0
    if len(places) < size:
        spots = _spread_out(places, size * min(FULL_ROOM / length, 1 / len(places)), size)
        depth = 18
        corners = np.stack(np.broadcast_arrays(np.c_[places, places, spots, spots], [0, 3, 13, 16]), axis=-1)
        add_lines(ax, corners[..., ::swap], ink(), 0.4).set(gid="leaders", **style)
    if markers is not None:
        marked = spots[np.searchsorted(places, np.argsort(order)[markers.position])]
        for shape, has_sign in (("^", markers.effect > 0), ("v", markers.effect < 0)):
            x, y = np.broadcast_arrays(marked[has_sign], depth + 3)[::swap]
            colors = cluster_colors(markers.cluster[has_sign]) if mode == 1 else ink()
            ax.scatter(x, y, s=30, color=colors, marker=shape, linewidths=0, gid=shape, **style)
        depth += TEXT_SIZE
    is_regular = len(places) == size and size * LEAST_ROOM <= length
    write_names(ax, mode, caller_names(fit, mode, order[places]), length, None if is_regular else spots)
    (ax.yaxis, ax.xaxis)[mode].set_tick_params(pad=depth)


def _spread_out(places: Ints, gap: float, size: int) -> Floats:
    """Return the spots nearest to rising ``places`` that are ``gap`` apart and lie within ``size`` slices."""
    steps = gap * np.arange(len(places))
    return isotonic_regression(places - steps).x.clip((gap - 1) / 2, size - (gap + 1) / 2 - steps[-1]) + steps
