"""The Newton system of a regression, ``M' W M + ridge + D' C D``, solved to the accuracy of a QR method.

Forming that matrix squares the design's condition number. So its factor only preconditions conjugate
gradients, which multiply by the design itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fusionkit._prox.block import Block
from fusionkit._prox.linalg.saddle import block_diagonal
from fusionkit._prox.linalg.solvers import Operator, conjugate_gradients, dot, factor, separator_size
from fusionkit._utils.types import Floats

Matrix: TypeAlias = Floats | sparse.csr_array

#: Multiplications, at the speed of dense algebra, up to which a system is factored at all.
MOST_WORK = 5e10
#: The cells below which a sparse matrix costs more than it saves.
SMALL_MATRIX = 20_000


class Design:
    """A dense or sparse matrix, which keeps its latest Gram matrix."""

    def __init__(self, matrix: Matrix) -> None:
        """Keep ``matrix`` and its transpose. A sparse one is made dense if even its Gram matrix is small."""
        is_small = sparse.issparse(matrix) and max(matrix.shape) * matrix.shape[1] <= SMALL_MATRIX
        self.matrix: Any = sparse.csr_array(matrix).toarray() if is_small else matrix
        self.transposed, self._squares = self.matrix.T, self.matrix**2
        self._gram: tuple[Floats, Matrix] | None = None

    def diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of ``M' diag(weights) M``."""
        return weights @ self._squares

    @cached_property
    def norms(self) -> Floats:
        """The length of each column."""
        return np.sqrt(self._squares.sum(axis=0))

    def gram(self, hessian: "Hessian") -> Matrix:
        """Return ``M' hessian M``, or that for a diagonal so near that it preconditions as well."""
        weights = hessian.diagonal
        if hessian.rows is not None:
            blocks = hessian.rows + weights.reshape(*hessian.rows.shape[:2], 1) * np.eye(
                hessian.rows.shape[1]
            )
            return self.transposed @ (block_diagonal(blocks) @ self.matrix)
        if self._gram is None or np.any(np.abs(weights - self._gram[0]) > 0.02 * weights):
            rows = self.matrix * np.sqrt(weights)[:, None]
            self._gram = weights, rows.T @ rows
        return self._gram[1]

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        """Return the recipe by which pickle rebuilds the design, without its Gram matrix."""
        return Design, (self.matrix,)


@dataclass(frozen=True, eq=False)
class Hessian:
    """A symmetric matrix: a diagonal, plus a square block for each of the ``rows`` of coupled entries.

    If an exact ``product`` with a vector is given, those two only approximate it, and precondition.
    """

    diagonal: Floats
    rows: Floats | None = None
    product: Operator | None = None

    def times(self, vector: Floats) -> Floats:
        """Return the product of the matrix with ``vector``."""
        if self.product is not None:
            return self.product(vector)
        image = self.diagonal.ravel() * vector
        if self.rows is not None:
            image += np.einsum("njk,nk->nj", self.rows, vector.reshape(len(self.rows), -1)).ravel()
        return image

    @property
    def weights(self) -> Floats:
        """The diagonal of the whole matrix."""
        return self.diagonal if self.rows is None else self.diagonal + np.einsum("njj->nj", self.rows).ravel()

    def scaled(self, factor: Floats | float, extra: Floats | float = 0.0) -> "Hessian":
        """Return ``factor`` times the matrix, plus the diagonal ``extra``."""
        rows = None if self.rows is None else factor * self.rows
        product = self.product and (lambda x: factor * self.times(x) + extra * x)
        return Hessian(factor * self.diagonal.ravel() + extra, rows, product)


def factor_work(
    design: Design, blocks: Sequence[Block] = (), shape: tuple[int, ...] = ()
) -> tuple[float, bool]:
    """Return the multiplications of one factorisation of the Newton system, and whether it is a dense one."""
    n, size = design.matrix.shape
    dense = size**3 / 3
    if not sparse.issparse(design.matrix) or size * size <= SMALL_MATRIX:
        return dense, True
    # A column that most rows have is eliminated last. Those of factors that cross each other fill in too.
    counts = np.bincount(sparse.csr_array(design.matrix).indices, minlength=size)
    front, entries = float(np.sum(counts > n / 4)), size + design.matrix.nnz
    for block in blocks:
        if block.anchors is None:
            front += shape[1] * separator_size(shape[0], block.edges[block.radii > 0])
            entries += np.count_nonzero(block.radii) * shape[1] ** 2
    work = 20 * (front**3 + size * front**2 / 4 + 100 * entries)
    return min(dense, work), dense <= work


def newton_solver(
    design: Design,
    hessian: Hessian,
    ridge: Floats,
    errors: Floats,
    edges: tuple[Design, Hessian] | None = None,
    work: tuple[float, bool] | None = None,
) -> Operator:
    """Return a function that solves ``A x = b`` for ``A = M' hessian M + diag(ridge)``.

    ``M`` is the design's matrix. ``edges`` are a second design and Hessian, whose product is added to ``A``.
    The system is solved as far as the rounding ``errors`` of ``b`` determine the solution. With the ``work``
    that ``factor_work`` returns, the whole is factored. Without it the factor has only the diagonal of the
    edges' part, and if that too would cost more than ``MOST_WORK``, only the diagonal of all.
    """
    terms = [(design, hessian), edges] if edges else [(design, hessian)]
    cost, is_dense = work or factor_work(design)
    masses = design.diagonal(hessian.weights) + ridge
    traffic = edges[0].diagonal(edges[1].weights) if edges else 0.0
    diagonal = masses + traffic
    bounded_ridge = ridge + 1e-24 * masses  # which bounds the step itself
    # A coefficient that nothing depends on stays where it is.
    scales = 1 / np.sqrt(np.where(diagonal > 1e-280, diagonal, np.inf))
    precondition: Operator = partial(np.multiply, scales**2)
    if cost <= MOST_WORK:
        # The first term keeps what the data leave undetermined from drifting. The second covers rounding.
        damping = 1e-11 * masses + 1e-15 * (8 + len(ridge) ** 0.5) * diagonal
        if hessian.product or (edges and not work):
            # The factor is only near the matrix, so the steps must go on to the last digits.
            bounded_ridge = ridge + damping
            damping = damping + (0.0 if work else traffic)
        gram = design.gram(hessian)
        if work and edges:
            gram = gram + edges[0].gram(edges[1])
        precondition = _factored(gram, ridge + damping, scales, is_dense)

    # The most that rounding in a right side amounts to, from a few draws of it. To solve for less would send
    # the step far along directions that the data leave undetermined.
    draws = errors * np.random.default_rng(0).normal(0, 16, (3, len(errors)))
    noise = sum(dot(draw, precondition(draw)) for draw in draws)

    def apply(step: Floats) -> Floats:
        """Return the product of the matrix with ``step``."""
        return sum((d.transposed @ h.times(d.matrix @ step) for d, h in terms), bounded_ridge * step)

    def solve(right: Floats) -> Floats:
        """Return the solution for ``right``, refined by conjugate gradients."""
        step = precondition(right)
        rest = right - apply(step)
        size = dot(rest, precondition(rest))
        goal = 1e-16 * max(dot(right, step), size) + noise
        if not size > goal:
            return step
        return step + conjugate_gradients(apply, rest, precondition, (goal / size) ** 0.5, 200)

    return solve


def _factored(gram: Matrix, ridge: Floats, scales: Floats, is_dense: bool) -> Operator:
    """Return the solver of ``gram + diag(ridge)``, factored with its rows and columns times ``scales``."""
    extra = ridge * scales**2 + (scales == 0)
    if not is_dense:
        solve = factor(sparse.csc_array(gram * scales * scales[:, None] + sparse.diags_array(extra)))
        return lambda residual: scales * solve(scales * residual)
    gram = sparse.csr_array(gram).toarray() if sparse.issparse(gram) else np.asarray(gram)
    factors, pivots, _ = lapack.dgetrf((gram * scales * scales[:, None] + np.diag(extra)).T, overwrite_a=True)
    return lambda residual: scales * lapack.dgetrs(factors, pivots, scales * residual)[0]
