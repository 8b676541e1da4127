"""A Gaussian graphical model whose variables fuse."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf_shrinkage, log_likelihood, shrunk_covariance

from fusionkit._graphs.graph import Graph
from fusionkit._models.axes import standardized
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._models.graphical.criterion import BlockCorrelations
from fusionkit._models.graphical.exchangeable import Exchangeable
from fusionkit._models.graphical.stein_loss import SteinLoss, precision_in
from fusionkit._prox.block import Block
from fusionkit._results.summary import Wording
from fusionkit._results.text import TextTable
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_choice, check_integer, check_number
from fusionkit.selection._criteria import ModelBIC

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Below this share of the largest, an eigenvalue's inverse leaves too few digits for a certificate.
_SINGULAR = 1e-10
# The section ``variable_ablations`` of benchmarks/variables_and_holes.py shows what these two earn.
#: Times p / n, what is added to the eigenvalues of the correlation before their logarithm is taken.
RIDGE = 0.25
#: The most by which an edge's length raises or lowers its weight.
WEIGHT_RANGE = 1e3
_MOST_TABULATED = 8
_BYTES_PER_PAIR = 800  # as measured


@estimator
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
        the least BIC, among those with at most ``p / 2`` clusters. The deviance is divided by its dispersion
        in the finest of them. A variable may then be alone, unless ``min_cluster_size`` is given.
    shrinkage : float or "auto", default 0.0
        With a share s from 0 to 1, ``(1 - s) R + s I`` stands for R. "auto" takes Ledoit and Wolf's share.
        So does 0 if R is singular, as it is with no more rows than columns, with a warning.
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
    {model_fitted}

    Notes
    -----
    The rows of ``result_`` are the variables. Its ``centroids`` are O, with T's diagonal as a last column.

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

    precision_: Floats = set_by_fit()
    covariance_: Floats = set_by_fit()
    partial_correlations_: Floats = set_by_fit()
    location_: Floats = set_by_fit()
    shrinkage_: float = set_by_fit()

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit the precision matrix and cluster the columns of ``X``. ``y`` is ignored."""
        options, data = self._options(), read_rows(self, X, reset=True)
        n, p = data.shape
        _check_table(data)
        if self.n_clusters is not None:
            check_integer(f"n_clusters, for n_features={p},", self.n_clusters, low=1, high=p)
        self.location_, scales, rows = standardized(data.values)
        sample = rows.T @ rows / n
        values, vectors = np.linalg.eigh(sample)
        self.shrinkage_ = share = self._share(data, rows, values, vectors)
        self._correlation, self._n_rows = shrunk_covariance(sample, share), n
        logs = np.log(share + (1 - share) * values + RIDGE * p / n)
        places = _with_likely_diagonal(vectors * logs @ vectors.T)
        graph = self._graph_of(places, "column")
        if self.graph is None and self.gamma is None:
            graph = _sharpened(graph, places)
        objective = SteinLoss.on(self._correlation, graph, options.gamma)
        spec = spec_of_objective(
            objective, options, title="Clustered graphical model", loss_name="Stein",
            layout=Layout.whole(_named(objective.first, data)), coordinates=places, graph=graph,
        )  # fmt: skip
        refusal = "A graphical model clusters its own columns, and no new ones."
        spec = replace(spec, rows_are="columns", cannot_predict=refusal)
        if self.gamma is None:
            # Pooling is shrinkage enough. A little keeps a copied column finite, and more would hide blocks.
            correlation = shrunk_covariance(sample, min(share, 1 / n))
            tree, most = spec.trees[0].with_least_size(1), max(p // 2, 2)
            blocks = BlockCorrelations(correlation, n, tree.labels(tree.counts(most)[-1]), objective.log_det)
            rule = ModelBIC(of_refit=lambda cut: blocks.bic(np.asarray(cut.labels[0])), max_clusters=most)
            self._fit(spec, rule)
            pooled = Exchangeable.nearest(self._correlation, blocks.without_strays(self.labels_))
            precision = pooled.inverse().full()
        else:
            precision = precision_in(np.array(self._fit(spec).centroids))
        units = np.outer(scales, scales)
        self.precision_, self.covariance_ = precision / units, np.linalg.inv(precision) * units
        self.partial_correlations_ = _partial_correlations(precision)
        return self

    def score(self, X: TableLike, y: object = None) -> float:
        """Return the mean Gaussian log-likelihood of the rows of ``X``. ``y`` is ignored."""
        rows = read_rows(self, X, reset=False).values - self.location_
        return float(log_likelihood(rows.T @ rows / len(rows), self.precision_))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":  # type: ignore[override]
        """Draw the partial correlations by cluster: the fitted above the diagonal, the sample's below."""
        from fusionkit.plot._variables import partial_correlations

        names, sample = self._fitted().names[0], _partial_correlations(np.linalg.inv(self._correlation))
        return partial_correlations(self.partial_correlations_, sample, self.labels_, names, ax)

    def _wording(self) -> Wording:
        """Return the summary's facts about the data and shrinkage, and its table of partial correlations."""
        size, share = f"{self._n_rows:,} x {len(self.labels_):,}", f"{self.shrinkage_:.3g}"
        is_small = self.n_clusters_ <= _MOST_TABULATED
        tables = [_block_table(self.partial_correlations_, self.labels_)] if is_small else []
        return Wording({"Data": size, "Standardised": "yes", "Shrinkage": share}, tables)

    def _options(self) -> Options:
        """Return the common options, with clusters of one variable allowed if BIC is to choose."""
        # BIC can judge a cluster of one variable, so nothing need join another for being small.
        options = super()._options()
        is_chosen = self.n_clusters is None and self.gamma is None
        return replace(options, min_cluster_size=options.min_cluster_size or 1) if is_chosen else options

    def _share(self, data: Data, rows: Floats, values: Floats, vectors: Floats) -> float:
        """Return the share of shrinkage for standardised ``rows``, whose correlations have these eigenpairs.

        It is the caller's, unless that is "auto" or leaves the matrix singular. Then it is Ledoit and Wolf's.
        """
        least = _SINGULAR * values[-1]
        if isinstance(self.shrinkage, str):
            check_choice("shrinkage, if not a number,", self.shrinkage, ["auto"])
        elif values[0] + check_number("shrinkage", self.shrinkage, low=0, high=1, open_high=True) > least:
            return float(self.shrinkage)
        else:
            n, p = rows.shape
            tied = data.slices(1, np.flatnonzero(np.abs(vectors[:, 0]) > np.sqrt(least)))
            cause = f"{tied} are collinear" if n > p else f"X has only {n:,} rows for {p:,} columns"
            warn(f"The covariance is singular: {cause}. It is shrunk, as with shrinkage='auto'.")
        return float(max(ledoit_wolf_shrinkage(rows, assume_centered=True), least))


def _check_table(data: Data) -> None:
    """Refuse a table whose columns have no correlations that can be computed and held."""
    (n, p), table = data.shape, data.values
    if n < 2 or p < 2:
        raise ValueError(f"Correlations need two rows and two columns, but n_samples={n} and n_features={p}.")
    require_memory(_BYTES_PER_PAIR * p**2, f"A graphical model of {p:,} variables", "Use fewer columns.")
    if n == p > 2 and np.ptp(table) and (table.diagonal() > 0).all() and np.allclose(table, table.T, atol=0):
        raise ValueError(
            "X looks like a covariance or a correlation matrix. Pass the observations, with a row for each."
        )
    half_ranges = np.ptp(table / 2, axis=0)
    if (constant := np.flatnonzero(half_ranges <= 1e-15 * np.abs(table[0]))).size:
        raise ValueError(
            f"X is constant in {data.slices(1, constant)}. What is constant has no correlations: drop it."
        )
    if (wild := np.flatnonzero(np.abs(np.log10(half_ranges)) > 140)).size:
        raise ValueError(f"The variance or precision of {data.slices(1, wild)} would overflow. Rescale X.")


def _with_likely_diagonal(matrix: Floats) -> Floats:
    """Return the matrix with each diagonal entry replaced by its row's other entry of the largest size.

    The true diagonal would part all rows alike. This one stands for the row's entries at its own cluster.
    """
    rows = matrix - np.diag(matrix.diagonal())
    return rows + np.diag(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])


def _sharpened(graph: Graph, places: Floats) -> Graph:
    """Return the graph with its weights divided by their edges' squared lengths, over the median.

    A block with fewer members than a node has neighbours would otherwise be tied as firmly to others.
    """
    squares = Block(0, graph.edges, graph.weights).lengths(places) ** 2
    ratios = np.clip(squares / (np.median(squares) or 1.0), 1 / WEIGHT_RANGE, WEIGHT_RANGE)
    return Graph(graph.n_nodes, graph.edges, graph.weights / ratios)


def _named(unknown: Floats, data: Data) -> Data:
    """Return the matrix ``unknown`` with the table's column names on both axes, and last "(diagonal)"."""
    names = data.names[1]
    wider = None if names is None else (*names, "(diagonal)")
    return Data(
        unknown, (names, pd.Index(wider, tupleize_cols=False) if data.is_pandas else wider), data.is_pandas
    )


def _partial_correlations(precision: Floats) -> Floats:
    """Return ``-T_ij / sqrt(T_ii T_jj)`` for the precision matrix T, with ones on the diagonal."""
    roots = np.sqrt(np.abs(precision.diagonal()))
    partial = -precision / np.outer(roots, roots)
    np.fill_diagonal(partial, 1.0)
    return partial


def _block_table(partial: Floats, labels: Ints) -> TextTable:
    """Return the table of the mean partial correlation of two columns, for each pair of clusters."""
    pairs = pd.DataFrame(partial).mask(np.eye(len(labels), dtype=bool))
    means = pairs.groupby(labels).mean().T.groupby(labels).mean().map("{:.3f}".format).replace("nan", "")
    rows = means.reset_index().astype(str).to_numpy().tolist()
    return TextTable(
        "Partial correlation of two columns, by their clusters", ["cluster", *map(str, means)], rows
    )
