"""Canonical correlation with one pair of directions per cluster.

From Buch, Liston and Grosenick (2024), with no bound on a loading's norm. This smooth form has the same
minimisers at both ends of the path, and so can use the monotone descent.
"""

from dataclasses import dataclass, field
from typing import Self, overload

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.objective import Objective
from fusionkit._graphs.graph import Graph
from fusionkit._models.axes import (
    Scaling,
    directions,
    members,
    row_dots,
    singular_axes,
    whitening,
    with_agreeing_signs,
)
from fusionkit._models.estimator import FusionModel
from fusionkit._prox.partition import Partition
from fusionkit._spec.nearest import nearest_rows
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

    @classmethod
    def of(cls, x: Floats, y: Floats, graph: Graph) -> "LocalPair":
        """Start each row at its own minimiser."""
        sizes = (row_dots(x, x) * row_dots(y, y)) ** 0.25
        return cls(x, y, with_agreeing_signs(sizes * np.hstack([directions(x), directions(y)]), graph))

    def _split(self, point: Floats) -> list[Floats]:
        return np.hsplit(point, [self.x.shape[1]])

    def start(self) -> Floats:
        return self.first

    def value(self, point: Floats) -> float:
        u, v = self._split(point)
        return float(
            np.sum(
                (row_dots(u, u) ** 2 + row_dots(v, v) ** 2) / 4 - row_dots(self.x, u) * row_dots(self.y, v)
            )
        )

    def gradient(self, point: Floats) -> Floats:
        u, v = self._split(point)
        return np.hstack(
            [
                row_dots(u, u) * u - row_dots(self.y, v) * self.x,
                row_dots(v, v) * v - row_dots(self.x, u) * self.y,
            ]
        )

    def curvature(self, point: Floats) -> Floats:
        u, v = self._split(point)
        return 3 * np.maximum(row_dots(u, u), row_dots(v, v)) + np.sqrt(
            row_dots(self.x, self.x) * row_dots(self.y, self.y)
        )

    def pairs(self, labels: Ints, count: int) -> list[tuple[Floats, Floats, Floats]]:
        """Each cluster's leading singular triples."""
        return [singular_axes(self.x[rows].T @ self.y[rows] / len(rows), count) for rows in members(labels)]

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Each cluster's minimiser, turned like its average."""
        pairs = self.pairs(np.asarray(partition.labels[0]), 1)
        best = np.array([np.sqrt(value) * np.r_[left[0], right[0]] for left, value, right in pairs])
        return np.where(row_dots(best, averages) < 0, -best, best)


@with_shared_parameters
@dataclass(kw_only=True, eq=False, repr=False)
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
        By default, the default graph of both views, standardised.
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

    x_mean_: Floats = field(init=False)
    y_mean_: Floats = field(init=False)
    x_weights_: Floats = field(init=False)
    y_weights_: Floats = field(init=False)
    x_scores_: Floats = field(init=False)
    y_scores_: Floats = field(init=False)
    correlations_: Floats = field(init=False)
    explained_variance_ratio_: Floats = field(init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: TableLike, y: TableLike | None = None) -> Self:
        """Fit to the two views ``X`` and ``y``, which have the same rows."""
        data = read_rows(self, X, reset=True)
        views = data.values, read_target(self, y, data, ndim=2)
        widths = [view.shape[1] for view in views]
        count = check_integer(
            f"n_components, for n_features={min(widths)},", self.n_components, low=1, high=min(widths)
        )
        shrinkage = 0.5 * (len(views[0]) < _ROWS_PER_COLUMN * max(widths))
        if self.shrinkage is not None:
            shrinkage = check_number("shrinkage", self.shrinkage, low=0, high=1)
        self._scalings = [Scaling.of(view) for view in views]
        scaled = [scaling.apply(view) for scaling, view in zip(self._scalings, views, strict=True)]
        maps = [
            whitening((1 - shrinkage) * z.T @ z / len(z) + shrinkage * np.eye(z.shape[1])) for z in scaled
        ]
        white, points = [z @ whitener for z, whitener in zip(scaled, maps, strict=True)], np.hstack(scaled)
        graph = self._graph_of(points)
        objective = LocalPair.of(white[0], white[1], graph)
        spec = spec_of_objective(
            objective, self._options(), title="Clustered CCA", loss_name="covariance", names=data,
            coordinates=points, graph=graph,
        )  # fmt: skip
        self._fit(spec)

        left, _, right = map(np.array, zip(*objective.pairs(self.labels_, count), strict=True))
        self.x_mean_, self.y_mean_ = (scaling.center for scaling in self._scalings)
        self.x_weights_, self.y_weights_ = (
            axes @ whitener / scaling.scale
            for axes, whitener, scaling in zip((left, right), maps, self._scalings, strict=True)
        )
        self.x_scores_, self.y_scores_ = scores = self._scores(self.labels_, *views)
        squares = np.sum(np.square(scores), axis=1)
        self.correlations_ = np.sum(scores[0] * scores[1], axis=0) / np.maximum(
            np.sqrt(squares.prod(axis=0)), 1e-300
        )
        self.explained_variance_ratio_ = squares / np.array([[np.sum(view**2) or 1.0] for view in white])
        return self

    def predict(self, X: TableLike) -> Ints:
        """The cluster of the fitted row that is nearest in the standardised ``X``."""
        return self._labels_of(read_rows(self, X, reset=False).values)

    @overload
    def transform(self, X: TableLike, y: None = None) -> Floats: ...
    @overload
    def transform(self, X: TableLike, y: TableLike) -> tuple[Floats, ...]: ...
    def transform(self, X: TableLike, y: TableLike | None = None) -> Floats | tuple[Floats, ...]:
        """The scores of ``X`` in its predicted clusters; with ``y``, the scores of both views."""
        data = read_rows(self, X, reset=False)
        if y is None:
            return self._scores(self._labels_of(data.values), data.values)[0]
        second = read_target(self, y, data, ndim=2)
        if second.shape[1] != len(self.y_mean_):
            raise ValueError(f"y must have the {len(self.y_mean_)} fitted columns, not {second.shape[1]}.")
        return self._scores(self._labels_of(data.values, second), data.values, second)

    def _labels_of(self, *views: Floats) -> Ints:
        rows = np.hstack([scaling.apply(view) for scaling, view in zip(self._scalings, views, strict=False)])
        return self.labels_[nearest_rows(self._coordinates[:, : rows.shape[1]], rows, "euclidean")]

    def _scores(self, labels: Ints, *views: Floats) -> tuple[Floats, ...]:
        sides = zip(views, (self.x_mean_, self.y_mean_), (self.x_weights_, self.y_weights_), strict=False)
        return tuple(np.einsum("ikp,ip->ik", weights[labels], view - mean) for view, mean, weights in sides)

    @property
    def _n_features_out(self) -> int:
        return self.x_weights_.shape[1]
