"""A trend over its data."""

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D

from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints
from fusionkit.plot._names import counted, plain, plain_names
from fusionkit.plot._style import MOST_VECTOR_MARKS, N_COLORS, axes_or_new, cluster_colors, ink, side_legend

_MOST_KNOTS = 60


class FittedTrend(Protocol):
    """A :class:`fusionkit.TrendFit`."""

    order: int
    _data: Data
    _fitted: Floats
    _positions: Floats | None
    _labels: Any
    _knots: Ints


def trend(fit: FittedTrend, *, ax: Axes | None = None) -> Axes:
    """Draw the data, the trend of each of the first nine columns, and up to 60 knots.

    The nodes of a graph stand in the order of their trend in the first column.

    Parameters
    ----------
    fit : TrendFit
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> fk.plot.trend(fk.trend_filter([0, 1, 2, 3, 2, 1, 0], gamma=0.1)).get_title(loc="left")
    'Trend of order 1, with 1 knot'
    """
    if not hasattr(fit, "_knots"):
        raise TypeError(f"Expected the result of trend_filter, not {type(fit).__name__}.")
    data, fitted, knots = fit._data, fit._fitted, fit._knots
    ax = axes_or_new(ax, (8, 4))
    n, width = data.shape
    x_name: object
    if fit._positions is None:
        x = np.argsort(np.argsort(fitted[:, 0], kind="stable"))
        x_name = "nodes, by rising trend"
    else:
        x = _x_values(fit._labels, fit._positions)
        x_name = getattr(fit._labels, "name", None)
    rows, lines = np.argsort(x, kind="stable"), []
    marked = knots if knots.ndim == 1 and len(knots) <= _MOST_KNOTS else np.zeros(0, int)
    names = plain_names(range(width) if data.names[1] is None else data.names[1])
    dots = {"s": np.clip(3000 / n, 1, 12), "alpha": 0.3, "linewidths": 0, "rasterized": n > MOST_VECTOR_MARKS}
    style = "steps-post" if fit.order == 0 else "default"
    for k, color in enumerate(cluster_colors(range(min(width, N_COLORS)))):
        ax.scatter(x, data.values[:, k], color=color if width > 1 else ink(), **dots)
        lines += ax.plot(x[rows], fitted[rows, k], color=color, lw=1.4, drawstyle=style, label=names[k])
        ax.plot(x[marked], fitted[marked, k], "o", ms=3.5, color=color, mec=ink(), mew=0.5)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    if width > 1:
        more = [Line2D([], [], linestyle="none", label=f"{width - N_COLORS:,} not drawn")]
        side_legend(ax, lines + more * (width > N_COLORS))
    elif data.names[1] is not None and data.names[1][0] not in (None, 0):
        ax.set_ylabel(names[0])
    ax.set_xlabel("" if x_name is None else plain(x_name))
    ax.set_title(f"Trend of order {fit.order}, with {counted(len(knots), 'knot')}", loc="left", size=10)
    return ax


def _x_values(labels: Any, positions: Floats) -> Floats:
    """Return the caller's numbers or dates if they rise or fall with ``positions``, and else those."""
    labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    x = np.asarray(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)
    if x.dtype == object and hasattr(x[0], "toordinal") and not getattr(x[0], "tzinfo", None):
        x = x.astype("datetime64[us]")
    if x.dtype.kind not in "iufM":
        return positions
    ranked = x[np.argsort(positions, kind="stable")]
    return x if np.all(ranked[1:] >= ranked[:-1]) or np.all(ranked[1:] < ranked[:-1]) else positions
