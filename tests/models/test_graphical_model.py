import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimator_checks import assert_passes_checks
from marks import each_request, each_seed
from model_checks import fusion
from scipy.cluster.hierarchy import fcluster
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from statsmodels.datasets import longley

import fusionkit as fk
from fusionkit._utils import memory


def planted(seed, n=300, size=5):
    truth = np.arange(3 * size) % 3
    precision = np.array([[0.5, 0.25, 0], [0.25, 0.5, 0.25], [0, 0.25, 0.5]])[np.ix_(truth, truth)]
    np.fill_diagonal(precision, 1.0)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    return np.random.default_rng(seed).normal(size=(n, 3 * size)) @ root.T, truth


X, TRUTH = planted(0)


def by_cvxpy(X, graph, gamma):
    R, p = np.corrcoef(X.T), X.shape[1]
    T, free = cp.Variable((p, p), symmetric=True), cp.Variable(p)
    rows = cp.hstack([T + cp.diag(free), cp.diag(T)[:, None]])
    loss = cp.trace(R @ T) - cp.log_det(T) - np.linalg.slogdet(R)[1] - p
    problem = cp.Problem(cp.Minimize(loss + gamma * fusion(rows, graph)))
    return problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11), T.value


@each_seed(3)
@pytest.mark.parametrize("gamma", [0.02, 0.3, 3.0])
def test_the_minimum_is_that_of_cvxpy(gamma, seed):
    X = planted(seed, 60, 3)[0]
    model = fk.ClusteredGraphicalModel(gamma=gamma).fit(X)
    least, precision = by_cvxpy(X, model.result_.graph, gamma)
    assert model.converged_ and model.gap_ <= 1e-6 * model.objective_
    assert model.objective_ == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(
        model.precision_ * np.outer(X.std(axis=0), X.std(axis=0)), precision, atol=1e-5
    )


def test_the_gap_bounds_the_excess_of_a_solve_cut_short():
    X = planted(0, 60, 3)[0]
    with pytest.warns(ConvergenceWarning):
        model = fk.ClusteredGraphicalModel(gamma=0.1, max_iter=3).fit(X)
    assert 0 < model.objective_ - by_cvxpy(X, model.result_.graph, 0.1)[0] <= model.gap_ < model.objective_


def test_every_iterate_is_positive_definite_on_nearly_collinear_columns():
    for steps in range(1, 8):
        with pytest.warns(ConvergenceWarning):
            model = fk.ClusteredGraphicalModel(gamma=0.05, max_iter=steps).fit(longley.load().data)
        assert np.linalg.eigvalsh(2 * np.eye(7) - model.partial_correlations_).min() > 0 and np.isfinite(
            model.gap_
        )


def test_a_near_copy_fuses_with_its_original():
    copy = X[:, 0] + 1e-4 * np.random.default_rng(1).normal(size=300)
    model = fk.ClusteredGraphicalModel(gamma=1.0).fit(np.c_[X, copy])
    assert model.converged_ and model.labels_[0] == model.labels_[-1] != model.labels_[1]


def test_gamma_zero_inverts_the_covariance():
    model, covariance = fk.ClusteredGraphicalModel(gamma=0).fit(X), np.cov(X.T, bias=True)
    np.testing.assert_allclose(model.precision_, np.linalg.inv(covariance), atol=1e-9)
    np.testing.assert_allclose(model.covariance_, covariance, atol=1e-9)
    density = multivariate_normal(X.mean(axis=0), covariance)
    assert model.score(X[:20] + 1) == pytest.approx(density.logpdf(X[:20] + 1).mean())


@pytest.mark.parametrize("gamma", [1e6, np.inf])
def test_full_fusion_gives_all_pairs_the_mean_correlation(gamma):
    model, apart = fk.ClusteredGraphicalModel(gamma=gamma).fit(scale(X)), ~np.eye(15, dtype=bool)
    expected = np.where(apart, np.corrcoef(X.T)[apart].mean(), 1)
    assert model.n_clusters_ == 1 and model.converged_
    np.testing.assert_allclose(model.covariance_, expected, atol=1e-4)


@each_request(3)
def test_planted_blocks_and_their_refit(options, seed):
    X, truth = planted(seed)
    model = fk.ClusteredGraphicalModel(**options).fit(scale(X))
    assert adjusted_rand_score(truth, model.labels_) == 1
    pair, R = np.outer(truth == 0, truth == 1), np.corrcoef(X.T)
    np.testing.assert_allclose(model.covariance_[pair], R[pair].mean())
    np.testing.assert_allclose(model.covariance_ @ model.precision_, np.eye(15), atol=1e-9)


@pytest.mark.slow
def test_the_tree_has_the_planted_branches():
    tree = fk.ClusteredGraphicalModel(gamma=0).fit(X).linkage()
    assert adjusted_rand_score(TRUTH, fcluster(tree, 3, "maxclust")) == 1


def test_independent_columns_are_one_cluster():
    assert fk.ClusteredGraphicalModel().fit(np.random.default_rng(0).normal(size=(200, 12))).n_clusters_ == 1


def factors(sizes, n_unrelated, seed):
    rng, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    related = rng.normal(size=(1000, len(sizes)))[:, truth] + rng.normal(size=(1000, len(truth)))
    return np.c_[related, rng.normal(size=(1000, n_unrelated))], np.r_[truth, [-1] * n_unrelated]


@each_seed(3)
@pytest.mark.parametrize(
    ("sizes", "n_unrelated"), [([5, 5, 5], 1), ([3, 3], 1), ([10, 3, 2, 2], 2), ([2] * 14, 0)], ids=str
)
def test_small_independent_blocks_and_unrelated_columns_stay_apart(sizes, n_unrelated, seed):
    X, truth = factors(sizes, n_unrelated, seed)
    model = fk.ClusteredGraphicalModel().fit(X)
    assert adjusted_rand_score(truth, model.labels_) == 1
    assert np.abs(model.covariance_[truth[:, None] != truth]).max() < 0.2


@each_seed(3)
def test_a_count_does_not_give_an_unrelated_column_the_covariance_of_a_cluster(seed):
    X, truth = factors([5, 5, 5], 1, seed)
    model = fk.ClusteredGraphicalModel(3).fit(scale(X))
    assert adjusted_rand_score(truth[:-1], model.labels_[:-1]) == 1
    means = pd.Series(np.corrcoef(X.T)[-1, :-1]).groupby(truth[:-1]).transform("mean")
    np.testing.assert_allclose(model.covariance_[-1, :-1], means, atol=1e-9)


def test_units_change_nothing():
    units = np.logspace(-60, 60, 15)
    plain, odd = (fk.ClusteredGraphicalModel(gamma=0.2).fit(data) for data in (X, (X + 1000) * units))
    np.testing.assert_allclose(odd.precision_ * np.outer(units, units), plain.precision_, atol=1e-5)


def test_shrinkage_serves_fewer_rows_than_columns():
    wide = scale(X[:10])
    model = fk.ClusteredGraphicalModel(gamma=0, shrinkage="auto").fit(wide)
    np.testing.assert_allclose(model.precision_, LedoitWolf().fit(wide).precision_, atol=1e-8)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (X[:15], "X has only 15 rows for 15 columns"),
        (np.c_[X, X[:, 2] - X[:, 4]], "columns 2, 4, 15 are collinear"),
    ],
)
def test_a_singular_covariance_is_named_and_shrunk(data, cause):
    with pytest.warns(UserWarning, match=f"singular: {cause}"):
        model = fk.ClusteredGraphicalModel(gamma=0).fit(scale(data))
    np.testing.assert_allclose(model.precision_, LedoitWolf().fit(scale(data)).precision_, atol=1e-7)


@each_seed(3)
def test_many_rows_do_not_split_blocks_that_fit_only_roughly(seed):
    rng, truth = np.random.default_rng(seed), np.arange(24) % 3
    loadings = np.eye(3)[truth] + 0.08 * rng.normal(size=(24, 3))
    others = rng.normal(size=(20_000, 24)) @ (np.eye(24) + 0.06 * rng.normal(size=(24, 24)))
    model = fk.ClusteredGraphicalModel().fit(rng.normal(size=(20_000, 3)) @ loadings.T + others)
    assert adjusted_rand_score(truth, model.labels_) > 0.9


@pytest.mark.slow
def test_shrinkage_neither_hides_blocks_nor_invents_them():
    rng, model = np.random.default_rng(0), fk.ClusteredGraphicalModel(shrinkage=0.7)
    noise, factors = rng.normal(size=(25, 30)), np.repeat(rng.normal(size=(25, 3)), 10, axis=1)
    assert model.fit(noise).n_clusters_ == 1
    assert adjusted_rand_score(np.arange(30) // 10, model.fit(noise + factors).labels_) > 0.8


def test_names_reach_the_summary_and_the_plot():
    names = [f"${group}_{j}$" for j, group in enumerate(TRUTH)]
    model = fk.ClusteredGraphicalModel(3).fit(pd.DataFrame(X, columns=names))
    assert model.result_.labels.index.tolist() == model.feature_names_in_.tolist() == names
    text = model.summary()
    assert "300 x 15" in text and "Clusters of columns" in text and "$0_0$, $0_3$" in text
    assert f"{model.partial_correlations_[0, 1]:.3f}" in text
    ax = model.plot()
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == [r"\$0_0\$", r"\$0_3\$"]
    assert ax.images[0].get_array()[0, 1] == model.partial_correlations_[0, 3]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.c_[X, np.full(300, 0.1)], {}, "constant in column 15"),
        (np.r_[X, np.full((1, 15), np.nan)], {}, "NaN"),
        (X * 1e200, {}, "Rescale"),
        (np.corrcoef(X.T), {"shrinkage": "auto"}, "looks like a covariance"),
        (X[:, :1], {}, "two columns"),
        (X, {"n_clusters": 16}, "n_features=15"),
        (X, {"shrinkage": 1.0}, "shrinkage"),
        (X, {"graph": fk.Graph(3, [(0, 1)])}, "15 columns"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        fk.ClusteredGraphicalModel(**options).fit(data)


def test_a_size_past_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    with pytest.raises(ValueError, match=r"5,000 variables needs about .* GB"):
        fk.ClusteredGraphicalModel(shrinkage=0.5).fit(np.ones((3, 5000)))


@pytest.mark.slow
def test_scikit_learn_checks():
    assert_passes_checks(fk.ClusteredGraphicalModel(shrinkage=0.1))
