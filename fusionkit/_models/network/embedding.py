"""From a network to coordinates for its nodes, and to the edges along which they fuse."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import eigsh

from fusionkit._graphs.graph import Graph
from fusionkit._prox.block import Block
from fusionkit._utils.types import Floats, Ints

_DENSE_UP_TO = 500
_ROUND_OFF = 1e-9  # of the largest eigenvalue
#: The edges that a node keeps.
_HEAVIEST, _SAMPLED = 10, 20
#: In a clique the median edge has no length, and among faint communities it runs between two of them.
_BANDWIDTHS = 1e-3, 0.25
#: Beyond this many modes distances concentrate, and the widest bandwidth narrows with them.
_FEW_MODES = 8
_TAIL = 1e-3
#: Of the edge of the noise: a mode below this is faint. A few such say nothing of any that have sunk.
_FAINT, _FEW_FAINT = 1.12, 3
#: As a share of the best modularity that the modes allow: a weaker mode shows structure at many scales.
_DETAIL = 0.8


class Spectrum(NamedTuple):
    """The leading eigenvectors times their positive eigenvalues, and how many of them mark communities."""

    columns: Floats
    rank: int


def regularised_spectrum(adjacency: sparse.csr_array, count: int) -> Spectrum:
    """At most ``count`` modes of a connected network's ``A_ij / sqrt((d_i + tau) * (d_j + tau))``.

    Without ``tau``, the leading modes of a sparse network only mark its dangling trees. If an edge leads on
    to ``c`` others and ``tau = c - 1``, a random network's modes end at ``c ** -0.5``, and those above are
    the negative ones of the Bethe Hessian (Saade et al. 2014; Dall'Amico et al. 2021).

    The first k modes allow a modularity of about the sum of all but the first eigenvalue, over k. Where modes
    stand above noise at many scales, as in most real networks, they count until this value stops rising,
    and then up to the widest gap between two eigenvalues.
    """
    if (n := adjacency.shape[0]) == 1:
        return Spectrum(np.ones((1, 1)), 1)
    weights = adjacency.data / adjacency.data.max()
    adjacency = sparse.csr_array((weights, adjacency.indices, adjacency.indptr), (n, n))
    degrees, typical_weight = adjacency.sum(axis=1), weights @ weights / weights.sum()
    branching = max((degrees @ degrees / (weights @ weights) - 1) * _onward_share(adjacency, degrees), 1.0)
    scaling = sparse.diags_array((degrees + typical_weight * (branching - 1)) ** -0.5)
    matrix = scaling @ adjacency @ scaling
    if n <= max(_DENSE_UP_TO, 4 * count):
        values, vectors = linalg.eigh(matrix.toarray(), driver="evd")
    else:
        values, vectors = eigsh(matrix, count, which="LA", v0=np.random.default_rng(0).random(n), tol=1e-10)
    order = np.argsort(-values)[: min(count, np.count_nonzero(values > _ROUND_OFF * values.max()))]
    values = values[order]
    # In a dense network the modes explain much of each entry, and only the rest is noise.
    unexplained = np.maximum(1 - np.cumsum(values**2) / (matrix.data @ matrix.data), 0)
    noise = np.sqrt(unexplained / branching) * (1 + n ** (-2 / 3))  # by which its edge fluctuates
    rank = 1 + int(np.flatnonzero(values > noise).max(initial=0))
    n_faint = int(np.count_nonzero((values < _FAINT * noise)[1:rank]))
    rank += n_faint if n_faint > _FEW_FAINT else 0  # about as many more have sunk into the noise
    modularity = np.max((np.cumsum(values) - values[0]) / np.arange(1, len(values) + 1))
    if np.any(values[:rank] < _DETAIL * modularity):
        least, gaps = np.count_nonzero(values > modularity), -np.diff(values, append=values[-1])
        rank = int(least + np.argmax(gaps[least - 1 : rank]))
    return Spectrum(vectors[:, order] * values, rank)


def _onward_share(adjacency: sparse.csr_array, degrees: Floats) -> float:
    """Return how fast walks that never turn back multiply at their third step, as a share of their second.

    It is about 1 in a random network, and far less where hubs lead mostly to dead ends.
    """
    edges = adjacency.tocoo()
    before, after = degrees[edges.row] - edges.data, degrees[edges.col] - edges.data
    one, two, three = edges.data.sum(), edges.data @ after, edges.data @ (before * after)
    return min(three * one / two**2, 1.0) if two > 0 else 1.0


def fusion_graph(network: Graph, points: Floats) -> Graph:
    """A connected network's edges, lighter where their ends lie apart, and thinned where they are many."""
    n, (heads, tails) = network.n_nodes, network.edges.T
    squares = Block(0, network.edges, network.weights).lengths(points) ** 2
    narrowest, widest = _BANDWIDTHS
    squares /= np.clip(np.median(squares), narrowest, widest * min(_FEW_MODES / points.shape[1], 1) ** 0.5)
    # The tail keeps the edges between communities in proportion, and they decide the top of the tree.
    weights = network.weights / network.weights.mean() * (np.exp(-squares) + _TAIL / (1 + squares))
    forest = minimum_spanning_tree(sparse.csr_array((-weights, (heads, tails)), (n, n)))
    shares = _thinned(np.r_[heads, tails], np.tile(weights, 2)).reshape(2, -1).mean(axis=0)
    return Graph(n, network.edges, weights * np.maximum(shares, forest[heads, tails] != 0))


def _thinned(nodes: Ints, weights: Floats) -> Floats:
    """For how many of its node's edges each stands. The heaviest stay, and of the rest an even sample."""
    order, degrees = np.lexsort((-weights, nodes)), np.bincount(nodes)
    ranks = np.arange(len(nodes)) - np.repeat(np.cumsum(degrees) - degrees + _HEAVIEST, degrees)
    strides = np.repeat(np.maximum((degrees - _HEAVIEST) / _SAMPLED, 1), degrees)
    is_sampled = np.floor((ranks + 1) / strides + 0.5) > np.floor(ranks / strides + 0.5)
    shares = np.empty(len(nodes))
    shares[order] = np.where(ranks < 0, 1, strides * is_sampled)
    return shares
