"""Ties, small groups and counts of unequal depth, each with its right result."""

import numpy as np
import pytest
from marks import each_seed, slow_but
from sklearn.metrics import adjusted_rand_score, silhouette_score
from small_data import canonical

import fusionkit as fk


def blobs(sizes, centres, seed=0):
    random = np.random.default_rng(seed)
    X = np.vstack(
        [random.normal(centre, size=(n, len(centre))) for n, centre in zip(sizes, centres, strict=True)]
    )
    return X, np.repeat(np.arange(len(sizes)), sizes)


def sizes_of(fit):
    return sorted(np.bincount(fit.labels), reverse=True)


@each_seed(3)
def test_many_copies_of_a_few_rows_are_no_clusters(seed):
    X, _ = blobs([100, 100], [(0, 0), (10, 0)], seed)
    assert sizes_of(fk.cluster(np.vstack([X, np.repeat(X[:5], 40, axis=0)]))) == [300, 100]


@each_seed(3)
def test_rounded_values_are_judged_at_their_resolution(seed):
    x = np.round(np.random.default_rng(seed).normal(np.repeat([10, 25], 300), 1.5))
    assert sizes_of(fk.cluster(x)) == [300, 300]


@pytest.mark.parametrize("n_questions", slow_but([3, 5], 3))
@each_seed(3)
def test_answer_patterns_are_not_groups(n_questions, seed):
    random, shape = np.random.default_rng(seed), (1000, n_questions)
    kinds = random.integers(2, size=1000)
    answers = np.where(random.random(shape) < 0.8, kinds[:, None], random.integers(3, size=shape))
    fit = fk.cluster(np.eye(3)[answers].reshape(1000, -1))
    assert 2 <= fit.n_clusters <= 4 and adjusted_rand_score(kinds, fit.labels) > 0.7


@pytest.mark.slow
@each_seed(2)
def test_a_survey_of_factors_has_groups_of_items_and_none_of_people(seed):
    random, factors = np.random.default_rng(seed), np.repeat(np.arange(5), 5)
    signs = random.choice([-0.9, 0.9], 25)
    answers = 3.5 + random.normal(size=(600, 5))[:, factors] * signs + random.normal(size=(600, 25))
    fit = fk.bicluster(np.clip(np.round(answers), 1, 6), flip=True)
    assert fit.n_clusters[0] <= 4
    assert adjusted_rand_score(factors, fit.column_labels) == 1


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ([300, 300, 15], {"n_clusters": 3}),
        ([500, 500, 20], {}),
        ([500, 500, 8], {}),
        ([500, 500, 20], {"select": "bic"}),
    ],
)
@each_seed(3)
def test_a_small_group_that_stands_apart_is_a_cluster(sizes, options, seed):
    X, _ = blobs(sizes, [(0, 0), (10, 0), (5, 30)], seed)
    assert sizes_of(fk.cluster(X, **options)) == sizes


@each_seed(3)
def test_a_small_group_beside_one_cloud_does_not_split_the_cloud(seed):
    assert sizes_of(fk.cluster(blobs([400, 12], [(0, 0), (12, 0)], seed)[0])) == [400, 12]


@each_seed(3)
def test_a_given_count_takes_a_sure_small_group_before_a_split_of_noise(seed):
    X = np.random.default_rng(seed).normal(size=(120, 100))
    X[115:, 0] += 100
    assert sizes_of(fk.cluster(X, 2)) == [115, 5]


def test_a_few_repeated_values_are_the_clusters():
    centres = 5 * np.random.default_rng(0).normal(size=(3, 4))
    assert fk.bicluster(np.tile(centres, (10, 3))).n_clusters == (3, 4)
    assert fk.cluster(np.tile(centres, (25, 1)), select="bic").n_clusters == 3
    assert fk.cluster(np.repeat([0, 10, 30], 30)).n_clusters == 3


def test_bic_bears_an_unknown_dispersion_and_a_heavy_row():
    random = np.random.default_rng(0)
    X = random.gamma(30, np.tile(np.exp(random.normal(size=(3, 4))), (25, 1)) / 30)
    assert fk.cluster(X, loss="gamma", select="bic").n_clusters == 3
    X, _ = blobs([100] * 3, [(0, 0), (10, 0), (5, 9)])
    assert fk.cluster(X, sample_weight=np.r_[300, np.ones(299)], select="bic").n_clusters == 3


@each_seed(3)
def test_scattered_outliers_are_no_cluster(seed):
    X, _ = blobs([200, 200], [(0, 0, 0), (10, 0, 0)], seed)
    fit = fk.cluster(np.vstack([X, np.random.default_rng(seed).uniform(-40, 40, (12, 3))]))
    assert fit.n_clusters == 2 and canonical(fit.labels[:400]) == [0] * 200 + [1] * 200


@pytest.mark.parametrize("name", ["bic", "ebic"])
@pytest.mark.parametrize("centres", [[(0, 0)], [(0, 0), (10, 0)], [(0,), (10,), (20,)]], ids=len)
def test_information_criteria_find_plain_blobs(name, centres):
    assert sizes_of(fk.cluster(blobs([100] * len(centres), centres)[0], select=name)) == [100] * len(centres)


@pytest.mark.slow
def test_the_fit_has_the_count_that_was_chosen():
    X, _ = blobs([30, 30], [(0, 0, 0), (7, 7, 7)], 3)
    select = fk.selection.Holdout(n_folds=3, max_clusters=4)
    fit = fk.cluster(X, loss=fk.losses.Huber(delta=2), penalty="mcp", select=select)
    assert fit.n_clusters == fit.selection.n_clusters[fit.selection.best, 0] == 2


def test_a_function_of_the_fit_chooses():
    X, truth = blobs([30, 30, 30], [(0, 0), (10, 0), (5, 9)])
    fit = fk.cluster(X, select=lambda candidate: silhouette_score(X, candidate.labels))
    assert canonical(fit.labels) == canonical(truth) and fit.gap <= 1e-6 * fit.objective
    assert np.nanmax(fit.selection.scores) == silhouette_score(X, fit.labels)
    assert fk.cluster(X, select=lambda candidate: -candidate.n_clusters).n_clusters == 1
    with pytest.raises(TypeError, match="must return a number"):
        fk.cluster(X, select=lambda candidate: candidate.labels)
    with pytest.raises(ValueError, match="scored none"):
        fk.cluster(X, select=lambda candidate: np.nan)
    with pytest.raises(TypeError, match=r"BIC\(\)"):
        fk.cluster(X, select=fk.selection.BIC)


@pytest.mark.parametrize("model", slow_but(["poisson", "multinomial", "log ratio"], "poisson"))
@pytest.mark.parametrize("evenness", slow_but([0.3, 1.0, 5.0], 1.0))
@each_seed(2)
def test_counts_are_grouped_by_profile_and_not_by_depth(model, evenness, seed):
    random, truth = np.random.default_rng(seed), np.repeat([0, 1], 60)
    first = random.dirichlet(np.full(60, evenness))
    second = first * np.exp(random.normal(0, 0.6, 60))
    depths = random.choice([300, 30_000], 120)
    X = random.multinomial(depths, np.array([first, second / second.sum()])[truth])
    if model == "log ratio":
        fit = fk.cluster(fk.encodings.LogRatio().fit_transform(X))
    else:
        fit = fk.cluster(X, loss=fk.losses.Poisson(offset=np.log(depths)) if model == "poisson" else model)
    assert adjusted_rand_score(truth, fit.labels) > 0.9


@pytest.mark.parametrize("n_clusters", [2, None])
@each_seed(2)
def test_clusters_of_log_ratios_are_the_profiles_and_not_the_depths(seed, n_clusters):
    random, truth = np.random.default_rng(seed), np.repeat([0, 1], 60)
    X = random.multinomial(random.choice([300, 30_000], 120), random.dirichlet(np.ones(60), 2)[truth])
    fit = fk.cluster(fk.encodings.LogRatio().fit_transform(X), n_clusters)
    assert canonical(fit.labels) == canonical(truth)


def test_wide_rows_that_differ_in_level_alone_are_biclustered_apart():
    truth = np.repeat([0, 1, 2], 20)
    X = np.random.default_rng(0).normal(size=(60, 80)) + 2.0 * truth[:, None]
    assert canonical(fk.bicluster(X).row_labels) == canonical(truth)
