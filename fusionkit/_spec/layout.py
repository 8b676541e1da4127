"""How the working array lies in the caller's: the slices that were kept, and their units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fusionkit._fitting.binding import cell_weights
from fusionkit._graphs.graph import Graph
from fusionkit._prox.partition import Partition
from fusionkit._spec.effects import Effects
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import aligned, read_weights


@dataclass(frozen=True, eq=False)
class Layout:
    """The map between ``data`` and the array that is fitted.

    ``kept`` holds, per mode, the caller's positions of the working slices. ``center`` and ``scale``
    standardise the kept slices of the last mode, and are None if nothing is standardised. ``effects`` are
    those of the kept slices, and are taken out after that. ``cell_weight`` has the shape and the units
    of ``data``, and is positive.
    """

    data: Data
    kept: tuple[Ints, ...]
    center: Floats | None = None
    scale: Floats | None = None
    effects: Effects | None = None
    cell_weight: Floats | None = None

    @classmethod
    def whole(cls, data: Data) -> "Layout":
        """Return the layout that leaves ``data`` as it is."""
        return cls(data, tuple(np.arange(size) for size in data.values.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the caller's array."""
        return self.data.values.shape

    @cached_property
    def values(self) -> Floats:
        """The array that is fitted: the data less left-out slices, with any scaling and effects applied."""
        with np.errstate(over="ignore"):
            return self.to_working(self.data.values)

    @property
    def precisions(self) -> Floats | None:
        """The known precision of each cell of the working array, in its units, if the caller gave any."""
        if self.cell_weight is None:
            return None
        units = (1 if self.scale is None else self.scale) * (self.effects._factor() if self.effects else 1)
        return self.cell_weight[np.ix_(*self.kept)] * units**2

    def loss_weights(self, row_weights: Floats | None) -> Floats | None:
        """Return the weight of each row or cell in the loss: ``row_weights`` times any precisions."""
        precisions = self.precisions
        return row_weights if precisions is None else precisions * cell_weights(row_weights, precisions.ndim)

    def drops(self, mode: int) -> bool:
        """Return whether some slices of ``mode`` are left out."""
        return len(self.kept[mode]) < self.shape[mode]

    def subset(self, mode: int, indices: Ints) -> "Layout":
        """Return the layout that keeps only the working slices ``indices`` of ``mode``, in that order."""
        kept = (*self.kept[:mode], self.kept[mode][indices], *self.kept[mode + 1 :])
        part = replace(self, kept=kept, effects=self.effects and self.effects._take(mode, indices))
        if mode < len(kept) - 1 or self.center is None or self.scale is None:
            return part
        return replace(part, center=self.center[indices], scale=self.scale[indices])

    def to_working(self, values: Floats, *, new_rows: bool = False) -> Floats:
        """Return ``values`` without the left-out slices, standardised and less the effects, as in the fit.

        All ``new_rows`` stay, and keep their levels.
        """
        for mode in range(int(new_rows), values.ndim):
            if self.drops(mode):
                values = values.take(self.kept[mode], axis=mode)
        values = values if self.scale is None else (values - self.center) / self.scale
        if self.effects is None or self.effects._in_loss:
            return values
        skip = 0 if new_rows else None
        return (values - self.effects._offset(skip=skip)) / self.effects._factor(skip=skip)

    def to_units(self, working: Floats, *, is_mean: bool = False) -> Floats:
        """Return a working array in the caller's units. It is on the link scale unless it ``is_mean``."""
        if self.effects is not None and not (is_mean and self.effects._in_loss):
            working = working * self.effects._factor() + self.effects._offset()
        return working if self.scale is None else working * self.scale + self.center

    def spread(self, working: Floats, mode: int, fill: float, *, axis: int = 0) -> Floats:
        """Return ``working`` with the left-out slices of ``mode`` put back along ``axis``, as ``fill``."""
        if not self.drops(mode):
            return working
        shape = (*working.shape[:axis], self.shape[mode], *working.shape[axis + 1 :])
        whole = np.full(shape, fill, dtype=working.dtype)
        whole[(slice(None),) * axis + (self.kept[mode],)] = working
        return whole

    def to_caller(self, working: Floats, *, is_mean: bool = False) -> Floats:
        """Return a working array in the caller's units and shape, with NaN in the slices left out."""
        array = self.to_units(working, is_mean=is_mean)
        for mode in range(array.ndim):
            array = self.spread(array, mode, np.nan, axis=mode)
        return array

    def centers_to_caller(self, centers: Floats, partition: Partition) -> Floats:
        """Return one value per block in the caller's units, with NaN in the unclustered slices left out."""
        if self.effects is not None or (self.scale is not None and partition.labels[-1] is not None):
            # The cells of a block differ in their units, so its fitted values are averaged.
            fitted = self.to_units(partition.expand(centers), is_mean=True)
            centers = partition.mean(fitted)
        else:
            centers = self.to_units(centers)
        for mode, labels in enumerate(partition.labels):
            if labels is None:
                centers = self.spread(centers, mode, np.nan, axis=mode)
        return centers

    def graph_to_caller(self, graph: Graph, mode: int) -> Graph:
        """Return a working graph in the caller's numbering. Slices left out are isolated nodes."""
        if not self.drops(mode):
            return graph
        return Graph(self.shape[mode], self.kept[mode][graph.edges], graph.weights)


def read_layout(data: Data, sample_weight: object, cell_weight: object) -> tuple[Layout, Floats | None]:
    """Return the layout of the slices that have data, and the weights of its rows.

    A cell of weight zero is a hole. Empty slices are warned of, unless they are rows of weight zero.
    """
    weights, precisions, index = None, None, data.pandas_index()
    if sample_weight is not None:
        weights = read_weights("sample_weight", sample_weight, len(data.values), allow_zero=True, index=index)
    if cell_weight is not None:
        precisions = _read_cell_weight(cell_weight, data)
        data = replace(data, values=np.where(precisions > 0, data.values, np.nan))
        data.values.flags.writeable, precisions = False, np.where(precisions > 0, precisions, 1.0)
    is_wanted = cell_weights(weights, data.values.ndim) > 0
    observed, kept = ~np.isnan(data.values) & is_wanted, []
    if not observed.any():
        raise ValueError("There is nothing to cluster: every cell is missing or has weight zero.")
    for mode in range(observed.ndim):
        has_data = observed.any(axis=tuple(axis for axis in range(observed.ndim) if axis != mode))
        if len(empty := np.flatnonzero(~has_data & (mode > 0 or is_wanted.ravel()))):
            warn(
                f"No value is observed in {data.slices(mode, empty)}. What is wholly missing is left out "
                "of the fit: its label is -1 and its fitted values are NaN."
            )
        kept.append(np.flatnonzero(has_data))
    return Layout(data, tuple(kept), cell_weight=precisions), None if weights is None else weights[kept[0]]


def _read_cell_weight(given: Any, data: Data) -> Floats:
    """Return a weight of zero or more for each cell of ``data``, matched by name if both are frames."""
    if data.codebook:
        raise ValueError("cell_weight cannot be given with loss='mixed', which weighs the columns itself.")
    if data.is_pandas:
        given = aligned("cell_weight", given, data.names[0])
        if hasattr(given, "columns") and hasattr(given, "index") and not data.is_vector:
            given = aligned("cell_weight.T", given.T, data.names[1]).T
    weights = read_data(given, name="cell_weight", ndim=None).values
    if weights.shape != data.shape:
        raise ValueError(
            f"cell_weight must have the shape of the data, {data.shape[: 1 if data.is_vector else None]}, "
            f"and not {np.shape(given)}. For one weight per row, repeat it across the columns."
        )
    if len(bad := np.argwhere(~(weights >= 0) & ~np.isnan(data.values))):
        raise ValueError(
            f"cell_weight must be zero or more wherever the data has a value, but is {weights[*bad[0]]:g} at "
            f"{data.cell(bad[0])}."
        )
    return weights
