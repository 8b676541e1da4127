"""Solvers of symmetric positive definite systems, and what a graph's factorisation would cost."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from fusionkit._utils.types import Floats, Ints

Operator = Callable[[Floats], Floats]


def conjugate_gradients(
    apply: Operator, right: Floats, precondition: Operator, reduction: float, limit: int
) -> Floats:
    """Return an approximate solution of ``apply(x) = right``.

    It starts from zero, and stops after ``limit`` steps or once the preconditioned residual has fallen by the
    factor ``reduction``.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = dot(residual, direction)
    goal = size * reduction**2
    for _ in range(limit):
        if not size > goal:
            break
        image = apply(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        solution += size / curvature * direction
        residual -= size / curvature * image
        search = precondition(residual)
        size, before = dot(residual, search), size
        direction = search + size / before * direction
    return solution


def dot(left: Floats, right: Floats) -> float:
    """Return the sum of the products of two arrays' entries.

    It avoids BLAS, whose sum depends on the thread count, and whose idle threads hold on to the cores.
    """
    return float(np.einsum("i,i->", left.ravel(), right.ravel()))


def length(vector: Floats) -> float:
    """Return the Euclidean length of an array's entries, also where its square would overflow."""
    if (square := dot(vector, vector)) < math.inf:
        return math.sqrt(square)
    unit = float(np.abs(vector).max())
    return unit * math.sqrt(dot(vector / unit, vector / unit)) if unit < math.inf else unit


def laplacian(n_nodes: int, edges: Ints, conductance: Floats, diagonal: Floats) -> sparse.csc_array:
    """Return the sparse matrix ``diag(diagonal) + D' diag(conductance) D``."""
    i, j, nodes = edges[:, 0], edges[:, 1], np.arange(n_nodes, dtype=np.int32)
    total = diagonal + np.bincount(i, conductance, n_nodes) + np.bincount(j, conductance, n_nodes)
    entries = np.concatenate([-conductance, -conductance, total])
    where = np.concatenate([i, j, nodes]), np.concatenate([j, i, nodes])
    return sparse.csc_array((entries, where), shape=(n_nodes, n_nodes))


def local_positions(n_nodes: int, edges: Ints) -> Ints:
    """Return a new position for each node that keeps it near its neighbours (reverse Cuthill-McKee)."""
    pattern = sparse.csr_array((np.ones(len(edges), bool), edges.T), shape=(n_nodes, n_nodes))
    positions = np.empty(n_nodes, np.int32)
    positions[reverse_cuthill_mckee(pattern + pattern.T, symmetric_mode=True)] = np.arange(n_nodes)
    return positions


def separator_size(n_nodes: int, edges: Ints) -> float:
    """Return the size of a typical cut of the graph, whose cube is about the work of a factorisation."""
    if not len(edges):
        return 0.0
    ends = np.sort(local_positions(n_nodes, edges)[edges], axis=1)
    first = np.arange(n_nodes)
    np.minimum.at(first, ends[:, 1], ends[:, 0])
    return float(np.mean(np.arange(n_nodes) - first))


def factor(matrix: sparse.csc_array) -> Operator:
    """Return the solver of a sparse symmetric positive definite system, for any number of right sides."""
    options = {"SymmetricMode": True}
    try:
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise np.linalg.LinAlgError("The system is singular.") from error
