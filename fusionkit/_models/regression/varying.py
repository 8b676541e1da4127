"""Regressions in which each row takes some of its coefficients from its node: a unit, a place or itself."""

from abc import abstractmethod
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._fitting.regression import Coefficients, Regression, hstack, indicators
from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.base import FusionRegression
from fusionkit._models.regression.columns import warn_of_dependent_columns
from fusionkit._models.regression.nodes import first_members, graph_among, memberships
from fusionkit._models.regression.outcome import FIRST_RIDGE, Outcome
from fusionkit._models.regression.report import RefitDesign, Term
from fusionkit._models.regression.rows import Rows
from fusionkit._prox.partition import Partition
from fusionkit._spec.nearest import search_rows
from fusionkit._spec.options import read_graph
from fusionkit._utils.levels import positions_among
from fusionkit._utils.types import Floats, Ints, Mask

#: The default ridge, as a share of each column's mean square.
_RIDGE_SHARE = 1e-3


class VaryingRegression:
    """A ``model``'s regression on ``rows``. The columns that ``varies`` picks have a slope for each node.

    Columns are centred where that leaves the penalty as it is, and with ``centres_varying`` all are. Unless
    the model has a gamma, the varying ones get a mean square of 1, so that the penalty ignores their units.
    With ``fixed_effects`` each node has an intercept that bears no penalty, and centring is within the nodes.
    ``ridge`` is per unit of a row's weight. None stands for a small share of each column's mean square.
    """

    def __init__(
        self,
        model: "VaryingModel",
        rows: Rows,
        varies: Mask,
        has_intercept: bool,
        *,
        centres_varying: bool = False,
        fixed_effects: bool = False,
        ridge: float | None = 0.0,
    ) -> None:
        """Centre and scale the columns, and fit the pooled regression and then each node's own."""
        (values, names), nodes = model._columns_of(rows), model._nodes(rows)
        self.varies, self.terms = varies, list(compress(names, varies))
        self.masses = masses = np.bincount(nodes, rows.weights)
        self._has_intercept, self._n_intercepts = has_intercept, len(masses) * fixed_effects
        is_slope = np.arange(len(names)) >= has_intercept
        is_centred = ~varies | (varies[0] and centres_varying) | fixed_effects
        groups = nodes * fixed_effects
        means = Partition((groups, None)).mean(values, rows.weights[:, None])
        self._shifts = means * (has_intercept & is_slope & is_centred)
        centred = values - self._shifts[groups]
        if ridge == 0:
            # A zero column keeps its coefficient at zero, which then does not depend on a solver's rounding.
            intercepts = groups + rows.strata if has_intercept else None
            centred *= varies | ~warn_of_dependent_columns(values, names, intercepts)
        squares = rows.mean(centred[:, varies] ** 2)
        squares[squares == 0] = 1
        self._scales = np.sqrt(squares) ** (model.gamma is None)
        #: The varying columns as they are fitted, and the mean square of each.
        self.varying, self.squares = centred[:, varies] / self._scales, squares / self._scales**2

        shared = centred[:, ~varies]
        if fixed_effects:
            shared = hstack(indicators(nodes), shared[:, 1:])
        self.outcome = Outcome.of(model._loss, rows, whole := hstack(shared, self.varying))
        pooled, self.pooled_eta = self.outcome.pooled_fit(whole)
        first_shared, first = np.split(pooled, [shared.shape[1]])
        first, width = np.tile(first, (len(masses), 1)), len(first)
        places = (nodes[:, None] * width + np.arange(width)).ravel()
        design = sparse.csr_array(
            (self.varying.ravel(), places, width * np.arange(len(rows) + 1)), (len(rows), first.size)
        )
        ridges = _RIDGE_SHARE * squares if ridge is None else ridge
        ridges = np.outer(masses, ridges * is_slope[varies] / self._scales**2)
        regression = Regression(self.outcome.term, design, shared, first, first_shared, ridges, 0 * first)

        are_rows = len(masses) == len(rows)
        # A row of weight w is tied to the pooled fit as its w copies would be in all.
        pulls = FIRST_RIDGE * (masses / masses.mean() if are_rows else np.ones(len(masses)))
        ties = np.outer(pulls, self.squares) * (self.outcome.curvature(self.pooled_eta).mean() or 1.0)
        apart = replace(regression, ridge=ridges + ties, centre=first * ties / (ridges + ties)).unfused(first)
        # A path would start at the gamma that fuses the rounding errors between copies of a row.
        first = apart.fused[rows.first_copies()] if are_rows else apart.fused
        #: The objective, which starts from each node's own estimate.
        self.regression = replace(regression, first=first, first_shared=apart.shared)
        #: The predictors of those estimates.
        self.apart_eta = apart.eta

    def table(self, fit: Coefficients) -> Floats:
        """Return a row for each node, with its coefficient on each of the columns as they were given."""
        table = np.empty((len(self.masses), len(self.varies)))
        n_intercepts = self._n_intercepts
        table[:, self.varies] = fit.fused / self._scales
        table[:, ~self.varies] = fit.shared[max(n_intercepts - 1, 0) :]
        if n_intercepts:
            table[:, 0] = fit.shared[:n_intercepts]
        level = self._has_intercept * self.outcome.level(fit.eta)
        table[:, 0] -= np.sum(table * self._shifts, axis=1) + level
        return table


class VaryingModel(FusionRegression):
    """An estimator with a row of coefficients for each node. Each row of the data takes those of its node.

    Unless a model says otherwise, its nodes are the fitted rows, and any other row takes the nearest of them.
    """

    #: The node of each row given to ``fit``, or -1, and the ``_places`` of the nodes.
    _node_of: Ints
    _node_places: Floats

    @abstractmethod
    def _columns_of(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Return the columns of ``rows``, led by any intercept, and their names."""

    def _places(self, rows: Rows) -> Floats:
        """Return the coordinates in which the nearest fitted row is sought, for each of ``rows``."""
        return rows.X.values

    def _nodes(self, rows: Rows) -> Ints:
        """Return the node of each of ``rows``, or -1 if it has none."""
        nodes = np.r_[self._node_of, -1][rows.source]
        if (lacking := nodes < 0).any():
            nodes[lacking] = search_rows(self._node_places, self._places(rows)[lacking])[0]
        return nodes

    def _given_graph(self, nodes: ArrayLike, everyone: ArrayLike, noun: str = "row") -> Graph | None:
        """Return the caller's graph, whose nodes are ``everyone``, reduced to ``nodes``, or None without one.

        It sets ``_node_of`` for each of ``everyone``. One that is left out gets the nearest kept node.
        """
        graph, self._node_of = None, positions_among(nodes, everyone)
        if self.graph is not None:
            whole = read_graph(self.graph, len(self._node_of), noun)
            graph, self._node_of = graph_among(whole, positions_among(everyone, nodes))
        return graph

    def _keep_nodes(
        self, model: VaryingRegression, labels: Ints, fit: Coefficients, refit: Coefficients, note: str = ""
    ) -> None:
        """Keep the coefficients of ``fit``, the clusters' own in ``refit``, and a ``note`` for the summary.

        ``labels`` has the cluster of each node, or a column of those for each varying term.
        """
        refitted = model.table(refit)[:, model.varies]
        if labels.ndim == 1:
            self.cluster_coef_: Any = refitted[first_members(labels)]
        else:
            each = zip(model.terms, refitted.T, labels.T, strict=True)
            self.cluster_coef_ = {term: values[first_members(clusters)] for term, values, clusters in each}
        self._varies, self._masses, self._node_labels, self._note = model.varies, model.masses, labels, note
        self.labels_ = np.concatenate([labels, 0 * labels[:1] - 1])[self._nodes(self._rows)]
        table = model.table(fit)
        mean = np.average(table, axis=0, weights=model.masses)
        # The last row, which the unknown node -1 takes, is the mean of the others.
        self._table = np.vstack([table, np.where(np.ptp(table, axis=0) > 0, mean, table[0])])

    def _linear_predictor(self, rows: Rows) -> Floats:
        """Return each row's columns times the coefficients of its node, without its offset."""
        return np.einsum("ik,ik->i", self._columns_of(rows)[0], self._table[self._nodes(rows)])

    def _cluster_predictors(self, rows: Rows) -> pd.Series:
        """Return each cluster's linear predictor, with the columns at their means over ``rows``."""
        predictors = pd.Series(self._table[:-1] @ rows.mean(self._columns_of(rows)[0]))
        return predictors.groupby(list(np.atleast_2d(self._node_labels.T))).mean()

    def _refit_design(self, rows: Rows) -> RefitDesign:
        """Return the design in which each varying column is split by cluster, beside the shared ones."""
        values, names = self._columns_of(rows)
        nodes = self._nodes(rows)
        is_joint = self._node_labels.ndim == 1
        blocks, terms = [], []
        for place, column in enumerate(np.flatnonzero(self._varies)):
            labels = self._node_labels if is_joint else self._node_labels[:, place]
            name = names[column]
            blocks.append(memberships(nodes, labels, self._masses) * values[:, [column]])
            terms += [
                Term(f"{name}[cluster {k}]", name, k, size) for k, size in enumerate(np.bincount(labels))
            ]
        order = np.argsort([term.cluster * is_joint for term in terms], kind="stable")
        shared = values[:, ~self._varies], list(compress(names, ~self._varies))
        return RefitDesign.of(hstack(*blocks)[:, order], [terms[k] for k in order], *shared, self._note)
