"""The slices as points: with their clusters, or with the edges between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fusionkit._graphs.graph import Graph
from fusionkit._results.results import Fit, Path
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, TableLike
from fusionkit.plot._names import plain_names
from fusionkit.plot._projection import Plane, plane_of, plane_through
from fusionkit.plot._reading import FitLike, ResultLike, as_fit, as_path, fit_or_none
from fusionkit.plot._style import (
    MOST_IN_LEGEND,
    MOST_VECTOR_MARKS,
    N_COLORS,
    add_lines,
    axes_or_new,
    cluster_colors,
    figure_or_new,
    ink,
    side_legend,
)


def clusters(fit: FitLike, *, mode: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw the rows in their first two principal components, coloured by cluster.

    Data with one or two columns keeps its own axes. Outliers are crosses. Rows are placed as the default
    graph sees them: standardised if the fit was, on the loss's scale, with holes filled by centroids.

    Parameters
    ----------
    fit : Fit or fitted estimator
    mode : int, optional
        0 for rows and 1 for columns. The default is the first clustered mode.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> fit = fk.cluster([[0, 0, 0], [1, 1, 1], [8, 8, 8], [9, 9, 9]], n_clusters=2)
    >>> fk.plot.clusters(fit).get_xlabel()
    'PC 1 (100%)'
    """
    fit = as_fit(fit)
    mode = fit._clustered_mode(mode)
    return draw_plane(axes_or_new(ax), plane_of(fit, mode), fit, mode)


def weight_graph(
    source: ResultLike | TableLike,
    graph: Graph | None = None,
    *,
    mode: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a graph over the rows in their first two principal components. Heavier edges are darker.

    Parameters
    ----------
    source : Fit, Path, fitted estimator or array-like of shape (n, p)
        A result, whose own graph is drawn, or the points on which to draw ``graph``.
    graph : Graph, optional
        Only with an array.
    mode : int, optional
        Only with a result: 0 for rows and 1 for columns. The default is the first clustered mode.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> ax = fk.plot.weight_graph([[0, 0], [1, 0], [0, 2]], fk.Graph(3, [(0, 1), (0, 2)]))
    >>> len(ax.collections[0].get_segments())
    2
    """
    if graph is None:
        fit = fit_or_none(source)
        result = fit or as_path(source)
        mode = result._clustered_mode(mode)
        plane = plane_of(result, mode)
        graph = result._path.problem.graphs[mode]
        assert graph is not None  # the mode is a clustered one
    else:
        if isinstance(getattr(source, "result_", source), Fit | Path) or mode is not None:
            raise TypeError("Give a result, with a mode if need be, or an array and a graph.")
        fit = None
        points = read_data(source, name="source", allow_missing=False).values
        if not isinstance(graph, Graph) or graph.n_nodes != len(points):
            raise ValueError(f"graph must be a Graph with {len(points)} nodes, one per row, not {graph!r}.")
        plane = plane_through(points)
    ax = axes_or_new(ax)
    strength = np.sqrt(graph.weights / graph.weights.max(initial=0.0))
    # The weakest edges often hold the graph together, so they stay seen. Many edges would be one blot.
    opacities = (0.15 + 0.6 * strength) * np.clip(2500 / (len(strength) + 1), 0.25, 1)
    add_lines(ax, plane.places[graph.edges], to_rgba_array(ink(), opacities), 0.5 + 0.5 * strength)
    return draw_plane(ax, plane, fit, mode or 0)


def draw_plane(ax: Axes, plane: Plane, fit: Fit | None, mode: int) -> Axes:
    """Draw the points of ``plane``, title its axes and give them one scale, and return ``ax``."""
    draw_points(ax, plane.places, fit, mode)
    xlabel, ylabel = plain_names(plane.titles)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if plane.titles[1]:
        is_shared = (
            ax.get_shared_x_axes().get_siblings(ax)[1:] and ax.get_shared_y_axes().get_siblings(ax)[1:]
        )
        ax.set_aspect("equal", adjustable="box" if is_shared else "datalim")
    else:
        ax.set_yticks([])
    return ax


def point_size(n_points: int) -> float:
    """Return the area of one dot among ``n_points``, in square points."""
    return float(np.clip(6000 / n_points, 2, 24))


def draw_points(ax: Axes, places: Floats, fit: Fit | None, mode: int) -> None:
    """Draw the fitted slices as dots, with the colours and legend of the clusters of ``fit`` if given.

    Every nine clusters have a shape of their own, since more colours are hard to tell apart.
    """
    style: dict[str, Any] = {
        "s": point_size(len(places)),
        "zorder": 3,
        "rasterized": len(places) > MOST_VECTOR_MARKS,
    }
    if fit is None:
        ax.scatter(*places.T, color=ink(), linewidths=0, **style)
        return
    labels, outliers = np.asarray(fit._partition.labels[mode]), np.asarray(fit._cut.outliers[mode])
    shapes = np.resize(np.repeat(list("os^Dv"), N_COLORS), labels.max() + 1)
    markers = np.where(outliers, "x", shapes[labels])
    for marker in np.unique(markers).tolist():
        x, y = places[markers == marker].T
        ax.scatter(
            x, y, c=cluster_colors(labels[markers == marker]), marker=marker, lw=int(marker == "x"), **style
        )
    if len(shapes) <= MOST_IN_LEGEND:
        keys: list[Any] = [(shape, cluster_colors(k), k) for k, shape in enumerate(shapes.tolist())]
        keys += [("x", ink(), "outlier")] * bool(outliers.any())
        handles = [
            Line2D([], [], ls="", marker=shape, ms=5, c=color, label=text) for shape, color, text in keys
        ]
        side_legend(ax, handles, "cluster")


def embeddings(fit: Fit, coordinates: Sequence[Floats], fig: Figure | None) -> Figure:
    """Draw the rows' and the columns' first two coordinates in a panel each, and return the figure."""
    fig = figure_or_new(fig, (10, 4))
    for mode, (ax, noun) in enumerate(zip(fig.subplots(1, 2), ("row", "column"), strict=True)):
        kept = fit._spec.layout.kept[mode]
        is_lone = coordinates[mode].shape[1] == 1
        draw_points(ax, np.column_stack([coordinates[mode][kept], kept])[:, :2], fit, mode)
        ax.set(xlabel="coordinate 1", ylabel=noun if is_lone else "coordinate 2")
        ax.set_title(f"{noun.capitalize()}s", loc="left")
        ax.spines[["top", "right"]].set_visible(False)
    return fig
