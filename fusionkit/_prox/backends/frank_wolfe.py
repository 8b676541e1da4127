"""Corrective Frank-Wolfe on the dual of norm inf, whose balls have two vertices for each column.

Under a weak penalty an edge's dual uses only the few columns that tie for the largest difference, and
many edges rest on one vertex. The work here follows those entries, where a projection visits them all.

References
----------
- After Hocking et al. (2011), and Lacoste-Julien and Jaggi (2015) for the corrective steps.
"""

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.kernels.frank_wolfe import add_vertices, correct
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution

_SWEEPS = 10  # for each new vertex
_SAMPLE = 1000  # edges
_APART = 0.75  # of the edges: across fused ones every column ties, and momentum is worth more


def suits_frank_wolfe(problem: ProxProblem) -> bool:
    """Return whether the norm is inf, and the radii are too small to close most edges."""
    block, shape = problem.blocks[0], problem.shape
    if block.norm != np.inf or not problem.is_on_rows or block.width(shape) == 1:
        return False
    rows, reach = block.rows(problem.target), block.degrees(shape, block.radii) * problem.softnesses[0][:, 0]
    i, j = block.edges[:: 1 + len(block.edges) // _SAMPLE].T
    return bool(np.mean(reach[i] + reach[j] < np.abs(rows[i] - rows[j]).sum(axis=1)) >= _APART)


class FrankWolfe(Backend):
    """On a lone block of rows. An iteration gives each edge its best vertex, and sweeps over those in use."""

    max_iter = 40
    stride = 3

    def advance(self, limit: int) -> int:
        """Run ``limit`` iterations, and return that number."""
        (block,), (dual,) = self.problem.blocks, self.duals
        rows = np.ascontiguousarray(block.rows(self.problem.primal(self.duals)))
        active, starts = np.empty(len(dual), np.intp), np.empty(len(dual) + 1, np.intp)
        columns, softness = np.empty(dual.size + 1, np.int32), self.problem.softnesses[0][:, 0].copy()
        for _ in range(limit):
            count = add_vertices(rows, block.edges, block.radii, dual, active, starts, columns)
            correct(rows, block.edges, block.radii, softness, dual, active[:count], starts, columns, _SWEEPS)
        return limit

    def is_spent(self, latest: Solution, wanted_gap: float, forecast: float) -> bool:
        """Return whether the gap falls too slowly to be met within this back end's few iterations."""
        return self.age > self.stride and forecast > self.max_iter
