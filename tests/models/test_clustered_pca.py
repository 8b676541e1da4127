import numpy as np
import pytest
from estimator_checks import assert_passes_checks
from marks import each_request
from model_checks import assert_descends, fusion
from sklearn.datasets import load_digits, make_blobs
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk

X = make_blobs(60, 8, centers=3, cluster_std=1.5, random_state=0)[0]
GRAPH = fk.build_graph(X)


def test_gamma_zero_is_pca():
    model, pca = fk.ClusteredPCA(gamma=0, n_components=3).fit(X), PCA(3).fit(X)
    for name in ["components_", "explained_variance_", "explained_variance_ratio_"]:
        np.testing.assert_allclose(getattr(model, name), getattr(pca, name), atol=1e-8)
    np.testing.assert_allclose(model.scores_, pca.transform(X), atol=1e-8)
    np.testing.assert_allclose(model.transform(X + 1), pca.transform(X + 1), atol=1e-8)


def test_full_rank_is_convex_clustering():
    model = fk.ClusteredPCA(gamma=1.0, n_components=8, graph=GRAPH).fit(X)
    plain = fk.cluster(X, gamma=1.0, graph=GRAPH)
    assert model.objective_ == pytest.approx(plain.objective, rel=1e-5)
    np.testing.assert_allclose(model.inverse_transform(model.scores_), plain.centroids, atol=1e-2)


def test_the_attributes_give_the_objective_and_a_fixed_point():
    model = fk.ClusteredPCA(gamma=1.0, n_components=2, graph=GRAPH).fit(X)
    loss = np.sum((X - model.inverse_transform(model.scores_)) ** 2) / 2
    assert model.objective_ == pytest.approx(loss + fusion(model.scores_, GRAPH).value)
    np.testing.assert_allclose(fk.prox(model.transform(X), GRAPH, 1.0).centroids, model.scores_, atol=1e-2)


def test_descent():
    assert_descends(fk.ClusteredPCA(gamma=1.0, n_components=4), X)


@each_request(3)
def test_planted_groups_and_their_subspace(options, seed):
    X, groups = make_blobs(60, 8, centers=3, cluster_std=1.5, random_state=seed)
    model = fk.ClusteredPCA(**options).fit(X)
    assert adjusted_rand_score(groups, model.labels_) == 1
    means = np.array([X[group == groups].mean(axis=0) for group in groups])
    np.testing.assert_allclose(model.inverse_transform(model.scores_), means, atol=1e-5)
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    assert model.linkage().shape == (59, 4)


@pytest.mark.slow
def test_more_clusters_than_components_are_found():
    X, digit = (part[:600] for part in load_digits(return_X_y=True))
    model = fk.ClusteredPCA().fit(X)
    assert adjusted_rand_score(digit, model.labels_) > 0.6 and model.scores_.shape == (600, 5)


@pytest.mark.slow
def test_a_large_table_has_the_axes_of_pca():
    X = np.random.default_rng(0).normal(size=(420, 410)) * np.r_[9, 6, 4, np.ones(407)]
    model = fk.ClusteredPCA(gamma=0, n_components=3).fit(X)
    np.testing.assert_allclose(model.components_, PCA(3, svd_solver="full").fit(X).components_, atol=1e-7)


@pytest.mark.slow
def test_scikit_learn_checks():
    assert_passes_checks(fk.ClusteredPCA())
