"""The figure of a consensus clustering."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fusionkit._utils.types import Floats, Ints
from fusionkit.plot._style import cluster_colors, figure_or_new, ink

#: Only a cluster with this share of the members has room for its number.
_LEAST_SHARE_NUMBERED = 0.03


def draw_consensus(
    matrix: Floats, labels: Ints, by_count: pd.DataFrame, chosen: int, slices: str, fig: Figure | None
) -> Figure:
    """Return a figure of the consensus ``matrix``, sorted by ``labels``, beside one of ``by_count``.

    ``chosen`` is the fit's number of clusters, and ``slices`` says what the members are.
    """
    fig = figure_or_new(fig, (10, 4.4))
    strip, left, right = fig.subplots(1, 3, width_ratios=[1, 24, 22])
    strip.imshow(cluster_colors(labels)[:, None], aspect="auto", interpolation="nearest")
    sizes = np.bincount(labels)
    numbered = np.flatnonzero(sizes >= _LEAST_SHARE_NUMBERED * len(labels))
    strip.set_yticks((np.cumsum(sizes) - (sizes + 1) / 2)[numbered], map(str, numbered))
    strip.set(xticks=[], ylabel=f"cluster of {slices}")
    image = left.imshow(matrix, "Blues", aspect="auto", interpolation="nearest", vmin=0, vmax=1)
    left.set(xticks=[], yticks=[], title="Consensus")
    fig.colorbar(image, label="share of subsamples in one cluster")
    right.plot(by_count["stability"], ".-", label="these data")
    right.plot(by_count["structureless"], ".--", color="grey", label="structureless")
    right.axvline(chosen, color=ink(), linestyle=":", label="the fit")
    right.set(xlabel="number of clusters", ylabel="stability (adjusted Rand index)", ylim=(-0.05, 1.05))
    right.locator_params("x", integer=True)
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return fig
