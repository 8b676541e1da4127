"""Recognise a frame that was read wrongly from its file, and name the cause.

A table of numbers is refused only on a sign that no sound one shows. Any other sign gets a warning.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

from fusionkit._utils.cells import form_of, is_mostly_numbers, is_real
from fusionkit._utils.data import describe_slices, mode_noun
from fusionkit._utils.reporting import warn

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
#: What pandas, polars and pyarrow call a column that has no name in the file.
_BLANK = re.compile(r"Unnamed: \d+([._].*)?|_duplicated_\d+|\s*")
_ROW_NAMES = re.compile(r"(?i:index|level_0|row[ ._]?names?|__index_level_\d+__|(.*[ ._])?id)|.*[a-z]I[dD]")
_TOTAL = r"(grand|sub|row|col|column)?[ ._-]?(totals?|sums?)|totale|totaal|summe|gesamt"
#: For rows, and for columns, which may well be a mean of something else.
_TOTAL_NAMES = re.compile(rf"\W*({_TOTAL}|mean|average)\W*", re.I), re.compile(rf"\W*({_TOTAL})\W*", re.I)
#: A file's faults show in this many of its rows and columns.
_SAMPLED = 50
#: Fewer whole numbers may well be all different by chance, or count up from one.
_LEAST_IDS = 10
#: A sum of rounded numbers is at least this accurate.
_ROUNDING = 1e-3


def diagnose(frame: "pd.DataFrame", name: str, *, uses_every_column: bool = True) -> None:
    """Raise ``ValueError``, or warn, if ``frame`` shows the signs of a misread file.

    Where the caller picks the columns, as in a formula, only faults of the whole file count.
    """
    head = frame.iloc[:_SAMPLED, :_SAMPLED]
    _check_separator(head, name)
    _check_title_and_units(head, name)
    if uses_every_column and frame.size:
        _check_row_names(frame, name)
        _check_header_is_no_data(head, name)
        for mode in (0, 1):
            _check_totals(frame, mode, name)


def _check_separator(head: "pd.DataFrame", name: str) -> None:
    """Refuse a table whose header and rows another separator parts better than the one that was used."""
    header = [str(title) for title in (*filter(None, head.index.names), *head.columns)]
    fields = np.c_[np.array(head.index.tolist(), object), head.select_dtypes(exclude="category")]
    texts = [[cell for cell in row if isinstance(cell, str)] for row in fields]
    has_numbers = head.select_dtypes(["number", "bool"]).notna().any(axis=None)
    for separator, plural in _SEPARATORS.items():
        rows = [
            [part for cell in row if separator in cell for part in cell.split(separator)] for row in texts
        ]
        if 2 * sum(map(bool, rows)) <= len(rows):
            continue
        in_header = "".join(header).count(separator)
        is_ordinary = separator in ", "  # these also stand within names, words and numbers
        if has_numbers or is_ordinary:
            # Numbers beside the text are halves of those with decimal commas, which leave text in each field.
            is_missed = (
                in_header >= len(header) > 0
                and not (is_ordinary and (len(header) > 1 or (has_numbers and max(map(len, texts)) < 2)))
                and 2 * sum(len(row) > in_header for row in rows) > len(rows)
                and any(map(is_mostly_numbers, rows))
            )
        else:
            is_missed = in_header > 0 or len(header) == 1
        if is_missed:
            option = r"r'\s+'" if separator == " " else repr(separator)
            comma = ", and decimal=',' if its numbers have decimal commas" * (separator != ",")
            raise ValueError(
                f"{name} seems to come from a file whose separator was not recognised: its fields are parted "
                f"by {plural}, as in {header[0][:40]!r}. Read it with "
                f"pandas.read_csv(file, sep={option}){comma}."
            )


def _check_title_and_units(head: "pd.DataFrame", name: str) -> None:
    """Refuse a table with a title above its header, or with a row of words among its numbers."""
    header = [str(title) for title in head.columns[head.notna().any()]][1:]
    is_blank = [bool(_BLANK.fullmatch(title)) for title in header]
    is_nameless = 2 * sum(is_blank) > len(header)
    # pandas takes the fields for which a short title has no names to be the index.
    has_title = is_nameless or head.shape[1] == 1 < head.index.nlevels
    columns = head.select_dtypes(exclude="category").to_numpy(object).T
    for row, cells in enumerate(zip(*filter(is_mostly_numbers, columns), strict=True)):
        forms = list(map(form_of, cells))
        n_words, n_markers = forms.count("word"), forms.count("marker")
        # Just below the header one unit is enough, and dashes may stand for none.
        n_suspects = 2 * n_words + n_markers if row == 0 else n_words
        if n_suspects <= max(1, 2 * (len(forms) - n_words - n_markers - forms.count(None))):
            continue
        where = describe_slices([row], 0, 2, head.index if head.index.nlevels == 1 else None)
        words = ", ".join([repr(cell[:20]) for cell in head.iloc[row] if isinstance(cell, str)][:3])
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
    skip = "as pandas.read_csv(file, header=1) does."
    if is_nameless:
        message = f"Most columns of {name} have no name. If its file has a title, skip that, {skip}"
        if all(is_blank) and any(map(str.strip, header)):
            raise ValueError(message)
        warn(message)
    elif has_title and not any(head.index.names) and head.index.levels[-1].dtype.kind == "f":
        warn(
            f"{name} has one column, and numbers in its index. If {str(head.columns[0])[:40]!r} is a title "
            f"above its file's header, skip it, {skip}"
        )


def _check_row_names(frame: "pd.DataFrame", name: str) -> None:
    """Refuse an index that was read as a column, and warn of numbers that may be one."""
    for position, title in enumerate(frame.columns if frame.shape[1] > 1 else ()):
        if not isinstance(title, str):
            continue
        is_blank = position < 2 and _BLANK.fullmatch(title)
        is_id = len(frame) >= _LEAST_IDS and _ROW_NAMES.fullmatch(title.strip())
        if not (is_blank or is_id or position == 0) or frame.iloc[:, position].dtype == "category":
            continue
        cells = frame.iloc[:, position].dropna().tolist()
        where = f"In {name}, {describe_slices([position], 1, 2, frame.columns)}"
        counts_rows = len(cells) >= 2 * _LEAST_IDS and any(
            cells == list(range(first, first + len(cells))) for first in (0, 1)
        )
        # A user may choose any name, even an empty one, but not the one that a reader makes up.
        is_made_up = is_blank and title.strip()
        if (
            (is_blank or is_id)
            and 2 * len(cells) > len(frame)
            and all(isinstance(cell, str) or (is_real(cell) and float(cell).is_integer()) for cell in cells)
            and (is_made_up or len(set(cells)) == len(cells))
        ):
            message = (
                f"{where} looks like an identifier, or an index that was read as a column. Make it the "
                f"index, as pandas.read_csv(file, index_col={position}) does, or drop it. If it is a "
                "measurement, give it another name."
            )
            if is_made_up or (is_blank and counts_rows) or isinstance(cells[0], str):
                raise ValueError(message)
            warn(message)
        elif position == 0 and counts_rows:
            warn(f"{where} counts the rows. If it is their index, make it so, or drop it.")


def _check_header_is_no_data(head: "pd.DataFrame", name: str) -> None:
    """Warn of names that look like one more row. Numbers that rise or fall, as times do, are real names."""
    # pandas tells a repeated name from the first by a suffix.
    found = [isinstance(title, str) and re.fullmatch(r"(-?\d+(\.\d+)?)(\.\d+)?", title) for title in head]
    if not all(found) or head.select_dtypes("number").shape[1] < max(2, len(found)):
        return
    row, low, high = np.array([float(match[1]) for match in found if match]), head.min(), head.max()
    is_axis = np.all(np.diff(row) > 0) or (len(row) > 4 and np.all(np.diff(row) < 0))
    if np.all(np.abs(row - (low + high) / 2) <= high - low) and not is_axis:
        warn(
            f"The column names of {name} ({', '.join(head.columns[:3])}) look like a row of data. If its "
            "file has no header, read it as pandas.read_csv(file, header=None) does."
        )


def _check_totals(frame: "pd.DataFrame", mode: int, name: str) -> None:
    """Warn of a row (mode 0) or column (mode 1) that is the sum of the others, or is named as a total."""
    if frame.shape[mode] < 3:
        return
    is_number = np.array([kind.kind in "iuf" for kind in frame.dtypes])
    every = slice(None, None, 1 + frame.shape[1 - mode] // _SAMPLED)
    sample = frame.iloc[:, np.flatnonzero(is_number)[every]] if mode == 0 else frame.iloc[every, is_number]
    values = sample.to_numpy(float, na_value=np.nan).swapaxes(0, mode)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(2 * values - np.nansum(values, axis=0)) - _ROUNDING * np.abs(values)
    # Two cells may agree by chance, and two such rows are just copies that dwarf the rest.
    is_sum = ~(errors > 0).any(axis=1) & ((errors < 0).sum(axis=1) > 2)
    names, sign = frame.axes[mode], f"is the total of the other {mode_noun(mode, 2)}s"
    found = np.flatnonzero(is_number)[is_sum] if mode == 1 else np.flatnonzero(is_sum)
    if len(found) != 1:
        parts = (label if isinstance(label, tuple) else [label] for label in names if names.dtype.kind == "O")
        found = np.flatnonzero([any(map(_TOTAL_NAMES[mode].fullmatch, map(str, part))) for part in parts])
        sign = "seems by its name to hold totals"
    if len(found):
        where = describe_slices(found, mode, 2, names)
        warn(f"In {name}, {where} {sign}. Drop it, or it is fitted like the rest.")
