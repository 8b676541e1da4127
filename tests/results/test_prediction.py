import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin

import fusionkit as fk

pytestmark = pytest.mark.filterwarnings("error")


def blobs(n, p, seed, distance=6.0):
    """Three round groups whose centres are ``distance`` apart, and their labels."""
    groups = np.arange(n) % 3
    return np.random.default_rng(seed).normal(np.eye(3, p)[groups] * distance / np.sqrt(2)), groups


def with_labels(X, labels, **options):
    """The fit whose clusters are ``labels``, which are the components of its graph."""
    return fk.cluster(X, gamma=np.inf, graph=1.0 * (labels[:, None] == labels), **options)


def reloaded(fit):
    fit.save(stream := io.BytesIO())
    return fk.load(io.BytesIO(stream.getvalue()))


@pytest.mark.parametrize("seed", range(3))
def test_two_moons_keep_their_shapes(seed):
    X, moon = make_moons(800, noise=0.06, random_state=seed)
    assert adjusted_rand_score(moon[300:], fk.cluster(X[:300], 2).predict(X[300:])) > 0.98


@pytest.mark.parametrize("p", [30, 300])
def test_round_clusters_are_told_apart_as_well_as_by_their_centres(p):
    (X, groups), (new, truth) = blobs(90, p, 0, 4 + p / 100), blobs(900, p, 1, 4 + p / 100)
    fit = with_labels(X, groups)
    by_centre, by_row = pairwise_distances_argmin(new, fit.centers), groups[pairwise_distances_argmin(new, X)]
    assert np.mean(fit.predict(new) == truth) > np.mean(by_centre == truth) - 0.02 > np.mean(by_row == truth)


@pytest.mark.parametrize("p", [3, 80])
def test_fitted_rows_keep_their_labels_and_new_rows_do_not_affect_each_other(p):
    X, groups = blobs(60, p, 0, distance=2)
    fit, new = with_labels(X, groups), blobs(12, p, 1)[0]
    np.testing.assert_array_equal(fit.predict(X), groups)
    np.testing.assert_array_equal(fit.predict_proba(X), np.eye(3)[groups])
    alone = np.vstack([fit.predict_proba(row[None]) for row in new])
    np.testing.assert_allclose(fit.predict_proba(np.vstack([new, 1000 + new]))[:12], alone, atol=1e-6)


@pytest.mark.parametrize("p", [3, 20])
def test_probabilities_agree_with_the_labels_and_are_calibrated(p):
    (X, groups), (new, truth) = blobs(300, p, 0, distance=3.5), blobs(3000, p, 1, distance=3.5)
    fit = with_labels(X, groups)
    shares = fit.predict_proba(new)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_array_equal(shares.argmax(axis=1), fit.predict(new))
    assert shares.max(axis=1).mean() == pytest.approx(np.mean(shares.argmax(axis=1) == truth), abs=0.04)


def test_frames_keep_their_names_and_an_empty_row_has_no_cluster():
    frame = pd.DataFrame(blobs(30, 3, 0, distance=12)[0], columns=[*"abc"])
    new = pd.DataFrame([[np.nan] * 3, [np.nan, 8, 0], [0, 0, 8]], [*"xyz"], [*"abc"])[[*"cab"]]
    for fit in (fk.cluster(frame, 3), reloaded(fk.cluster(frame, 3))):
        assert fit.predict(new).to_dict() == {"x": -1, "y": 1, "z": 2}
        shares = fit.predict_proba(new)
        assert shares.loc["x"].isna().all() and shares.loc["y", 1] > 0.9 and shares.columns.name == "cluster"
    model = fk.ConvexClustering(3).fit(frame)
    np.testing.assert_array_equal(model.predict(frame + 0.5), fit.predict(frame + 0.5))
    assert (model.predict(frame + 1000, reject=0.01) == -1).all()


@pytest.mark.parametrize("count", [1, 6])
def test_one_cluster_and_clusters_of_one_have_probabilities(count):
    shares = fk.cluster([0, 1, 3, 7, 15, 31], count, min_cluster_size=1).predict_proba([0.2, 29])
    assert shares.argmax(axis=1).tolist() == [0, count - 1] and np.allclose(shares.sum(axis=1), 1)


@pytest.mark.parametrize(("n", "p"), [(30, 3), (30, 100), (300, 3), (150, 100)])
@pytest.mark.slow
def test_about_the_stated_share_is_rejected_and_every_far_row(n, p):
    shares = []
    for seed in range(20):
        fit, new = with_labels(*blobs(n, p, seed)), blobs(500, p, 100 + seed)[0]
        shares.append(np.mean(fit.predict(new, reject=0.01) == -1))
        assert (fit.predict(np.vstack([new[:5] + 10, np.full(p, 1000)]), reject=0.01) == -1).all()
    assert 0.004 < np.mean(shares) < 0.02


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_the_covariates_of_new_rows_are_taken_out(loss):
    random, groups = np.random.default_rng(0), np.arange(120) % 3
    facts = pd.DataFrame({"batch": random.choice([*"ab"], 120), "age": random.uniform(20, 80, 120)})
    shift = np.outer(facts.batch == "b", [2, -2, 0, 0, 2, -2]) + np.outer(facts.age / 40, [0, 0, 1, 1, 0, 0])
    means = 3 + np.repeat(np.eye(3), 2, axis=1)[groups] + shift
    X = pd.DataFrame(random.poisson(np.exp(means + 2)) if loss == "poisson" else random.normal(means, 0.1))
    fit = fk.cluster(X[:90], 3, loss=loss, covariates=facts[:90])
    for each in (fit, reloaded(fit)):
        assert each.predict(X[90:], covariates=facts[90:][::-1]).tolist() == groups[90:].tolist()
        assert each.predict(X[91:92], covariates=facts[91:92], reject=0.001).tolist() == [1]
    for given in (None, facts[90:95].to_numpy()):
        with pytest.raises(ValueError, match="covariates"):
            fit.predict(X[90:], covariates=given)
    with pytest.raises(ValueError, match="not seen"), pytest.warns(UserWarning, match="such as 'c'"):
        fit.predict(X[90:], covariates=facts[90:].assign(batch="c"))


def test_a_new_row_has_its_own_level_and_scale_if_the_fitted_ones_had():
    random, groups = np.random.default_rng(0), np.arange(60) % 3
    X = random.normal(np.repeat(np.eye(3), 4, axis=1)[groups], 0.1)
    fit = fk.bicluster(X[:45], (3, 3), effects="rows")
    new = X[45:] * random.uniform(1, 100, (15, 1)) + random.uniform(-500, 500, (15, 1))
    assert fit.predict(new).tolist() == groups[45:].tolist()


def test_a_new_row_may_be_reversed_if_the_fitted_ones_could():
    random, groups = np.random.default_rng(0), np.arange(60) % 3
    X = random.normal(random.normal(size=(3, 40))[groups], 0.3) * random.choice([-1, 1], (60, 1))
    fit = fk.bicluster(X[:45], (3, 1), effects="rows", flip=True)
    assert fit.predict(X[45:]).tolist() == groups[45:].tolist()


def test_a_wrong_cell_does_not_decide_under_a_robust_loss():
    X, groups = blobs(60, 3, 0, distance=8)
    X = np.tile(X, 4) + np.random.default_rng(1).normal(0, 0.1, (60, 12))
    new = X[45:].copy()
    new[np.arange(15), (groups[45:] + 1) % 3] = 1e4
    assert fk.cluster(X[:45], 3, loss="huber").predict(new).tolist() == groups[45:].tolist()


@pytest.mark.parametrize("p", [12, 100])
@pytest.mark.parametrize("wild", [1e4, 1e20])
def test_a_wild_fitted_row_misplaces_no_new_rows(p, wild):
    (X, _), (new, groups) = blobs(300, p, 0, distance=12), blobs(300, p, 1, distance=12)
    X[17], new[::2, 3:6] = wild, np.nan
    fit = fk.cluster(X, 3)
    assert np.array_equal(fit.predict(new), fit.labels[groups])
    assert np.array_equal(fit.predict_proba(new).argmax(axis=1), fit.labels[groups])


def test_bad_arguments_are_named():
    counts = stats.poisson.rvs(9, size=(8, 3), random_state=0)
    with pytest.raises(ValueError, match="reject must"):
        fk.cluster(counts, 2).predict(counts, reject=1)
    with pytest.raises(ValueError, match="if the fit had covariates"):
        fk.cluster(counts, 2).predict(counts, covariates=np.arange(8))
    with pytest.raises(ValueError, match="offset per row"):
        fk.cluster(counts, 2, loss=fk.losses.Poisson(offset=np.arange(8) / 8)).predict(counts)


@pytest.mark.parametrize("p", [12, 60])
def test_rows_with_holes_are_placed_as_well_as_by_the_nearest_centre(p):
    groups, random = np.arange(600) % 3, np.random.default_rng(0)
    X = random.normal((groups[:, None] == np.arange(p) % 3) * 9 / np.sqrt(p))
    X[random.random(X.shape) < 0.3] = np.nan
    fit = with_labels(X[:200], groups[:200])
    nearest = np.nansum((X[200:, None] - fit.centers) ** 2, axis=2).argmin(axis=1)
    assert np.mean(fit.predict(X[200:]) == groups[200:]) >= np.mean(nearest == groups[200:]) - 0.01


def test_a_hole_is_no_evidence():
    X, groups = blobs(150, 6, 0)
    shares = with_labels(X, groups).predict_proba([[np.nan] * 3 + [1, -1, 1], [np.nan] * 6])
    assert shares[0].max() < 0.6 and np.isnan(shares[1]).all()


@pytest.mark.parametrize("n_covariates", [0, 3])
def test_scales_and_covariates_from_few_rows_reject_no_more(n_covariates):
    (X, groups), Z = blobs(340, 1000, 0), np.random.default_rng(1).normal(size=(340, n_covariates))
    old, new = (Z[:40], Z[40:]) if n_covariates else (None, None)
    fit = with_labels(X[:40], groups[:40], covariates=old, standardize=not n_covariates)
    assert np.mean(fit.predict(X[40:], reject=0.01, covariates=new) < 0) <= 0.03
    assert (fit.predict(X[40:] + 1, reject=0.01, covariates=new) < 0).all()


@pytest.mark.parametrize("p", [30, 60, 300])
@pytest.mark.parametrize("missing", [0.3, 0.7])
def test_probabilities_of_rows_with_holes_are_calibrated(p, missing):
    groups, random = np.arange(1300) % 3, np.random.default_rng(0)
    X = random.normal((groups[:, None] == np.arange(p) % 3) * (5.5 + p / 100) / np.sqrt(p))
    new = np.where(random.random((1000, p)) < missing, np.nan, X[300:])
    shares = with_labels(X[:300], groups[:300]).predict_proba(new)
    assert -0.1 < shares.max(axis=1).mean() - np.mean(shares.argmax(axis=1) == groups[300:]) < 0.03


def test_a_constant_row_has_no_cluster_where_only_patterns_count():
    random, groups = np.random.default_rng(0), np.arange(60) % 3
    X = random.normal(2 * np.repeat(np.eye(3), 4, axis=1)[groups])
    fit = fk.bicluster(X, (3, 3), effects="rows")
    new = np.vstack([np.full(12, 1000), X[0] + 1000])
    assert fit.predict(new).tolist() == fit.predict(new, reject=0.01).tolist() == [-1, 0]
    assert np.isnan(fit.predict_proba(new)[0]).all()
    X[5] = 0
    fit = fk.bicluster(X, (3, 3), effects="rows")
    np.testing.assert_array_equal(fit.predict(X), fit.labels)


@pytest.mark.parametrize("kind", ["rates", "profiles", "views", "covariates"])
def test_new_rows_come_with_their_offsets(kind):
    random, groups = np.random.default_rng(0), np.arange(180) % 3
    rates = (
        np.outer(3.0**groups, np.ones(6)) if kind == "rates" else 1 + 5 * np.eye(3)[groups].repeat(2, axis=1)
    )
    logs, batch = random.uniform(1, 6, 180), random.integers(2, size=180)
    X = random.poisson(rates * np.exp(logs + batch * (kind == "covariates"))[:, None])
    loss = fk.losses.Poisson(offset=logs[:90])
    loss = fk.losses.ByColumn([(loss, range(4)), (loss, [4, 5])]) if kind == "views" else loss
    old, new = np.split(batch, 2) if kind == "covariates" else (None, None)
    fit = with_labels(X[:90], groups[:90], loss=loss, covariates=old)
    for each in (fit, reloaded(fit)):
        assert np.mean(each.predict(X[90:], covariates=new, offset=logs[90:]) == groups[90:]) > 0.97
        assert each.predict(X[:90], covariates=old, offset=logs[:90]).tolist() == groups[:90].tolist()
    with pytest.raises(ValueError, match="offset has shape"):
        fit.predict(X[90:], covariates=new, offset=logs[:5])
    with pytest.raises(ValueError, match="only if the fit's loss had an offset"):
        fk.cluster(X[:9], gamma=0).predict(X, offset=logs)
