"""The slices as points: with their clusters, or with the edges between them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from fusionkit._graphs.graph import Graph
from fusionkit._results.results import Fit, Path
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit.plot._projection import Plane, plane_of
from fusionkit.plot._reading import FitLike, ResultLike, as_fit, as_path, fit_or_none, read_mode
from fusionkit.plot._style import MOST_VECTOR_MARKS, N_COLORS, axes_or_new, cluster_colors, ink, side_legend

_MARKERS = "os^Dv"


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
    mode = read_mode(fit, mode)
    plane, places = plane_of(fit, mode, fit._point)
    ax = axes_or_new(ax)
    draw_points(ax, places, fit, mode)
    plane.label(ax)
    return ax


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
        result = as_path(source) if fit is None else fit
        mode = read_mode(result, mode)
        plane, places = plane_of(result, mode, result._path.points[0] if fit is None else fit._point)
        graph = result._path.problem.graphs[mode]
        assert graph is not None  # the mode is a clustered one
    else:
        if isinstance(getattr(source, "result_", source), Fit | Path) or mode is not None:
            raise TypeError("Give a result, with a mode if need be, or an array and a graph.")
        fit, points = None, read_data(source, name="source", allow_missing=False).values
        if not isinstance(graph, Graph) or graph.n_nodes != len(points):
            raise ValueError(f"graph must be a Graph with {len(points)} nodes, one per row, not {graph!r}.")
        plane = Plane.of(points)
        places = plane.place(points)
    ax = axes_or_new(ax)
    strength = np.sqrt(graph.weights / graph.weights.max(initial=0.0))
    colors = np.tile(to_rgba(ink()), (len(strength), 1))
    colors[:, 3] = 0.12 + 0.6 * strength  # the weakest edges often hold the graph together, so they stay seen
    edges = LineCollection(
        list(places[graph.edges]), colors=colors, linewidths=0.4 + 0.8 * strength, zorder=1
    )
    edges.set_rasterized(len(strength) > MOST_VECTOR_MARKS)
    ax.add_collection(edges)
    draw_points(ax, places, fit, mode or 0)
    plane.label(ax)
    return ax


def point_size(n_points: int) -> float:
    """The area of a marker, in square points."""
    return float(np.clip(4000 / n_points, 1.5, 24))


def draw_points(ax: Axes, places: Floats, fit: Fit | None, mode: int) -> None:
    """The working slices, in the colours of ``fit`` if there is one. Shapes differ where colours repeat."""
    style: dict[str, Any] = {
        "s": point_size(len(places)),
        "zorder": 3,
        "rasterized": len(places) > MOST_VECTOR_MARKS,
    }
    if fit is None:
        ax.scatter(*places.T, color=ink(), linewidths=0, **style)
        return
    labels, outliers = np.asarray(fit._partition.labels[mode]), np.asarray(fit._cut.outliers[mode])
    markers = np.where(outliers, "x", _markers(labels))
    for marker in np.unique(markers).tolist():
        has_marker = markers == marker
        ax.scatter(
            places[has_marker, 0],
            places[has_marker, 1],
            c=cluster_colors(labels[has_marker]),
            marker=marker,
            lw=int(marker == "x"),
            **style,
        )
    count = int(labels.max()) + 1
    if count <= 2 * N_COLORS:
        keys: list[Any] = [(_markers(np.array(k)), cluster_colors(np.array(k)), str(k)) for k in range(count)]
        keys += [("x", ink(), "outlier")] * bool(outliers.any())
        handles = [
            Line2D([], [], ls="", marker=str(m), ms=5, color=color, label=text) for m, color, text in keys
        ]
        side_legend(ax, handles, "cluster")


def _markers(labels: Ints) -> NDArray[np.str_]:
    return np.array(list(_MARKERS))[labels // N_COLORS % len(_MARKERS)]
