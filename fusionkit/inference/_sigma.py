"""An estimate of the noise in data that may have clusters.

The spread of all rows is too large if there are clusters, and the spread within fitted clusters too small if
there are none. So the noise is what is left within the groups that plainly stand apart, which may be one.
ICL chooses them (after Biernacki et al. 2000), in a model whose columns may be correlated. Groups that
overlap stay together, so the estimate errs on the large side, and the tests allow for that.
"""

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fusionkit._prox.partition import sum_by_label
from fusionkit._spec.information import label_cost
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints
from fusionkit.inference._gaussian import EstimatedNoise

_LEAST_CELLS = 10
#: ICL can stay level over several counts before it falls, as with groups in a row.
_COUNTS_PAST_BEST = 4
_MOST_GROUPS = 50
_MOST_STEPS = 100
#: In log-likelihood. A group costs at least ``log(n)`` of it.
_LEAST_GAIN = 0.05
#: As a share of the column's variance. It bounds the likelihood where a column has few distinct values.
_LEAST_VARIANCE = 1e-12


class _ScoredLabels(NamedTuple):
    icl: float
    labels: Ints
    variance: Floats


def estimate_noise(data: Data) -> EstimatedNoise:
    """Return the noise within the groups that stand apart. A constant column has none."""
    from sklearn.impute import KNNImputer
    from sklearn.preprocessing import normalize

    observed = ~np.isnan(data.values)
    if len(scarce := np.flatnonzero(observed.sum(axis=0) < _LEAST_CELLS)):
        raise ValueError(
            f"sigma='estimate' needs at least {_LEAST_CELLS} values in each column, but there are fewer in "
            f"{data.slices(1, scarce)}. Give sigma, or leave out such columns."
        )
    varies = np.nanmax(data.values, axis=0) > np.nanmin(data.values, axis=0)
    sigma = np.zeros(len(varies))
    if not varies.any():
        return EstimatedNoise(sigma, root=sigma[None])
    cells = np.ix_(observed[:, varies].any(axis=1), varies)
    values, observed = data.values[cells], observed[cells]
    spread = np.nanstd(values, axis=0)
    # A hole takes its value from the nearest row, since means would weaken both groups and correlations.
    scores = KNNImputer(n_neighbors=1).fit_transform((values - np.nanmean(values, axis=0)) / spread)
    groups = _best_groups(scores, spread, min(_MOST_GROUPS, int(observed.sum(axis=0).min()) // 3))

    squares = np.sum(_less_group_means(scores, groups.labels, observed) ** 2, axis=0)
    sigma[varies] = spread * np.sqrt(squares / (observed.sum(axis=0) - groups.labels.max() - 1))
    root = np.zeros((min(scores.shape), len(varies)))
    residuals = _less_group_means(scores, groups.labels, np.ones_like(scores))
    root[:, varies] = normalize(np.linalg.qr(residuals, mode="r"), axis=0)
    return EstimatedNoise(sigma, root=root)


def _best_groups(scores: Floats, spread: Floats, most: int) -> _ScoredLabels:
    best, by_icl = _judged(scores, np.zeros(len(scores), int)), attrgetter("icl")
    for count in range(2, most + 1):
        if count > best.labels.max() + 1 + _COUNTS_PAST_BEST:
            break
        # Groups may stand out in the caller's units, against the noise found so far, or in one column only.
        starts = (
            _seeded_labels(scores * (spread / spread.max()), count),
            _seeded_labels(scores / np.sqrt(best.variance), count),
            _bins_of_sharpest_column(scores, count),
        )
        found = min((_judged(scores, _mixture_labels(scores, start)) for start in starts), key=by_icl)
        if found.icl < best.icl:
            # The new groups must not win merely because their variances scale the columns better.
            best = min(_judged(scores, best.labels, found.variance), found, key=by_icl)
    return best


def _less_group_means(scores: Floats, labels: Ints, observed: Floats) -> Floats:
    sums, cells = (
        sum_by_label(1.0 * part, labels, labels.max() + 1) for part in (scores * observed, observed)
    )
    return observed * (scores - (sums / np.maximum(cells, 1))[labels])


def _judged(scores: Floats, labels: Ints, variance: Floats | None = None) -> _ScoredLabels:
    """Return the groups with their ICL, at the best number of principal components of the noise.

    Without those components, cutting a cloud of correlated columns into slices would always pay. The
    columns are first scaled by ``variance``, which by default is theirs within the groups.
    """
    (n, p), count = scores.shape, labels.max() + 1
    residuals = _less_group_means(scores, labels, np.ones_like(scores))
    if variance is None:
        variance = np.maximum(np.mean(residuals**2, axis=0), _LEAST_VARIANCE)
    residuals /= np.sqrt(n * variance)
    # The likelihood of probabilistic PCA: some eigenvalues are free, and the others are equal.
    ranks = np.arange(min(p, (n - count) // 2))
    free = np.maximum(linalg.svdvals(residuals)[: ranks[-1]] ** 2, _LEAST_VARIANCE)
    others = np.maximum((np.sum(residuals**2) - np.cumsum(np.r_[0, free])) / (p - ranks), _LEAST_VARIANCE)
    log_dets = np.log(variance).sum() + np.cumsum(np.r_[0, np.log(free)]) + (p - ranks) * np.log(others)
    n_parameters = count * (p + 1) + ranks * p - ranks * (ranks - 1) / 2
    icl = np.min(n * log_dets + math.log(n) * n_parameters) + 2 * label_cost(labels)
    return _ScoredLabels(icl, labels, variance)


def _seeded_labels(points: Floats, count: int) -> Ints:
    from scipy.cluster.vq import vq
    from sklearn.cluster import kmeans_plusplus

    return vq(points, kmeans_plusplus(points, count, random_state=count)[0])[0]


def _bins_of_sharpest_column(scores: Floats, count: int) -> Ints:
    """Return bins of equal width, in the column whose variance they explain best."""
    p = scores.shape[1]
    bins = np.minimum(count * (scores - scores.min(axis=0)) / np.ptp(scores, axis=0), count - 1).astype(int)
    keys = (bins * p + np.arange(p)).ravel()
    explained = np.bincount(keys, scores.ravel(), count * p) ** 2 / np.bincount(keys, None, count * p).clip(1)
    return bins[:, explained.reshape(count, p).sum(axis=0).argmax()]


def _mixture_labels(scores: Floats, labels: Ints) -> Ints:
    """Improve a partition by EM, with one variance per column for all groups, which scikit-learn lacks."""
    shares = (labels[:, None] == np.unique(labels)).astype(float)
    n, squares = len(scores), np.sum(scores**2, axis=0)
    likelihood = -math.inf
    for _ in range(_MOST_STEPS):
        sums, sizes = shares.T @ scores, np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
        means = sums / sizes[:, None]
        variance = np.maximum((squares - np.sum(sums * means, axis=0)) / n, _LEAST_VARIANCE)
        logs = scores @ (means / variance).T - np.sum(means**2 / variance, axis=1) / 2 + np.log(sizes)
        rows = np.logaddexp.reduce(logs, axis=1, keepdims=True)
        shares, last = np.exp(logs - rows), likelihood
        likelihood = rows.sum() - np.sum(squares / variance + n * np.log(variance)) / 2
        if likelihood - last < _LEAST_GAIN:
            break
    return np.unique(shares.argmax(axis=1), return_inverse=True)[1]
