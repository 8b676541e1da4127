"""Sums of squares in a metric that is profiled out, so that it is learned with the centroids."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from fusionkit._fitting.objective import Objective
from fusionkit._prox.partition import Partition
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
        return self.rows

    def restrict(self, partition: Partition) -> Self:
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
