"""Convex clustering with learned feature weights."""

from dataclasses import dataclass

import numpy as np

from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.metric.base import LearnedMetric, MetricModel
from fusionkit._spec.relevance import measure_relevance
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number


@dataclass(frozen=True, eq=False)
class FeatureWeighted(LearnedMetric):
    """``min 1/2 sum_l (v_l^2 + sparsity * v_l) * R_l`` over the simplex. An infinite floor bars a column."""

    sparsity: float

    def _scatter_of(self, residuals: Floats) -> Floats:
        """Return each column's weighted sum of squares."""
        return self.sizes[:, 0] @ residuals**2

    def weights(self, point: Floats) -> Floats:
        """Return the best weights ``v = max(a / R - sparsity, 0) / 2``, where ``a`` makes their sum 1."""
        gains = 1 / self.scatter_at(point)
        falling = -np.sort(-gains)
        level = np.min((2 + self.sparsity * np.arange(1, len(gains) + 1)) / np.cumsum(falling))
        return np.maximum(level * gains - self.sparsity, 0) / 2

    def factors(self, point: Floats) -> Floats:
        """Return ``v^2 + sparsity * v`` at the best weights: what multiplies each column's sum of squares."""
        weights = self.weights(point)
        return weights * (weights + self.sparsity)

    def value(self, point: Floats) -> float:
        """Return half the sum of the columns' scatters about ``point``, each times its best factor."""
        factors = self.factors(point)
        return float(factors[factors > 0] @ self.scatter_at(point)[factors > 0]) / 2

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of the objective in ``point``."""
        return self.sizes * self.factors(point) * (point - self.rows)

    def curvature(self, point: Floats) -> Floats:
        """Return each row's weight times the largest factor of a column, which bounds its Hessian."""
        return self.sizes * self.factors(point).max()


@estimator
class BiconvexClustering(MetricModel):
    """Cluster the rows while weighting the columns (Chakraborty and Xu 2023).

    For standardised ``X`` and weights ``v`` on the simplex, it minimises
    ``1/2 sum_l (v_l^2 + sparsity * v_l) * (||X_l - U_l||^2 + n * floor)`` plus
    ``gamma * sum(w_ij * ||u_i - u_j||)``.
    The problem is not convex: the descent starts from the data, and the solution is local.

    Parameters
    ----------
    {strength}
    sparsity : float, optional
        Larger values set more weights to zero. By default, 1 over the number of relevant columns.
    floor : float, default 0.2
        Keeps the weights from collapsing onto one column that is fitted exactly.
    graph : Graph or matrix of weights, optional
        By default, that of the relevant columns, as ``sparsity="auto"`` finds them in :func:`cluster`.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    feature_weights_ : ndarray of shape (p,)
        They sum to 1. A constant column has none.
    centroids_, cluster_centers_ : ndarray
        The minimiser and the clusters' means, in the units of ``X``.
    {model_fitted}

    References
    ----------
    - Chakraborty and Xu (2023). Biconvex clustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(60, 12))
    >>> X[:30, :3] += 6
    >>> model = fk.BiconvexClustering(2).fit(X)
    >>> np.bincount(model.labels_).tolist(), np.flatnonzero(model.feature_weights_).tolist()
    ([30, 30], [0, 1, 2])
    """

    sparsity: float | None = None
    floor: float = 0.2

    feature_weights_: Floats = set_by_fit()

    def _prepare(self, rows: Floats) -> tuple[FeatureWeighted, Floats]:
        """Return the objective of standardised ``rows``, and each column's relevance for the graph."""
        floor = len(rows) * check_number("floor", self.floor, low=0, open_low=True)
        shares, noise = measure_relevance(rows[:, None])
        relevance = np.where(shares > noise, shares, 0.0) if (shares > noise).any() else np.ones(len(shares))
        sparsity = 1 / np.count_nonzero(relevance) if self.sparsity is None else self.sparsity
        check_number("sparsity", sparsity, low=0)
        floors = np.where(rows.any(axis=0) | ~rows.any(), floor, np.inf)
        return FeatureWeighted(rows, np.ones((len(rows), 1)), floors, sparsity), relevance

    def _keep_metric(self, objective: FeatureWeighted, centroids: Floats) -> Floats:
        """Keep the best weights v for ``centroids``, and return ``sqrt(v^2 + sparsity * v)``."""
        self.feature_weights_ = objective.weights(centroids)
        return np.sqrt(objective.factors(centroids))
