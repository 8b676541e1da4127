"""A regression with a coefficient vector at each node of a graph."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.regression import Coefficients
from fusionkit._graphs.build import build_graph
from fusionkit._graphs.graph import Graph
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.regression.columns import Columns, as_list, chosen_columns, with_intercept
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.nodes import side_by_side
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.varying import VaryingModel, VaryingRegression
from fusionkit._spec.information import label_cost
from fusionkit._utils.types import Floats, Ints, Mask, TableLike
from fusionkit._utils.validation import check_flag, check_number

#: The ridge of the regression on a row's neighbourhood, in rows' worth of information.
_LOCAL_RIDGE = 0.05
_LIGHTEST_EDGE = 1e-4


@estimator
class NetworkLasso(VaryingModel):
    """Give each row its own coefficients, and fuse them along a graph (Hallac, Leskovec and Boyd 2015).

    It minimises ``sum_i loss(y_i, c_i + x_i' b_i) + ridge / 2 * ||b_i||^2`` plus
    ``gamma * sum(w_ij * ||(c_i, b_i) - (c_j, b_j)||)``. Full fusion gives the pooled ridge regression with
    the penalty ``n * ridge``. A row's weight multiplies its ridge as well as its loss. Unless ``gamma`` is
    given, the varying columns are scaled to a mean square of 1 for the fit, so that units do not matter.

    A new row takes the coefficients of the nearest fitted row: nearest in ``locations`` if :meth:`fit` was
    given those, and else in ``X``.

    Parameters
    ----------
    {strength}
    {regression_select}
    separate : bool, default False
        Whether each coefficient has a partition of its own. The penalty is then the sum over the coefficients
        of ``gamma * sum(w_ij * |b_ik - b_jk|)``, and ``n_clusters`` counts the clusters of them all.
    shared : list of int or str, optional
        The columns whose coefficients all rows have in common, and which bear no ridge. "Intercept" may
        be among them.
    ridge : float, optional
        Makes the solution unique where little is fused, and stays in the refit. By default a thousandth of
        each column's mean square, so that units do not matter.
    fit_intercept : bool, default True
    {regression_loss}
    graph : Graph or matrix of weights, optional
        By default, the nearest neighbours in ``locations``, or in ``X``, with less weight where the
        regressions on two rows' neighbourhoods differ. The columns are then centred for the fit, or, if
        ``separate``, each coefficient has weights of its own, on the scale of its column.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        If ``separate``, of shape (n, varying terms), with the clusters of each term numbered from 0.
    coef_ : ndarray of shape (n, p)
    intercept_ : ndarray of shape (n,)
    cluster_coef_ : ndarray of shape (n_clusters, varying terms)
        Refitted, with any intercept first. If ``separate``, a dict from each term to one value per cluster.
    {model_fitted}

    References
    ----------
    - Hallac, Leskovec and Boyd (2015). Network lasso: clustering and optimization in large graphs.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> x, place = np.random.default_rng(0).normal(size=(60, 1)), np.arange(60.0)
    >>> y = np.where(place < 30, 2, -2) * x[:, 0]
    >>> model = fk.NetworkLasso(2, fit_intercept=False).fit(x, y, locations=place)
    >>> model.predict([[1.0], [1.0]], locations=[5, 55]).round().tolist()
    [2.0, -2.0]
    """

    separate: bool = False
    shared: Columns = None
    ridge: float | None = None
    fit_intercept: bool = True

    coef_: Floats = set_by_fit()
    cluster_coef_: Floats | dict[str, Floats] = set_by_fit()
    intercept_: Floats = set_by_fit()

    _fuses_rows = True
    _further = "locations"
    __metadata_request__fit: ClassVar = {"locations": True}
    __metadata_request__predict: ClassVar = {"locations": True}
    __metadata_request__score: ClassVar = {"locations": True}

    @with_shared_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        locations: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Fit to ``X`` and ``y``.

        Parameters
        ----------
        {training_data}
        locations : array-like of shape (n,) or (n, d), optional
            Coordinates of each row, such as places, times or dates.
        {row_arguments}
        """
        return self._fit_to(X, y, locations, sample_weight, offset, exposure, strata)

    def predict(
        self,
        X: TableLike,
        locations: TableLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """Return the expected outcome, with the coefficients of the nearest fitted row."""
        return self._predict(X, locations=locations, offset=offset, exposure=exposure)

    def _formulate(self, rows: Rows) -> Formulation:
        """Return the problem whose nodes are ``rows``, or if ``separate``, each coefficient of each row."""
        n, masses, varies = len(rows), rows.masses, self._varying_columns(rows)
        self._node_places = places = self._places(rows)
        graph = self._given_graph(rows.source, self._rows.source)
        model = VaryingRegression(
            self, rows, varies, self.fit_intercept,
            centres_varying=not (check_flag("separate", self.separate) or graph),
            ridge=None if self.ridge is None else check_number("ridge", self.ridge, low=0),
        )  # fmt: skip
        regression, terms = model.regression, model.terms
        graphs = [graph] * len(terms) if graph else self._default_graphs(model)
        if self.separate:
            # Each coefficient of each row is a node, term by term.
            order = np.arange(n * len(terms)).reshape(n, -1).T.ravel()
            first, ridge = (values.T.reshape(-1, 1) for values in (regression.first, regression.ridge))
            regression = replace(
                regression, design=regression.design[:, order], first=first, ridge=ridge, centre=0 * first
            )
            # The terms' copies of the places lie so far apart that no outlier joins another term's cluster.
            strides = order % len(terms) * (2 * np.ptp(places, axis=0).sum() or 1.0)
            spec = self._spec_of(
                regression, ["coef"], [f"{term}: {row}" for term in terms for row in rows.index],
                masses=None if masses is None else np.tile(masses, len(terms)),
                coordinates=np.column_stack([places[order // len(terms)], strides]),
                graph=side_by_side(graphs),
            )  # fmt: skip
        else:
            spec = self._spec_of(regression, terms, rows, coordinates=places, graph=graphs[0])

        def adopt(labels: Ints, fit: Coefficients, refit: Coefficients) -> None:
            """Set the attributes from the nodes' labels, the coefficients to report, and their refit."""
            if self.separate:
                fit, refit = (each._replace(fused=each.fused.reshape(-1, n).T) for each in (fit, refit))
                labels = np.column_stack([pd.factorize(each)[0] for each in labels.reshape(-1, n)])
            note = "The ridge is left out here, unlike in cluster_coef_." * (self.ridge != 0)
            self._keep_nodes(model, labels, fit, refit, note)
            table = self._table[self._nodes(self._rows)]
            self.coef_, self.intercept_ = (
                table[:, int(self.fit_intercept) :],
                table[:, 0] * self.fit_intercept,
            )

        def cost(labels: Ints) -> float:
            """Return the code length of the rows' labels in nats, given those of their neighbours."""
            return sum(label_cost(part, graphs[0], masses) for part in labels.reshape(-1, n))

        return Formulation(spec, model.outcome, model.pooled_eta, adopt, cost)

    def _varying_columns(self, rows: Rows) -> Mask:
        """Return which columns have a coefficient for each row, with any intercept first."""
        shared = as_list(self.shared)
        slopes = [column for column in shared if column != "Intercept" or not self.fit_intercept]
        varies = ~chosen_columns("shared", slopes, rows.names)
        if self.fit_intercept:
            varies = np.r_["Intercept" not in shared, varies]
        if not varies.any():
            raise ValueError("Nothing varies along the graph: leave some coefficient out of shared.")
        return varies

    def _default_graphs(self, model: VaryingRegression) -> list[Graph]:
        """Return the neighbours' graph, with light edges where local regressions differ, for each term.

        There is only one if the coefficients fuse as a vector.
        """
        # Weights by distance would pull the borders towards chance gaps.
        graph = build_graph(self._node_places, weights="uniform")
        whitened, by_term = _local_differences(graph, model)
        squares = by_term**2 * model.squares if self.separate else np.sum(whitened**2, axis=1, keepdims=True)
        # An edge has a quarter of its weight left at twice the root mean square difference.
        weights = (1 + squares / (4 * squares.sum() / max(squares.size, 1) or 1.0)) ** -2
        weights = np.maximum(weights, _LIGHTEST_EDGE) * (np.sqrt(model.squares) if self.separate else 1)
        return [Graph(graph.n_nodes, graph.edges, column) for column in weights.T]

    def _places(self, rows: Rows) -> Floats:
        """Return the locations of ``rows``, or their columns if they have none."""
        if rows.further is None and not rows.names:
            raise ValueError("A model with only an intercept needs locations.")
        return rows.X.values if rows.further is None else np.ascontiguousarray(rows.further)

    def _columns_of(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Return the columns of ``rows``, led by any intercept, and their names."""
        return with_intercept(rows.X.values, rows.names, self.fit_intercept)

    def _members(self) -> pd.DataFrame:
        """Return a frame with the cluster of each fitted row, or if ``separate``, of each of its terms."""
        if not self.separate:
            return pd.DataFrame({"node": self._rows.index, "cluster": self.labels_})
        table = pd.DataFrame(
            self.labels_, self._rows.index.to_flat_index().rename("node"), list(self.cluster_coef_)
        )
        table = table.melt(var_name="term", value_name="cluster", ignore_index=False)
        return table.reset_index()[["term", "node", "cluster"]]


def _local_differences(graph: Graph, model: VaryingRegression) -> tuple[Floats, Floats]:
    """Return for each edge how the regressions about its two ends differ, in whitened and given columns."""
    weights = model.outcome.working_weights(model.pooled_eta)
    # One Newton step from the pooled fit is a least-squares problem, here in whitened columns.
    rows, factor = np.linalg.qr(np.sqrt(weights)[:, None] * model.varying)
    rows *= np.sqrt(n := len(weights))
    target = -model.outcome.gradient(model.pooled_eta) / np.sqrt(weights)
    near = (graph.adjacency() + sparse.eye_array(n)).tocsr()
    if not len(graph.edges) or 2 * rows.shape[1] > near.nnz / n:
        return (np.zeros((len(graph.edges), len(model.terms))),) * 2  # too few neighbours to tell them apart
    grams = np.stack([near @ (rows * column[:, None]) for column in rows.T], axis=1)
    sums = near @ (rows * target[:, None])
    fits = np.linalg.solve(grams + _LOCAL_RIDGE * np.eye(rows.shape[1]), sums[..., None])[..., 0]
    # A neighbourhood across a border fits badly, so a row takes the best one that it belongs to.
    row, centre = near.nonzero()
    squares = (target[row] - np.vecdot(rows[row], fits[centre])) ** 2
    costs = squares + (np.bincount(centre, squares) / np.bincount(centre))[centre]
    steps = np.subtract(*fits[centre[np.lexsort((costs, row))[near.indptr[:-1]]]][graph.edges.T])
    return steps, steps @ np.linalg.pinv(factor).T
