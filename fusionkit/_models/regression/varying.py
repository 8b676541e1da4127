"""Regressions in which each row takes some of its coefficients from its node: a unit, a place or itself."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._fitting.normal_equations import Matrix
from fusionkit._fitting.regression import Coefficients, Regression, indicators
from fusionkit._models.regression.columns import warn_of_dependent_columns
from fusionkit._models.regression.nodes import memberships
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.report import RefitDesign, Term
from fusionkit._models.regression.rows import Rows
from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses import BaseLoss

#: In rows' worth of information: keeps a node's first estimate finite and unique.
_PULL_TO_POOLED = 1e-2


class NodeColumns(NamedTuple):
    """The columns of some rows with their names, any intercept first, and the node of each row or -1."""

    values: Floats
    names: list[str]
    nodes: Ints


class VaryingRegression:
    """The regression of ``rows`` on ``columns``, in which those that ``varies`` picks have a slope per node.

    Columns are centred where that leaves the penalty as it is, and with ``centres_varying`` all are. With
    ``scales_varying`` the varying ones get a mean square of 1, so that the penalty ignores their units. With
    ``fixed_effects`` each node has an intercept that bears no penalty, and centring is within the nodes.
    ``ridge`` is per unit of a row's weight, and if it ``is_ridge_relative``, of a column's mean square too.
    """

    def __init__(
        self,
        loss: BaseLoss,
        rows: Rows,
        columns: NodeColumns,
        varies: Mask,
        *,
        has_intercept: bool,
        centres_varying: bool = False,
        scales_varying: bool = False,
        fixed_effects: bool = False,
        ridge: float = 0.0,
        is_ridge_relative: bool = False,
    ) -> None:
        values, names, nodes = columns
        self.varies, self.terms = varies, list(compress(names, varies))
        self.masses = masses = np.bincount(nodes, rows.weights)
        self._has_intercept, self._n_intercepts = has_intercept, len(masses) * fixed_effects
        is_slope, is_centred = (
            np.arange(len(names)) >= has_intercept,
            ~varies | (varies[0] and centres_varying),
        )
        self._shifts = rows.mean(values) * (has_intercept & is_slope & is_centred)
        centred = before = values - self._shifts
        if fixed_effects:
            self._shifts = sum_by_label(rows.weights[:, None] * values, nodes, len(masses)) / masses[:, None]
            self._shifts *= is_slope
            centred = values - self._shifts[nodes]
        if not ridge:
            # A zero column keeps its coefficient at zero, which then does not depend on a solver's rounding.
            centred = centred * (varies | ~warn_of_dependent_columns(centred, names, before))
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
        self.outcome = Outcome.of(loss, rows, whole)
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
        #: The objective, which starts from each node's own estimate, and the predictors of those.
        self.regression, self.apart_eta = (
            replace(regression, first=first, first_shared=apart.shared),
            apart.eta,
        )

    def table(self, fit: Coefficients) -> Floats:
        """Return a row for each node, with its coefficient on each of the columns as they were given."""
        table, n_intercepts = np.empty((len(self.masses), len(self.varies))), self._n_intercepts
        table[:, self.varies] = fit.fused / self._scales
        table[:, ~self.varies] = fit.shared[max(n_intercepts - 1, 0) :]
        if n_intercepts:
            table[:, 0] = fit.shared[:n_intercepts]
        table[:, 0] -= np.sum(table * self._shifts, axis=1) + self._has_intercept * self.outcome.level(
            fit.eta
        )
        return table

    def fitted(self, labels: Ints, fit: Coefficients, note: str = "") -> "NodeCoefficients":
        """Return the coefficients of ``fit`` on the columns as given, with the nodes' ``labels``."""
        table = self.table(fit)
        mean = np.average(table, axis=0, weights=self.masses)
        mean = np.where(np.ptp(table, axis=0) > 0, mean, table[0])
        return NodeCoefficients(np.vstack([table, mean]), self.varies, labels, self.masses, note)


class NodeCoefficients(NamedTuple):
    """A fitted model with a row of coefficients for each node."""

    #: The last row, which the unknown node -1 takes, is the mean of the others.
    table: Floats
    varies: Mask
    #: The cluster of each node, or a column of those for each varying term.
    labels: Ints
    masses: Floats
    #: What a reader of the summary must know of the refit's columns.
    note: str

    def predictor(self, columns: NodeColumns) -> Floats:
        """Return the linear predictor of each row, without its offset."""
        return np.einsum("ik,ik->i", columns.values, self.table[columns.nodes])

    def cluster_predictors(self, means: Floats) -> pd.Series:
        """Return each cluster's linear predictor at these ``means`` of the columns."""
        clusters = list(self.labels.reshape(len(self.labels), -1).T)
        return pd.Series(self.table[:-1] @ means).groupby(clusters).mean()

    def refit_design(self, columns: NodeColumns) -> RefitDesign:
        """Return the design in which each varying column is split by cluster, beside the shared ones."""
        values, names, nodes = columns
        blocks, terms = [], []
        for place, column in enumerate(np.flatnonzero(self.varies)):
            labels, name = self.labels if self.labels.ndim == 1 else self.labels[:, place], names[column]
            blocks.append(memberships(nodes, labels, self.masses) * values[:, [column]])
            terms += [
                Term(f"{name}[cluster {k}]", name, k, size) for k, size in enumerate(np.bincount(labels))
            ]
        order = np.argsort([term.cluster * (self.labels.ndim == 1) for term in terms], kind="stable")
        fused, shared_names = sparse.hstack(blocks, "csc")[:, order], list(compress(names, ~self.varies))
        return RefitDesign.of(
            fused, [terms[k] for k in order], values[:, ~self.varies], shared_names, self.note
        )


def first_members(labels: Ints) -> Ints:
    """Return the place of the first member of each cluster."""
    return np.unique(labels, return_index=True)[1]
