"""Each extension does its job with default settings, and says so where the data does not suit it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import each_seed, slow_but
from sklearn.metrics import adjusted_rand_score
from small_data import GROUPS, canonical, two_blobs

import fusionkit as fk

TRUTH = np.arange(90) % 3


def planted(rng, p=18):
    return 3.5 * (np.arange(p) % 3 == TRUTH[:, None]) + rng.normal(size=(90, p))


@each_seed(4)
def test_holes_are_imputed_by_the_right_centres(seed):
    rng = np.random.default_rng(seed)
    whole = planted(rng)
    holes = rng.random(whole.shape) < 0.3
    fit = fk.cluster(np.where(holes, np.nan, whole))
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.9
    assert np.std((fit.fitted - whole)[holes]) < 1.2


@pytest.mark.parametrize("loss", slow_but(["huber", "absolute", sm.robust.norms.HuberT()], "huber"))
@each_seed(4)
def test_a_robust_loss_and_its_graph_resist_wrong_cells(loss, seed):
    rng = np.random.default_rng(seed)
    X = planted(rng)
    X = np.where(rng.random(X.shape) < 0.08, rng.uniform(-40, 40, X.shape), X)
    assert adjusted_rand_score(TRUTH, fk.cluster(X, 3, loss=loss).labels) > 0.9
    assert adjusted_rand_score(TRUTH, fk.cluster(X, 3).labels) < 0.7


def test_a_small_distant_cluster_is_not_taken_for_wrong_cells():
    X = np.vstack([two_blobs(), 40 + two_blobs()[:3]])
    assert canonical(fk.cluster(X, 3, loss="huber").labels) == [*GROUPS, 2, 2, 2]


@each_seed(3)
def test_a_cluster_that_differs_in_two_of_many_columns_is_not_taken_for_wrong_cells(seed):
    X, group = np.random.default_rng(seed).normal(size=(120, 100)), 1 * (np.arange(120) >= 20)
    X[:20, :2] += 30
    assert canonical(fk.cluster(X, 2, loss="huber").labels) == group.tolist()


@each_seed(4)
def test_sparsity_selects_the_informative_features(seed):
    rng = np.random.default_rng(seed)
    fit = fk.cluster(np.hstack([planted(rng, 12), rng.normal(size=(90, 300))]), sparsity="auto")
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.9
    assert np.flatnonzero(fit.selected_features).tolist() == list(range(12))


def test_mixed_columns_share_one_clustering_and_keep_their_units():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(two_blobs(), columns=list("abc"))
    frame["count"], frame["flag"] = rng.poisson(3 + 20 * GROUPS), rng.binomial(1, 0.2 + 0.6 * GROUPS)
    loss = fk.losses.ByColumn([("squared", list("abc")), ("poisson", ["count"]), ("bernoulli", ["flag"])])
    fit = fk.cluster(frame, 2, loss=loss)
    np.testing.assert_allclose(fit.centers, frame.groupby(fit.labels).mean(), atol=1e-8)


def test_an_offset_gives_the_rates_of_the_glm():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(5, 50, 30)
    counts = rng.poisson(exposure[:, None] * (1 + 9 * GROUPS[:, None]) * np.ones(3))
    fit = fk.cluster(counts, loss=fk.losses.Poisson(offset=np.log(exposure)))
    glm = sm.GLM(counts[:, 0], np.eye(2)[GROUPS], sm.families.Poisson(), exposure=exposure).fit()
    assert canonical(fit.labels) == GROUPS.tolist()
    np.testing.assert_allclose(fit.centers[:, 0], np.exp(glm.params), rtol=1e-7)


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster, fk.cluster_path])
@pytest.mark.parametrize(
    ("loss", "value"), [("poisson", -1), ("negative_binomial", -1), ("bernoulli", 2), ("gamma", 0)]
)
def test_a_cell_outside_the_domain_is_named(loss, value, verb):
    frame = pd.DataFrame(np.ones((6, 3)), index=list("uvwxyz"), columns=list("abc"))
    frame.loc["y", "b"] = value
    with pytest.raises(ValueError, match=r"row 4 \('y'\), column 1 \('b'\)"):
        verb(frame, loss=loss)


@pytest.mark.parametrize(
    "options",
    slow_but([{}, {"n_clusters": 2}, {"gamma": 0.0}, {"gamma": 1.0}], {"gamma": 0.0}, {"gamma": 1.0}),
    ids=str,
)
@pytest.mark.parametrize(("loss", "value"), [("poisson", 0), ("bernoulli", 0), ("bernoulli", 1)])
def test_a_column_with_no_minimiser_gets_a_finite_fit_at_its_limit(loss, value, options):
    X = np.random.default_rng(0).binomial(1, 0.1 + 0.8 * GROUPS[:, None], (30, 8))
    X[:, 2] = value
    fit = fk.cluster(X, loss=loss, **options)
    assert fit.converged and np.isfinite(fit.centroids).all()
    np.testing.assert_allclose(fit.fitted[:, 2], value, atol=1e-9)


@pytest.mark.slow
def test_among_many_rows_those_that_are_wrong_in_one_column_make_no_cluster():
    rng, group = np.random.default_rng(0), np.arange(6000) % 4
    X = rng.normal(3 * (np.arange(20) % 4 == group[:, None]))
    X = np.where(rng.random(X.shape) < 0.08, rng.uniform(-40, 40, X.shape), X)
    assert adjusted_rand_score(group, fk.cluster(X, loss="huber").labels) > 0.98
