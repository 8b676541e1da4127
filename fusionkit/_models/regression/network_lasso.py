"""A regression with a coefficient vector at each node of a graph."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._graphs.build import build_graph
from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.base import FusionRegression, with_regression_parameters
from fusionkit._models.regression.columns import (
    Columns,
    chosen_columns,
    split_names,
    with_intercept,
    without_aliases,
)
from fusionkit._models.regression.dispersion import Dispersion
from fusionkit._models.regression.formulation import (
    Formulation,
    FusedDesign,
    by_cluster,
    layout_of,
    memberships,
    nodes_or_nearest,
    side_by_side,
    with_copies_alike,
)
from fusionkit._models.regression.linear import Centring, DesignRegression, Linear, UnitRegression
from fusionkit._models.regression.outcome import Outcome, pooled_fit
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.unfused import Coefficients
from fusionkit._spec.information import label_cost
from fusionkit._utils.types import Floats, Ints, Mask, TableLike
from fusionkit._utils.validation import check_flag, check_number

_RIDGE_SHARE = 1e-3
_RIDGE = 0.05  # in rows' worth of information
_SCALE = 2.0  # in root mean square differences
_LIGHTEST = 1e-4


def local_differences(
    graph: Graph, outcome: Outcome, design: Floats, pooled: Floats
) -> tuple[Floats, Floats]:
    """How the regressions about the ends of each edge differ: in whitened columns, and in those given."""
    n, bend = len(design), outcome.curvature(pooled)
    bend = np.maximum(bend, 1e-3 * bend.mean() or 1.0)
    # One Newton step from the pooled fit is a least-squares problem, here in whitened columns.
    left, values, right = np.linalg.svd(np.sqrt(bend)[:, None] * design, full_matrices=False)
    kept = values > 1e-9 * values[0]
    rows, target = np.sqrt(n) * left[:, kept], -outcome.gradient(pooled) / np.sqrt(bend)
    near = (graph.adjacency() + sparse.eye_array(n)).tocsr()
    if not len(graph.edges) or not 0 < 2 * rows.shape[1] <= near.nnz / n:
        return (np.zeros((len(graph.edges), design.shape[1])),) * 2  # too few neighbours to tell them apart
    grams = np.stack([near @ (rows * column[:, None]) for column in rows.T], axis=1)
    fits = np.linalg.solve(
        grams + _RIDGE * np.eye(rows.shape[1]), (near @ (rows * target[:, None]))[..., None]
    )[..., 0]
    # A neighbourhood across a border fits badly, so a row takes the best one that it belongs to.
    row, centre = near.nonzero()
    squares = (target[row] - np.einsum("ik,ik->i", rows[row], fits[centre])) ** 2
    costs = squares + (np.bincount(centre, squares) / np.bincount(centre))[centre]
    fits = fits[centre[np.lexsort((costs, row))[near.indptr[:-1]]]]
    steps = fits[graph.edges[:, 0]] - fits[graph.edges[:, 1]]
    return steps, steps / values[kept] @ right[kept]


def lighter_across(graph: Graph, squares: Floats, typical: float) -> Graph:
    """The same edges, with less weight where the ``squares`` of the differences are large."""
    weights = (1 + squares / (_SCALE**2 * typical or 1.0)) ** -2
    return Graph(graph.n_nodes, graph.edges, np.maximum(weights, _LIGHTEST))


@with_regression_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class NetworkLasso(FusionRegression):
    """Give each row its own coefficients, and fuse them along a graph (Hallac, Leskovec and Boyd 2015).

    It minimises ``sum_i loss(y_i, c_i + x_i' b_i) + ridge / 2 * ||b_i||^2`` plus
    ``gamma * sum(w_ij * ||(c_i, b_i) - (c_j, b_j)||)``. Full fusion gives the pooled ridge regression with
    the penalty ``n * ridge``. A row's weight multiplies its ridge as well as its loss.

    A new row takes the coefficients of the nearest fitted row: nearest in ``locations`` if :meth:`fit` was
    given those, and else in ``X``.

    Parameters
    ----------
    {strength}
    {select}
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

    coef_: Floats = field(init=False)
    cluster_coef_: Floats | dict[str, Floats] = field(init=False)
    intercept_: Floats = field(init=False)

    _extra = "locations"
    __metadata_request__fit: ClassVar = {"locations": True}
    __metadata_request__predict: ClassVar = {"locations": True}
    __metadata_request__score: ClassVar = {"locations": True}

    @with_regression_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        locations: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit to ``X`` and ``y``.

        Parameters
        ----------
        {training_data}
        locations : array-like of shape (n,) or (n, d), optional
            Coordinates of each row, such as places, times or dates.
        {row_arguments}
        """
        return self._fit_to(
            X, y, locations=locations, sample_weight=sample_weight, offset=offset, exposure=exposure
        )

    def predict(
        self,
        X: TableLike,
        locations: TableLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """The expected outcome, with the coefficients of the nearest fitted row."""
        return self._predict(self._read_new(X, locations=locations, offset=offset, exposure=exposure))

    def _formulate(self, rows: Rows) -> Formulation:
        given, (rows, kept) = rows, rows.condensed(merge=False)
        design, names = with_intercept(rows.X.values, rows.names, self.fit_intercept)
        self._varies = varies = self._varying_columns(rows)
        (terms, _), n, self._locations = split_names(names, varies), len(rows), _places(rows)
        keeps_penalty = check_flag("separate", self.separate) or self.graph is not None
        centring = Centring.of(
            design,
            varies,
            has_intercept=self.fit_intercept,
            keeps_penalty=keeps_penalty,
            weights=rows.weights,
        )
        design = centring.centred
        squares = np.average(design**2, axis=0, weights=rows.weights)
        squares[squares == 0] = 1
        ridge = _RIDGE_SHARE * squares
        if self.ridge is not None:
            ridge[:] = check_number("ridge", self.ridge, low=0)
        ridge[: int(self.fit_intercept)] = 0
        if self.ridge == 0:
            design = without_aliases(design, names, varies)
        outcome = self._outcome_of(rows, design)
        pooled = pooled_fit(outcome, design, self.fit_intercept)
        apart = UnitRegression(
            outcome, design[:, ~varies], pooled.shared[~varies], np.tile(pooled.shared[varies], (n, 1)),
            design[:, varies], np.arange(n), rows.weights[:, None] * ridge[varies],
        ).apart()  # fmt: skip
        regression: Linear = with_copies_alike(apart, rows)
        graph, self._node_of = self._graph_on(rows)
        graphs = (
            [graph] * len(terms)
            if graph
            else self._default_graphs(design[:, varies], pooled.eta, squares[varies])
        )
        repeats, coordinates = rows.repeats(given.n_observations), self._locations
        cost = partial(label_cost, graph=graphs[0], masses=repeats)
        if self.separate:
            regression = _one_by_one(regression)
            nodes = tuple(f"{term}: {row}" for term in terms for row in rows.index)
            spec = self._spec_of(
                regression,
                layout_of(regression.first, nodes, ["coef"]),
                coordinates=_apart(coordinates, len(terms)),
                graph=side_by_side(graphs),
                masses=None if repeats is None else np.tile(repeats, len(terms)),
            )
        else:
            layout = layout_of(regression.first, given.X.names[0], terms, kept)
            spec = self._spec_of(regression, layout, coordinates=coordinates, graph=graphs[0], masses=repeats)

        def in_given_columns(fused: Floats, shared: Floats) -> tuple[Floats, Floats]:
            return centring.undo(fused.reshape(-1, n).T if self.separate else fused, shared)

        def adopt(labels: Ints, refit: Coefficients, fused: Floats) -> None:
            refitted, self._refit_shared = in_given_columns(refit.per_unit[labels], refit.shared)
            self._coefficients = np.empty(design.shape)
            self._coefficients[:, varies], self._coefficients[:, ~varies] = in_given_columns(
                fused, self._shared_beside(regression, refit, fused)
            )
            if self.separate:
                labels = np.column_stack([pd.factorize(each)[0] for each in labels.reshape(-1, n)])
                self.cluster_coef_ = {
                    term: refitted[_firsts(labels[:, k]), k] for k, term in enumerate(terms)
                }
            else:
                self.cluster_coef_ = refitted[_firsts(labels)]
            self._node_labels, nodes = labels, self._nodes(given)
            self.labels_, self.coef_ = labels[nodes], self._coefficients[nodes, int(self.fit_intercept) :]
            self.intercept_ = self._coefficients[nodes, 0] if self.fit_intercept else np.zeros(len(nodes))

        return Formulation(
            spec=spec,
            regression=regression,
            outcome=outcome,
            dispersion=Dispersion(outcome, pooled.eta, given, kept),
            adopt=adopt,
            label_cost=lambda labels: sum(map(cost, labels.reshape(-1, n))),
            fuses_rows=True,
        )

    def _varying_columns(self, rows: Rows) -> Mask:
        listed = (
            [self.shared]
            if isinstance(self.shared, str | int)
            else list(() if self.shared is None else self.shared)
        )
        slopes = [column for column in listed if column != "Intercept" or not self.fit_intercept]
        varies = ~chosen_columns("shared", "all" if "all" in slopes else slopes, rows.names)
        if self.fit_intercept:
            varies = np.r_["Intercept" not in listed, varies]
        if not varies.any():
            raise ValueError("Nothing varies along the graph: leave some coefficient out of shared.")
        return varies

    def _default_graphs(self, varying: Floats, pooled: Floats, squares: Floats) -> list[Graph]:
        """One for all the coefficients, or one for each."""
        # Weights by distance would pull the borders towards chance gaps.
        graph = build_graph(self._locations, weights="uniform")
        whitened, by_term = local_differences(graph, self._outcome, varying, pooled)
        steps = by_term**2 * squares if self.separate else np.sum(whitened**2, axis=1, keepdims=True)
        graphs = [lighter_across(graph, column, steps.sum() / max(steps.size, 1)) for column in steps.T]
        return (
            [graph.scaled(size) for graph, size in zip(graphs, np.sqrt(squares), strict=True)]
            if self.separate
            else graphs
        )

    def _nodes(self, rows: Rows) -> Ints:
        return nodes_or_nearest(rows, self._node_of, self._locations, _places(rows))

    def _linear_predictor(self, rows: Rows) -> Floats:
        design = with_intercept(rows.X.values, [], self.fit_intercept)[0]
        return np.einsum("ik,ik->i", design, self._coefficients[self._nodes(rows)])

    def _fused_design(self, rows: Rows) -> FusedDesign:
        design, names = with_intercept(rows.X.values, rows.names, self.fit_intercept)
        (terms, shared_names), nodes, varying = (
            split_names(names, self._varies),
            self._nodes(rows),
            design[:, self._varies],
        )
        if isinstance(self.cluster_coef_, dict):
            parts = [(self._node_labels[:, k], varying[:, [k]], [term]) for k, term in enumerate(terms)]
            values = np.concatenate(list(self.cluster_coef_.values()))
        else:
            parts, values = [(self._node_labels, varying, terms)], self.cluster_coef_.ravel()
        blocks, keys = zip(
            *(
                by_cluster(
                    memberships(nodes, labels, np.ones(len(labels))), columns, headings, np.bincount(labels)
                )
                for labels, columns, headings in parts
            ),
            strict=True,
        )
        return FusedDesign(
            sparse.hstack(blocks, format="csr"),
            [key for block in keys for key in block],
            design[:, ~self._varies],
            shared_names,
            np.r_[values, self._refit_shared],
            note="The ridge is left out here, unlike in cluster_coef_." * (self.ridge != 0),
        )

    def _members(self) -> pd.DataFrame:
        if not self.separate:
            return pd.DataFrame({"node": self._rows.index, "cluster": self.labels_})
        parts = zip(self.cluster_coef_, self.labels_.T, strict=True)
        frames = [
            pd.DataFrame({"term": term, "node": self._rows.index, "cluster": labels})
            for term, labels in parts
        ]
        return pd.concat(frames, ignore_index=True)


def _places(rows: Rows) -> Floats:
    if rows.beside is None and not rows.names:
        raise ValueError("A model with only an intercept needs locations.")
    return rows.X.values if rows.beside is None else np.ascontiguousarray(rows.beside)


def _firsts(labels: Ints) -> Ints:
    return np.unique(labels, return_index=True)[1]


def _one_by_one(regression: Any) -> DesignRegression:
    """The same regression with a node for each coefficient of each row, term by term."""
    design = sparse.hstack([sparse.diags_array(column) for column in regression.varying.T], format="csr")
    first, ridge = (values.T.reshape(-1, 1) for values in (regression.first, regression.ridge))
    return DesignRegression(
        regression.outcome, regression.shared, regression.first_shared, first, design, ridge
    )


def _apart(places: Floats, count: int) -> Floats:
    """Copies of ``places`` so far apart that no outlier joins a cluster of another copy."""
    stride = 2 * float(np.ptp(places, axis=0).sum()) or 1.0
    return np.column_stack([np.tile(places, (count, 1)), np.repeat(stride * np.arange(count), len(places))])
