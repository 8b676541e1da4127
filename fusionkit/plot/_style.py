"""The colours and canvases that all figures share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeVar, cast

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgba, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Affine2DBase, ScaledTranslation, Transform

from fusionkit._utils.types import Floats, Ints

#: What a caller gives to draw on, and gets back.
Canvas = TypeVar("Canvas", bound=Figure | SubFigure)

# The palette of Okabe and Ito, then two of Paul Tol's muted colours.
_CLUSTER_COLORS = to_rgba_array(
    ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#332288", "#882255"]
)
#: Paul Tol's muted palette, so that a known class is not taken for a cluster.
CLASS_COLORS = to_rgba_array(
    ["#882255", "#88CCEE", "#DDCC77", "#332288", "#CC6677", "#117733", "#AA4499", "#44AA99", "#999933"]
)
N_COLORS = len(_CLUSTER_COLORS)
MISSING = "#8C8C8C"
#: Beyond this many marks, a vector file holds them as one picture.
MOST_VECTOR_MARKS = 5000
_LONGEST_NAME = 32


def cluster_colors(labels: Ints) -> Floats:
    """The RGBA colour of each label, the same in every figure. A negative label is grey."""
    labels = np.asarray(labels)
    return np.where(labels[..., None] < 0, to_rgba(MISSING), _CLUSTER_COLORS[labels % N_COLORS])


def ink() -> str:
    """The colour of lines and marks, which follows the theme."""
    return _toward_text(0.8)


def faint() -> str:
    """The colour of what is only context."""
    return _toward_text(0.27)


def paper() -> str:
    """The colour of the background."""
    return _toward_text(0.0)


def _toward_text(share: float) -> str:
    text, background = to_rgba_array([rcParams["text.color"], rcParams["axes.facecolor"]])
    background = background if background[3] else contrasting(text)
    return to_hex(share * text + (1 - share) * background)


def contrasting(color: Floats) -> Floats:
    """Black or white, whichever stands out more against an RGBA colour."""
    return to_rgba_array("black" if color[:3] @ [0.3, 0.59, 0.11] > 0.5 else "white")[0]


def plain(name: object) -> str:
    """A name of the caller's as one short line, which matplotlib will not read as mathematics."""
    return plain_names([name])[0]


def plain_names(names: Iterable[object]) -> list[str]:
    """The same for names that stand together. Each keeps the part that tells it from the others."""
    return [text.replace("$", r"\$") for text in shortened(names)]


def shortened(names: Iterable[object]) -> list[str]:
    """Names on one line each. Long ones lose their middles, or what they share with others."""
    texts, half = [" ".join(str(name).split()) for name in names], _LONGEST_NAME // 2
    alike = defaultdict(set)
    for text in texts:
        alike[text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"].add(text)
    short: dict[str, str] = {}
    for form, group in alike.items():
        short |= dict.fromkeys(group, form) if len(group) == 1 else _round_differences(group)
    return [short[text] for text in texts]


def _round_differences(texts: set[str]) -> dict[str, str]:
    """Each text's opening, and then the stretch in which the texts differ, with a few letters round it."""
    start, end = (
        next((i for i, letters in enumerate(zip(*spellings, strict=False)) if len(set(letters)) > 1), 0) - 8
        for spellings in (texts, [text[::-1] for text in texts])
    )
    stretches = {text: text[:-end] + "…" if end > 0 else text for text in texts}
    return {
        text: f"{stretch[:8]}…{stretch[start:]}" if start > 8 else stretch
        for text, stretch in stretches.items()
    }


def text_width(texts: Iterable[str], size: float) -> float:
    """The width in points of the widest text."""
    font = FontProperties(size=size)
    longest = sorted(texts, key=len)[-5:]
    return max(
        (text_to_path.get_text_width_height_descent(text, font, False)[0] for text in longest), default=0.0
    )


def figure_or_new(fig: Canvas | None, size: tuple[float, float]) -> Figure | Canvas:
    """``fig``, or a new figure that pyplot knows, so that it shows in a notebook or by ``plt.show()``."""
    if fig is not None:
        return checked_figure(fig)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def checked_figure(fig: Canvas) -> Canvas:
    """``fig``, if it can be drawn in."""
    if not hasattr(fig, "add_gridspec"):
        raise TypeError(f"fig must be a matplotlib Figure or SubFigure, not {type(fig).__name__}.")
    return fig


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    """``ax``, or the axes of a new figure."""
    if ax is not None:
        if not hasattr(ax, "add_collection"):
            raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}.")
        return ax
    ax = figure_or_new(None, size).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def points_from(ax: Axes, corner: tuple[float, float]) -> Transform:
    """Coordinates in points from a corner of ``ax``, wherever the layout comes to put it."""
    to_corner = ScaledTranslation(*corner, cast(Affine2DBase, ax.transAxes))
    return Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + to_corner


def side_legend(ax: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """A legend to the right of ``ax``, where it hides nothing."""
    labels = [str(handle.get_label()) for handle in handles]
    ax.legend(
        handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
    )


def gamma_axis(ax: Axes, gammas: Floats) -> None:
    """Put gamma on the x axis, on a log scale that also has room for zero."""
    positive = gammas[gammas > 0]
    if len(positive) == len(gammas):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
        ax.set_xlim(left=0)
    ax.set_xlabel(r"$\gamma$")
