"""Read the caller's graphs, and refuse a problem whose solve would not fit in memory."""

import math

from fusionkit._graphs.graph import Graph
from fusionkit._path.policy import ROUGH_CLUSTERS
from fusionkit._spec.options import read_graph
from fusionkit._utils.data import mode_noun
from fusionkit._utils.memory import require_memory
from fusionkit._utils.validation import spread_over_modes

# What a fit holds at its peak, as measured: one solve takes about 4 sets of duals, and a search 7 to 9.
_ARRAY_COPIES = 10
_DUAL_COPIES = 5
_BYTES_PER_EDGE = 150

Graphs = tuple[Graph | None, ...]


def read_graphs(graph: object, modes: tuple[int, ...], shape: tuple[int, ...]) -> Graphs:
    """Return the caller's graph for each mode of an array of this ``shape``, or None where there is none."""
    ndim = len(shape)
    is_tuple = isinstance(graph, tuple | list) and not any(isinstance(entry, tuple | list) for entry in graph)
    if graph is not None and not is_tuple:
        if len(modes) > 1:
            raise TypeError(
                "graph must be a tuple with one entry per clustered mode, such as (row_graph, None), "
                "where None stands for the default graph."
            )
        graph = [graph]
    return tuple(
        None if mode_graph is None else read_graph(mode_graph, shape[mode], mode_noun(mode, ndim))
        for mode, mode_graph in enumerate(spread_over_modes("graph", graph, modes, ndim))
    )


def solve_memory(shape: tuple[int, ...], modes: tuple[int, ...], graphs: Graphs, premerged: bool) -> float:
    """Return the bytes at a fit's peak, most of them duals: one slice per edge.

    A graph of None is not built yet, and counts as the tree that it will at least hold.
    """
    solved = [min(n, ROUGH_CLUSTERS) if premerged and mode in modes else n for mode, n in enumerate(shape)]
    total = 8.0 * _ARRAY_COPIES * math.prod(shape)
    for mode in modes:
        n, graph = shape[mode], graphs[mode]
        n_edges = n - 1 if graph is None else len(graph.edges)
        total += n_edges * (_BYTES_PER_EDGE + 8.0 * _DUAL_COPIES * math.prod(solved) / n)
    return total


def require_solve_memory(
    shape: tuple[int, ...], modes: tuple[int, ...], graphs: Graphs, *, premerged: bool = False
) -> None:
    """Raise an error for a job that cannot fit in memory.

    If ``premerged``, no solve is on the whole array.
    """
    require_memory(
        solve_memory(shape, modes, graphs, premerged),
        f"Clustering an array of shape {shape}",
        "Use a sparser graph, such as build_graph(X, kind='mst'), or fewer columns, as PCA gives.",
    )
