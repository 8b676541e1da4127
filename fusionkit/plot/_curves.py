"""Curves against gamma: scores, features and coefficients."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from fusionkit._prox.block import unfold
from fusionkit._prox.solution import Solution
from fusionkit._results.results import Path
from fusionkit._utils.data import mode_noun
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_integer
from fusionkit.plot._names import plain, plain_names
from fusionkit.plot._reading import FitLike, ResultLike, as_fit, as_path, caller_names, fit_or_none
from fusionkit.plot._style import (
    CLASS_PALETTE,
    N_COLORS,
    TEXT_SIZE,
    add_lines,
    axes_or_new,
    cluster_colors,
    faint,
    ink,
    side_legend,
)
from fusionkit.selection._record import Selection


def selection_curve(selection: Selection | FitLike, *, ax: Axes | None = None) -> Axes:
    """Draw a selector's score against gamma, with its standard errors, its choice and the runners-up.

    Numbers of clusters stand along the top. Where several candidates share a gamma, as cuts of a tree often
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
    ax = axes_or_new(ax)
    gammas, scores, counts = selection.gammas, selection.scores, selection.n_clusters
    is_shown = np.isfinite(gammas) & np.isfinite(scores)
    n_modes = counts.shape[1]
    by_gamma = len(np.unique(gammas)) == len(gammas)
    marks = ([selection.best], "chosen", "#D55E00"), (selection.runner_ups, "runner-up", "none")
    for mode, x in enumerate([gammas] if by_gamma else counts.T):
        line, name = np.flatnonzero(is_shown), ""
        if not by_gamma and n_modes > 1:  # the candidates among which this mode alone varies
            others = np.unique(np.delete(counts[line], mode, axis=1), axis=0, return_inverse=True)[1]
            line = line[others == np.bincount(others).argmax()]
            name = f"{mode_noun(mode, n_modes)}s"
        line = line[np.argsort(x[line])]
        style = ("-", "--", ":", "-.")[mode % 4]
        ax.plot(x[line], scores[line], style, color=ink(), marker="o", ms=3, lw=1, label=name)
        if selection.errors is not None:
            low, high = scores[line] + np.outer([-1, 1], selection.errors[line])
            ax.fill_between(x[line], low, high, color=faint(), alpha=0.5, lw=0, label="± 1 s.e.")
        for marked, label, face in marks:
            if len(chosen := line[np.isin(line, marked)]):
                ax.scatter(x[chosen], scores[chosen], 60, zorder=3, label=label, fc=face, ec="#D55E00")
    ax.set_ylabel(selection.score_name)
    handles, labels = ax.get_legend_handles_labels()
    side_legend(ax, list(dict(zip(labels, handles, strict=True)).values()))
    if by_gamma:
        _gamma_axis(ax, gammas[np.isfinite(gammas)], gammas[selection.best])
        _write_counts(ax, selection)
    else:
        ax.set(xscale="log", xlabel="clusters")
        ax.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_locator=NullLocator()
        )
    return ax


def _write_counts(ax: Axes, selection: Selection) -> None:
    """Write above the axes the numbers of clusters that there is room for, first that of the choice."""
    taken: list[float] = []
    for i in (selection.best, *selection.runner_ups, *range(len(selection.gammas))[::-1]):
        gamma, counts = selection.gammas[i], selection.n_clusters[i]
        share = (ax.transScale + ax.transLimits).transform((gamma, 0))[0] if np.isfinite(gamma) else np.nan
        if 0 <= share <= 1 and all(abs(share - other) > 0.07 * len(counts) for other in taken):
            taken.append(share)
            text = "x".join(map(str, counts))
            ax.text(share, 1, f"{text}\n", transform=ax.transAxes, size=TEXT_SIZE, ha="center", va="center")
    ax.set_title("clusters", size="medium", pad=14)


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
    path, gammas, solutions = _finite_part(result)
    last = len(path._spec.layout.shape) - 1
    spreads = np.array([unfold(solution.centroids, last).std(axis=1) for solution in solutions]).T
    named = np.argsort(-spreads.sum(axis=1), kind="stable")[:n_named]
    names = plain_names(caller_names(path, last, path._spec.layout.kept[last][named]))
    ax = axes_or_new(ax)
    lines = [
        ax.add_line(Line2D(gammas, spread, color=color, label=name))
        for spread, color, name in zip(spreads[named], CLASS_PALETTE, names, strict=False)
    ]
    if lines:
        side_legend(ax, lines, mode_noun(last, last + 1))
    ax.set_ylabel("standard deviation of the centroids")
    return _draw_curves(ax, result, gammas, np.delete(spreads, named, axis=0), faint())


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
    fit, (path, gammas, solutions) = fit_or_none(result), _finite_part(result)
    layout = path._spec.layout
    if len(layout.shape) != 2:
        raise ValueError("coefficient_paths draws a column of a matrix. For a tensor, use feature_paths.")
    if isinstance(column, str):
        names = caller_names(path, 1, range(layout.shape[1]))
        if names.count(column) != 1:
            raise ValueError(f"{names.count(column)} columns are named {column!r}. Give a position instead.")
        column = names.index(column)
    column = check_integer("column", column, low=0, high=layout.shape[1] - 1)
    if column not in layout.kept[1]:
        raise ValueError(f"There is no path for {layout.data.slices(1, [column])}, which has no data.")
    working = np.searchsorted(layout.kept[1], column)
    curves = np.array([layout.to_units(solution.centroids)[:, working] for solution in solutions]).T
    labels = None if fit is None else fit._partition.labels[0]
    ax = axes_or_new(ax)
    ax.set_ylabel("column " * (layout.data.names[1] is None) + plain(*caller_names(path, 1, [column])))
    return _draw_curves(ax, result, gammas, curves, ink() if labels is None else cluster_colors(labels))


def _finite_part(result: ResultLike) -> tuple[Path, Floats, list[Solution]]:
    """Return the result's path, its finite gammas, and the solutions at them."""
    path = as_path(result)
    solutions = [solution for solution in path._path.points if np.isfinite(solution.gamma)]
    if not solutions:
        raise ValueError("The path has no finite gamma to draw.")
    return path, path.gammas[: len(solutions)], solutions


def _draw_curves(ax: Axes, result: ResultLike, gammas: Floats, curves: Floats, colors: str | Floats) -> Axes:
    """Draw each row of ``curves`` against ``gammas``, mark the gamma of a fit, and return the axes."""
    add_lines(ax, np.stack(np.broadcast_arrays(gammas, curves), axis=-1), colors)
    _gamma_axis(ax, gammas, getattr(fit_or_none(result), "gamma", np.nan))
    return ax


def _gamma_axis(ax: Axes, gammas: Floats, marked: float) -> None:
    """Put gamma on the x axis, on a log scale that also has room for zero, with a line at ``marked``."""
    positive = gammas[gammas > 0]
    if len(positive) == len(gammas):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
    if np.isfinite(marked):
        ax.axvline(marked, color=ink(), linestyle=":", linewidth=1)
    ax.autoscale_view()
    ax.set(xlabel=r"$\gamma$", xlim=(max(ax.get_xlim()[0], 0), None))
