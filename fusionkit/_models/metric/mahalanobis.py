"""Convex clustering with a learned Mahalanobis metric."""

from dataclasses import dataclass

import numpy as np

from fusionkit._graphs.edges import nearest_neighbors, neighbor_count
from fusionkit._graphs.space import Space
from fusionkit._models.axes import whitening
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.metric.base import LearnedMetric, MetricModel
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number

# The section ``ablations`` of benchmarks/models.py shows what this earns.
N_ROUNDS = 6
#: The measured peak memory for each cell of the metric.
_BYTES_PER_CELL = 64


@dataclass(frozen=True, eq=False)
class Mahalanobis(LearnedMetric):
    """``min 1/2 trace(B S)`` over positive definite ``B`` of determinant 1, for the scatter ``S``."""

    def _scatter_of(self, residuals: Floats) -> Floats:
        """Return the weighted sum of the outer products of the rows of ``residuals``."""
        return residuals.T @ (self.sizes * residuals)

    def metric(self, point: Floats) -> Floats:
        """Return the best ``B`` for the centroids ``point``: the inverse scatter, scaled to determinant 1."""
        return 2 * self.value(point) / point.shape[1] * np.linalg.inv(self.scatter_at(point))

    def value(self, point: Floats) -> float:
        """Return ``p / 2 * det(S) ** (1 / p)``: the loss at the best metric for the scatter S."""
        p = point.shape[1]
        return p / 2 * float(np.exp(np.linalg.slogdet(self.scatter_at(point))[1] / p))

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of the objective in ``point``."""
        return self.sizes * ((point - self.rows) @ self.metric(point))

    def curvature(self, point: Floats) -> Floats:
        """Return each row's weight times the best metric's largest eigenvalue, which bounds its Hessian."""
        return self.sizes * np.linalg.eigvalsh(self.metric(point))[-1]


def neighborhood_whitening(rows: Floats, floor: float) -> Floats:
    """Return a matrix that maps standardised ``rows`` so that neighbours differ equally in all directions.

    Neighbours seldom lie across a gap, so whitening their differences, and finding them again, stretches the
    directions that hold gaps. ``floor`` times the mean variance is added to that of every direction.
    """
    transform = np.eye(rows.shape[1])
    for _ in range(N_ROUNDS):
        space = Space(rows @ transform)
        links = nearest_neighbors(space, neighbor_count(space.n_sites)).links()
        distinct = rows[space.first_row]
        differences = distinct[links.heads] - distinct[links.tails]
        scatter = differences.T @ differences
        transform = whitening(scatter / (scatter.diagonal().mean() or 1.0) + floor * np.eye(len(scatter)))
    return transform


@estimator
class MetricLearningClustering(MetricModel):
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

    metric_: Floats = set_by_fit()

    def _prepare(self, rows: Floats) -> tuple[Mahalanobis, Floats]:
        """Return the objective of standardised ``rows``, and the matrix that whitens them for the graph."""
        n, p = rows.shape
        require_memory(
            _BYTES_PER_CELL * p**2, f"A metric on {p:,} columns", "Use BiconvexClustering or ClusteredPCA."
        )
        floor = (
            0.01 + p / n if self.floor is None else check_number("floor", self.floor, low=0, open_low=True)
        )
        return Mahalanobis(rows, np.ones((n, 1)), n * floor * np.eye(p)), neighborhood_whitening(rows, floor)

    def _keep_metric(self, objective: Mahalanobis, centroids: Floats) -> Floats:
        """Keep the best metric for ``centroids``, and return its symmetric square root."""
        self.metric_ = objective.metric(centroids)
        return whitening(np.linalg.inv(self.metric_))
