"""Principal components whose scores are fused."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import explained_variance, singular_axes, with_fixed_signs
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._prox.partition import Partition
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.scaling import warn_of_dominant_column
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows, read_transformed
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer

_DEFAULT_RANK = 5
#: The section ``ablations`` of benchmarks/models.py shows what this earns.
AUTOMATIC_GRAPH_RANK = 20
#: The pull of the loadings towards the principal axes, as a share of the total sum of squares.
_TIE_BREAK = 1e-9
#: Scores with less than this share of it leave their loading to that pull.
_UNDETERMINED = 1e-6


@dataclass(frozen=True, eq=False)
class LowRank(Objective):
    """``min 1/2 ||X - F W'||^2`` over orthonormal ``W``, for scores ``F``.

    Each row stands for ``sizes`` rows with that mean, and ``total`` is the sum of squares of them all.
    K clusters determine only K - 1 loadings, so a slight pull towards ``axes`` settles the others.
    """

    rows: Floats
    sizes: Floats
    axes: Floats
    total: float

    def _products(self, scores: Floats) -> Floats:
        """Return ``X' F`` plus the pull towards ``axes``."""
        return self.rows.T @ (self.sizes * scores) + _TIE_BREAK * self.total * self.axes

    def loadings(self, scores: Floats) -> Floats:
        """Return the orthonormal ``W`` that fits best with ``scores``, by orthogonal Procrustes."""
        return _nearest_orthonormal(self._products(scores))

    def start(self) -> Floats:
        """Return the principal component scores."""
        return self.rows @ self.axes

    def value(self, point: Floats) -> float:
        """Return ``1/2 ||X - F W'||^2`` for the scores ``point``, at the best loadings."""
        # The squares expanded, which needs no array as large as the data.
        squares = self.total * (1 + 2 * _TIE_BREAK * point.shape[1]) + np.vdot(self.sizes * point, point)
        return max(float(squares / 2 - np.linalg.norm(self._products(point), "nuc")), 0.0)

    def gradient(self, point: Floats) -> Floats:
        """Return ``sizes * (F - X W)`` at the best loadings."""
        return self.sizes * (point - self.rows @ self.loadings(point))

    def curvature(self, point: Floats) -> Floats:
        """Return each row's weight, which bounds its Hessian."""
        return self.sizes

    def restrict(self, partition: Partition) -> "LowRank":
        """Return the same objective for one row of scores per cluster."""
        return replace(self, rows=partition.mean(self.rows, self.sizes), sizes=partition.sum(self.sizes))

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return each cluster's best scores: the PCA of the clusters' means, turned like ``averages``."""
        coarse = self.restrict(partition)
        scores = coarse.rows @ singular_axes(np.sqrt(coarse.sizes) * coarse.rows, self.axes.shape[1])[2].T
        return scores @ _nearest_orthonormal(scores.T @ (coarse.sizes * averages))

    def ordered_loadings(self, scores: Floats) -> Floats:
        """Return the principal axes of ``F W'`` as columns, and then those of what they leave of the data."""
        _, spreads, turn = np.linalg.svd(scores, full_matrices=False)
        determined = self.loadings(scores) @ turn[spreads**2 > _UNDETERMINED * self.total].T
        rest = self.rows - self.rows @ determined @ determined.T
        others = singular_axes(rest, len(turn) - determined.shape[1])[2].T
        return with_fixed_signs(np.linalg.qr(np.hstack([determined, others]))[0])


def _nearest_orthonormal(matrix: Floats) -> Floats:
    """Return the matrix with orthonormal columns that is nearest to ``matrix``."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


@estimator
class PrincipalAxesModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, FusionModel):
    """The base of the estimators that give centred rows their scores on principal axes."""

    mean_: Floats = set_by_fit()
    components_: Floats = set_by_fit()
    scores_: Floats = set_by_fit()
    explained_variance_: Floats = set_by_fit()
    explained_variance_ratio_: Floats = set_by_fit()

    def _centre(self, X: TableLike) -> tuple[Data, Floats]:
        """Set ``mean_``, and return the table and its centred rows. A column in huge units is warned of."""
        data, remedy = read_rows(self, X, reset=True), "standardise them first, as StandardScaler does"
        warn_of_dominant_column(Layout.whole(data), data.values, np.ones(data.shape[1], bool), remedy)
        self.mean_ = data.values.mean(axis=0)
        return data, data.values - self.mean_

    def _less_mean(self, X: TableLike) -> Floats:
        """Return new rows, checked against the fitted columns, less ``mean_``."""
        return read_rows(self, X, reset=False).values - self.mean_


@estimator
class ClusteredPCA(PrincipalAxesModel):
    """Find a subspace and a clustering within it together.

    For centred ``X`` it minimises ``1/2 ||X - F W'||^2 + gamma * sum(w_ij * ||F[i] - F[j]||)`` over scores
    ``F`` and orthonormal loadings ``W``. At ``gamma=0`` this is PCA. The problem is not convex: the descent
    starts from PCA, and the solution is local. Unless ``gamma`` is given, scores and loadings are refitted
    on the chosen clusters without fusion.

    Parameters
    ----------
    {strength}
    n_components : int, optional
        The rank. By default ``n_clusters`` if that is given and 5 otherwise, or the most that ``X`` allows.
    graph : Graph or matrix of weights, optional
        By default, the default graph of the principal component scores. If neither the rank, the count nor
        gamma is given, it is that of 20 components, or of ``X`` itself if that has no more columns.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    components_ : ndarray of shape (n_components, p)
        The loadings, by falling variance of the fused scores. Those that the scores leave undetermined, as
        K clusters do beyond the first K - 1, are principal axes of the remainder.
    scores_ : ndarray of shape (n, n_components)
        The fused scores.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The variance of the data along each loading, and its share of the total.
    mean_ : ndarray of shape (p,)
    {model_fitted}

    References
    ----------
    - Buch, Liston and Grosenick (2024). Simple and scalable algorithms for cluster-aware precision medicine.

    Examples
    --------
    >>> import fusionkit as fk
    >>> X = [[0, 0, 1], [0, 1, 0], [1, 0, 0], [9, 9, 10], [9, 10, 9], [10, 9, 9]]
    >>> model = fk.ClusteredPCA(2, n_components=1).fit(X)
    >>> model.labels_.tolist(), model.components_.round(2).tolist()
    ([0, 0, 0, 1, 1, 1], [[0.58, 0.58, 0.58]])
    """

    n_components: int | None = None

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit the subspace and cluster the rows of ``X``. ``y`` is ignored."""
        data, rows = self._centre(X)
        (n, p), rank = rows.shape, self.n_components
        if rank is None:
            rank = min(check_integer("n_clusters", self.n_clusters or _DEFAULT_RANK, low=1), n, p)
        self._n_features_out = check_integer(
            f"n_components, for n_samples={n} and n_features={p},", rank, low=1, high=min(n, p)
        )
        # A few components can hide the evidence of how many clusters there are.
        is_automatic = self.n_components is None and self.n_clusters is None and self.gamma is None
        axes = singular_axes(rows, AUTOMATIC_GRAPH_RANK if is_automatic else rank)[2].T
        self._graph_axes = np.eye(p) if is_automatic and p <= AUTOMATIC_GRAPH_RANK else axes
        objective = LowRank(rows, np.ones((n, 1)), axes[:, :rank], np.sum(rows**2))
        spec = spec_of_objective(
            objective, self._options(), title="Clustered PCA", loss_name="squared", names=data,
            coordinates=rows @ self._graph_axes,
        )  # fmt: skip
        self._fit(spec)
        scores = self._estimate()
        loadings = objective.ordered_loadings(scores)
        self.components_, self.scores_ = loadings.T, scores @ (objective.loadings(scores).T @ loadings)
        self.explained_variance_, self.explained_variance_ratio_ = explained_variance(rows @ loadings, rows)
        return self

    def transform(self, X: TableLike) -> Floats:
        """Return the projections of rows on the loadings. Unlike ``scores_``, they are not fused."""
        return self._less_mean(X) @ self.components_.T

    def inverse_transform(self, X: TableLike) -> Floats:
        """Return the points of the data's space that have the scores ``X``."""
        return read_transformed(self, X) @ self.components_ + self.mean_

    def predict(self, X: TableLike) -> Ints:
        """Return the cluster of the fitted row that is nearest in the space of the default graph."""
        return self._nearest_labels(self._less_mean(X) @ self._graph_axes)
