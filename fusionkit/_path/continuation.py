"""Move from one gamma to the next, carrying a warm start."""

from dataclasses import dataclass, field

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.problem import Problem
from fusionkit._path.basis import Basis
from fusionkit._prox.duals import Dual, ResidentDual
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats

# Beyond this many times the last step, a straight line is a worse guess than no change.
_REACH = 4.0


#: A gamma, and the duals there.
Known = tuple[float, tuple[Dual, ...] | None]


@dataclass(frozen=True, eq=False)
class Continuation:
    """A position on a path. Moving returns a new continuation, so a move can be tried and dropped."""

    basis: Basis
    problem: Problem
    #: The last convex solution, on the nodes of ``problem``.
    solution: Solution | None
    #: The merges made so far by an agglomerative continuation; None for an exact one.
    merged: Partition | None
    #: The gamma of ``solution``, and the gamma and duals before it.
    gamma: float = 0.0
    earlier: Known = (0.0, None)
    #: The solutions of moves that were tried from here or earlier. A dropped one guides the shorter ones.
    tried: dict[float, Solution] = field(default_factory=dict)

    @classmethod
    def at(cls, problem: Problem, point: Solution | None, *, forced: bool) -> "Continuation":
        """One that has not moved yet, or that resumes from a stored point, which has kept no duals."""
        basis = Basis.of(problem)
        problem = basis.problem
        if point is None:
            return cls(basis, problem, None, Partition((None,) * len(problem.graphs)) if forced else None)
        point = basis.enter(point)
        if forced:
            coarse = problem.restrict(point.partition)
            return cls(
                basis,
                coarse,
                start_from(point.cluster_centroids, coarse, point.partition.singletons()),
                point.partition,
            )
        return cls(
            basis,
            problem,
            start_from(point.centroids, problem, point.partition),
            None,
        )

    @classmethod
    def among(cls, problem: Problem, merged: Partition) -> "Continuation":
        """An agglomerative continuation that has not moved yet, and is given its first merges."""
        return cls(Basis(problem), problem.restrict(merged), None, merged)

    def move(self, gamma: float, start: Solution | None = None) -> tuple["Continuation", Solution]:
        """Solve at ``gamma``. An exact continuation may be given a rough solution there to start from."""
        warm, centroids = self.solution, None
        if warm is not None and start is not None:
            centroids = start.centroids
        elif warm is not None and (
            beyond := [tried_gamma for tried_gamma in self.tried if tried_gamma >= gamma > self.gamma > 0]
        ):
            centroids = self._towards(self.tried[min(beyond)], warm.centroids, gamma)
        known = self.gamma, None if self.solution is None else self.solution.duals
        # The sparsity block's duals do not grow from zero with gamma.
        on_line = self.earlier[1] is not None or all(
            block.anchors is None for block in self.problem.unit_blocks
        )
        guess = forecast_duals(self.earlier, known, gamma) if on_line else None
        if warm is not None and centroids is not None:
            guess = guess or self.problem.stretched_duals(gamma, warm)
            warm = Solution(centroids, guess, Partition((None,) * centroids.ndim))
        convex = self.problem.solve_convex(gamma, warm, guess)
        point = self.basis.leave(self.problem.lla(convex, gamma).on_path(gamma, self.merged))
        tried = {tried_gamma: other for tried_gamma, other in self.tried.items() if tried_gamma > gamma}
        if _gains_from_start(self.basis.problem):
            self.tried[gamma] = convex.on_path(gamma, self.merged)
        if self.merged is None:
            earlier = known if self.gamma else self.earlier
            return Continuation(self.basis, self.problem, convex, None, gamma, earlier, tried), point
        merged = self.merged.then(convex.partition)
        return Continuation(self.basis, *self.problem.contract(convex), merged, gamma, tried=tried), point

    def _towards(self, beyond: Solution, here: Floats, gamma: float) -> Floats:
        """The centroids at ``gamma`` on the line to a move that went too far."""
        there = beyond.centroids
        if self.merged is not None:
            there = self.merged.mean(there, np.ones((1,) * there.ndim))
        return there + (beyond.gamma - gamma) / (beyond.gamma - self.gamma) * (here - there)


def _gains_from_start(problem: Problem) -> bool:
    """Whether it is a convex loss. The operator alone reads no start, and a local minimum depends on it."""
    return isinstance(problem.objective, DataLoss) and problem.objective.convex


def start_from(centroids: Floats, problem: Problem, partition: Partition) -> Solution:
    """A warm start for ``problem`` that has no duals: ``centroids``, whose clusters are ``partition``."""
    duals = tuple(np.zeros((len(block.edges), block.width(centroids.shape))) for block in problem.unit_blocks)
    return Solution.of(centroids, duals, partition)


@vector_kernel
def _extend(earlier: Floats, later: Floats, reach: float, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = later[k] + reach * (later[k] - earlier[k])


def forecast_duals(earlier: Known, later: Known, gamma: float) -> tuple[Dual, ...] | None:
    """Extend the line through two (gamma, duals) pairs, if it can be trusted. None stands for zero duals."""
    (first, before), (second, after) = earlier, later
    if after is None or not 0 < gamma - second <= _REACH * (second - first):
        return None
    reach = (gamma - second) / (second - first)
    return tuple(
        _extended(None if before is None else before[b], dual, reach) for b, dual in enumerate(after)
    )


def _extended(earlier: Dual | None, later: Dual, reach: float) -> Dual:
    if isinstance(later, ResidentDual):
        return later.extended(earlier, reach)
    if earlier is None:
        return (1 + reach) * later
    guess = np.empty(later.shape)
    _extend(np.ravel(earlier), later.ravel(), reach, guess.ravel())
    return guess
