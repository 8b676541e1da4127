"""Find a row or column of totals, which a spreadsheet adds and which is no sample or feature."""

import re

import numpy as np

from fusionkit._utils.data import Data, mode_noun
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints

_TOTAL = r"(grand|sub|row|col|column)?[ ._-]?(totals?|sums?)|totale|totaal|summe|gesamt"
#: By mode. A column may well be a mean of something else.
_NAMES = re.compile(rf"\W*({_TOTAL}|mean|average)\W*", re.I), re.compile(rf"\W*({_TOTAL})\W*", re.I)
_SAMPLED = 50
#: Sums agree this closely after rounding. Fewer cells than ``_LEAST_CELLS`` may agree by chance.
_ROUNDING, _LEAST_CELLS = 1e-3, 3


def warn_of_totals(data: Data, name: str) -> None:
    """Warn of rows and columns that are named as totals, or that are the sum of the others."""
    for mode, values in enumerate((data.values, data.values.T)):
        if len(values) < 3:
            continue
        sums = _sum_of_the_others(values)
        found = sums if sums.size else _named_as_totals(data, mode)
        if found.size:
            noun = mode_noun(mode, 2)
            sign = f"is the total of the other {noun}s" if sums.size else "seems by its name to hold totals"
            warn(f"In {name}, {data.slices(mode, found)} {sign}. Drop it, or it is fitted like the rest.")


def _named_as_totals(data: Data, mode: int) -> Ints:
    names = data.names[mode]
    if names is None or getattr(names, "dtype", np.dtype(object)).kind not in "OU":
        return np.empty(0, int)
    parts = (name if isinstance(name, tuple) else (name,) for name in names)
    return np.flatnonzero(
        [any(isinstance(part, str) and _NAMES[mode].fullmatch(part) for part in at) for at in parts]
    )


def _sum_of_the_others(values: Floats) -> Ints:
    """The one row that is half of each column's sum. Two such rows are just copies that dwarf the rest."""
    sample = values[:, :: 1 + values.shape[1] // _SAMPLED]
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(2 * sample - np.nansum(sample, axis=0))
        agrees, differs = errors < _ROUNDING * np.abs(sample), errors > _ROUNDING * np.abs(sample)
    rows = np.flatnonzero(~differs.any(axis=1) & (agrees.sum(axis=1) >= _LEAST_CELLS))
    return rows if len(rows) == 1 else rows[:0]
