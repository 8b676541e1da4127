"""The tree of a path."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from fusionkit._results.results import Fit
from fusionkit._utils.data import mode_noun
from fusionkit._utils.validation import check_choice, check_integer
from fusionkit.plot._names import counted, write_names
from fusionkit.plot._reading import ResultLike, as_path, caller_names, fit_or_none, read_mode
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
    layout = drawn._spec.layout
    size = layout.shape[mode]
    if isinstance(drawn, Fit):
        merges = layout.kept[mode][drawn._spec.trees[mode].links]
        gammas = drawn._spec.trees[mode].gammas
        gammas = np.pad(gammas, (0, size - 1 - len(gammas)), constant_values=2 * gammas.max(initial=0))
    else:
        linkage = drawn.linkage(mode)
        merges = merges_of_linkage(linkage)
        gammas = linkage[:, 2]
    tree = tree_of_merges(size, merges)
    positive = gammas[gammas > 0]
    low, high = (positive.min(), positive.max()) if len(positive) else (1, 1)
    room = max(1.2, (high / low) ** 0.04)
    ends = (0, 1.03 * high) if scale == "linear" else (low / room, high * room)
    outline = outline_of(tree, gammas[::-1], tree.sizes > size // max_leaves)
    outline.corners[..., 1] = outline.corners[..., 1].clip(ends[0])
    ax = axes_or_new(ax, (8, 4.2))
    draw_tree(ax, outline, None if fit is None else np.asarray(fit.mode_labels[mode])[tree.order])
    if fit is not None and fit is not drawn and ends[0] < fit.gamma < ends[1]:
        ax.axhline(fit.gamma, color=ink(), linestyle=":", linewidth=1)
    caveat = " (fusions that split again are not shown)" * (not isinstance(drawn, Fit) and drawn.has_splits)
    title = counted(size, mode_noun(mode, len(layout.shape))) + caveat
    ax.set(yscale=scale, ylim=ends, xlim=(-0.5, size - 0.5), ylabel=r"$\gamma$", xlabel=title)
    write_names(ax, 1, caller_names(drawn, mode, tree.order), size_in_points(ax)[1])
    return ax
