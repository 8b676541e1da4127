"""The rows and the columns of a matrix, each in its own embedding."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from fusionkit._results.results import Fit
from fusionkit._utils.types import Floats
from fusionkit.plot._scatter import draw_points
from fusionkit.plot._style import figure_or_new


def embeddings(fit: Fit, coordinates: Sequence[Floats], fig: Figure | None) -> Figure:
    """Draw the rows' and the columns' first two coordinates in a panel each, and return the figure."""
    fig = figure_or_new(fig, (10, 4))
    for mode, (ax, noun) in enumerate(zip(fig.subplots(1, 2), ("row", "column"), strict=True)):
        kept, is_lone = fit._spec.layout.kept[mode], coordinates[mode].shape[1] == 1
        draw_points(ax, np.column_stack([coordinates[mode][kept], kept])[:, :2], fit, mode)
        ax.set(xlabel="coordinate 1", ylabel=noun if is_lone else "coordinate 2")
        ax.set_title(f"{noun.capitalize()}s", loc="left")
        ax.spines[["top", "right"]].set_visible(False)
    return fig
