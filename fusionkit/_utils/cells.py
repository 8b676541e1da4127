"""Turn cells of any Python type into floats, or say why one is not a number."""

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusionkit._utils.data import describe_cell
from fusionkit._utils.types import Floats

TIMES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64

_DATE_REMEDY = "Drop the column, make it the index, or convert it to a number, such as days elapsed."
#: Text that is no word: its pattern, and what to do about it.
_TEXT_FORMS = {
    "marker": (
        r"|[-\u2013\u2014]+|\.+|\?+|#?n/?a|n[/.][ad]\.?|nan|null|none|missing|#[a-z/0]+[!?]",
        "It looks like a missing-value marker: make it NaN, as pandas.read_csv(na_values=...) does.",
    ),
    "number": (
        r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?",
        "It looks like a number read as text: convert the column, for example with pandas.to_numeric.",
    ),
    "date": (
        r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{2,4})([ t]\d\d?:.*)?",
        f"It looks like a date. {_DATE_REMEDY}",
    ),
    "grouped": (
        r"[-+]?\d[\d.\s']*[,\s'\u2019][\d,.\s]+(e[-+]?\d+)?",
        "It looks like a number read as text, with a decimal comma or a thousands separator: "
        "read the file with decimal=',' or thousands=','.",
    ),
    "symbol": (
        r"[-(]?[<>~'=\"$€£¥]*\s*[-+\u2212]?\d[\d.,\s'\u2019]*([-%$€£*\"]|\s[^\d\s]{1,8})?\)?",
        "It looks like a number read as text for its symbol or unit: strip that and convert the column.",
    ),
}


def category_remedy(name: str) -> str:
    """Return advice on categories in the argument called ``name``, which must hold numbers."""
    if name == "y":
        return (
            'For two classes, pass booleans, such as y == "yes", and where the model has a loss, '
            'loss="bernoulli". With more classes, fit one against the rest.'
        )
    return (
        'To cluster rows with categories, use fk.cluster(X, loss="mixed"). Otherwise drop the column, make '
        "it the index, or encode it as numbers (pandas.get_dummies)."
    )


def is_real(cell: object) -> bool:
    """Return whether ``cell`` is a real number or a boolean."""
    return isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, TIMES)


def form_of(cell: object) -> str | None:
    """Return what a cell looks like: "number", "word", another key of ``_TEXT_FORMS``, or None.

    None stands for a missing cell, or one that is neither text nor a number.
    """
    if not isinstance(cell, str):
        return "number" if is_real(cell) and cell == cell else None
    text = cell.strip()[:80]
    return next((form for form, (rule, _) in _TEXT_FORMS.items() if re.fullmatch(rule, text, re.I)), "word")


def is_mostly_numbers(cells: Iterable[object]) -> bool:
    """Return whether more of the cells are numbers or dates, perhaps read as text, than are words."""
    forms = Counter(map(form_of, cells))
    return forms.total() - forms["marker"] - forms[None] > 2 * forms["word"]


def column_as_floats(frame: Any, position: int, name: str) -> Floats:
    """Return one column of a pandas frame as floats, or raise an error that names the cell at fault."""
    column = frame.iloc[:, position]
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return as_floats(column.to_numpy(object), name, lambda at: describe_cell((*at, position), frame.axes))


def as_floats(cells: NDArray[Any], name: str, locate: Callable[[tuple[int, ...]], str]) -> Floats:
    """Return an array of any type as floats, with NaN for a missing or masked cell.

    If a cell is no number, the error names it by ``locate(index)`` and gives the likely cause.
    """
    if cells.dtype.kind in "biuf":
        return np.asarray(np.ma.filled(cells.astype(float, copy=False), np.nan))
    import pandas as pd

    values, faults = np.full(cells.shape, np.nan), []
    for index, cell in np.ma.ndenumerate(cells):
        if is_real(cell):
            try:
                values[index] = float(cell)
            except OverflowError:
                values[index] = np.inf
        elif pd.isna(cell) is not True:
            faults.append(index)
            # One stray word makes a reader keep a whole column as text: point at that word, not at row 0.
            if form_of(cell) != "number":
                raise _error_for_cell(cells, index, name, locate(index))
    if faults:
        raise _error_for_cell(cells, faults[0], name, locate(faults[0]))
    return values


def _error_for_cell(cells: NDArray[Any], index: tuple[int, ...], name: str, place: str) -> Exception:
    """Return the error to raise for the cell at ``index``, which is no real number."""
    cell, opening = cells[index], f"{name} must be numeric, but {place} holds"
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    if isinstance(cell, str):
        if (form := form_of(cell)) in _TEXT_FORMS:
            advice = _TEXT_FORMS[form][1]
        elif is_mostly_numbers(np.moveaxis(cells, 0, -1)[index[1:]]):
            advice = "Most of its column are numbers: correct the cell, make it NaN, or drop the row."
        else:
            advice = category_remedy(name)
        return ValueError(f"{opening} the text {str(cell)[:40]!r}. {advice}")
    if isinstance(cell, TIMES):
        return ValueError(f"{opening} the date or time {cell}. {_DATE_REMEDY}")
    # scikit-learn's checks look for their own phrases in these two.
    if isinstance(cell, numbers.Complex):
        return ValueError(
            f"{opening} {cell}. Complex data not supported: pass real and imaginary parts as two columns."
        )
    return TypeError(
        f"{opening} a value of type {type(cell).__name__}. Each cell of this argument must be neither a "
        "string nor a container, but one real number or missing."
    )
