"""Read the caller's arrays and tables into one form, or say why that cannot be done."""

from dataclasses import replace
from typing import Any

import numpy as np

from fusionkit._utils.cells import as_floats, category_remedy, column_as_floats
from fusionkit._utils.codebook import Codebook
from fusionkit._utils.containers import require_dense, unpack
from fusionkit._utils.data import Data, describe_slices, mode_noun
from fusionkit._utils.misreads import diagnose
from fusionkit._utils.sparse_table import SparseTable
from fusionkit._utils.types import Names


def read_data(X: object, *, name: str = "X", ndim: int | None = 2, allow_missing: bool = True) -> Data:
    """Return a private copy of ``X`` as floats with its names, or raise an error that names the bad cell.

    ``ndim=2`` and ``ndim=None`` (two or more modes) read a 1-D input as one column. ``ndim=1``
    reads a vector, and accepts a single column as one.
    """
    data = _with_modes(_as_numbers(unpack(X, name), name), name, ndim)
    bad = np.isinf(data.values) if allow_missing else ~np.isfinite(data.values)
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        if np.isnan(value := data.values[index]):
            raise ValueError(f"{name} must have no missing value (NaN), but has one at {data.cell(index)}.")
        remedy = ", or with NaN to mark it missing" if allow_missing else ""
        raise ValueError(f"{name} holds {value} at {data.cell(index)}. Replace it with a number{remedy}.")
    data.values.flags.writeable = False
    return data


def read_table(
    X: object,
    *,
    name: str = "X",
    ndim: int | None = 2,
    allow_missing: bool = True,
    loss: object = None,
    keeps_sparse: bool = False,
) -> Data:
    """Return the table that is to be fitted, as :func:`read_data` does, unless its file was misread.

    Under ``loss="mixed"`` its categories are coded as columns of 0 and 1. With ``keeps_sparse``, the values
    of a large sparse matrix are a ``SparseTable``.
    """
    data = unpack(X, name, keeps_sparse)
    if isinstance(data.values, SparseTable):
        return data
    if not (isinstance(data.values, np.ndarray) or data.is_vector):
        diagnose(data.values, name)
    elif data.is_pandas and len(data.shape) == 2 and not data.is_vector:
        import pandas as pd

        # An AnnData or a DataArray keeps the faults of the frame from which it was made.
        diagnose(pd.DataFrame(data.values, *data.names, copy=False), name)
    if isinstance(loss, str) and loss == "mixed" and data.codebook is None:
        return _read_mixed(data, None, name, allow_missing)
    return read_data(data, name=name, ndim=ndim, allow_missing=allow_missing)


def read_new_rows(X_new: object, fitted: Data, name: str = "X_new") -> Data:
    """Return new rows with the columns of ``fitted``, which are matched by name if both sides have names."""
    data, codebook = unpack(X_new, name), fitted.codebook
    if data.codebook is not None:
        return data
    wanted = fitted.names if codebook is None else (None, codebook.names)
    if data.is_vector or len(data.shape) == 1:
        if (fitted.values[0].size if codebook is None else len(codebook.columns)) > 1:
            raise ValueError(f"{name} must hold rows. For a single one, pass [row], or frame.iloc[[i]].")
    elif not fitted.is_vector and len(data.shape) == len(wanted):
        if data.dims and fitted.dims and {*data.dims} == {*fitted.dims}:
            modes = [data.dims.index(dim) for dim in fitted.dims]
            names = tuple(data.names[mode] for mode in modes)
            data = replace(data, values=data.values.transpose(modes).copy(), names=names, dims=fitted.dims)
        for mode in range(1, len(wanted)):
            if not (data.lacks_coordinates(mode) or fitted.lacks_coordinates(mode)):
                data = _matched_by_name(data, mode, wanted[mode], name)
    return read_data(data, name=name, ndim=None) if codebook is None else _read_mixed(data, codebook, name)


def _matched_by_name(data: Data, mode: int, wanted: Names, name: str) -> Data:
    """Return the slices of ``mode`` that have the ``wanted`` names, in that order."""
    given, ndim = data.names[mode], len(data.shape)
    # Compared as text, since a NaN differs from itself.
    if given is None or wanted is None or list(map(repr, given)) == list(map(repr, wanted)):
        return data
    places = {label: place for place, label in enumerate(given)}
    if len(places) < len(given) or len(set(wanted)) < len(wanted):
        noun = mode_noun(mode, ndim)
        raise ValueError(f"A {noun} name is repeated, so {name} must have its {noun}s in the fitted order.")
    if absent := [place for place, label in enumerate(wanted) if label not in places]:
        raise ValueError(
            f"{name} lacks the fitted {describe_slices(absent, mode, ndim, wanted)}. Add NaN for what is "
            "unknown, or pass an array to match columns by position."
        )
    names = (*data.names[:mode], wanted, *data.names[mode + 1 :])
    return replace(data, values=data.values.take([places[label] for label in wanted], mode), names=names)


def _as_numbers(data: Data, name: str) -> Data:
    """Return unpacked data with its cells as a C-ordered array of floats."""
    cells: Any = data.values
    if isinstance(cells, np.ndarray):
        return replace(data, values=as_floats(cells, name, data.cell))
    require_dense(cells.shape, name)
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in cells.dtypes):
        return replace(data, values=np.array(cells.to_numpy(float), order="C"))
    values = np.empty(cells.shape)
    for position, kind in enumerate(cells.dtypes):
        if kind.name == "category" and not kind.ordered:
            raise ValueError(
                f"{name} must be numeric, but {data.slices(1, [position])} holds unordered categories. "
                f"If they are quantities, convert them to floats. {category_remedy(name)}"
            )
        values[:, position] = column_as_floats(cells, position, name)
    return replace(data, values=values)


def _read_mixed(data: Data, codebook: Codebook | None, name: str, allow_missing: bool = True) -> Data:
    """Return unpacked data coded by ``codebook`` or, if that is None, by the types of its columns."""
    import pandas as pd

    from fusionkit._utils.frames import read_frame
    from fusionkit._utils.mixed import codebook_of, coded, level_positions

    if len(data.shape) > 2:
        raise ValueError(f"loss='mixed' takes rows and columns, but {name} has shape {data.shape}.")
    is_array = isinstance(data.values, np.ndarray)
    frame = read_frame(pd.DataFrame(data.values, *data.names) if is_array else data.values)
    codebook = codebook or codebook_of(frame, name)
    if (width := len(codebook.columns)) != frame.shape[1]:
        raise ValueError(f"{name} must have {width} columns, not {frame.shape[1]}.")
    positions = Data(level_positions(frame, codebook, name), tuple(frame.axes))
    return coded(read_data(positions, name=name, allow_missing=allow_missing), codebook, name)


def _with_modes(data: Data, name: str, ndim: int | None) -> Data:
    """Return ``data`` with ``ndim`` modes, by turning a vector into a column or a column into a vector."""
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
