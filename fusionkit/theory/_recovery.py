"""Ranges of gamma in which convex clustering is proved to return a given partition."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import pdist

from fusionkit._fitting.regression import indicators
from fusionkit._graphs.graph import Graph
from fusionkit._prox.partition import Partition, members
from fusionkit._spec.options import GraphLike, read_graph, read_norm
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_choice

Theorem: TypeAlias = Literal["sun-toh-yuan", "panahi", "zhu"]

_DUAL_METRICS = {1.0: "chebyshev", 2.0: "euclidean", math.inf: "cityblock"}


@dataclass(frozen=True)
class RecoveryInterval:
    """The gammas ``low <= gamma < high`` at which a theorem guarantees a partition.

    It is true if it holds any gamma, and ``gamma in interval`` tests one. The theorems are sufficient
    conditions only: the partition may also appear outside the interval, or though it is empty.

    Attributes
    ----------
    theorem : str
    low, high : float
        Both NaN if the theorem does not apply.
    reason : str
        Why nothing is guaranteed, if so.
    """

    theorem: Theorem
    low: float
    high: float
    reason: str = ""

    def __bool__(self) -> bool:
        """Return whether the interval holds any gamma, that is, whether ``low < high``."""
        return self.low < self.high

    def __contains__(self, gamma: float) -> bool:
        """Return whether ``low <= gamma < high``."""
        return self.low <= gamma < self.high


class _NotApplicable(Exception):
    """A premise of the theorem fails."""


def recovery_interval(
    X: TableLike,
    labels: ArrayLike,
    graph: GraphLike | None = None,
    *,
    theorem: Theorem = "sun-toh-yuan",
    norm: float = 2,
) -> RecoveryInterval:
    """Return the gammas at which ``cluster(X, graph=graph, gamma=gamma, norm=norm)`` must give ``labels``.

    Parameters
    ----------
    X : array-like of shape (n, p)
        With no missing cell.
    labels : array-like of shape (n,)
        The partition: one label of any kind per row, by position.
    graph : Graph or square matrix of weights, optional
        By default the complete graph with unit weights, which is never built.
    theorem : {"sun-toh-yuan", "panahi", "zhu"}
        That of Sun, Toh and Yuan (2021), for any graph that joins every pair within a cluster; of Panahi
        et al. (2017), for the complete graph with equal weights; or after Zhu et al. (2014), for two
        clusters on that graph under norm 2. Where several apply, the first gives the widest interval.
    norm : {1, 2, numpy.inf}, default 2

    Returns
    -------
    RecoveryInterval
        If a premise fails it is empty, and its ``reason`` names the premise.

    References
    ----------
    - Sun, Toh and Yuan (2021). Convex clustering: model, theoretical guarantee and efficient algorithm.
    - Panahi et al. (2017). Clustering by sum of norms.
    - After Zhu, Xu, Leng and Yan (2014).

    Examples
    --------
    >>> import fusionkit as fk
    >>> interval = fk.theory.recovery_interval([0.0, 1.0, 10.0, 11.0], ["a", "a", "b", "b"])
    >>> interval.low, interval.high, 1.0 in interval
    (0.5, 2.5, True)
    """
    theorem, norm = check_choice("theorem", theorem, _THEOREMS), read_norm(norm)
    values = read_data(X, name="X", allow_missing=False).values
    codes = _read_labels(labels, len(values))
    graph = None if graph is None else read_graph(graph, len(values))
    centred = values - values[0]
    unit = math.ldexp(1.0, math.frexp(np.abs(centred).max())[1])  # exact, and keeps the squares in range
    try:
        low, high = (unit * float(end) for end in _THEOREMS[theorem](centred / unit, codes, graph, norm))
    except _NotApplicable as premise:
        return RecoveryInterval(theorem, math.nan, math.nan, f"Not applicable: {premise}.")
    reason = "" if low < high else "Empty: the clusters are too wide for the distances between them."
    return RecoveryInterval(theorem, low, high, reason)


def _read_labels(labels: ArrayLike, n: int) -> Ints:
    """Return ``n`` labels of any kind as integers from 0, in the order of their first appearance."""
    if np.shape(labels) != (n,):
        raise ValueError(f"labels must have shape ({n},), one per row of X, not {np.shape(labels)}.")
    codes = pd.factorize(np.asarray(labels, object))[0]
    if codes.min() < 0:
        raise ValueError(f"labels has no value for row {codes.argmin()}: every row needs a cluster.")
    return codes


def _sun_toh_yuan(X: Floats, labels: Ints, graph: Graph | None, norm: float) -> tuple[float, float]:
    """Return the ends of the range of gamma in which Sun, Toh and Yuan (2021) prove recovery."""
    sizes = np.bincount(labels)
    if graph is None:
        low, pulls = _diameter_per_member(X, labels, norm), 1.0 * (len(X) - sizes)
    else:
        adjacency = graph.adjacency()
        to_clusters = adjacency @ indicators(labels)
        low, pulls = 0.0, np.zeros(len(sizes))
        for cluster, rows in enumerate(members(labels)):
            outward = to_clusters[rows].toarray()
            outward[:, cluster] = 0
            pulls[cluster] = outward.sum() / len(rows)
            net_weights = _net_weights(rows, adjacency[rows][:, rows], outward)
            low = max(low, np.max(pdist(X[rows], _DUAL_METRICS[norm]) / net_weights, initial=0.0))
    first, second = np.triu_indices(len(sizes), 1)
    gaps = _distances_of_means(X, labels, norm)
    with np.errstate(divide="ignore"):
        return low, np.min(gaps / (pulls[first] + pulls[second]), initial=math.inf)


def _net_weights(rows: Ints, inner: sparse.csr_array, outward: Floats) -> Floats:
    """Return ``size * w_ij - mu_ij`` for each pair of a cluster's ``rows``, which must be positive.

    ``inner`` has the weights ``w`` within the cluster, and ``outward`` each row's total weight to every other
    cluster. ``mu_ij`` is the L1 distance between two rows of ``outward``: how much they are pulled apart.
    """
    n_pairs = len(rows) * (len(rows) - 1) // 2
    if inner.nnz < 2 * n_pairs:
        raise _NotApplicable(
            f"every pair in a cluster needs an edge, and the cluster of row {rows[0]} has "
            f"{inner.nnz // 2:,} of {n_pairs:,}"
        )
    first, second = np.triu_indices(len(rows), 1)
    net_weights = len(rows) * inner.toarray()[first, second] - pdist(outward, "cityblock")
    if np.any(net_weights <= 0):
        pair = net_weights.argmin()
        raise _NotApplicable(
            f"other clusters pull rows {rows[first[pair]]} and {rows[second[pair]]} apart more strongly "
            "than their own edge holds them"
        )
    return net_weights


def _panahi(X: Floats, labels: Ints, graph: Graph | None, norm: float) -> tuple[float, float]:
    """Return the ends of the range of gamma in which Panahi et al. (2017) prove recovery of ``labels``."""
    weight = _common_weight(graph)
    high = np.min(_distances_of_means(X, labels, norm), initial=math.inf) / (2 * len(X))
    return _diameter_per_member(X, labels, norm) / weight, high / weight


def _zhu(X: Floats, labels: Ints, graph: Graph | None, norm: float) -> tuple[float, float]:
    """Return the ends of the range of gamma in which two clusters in separate boxes are recovered."""
    weight, sizes, n = _common_weight(graph), np.bincount(labels), len(X)
    if norm != 2 or len(sizes) != 2 or sizes.min() < 2:
        raise _NotApplicable("the theorem is for norm 2 and two clusters, each of at least two rows")
    lows, highs = (np.array([end(X[rows], axis=0) for rows in members(labels)]) for end in (np.min, np.max))
    size = np.max((2 * (n - sizes) * (sizes - 1) / sizes**2 + 1) * np.linalg.norm(highs - lows, axis=1))
    distance = np.linalg.norm(np.maximum(lows.max(axis=0) - highs.min(axis=0), 0))
    return size / (n * weight), float(distance) / (n * weight)


_THEOREMS: dict[Theorem, Callable[[Floats, Ints, Graph | None, float], tuple[float, float]]] = {
    "sun-toh-yuan": _sun_toh_yuan,
    "panahi": _panahi,
    "zhu": _zhu,
}


def _diameter_per_member(X: Floats, labels: Ints, norm: float) -> float:
    """Return the largest ratio of a cluster's diameter, in the dual norm, to its number of rows."""
    return max(pdist(X[rows], _DUAL_METRICS[norm]).max(initial=0.0) / len(rows) for rows in members(labels))


def _distances_of_means(X: Floats, labels: Ints, norm: float) -> Floats:
    """Return the distance in the dual norm between each two clusters' means, in the order of ``pdist``."""
    gaps = pdist(Partition((labels, None)).mean(X), _DUAL_METRICS[norm])
    if not gaps.all():
        raise _NotApplicable("two clusters have the same mean")
    return gaps


def _common_weight(graph: Graph | None) -> float:
    """Return the one weight that all edges of a complete graph have. No graph stands for weights of 1."""
    if graph is None or graph.n_nodes == 1:
        return 1.0
    if len(graph.edges) < graph.n_nodes * (graph.n_nodes - 1) // 2 or np.ptp(graph.weights) > 0:
        raise _NotApplicable("the theorem is for the complete graph with equal weights")
    return float(graph.weights[0])
