"""Eigenvectors and axes, for the models that embed. No sign depends on the linear algebra library."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import LinearOperator, eigsh, svds
from sklearn.utils.extmath import svd_flip

from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._prox.linalg.cones import row_dots
from fusionkit._spec.scaling import column_moments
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


def standardized(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the columns' means, their standard deviations (1 if constant), and the standardised rows."""
    means, scales = column_moments(values, None)
    return means, scales, (values - means) / scales


def explained_variance(scores: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Return the variance of each column of ``scores``, and its share of that of the centred ``rows``."""
    squares = np.sum(scores**2, axis=0)
    return squares / max(len(rows) - 1, 1), squares / (np.vdot(rows, rows) or 1.0)


def with_fixed_signs(columns: Floats) -> Floats:
    """Return the columns, each multiplied by the sign of its largest entry."""
    return svd_flip(columns.copy(), None)[0]


def singular_axes(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the ``count`` leading singular triples: left vectors as rows, values, right vectors as rows.

    The largest entry of each right vector is positive. Zeros make up the count if the matrix is too small.
    """
    if min(matrix.shape) > max(DENSE_UP_TO, 4 * count) and count and matrix.any():
        left, values, right = svds(matrix, count, random_state=0)
    else:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    left, right = svd_flip(left, right, u_based_decision=False)
    leading = np.eye(count, len(values))[:, np.argsort(np.argsort(-values, kind="stable"))]
    return leading @ left.T, leading @ values, leading @ right


def whitening(covariance: Floats) -> Floats:
    """Return the symmetric inverse square root of ``covariance``. It sends directions of no variance to 0."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def directions(rows: Floats) -> Floats:
    """Return the rows at unit length. A row of zeros gets the direction of (1, ..., 1)."""
    rows = rows + (row_dots(rows, rows) == 0)
    return rows / np.sqrt(row_dots(rows, rows))


def firmer_at_long_rows(graph: Graph, rows: Floats) -> Graph:
    """Return the graph with each weight times ``sqrt(s_i * s_j)``, for ``s = (1 + ||x||^2 / mean) / 2``.

    A long row holds to its own direction, so on plain weights a few such rows would pass for clusters.
    """
    squares = row_dots(rows, rows)[:, 0]
    sizes = (1 + squares / (squares.mean() or 1.0)) / 2
    return Graph(graph.n_nodes, graph.edges, graph.weights * np.sqrt(sizes[graph.edges].prod(axis=1)))


def with_agreeing_signs(rows: Floats, graph: Graph) -> Floats:
    """Return the rows, some of them negated, so that neighbours have a positive inner product.

    That holds along the spanning tree of ``graph`` whose edges join the most nearly parallel rows.
    """
    n, unit, (heads, tails) = len(rows), directions(rows), graph.edges.T
    costs = 2 - np.abs(row_dots(unit[heads], unit[tails])[:, 0])
    heads, tails = minimum_spanning_tree(sparse.csr_array((costs, (heads, tails)), (n, n))).nonzero()
    # Node i + n is row i negated. Linking the nodes that agree leaves two mirror images of each tree.
    crossing = n * (row_dots(unit[heads], unit[tails])[:, 0] < 0)
    images = component_labels(2 * n, np.r_[heads, heads + n], np.r_[tails + crossing, tails + n - crossing])
    return rows * np.sign(images[n:] - images[:n])[:, None]
