"""The factors of a table: their levels, and the graph along which each one's levels may fuse."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.nodes import graph_among
from fusionkit._models.regression.rows import Rows
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.levels import listed, positions_among
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_choice

_KINDS = "auto", "complete", "sparse", "chain"
#: Up to this many levels, an unordered factor has all pairs.
_MOST_COMPLETE = 100
#: In a sparse graph, a level is linked to this many of those next above it in the first fit.
_REACH = 15
#: Of the root mean square difference: levels that tie in the first fit get a large weight, but a finite one.
_LEAST_DIFFERENCE = 1e-3


@dataclass(frozen=True, eq=False)
class Factor:
    """The levels of one column. Those with rows are the nodes, in the order of the levels."""

    name: Hashable
    levels: pd.Index
    #: The node of each level. One without rows has that of the nearest level on the graph, or -1.
    nodes: Ints
    #: The level of each node.
    observed: pd.Index
    #: The links between the nodes. The kinds other than "chain" await the first fit.
    links: Graph | str
    #: If the levels have slopes: the names of their categories and of the number, and the value of that at
    #: which they have no effect.
    categories: str = ""
    number: str = ""
    origin: float = 0.0

    @classmethod
    def of(cls, column: pd.Series, graph: Any) -> "Factor":
        """Return the factor of a categorical column. ``graph`` is the caller's entry of ``graphs``."""
        name, levels, used = column.name, column.cat.categories, np.unique(column.cat.codes).astype(np.intp)
        if isinstance(graph, str | None):
            graph = check_choice(f"The graph of {name!r}, if it is a name,", graph or "auto", _KINDS)
            if graph != "chain" and not (graph == "auto" and column.cat.ordered):
                return cls(name, levels, positions_among(used, range(len(levels))), levels[used], graph)
            graph = _neighbours_in_order(np.arange(len(levels)), 1)
        named_levels, graph = _read_map(name, graph, levels, used)
        graph, nodes = graph_among(graph, used)
        return cls(name, named_levels, nodes, levels[used], graph)

    @property
    def is_chain(self) -> bool:
        """Whether only neighbours in the order of the levels are linked."""
        return isinstance(self.links, Graph) and bool((np.diff(self.links.edges) == 1).all())

    def nodes_of(self, factors: Any) -> Ints:
        """Return the node of each row of the frame ``factors``, or -1 if its level has none."""
        return np.r_[self.nodes, -1][positions_among(self.levels, factors[self.name])]

    def values(self, rows: Rows) -> Floats:
        """Return the column that multiplies the rows' effects: ones, or a slope's number less its origin."""
        if not self.number:
            return np.ones((len(rows), 1))
        return rows.X.values[:, [rows.names.index(self.number)]] - self.origin

    def term_name(self, members: pd.Index) -> str:
        """Return the name of the term for these levels, such as ``town[a, b]`` or ``town[a, b]:age``."""
        levels = listed(members)
        return f"{self.categories}[{levels}]:{self.number}" if self.number else f"{self.name}[{levels}]"

    def graph(self, kind: str, shares: Floats, first: Floats) -> Graph:
        """Return the graph on the nodes, with the ``kind`` of weights that ``edge_weights`` names.

        ``shares`` are the nodes' shares of the information, and ``first`` their effects without fusion.
        """
        graph, k = self.links, len(first)
        if isinstance(graph, str):
            reach = (
                k - 1
                if graph == "complete" or (graph == "auto" and k <= _MOST_COMPLETE)
                else min(_REACH, k - 1)
            )
            require_memory(
                200 * k * reach, f"The graph on the {k:,} levels of {self.name!r}", "Use 'sparse'."
            )
            graph = _neighbours_in_order(np.argsort(first, kind="stable"), reach)
        if kind == "uniform" or not len(graph.edges):
            return graph
        # The literature's k / m alone leaves noise apart in large factors, and most so along chains, at a
        # gamma that has long since fused the real effects of small ones.
        weights = graph.weights * k * (k / len(graph.edges)) ** 1.5 * np.sqrt(shares[graph.edges].sum(axis=1))
        if kind == "adaptive":
            differences = np.ptp(first[graph.edges], axis=1)
            weights /= np.maximum(differences, _LEAST_DIFFERENCE * np.sqrt(np.mean(differences**2)) or 1.0)
        return Graph(k, graph.edges, weights)


def _neighbours_in_order(order: Ints, reach: int) -> Graph:
    """Return the graph that links each node to the next ``reach`` nodes in ``order``."""
    pairs = [np.column_stack([order[:-step], order[step:]]) for step in range(1, reach + 1)]
    return Graph(len(order), np.vstack([np.zeros((0, 2), int), *pairs]))


def _read_map(name: Hashable, given: Any, levels: pd.Index, observed: Ints) -> tuple[pd.Index, Graph]:
    """Return the levels, with any more that the map names after them, and the map's graph on them."""
    is_named = isinstance(given, pd.DataFrame) and len(given) and set(given.index) == set(given.columns)
    if not is_named and (isinstance(given, Graph) or sparse.issparse(given) or _is_matrix(given)):
        graph = given if isinstance(given, Graph) else Graph.from_adjacency(given)
        if graph.n_nodes != len(levels):
            raise ValueError(
                f"The graph of {name!r} has {graph.n_nodes} nodes, but the factor has {len(levels)} levels. "
                "Give pairs of names, which may mention levels that have no rows."
            )
        return levels, graph
    table = _named_edges(name, given, bool(is_named))
    names = pd.Series([*table.iloc[:, 0], *table.iloc[:, 1]], dtype=object)
    is_new = positions_among(levels, names) < 0
    if is_new.all():
        raise ValueError(
            f"The graph of {name!r} names none of its levels: it has {names[:3].tolist()}, and the data "
            f"{levels[:3].tolist()}."
        )
    levels = levels.append(pd.Index(names[is_new].unique().tolist())) if is_new.any() else levels
    pairs = np.sort(positions_among(levels, names).reshape(2, -1).T, axis=1)
    if (alone := levels[np.setdiff1d(observed, pairs)]).size:
        warn(f"The graph of {name!r} links no level to {alone[:5].tolist()}, which therefore cannot fuse.")
    # A border is often listed from both of its sides.
    firsts = np.sort(np.unique(pairs, axis=0, return_index=True)[1])
    return levels, Graph(len(levels), pairs[firsts], table.iloc[firsts, 2] if table.shape[1] == 3 else None)


def _is_matrix(given: Any) -> bool:
    """Return whether this is a square array of weights, which unlike two or three edges has no diagonal."""
    is_square = isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == given.shape[1]
    return is_square and given.dtype.kind in "biuf" and (len(given) > 3 or not given.diagonal().any())


def _named_edges(name: Hashable, given: Any, is_adjacency: bool) -> pd.DataFrame:
    """Return a row for each edge, with the names at its two ends and perhaps its weight."""
    if is_adjacency:
        graph = Graph.from_adjacency(given[given.index].to_numpy())
        return pd.DataFrame(given.index.to_numpy(object)[graph.edges]).assign(weight=graph.weights)
    if isinstance(given := getattr(given, "adj", given), Mapping):
        given = [
            (one, other)
            for one, others in given.items()
            for other in ([others] if np.isscalar(others) else others)
        ]
    try:
        table = read_frame(given) if is_table(given) else pd.DataFrame(list(given))
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if table.shape[1] not in (2, 3) or table.isna().any(axis=None):
        raise TypeError(
            f"The graph of {name!r} must be one of {', '.join(map(repr, _KINDS))}; pairs of levels, each "
            "perhaps with a weight; a dict from each level to its neighbours; a square matrix; or a Graph."
        )
    return table
