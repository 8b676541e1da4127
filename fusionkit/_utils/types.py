"""The types that all layers share, and those of the public arguments and results."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The names say what an array holds; kernels run in several precisions, so the dtype stays open.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


class SparseMatrix(Protocol):
    """One of SciPy's sparse arrays or matrices."""

    def toarray(self) -> Floats:
        """Return the matrix as a dense array."""
        ...


class AnnotatedMatrix(Protocol):
    """An AnnData."""

    @property
    def obs_names(self) -> Iterable[str]:
        """The names of the rows."""
        ...


class Frame(Protocol):
    """A pandas or polars frame."""

    @property
    def columns(self) -> Iterable[Hashable]:
        """The names of the columns."""
        ...

    def __getitem__(self, name: str, /) -> ArrayLike:
        """Return the column that has this name."""
        ...


#: An array, a masked array, nested lists, a sparse matrix, a data frame, an xarray array or an AnnData.
#: ArrayLike alone refuses lists that mix integers, floats and None.
TableLike: TypeAlias = ArrayLike | Sequence[object] | SparseMatrix | AnnotatedMatrix
#: A pandas or polars frame, or its columns by name.
FrameLike: TypeAlias = Frame | Mapping[str, ArrayLike]
#: A number of clusters, or one for each mode.
Counts: TypeAlias = int | Sequence[int | None] | None
Solver: TypeAlias = Literal["auto", "ssnal", "admm", "ama", "sdca"]
Device: TypeAlias = Literal["cpu", "cuda"]
PathMethod: TypeAlias = Literal["exact", "agglomerative", "carp"]
Auto: TypeAlias = Literal["auto"]
Progress: TypeAlias = bool | Auto
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

#: Results are pandas objects if the input was one. The first has a value per slice.
Vector: TypeAlias = "NDArray[Any] | pd.Series"
Array: TypeAlias = "NDArray[np.float64] | pd.DataFrame | pd.Series | xr.DataArray"

#: The names of a mode's slices, if they have any.
Names: TypeAlias = "pd.Index | tuple[Hashable, ...] | None"
Positions: TypeAlias = Sequence[int | np.integer] | Ints
#: A node of a saved result: what JSON holds, or an array. Its reader finds out which.
Json: TypeAlias = Any
JsonObject: TypeAlias = dict[str, Json]


def is_instance(X: object, module: str, *classes: str) -> bool:
    """Return whether ``X`` is of one of the named classes of ``module``, without importing that module."""
    library = sys.modules.get(module)
    return library is not None and isinstance(X, tuple(getattr(library, name) for name in classes))
