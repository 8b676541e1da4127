"""A locally linear embedding whose pieces are found by fusion.

From Buch, Liston and Grosenick (2024), with no bound on a loading's norm. This smooth form has the same
minimisers at both ends of the path, and so can use the monotone descent.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import (
    directions,
    explained_variance,
    firmer_at_long_rows,
    singular_axes,
    with_agreeing_signs,
)
from fusionkit._models.clustered_pca import PrincipalAxesModel
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._prox.linalg.cones import row_dots
from fusionkit._prox.partition import Partition, members
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer


@dataclass(frozen=True, eq=False)
class LocalAxis(Objective):
    """``1/2 sum_i ||x_i - (x_i' v_i) v_i||^2``: over a cluster it is least at the unit principal axis."""

    rows: Floats
    first: Floats

    def start(self) -> Floats:
        """Return each row's own direction, with signs that agree between neighbours."""
        return self.first

    def value(self, point: Floats) -> float:
        """Return half the sum of squares that the rows' axes ``point`` leave of the rows."""
        residuals = self.rows - row_dots(self.rows, point) * point
        return float(np.vdot(residuals, residuals)) / 2

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of the objective in ``point``."""
        scores = row_dots(self.rows, point)
        return scores * (row_dots(point, point) - 2) * self.rows + scores**2 * point

    def curvature(self, point: Floats) -> Floats:
        """Return ``4 ||x_i||^2`` as a column, which bounds each row's Hessian near unit length."""
        return 4 * row_dots(self.rows, self.rows)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return each cluster's principal axis, with the sign of its row of ``averages``."""
        axes = self.axes(np.asarray(partition.labels[0]), 1)[:, 0]
        return np.where(row_dots(axes, averages) < 0, -axes, axes)

    def axes(self, labels: Ints, count: int) -> Floats:
        """Return each cluster's leading principal axes about zero, shaped (clusters, count, columns)."""
        return np.array([singular_axes(self.rows[cluster], count)[2] for cluster in members(labels)])


@estimator
class ClusteredLLE(PrincipalAxesModel):
    """Give each row its own principal axis, and fuse the axes into clusters.

    For centred rows it minimises ``1/2 sum_i ||x_i - (x_i' v_i) v_i||^2`` plus
    ``gamma * sum(w_ij * ||v_i - v_j||)``.
    Full fusion gives the first principal axis. The problem is not convex: each row starts at its own
    direction, turned to agree with its neighbours, and the solution is local.

    Parameters
    ----------
    {strength}
    n_components : int, default 1
        The number of axes that are refitted in each cluster. Only the first takes part in the fusion.
    graph : Graph or matrix of weights, optional
        By default, the default graph of ``X``, with heavier edges at rows that lie far from the mean.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    loadings_ : ndarray of shape (n, p)
        The axis of each row.
    components_ : ndarray of shape (n_clusters, n_components, p)
        Each cluster's principal axes about ``mean_``; zero where it has too few rows.
    scores_ : ndarray of shape (n, n_components)
        Each row's coordinates on its cluster's axes.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The variance that those coordinates carry, and its share of the total.
    mean_ : ndarray of shape (p,)
    {model_fitted}

    References
    ----------
    - Buch, Liston and Grosenick (2024). Simple and scalable algorithms for cluster-aware precision medicine.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.vstack([np.outer(np.linspace(3, 6, 10), axis) for axis in ([1, 0], [-1, 2], [0, -2])])
    >>> model = fk.ClusteredLLE(3).fit(X)
    >>> np.bincount(model.labels_).tolist(), model.explained_variance_ratio_.round(3).tolist()
    ([10, 10, 10], [1.0])
    """

    n_components: int = 1

    loadings_: Floats = set_by_fit()

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit the axes and cluster the rows of ``X``. ``y`` is ignored."""
        data, rows = self._centre(X)
        p = data.shape[1]
        self._n_features_out = check_integer(
            f"n_components, for n_features={p},", self.n_components, low=1, high=p
        )
        if rows.any() and not 1e-60 < np.abs(rows).max() < 1e60:
            raise ValueError(
                f"X varies by {np.abs(rows).max():g}, and this model needs its fourth power. Rescale X."
            )
        graph = self._graph_of(rows)
        graph = firmer_at_long_rows(graph, rows) if self.graph is None else graph
        objective = LocalAxis(rows, with_agreeing_signs(directions(rows), graph))
        spec = spec_of_objective(
            objective, self._options(), title="Clustered LLE", loss_name="squared", names=data,
            coordinates=rows, graph=graph,
        )  # fmt: skip
        self._fit(spec)
        self.loadings_ = self._estimate()
        self.components_ = objective.axes(self.labels_, self.n_components)
        self.scores_ = np.einsum("ikp,ip->ik", self.components_[self.labels_], rows)
        self.explained_variance_, self.explained_variance_ratio_ = explained_variance(self.scores_, rows)
        return self

    def predict(self, X: TableLike) -> Ints:
        """Return the cluster of the nearest fitted row."""
        return self._nearest_labels(self._less_mean(X))

    def transform(self, X: TableLike) -> Floats:
        """Return the coordinates of each row on the axes of its predicted cluster."""
        rows = self._less_mean(X)
        return np.einsum("ikp,ip->ik", self.components_[self._nearest_labels(rows)], rows)
