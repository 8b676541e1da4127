"""The nodes whose coefficients fuse: their names, their graphs, and the node of each row."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fusionkit._fitting.regression import indicators
from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.rows import Rows
from fusionkit._spec.layout import Layout
from fusionkit._spec.nearest import search_rows
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints


def layout_of(first: Floats, nodes: Iterable[Hashable], terms: Sequence[str]) -> Layout:
    """Return the layout that names the rows of the estimates ``first`` by nodes, and its columns by terms."""
    return Layout.whole(Data(first, (tuple(nodes), tuple(terms))))


def layout_of_rows(first: Floats, rows: Rows, given: Rows, terms: Sequence[str]) -> Layout:
    """Return the layout for nodes that are ``rows``, with an empty row for each other one of ``given``."""
    values = np.full((len(given), len(terms)), np.nan)
    values[rows.source] = first
    return Layout(Data(values, (given.X.names[0], tuple(terms))), (rows.source, np.arange(len(terms))))


def nodes_or_nearest(rows: Rows, known: Ints, fitted: Floats, places: Floats) -> Ints:
    """Return the node of each row: its entry of ``known``, or else the ``fitted`` place nearest to its own.

    ``known`` has an entry for each row given to ``fit``, which is -1 if that row has no node.
    """
    nodes = np.r_[known, -1][rows.source]
    if (lacking := nodes < 0).any():
        nodes[lacking] = search_rows(fitted, places[lacking])[0]
    return nodes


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
    if np.array_equal(kept, np.arange(graph.n_nodes)):
        return graph, places[:-1]
    search = dijkstra(
        graph.adjacency(), indices=kept, unweighted=True, min_only=True, return_predecessors=True
    )
    places = places[np.maximum(search[2], -1)]
    ends = places[graph.edges]
    reached = ends.min(axis=1) >= 0
    return Graph(len(kept), ends[reached], graph.weights[reached]), places
