"""Part a graph's nodes into shards of about equal work, with few edges between them.

Stars of neighbours are merged until the graph is small. That graph is halved along its smoothest vector,
again and again, and on the way back each node moves to the shard that holds most of its neighbours.

References
----------
- After Karypis and Kumar (1998), for the multilevel scheme.
"""

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.contraction import BlockContraction
from fusionkit._prox.kernels.components import aggregate
from fusionkit._prox.linalg.solvers import local_positions
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints

_COARSEST = 100  # nodes for each shard
_LARGEST_STAR = 0.05  # of a shard's work
_IMBALANCE = 1.1
_SMOOTHING_STEPS, _SWEEPS = 100, 3


def partition_nodes(n_nodes: int, edges: Ints, n_shards: int) -> tuple[Ints, Ints]:
    """Return the shard of each node, and an order of the nodes that keeps shards and neighbours together."""
    graph = Block(0, edges, np.ones(len(edges)))
    work = 1.0 + np.bincount(graph.edges.ravel(), minlength=n_nodes)
    shards, order = _multilevel(graph, work, n_shards)
    shards = _without_gaps(shards)
    return shards, order[np.argsort(shards[order], kind="stable")]


def edge_owners(heads: Ints, tails: Ints) -> Ints:
    """Return the shard that owns each edge, given the shards of its ends.

    Of any two shards, one takes all the edges between them, and so all the ghosts.
    """
    return np.where((heads + tails) % 2 == (heads < tails), heads, tails)


def _multilevel(graph: Block, work: Floats, n_shards: int) -> tuple[Ints, Ints]:
    """Return the shard of each node and an order of the nodes, found on a coarser graph and then refined."""
    n, even = len(work), work.sum() / n_shards
    stars = _stars(graph, work, _LARGEST_STAR * even) if n > _COARSEST * n_shards else np.arange(n)
    if stars.max() + 1 > 0.9 * n:
        order = np.argsort(local_positions(n, graph.edges))
        shards = np.empty(n, np.int32)
        shards[order] = _halved(_among(graph, order, n), work[order], n_shards)
    else:
        coarse = BlockContraction.of(graph, Partition((stars,)), (n,)).coarse
        shards, order = _multilevel(coarse, np.bincount(stars, work), n_shards)
        shards, order = shards[stars], np.argsort(np.argsort(order)[stars])
    _refine(graph.edges, graph.radii, work, shards, np.bincount(shards, work, n_shards), _IMBALANCE * even)
    return shards, order


def _stars(graph: Block, work: Floats, most: float) -> Ints:
    """Return labels that group the nodes into stars along strong edges, each within ``most`` work.

    A star with more work is left as single nodes.
    """
    n = len(work)
    stars = aggregate(n, graph.edges, graph.radii >= graph.radii.sum() / max(len(graph.radii), 1))
    return _without_gaps(np.where(np.bincount(stars, work)[stars] > most, n + np.arange(n), stars))


def _without_gaps(labels: Ints) -> Ints:
    """Return ``labels`` renumbered 0..K-1, in the same order."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


def _among(graph: Block, nodes: Ints, n: int) -> Block:
    """Return the edges of ``graph`` that join two of ``nodes``, renumbered by their places in that list."""
    places = np.full(n, -1)
    places[nodes] = np.arange(len(nodes))
    edges = places[graph.edges]
    inside = edges.min(axis=1) >= 0
    return Block(0, edges[inside], graph.radii[inside])


def _halved(graph: Block, work: Floats, n_shards: int) -> Ints:
    """Return the shard of each node, by recursive bisection along a smooth ordering of the nodes.

    The nodes come in a rough order, which random walks smooth.
    """
    n = len(work)
    if n_shards == 1 or n < 2:
        return np.zeros(n, np.int32)
    (heads, tails), line = graph.edges.T, np.linspace(-1, 1, n)
    degrees = 1e-9 + graph.degrees((n,), graph.radii)
    for _ in range(_SMOOTHING_STEPS):
        flows = graph.radii * (line[heads] - line[tails])
        line -= 0.7 * (np.bincount(heads, flows, n) - np.bincount(tails, flows, n)) / degrees
        line -= np.average(line, weights=degrees)
        line /= np.abs(line).max() or 1.0
    order, half = np.argsort(line, kind="stable"), n_shards // 2
    middles = np.cumsum(work[order]) - work[order] / 2
    cut = np.clip(np.searchsorted(middles, work.sum() * half / n_shards), 1, n - 1)
    shards = np.empty(n, np.int32)
    for nodes, first, count in ((order[:cut], 0, half), (order[cut:], half, n_shards - half)):
        shards[nodes] = first + _halved(_among(graph, nodes, n), work[nodes], count)
    return shards


@kernel
def _refine(edges: Ints, counts: Floats, work: Floats, shards: Ints, loads: Floats, most: float) -> None:
    """Move each border node, in place, to the shard that it has most edges to, if that has room."""
    n, ties = len(work), np.zeros(len(loads))
    least = 2 * loads.mean() - most
    for _ in range(_SWEEPS):
        last = np.full(n, -2, np.int64)  # a linked list of the edge ends at each border node
        for edge in range(len(edges)):
            if shards[edges[edge, 0]] != shards[edges[edge, 1]]:
                last[edges[edge, 0]] = last[edges[edge, 1]] = -1
        earlier = np.empty(2 * len(edges), np.int64)
        for end in range(2 * len(edges)):
            node = edges[end >> 1, end & 1]
            if last[node] > -2:
                earlier[end], last[node] = last[node], end
        for node in range(n):
            if last[node] < 0 or loads[shards[node]] - work[node] < least:
                continue
            current, best, end = shards[node], shards[node], last[node]
            ties.fill(0)
            while end >= 0:
                ties[shards[edges[end >> 1, 1 - (end & 1)]]] += counts[end >> 1]
                end = earlier[end]
            for other in range(len(loads)):
                if ties[other] > ties[best] and loads[other] + work[node] <= most:
                    best = other
            shards[node] = best
            loads[current] -= work[node]
            loads[best] += work[node]
