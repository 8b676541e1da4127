"""Read any table with named columns into one form: a pandas frame whose columns have plain types."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from fusionkit._utils.types import is_instance


def is_table(X: object) -> bool:
    """Return whether ``X`` is an eager data frame, a structured array or a dict of columns."""
    is_records = isinstance(X, np.ndarray) and X.ndim == 1 and bool(X.dtype.names)
    is_dict = isinstance(X, Mapping) and not hasattr(X, "toarray")  # SciPy's dok_array is a dict
    is_batch = is_instance(X, "pyarrow", "RecordBatch")
    return is_records or is_dict or is_batch or nw.dependencies.is_into_dataframe(X)


def as_pandas(X: Any, name: str) -> pd.DataFrame:
    """Return the table ``X`` as a pandas frame, which may share its memory."""
    if not is_table(X):
        raise TypeError(f"{name} must be a data frame or a dict of columns, not {type(X).__name__}.")
    if isinstance(X, pd.DataFrame):
        return X
    if is_instance(X, "pyarrow", "Table", "RecordBatch"):
        return X.to_pandas()
    if isinstance(X, Mapping | np.ndarray):
        columns = {title: X[title] for title in (X if isinstance(X, Mapping) else X.dtype.names or ())}
        if nested := [title for title in columns if getattr(X[title], "ndim", 1) > 1]:
            raise ValueError(f"{name} must have one value per cell, but column {nested[0]!r} holds arrays.")
    else:
        X = nw.from_native(X, eager_only=True)
        if all(kind.is_float() for kind in X.schema.dtypes()):  # one call, where columns may be thousands
            return pd.DataFrame(X.to_numpy(), columns=X.columns)
        columns = X.to_dict()
    return pd.DataFrame({title: _as_array(column) for title, column in columns.items()})


def read_frame(X: Any, name: str = "The data") -> pd.DataFrame:
    """Return a private pandas copy of the table ``X``, with each column as :func:`read_column` gives it."""
    frame = as_pandas(X, name)
    columns = {place: read_column(column).array for place, (_, column) in enumerate(frame.items())}
    return pd.DataFrame(columns, frame.index.copy()).set_axis(frame.columns.copy(), axis=1)


def read_column(values: Any) -> pd.Series:
    """Return any column as a Series of 64-bit numbers, booleans, times, categories or Python objects.

    Numbers are widened because a formula multiplies them in their own type, where small ones overflow.
    """
    if not isinstance(values, pd.Series):
        values = pd.Series(_as_array(values))
    kind = values.dtype
    if isinstance(kind, pd.ArrowDtype):
        values = values.array.__arrow_array__().to_pandas()
    elif isinstance(kind, pd.SparseDtype):
        values = values.sparse.to_dense()
    elif getattr(kind, "na_value", None) is pd.NA or isinstance(kind, pd.StringDtype):
        values = pd.Series(values.to_numpy(object, na_value=None), dtype=object)
    if values.dtype == object:
        is_decimal = pd.api.types.infer_dtype(values) == "decimal"
        values = values.where(values.notna(), np.nan).astype(float) if is_decimal else values.infer_objects()
    if values.dtype.kind in "iuf" and values.dtype != np.uint64:
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    return values


def _as_array(column: Any) -> Any:
    """Return any library's column as an array with no index. Categories keep their levels and order."""
    if not isinstance(column, nw.Series):
        if is_instance(column, "pyarrow", "ChunkedArray"):
            return column.to_pandas().array
        if not is_instance(column, "polars", "Series"):
            return pd.Series(column).array
        column = nw.from_native(column, series_only=True)
    kind = column.dtype
    if kind.is_numeric() and not isinstance(kind, nw.Int128 | nw.UInt128):
        return column.to_numpy()
    if kind == nw.Enum:
        return pd.Categorical(column.to_list(), column.cat.get_categories().to_list(), ordered=True)
    return pd.Series(column.to_list(), dtype="category" if kind == nw.Categorical else object).array
