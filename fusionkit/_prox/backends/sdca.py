"""Stochastic dual coordinate ascent (after Zhou et al. 2021).

References
----------
- After Zhou et al. (2021).
"""

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.block import fold
from fusionkit._prox.kernels.balls import coordinate_sweep
from fusionkit._prox.problem import Duals, ProxProblem


class Sdca(Backend):
    """An iteration maximises the dual over each edge in turn, in a seeded random order.

    Each entry has a step of its own, so that no weights are too uneven for it.
    """

    def __init__(self, problem: ProxProblem, duals: Duals) -> None:
        """Start from the feasible duals that are nearest to ``duals``."""
        super().__init__(problem, duals)
        self._random = np.random.default_rng(0)
        self._softness = [
            softness * np.ones(dual.shape[1])
            for softness, dual in zip(problem.softnesses, duals, strict=True)
        ]

    def advance(self, limit: int) -> int:
        """Visit every edge ``limit`` times, and return that number."""
        problem, shape = self.problem, self.problem.shape
        point = problem.primal(self.duals)
        orders = [self._random.permutation(len(dual)).astype(np.int32) for dual in self.duals]
        for _ in range(limit):
            for block, dual, softness, order in zip(
                problem.blocks, self.duals, self._softness, orders, strict=True
            ):
                rows = block.rows(point)
                coordinate_sweep(rows, block.edges, block.radii, block.norm, softness, order, dual)
                rows = rows[: shape[block.mode]]
                point = fold(rows if block.scale is None else rows / block.scale, block.mode, shape)
        return limit
