"""Read any table with named columns into one form: a pandas frame whose columns have plain types."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse


def is_table(X: object) -> bool:
    """Whether ``X`` is an eager data frame, a structured array or a dict of columns."""
    is_records = isinstance(X, np.ndarray) and X.ndim == 1 and bool(X.dtype.names)
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)
    return is_records or is_dict or nw.dependencies.is_into_dataframe(X) or _is_arrow_table(X)


def read_frame(X: Any, name: str = "The data") -> pd.DataFrame:
    """A private copy of the table ``X``, with each column as :func:`read_column` gives it."""
    index = None
    if not is_table(X):
        raise TypeError(f"{name} must be a data frame or a dict of columns, not {type(X).__name__}.")
    if isinstance(X, pd.DataFrame):
        index, names, columns = X.index.copy(), X.columns.copy(), [column for _, column in X.items()]
    elif _is_arrow_table(X):
        # A table that was made from a pandas frame holds that frame's index among its columns.
        recorded = (X.schema.pandas_metadata or {}).get("index_columns", [])
        if levels := [level for level in recorded if level in X.column_names]:
            index, X = X.select(levels).to_pandas().index, X.drop_columns(levels)
        names, columns = X.column_names, [column.to_pandas() for column in X.columns]
    elif isinstance(X, Mapping | np.ndarray):
        names = list(X if isinstance(X, Mapping) else X.dtype.names or ())
        columns = [X[column] for column in names]
        if nested := [field for field in names if getattr(X[field], "ndim", 1) > 1]:
            raise ValueError(f"{name} must have one value per cell, but column {nested[0]!r} holds arrays.")
    else:
        X = nw.from_native(X, eager_only=True)
        names, columns = X.columns, list(X.iter_columns())
    frame = pd.DataFrame({place: read_column(column).array for place, column in enumerate(columns)}, index)
    return frame.set_axis(names, axis=1)


def read_column(values: Any) -> pd.Series:
    """Any column as 64-bit numbers, booleans, times, categories or Python objects.

    Numbers are widened because a formula multiplies them in their own type, where small ones overflow.
    """
    if not isinstance(values, pd.Series):
        values = _as_series(nw.from_native(values, series_only=True, pass_through=True))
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
    if values.dtype.kind in "iuf" and values.dtype not in (np.float64, np.int64, np.uint64):
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    return values


def _is_arrow_table(X: object) -> bool:
    pyarrow = nw.dependencies.get_pyarrow()
    return pyarrow is not None and isinstance(X, pyarrow.Table | pyarrow.RecordBatch)


def _as_series(values: Any) -> pd.Series:
    if not isinstance(values, nw.Series):
        return pd.Series(values)
    if values.implementation.is_pyarrow():
        return values.to_native().to_pandas()
    if values.dtype == nw.Enum:
        return pd.Series(pd.Categorical(values.to_list(), values.cat.get_categories().to_list(), True))
    if values.dtype.is_numeric() and values.dtype not in (nw.Int128, nw.UInt128):
        return pd.Series(values.to_numpy())
    return pd.Series(values.to_list(), dtype="category" if values.dtype == nw.Categorical else object)
