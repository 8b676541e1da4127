"""From a path to one partition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._inputs.data import mode_noun
from fusionkit._path import Step, Trace, search_path
from fusionkit._path.sketch import is_sketched
from fusionkit._runtime.arrays import Floats, Ints, Mask
from fusionkit._runtime.warn import warn
from fusionkit._solvers import Partition
from fusionkit.selection._balance import nudged, with_scaled_graphs
from fusionkit.selection._levels import MOST_JUDGED, Levels
from fusionkit.selection._sizes import Mode, modes_of

# Merges closer than this ratio count as tied. Several modes have far more of them, and dearer solves.
_TIED_GAMMAS, _TIED_ACROSS_MODES = 1 + 1e-5, 1 + 5e-3
_MOST_REFINEMENTS = 40
_MOST_REBALANCINGS = 4
_MOST_SETTLINGS = 6
_CLEARANCE = 1.2
#: Of an even share of the points. The first leaves the usual floor.
_FLOOR_SHARES = 0.0, 0.2, 0.35


@dataclass(frozen=True, eq=False)
class Cut:
    """A step of a trace, with strays joined to clusters. Tuples have one entry per mode, or None."""

    step: Step
    labels: tuple[Ints | None, ...]
    outliers: tuple[Mask | None, ...]
    trace: Trace

    def average_centroids(self) -> Floats:
        """The mean of the centroids in each cell."""
        centroids = self.step.partition.expand(self.step.centroids)
        return Partition(self.labels).mean(centroids, np.ones((1,) * centroids.ndim))


@dataclass(frozen=True, eq=False)
class Goal:
    """A number of clusters of one mode, and the size from which a cluster counts."""

    mode: Mode
    count: int
    floor: float

    def excess(self, step: Step) -> int:
        return self.mode.count(step, self.floor) - self.count

    def floor_at(self, step: Step) -> float:
        """Several clusters often merge at one gamma. Then a surplus of clearly small ones are strays."""
        if self.mode.min_cluster_size is None and self.excess(step) > 0:
            smallest_kept, surplus = self.mode.sizes(step)[self.count - 1 : self.count + 1]
            if surplus < min(smallest_kept * (1 - 1e-6), self.mode.total / self.count / 2):
                return float(smallest_kept)
        return self.floor


def cut_at_step(
    trace: Trace,
    step: Step,
    points: Sequence[Floats | None],
    *,
    min_cluster_size: int | None = None,
    sample_weight: Floats | None = None,
) -> Cut:
    """The partition of ``step``, with the members of small clusters joined to the others."""
    return make_cut(trace, step, modes_of(trace, points, min_cluster_size, sample_weight))


def make_cut(trace: Trace, step: Step, modes: Sequence[Mode], goals: Sequence[Goal] = ()) -> Cut:
    """Join the strays of each mode, by its goal's floor if it has one."""
    floors = {goal.mode.index: goal.floor_at(step) for goal in goals}
    labels = list(step.partition.labels)
    strays: list[Mask | None] = [None] * len(labels)
    for mode in modes:
        floor = floors[mode.index] if mode.index in floors else mode.own_floor(step)
        labels[mode.index], strays[mode.index] = mode.joined(step, floor)
    return Cut(step, tuple(labels), tuple(strays), trace)


def cut_at_count(
    trace: Trace,
    counts: Sequence[int | None],
    points: Sequence[Floats | None],
    *,
    min_cluster_size: int | None = None,
    sample_weight: Floats | None = None,
) -> Cut:
    """The last cut with ``counts`` sizeable clusters, or the nearest to it with a warning."""
    modes = modes_of(trace, points, min_cluster_size, sample_weight)
    goals = [goal_for(trace, mode, count) for mode in modes if (count := counts[mode.index]) is not None]
    goals = [_with_best_floor(trace, goal) for goal in goals]
    trace, step = reach(trace, goals)
    cut = make_cut(trace, step, modes, goals)
    for goal in goals:
        found = int(np.max(np.asarray(cut.labels[goal.mode.index]))) + 1
        if found != goal.count:
            noun = mode_noun(goal.mode.index, len(counts))
            limited = (min_cluster_size or 1) > 1
            warn(
                f"No gamma gives {goal.count} clusters of {noun}s, so the nearest count, {found}, is "
                "returned. Clusters that merge at the same gamma cannot be told apart, nor can identical "
                f"{noun}s" + (", and min_cluster_size limits the count." if limited else ".")
            )
    return cut


def goal_for(trace: Trace, mode: Mode, count: int) -> Goal:
    """The goal of ``count`` clusters, which must not be fewer than the graph keeps apart."""
    sizes = np.sort(np.bincount(np.asarray(trace.problem.components.labels[mode.index]), mode.masses))
    if len(sizes) > count:
        noun = mode_noun(mode.index, len(trace.problem.graphs))
        raise ValueError(
            f"n_clusters={count} cannot be reached: the graph of the {noun}s has {len(sizes)} connected "
            f"components, which never fuse. Ask for at least {len(sizes)} clusters, or use a connected "
            "graph, such as build_graph(X, kind='knn+mst')."
        )
    floor = mode.floor_for(count, trace.steps)
    # A component of the caller's graph is a cluster, however small.
    return Goal(mode, count, floor if mode.min_cluster_size else min(floor, sizes[0]))


def _with_best_floor(trace: Trace, goal: Goal) -> Goal:
    """Take a smallish cluster for strays, if the partition that the path then offers has a better score."""
    mode, count = goal.mode, goal.count
    is_connected = trace.problem.components.counts[mode.index] == 1
    if mode.min_cluster_size is not None or not is_connected or not 1 < count <= MOST_JUDGED:
        return goal
    trace, smallest = trace.scouting(), 0.0
    offers: list[tuple[Goal, Step]] = []
    for share in _FLOOR_SHARES:
        floor = max(goal.floor, share * mode.total / count)
        own = replace(goal, floor=floor)
        if floor <= smallest or (offers and max(map(own.excess, trace.steps)) < 0):
            continue
        trace = _refined_for(trace, own)
        misses = _misses_of(trace, own)
        step = trace.steps[np.flatnonzero(misses == misses.min())[-1]]
        if mode.count(step, own.floor_at(step)) != count:
            break
        offers.append((own, step))
        smallest = mode.sizes(step)[count - 1]
    if len(offers) < 2:
        return goal
    levels = Levels(trace, mode)
    return max(offers, key=lambda offer: levels.level(count, trace.steps.index(offer[1])).score)[0]


def reach(trace: Trace, goals: Sequence[Goal]) -> tuple[Trace, Step]:
    """A settled step that meets every goal, or comes nearest, and the trace that it lies on.

    One gamma serves all modes. Where they meet their goals at different gammas, their graphs are rescaled
    to bring those gammas together, and the path is followed again.
    """
    given, trace, tried = trace, trace.scouting(), []
    for attempt in range(_MOST_REBALANCINGS + 1):
        for goal in goals:
            trace = _refined_for(trace, goal)
        miss = _misses(trace, goals).min()
        tried.append((miss, attempt, trace))
        if attempt == _MOST_REBALANCINGS or miss <= sum(_misses_of(trace, goal).min() for goal in goals):
            break
        trace = _rebalanced(trace, goals)
    trace, step = _settled_nearest(min(tried)[2], goals)

    def excess(step: Step) -> Ints:
        return np.array([goal.mode.count(step, goal.floor_at(step)) - goal.count for goal in goals])

    # Where a count holds only for a narrow range of gammas, the scout's forced merges misplace it.
    may_exist = len(goals) > 1 or min(tried)[0] == 0
    may_nudge = may_exist and trace.method == "exact" and step.converged and 0 < step.gamma < math.inf
    if may_nudge and excess(step).any():
        found = nudged(trace.problem, step, [goal.mode.index for goal in goals], excess)
        if found is not None:
            trace, step = replace(trace, problem=found[0]), found[1]
    return given if trace.method == "exact" and trace.problem is given.problem else trace, step


def settled_alike(trace: Trace, step: Step, modes: Sequence[Mode]) -> Step:
    """``step`` settled, or one further on if a scout's forced merges gave it its clusters too early."""
    goals = [Goal(mode, mode.count(step, floor := mode.own_floor(step)), floor) for mode in modes]
    settled = trace.settled(step)
    for _ in range(_MOST_SETTLINGS if trace.is_scout else 0):
        surplus = [goal.excess(settled) for goal in goals]
        if max(surplus) <= 0 or min(surplus) < 0 or not settled.gamma:
            break
        later = trace.settled(replace(settled, gamma=_CLEARANCE**2 * settled.gamma))
        if any(goal.excess(later) < 0 for goal in goals):
            break
        settled = later
    return settled


def _misses(trace: Trace, goals: Sequence[Goal]) -> Floats:
    """How far each step is from the goals. Too many clusters is a little better than as many too few."""
    return np.sum([_misses_of(trace, goal) for goal in goals], axis=0)


def _misses_of(trace: Trace, goal: Goal) -> Floats:
    excess = np.array([goal.excess(step) for step in trace.steps], float)
    misses = np.where(excess < 0, -1.001 * excess, excess)
    if (excess >= 0).any():
        last = np.flatnonzero(excess >= 0)[-1]
        # Early on, the count also passes its goal on the way up, while most points are still strays.
        misses[: last + 1] = np.maximum.accumulate(misses[last::-1])[::-1]
        for place in np.flatnonzero((excess == excess[last]) & (misses == misses[last])):
            if goal.floor_at(trace.steps[place]) != goal.floor:
                misses[place] = 0
    return misses


def _refined_for(trace: Trace, goal: Goal) -> Trace:
    """Bisect where the count last falls past the goal, until a step meets it or the merges prove tied."""
    tied = _TIED_GAMMAS if len(trace.problem.modes) == 1 else _TIED_ACROSS_MODES
    for _ in range(_MOST_REFINEMENTS):
        excess = np.array([goal.excess(step) for step in trace.steps])
        gammas, enough = trace.gammas, np.flatnonzero(excess >= 0)
        if not len(enough):
            if gammas[0] == 0 or goal.floor > goal.mode.masses.min():
                break
            trace = trace.refined([0.0])
            continue
        last = enough[-1]
        low, high = gammas[last], gammas[last + 1] if last + 1 < len(gammas) else math.inf
        if excess[last] == 0 or high <= low * tied or low == math.inf:
            break
        if high == math.inf:
            trace = trace.refined([4 * low or 1.0])
        else:
            trace = trace.refined([math.sqrt(low) * math.sqrt(high) or high / 8])
    return trace


def _rebalanced(trace: Trace, goals: Sequence[Goal]) -> Trace:
    middles = []
    for goal in goals:
        misses = _misses_of(trace, goal)
        gammas = trace.gammas[(misses == misses.min()) & (trace.gammas > 0) & np.isfinite(trace.gammas)]
        if not len(gammas):
            return trace
        middles.append(math.sqrt(gammas[0]) * math.sqrt(gammas[-1]) * (1.5 if goal.count == 1 else 1))
    factors = {goal.mode.index: middle / middles[0] for goal, middle in zip(goals, middles, strict=True)}
    merged = trace.steps[0].partition if is_sketched(trace.problem) else None
    return search_path(with_scaled_graphs(trace.problem, factors), trace.method, merged=merged)


def _settled_nearest(trace: Trace, goals: Sequence[Goal]) -> tuple[Trace, Step]:
    """The last of the nearest partitions. Settling may change its labels, and then the search goes on."""
    settled: list[Step] = []
    for _ in range(_MOST_SETTLINGS):
        misses = _misses(trace, goals)
        place = int(np.flatnonzero(misses == misses.min())[-1])
        if not trace.is_scout:
            return trace, trace.steps[place]
        step = replace(trace.steps[place], gamma=_quiet_gamma(trace, place))
        settled.append(trace.settled(step))
        if all(goal.excess(settled[-1]) == goal.excess(step) for goal in goals):
            return trace, settled[-1]
        trace = _walked_on(trace.through(settled[-1]), settled[-1], goals)
        for goal in goals:
            trace = _refined_for(trace, goal)
    return trace, min(settled, key=lambda own: sum(abs(goal.excess(own)) for goal in goals))


def _walked_on(trace: Trace, step: Step, goals: Sequence[Goal]) -> Trace:
    """Add steps above ``step`` while it has too many clusters. The next may be far off, and shrunk flat."""
    following = trace.gammas[trace.gammas > step.gamma].min(initial=math.inf)
    while 0 < (gamma := _CLEARANCE**2 * step.gamma) < following < math.inf:
        if all(goal.excess(step) <= 0 for goal in goals):
            break
        trace = trace.refined([gamma])
        step = trace.step_at(gamma)
    return trace


def _quiet_gamma(trace: Trace, last: int) -> float:
    """A gamma with the partition of that step: early, for little shrinkage, but clear of the merges."""
    first, steps = last, trace.steps
    while first and steps[first - 1].partition.same_as(steps[last].partition):
        first -= 1
    low, high = steps[first].gamma, steps[last].gamma
    return min(_CLEARANCE * low, math.sqrt(low) * math.sqrt(high)) if 0 < low < high else high
