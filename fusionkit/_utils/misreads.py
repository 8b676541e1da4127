"""Recognise a frame that was read wrongly from its file, and name the cause.

A table of numbers is refused only on a sign that no sound one shows. Any other sign gets a warning.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusionkit._utils.cells import is_marker, is_mostly_numbers, is_real, is_word
from fusionkit._utils.data import Data, describe_slices
from fusionkit._utils.reporting import warn
from fusionkit._utils.table import Cells, Table
from fusionkit._utils.totals import warn_of_totals

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
#: What pandas, polars and pyarrow call a column that has no name in the file.
_BLANK = re.compile(r"Unnamed: \d+([._].*)?|_duplicated_\d+|\s*")
_ROW_NAMES = re.compile(r"(?i:index|level_0|row[ ._]?names?|__index_level_\d+__|(.*[ ._])?id)|.*[a-z]I[dD]")
#: A file's faults show in its first rows and columns.
_ROWS, _COLUMNS = 40, 60
#: Fewer whole numbers may well be all different by chance, or count up from one.
_LEAST_IDS = 10


def diagnose(source: Data | Table, name: str, *, uses_every_column: bool = True) -> None:
    """Refuse a table with named columns, or warn of it, if it shows the signs of a misread file.

    Where the caller picks the columns, as in a formula, only faults of the whole file count.
    """
    if len(source.shape) != 2 or source.names[1] is None or source.is_vector:
        return
    _refuse_layout(source, name)
    if uses_every_column and all(source.shape):
        _refuse_row_names(source, name)
        numbers = source if isinstance(source, Data) else source.numbers()
        _warn_of_lost_row(numbers, name)
        warn_of_totals(numbers, name)


def _refuse_layout(source: Data | Table, name: str) -> None:
    """Refuse the wrong separator, a title above the header, and a row of text among the numbers."""
    columns = [_cells(source, position) for position in range(min(source.shape[1], _COLUMNS))]
    header = [str(title) for title in source.names[1][:_COLUMNS]]
    index = _index_fields(source)
    _refuse_separator(source, columns, name)
    blank = [
        bool(_BLANK.fullmatch(title))
        for title, cells in zip(header, columns, strict=True)
        if cells.observed.size
    ]
    is_nameless = 2 * sum(blank[1:]) > len(blank) - 1 > 0
    # pandas takes the fields for which a short title has no names to be the index.
    has_title = is_nameless or (len(header) == 1 and len(index) > 1)
    row = _first_row_of_words(columns)
    if row is not None:
        where = describe_slices([row], 0, 2, source.names[0] if len(index) == 1 else None)
        words = ", ".join(
            [repr(cells.values[row][:20]) for cells in columns if isinstance(cells.values[row], str)][:3]
        )
        if has_title:
            raise ValueError(
                f"{name} seems to have a title above its header: {where} holds the column names ({words}). "
                f"Skip the lines above that row, as pandas.read_csv(file, header={row + 1}) does."
            )
        raise ValueError(
            f"In {name}, {where} holds text ({words}) where the other rows hold numbers. If it is a row of "
            f"units or a second header, skip it, as pandas.read_csv(file, skiprows=[{row + 1}]) does. If it "
            f"is the header, below a title, use header={row + 1}."
        )
    if is_nameless:
        message = (
            f"Most columns of {name} have no name, so its file seems to have a title above the header, which "
            "is then row 0 or one below. Skip the title, as pandas.read_csv(file, header=1) does."
        )
        if all(blank[1:]) and any(map(str.strip, header[1:])):
            raise ValueError(message)
        warn(message)
    elif has_title and not any(source.names[0].names) and source.names[0].levels[-1].dtype.kind == "f":
        warn(
            f"{name} has one column, and numbers in its index. If {header[0][:40]!r} is a title above its "
            "file's header, skip it, as pandas.read_csv(file, header=1) does."
        )


def _refuse_row_names(source: Data | Table, name: str) -> None:
    """Refuse an index that was read as a column, and warn of numbers that may be one."""
    n_rows, n_columns = source.shape
    for position, title in enumerate(source.names[1] if n_columns > 1 else ()):
        if not isinstance(title, str) or _cells(source, position).is_categorical:
            continue
        is_blank = position < 2 and bool(_BLANK.fullmatch(title))
        is_id = n_rows >= _LEAST_IDS and bool(_ROW_NAMES.fullmatch(title.strip()))
        if not (is_blank or is_id or position == 0):
            continue
        cells, where = _cells(source, position).observed, describe_slices([position], 1, 2, source.names[1])
        # A user may choose any name, even an empty one, but not the one that a reader makes up.
        is_made_up, counts = is_blank and bool(title.strip()), _counts_rows(cells)
        if (is_blank or is_id) and _are_row_names(cells, n_rows, may_repeat=is_made_up):
            message = (
                f"In {name}, {where} looks like an identifier, or an index that was read as a column. Make "
                f"it the index, as pandas.read_csv(file, index_col={position}) does, or drop it. If it is a "
                "measurement, give it another name."
            )
            if is_made_up or (is_blank and counts) or isinstance(cells[0], str):
                raise ValueError(message)
            warn(message)
        elif position == 0 and counts:
            warn(f"In {name}, {where} counts the rows. If it is their index, make it so, or drop it.")


def _warn_of_lost_row(data: Data, name: str) -> None:
    """Warn of names that look like one more row. Numbers that rise or fall, as times do, are real names."""
    names = data.names[1][:_COLUMNS]
    # pandas tells a repeated name from the first by a suffix.
    found = [
        re.fullmatch(r"(-?\d+(?:\.\d+)?)(\.\d+)?", title) if isinstance(title, str) else None
        for title in names
    ]
    if len(found) < 2 or not all(found):
        return
    row, values = np.array([float(match[1]) for match in found if match]), data.values[:, :_COLUMNS]
    low, high, steps = np.fmin.reduce(values), np.fmax.reduce(values), np.diff(row)
    is_typical = np.all(np.abs(row - (low + high) / 2) <= high - low)
    is_axis = np.all(steps > 0) or (len(row) > 4 and np.all(steps < 0))
    if is_typical and not is_axis:
        warn(
            f"The column names of {name} ({', '.join(names[:3])}) look like a row of data. If its file has "
            "no header, read it as pandas.read_csv(file, header=None) does."
        )


def _cells(source: Data | Table, position: int) -> Cells:
    return source.columns[position] if isinstance(source, Table) else Cells(source.values[:, position])


def _index_fields(source: Data | Table) -> list[Sequence[object]]:
    """The first cells of each of the file's columns that became the index."""
    index = source.names[0]
    if not source.is_pandas:
        return []
    return [index[:_ROWS].get_level_values(level).tolist() for level in range(index.nlevels)]


def _refuse_separator(source: Data | Table, columns: list[Cells], name: str) -> None:
    titles = [title for title in source.names[0].names if title is not None] if source.is_pandas else []
    header = [str(title) for title in (*titles, *source.names[1][:_COLUMNS])]
    heads = [cells.values[:_ROWS] for cells in columns if not cells.is_categorical]
    rows = zip(*_index_fields(source), *heads, strict=False)
    texts = [[cell for cell in row if isinstance(cell, str)] for row in rows]
    has_numbers = any(cells.values.dtype != object and cells.observed.size for cells in columns)
    for separator, plural in _SEPARATORS.items():
        if _parts_fields(separator, header, texts, has_numbers):
            option = r"r'\s+'" if separator == " " else repr(separator)
            comma = ", and decimal=',' if its numbers have decimal commas" * (separator != ",")
            raise ValueError(
                f"{name} seems to come from a file whose separator was not recognised: its fields are parted "
                f"by {plural}, as in {header[0][:40]!r}. Read it with "
                f"pandas.read_csv(file, sep={option}){comma}."
            )


def _parts_fields(separator: str, header: list[str], texts: list[list[str]], has_numbers: bool) -> bool:
    """Whether ``separator`` parts the header and the rows better than the one that was used."""
    rows = [[part for cell in row if separator in cell for part in cell.split(separator)] for row in texts]
    in_header = sum(field.count(separator) for field in header)
    if 2 * sum(map(bool, rows)) <= len(rows):
        return False
    is_ordinary = separator in ", "  # these also stand within names, words and numbers
    if not (has_numbers or is_ordinary):
        return in_header > 0 or len(header) == 1
    # Numbers beside the text are the halves of those with decimal commas, which leave a piece in each field.
    if has_numbers and is_ordinary and max(map(len, texts)) < 2:
        return False
    are_as_long = 2 * sum(len(row) > in_header for row in rows) > len(rows)
    is_joined = in_header >= len(header) > 0 and (len(header) == 1 or not is_ordinary)
    return is_joined and are_as_long and any(map(is_mostly_numbers, rows))


def _first_row_of_words(columns: list[Cells]) -> int | None:
    """The first row that has a word in most of the columns of numbers."""
    heads = [cells.values[:_ROWS] for cells in columns if not cells.is_categorical]
    for row, cells in enumerate(zip(*filter(is_mostly_numbers, heads), strict=True)):
        words = sum(map(is_word, cells))
        # Just below the header one unit is enough, and dashes may stand for none.
        suspects = 2 * words + sum(map(is_marker, cells)) if row == 0 else words
        if suspects > max(1, 2 * sum(is_mostly_numbers([cell]) for cell in cells)):
            return row
    return None


def _are_row_names(cells: NDArray[Any], n_rows: int, *, may_repeat: bool) -> bool:
    if 2 * len(cells) <= n_rows:
        return False
    are_names = all(isinstance(cell, str) or (is_real(cell) and float(cell).is_integer()) for cell in cells)
    return are_names and (may_repeat or len(set(cells)) == len(cells))


def _counts_rows(cells: NDArray[Any]) -> bool:
    if cells.dtype.kind != "f" or len(cells) < 2 * _LEAST_IDS:
        return False
    return cells[0] in (0, 1) and bool(np.all(np.diff(cells) == 1))
