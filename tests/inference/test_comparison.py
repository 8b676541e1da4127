from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from small_data import named_blobs, two_blobs
from statsmodels.stats import rates

import fusionkit as fk
from fusionkit.inference import _comparison, compare_clusters, thin
from fusionkit.inference._beta_binomial import beta_binomial_tails

COVARIANCE = np.array([[4, 1.6, -0.2], [1.6, 1, 0], [-0.2, 0, 0.25]])
POISSON = {"family": "poisson"}
OVERDISPERSED = {"family": "negative_binomial", "dispersion": 0.5}


@pytest.fixture
def compare_by(monkeypatch):
    """Compare the clusters that a function of the first part names, which is quicker than fusing."""

    def compare(labels_of, X, **options):
        def cluster(first, *_, **__):
            return SimpleNamespace(labels=np.asarray(labels_of(first.values), int))

        monkeypatch.setattr(_comparison, "cluster", cluster)
        return compare_clusters(X, correction="bonferroni", **options)

    return compare


def three_largest(first):
    return stats.rankdata(-first.sum(axis=1), "ordinal") <= 3


def upper_half(first):
    return first[:, 0] > np.median(first[:, 0])


def by_turns(first):
    return np.arange(len(first)) % 2


def overdispersed(random, mean, shape=None):
    return random.negative_binomial(2, 2 / (2 + mean), shape)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_the_parts_are_uncorrelated_with_the_stated_means(family, seed):
    random = np.random.default_rng(seed)
    X = random.poisson(9, (20_000, 2)) if family == "poisson" else random.normal(9, 3, (20_000, 2))
    first, second = thin(X, family=family, sigma=None if family == "poisson" else 3, fraction=0.3)
    np.testing.assert_allclose(first + second, X)
    np.testing.assert_allclose([first.mean(), first.var(), second.var()], [2.7, 2.7, 6.3], rtol=0.03)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.02


@pytest.mark.filterwarnings("ignore:No gamma gives")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_p_values_are_uniform_on_one_blob(family):
    p_values = []
    for random in map(np.random.default_rng, range(80)):
        X = random.poisson(20, (30, 2)) if family == "poisson" else random.normal(size=(30, 2))
        sigma = None if family == "poisson" else 1
        result = compare_clusters(
            X, 2, family=family, sigma=sigma, loss="squared", correction="bonferroni", random_state=random
        )
        p_values += result.pairs["p_value"].tolist()[:1]
    assert len(p_values) > 70 and stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize("fraction", [0.5, 0.8])
def test_the_table_is_a_z_test_on_the_second_part(fraction):
    X = named_blobs()
    result = compare_clusters(X, 2, sigma=1.5, fraction=fraction, correction="bonferroni")
    means = (thin(X, sigma=1.5, fraction=fraction)[1] / (1 - fraction)).groupby(result.fit.labels).mean()
    table = result.table.set_index("column")
    np.testing.assert_allclose(table["difference"], means.loc[0] - means.loc[1])
    error = 1.5 * np.sqrt(2 / 15 / (1 - fraction))
    np.testing.assert_allclose(table["high"] - table["difference"], 1.959964 * error, rtol=1e-6)
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(np.abs(table["difference"]) / error))
    np.testing.assert_allclose(table["p_adjusted"], 3 * table["p_value"])
    assert table["reject"].all() and "Differences by column" in result.summary()


def test_counts_get_the_score_of_statsmodels_and_a_binomial_test():
    X = np.random.default_rng(0).poisson(np.repeat([[5, 90, 20], [90, 5, 22]], [10, 20], axis=0))
    result = compare_clusters(X, 2, family="poisson", fraction=0.7)
    second, labels = thin(X, family="poisson", fraction=0.7)[1], result.fit.labels
    (a, b), (s, t) = (second[labels == k].sum(axis=0) for k in range(2)), 0.3 * np.bincount(labels)
    score = rates.test_poisson_2indep(a, s, b, t, method="score", compare="ratio")
    np.testing.assert_allclose(result.table["z"], score.statistic)
    np.testing.assert_allclose(result.table["std_error"], np.hypot(np.sqrt(a) / s, np.sqrt(b) / t))
    share = s / (s + t)
    tails = stats.binom.cdf(a, a + b, share), stats.binom.sf(a - 1, a + b, share)
    np.testing.assert_allclose(result.table["p_value"], np.minimum(2 * np.minimum(*tails), 1))
    assert result.pairs["reject"].all() and result.pairs["df"].tolist() == [3]


@pytest.mark.slow
def test_counts_with_holes_and_an_empty_column():
    X = np.random.default_rng(0).poisson(np.repeat([[5, 60, 0], [60, 5, 0]], 15, axis=0)).astype(float)
    X[0, 0] = np.nan
    result = compare_clusters(X, 2, family="poisson")
    assert result.table["reject"].tolist() == [True, True, False] and result.pairs["df"].tolist() == [2]
    assert (result.table["low"] <= [-55, 55, 0]).all() and (result.table["high"] >= [-55, 55, 0]).all()
    assert compare_clusters(X, 1, family="poisson").table.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs sigma"),
        ({"family": "poisson"}, "needs counts.*row 0"),
        ({"sigma": [1, 2]}, "length 3"),
        ({"sigma": "guess"}, "must be one of 'estimate'"),
        ({"sigma": 1, "covariance": np.eye(3)}, "not both"),
        ({"sigma": 1, "dispersion": 1}, "dispersion applies only"),
        ({"family": "poisson", "covariance": np.eye(3)}, "covariance applies only"),
        ({"covariance": np.eye(2)}, r"shape \(3, 3\)"),
        ({"covariance": np.tri(3)}, "symmetric"),
        ({"covariance": np.ones((3, 3))}, "positive definite"),
        ({"covariance": -np.eye(3)}, "diagonal of covariance must be positive"),
        ({"sigma": 1, "correction": "tukey"}, "correction must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        compare_clusters(two_blobs(), **options)


def test_counts_name_a_missing_or_bad_dispersion():
    with pytest.raises(ValueError, match="needs dispersion"):
        thin([[1, 2]], family="negative_binomial")
    with pytest.raises(ValueError, match=r"dispersion must be positive.*1"):
        thin([[1, 2]], family="negative_binomial", dispersion=[1, 0])


def test_overdispersed_parts_are_uncorrelated_and_negative_binomial():
    dispersion = np.array([0.1, 1])
    X = np.random.default_rng(0).negative_binomial(1 / dispersion, 1 / (1 + 9 * dispersion), (100_000, 2))
    first, second = thin(X, family="negative_binomial", dispersion=dispersion, fraction=0.3)
    np.testing.assert_allclose(first.var(axis=0), 2.7 + dispersion / 0.3 * 2.7**2, rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(first.T, second.T), np.eye(4), atol=0.015)


def test_a_known_covariance_is_shared_out_and_matched_by_name():
    X = np.random.default_rng(0).multivariate_normal([1, 2, 3], COVARIANCE, 100_000)
    first, second = thin(X, covariance=COVARIANCE, fraction=0.3)
    np.testing.assert_allclose(np.cov(first.T, second.T), np.kron(np.diag([0.3, 0.7]), COVARIANCE), atol=0.04)
    named = pd.DataFrame(COVARIANCE, [*"abc"], [*"abc"]).loc[[*"cab"], [*"bac"]]
    frame = pd.DataFrame(X[:9], columns=[*"abc"])
    np.testing.assert_allclose(thin(frame, covariance=named, fraction=0.3)[0], first[:9])


def test_the_pair_test_under_a_covariance_with_holes_is_that_of_the_linear_contrast(compare_by):
    random = np.random.default_rng(0)
    X = np.where(random.random((20, 3)) < 0.3, np.nan, random.normal(size=(20, 3)))
    result = compare_by(by_turns, X, covariance=COVARIANCE)
    contrast = np.zeros((3, 20, 3))
    for column, (label, sign) in [(j, side) for j in range(3) for side in [(0, 1), (1, -1)]]:
        rows = ~np.isnan(X[:, column]) & (by_turns(X) == label)
        contrast[column, rows, column] = sign / rows.sum()
    contrast = contrast.reshape(3, -1)
    difference = contrast @ np.nan_to_num(2 * thin(X, covariance=COVARIANCE)[1]).ravel()
    variance = contrast @ np.kron(np.eye(20), 2 * COVARIANCE) @ contrast.T
    np.testing.assert_allclose(result.pairs["chi2"], difference @ np.linalg.solve(variance, difference))
    np.testing.assert_allclose(result.table["std_error"], np.sqrt(np.diag(variance)))


@pytest.mark.parametrize("total", [0, 1, 12, 13, 24, 25, 300, 20_000])
@pytest.mark.parametrize("sizes", [(0.05, 0.3), (0.5, 40), (30, 70), (2e4, 1e3)])
def test_the_tails_are_those_of_scipy(total, sizes):
    chances = stats.betabinom.pmf(np.arange(total + 1), total, *sizes)
    counts = np.unique(np.linspace(0, total, 40).astype(int))
    expected = [[chances[:k].sum(), chances[k], chances[k + 1 :].sum()] for k in counts]
    found = beta_binomial_tails(
        np.array([counts, total - counts], float), np.outer(sizes, np.ones(len(counts)))
    )
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-3, atol=1e-12)


def test_the_tails_of_huge_counts_are_those_of_the_beta_law():
    below, _, above = beta_binomial_tails(np.array([[7e14], [3e14]]), np.array([[4.0], [6.0]]))
    np.testing.assert_allclose([*below, *above], [stats.beta.cdf(0.7, 4, 6), stats.beta.sf(0.7, 4, 6)], 1e-4)


NULLS = {
    "sparse": (lambda random: random.poisson(0.05, (100, 60)), POISSON),
    "dense": (lambda random: random.poisson(5, (100, 60)), POISSON),
    "overdispersed": (lambda random: overdispersed(random, 5, (100, 10)), OVERDISPERSED),
    "correlated": (
        lambda random: random.multivariate_normal([0, 0, 0], COVARIANCE, 50),
        {"covariance": COVARIANCE},
    ),
}


@pytest.mark.parametrize("name", NULLS)
@pytest.mark.slow
def test_the_level_holds_for_a_cluster_of_three(name, compare_by):
    (draw, options), random = NULLS[name], np.random.default_rng(0)
    results = [compare_by(three_largest, draw(random), random_state=random, **options) for _ in range(300)]
    p_values = np.array([result.pairs["p_value"][0] for result in results])
    most = stats.binom.isf(0.001, 300, 0.05)
    assert stats.kstest(p_values, "uniform").pvalue > 0.001 and np.sum(p_values <= 0.05) <= most
    assert sum(result.table["reject"].any() for result in results) <= most


@pytest.mark.parametrize(
    ("draw", "options"), [(np.random.Generator.poisson, POISSON), (overdispersed, OVERDISPERSED)]
)
def test_an_offset_makes_it_a_test_of_rates(draw, options, compare_by):
    depths = np.tile([1.0, 20.0], 200)
    X = draw(np.random.default_rng(0), np.tile([[0.05, 3, 2], [0.05, 3, 8]], (200, 1)) * depths[:, None])
    table = compare_by(by_turns, X, loss=fk.losses.Poisson(offset=np.log(depths)), **options).table
    assert table["reject"].tolist() == [False, False, True]
    assert (np.abs(table["difference"] - [0, 0, -6]) < 3 * table["std_error"]).all()


def test_overdispersed_errors_are_those_of_a_glm_and_the_intervals_cover(compare_by):
    X = overdispersed(np.random.default_rng(0), np.tile([[3], [9]], (20, 2000)))
    table = compare_by(by_turns, X, **OVERDISPERSED).table
    family = sm.families.NegativeBinomial(alpha=1.0)
    glm = sm.GLM(thin(X, **OVERDISPERSED)[1][:, 0], np.eye(2)[by_turns(X)], family).fit()
    np.testing.assert_allclose(table["std_error"][0], 2 * np.hypot(*np.exp(glm.params) * glm.bse), 1e-5)
    assert 0.935 < np.mean((table["low"] <= -6) & (table["high"] >= -6)) < 0.975
    assert np.mean(table["p_value"] < 0.05) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "options", "means"),
    [(np.random.Generator.poisson, POISSON, (0.05, 1.5)), (overdispersed, OVERDISPERSED, (2, 30))],
)
def test_planted_groups_of_counts_are_found_and_told_apart(draw, options, means):
    is_high = np.arange(30) // 10 == np.arange(60)[:, None] % 2
    result = compare_clusters(draw(np.random.default_rng(0), np.take(means, is_high)), 2, **options)
    assert result.pairs["p_value"][0] < 1e-10
    assert result.table["reject"][:20].sum() >= 15 and not result.table["reject"][20:].any()


@pytest.mark.parametrize("n_groups", [1, 2, 6])
def test_the_estimate_of_sigma_is_the_spread_within_the_true_groups(n_groups):
    random, groups = np.random.default_rng(0), np.arange(240) % n_groups
    X = pd.DataFrame((random.normal(size=(240, 3)) + np.outer(groups, [9, 0, 0])) * [1, 1e3, 1e-3] + 1e6)
    X = X.mask((random.random(X.shape) < 0.1) & [False, True, True]).assign(constant=2.0)
    within = np.sqrt((X - X.groupby(groups).transform("mean")).pow(2).sum() / (X.count() - n_groups))
    result = compare_clusters(X, 2, sigma="estimate", standardize=True, correction="bonferroni")
    pd.testing.assert_series_equal(result.estimated_sigma, within, check_names=False, rtol=1e-3)
    assert result.pairs["df"].tolist() == [3] and "sigma was estimated" in result.summary()


@pytest.mark.slow
def test_an_estimated_sigma_keeps_the_level_on_one_blob(compare_by):
    random = np.random.default_rng(0)
    draws = (random.normal(0, 7, (60, 3)) for _ in range(100))
    results = (compare_by(upper_half, X, sigma="estimate", random_state=random) for X in draws)
    assert sum(result.pairs["reject"][0] for result in results) <= stats.binom.isf(0.001, 100, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "p", "loading", "holes"), [(60, 3, 3, 0), (100, 6, 0.4, 0), (30, 100, 1, 0), (60, 10, 2, 0.2)]
)
def test_an_estimated_sigma_keeps_the_level_on_correlated_columns(n, p, loading, holes, compare_by):
    def halves(first):
        return np.nanmean(first, axis=1) > 0

    random, rejected = np.random.default_rng(0), []
    for _ in range(100):
        X = random.normal(size=(n, p)) + loading * random.normal(size=(n, 1))
        X[random.random(X.shape) < holes] = np.nan
        result = compare_by(halves, X, sigma="estimate", random_state=random)
        rejected.append([result.pairs["reject"][0], result.table["reject"].any()])
    assert np.sum(rejected, axis=0).max() <= stats.binom.isf(0.001, 100, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [2, 3, 4])
def test_intervals_with_an_estimated_sigma_cover_where_groups_overlap(distance, compare_by):
    random, means, misses = np.random.default_rng(0), np.outer(np.arange(100) % 2, [distance, 0, 0]), 0
    for _ in range(100):
        result = compare_by(upper_half, random.normal(means), sigma="estimate", random_state=random)
        truth = np.subtract(*(means[result.fit.labels == label, 0].mean() for label in range(2)))
        misses += not result.table["low"][0] <= truth <= result.table["high"][0]
    assert misses <= stats.binom.isf(0.001, 100, 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_groups_are_told_apart_in_correlated_noise_that_is_estimated(seed, compare_by):
    random = np.random.default_rng(seed)
    X = random.multivariate_normal([0, 0, 0], COVARIANCE, 200) + np.outer(np.arange(200) % 2, [16, 0, 0])
    result = compare_by(upper_half, X, sigma="estimate")
    np.testing.assert_allclose(result.estimated_sigma, [2, 1, 0.5], rtol=0.2)
    assert result.pairs["p_value"][0] < 1e-10 and result.table["reject"].tolist() == [True, False, False]


@pytest.mark.slow
def test_an_estimated_sigma_has_nearly_the_power_of_a_known_one(compare_by):
    def by_first_component(first):
        return np.linalg.svd(first - first.mean(axis=0), full_matrices=False)[0][:, 0] > 0

    random, rejected = np.random.default_rng(0), []
    for _ in range(60):
        X = random.normal(1.0 * (np.arange(60) // 10 == np.arange(100)[:, None] % 2))
        results = (
            compare_by(by_first_component, X, sigma=sigma, random_state=random) for sigma in (1, "estimate")
        )
        rejected.append([result.pairs["reject"][0] for result in results])
    known, estimated = np.mean(rejected, axis=0)
    assert estimated > known - 0.1 > 0.7


def test_sigma_is_not_estimated_from_a_few_values():
    with pytest.raises(ValueError, match=r"at least 10 values.*columns 0, 1"):
        thin(np.eye(9, 2), sigma="estimate")


@pytest.mark.parametrize("form", [lambda graph: graph, fk.Graph.adjacency])
def test_a_ready_graph_draws_a_warning(form):
    X = two_blobs()
    with pytest.warns(UserWarning, match="seen the unthinned data"):
        compare_clusters(X, 2, sigma=1, graph=form(fk.build_graph(X)), correction="bonferroni")


@pytest.mark.filterwarnings("error")
def test_a_function_builds_the_graph_from_the_first_part():
    X, seen = named_blobs(), []

    def build(first):
        seen.append(first)
        return fk.build_graph(first, kind="mst")

    result = compare_clusters(X, 2, sigma=1, graph=build, correction="bonferroni")
    pd.testing.assert_frame_equal(seen[0], thin(X, sigma=1)[0])
    assert result.fit.graph == fk.build_graph(seen[0], kind="mst")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [POISSON, OVERDISPERSED, {"sigma": 1}, {"covariance": COVARIANCE}],
    ids=lambda options: str([*options][-1]),
)
def test_a_column_that_a_cluster_never_observes_is_not_tested(options, compare_by):
    X = np.random.default_rng(0).poisson(9, (20, 3)).astype(float)
    X[::2, 1] = np.nan
    result = compare_by(lambda first: np.r_[by_turns(first)[:-1], -1], X, **options)
    assert result.table["p_value"].isna().tolist() == [False, True, False]
    assert result.pairs["df"].tolist() == [2] and result.pairs["p_value"].notna().all()
    assert compare_by(lambda first: np.zeros(20), X, **options).table.empty
