"""Give results the form of the input: read-only arrays, or pandas or xarray objects with its names."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusionkit._utils.codebook import Codebook, Column
from fusionkit._utils.data import Data
from fusionkit._utils.types import Array, Floats, Mask, Vector

if TYPE_CHECKING:
    import pandas as pd


def frozen(array: ArrayLike) -> NDArray[Any]:
    """Return a read-only view of ``array``, so that nothing done to a result changes the fit."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def like_slices(data: Data, mode: int, values: ArrayLike, name: str) -> Vector:
    """Return one value per slice of ``mode``: as a Series with their names if ``data`` came from pandas."""
    if not data.is_pandas:
        return frozen(values)
    import pandas as pd

    return pd.Series(values, index=_index(data, mode), name=name, copy=True)


def rows_by_cluster(data: Data, values: Floats, title: str) -> Array:
    """Return a value for each row of ``data`` and each cluster, as a frame if ``data`` was one."""
    if not data.is_pandas:
        return values
    import pandas as pd

    return pd.DataFrame(values, _index(data, 0)).rename_axis(columns=title)


def selected_columns(codebook: Codebook, is_selected: Mask) -> Vector:
    """Return, for each column of a mixed table, whether any of its coded columns is selected."""
    import pandas as pd

    return pd.Series(
        np.bincount(codebook.sources, is_selected) > 0, pd.Index(codebook.names), name="selected"
    )


def like_input(data: Data, values: Floats) -> Array:
    """Return ``values``, which have the shape of ``data``, in the container and with the names it came in.

    A mixed table gets its columns back, each with its likeliest level.
    """
    if (codebook := data.codebook) is not None:
        import pandas as pd

        columns = map(_decoded, codebook.columns, codebook.decode(values).T)
        frame = pd.DataFrame(dict(enumerate(columns)), index=_index(data, 0))
        return frame.set_axis(pd.Index(codebook.names), axis=1)
    if data.is_vector and data.dims is None:
        return like_slices(data, 0, values[:, 0], data.names[1][0] if data.is_pandas else "")
    return like_centers(data, values, ())


def like_centers(data: Data, values: Floats, modes: tuple[int, ...]) -> Array:
    """Return ``values``, which have a slice per cluster along ``modes``, in the container of ``data``.

    The other modes keep their names. A mixed table gets a column for the share of each level.
    """
    # A file that was saved with xarray's names opens without xarray too.
    if not data.is_pandas or (data.dims is not None and find_spec("xarray") is None):
        return frozen(values)
    import pandas as pd

    if data.dims is not None:
        titles = [f"{dim} cluster" for dim in data.dims]
    else:
        titles = ["cluster", "cluster"] if len(modes) == 1 else ["row cluster", "column cluster"]
    axes = [
        pd.RangeIndex(values.shape[mode], name=title) if mode in modes else _index(data, mode)
        for mode, title in enumerate(titles)
    ]
    if data.dims is not None:
        import xarray as xr

        dims = [titles[mode] if mode in modes else dim for mode, dim in enumerate(data.dims)]
        return xr.DataArray(values.reshape(list(map(len, axes))).copy(), axes, dims)
    if (codebook := data.codebook) is not None:
        values, axes[1] = codebook.shares(values), pd.Index(codebook.share_names, tupleize_cols=False)
    return pd.DataFrame(values, *axes, copy=True)


def _index(data: Data, mode: int) -> "pd.Index":
    """Return a copy of the names of ``mode``, since the caller could rename an Index in place."""
    return data.names[mode].copy()


def _decoded(column: Column, values: Floats) -> ArrayLike:
    """Return a mixed table's ``column`` in its own type, from numbers or from the positions of levels."""
    import pandas as pd

    if column.kind == "boolean":
        return pd.arrays.BooleanArray(values > 0.5, np.isnan(values))
    if column.levels:
        codes = np.nan_to_num(values, nan=-1).astype(int)
        levels = pd.Index(column.levels, tupleize_cols=False)
        return pd.Categorical.from_codes(codes, levels, ordered=column.kind == "ordered")
    return values
