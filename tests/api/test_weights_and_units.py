"""Sample weights and standardisation, against CVXPY and against doing them by hand."""

import numpy as np
import pytest
from loss_oracles import CASES, draw, least_objective, ring_graph
from marks import slow_but
from scipy.spatial.distance import cdist
from small_data import GROUPS, canonical, chain, checkerboard, two_blobs

import fusionkit as fk


@pytest.mark.parametrize("name", slow_but(CASES, "squared", "huber", "absolute", "multinomial"))
def test_sample_weights_multiply_every_loss(name):
    rng, (loss, _, total) = np.random.default_rng(0), CASES[name]
    X, graph, weights = draw(name, (8, 3), 0.1, rng), ring_graph(8, rng), rng.uniform(0.2, 3, 8)
    fit = fk.cluster(X, gamma=0.25, graph=graph, loss=loss, sample_weight=weights)
    least = least_objective(total, X, [graph], 0.25, sample_weight=weights)
    assert fit.objective == pytest.approx(least, rel=1e-5)


def test_centres_are_weighted_means():
    X, weights = two_blobs(), np.arange(1, 31)
    fit = fk.cluster(X, 2, sample_weight=weights)
    means = [np.average(X[fit.labels == k], axis=0, weights=weights[fit.labels == k]) for k in range(2)]
    np.testing.assert_allclose(fit.centers, means)


def test_a_heavy_row_is_a_sizeable_cluster_on_its_own():
    X, weights = np.vstack([two_blobs(), [90, 90, 90]]), np.r_[np.ones(30), 15]
    light, heavy = (
        fk.cluster(X, 2, min_cluster_size=5, sample_weight=row_weights) for row_weights in (None, weights)
    )
    assert canonical(light.labels) == [*GROUPS, 1] and light.outliers[-1]
    assert canonical(heavy.labels) == [0] * 30 + [1] and not heavy.outliers.any()


@pytest.mark.parametrize("weights", [None, np.arange(1, 31) / 10], ids=["even", "weighted"])
def test_standardize_is_a_fit_of_the_z_scores_given_back_in_the_units_of_the_data(weights):
    X = two_blobs() * [1, 30, 0.01] + [5, -200, 0]
    X[4, 1] = np.nan
    seen = np.ma.masked_invalid(X)
    mean = np.ma.average(seen, axis=0, weights=weights).data
    deviation = np.sqrt(np.ma.average((seen - mean) ** 2, axis=0, weights=weights).data)
    options = {"gamma": 0.5, "graph": chain(30), "sample_weight": weights, "tol": 1e-10}
    fit, by_hand = fk.cluster(X, standardize=True, **options), fk.cluster((X - mean) / deviation, **options)
    assert fit.objective == pytest.approx(by_hand.objective, rel=1e-8)
    for name in ("centroids", "centers", "fitted"):
        np.testing.assert_allclose((getattr(fit, name) - mean) / deviation, getattr(by_hand, name), atol=1e-4)


def test_the_centre_of_a_standardised_block_is_the_mean_of_its_fitted_values():
    fit = fk.bicluster(checkerboard() * np.arange(1, 16), (2, 2), standardize=True)
    for row, column in np.ndindex(2, 2):
        block = fit.fitted[np.ix_(fit.row_labels == row, fit.column_labels == column)]
        assert fit.centers[row, column] == pytest.approx(block.mean())


@pytest.mark.parametrize("p", [3, 20], ids=["k-d tree", "blocks"])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_new_row_takes_the_label_of_the_nearest_fitted_row(p, standardize):
    X, new = np.random.default_rng(0).normal(size=(2, 60, p)) * np.linspace(1, 4, p)
    fit, unit = fk.cluster(X, gamma=0, standardize=standardize), X.std(axis=0) if standardize else 1
    np.testing.assert_array_equal(fit.predict(new), fit.labels[cdist(new / unit, X / unit).argmin(axis=1)])
