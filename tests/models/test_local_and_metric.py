import numpy as np
import pytest
from estimator_checks import assert_passes_checks
from marks import each_request
from model_checks import assert_descends, fusion
from scipy.optimize import approx_fprime
from sklearn.datasets import load_breast_cancer, load_digits, make_blobs
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler, scale
from statsmodels.multivariate.cancorr import CanCorr

import fusionkit as fk

BOTH, GROUPS = make_blobs(45, 7, centers=3, random_state=0)
X, Y = BOTH[:, :4], BOTH[:, 4:]
KINDS = [fk.ClusteredLLE, fk.ClusteredCCA, fk.BiconvexClustering, fk.MetricLearningClustering]


@pytest.mark.parametrize("kind", KINDS)
def test_descent_on_a_right_gradient(kind):
    assert_descends(kind(gamma=0.5), X, Y)
    objective = kind(gamma=0.5).fit(X, Y).result_._path.problem.objective
    point = objective.start() + 0.3 * np.random.default_rng(0).normal(size=objective.shape)
    expected = approx_fprime(point.ravel(), lambda flat: objective.value(flat.reshape(point.shape)), 1e-7)
    np.testing.assert_allclose(
        objective.gradient(point).ravel(), expected, atol=1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize("kind", KINDS)
@each_request(3)
def test_planted_groups(kind, options, seed):
    both, groups = make_blobs(45, 7, centers=3, random_state=seed)
    model = kind(**options).fit(both[:, :4], both[:, 4:])
    assert adjusted_rand_score(groups, model.labels_) == 1
    np.testing.assert_array_equal(model.predict(both[:, :4]), model.labels_)


@pytest.mark.slow
def test_a_few_long_rows_are_no_cluster_of_local_axes():
    X, diagnosis = load_breast_cancer(return_X_y=True)
    assert adjusted_rand_score(diagnosis, fk.ClusteredLLE(2).fit_predict(scale(X))) > 0.5


@pytest.mark.slow
def test_a_learned_metric_keeps_groups_that_lie_along_the_leading_axes():
    X, digit = load_digits(n_class=5, return_X_y=True)
    assert adjusted_rand_score(digit, fk.MetricLearningClustering(5).fit_predict(X)) > 0.6


def test_full_fusion_of_local_axes_is_pca():
    pca, refitted = PCA(2).fit(X), fk.ClusteredLLE(1, n_components=2).fit(X)
    np.testing.assert_allclose(refitted.transform(X), pca.transform(X), atol=1e-8)
    np.testing.assert_allclose(refitted.explained_variance_, pca.explained_variance_)
    np.testing.assert_allclose(
        np.abs(fk.ClusteredLLE(gamma=np.inf).fit(X).loadings_ @ pca.components_[0]), 1, atol=1e-4
    )


@pytest.mark.slow
def test_full_fusion_of_local_pairs_is_cca():
    expected = CanCorr(Y, X).cancorr
    model = fk.ClusteredCCA(1, n_components=2).fit(X, Y)
    np.testing.assert_allclose(model.correlations_, expected[:2])
    np.testing.assert_allclose(model.transform(X, Y), (model.x_scores_, model.y_scores_))
    assert fk.ClusteredCCA(gamma=np.inf).fit(X, Y).objective_ == pytest.approx(
        -45 * expected[0] ** 2 / 2, rel=1e-4
    )


def test_feature_weights_give_the_objective_and_do_not_collapse():
    noisy = np.hstack([X, np.random.default_rng(0).normal(size=(45, 6)), np.ones((45, 1))])
    model = fk.BiconvexClustering(gamma=0.1, sparsity=0.2).fit(noisy)
    weights, U = model.feature_weights_, StandardScaler().fit(noisy).transform(model.centroids_)
    loss = (weights**2 + 0.2 * weights) @ (np.sum((scale(noisy) - U) ** 2, axis=0) + 45 * 0.2) / 2
    assert model.objective_ == pytest.approx(loss + 0.1 * fusion(U, model.result_.graph).value)
    assert weights.sum() == pytest.approx(1) and weights[4:].sum() < 0.1 and weights.max() < 0.5


def test_the_metric_has_unit_determinant_and_does_not_collapse():
    model = fk.MetricLearningClustering(gamma=2.0, floor=0.01).fit(X)
    B, U = model.metric_, StandardScaler().fit(X).transform(model.centroids_)
    loss = np.sum((scale(X) - U) @ B * (scale(X) - U)) / 2 + 45 * 0.01 / 2 * np.trace(B)
    assert model.objective_ == pytest.approx(loss + 2 * fusion(U, model.result_.graph).value)
    assert np.linalg.det(B) == pytest.approx(1) and 1 < np.linalg.cond(B) < 1e3
    np.testing.assert_allclose(
        model.transform(X) @ model.transform(X).T, scale(X) @ B @ scale(X).T, atol=1e-9
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_scikit_learn_checks(kind):
    assert_passes_checks(kind(2))
