"""Levels, scales, signs and covariates: what they take out, and that nothing else changes."""

import io
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import each_seed
from matplotlib.figure import Figure
from small_data import canonical

import fusionkit as fk

ROWS, COLUMNS = np.arange(48) % 3, np.arange(32) % 4
BLOCKS = 1.5 * np.array([[2, -1, -1, 1], [-1, 2, -1, 1], [-1, -1, 2, -2]])[np.ix_(ROWS, COLUMNS)]


def checkerboard(seed=0):
    return BLOCKS + 0.5 * np.random.default_rng(seed).normal(size=BLOCKS.shape)


def in_units(seed=0):
    """The checkerboard with a level and a scale for each column."""
    random = np.random.default_rng(seed + 100)
    return checkerboard(seed) * random.uniform(0.5, 3, 32) + random.normal(50, 20, 32)


def has_planted_labels(fit):
    return canonical(fit.row_labels) == canonical(ROWS) and canonical(fit.column_labels) == canonical(COLUMNS)


@each_seed(3)
def test_columns_are_clustered_by_profile_and_fitted_in_their_own_units(seed):
    X = in_units(seed)
    fit = fk.bicluster(X)
    assert fit.effects.modes == (1,) and has_planted_labels(fit)
    np.testing.assert_allclose([fit.effects.levels[1], fit.effects.scales[1]], [X.mean(0), X.std(0)])
    assert np.all(np.std(X - fit.fitted, axis=0) < 0.4 * X.std(axis=0))
    assert fit.centers[0, 0] == pytest.approx(fit.fitted[np.ix_(ROWS == 0, COLUMNS == 0)].mean())
    np.testing.assert_array_equal(fit.predict(X + 0.01), fit.labels)


@each_seed(3)
def test_columns_that_differ_in_level_alone_keep_their_levels(seed):
    X = 3.0 * ROWS[:, None] + 2.0 * COLUMNS + np.random.default_rng(seed).normal(size=BLOCKS.shape)
    fit = fk.bicluster(X)
    assert fit.effects.modes == () and has_planted_labels(fit)


def test_a_given_gamma_brings_no_effects_unless_they_are_named():
    X = in_units()
    assert fk.bicluster(X, gamma=1.0).effects.modes == fk.bicluster_path(X, [1.0]).effects.modes == ()
    named = fk.bicluster(X, gamma=1.0, effects="columns")
    by_hand = fk.bicluster((X - X.mean(0)) / X.std(0), gamma=1.0, graph=named.graph)
    assert named.objective == pytest.approx(by_hand.objective, rel=1e-6)


@pytest.mark.parametrize(("counts", "effects"), [((3, 4), "columns"), ((2, 6), "both"), ((1, 3), "columns")])
def test_a_fits_gamma_graph_and_effects_give_its_centroids_and_clusters(counts, effects):
    X = in_units()[:12, :8]
    fit = fk.bicluster(X, counts, effects=effects)
    again = fk.bicluster(X, gamma=fit.gamma, graph=fit.graph, effects=fit.effects)
    assert fit.n_clusters == again.n_clusters == counts
    for labels, others in zip(fit.mode_labels, again.mode_labels, strict=True):
        np.testing.assert_array_equal(labels, others)

    offset, factor = np.add.outer(*fit.effects.levels), np.outer(*fit.effects.scales)
    U = cp.Variable(X.shape)
    objective = cp.sum_squares((X - offset) / factor - U) / 2
    for slices, graph in zip((U, U.T), fit.graph, strict=True):
        if len(graph.edges):
            differences = slices[graph.edges[:, 0]] - slices[graph.edges[:, 1]]
            objective += fit.gamma * graph.weights @ cp.norm(differences, axis=1)
    optimum = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert fit.objective == pytest.approx(optimum, rel=1e-6) and fit.gap <= 1e-6 * fit.objective
    for found in (fit, again):
        np.testing.assert_allclose((found.centroids - offset) / factor, U.value, atol=1e-3)


@pytest.mark.parametrize(("effects", "swapped"), [("columns", "rows"), ("both", "both"), ("none", "none")])
@pytest.mark.parametrize("counts", [None, (5, 7)])
def test_transposing_gives_the_transposed_answer(effects, swapped, counts):
    X = in_units() + 3 * np.random.default_rng(1).normal(size=BLOCKS.shape)
    fit, turned = (
        fk.bicluster(X, counts, effects=effects),
        fk.bicluster(X.T, counts and counts[::-1], effects=swapped),
    )
    np.testing.assert_array_equal(fit.row_labels, turned.column_labels)
    np.testing.assert_array_equal(fit.column_labels, turned.row_labels)
    np.testing.assert_allclose(fit.fitted, turned.fitted.T, rtol=1e-6)


def test_weights_equal_copies():
    random = np.random.default_rng(2)
    X, weights = in_units() + 4 * random.normal(size=BLOCKS.shape), random.integers(1, 4, 48)
    rows = np.repeat(np.arange(48), weights)
    for counts in (None, (4, 9)):
        weighted, copied = fk.bicluster(X, counts, sample_weight=weights), fk.bicluster(X[rows], counts)
        np.testing.assert_array_equal(weighted.row_labels[rows], copied.row_labels)
        np.testing.assert_array_equal(weighted.column_labels, copied.column_labels)


def test_a_table_of_genes_by_samples_is_said_to_look_transposed():
    random = np.random.default_rng(0)
    X = random.normal(8, 2, (200, 1)) + random.normal(size=(200, 12))
    with pytest.warns(UserWarning, match="looks transposed.*effects='rows'"):
        fk.bicluster(X)
    with warnings.catch_warnings(action="error"):
        fk.bicluster(X.T), fk.bicluster(X, effects="rows")


def test_both_levels_are_those_of_least_squares_on_the_observed_cells():
    random = np.random.default_rng(0)
    X = checkerboard() + random.normal(0, 5, (48, 1)) + random.normal(0, 5, 32)
    X[random.random(X.shape) < 0.3] = np.nan
    fit, (rows, columns) = fk.bicluster(X, effects="both"), np.nonzero(~np.isnan(X))
    oracle = sm.OLS(X[rows, columns], np.hstack([np.eye(48)[rows], np.eye(32)[columns]])).fit()
    np.testing.assert_allclose(
        np.add.outer(*fit.effects.levels)[rows, columns], oracle.fittedvalues, atol=1e-6
    )
    assert has_planted_labels(fit) and np.isfinite(fit.fitted).all()


def test_under_a_link_the_levels_are_offsets():
    random = np.random.default_rng(0)
    means = np.exp(BLOCKS / 4 + random.uniform(2, 6, 32))
    X = random.poisson(means)
    fit = fk.bicluster(X, loss="poisson")
    assert has_planted_labels(fit) and fit.gap <= 1e-6 * abs(fit.objective)
    np.testing.assert_allclose(np.exp(fit.effects.levels[1]), X.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(fit.fitted, means, rtol=0.25)
    np.testing.assert_allclose(np.exp(fit.centroids), fit.fitted, rtol=0.25)


def test_wild_cells_do_not_set_the_scales_of_a_robust_fit():
    X = in_units()
    wild = np.where(np.random.default_rng(0).random(X.shape) < 0.03, 1e4, X)
    fit = fk.bicluster(wild, loss="huber")
    assert has_planted_labels(fit) and np.all(fit.effects.scales[1] < 3 * X.std(axis=0))


def test_a_tensor_takes_the_modes_that_have_effects():
    random, depths = np.random.default_rng(0), np.arange(12) % 2
    T = BLOCKS[:24, :16, None] * (1 - 2 * depths) + 0.5 * random.normal(size=(24, 16, 12))
    fit = fk.cocluster(T + random.normal(0, 30, (16, 1)), (3, 4, 2), effects=(1,))
    assert [canonical(labels) for labels in fit.mode_labels] == [
        list(y) for y in (ROWS[:24], COLUMNS[:16], depths)
    ]
    assert fk.cocluster(T + random.normal(0, 30, 12)).effects.modes == (2,)


@each_seed(3)
def test_reversed_items_join_their_scale_with_flip_and_are_pointed_out_without(seed):
    random, scales = np.random.default_rng(seed), np.arange(24) % 3
    signs = np.where(np.arange(24) < 12, 1, -1)
    X = 3 + random.normal(size=(400, 3))[:, scales] * signs + 0.8 * random.normal(size=(400, 24))
    fit = fk.bicluster(X, flip=True)
    assert canonical(fit.column_labels) == scales.tolist() and "mirror" not in fit.summary()
    assert all(len(set((fit.effects.signs[1] * signs)[scales == scale])) == 1 for scale in range(3))
    assert "mirror each other" in fk.bicluster(X).summary()
    assert "mirror" not in fk.bicluster(X[:, :12]).summary()


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster, fk.cocluster])
def test_a_batch_and_a_slope_are_taken_out(verb):
    random, index = np.random.default_rng(0), [f"s{i}" for i in range(48)]
    facts = pd.DataFrame({"batch": list("ab") * 24, "age": np.repeat(random.uniform(20, 80, 16), 3)}, index)
    shifts = random.normal(0, [[10], [0.3]], (2, 32))
    X = pd.DataFrame(checkerboard() + np.c_[facts.batch == "b", facts.age] @ shifts, index)
    assert canonical(verb(X).labels) != canonical(ROWS)
    with warnings.catch_warnings(action="error"):
        fit = verb(X, covariates=facts[::-1])
    assert canonical(fit.labels) == canonical(ROWS) and np.abs(X - fit.fitted).to_numpy().mean() < 0.5
    oracle = sm.OLS(X[5], np.c_[np.ones(48), facts.batch == "b", facts.age]).fit().params.to_numpy()
    found = fit.effects.coefficients[5]
    np.testing.assert_allclose([found["batch=b"] - found["batch=a"], found["age"]], oracle[1:], rtol=1e-6)


def test_a_covariate_of_counts_is_that_of_a_poisson_regression():
    random, batch = np.random.default_rng(0), np.arange(48) % 2 == 0
    X = random.poisson(np.exp(3 + BLOCKS / 4 + np.outer(batch, random.normal(size=32))))
    fit = fk.cluster(X, loss="poisson", covariates=batch)
    oracle = sm.GLM(X[:, 0], np.c_[np.ones(48), batch], sm.families.Poisson()).fit()
    assert fit.effects.coefficients[0, 0] == pytest.approx(oracle.params[1], rel=1e-6)
    assert canonical(fit.labels) == canonical(ROWS)


@pytest.mark.parametrize("batch", [ROWS == 0, np.array(list("abc"))[ROWS]], ids=["one cluster", "all"])
def test_a_covariate_that_goes_with_the_clusters_gets_a_warning(batch):
    with pytest.warns(UserWarning, match="confounded with the clusters"):
        fk.cluster(checkerboard(), covariates=batch)


@pytest.mark.parametrize("options", [{"flip": True}, {"effects": "both"}, {"loss": "gamma"}], ids=str)
def test_a_saved_fit_keeps_its_effects_and_its_trees(options):
    X = pd.DataFrame(in_units() + 50).mask(lambda frame: frame.isin(frame[[3]]))
    with pytest.warns(UserWarning, match="wholly missing"):
        fit = fk.bicluster(X, (3, 4), covariates=np.arange(48) % 2, **options)
    fit.save(file := io.BytesIO())
    loaded = fk.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(fit.summary()) and loaded.graph == fit.graph
    for name in ("fitted", "centroids", "centers"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    pd.testing.assert_frame_equal(loaded.effects.coefficients, fit.effects.coefficients)
    first, second = (each.path.at(n_clusters=(4, 6)) for each in (fit, loaded))
    assert first.graph == second.graph and first.column_labels.equals(second.column_labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": "cols"}, "effects"),
        ({"effects": (2,)}, "modes"),
        ({"covariates": np.arange(47)}, "a row for each"),
        ({"covariates": np.r_[np.nan, np.arange(47)]}, "covariates"),
        ({"flip": True, "loss": "gamma"}, "no meaning"),
        ({"effects": "columns", "loss": "multinomial"}, "cannot be used with the loss"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fk.bicluster(np.round(in_units() + 50), **options)


def test_the_heatmap_draws_what_was_clustered():
    X = in_units()
    shown = fk.plot.heatmap(fk.bicluster(X), fig=Figure()).axes[0].images[0].get_array()
    np.testing.assert_allclose(
        np.sort(shown, axis=None), np.sort((X - X.mean(0)) / X.std(0), axis=None), atol=1e-6
    )


@pytest.mark.parametrize(("shape", "effects"), [((100, 6), "auto"), ((100, 6), "both"), ((200, 15), "rows")])
def test_noise_is_one_cluster_in_each_mode_whatever_the_effects(shape, effects):
    draws = (np.random.default_rng(seed).normal(size=shape) for seed in range(10))
    assert sum(fk.bicluster(X, effects=effects).n_clusters == (1, 1) for X in draws) >= 9


def test_a_batch_that_is_absent_from_a_binary_column_does_not_make_the_clusters():
    batch = np.arange(48) % 2 == 0
    X = 1.0 * (np.random.default_rng(0).random(BLOCKS.shape) < 1 / (1 + np.exp(-1.5 * BLOCKS)))
    X[batch, 3] = 0
    assert canonical(fk.cluster(X, 3, loss="bernoulli", covariates=batch).labels) == canonical(ROWS)


def test_wild_cells_do_not_set_the_signs_of_a_robust_fit():
    random, scales = np.random.default_rng(0), np.arange(18) % 3
    X = random.normal(size=(200, 3))[:, scales] * np.repeat([1, -1], 9) + 0.7 * random.normal(size=(200, 18))
    X[random.random(X.shape) < 0.02] = 50
    assert canonical(fk.bicluster(X, (None, 3), loss="huber", flip=True).column_labels) == scales.tolist()


def test_a_fits_effects_are_refused_with_other_names_or_covariates():
    X = pd.DataFrame(in_units())
    effects = fk.bicluster(X).effects
    with pytest.raises(ValueError, match="another order"):
        fk.bicluster(X.iloc[:, ::-1], effects=effects)
    with pytest.raises(ValueError, match="other ones"):
        fk.bicluster(X, effects=effects, covariates=np.arange(48.0) ** 2)


def test_a_checkerboard_without_noise_keeps_columns_that_differ_in_level():
    assert fk.bicluster(np.kron([[1, 5, 9], [7, 2, 4]], np.ones((10, 6)))).n_clusters == (2, 3)


def test_constant_blocks_keep_their_levels_whether_rows_are_copied_or_weighted():
    X = np.kron([[0, 1], [2, 3]], np.ones((1, 2)))
    fits = fk.bicluster(np.repeat(X, 3, axis=0)), fk.bicluster(X, sample_weight=[3, 3])
    assert [(fit.effects.modes, fit.n_clusters) for fit in fits] == [((), (2, 2))] * 2


def test_columns_that_are_equal_once_their_holes_are_filled_are_one_cluster():
    random = np.random.default_rng(0)
    X = np.tile(random.normal(size=(4, 1))[np.arange(150) % 4], 14)
    assert fk.bicluster(np.where(random.random(X.shape) < 0.3, np.nan, X)).n_clusters[1] == 1


@each_seed(3)
def test_columns_of_one_scale_are_not_binned_by_a_continuum_of_levels(seed):
    random = np.random.default_rng(seed)
    profiles = 0.6 * np.outer(np.arange(30) % 2 * 2 - 1, np.arange(400) % 2 * 2 - 1)
    fit = fk.bicluster(profiles + random.normal(size=400) + random.normal(size=profiles.shape))
    assert fit.effects.modes == (1,) and fit.n_clusters == (2, 2)


@each_seed(3)
@pytest.mark.parametrize("chance", [0.005, 0.02])
def test_a_few_binary_columns_with_flipped_cells_keep_their_clusters(chance, seed):
    blocks = np.arange(60)[:, None] % 5 == np.arange(10) % 5
    X = blocks ^ (np.random.default_rng(seed).random(blocks.shape) < chance)
    assert fk.bicluster(1.0 * X).column_labels.tolist() == [0, 1, 2, 3, 4] * 2
