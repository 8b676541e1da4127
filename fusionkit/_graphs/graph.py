"""The weighted graph that says which pairs may fuse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._prox.kernels.components import label_components
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer, check_number


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Graph:
    """An undirected graph with positive weights, for the penalty ``sum w_ij ||u_i - u_j||``.

    Parameters
    ----------
    n_nodes : int
        Number of nodes: the rows, columns or slices to be clustered.
    edges : array-like of shape (m, 2)
        Pairs of node numbers. Repeated pairs, in either direction, have their weights summed.
        Self-loops are dropped.
    weights : array-like of shape (m,), optional
        Finite and not negative; 1 by default. Edges of weight zero are dropped.

    Attributes
    ----------
    n_nodes : int
    edges : ndarray of shape (m, 2)
        Read-only, smaller node first, in order of first occurrence.
    weights : ndarray of shape (m,)
        Read-only, in the order of ``edges``.

    Examples
    --------
    >>> import fusionkit as fk
    >>> graph = fk.Graph(3, [(2, 1), (0, 1), (1, 2)], [1.0, 5.0, 2.0])
    >>> graph.edges.tolist(), graph.weights.tolist()
    ([[1, 2], [0, 1]], [3.0, 5.0])
    """

    n_nodes: int
    edges: Ints
    weights: Floats

    def __init__(self, n_nodes: int, edges: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Check the edges and their weights, and keep them with repeated edges merged."""
        check_integer("n_nodes", n_nodes, low=1, high=np.iinfo(np.int32).max)
        pairs = _read_edges(edges, int(n_nodes))
        self._store(n_nodes, *_merge_repeats(int(n_nodes), pairs, _read_weights(weights, pairs)))

    def _store(self, n_nodes: int, edges: Ints, weights: Floats) -> None:
        """Keep the edges and weights as read-only arrays."""
        edges, weights = np.ascontiguousarray(edges, np.int32), np.ascontiguousarray(weights, np.float64)
        edges.flags.writeable = weights.flags.writeable = False
        self.__dict__.update(n_nodes=int(n_nodes), edges=edges, weights=weights)

    @classmethod
    def from_adjacency(cls, matrix: TableLike) -> "Graph":
        """Read a sparse or dense square matrix of weights.

        The matrix is symmetric, or holds one triangle only. Its diagonal is ignored.

        Examples
        --------
        >>> import fusionkit as fk
        >>> fk.Graph.from_adjacency([[0, 2, 0], [2, 0, 1], [0, 1, 0]]).edges.tolist()
        [[0, 1], [1, 2]]
        """
        table: sparse.sparray | Floats = (
            matrix if sparse.issparse(matrix) else _numbers(matrix, "An adjacency matrix")
        )
        if table.ndim != 2 or table.shape[0] != table.shape[1]:
            raise ValueError(f"An adjacency matrix must be square, but its shape is {table.shape}.")
        entries = sparse.coo_array(table)
        _read_weights(entries.data, np.column_stack([entries.row, entries.col]))
        entries = entries.astype(np.float64)
        upper, lower = sparse.triu(entries, 1).tocsr(), sparse.triu(entries.T, 1).tocsr()
        if not upper.count_nonzero():
            upper = lower
        elif lower.count_nonzero():
            rows, columns = (abs(upper - lower) > 1e-6 * upper).nonzero()
            if len(rows):
                i, j = rows[0], columns[0]
                raise ValueError(
                    f"The adjacency matrix is not symmetric: entry ({i}, {j}) is {upper[i, j]} and entry "
                    f"({j}, {i}) is {lower[i, j]}. Pass (A + A.T) / 2, or one triangle."
                )
        kept = upper.tocoo()
        return cls(table.shape[0], np.column_stack([kept.row, kept.col]), kept.data)

    def adjacency(self) -> sparse.csr_array:
        """Return the symmetric sparse matrix of weights."""
        upper = sparse.csr_array((self.weights, tuple(self.edges.T)), shape=(self.n_nodes, self.n_nodes))
        return upper + upper.T

    def scaled(self, factor: float) -> "Graph":
        """Return the graph with every weight multiplied by a positive ``factor``."""
        check_number("factor", factor)
        with np.errstate(over="ignore"):
            weights = self.weights * factor
        if not (factor > 0 and np.all(np.isfinite(weights) & (weights > 0))):
            raise ValueError(f"factor must keep the weights positive and finite, but it is {factor}.")
        return trusted_graph(self.n_nodes, self.edges, weights)

    def subgraph(self, nodes: ArrayLike) -> "Graph":
        """Return the graph among ``nodes`` (distinct numbers, or a mask), renumbered in their order."""
        chosen = np.asarray(nodes)
        if chosen.dtype == bool and chosen.shape == (self.n_nodes,):
            chosen = np.flatnonzero(chosen)
        valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
        if not valid or chosen.min() < 0 or chosen.max() >= self.n_nodes or np.bincount(chosen).max() > 1:
            raise ValueError(
                f"nodes must be one or more distinct integers from 0 to {self.n_nodes - 1}, "
                f"or a mask of length {self.n_nodes}."
            )
        renumbered = np.full(self.n_nodes, -1)
        renumbered[chosen] = np.arange(len(chosen))
        edges = np.sort(renumbered[self.edges], axis=1)
        inside = edges[:, 0] >= 0
        return trusted_graph(len(chosen), edges[inside], self.weights[inside])

    def __eq__(self, other: object) -> bool:
        """Return whether ``other`` has as many nodes, and the same edges and weights in the same order."""
        if not isinstance(other, Graph):
            return NotImplemented
        same_edges = self.n_nodes == other.n_nodes and np.array_equal(self.edges, other.edges)
        return same_edges and np.array_equal(self.weights, other.weights)

    def __hash__(self) -> int:
        """Return a hash of the numbers of nodes and of edges."""
        return hash((self.n_nodes, len(self.edges)))

    def __reduce__(self) -> tuple[Callable[[int, Ints, Floats], "Graph"], tuple[int, Ints, Floats]]:
        """Return the function and the arguments from which pickle rebuilds the graph, unchecked."""
        return trusted_graph, (self.n_nodes, self.edges, self.weights)

    def __repr__(self) -> str:
        """Return one line with the numbers of nodes and of edges."""
        return f"<Graph: {self.n_nodes:,} nodes, {len(self.edges):,} edges>"


def trusted_graph(n_nodes: int, edges: Ints, weights: Floats) -> Graph:
    """Return the graph of distinct edges with i < j and positive weights, which are not checked or copied."""
    graph = object.__new__(Graph)
    graph._store(n_nodes, edges, weights)
    return graph


def component_labels(n_nodes: int, heads: Ints, tails: Ints) -> Ints:
    """Return the number, from 0, of each node's connected component under the edges (heads[e], tails[e])."""
    return label_components(n_nodes, np.column_stack([heads, tails]).astype(np.int32), heads != tails)


def _numbers(values: object, name: str) -> Floats:
    """Return ``values`` as an array of real numbers, or raise an error that calls them ``name``."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} must have no masked entries.")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def _read_edges(edges: ArrayLike, n_nodes: int) -> Ints:
    """Return the caller's edges as an (m, 2) array of integers, checked to name existing nodes."""
    pairs = _numbers(edges, "edges")
    if pairs.size == 0:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"edges must have shape (m, 2), not {pairs.shape}. "
            "For a matrix of weights, use Graph.from_adjacency."
        )
    valid = (pairs >= 0) & (pairs < n_nodes)
    if pairs.dtype.kind == "f":
        valid &= pairs == np.round(pairs)
    if not valid.all():
        edge = int(np.argmin(valid.all(axis=1)))
        raise ValueError(
            f"Edge {edge} is {tuple(pairs[edge].tolist())}, but nodes are the integers "
            f"from 0 to {n_nodes - 1}."
        )
    return pairs.astype(np.int64)


def _read_weights(weights: ArrayLike | None, pairs: Ints) -> Floats:
    """Return a finite weight of zero or more for each of ``pairs``, which is 1 if none is given."""
    if weights is None:
        return np.ones(len(pairs))
    values = _numbers(weights, "weights").astype(np.float64)
    if values.shape != (len(pairs),):
        raise ValueError(f"weights must have shape ({len(pairs)},), one per edge, not {values.shape}.")
    valid = np.isfinite(values) & (values >= 0)
    if not valid.all():
        edge = int(np.argmin(valid))
        raise ValueError(
            f"The weight of edge {tuple(pairs[edge].tolist())} is {values[edge]}, "
            "but weights must be finite and not negative."
        )
    return values


def _merge_repeats(n_nodes: int, pairs: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Return each edge once with its summed weight, without self-loops or edges of weight zero."""
    kept = (pairs[:, 0] != pairs[:, 1]) & (weights > 0)
    pairs, weights = np.sort(pairs[kept], axis=1), weights[kept]
    keys = pairs[:, 0] * n_nodes + pairs[:, 1]
    if np.all(keys[1:] > keys[:-1]):
        return pairs, weights
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    summed = np.bincount(inverse, weights)
    if not np.isfinite(summed).all():
        raise ValueError("The weights of a repeated edge sum to infinity. Scale the weights down.")
    order = np.argsort(first)
    return pairs[first[order]], summed[order]
