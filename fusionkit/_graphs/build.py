"""``build_graph``: the caller's arguments as a recipe for the pipeline."""

from collections.abc import Callable, Sequence
from typing import Any, get_args

from numpy.typing import ArrayLike

from fusionkit._graphs.distances import Metric, read_points, with_fixed_metric
from fusionkit._graphs.embedding import without_round_off
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.pipeline import Kind, Recipe, Weights, default_points, graph_from
from fusionkit._graphs.weights import read_levels
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import check_choice, check_integer, check_number

_PEAK_BYTES_PER_EDGE = 100
_APPLIES_TO = {
    "n_trees": "dmst",
    "rate": "exponential",
    "alpha": "blend",
    "levels": "level",
    "level_ratio": "level",
}


def build_graph(
    X: TableLike,
    *,
    kind: Kind = "knn+mst",
    n_neighbors: int | None = None,
    weights: Weights | Callable[[Floats], ArrayLike] = "gaussian",
    metric: Metric = "euclidean",
    n_trees: int | None = None,
    rate: float | None = None,
    alpha: float | None = None,
    levels: Sequence[ArrayLike] | None = None,
    level_ratio: float | None = None,
) -> Graph:
    """Build the graph of the penalty ``sum w_ij ||u_i - u_j||`` from the rows of ``X``.

    Parameters
    ----------
    X : array-like of shape (n, p), or (n, n) with ``metric="precomputed"``
        With missing values, a distance is taken over the columns that both rows have.
    kind : {"knn+mst", "knn", "mst", "dmst", "complete", "default"}
        "knn" joins two rows if either is among the other's nearest, ties included, and may be
        disconnected. "mst" is a minimum spanning tree, "knn+mst" the union of the two, and "dmst" the
        union of ``n_trees`` edge-disjoint trees. All but "complete" count identical rows as one point
        and join each repeat to the first.

        "default" is the graph that :func:`cluster` builds under the squared loss: "knn", with each weight
        scaled down where the two ends share few neighbours, only one lists the other or the density is low,
        and with light bridges in place of the weakest edges, so that it is connected. It breaks ties that
        would give it more than ``n_neighbors`` edges a row. With many columns it is built on principal
        components, unless ``metric`` or ``weights`` is changed; ``weights`` replaces only its Gaussian
        factor. :func:`cluster` first drops wholly missing rows, and standardises if asked to.

        Above 5,000 distinct rows, neighbours and trees are approximate if the rows have holes or more
        than 10 columns, and under the cosine and correlation metrics.
    n_neighbors : int, optional
        Neighbours per row, for the edges and for the local scale. By default it grows like log n.
    weights : str or callable
        For a distance d: "uniform" is 1; "inverse" is 1 / d; "gaussian" is exp(-d^2 / (s_i s_j)), with
        s_i the median distance from i to its neighbours; "exponential" is exp(-rate d); "blend" is
        1 - alpha + alpha * gaussian; "jaccard" is the share of neighbours in common; "level" is
        level_ratio ** (the number of ``levels`` that part the pair). Named weights are at least 1e-12
        of the largest. A callable maps the array of distances to an array of weights.
    metric : str or callable
        "euclidean", "manhattan", "precomputed", or any metric of ``scipy.spatial.distance.cdist``.
    n_trees : int, optional
        For ``kind="dmst"``; 3 by default.
    rate : float, optional
        For ``weights="exponential"``; by default 1 over the median distance to a neighbour.
    alpha : float, optional
        For ``weights="blend"``, from 0 to 1; 0.5 by default.
    levels : list of label arrays, optional
        For ``weights="level"``: nested partitions of the rows, finest first.
    level_ratio : float, optional
        For ``weights="level"``, above 0 and at most 1; 0.05 by default.

    Returns
    -------
    Graph

    References
    ----------
    - Chi and Lange (2015). Splitting methods for convex clustering.
    - After Zelnik-Manor and Perona (2005), for the local scales.
    - After Chi and Steinerberger (2019), for the level weights.

    Examples
    --------
    >>> import fusionkit as fk
    >>> graph = fk.build_graph([[0.0], [5.0], [1.0]], kind="mst", weights="inverse")
    >>> graph.edges.tolist(), graph.weights.tolist()
    ([[0, 2], [1, 2]], [1.0, 0.25])
    """
    kind = check_choice("kind", kind, get_args(Kind))
    if not callable(weights):
        weights = check_choice("weights", weights, get_args(Weights))
    options = {"n_trees": n_trees, "rate": rate, "alpha": alpha, "levels": levels, "level_ratio": level_ratio}
    given: dict[str, Any] = {name: option for name, option in options.items() if option is not None}
    for name in given:
        argument, value = ("kind", kind) if name == "n_trees" else ("weights", weights)
        if value != _APPLIES_TO[name]:
            raise ValueError(
                f"{name} applies only to {argument}={_APPLIES_TO[name]!r}, not to {argument}={value!r}."
            )
    points, metric = with_fixed_metric(read_points(X, metric), metric)
    if weights == "level":
        given["levels"] = read_levels(levels, len(points))
    k = None if n_neighbors is None else check_integer("n_neighbors", n_neighbors, low=1)
    recipe, n = Recipe(kind, weights, metric, k, **given), len(points)
    check_integer("n_trees", recipe.n_trees, low=1)
    check_number("rate", 0 if rate is None else rate, low=0)
    check_number("alpha", recipe.alpha, low=0, high=1)
    check_number("level_ratio", recipe.level_ratio, low=0, high=1, open_low=True)
    n_edges = n * (n - 1) // 2 if kind == "complete" else n * min(max(k or 0, recipe.n_trees), n)
    require_memory(
        n_edges * _PEAK_BYTES_PER_EDGE,
        f"A graph of kind={kind!r} on {n:,} rows has {n_edges:,} edges and",
        "Use kind='knn+mst' with the default n_neighbors, which needs memory in proportion to the rows.",
    )
    if kind == "default" and metric != "precomputed":
        # A formula of the caller's may be in the units of the data.
        is_usual = metric == "euclidean" and weights == "gaussian"
        points = default_points(points) if is_usual else without_round_off(points)
    return graph_from(points, recipe)
