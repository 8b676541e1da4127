"""The nodes whose coefficients fuse: their graphs, and their clusters."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fusionkit._fitting.regression import indicators
from fusionkit._graphs.graph import Graph
from fusionkit._utils.types import Floats, Ints


def memberships(nodes: Ints, labels: Ints, masses: Floats) -> sparse.csr_array:
    """Return an indicator of the cluster of each of ``nodes``, which have these ``labels`` and ``masses``.

    The node -1 is unknown, and belongs to every cluster by that cluster's share of the masses.
    """
    shares = sparse.csr_array(np.bincount(labels, masses)[None, :] / masses.sum())
    return sparse.vstack([indicators(labels), shares], format="csr")[nodes]


def side_by_side(graphs: Sequence[Graph]) -> Graph:
    """Return one graph of which each of ``graphs`` is a part, with no edge between the parts."""
    starts = np.cumsum([0, *(graph.n_nodes for graph in graphs)])
    edges = np.vstack([graph.edges + start for graph, start in zip(graphs, starts, strict=False)])
    return Graph(int(starts[-1]), edges, np.concatenate([graph.weights for graph in graphs]))


def graph_among(graph: Graph, kept: Ints) -> tuple[Graph, Ints]:
    """Return the graph on the ``kept`` nodes, and for every node its place among those.

    Each other node is merged into the kept one that is fewest edges away, so that no path is cut. It has the
    place -1 if there is none.
    """
    places = np.full(graph.n_nodes + 1, -1)
    places[kept] = np.arange(len(kept))
    search = dijkstra(
        graph.adjacency(), indices=kept, unweighted=True, min_only=True, return_predecessors=True
    )
    places = places[np.maximum(search[2], -1)]
    ends = places[graph.edges]
    reached = ends.min(axis=1) >= 0
    return Graph(len(kept), ends[reached], graph.weights[reached]), places


def first_members(labels: Ints) -> Ints:
    """Return the place of the first member of each cluster."""
    return np.unique(labels, return_index=True)[1]
