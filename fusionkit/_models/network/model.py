"""The communities of one network, and their tree."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.objective import Quadratic
from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._models.axes import directions, members, with_fixed_signs
from fusionkit._models.estimator import FusionModel
from fusionkit._models.network.embedding import Spectrum, fusion_graph, regularised_spectrum
from fusionkit._results.summary import Wording, summarise_fit
from fusionkit._results.text import Summary
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import GraphLike, Options, read_graph
from fusionkit._utils.data import Data, describe_cell, describe_slices
from fusionkit._utils.memory import require_memory
from fusionkit._utils.pairwise import require_square
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Names
from fusionkit._utils.validation import check_integer
from fusionkit.selection._cut import Cut, Trees
from fusionkit.selection._selector import Selector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The eigenvectors that are sought at first, and at most if there are more communities than that.
_USUAL_MODES, _MOST_MODES = 50, 200
#: Of the largest component, shared among the clusters: the size below which another is a fragment.
_FRAGMENT = 0.1
_ASYMMETRY = 1e-6
#: Kish's effective number of edges is too small below this share of them all, and this many per node.
_HEAVY_SHARE, _HEAVY_PER_NODE = 0.2, 2
# As measured: the copies of the matrix and its edges, and of the modes.
_BYTES_PER_ENTRY, _BYTES_PER_COORDINATE = 100, 64


@with_shared_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class NetworkClustering(ClusterMixin, FusionModel):
    """Find the communities of an undirected network, by fusing its nodes along its edges.

    It minimises ``1/2 sum_i ||y_i - u_i||^2 + gamma * sum(w_ij * ||u_i - u_j||)``. The rows ``y_i`` are the
    leading eigenvectors of ``A_ij / sqrt((d_i + tau) * (d_j + tau))``, times their eigenvalues and brought to
    unit length, where ``d`` holds the degrees and ``tau`` is about that of a neighbour. So ``K = Y Y'`` is
    the two-step similarity of the nodes, without its noise and their degrees. The minimiser is ``P' Y`` for a
    doubly stochastic ``P``, with the loss ``tr(P' K P - 2 K P + K) / 2``, after Donnat and Holmes. They fuse
    the columns of ``P`` itself, which takes ``n * n`` unknowns.

    Communities are groups that are denser inside than between: the sides of a bipartite network are not.
    With neither ``n_clusters`` nor ``gamma``, each connected component has one community for each of its
    eigenvectors that count. Components never fuse. Unless ``gamma`` is given, isolated nodes are left out
    with a warning, and with ``n_clusters`` so are components of less than a tenth of the largest one's nodes
    over that count. ``min_cluster_size`` sets that size instead.

    Parameters
    ----------
    {strength}
    n_components : int, optional
        The most eigenvectors of each connected component. By default, those that stand above the noise of a
        random network, up to 200, less any that only mark detail within communities. ``n_clusters`` adds as
        many as it needs. With only one, a component is one point.
    graph : Graph or matrix of weights, optional
        The pairs that fuse. By default the network's own edges, weighted by a Gaussian of ``y_i - y_j``.
        A node with more than 30 keeps its 10 heaviest, and an even sample stands for the rest.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        The community of each node, or -1 if it was left out. ``result_.labels`` has the nodes' names.
    embedding_ : ndarray of shape (n, coordinates)
        ``Y``, with NaN for what was left out. Several components share its columns, and one more parts them.
    n_components_ : int
        The most eigenvectors that a component has.
    {model_fitted}

    References
    ----------
    - Donnat and Holmes (2019). Convex hierarchical clustering for graph-structured data.
    - Saade, Krzakala and Zdeborova (2014). Spectral clustering of graphs with the Bethe Hessian.
    - Dall'Amico, Couillet and Tremblay (2021). A unified framework for spectral clustering in sparse graphs.
    - After Qin and Rohe (2013), for rows of unit length.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> A = np.kron(np.eye(3), np.ones((6, 6)))
    >>> A[[0, 6, 7, 12], [6, 0, 12, 7]] = 1
    >>> model = fk.NetworkClustering().fit(A)
    >>> model.labels_.tolist() == [0] * 6 + [1] * 6 + [2] * 6, model.linkage().shape
    (True, (17, 4))
    """

    n_components: int | None = None

    embedding_: Floats = field(init=False)
    n_components_: int = field(init=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = True
        return tags

    def fit(self, X: GraphLike, y: object = None) -> Self:
        """Cluster the nodes. ``y`` is ignored.

        ``X`` is a :class:`Graph`, or a symmetric matrix of weights that are not negative: dense, sparse or a
        data frame. Its diagonal is ignored, and so is a common factor.
        """
        options = self._options()
        given = None if self.n_components is None else check_integer("n_components", self.n_components, low=1)
        network, names, is_pandas = _read_network(X, given or _MOST_MODES)
        n = network.n_nodes
        (count,) = options.counts((n,), (0,)) or (None,)
        parts = _sizeable_components(network, names, count, options)
        kept = np.sort(np.concatenate(parts))
        # Each component alone, since Lanczos misses the copies of a repeated eigenvalue.
        adjacency = network.adjacency()
        components = [adjacency[nodes][:, nodes] for nodes in parts]
        spectra = [_spectrum(component, given, count) for component in components]
        lacking = max((count or 0) - sum(spectrum.rank for spectrum in spectra), 0)
        blocks = [spectrum.columns[:, : given or spectrum.rank + lacking] for spectrum in spectra]
        self.embedding_ = _embedding(n, parts, blocks)
        self.n_components_ = self.embedding_.shape[1] - (len(parts) > 1)
        points = self.embedding_[kept]
        if self.graph is None:
            graph = _graph_by_component(n, parts, components, blocks).subgraph(kept)
        else:
            graph = read_graph(self.graph, n, "node").subgraph(kept)
        columns = pd.RangeIndex(points.shape[1]) if is_pandas else None
        layout = Layout.whole(Data(self.embedding_.copy(), (names, columns), is_pandas))
        spec = spec_of_objective(
            Quadratic(points, np.ones(1)), options, title="Network clustering", loss_name="squared",
            layout=layout.subset(0, kept), graph=graph,
        )  # fmt: skip
        ranks = np.array([spectrum.rank for spectrum in spectra])
        rule = _OnePerMode(
            components=component_labels(len(kept), *network.subgraph(kept).edges.T), ranks=ranks,
            max_clusters=max(int(ranks.sum()), 2),
        )  # fmt: skip
        refusal = "A network's fit cannot place new nodes. Fit it with them."
        self._fit(replace(spec, rows_are="nodes", cannot_predict=refusal), rule)
        header = np.empty((0, n))
        if names is not None and all(isinstance(name, str) for name in names) and len(set(names)) == n:
            header = pd.DataFrame(header, columns=list(names))
        validate_data(self, header, skip_check_array=True)
        return self

    def summary(self) -> Summary:
        """A report of the communities, and what convergence rests on."""
        check_is_fitted(self, "result_")
        fit = self.result_
        facts = {
            "Data": f"{len(self.labels_):,} nodes",
            "Missing cells": "none",
            "Eigenvectors": str(self.n_components_),
        }
        return summarise_fit(fit._spec, fit._cut, fit._centers, Wording(facts, []))

    def plot(self, **options: Any) -> "Axes":
        """Draw the nodes and the edges that fuse, with the options of :func:`fusionkit.plot.weight_graph`."""
        from fusionkit.plot._scatter import weight_graph

        return weight_graph(self, **options)


@dataclass(frozen=True, kw_only=True, eq=False)
class _OnePerMode(Selector):
    """Each connected component has as many communities as it has modes that mark them."""

    components: Ints
    ranks: Ints

    _name, _score_name = "spectrum", "communities lacking"

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        labels = np.asarray(cut.labels[0])
        return float(self.ranks.sum() - labels.max() - 1)

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """Keep only each component's first cuts, so that the order between components does not matter."""
        tree = trees[0]
        first, second = self.components[tree.links[tree.order]].T
        n_earlier = pd.Series(first).groupby(first).cumcount().to_numpy()
        order = tree.order[(n_earlier < self.ranks[first] - 1) | (first != second)]
        return super()._choose(spec, {0: replace(tree, order=order)}, options)


def _graph_by_component(
    n_nodes: int, parts: list[Ints], components: list[sparse.csr_array], blocks: list[Floats]
) -> Graph:
    """Return the edges that fuse, weighted in each component as if there were no other."""
    edges, weights = [], []
    for nodes, component, block in zip(parts, components, blocks, strict=True):
        if len(nodes) > 1:
            graph = fusion_graph(Graph.from_adjacency(component), directions(block))
            edges.append(nodes[graph.edges])
            weights.append(graph.weights)
    return Graph(n_nodes, np.vstack(edges), np.concatenate(weights))


def _read_network(X: GraphLike, n_modes: int) -> tuple[Graph, Names, bool]:
    """The edges with a largest weight of 1, the nodes' names, and whether those came from pandas."""
    data = None if isinstance(X, Graph) or sparse.issparse(X) else read_data(X, allow_missing=False)
    names = (None, None) if data is None else data.names
    matrix: Any = X if data is None else data.values
    if isinstance(X, Graph):
        n, n_entries = X.n_nodes, 2 * len(X.edges)
    else:
        require_square(matrix.shape, names, "An adjacency matrix")
        n, n_entries = matrix.shape[0], matrix.nnz if data is None else int(np.count_nonzero(matrix))
    require_memory(
        float(_BYTES_PER_ENTRY * n_entries + _BYTES_PER_COORDINATE * n * min(n, n_modes)),
        f"Clustering {n:,} nodes with {n_entries // 2:,} edges",
        "Drop the lightest edges, or lower n_components.",
    )
    network = X if isinstance(X, Graph) else _undirected(sparse.csr_array(matrix), names)
    if not len(network.edges):
        raise ValueError(f"There is nothing to cluster: no edge joins two nodes (n_samples={n}).")
    network = Graph(n, network.edges, network.weights / network.weights.max())
    _warn_of_heavy_edges(network)
    is_unnamed = names[0] is None or (names[1] is not None and list(names[0]) == list(range(n)))
    return network, names[1] if is_unnamed else names[0], data is not None and data.is_pandas


def _warn_of_heavy_edges(network: Graph) -> None:
    """The leading modes then mark single edges, and no communities."""
    weights = network.weights
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective < min(_HEAVY_SHARE * len(weights), _HEAVY_PER_NODE * network.n_nodes):
        warn(
            f"A few edges hold most of the weight: the {len(weights):,} count as {effective:,.0f} equal "
            "ones, which can hide the communities. Temper the weights, as by their roots or logarithms."
        )


def _spectrum(adjacency: sparse.csr_array, n_components: int | None, n_clusters: int | None) -> Spectrum:
    """Of one component: as many modes as are asked for, or else as it turns out to have."""
    if n_components or n_clusters:
        return regularised_spectrum(
            adjacency, n_components or min(max(n_clusters or 0, _USUAL_MODES), _MOST_MODES)
        )
    first = regularised_spectrum(adjacency, _USUAL_MODES)
    return first if first.rank < _USUAL_MODES else regularised_spectrum(adjacency, _MOST_MODES)


def _undirected(matrix: sparse.csr_array, names: tuple[Names, ...]) -> Graph:
    if len(cells := np.transpose((matrix < 0).nonzero())):
        raise ValueError(
            f"The adjacency matrix is negative at {describe_cell(cells[0], names)}, but weights cannot be. "
            "For a kernel, use encodings.ClassicalScaling."
        )
    upper, lower = (Graph.from_adjacency(half(matrix)).adjacency() for half in (sparse.triu, sparse.tril))
    if len(cells := np.transpose((abs(upper - lower) > _ASYMMETRY * upper).nonzero())):
        raise ValueError(
            f"The adjacency matrix is not symmetric: {describe_cell(cells[0], names)} differs from its "
            "mirror image. To ignore the edges' directions, pass A + A.T."
        )
    return Graph.from_adjacency(sparse.triu(upper))


def _sizeable_components(network: Graph, names: Names, count: int | None, options: Options) -> list[Ints]:
    """The nodes of each connected component but the fragments, which have no cluster to join."""
    labels = component_labels(network.n_nodes, *network.edges.T)
    sizes = np.bincount(labels)
    usual = 1 if options.gamma is not None else max(2, _FRAGMENT * sizes.max() / count if count else 0)
    least = min(int(np.ceil(options.min_cluster_size or usual)), sizes.max())
    parts = [nodes for nodes in members(labels) if len(nodes) >= least]
    left_out = np.flatnonzero(sizes[labels] < least)
    if count is not None and not len(parts) <= count <= len(labels) - len(left_out):
        raise ValueError(
            f"n_clusters={count} cannot be reached: {len(labels) - len(left_out):,} nodes lie in "
            f"{len(parts):,} connected component(s) of size {least} or more, and components never fuse. "
            "min_cluster_size sets that size."
        )
    if len(left_out):
        warn(
            f"Nodes that are isolated, or in components of fewer than {least}, are left out with the label "
            f"-1: {describe_slices(left_out, 0, 2, names)}. min_cluster_size=1 keeps them."
        )
    return parts


def _embedding(n_nodes: int, parts: list[Ints], blocks: list[Floats]) -> Floats:
    """Each component's rows at unit length. A last column parts the components, if there are several."""
    points = np.full((n_nodes, max(block.shape[1] for block in blocks) + 1), np.nan)
    for place, (nodes, block) in enumerate(zip(parts, blocks, strict=True)):
        points[nodes] = 0.0
        points[nodes, : block.shape[1]], points[nodes, -1] = directions(with_fixed_signs(block)), 2.0 * place
    # Nodes with the same neighbours must coincide, or the path would start at the scale of their round-off.
    return (points if len(parts) > 1 else points[:, :-1]).round(12)
