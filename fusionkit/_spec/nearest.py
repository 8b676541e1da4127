"""Find the fitted row that is nearest to each new row."""

import numpy as np
from scipy.spatial import KDTree

from fusionkit._graphs.distances import BLOCK_ENTRIES, distance_rows, nearest_in_blocks
from fusionkit._graphs.space import EXACT_UP_TO_COLUMNS
from fusionkit._utils.types import Floats, Ints

_QUERIES_PER_CALL = 4096  # Ctrl-C is heard between calls


def nearest_rows(points: Floats, queries: Floats, metric: str) -> Ints:
    """Return the position of the nearest of ``points`` to each query, or -1 for a query with no value."""
    return search_rows(points, queries, metric)[0]


def search_rows(
    points: Floats, queries: Floats, metric: str = "euclidean", rank: int = 1
) -> tuple[Ints, Floats]:
    """Return the position of the ``rank``-th nearest of ``points`` to each query, and its distance.

    Distances are over the columns that both rows have. Where there is no such point, the position is -1 and
    the distance infinite. Ties go the same way whatever the order of ``points``.
    """
    if queries.shape[1] != points.shape[1]:
        raise ValueError(f"X_new must have {points.shape[1]} values per row, not {queries.shape[1]}.")
    order, n = np.lexsort(points.T), len(points)
    # Dividing by a power of two is exact, and keeps the squares in range.
    exponent = np.frexp(np.nanmax(np.abs(points)))[1]
    with np.errstate(over="ignore"):
        rows = np.ldexp(np.vstack([points[order], queries]), -exponent).clip(-1e140, 1e140)
    found, distances = np.full(len(rows), -1), np.full(len(rows), np.inf)
    waiting = n + np.flatnonzero(~np.isnan(queries).all(axis=1) & (rank <= n))
    tree = KDTree(rows[:n]) if points.shape[1] <= EXACT_UP_TO_COLUMNS and not np.isnan(rows).any() else None
    for start in range(0, len(waiting), _QUERIES_PER_CALL):
        batch = waiting[start : start + _QUERIES_PER_CALL]
        if tree is not None:
            lengths, places = tree.query(rows[batch], [rank], p=2 if metric == "euclidean" else 1)
        else:
            # The queries are a group of their own, and a search passes over the group of its row.
            both = np.vstack([rows[:n], rows[batch]])
            sites, height = np.arange(len(both)), 1 + BLOCK_ENTRIES // len(both)
            places, lengths = nearest_in_blocks(
                distance_rows(both, metric), sites[n:], rank, height, sites >= n
            )
        found[batch], distances[batch] = order[places[:, -1] % n], lengths[:, -1]
    return found[n:], np.ldexp(distances[n:], exponent)


def distances_to(points: Floats, queries: Floats) -> Floats:
    """Return the Euclidean distances from the queries to a few complete ``points``, scaled up for holes."""
    holes = np.isnan(queries)
    lengths = [
        np.hypot.reduce(np.where(holes, 0.0, queries - point), axis=1, initial=0.0) for point in points
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.transpose(lengths) / np.sqrt(1 - holes.mean(axis=1, keepdims=True))
