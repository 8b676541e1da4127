"""Read the caller's arrays and tables into one form, or say why that cannot be done."""

from dataclasses import replace

import numpy as np

from fusionkit._utils.cells import category_remedy
from fusionkit._utils.codebook import Codebook
from fusionkit._utils.containers import unpack
from fusionkit._utils.data import Data, describe_slices, mode_noun
from fusionkit._utils.misreads import diagnose
from fusionkit._utils.mixed import codebook_of, coded, level_positions
from fusionkit._utils.table import Cells, Table
from fusionkit._utils.types import Names


def read_data(X: object, *, name: str = "X", ndim: int | None = 2, allow_missing: bool = True) -> Data:
    """Copy ``X`` into a :class:`Data`, or raise an error that names the cell at fault.

    ``ndim=2`` and ``ndim=None`` (two or more modes) read a 1-D input as one column. ``ndim=1``
    reads a vector, and accepts a single column as one.
    """
    return _checked(_numeric(unpack(X, name), name), name, ndim, allow_missing)


def read_table(
    X: object, *, name: str = "X", ndim: int | None = 2, allow_missing: bool = True, loss: object = None
) -> Data:
    """Read the table that is to be fitted, as ``read_data`` does, and look for the signs of a misread file.

    Under ``loss="mixed"`` its columns are coded by their types. A ``Data`` has been read already.
    """
    is_mixed = isinstance(loss, str) and loss == "mixed"
    if isinstance(X, Data) and (X.codebook is not None or not is_mixed):
        return _checked(X, name, ndim, allow_missing)
    source = unpack(X, name, by_column=is_mixed)
    diagnose(source, name)
    if not is_mixed:
        return _checked(_numeric(source, name), name, ndim, allow_missing)
    source = _as_table(source, name)
    codebook = codebook_of(source, name)
    return coded(_checked(level_positions(source, codebook, name), name, 2, allow_missing), codebook, name)


def read_new_rows(X_new: object, fitted: Data, name: str = "X_new") -> Data:
    """Read rows like the fitted ones. Where both sides have names, those are matched and others ignored."""
    if isinstance(X_new, Data) and X_new.codebook is not None:
        return X_new
    codebook = fitted.codebook
    wanted = fitted.names if codebook is None else (None, codebook.names)
    source = unpack(X_new, name, by_column=codebook is not None)
    if source.is_vector or len(source.shape) == 1:
        if (fitted.values[0].size if codebook is None else len(codebook.columns)) > 1:
            raise ValueError(f"{name} must hold rows. For a single one, pass [row], or frame.iloc[[i]].")
    elif not fitted.is_vector and len(source.shape) == len(wanted):
        if isinstance(source, Data) and source.dims and fitted.dims and {*source.dims} == {*fitted.dims}:
            source = source.transposed(fitted.dims)
        for mode in range(1, len(wanted)):
            if not any(isinstance(side, Data) and side.lacks_coordinates(mode) for side in (source, fitted)):
                source = _matched(source, mode, wanted[mode], name)
    if codebook is None:
        return _checked(_numeric(source, name), name, None, True)
    return coded(_new_positions(_as_table(source, name), codebook, name), codebook, name)


def _new_positions(table: Table, codebook: Codebook, name: str) -> Data:
    if len(table.columns) != len(codebook.columns):
        raise ValueError(f"{name} must have {len(codebook.columns)} columns, not {len(table.columns)}.")
    return _checked(level_positions(table, codebook, name), name, 2, True)


def _matched(source: Data | Table, mode: int, wanted: Names, name: str) -> Data | Table:
    given, ndim = source.names[mode], len(source.shape)
    # Compared as text, since a NaN differs from itself.
    if given is None or wanted is None or list(map(repr, given)) == list(map(repr, wanted)):
        return source
    places = {label: place for place, label in enumerate(given)}
    if len(places) < len(given) or len(set(wanted)) < len(wanted):
        noun = mode_noun(mode, ndim)
        raise ValueError(
            f"A {noun} name is repeated, so the {noun}s of {name} must come in the fitted order."
        )
    if absent := [place for place, label in enumerate(wanted) if label not in places]:
        raise ValueError(
            f"{name} lacks the fitted {describe_slices(absent, mode, ndim, wanted)}. Add NaN for what is "
            "unknown, or pass an array to match columns by position."
        )
    return source.take(mode, [places[label] for label in wanted])


def _numeric(source: Data | Table, name: str) -> Data:
    if isinstance(source, Data):
        return source
    values = np.empty(source.shape)
    for position, cells in enumerate(source.columns):
        if cells.is_categorical and not cells.order:
            raise ValueError(
                f"{name} must be numeric, but {source.describe_column(position)} holds unordered categories. "
                f"If they are quantities, convert them to floats. {category_remedy(name)}"
            )
        values[:, position] = source.floats(position, name)
    return source.as_data(values)


def _as_table(source: Data | Table, name: str) -> Table:
    if isinstance(source, Table):
        return source
    if source.values.ndim > 2:
        raise ValueError(
            f"loss='mixed' takes a table of rows and columns, but {name} has shape {source.shape}."
        )
    data = _with_modes(source, name, 2)
    return Table([Cells(column) for column in data.values.T], len(data.values), data.names, data.is_pandas)


def _checked(data: Data, name: str, ndim: int | None, allow_missing: bool) -> Data:
    data = _with_modes(data, name, ndim)
    _check_finite(data, name, allow_missing)
    data.values.flags.writeable = False
    return data


def _with_modes(data: Data, name: str, ndim: int | None) -> Data:
    values = data.values
    if values.size == 0:
        lacking = "feature(s)" if len(values) else "sample(s)"
        raise ValueError(
            f"{name} is empty: it has 0 {lacking} (shape={values.shape}) while a minimum of 1 is required."
        )
    if values.ndim == 1 and ndim in (2, None):
        return replace(data, values=values[:, None], names=(data.names[0], None), is_vector=True)
    if ndim == 1 and values.shape[1:] == (1,):
        return Data(values[:, 0], data.names[:1], data.is_pandas, is_vector=True)
    if ndim is not None and values.ndim != ndim:
        remedy = " Reshape it, or use cocluster for a tensor." if ndim == 2 else ""
        raise ValueError(f"{name} must be {ndim}-dimensional, but it has shape {values.shape}.{remedy}")
    return data


def _check_finite(data: Data, name: str, allow_missing: bool) -> None:
    bad = np.isinf(data.values) if allow_missing else ~np.isfinite(data.values)
    if not bad.any():
        return
    index = np.unravel_index(bad.argmax(), bad.shape)
    if np.isnan(data.values[index]):
        raise ValueError(f"{name} must have no missing value (NaN), but has one at {data.cell(index)}.")
    remedy = ", or with NaN to mark it missing" if allow_missing else ""
    raise ValueError(
        f"{name} holds {data.values[index]} at {data.cell(index)}. Replace it with a finite number{remedy}."
    )
