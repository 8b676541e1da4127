"""What a trend filter returns."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from fusionkit._results.frames import frozen, like_input
from fusionkit._results.text import MOST_ROWS, Summary, TextTable
from fusionkit._utils.data import Data
from fusionkit._utils.types import Array, Floats, Ints
from fusionkit.losses import BaseLoss

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

_SHAPES = ("constant", "linear", "quadratic", "cubic")


@dataclass(frozen=True, eq=False, repr=False)
class TrendFit:
    """What :func:`trend_filter` returns. Arrays have the shape, the order and the names of ``y``.

    Attributes
    ----------
    order : int
    gamma : float
        As given, or else that of the penalised fit from which the knots were chosen.
    loss : fusionkit.losses.BaseLoss
        With any constants that were set from the data.
    objective : float
        The objective at ``centroids``. If gamma was not given it is the loss alone, whose least value is
        taken over the trends with these knots.
    gap : float
        An absolute bound on its excess over the optimum. NaN for a loss with no known conjugate.
    converged : bool
        If true, ``gap <= tol * abs(objective)``, where there is a gap.
    n_iter : int
        The iterations of the last solve.
    """

    order: int
    gamma: float
    loss: BaseLoss
    objective: float
    gap: float
    converged: bool
    n_iter: int
    _data: Data
    _centroids: Floats
    _fitted: Floats
    #: Each row's position as a number, which is None on a graph, and as the caller knows it.
    _positions: Floats | None
    _labels: Any
    _knots: Ints
    _is_chosen: bool

    @property
    def data(self) -> Array:
        """``y`` as it was read: floats, with NaN for missing cells."""
        return like_input(self._data, self._data.values)

    @property
    def fitted(self) -> Array:
        """The trend in the units of ``y``, in its holes too."""
        return like_input(self._data, self._fitted)

    @property
    def centroids(self) -> Array:
        """The trend on the link scale, without any offset. It is this that is piecewise polynomial."""
        return like_input(self._data, self._centroids)

    @property
    def knots(self) -> "NDArray[Any] | pd.Index":
        """Where the pieces meet, rising: values of ``x``, or else the names or numbers of rows.

        At order 0 each is the first point of a new level. On a graph they are nodes at an odd order, and
        edges, as pairs of nodes, at an even one.
        """
        if isinstance(self._labels, np.ndarray):
            return frozen(self._labels[self._knots])
        import pandas as pd

        if self._knots.ndim == 1:
            return self._labels[self._knots]
        return pd.MultiIndex.from_arrays([self._labels.to_flat_index()[ends] for ends in self._knots.T])

    def summary(self) -> Summary:
        """Return a report of the model, its first knots and its convergence."""
        n, width = self._data.shape
        shape = _SHAPES[self.order] if self.order < len(_SHAPES) else "polynomial"
        facts = [
            ("Rows", f"{n:,}"),
            ("Columns", f"{width:,}"),
            ("Missing cells", f"{np.isnan(self._data.values).sum():,}"),
            ("Loss", type(self.loss).__name__),
            ("Order", f"{self.order}, {'on a graph' if self._positions is None else f'piecewise {shape}'}"),
            ("Knots", f"{len(self._knots):,}"),
            ("Gamma", f"{self.gamma:.6g}"),
            ("Knots from", "the BIC of the refit" if self._is_chosen else "the penalty"),
            ("Objective", f"{self.objective:.8g}"),
            ("Duality gap", "none" if np.isnan(self.gap) else f"{self.gap:.3g}"),
            ("Converged", "yes" if self.converged else "NO"),
            ("Iterations", f"{self.n_iter:,}"),
        ]
        notes = ["The penalty shrinks the jump at each knot, and often spreads one over a few close knots."]
        if self._is_chosen:
            notes = [
                "The pieces are refitted without the penalty. The objective and the gap are the refit's."
            ]
        elif width > 1:
            notes.append("The columns share their knots, and one in larger units has more say in them.")
        tables = [self._table_of_knots()] if len(self._knots) else []
        return Summary.of("Trend filtering", facts, tables, notes)

    def _table_of_knots(self) -> TextTable:
        """Return the first knots, each with the fitted values of the first four columns there."""
        width = min(self._data.shape[1], 4)
        names = self._data.names[1] if not self._data.is_vector else ["fitted"]
        header = [str(name)[:14] for name in (range(width) if names is None else names[:width])]
        rows = [
            [" - ".join(str(self._labels[row]).removesuffix(" 00:00:00") for row in np.ravel(knot))]
            + [" - ".join(f"{value:.6g}" for value in self._fitted[np.ravel(knot), k]) for k in range(width)]
            for knot in self._knots[:MOST_ROWS]
        ]
        return TextTable("Knots", ["at", *header], rows, n_in_all=len(self._knots))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the data, the trend and its knots, as :func:`fusionkit.plot.trend` does."""
        return import_module("fusionkit.plot").trend(self, ax=ax)  # type: ignore[no-any-return]

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        return self.summary().as_html()

    def __repr__(self) -> str:
        """Return one line with the order, the number of knots, gamma and the gap."""
        return (
            f"<TrendFit: order {self.order}, {len(self._knots):,} knot{'s' * (len(self._knots) != 1)}, "
            f"gamma={self.gamma:.4g}, gap={self.gap:.3g}{'' if self.converged else ', NOT converged'}>"
        )
