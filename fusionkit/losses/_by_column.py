"""One joint loss for columns of different kinds."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._utils.plugins import call, call_entrywise
from fusionkit._utils.types import Floats, Ints, Names
from fusionkit._utils.validation import read_weights
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._names import LossLike, resolve_loss

#: Positions, names, a mask or a slice.
Columns: TypeAlias = int | str | slice | Iterable[Hashable]
# A mapping's key type is invariant, so no one type would admit both names and instances.
Views: TypeAlias = Iterable[tuple[LossLike, Columns]] | Mapping[Any, Columns]


@dataclass(frozen=True, eq=False)
class ByColumn(BaseLoss):
    """A loss for each view (a set of columns): ``sum(weight[v] * loss[v](X[:, v], U[:, v]))``.

    The fusion penalty spans all views, so they share one clustering.
    The columns of a tensor are the slices of its last mode.

    Parameters
    ----------
    views : list of (loss, columns), or dict
        A loss is a name or an instance. Columns are positions, a slice, a mask or a data frame's
        column names. Every column belongs to exactly one view.
    weights : array_like, optional
        One positive weight per view. By default each is inversely proportional to the view's null
        deviance (its loss with one centre per column, less its least possible loss), so that the
        views count equally.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.

    Examples
    --------
    >>> loss = ByColumn([("squared", [0, 1]), ("poisson", [2])])
    >>> [type(view).__name__ for view, _ in loss.views]
    ['Squared', 'Poisson']
    """

    #: The columns stay as they were given until ``located`` turns them into positions.
    views: Sequence[tuple[BaseLoss, Any]]
    weights: Floats | None = None
    _column_axis: int = field(default=1, kw_only=True)

    if TYPE_CHECKING:  # the constructor takes more forms than the fields keep

        def __init__(self, views: Views, weights: ArrayLike | None = None, *, _column_axis: int = 1) -> None:
            """Declare the constructor's arguments for type checkers."""
            ...

    def __post_init__(self) -> None:
        """Check ``views`` and ``weights``, and keep the views as pairs of a loss object and its columns."""
        pairs = self.views.items() if isinstance(self.views, Mapping) else self.views
        pairs = list(pairs) if isinstance(pairs, Iterable) else []
        if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            raise TypeError(
                "views must be (loss, columns) pairs, as in [('squared', [0]), ('poisson', [1])]."
            )
        object.__setattr__(self, "views", tuple((resolve_loss(loss), columns) for loss, columns in pairs))
        if self.weights is not None:
            object.__setattr__(self, "weights", read_weights("weights", self.weights, len(pairs)))

    def __repr__(self) -> str:
        """Return ``ByColumn(...)`` with the loss of each group of columns."""
        return f"ByColumn({', '.join(repr(loss) for loss, _ in self.views)})"

    def inverse_link(self, u: Floats) -> Floats:
        """Return ``u`` in the data's units, by the inverse link of each column's own loss."""
        means = np.empty_like(u)
        for loss, columns in located(self, u.shape[-1]).views:
            means[..., columns] = call_entrywise(loss, "inverse_link", u[..., columns], allow_nan=True)
        return means

    def take(self, axis: int, indices: Ints) -> Self:
        """Return the loss for ``np.take(x, indices, axis)``, without the views that keep no column."""
        if axis != self._column_axis:
            views = [(call(loss, "take", axis, indices), columns) for loss, columns in self.views]
            return replace(self, views=views)
        views, kept = [], []
        for number, (loss, columns) in enumerate(self.views):
            positions = np.flatnonzero(np.isin(indices, columns))
            order = np.argsort(columns)
            within = order[np.searchsorted(columns, np.take(indices, positions), sorter=order)]
            if positions.size:
                views.append((call(loss, "take", axis, within), positions))
                kept.append(number)
        return replace(self, views=views, weights=None if self.weights is None else self.weights[kept])


def located(loss: ByColumn, n_columns: int, names: Names = None) -> ByColumn:
    """Return the loss with each view's columns as positions, if the views cover each column exactly once."""
    views = [(view, _positions(columns, n_columns, names)) for view, columns in loss.views]
    claims = np.bincount(np.concatenate([columns for _, columns in views]), minlength=n_columns)
    if (claims != 1).any():
        column = int(np.argmax(claims != 1))
        name = "" if names is None else f" ({names[column]!r})"
        raise ValueError(
            f"ByColumn needs exactly one loss per column, but column {column}{name} has {claims[column]}."
        )
    return replace(loss, views=views)


def _positions(columns: Columns, n_columns: int, names: Names) -> Ints:
    """Return the positions of the columns that a slice, a mask, positions or names choose."""
    if isinstance(columns, slice):
        columns = range(n_columns)[columns]
    columns = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if len(columns) == n_columns and all(isinstance(column, bool | np.bool_) for column in columns):
        columns = [place for place, chosen in enumerate(columns) if chosen]
    positions = []
    for column in columns:
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            found = [int(column) % n_columns] if -n_columns <= int(column) < n_columns else []
        else:
            found = [] if names is None else [i for i, name in enumerate(names) if name == column]
        if not found:
            raise ValueError(
                f"ByColumn asks for column {column!r}, which is not among the data's {n_columns}."
            )
        positions += found
    if not positions:
        raise ValueError("Each view of ByColumn needs at least one column.")
    return np.array(positions)
