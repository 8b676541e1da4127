"""The tree of a path."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from fusionkit._results.linkage import linkage_matrix
from fusionkit._results.results import Fit
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_choice, check_integer
from fusionkit.plot._names import name_all
from fusionkit.plot._reading import ResultLike, as_path, fit_or_none, read_mode
from fusionkit.plot._style import axes_or_new, ink
from fusionkit.plot._tree import Tree


def dendrogram(
    result: ResultLike,
    *,
    mode: int | None = None,
    max_leaves: int = 150,
    scale: Literal["log", "linear"] = "log",
    ax: Axes | None = None,
) -> Axes:
    """Draw the tree of :meth:`Path.linkage`, whose heights are gammas.

    Given a fit, its clusters are coloured and its gamma is marked. A path with splits says so. If the
    fit's weights were adapted, their path would exaggerate how far apart the clusters are, so the tree is
    the one from which the clusters were cut, and no gamma is marked.

    Parameters
    ----------
    result : Path, Fit or fitted estimator
    mode : int, optional
        0 for rows and 1 for columns. The default is the first clustered mode.
    max_leaves : int, default 150
        Each subtree with at most one ``max_leaves``-th of the leaves is truncated to a wedge.
        It is as wide as its leaves, so widths still show the sizes of clusters.
    scale : {"log", "linear"}, default "log"
        The scale of gamma. On the log scale, a merge at zero lies on the axis.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> ax = fk.plot.dendrogram(fk.cluster_path([0.0, 9.0, 1.0]))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['1', '0', '2']
    """
    max_leaves = check_integer("max_leaves", max_leaves, low=1)
    scale = check_choice("scale", scale, ["log", "linear"])
    fit = fit_or_none(result)
    drawn = fit if fit is not None and fit._cut.is_adapted else as_path(result)
    mode = read_mode(drawn, mode)
    tree = Tree(_before_adapting(drawn, mode) if isinstance(drawn, Fit) else drawn.linkage(mode))
    labels, ax = None if fit is None else np.asarray(fit.mode_labels[mode]), axes_or_new(ax, (8.0, 4.2))
    tree.draw(ax, labels, max_leaves=max_leaves, sideways=False, scale=scale)
    if fit is not None and fit is not drawn and ax.get_ylim()[0] < fit.gamma < ax.get_ylim()[1]:
        ax.axhline(fit.gamma, color=ink(), linestyle=":", linewidth=1)
    name_all(ax.xaxis, drawn, mode, tree.order, 72 * ax.bbox.width / ax.figure.dpi)
    has_splits = not isinstance(drawn, Fit) and drawn.has_splits
    caveat = " (fusions that split again are not shown)" if has_splits else ""
    noun = mode_noun(mode, len(drawn._spec.layout.shape))
    ax.set(ylabel=r"$\gamma$", xlabel=f"{tree.n_leaves:,} {noun}{'s' * (tree.n_leaves > 1)}{caveat}")
    return ax


def _before_adapting(fit: Fit, mode: int) -> Floats:
    """The linkage matrix of the path from which the tree of ``mode`` was made."""
    tree, layout = fit._spec.trees[mode].with_least_size(1), fit._spec.layout
    gammas, kept = np.unique(tree.gammas), layout.kept[mode]
    partitions = [tree.labels(len(kept) - int(np.sum(tree.gammas <= gamma))) for gamma in gammas]
    return linkage_matrix(gammas, partitions, kept, layout.shape[mode])
