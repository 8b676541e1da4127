"""Tell the kind of each column of a mixed table from its type and its cells, and code the table."""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np

from fusionkit._utils.cells import is_marker, is_mostly_numbers, is_numeral, is_real
from fusionkit._utils.codebook import Codebook, Column
from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.table import Table
from fusionkit._utils.types import Floats

#: With this many levels per cell, hardly two rows share one. A few repeated names do not make a category.
_IDENTIFIER_SHARE = 0.9
_MOST_CODES = 12


def codebook_of(table: Table, name: str) -> Codebook:
    """The kind and the levels of each column."""
    return Codebook(tuple(_column(table, position, name) for position in range(len(table.columns))))


def level_positions(table: Table, codebook: Codebook, name: str) -> Data:
    """The table with each category as its position among the levels."""
    values = np.empty(table.shape)
    for place, column in enumerate(codebook.columns):
        values[:, place] = (
            _positions(table, place, column, name) if column.levels else table.floats(place, name)
        )
    return table.as_data(values)


def coded(positions: Data, codebook: Codebook, name: str) -> Data:
    """The coded table, from ``level_positions``. It has pandas' names, which tell the levels apart."""
    import pandas as pd

    n_rows, widest = len(positions.values), max(codebook.columns, key=lambda column: len(column.levels))
    require_memory(
        16.0 * n_rows * len(codebook.sources),
        f"Coding the {len(codebook.sources):,} levels and numbers of {name}",
        f"Merge the rare levels of {widest.name!r}, or drop it.",
    )
    parts = [column.encode(cells) for column, cells in zip(codebook.columns, positions.values.T, strict=True)]
    values, rows = np.hstack(parts), positions.names[0]
    values.flags.writeable = False
    if not positions.is_pandas:
        rows = pd.RangeIndex(n_rows) if rows is None else pd.Index(rows)
    return Data(values, (rows, pd.Index(codebook.coded_names, tupleize_cols=False)), True, codebook=codebook)


def numbers_as_text(table: Table, position: int, name: str) -> str | None:
    """A message that names the cell at fault, if a column of text holds numbers and not categories."""
    observed = table.columns[position].observed
    distinct = set(observed)
    are_few = len(distinct) <= min(_MOST_CODES, len(observed) / 2)
    are_codes = are_few and any(map(_is_label, distinct))  # as in 1, 2, "more"; or "<60", ">=60"
    try:
        if is_mostly_numbers(observed) and not are_codes:
            table.floats(position, name)
    except ValueError as error:
        cause = str(error).removeprefix(f"{name} must be numeric, but ")
        return (
            f"In {name}, {cause} If the column holds the codes of categories, give it a categorical type, "
            "as astype('category') does."
        )
    return None


def _column(table: Table, position: int, name: str) -> Column:
    cells, where = table.columns[position], table.describe_column(position)
    title = position if table.names[1] is None else table.names[1][position]
    if len(cells.order) > 1:
        return Column(title, "ordered", cells.order)
    if cells.values.dtype != object:
        return Column(title, "boolean" if cells.values.dtype == bool else "number")
    observed = cells.observed
    if len(observed) and all(isinstance(cell, bool | np.bool_) for cell in observed):
        return Column(title, "boolean")
    if not cells.is_categorical:
        if all(map(is_real, observed)) or not all(map(_may_be_level, observed)):
            return Column(title, "number")  # which, if it holds dates or lists, is refused as it is read
        if message := numbers_as_text(table, position, name):
            raise ValueError(message)
    tidied = [level for level in map(_tidied, observed) if level is not None]
    levels = _sorted(set(tidied))
    if len(tidied) > 2 and len(levels) > _IDENTIFIER_SHARE * len(tidied):
        raise ValueError(
            f"In {name}, {where} looks like an identifier: it has {len(levels):,} different values in "
            f"{len(tidied):,} cells, such as {str(levels[0])[:40]!r}. Make it the index, or drop it."
        )
    if not cells.is_categorical:
        _warn_of_doubtful_levels(levels, f"In {name}, {where}")
    return Column(title, "category" if levels else "number", levels)


def _is_label(cell: object) -> bool:
    return not (is_numeral(cell) or is_marker(cell))


def _may_be_level(cell: object) -> bool:
    is_time = isinstance(
        cell, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    )
    return (
        isinstance(cell, Hashable)
        and not is_time
        and (is_real(cell) or not isinstance(cell, numbers.Complex))
    )


def _tidied(cell: Hashable) -> Hashable:
    """Text without the differences that no one can see. Blank text is missing."""
    return unicodedata.normalize("NFC", " ".join(cell.split())) or None if isinstance(cell, str) else cell


def _sorted(levels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """In an order that neither the rows nor the container affect."""
    return tuple(sorted(levels, key=lambda level: (0, level) if is_real(level) else (1, str(level))))


def _warn_of_doubtful_levels(levels: tuple[Hashable, ...], place: str) -> None:
    keep = "If that is meant, give the column a categorical type."
    # "none" is an ordinary answer, and so is "-" beside "+".
    plain = {"none", "-"} if "+" in levels else {"none"}
    if markers := [level for level in levels if is_marker(level) and str(level).casefold() not in plain]:
        warn(f"{place} has the level {markers[0]!r}, which may stand for a missing value: use NaN. {keep}")
    elif is_mostly_numbers(levels):
        word = next(filter(_is_label, levels), levels[-1])
        warn(f"{place} counts as unordered categories, not as numbers, because it holds {word!r}. {keep}")
    spellings: dict[str, Hashable] = {}
    for level in levels:
        if (first := spellings.setdefault(str(level).casefold(), level)) is not level:
            warn(f"{place} has both {first!r} and {level!r}, which count as different levels. {keep}")
            return


def _positions(table: Table, position: int, column: Column, name: str) -> Floats:
    places = {_tidied(level): float(place) for place, level in enumerate(column.levels)} | {None: np.nan}
    cells = table.columns[position]
    if unknown := {_tidied(cell) for cell in set(cells.observed.tolist())} - places.keys():
        warn(
            f"In {name}, {table.describe_column(position)} has levels that were not fitted, such as "
            f"{_sorted(unknown)[0]!r}. They count as missing."
        )
    return np.array([places.get(_tidied(cell), np.nan) for cell in cells.values.tolist()])
