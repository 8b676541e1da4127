"""Read a Dask array where it lies: check it, and bring the client its columns' moments and a sample."""

from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from fusionkit._dask.workers import Workers
from fusionkit._graphs.distances import BLOCK_ENTRIES
from fusionkit._graphs.embedding import LEAST_RANK, WIDE, noise_edge
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints

#: A row is far at this many times the distance within which this share of the sample has a neighbour.
_FAR, _NEAR_SHARE = 10, 0.99


def as_row_blocks(X: Any, n_shards: int) -> Any:
    """Return ``X`` as a Dask matrix of floats, in about ``n_shards`` blocks of whole rows, or more."""
    if X.ndim not in (1, 2):
        raise ValueError(f"X must be 2-dimensional, but it has shape {X.shape}.")
    if X.dtype.kind not in "biuf":
        raise TypeError(f"With n_shards, a Dask array must hold real numbers, not {X.dtype}.")
    rows = X.map_blocks(_as_floats, meta=np.empty(0))
    rows = rows.compute_chunk_sizes() if np.isnan(rows.size) else rows
    if not rows.size:
        raise ValueError(f"X is empty: its shape is {rows.shape}.")
    rows = rows[:, None] if X.ndim == 1 else rows
    height = 1 + min(len(rows) // n_shards, BLOCK_ENTRIES // rows.shape[1])
    return rows.rechunk((height, -1), method="tasks")


def _as_floats(block: Any) -> Floats:
    """Return a block of a Dask array as a dense array of floats, with NaN where it is masked."""
    dense = block.toarray() if hasattr(block, "toarray") else block
    return np.ma.filled(np.ma.asarray(dense, np.float64), np.nan)


def survey(workers: Workers, rows: Any, n_sampled: int) -> tuple[Floats, Floats, Floats]:
    """Return ``n_sampled`` random rows in their order, and each column's mean and standard deviation.

    A constant column gets the deviation 1. A cell that is not finite raises a ValueError.
    """
    picks = np.sort(np.random.default_rng(0).choice(len(rows), n_sampled, replace=False))
    blocks = workers.map_blocks(_block_survey, rows, picks)
    samples, means, spreads = zip(*workers.gather(blocks), strict=True)
    shares, shifts = np.array(rows.chunks[0]) / len(rows), np.array(means) - means[0]
    shift = shares @ shifts
    spread = np.hypot.reduce(np.sqrt(shares)[:, None] * np.hypot(spreads, shifts - shift))
    return np.vstack(samples), means[0] + shift, np.where(spread > 0, spread, 1.0)


def _block_survey(block: Floats, numbers: Ints, picks: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the block's rows whose ``numbers`` are in ``picks``, and its columns' means and deviations."""
    for row, column in np.argwhere(~np.isfinite(block)):
        raise ValueError(
            f"X holds {block[row, column]} at row {numbers[row]}, column {column}. With n_shards, a Dask "
            "array must be finite. Drop or fill such cells, or pass X.compute(), which may have holes."
        )
    mean, scale = column_moments(block, None)
    return block[np.isin(numbers, picks)], mean, scale * (block != block[0]).any(axis=0)


class SampleSearch:
    """Finds the sampled rows that are nearest to any rows.

    Wide rows are compared on those principal components of the sample that stand above its noise.
    """

    def __init__(self, sample: Floats) -> None:
        """Index ``sample`` for searches, on its leading principal axes if it has many columns."""
        self.sample, self._center = sample, np.median(sample, axis=0)
        centred = sample - self._center
        if sample.shape[1] > WIDE:
            _, values, axes = np.linalg.svd(centred, full_matrices=False)
            self._axes = axes[
                : np.clip(np.sum(values > noise_edge(values, sample.shape)), LEAST_RANK, WIDE)
            ].T
        else:
            self._axes = np.eye(sample.shape[1])
        self._search = NearestNeighbors().fit(centred @ self._axes)
        #: The distance beyond which a row is far from the sample.
        self.reach = _FAR * np.quantile(self.nearest(sample, 2)[0][:, -1], _NEAR_SHARE)

    def nearest(self, rows: Floats, count: int) -> tuple[Floats, Ints]:
        """Return the distances from ``rows`` to their ``count`` nearest sampled rows, and their indices."""
        return self._search.kneighbors((rows - self._center) @ self._axes, min(count, len(self.sample)))
