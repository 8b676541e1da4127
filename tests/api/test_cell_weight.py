"""Known precisions: the objective that they give, and the clusters that they lead to."""

import io
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from marks import each_seed
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from small_data import canonical, chain

import fusionkit as fk

pytestmark = pytest.mark.filterwarnings("error")
GROUPS = np.arange(60) % 3


def studies(seed, difference):
    """Sixty estimates, their standard errors, and which of two effects each measures."""
    random, second = np.random.default_rng(seed), np.arange(60) % 2
    errors = random.uniform(0.05, 1, 60)
    return random.normal(0.3 + difference * second, errors), errors, second


def partly_imprecise(seed, p=6):
    """Three groups. A third of the cells have errors that swamp the differences."""
    random = np.random.default_rng(seed)
    errors = np.where(random.random((60, p)) < 1 / 3, 15, 0.3)
    return random.normal(3 * np.eye(3)[GROUPS][:, np.arange(p) % 3], errors), errors**-2


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
def test_weights_that_span_a_million_reach_the_stated_optimum(verb, loss):
    random = np.random.default_rng(0)
    X, W, rows = (
        random.poisson(5, (10, 4)) + 1.0,
        10 ** random.uniform(-3, 3, (10, 4)),
        random.uniform(1, 2, 10),
    )
    W[0, 0], U = 0, cp.Variable(X.shape)
    terms = cp.square(U - X) / 2 if loss == "squared" else cp.exp(U) - cp.multiply(X, U)
    penalty = cp.sum(cp.norm(cp.diff(U), axis=1))
    graph = chain(10) if verb is fk.cluster else (chain(10), chain(4))
    if verb is fk.bicluster:
        penalty += cp.sum(cp.norm(cp.diff(U.T), axis=1))
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.multiply(W * rows[:, None], terms)) + 2 * penalty)).solve()
    fit = verb(X, gamma=2.0, graph=graph, loss=loss, cell_weight=W, sample_weight=rows)
    assert fit.converged and fit.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
def test_weights_of_zero_and_one_are_holes(verb):
    X, is_seen = partly_imprecise(0)[0], partly_imprecise(0)[1] > 1
    weighted, holed = verb(X, cell_weight=is_seen), verb(np.where(is_seen, X, np.nan))
    assert weighted.n_clusters == holed.n_clusters
    np.testing.assert_allclose(weighted.fitted, holed.fitted)


@pytest.mark.slow
def test_studies_of_one_effect_are_one_cluster():
    draws = (studies(seed, 0) for seed in range(100))
    assert sum(fk.cluster(x, cell_weight=errors**-2).n_clusters == 1 for x, errors, _ in draws) >= 95


@pytest.mark.parametrize("n_effects", [1, 2, 6])
def test_a_few_studies_are_judged_by_their_standard_errors(n_effects):
    counts = []
    for random in map(np.random.default_rng, range(20)):
        errors = random.uniform(0.05, 1, (6, 1))
        x = random.normal(20 * (np.arange(6)[:, None] % n_effects), errors)
        counts.append(fk.cluster(x, cell_weight=errors**-2).n_clusters)
    assert counts.count(n_effects) >= 17


@each_seed(5)
def test_the_precise_studies_of_two_effects_are_parted(seed):
    x, errors, second = studies(seed, 1)
    fit = fk.cluster(x, cell_weight=errors**-2)
    assert canonical(fit.labels[errors < 0.2]) == canonical(second[errors < 0.2])
    pooled = [np.average(x[fit.labels == k], weights=errors[fit.labels == k] ** -2) for k in range(2)]
    np.testing.assert_allclose(fit.centers.ravel(), pooled)


@each_seed(3)
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"n_clusters": 3}], ids=str)
def test_imprecise_cells_do_not_decide_the_neighbours(options, seed):
    X, W = partly_imprecise(seed, 12)
    assert adjusted_rand_score(GROUPS, fk.cluster(X, cell_weight=W, **options).labels) > 0.9
    assert adjusted_rand_score(GROUPS, fk.cluster(X, 3).labels) < 0.3


def test_weights_that_say_nothing_of_the_scatter_leave_shapes_to_the_usual_rule():
    X, truth = make_moons(400, noise=0.05, random_state=0)
    fit = fk.cluster(X, cell_weight=np.random.default_rng(0).uniform(200, 800, X.shape))
    assert canonical(fit.labels) == canonical(truth)


def test_precisions_are_in_the_units_of_the_data():
    (X, W), units = partly_imprecise(0), np.geomspace(0.01, 100, 6)
    fits = [fk.cluster(X * c, gamma=1.0, standardize=True, cell_weight=W / c**2) for c in (1, units)]
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-5)


def test_paths_estimators_and_files_keep_the_weights():
    X, W = partly_imprecise(0)
    fit = fk.bicluster(X, (3, 3), cell_weight=W)
    model = fk.ConvexBiclustering((3, 3)).fit(X, cell_weight=W)
    np.testing.assert_array_equal(model.centroids_, fit.centroids)
    fit.save(file := io.BytesIO())
    loaded, path = fk.load(io.BytesIO(file.getvalue())), fk.bicluster_path(X, cell_weight=W)
    for other in (loaded.path, path):
        np.testing.assert_allclose(other.at(n_clusters=(3, 3)).fitted, fit.fitted)
    tensor = fk.cocluster_path(X.reshape(20, 3, 6), [np.inf], cell_weight=W.reshape(20, 3, 6))
    np.testing.assert_allclose(tensor.at(gamma=np.inf).centroids, np.average(X, weights=W))


def test_a_frame_of_weights_is_matched_by_name():
    X, W = (pd.DataFrame(array).add_prefix("c") for array in partly_imprecise(0))
    fits = [fk.cluster(X, gamma=1.0, cell_weight=given) for given in (W.to_numpy(), W.iloc[::-1, ::-1])]
    assert fits[0].objective == fits[1].objective


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell_weight": np.ones(60)}, r"shape of the data, \(60, 6\), and not \(60,\)"),
        ({"cell_weight": np.ones((6, 60))}, "shape of the data"),
        ({"cell_weight": -np.eye(60, 6)}, "is -1 at row 0, column 0"),
        ({"cell_weight": np.full((60, 6), np.nan)}, "is nan at row 0"),
        ({"cell_weight": np.full((60, 6), np.inf)}, "cell_weight.*inf"),
        ({"cell_weight": np.zeros((60, 6))}, "nothing to cluster"),
        ({"cell_weight": np.ones((60, 6)), "loss": "mixed"}, "mixed"),
        ({"cell_weight": np.ones((60, 6)), "loss": "multinomial"}, "couples them"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fk.cluster(np.abs(partly_imprecise(0)[0]), **options)


def uneven_blocks(seed, decades):
    """The means of 3 by 2 blocks, a table of them, and its precisions, which span so many powers of ten."""
    random = np.random.default_rng(seed)
    means = np.array([[0, 2], [2, 0], [2, 3.0]])[np.arange(45) % 3][:, np.arange(14) % 2]
    errors = 10 ** random.uniform(-decades / 4, decades / 4, means.shape) / 2
    return means, random.normal(means, errors), errors**-2


@pytest.mark.parametrize("seed", range(4))
def test_imprecise_cells_do_not_pass_for_scales_of_the_columns(seed):
    means, X, W = uneven_blocks(seed, 4)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the rows have levels
        assert np.allclose(fk.bicluster(X, cell_weight=W).fitted, means, atol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_precise_cells_do_not_set_a_columns_level(seed):
    means, X, W = uneven_blocks(seed, 6)
    levels = fk.bicluster(X, (3, 2), cell_weight=W, effects="columns").effects.levels[1]
    assert np.sqrt(np.mean((levels - means.mean(axis=0)) ** 2)) < 0.25


@pytest.mark.parametrize("seed", range(3))
def test_imprecise_cells_do_not_mislead_predictions(seed):
    X, W = partly_imprecise(seed, 12)
    fit = fk.cluster(X, 3, cell_weight=W)
    expected = [np.bincount(fit.labels[group == GROUPS]).argmax() for group in range(3)]
    assert fit.predict(np.tile(3 * np.eye(3), 4)).tolist() == expected


@pytest.mark.slow
def test_the_path_of_two_modes_converges_under_weights_that_span_a_million():
    _, X, W = uneven_blocks(0, 6)
    assert fk.bicluster_path(X, cell_weight=W, effects="none").converged.all()


@each_seed(3)
def test_the_errors_of_estimated_column_effects_make_no_clusters(seed):
    random, (_, X, W) = np.random.default_rng(seed), uneven_blocks(seed, 6)
    scales = random.uniform(0.5, 2, 14)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = fk.bicluster(X * scales + random.normal(0, 3, 14), cell_weight=W / scales**2)
    assert fit.effects.modes == (1,) and fit.n_clusters == (3, 2)


@each_seed(3)
def test_a_few_heavy_rows_do_not_pass_for_levels_of_the_columns(seed):
    weights = 10 ** np.random.default_rng(seed).uniform(-3, 3, 45)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert fk.bicluster(uneven_blocks(seed, 0)[1], sample_weight=weights).effects.modes == ()
