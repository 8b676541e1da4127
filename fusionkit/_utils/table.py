"""A data frame's columns as they came, before they are read as numbers or as categories."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusionkit._utils.cells import as_floats, is_missing
from fusionkit._utils.data import Data, describe_cell, describe_slices, taken_names
from fusionkit._utils.types import Floats


class Cells(NamedTuple):
    """One column: floats with NaN for a hole, or else booleans or objects with None."""

    values: NDArray[Any]
    is_categorical: bool = False
    #: The levels of an ordered category, from the lowest.
    order: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, column: NDArray[Any]) -> "Cells":
        """From a 1-D array of any type, which may be masked."""
        if column.dtype.kind in "iuf":
            return cls(np.ma.filled(column.astype(np.float64), np.nan))
        if column.dtype.kind == "b" and not np.ma.is_masked(column):
            return cls(np.asarray(column))
        return cls(np.fromiter((None if is_missing(cell) else cell for cell in column), object, len(column)))

    @property
    def observed(self) -> NDArray[Any]:
        """The cells that are not missing."""
        values = self.values
        return values[[cell is not None for cell in values] if values.dtype == object else ~np.isnan(values)]


@dataclass(frozen=True, eq=False)
class Table:
    """``names``, ``is_pandas`` and ``is_vector`` are as in :class:`Data`."""

    columns: Sequence[Cells]
    n_rows: int
    names: tuple[Any, ...]
    is_pandas: bool = False
    is_vector: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, len(self.columns)

    def take(self, mode: int, positions: Sequence[int]) -> "Table":
        """Some of the columns."""
        assert mode == 1
        names = self.names[0], taken_names(self.names[1], positions)
        return replace(self, columns=[self.columns[position] for position in positions], names=names)

    def describe_column(self, column: int) -> str:
        """Name one column for a message."""
        return describe_slices([column], 1, 2, self.names[1])

    def floats(self, column: int, name: str) -> Floats:
        """One column as numbers, or an error that names the cell at fault."""
        return as_floats(
            self.columns[column].values, name, lambda at: describe_cell((*at, column), self.names)
        )

    def numbers(self) -> Data:
        """The columns of numbers, with NaN in place of every other column."""
        values = np.full(self.shape, np.nan)
        for position, cells in enumerate(self.columns):
            if cells.values.dtype.kind == "f":
                values[:, position] = cells.values
        return self.as_data(values)

    def as_data(self, values: Floats) -> Data:
        """``values`` under this table's names."""
        return Data(values, self.names, self.is_pandas, self.is_vector)
