"""A path: its points, and the means to add more."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._path.carp import carp
from fusionkit._path.continuation import Continuation
from fusionkit._path.grid import fusion_start, scan
from fusionkit._path.policy import premerged_modes
from fusionkit._path.settling import solve_point
from fusionkit._prox.fusion import partition_by_edges, within_clusters
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints, PathMethod

METHODS = get_args(PathMethod)


@dataclass(frozen=True, eq=False)
class SolutionPath:
    """The points of a path by rising gamma."""

    problem: Problem
    method: PathMethod
    points: tuple[Solution, ...]
    #: A pilot solves roughly and forces merges. Its points are settled before the caller sees them.
    is_pilot: bool = False

    @property
    def gammas(self) -> Floats:
        """The gamma of each point."""
        return np.array([point.gamma for point in self.points])

    @property
    def counts(self) -> Ints:
        """The number of clusters at each point, with a column for each clustered mode."""
        return np.array(
            [[point.partition.counts[mode] for mode in self.problem.modes] for point in self.points]
        )

    def labels(self, mode: int) -> list[Ints]:
        """Return the labels of a clustered mode at each point."""
        return [np.asarray(point.partition.labels[mode]) for point in self.points]

    def point_at(self, gamma: float) -> Solution:
        """Return the solution at ``gamma``, solved from the nearest one below it on the path.

        On an exact path its labels are settled.
        """
        index = bisect_right(self.points, gamma, key=lambda point: point.gamma)
        below = self.points[index - 1] if index else None
        if self.method == "exact":
            return solve_point(self.problem, gamma, below)
        if below is not None and below.gamma == gamma:
            return below
        return Continuation.at(self.problem, below, forced=True).move(gamma)[1]

    def through(self, point: Solution) -> "SolutionPath":
        """Return this path with ``point`` on it, in place of any other at that gamma."""
        others = [other for other in self.points if other.gamma != point.gamma]
        return replace(self, points=tuple(sorted([*others, point], key=lambda path_point: path_point.gamma)))

    def polished(
        self, chosen: Solution, on_point: Callable[[Solution], object] | None = None
    ) -> "SolutionPath":
        """Return this pilot as an agglomerative path through ``chosen``, solved to the caller's tolerance."""
        return replace(self, points=gathered(self._settled_points(chosen), on_point), is_pilot=False)

    def _settled_points(self, chosen: Solution) -> Iterator[Solution]:
        """Yield each point of this pilot solved again with its merges forced, and ``chosen`` as it is."""
        problem, points, last = self.problem, self.through(chosen).points, None
        # A pilot starts where merges do, and a path where nothing has fused.
        if not premerged_modes(problem) and (start := fusion_start(problem)) < points[0].gamma:
            yield (last := Continuation.at(problem, None, forced=True).move(start)[1])
        for point in points:
            if point is not chosen:
                # A concave penalty's merges would pile up, since each one forced lets the next go further.
                if last is not None and (problem.penalty is None or point.gamma > chosen.gamma):
                    point = _with_merges_of(last, point, problem)
                point = Continuation.at(problem, point, forced=True).move(point.gamma)[1]
            yield (last := point)


def _with_merges_of(other: Solution, point: Solution, problem: Problem) -> Solution:
    """Return ``point`` with the merges of ``other`` added to its own, as a start for a solve."""
    centroids, blocks = point.centroids, problem.unit_blocks
    fused = [within_clusters(b, point.partition) | within_clusters(b, other.partition) for b in blocks]
    partition = partition_by_edges(centroids.shape, blocks, fused)
    means = partition.mean(centroids)
    return replace(point, partition=partition, cluster_centroids=means, duals=())


def trace_path(
    problem: Problem,
    gammas: Iterable[float] | None = None,
    method: PathMethod = "exact",
    on_point: Callable[[Solution], object] | None = None,
) -> SolutionPath:
    """Return the path along ``gammas``, or along an automatic grid, calling ``on_point`` after each point."""
    grid = None if gammas is None else sorted({float(gamma) for gamma in gammas})
    if method == "carp":
        points = carp(problem, grid)
    elif grid is not None:
        points = _walk(problem, grid, forced=method != "exact")
    elif method == "exact":
        points = _walk_to_the_end(problem)
    else:
        points = scan(problem, Continuation.at(problem, None, forced=True))
    return SolutionPath(problem, method, gathered(points, on_point))


def gathered(
    points: Iterator[Solution], on_point: Callable[[Solution], object] | None
) -> tuple[Solution, ...]:
    """Return the points as a tuple, calling ``on_point`` on each as it comes."""
    kept = []
    for point in points:
        kept.append(point)
        if on_point is not None:
            on_point(point)
    return tuple(kept)


def _walk(problem: Problem, gammas: Iterable[float], *, forced: bool) -> Iterator[Solution]:
    """Yield the solution at each of the rising ``gammas``. If ``forced``, no cluster ever splits."""
    continuation = Continuation.at(problem, None, forced=forced)
    for gamma in gammas:
        continuation, point = continuation.move(gamma)
        yield point


def _walk_to_the_end(problem: Problem) -> Iterator[Solution]:
    """Yield the points of the exact path, on the grid of a pilot, until all has fused.

    The pilot's forced merges may end it too soon, so a few larger gammas follow.
    """
    gammas = [point.gamma for point in scan(problem, Continuation.pilot(problem))]
    beyond = filter(np.isfinite, (gammas[-1] * 1.1**2**power for power in range(8)))
    for point in _walk(problem, dict.fromkeys([*gammas, *beyond]), forced=False):
        yield point
        if point.partition.counts == problem.components.counts:
            return
