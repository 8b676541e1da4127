"""The figure of a consensus clustering."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fusionkit._utils.types import Floats, Ints
from fusionkit.plot._cells import draw_inset_bar
from fusionkit.plot._sides import Side
from fusionkit.plot._style import figure_or_new, ink, size_in_points


def draw_consensus(
    matrix: Floats, labels: Ints, by_count: pd.DataFrame, chosen: int, slices: str, fig: Figure | None
) -> Figure:
    """Return a figure of the consensus ``matrix``, sorted by ``labels``, beside one of ``by_count``.

    ``chosen`` is the fit's number of clusters, and ``slices`` says what the members are.
    """
    fig = figure_or_new(fig, (10, 4.4))
    left, right = fig.subplots(1, 2)
    image = left.imshow(matrix, "Blues", aspect="auto", interpolation="nearest", vmin=0, vmax=1)
    left.set(xticks=[], yticks=[], title="Consensus")
    draw_inset_bar(left, 0, Side(np.arange(len(labels)), labels), size_in_points(left)[0])
    left.set_ylabel(f"cluster of {slices}", labelpad=20)
    fig.colorbar(image, label="share of subsamples in one cluster")
    right.plot(by_count["stability"], ".-", label="these data")
    right.plot(by_count["structureless"], ".--", color="grey", label="structureless")
    right.axvline(chosen, color=ink(), linestyle=":", label="the fit")
    right.set(xlabel="number of clusters", ylabel="stability (adjusted Rand index)", ylim=(-0.05, 1.05))
    right.locator_params("x", integer=True)
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return fig
