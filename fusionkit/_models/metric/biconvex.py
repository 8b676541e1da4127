"""Convex clustering with learned feature weights."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from sklearn.base import ClusterMixin, OneToOneFeatureMixin, TransformerMixin

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._models.axes import Scaling
from fusionkit._models.estimator import FusionModel
from fusionkit._models.metric.base import LearnedMetric, spec_of_metric
from fusionkit._spec.relevance import measure_relevance
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_number


@dataclass(frozen=True, eq=False)
class FeatureWeighted(LearnedMetric):
    """``min 1/2 sum_l (v_l^2 + sparsity * v_l) * R_l`` over the simplex. An infinite floor bars a column."""

    sparsity: float

    def _scatter_of(self, residuals: Floats, sizes: Floats) -> Floats:
        return sizes[:, 0] @ residuals**2

    def weights(self, point: Floats) -> Floats:
        """The best ``v = (a / R - sparsity)_+ / 2``, with ``a`` such that it sums to one."""
        gains = 1 / self.scatter_at(point)
        falling = -np.sort(-gains)
        level = np.min((2 + self.sparsity * np.arange(1, len(gains) + 1)) / np.cumsum(falling))
        return np.maximum(level * gains - self.sparsity, 0) / 2

    def _factors(self, point: Floats) -> Floats:
        weights = self.weights(point)
        return weights * (weights + self.sparsity)

    def value(self, point: Floats) -> float:
        factors = self._factors(point)
        return float(factors[factors > 0] @ self.scatter_at(point)[factors > 0]) / 2

    def gradient(self, point: Floats) -> Floats:
        return self.sizes * self._factors(point) * (point - self.rows)

    def curvature(self, point: Floats) -> Floats:
        return self.sizes * self._factors(point).max()


@with_shared_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class BiconvexClustering(OneToOneFeatureMixin, TransformerMixin, ClusterMixin, FusionModel):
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

    cluster_centers_: Floats = field(init=False)
    centroids_: Floats = field(init=False)
    feature_weights_: Floats = field(init=False)

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Weight the columns and cluster the rows of ``X``. ``y`` is ignored."""
        data = read_rows(self, X, reset=True)
        self._scaling = Scaling.of(data.values)
        rows = self._scaling.apply(data.values)
        floor = len(rows) * check_number("floor", self.floor, low=0, open_low=True)
        shares, noise = measure_relevance(rows, 0, robust=False)
        self._graph_map = (
            np.where(shares > noise, shares, 0.0) if (shares > noise).any() else np.ones(len(shares))
        )
        sparsity = 1 / int(np.count_nonzero(self._graph_map))
        if self.sparsity is not None:
            sparsity = check_number("sparsity", self.sparsity, low=0)
        floors = np.where(rows.any(axis=0) | ~rows.any(), floor, np.inf)
        objective = FeatureWeighted(rows, np.ones((len(rows), 1)), floors, sparsity)
        coordinates, title = rows * self._graph_map, type(self).__name__
        fit = self._fit(spec_of_metric(objective, self._options(), title, data, self._scaling, coordinates))
        self.cluster_centers_, self.centroids_ = np.array(fit.centers), np.array(fit.centroids)
        self.feature_weights_ = objective.weights(self._scaling.apply(self._estimate()))
        self._learned_map = np.sqrt(self.feature_weights_ * (self.feature_weights_ + sparsity))
        return self

    def predict(self, X: TableLike) -> Ints:
        """The cluster of the fitted row that is nearest in the space of the default graph."""
        values = read_rows(self, X, reset=False).values
        return self._nearest_labels(self._scaling.apply(values) * self._graph_map)

    def transform(self, X: TableLike) -> Floats:
        """Rows whose Euclidean distances are those of the learned metric."""
        values = read_rows(self, X, reset=False).values
        return self._scaling.apply(values) * self._learned_map
