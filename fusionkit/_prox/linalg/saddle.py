"""The saddle-point system ``H x + D' z = forces``, ``D x - C z = misses``, for any sparse ``D``.

``H`` has one block for each node, and the compliance ``C`` one for each row of ``D``.

References
----------
- Bjorck (1996). Numerical methods for least squares problems.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._prox.kernels.band import eliminate, substitute
from fusionkit._prox.linalg.solvers import factor, separator_size
from fusionkit._utils.types import Floats, Ints

#: From forces shaped like ``x`` and misses shaped like ``z``, to ``x`` and ``z``.
Solve = Callable[[Floats, Floats], tuple[Floats, Floats]]

_WIDEST_BAND = 32  # columns that a row spans
_UNROLLED_BAND = 3  # that of second and third differences
#: No row is made stiffer than this many times the mean mass, which rounding would lose beside it.
_STIFFEST = 1e12


class Compliance(NamedTuple):
    """The matrix ``C = diag(diagonal) + normal normal'`` by which an edge's dual moves its difference.

    There is one for each row. ``diagonal`` may have one column.
    """

    diagonal: Floats
    normal: Floats | None = None


class Saddle(ABC):
    """The saddle-point system ``H x + D' z = forces``, ``D x - C z = misses``, with ``width`` columns."""

    def __init__(self, matrix: sparse.csr_array, width: int) -> None:
        """Keep the matrix ``D`` and the number of columns of the unknowns."""
        self.matrix, self.width = matrix, width

    @staticmethod
    def of(matrix: sparse.csr_array, width: int) -> "Saddle":
        """Return the banded or sparse system, whichever suits ``matrix``, which has no empty row."""
        first, last = _spans(matrix)
        is_staircase = np.bincount(first).max(initial=0) <= 1 and np.all(last - first < _WIDEST_BAND)
        return (BandedSaddle if is_staircase else SparseSaddle)(matrix, width)

    @property
    @abstractmethod
    def n_bytes(self) -> float:
        """About the number of bytes that a factorisation takes."""

    @abstractmethod
    def factored(self, masses: Floats, coupling: Floats | None, compliance: Compliance) -> Solve:
        """Return a function that solves the saddle-point system with ``H = diag(masses) + coupling``.

        It raises ``LinAlgError`` if the system is singular.
        """


class BandedSaddle(Saddle):
    """The banded saddle-point system, for rows of ``D`` that each start at a column of their own.

    Such rows are independent however stiff they are.

    The whole system is factored, with pivoting. Eliminating either half would square the condition number,
    which for differences of order ``k`` is the ``k``-th power of the distance between knots.
    """

    def __init__(self, matrix: sparse.csr_array, width: int) -> None:
        """Interleave the nodes and the rows of ``matrix``, so that the system is banded."""
        super().__init__(matrix, width)
        n, (first, last) = matrix.shape[1], _spans(matrix)
        order = np.argsort(np.concatenate([np.arange(n), (first + last) / 2 + 0.25]), kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        entries = matrix.tocoo()
        self._ends, self._values = (places[n + entries.row], places[entries.col]), entries.data
        self._band = int(np.abs(self._ends[0] - self._ends[1]).max(initial=1)) * width
        self._nodes, self._rows = np.split(places[:, None] * width + np.arange(width), [n])
        self._size = len(places) * width

    @property
    def n_bytes(self) -> float:
        """About the number of bytes that a factorisation of the band takes."""
        return 4 * 8.0 * self._size * (3 * self._band + 1)

    @cached_property
    def _pattern(self) -> Floats:
        """The band of the system with only ``D`` and ``D'`` filled in."""
        table = np.zeros((self._size, 2 * self._band + 1))
        by_node = table.reshape(-1, self.width, table.shape[1])
        for i, j in (self._ends, self._ends[::-1]):
            by_node[i, :, self._band + (j - i) * self.width] = self._values[:, None]
        return table

    def factored(self, masses: Floats, coupling: Floats | None, compliance: Compliance) -> Solve:
        """Return a function that solves the system with ``H = diag(masses) + coupling``, by banded LU."""
        (diagonal, normal), band, width = compliance, self._band, self.width
        # Pivots are chosen well if the two diagonals are of one size.
        usual = max(_middle(masses), 1e-8 * float(masses.mean()))
        balance = max(float(np.sqrt(_middle(diagonal) * usual)), 1e-14) / usual
        middle, entries = np.empty(self._size), self._pattern
        middle[self._nodes], middle[self._rows] = balance * masses, diagonal / -balance
        if normal is not None or coupling is not None:
            entries = entries.copy()
            for i, (nodes, rows) in enumerate(zip(self._nodes.T, self._rows.T, strict=True)):
                if normal is not None:
                    entries[rows, band - i : band - i + width] -= normal * (normal[:, [i]] / balance)
                if coupling is not None:
                    entries[nodes, band - i : band - i + width] += balance * coupling[:, i]
        table, fixed = np.empty((self._size + band, 3 * band + 1)), (0,) * band * (band == _UNROLLED_BAND)
        pivots, scales = np.empty(self._size, np.int32), np.empty(self._size)
        if not eliminate(entries, middle, table, pivots, scales, fixed):
            raise np.linalg.LinAlgError("The system is singular.")

        def solve(forces: Floats, misses: Floats) -> tuple[Floats, Floats]:
            """Return the ``x`` and ``z`` with ``H x + D' z = forces`` and ``D x - C z = misses``."""
            both = np.zeros(self._size + 2 * band)
            both[self._nodes], both[self._rows] = balance * forces.reshape(-1, width), misses
            both[: self._size] *= scales
            substitute(table, pivots, both, fixed)
            return both[self._nodes].reshape(forces.shape), both[self._rows] / balance

        return solve


class SparseSaddle(Saddle):
    """The saddle-point system for any differences, which is solved through ``H + D' C^-1 D``.

    They may be redundant, so ``C`` is kept above a small bound.
    """

    @property
    def n_bytes(self) -> float:
        """About the number of bytes that a sparse factorisation takes, fill-in included."""
        links = sparse.triu(abs(self.matrix).T @ abs(self.matrix), format="coo")
        n, cut = links.shape[0], separator_size(links.shape[0], np.column_stack([links.row, links.col]))
        return 24.0 * self.width**2 * (4 * links.nnz + min(n * cut, 8 * cut**2 + 30 * n))

    def factored(self, masses: Floats, coupling: Floats | None, compliance: Compliance) -> Solve:
        """Return a function that solves the system with ``H = diag(masses) + coupling``.

        The duals are eliminated, and what remains is factored as a sparse matrix.
        """
        (diagonal, normal), matrix, width = compliance, self.matrix, self.width
        m, usual = matrix.shape[0], float(masses.mean())
        inverse = np.broadcast_to(1 / (diagonal + 1 / (_STIFFEST * usual)), (m, width))
        blocks = inverse[:, :, None] * np.eye(width)
        if normal is not None:
            pulled, entries = inverse * normal, np.arange(width)
            total = 1 + np.sum(pulled * normal, axis=1, keepdims=True)
            blocks = -pulled[:, :, None] * (pulled / total)[:, None, :]
            # From the other entries, since subtracting the entry's share would cancel.
            blocks[:, entries, entries] = inverse * (1 + (pulled * normal) @ (1 - np.eye(width))) / total
        stiffness = block_diagonal(blocks)
        wide = sparse.kron(matrix, sparse.eye_array(width), format="csr")
        hessian = sparse.diags_array(masses.ravel()) + (0 if coupling is None else block_diagonal(coupling))
        system = hessian + wide.T @ stiffness @ wide
        invert = factor(sparse.csc_array(system + sparse.diags_array(1e-15 * system.diagonal())))

        def solve(forces: Floats, misses: Floats) -> tuple[Floats, Floats]:
            """Return the ``x`` and ``z`` with ``H x + D' z = forces`` and ``D x - C z = misses``."""
            x, z = np.zeros(masses.size), -stiffness @ misses.ravel()
            for _ in range(3):  # the first pass leaves the rounding of the stiff rows in the forces
                step = invert(forces.ravel() - hessian @ x - wide.T @ z)
                x, z = x + step, z + stiffness @ (wide @ step)
            return x.reshape(forces.shape), z.reshape(-1, width)

        return solve


def block_diagonal(blocks: Floats) -> sparse.csr_array:
    """Return the sparse matrix with these square blocks along its diagonal."""
    matrix = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
    matrix.eliminate_zeros()
    return matrix


def _spans(matrix: sparse.csr_array) -> tuple[Ints, Ints]:
    """Return the first and the last column in which each row has an entry."""
    starts = matrix.indptr[:-1]
    return np.minimum.reduceat(matrix.indices, starts), np.maximum.reduceat(matrix.indices, starts)


def _middle(values: Floats) -> float:
    """Return about the median of the positive values, from a sample of them."""
    sample = values[:: 1 + len(values) // 201]
    sample = sample[sample > 0]
    if not len(sample):
        return float(values.max()) or 1e-300
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2])
