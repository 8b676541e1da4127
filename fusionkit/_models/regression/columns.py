"""The columns of a design: its intercept, those that the caller names, and those that others determine."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import linalg

from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_flag, check_integer

_NOTHING = 1e-10

Columns = int | str | Iterable[int | str] | None


def with_intercept(values: Floats, names: list[str], wanted: bool = True) -> tuple[Floats, list[str]]:
    """The design and its names, led by a column of ones if that is ``wanted``."""
    if not check_flag("fit_intercept", wanted):
        return values, names
    return np.column_stack([np.ones(len(values)), values]), ["Intercept", *names]


def chosen_columns(argument: str, chosen: Columns, names: list[str]) -> Mask:
    """Which of ``names`` the caller has listed, by name or by position, or as "all"."""
    if isinstance(chosen, str | int):
        chosen = range(len(names)) if chosen == "all" else [chosen]
    mask = np.zeros(len(names), bool)
    for column in () if chosen is None else chosen:
        if isinstance(column, str) and column not in names:
            raise ValueError(f"{argument} names {column!r}, but the columns are {names}.")
        place = names.index(column) if isinstance(column, str) else column
        mask[check_integer(f"Each of {argument}", place, low=0, high=len(names) - 1)] = True
    return mask


def split_names(names: list[str], mask: Mask) -> tuple[list[str], list[str]]:
    """The names that ``mask`` picks, and the others."""
    return [names[k] for k in np.flatnonzero(mask)], [names[k] for k in np.flatnonzero(~mask)]


def dependent_columns(design: Floats, norms: Floats | None = None) -> Mask:
    """The columns of which earlier ones leave nothing unexplained, beside their ``norms``."""
    norms = np.linalg.norm(design, axis=0) if norms is None else norms
    rest = design / np.where(norms > 0, norms, 1)
    if len(rest) > rest.shape[1]:
        rest = linalg.qr(rest, mode="r")[0][: rest.shape[1]]
    # A plain QR would spend a direction on each dependent column, and so accuse later ones.
    is_dependent, left = np.ones(design.shape[1], bool), len(rest)
    for place, column in enumerate(rest.T):
        if left and (size := np.linalg.norm(column)) >= _NOTHING:
            is_dependent[place], left, axis = False, left - 1, column / size
            rest[:, place + 1 :] -= np.outer(axis, axis @ rest[:, place + 1 :])
    return is_dependent


def listed(names: Sequence[str] | np.ndarray) -> str:
    """The first few names, for a message."""
    return ", ".join(names[:5]) + " and more" * (len(names) > 5)


def without_aliases(design: Floats, names: list[str], varies: Mask, norms: Floats | None = None) -> Floats:
    """``design`` with zeros for each shared column that earlier ones determine, and a warning that names it.

    Its coefficient then stays at zero, and so does not depend on the rounding of a solver.
    """
    is_spare = dependent_columns(design, norms)
    if spare := split_names(names, is_spare)[0]:
        warn(
            f"The design is rank-deficient: {listed(spare)} can be made from earlier columns. Predictions "
            "are right, but the coefficients of these columns cannot be told from each other."
        )
    return design * ~(is_spare & ~varies)
