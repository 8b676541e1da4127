"""The communities of one network, and their tree."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import ClusterMixin
from sklearn.utils import Tags

from fusionkit._fitting.objective import Quadratic
from fusionkit._graphs.graph import Graph
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._models.network.criterion import PlantedPartition
from fusionkit._models.network.embedding import fusion_weights, regularised_spectrum, smoothed, tempered
from fusionkit._prox.partition import members
from fusionkit._results.summary import Wording
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import GraphLike, Options, read_graph
from fusionkit._utils.data import Data, describe_slices
from fusionkit._utils.estimator_input import record_columns
from fusionkit._utils.memory import require_memory
from fusionkit._utils.pairwise import require_square
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Names
from fusionkit._utils.validation import check_integer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most eigenvectors of a component, unless more clusters are asked for.
MOST_EIGENVECTORS = 25
#: With a count, a component is left out if it is under this share of a mean cluster of the largest one.
_FRAGMENT = 0.1
_BYTES_PER_EDGE, _BYTES_PER_COORDINATE = 200, 64  # as measured


@estimator
class NetworkClustering(ClusterMixin, FusionModel):
    """Find the communities of an undirected network, by fusing its nodes along its edges.

    It minimises ``1/2 sum_i ||y_i - u_i||^2 + gamma * sum(w_ij * ||u_i - u_j||)``. The rows ``y_i`` start as
    the leading eigenvectors of ``A_ij / sqrt((d_i + tau) * (d_j + tau))`` times their eigenvalues, where
    ``d`` holds the degrees and ``tau`` is about that of a neighbour. They are brought to unit length, and
    take ten steps toward their neighbours' mean and away from the network's. So ``K = Y Y'`` is a similarity
    of the nodes without their noise and their degrees. The minimiser is ``P' Y`` for a doubly stochastic
    ``P``, with the loss ``tr(P' K P - 2 K P + K) / 2``, after Donnat and Holmes. They fuse the columns of
    ``P`` itself, which takes ``n * n`` unknowns.

    Communities are groups that are denser inside than between: the sides of a bipartite network are not.
    Connected components never fuse. With neither ``n_clusters`` nor ``gamma``, each is judged alone. It is
    one community if only its first eigenvector stands above noise, and else has those of the least BIC, under
    a block model with the nodes' degrees and one rate of edges between communities. A graph of nearest
    neighbours is cut only at bottlenecks, where a border is lighter than a cut through either side.

    Unless ``gamma`` is given, isolated nodes are left out with a warning, and with ``n_clusters`` so are
    components of less than a tenth of the largest one's nodes over that count. ``min_cluster_size`` sets
    that size instead.

    Parameters
    ----------
    {strength}
    n_components : int, optional
        The most eigenvectors of each connected component. By default, those that stand above the noise of a
        random network, up to 25, or all 25 if over half do but most barely, or if most nodes have one edge.
        ``n_clusters`` adds as many as it needs. With one, a component is one point.
    graph : Graph or matrix of weights, optional
        The pairs that fuse. By default the network's own edges, with their weights divided by
        ``(0.1 + ||y_i - y_j||^2)^q``, where q is the root of the number of eigenvectors, and at least 2. If a
        node has more than 30, an even sample stands for them all.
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

    embedding_: Floats = set_by_fit()
    n_components_: int = set_by_fit()

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which say that the input is pairwise and not negative."""
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = True
        return tags

    def fit(self, X: GraphLike, y: object = None) -> Self:
        """Cluster the nodes. ``y`` is ignored.

        ``X`` is a :class:`Graph`, or a symmetric matrix of weights that are not negative, or one triangle
        of that: dense, sparse or a data frame. Its diagonal is ignored, and so is a common factor. Heavy
        weights count by their logarithms.
        """
        options = self._options()
        given = None if self.n_components is None else check_integer("n_components", self.n_components, low=1)
        adjacency, names, is_pandas = _read_network(X, given or MOST_EIGENVECTORS)
        n = adjacency.shape[0]
        (count,) = options.counts((n,), (0,)) or (None,)
        parts = _sizeable_components(adjacency, names, count, options)
        ordered, kept = np.concatenate(parts), np.sort(np.concatenate(parts))
        networks = [tempered(adjacency[nodes][:, nodes]) for nodes in parts]
        spectra = [
            regularised_spectrum(network, given or max(count or 0, MOST_EIGENVECTORS)) for network in networks
        ]
        lacking = max((count or 0) - sum(n_signals for _, n_signals in spectra), 0)
        blocks, weights, divided = [], [], []
        for nodes, network, (columns, n_signals) in zip(parts, networks, spectra, strict=True):
            blocks.append(points := smoothed(network, columns[:, : given or n_signals + lacking]))
            weights.append(fusion_weights(network, points))
            if n_signals > 1:
                divided.append((np.searchsorted(kept, nodes), network))
        self.embedding_ = _stacked(n, parts, blocks)
        self.n_components_ = self.embedding_.shape[1] - (len(parts) > 1)
        if self.graph is None:
            graph = Graph.from_adjacency(sparse.block_diag(weights)).subgraph(np.argsort(ordered))
        else:
            graph = read_graph(self.graph, n, "node").subgraph(kept)
        axes = pd.RangeIndex(self.embedding_.shape[1]) if is_pandas else None
        spec = spec_of_objective(
            Quadratic(self.embedding_[kept], np.ones(1)), options, title="Network clustering",
            loss_name="squared", graph=graph,
            layout=Layout.whole(Data(self.embedding_.copy(), (names, axes), is_pandas)).subset(0, kept),
        )  # fmt: skip
        refusal = "A network's fit cannot place new nodes. Fit it with them."
        self._fit(
            replace(spec, rows_are="nodes", cannot_predict=refusal), PlantedPartition(components=divided)
        )
        record_columns(self, range(n) if names is None else list(names))
        return self

    def plot(self, **options: Any) -> "Axes":
        """Draw the nodes and the edges that fuse, with the options of :func:`fusionkit.plot.weight_graph`."""
        from fusionkit.plot._scatter import weight_graph

        return weight_graph(self, **options)

    def _wording(self) -> Wording:
        """Return the summary's facts about the nodes and eigenvectors, with no table of centres."""
        size, width = f"{len(self.labels_):,} nodes", str(self.n_components_)
        return Wording({"Data": size, "Missing cells": "none", "Eigenvectors": width}, [])


def _read_network(X: Any, n_eigenvectors: int) -> tuple[sparse.csr_array, Names, bool]:
    """Return the symmetric weights without their diagonal, the nodes' names, and whether ``X`` is pandas."""
    names, is_pandas = (None, None), False
    if not isinstance(X, Graph):
        if not sparse.issparse(X):
            data = read_data(X, allow_missing=False)
            X, names, is_pandas = data.values, data.names, data.is_pandas
        remedy = "For a list of edges, pass fk.Graph(n_nodes, edges); for networkx, its adjacency_matrix."
        require_square(X.shape, names, "An adjacency matrix", remedy)
        X = Graph.from_adjacency(X)
    n, n_edges = X.n_nodes, len(X.edges)
    if not n_edges:
        raise ValueError(f"There is nothing to cluster: no edge joins two nodes (n_samples={n}).")
    require_memory(
        _BYTES_PER_EDGE * n_edges + _BYTES_PER_COORDINATE * n * min(n, n_eigenvectors),
        f"Clustering {n:,} nodes with {n_edges:,} edges",
        "Drop the lightest edges, or lower n_components.",
    )
    is_unnamed = names[0] is None or (names[1] is not None and list(names[0]) == list(range(n)))
    return X.adjacency(), names[1] if is_unnamed else names[0], is_pandas


def _sizeable_components(
    adjacency: sparse.csr_array, names: Names, count: int | None, options: Options
) -> list[Ints]:
    """Return the nodes of each connected component that is large enough to keep, and warn of the others."""
    labels = sparse.csgraph.connected_components(adjacency)[1]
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


def _stacked(n_nodes: int, parts: list[Ints], blocks: list[Floats]) -> Floats:
    """Return each component's block of coordinates in the rows of its nodes, and NaN in all other rows.

    Narrow blocks are padded with zeros. If there are several, a last column sets them apart.
    """
    points = np.full((n_nodes, max(block.shape[1] for block in blocks) + 1), np.nan)
    for place, (nodes, block) in enumerate(zip(parts, blocks, strict=True)):
        points[nodes] = 0.0
        points[nodes, : block.shape[1]], points[nodes, -1] = block, 2.0 * place
    return points if len(parts) > 1 else points[:, :-1]
