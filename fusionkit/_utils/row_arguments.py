"""Read the arguments that have one entry for each row of ``X``, such as offsets, groups and locations."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fusionkit._utils.data import Data
from fusionkit._utils.frames import is_table, read_column, read_frame
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.times import in_days
from fusionkit._utils.validation import aligned


def read_new_frame(X: Any) -> pd.DataFrame:
    """Return a table of new rows as a frame. A Series is taken for one row."""
    return read_frame(X.to_frame().T if isinstance(X, pd.Series) else X, "X")


def by_index(name: str, values: Any, X: Data) -> Any:
    """Return ``values`` in the order of the rows of ``X`` if both have an index, and a scalar repeated."""
    if np.isscalar(values) or isinstance(values, pd.Timestamp):
        return np.full(len(X.values), values)
    matched = aligned(name, values, X.pandas_index())
    if matched is not values and len(matched) == len(values):
        warn(
            f"The rows of {name} were reordered, to match its index to that of X. To match by position, "
            f"pass {name}.to_numpy()."
        )
    return matched


def read_numbers(name: str, values: Any, X: Data, ndim: int = 1) -> Data:
    """Return one finite number for each row of ``X``, or with ``ndim=2`` one row of numbers."""
    data = read_data(by_index(name, values, X), name=name, ndim=ndim, allow_missing=False)
    if len(data.values) != len(X.values):
        raise ValueError(
            f"{name} must have one entry per row of X ({len(X.values)}), not {len(data.values)}."
        )
    return data


def read_groups(name: str, values: Any, X: Data) -> NDArray[Any]:
    """Return the name of the group of each row of ``X``, none of which may be missing."""
    groups = np.asarray(by_index(name, values, X))
    if groups.shape != (n := len(X.values),):
        raise ValueError(f"{name} must have one entry per row of X ({n}), not shape {groups.shape}.")
    if (holes := np.flatnonzero(pd.isna(groups))).size:
        raise ValueError(f"{name} is missing for {X.slices(0, holes)}.")
    return groups


def read_further_columns(name: str, values: Any, X: Data, fitted: pd.DataFrame | None) -> pd.DataFrame:
    """Return columns of numbers for the rows of ``X``, in the order of any ``fitted`` ones of those names.

    Dates count in days.
    """
    if isinstance(values, pd.Series) and len(X.values) == 1 < len(values):
        values = read_new_frame(values).set_axis(X.names[0] if X.is_pandas else [0])
    values = by_index(name, values, X)
    if isinstance(values, pd.Series | pd.Index) or is_table(values):
        values = read_frame(values if is_table(values) else values.to_frame())
        values = values.apply(lambda column: column if (days := in_days(column)) is None else days)
    elif np.ndim(values) == 1 and (days := in_days(read_column(values))) is not None:
        values = days
    data = read_numbers(name, values, Data(X.values, X.names), 2)
    table = pd.DataFrame(data.values, columns=data.names[1])
    if fitted is None:
        return table
    if table.shape[1] != fitted.shape[1]:
        raise ValueError(f"The model was fitted with {fitted.shape[1]} {name}, not {table.shape[1]}.")
    if set(table) == set(fitted) and table.columns.is_unique:
        return table[fitted.columns]
    if set(table) & set(fitted) and list(table) != list(fitted):
        raise ValueError(f"{name} has the columns {list(table)}, but the fitted ones are {list(fitted)}.")
    return table
