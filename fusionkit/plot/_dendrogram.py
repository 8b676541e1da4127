"""The tree of a path."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from fusionkit._results.results import Fit
from fusionkit._utils.data import mode_noun
from fusionkit._utils.validation import check_choice, check_integer
from fusionkit.plot._names import counted, write_names
from fusionkit.plot._reading import ResultLike, as_path, caller_names, fit_or_none
from fusionkit.plot._style import axes_or_new, ink, size_in_points
from fusionkit.plot._tree import draw_tree, merges_of_linkage, outline_of, tree_of_merges


def dendrogram(
    result: ResultLike,
    *,
    mode: int | None = None,
    max_leaves: int = 150,
    scale: Literal["log", "linear"] = "log",
    ax: Axes | None = None,
) -> Axes:
    """Draw the tree of :meth:`Path.linkage`, whose heights are gammas.

    A path with splits says so. Given a fit, its clusters are coloured and its gamma is marked. If they were
    cut from a tree, as they are unless ``gamma`` was given, that tree is drawn, so that no path need be
    computed. If the fit's weights were adapted, its gamma is on another scale and is not marked.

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
    # With several modes, each one's own tree has gammas of its own.
    has_tree = (
        fit and fit._spec.trees_at_hand and fit._cut.searched and (fit._cut.is_adapted or len(fit.modes) == 1)
    )
    drawn = fit if fit and has_tree else as_path(result)
    mode = drawn._clustered_mode(mode)
    layout, caveat = drawn._spec.layout, ""
    size = layout.shape[mode]
    if isinstance(drawn, Fit):
        grown = drawn._spec.trees[mode]
        merges, gammas = layout.kept[mode][grown.links], np.full(size - 1, grown.gamma(grown.fewest))
        gammas[: len(merges)] = grown.gammas
    else:
        linkage = drawn.linkage(mode)
        merges, gammas = merges_of_linkage(linkage), linkage[:, 2]
        caveat = " (fusions that split again are not shown)" * drawn.has_splits
    tree = tree_of_merges(size, merges)
    foot = 0 if scale == "linear" else gammas[gammas > 0].min(initial=gammas.max(initial=0) or 1) / 2
    outline = outline_of(tree, gammas[::-1], tree.sizes > size // max_leaves)
    outline.corners[..., 1] = outline.corners[..., 1].clip(foot)
    ax = axes_or_new(ax, (8, 4))
    draw_tree(ax, outline, np.asarray(fit.mode_labels[mode])[tree.order] if fit else None)
    if fit and not fit._cut.is_adapted and foot < fit.gamma < np.inf:
        ax.axhline(fit.gamma, color=ink(), linestyle=":", linewidth=1)
    title = counted(size, mode_noun(mode, len(layout.shape))) + caveat
    ax.set_yscale(scale)
    ax.autoscale_view()
    ax.set(ylim=(foot, None), xlim=(-0.5, size - 0.5), ylabel=r"$\gamma$", xlabel=title)
    write_names(ax, 1, caller_names(drawn, mode, tree.order), size_in_points(ax)[1])
    return ax
