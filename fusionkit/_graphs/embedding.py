"""The coordinates in which the default graph seeks neighbours.

In many columns, noise and a few strong factors make up most of each distance, and the rows nearest the
centre are everyone's neighbours (*hubs*, after Radovanovic, Nanopoulos and Ivanovic 2010).
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import iadd

import numpy as np
from scipy import linalg

from fusionkit._graphs.weights import median, typical_length
from fusionkit._utils.sparse_table import by_slabs, slabs, thinned
from fusionkit._utils.types import Floats

#: The most components that are kept. Their reweighting sets in gradually, from half as many columns on.
WIDE = 50
#: In fewer dimensions, noise leaves gaps that pass for clusters.
LEAST_RANK = 4
#: In median absolute deviations. It only keeps one wild cell from using up every digit.
WILD_REACH = 1e5
# benchmarks/default_graph.py shows what these earn.
#: Components above this share of the first are nearly whitened, and weaker ones keep their proportions.
_LEVELLED_SHARE = 0.25
#: Above this dimension a row is divided by a power of its length, which is at most the second number.
_HUBLESS_DIMENSION, _MOST_POWER = 3.0, 0.75


def embedded(rows: Floats, n_fitted: int | None = None) -> Floats:
    """Return the leading principal components of ``rows``, partly whitened and drawn toward a sphere.

    The components are those of the first ``n_fitted`` rows, or of all, which must be distinct. The fewer
    columns vary, the less the distances change, and with 25 or fewer ``rows`` itself comes back.
    docs/graphs.md has the formulas.
    """
    varies = by_slabs(lambda columns: (columns != columns[0]).any(axis=0), rows[:n_fitted], 1)
    degree = min(2 * varies.sum() / WIDE - 1, 1)
    if degree <= 0 or len(rows[:n_fitted]) <= 2 * _HUBLESS_DIMENSION:
        return rows
    rows = centred(rows if varies.all() else rows[..., varies], WILD_REACH, n_fitted)[0]
    rows -= by_slabs(lambda columns: columns.mean(axis=0), rows[:n_fitted], 1)
    values, axes = principal_axes(rows[:n_fitted])
    leading = values[: axes.shape[1]]
    factors = 1 / (1 + (noise_edge(values, rows[:n_fitted].shape) / leading) ** 8)
    factors = (factors / (leading + _LEVELLED_SHARE * leading[0]) ** 0.75) ** degree
    scores, lengths = rows @ axes * factors, leading * factors
    # A power of the radius keeps apart what lies along one ray, which the cosine distance would not.
    power = np.clip(1 - _HUBLESS_DIMENSION * np.sum(lengths**4) / np.sum(lengths**2) ** 2, 0, _MOST_POWER)
    radii = np.linalg.norm(scores, axis=1, keepdims=True)
    return scores / np.maximum(radii, radii[:n_fitted].mean() / 1000) ** (power * degree)


def principal_axes(rows: Floats) -> tuple[Floats, Floats]:
    """Return all singular values of ``rows``, falling, and as columns the leading right singular vectors.

    There are at most 50 vectors, and none whose value is only round-off.
    """
    is_tall = len(rows) > rows.shape[1]
    gram = reduce(iadd, (slab.T @ slab for slab in slabs(rows if is_tall else rows.T)))
    squares, vectors = linalg.eigh(gram.T, overwrite_a=True, driver="evd")
    values = np.sqrt(np.maximum(squares[::-1], 0))
    count = np.count_nonzero(values[:WIDE] > 1e-7 * values[0])
    vectors = vectors[:, : -count - 1 : -1].copy()
    return values, vectors if is_tall else rows.T @ vectors / values[:count]


def centred(slices: Floats, reach: float, n_fitted: int | None = None) -> tuple[Floats, float]:
    """Return ``slices`` less their median one, in a unit of their typical deviation, and that unit.

    Cells are clipped at ``reach`` units. The median and the unit are those of the first ``n_fitted`` slices.
    """
    rest = slices - median(thinned(slices[:n_fitted]))
    unit = typical_length(np.abs(thinned(rest[:n_fitted])))
    rest /= unit
    return rest.clip(-reach, reach, out=rest), unit


def noise_level(values: Floats, shape: Sequence[int]) -> float:
    """Return the noise's standard deviation, estimated from the median of the singular ``values``."""
    return float(median(values)) / math.sqrt(max(shape) - min(shape) / 3)


def noise_edge(values: Floats, shape: Sequence[int]) -> float:
    """Return the largest singular value of noise that has the median one of ``values`` (Marchenko-Pastur)."""
    return noise_level(values, shape) * sum(map(math.sqrt, shape))


def without_round_off(points: Floats) -> Floats:
    """Return ``points`` with the values of a column made equal where they differ only by round-off.

    Such rows would be each other's only neighbours. Wide rows come back as they are.
    """
    if points.shape[1] > WIDE:
        return points
    tied = np.array(points)
    for column in tied.T:
        seen = ~np.isnan(column)
        if len(values := np.unique(column[seen])) > 1:
            low, high = 1e-12 * values[[len(values) // 4, 3 * len(values) // 4]]
            kept = values[np.r_[True, values[1:] > values[:-1] + (high - low)]]
            if len(kept) < len(values):
                column[seen] = kept[np.searchsorted(kept, column[seen], "right") - 1]
    return tied
