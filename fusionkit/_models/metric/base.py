"""Sums of squares in a metric that is profiled out, so that it is learned with the centroids."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from fusionkit._fitting.objective import Objective
from fusionkit._models.axes import Scaling
from fusionkit._prox.partition import Partition
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats


@dataclass(frozen=True, eq=False)
class LearnedMetric(Objective):
    """Each row stands for ``sizes`` rows with that mean. ``scatter`` is theirs about it, plus a floor."""

    rows: Floats
    sizes: Floats
    scatter: Floats

    @abstractmethod
    def _scatter_of(self, residuals: Floats, sizes: Floats) -> Floats: ...

    def scatter_at(self, point: Floats) -> Floats:
        return self.scatter + self._scatter_of(self.rows - point, self.sizes)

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
        """The means, which are best in every metric."""
        return partition.mean(self.rows, self.sizes)


def spec_of_metric(
    objective: LearnedMetric, options: Options, title: str, data: Data, scaling: Scaling, coordinates: Floats
) -> ModelSpec:
    """The model of ``data`` as ``scaling`` standardises it, whose results are in the caller's units."""
    layout = replace(Layout.whole(data), center=scaling.center, scale=scaling.scale)
    return spec_of_objective(
        objective, options, title=title, loss_name="squared", layout=layout, coordinates=coordinates
    )
