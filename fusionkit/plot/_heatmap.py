"""The bicluster heatmap."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_flag
from fusionkit.plot._annotations import Annotations
from fusionkit.plot._cells import draw_bars, draw_cells, draw_image
from fusionkit.plot._key import Section, cluster_entries, draw_key
from fusionkit.plot._matrix import MatrixView, view_of
from fusionkit.plot._names import FULL_ROOM, LEAST_ROOM, Naming, choose_names, draw_names, write_names
from fusionkit.plot._reading import FitLike, as_fit
from fusionkit.plot._sides import Side
from fusionkit.plot._style import MISSING, Canvas, figure_or_new, ink, size_in_points
from fusionkit.plot._tree import draw_tree
from fusionkit.plot._values import CellValues, Standardize, color_scales

# Lengths are in points: the depths of a tree and a bar, the width of the key, and bounds for the cells.
_TREE, _BAR, _KEY = 60, 13, 100
_SHORTEST, _USUAL, _LONGEST = 200, 400, 600
#: The most that the cells grow to for names that the caller asks for: 100 inches.
_MOST_POINTS = 7200


def heatmap(
    fit: FitLike,
    *,
    values: CellValues = "data",
    standardize: Standardize = "auto",
    row_annotations: Annotations | None = None,
    column_annotations: Annotations | None = None,
    row_names: Naming = "auto",
    column_names: Naming = "auto",
    trees: bool = True,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    fig: Canvas | None = None,
) -> Figure | Canvas:
    """Draw a matrix with each cluster as one numbered block, in the leaf order of its convex trees.

    A tree shows its first forks in the order in which they are cut, and a dotted line at the fit's cut. Finer
    branches are wedges. Outliers stand in the clusters that they joined. A missing cell is grey, or dotted if
    a fitted value fills it. A mixed table has a column for each level of a category. Beyond 1,000 rows or
    columns, neighbours are averaged.

    Parameters
    ----------
    fit : Fit or fitted estimator
        A clustering or biclustering of a matrix.
    values : {"data", "fitted", "centroids"}, default "data"
        The raw data, or the data smoothed: by the refitted block centres, or by the minimiser.
    standardize : bool or "auto", default "auto"
        Whether to colour each column by its distance from its own mean, in standard deviations. "auto"
        does so if the fit was standardised, or if one scale would leave a quarter of the columns looking
        blank and neither ``vmin`` nor ``vmax`` is given. If the fit has ``effects``, "auto"
        draws what was clustered, which is the data less those. The colour bar says which it is.
    row_annotations, column_annotations : Series, frame, dict of arrays, or array, optional
        Classes or quantities to show as bars, each with its own legend. If the data is a pandas frame,
        pandas objects are matched to it by their index. Anything else is matched by position.
    row_names, column_names : {"auto", "all", "markers"} or list of names, default "auto"
        Which to name. "markers" names the strongest of :meth:`Fit.markers`, with a triangle that points up
        if it is high in its cluster. "auto" names all if they fit, and else the markers; but annotated
        rows are taken for samples, which mark nothing.
    trees : bool, default True
        Whether to draw the trees. The order is theirs either way.
    cmap : str or Colormap, optional
        By default, blue to red round zero for data of both signs, and else viridis.
    vmin, vmax : float, optional
        The ends of the colour scale. By default the 1st and 99th percentiles.
    fig : Figure or SubFigure, optional
        An empty figure to draw in, best made with ``layout="constrained"``.

    Returns
    -------
    Figure
        Its first axes hold the cells.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> fit = fk.bicluster(np.kron([[0, 5], [7, 2]], np.ones((4, 3))), (2, 2))
    >>> fig = fk.plot.heatmap(fit, row_annotations={"sex": list("fmfmffmm")})
    >>> fig.axes[0].images[0].get_array().shape
    (8, 6)
    """
    fit = as_fit(fit)
    trees = check_flag("trees", trees)
    layout = fit._spec.layout
    if standardize == "auto" and (vmin is not None or vmax is not None):
        standardize = layout.scale is not None
    cells, sides, bars = view = view_of(fit, values, standardize, row_annotations, column_annotations)
    scales = color_scales(cells, cmap, vmin, vmax)
    holes = np.isnan(layout.data.values)
    titles = [["cluster"] * (mode in fit.modes) + [bar.title for bar in bars[mode]] for mode in (0, 1)]
    margins = [
        [_TREE] * (trees and mode in fit.modes) + [_BAR * len(titles[mode])] * bool(titles[mode])
        for mode in (0, 1)
    ]

    # Pairs are (down, across), so that a mode indexes its own length.
    around = np.array([sum(margins[1]), sum(margins[0]) + _KEY])
    if fig is None:
        lengths = _lengths_of_cells(np.array(layout.shape))
    else:
        lengths = np.maximum(0.8 * size_in_points(figure_or_new(fig, (0, 0))) - around, _TREE)
    named = [
        choose_names(fit, 0, row_names, lengths[0], may_mark=not bars[0]),
        choose_names(fit, 1, column_names, lengths[1], may_mark=True),
    ]
    if fig is None:
        needed = [(LEAST_ROOM + 0.5) * len(positions) for positions, _ in named]
        lengths = np.clip(needed, lengths, _MOST_POINTS)
    canvas = figure_or_new(fig, tuple((lengths + around)[::-1] / 72))
    widths = [*margins[0], lengths[1], _KEY]
    heights = [*margins[1], lengths[0]]
    grid = canvas.add_gridspec(len(heights), len(widths), width_ratios=widths, height_ratios=heights)
    grid.update(wspace=0, hspace=0)

    ax = canvas.add_subplot(grid[-1, -2], label="cells")
    draw_cells(ax, cells.values, holes, sides, scales[0][1])
    if (codebook := layout.data.codebook) is not None:
        # Shares are painted over the numbers, and white lines part the caller's columns.
        shares, greens = np.where(cells.is_share, cells.values[sides[0].order], np.nan), scales[-1][1]
        draw_image(ax, shares, ScalarMappable(greens.norm, greens.cmap.with_extremes(bad="none")))
        gaps = np.flatnonzero(np.diff(codebook.sources)) + 0.5
        ax.vlines(gaps, *ax.get_ylim(), color=ink(0), lw=2, zorder=1)
    ax.yaxis.tick_right()
    for mode, (side, length) in enumerate(zip(sides, lengths, strict=True)):
        draw_names(ax, fit, mode, side.order, *named[mode], length)
        noun = mode_noun(mode, 2)
        in_grey = mode == 1 and 0 in fit.modes
        places = [grid[(place, -2) if mode else (-1, place)] for place in range(len(margins[mode]))]
        if len(places) == 2:
            _draw_side_tree(canvas.add_subplot(places[0], label=f"{noun} tree"), mode, side, length, in_grey)
        if places:
            strips = canvas.add_subplot(places[-1], label=f"{noun} bars")
            draw_bars(strips, mode, side, bars[mode], length, in_grey=in_grey)
            strips.yaxis.tick_right()
            write_names(strips, 1 - mode, titles[mode], margins[mode][-1])
    color_bars = [(title, scale) for title, scale, _ in scales]
    color_bars += [(bar.title, bar.scale) for bar in bars[0] + bars[1] if bar.scale]
    has_markers = any(markers and len(markers.position) for _, markers in named)
    key = canvas.add_subplot(grid[:, -1], label="key")
    draw_key(key, color_bars, _legend_sections(view, holes, has_markers), sum(heights))
    if fig is None:
        _grow_by_overhang(canvas.figure, [ax, key])
    return canvas


def _grow_by_overhang(figure: Any, axes: list[Any]) -> None:
    """Enlarge a figure that was sized for its axes alone by as much as their names and legends stick out."""
    overhang = sum(ax.get_tightbbox().size - ax.bbox.size for ax in axes)
    figure.set_size_inches(figure.get_size_inches() + overhang / figure.dpi)
    figure.get_layout_engine().execute(figure)  # a wide legend takes more rounds than one drawing has


def _lengths_of_cells(shape: Floats) -> Floats:
    """Return a heatmap's height and width in points: enough to name all slices, unless that is huge."""
    needed = shape * (LEAST_ROOM + 0.5)
    ample = np.clip(3 * FULL_ROOM * shape, _SHORTEST, _USUAL)
    return np.where(needed <= _LONGEST, np.maximum(needed, ample), _USUAL)


def _draw_side_tree(ax: Axes, mode: int, side: Side, length: float, in_grey: bool) -> None:
    """Draw as many forks of a side's tree as can be seen along ``length`` points, and the fit's cut."""
    size = len(side.order)
    count = int(np.max(np.asarray(side.labels))) + 1
    outline, cuts = side.outline(size if 4 * size <= length else int(length / _BAR))
    draw_tree(ax, outline, None if in_grey else side.labels, sideways=mode == 0)
    if 1 < count <= len(cuts):
        (ax.axhline if mode else ax.axvline)(cuts[count - 1], color=ink(), linestyle=":", linewidth=1)
    ends, top = (-0.5, size - 0.5), cuts[0]
    ax.set(xlim=ends if mode else (top, 0), ylim=(0, top) if mode else ends[::-1])
    ax.set_axis_off()


def _legend_sections(view: MatrixView, holes: Mask, has_markers: bool) -> list[Section]:
    """Return the parts of the legend: for holes, the coloured clusters, each annotation and the markers."""
    is_blank = np.isnan(view.cells.values)
    mode = int(view.sides[0].labels is None)
    return [
        (
            "",
            [("missing", MISSING)] * bool(is_blank.any())
            + [("imputed", ".")] * bool((holes & ~is_blank).any()),
        ),
        (f"{mode_noun(mode, 2)} cluster", cluster_entries(np.asarray(view.sides[mode].labels))),
        *((bar.title, bar.entries) for bar in view.bars[0] + view.bars[1]),
        ("marker", [("high in its cluster", "^"), ("low in its cluster", "v")] * has_markers),
    ]
