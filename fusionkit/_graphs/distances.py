"""Distances from some rows to all rows, a block at a time, and the nearest rows in such blocks.

``euclidean_rows`` and ``nearest_in_blocks`` take numpy's arrays or CuPy's.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from fusionkit._graphs.descent import costs_to, metric_of
from fusionkit._utils.reading import read_data, read_table
from fusionkit._utils.types import Floats, Ints, TableLike

Metric = str | Callable[[Floats, Floats], float]
DistanceRows = Callable[[Ints], Floats]

BLOCK_ENTRIES = 1 << 22
# Below this share of a row's squared norm, the Gram formula has too few digits left to tell a tie.
_GRAM_TRUSTED_SHARE = 1e-4


def read_points(X: TableLike, metric: Metric) -> Floats:
    """Return the caller's rows, or their square matrix of distances, checked against ``metric``."""
    if not (isinstance(metric, str) or callable(metric)):
        raise TypeError(f"metric must be a name or a function of two rows, not {metric!r}.")
    if metric != "precomputed":
        try:
            if isinstance(metric, str) and metric != "manhattan":
                cdist(np.eye(3, 2), np.eye(3, 2), metric)
        except ValueError as error:
            raise ValueError(
                "metric must be 'euclidean', 'manhattan', 'precomputed', a function, or a metric of "
                f"scipy.spatial.distance.cdist, not {metric!r}."
            ) from error
        return read_table(X).values
    if sparse.issparse(X):
        raise TypeError(
            "Precomputed distances must be dense, since an absent entry is not a distance of zero. "
            "For a sparse matrix of weights, use Graph.from_adjacency."
        )
    data = read_data(X, allow_missing=False)
    matrix = data.values
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"Precomputed distances must form a square matrix, not one of shape {matrix.shape}. "
            "scipy.spatial.distance.squareform expands a condensed one."
        )
    rounding = 1e-6 * np.abs(matrix).max()
    faults = {
        "is negative": matrix < -rounding,
        "is on the diagonal and not zero (are these similarities?)": np.diag(matrix.diagonal() > rounding),
        "differs from its mirror image": np.abs(matrix - matrix.T) > rounding,
    }
    for fault, cells in faults.items():
        if cells.any():
            raise ValueError(f"The precomputed distance at {data.cell(np.argwhere(cells)[0])} {fault}.")
    matrix = np.maximum(matrix / 2 + matrix.T / 2, 0)
    np.fill_diagonal(matrix, 0)
    return matrix


def with_fixed_metric(points: Floats, metric: Metric) -> tuple[Floats, Metric]:
    """Return rows and a metric with the same distances, in which nothing is left to estimate from the data.

    The standardised and Mahalanobis metrics become Euclidean here, while repeated rows are still at hand.
    """
    if metric not in ("seuclidean", "mahalanobis") or np.isnan(points).any():
        return points, metric
    varies = np.ptp(points, axis=0) > 0
    if metric == "seuclidean" and not varies.all():
        raise ValueError(f"metric='seuclidean' divides by zero in the constant column {varies.argmin()}.")
    if not varies.any():
        return points, "euclidean"
    scores = points[:, varies] - points[:, varies].mean(axis=0)
    scores /= np.abs(scores).max(axis=0)  # which keeps the squares in range
    scores /= scores.std(axis=0, ddof=1)
    if metric == "mahalanobis":
        _, lengths, axes = np.linalg.svd(scores / np.sqrt(len(scores) - 1), full_matrices=False)
        kept = lengths > 1e-8 * lengths[0]  # along a shorter axis the columns are dependent
        # BLAS may round equal rows differently, and they must stay equal.
        scores = np.einsum("ij,kj->ik", scores, axes[kept] / lengths[kept, None])
    return scores, "euclidean"


def distance_rows(points: Floats, metric: Metric) -> DistanceRows:
    """Return a function from row numbers to a fresh array of their distances to every row.

    With holes, a distance is taken over the columns that both rows have, and scaled up to all columns.
    """
    if metric == "precomputed":
        return lambda rows: points[rows]
    if np.isnan(points).any():
        if metric not in ("euclidean", "cityblock"):
            raise ValueError(
                f"X has missing values, which metric={metric!r} cannot skip. "
                "Use 'euclidean' or 'manhattan', or pass distances with metric='precomputed'."
            )
        partial = metric_of(points, metric == "euclidean")
        return lambda rows: costs_to(points, rows.astype(np.int32), partial).T ** (0.5 if partial[0] else 1)
    if metric == "euclidean" and points.shape[1] >= 12:  # in fewer columns, SciPy's loop is as fast
        return euclidean_rows(points)

    def checked(rows: Ints) -> Floats:
        """Return SciPy's distances from ``rows`` to every row, once they are seen to be valid."""
        distances = cdist(points[rows], points, metric)
        if not np.all(np.isfinite(distances) & (distances >= 0)):
            raise ValueError(
                f"metric={metric!r} gives a distance that is negative or not finite. 'cosine' does so for "
                "a row of zeros, and 'correlation' for a constant row."
            )
        return distances

    return checked


def nearest_in_blocks(
    distances_from: DistanceRows,
    sites: Ints,
    k: int,
    height: int,
    groups: Ints | None = None,
    banned: sparse.csr_array | None = None,
) -> tuple[Ints, Floats]:
    """Return the ``k`` nearest rows outside the group of each of ``sites``, and their rising distances.

    All the distances from ``height`` sites are computed at a time, and the ``banned`` pairs are skipped.
    """
    found = np.zeros((len(sites), k), np.int32, like=sites)
    distances = np.full_like(found, np.inf, np.float64)
    for start in range(0, len(sites), height):
        rows = sites[start : start + height]
        block = distances_from(rows)
        block[np.arange(len(rows), like=rows), rows] = np.inf
        if groups is not None:
            np.copyto(block, np.inf, where=groups[rows, None] == groups)
        if banned is not None:
            block[banned[rows].nonzero()] = np.inf
        closest = _smallest_columns(block, min(k, block.shape[1]))
        filled = np.s_[start : start + height, : closest.shape[1]]
        found[filled], distances[filled] = closest, np.take_along_axis(block, closest, 1)
    return found, distances


def _smallest_columns(block: Floats, k: int) -> Ints:
    """Return the columns of the ``k`` smallest entries in each row, smallest first.

    The columns are divided into sets, and only the ``k`` sets with the least minima can hold those entries.
    Taking minima is much faster than partitioning whole rows.
    """
    if k == 1:
        return block.argmin(axis=1)[:, None]
    height, n = block.shape
    set_size = math.isqrt(n // k)
    n_sets, columns = n // set_size, np.arange(n, like=block)
    dealt = n_sets * set_size
    minima = block[:, :dealt].reshape(height, set_size, n_sets).min(axis=1)
    members = np.argpartition(minima, k - 1, axis=1)[:, :k, None] + columns[:dealt:n_sets]
    candidates = np.hstack([members.reshape(height, -1), np.tile(columns[dealt:], (height, 1))])
    best = np.argpartition(np.take_along_axis(block, candidates, 1), k - 1, axis=1)[:, :k]
    closest = np.take_along_axis(candidates, best, 1)
    return np.take_along_axis(closest, np.take_along_axis(block, closest, 1).argsort(axis=1), 1)


def euclidean_rows(points: Floats) -> DistanceRows:
    """Return ``distance_rows`` for complete points, by one matrix product for each block.

    The product loses the digits of a distance that is short beside the rows' own lengths, as under a large
    offset. So the rows are centred, and the pairs that are still that close are measured directly.
    """
    centred = points - np.median(points[:: 1 + len(points) // 256], axis=0)
    norms = np.einsum("ij,ij->i", centred, centred)
    # Two extra columns let one matrix product add both norms.
    others = np.column_stack([centred, np.ones_like(norms), norms])

    def block(rows: Ints) -> Floats:
        """Return the Euclidean distances from ``rows`` to every row."""
        squares = np.column_stack([-2 * others[rows, :-2], norms[rows], others[rows, -2]]) @ others.T
        doubtful = np.flatnonzero(squares <= _GRAM_TRUSTED_SHARE * norms[rows, None])
        batch = 1 + squares.size // points.shape[1]  # so the differences take no more memory than the block
        for start in range(0, len(doubtful), batch):
            heads, tails = np.divmod(doubtful[start : start + batch], len(points))
            steps = points.take(tails, axis=0)
            steps -= points.take(rows[heads], axis=0)
            squares[heads, tails] = np.einsum("ij,ij->i", steps, steps)
        return np.sqrt(squares, out=squares)

    return block
