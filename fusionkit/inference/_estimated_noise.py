"""An estimate of the noise in data that may have clusters.

The spread of all rows is too large if there are clusters, and the spread within fitted clusters too small if
there are none. So the noise is what is left within the groups that plainly stand apart, which may be one.
The integrated completed likelihood (ICL; after Biernacki et al. 2000) chooses them, in a model whose columns
may be correlated. Groups that overlap stay together, so the estimate errs on the large side.
"""

import numpy as np
from scipy import linalg, stats

from fusionkit._results.blocks import observed_means
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints
from fusionkit.inference._gaussian import GaussianNoise

_LEAST_CELLS = 10
#: ICL can stay level over several counts before it falls, as with groups in a row.
_COUNTS_PAST_BEST = 4
#: As a share of the column's variance. It bounds the likelihood where a column has few distinct values.
_LEAST_VARIANCE = 1e-12


def estimate_noise(data: Data) -> GaussianNoise:
    """Return the noise within the groups of rows that stand apart. A constant column has none."""
    from sklearn.impute import KNNImputer

    observed = ~np.isnan(data.values)
    if len(scarce := np.flatnonzero(observed.sum(axis=0) < _LEAST_CELLS)):
        raise ValueError(
            f"sigma='estimate' needs at least {_LEAST_CELLS} values in each column, but there are fewer in "
            f"{data.slices(1, scarce)}. Give sigma, or leave out such columns."
        )
    varies = np.nanmax(data.values, axis=0) > np.nanmin(data.values, axis=0)
    sigma = np.zeros(len(varies))
    if not varies.any():
        return GaussianNoise(sigma, np.empty((0, len(sigma))), is_estimated=True)
    values = data.values[np.ix_(observed[:, varies].any(axis=1), varies)]
    spread, cells = np.nanstd(values, axis=0), observed[:, varies].sum(axis=0)
    scores = (values - np.nanmean(values, axis=0)) / spread
    # A hole takes its value from the nearest row, since means would weaken both groups and correlations.
    filled = KNNImputer(n_neighbors=1).fit_transform(scores)
    labels = _distinct_groups(filled, spread, cells.min() // 3)
    count = labels.max() + 1
    sigma[varies] = spread * np.sqrt(np.nansum(_residuals(scores, labels) ** 2, axis=0) / (cells - count))
    shared, independent = _shrunken_correlation(_residuals(filled, labels), len(labels) - count)
    loadings = np.zeros((len(shared), len(varies)))
    loadings[:, varies] = shared
    return GaussianNoise(sigma, loadings, independent, is_estimated=True)


def _shrunken_correlation(residuals: Floats, df: int) -> tuple[Floats, float]:
    """Return ``L`` and ``c`` such that ``L.T @ L + c * I`` estimates the correlation of the columns.

    The eigenvalues of a sample's correlation are too far apart, and noise that was drawn with them would
    reinforce the chance patterns of the data and hide its groups. So each eigenvalue ``l`` becomes the
    variance that new rows have along its eigenvector: ``1 / (l * |m(l)| ** 2)``, where ``m`` is the Stieltjes
    transform of the ``df`` eigenvalues of the rows' products (after Ledoit and Péché 2011).
    """
    from sklearn.preprocessing import normalize

    _, roots, axes = linalg.svd(normalize(residuals, axis=0), full_matrices=False)
    eigenvalues = np.maximum(roots[:df] ** 2, _LEAST_VARIANCE)
    places = eigenvalues * (1 + 1j / np.sqrt(df))  # off the real line, which smooths the transform
    transform = np.sum(1 / (eigenvalues - places[:, None]), axis=1) - (df - len(places)) / places
    variances = 1 / (eigenvalues * np.abs(transform / df) ** 2)
    return np.sqrt(variances - variances.min())[:, None] * axes[:df], variances.min()


def _distinct_groups(scores: Floats, spread: Floats, most: int) -> Ints:
    """Return the labels of least ICL among one group and the k-means partitions into up to ``most``.

    ``scores`` are the standardised columns, whose standard deviations were ``spread``.
    """
    from sklearn.cluster import KMeans

    best = found = np.zeros(len(scores), int)
    # Pearson's inequality: this is 0 for a column of two values, and 2 for a normal one.
    unimodality = np.maximum(stats.kurtosis(scores) + 2 - stats.skew(scores) ** 2, _LEAST_VARIANCE)
    for count in range(2, min(most, len(np.unique(scores, axis=0))) + 1):
        if count > best.max() + 1 + _COUNTS_PAST_BEST:
            break
        candidates = []
        # Groups may stand out in the caller's units, against the noise found so far, or in a few columns.
        for weights in (spread / spread.max(), 1 / _deviations(scores, found), unimodality**-2):
            vectors, strengths, _ = linalg.svd(scores * weights, full_matrices=False)
            start = KMeans(count, n_init=2, random_state=0).fit_predict((vectors * strengths)[:, :count])
            candidates.append(np.unique(start, return_inverse=True)[1])
        found = min(candidates, key=lambda labels: _icl(scores, labels, _deviations(scores, labels)))
        # The new groups must not win merely because their deviations scale the columns better.
        scales = [_deviations(scores, labels) for labels in (best, found)]
        if _icl(scores, found, scales[1]) < min(_icl(scores, best, scale) for scale in scales):
            best = found
    return best


def _residuals(scores: Floats, labels: Ints) -> Floats:
    """Return each cell less the mean of the observed cells of its group and column. Holes stay NaN."""
    return scores - observed_means(scores, 1.0, labels, None)[labels]


def _deviations(scores: Floats, labels: Ints) -> Floats:
    """Return each column's standard deviation within the groups, kept above zero."""
    return np.sqrt(np.maximum(np.var(_residuals(scores, labels), axis=0), _LEAST_VARIANCE))


def _icl(scores: Floats, labels: Ints, scale: Floats) -> float:
    """Return the ICL of the groups (lower is better), with probabilistic PCA of the best rank as the noise.

    Without principal components, cutting a cloud of correlated columns into slices would always pay. The
    columns are first divided by ``scale``.
    """
    (n, p), count = scores.shape, labels.max() + 1
    eigenvalues = linalg.svdvals(_residuals(scores, labels) / scale) ** 2 / n
    # The first ``rank`` eigenvalues are free, and the others are equal.
    ranks = np.arange(min(p, (n - count) // 2))
    free = np.maximum(eigenvalues[: ranks[-1]], _LEAST_VARIANCE)
    others = np.maximum((eigenvalues.sum() - np.cumsum(np.r_[0, free])) / (p - ranks), _LEAST_VARIANCE)
    log_dets = 2 * np.log(scale).sum() + np.cumsum(np.r_[0, np.log(free)]) + (p - ranks) * np.log(others)
    n_parameters = count * (p + 1) + ranks * p - ranks * (ranks - 1) / 2
    return np.min(n * log_dets + np.log(n) * n_parameters) + 2 * n * stats.entropy(np.bincount(labels))
