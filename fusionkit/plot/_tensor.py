"""Slices of a co-clustered tensor."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from fusionkit._results.results import Fit
from fusionkit._utils.validation import check_integer, read_modes
from fusionkit.plot._cells import draw_cells
from fusionkit.plot._names import name_all
from fusionkit.plot._reading import FitLike, as_fit, names_of
from fusionkit.plot._sides import Side, side_of, typical_members
from fusionkit.plot._style import Canvas, cluster_colors, figure_or_new, plain
from fusionkit.plot._values import CellValues, color_scale, read_cells

#: For each panel, its position in each of the modes that are not shown.
Slices: TypeAlias = int | Iterable[int | Sequence[int]]

_MOST_PANELS, _PANEL_POINTS, _SHORT_INDEX = 12, 140, 14


def tensor_slices(
    fit: FitLike,
    *,
    modes: tuple[int, int] = (0, 1),
    slices: Slices | None = None,
    values: CellValues = "data",
    cmap: str | Colormap | None = None,
    fig: Canvas | None = None,
) -> Figure | Canvas:
    """Draw slices of a tensor as heatmaps on one colour scale, in leaf order and with block borders.

    Parameters
    ----------
    fit : Fit or fitted estimator
        A co-clustering of a tensor with three or more modes.
    modes : (int, int), default (0, 1)
        The modes that run down and across each panel.
    slices : list of int or of tuples, optional
        For each panel, its position in each of the other modes. By default one slice from each cluster of
        those modes, or each slice of a mode that is not clustered, up to 12 panels.
    values : {"data", "fitted", "centroids"}, default "data"
        As in :func:`heatmap`.
    cmap : str or Colormap, optional
    fig : Figure or SubFigure, optional
        An empty figure to draw in.

    Returns
    -------
    Figure
        Its first axes are the panels.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> T = np.kron(np.arange(8).reshape(2, 2, 2), np.ones((3, 2, 2)))
    >>> fk.plot.tensor_slices(fk.cocluster(T, 2)).axes[1].get_title()
    '[:, :, 2], cluster 1'
    """
    fit = as_fit(fit)
    data = fit._spec.layout.data
    shape = data.values.shape
    if len(shape) < 3:
        raise ValueError("tensor_slices draws a tensor. For a matrix, use heatmap.")
    shown = read_modes(modes, len(shape))
    if len(shown) != 2:
        raise ValueError(f"modes must be the two modes of each panel, not {modes!r}.")
    others = [mode for mode in range(len(shape)) if mode not in shown]
    panels, total = (
        _default_panels(fit, others) if slices is None else (_read_panels(slices, shape, others), 0)
    )
    cells = read_cells(fit, values, "auto")
    scale = color_scale(cells, cmap)
    array, holes = (tensor.transpose(*others, *shown) for tensor in (cells.shown, np.isnan(data.values)))
    rows, columns = (side_of(fit, mode) for mode in shown)

    across = math.ceil(len(panels) / math.ceil(len(panels) / 4))
    down = math.ceil(len(panels) / across)
    left, below = (1.0 * (data.names[mode] is not None) for mode in shown)
    canvas = figure_or_new(fig, (2.6 * across + 1.2 + left, 2.7 * down + 0.3 + below))
    grid, axes = canvas.add_gridspec(down, across), []
    for number, panel in enumerate(panels):
        ax = canvas.add_subplot(grid[divmod(number, across)])
        image = draw_cells(ax, array[panel], holes[panel], rows, columns, scale)
        _draw_bars(ax, rows, columns)
        ax.set_title(_title(fit, dict(zip(others, panel, strict=True))), fontsize=9)
        if number % across == 0:
            _name_axis(ax.yaxis, fit, shown[0], rows)
        if number + across >= len(panels):
            _name_axis(ax.xaxis, fit, shown[1], columns)
        axes.append(ax)
    canvas.colorbar(image, ax=axes, extend=scale.clipped, label=cells.title, shrink=0.9 / down, aspect=15)
    if total > len(panels):
        canvas.suptitle(f"{len(panels)} of {total:,} slices or clusters of slices", fontsize=10)
    return canvas


def _default_panels(fit: Fit, others: list[int]) -> tuple[list[tuple[int, ...]], int]:
    """Evenly spaced panels, and how many there were to choose from."""
    choices = []
    for mode in others:
        kept, labels = fit._spec.layout.kept[mode], fit._partition.labels[mode]
        if labels is not None:
            kept = kept[typical_members(labels, np.asarray(fit._cut.outliers[mode]))]
        choices.append(kept)
    sizes = [len(choice) for choice in choices]
    total = math.prod(sizes)
    picks = np.unravel_index(np.linspace(0, total - 1, min(total, _MOST_PANELS)).round().astype(int), sizes)
    return list(
        zip(*(choice[pick].tolist() for choice, pick in zip(choices, picks, strict=True)), strict=True)
    ), total


def _read_panels(slices: Slices, shape: tuple[int, ...], others: list[int]) -> list[tuple[int, ...]]:
    panels = [tuple(np.atleast_1d(panel)) for panel in (slices if np.iterable(slices) else [slices])]
    if not panels or any(len(panel) != len(others) for panel in panels):
        raise ValueError(f"slices must list, for each panel, one position in each of the modes {others}.")
    return [
        tuple(
            check_integer(f"A position in mode {mode}", i, low=0, high=shape[mode] - 1)
            for mode, i in zip(others, panel, strict=True)
        )
        for panel in panels
    ]


def _title(fit: Fit, positions: dict[int, int]) -> str:
    labels = [None if mode_labels is None else np.asarray(mode_labels) for mode_labels in fit.mode_labels]
    names = {mode: names_of(fit, mode, np.array([i]))[0] for mode, i in positions.items()}
    index = ", ".join(names.get(mode, ":") for mode in range(len(labels)))
    clusters = [str(of_mode[i]) for mode, i in positions.items() if (of_mode := labels[mode]) is not None]
    separator = ", " if len(index) <= _SHORT_INDEX else "\n"
    return f"[{index}]" + f"{separator}cluster {' x '.join(clusters)}" * bool(clusters)


def _name_axis(axis: XAxis | YAxis, fit: Fit, mode: int, side: Side) -> None:
    data = fit._spec.layout.data
    if data.names[mode] is not None:
        name_all(axis, fit, mode, side.order, _PANEL_POINTS)
        axis.set_tick_params(pad=10)
    axis.set_label_text(f"mode {mode}" if data.dims is None else plain(data.dims[mode]))
    axis.labelpad = 4 if len(axis.get_ticklocs()) else 12


def _draw_bars(ax: Axes, rows: Side, columns: Side) -> None:
    for side, box, axis in ((rows, (-0.05, 0, 0.035, 1), 1), (columns, (0, -0.05, 1, 0.035), 0)):
        if side.labels is not None:
            bar = ax.inset_axes(box)
            colors = np.expand_dims(cluster_colors(side.labels), axis)
            bar.imshow(colors, aspect="auto", interpolation="nearest")
            bar.set_axis_off()
