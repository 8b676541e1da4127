"""A regression set up on some rows: all that a choice of gamma needs, on the data or on a fold of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.dispersion import Dispersion
from fusionkit._models.regression.linear import Linear, UnitRegression
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.unfused import Coefficients
from fusionkit._prox.partition import Partition
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.nearest import nearest_rows
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """The problem of a regression, and how a point of its path becomes a fitted model."""

    spec: ModelSpec
    regression: Linear
    outcome: Outcome
    dispersion: Dispersion
    #: Sets the estimator's attributes from the nodes' labels, their refit, and the coefficients to report.
    adopt: Callable[[Ints, Coefficients, Floats], None]
    #: The code length of the nodes' labels, in nats.
    label_cost: Callable[[Ints], float]
    #: Whether each node is one row, which then says too little about its own coefficients to stand alone.
    fuses_rows: bool = False
    #: A cheaper problem with nearly the same path, on which the cuts are scored. ``spec`` has its pilot.
    stand_in: "Formulation | None" = None
    #: The loss of ``outcome``, less that of ``regression``.
    constant: float = 0.0

    def refit(self, partition: Partition, averages: Floats) -> Coefficients:
        """The fit without fusion in which each cluster has one value."""
        return self.regression.coefficients(partition, averages)

    def reported(self, point: Floats) -> Floats:
        """The coefficients of the regression at a point of the problem."""
        return point

    def bic(self, partition: Partition, averages: Floats) -> float:
        """The scaled deviance of the refit, plus log n for each coefficient that is not held at zero."""
        eta = self.refit(partition, averages).eta
        deviance = self.dispersion.scaled_deviance(self.constant + self.regression.outcome.value(eta), eta)
        return deviance + math.log(self.dispersion.n_observations) * self.n_coefficients(averages)

    def n_coefficients(self, averages: Floats) -> int:
        """The free coefficients of the regression among the clusters' ``averages``."""
        fused = self.reported(averages)
        return fused.size if self.spec.problem.sparsity is None else int(np.count_nonzero(fused))


class FusedTerm(NamedTuple):
    """A column of the fused design: ``term`` within one cluster of ``size`` members."""

    cluster: int
    size: int
    term: str

    @property
    def name(self) -> str:
        return f"{self.term}[cluster {self.cluster}]"


class FusedDesign(NamedTuple):
    """The columns of the regression on the clusters, with the coefficients that the fit found for them."""

    fused: sparse.csr_array
    fused_terms: list[FusedTerm]
    shared: Floats
    shared_names: list[str]
    coefficients: Floats
    #: The unit of each row, if units have intercepts of their own that are in no column.
    absorbed: Ints | None = None
    #: What a reader of the summary must know about the columns.
    note: str = ""


def memberships(nodes: Ints, labels: Ints, masses: Floats) -> sparse.csr_array:
    """An indicator of the cluster of each row's node. The node -1 is in all, by their share of ``masses``."""
    indicators = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    shares = sparse.csr_array(np.bincount(labels, masses)[None, :] / masses.sum())
    return sparse.vstack([indicators, shares], format="csr")[nodes]


def by_cluster(
    members: sparse.csr_array, columns: Floats, names: list[str], sizes: Ints
) -> tuple[sparse.csr_array, list[FusedTerm]]:
    """Each of ``columns`` within each cluster, cluster by cluster."""
    blocks = sparse.hstack([members * column[:, None] for column in columns.T], format="csc")
    order = np.arange(blocks.shape[1]).reshape(len(names), -1).T.ravel()
    terms = [FusedTerm(cluster, int(size), name) for cluster, size in enumerate(sizes) for name in names]
    return blocks[:, order].tocsr(), terms


def with_copies_alike(regression: UnitRegression, rows: Rows) -> UnitRegression:
    """A regression whose nodes are ``rows``, in which copies of a row start from the very same estimate.

    A path would otherwise start at the gamma that fuses their rounding errors.
    """
    _, firsts, copies = np.unique(rows.condensed()[1], return_index=True, return_inverse=True)
    return replace(regression, first=regression.first[firsts[copies]])


def layout_of(first: Floats, nodes: Any, terms: list[str], places: Ints | None = None) -> Layout:
    """The named first estimates. If the nodes are rows, ``places`` is -1 for those that were left out."""
    if places is None:
        return Layout.whole(Data(first, (nodes, tuple(terms))))
    values = np.where(places[:, None] < 0, np.nan, first[places])
    return Layout(Data(values, (nodes, tuple(terms))), (np.flatnonzero(places >= 0), np.arange(len(terms))))


def nodes_or_nearest(rows: Rows, node_of: Ints, fitted: Floats, places: Floats) -> Ints:
    """The node of each row: ``node_of`` it if it was given to ``fit``, and else the nearest to its place."""
    nodes = np.full(len(rows), -1) if rows.source is None else node_of[rows.source]
    if (lacking := nodes < 0).any():
        nodes[lacking] = nearest_rows(fitted, places[lacking], "euclidean")
    return nodes


def side_by_side(graphs: Sequence[Graph]) -> Graph:
    """One graph of which each of ``graphs`` is a part, with no edge between them."""
    starts = np.cumsum([0, *(graph.n_nodes for graph in graphs)])
    edges = np.vstack([graph.edges + start for graph, start in zip(graphs, starts, strict=False)])
    return Graph(int(starts[-1]), edges, np.concatenate([graph.weights for graph in graphs]))


def graph_among(graph: Graph, kept: Ints) -> tuple[Graph, Ints]:
    """The graph on the ``kept`` nodes, and the place among those of every node.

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
