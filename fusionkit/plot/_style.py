"""The colours and canvases that all figures share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex, to_rgba, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike
from scipy.constants import golden

from fusionkit._utils.types import Floats

#: What a caller gives to draw on, and gets back.
Canvas = TypeVar("Canvas", bound=Figure | SubFigure)

# Clusters start with the seven colours of Okabe and Ito, and known classes with Paul Tol's nine muted ones.
# Each further colour is the farthest from all before it, in Oklab and under red-green blindness.
CLUSTER_PALETTE = to_rgba_array([
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#445533",
    "#44EECC", "#771199", "#BB0055", "#8877FF", "#FFBBDD", "#55CC44", "#EE88FF", "#775577",
    "#777700", "#99BB99", "#883311", "#5544CC", "#FF9988", "#337766", "#FF5566", "#CC44AA",
    "#0099BB", "#8877BB", "#44AA22", "#AADD88", "#AA6666", "#00DDFF", "#AA8844", "#BBBBFF",
])  # fmt: skip
CLASS_PALETTE = to_rgba_array([
    "#882255", "#88CCEE", "#DDCC77", "#332288", "#CC6677", "#117733", "#AA4499", "#44AA99",
    "#999933", "#0088FF", "#0055CC", "#BB2200", "#FF88BB", "#FF7722", "#BB66EE", "#335577",
    "#00EE88", "#886644", "#9999DD", "#7733BB", "#6666AA", "#009900", "#DDAAFF", "#CC9977",
])  # fmt: skip
MISSING = "#8C8C8C"
#: So many colours of a palette can be told apart on thin lines and small dots.
N_COLORS = 9
#: The most clusters or classes that a legend lists.
MOST_IN_LEGEND = 40
#: The size of small text, in points.
TEXT_SIZE = 7.5
#: Beyond this many marks, a vector file holds them as one picture.
MOST_VECTOR_MARKS = 5000


def cluster_colors(labels: ArrayLike, palette: Floats = CLUSTER_PALETTE) -> Floats:
    """Return the RGBA colour of each label, which is the same in every figure. A negative label is grey.

    No two labels share a colour: each further round of the palette is darkened by a different amount.
    """
    rounds, places = np.divmod(labels, len(palette))
    darkening = np.multiply.outer(rounds * golden % 1, [0.5, 0.5, 0.5, 0])
    return np.where(rounds[..., None] < 0, to_rgba(MISSING), palette[places] * (1 - darkening))


def ink(strength: float = 0.8) -> str:
    """Return the theme's colour for lines and marks: that of its background at 0, and of its text at 1."""
    text, background = to_rgba_array([rcParams["text.color"], rcParams["axes.facecolor"]])
    background = background if background[3] else to_rgba(contrasting(text))
    return to_hex(strength * text + (1 - strength) * np.array(background))


def faint() -> str:
    """Return the theme's colour for what is only context."""
    return ink(0.27)


def contrasting(color: ArrayLike) -> str:
    """Return "black" or "white", whichever stands out more against an RGBA colour."""
    return "black" if np.dot(color, [0.3, 0.59, 0.11, 0]) > 0.5 else "white"


def figure_or_new(fig: Canvas | None, size: tuple[float, float]) -> Figure | Canvas:
    """Return ``fig`` or, if it is None, a new pyplot figure of ``size`` inches with constrained layout."""
    if fig is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained")
    if not hasattr(fig, "add_gridspec"):
        raise TypeError(f"fig must be a matplotlib Figure or SubFigure, not {type(fig).__name__}.")
    return fig


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """Return ``ax`` or, if it is None, the axes of a new figure of ``size`` inches."""
    if ax is None:
        ax = figure_or_new(None, size).add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    if not hasattr(ax, "add_collection"):
        raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}.")
    return ax


def size_in_points(artist: Axes | Figure | SubFigure) -> Floats:
    """Return the present height and width of some axes or a figure, so that a mode indexes its length."""
    return np.flip(artist.bbox.size) * 72 / artist.figure.dpi


def add_lines(ax: Axes, lines: Floats, colors: str | Floats, widths: float | Floats = 1) -> LineCollection:
    """Draw many lines, each an array of (x, y) corners, behind any points, and return their collection."""
    collection = LineCollection(list(lines), colors=colors, linewidths=widths, capstyle="round", zorder=1)
    collection.set_rasterized(len(lines) > MOST_VECTOR_MARKS)
    ax.add_collection(collection)
    return collection


def side_legend(ax: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """Put a legend to the right of ``ax``, where it hides nothing, in as many columns as it needs."""
    labels = [str(handle.get_label()) for handle in handles]
    ncols = 1 + len(handles) // (2 * N_COLORS)
    ax.legend(
        handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False,
        fontsize=TEXT_SIZE, ncols=ncols, columnspacing=0.5,
    )  # fmt: skip
