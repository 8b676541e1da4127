"""Draw a matrix in the order of its trees, with block borders, marks on its holes, and bars beside it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba_array

from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.plot._annotations import Bar
from fusionkit.plot._sides import MOST_BLOCKS, Side
from fusionkit.plot._style import MOST_VECTOR_MARKS, TEXT_SIZE, cluster_colors, contrasting, ink

#: About the pixels along a side in print. Beyond it, neighbours along that side are averaged.
_MOST_BANDS = 1000
#: Clusters of columns alternate between these, and leave the colours to clusters of rows.
_GREYS = to_rgba_array(["#5A5A5A", "#C8C8C8"])


def draw_cells(ax: Axes, values: Floats, holes: Mask, sides: Sequence[Side], scale: ScalarMappable) -> None:
    """Draw a matrix with lines between its blocks. A hole is grey, or dotted where a value fills it."""
    cells = np.ix_(sides[0].order, sides[1].order)
    height, width = values.shape
    draw_image(ax, values[cells], scale)
    y, x = np.nonzero((holes & ~np.isnan(values))[cells])
    size = np.clip(200 / max(values.shape), 1, 4)
    is_many = len(y) > MOST_VECTOR_MARKS
    ax.scatter(x, y, size**2, "black", edgecolors="white", lw=size / 8, gid="holes", rasterized=is_many)
    color = border_color(values, scale)
    for side, draw, end, noun in (
        (sides[0], ax.hlines, width, "row"),
        (sides[1], ax.vlines, height, "column"),
    ):
        if len(side.edges) <= MOST_BLOCKS + 1:
            thickness = min(0.9, 3 / np.sqrt(len(side.edges)))
            draw(side.edges[1:-1] - 0.5, -0.5, end - 0.5, color=color, lw=thickness, gid=f"{noun} borders")
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xticks=[], yticks=[])
    ax.grid(False)
    # A frame on the cells would hide the outermost of many.
    ax.spines[:].set(visible=True, position=("outward", 0.3), linewidth=0.6)


def border_color(values: Floats, scale: ScalarMappable) -> str:
    """Return "black" or "white", whichever stands out more against the colour of the median cell."""
    return contrasting(scale.cmap(scale.norm(np.ma.median(np.ma.masked_invalid(values)))))


def draw_image(ax: Axes, values: Floats, scale: ScalarMappable) -> None:
    """Draw one crisp patch for each cell, which a vector file holds without resampling."""
    height, width = values.shape
    ax.imshow(
        _averaged_rows(_averaged_rows(values).T).T, scale.cmap, scale.norm, aspect="auto",  # type: ignore[arg-type]
        interpolation="none", extent=(-0.5, width - 0.5, height - 0.5, -0.5), origin="upper",
    )  # fmt: skip


def _averaged_rows(values: Floats) -> Floats:
    """Return the means of 1,000 runs of rows if there are more rows. A run of mostly holes gives NaN."""
    if len(values) <= _MOST_BANDS:
        return values
    edges = np.linspace(0, len(values), _MOST_BANDS + 1).round().astype(np.intp)
    seen = np.add.reduceat(~np.isnan(values), edges[:-1], dtype=float)
    seen[2 * seen < np.diff(edges)[:, None]] = np.nan
    return np.add.reduceat(np.nan_to_num(values), edges[:-1]) / seen


def draw_bars(ax: Axes, mode: int, side: Side, bars: Sequence[Bar], length: float, *, in_grey: bool) -> None:
    """Draw strips along ``length`` points of a mode: its numbered clusters, and then ``bars``."""
    strips = [bar.colors[side.order] for bar in bars]
    size = len(side.order)
    swap = 2 * mode - 1
    are_classes = [bar.scale is None for bar in bars]
    if side.labels is not None:
        colors = cluster_colors(side.labels)
        sizes = np.diff(side.edges)
        if in_grey:
            colors[side.labels >= 0] = _GREYS[np.repeat(np.arange(len(sizes)) % 2, sizes)][side.labels >= 0]
        strips = [colors, *strips]
        are_classes = [not in_grey, *are_classes]
        for start, count in zip(side.edges, sizes, strict=False):
            text = str(side.labels[start])
            if count * length / size >= TEXT_SIZE * (0.7 * len(text) if mode else 0.9) and text != "-1":
                x, y = (start + (count - 1) / 2, 0)[::swap]
                color = contrasting(colors[start])
                ax.text(x, y, text, size=TEXT_SIZE, color=color, ha="center", va="center_baseline")
    ax.imshow(np.stack(strips, axis=1 - mode), aspect="auto", interpolation="none", origin="upper")
    across, along = (ax.vlines, ax.hlines)[::swap]
    for place in np.flatnonzero(are_classes) if size > length else ():
        rare = _places_of_rare_classes(strips[place], length)
        across(rare, place - 0.5, place + 0.5, colors=strips[place][rare].tolist(), lw=1, gid="rare")
    along(np.arange(1, len(strips)) - 0.5, -0.5, size - 0.5, color=ink(0), lw=2)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.grid(False)


def draw_inset_bar(ax: Axes, mode: int, side: Side, length: float, *, in_grey: bool = False) -> None:
    """Draw the numbered clusters, if any, between a matrix and the names to its left or below it."""
    if side.labels is not None:
        start, depth = -13 / length, 11 / length
        bar = ax.inset_axes((0, start, 1, depth) if mode else (start, 0, depth, 1))
        draw_bars(bar, mode, side, (), length, in_grey=in_grey)
        (ax.yaxis, ax.xaxis)[mode].set_tick_params(pad=18)


def _places_of_rare_classes(colors: Floats, length: float) -> Ints:
    """Return where the colours are that would cover under 12 of ``length`` points, with the rarest last."""
    _, classes, counts = np.unique(colors, axis=0, return_inverse=True, return_counts=True)
    rarest = np.argsort(counts[classes], kind="stable")[:MOST_BLOCKS][::-1]
    return rarest[counts[classes[rarest]] * length < 12 * len(colors)]
