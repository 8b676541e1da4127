"""Take grossly wrong cells out of the points from which a robust loss's graph is built."""

import warnings

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from fusionkit._graphs.distances import BLOCK_ENTRIES
from fusionkit._graphs.edges import neighbor_count
from fusionkit._graphs.space import Space
from fusionkit._utils.types import Floats, Mask

_REACH = 4.5  # in median absolute deviations, so about three standard deviations
_FALSE_ALARMS = 0.01


def without_wrong_cells(points: Floats) -> Floats:
    """Return ``points`` with each cell that is far from those of its row's neighbours set to their median.

    Neighbours are found on ranks, which no wrong cell can stretch. A row that is far in most of its
    cells stays as it is, since it may be a small cluster of its own.
    """
    from scipy.stats import rankdata

    counts = np.sum(~np.isnan(points), axis=0)
    space = Space(rankdata(points, axis=0, nan_policy="omit") / (counts + 1), "cityblock")
    if space.n_sites < 8:  # too few to have neighbours
        return points
    found, _ = space.nearest(np.arange(space.n_sites), max(3, neighbor_count(space.n_sites)))
    sites = cleaned = points[space.first_row]
    parts = np.array_split(found, 1 + found.size * points.shape[1] // BLOCK_ENTRIES)
    median = np.nanmedian if np.isnan(sites).any() else np.median
    with warnings.catch_warnings():  # where all are missing, NaN is the right median
        warnings.simplefilter("ignore", RuntimeWarning)
        deviations = sites - median(sites, axis=0)
        spread = np.nanmedian(np.where(deviations != 0, np.abs(deviations), np.nan), axis=0)
        # Twice, since among many rows some find neighbours that are wrong in the same column.
        for _ in range(2):
            expected = np.vstack([median(cleaned[part], axis=1) for part in parts])
            errors = np.abs(sites - expected)
            is_far = errors > _REACH * np.maximum(np.nanmedian(errors, axis=0), spread / 2)
            is_far &= ~_has_company(np.sign(deviations) * is_far)
            is_far &= 2 * is_far.sum(axis=1, keepdims=True) < np.sum(~np.isnan(sites), axis=1, keepdims=True)
            cleaned = np.where(is_far, expected, sites)
    return cleaned[space.site_of]


def _has_company(sides: Floats) -> Mask:
    """Return which cells are extreme along with another column's too often for chance, as in a cluster.

    ``sides`` is 1 or -1 where a cell is far from its neighbours', and above or below its column's median.
    """
    n, p = sides.shape
    extreme = sparse.csr_array(np.hstack([sides > 0, sides < 0])).astype(np.int32)
    together, counts = (extreme.T @ extreme).tocoo(), extreme.sum(axis=0).astype(float)
    chance = pdtrc(together.data - 1, counts[together.row] * counts[together.col] / n)
    sure = (together.row != together.col) & (chance < _FALSE_ALARMS / p**2)
    pairs = sparse.csr_array((np.ones(sure.sum()), (together.row[sure], together.col[sure])), (2 * p, 2 * p))
    return ((extreme @ pairs) * extreme).toarray().reshape(n, 2, p).any(axis=1)
