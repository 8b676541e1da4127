"""The bicluster heatmap."""

import numpy as np
from matplotlib.colors import Colormap, to_hex
from matplotlib.figure import Figure

from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_flag
from fusionkit.plot._annotations import Annotations, Bar, annotation_bars, quantity_bar
from fusionkit.plot._cells import draw_cells, draw_shares
from fusionkit.plot._key import Entry, Key, Legend, Ramp
from fusionkit.plot._margins import draw_bars, draw_tree, title_depth
from fusionkit.plot._names import PITCH, SMALLEST, Named, Naming, choose_names, depth_of, draw_names
from fusionkit.plot._reading import FitLike, as_fit
from fusionkit.plot._sides import Side, side_of
from fusionkit.plot._style import (
    MISSING,
    N_COLORS,
    Canvas,
    checked_figure,
    cluster_colors,
    figure_or_new,
    ink,
)
from fusionkit.plot._values import SHARES, CellValues, DisplayedCells, Standardize, color_scale, read_cells

# Lengths in points. The cells take what their names need, within these bounds for height and width.
_TREE, _BAR, _PADDING = 58.0, 13.0, 30.0
_LEAST_CELLS, _USUAL_CELLS, _MOST_CELLS = np.array([[170, 170], [360, 430], [520, 600]])
#: What a name needs, and the most that the cells grow to for names that the caller asks for.
_PER_NAME, _LONGEST = PITCH * (SMALLEST + 0.5), 7200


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

    A tree shows its main forks, evenly spaced in the order in which they are cut, and a dotted line at
    the fit's cut. Finer branches are wedges. Outliers stand in the clusters that they joined. A missing cell
    is grey, or dotted if a fitted value fills it. A mixed table has a
    column for each level of a category. Beyond 1,000 rows or columns, neighbours are averaged.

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
    fit, trees = as_fit(fit), check_flag("trees", trees)
    layout = fit._spec.layout
    if len(layout.shape) != 2:
        raise ValueError("heatmap draws a matrix. For a tensor, use tensor_slices.")
    if standardize == "auto" and (vmin is not None or vmax is not None):
        standardize = layout.scale is not None
    cells = read_cells(fit, values, standardize)
    scale, holes = color_scale(cells, cmap, vmin, vmax), np.isnan(layout.data.values)
    bars = annotation_bars(row_annotations, column_annotations, layout.data)
    if 1 in fit.modes and layout.scale is None and layout.effects is None and cells.is_standardized:
        # The columns were clustered with their means, which the cells no longer show.
        means = np.where(holes.all(axis=0), np.nan, cells.center)
        bars[1].append(quantity_bar("column mean", means.tolist(), "viridis"))
    sides = side_of(fit, 0), side_of(fit, 1)
    margins = [
        _margin_depths(side, len(side_bars), trees) for side, side_bars in zip(sides, bars, strict=True)
    ]

    # Lengths are in points, and pairs are (down, across), so that a mode indexes its own.
    around = _PADDING + np.array([sum(margins[1]), sum(margins[0])])
    given = None if fig is None else np.flip(checked_figure(fig).bbox.size) * 72 / fig.dpi
    lengths = _wanted_lengths(layout.shape) if given is None else np.maximum(0.8 * given - around, 20)
    named = [
        choose_names(fit, 0, row_names, lengths[0], has_markers=not bars[0]),
        choose_names(fit, 1, column_names, lengths[1], has_markers=True),
    ]
    legends = _legends(sides, bars, cells, holes, named)
    key = Key(legends, cells.title * (not cells.is_share.all()), lengths[0] + around[0])
    below, beside = (
        max(depth_of(fit, 1 - mode, named[1 - mode]), title_depth(sides[mode], bars[mode])) for mode in (0, 1)
    )
    around += [below, beside + key.width]
    if given is None:
        lengths = np.clip(
            _PER_NAME * np.array([len(side_names.positions) for side_names in named]), lengths, _LONGEST
        )
    else:
        lengths = np.maximum(given - around, 20)

    canvas = figure_or_new(fig, tuple((lengths + around)[::-1] / 72))
    widths, heights = [*margins[0], lengths[1], key.width], [*margins[1], lengths[0]]
    grid = canvas.add_gridspec(len(heights), len(widths), width_ratios=widths, height_ratios=heights)
    grid.update(wspace=0, hspace=0)
    ax = canvas.add_subplot(grid[-1, -2], label="cells")
    image = draw_cells(ax, cells.shown, holes, *sides, scale)
    if (codebook := layout.data.codebook) is not None:
        draw_shares(ax, cells, sides[0], codebook.sources)
    ax.yaxis.tick_right()
    for mode, noun in enumerate(("row", "column")):
        side, length = sides[mode], lengths[mode]
        draw_names(ax, fit, mode, side.order, named[mode], length)
        places = [grid[(-1, i) if mode == 0 else (i, -2)] for i in range(len(margins[mode]))]
        style = {"sideways": mode == 0, "in_grey": mode == 1 and 0 in fit.modes}
        if len(places) == 2:
            draw_tree(canvas.add_subplot(places[0], label=f"{noun} tree"), side, length, **style)
        if places:
            draw_bars(canvas.add_subplot(places[-1], label=f"{noun} bars"), side, bars[mode], length, **style)
    key.draw(canvas.add_subplot(grid[:, -1], label="key"), image, scale.clipped)
    return canvas


def _margin_depths(side: Side, n_annotations: int, trees: bool) -> list[float]:
    """The depths of a side's tree and of its bars, as far as it has them."""
    n_bars = n_annotations + (side.labels is not None)
    return [_TREE] * (trees and side.tree is not None) + [_BAR * n_bars] * bool(n_bars)


def _wanted_lengths(shape: tuple[int, ...]) -> Floats:
    """The height and width of the cells: enough to name all slices, if that is not too much."""
    needed = np.array(shape) * _PER_NAME
    ample = np.clip(np.array(shape) * 22, _LEAST_CELLS, _USUAL_CELLS)
    return np.where(needed <= _MOST_CELLS, np.maximum(needed, ample), _USUAL_CELLS)


def _legends(
    sides: tuple[Side, Side], bars: list[list[Bar]], cells: DisplayedCells, holes: Mask, named: list[Named]
) -> list[Legend]:
    legends = [Legend("share of a level", [], Ramp(SHARES, 0, 1))] * bool(cells.is_share.any())
    is_blank = np.isnan(cells.array)
    marks = [Entry("missing", MISSING)] * bool(is_blank.any())
    marks += [Entry("imputed", ink(), ".")] * bool((holes & ~is_blank).any())
    legends += [Legend("", marks)] * bool(marks)
    noun, labels = ("column", sides[1].labels) if sides[0].labels is None else ("row", sides[0].labels)
    clusters, sizes = np.unique(np.asarray(labels), return_counts=True)
    if clusters.max() < 2 * N_COLORS:
        entries = [
            Entry(
                f"{'left out' if cluster < 0 else cluster} (n = {size:,})",
                to_hex(tuple(cluster_colors(cluster))),
            )
            for cluster, size in zip(clusters, sizes, strict=True)
        ]
        legends.append(Legend(f"{noun} cluster", entries))
    legends += [bar.legend for side_bars in bars for bar in side_bars]
    if any(side_names.markers is not None and len(side_names.markers.position) for side_names in named):
        triangles = [Entry("high in its cluster", ink(), "^"), Entry("low in its cluster", ink(), "v")]
        legends.append(Legend("marker", triangles))
    return legends
