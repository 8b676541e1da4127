"""The columns of a design: its intercept, those that the caller names, and those that others determine."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from fusionkit._fitting.regression import RANK_TOL
from fusionkit._fitting.scales import ROUNDING
from fusionkit._prox.partition import Partition
from fusionkit._utils.levels import listed
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import check_flag, check_integer

Columns = int | str | Iterable[int | str] | None


def with_intercept(values: Floats, names: list[str], wanted: bool = True) -> tuple[Floats, list[str]]:
    """Return the columns and their names, led by a column of ones if that is ``wanted``."""
    if not check_flag("fit_intercept", wanted):
        return values, names
    return np.column_stack([np.ones(len(values)), values]), ["Intercept", *names]


def as_list(chosen: Columns) -> list[int | str]:
    """Return the caller's columns as a list, which is empty for None."""
    return [chosen] if isinstance(chosen, str | int) else list(() if chosen is None else chosen)


def chosen_columns(argument: str, chosen: list[int | str], names: list[str]) -> Mask:
    """Return which of ``names`` the caller has listed: by name, by position, or as "all"."""
    mask = np.full(len(names), chosen == ["all"])
    for column in () if chosen == ["all"] else chosen:
        if isinstance(column, str) and column not in names:
            raise ValueError(f"{argument} names {column!r}, but the columns are {names}.")
        place = names.index(column) if isinstance(column, str) else column
        mask[check_integer(f"Each of {argument}", place, low=0, high=len(names) - 1)] = True
    return mask


def within_groups(columns: Floats, groups: Ints, weights: Floats) -> Floats:
    """Return ``columns`` less their weighted means in each group. The groups are numbered from 0."""
    partition = Partition((groups, None))
    return columns - partition.expand(partition.mean(columns, weights[:, None]))


def dependent_columns(design: Floats, groups: Ints | None) -> Mask:
    """Return which columns are linear combinations of earlier ones, and of intercepts for any ``groups``."""
    rest = design if groups is None else within_groups(design, groups, np.ones(len(design)))
    norms = np.linalg.norm(design if groups is None else design - design.mean(axis=0), axis=0)
    # Each column gets a tiny direction of its own. Without one, a dependent column would use up another in
    # the QR factorisation, and so accuse later ones.
    rest = np.vstack([rest / np.where(norms > 0, norms, 1), ROUNDING * np.eye(len(norms))])
    return np.abs(np.diagonal(np.linalg.qr(rest, mode="r"))) < RANK_TOL


def warn_of_dependent_columns(design: Floats, names: list[str], groups: Ints | None) -> Mask:
    """Return the ``dependent_columns`` of a design, and name them in a warning if there are any.

    With ``groups``, the design's first column is their intercept, which does not count as dependent.
    """
    is_dependent = dependent_columns(design, groups)
    is_dependent[0] &= groups is None
    if is_dependent.any():
        warn(
            f"The design is rank-deficient: {listed(compress(names, is_dependent))} can be made from earlier "
            "columns or any strata. Predictions are right, but their coefficients cannot be told apart."
        )
    return is_dependent
