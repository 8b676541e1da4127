"""Slices of a co-clustered tensor."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from fusionkit._results.results import Fit
from fusionkit._utils.validation import check_integer, read_modes
from fusionkit.plot._cells import draw_cells, draw_inset_bar
from fusionkit.plot._names import plain, write_names
from fusionkit.plot._reading import FitLike, as_fit, caller_names
from fusionkit.plot._sides import side_of
from fusionkit.plot._style import Canvas, figure_or_new
from fusionkit.plot._values import CellValues, color_scales, read_cells

#: For each panel, its position in each of the modes that are not shown.
Slices: TypeAlias = int | Iterable[int | Sequence[int]]

_MOST_PANELS, _PANEL_POINTS = 12, 200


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
    ndim = len(data.shape)
    if ndim < 3:
        raise ValueError("tensor_slices draws a tensor. For a matrix, use heatmap.")
    shown = read_modes(modes, ndim)
    if len(shown) != 2:
        raise ValueError(f"modes must be the two modes of each panel, not {modes!r}.")
    others = [mode for mode in range(ndim) if mode not in shown]
    if slices is None:
        choices = list(product(*(_one_slice_per_cluster(fit, mode) for mode in others)))
        panels = [
            choices[i] for i in np.unique(np.linspace(0, len(choices) - 1, _MOST_PANELS).round().astype(int))
        ]
    else:
        choices = panels = _read_panels(slices, data.shape, others)
    cells = read_cells(fit, values, "auto")
    title, scale, _ = color_scales(cells, cmap)[0]
    array, holes = (tensor.transpose(*others, *shown) for tensor in (cells.values, np.isnan(data.values)))
    sides = [side_of(fit, mode) for mode in shown]

    down = math.ceil(len(panels) / 4)
    across = math.ceil(len(panels) / down)
    canvas = figure_or_new(fig, (2.7 * across + 2, 3 * down + 1))
    axes = [canvas.add_subplot(down, across, number + 1) for number in range(len(panels))]
    for number, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        draw_cells(ax, array[panel], holes[panel], sides, scale)
        ax.set_title(_panel_title(fit, dict(zip(others, panel, strict=True))), size=9)
        is_outer = number % across == 0, number + across >= len(panels)
        for turn, (mode, side, axis) in enumerate(zip(shown, sides, (ax.yaxis, ax.xaxis), strict=True)):
            draw_inset_bar(ax, turn, side, _PANEL_POINTS, in_grey=turn == 1 and shown[0] in fit.modes)
            if is_outer[turn]:
                if data.names[mode] is not None:
                    write_names(ax, turn, caller_names(fit, mode, side.order), _PANEL_POINTS)
                name = f"mode {mode}" if data.dims is None else plain(data.dims[mode])
                (ax.set_ylabel, ax.set_xlabel)[turn](name, labelpad=4 if len(axis.get_ticklocs()) else 20)
    canvas.colorbar(scale, ax=axes, label=title, shrink=0.8 / down, aspect=15)
    if len(choices) > len(panels):
        canvas.suptitle(f"{len(panels)} of {len(choices):,} slices or clusters of slices", size=10)
    return canvas


def _one_slice_per_cluster(fit: Fit, mode: int) -> list[int]:
    """Return the position of a member of each cluster that is no outlier, or all if there are no clusters."""
    kept = fit._spec.layout.kept[mode]
    labels = fit._partition.labels[mode]
    if labels is not None:
        members = np.argsort(np.asarray(fit._cut.outliers[mode]), kind="stable")
        kept = kept[members[np.unique(labels[members], return_index=True)[1]]]
    return kept.tolist()


def _read_panels(slices: Slices, shape: tuple[int, ...], others: list[int]) -> list[tuple[int, ...]]:
    """Return the caller's ``slices`` as a tuple for each panel, with a valid position in each other mode."""
    panels = [tuple(np.atleast_1d(panel)) for panel in (slices if np.iterable(slices) else [slices])]
    if not panels or any(len(panel) != len(others) for panel in panels):
        raise ValueError(f"slices must list, for each panel, one position in each of the modes {others}.")
    for panel in panels:
        for mode, position in zip(others, panel, strict=True):
            check_integer(f"A position in mode {mode}", position, low=0, high=shape[mode] - 1)
    return panels


def _panel_title(fit: Fit, positions: dict[int, int]) -> str:
    """Return a title such as "[:, :, 2], cluster 1", from a panel's position in each mode not shown."""
    names = {mode: plain(*caller_names(fit, mode, [i])) for mode, i in positions.items()}
    index = ", ".join(names.get(mode, ":") for mode in range(len(fit.mode_labels)))
    clusters = [
        str(np.asarray(fit.mode_labels[mode])[i]) for mode, i in positions.items() if mode in fit.modes
    ]
    separator = ", " if len(index) < 15 else "\n"
    return f"[{index}]" + f"{separator}cluster {' x '.join(clusters)}" * bool(clusters)
