"""Curves against gamma: scores, features and coefficients."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from fusionkit._prox.solution import Solution
from fusionkit._results.results import Path
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import check_integer
from fusionkit.plot._projection import slices_at
from fusionkit.plot._reading import FitLike, ResultLike, as_fit, as_path, fit_or_none, names_of
from fusionkit.plot._style import (
    CLASS_COLORS,
    MOST_VECTOR_MARKS,
    N_COLORS,
    axes_or_new,
    cluster_colors,
    faint,
    gamma_axis,
    ink,
    side_legend,
)
from fusionkit.selection._record import Selection

#: The share of the top axis that one number takes.
_ROOM_PER_COUNT = 0.07


def selection_curve(selection: Selection | FitLike, *, ax: Axes | None = None) -> Axes:
    """Draw a selector's score against gamma, with its standard errors, its choice and the runners-up.

    The top axis gives the number of clusters. Where several candidates share a gamma, as cuts of a tree often
    do, the scores are drawn against the number of clusters, with a line for each clustered mode.

    Parameters
    ----------
    selection : Selection, or a Fit or fitted estimator that has one
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> selection = fk.selection.Selection("bic", [0.1, 1.0], [[5], [2]], [3.0, 1.0], best=1)
    >>> fk.plot.selection_curve(selection).lines[0].get_ydata().tolist()
    [3.0, 1.0]
    """
    if not isinstance(selection, Selection):
        if (record := as_fit(selection).selection) is None:
            raise ValueError("This fit has no selection curve, because gamma or n_clusters was given.")
        selection = record
    ax, gammas, scores, counts = axes_or_new(ax), selection.gammas, selection.scores, selection.n_clusters
    shown, others, accent = np.isfinite(gammas) & np.isfinite(scores), list(selection.runner_ups), "#D55E00"
    by_gamma = len(np.unique(gammas)) == len(gammas)
    lines = [(gammas, np.flatnonzero(shown), "")] if by_gamma else list(_lines_by_count(counts, shown))
    for (places, line, name), style in zip(lines, cycle(["-", "--", ":", "-."])):
        ax.plot(places[line], scores[line], style, color=ink(), marker="o", ms=3, lw=1, label=name)
        if selection.errors is not None:
            low, high = (scores - selection.errors)[line], (scores + selection.errors)[line]
            ax.fill_between(places[line], low, high, color=faint(), alpha=0.5, lw=0, label="± 1 s.e.")
        for marked, label, face in (([selection.best], "chosen", accent), (others, "runner-up", "none")):
            if len(chosen := np.intersect1d(marked, line).astype(int)):
                ax.scatter(places[chosen], scores[chosen], 60, zorder=3, label=label, fc=face, ec=accent)
    ax.set_ylabel(selection.score_name)
    handles, labels = ax.get_legend_handles_labels()
    side_legend(ax, list(dict(zip(labels, handles, strict=True)).values()))
    if by_gamma:
        _mark_gamma(ax, gammas[selection.best])
        gamma_axis(ax, gammas[np.isfinite(gammas)])
        _count_axis(ax, selection, [selection.best, *others, *np.flatnonzero(shown)[::-1]])
    else:
        ticks = [tick for tick in (1, 2, 3, 5, 10, 20, 50, 100, 300) if tick <= counts.max()]
        ax.set(xscale="log", xlabel="clusters")
        ax.set_xticks(ticks, map(str, ticks))
        ax.set_xticks([], minor=True)
    return ax


def _lines_by_count(counts: Ints, shown: Mask) -> Iterator[tuple[Ints, Ints, str]]:
    """For each mode: its counts, the candidates among which it alone varies, and a name for the legend."""
    n_modes = counts.shape[1]
    for mode, places in enumerate(counts.T):
        settings = np.unique(np.delete(np.c_[counts, shown], mode, axis=1), axis=0, return_inverse=True)[1]
        line = np.flatnonzero(settings == np.bincount(settings, shown).argmax())
        yield places, line[np.argsort(places[line])], f"{mode_noun(mode, n_modes)}s" * (n_modes > 1)


def feature_paths(result: ResultLike, *, n_named: int = 8, ax: Axes | None = None) -> Axes:
    """Draw, for each column, the standard deviation of its centroids against gamma.

    A column that carries the clusters keeps its spread longest, and one that sparsity drops falls to zero.
    Spreads are standardised if the fit was. For a tensor, the columns are the slices of the last mode.

    Parameters
    ----------
    result : Path, Fit or fitted estimator
        Given a fit, its gamma is marked.
    n_named : int, default 8
        How many columns to colour and name, at most 9: those that keep most of their spread.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> ax = fk.plot.feature_paths(fk.cluster_path([[0, 0], [1, 9], [0, 8]]), n_named=1)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['1']
    """
    n_named = check_integer("n_named", n_named, low=0, high=N_COLORS)
    path, gammas, points = _finite_points(result)
    last = len(path._spec.layout.shape) - 1
    spreads = np.array([slices_at(point, last).std(axis=1) for point in points])
    named = np.argsort(-spreads.sum(axis=0), kind="stable")[:n_named]
    ax = axes_or_new(ax)
    _draw_curves(ax, gammas, np.delete(spreads, named, axis=1), faint())
    names = names_of(path, last, path._spec.layout.kept[last][named])
    lines = [
        ax.add_line(Line2D(gammas, spreads[:, column], color=color, label=name))
        for column, color, name in zip(named, CLASS_COLORS, names, strict=False)
    ]
    if lines:
        side_legend(ax, lines, mode_noun(last, last + 1))
    return _finish(ax, result, gammas, "standard deviation of the centroids")


def coefficient_paths(result: ResultLike, column: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one column of the centroids against gamma, with a curve for each row.

    In a regression the centroids are the coefficients, so this shows them fuse into groups.

    Parameters
    ----------
    result : Path, Fit or fitted estimator
        Given a fit, the curves are coloured by cluster and its gamma is marked.
    column : int or str, default 0
        The column's position, or its name.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fusionkit as fk
    >>> ax = fk.plot.coefficient_paths(fk.cluster_path([0.0, 1.0, 5.0]))
    >>> len(ax.collections[0].get_segments())
    3
    """
    fit, (path, gammas, points) = fit_or_none(result), _finite_points(result)
    layout = path._spec.layout
    if len(layout.shape) != 2:
        raise ValueError("coefficient_paths draws a column of a matrix. For a tensor, use feature_paths.")
    if isinstance(column, str):
        names = [] if layout.data.names[1] is None else list(layout.data.names[1])
        if names.count(column) != 1:
            raise ValueError(f"{names.count(column)} columns are named {column!r}. Give a position instead.")
        column = names.index(column)
    column = check_integer("column", column, low=0, high=layout.shape[1] - 1)
    if column not in layout.kept[1]:
        raise ValueError(f"There is no path for {layout.data.slices(1, [column])}, which has no data.")
    working = int(np.searchsorted(layout.kept[1], column))
    curves = np.array([layout.to_units(slices_at(point, 0))[:, working] for point in points])
    labels = None if fit is None else fit._partition.labels[0]
    ax = axes_or_new(ax)
    _draw_curves(ax, gammas, curves, ink() if labels is None else cluster_colors(labels))
    title = "column " * (layout.data.names[1] is None) + names_of(path, 1, np.array([column]))[0]
    return _finish(ax, result, gammas, title)


def _finite_points(result: ResultLike) -> tuple[Path, Floats, list[Solution]]:
    path = as_path(result)
    points = [point for point in path._path.points if np.isfinite(point.gamma)]
    if not points:
        raise ValueError("The path has no finite gamma to draw.")
    return path, np.array([point.gamma for point in points]), points


def _draw_curves(ax: Axes, gammas: Floats, curves: Floats, colors: str | Floats) -> None:
    vertices = np.stack(np.broadcast_arrays(gammas, curves.T), axis=-1)
    lines = LineCollection(list(vertices), colors=colors, linewidths=0.8, zorder=1)
    lines.set_rasterized(curves.shape[1] > MOST_VECTOR_MARKS)
    ax.add_collection(lines, autolim=False)
    ax.update_datalim(vertices.reshape(-1, 2))


def _finish(ax: Axes, result: ResultLike, gammas: Floats, title: str) -> Axes:
    ax.autoscale_view()
    gamma_axis(ax, gammas)
    if (fit := fit_or_none(result)) is not None:
        _mark_gamma(ax, fit.gamma)
    ax.set_ylabel(title)
    return ax


def _mark_gamma(ax: Axes, gamma: float) -> None:
    if np.isfinite(gamma):
        ax.axvline(gamma, color=ink(), linestyle=":", linewidth=1)


def _count_axis(ax: Axes, selection: Selection, candidates: list[int]) -> None:
    """Label as many of ``candidates`` as there is room for, the earlier ones first."""
    ax.autoscale_view()
    finite = [i for i in candidates if np.isfinite(selection.gammas[i])]
    to_share = ax.transScale + ax.transLimits
    shares = {i: to_share.transform((selection.gammas[i], 0))[0] for i in finite}
    room = _ROOM_PER_COUNT * selection.n_clusters.shape[1]
    chosen: list[int] = []
    for i in finite:
        if all(abs(shares[i] - shares[other]) > room for other in chosen):
            chosen.append(i)
    top = ax.secondary_xaxis("top")
    top.set_xticks(selection.gammas[chosen], ["x".join(map(str, selection.n_clusters[i])) for i in chosen])
    top.set_xticks([], minor=True)
    top.tick_params(labelsize=8)
    top.set_xlabel("clusters")
