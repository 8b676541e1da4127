"""The matrix ``H + sum_b D_b' J_b D_b``, on which both ADMM and SSNAL step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusionkit._prox.block import fold, unfold
from fusionkit._prox.kernels.edges import add_curvature
from fusionkit._prox.linalg.solvers import Operator, factor, laplacian, separator_size
from fusionkit._prox.problem import ProxProblem
from fusionkit._utils.compilation import fixed_width
from fusionkit._utils.types import Floats

# The most multiplications spent on one factorisation, which Ctrl-C cannot stop.
_FACTOR_WORK = 2e9


def is_cheap_to_factor(problem: ProxProblem, iterations: float) -> bool:
    """Return whether ``System.factored`` applies, and costs less than so many products with the matrix."""
    block, n_nodes = problem.blocks[0], problem.shape[problem.blocks[0].mode]
    affordable = min(_FACTOR_WORK, iterations * (len(block.edges) + n_nodes))
    return block.anchors is None and separator_size(n_nodes, block.edges) ** 3 <= affordable


@dataclass(frozen=True, eq=False)
class EdgeCurvature:
    """``diag(diagonal) - normal normal'`` on each edge; ``diagonal`` may have one column, ``normal`` none."""

    diagonal: Floats
    normal: Floats

    @classmethod
    def uniform(cls, n_edges: int, value: float) -> "EdgeCurvature":
        """Return the curvature that is ``value`` times the identity on each edge."""
        return cls(np.full((n_edges, 1), value), np.empty((n_edges, 0)))

    def mean(self) -> Floats:
        """Return, for each edge, the multiple of the identity that has the same trace as its curvature."""
        lost = np.einsum("ek,ek->e", self.normal, self.normal) / max(self.normal.shape[1], 1)
        return np.maximum(self.diagonal.mean(axis=1) - lost, 0)


@dataclass(frozen=True, eq=False)
class System:
    """The operator's Newton matrix ``diag(weights) + sum D' J D``, with its products and preconditioners."""

    problem: ProxProblem
    curvatures: Sequence[EdgeCurvature]

    def apply(self, direction: Floats) -> Floats:
        """Return the product of the matrix with ``direction``."""
        image = self.problem.weights * direction
        for block, curvature in zip(self.problem.blocks, self.curvatures, strict=True):
            rows = block.rows(direction, linear=True)
            out = np.zeros(rows.shape)
            add_curvature(rows, block.edges, curvature.diagonal, curvature.normal, out, fixed_width(out))
            image += block.from_rows(out, direction.shape)
        return image

    def jacobi(self) -> Operator:
        """Return a preconditioner that divides by about the diagonal of the matrix."""
        inverse = 1 / self._diagonal(0)
        return lambda residual: inverse * residual

    def factored(self) -> Operator:
        """Return the solver of a weighted Laplacian on the first block, which must have no anchors.

        It is the exact inverse for a lone block, uniform curvatures and one weight per slice.
        """
        block, shape = self.problem.blocks[0], self.problem.shape
        scale = 1.0 if block.scale is None else block.scale
        diagonal = (unfold(self._diagonal(1), block.mode) / scale**2).mean(axis=1)
        solve = factor(laplacian(len(diagonal), block.edges, self.curvatures[0].mean(), diagonal))
        return lambda residual: np.ascontiguousarray(
            fold(solve(unfold(residual, block.mode) / scale) / scale, block.mode, shape)
        )

    def _diagonal(self, first_block: int) -> Floats:
        """Return about the diagonal of ``H`` plus the terms of the blocks from ``first_block`` on."""
        shape = self.problem.shape
        diagonal = np.array(np.broadcast_to(self.problem.weights, shape))
        for block, curvature in zip(
            self.problem.blocks[first_block:], self.curvatures[first_block:], strict=True
        ):
            scale = np.ones(block.width(shape)) if block.scale is None else block.scale
            diagonal += block.from_rows(block.degrees(shape, curvature.mean())[:, None] * scale, shape)
        return diagonal
