"""The communities of a graph of nearest neighbours, which are the parts between its bottlenecks.

Any compact patch of one cloud is denser inside than between, so a block model would cut the cloud up.
The section ``other_networks`` of benchmarks/networks_and_sequences.py scores such graphs.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from fusionkit._models.axes import leading_eigenpairs, scaled_on_both_sides
from fusionkit._prox.partition import members
from fusionkit._utils.types import Ints

#: In a random network, fewer nodes than this share the least degree, if that is half the mean or more.
_LEAST_AT_FLOOR = 10
_MOST_SAMPLED = 2000  # nodes whose triangles are counted, which bounds the work
#: The transitivity of a random geometric graph in the plane (Dall and Christensen 2002).
_PLANAR_TRANSITIVITY = 1 - 3 * np.sqrt(3) / (4 * np.pi)


def is_neighbour_graph(adjacency: sparse.csr_array, labels: Ints) -> bool:
    """Return whether the network looks like one that links each of some points to its k nearest.

    Then many nodes have the least degree, k, and the mean is at most 2k. And even the edges between the
    communities ``labels`` close over twice as many triangles as the degrees lead one to expect.
    """
    degrees = np.diff(adjacency.indptr).astype(float)
    if np.count_nonzero(degrees == degrees.min()) < _LEAST_AT_FLOOR or degrees.mean() > 2 * degrees.min():
        return False
    linked, (heads, tails) = adjacency.sign(), adjacency.nonzero()
    crossing = np.flatnonzero(labels[heads] != labels[tails])
    heads, tails = (ends[crossing[:: 1 + len(crossing) // len(labels)]] for ends in (heads, tails))
    expected = degrees[heads] @ degrees[tails] * (degrees @ degrees) / degrees.sum() ** 2
    return bool(linked[heads].multiply(linked[tails]).sum() > 2 * expected)


def border_ratios(adjacency: sparse.csr_array, partitions: Iterable[Ints]) -> Iterator[float]:
    """Yield for each partition the largest ratio of a border's weight to that of a cut through either side.

    A border is the edges between two communities, and the cut is the lighter of those that halve them.

    It is under 1 if every border is a bottleneck, and over 1 where a border runs through a cloud. Borders are
    wider in more dimensions, so it is multiplied by the network's transitivity over that in the plane.
    """
    edges, linked = adjacency.tocoo(), adjacency.sign()
    sample = linked[:: 1 + adjacency.shape[0] // _MOST_SAMPLED]
    degrees = sample.sum(axis=1)
    factor = (sample @ linked * sample).sum() / (degrees @ (degrees - 1)) / _PLANAR_TRANSITIVITY
    known: dict[tuple[int, int], float] = {}
    for labels in partitions:
        labels = np.unique(labels, return_inverse=True)[1]
        parts = {(nodes[0], len(nodes)): nodes for nodes in members(labels)}
        known = {key: known.get(key) or _halving_weight(adjacency[at][:, at]) for key, at in parts.items()}
        widths = np.array(list(known.values()))
        between = sparse.triu(sparse.csr_array((edges.data, (labels[edges.row], labels[edges.col]))), 1)
        yield factor * np.max(between.data / np.minimum(widths[between.row], widths[between.col]))


def _halving_weight(adjacency: sparse.csr_array) -> float:
    """Return the weight between the halves of a network, which the median of its Fiedler vector parts.

    A single node, or a network that is not connected, gives a tiny weight.
    """
    if adjacency.shape[0] < 2 or sparse.csgraph.connected_components(adjacency)[0] > 1:
        return np.finfo(float).eps
    scales = adjacency.sum(axis=1) ** -0.5
    order = np.argsort(leading_eigenpairs(scaled_on_both_sides(adjacency, scales), 2)[1][:, -1] * scales)
    return float(adjacency[order[: len(order) // 2]][:, order[len(order) // 2 :]].sum())
