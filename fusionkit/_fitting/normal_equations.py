"""The Newton system of a regression, ``M' W M + ridge + D' C D``, solved to the accuracy of a QR method.

Forming that matrix squares the design's condition number. So its factor only preconditions conjugate
gradients, which multiply by the design itself.
"""

from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fusionkit._fitting.faces import flow_along
from fusionkit._fitting.network import Network
from fusionkit._prox.linalg.saddle import block_diagonal
from fusionkit._prox.linalg.solvers import Operator, conjugate_gradients, dot, factor, separator_size
from fusionkit._prox.linalg.system import EdgeCurvature
from fusionkit._utils.types import Floats

Matrix: TypeAlias = Floats | sparse.csr_array

#: Multiplications, at the speed of dense algebra, up to which a system is factored at all.
MOST_WORK = 5e10
_SPARSE_SLOWNESS = 20
_SMALL = 20_000  # cells, below which a sparse matrix costs more than it saves
# Shares of the diagonal. The first keeps what the data leave undetermined from drifting, the second covers
# the factor's rounding, and the last bounds the step itself.
_DAMPING, _ROUNDING, _FLOOR = 1e-11, 1e-15, 1e-24
_STALE = 0.02
_REDUCTION, _ROUGH_REDUCTION, _MOST_STEPS = 1e-8, 1e-4, 200


class Design:
    """A dense or sparse matrix, which keeps its latest Gram matrix."""

    def __init__(self, matrix: Matrix) -> None:
        is_small = sparse.issparse(matrix) and matrix.shape[0] * matrix.shape[1] <= _SMALL
        self.matrix: Any = sparse.csr_array(matrix).toarray() if is_small else matrix
        self._gram: tuple[Floats, Matrix] | None = None

    @classmethod
    def of(cls, *parts: Matrix) -> "Design":
        """The parts side by side."""
        if any(map(sparse.issparse, parts)):
            return cls(sparse.hstack([sparse.csr_array(part) for part in parts], format="csr"))
        return cls(np.hstack(parts))

    @cached_property
    def transposed(self) -> Matrix:
        """The transpose, which SciPy would otherwise build again for every product."""
        return self.matrix.T

    def diagonal(self, weights: Floats) -> Floats:
        """That of the Gram matrix."""
        if sparse.issparse(self.matrix):
            return weights @ self.matrix**2
        return np.einsum("i,ij,ij->j", weights, self.matrix, self.matrix)

    @cached_property
    def norms(self) -> Floats:
        """The length of each column."""
        return np.sqrt(self.diagonal(np.ones(self.matrix.shape[0])))

    def gram(self, weights: Floats) -> Matrix:
        """``M' diag(weights) M``, or that for weights so near that it preconditions as well."""
        known = self._gram
        if known is None or not np.all(np.abs(weights - known[0]) <= _STALE * known[0]):
            rows = self.matrix * np.sqrt(weights)[:, None]
            known = self._gram = weights, rows.T @ rows
        return known[1]

    def __getstate__(self) -> dict[str, object]:
        return {"matrix": self.matrix, "_gram": None}


class Hessian(NamedTuple):
    """A loss's Hessian in its predictors: a diagonal, plus a matrix for each row of coupled cells."""

    diagonal: Floats
    rows: Floats | None = None

    def times(self, rise: Floats) -> Floats:
        """Return the change of the loss's slopes, for this change of the predictors."""
        if self.rows is None:
            return self.diagonal * rise
        coupled = np.einsum("njk,nk->nj", self.rows, rise.reshape(len(self.rows), -1))
        return self.diagonal * rise + coupled.ravel()

    @property
    def weights(self) -> Floats:
        """The diagonal of the whole."""
        return self.diagonal if self.rows is None else self.diagonal + np.einsum("njj->nj", self.rows).ravel()


def factor_work(design: Design, network: Network | None = None) -> tuple[float, bool]:
    """The multiplications of one factorisation, and whether a dense one is the cheaper."""
    n, size = design.matrix.shape
    dense = size**3 / 3
    if not sparse.issparse(design.matrix) or size * size <= _SMALL:
        return dense, True
    # A column that most rows have is eliminated last. Those of factors that cross each other fill in too.
    counts = np.bincount(sparse.csr_array(design.matrix).indices, minlength=size)
    front, entries = float(np.sum(counts > n / 4)), size + design.matrix.nnz
    if network is not None:
        edges = network.block.edges[network.block.edges[:, 1] < network.n_nodes - 1]
        front += network.width * separator_size(network.n_nodes, edges)
        entries += len(edges) * network.width**2
    work = _SPARSE_SLOWNESS * (front**3 + size * front**2 / 4 + 100 * entries)
    return min(dense, work), dense <= work


class NormalEquations:
    """The system for these second derivatives of the loss and of the edges' penalties.

    One that ``is_rough`` is never factored, and is solved loosely.
    """

    def __init__(
        self,
        design: Design,
        hessian: Hessian,
        ridge: Floats,
        network: Network | None = None,
        edges: EdgeCurvature | None = None,
        *,
        is_rough: bool = False,
        work: tuple[float, bool] | None = None,
    ) -> None:
        self.design, self._hessian, self._ridge = design, hessian, ridge
        self._network, self._edges = network, edges
        self._reduction = _ROUGH_REDUCTION if is_rough else _REDUCTION
        cost, is_dense = (np.inf, False) if is_rough else work or factor_work(design, network)
        gram = design.gram(hessian.diagonal) if cost <= MOST_WORK else None
        if gram is not None and hessian.rows is not None:
            gram = gram + design.transposed @ (block_diagonal(hessian.rows) @ design.matrix)
        #: The diagonal without the edges.
        self.masses = (design.diagonal(hessian.weights) if gram is None else gram.diagonal()) + ridge
        self._precondition = self._jacobi() if gram is None else self._factored(gram, is_dense)

    def flow(self, flows: Floats) -> Floats | float:
        """``D' flows``."""
        return 0.0 if self._network is None else self._network.flow(flows, self._ridge.shape)

    def flows_of(self, step: Floats) -> Floats:
        """``C D step``."""
        assert self._network is not None and self._edges is not None
        return flow_along(self._edges, self._network.differences(step, linear=True))

    def _apply(self, step: Floats) -> Floats:
        image = self.design.transposed @ self._hessian.times(self.design.matrix @ step)
        image += (self._ridge + _FLOOR * self.masses) * step
        return image if self._network is None else image + self.flow(self.flows_of(step))

    def solve(self, right: Floats, errors: Floats) -> Floats:
        """The solution for ``right``, whose rounding ``errors`` are not to be chased into flat directions."""
        step = self._precondition(right) if self._is_factored else np.zeros_like(right)
        rest = right - self._apply(step)
        size = dot(rest, self._precondition(rest))
        goal = self._reduction**2 * max(dot(right, step), size) + dot(errors, errors * self._amplification)
        if not size > goal:
            return step
        return (
            step
            + conjugate_gradients(self._apply, rest, self._precondition, (goal / size) ** 0.5, _MOST_STEPS)[0]
        )

    def _jacobi(self) -> Operator:
        diagonal = self.masses
        if self._network is not None and self._edges is not None:
            squares = self._edges.diagonal - self._edges.normal**2
            diagonal = diagonal + self._network.traffic(squares, len(diagonal))
        self._is_factored, self._amplification = False, 1 / np.where(diagonal > 0, diagonal, np.inf)
        return lambda residual: self._amplification * residual

    def _edge_entries(self) -> tuple[Floats, Floats, Floats]:
        """The values, rows and columns of ``D' C D``."""
        if self._network is None or self._edges is None:
            return np.zeros(0), np.zeros(0, int), np.zeros(0, int)
        (diagonal, normal), width = (self._edges.diagonal, self._edges.normal), self._network.width
        blocks = diagonal[:, :, None] * np.eye(width) - normal[:, :, None] * normal[:, None, :]
        ends = self._network.block.edges.T[:, :, None].astype(np.intp) * width + np.arange(width)
        rows, columns = ends[[0, 1, 0, 1], :, :, None], ends[[0, 1, 1, 0], :, None, :]
        values, rows, columns = np.broadcast_arrays(
            np.stack([blocks, blocks, -blocks, -blocks]), rows, columns
        )
        inside = (rows < self._network.size) & (columns < self._network.size)
        return values[inside], rows[inside], columns[inside]

    def _factored(self, gram: Matrix, is_dense: bool) -> Operator:
        size, (values, rows, columns) = len(self._ridge), self._edge_entries()
        diagonal = self.masses + np.bincount(rows[rows == columns], values[rows == columns], size)
        damping = _DAMPING * self.masses + _ROUNDING * (8 + size**0.5) * diagonal
        # A coefficient that nothing depends on stays where it is.
        scales = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, np.inf))
        self._is_factored, self._amplification = True, 1 / np.where(scales > 0, damping, np.inf)
        extra = (self._ridge + damping) * scales**2 + (scales == 0)
        if is_dense:
            matrix = np.bincount(rows * size + columns, values, size * size).reshape(size, size) + gram
            matrix = np.asarray(matrix) * scales * scales[:, None] + np.diag(extra)
            factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
            return lambda residual: scales * lapack.dgetrs(factors, pivots, scales * residual)[0]
        matrix = sparse.coo_array((values, (rows, columns)), (size, size)) + gram
        solve = factor(sparse.csc_array(matrix * scales * scales[:, None] + sparse.diags_array(extra)))
        return lambda residual: scales * solve(scales * residual)
