"""The rows of a regression, with all that belongs to them, so that folds and copies keep it together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fusionkit._utils.data import Data
from fusionkit._utils.frames import is_table, read_column, read_frame
from fusionkit._utils.plugins import call
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import aligned, read_weights
from fusionkit.losses import BaseLoss, OffsetLoss
from fusionkit.losses._offset import cell_offsets


@dataclass(frozen=True, eq=False)
class Rows:
    """Numeric columns ``X``, and ``beside`` them a model's groups, locations, covariates or factors."""

    X: Data
    beside: pd.DataFrame | None
    #: On the link scale, with the log of any exposure.
    offset: Floats
    #: NaN for rows that are only to be predicted.
    y: Floats
    weights: Floats
    #: Where each row stood among those given to ``fit``. None for new rows.
    source: Ints | None = None
    #: Whether a weight counts repeats of its row, and is no precision.
    has_frequencies: bool = False

    def __len__(self) -> int:
        return len(self.y)

    @property
    def names(self) -> list[str]:
        """The caller's names of the columns of ``X``, or numbered ones."""
        return column_names(self.X)

    @property
    def index(self) -> pd.Index:
        """The caller's names of the rows, or their numbers."""
        if self.X.is_pandas:
            return self.X.names[0]
        return pd.RangeIndex(len(self)) if self.source is None else pd.Index(self.source)

    @property
    def n_observations(self) -> float:
        """The sum of the weights if they are frequencies, and else the number of rows that have weight."""
        return float(self.weights.sum() if self.has_frequencies else np.count_nonzero(self.weights))

    def repeats(self, n_observations: float) -> Floats | None:
        """How many of ``n_observations`` each row stands for, unless each is one."""
        return None if (self.weights == 1).all() else self.weights * (n_observations / self.weights.sum())

    def take(self, places: Ints) -> "Rows":
        """Some of the rows."""
        index, columns = self.X.names
        index = index[places] if self.X.is_pandas else None
        return Rows(
            replace(self.X, values=self.X.values[places], names=(index, columns)),
            None if self.beside is None else self.beside.iloc[places],
            self.offset[places],
            self.y[places],
            self.weights[places],
            None if self.source is None else self.source[places],
            self.has_frequencies,
        )

    def condensed(self, *, merge: bool = True) -> tuple["Rows", Ints]:
        """Rows of weight zero dropped, and copies merged into one with the sum of their weights.

        The second result is the new place of each row, or -1.
        """
        kept = np.flatnonzero(self.weights)
        places = np.full(len(self), -1)
        places[kept] = np.arange(len(kept))
        if merge and pd.Index(self.y).has_duplicates:
            codes = (
                [] if self.beside is None else [pd.factorize(column)[0] for _, column in self.beside.items()]
            )
            table = np.column_stack([self.y, self.offset, *codes, self.X.values])[kept] + 0.0  # no -0.0
            whole = np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}")[:, 0]
            places[kept] = pd.factorize(np.unique(whole, return_inverse=True)[1])[0]
        firsts = kept[np.unique(places[kept], return_index=True)[1]]
        if len(firsts) == len(self):
            return self, places
        return replace(self.take(firsts), weights=np.bincount(places[kept], self.weights[kept])), places


def column_names(data: Data, prefix: str = "x") -> list[str]:
    """The caller's names of the columns, or numbered ones."""
    names = data.names[1]
    return [f"{prefix}{k}" for k in range(data.values.shape[1])] if names is None else list(map(str, names))


def no_columns(frame: pd.DataFrame) -> Data:
    """The rows of ``frame``, for a model that has no numeric column."""
    return Data(np.zeros((len(frame), 0)), (frame.index, frame.columns[:0]), is_pandas=True)


def read_new_frame(X: Any) -> pd.DataFrame:
    """A table of new rows, or one row that is given as a Series."""
    return read_frame(X.to_frame().T if isinstance(X, pd.Series) else X, "X")


def by_index(name: str, values: Any, X: Data) -> Any:
    """A pandas object in the order of the rows of ``X``. One value stands for every row."""
    if np.isscalar(values) or isinstance(values, pd.Timestamp):
        return np.full(len(X.values), values)
    matched = aligned(name, values, X.names[0] if X.is_pandas else None)
    if matched is not values and len(matched) == len(values):
        warn(
            f"The rows of {name} were reordered, to match its index to that of X. To match by position, "
            f"pass {name}.to_numpy()."
        )
    return matched


def read_vector(name: str, values: Any, X: Data) -> Floats:
    """One finite number for each row of ``X``."""
    vector = read_data(by_index(name, values, X), name=name, ndim=1, allow_missing=False).values
    if len(vector) != len(X.values):
        raise ValueError(f"{name} must have one entry per row of X ({len(X.values)}), not {len(vector)}.")
    return vector


def read_row_weights(weights: Any, X: Data) -> Floats:
    """The weight of each row of ``X``, which is one by default."""
    if weights is None:
        return np.ones(len(X.values))
    return read_weights(
        "sample_weight", by_index("sample_weight", weights, X), len(X.values), allow_zero=True
    )


def read_log_exposure(exposure: Any, X: Data, weights: Floats, loss: BaseLoss) -> Floats:
    """The log of each row's exposure, which a row of weight zero need not have."""
    probe = np.array([-1.0, 0.5, 2.0])
    if not np.allclose(call(loss, "inverse_link", probe), np.exp(probe)):
        raise ValueError(
            f"exposure needs a loss with a log link, such as 'poisson' or 'gamma', not {loss!r}. "
            "Give offset= for a term of the linear predictor, or sample_weight= for numbers of trials."
        )
    exposure = np.where(weights > 0, read_vector("exposure", exposure, X), 1.0)
    if (bad := np.flatnonzero(exposure <= 0)).size:
        raise ValueError(
            f"exposure must be positive, but is {exposure[bad[0]]:g} at {X.slices(0, bad)}. A row "
            "with no exposure says nothing about a rate: drop it."
        )
    return np.log(exposure)


def read_offset_of_loss(loss: OffsetLoss, X: Data) -> Floats:
    """The offset that ``loss`` holds, for each row of ``X``."""
    if loss._index is not None and len(values := np.asarray(loss.offset).ravel()) == len(loss._index):
        return read_vector("offset", pd.Series(values, loss._index), X)
    return np.asarray(cell_offsets(loss, (len(X.values), 1)))[:, 0]


def read_numbers_beside(name: str, values: Any, X: Data, fitted: pd.DataFrame | None) -> pd.DataFrame:
    """Columns of numbers, in the order of the ``fitted`` ones if both have names. Dates count in days."""
    n = len(X.values)
    if isinstance(values, pd.Series) and n == 1 < len(values):
        values = read_new_frame(values).set_axis(X.names[0] if X.is_pandas else [0])
    values = by_index(name, values, X)
    if isinstance(values, pd.Series | pd.Index) or is_table(values):
        values = values.to_frame() if isinstance(values, pd.Series | pd.Index) else read_frame(values)
        values = values.apply(_in_days)
    elif np.ndim(values) == 1 and (days := _in_days(column := read_column(values))) is not column:
        values = days.to_numpy()
    data = read_data(values, name=name, allow_missing=False)
    if len(data.values) != n:
        raise ValueError(f"{name} must have one row per row of X ({n}), not {len(data.values)}.")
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


def _in_days(column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column)
    if kind == "period":
        column, kind = column.dt.to_timestamp(), "datetime"
    if kind not in ("date", "datetime", "datetime64"):
        return column
    return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
