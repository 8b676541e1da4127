"""The partial correlations of a clustered graphical model."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from fusionkit._utils.types import Floats, Ints
from fusionkit.plot._cells import draw_cells, draw_inset_bar
from fusionkit.plot._names import write_names
from fusionkit.plot._sides import Side
from fusionkit.plot._style import axes_or_new, size_in_points
from fusionkit.plot._values import Cells, color_scales


def partial_correlations(
    fitted: Floats, sample: Floats, labels: Ints, names: Sequence[Hashable] | None, ax: Axes | None
) -> Axes:
    """Draw ``fitted`` above the diagonal and ``sample`` below it, sorted by cluster, and return the axes."""
    ax = axes_or_new(ax, (7, 5.5))
    order = np.argsort(labels, kind="stable")
    places = np.arange(len(labels))
    side = Side(places, labels[order])
    is_above = places[:, None] < places
    cells = np.ix_(order, order)
    values = np.where(is_above, fitted[cells], sample[cells])
    np.fill_diagonal(values, np.nan)
    # The sample's are far noisier, and on their scale the fitted blocks would be blank.
    limit = min(1.5 * np.abs(values[is_above]).max(), 1) or 1
    title, scale, _ = color_scales(
        Cells(values, "partial correlation", True, places < 0), None, -limit, limit
    )[0]
    draw_cells(ax, values, np.isnan(values), (side, side), scale)
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, label=title)
    length = size_in_points(ax)[0]
    draw_inset_bar(ax, 1, side, length)
    write_names(ax, 0, list(order) if names is None else [names[j] for j in order], length)
    ax.set_xlabel("cluster", labelpad=16)
    ax.set_title("Fitted above the diagonal, sample below", loc="left")
    return ax
