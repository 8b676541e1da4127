"""The alternating direction method of multipliers (Chi and Lange 2015), over-relaxed.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
"""

import copy
import math

import numpy as np

from fusionkit._prox.backends.base import MOST_POWER, Backend
from fusionkit._prox.kernels.balls import split_step
from fusionkit._prox.linalg.solvers import conjugate_gradients
from fusionkit._prox.linalg.system import EdgeCurvature, System, is_cheap_to_factor
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats

_RELAXATION = 1.8
_RHO_RANGE = 1e-3, 1e6  # times the mean weight


class Admm(Backend):
    """ADMM for the operator. Its linear step uses a sparse factorisation, or CG if that would fill in."""

    max_iter = 50_000
    least_power = MOST_POWER  # its rate is linear, so the past understates it
    point: Floats

    def __init__(self, problem: ProxProblem, duals: Duals, rho: float | None = None) -> None:
        """Start from ``duals``, with the penalty parameter ``rho`` or else the mean weight."""
        super().__init__(problem, duals)
        self.point = problem.primal(self.duals)
        #: V, which stands for the differences.
        self._splits = [block.differences(self.point) for block in problem.blocks]
        self._factors = is_cheap_to_factor(problem, 2000)
        self._is_exact = self._factors and len(problem.blocks) == 1 and problem.softnesses[0].shape[1] == 1
        self._n_steps, self._review = 0, self.stride
        self._set_rho(rho or float(np.mean(problem.weights)))

    def _set_rho(self, rho: float) -> None:
        """Set ADMM's penalty parameter, and prepare the linear step for it."""
        problem, self._rho = self.problem, rho
        self._system = System(problem, [EdgeCurvature.uniform(len(b.edges), rho) for b in problem.blocks])
        self._precondition = self._system.factored() if self._factors else self._system.jacobi()
        #: The penalties' part of the augmented Lagrangian's gradient, ``D' (Z + rho (D U - V))``.
        parts = zip(problem.blocks, self.duals, self._splits, strict=True)
        self._pull = problem.flow(tuple(z + rho * (b.differences(self.point) - v) for b, z, v in parts))

    def follow(self, rho: float) -> None:
        """Set ADMM's penalty parameter to ``rho``, if that changes it by a factor of 2 or more."""
        if not 0.5 < rho / self._rho < 2:
            self._set_rho(rho)

    def continued(self, problem: ProxProblem) -> "Admm":
        """Return a copy of this iteration that goes on with another target, other weights or other radii."""
        other = copy.copy(self)
        other.problem, other.duals = problem, tuple(dual.copy() for dual in self.duals)
        other._splits = [split.copy() for split in self._splits]
        if not np.array_equal(problem.weights, self.problem.weights):
            other._set_rho(self._rho)
        return other

    def advance(self, limit: int) -> int:
        """Run ``limit`` iterations, adapting the penalty parameter now and then, and return that number."""
        for _ in range(limit):
            dual_move, split_move = self.step()
            self._n_steps += 1
            # Balance how far the two halves move, ever more rarely, as convergence requires.
            if self._n_steps >= self._review and dual_move + split_move > 0:
                self._review = int(1.5 * self._n_steps)
                wanted = np.clip(
                    math.sqrt(dual_move / split_move) if split_move else math.inf,
                    self._rho / 4,
                    4 * self._rho,
                )
                self.follow(float(np.clip(wanted, *np.mean(self.problem.weights) * np.array(_RHO_RANGE))))
        return limit

    def step(self, relaxation: float = _RELAXATION) -> tuple[float, float]:
        """Run one iteration, and return the squared moves of the duals and of the split differences."""
        problem = self.problem
        descent = problem.weights * (problem.target - self.point) - self._pull
        if self._is_exact:
            step = self._precondition(descent)
        else:
            step = conjugate_gradients(self._system.apply, descent, self._precondition, 0.1, 50)
        self.point = self.point + step
        moves, self._pull = np.zeros(2), np.zeros(problem.shape)
        for block, dual, split in zip(problem.blocks, self.duals, self._splits, strict=True):
            rows = block.rows(self.point)
            pull = np.zeros(rows.shape)
            moves += split_step(
                rows, block.edges, block.radii, block.norm, self._rho, relaxation, dual, split, pull
            )
            self._pull += block.from_rows(pull, problem.shape)
        return moves[0], moves[1]
