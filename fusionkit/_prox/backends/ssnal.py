"""The semismooth Newton augmented Lagrangian method (Sun, Toh and Yuan 2021).

References
----------
- Sun, Toh and Yuan (2021). Convex clustering: model, theoretical guarantee and efficient algorithm.
"""

import math

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.backends.pdhg import Pdhg
from fusionkit._prox.block import Block
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.linalg.solvers import conjugate_gradients
from fusionkit._prox.linalg.system import EdgeCurvature, System, is_cheap_to_factor
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats

_LARGEST_SIGMA = 1e7
_NEWTON_STEPS = 30
# Kinks spoil any Newton step, so many rough ones beat a few exact ones.
_CG_REDUCTION, _CG_STEPS = 0.3, 60
_MOST_WARM_UP = 200


class Ssnal(Backend):
    """An iteration minimises the augmented Lagrangian by Newton's method and then moves the duals."""

    max_iter = 200
    stride = 1
    point: Floats

    def __init__(self, problem: ProxProblem, duals: Duals) -> None:
        """Start from ``duals``, improved by a few steps of PDHG."""
        # As its authors do, start with first-order steps: enough to cross a flat graph.
        steps, first = (
            min(_MOST_WARM_UP, 2 * math.isqrt(max(problem.shape))),
            Pdhg(problem, duals, is_safe=True),
        )
        first.advance(steps)
        super().__init__(problem, as_arrays(first.certify().duals))
        self.point = problem.primal(self.duals)
        self._cg_steps, self._factors = _CG_STEPS, is_cheap_to_factor(problem, _CG_STEPS)
        self._unit = float(np.mean(problem.weights))
        self._sigma = max(1.0, steps / 20) ** 2 * self._unit

    def advance(self, limit: int) -> int:
        """Run one iteration, whatever the ``limit``, and return 1."""
        problem = self.problem
        trials = tuple(
            dual + self._sigma * block.differences(self.point)
            for block, dual in zip(problem.blocks, self.duals, strict=True)
        )
        duals, solved = problem.projected(trials), False
        for step in range(_NEWTON_STEPS):
            gradient = problem.weights * (self.point - problem.target) + problem.flow(duals)
            error = float(np.sum(gradient**2 / problem.weights))
            moved = sum(float(np.sum((new - old) ** 2)) for new, old in zip(duals, self.duals, strict=True))
            solved = error <= 4 * moved / self._sigma
            if solved:
                break
            jacobians = [
                _jacobian(*arguments, self._sigma)
                for arguments in zip(problem.blocks, trials, duals, strict=True)
            ]
            system = System(problem, jacobians)
            if step % 3 == 0:
                precondition = system.factored() if self._factors else system.jacobi()
            direction = conjugate_gradients(
                system.apply, -gradient, precondition, _CG_REDUCTION, self._cg_steps
            )
            length, trials, duals = self._search(trials, direction, float(np.sum(gradient * direction)))
            self.point = self.point + length * direction
            if length * np.abs(direction).max() <= np.finfo(float).eps:
                break
        self.duals, self._cg_steps = duals, self._cg_steps if solved else min(2 * self._cg_steps, 2000)
        self._sigma = min(self._sigma * (2 if solved else 0.5), _LARGEST_SIGMA * self._unit)
        return 1

    def _search(self, trials: Duals, direction: Floats, first_slope: float) -> tuple[float, Duals, Duals]:
        """Return the length of a step along ``direction``, and the duals there before and after projection.

        The step is shortened until the slope is small. Slopes stay accurate where values would cancel.
        """
        problem = self.problem
        changes = [block.differences(direction, linear=True) for block in problem.blocks]
        base = float(np.sum(problem.weights * (self.point - problem.target) * direction))
        bend, length = float(np.sum(problem.weights * direction**2)), 1.0
        for attempt in range(20, -1, -1):
            moved = tuple(
                t + length * self._sigma * change for t, change in zip(trials, changes, strict=True)
            )
            duals = problem.projected(moved)
            pull = sum(float(np.einsum("ek,ek->", *pair)) for pair in zip(duals, changes, strict=True))
            slope = base + length * bend + pull
            if slope <= -0.5 * first_slope or first_slope >= 0 or not attempt:
                break
            length *= max(0.25, first_slope / (first_slope - slope))
        return length, moved, duals


def _jacobian(block: Block, trial: Floats, dual: Floats, sigma: float) -> EdgeCurvature:
    """Return ``sigma`` times a Jacobian of the projection onto the block's balls, at ``trial``.

    ``dual`` is the projection of ``trial``.
    """
    if block.norm == 1:
        return EdgeCurvature(sigma * (np.abs(trial) < block.radii[:, None]), np.empty((len(trial), 0)))
    lengths = block.dual_lengths(trial)
    inside = lengths < block.radii
    if block.norm == math.inf:
        signs = np.sign(dual) * ~inside[:, None]
        support = np.maximum(np.abs(signs).sum(axis=1, keepdims=True), 1)
        return EdgeCurvature(sigma * (np.abs(signs) + inside[:, None]), signs * np.sqrt(sigma / support))
    lengths[lengths == 0] = 1
    diagonal = sigma * np.where(inside, 1, block.radii / lengths)
    return EdgeCurvature(diagonal[:, None], trial * (np.sqrt(diagonal) * ~inside / lengths)[:, None])
