"""A Gaussian graphical model whose variables fuse."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform
from sklearn.covariance import ledoit_wolf_shrinkage, log_likelihood, shrunk_covariance
from sklearn.utils.validation import check_is_fitted

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._graphs.graph import Graph
from fusionkit._models.axes import standardized
from fusionkit._models.estimator import FusionModel
from fusionkit._models.graphical.exchangeable import Exchangeable
from fusionkit._models.graphical.stein_loss import SteinLoss, precision_in
from fusionkit._prox.partition import Partition
from fusionkit._results.summary import Wording, format_counts, summarise_fit
from fusionkit._results.text import Summary, TextTable
from fusionkit._spec.information import label_cost
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import Options, read_graph
from fusionkit._spec.relevance import FALSE_ALARMS
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_choice, check_integer, check_number
from fusionkit.selection._cut import Cut
from fusionkit.selection._selector import Selector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The p x p arrays that a fit on the default graph holds at its peak, as measured.
_COPIES = 100
#: Below this share of the largest, an eigenvalue's inverse leaves too few digits for a certificate.
_SINGULAR = 1e-10
#: Times p / n, what is added to the eigenvalues of the correlation before their logarithm is taken.
_RIDGE = 0.25
_FILLING_NEIGHBORS = 3
#: The most by which an edge's length raises or lowers its weight.
_WEIGHT_RANGE = 1e3
_MOST_TABULATED = 8


@with_shared_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class ClusteredGraphicalModel(FusionModel):
    """Estimate a precision matrix, and cluster the columns of ``X`` by their partial correlations.

    With R the correlation matrix of the p columns, it minimises::

        tr(R T) - log det(R T) - p  +  gamma * sum(w_ij * sqrt(||O_i - O_j||^2 + (T_ii - T_jj)^2))

    over symmetric matrices T and O that agree off the diagonal. The diagonal of O is free. Variables fuse
    if they have the same partial correlation with every other one, and the same partial variance, so T and
    its inverse become constant on blocks. The problem is convex, and ``gamma=0`` gives the inverse of the
    sample covariance (with divisor n). Units do not matter but signs do, so reverse any reversed scale.

    The papers' penalties set entries i and j aside when they compare rows i and j, so each pair needs a
    difference of its own. Here those entries meet O's free diagonal, and whole rows are compared, as the
    operator requires. So the blocks have the papers' form, but the estimate at a given gamma is not theirs.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters of columns.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, the partition is the one whose refit has
        the least ICL, among those with at most ``min(p / 2, max(10, 2 * sqrt(p)))`` clusters, plus one for
        each further independent block. A variable may then be alone, unless ``min_cluster_size`` is given.
    shrinkage : float or "auto", default 0.0
        With a share s from 0 to 1, ``(1 - s) R + s I`` stands for R. "auto" takes Ledoit and Wolf's share.
        A singular covariance, as with no more rows than columns, is refused without it.
    graph : Graph or matrix of weights, optional
        Among the columns. By default, the default graph of the rows of R's matrix logarithm, which has the
        blocks of T and far less noise. Unless ``gamma`` is given, each weight is divided by its edge's
        squared length, over the median.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (p,)
        The cluster of each column. ``result_.labels`` has their names.
    precision_, covariance_ : ndarray of shape (p, p)
        In the units of ``X``. At a given ``gamma`` they come from the minimiser, and else from the
        maximum of the likelihood on the clusters. A variable that a count forces into a cluster is fitted
        alone if its correlations are nearer to zero than to that cluster's.
    partial_correlations_ : ndarray of shape (p, p)
    location_ : ndarray of shape (p,)
    shrinkage_ : float
    n_clusters_ : int
    gamma_, objective_, gap_ : float
    converged_ : bool
    n_iter_ : int
    result_ : Fit
        Its rows are the variables, and its ``centroids`` are O with the diagonal of T as a last column.
    path_ : Path
        The same along all gammas. :meth:`linkage` gives its tree.

    References
    ----------
    - Yao and Allen (2019). Clustered Gaussian graphical model via symmetric convex clustering.
    - Touw, Alfons, Groenen and Wilms (2024). Clusterpath Gaussian graphical modeling.
    - After Wilms and Bien (2022), for a precision matrix as fused rows plus a diagonal.
    - After Ledoit and Wolf (2004), for the share of shrinkage.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> rng = np.random.default_rng(0)
    >>> X = np.repeat(rng.normal(size=(300, 2)), 4, axis=1) + rng.normal(size=(300, 8))
    >>> fk.ClusteredGraphicalModel(2).fit(X).labels_.tolist()
    [0, 0, 0, 0, 1, 1, 1, 1]
    """

    shrinkage: float | Literal["auto"] = 0.0

    precision_: Floats = field(init=False)
    covariance_: Floats = field(init=False)
    partial_correlations_: Floats = field(init=False)
    location_: Floats = field(init=False)
    shrinkage_: float = field(init=False)

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit the precision matrix and cluster the columns of ``X``. ``y`` is ignored."""
        options, data = self._options(), read_rows(self, X, reset=True)
        n, p = _checked_shape(data)
        if self.n_clusters is not None:
            check_integer(f"n_clusters, for n_features={p},", self.n_clusters, low=1, high=p)
        means, scales, rows = standardized(data.values)
        share, sample = self._share(rows), rows.T @ rows / n
        correlation = shrunk_covariance(sample, share)
        values, vectors = np.linalg.eigh(correlation)
        _refuse_singular(data, values, vectors)
        places = _with_likely_diagonal(vectors * np.log(values + _RIDGE * p / n) @ vectors.T)
        graph = self._graph_of(places) if self.graph is None else read_graph(self.graph, p, "column")
        if self.graph is None and self.gamma is None:
            graph = _sharpened(graph, places)
        objective = SteinLoss.on(correlation, graph, options.gamma)
        spec = spec_of_objective(
            objective, options, title="Clustered graphical model", loss_name="Stein",
            layout=Layout.whole(_named(objective.first, data)), coordinates=places, graph=graph,
        )  # fmt: skip
        refusal = "A graphical model clusters its own columns, and no new ones."
        spec = replace(spec, rows_are="columns", cannot_predict=refusal)
        # Pooling is shrinkage enough. A little keeps a copied column finite, and more would hide the blocks.
        rule = _ICL(
            correlation=shrunk_covariance(sample, min(share, 1 / n)),
            n_rows=n,
            max_clusters=_most_clusters(sample, n),
        )
        self._fit(spec, rule)
        if self.gamma is None:
            precision = Exchangeable.nearest(correlation, rule.without_strays(self.labels_)).inverse().full()
        else:
            precision = precision_in(self._estimate())
        units = np.outer(scales, scales)
        self.precision_ = precision / units
        self.covariance_ = Exchangeable.nearest(precision, objective.labels).inverse().full() * units
        self.partial_correlations_ = _partial_correlations(precision)
        self.location_, self.shrinkage_ = means, share
        self._correlation, self._n_rows = correlation, n
        return self

    def score(self, X: TableLike, y: object = None) -> float:
        """The mean Gaussian log-likelihood of the rows of ``X``. ``y`` is ignored."""
        rows = read_rows(self, X, reset=False).values - self.location_
        return float(log_likelihood(rows.T @ rows / len(rows), self.precision_))

    def summary(self) -> Summary:
        """A report of the clusters of columns, their partial correlations, and what convergence rests on."""
        check_is_fitted(self, "result_")
        fit = self.result_
        facts = {
            "Data": format_counts([self._n_rows, len(self.labels_)]),
            "Standardised": "yes",
            "Shrinkage": f"{self.shrinkage_:.3g}",
        }
        tables = [_block_table(self.partial_correlations_, self.labels_)] * (
            self.n_clusters_ <= _MOST_TABULATED
        )
        return summarise_fit(fit._spec, fit._cut, fit._centers, Wording(facts, tables))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the partial correlations by cluster: the fitted above the diagonal, the sample's below."""
        from fusionkit.plot._variables import partial_correlations

        check_is_fitted(self, "result_")
        sample = _partial_correlations(np.linalg.inv(self._correlation))
        return partial_correlations(
            self.partial_correlations_, sample, self.labels_, self.result_.names[0], ax
        )

    def _options(self) -> Options:
        # ICL can judge a cluster of one variable, so nothing need join another for being small.
        options = super()._options()
        is_chosen = self.n_clusters is None and self.gamma is None
        return replace(options, min_cluster_size=options.min_cluster_size or 1) if is_chosen else options

    def _share(self, rows: Floats) -> float:
        if isinstance(self.shrinkage, str):
            check_choice("shrinkage, if not a number,", self.shrinkage, ["auto"])
            return float(ledoit_wolf_shrinkage(rows, assume_centered=True))
        return check_number("shrinkage", self.shrinkage, low=0, high=1, open_high=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class _ICL(Selector):
    """The BIC of the refit, whose covariance is the mean of R on each block, plus the cost of the labels."""

    correlation: Floats
    n_rows: int

    _name, _score_name = "icl", "ICL"

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        return self.of_labels(np.asarray(cut.labels[0]))

    def of_labels(self, labels: Ints) -> float:
        pooled = Exchangeable.nearest(self.correlation, labels)
        price = math.log(self.n_rows) * pooled.n_parameters + 2 * label_cost(labels)
        return self.n_rows * pooled.log_det() + price

    def without_strays(self, labels: Ints) -> Ints:
        """Set alone each variable whose correlations are nearer to 0 than to its cluster's, if ICL agrees."""
        pooled = Exchangeable.nearest(self.correlation, labels).full()
        to_zero, to_pooled = (
            np.sum((self.correlation - other) ** 2, axis=1) for other in (np.eye(len(labels)), pooled)
        )
        for variable in np.flatnonzero(to_zero < to_pooled):
            alone = np.where(np.arange(len(labels)) == variable, -1, labels)
            labels = min(labels, np.unique(alone, return_inverse=True)[1], key=self.of_labels)
        return labels


def _most_clusters(correlation: Floats, n_rows: int) -> int:
    """Return the usual limit, plus one for each further block that is uncorrelated with all the others."""
    p = len(correlation)
    is_related = np.abs(correlation) * math.sqrt(n_rows) > stats.norm.isf(FALSE_ALARMS / p**2)
    n_blocks = np.count_nonzero(np.bincount(connected_components(is_related)[1]) > 1)
    return max(int(min(p / 2, max(10, 2 * math.sqrt(p)))) + max(int(n_blocks) - 1, 0), 2)


def _sharpened(graph: Graph, places: Floats) -> Graph:
    """Return the graph with its weights divided by their edges' squared lengths, over the median.

    A block with fewer members than a node has neighbours would otherwise be tied as firmly to others.
    """
    squares = _squared_distances(places)[tuple(graph.edges.T)]
    ratios = np.clip(squares / (np.median(squares) or 1.0), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
    return Graph(graph.n_nodes, graph.edges, graph.weights / ratios)


def _checked_shape(data: Data) -> tuple[int, int]:
    n, p = data.shape
    if n < 2 or p < 2:
        raise ValueError(f"Correlations need two rows and two columns, but n_samples={n} and n_features={p}.")
    require_memory(8.0 * _COPIES * p**2, f"A graphical model of {p:,} variables", "Use fewer columns.")
    if n == p > 2 and _is_covariance(data.values):
        raise ValueError(
            "X looks like a covariance or a correlation matrix. Pass the observations, with a row for each."
        )
    low, high = data.values.min(axis=0), data.values.max(axis=0)
    if (constant := np.flatnonzero(high / 2 - low / 2 <= 1e-15 * np.abs(high))).size:
        raise ValueError(
            f"X is constant in {data.slices(1, constant)}. What is constant has no correlations: drop it."
        )
    if (wild := np.flatnonzero(np.abs(np.log10(high / 2 - low / 2)) > 140)).size:
        raise ValueError(f"The variance or precision of {data.slices(1, wild)} would overflow. Rescale X.")
    return n, p


def _is_covariance(square: Floats) -> bool:
    is_varied = bool(np.ptp(square) and (square.diagonal() > 0).all())
    return is_varied and np.allclose(square, square.T, rtol=1e-6, atol=0)


def _refuse_singular(data: Data, values: Floats, vectors: Floats) -> None:
    if values[0] > _SINGULAR * values[-1]:
        return
    (n, p), loads = data.shape, np.abs(vectors[:, 0])
    cause, other = f"X has only {n:,} rows for {p:,} columns", ""
    if n > p:
        tied = data.slices(1, np.flatnonzero(loads > 1e-3 * loads.max()))
        cause, other = f"{tied} are collinear", ", or drop one of them"
    raise ValueError(f"The covariance is singular: {cause}. Pass shrinkage='auto' or a larger share{other}.")


def _with_likely_diagonal(matrix: Floats) -> Floats:
    """Each diagonal entry set to the mean of its row's entries at the rows that are most like it."""
    rows, squares = matrix - np.diag(matrix.diagonal()), _squared_distances(matrix)
    nearest = np.argsort(squares, axis=1)[:, : min(_FILLING_NEIGHBORS, len(rows) - 1)]
    return rows + np.diag(np.take_along_axis(rows, nearest, axis=1).mean(axis=1))


def _squared_distances(matrix: Floats) -> Floats:
    """Return those between the rows, without the entries of the pair itself. The diagonal is infinite."""
    rows = matrix - np.diag(matrix.diagonal())
    return squareform(pdist(rows, "sqeuclidean")) - 2 * rows**2 + np.diag(np.full(len(rows), np.inf))


def _named(unknown: Floats, data: Data) -> Data:
    names = data.names[1]
    if names is None:
        return Data(unknown, (None, None))
    wider = (*names, "(diagonal)")
    return Data(
        unknown, (names, pd.Index(wider, tupleize_cols=False) if data.is_pandas else wider), data.is_pandas
    )


def _partial_correlations(precision: Floats) -> Floats:
    roots = np.sqrt(np.abs(precision.diagonal()))
    partial = -precision / np.outer(roots, roots)
    np.fill_diagonal(partial, 1.0)
    return partial


def _block_table(partial: Floats, labels: Ints) -> TextTable:
    blocks, pairs = Partition((labels, labels)), 1 - np.eye(len(labels))
    rows = [
        [str(cluster), *(f"{total / count:.3f}" if count else "" for total, count in zip(*row, strict=True))]
        for cluster, row in enumerate(zip(blocks.sum(pairs * partial), blocks.sum(pairs), strict=True))
    ]
    return TextTable(
        "Partial correlation of two columns, by their clusters", ["cluster", *(row[0] for row in rows)], rows
    )
