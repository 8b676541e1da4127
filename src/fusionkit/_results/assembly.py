"""From a source and a problem to a fit or a path. The verbs and the models share this."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._path import Step, Trace, default_method, search_path, solve_step, trace_path
from fusionkit._path.sketch import first_merges, is_sketched
from fusionkit._results.fit import Fit
from fusionkit._results.path import Path
from fusionkit._results.request import Request
from fusionkit._results.source import Source, points_by_mode
from fusionkit._runtime.progress import progress_bar
from fusionkit._runtime.warn import warn_not_converged
from fusionkit._solvers import Partition
from fusionkit.selection._auto import choose_automatically
from fusionkit.selection._cuts import Cut, cut_at_count, cut_at_step
from fusionkit.selection._record import Selection

Chooser = Callable[[Trace], tuple[Cut, Selection]]


def follow_path(
    source: Source,
    problem: Problem,
    gammas: Sequence[float] | None = None,
    *,
    method: str = "exact",
    progress: bool | str = "auto",
) -> Path:
    """Solve ``problem`` along ``gammas``, or along an automatic grid."""
    with progress_bar(progress, "Path", None if gammas is None else len(set(gammas)), " gammas") as advance:
        trace = trace_path(problem, gammas, method=method, on_step=advance)
    _warn_of_misses(trace.steps, problem)
    return Path(source, trace)


def polish_path(source: Source, scout: Trace, chosen: Step) -> Path:
    """The path with the merges of ``scout``, through the step that was chosen on it."""
    with progress_bar("auto", "Path", None, " gammas") as advance:
        trace = scout.polished(chosen, advance)
    _warn_of_misses(trace.steps, trace.problem)
    return Path(source, trace)


def fit_problem(
    source: Source,
    problem: Problem,
    request: Request,
    *,
    choose: Chooser | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """The fit that ``request`` asks for. An open request goes to ``choose``, or to the automatic rule."""
    if request.gamma is not None:
        return fit_of_step(source, problem, solve_step(problem, request.gamma), request)
    with progress_bar(progress, "Path", None, " gammas") as advance:
        merged = None
        if is_sketched(problem):
            merged = first_merges(problem, points_by_mode(source, problem.modes), request.counts)
        trace = search_path(problem, default_method(problem), advance, merged)
    return fit_on_path(source, trace, request, choose)


def fit_of_step(source: Source, problem: Problem, step: Step, request: Request) -> Fit:
    """The fit of a lone solve. Its trace stays empty until the fit's path is asked for."""
    return _fit_at_step(source, Trace(problem, "exact", ()), step, request)


def fit_on_path(source: Source, trace: Trace, request: Request, choose: Chooser | None = None) -> Fit:
    """The fit that ``request`` asks for, from a path that is already there."""
    if request.gamma is not None:
        return _fit_at_step(source, trace, trace.settled(trace.step_at(request.gamma)), request)
    if request.counts is None and choose is not None:
        return fit_of_cut(source, *choose(trace))
    points = points_by_mode(source, trace.problem.modes)
    sizes: dict[str, Any] = {
        "min_cluster_size": request.min_cluster_size,
        "sample_weight": source.sample_weight,
    }
    if request.counts is None:
        return fit_of_cut(source, *choose_automatically(trace, points, **sizes))
    return fit_of_cut(source, cut_at_count(trace, request.counts, points, **sizes))


def fit_of_cut(source: Source, cut: Cut, selection: Selection | None = None, *, searched: bool = True) -> Fit:
    """Refit the centres of ``cut``, and warn if a solve that it rests on missed its tolerance."""
    step, partition = cut.step, Partition(cut.labels)
    centers, fitted = source.unshrunken(partition, cut.average_centroids())
    # An exact path owes nothing to its scout, and an agglomerative one keeps the scout's merges.
    is_spent = cut.trace.is_scout and cut.trace.method == "exact"
    trace = Trace(cut.trace.problem, "exact", ()) if is_spent else cut.trace
    fit = Fit(
        source,
        trace,
        step,
        partition,
        cut.outliers,
        centers,
        fitted,
        selection,
        searched,
        not cut.trace.is_scout,
    )
    _warn_of_misses(fit._steps_relied_on, cut.trace.problem)
    return fit


def _fit_at_step(source: Source, trace: Trace, step: Step, request: Request) -> Fit:
    if request.min_cluster_size in (None, 1):
        labels = step.partition.labels
        cut = Cut(
            step, labels, tuple(None if own is None else np.zeros(len(own), bool) for own in labels), trace
        )
    else:
        points = points_by_mode(source, trace.problem.modes)
        cut = cut_at_step(
            trace, step, points, min_cluster_size=request.min_cluster_size, sample_weight=source.sample_weight
        )
    return fit_of_cut(source, cut, searched=False)


def _warn_of_misses(steps: Sequence[Step], problem: Problem) -> None:
    misses = [step for step in steps if not step.converged]
    if misses:
        others = len({step.gamma for step in misses}) - 1
        where = f" at gamma={misses[0].gamma:.4g}" + (f" and {others} more" if others else "")
        warn_of_miss(misses[0].gap, misses[0].objective, problem.settings.tol, where)


def warn_of_miss(gap: float, objective: float, tol: float, where: str = "") -> None:
    """Say that a solve stopped early, and how far it got."""
    reached = f"the objective is {objective:.6g}, and this model has no duality gap"
    if not math.isnan(gap):
        reached = f"the duality gap is {gap:.3g} for an objective of {objective:.6g}"
    warn_not_converged(
        f"The solver stopped short of tol={tol:g}{where}: {reached}. The result is usable, but its labels "
        "may be wrong. Raise max_iter or tol, or try another solver."
    )
