"""The leading eigenvectors of a large symmetric matrix, for the embeddings of networks and of walks."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from fusionkit._utils.types import Floats

#: Up to this order, the dense decomposition is the faster.
DENSE_UP_TO = 400


def scaled_on_both_sides(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Return the matrix whose entries are ``factors[i] * matrix[i, j] * factors[j]``."""
    return sparse.diags_array(factors) @ matrix @ sparse.diags_array(factors)


def leading_eigenpairs(
    matrix: sparse.csr_array | LinearOperator, count: int, most_restarts: int | None = None
) -> tuple[Floats, Floats]:
    """Return the ``count`` largest eigenvalues of a symmetric matrix, falling, and their vectors as columns.

    If Lanczos' method needs more than ``most_restarts``, SciPy's ``ArpackNoConvergence`` is raised.
    """
    n = matrix.shape[0]
    if n <= max(DENSE_UP_TO, 4 * count):
        values, vectors = np.linalg.eigh(matrix @ np.eye(n))
    else:
        start, width = np.random.default_rng(0).normal(size=n), 2 * count + 20
        values, vectors = eigsh(
            matrix, count, which="LA", v0=start, ncv=width, maxiter=most_restarts, tol=1e-10
        )
    return values[::-1][:count], vectors[:, ::-1][:, :count]
