"""Clusters of rows that an outcome helps to find."""

import math
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import Tags

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.preparation import null_deviance
from fusionkit._fitting.regression import Coefficients
from fusionkit._graphs.build import build_graph
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.regression.columns import with_intercept, within_groups
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.nodes import first_members
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.varying import VaryingModel, VaryingRegression
from fusionkit._spec.information import label_cost
from fusionkit._spec.nearest import search_rows
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.levels import positions_among
from fusionkit._utils.row_arguments import read_new_frame
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_number
from fusionkit.selection._refits import ByRefits


@estimator
class SupervisedClustering(VaryingModel):
    """Cluster the rows of ``X`` together with their effects on an outcome (Wang, Yao and Allen 2020).

    With covariates ``z``, it minimises ``1/2 ||X - U||^2 + weight_ * sum_i loss(y_i, t_i + z_i' b)`` plus
    ``gamma * sum(w_ij * ||(u_i, t_i) - (u_j, t_j)||)``. The outcome helps to make the clusters, so their
    differences in it are no evidence.

    Parameters
    ----------
    {strength}
    {regression_select}
        Here "auto" is the rule of :func:`cluster`, on the features beside the effects.
    supervision : float, default 1.0
        The outcome's null deviance, once weighted, over that of ``X``. At 0 this is :func:`cluster`.
    {regression_loss}
    graph : Graph or matrix of weights, optional
        By default, that of ``X`` beside the outcome, which is adjusted for the covariates and so weighted.
        The effects then enter the penalty on that scale too, so that units do not matter. A count or a binary
        outcome is first shrunk to the mean of its neighbours in ``X``, as far as chance explains its scatter.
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

    cluster_centers_: Floats = set_by_fit()
    coef_: Floats = set_by_fit()
    cluster_coef_: Floats = set_by_fit()
    intercept_: Floats = set_by_fit()
    weight_: float = set_by_fit()

    _fuses_rows = True
    _further = "covariates"
    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which say that a poor score is to be expected."""
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it predicts one value per cluster
        return tags

    @with_shared_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        covariates: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Cluster the rows of ``X``. A weight multiplies a row's squared distance as well as its loss.

        Parameters
        ----------
        {training_data}
        covariates : array-like of shape (n, q), optional
            They explain ``y`` too, but take no part in the clusters.
        {row_arguments}
        """
        return self._fit_to(X, y, covariates, sample_weight, offset, exposure, strata)

    def predict(
        self,
        X: TableLike,
        covariates: TableLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """Return the expected outcome, with the effect of the fitted row that is nearest in ``X``."""
        return self._predict(X, covariates=covariates, offset=offset, exposure=exposure)

    def predict_labels(self, X: TableLike) -> Ints:
        """Return, for each row, the cluster of the fitted row that is nearest to it in ``X``."""
        self._fitted()
        X = X if self._fitted_formula is None else self._fitted_formula.design(read_new_frame(X))
        nearest = search_rows(self._node_places, read_rows(self, X, reset=False).values)[0]
        return self._node_labels[nearest]

    def _selector(self, formulation: Formulation, rows: Rows) -> ByRefits | None:
        """Return what chooses the number of clusters, or None for the rule of :func:`cluster`."""
        return None if self.select == "auto" else super()._selector(formulation, rows)

    def _formulate(self, rows: Rows) -> Formulation:
        """Return the problem whose nodes are ``rows``, each with a centroid and an effect on the outcome."""
        self._node_places = X = rows.X.values
        if not (p := X.shape[1]):
            raise ValueError("SupervisedClustering needs at least one column to cluster.")
        graph = self._given_graph(rows.source, self._rows.source)
        # A row that is held out is placed by its features, as a new one is, and not by the graph.
        self._node_of = positions_among(rows.source, self._rows.source)
        model = VaryingRegression(
            self, rows, np.arange(len(self._columns_of(rows)[1])) == 0, has_intercept=True
        )
        weights, effects = rows.weights[:, None], model.regression.first

        def scatter(values: Floats) -> float:
            """Return the weighted sum of squares of ``values`` about their mean."""
            return float(np.sum(weights * (values - rows.mean(values)) ** 2))

        wanted = check_number("supervision", self.supervision, low=0) * (scatter(X) or 1.0)
        deviance = 2 * null_deviance(model.outcome.term)
        self.weight_ = wanted / deviance if deviance else float(self.supervision)
        stretch = np.sqrt(wanted / scatter(effects)) if np.ptp(effects) else 0.0
        unit = stretch if stretch and graph is None else 1.0
        # The unknown is the features' centroids, which a ridge ties to X, and last the effect times ``unit``.
        first, is_effect = np.hstack([X, unit * effects]), np.arange(p + 1) == p
        design = sparse.kron(sparse.eye_array(len(X)), sparse.csr_array(is_effect[None] / unit), "csr")
        regression = replace(
            model.regression, design=design, first=first, ridge=weights * ~is_effect, centre=first,
            weight=self.weight_,
        )  # fmt: skip

        def adopt(labels: Ints, fit: Coefficients, refit: Coefficients) -> None:
            """Set the attributes from the nodes' labels, the coefficients to report, and their refit."""
            self.cluster_centers_ = refit.fused[first_members(labels), :p]
            fit, refit = (each._replace(fused=each.fused[:, p:] / unit) for each in (fit, refit))
            self._keep_nodes(model, labels, fit, refit)
            self.cluster_coef_ = self.cluster_coef_[:, 0]
            self.intercept_, self.coef_ = self._table[self._nodes(self._rows), 0], self._table[0, 1:]

        def cost(labels: Ints) -> float:
            """Return the code length of the labels, and of ``X`` as normal about its clusters' means."""
            squares = np.sum(weights * within_groups(X, labels, rows.weights) ** 2)
            of_features = rows.n_observations * p / 2 * math.log(max(squares, np.finfo(float).tiny))
            return label_cost(labels, masses=rows.masses) + of_features

        coordinates = np.hstack([X, stretch * _beyond_chance(effects, model, X)])
        spec = self._spec_of(regression, [*rows.names, "effect"], rows, coordinates=coordinates, graph=graph)
        return Formulation(spec, model.outcome, model.pooled_eta, adopt, cost, n_features=p)

    def _columns_of(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Return an intercept and the covariates of ``rows``, and their names."""
        covariates = pd.DataFrame(index=range(len(rows))) if rows.further is None else rows.further
        names = [
            f"z{name}" if isinstance(covariates.columns, pd.RangeIndex) else str(name) for name in covariates
        ]
        return with_intercept(covariates.to_numpy(float), names)

    def _members(self) -> pd.DataFrame:
        """Return a frame with the cluster of each fitted row."""
        return pd.DataFrame({"row": self._rows.index, "cluster": self.labels_})


def _beyond_chance(effects: Floats, model: VaryingRegression, X: Floats) -> Floats:
    """Return the rows' ``effects``, shrunk to their neighbours' mean in ``X`` as far as chance explains.

    Only counts and binary outcomes have a known variance by chance. Unshrunk, each of their values would be a
    cluster of its own.
    """
    outcome, eta = model.outcome, model.pooled_eta
    if not outcome.event_weight:
        return effects
    near = build_graph(X, weights="uniform").adjacency() + sparse.eye_array(len(X))
    both = np.column_stack([effects, outcome.gradient(eta)])
    departures, scores = (both - near @ both / near.sum(axis=1)[:, None]).T
    chance = outcome.event_weight * outcome.curvature(eta).sum()
    return effects - departures[:, None] * chance / max(scores @ scores, chance)
