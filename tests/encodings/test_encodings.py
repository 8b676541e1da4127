import numpy as np
import pandas as pd
import pytest
from estimator_checks import assert_passes_checks
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score
from small_data import complete

import fusionkit as fk
from fusionkit.encodings import HistogramQuantiles, LogRatio, OrthonormalBasis, Quantiles

AMOUNTS = np.random.default_rng(0).gamma(2.0, size=(12, 7))
NO_SHARES = "The check's data has rows of zeros, and such a row has no shares."


def test_distance_between_normal_samples_is_wasserstein():
    scores = stats.norm.ppf(np.linspace(0, 1, 4002)[1:-1])
    codes = Quantiles(500).fit_transform([scores, np.random.default_rng(0).permutation(3 + 5 * scores)])
    assert pdist(codes)[0] == pytest.approx(np.hypot(3, 5 - 1), rel=5e-3)


def test_padded_samples_get_their_own_quantiles():
    codes = Quantiles(4).fit_transform([[3, np.nan, 1, 8, np.nan]])
    np.testing.assert_allclose(2 * codes[0], np.quantile([1, 3, 8], [1 / 8, 3 / 8, 5 / 8, 7 / 8]))


@pytest.mark.parametrize("levels", [None, [0.05, 0.25, 0.5, 0.75, 0.95]])
def test_boxplots_decode_exactly(levels):
    boxes = np.sort(AMOUNTS[:, :5])
    encoding = Quantiles(levels=levels)
    np.testing.assert_allclose(encoding.inverse_transform(encoding.fit_transform(boxes)), boxes)


def test_histograms_match_scipy_and_decode_to_their_shares():
    edges, counts = np.array([0, 1, 3, 4, 8, 9, 12, 20.0]), AMOUNTS * (AMOUNTS > 0.8)
    encoding = HistogramQuantiles(100, bin_edges=edges)
    codes = encoding.fit_transform(counts)
    expected = stats.rv_histogram((AMOUNTS[0], edges), density=False).ppf((np.arange(100) + 0.5) / 100)
    np.testing.assert_allclose(10 * encoding.transform(AMOUNTS[:1])[0], expected)
    shares = counts / counts.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(encoding.inverse_transform(codes), shares, atol=2 / 100)


def test_centroids_are_valid_codes():
    quantiles = fk.prox(HistogramQuantiles().fit_transform(AMOUNTS), complete(12), 0.08)
    assert quantiles.labels.max() > 0 and np.diff(quantiles.centroids).min() > 0
    ratios = fk.prox(LogRatio().fit_transform(AMOUNTS), complete(12), 0.1, tol=1e-10)
    np.testing.assert_allclose(ratios.centroids.sum(axis=1), 0, atol=1e-9)


def test_log_ratios_give_the_aitchison_distance_and_keep_names():
    frame = pd.DataFrame(AMOUNTS[:2], columns=list("abcdefg"))
    codes = LogRatio().set_output(transform="pandas").fit_transform(frame)
    first, second = (np.log(np.divide.outer(row, row)) for row in AMOUNTS[:2])
    assert pdist(codes)[0] == pytest.approx(np.sqrt(((first - second) ** 2).sum() / 14))
    assert list(codes) == list(frame)


def test_a_zero_becomes_half_the_least_amount():
    encoding = LogRatio()
    np.testing.assert_allclose(
        encoding.inverse_transform(encoding.fit_transform([[0, 2, 7]])), [[0.1, 0.2, 0.7]]
    )


@pytest.mark.parametrize("basis", ["cosine", "haar"])
def test_a_full_basis_keeps_distances_and_a_short_one_projects(basis):
    full, short = OrthonormalBasis(basis=basis).fit(AMOUNTS), OrthonormalBasis(1, basis=basis).fit(AMOUNTS)
    np.testing.assert_allclose(pdist(full.transform(AMOUNTS)), pdist(AMOUNTS))
    np.testing.assert_allclose(full.inverse_transform(full.transform(AMOUNTS)), AMOUNTS)
    np.testing.assert_allclose(short.inverse_transform(short.transform(AMOUNTS))[:, 3], AMOUNTS.mean(axis=1))


@pytest.mark.parametrize(
    ("encoding", "X", "message"),
    [
        (LogRatio(), [[1, 2], [0, 0]], "only zeros in row 1"),
        (LogRatio(), [[1, 2], [0, -1]], "row 1, column 1"),
        (HistogramQuantiles(bin_edges=[0, 1]), [[1, 2]], "bin_edges must have length 3"),
        (HistogramQuantiles(bin_edges=[0, 1, 1]), [[1, 2]], "must rise"),
        (Quantiles(levels=[0.1, 0.9]), [[1, 2], [2, 1]], "falling quantiles in row 1"),
        (Quantiles(levels=[10, 90]), [[1, 2]], "between 0 and 1"),
        (Quantiles(), [[1, 2], [np.nan, np.nan]], "no value in row 1"),
        (OrthonormalBasis(3), [[1, 2]], "n_components"),
    ],
)
def test_bad_input_is_named(encoding, X, message):
    with pytest.raises(ValueError, match=message):
        encoding.fit_transform(X)


@pytest.mark.parametrize(
    "encoding", [Quantiles(), OrthonormalBasis(), LogRatio(), HistogramQuantiles()], ids=repr
)
def test_scikit_learn_checks(encoding):
    takes_amounts = isinstance(encoding, LogRatio | HistogramQuantiles)
    assert_passes_checks(encoding, {"check_estimators_dtypes": NO_SHARES} if takes_amounts else None)


@pytest.mark.parametrize("basis", ["cosine", "haar"])
def test_a_series_with_gaps_is_fitted_to_its_observed_times(basis):
    random = np.random.default_rng(0)
    series = np.where(random.random((5, 64)) < 0.2, np.nan, 50 + random.normal(size=(5, 64)).cumsum(axis=1))
    encoding = OrthonormalBasis(6, basis=basis).fit(series)
    vectors = encoding.inverse_transform(np.eye(6)).T
    expected = [np.linalg.lstsq(vectors[~np.isnan(row)], row[~np.isnan(row)])[0] for row in series]
    np.testing.assert_allclose(encoding.transform(series), expected)
    full = OrthonormalBasis(basis=basis)
    lines = pd.DataFrame(series).interpolate(axis=1, limit_direction="both")
    np.testing.assert_allclose(full.inverse_transform(full.fit_transform(series)), lines)


def test_a_long_gap_is_bridged_exactly_without_noise_and_does_not_blow_noise_up():
    random, times = np.random.default_rng(0), np.arange(100)
    encoding, codes = OrthonormalBasis(12).fit(np.zeros((1, 100))), random.normal(size=(20, 12))
    series = np.where(times < 25, np.nan, encoding.inverse_transform(codes))
    np.testing.assert_allclose(encoding.transform(series), codes, atol=1e-5)
    noisy = encoding.transform(series + random.normal(scale=0.1, size=series.shape))
    assert np.linalg.norm(noisy - codes) < np.linalg.norm(codes)
    with pytest.raises(ValueError, match="no observed value in row 0"):
        encoding.transform(np.full((1, 100), np.nan))


def test_log_ratios_tell_profiles_apart_and_not_depths():
    random = np.random.default_rng(0)
    profiles, kinds = random.dirichlet(np.full(60, 0.5), 2), np.arange(120) % 2
    profiles = 0.6 * profiles + 0.4 * profiles[::-1]
    depths = random.choice([300, 30_000], 120)
    codes = LogRatio().fit_transform(random.multinomial(depths, profiles[kinds]))

    def distance(halves):
        return np.linalg.norm(codes[halves].mean(axis=0) - codes[~halves].mean(axis=0))

    assert distance(kinds == 1) > distance(depths == 300)


@pytest.mark.parametrize("seed", range(3))
def test_shallow_rows_form_no_halo(seed):
    random, kinds = np.random.default_rng(seed), np.arange(150) % 3
    profiles = random.dirichlet(np.full(80, 0.5), 3)
    profiles = 0.4 * profiles + 0.6 * profiles.mean(axis=0)
    codes = LogRatio().fit_transform(random.multinomial(random.choice([300, 30_000], 150), profiles[kinds]))
    assert adjusted_rand_score(kinds, fk.cluster(codes).labels) > 0.95


def test_a_shallow_row_becomes_its_gaussian_expectation_at_the_depth_of_the_deep_ones():
    random, depths = np.random.default_rng(0), np.repeat([20, 2000], 15)
    counts = random.multinomial(depths, random.dirichlet(np.ones(6), 30))
    logs = np.log(np.maximum(counts / depths[:, None], 0.5 / 20))
    covariance, mean = np.cov(logs.T, aweights=depths, bias=True), np.average(logs, 0, depths)
    for row in range(15):
        shallow, deep = (covariance + np.diag(np.exp(-logs[row]) / depth) for depth in (20, 2000))
        logs[row] = mean + deep @ np.linalg.solve(shallow, logs[row] - mean)
    encoding = LogRatio().fit(counts)
    np.testing.assert_allclose(encoding.transform(counts), logs - logs.mean(axis=1, keepdims=True), atol=1e-9)
    np.testing.assert_allclose(encoding.transform(counts[:1]), encoding.transform(counts)[:1])
