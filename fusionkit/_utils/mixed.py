"""Tell the kind of each column of a mixed table from its type and its cells, and code the table."""

import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from fusionkit._utils.cells import TIMES, column_as_floats, form_of, is_mostly_numbers, is_real
from fusionkit._utils.codebook import Codebook, Column
from fusionkit._utils.data import Data, describe_slices
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats

#: With this many levels per cell, hardly two rows share one. A few repeated names do not make a category.
_IDENTIFIER_SHARE = 0.9
_MOST_CODES = 12


def codebook_of(frame: pd.DataFrame, name: str) -> Codebook:
    """Return the kind and the levels of each column of ``frame``."""
    return Codebook(tuple(_describe_column(frame, *column, name) for column in enumerate(frame.columns)))


def level_positions(frame: pd.DataFrame, codebook: Codebook, name: str) -> Floats:
    """Return ``frame`` as floats, with each category's position among its levels, and NaN if unknown."""
    values = np.empty(frame.shape)
    for position, column in enumerate(codebook.columns):
        if not column.levels:
            values[:, position] = column_as_floats(frame, position, name)
            continue
        places = {_tidied(level): place for place, level in enumerate(column.levels)}
        cells = [_tidied(cell) for cell in frame.iloc[:, position]]
        if unknown := set(cells) - {None, *places}:
            warn(
                f"In {name}, {describe_slices([position], 1, 2, frame.columns)} has levels that were not "
                f"fitted, such as {_sorted_levels(unknown)[0]!r}. They count as missing."
            )
        values[:, position] = [np.nan if cell is None else places.get(cell, np.nan) for cell in cells]
    return values


def coded(positions: Data, codebook: Codebook, name: str) -> Data:
    """Return the table of :func:`level_positions` with each category spread over columns of 0 and 1."""
    widest = max(codebook.columns, key=lambda column: len(column.levels))
    require_memory(
        16.0 * len(positions.values) * len(codebook.sources),
        f"Coding the {len(codebook.sources):,} levels and numbers of {name}",
        f"Merge the rare levels of {widest.name!r}, or drop it.",
    )
    values = np.hstack(list(map(Column.encode, codebook.columns, positions.values.T)))
    values.flags.writeable = False
    names = positions.names[0], pd.Index(codebook.coded_names, tupleize_cols=False)
    return Data(values, names, is_pandas=True, codebook=codebook)


def numbers_as_text(frame: pd.DataFrame, position: int, name: str) -> str | None:
    """Return a message that names the cell at fault if a column of text holds numbers, and else None."""
    cells = frame.iloc[:, position].dropna()
    distinct = set(cells)
    are_few = len(distinct) <= min(_MOST_CODES, len(cells) / 2)
    are_codes = are_few and any(map(_is_label, distinct))  # as in 1, 2, "more"; or "<60", ">=60"
    try:
        if not are_codes and is_mostly_numbers(cells):
            column_as_floats(frame, position, name)
    except ValueError as error:
        cause = str(error).removeprefix(f"{name} must be numeric, but ")
        return (
            f"In {name}, {cause} If the column holds the codes of categories, give it a categorical type, "
            "as astype('category') does."
        )
    return None


def _describe_column(frame: pd.DataFrame, position: int, title: Hashable, name: str) -> Column:
    """Return the kind and levels of one column. Numbers read as text, and identifiers, are refused."""
    column = frame.iloc[:, position]
    is_categorical, cells = column.dtype == "category", column.dropna().tolist()
    if is_categorical and column.cat.ordered and len(column.cat.categories) > 1:
        return Column(title, "ordered", tuple(column.cat.categories))
    if pd.api.types.infer_dtype(cells) == "boolean":
        return Column(title, "boolean")
    if not is_categorical:
        is_unusable = (isinstance(cell, TIMES | complex) or not isinstance(cell, Hashable) for cell in cells)
        if column.dtype != object or all(map(is_real, cells)) or any(is_unusable):
            return Column(title, "number")  # which, if it holds dates or lists, is refused as it is read
        if message := numbers_as_text(frame, position, name):
            raise ValueError(message)
    cells = [level for level in map(_tidied, cells) if level is not None]
    levels, place = (
        _sorted_levels(set(cells)),
        f"In {name}, {describe_slices([position], 1, 2, frame.columns)}",
    )
    if len(cells) > 2 and len(levels) > _IDENTIFIER_SHARE * len(cells):
        raise ValueError(
            f"{place} looks like an identifier: it has {len(levels):,} different values in {len(cells):,} "
            f"cells, such as {str(levels[0])[:40]!r}. Make it the index, or drop it."
        )
    if not is_categorical:
        _warn_of_doubtful_levels(levels, place)
    return Column(title, "category" if levels else "number", levels)


def _is_label(cell: object) -> bool:
    """Return whether ``cell`` is neither a plain number, as such or as text, nor a missing-value marker."""
    return form_of(cell) not in ("number", "grouped", "marker")


def _tidied(cell: Hashable) -> Hashable:
    """Return text without the differences that no one can see, and None for a blank or missing cell."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", " ".join(cell.split())) or None
    return None if pd.isna(cell) else cell


def _sorted_levels(levels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Return the numbers among ``levels`` in rising order, and then the rest in that of their text."""
    return tuple(sorted(levels, key=lambda level: (0, level) if is_real(level) else (1, str(level))))


def _warn_of_doubtful_levels(levels: tuple[Hashable, ...], place: str) -> None:
    """Warn of levels that look like missing values, like numbers, or like each other but for their case."""
    keep = "If that is meant, give the column a categorical type."
    # "none" is an ordinary answer, and so is "-" beside "+".
    plain = {"none", "-"} if "+" in levels else {"none"}
    if markers := [
        level for level in levels if form_of(level) == "marker" and str(level).lower() not in plain
    ]:
        warn(f"{place} has the level {markers[0]!r}, which may stand for a missing value: use NaN. {keep}")
    elif is_mostly_numbers(levels):
        word = next(filter(_is_label, levels), levels[-1])
        warn(f"{place} counts as unordered categories, not as numbers, because it holds {word!r}. {keep}")
    spellings: dict[str, Hashable] = {}
    for level in levels:
        if (first := spellings.setdefault(str(level).casefold(), level)) is not level:
            warn(f"{place} has both {first!r} and {level!r}, which count as different levels. {keep}")
            return
