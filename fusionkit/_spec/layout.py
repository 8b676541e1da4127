"""How the working array lies in the caller's: the slices that were kept, and their units."""

from dataclasses import dataclass, replace

import numpy as np

from fusionkit._graphs.graph import Graph
from fusionkit._prox.partition import Partition
from fusionkit._spec.effects import Effects
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """The map between ``data`` and the array that is fitted.

    ``kept`` holds, per mode, the caller's positions of the working slices. ``center`` and ``scale``
    standardise the kept slices of the last mode, and are None if nothing is standardised. ``effects`` are
    those of the kept slices, and are taken out after that.
    """

    data: Data
    kept: tuple[Ints, ...]
    center: Floats | None = None
    scale: Floats | None = None
    effects: Effects | None = None

    @classmethod
    def whole(cls, data: Data) -> "Layout":
        """The layout that leaves ``data`` as it is."""
        return cls(data, tuple(np.arange(size) for size in data.values.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the caller's array."""
        return self.data.values.shape

    def drops(self, mode: int) -> bool:
        """Whether some slices of ``mode`` are left out."""
        return len(self.kept[mode]) < self.shape[mode]

    def subset(self, mode: int, indices: Ints) -> "Layout":
        """The layout that keeps only the working slices ``indices`` of ``mode``, in that order."""
        kept = (*self.kept[:mode], self.kept[mode][indices], *self.kept[mode + 1 :])
        part = replace(self, kept=kept, effects=self.effects and self.effects._take(mode, indices))
        if mode < len(kept) - 1 or self.center is None or self.scale is None:
            return part
        return replace(part, center=self.center[indices], scale=self.scale[indices])

    def to_working(self, values: Floats, *, new_rows: bool = False) -> Floats:
        """Drop, standardise and adjust as for the fit. All ``new_rows`` stay, and keep their levels."""
        for mode in range(int(new_rows), values.ndim):
            if self.drops(mode):
                values = values.take(self.kept[mode], axis=mode)
        values = values if self.scale is None else (values - self.center) / self.scale
        if self.effects is None or self.effects._in_loss:
            return values
        skip = 0 if new_rows else None
        return (values - self.effects._offset(skip=skip)) / self.effects._factor(skip=skip)

    def to_units(self, working: Floats, *, is_mean: bool = False) -> Floats:
        """Undo the adjustments of a whole working array, which is on the link scale unless it ``is_mean``."""
        if self.effects is not None and not (is_mean and self.effects._in_loss):
            working = working * self.effects._factor() + self.effects._offset()
        return working if self.scale is None else working * self.scale + self.center

    def spread(self, working: Floats, mode: int, fill: float, *, axis: int = 0) -> Floats:
        """Put the slices of ``mode``, which run along ``axis``, back in place among ``fill``."""
        if not self.drops(mode):
            return working
        shape = (*working.shape[:axis], self.shape[mode], *working.shape[axis + 1 :])
        whole = np.full(shape, fill, dtype=working.dtype)
        whole[(slice(None),) * axis + (self.kept[mode],)] = working
        return whole

    def to_caller(self, working: Floats, *, is_mean: bool = False) -> Floats:
        """A working array in the caller's units and shape, with NaN in the slices left out."""
        array = self.to_units(working, is_mean=is_mean)
        for mode in range(array.ndim):
            array = self.spread(array, mode, np.nan, axis=mode)
        return array

    def centers_to_caller(self, centers: Floats, partition: Partition) -> Floats:
        """One value per cell in the caller's units, with NaN in the unclustered slices left out."""
        if self.effects is not None or (self.scale is not None and partition.labels[-1] is not None):
            # The cells of a block differ in their units, so its fitted values are averaged.
            fitted = self.to_units(partition.expand(centers), is_mean=True)
            centers = partition.mean(fitted, np.ones((1,) * centers.ndim))
        else:
            centers = self.to_units(centers)
        for mode, labels in enumerate(partition.labels):
            if labels is None:
                centers = self.spread(centers, mode, np.nan, axis=mode)
        return centers

    def graph_to_caller(self, graph: Graph, mode: int) -> Graph:
        """A working graph in the caller's numbering. Slices left out are isolated nodes."""
        if not self.drops(mode):
            return graph
        return Graph(self.shape[mode], self.kept[mode][graph.edges], graph.weights)
