"""CARP (Weylandt, Nagorski and Allen 2020): one pass of ADMM for each small rise of gamma.

References
----------
- Weylandt, Nagorski and Allen (2020). Dynamic visualization and fast computation for convex clustering via
  algorithmic regularization.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import typical
from fusionkit._path.continuation import Continuation
from fusionkit._path.grid import LARGEST_GAMMA, fusion_start
from fusionkit._prox.backends.admm import Admm
from fusionkit._prox.fusion import is_inside, partition_by_edges
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution

_HASTE = 5  # before the first merge, one pass stands for this many
#: Backtracking must end, since no step is short enough to separate merges that tie exactly.
_MOST_BACKTRACKS = 8
#: A step may hold this share of the clusters' merges, so each of the last fifty is found alone.
_MERGES_PER_STEP = 0.03


class _Pass:
    """The state of ADMM. Any loss but a sum of squares gives it a new target at each pass."""

    def __init__(self, problem: Problem, gamma: float) -> None:
        """Solve the problem at ``gamma``, and start ADMM from that solution."""
        self.problem, self.gamma, objective = problem, gamma, problem.objective
        first = problem.solve(gamma)
        self.partition, self.n_passes = first.partition, 0
        self._slope = objective.gradient(first.centroids)
        curvature = objective.curvature(first.centroids) if objective.smooth else None
        if curvature is None:
            pull = typical(np.abs(objective.gradient(np.roll(first.centroids, 1, axis=0))), 1.0)
            curvature = np.array(pull / (max(problem.lengths, default=0.0) or 1.0))
        weights = np.array(np.maximum(curvature, 0.1 * typical(curvature, 1.0)), ndmin=self._slope.ndim)
        at_first = ProxProblem(first.centroids - self._slope / weights, weights, problem.blocks(gamma))
        self._admm = Admm(at_first, tuple(map(np.asarray, first.duals)), float(np.mean(weights)))

    @property
    def count(self) -> int:
        """The number of clusters, summed over the modes."""
        return sum(count or 0 for count in self.partition.counts)

    def to(self, gamma: float) -> "_Pass":
        """Return the state after one pass of ADMM at ``gamma``. This one stays as it is."""
        moved, objective, iterate = copy.copy(self), self.problem.objective, self._admm.point
        weights, blocks = self._admm.problem.weights, self.problem.blocks(gamma)
        if not objective.smooth:
            near = objective.prox(iterate + self._slope / weights, weights)
            moved._slope = self._slope + weights * (iterate - near)
            iterate = near
        while True:
            target = iterate - moved._slope / weights
            admm = self._admm.continued(ProxProblem(target, weights, blocks))
            admm.step(relaxation=1.0)
            if not objective.smooth:
                break
            move, slope = admm.point - iterate, objective.gradient(admm.point)
            bend, allowed = (np.vdot(force, move) for force in (slope - self._slope, weights * move))
            if bend <= 1.5 * allowed + 1e-12 * np.vdot(np.abs(slope), np.abs(iterate)) or not allowed > 0:
                moved._slope = slope
                break
            weights = 2 * weights
        fused = [
            is_inside(b, b.dual_lengths(z), underflow=0) for b, z in zip(blocks, admm.duals, strict=True)
        ]
        moved.partition = partition_by_edges(iterate.shape, blocks, fused)
        moved._admm, moved.gamma, moved.n_passes = admm, gamma, self.n_passes + 1
        admm.follow(float(np.mean(weights)) * _typical_size(moved.partition))
        return moved

    def as_point(self) -> Solution:
        """Return the iterate as a point of a path, averaged over its clusters and with no gap."""
        problem, partition, admm = self.problem, self.partition, self._admm
        centroids = partition.expand(partition.mean(admm.point, admm.problem.weights))
        penalty = sum(block.penalty(centroids) for block in problem.blocks(self.gamma))
        level = problem.objective.value(centroids) + penalty
        convex = Solution.of(centroids, admm.duals, partition, level, math.nan, True, self.n_passes)
        return replace(problem.lla(convex, self.gamma).on_path(self.gamma), forced=True)


def _typical_size(partition: Partition) -> float:
    """Return the mean number of slices in a cluster, in the mode where that is largest.

    A large cluster moves slowly unless ADMM's step grows with it.
    """
    return max(len(labels) / (labels.max() + 1) for labels in partition.labels if labels is not None)


def carp(problem: Problem, gammas: Sequence[float] | None = None, ratio: float = 1.01) -> Iterator[Solution]:
    """Yield the points of the CARP path: at ``gammas``, or else at the merges.

    Gamma grows by ``ratio`` with each pass, and the error falls as that nears 1.
    """
    start = fusion_start(problem) / 10
    waiting = [] if gammas is None else list(gammas)
    while waiting and waiting[0] <= start:
        yield Continuation.at(problem, None, forced=True).move(waiting.pop(0))[1]
    state = _Pass(problem, start)
    first_count = shown_count = state.count
    if gammas is None:
        yield state.as_point()
    while (gammas is None or waiting) and state.partition.counts != problem.components.counts:
        gamma = state.gamma * ratio ** (_HASTE if state.count == first_count else 1)
        gamma = min(gamma, LARGEST_GAMMA, *waiting[:1])
        allowed, moved = max(1.0, _MERGES_PER_STEP * state.count), state.to(gamma)
        for _ in range(_MOST_BACKTRACKS if gammas is None else 0):
            if state.count - moved.count <= allowed:
                break
            moved = state.to(math.sqrt(state.gamma) * math.sqrt(moved.gamma))
        if not moved.gamma > state.gamma:
            break
        state, is_last = moved, moved.partition.counts == problem.components.counts
        if waiting[:1] == [state.gamma]:
            waiting.pop(0)
            yield state.as_point()
        elif gammas is None and (abs(shown_count - state.count) >= allowed // 1 or is_last):
            shown_count = state.count
            yield state.as_point()
    for gamma in waiting:  # all has fused
        yield Continuation.at(problem, state.as_point(), forced=True).move(gamma)[1]
