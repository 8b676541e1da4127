"""Draw a matrix in the order of its trees, with block borders and marks on its holes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage

from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.plot._sides import MOST_BLOCKS, Side
from fusionkit.plot._style import MOST_VECTOR_MARKS, contrasting, paper
from fusionkit.plot._values import SHARES, ColorScale, DisplayedCells

#: About the pixels along a side in print. Beyond it, neighbours along that side are averaged.
_MOST_BANDS = 1000


def draw_cells(
    ax: Axes, values: Floats, holes: Mask, rows: Side, columns: Side, scale: ColorScale
) -> AxesImage:
    """Draw ``values`` and return the image. A hole is grey, or dotted where a value stands in for it."""
    cells = np.ix_(rows.order, columns.order)
    image = _draw_image(ax, values[cells], scale)
    y, x = np.nonzero((holes & ~np.isnan(values))[cells])
    if len(y):
        size = np.clip(200 / max(values.shape), 0.8, 4.0)
        dots = ax.scatter(
            x, y, s=size**2, color="black", edgecolors="white", linewidths=size / 8, gid="holes", zorder=2
        )
        dots.set_rasterized(len(y) > MOST_VECTOR_MARKS)
    height, width = values.shape
    typical = np.ma.median(np.ma.masked_invalid(values))
    color = contrasting(np.array(scale.cmap(scale.norm(typical))))
    ax.hlines(_borders(rows), -0.5, width - 0.5, color=color, linewidth=1.1, gid="row borders")
    ax.vlines(_borders(columns), -0.5, height - 0.5, color=color, linewidth=0.7, gid="column borders")
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xticks=[], yticks=[])
    ax.grid(False)
    for spine in ax.spines.values():  # a frame on the cells would hide the outermost of many
        spine.set(position=("outward", 0.3), linewidth=0.6)
    return image


def draw_shares(ax: Axes, cells: DisplayedCells, rows: Side, sources: Ints) -> None:
    """Paint the levels of a mixed table over the cells, with gaps between the caller's columns."""
    shares = np.where(cells.is_share, cells.array[rows.order], np.nan)
    _draw_image(ax, shares, ColorScale(SHARES.with_extremes(bad="none"), Normalize(0, 1), "neither"))
    gaps = np.flatnonzero(np.diff(sources)) + 0.5
    ax.vlines(gaps, -0.5, len(shares) - 0.5, color=paper(), linewidth=2, zorder=1)


def _draw_image(ax: Axes, values: Floats, scale: ColorScale) -> AxesImage:
    """One crisp patch per cell, which a vector file holds without resampling."""
    height, width = values.shape
    return ax.imshow(
        _banded(_banded(values).T).T,
        cmap=scale.cmap,
        norm=scale.norm,
        aspect="auto",
        interpolation="none",
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        origin="upper",
    )


def _banded(values: Floats) -> Floats:
    """The means of runs of rows, if the rows are too many to see. A band that is mostly holes is a hole."""
    if len(values) <= _MOST_BANDS:
        return values
    edges = np.linspace(0, len(values), _MOST_BANDS + 1).round().astype(np.intp)
    seen = np.add.reduceat(~np.isnan(values), edges[:-1], dtype=float)
    seen[2 * seen < np.diff(edges)[:, None]] = np.nan
    return np.add.reduceat(np.nan_to_num(values), edges[:-1]) / seen


def _borders(side: Side) -> Floats:
    inner = side.edges[1:-1]
    return (inner if len(inner) < MOST_BLOCKS else inner[:0]) - 0.5
