"""Canonical correlation with one pair of directions per cluster.

From Buch, Liston and Grosenick (2024), with no bound on a loading's norm. This smooth form has the same
minimisers at both ends of the path, and so can use the monotone descent.
"""

from dataclasses import dataclass
from typing import Self, overload

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.preprocessing import normalize
from sklearn.utils import Tags

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import (
    directions,
    explained_variance,
    firmer_at_long_rows,
    singular_axes,
    standardized,
    whitening,
    with_agreeing_signs,
)
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._prox.linalg.cones import row_dots
from fusionkit._prox.partition import Partition, members
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._utils.estimator_input import read_rows, read_target
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer, check_number

_ROWS_PER_COLUMN = 3


@dataclass(frozen=True, eq=False)
class LocalPair(Objective):
    """``sum_i (||u_i||^4 + ||v_i||^4) / 4 - (x_i' u_i) (y_i' v_i)``, for rows ``(u_i, v_i)``.

    Over a cluster it is least at the first singular pair of the mean of ``x y'``, times that value's root.
    """

    x: Floats
    y: Floats
    first: Floats

    def start(self) -> Floats:
        """Return each row's own minimiser, with signs that agree between neighbours."""
        return self.first

    def _terms(self, point: Floats) -> tuple[Floats, ...]:
        """Return u and v, and then the columns of inner products ``u'u``, ``v'v``, ``x'u`` and ``y'v``."""
        u, v = np.hsplit(point, [self.x.shape[1]])
        return u, v, row_dots(u, u), row_dots(v, v), row_dots(self.x, u), row_dots(self.y, v)

    def value(self, point: Floats) -> float:
        """Return ``sum_i (||u_i||^4 + ||v_i||^4) / 4 - (x_i' u_i) (y_i' v_i)``."""
        _, _, uu, vv, xu, yv = self._terms(point)
        return float(np.sum((uu**2 + vv**2) / 4 - xu * yv))

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of the objective in ``point``."""
        u, v, uu, vv, xu, yv = self._terms(point)
        return np.hstack([uu * u - yv * self.x, vv * v - xu * self.y])

    def curvature(self, point: Floats) -> Floats:
        """Return a bound on each row's Hessian, ``3 max(||u||^2, ||v||^2) + ||x|| ||y||``, as a column."""
        # At a row's own minimiser, ||u||^2 and ||v||^2 both equal ||x|| ||y||.
        return 3 * np.maximum(*self._terms(point)[2:4]) + row_dots(self.first, self.first) / 2

    def pairs(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        """Return each cluster's leading singular vectors of the mean of ``x y'``, and their values.

        The shapes are (clusters, count, columns of both views) and (clusters, count).
        """
        triples = [
            singular_axes(self.x[rows].T @ self.y[rows] / len(rows), count) for rows in members(labels)
        ]
        left, values, right = zip(*triples, strict=True)
        return np.dstack([left, right]), np.array(values)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return each cluster's minimiser, with the sign of its row of ``averages``."""
        pairs, values = self.pairs(np.asarray(partition.labels[0]), 1)
        best = np.sqrt(values) * pairs[:, 0]
        return np.where(row_dots(best, averages) < 0, -best, best)


@estimator
class ClusteredCCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FusionModel):
    """Give each row its own canonical directions between two views, and fuse them into clusters.

    For centred, whitened views it minimises ``sum_i (||u_i||^4 + ||v_i||^4) / 4 - (x_i' u_i) (y_i' v_i)``
    plus ``gamma * sum(w_ij * ||(u_i, v_i) - (u_j, v_j)||)``. Full fusion gives the first pair of classical
    CCA. The problem is not convex: each row starts at its own directions, turned to agree with its
    neighbours, and the solution is local.

    Parameters
    ----------
    {strength}
    n_components : int, default 1
        The number of pairs that are refitted in each cluster. Only the first takes part in the fusion.
    shrinkage : float, optional
        From 0 to 1: how far each view's correlations move to zero before it is whitened. By default 0
        with three or more rows per column, and else 0.5.
    graph : Graph or matrix of weights, optional
        By default, the default graph of both views, standardised, with heavier edges at far rows.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    x_weights_, y_weights_ : ndarray of shape (n_clusters, n_components, columns)
        Each cluster's directions, which apply to rows less ``x_mean_`` and ``y_mean_``.
    x_scores_, y_scores_ : ndarray of shape (n, n_components)
    correlations_ : ndarray of shape (n_components,)
        Between the two scores, about zero and over all rows.
    explained_variance_ratio_ : ndarray of shape (2, n_components)
        The share of each whitened view's variance that the scores carry.
    x_mean_, y_mean_ : ndarray
    {model_fitted}

    References
    ----------
    - Buch, Liston and Grosenick (2024). Simple and scalable algorithms for cluster-aware precision medicine.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> random, groups = np.random.default_rng(0), np.repeat(np.eye(3), 15, axis=0)
    >>> X, Y = (8 * groups + random.normal(size=(45, 3)) for _ in range(2))
    >>> np.bincount(fk.ClusteredCCA(3).fit(X, Y).labels_).tolist()
    [15, 15, 15]
    """

    n_components: int = 1
    shrinkage: float | None = None

    x_mean_: Floats = set_by_fit()
    y_mean_: Floats = set_by_fit()
    x_weights_: Floats = set_by_fit()
    y_weights_: Floats = set_by_fit()
    x_scores_: Floats = set_by_fit()
    y_scores_: Floats = set_by_fit()
    correlations_: Floats = set_by_fit()
    explained_variance_ratio_: Floats = set_by_fit()

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which say that ``y`` is required and may have several columns."""
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: TableLike, y: TableLike | None = None) -> Self:
        """Fit to the two views ``X`` and ``y``, which have the same rows."""
        data = read_rows(self, X, reset=True)
        both = np.hstack([data.values, read_target(self, y, data, ndim=2)])
        n, p = data.shape
        narrower, wider = sorted([p, both.shape[1] - p])
        self._n_features_out = check_integer(
            f"n_components, for n_features={narrower},", self.n_components, low=1, high=narrower
        )
        shrinkage = 0.5 * (n < _ROWS_PER_COLUMN * wider) if self.shrinkage is None else self.shrinkage
        check_number("shrinkage", shrinkage, low=0, high=1)
        self._means, self._scales, points = standardized(both)
        whitener = block_diag(
            *(
                whitening((1 - shrinkage) * view.T @ view / n + shrinkage * np.eye(view.shape[1]))
                for view in np.hsplit(points, [p])
            )
        )
        x, y = np.hsplit(points @ whitener, [p])
        graph = self._graph_of(points)
        graph = firmer_at_long_rows(graph, points) if self.graph is None else graph
        minimisers = (row_dots(x, x) * row_dots(y, y)) ** 0.25 * np.hstack([directions(x), directions(y)])
        objective = LocalPair(x, y, with_agreeing_signs(minimisers, graph))
        spec = spec_of_objective(
            objective, self._options(), title="Clustered CCA", loss_name="covariance", names=data,
            coordinates=points, graph=graph,
        )  # fmt: skip
        self._fit(spec)

        self._weights = objective.pairs(self.labels_, self.n_components)[0] @ whitener
        self.x_mean_, self.y_mean_ = np.split(self._means, [p])
        self.x_weights_, self.y_weights_ = np.dsplit(self._weights / self._scales, [p])
        self.x_scores_, self.y_scores_ = scores = self._scores(points, self.labels_)
        self.correlations_ = row_dots(normalize(self.x_scores_.T), normalize(self.y_scores_.T))[:, 0]
        self.explained_variance_ratio_ = np.array(
            [explained_variance(*view)[1] for view in zip(scores, (x, y), strict=True)]
        )
        return self

    def predict(self, X: TableLike) -> Ints:
        """Return the cluster of the fitted row that is nearest in the standardised ``X``."""
        return self._nearest_labels(self._standardized(X, None))

    @overload
    def transform(self, X: TableLike, y: None = None) -> Floats:
        """Return the canonical scores of ``X``."""
        ...

    @overload
    def transform(self, X: TableLike, y: TableLike) -> tuple[Floats, ...]:
        """Return the canonical scores of ``X`` and those of ``y``."""
        ...

    def transform(self, X: TableLike, y: TableLike | None = None) -> Floats | tuple[Floats, ...]:
        """Return the scores of ``X`` in its predicted clusters; with ``y``, the scores of both views."""
        points = self._standardized(X, y)
        scores = self._scores(points, self._nearest_labels(points))
        return scores[0] if y is None else scores

    def _standardized(self, X: TableLike, y: TableLike | None) -> Floats:
        """Return new rows of ``X``, with those of ``y`` beside them if given, standardised as in ``fit``."""
        data = read_rows(self, X, reset=False)
        rows = data.values
        if y is not None:
            second = read_target(self, y, data, ndim=2)
            if second.shape[1] != len(self.y_mean_):
                raise ValueError(
                    f"y must have the {len(self.y_mean_)} fitted columns, not {second.shape[1]}."
                )
            rows = np.hstack([rows, second])
        return (rows - self._means[: rows.shape[1]]) / self._scales[: rows.shape[1]]

    def _scores(self, points: Floats, labels: Ints) -> tuple[Floats, ...]:
        """Return each view's scores of standardised rows in their clusters; zeros for an absent view."""
        terms = self._weights[labels, :, : points.shape[1]] * points[:, None]
        return tuple(view.sum(axis=2) for view in np.dsplit(terms, [len(self.x_mean_)]))
