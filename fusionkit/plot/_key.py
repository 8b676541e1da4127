"""The colour bars and the legend of a heatmap."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.offsetbox import DrawingArea
from matplotlib.patches import Patch

from fusionkit._utils.types import Ints
from fusionkit.plot._names import plain, plain_names
from fusionkit.plot._style import MOST_IN_LEGEND, TEXT_SIZE, cluster_colors, ink

#: A title, and lines of a label with either a colour or one of the markers ".", "^" and "v".
Section = tuple[str, list[tuple[str, str]]]

#: The points of height that a colour bar takes with its title and ticks, and that a line of the legend does.
_COLOR_BAR, _LINE = 44, 11


def cluster_entries(labels: Ints) -> list[tuple[str, str]]:
    """Return each cluster's number and size as text, with its colour, or nothing if they are over 40."""
    clusters, sizes = np.unique(labels, return_counts=True)
    return [
        (f"{'left out' if cluster < 0 else cluster} (n = {size:,})", to_hex(tuple(cluster_colors(cluster))))
        for cluster, size in zip(clusters, sizes, strict=True)
        if len(clusters) <= MOST_IN_LEGEND
    ]


def draw_key(
    ax: Axes, scales: Sequence[tuple[str, ScalarMappable]], sections: list[Section], height: float
) -> None:
    """Fill axes that are ``height`` points tall with titled colour bars, and under them one legend."""
    ax.set_axis_off()
    for place, (title, scale) in enumerate(scales):
        bar = ax.inset_axes((0.1, 1 - (place + 0.5) * _COLOR_BAR / height, 0.8, TEXT_SIZE / height))
        ax.figure.colorbar(scale, cax=bar, orientation="horizontal")
        bar.set_title(plain(title), loc="left", size=TEXT_SIZE, weight="bold", pad=4)
        bar.tick_params(labelsize=TEXT_SIZE, length=2, pad=2)
        bar.xaxis.get_offset_text().set_fontsize(TEXT_SIZE)
    # The legend is one list, in which a title is a line with no mark. Sections start a column if need be.
    top = 1 - len(scales) * _COLOR_BAR / height
    n_lines = max(int(top * height / _LINE), 8)
    lines: list[tuple[str, str]] = []
    for title, entries in sections:
        if entries:
            section = [(title, "title")] * bool(title) + [*entries, ("", "none")]
            is_broken = len(lines) % n_lines + len(section) - 1 > n_lines
            lines += [("", "none")] * (-len(lines) % n_lines * is_broken) + section
    n_columns = (len(lines) - 2) // n_lines + 1
    lines = (lines + [("", "none")] * n_lines)[: n_columns * n_lines] if n_columns > 1 else lines[:-1]
    if lines:
        labels, marks = zip(*lines, strict=True)
        legend = ax.legend(
            map(_legend_mark, marks), plain_names(labels), loc="upper left", bbox_to_anchor=(0.1, top),
            ncols=n_columns, fontsize=TEXT_SIZE, frameon=False, borderpad=0, borderaxespad=0,
            handlelength=1, handletextpad=0.5, labelspacing=0.4, columnspacing=1,
        )  # fmt: skip
        for text, box, mark in zip(legend.texts, legend.findobj(DrawingArea), marks, strict=True):
            if mark == "title":
                text.set_fontweight("bold")
                box.set_visible(False)


def _legend_mark(mark: str) -> Artist:
    """Return the artist that stands in a legend for a colour or a marker, or a blank for a title."""
    if mark in (".", "^", "v"):
        return Line2D([], [], linestyle="", marker=mark, markersize=5, color=ink())
    return Patch(facecolor="none" if mark == "title" else mark, linewidth=0)
