"""Sums of squares in a metric that is profiled out, so that it is learned with the centroids."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import standardized
from fusionkit._models.estimator import FusionModel
from fusionkit._prox.partition import Partition
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats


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


def fit_in_metric(model: FusionModel, objective: LearnedMetric, data: Data, coordinates: Floats) -> Floats:
    """Fit ``model`` to ``data`` on the graph of ``coordinates``, and return its standardised estimate of U.

    It also sets ``cluster_centers_`` and ``centroids_``, in the caller's units.
    """
    means, scales, _ = standardized(data.values)
    layout = replace(Layout.whole(data), center=means, scale=scales)
    spec = spec_of_objective(
        objective, model._options(), title=type(model).__name__, loss_name="squared", layout=layout,
        coordinates=coordinates,
    )  # fmt: skip
    fit = model._fit(spec)
    model.cluster_centers_, model.centroids_ = np.array(fit.centers), np.array(fit.centroids)
    return layout.to_working(model._estimate())
