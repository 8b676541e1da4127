"""The effects of the levels of each factor of a fused GLM."""

import math
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fusionkit._utils.validation import check_choice
from fusionkit.plot._names import counted, plain, plain_names
from fusionkit.plot._style import TEXT_SIZE, Canvas, cluster_colors, faint, figure_or_new, ink

#: A factor with more levels than this has only some named.
_MOST_NAMED, _MOST_PANELS = 60, 100
#: The lines that a panel's title and ticks take, and the inches of one line.
_FRAME_LINES, _LINE_INCHES = 4, 0.15


class FittedFactors(Protocol):
    """A :class:`fusionkit.FusedGLM`, after ``fit``."""

    def _levels_to_draw(self) -> dict[Hashable, pd.DataFrame]:
        """Return, for each factor, its levels' cluster, effect, unfused estimate and share of information."""


def factor_effects(
    model: FittedFactors, factors: Hashable | Sequence[Hashable] | None = None, *, fig: Canvas | None = None
) -> Figure | Canvas:
    """Draw each factor's fused effects, coloured by cluster, over the levels' own estimates.

    Each level has a line. Those of a chain stand in their order, and any others by rising effect.

    Parameters
    ----------
    model : FusedGLM
    factors : name or list of names, optional
        By default all, if they are at most 100.
    fig : Figure or SubFigure, optional

    Returns
    -------
    Figure or SubFigure

    Examples
    --------
    >>> import pandas as pd, fusionkit as fk
    >>> data = pd.DataFrame({"kind": list("abc") * 2, "y": [1.0, 1.1, 5.0, 1.1, 1.0, 5.1]})
    >>> fig = fk.plot.factor_effects(fk.FusedGLM.from_formula("y ~ kind", data).fit())
    >>> fig.axes[0].get_title(loc="left")
    'kind: 3 levels in 2 clusters'
    """
    if not hasattr(model, "_levels_to_draw"):
        raise TypeError(f"Expected a fitted FusedGLM, not {type(model).__name__}.")
    tables = model._levels_to_draw()
    if factors is not None:
        names = factors if isinstance(factors, list | tuple) else [factors]
        tables = {name: tables[check_choice("Each of factors", name, tables)] for name in names}
    if not 0 < len(tables) <= _MOST_PANELS:
        raise ValueError(
            f"The figure shows 1 to {_MOST_PANELS} factors, not {len(tables)}: choose with factors=."
        )
    # The panels flow down columns of about equal height, each panel as tall as its levels need.
    lines = np.array([min(len(table), _MOST_NAMED) + 1 for table in tables.values()])
    bottoms = np.cumsum(lines + _FRAME_LINES)
    across = math.ceil(math.sqrt(bottoms[-1] * _LINE_INCHES / 6))
    columns = np.unique((bottoms - lines / 2) * across // bottoms[-1], return_inverse=True)[1]
    heights = np.bincount(columns, lines + _FRAME_LINES)
    canvas = figure_or_new(fig, (4.2 * len(heights) + 1, _LINE_INCHES * heights.max() + 1))
    grid = canvas.add_gridspec(1, len(heights))
    factors_left = iter(tables.items())
    for column in range(len(heights)):
        ratios = lines[columns == column]
        for ax in grid[column].subgridspec(len(ratios), 1, height_ratios=ratios).subplots(squeeze=False).flat:
            _draw_factor(ax, *next(factors_left))
    keys = [
        Line2D([], [], color=ink(), lw=2.5, label="fused effect on the link scale, coloured by cluster"),
        Line2D([], [], color=faint(), marker="o", ls="", label="without fusion; area by information"),
    ]
    canvas.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize=TEXT_SIZE)
    return canvas


def _draw_factor(ax: Axes, name: Hashable, table: pd.DataFrame) -> None:
    """Draw one factor, with a line for each level: its own estimate as a dot, and its effect as a bar."""
    places = np.arange(len(table))
    colors = cluster_colors(table["cluster"].to_numpy())
    areas = 6 + min(60, 3000 / len(table)) * table["share"] / table["share"].max()
    ax.axvline(0, color=faint(), lw=0.5, zorder=0)
    ax.scatter(table["unfused"], places, s=areas, color=ink(0.4), lw=0)
    ax.vlines(table["effect"], places - 0.5, places + 0.5, colors=colors.tolist(), lw=2.5)
    named = places[:: math.ceil(len(table) / _MOST_NAMED)]
    ax.set_yticks(named, plain_names(table.index[named]))
    ax.set_ylim(len(table), -1)
    ax.tick_params(labelsize=TEXT_SIZE)
    levels = counted(len(table), "level")
    clusters = counted(table["cluster"].nunique(), "cluster")
    ax.set_title(f"{plain(name)}: {levels} in {clusters}", loc="left", size=9)
    ax.spines[["top", "right"]].set_visible(False)
