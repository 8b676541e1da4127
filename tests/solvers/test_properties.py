"""What every proximal map of this penalty must do, on seeded random problems."""

import numpy as np
import pytest
from small_data import chain

import fusionkit as fk
from fusionkit._prox.backends import sieving

pytestmark = pytest.mark.parametrize("seed", range(3))
each_norm = pytest.mark.parametrize("norm", [1, 2, np.inf])


def draw(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 3))
    return rng, X, fk.build_graph(X), rng.uniform(0.5, 2, 40)


def prox(X, graph, weights, norm=2, gamma=0.6):
    return fk.prox(X, graph, gamma, node_weights=weights, norm=norm, tol=1e-12).centroids


def assert_near(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-4)


@each_norm
def test_it_is_1_lipschitz_and_keeps_the_mean(seed, norm):
    rng, X, graph, a = draw(seed)
    Y = X + 0.3 * rng.normal(size=X.shape)
    U, V = prox(X, graph, a, norm), prox(Y, graph, a, norm)
    assert a @ np.sum((U - V) ** 2, axis=1) <= a @ np.sum((X - Y) ** 2, axis=1)
    np.testing.assert_allclose(a @ U, a @ X, atol=1e-10)


@each_norm
def test_it_commutes_with_a_shift_a_scale_and_the_row_order(seed, norm):
    rng, X, graph, a = draw(seed)
    U, shift, order = prox(X, graph, a, norm), rng.normal(size=3), rng.permutation(40)
    assert_near(prox(7 * X + shift, graph, a, norm, gamma=7 * 0.6), 7 * U + shift)
    assert_near(prox(X[order], graph.subgraph(order), a[order], norm), U[order])


def test_norm_2_commutes_with_a_rotation(seed):
    rng, X, graph, a = draw(seed)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    assert_near(prox(X @ turn, graph, a), prox(X, graph, a) @ turn)


def test_biclustering_commutes_with_transposition(seed):
    X = np.random.default_rng(seed).normal(size=(14, 9))
    graphs = fk.build_graph(X), fk.build_graph(X.T)
    fit, other = fk.bicluster(X, gamma=1.0, graph=graphs), fk.bicluster(X.T, gamma=1.0, graph=graphs[::-1])
    assert_near(other.centroids, fit.centroids.T)
    np.testing.assert_array_equal(other.row_labels, fit.column_labels)


def test_norm_1_on_the_complete_graph_is_an_isotonic_regression(seed):
    from sklearn.isotonic import isotonic_regression

    x = np.sort(np.random.default_rng(seed).normal(size=25))
    graph = fk.build_graph(x, kind="complete", weights="uniform")
    assert_near(prox(x, graph, None, 1, 0.05), isotonic_regression(x - 0.05 * np.arange(-24, 25, 2)))


@pytest.mark.slow
def test_sieving_crosses_a_long_chain_in_few_iterations(seed):
    x = np.repeat([0.0, 5.0], 5000) + np.random.default_rng(seed).normal(size=10_000)
    solution = fk.prox(x, chain(10_000), 1000.0)
    assert solution.n_iter < 5000  # the halves are 5,000 edges across
    assert_near(
        solution.centroids[[0, -1]],
        fk.prox(x, chain(10_000), 1000.0, solver="admm", tol=1e-8).centroids[[0, -1]],
    )


@each_norm
def test_sieving_finds_the_splits_that_compression_hides(seed, norm, monkeypatch):
    lifts, lift = [], sieving.BlockContraction.lift
    monkeypatch.setattr(sieving.BlockContraction, "lift", lambda *given: lifts.append(given) or lift(*given))
    monkeypatch.setattr(sieving.Sieved, "overhead", 0)
    monkeypatch.setattr(sieving.Sieved, "least_wait", 1)
    monkeypatch.setattr(sieving, "is_firm", lambda block, *_: block.radii > 0)  # merge across any edge
    _, X, graph, a = draw(seed)
    sieved, plain = (
        fk.prox(X, graph, 1.0, node_weights=a, norm=norm, solver=s, tol=1e-10) for s in ("auto", "ama")
    )
    assert lifts
    assert_near(sieved.centroids, plain.centroids)
