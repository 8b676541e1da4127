"""The factors of a table: their levels, and the graph along which each one's levels may fuse."""

from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.formulation import graph_among
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.identifiers import positions_among
from fusionkit._utils.memory import require_memory
from fusionkit._utils.mixed import numbers_as_text
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_choice

_KINDS = "auto", "complete", "sparse", "chain"
#: Up to this many levels, an unordered factor has all pairs.
_MOST_COMPLETE = 100
#: In a sparse graph, a level is linked to this many of those next above it in the first fit.
_REACH = 15


def is_factor(column: pd.Series) -> bool:
    """Whether ``column`` holds categories, text or booleans."""
    return pd.api.types.infer_dtype(column) in ("categorical", "string", "boolean")


def as_factor(column: pd.Series) -> pd.Categorical:
    """The column as categories. Whole numbers are named as integers, whatever type holds them."""
    if (holes := column.index[column.isna()]).size:
        raise ValueError(
            f"The factor {column.name!r} is missing (NaN) in {len(holes):,} row(s), first at index "
            f"{holes[:1].tolist()[0]!r}. Drop those rows, or make 'missing' a level, with fillna."
        )
    factor = pd.Categorical(column)
    if factor.categories.dtype.kind == "f" and (factor.categories % 1 == 0).all():
        return factor.rename_categories(factor.categories.astype(np.int64))
    return factor


def warn_of_numbers_as_text(frame: pd.DataFrame, factors: Container[Hashable], name: str) -> None:
    """Warn of those ``factors`` that are numbers, of which a stray word or a decimal comma has made text.

    Text of digits alone is taken for codes, since no reader of files would have left it as text by itself.
    """
    for position, (title, column) in enumerate(frame.items()):
        is_text = title in factors and column.dtype.name in ("object", "str")
        may_be_numbers = is_text and not all(str(level).isdigit() for level in column.unique())
        if may_be_numbers and (message := numbers_as_text(frame, position, name)):
            warn(
                f"The column {title!r} holds text, so it is a factor of {column.nunique():,} levels, but "
                f"most look like numbers. {message}"
            )


@dataclass(frozen=True, eq=False)
class Factor:
    """The levels of one column. Those with rows are the nodes, in the order of the levels."""

    name: Hashable
    levels: pd.Index
    #: The node of each level. One without rows has that of the nearest level on the graph, or -1.
    nodes: Ints
    #: The place among ``levels`` of each node.
    observed: Ints
    #: On the nodes. For "complete" and "sparse" it awaits the first fit.
    graph: Graph | str

    @classmethod
    def of(cls, name: Hashable, column: pd.Categorical, graph: Any) -> "Factor":
        """``graph`` is the caller's entry of ``graphs``."""
        levels, observed = column.categories, np.unique(column.codes).astype(np.intp)
        if isinstance(graph, str):
            graph = check_choice(f"The graph of {name!r}, if it is a name,", graph, _KINDS)
            if graph == "auto":
                graph = (
                    "chain" if column.ordered else "complete" if len(observed) <= _MOST_COMPLETE else "sparse"
                )
            if graph != "chain":
                return cls(name, levels, positions_among(observed, np.arange(len(levels))), observed, graph)
            graph = Graph(
                len(levels), np.column_stack([np.arange(len(levels) - 1), np.arange(1, len(levels))])
            )
        levels, graph = _read_map(name, graph, levels, observed)
        graph, nodes = graph_among(graph, observed)
        return cls(name, levels, nodes, observed, graph)

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def is_chain(self) -> bool:
        """Whether only neighbours in the order of the levels are linked."""
        return isinstance(self.graph, Graph) and bool((np.diff(self.graph.edges) == 1).all())

    def nodes_of(self, column: pd.Series) -> Ints:
        """The node of each row, or -1 for a level that has none."""
        return np.r_[self.nodes, -1][positions_among(self.levels, column)]

    def edges(self, first: Floats) -> Graph:
        """The graph, given the nodes' first estimates."""
        if isinstance(self.graph, Graph):
            return self.graph
        k, order = len(self), np.argsort(first, kind="stable")
        reach = k - 1 if self.graph == "complete" else min(_REACH, k - 1)
        require_memory(200.0 * k * reach, f"The graph on the {k:,} levels of {self.name!r}", "Use 'sparse'.")
        pairs = [np.column_stack([order[:-step], order[step:]]) for step in range(1, reach + 1)]
        return Graph(k, np.vstack([np.zeros((0, 2), int), *pairs]))


def _read_map(name: Hashable, given: Any, levels: pd.Index, observed: Ints) -> tuple[pd.Index, Graph]:
    """The levels, with any more that the map names after them, and the map's graph on them all."""
    is_named = isinstance(given, pd.DataFrame) and len(given) and set(given.index) == set(given.columns)
    if not is_named and (isinstance(given, Graph) or sparse.issparse(given) or _is_matrix(given)):
        graph = given if isinstance(given, Graph) else Graph.from_adjacency(given)
        if graph.n_nodes != len(levels):
            raise ValueError(
                f"The graph of {name!r} has {graph.n_nodes} nodes, but the factor has {len(levels)} levels. "
                "Give pairs of names, which may mention levels that have no rows."
            )
        return levels, graph
    ends, weights = _named_edges(name, given, bool(is_named))
    names = pd.Series([*ends[0], *ends[1]], dtype=object)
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
    return levels, Graph(len(levels), pairs[firsts], None if weights is None else np.asarray(weights)[firsts])


def _is_matrix(given: Any) -> bool:
    """A square array of weights, which unlike two or three edges has no diagonal."""
    is_square = isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == given.shape[1]
    return is_square and given.dtype.kind in "biuf" and (len(given) > 3 or not given.diagonal().any())


def _named_edges(name: Hashable, given: Any, is_adjacency: bool) -> tuple[tuple[Any, Any], Any]:
    """The names at the two ends of each edge, and the weights if there are any."""
    if is_adjacency:
        graph = Graph.from_adjacency(given[given.index].to_numpy())
        return (given.index[graph.edges[:, 0]], given.index[graph.edges[:, 1]]), graph.weights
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
    return (table.iloc[:, 0], table.iloc[:, 1]), table.iloc[:, 2] if table.shape[1] == 3 else None
