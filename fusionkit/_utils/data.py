"""An array as the package sees it, with what is needed to speak of it in the caller's terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fusionkit._utils.codebook import Codebook
from fusionkit._utils.types import Floats, Names, Positions

_MOST_NAMED = 5


def mode_noun(mode: int, ndim: int) -> str:
    """What one slice along ``mode`` is called."""
    return ("row", "column")[mode] if ndim <= 2 else f"mode-{mode} slice"


def describe_slices(indices: Positions, mode: int, ndim: int, names: Names = None) -> str:
    """Name some slices for a message, as in ``rows 3 ('a'), 7 ('b')``."""
    shown = []
    for index in indices[:_MOST_NAMED]:
        name = None if names is None else names[int(index)]
        name = name.item() if isinstance(name, np.generic) else name
        is_position = name is None or (isinstance(name, int) and name == index)
        shown.append(f"{index}" if is_position else f"{index} ({name!r})")
    rest = f" and {len(indices) - _MOST_NAMED:,} more" if len(indices) > _MOST_NAMED else ""
    return f"{mode_noun(mode, ndim)}{'s' if len(indices) > 1 else ''} {', '.join(shown)}{rest}"


def describe_cell(index: Positions, names: Sequence[Names]) -> str:
    """Name one cell for a message, as in ``row 3 ('a'), column 2``."""
    return ", ".join(describe_slices([i], mode, len(index), names[mode]) for mode, i in enumerate(index))


def taken_names(names: Names, positions: Sequence[int]) -> Names:
    """The names of some slices."""
    if names is None or isinstance(names, tuple):
        return names and tuple(names[position] for position in positions)
    return names.take(positions)


@dataclass(frozen=True, eq=False)
class Data:
    """A private copy of the caller's array.

    ``values`` is float64, C-ordered and read-only, with NaN for a missing cell. ``names`` has one
    entry per mode: a pandas Index, a tuple (other tables), or None. ``is_pandas`` asks for pandas
    objects back, and ``is_vector`` records that a 1-D input was read as one column.
    """

    values: Floats
    names: tuple[Any, ...]
    is_pandas: bool = False
    is_vector: bool = False
    #: The dimensions of an xarray array, which asks for such arrays back.
    dims: tuple[Hashable, ...] | None = None
    #: For a table of mixed columns: how it was coded. ``values`` and ``names`` are then those of the codes.
    codebook: Codebook | None = None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def lacks_coordinates(self, mode: int) -> bool:
        """Whether the names of ``mode`` are only the positions that xarray gives where it has no index."""
        if self.dims is None:
            return False
        import pandas as pd

        names = self.names[mode]
        return isinstance(names, pd.RangeIndex) and names.equals(pd.RangeIndex(len(names)))

    def take(self, mode: int, positions: Sequence[int]) -> "Data":
        """Some of the slices of ``mode``."""
        names = (*self.names[:mode], taken_names(self.names[mode], positions), *self.names[mode + 1 :])
        return replace(self, values=self.values.take(positions, mode), names=names)

    def transposed(self, dims: tuple[Hashable, ...]) -> "Data":
        """An xarray array with its dimensions in another order."""
        assert self.dims is not None
        modes = [self.dims.index(dim) for dim in dims]
        names = tuple(self.names[mode] for mode in modes)
        return replace(self, values=self.values.transpose(modes).copy(), names=names, dims=dims)

    def cell(self, index: Positions) -> str:
        """Name one cell for a message."""
        return describe_cell(index, self.names)

    def slices(self, mode: int, indices: Positions) -> str:
        """Name the first few of some slices along ``mode`` for a message."""
        if mode == 1 and self.codebook is not None:  # the caller knows its columns, and not their codes
            return describe_slices(
                np.unique(self.codebook.sources[np.asarray(indices)]), mode, 2, self.codebook.names
            )
        return describe_slices(indices, mode, self.values.ndim, self.names[mode])
