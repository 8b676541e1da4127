"""A path: its steps, and the means to add more."""

import copy
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._path.carp import carp
from fusionkit._path.grid import fusion_start, scan
from fusionkit._path.settling import solve_step
from fusionkit._path.sketch import is_sketched
from fusionkit._path.step import Step
from fusionkit._path.walker import Walker
from fusionkit._runtime.arrays import Floats
from fusionkit._solvers import Partition, Settings

METHODS = ("exact", "agglomerative", "carp")

#: The largest problem whose default path is exact: nodes in any mode, and edges times slice length.
EXACT_NODES = 10_000
EXACT_DUAL_SIZE = 2_000_000
_SCAN_TOL = 1e-5
_SCAN_ITERATIONS, _SCAN_STEPS = 3000, 25
_SCAN_REWEIGHTINGS = 6
_CAREFUL_STEPS = 150


def default_method(problem: Problem) -> str:
    """The exact path, unless the problem is large."""
    nodes = max(graph.n_nodes for graph in problem.graphs if graph is not None)
    return "exact" if nodes <= EXACT_NODES and problem.dual_size <= EXACT_DUAL_SIZE else "agglomerative"


@dataclass(frozen=True, eq=False)
class Trace:
    """The steps of a path by rising gamma."""

    problem: Problem
    method: str
    steps: tuple[Step, ...]
    #: A scout solves roughly and forces merges. Its steps are settled before the caller sees them.
    is_scout: bool = False

    @property
    def gammas(self) -> Floats:
        """The gamma of each step."""
        return np.array([step.gamma for step in self.steps])

    def scouting(self) -> "Trace":
        """This path for a search. An exact one adds rough steps, since its choice is solved anew."""
        return replace(self, is_scout=True) if self.method == "exact" else self

    def step_at(self, gamma: float) -> Step:
        """The stored step at ``gamma``, or a new one."""
        return next(step for step in self.refined([gamma]).steps if step.gamma == gamma)

    def through(self, step: Step) -> "Trace":
        """This path with ``step`` on it, in place of any other at that gamma."""
        others = [other for other in self.steps if other.gamma != step.gamma]
        return replace(self, steps=tuple(sorted([*others, step], key=lambda own: own.gamma)))

    def refined(self, gammas: Iterable[float]) -> "Trace":
        """This path with steps at ``gammas`` too, each reached from the step below it."""
        steps, walker, position = list(self.steps), None, -1
        problem = _for_scouting(self.problem, self.method) if self.is_scout else self.problem
        forced = self.is_scout or self.method != "exact"
        for gamma in sorted({float(gamma) for gamma in gammas} - {step.gamma for step in steps}):
            index = bisect_right(steps, gamma, key=lambda step: step.gamma)
            if walker is None or index != position:
                # A stored concave solution is no start: the exact result must not depend on the grid.
                resumes = index > 0 and (forced or problem.penalty is None)
                walker = Walker.at(problem, steps[index - 1] if resumes else None, forced=forced)
            walker, step = walker.move(gamma)
            steps.insert(index, step)
            position = index + 1
        return replace(self, steps=tuple(steps))

    def settled(self, step: Step) -> Step:
        """``step`` as the caller sees it: on an exact path, with the labels of a far tighter solve."""
        if self.is_scout and self.method != "exact":
            return Walker.at(self.problem, step, forced=True).move(step.gamma)[1]
        if self.method != "exact" or not (step.converged or step.forced):
            return step
        return solve_step(self.problem, step.gamma, step if self.problem.penalty is None else None)

    def polished(self, chosen: Step, on_step: Callable[[Step], object] | None = None) -> "Trace":
        """The agglomerative path that forces a scout's merges, settled, and through the ``chosen`` step."""
        return replace(self, steps=_gathered(self._settled_steps(chosen), on_step), is_scout=False)

    def _settled_steps(self, chosen: Step) -> Iterator[Step]:
        problem, steps, last = self.problem, self.through(chosen).steps, None
        # A scout starts where merges do, and a path where nothing has fused.
        if not is_sketched(problem) and (start := fusion_start(problem)) < steps[0].gamma:
            yield (last := Walker.at(problem, None, forced=True).move(start)[1])
        for step in steps:
            if step is not chosen:
                # A concave penalty's merges would pile up, since each one forced lets the next go further.
                if last is not None and (problem.penalty is None or step.gamma > chosen.gamma):
                    step = step.merged_like(last, problem.on_blocks.unit_blocks)
                step = self.settled(step)
            yield (last := step)


def search_path(
    problem: Problem,
    method: str,
    on_step: Callable[[Step], object] | None = None,
    merged: Partition | None = None,
) -> Trace:
    """A path on which to look for a gamma, starting from the merges of ``merged``, if any."""
    is_quadratic = isinstance(problem.objective, Quadratic)
    # Where a step is one call of the operator, a scout saves little.
    if method != "exact" and is_quadratic and problem.penalty is None:
        return Trace(problem, method, _gathered(scan(problem, merged=merged), on_step))
    # Under any loss but the squared one, the steps before the first merges are the dearest of all.
    source = scan(_for_scouting(problem, method), from_start=is_quadratic, merged=merged)
    return Trace(problem, method, _gathered(source, on_step), is_scout=True)


def _for_scouting(problem: Problem, method: str) -> Problem:
    """Rough settings. No exact solve corrects an agglomerative scout, so it takes care at the end."""
    objective, given = problem.objective, problem.settings
    if problem.penalty is not None and problem.penalty.steps is None:
        problem = replace(problem, penalty=copy.copy(problem.penalty))
        vars(problem.penalty)["steps"] = _SCAN_REWEIGHTINGS
    if isinstance(objective, Quadratic):
        rough, careful = Settings("auto", max(given.tol, _SCAN_TOL), _SCAN_ITERATIONS), given
    else:
        factor = 1 if objective.smooth else 12
        rough = Settings("auto", max(given.tol, 10 * _SCAN_TOL), factor * _SCAN_STEPS)
        careful = replace(given, max_iter=given.max_iter or factor * _CAREFUL_STEPS)
    return replace(problem, settings=rough if method == "exact" else careful, hasty=rough)


def trace_path(
    problem: Problem,
    gammas: Iterable[float] | None = None,
    *,
    method: str = "exact",
    on_step: Callable[[Step], object] | None = None,
) -> Trace:
    """Solve along ``gammas``, or along an automatic grid, calling ``on_step`` after each step."""
    grid = None if gammas is None else sorted({float(gamma) for gamma in gammas})
    if method == "carp":
        source = carp(problem, grid)
    elif grid is not None:
        source = _walk(problem, grid, forced=method != "exact")
    elif method == "exact":
        source = _walk_to_the_end(problem)
    else:
        source = scan(problem)
    return Trace(problem, method, _gathered(source, on_step))


def _gathered(source: Iterator[Step], on_step: Callable[[Step], object] | None) -> tuple[Step, ...]:
    steps = []
    for step in source:
        steps.append(step)
        if on_step is not None:
            on_step(step)
    return tuple(steps)


def _walk(problem: Problem, gammas: Iterable[float], *, forced: bool) -> Iterator[Step]:
    walker = Walker.at(problem, None, forced=forced)
    for gamma in gammas:
        walker, step = walker.move(gamma)
        yield step


def _walk_to_the_end(problem: Problem) -> Iterator[Step]:
    """The exact path on the grid of a quick agglomerative scan, whose forced merges may end it too soon."""
    sketches = list(scan(_for_scouting(problem, "exact")))
    is_useful = problem.penalty is None and not isinstance(problem.objective, Quadratic)
    grid = {step.gamma: step if is_useful else None for step in sketches}
    grid |= dict.fromkeys(filter(np.isfinite, (sketches[-1].gamma * 1.1**2**power for power in range(8))))
    walker = Walker.at(problem, None, forced=False)
    for gamma, sketch in grid.items():
        walker, step = walker.move(gamma, sketch)
        yield step
        if step.partition.counts == problem.components.counts:
            return
