"""Regressions in which each row takes some of its coefficients from its node: a unit, a place or itself."""

from abc import abstractmethod
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._fitting.normal_equations import Matrix
from fusionkit._fitting.regression import Coefficients, Regression, indicators
from fusionkit._models.regression.base import FusionRegression
from fusionkit._models.regression.columns import warn_of_dependent_columns
from fusionkit._models.regression.nodes import memberships
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.report import RefitDesign, Term
from fusionkit._models.regression.rows import Rows
from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.types import Floats, Ints, Mask

#: In rows' worth of information: keeps a node's first estimate finite and unique.
_PULL_TO_POOLED = 1e-2


class VaryingRegression:
    """A ``model``'s regression on ``rows``. The columns that ``varies`` picks have a slope for each node.

    Columns are centred where that leaves the penalty as it is, and with ``centres_varying`` all are. With
    ``scales_varying`` the varying ones get a mean square of 1, so that the penalty ignores their units. With
    ``fixed_effects`` each node has an intercept that bears no penalty, and centring is within the nodes.
    ``ridge`` is per unit of a row's weight, and if it ``is_ridge_relative``, of a column's mean square too.
    """

    def __init__(
        self,
        model: "VaryingModel",
        rows: Rows,
        varies: Mask,
        *,
        has_intercept: bool,
        centres_varying: bool = False,
        scales_varying: bool = False,
        fixed_effects: bool = False,
        ridge: float = 0.0,
        is_ridge_relative: bool = False,
    ) -> None:
        values, names = model._columns_of(rows)
        nodes = model._nodes(rows)
        self.varies = varies
        self.terms = list(compress(names, varies))
        self.masses = masses = np.bincount(nodes, rows.weights)
        self._has_intercept = has_intercept
        self._n_intercepts = len(masses) * fixed_effects
        is_slope = np.arange(len(names)) >= has_intercept
        is_centred = ~varies | (varies[0] and centres_varying)
        self._shifts = rows.mean(values) * (has_intercept & is_slope & is_centred)
        centred = before = values - self._shifts
        if fixed_effects:
            self._shifts = sum_by_label(rows.weights[:, None] * values, nodes, len(masses)) / masses[:, None]
            self._shifts *= is_slope
            centred = values - self._shifts[nodes]
        if not ridge:
            # A zero column keeps its coefficient at zero, which then does not depend on a solver's rounding.
            within = np.where(varies, centred, rows.within_strata(centred))
            centred = centred * (varies | ~warn_of_dependent_columns(within, names, before))
        squares = rows.mean(centred[:, varies] ** 2)
        squares[squares == 0] = 1
        self._scales = np.sqrt(squares) ** scales_varying
        #: The varying columns as they are fitted, and the mean square of each.
        self.varying, self.squares = centred[:, varies] / self._scales, squares / self._scales**2

        shared: Matrix = centred[:, ~varies]
        whole: Matrix = np.hstack([shared, self.varying])
        if fixed_effects:
            shared, whole = (
                sparse.hstack([indicators(nodes), part[:, 1:]], "csr") for part in (shared, whole)
            )
        self.outcome = Outcome.of(model._loss, rows, whole)
        pooled, self.pooled_eta = self.outcome.pooled_fit(whole)
        first_shared, first = np.split(pooled, [shared.shape[1]])
        first, width = np.tile(first, (len(masses), 1)), len(first)
        places = (nodes[:, None] * width + np.arange(width)).ravel()
        design = sparse.csr_array(
            (self.varying.ravel(), places, width * np.arange(len(rows) + 1)), (len(rows), first.size)
        )
        ridges = np.outer(masses, ridge * is_slope[varies] * squares**is_ridge_relative / self._scales**2)
        regression = Regression(self.outcome.term, design, shared, first, first_shared, ridges, 0 * first)

        are_rows = len(masses) == len(rows)
        # A row of weight w is tied to the pooled fit as its w copies would be in all.
        pulls = _PULL_TO_POOLED * (masses / masses.mean() if are_rows else np.ones(len(masses)))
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
    """An estimator with a row of coefficients for each node. Each row of the data takes those of its node."""

    @abstractmethod
    def _columns_of(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Return the columns of ``rows``, led by any intercept, and their names."""

    @abstractmethod
    def _nodes(self, rows: Rows) -> Ints:
        """Return the node of each of ``rows``, or -1 if it has none."""

    def _keep_nodes(self, model: VaryingRegression, labels: Ints, fit: Coefficients, note: str = "") -> None:
        """Keep the coefficients of ``fit``, and a ``note`` on the refit's columns for the summary.

        ``labels`` has the cluster of each node, or a column of those for each varying term.
        """
        self._varies, self._masses = model.varies, model.masses
        self._node_labels = labels
        self._note = note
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
        fused = sparse.hstack(blocks, "csc")[:, order]
        shared_names = list(compress(names, ~self._varies))
        return RefitDesign.of(
            fused, [terms[k] for k in order], values[:, ~self._varies], shared_names, self._note
        )


def first_members(labels: Ints) -> Ints:
    """Return the place of the first member of each cluster."""
    return np.unique(labels, return_index=True)[1]
