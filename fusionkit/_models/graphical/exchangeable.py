"""Symmetric matrices that no permutation within a cluster changes.

Such a matrix is, in an orthonormal basis that depends only on the clusters, one small matrix between the
clusters' means and one repeated eigenvalue within each cluster (after Archakov and Hansen 2024). So
any function of its spectrum costs only as much as that of the small matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Exchangeable:
    """A matrix that is constant on each block off the diagonal, and on each cluster's stretch of it."""

    labels: Ints
    #: The matrix in the basis of the clusters' indicators, scaled to unit length.
    between: Floats
    #: Each cluster's eigenvalue on its contrasts, which counts once less than it has members.
    within: Floats

    @classmethod
    def nearest(cls, matrix: Floats, labels: Ints) -> "Exchangeable":
        """Return the matrix of this form for ``labels`` that is nearest to any square ``matrix``."""
        sizes, sums = np.bincount(labels), Partition((labels, labels)).sum(matrix)
        between = (sums + sums.T) / (2 * np.sqrt(np.outer(sizes, sizes)))
        rest = np.bincount(labels, matrix.diagonal()) - between.diagonal()
        return cls(labels, between, np.where(sizes > 1, rest / np.maximum(sizes - 1, 1), between.diagonal()))

    def blocks(self) -> Floats:
        """Return the dense matrix with each block's value in all its cells, also those of the diagonal."""
        sizes = np.bincount(self.labels)
        values = (self.between - np.diag(self.within)) / np.sqrt(np.outer(sizes, sizes))
        return Partition((self.labels, self.labels)).expand(values)

    def full(self) -> Floats:
        """Return the matrix as a dense array."""
        matrix = self.blocks()
        matrix.flat[:: len(matrix) + 1] += self.within[self.labels]
        return matrix

    def mapped(self, function: Callable[[Floats], Floats]) -> "Exchangeable":
        """Return the matrix with ``function`` applied to its eigenvalues."""
        values, vectors = np.linalg.eigh(self.between)
        between = vectors * function(values) @ vectors.T
        return Exchangeable(self.labels, (between + between.T) / 2, function(self.within))

    def at_least(self, floor: float) -> "Exchangeable":
        """Return the nearest matrix that has no eigenvalue below ``floor``."""
        # Mostly that is the matrix itself, which a Cholesky factorisation shows at a fraction of the cost.
        excess = Exchangeable(
            self.labels, self.between - floor * np.eye(len(self.within)), self.within - floor
        )
        return self if excess.log_det() > -np.inf else self.mapped(lambda values: np.maximum(values, floor))

    def inverse(self) -> "Exchangeable":
        """Return the inverse matrix, which has the same form."""
        between = np.linalg.inv(self.between)
        return Exchangeable(self.labels, (between + between.T) / 2, 1 / self.within)

    def log_det(self) -> float:
        """Return the log determinant, or minus infinity unless the matrix is positive definite."""
        if not self.within.min() > 0:
            return -np.inf
        try:
            roots = np.linalg.cholesky(self.between).diagonal()
        except np.linalg.LinAlgError:
            return -np.inf
        return float(2 * np.log(roots).sum() + (np.bincount(self.labels) - 1) @ np.log(self.within))

    @property
    def n_parameters(self) -> int:
        """The number of free values: one per pair of clusters, and one more per cluster of several."""
        sizes = np.bincount(self.labels)
        return len(sizes) * (len(sizes) + 1) // 2 + int(np.count_nonzero(sizes > 1))
