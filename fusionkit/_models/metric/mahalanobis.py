"""Convex clustering with a learned Mahalanobis metric."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from sklearn.base import ClusterMixin, OneToOneFeatureMixin, TransformerMixin

from fusionkit._models.axes import standardized, whitening
from fusionkit._models.estimator import FusionModel, estimator
from fusionkit._models.metric.base import LearnedMetric
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_number

_SAMPLE = 600
_ROUNDS = 12
_NEIGHBOR_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Mahalanobis(LearnedMetric):
    """``min 1/2 trace(B S)`` over positive definite ``B`` of determinant 1, for the scatter ``S``."""

    def _scatter_of(self, residuals: Floats) -> Floats:
        return residuals.T @ (self.sizes * residuals)

    def metric(self, point: Floats) -> Floats:
        """Return the best ``B`` for the centroids ``point``: the inverse scatter, scaled to determinant 1."""
        return 2 * self.value(point) / point.shape[1] * np.linalg.inv(self.scatter_at(point))

    def value(self, point: Floats) -> float:
        p = point.shape[1]
        return p / 2 * float(np.exp(np.linalg.slogdet(self.scatter_at(point))[1] / p))

    def gradient(self, point: Floats) -> Floats:
        return self.sizes * ((point - self.rows) @ self.metric(point))

    def curvature(self, point: Floats) -> Floats:
        return self.sizes * np.linalg.eigvalsh(self.metric(point))[-1]


def neighborhood_whitening(rows: Floats, floor: float) -> Floats:
    """A map under which the differences between neighbours are white, for standardised ``rows``.

    Neighbours seldom lie across a gap, so repeating this stretches the directions that hold gaps.
    """
    order = np.argsort(np.einsum("ij,ij->i", rows, rows))
    rows = rows[order[np.random.default_rng(0).permutation(len(rows))[:_SAMPLE]]]
    (n, p), count = rows.shape, min(len(rows) - 1, max(3, round(_NEIGHBOR_SHARE * len(rows))))
    transform = whitening(rows.T @ rows / n + floor * np.eye(p))
    for _ in range(_ROUNDS if count else 0):
        mapped = rows @ transform
        squares = np.einsum("ij,ij->i", mapped, mapped) - 2 * mapped @ mapped.T
        near = 1.0 * (squares <= np.partition(squares, count, axis=1)[:, [count]] + 1e-9)
        near += near.T
        scatter = rows.T @ (near.sum(axis=1)[:, None] * rows - near @ rows) / near.sum()
        transform = whitening(scatter + floor * (np.trace(scatter) / p or 1.0) * np.eye(p))
    return transform


@estimator
class MetricLearningClustering(OneToOneFeatureMixin, TransformerMixin, ClusterMixin, FusionModel):
    """Cluster the rows while learning the shape of the clusters (after Sui, Xu, Qian and Liu 2018).

    For standardised ``X`` and positive definite ``B`` of determinant 1, it minimises
    ``1/2 sum_i (x_i - u_i)' B (x_i - u_i) + n * floor / 2 * trace(B) + gamma * sum(w_ij * ||u_i - u_j||)``.
    The problem is not convex: the descent starts from the data, and the solution is local.

    Parameters
    ----------
    {strength}
    floor : float, optional
        Keeps ``B`` from collapsing onto one direction. By default ``0.01 + p / n``.
    graph : Graph or matrix of weights, optional
        By default, the default graph in a metric under which neighbours differ equally in all directions.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    metric_ : ndarray of shape (p, p)
        ``B``, which applies to standardised rows.
    centroids_, cluster_centers_ : ndarray
        The minimiser and the clusters' means, in the units of ``X``.
    {model_fitted}

    References
    ----------
    - After Sui, Xu, Qian and Liu (2018).

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(100, 2)) * [20, 1] + np.repeat([[0, 0], [0, 9]], 50, axis=0)
    >>> np.bincount(fk.MetricLearningClustering(2).fit(X @ [[1, 1], [-1, 1]]).labels_).tolist()
    [50, 50]
    """

    floor: float | None = None

    cluster_centers_: Floats = field(init=False)
    centroids_: Floats = field(init=False)
    metric_: Floats = field(init=False)

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Learn the metric and cluster the rows of ``X``. ``y`` is ignored."""
        data = read_rows(self, X, reset=True)
        means, scales, rows = standardized(data.values)
        n, p = rows.shape
        require_memory(64.0 * p**2, f"A metric on {p:,} columns", "Use BiconvexClustering or ClusteredPCA.")
        floor = (
            0.01 + p / n if self.floor is None else check_number("floor", self.floor, low=0, open_low=True)
        )
        self._graph_map = neighborhood_whitening(rows, floor)
        objective = Mahalanobis(rows, np.ones((n, 1)), n * floor * np.eye(p))
        spec = spec_of_objective(
            objective, self._options(), title=type(self).__name__, loss_name="squared",
            layout=replace(Layout.whole(data), center=means, scale=scales),
            coordinates=rows @ self._graph_map,
        )  # fmt: skip
        fit = self._fit(spec)
        self.cluster_centers_, self.centroids_ = np.array(fit.centers), np.array(fit.centroids)
        self.metric_ = objective.metric((self._estimate() - means) / scales)
        self._learned_map = whitening(np.linalg.inv(self.metric_))
        return self

    def predict(self, X: TableLike) -> Ints:
        """Return the cluster of the fitted row that is nearest in the space of the default graph."""
        return self._nearest_labels(self._in_fitted_units(X) @ self._graph_map)

    def transform(self, X: TableLike) -> Floats:
        """Return rows whose Euclidean distances are those of the learned metric."""
        return self._in_fitted_units(X) @ self._learned_map
