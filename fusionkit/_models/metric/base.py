"""Sums of squares in a metric that is profiled out, so that it is learned with the centroids."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, OneToOneFeatureMixin, TransformerMixin

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import standardized
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._prox.partition import Partition
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.types import Floats, Ints, TableLike


@dataclass(frozen=True, eq=False)
class LearnedMetric(Objective):
    """Each row stands for ``sizes`` rows with that mean. ``scatter`` is theirs about it, plus a floor."""

    rows: Floats
    sizes: Floats
    scatter: Floats

    @abstractmethod
    def _scatter_of(self, residuals: Floats) -> Floats:
        """Return the weighted sums of squares of ``residuals``: one per column, or the matrix of products."""

    def scatter_at(self, point: Floats) -> Floats:
        """Return the scatter of all rows about the centroids ``point``, plus the floor."""
        return self.scatter + self._scatter_of(self.rows - point)

    def start(self) -> Floats:
        """Return the rows themselves."""
        return self.rows

    def restrict(self, partition: Partition) -> Self:
        """Return the same objective for one centroid per cluster."""
        means = partition.mean(self.rows, self.sizes)
        return replace(
            self,
            rows=means,
            sizes=partition.sum(self.sizes),
            scatter=self.scatter_at(partition.expand(means)),
        )

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return the clusters' means, which are best in every metric."""
        return partition.mean(self.rows, self.sizes)


@estimator
class MetricModel(OneToOneFeatureMixin, TransformerMixin, ClusterMixin, FusionModel):
    """The base of the estimators that cluster standardised rows while they learn a metric."""

    cluster_centers_: Floats = set_by_fit()
    centroids_: Floats = set_by_fit()

    @abstractmethod
    def _prepare(self, rows: Floats) -> tuple[LearnedMetric, Floats]:
        """Return the objective of standardised ``rows``, and the map to the space of their graph."""

    @abstractmethod
    def _keep_metric(self, objective: Any, centroids: Floats) -> Floats:
        """Keep the best metric for ``centroids``, and return the map under which it is Euclidean."""

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Learn the metric and cluster the rows of ``X``. ``y`` is ignored."""
        data = read_rows(self, X, reset=True)
        means, scales, rows = standardized(data.values)
        objective, self._graph_map = self._prepare(rows)
        layout = replace(Layout.whole(data), center=means, scale=scales)
        spec = spec_of_objective(
            objective, self._options(), title=type(self).__name__, loss_name="squared", layout=layout,
            coordinates=_mapped(rows, self._graph_map),
        )  # fmt: skip
        fit = self._fit(spec)
        self.cluster_centers_, self.centroids_ = np.array(fit.centers), np.array(fit.centroids)
        self._learned_map = self._keep_metric(objective, layout.to_working(self._estimate()))
        return self

    def predict(self, X: TableLike) -> Ints:
        """Return the cluster of the fitted row that is nearest in the space of the default graph."""
        return self._nearest_labels(_mapped(self._in_fitted_units(X), self._graph_map))

    def transform(self, X: TableLike) -> Floats:
        """Return rows whose Euclidean distances are those of the learned metric."""
        return _mapped(self._in_fitted_units(X), self._learned_map)


def _mapped(rows: Floats, linear_map: Floats) -> Floats:
    """Return the rows under a linear map, which is a matrix or one factor for each column."""
    return rows @ linear_map if linear_map.ndim == 2 else rows * linear_map
