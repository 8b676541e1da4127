"""Find the fitted row that is nearest to each new row."""

import numpy as np

from fusionkit._graphs.space import Space
from fusionkit._utils.types import Floats, Ints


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
    found, distances = np.full(len(queries), -1), np.full(len(queries), np.inf)
    holes, size = np.isnan(queries), max(n // 2, 1024)
    # One query with a hole would keep its whole batch from the k-d tree.
    kinds = [
        np.flatnonzero(is_kind & (rank <= n))
        for is_kind in (~holes.any(axis=1), holes.any(axis=1) & ~holes.all(axis=1))
    ]
    # The queries are a group, which the search passes over. Batches keep its time linear in their number.
    for batch in (kind[start : start + size] for kind in kinds for start in range(0, len(kind), size)):
        space = Space(np.vstack([points[order], queries[batch]]), metric, as_given=True)
        places, lengths = space.nearest(space.site_of[n:], rank, space.site_of >= n)
        found[batch], distances[batch] = order[places[:, -1] % n], space.unit * lengths[:, -1]
    return found, distances


def distances_to(points: Floats, queries: Floats) -> Floats:
    """Return the distance from each query to each of a few complete ``points``, scaled up for holes."""
    holes = np.isnan(queries)
    lengths = [
        np.hypot.reduce(np.where(holes, 0.0, queries - point), axis=1, initial=0.0) for point in points
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.transpose(lengths) / np.sqrt(1 - holes.mean(axis=1, keepdims=True))
