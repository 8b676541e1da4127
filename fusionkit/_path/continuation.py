"""Move from one gamma to the next, carrying a warm start."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._path.basis import Basis
from fusionkit._path.policy import EXACT_SIZE, ROUGH_CLUSTERS, for_pilot
from fusionkit._prox.duals import Dual, extend
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

# Clusters merge on the way, so the line through two duals overshoots beyond this many times their step.
_REACH = 2.0
_PILOT_REWEIGHTINGS = 6


@dataclass(frozen=True, eq=False)
class Continuation:
    """A position on a path. Moving returns a new continuation, so a move can be tried and dropped."""

    basis: Basis
    problem: Problem
    #: The last convex solution, on the nodes of ``problem``.
    solution: Solution | None
    #: The merges made so far by an agglomerative continuation; None for an exact one.
    merged: Partition | None
    is_pilot: bool = False
    #: The gamma of ``solution``, and the gamma and duals before it. None stands for zero duals.
    gamma: float = 0.0
    earlier_gamma: float = 0.0
    earlier_duals: tuple[Dual, ...] | None = None

    @classmethod
    def at(cls, problem: Problem, point: Solution | None, *, forced: bool) -> "Continuation":
        """Return a continuation that starts from a path's ``point``, or from nothing if that is None.

        If it is ``forced``, it keeps every merge that it has found.
        """
        basis = Basis.of(problem)
        problem = basis.problem
        if point is None:
            return cls(basis, problem, None, Partition((None,) * len(problem.graphs)) if forced else None)
        point = basis.enter(point)
        if not forced:
            return cls(basis, problem, start_from(point.centroids, problem, point.partition), None)
        coarse = problem.restrict(point.partition)
        start = start_from(point.cluster_centroids, coarse, point.partition.singletons())
        return cls(basis, coarse, start, point.partition)

    @classmethod
    def pilot(cls, problem: Problem, merged: Partition | None = None) -> "Continuation":
        """Return a continuation that solves roughly and never splits a cluster, starting from ``merged``."""
        if merged is None:
            start = cls.at(problem, None, forced=True)
        else:
            start = cls(Basis(problem), problem.restrict(merged), None, merged)
        return replace(start, is_pilot=True)

    def move(self, gamma: float) -> tuple["Continuation", Solution]:
        """Return the continuation at ``gamma``, and the path's point there."""
        problem, warm = self._start
        problem = for_pilot(problem) if self.is_pilot else problem
        duals = self._extrapolated_duals(warm, gamma) if warm else None
        found = convex = problem.solve(gamma, warm, duals)
        if not self.is_pilot:
            found = problem.lla(convex, gamma)
        elif max(filter(None, convex.partition.counts)) <= ROUGH_CLUSTERS:
            found = problem.lla(convex, gamma, _PILOT_REWEIGHTINGS)
        point = self.basis.leave(found.on_path(gamma, self.merged))
        if self.merged is not None:
            merged = self.merged.then(convex.partition)
            return Continuation(self.basis, problem, convex, merged, self.is_pilot, gamma), point
        earlier = self.solution.duals if self.solution and self.gamma else None
        return Continuation(self.basis, problem, convex, None, False, gamma, self.gamma, earlier), point

    def set_aside(self) -> "Continuation":
        """Return this continuation, contracted now if it is large, so that it waits in little memory."""
        if self.problem.dual_size > EXACT_SIZE:
            _ = self._start
        return self

    @cached_property
    def _start(self) -> tuple[Problem, Solution | None]:
        """The problem and the warm start of the next move, contracted only once a move needs them."""
        if self.merged is None or self.solution is None:
            return self.problem, self.solution
        start = self.problem.contract(self.solution)
        # Only the contracted duals are read from now on, and duals are the largest arrays.
        object.__setattr__(self, "solution", replace(self.solution, duals=()))
        return start

    def _extrapolated_duals(self, last: Solution, gamma: float) -> tuple[Dual, ...] | None:
        """Return duals for ``gamma``, extrapolated linearly from the last two, or None if it cannot."""
        step, last_step = gamma - self.gamma, self.gamma - self.earlier_gamma
        # The sparsity block's duals do not grow from zero with gamma.
        has_line = self.earlier_duals is not None or self.problem.sparsity is None
        if not has_line or not min(step, last_step) > 0:
            return None
        earlier = self.earlier_duals or [None] * len(last.duals)
        reach = min(step / last_step, _REACH)
        return tuple(extend(*pair, reach) for pair in zip(earlier, last.duals, strict=True))


def start_from(centroids: Floats, problem: Problem, partition: Partition) -> Solution:
    """Return a warm start for ``problem`` with zero duals, at ``centroids`` fused as in ``partition``."""
    duals = tuple(np.zeros((len(block.edges), block.width(centroids.shape))) for block in problem.unit_blocks)
    return Solution.of(centroids, duals, partition)
