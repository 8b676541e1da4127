"""Clusters of rows that an outcome helps to find."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.preparation import null_deviance
from fusionkit._models.regression.base import FusionRegression, with_regression_parameters
from fusionkit._models.regression.choice import RefitSelector
from fusionkit._models.regression.columns import with_intercept, without_aliases
from fusionkit._models.regression.dispersion import Dispersion
from fusionkit._models.regression.formulation import (
    Formulation,
    FusedDesign,
    by_cluster,
    layout_of,
    memberships,
    nodes_or_nearest,
    with_copies_alike,
)
from fusionkit._models.regression.linear import Centring, UnitRegression
from fusionkit._models.regression.outcome import pooled_fit
from fusionkit._models.regression.rows import Rows, read_new_frame
from fusionkit._models.regression.unfused import Coefficients
from fusionkit._prox.partition import Partition
from fusionkit._spec.information import label_cost
from fusionkit._spec.nearest import nearest_rows
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_number


@dataclass(frozen=True, eq=False)
class Supervised(LinearObjective):
    """A weighted sum of an objective on the leading columns of ``U``, and a regression on the last."""

    features: Objective
    regression: UnitRegression
    weight: float

    def start(self) -> Floats:
        return np.hstack([self.features.start(), self.regression.start()])

    def value(self, point: Floats) -> float:
        return self.features.value(point[:, :-1]) + self.weight * self.regression.value(point[:, -1:])

    def gradient(self, point: Floats) -> Floats:
        slopes = self.weight * self.regression.gradient(point[:, -1:])
        return np.hstack([self.features.gradient(point[:, :-1]), slopes])

    def curvature(self, point: Floats) -> Floats:
        leading = np.broadcast_to(np.asarray(self.features.curvature(point[:, :-1])), point[:, :-1].shape)
        return np.hstack([leading, self.weight * self.regression.curvature(point[:, -1:])])

    def linear_loss(self, point: Floats) -> LinearLoss:
        assert isinstance(self.features, Quadratic)
        return self.regression.linear_loss(point[:, -1:]).beside(self.features, self.weight, point)

    def restrict(self, partition: Partition) -> "Supervised":
        return Supervised(self.features.restrict(partition), self.regression.restrict(partition), self.weight)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """The means of the features, beside the refitted intercepts."""
        intercepts = self.regression.refit(partition, averages[:, -1:])
        return np.hstack([self.features.restrict(partition).start(), intercepts])


@dataclass(frozen=True, eq=False, kw_only=True)
class _SupervisedFormulation(Formulation):
    features: Quadratic
    #: The last column of the unknown, over the effects.
    unit: float

    def refit(self, partition: Partition, averages: Floats) -> Coefficients:
        return super().refit(partition, self.reported(averages))

    def reported(self, point: Floats) -> Floats:
        return point[:, -1:] / self.unit

    def bic(self, partition: Partition, averages: Floats) -> float:
        """That of the outcome, plus that of ``X`` as normal about its clusters' means."""
        means = self.features.restrict(partition)
        cells, squares = (
            self.dispersion.n_observations * means.target.shape[1],
            max(means.constant, np.finfo(float).tiny),
        )
        features_bic = (
            cells * math.log(squares / cells) + math.log(self.dispersion.n_observations) * means.target.size
        )
        return super().bic(partition, averages) + features_bic


@with_regression_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class SupervisedClustering(FusionRegression):
    """Cluster the rows of ``X`` together with their effects on an outcome (Wang, Yao and Allen 2020).

    With covariates ``z``, it minimises ``1/2 ||X - U||^2 + weight_ * sum_i loss(y_i, t_i + z_i' b)`` plus
    ``gamma * sum(w_ij * ||(u_i, t_i) - (u_j, t_j)||)``. The outcome helps to make the clusters, so their
    differences in it are no evidence, and a binary outcome tends to split every group in two.

    Parameters
    ----------
    {strength}
    {select}
        Here "auto" is the rule of :func:`cluster`, on the features beside the effects.
    supervision : float, default 1.0
        The outcome's null deviance, once weighted, over that of ``X``. At 0 this is :func:`cluster`.
    {regression_loss}
    graph : Graph or matrix of weights, optional
        By default, that of ``X`` beside the outcome, which is adjusted for the covariates and so weighted.
        The effects then enter the penalty on that scale too, so that units do not matter.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    coef_ : ndarray of shape (covariates,)
    intercept_ : ndarray of shape (n,)
        The effects ``t``.
    cluster_centers_, cluster_coef_ : ndarray of shape (n_clusters, p) and (n_clusters,)
        The mean of ``X`` and the refitted effect in each cluster.
    weight_ : float
    {model_fitted}

    References
    ----------
    - Wang, Yao and Allen (2020). Supervised convex clustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [1]], 20, axis=0)
    >>> model = fk.SupervisedClustering(2).fit(X, np.repeat([1.0, 9.0], 20))
    >>> np.bincount(model.labels_).tolist(), model.cluster_coef_.round(3).tolist()
    ([20, 20], [1.0, 9.0])
    """

    supervision: float = 1.0

    cluster_centers_: Floats = field(init=False)
    coef_: Floats = field(init=False)
    cluster_coef_: Floats = field(init=False)
    intercept_: Floats = field(init=False)
    weight_: float = field(init=False)

    _extra = "covariates"
    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it predicts one value per cluster
        return tags

    @with_regression_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        covariates: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Cluster the rows of ``X``. A weight multiplies a row's squared distance as well as its loss.

        Parameters
        ----------
        {training_data}
        covariates : array-like of shape (n, q), optional
            They explain ``y`` too, but take no part in the clusters.
        {row_arguments}
        """
        return self._fit_to(
            X, y, covariates=covariates, sample_weight=sample_weight, offset=offset, exposure=exposure
        )

    def predict(
        self,
        X: TableLike,
        covariates: TableLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """The expected outcome, with the effect of the fitted row that is nearest in ``X``."""
        return self._predict(self._read_new(X, covariates=covariates, offset=offset, exposure=exposure))

    def predict_labels(self, X: TableLike) -> Ints:
        """The cluster of the fitted row that is nearest in ``X``."""
        check_is_fitted(self, "result_")
        X = X if self._fitted_formula is None else self._fitted_formula.design(read_new_frame(X))
        return self._node_labels[
            nearest_rows(self._features, read_rows(self, X, reset=False).values, "euclidean")
        ]

    def _selector(self, formulation: Formulation, rows: Rows) -> RefitSelector | None:
        return None if self.select == "auto" else super()._selector(formulation, rows)

    def _formulate(self, rows: Rows) -> Formulation:
        given, (rows, places) = rows, rows.condensed(merge=False)
        (n, p), weights, self._features = rows.X.values.shape, rows.weights, rows.X.values
        if not p:
            raise ValueError("SupervisedClustering needs at least one column to cluster.")
        design, names = with_intercept(*_covariates(rows))
        centring = Centring.of(
            design, np.arange(len(names)) == 0, has_intercept=True, keeps_penalty=True, weights=weights
        )
        design = without_aliases(centring.centred, names, centring.varies)
        outcome = self._outcome_of(rows, design)
        _, pooled, pooled_eta = pooled_fit(outcome, design, True)
        first = np.full((n, 1), pooled[0])
        regression = UnitRegression(
            outcome, design[:, 1:], pooled[1:], first, design[:, :1], np.arange(n), np.zeros((1, 1))
        ).apart()
        regression = with_copies_alike(regression, rows)
        effects = regression.first

        scatter = check_number("supervision", self.supervision, low=0) * (
            _scatter(rows.X.values, weights) or 1.0
        )
        deviance = null_deviance(outcome.term)
        self.weight_ = scatter / 2 / deviance if deviance else float(self.supervision)
        stretch = np.sqrt(scatter / _scatter(effects, weights)) if np.ptp(effects) else 0.0
        unit = stretch if stretch and self.graph is None else 1.0
        rescaled = replace(regression, varying=regression.varying / unit, first=unit * effects)
        repeats = rows.repeats(given.n_observations)
        features = Quadratic(rows.X.values, np.ones(1) if repeats is None else weights[:, None])
        objective = Supervised(features, rescaled, self.weight_)

        def adopt(labels: Ints, refit: Coefficients, effects: Floats) -> None:
            refitted, self._refit_shared = centring.undo(refit.per_unit, refit.shared)
            self.cluster_coef_ = refitted[:, 0]
            self.cluster_centers_ = features.restrict(Partition((labels, None))).target
            effects, self.coef_ = centring.undo(effects, self._shared_beside(regression, refit, effects))
            self._node_labels, self._effects, nodes = labels, effects[:, 0], self._nodes(given)
            self.labels_, self.intercept_ = labels[nodes], self._effects[nodes]

        # A row that is held out is placed by its features, as a new one is.
        graph, self._node_of = self._graph_on(rows)[0], np.full(len(self._rows), -1)
        self._node_of[rows.source] = np.arange(n)
        layout = layout_of(objective.start(), given.X.names[0], [*rows.names, "effect"], places)
        coordinates = np.hstack([rows.X.values, stretch * effects])
        return _SupervisedFormulation(
            spec=self._spec_of(objective, layout, coordinates=coordinates, graph=graph, masses=repeats),
            regression=regression,
            outcome=outcome,
            dispersion=Dispersion(outcome, pooled_eta, given, places),
            adopt=adopt,
            label_cost=partial(label_cost, masses=repeats),
            fuses_rows=True,
            features=features,
            unit=unit,
        )

    def _nodes(self, rows: Rows) -> Ints:
        return nodes_or_nearest(rows, self._node_of, self._features, rows.X.values)

    def _linear_predictor(self, rows: Rows) -> Floats:
        return self._effects[self._nodes(rows)] + _covariates(rows)[0] @ self.coef_

    def _fused_design(self, rows: Rows) -> FusedDesign:
        labels = self._node_labels
        members = memberships(self._nodes(rows), labels, np.ones(len(labels)))
        intercepts = by_cluster(members, np.ones((len(rows), 1)), ["Intercept"], np.bincount(labels))
        return FusedDesign(*intercepts, *_covariates(rows), np.r_[self.cluster_coef_, self._refit_shared])

    def _members(self) -> pd.DataFrame:
        return pd.DataFrame({"row": self._rows.index, "cluster": self.labels_})


def _covariates(rows: Rows) -> tuple[Floats, list[str]]:
    if rows.beside is None:
        return np.zeros((len(rows), 0)), []
    is_named = not isinstance(rows.beside.columns, pd.RangeIndex)
    return rows.beside.to_numpy(), [str(name) if is_named else f"z{name}" for name in rows.beside]


def _scatter(values: Floats, weights: Floats) -> float:
    """The weighted sum of squares about the mean."""
    return float(weights @ np.sum((values - np.average(values, axis=0, weights=weights)) ** 2, axis=1))
