"""Take the cells and the names out of arrays, sparse matrices, data frames, xarray arrays and AnnData."""

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fusionkit._utils.cells import as_floats
from fusionkit._utils.data import Data, describe_cell
from fusionkit._utils.memory import require_memory
from fusionkit._utils.table import Cells, Table
from fusionkit._utils.types import Names

if TYPE_CHECKING:
    import pandas as pd


def unpack(X: Any, name: str, *, by_column: bool = False) -> Data | Table:
    """A copy of ``X``: a ``Table`` if its columns may differ in type, and else its numbers.

    With ``by_column``, an array of objects or a frame of plain numbers gives a ``Table`` too.
    """
    if isinstance(X, Data):
        return X
    if _is_instance(X, "pandas", "DataFrame", "Series"):
        return _from_pandas(X, name, by_column)
    if _is_instance(X, "xarray", "Dataset"):
        raise TypeError(f"{name} is an xarray Dataset. Pick one variable, or stack them with to_dataarray().")
    if _is_instance(X, "xarray", "DataArray") and X.ndim:
        require_dense(X.shape, name)
        names = tuple(X.get_index(dim).copy() for dim in X.dims)
        return Data(_numbers(X.to_numpy(), name, names), names, is_pandas=True, dims=X.dims)
    if _is_instance(X, "anndata", "AnnData"):
        return _from_anndata(X, name)
    is_plain = isinstance(X, list | tuple | Mapping) or (isinstance(X, np.ndarray) and not X.dtype.names)
    if not (is_plain or _is_sparse(X)):
        from fusionkit._utils.frames import is_table, read_column, read_frame  # pandas is slow to import

        if is_table(X):
            frame = read_frame(X, name)
            rows = None if _is_instance(frame.index, "pandas", "RangeIndex") else tuple(frame.index)
            return replace(table_of(frame, name), names=(rows, tuple(frame.columns)), is_pandas=False)
        if _is_instance(X, "polars", "Series") or _is_instance(X, "pyarrow", "ChunkedArray"):
            X = _cells(read_column(X)).values
    return _from_array(X, name, by_column)


def table_of(frame: "pd.DataFrame", name: str) -> Table:
    """The columns of a frame that ``read_frame`` gave."""
    require_dense(frame.shape, name)
    columns = [_cells(column) for _, column in frame.items()]
    return Table(columns, len(frame), (frame.index, frame.columns), is_pandas=True)


def require_dense(shape: tuple[int, ...], name: str) -> None:
    """Refuse a table whose floats would not fit in memory."""
    require_memory(
        8.0 * math.prod(shape),
        f"A dense copy of {name}, of shape {shape},",
        "Reduce its columns first, for example with sklearn.decomposition.TruncatedSVD.",
    )


def _is_instance(X: object, module: str, *classes: str) -> bool:
    # An object of a library's class proves that the library is loaded, so none is imported here.
    library = sys.modules.get(module)
    return library is not None and isinstance(X, tuple(getattr(library, name) for name in classes))


def _is_sparse(X: object) -> bool:
    return _is_instance(X, "scipy.sparse", "sparray", "spmatrix")


def _cells(column: "pd.Series") -> Cells:
    if column.dtype.kind in "biuf":
        return Cells.of(column.to_numpy())
    values, is_categorical = column.to_numpy(object, copy=True), column.dtype == "category"
    values[column.isna().to_numpy()] = None
    order = tuple(column.cat.categories) if is_categorical and column.cat.ordered else ()
    return Cells(values, is_categorical, order)


def _from_pandas(X: "pd.DataFrame | pd.Series", name: str, by_column: bool) -> Data | Table:
    from fusionkit._utils.frames import read_frame

    frame = X.to_frame() if X.ndim == 1 else X
    if not by_column and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes):
        names = frame.index.copy(), frame.columns.copy()
        return Data(np.array(frame.to_numpy(dtype=np.float64), order="C"), names, True, X.ndim == 1)
    require_dense(frame.shape, name)  # before sparse columns are made dense
    return replace(table_of(read_frame(frame), name), is_vector=X.ndim == 1)


def _from_anndata(X: Any, name: str) -> Data:
    require_dense(X.shape, name)
    if (matrix := X.X) is None:
        raise ValueError(f"{name} is an AnnData with no X. Pass one of its layers, as to_df(layer) gives it.")
    names = X.obs_names.copy(), X.var_names.copy()
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix  # sparse, and still in its file
    return Data(_numbers(_as_array(matrix, name), name, names), names, True)


def _from_array(X: Any, name: str, by_column: bool) -> Data | Table:
    cells = _as_array(X, name)
    require_dense(cells.shape, name)
    if by_column and cells.dtype.kind not in "iuf" and cells.ndim <= 2 and not _is_sparse(cells):
        columns = [cells] if cells.ndim == 1 else cells.T
        return Table([Cells.of(column) for column in columns], len(cells), (None, None))
    unnamed = (None,) * cells.ndim
    return Data(_numbers(cells, name, unnamed), unnamed)


def _numbers(cells: Any, name: str, names: tuple[Names, ...]) -> NDArray[np.float64]:
    if _is_sparse(cells):
        if cells.dtype.kind in "biuf":  # converted while sparse, so that the dense array needs no copy
            return cells.astype(np.float64).toarray(order="C")
        cells = cells.toarray()
    return as_floats(cells, name, partial(describe_cell, names=names))


def _as_array(X: Any, name: str) -> Any:
    """``X`` as a numpy array, which may be masked, or as a sparse matrix."""
    if _is_instance(X, "dask.array", "Array"):
        require_dense(X.shape, name)
        X = X.compute()  # numpy's conversion would drop a mask, and fail on sparse chunks
    if _is_sparse(X):
        return X
    if isinstance(X, str | bytes | os.PathLike):
        raise TypeError(
            f"{name} must be an array or a data frame. Read a file first, as pandas.read_csv does."
        )
    if isinstance(X, list | tuple):
        return _from_nested(X, name)
    cells = np.asanyarray(X)
    if cells.ndim == 0:
        remedy = " Call its collect() method first." if hasattr(X, "collect") else ""
        raise TypeError(f"{name} must be an array or a data frame, not {type(X).__name__}.{remedy}")
    return cells


def _holds_mask(nested: object) -> bool:
    if isinstance(nested, list | tuple):
        kinds = set(map(type, nested))
        return not kinds <= {float, int} and any(map(_holds_mask, nested))
    return isinstance(nested, np.ma.MaskedArray)


def _unmasked(nested: object) -> object:
    if isinstance(nested, list | tuple):
        return [_unmasked(item) for item in nested]
    return nested.tolist() if isinstance(nested, np.ma.MaskedArray) else nested  # masked becomes None


def _from_nested(rows: Any, name: str) -> NDArray[np.generic]:
    if _holds_mask(rows):  # numpy would drop the masks and read what is under them
        rows = _unmasked(rows)
    try:
        cells = np.array(rows)
    except ValueError:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        detail = "" if odd is None else f": row {odd} has length {lengths[odd]} and row 0 has {lengths[0]}"
        raise ValueError(f"{name} is ragged{detail}. Pad short rows with NaN.") from None
    # One text cell makes numpy turn every number into text, which would hide the culprit.
    return cells if cells.dtype.kind in "biuf" else np.array(rows, dtype=object)
