"""The random walk among near rows, and its eigenvectors (Coifman and Lafon 2006)."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, aslinearoperator, splu

from fusionkit._graphs.edges import nearest_neighbors
from fusionkit._graphs.space import Space
from fusionkit._models.axes import leading_eigenpairs, scaled_on_both_sides, with_fixed_signs
from fusionkit._utils.types import Floats

#: After this many restarts of Lanczos' method, a sparse factorisation is the faster way.
_LANCZOS_RESTARTS = 30


def walk_weights(
    space: Space, n_neighbors: int, bandwidth: float, alpha: float, least_scale: float = 0.0
) -> tuple[sparse.csr_array, Floats, Floats]:
    """Return the weights ``f_i K_ij f_j`` of the walk among distinct rows, the scales s and the factors f.

    ``K_ij = exp(-d_ij^2 / (s_i s_j))`` where either row is among the other's neighbours. ``s_i`` is
    ``bandwidth`` times the median distance to those, and at least ``least_scale`` times the mean of all such.
    ``f_i`` is the number of copies of row i, over its kernel density to the power ``alpha``.
    """
    neighbors = nearest_neighbors(space, n_neighbors)
    links, scales = neighbors.links(), bandwidth * np.median(neighbors.distances, axis=1)
    scales = np.maximum(scales, least_scale * scales.mean() + np.finfo(float).tiny)
    exponents = (links.lengths / scales[links.heads]) * (links.lengths / scales[links.tails])
    kernel = links.matrix(space.n_sites, np.exp(-exponents))
    kernel = kernel.maximum(kernel.T) + sparse.eye_array(space.n_sites)
    copies = np.bincount(space.site_of)
    factors = copies / (kernel @ copies) ** alpha
    return scaled_on_both_sides(kernel, factors), scales, factors


def walk_spectrum(weights: sparse.csr_array, count: int) -> tuple[Floats, Floats]:
    """Return the leading eigenvalues and right eigenvectors of the walk, without the constant vector.

    Each connected component but the first gives an eigenvalue of 1, and up to ``count`` others follow. The
    vectors are columns, with unit variance under the stationary distribution.
    """
    degrees = weights.sum(axis=1)
    n, roots = len(degrees), np.sqrt(degrees / degrees.sum())
    symmetric, identity = scaled_on_both_sides(weights, degrees**-0.5), sparse.eye_array(n)
    # Lanczos misses copies of a repeated eigenvalue, so those of the components are projected out.
    n_parts, parts = connected_components(weights, directed=False)
    masses = np.sqrt(np.bincount(parts, roots**2))
    known = aslinearoperator(sparse.csr_array((roots / masses[parts], (np.arange(n), parts))))
    rest, count = aslinearoperator(identity) - known @ known.T, min(count, n - n_parts)
    try:
        vectors = leading_eigenpairs(rest @ aslinearoperator(symmetric + identity), count, _LANCZOS_RESTARTS)[
            1
        ]
    except ArpackNoConvergence:
        # Lanczos is slow on thin manifolds, which are just the graphs that have sparse factors.
        shifted = ((1 + 1e-9) * identity - symmetric).tocsc()
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        vectors = leading_eigenpairs(rest @ LinearOperator((n, n), factors.solve) @ rest, count)[1]
    values = np.minimum(np.sum(vectors * (symmetric @ vectors), axis=0), 1.0)
    # Indexing keeps these exactly constant on each component, where rounding would pass for structure.
    contrasts = (linalg.null_space(masses[None]) / masses[:, None])[parts]
    return np.r_[np.ones(n_parts - 1), values], with_fixed_signs(np.c_[contrasts, vectors / roots[:, None]])
