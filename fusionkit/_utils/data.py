"""An array as the package sees it, with what is needed to speak of it in the caller's terms."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fusionkit._utils.codebook import Codebook
from fusionkit._utils.types import Floats, Names, Positions

_MOST_NAMED = 5


def mode_noun(mode: int, ndim: int) -> str:
    """Return what a slice of ``mode`` is called: "row", "column" or, in a tensor, "mode-2 slice"."""
    return ("row", "column")[mode] if ndim <= 2 else f"mode-{mode} slice"


def describe_slices(indices: Positions, mode: int, ndim: int, names: Names = None) -> str:
    """Return the first few positions and their names for a message, as in ``rows 3 ('a'), 7 ('b')``."""
    shown = []
    for index in indices[:_MOST_NAMED]:
        name = None if names is None else names[int(index)]
        name = name.item() if isinstance(name, np.generic) else name
        is_position = name is None or (isinstance(name, int) and name == index)
        shown.append(f"{index}" if is_position else f"{index} ({name!r})")
    rest = f" and {len(indices) - _MOST_NAMED:,} more" if len(indices) > _MOST_NAMED else ""
    return f"{mode_noun(mode, ndim)}{'s' if len(indices) > 1 else ''} {', '.join(shown)}{rest}"


def describe_cell(index: Positions, names: Sequence[Names]) -> str:
    """Return the position and names of one cell for a message, as in ``row 3 ('a'), column 2``."""
    return ", ".join(describe_slices([i], mode, len(index), names[mode]) for mode, i in enumerate(index))


@dataclass(frozen=True, eq=False)
class Data:
    """A private copy of the caller's array.

    ``values`` is float64, C-ordered and read-only, with NaN for a missing cell, or a ``SparseTable``
    that stands in for such an array. (Only within the reader does
    it hold the cells as they came.) ``names`` has one entry per mode: a pandas Index, a tuple (other
    tables), or None. ``is_pandas`` asks for pandas objects back, and ``is_vector`` records that a 1-D input
    was read as one column.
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
        """Return ``values`` as a numpy array, without the names."""
        return np.array(self.values, dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of ``values``."""
        return self.values.shape

    def pandas_index(self, mode: int = 0) -> Any:
        """Return the pandas Index of ``mode``, to which other arguments are matched, or None without one."""
        return self.names[mode] if self.is_pandas else None

    def lacks_coordinates(self, mode: int) -> bool:
        """Return whether this is an xarray array whose names for ``mode`` are mere positions."""
        return self.dims is not None and list(self.names[mode]) == list(range(self.shape[mode]))

    def cell(self, index: Positions) -> str:
        """Return the position and names of one cell, as text for a message."""
        return describe_cell(index, self.names)

    def slices(self, mode: int, indices: Positions) -> str:
        """Return the positions and names of the first few slices of ``mode``, as text for a message."""
        if mode == 1 and self.codebook is not None:  # the caller knows its columns, and not their codes
            return describe_slices(
                np.unique(self.codebook.sources[np.asarray(indices)]), mode, 2, self.codebook.names
            )
        return describe_slices(indices, mode, self.values.ndim, self.names[mode])
