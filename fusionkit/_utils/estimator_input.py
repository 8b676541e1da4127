"""scikit-learn's conventions on the package's own reader, since its validation drops masks."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data, read_new_rows, read_table
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import aligned


class TableEstimator(BaseEstimator):
    """An estimator whose input goes through :func:`read_rows`, and so may be sparse."""

    _allows_missing: ClassVar[bool] = False

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which allow sparse input, and say whether cells may be missing."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self._allows_missing
        return tags


def read_rows(estimator: BaseEstimator, X: TableLike, *, reset: bool) -> Data:
    """Return ``X`` as ``Data``. With ``reset`` its columns are recorded, and else checked against those."""
    accepts = get_tags(estimator).input_tags
    ndim = None if accepts.three_d_array else 2
    if reset:
        data = read_table(
            X, ndim=ndim, allow_missing=accepts.allow_nan, loss=getattr(estimator, "loss", None)
        )
        estimator._columns = replace(data, values=data.values[:1].copy(), names=(None, *data.names[1:]))
    else:
        check_is_fitted(estimator)
        if estimator._columns.codebook is not None:
            return read_new_rows(X, estimator._columns, "X")
        data = read_data(X, ndim=ndim, allow_missing=accepts.allow_nan)
    if data.is_vector:
        raise ValueError(
            "An estimator needs rows and columns, but X is 1-dimensional. Reshape your data: "
            "X.reshape(-1, 1) is one column, and X.reshape(1, -1) one row."
        )
    given, fitted = _column_names(data), _column_names(estimator._columns)
    record_columns(estimator, given or range(data.shape[1]), reset=reset)
    if given and fitted and repr(given) != repr(fitted):  # as text, since a NaN differs from itself
        raise ValueError("The column names of X must be those that were fitted, in the same order.")
    return data


def record_columns(estimator: BaseEstimator, names: Collection[Hashable], *, reset: bool = True) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``, or without ``reset`` check ``names`` against them."""
    header = np.empty((0, len(names)))
    # scikit-learn refuses repeated names and names of mixed types, so it is not shown those.
    if len({name for name in names if isinstance(name, str)}) == len(names):
        header = pd.DataFrame(header, columns=names)
    validate_data(estimator, header, reset=reset, skip_check_array=True)


def _column_names(data: Data) -> list[Hashable]:
    """Return the caller's names of the columns, or an empty list if they have none."""
    names = data.names[1] if data.codebook is None else data.codebook.names
    return [] if names is None or data.lacks_coordinates(1) else list(names)


def read_target(estimator: BaseEstimator, y: TableLike | None, data: Data, *, ndim: int = 1) -> Floats:
    """Return ``y`` as a finite value for each row of ``data``, or a row if ``ndim=2``, matched by index."""
    if y is None:
        raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    y = aligned("y", y, data.pandas_index())
    values = read_data(y, name="y", ndim=ndim, allow_missing=False).values
    if ndim == 1 and len(getattr(y, "shape", None) or np.asarray(y).shape) == 2:
        warn("A column-vector y was passed when a 1d array was expected.", DataConversionWarning)
    if len(values) != len(data.values):
        raise ValueError(f"y must have one entry per row of X ({len(data.values)}), not {len(values)}.")
    return values


def read_transformed(transformer: BaseEstimator, X: TableLike) -> Floats:
    """Return the input of ``inverse_transform``: complete rows, as wide as those that ``transform`` gives."""
    check_is_fitted(transformer)
    rows, width = read_data(X, allow_missing=False).values, transformer._n_features_out
    if rows.shape[1] != width:
        raise ValueError(f"Transformed rows have {width} columns, but X has {rows.shape[1]}.")
    return rows
