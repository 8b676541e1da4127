"""Take the cells and the names out of arrays, sparse matrices, data frames, xarray arrays and AnnData."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.sparse_table import as_sparse_table
from fusionkit._utils.types import is_instance


def unpack(X: Any, name: str, keeps_sparse: bool = False) -> Data:
    """Return the names of ``X``, with its cells still unchecked in ``values``.

    The cells are a pandas frame if ``X`` is any kind of data frame or Series, and otherwise a private numpy
    array, which may be masked or hold objects. With ``keeps_sparse``, a large sparse matrix becomes a
    ``SparseTable``. ``name`` is what messages call ``X``.
    """
    if isinstance(X, Data):
        return X
    if is_instance(X, "pandas", "DataFrame", "Series"):
        frame = X.to_frame() if X.ndim == 1 else X
        return Data(frame, (frame.index.copy(), frame.columns.copy()), True, X.ndim == 1)
    if is_instance(X, "xarray", "Dataset"):
        raise TypeError(f"{name} is an xarray Dataset. Pick one variable, or stack them with to_dataarray().")
    if is_instance(X, "xarray", "DataArray"):
        names = tuple(X.get_index(dim).copy() for dim in X.dims)
        return Data(_copy_as_array(X.data, name), names, is_pandas=True, dims=X.dims)
    if is_instance(X, "anndata", "AnnData"):
        if (matrix := X.X) is None:
            raise ValueError(f"{name} is an AnnData with no X. Pass one of its layers, as to_df(layer) does.")
        matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix  # sparse, and in its file
        return Data(
            _copy_as_array(matrix, name, keeps_sparse),
            (X.obs_names.copy(), X.var_names.copy()),
            is_pandas=True,
        )
    is_plain = isinstance(X, list | tuple | Mapping) or (isinstance(X, np.ndarray) and not X.dtype.names)
    if not (is_plain or hasattr(X, "toarray")):
        from fusionkit._utils.frames import as_pandas, is_table, read_column  # pandas is slow to import

        if is_table(X):
            frame = as_pandas(X, name)
            rows = None if is_instance(frame.index, "pandas", "RangeIndex") else tuple(frame.index)
            return Data(frame, (rows, tuple(frame.columns)))
        if is_instance(X, "polars", "Series") or is_instance(X, "pyarrow", "ChunkedArray"):
            X = read_column(X).to_numpy()
    cells = _copy_as_array(X, name, keeps_sparse)
    return Data(cells, (None,) * cells.ndim)


def require_dense(shape: tuple[int, ...], name: str) -> None:
    """Raise ``ValueError`` if an array of floats of this shape would not fit in memory."""
    require_memory(
        8.0 * math.prod(shape),
        f"A dense copy of {name}, of shape {shape},",
        "Reduce its columns first, for example with sklearn.decomposition.TruncatedSVD.",
    )


def _copy_as_array(X: Any, name: str, keeps_sparse: bool = False) -> Any:
    """Return a dense, C-ordered copy of ``X`` with any mask kept, or else a ``SparseTable``.

    Integers become floats.
    """
    if keeps_sparse and (table := as_sparse_table(X)) is not None:
        return table
    if isinstance(X, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be an array or a data frame. Read a file first, with pandas.read_csv.")
    if isinstance(X, list | tuple):
        return _nested_as_array(X, name)
    if getattr(X, "ndim", 0) > 1:
        require_dense(X.shape, name)
    if is_instance(X, "dask.array", "Array"):
        X = X.compute()  # numpy's conversion would drop a mask, and fail on sparse chunks
    if hasattr(X, "toarray"):  # converted while sparse, so that the dense array is made once
        return (X.astype(float) if X.dtype.kind in "iuf" else X).toarray(order="C")
    cells = np.asanyarray(X)
    if cells.ndim == 0:
        remedy = " Call its collect() method first." if hasattr(X, "collect") else ""
        raise TypeError(f"{name} must be an array or a data frame, not {type(X).__name__}.{remedy}")
    with np.errstate(over="ignore"):
        return cells.astype(float if cells.dtype.kind in "iuf" else cells.dtype, order="C")


def _masks_as_none(nested: object) -> Any:
    """Return nested lists with None for each masked cell. numpy would read what is under the mask."""
    if isinstance(nested, list | tuple) and not set(map(type, nested)) <= {float, int}:
        return [_masks_as_none(item) for item in nested]
    return nested.tolist() if isinstance(nested, np.ma.MaskedArray) else nested


def _nested_as_array(rows: Any, name: str) -> Any:
    """Return nested lists as an array of numbers or, if any cell is no number, of objects."""
    rows = _masks_as_none(rows)
    try:
        cells = np.array(rows)
    except ValueError:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), None)
        detail = "" if odd is None else f": row {odd} has length {lengths[odd]} and row 0 has {lengths[0]}"
        raise ValueError(f"{name} is ragged{detail}. Pad short rows with NaN.") from None
    # One text cell makes numpy turn every number into text, which would hide the culprit.
    return cells if cells.dtype.kind in "biuf" else np.array(rows, dtype=object)
