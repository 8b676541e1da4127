"""From a connected network to coordinates for its nodes, and to the edges along which they fuse.

The section ``ablations`` of benchmarks/networks_and_sequences.py shows what the constants earn.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from fusionkit._graphs.graph import Graph
from fusionkit._models.axes import directions, leading_eigenpairs, scaled_on_both_sides, with_fixed_signs
from fusionkit._prox.block import Block
from fusionkit._utils.types import Floats

SMOOTHING_STEPS = 10
#: An edge's weight is divided by a power of this plus its squared length.
LEAST_SQUARED_LENGTH = 0.1
#: If many eigenvalues are above noise, but most by less than this factor, as many again have sunk into it.
FAINT = 1.12
#: The number of a node's edges that fuse, if it has more.
MOST_EDGES = 30
#: At most this many edges of the average node count as heavy.
HEAVY_PER_NODE = 6


def tempered(adjacency: sparse.csr_array) -> sparse.csr_array:
    """Return the network with the weights ``log(1 + w / s)``, lest a few heavy edges hide the communities.

    ``s`` is the median weight, or in a dense network the least of the heavy ones. Weights below it
    keep their proportions, nearly.
    """
    falling = np.sort(adjacency.data)[::-1]
    unit = falling[min(len(falling) // 2, HEAVY_PER_NODE * adjacency.shape[0])] if len(falling) else 1.0
    return (adjacency / unit).log1p()


def regularised_spectrum(adjacency: sparse.csr_array, count: int) -> tuple[Floats, int]:
    """Return up to ``count`` eigenvectors times their positive eigenvalues, and how many are above noise.

    The matrix is ``A_ij / sqrt((d_i + tau) * (d_j + tau))``. Without ``tau``, the leading eigenvectors of a
    sparse network only mark its dangling trees. If an edge leads on to ``c`` others and ``tau = c - 1``, a
    random network's eigenvalues end at ``c ** -0.5``, and those above are the negative ones of the Bethe
    Hessian (Saade et al. 2014; Dall'Amico et al. 2021). The first always counts.
    """
    if (n := adjacency.shape[0]) == 1:
        return np.ones((1, 1)), 1
    degrees, squares = adjacency.sum(axis=1), adjacency.data @ adjacency.data
    branching = max((degrees @ degrees / squares - 1) * _onward_share(adjacency, degrees), 1.0)
    matrix = scaled_on_both_sides(adjacency, (degrees + squares / degrees.sum() * (branching - 1)) ** -0.5)
    values, vectors = leading_eigenpairs(matrix, count)
    # In a dense network the eigenvectors explain much of each entry, and only the rest is noise.
    unexplained = np.maximum(1 - np.cumsum(values**2) / (matrix.data @ matrix.data), 0)
    noise = np.sqrt(unexplained / branching) * (1 + n ** (-2 / 3))  # by which its edge fluctuates
    is_positive = values > 1e-9 * values[0]
    n_signals = 1 + int(np.flatnonzero(is_positive & (values > noise)).max(initial=0))
    # Followers with one edge add nothing to the Bethe Hessian, yet they make each hub a community.
    is_of_stars = 2 * np.count_nonzero(np.diff(adjacency.indptr) == 1) > n
    if is_of_stars or (2 * n_signals > count and (values < FAINT * noise)[n_signals // 2]):
        n_signals = int(is_positive.sum())
    return with_fixed_signs(vectors * values)[:, is_positive], n_signals


def _onward_share(adjacency: sparse.csr_array, degrees: Floats) -> float:
    """Return how fast walks that never turn back multiply at their third step, as a share of their second.

    It is about 1 in a random network, and far less where hubs lead mostly to dead ends.
    """
    edges = adjacency.tocoo()
    before, after = degrees[edges.row] - edges.data, degrees[edges.col] - edges.data
    one, two, three = edges.data.sum(), edges.data @ after, edges.data @ (before * after)
    return min(three * one / two**2, 1.0) if two > 0 else 1.0


def smoothed(adjacency: sparse.csr_array, columns: Floats) -> Floats:
    """Return the rows of ``columns`` at unit length, after a few steps toward a higher modularity.

    Each step adds to half of a row the mean of its neighbours' rows, less the mean over the network, and
    restores its length. That raises ``sum_ij (A_ij - d_i d_j / sum(d)) y_i' y_j``, so communities draw
    together and the detail within them fades.
    """
    points, degrees = directions(columns), adjacency.sum(axis=1)
    for _ in range(SMOOTHING_STEPS if adjacency.nnz else 0):
        points = directions(
            points / 2 + adjacency @ points / degrees[:, None] - degrees @ points / degrees.sum()
        )
    # Nodes with the same neighbours must coincide, or the path would start at the scale of their round-off.
    return points.round(12)


def fusion_weights(adjacency: sparse.csr_array, points: Floats) -> sparse.csr_array:
    """Return the network's weights, each over ``(0.1 + ||y_i - y_j||^2)^q``, and thinned where they are many.

    The power q is the root of the number of coordinates, and at least 2, since in many dimensions distances
    differ less. Of a node's edges by falling weight, an even sample of ``MOST_EDGES`` stands for all. The
    heaviest spanning tree stays, so the network stays connected.
    """
    network = Graph.from_adjacency(adjacency)
    squares = Block(0, network.edges, network.weights).lengths(points) ** 2
    divisors = (LEAST_SQUARED_LENGTH + squares) ** max(2, points.shape[1] ** 0.5)
    weights = Graph(len(points), network.edges, network.weights / divisors).adjacency()
    degrees = np.diff(weights.indptr)
    nodes = np.repeat(np.arange(len(points)), degrees)
    ranks = np.argsort(np.lexsort((-weights.data, nodes))) - weights.indptr[nodes]
    strides, sample = np.maximum(degrees / MOST_EDGES, 1)[nodes], weights.copy()
    sample.data *= strides * (ranks % strides < 1)
    return sparse.triu((sample + sample.T) / 2).maximum(-minimum_spanning_tree(-sparse.triu(weights)))
