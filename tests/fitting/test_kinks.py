"""Regressions under losses with kinks reach the optimum of the linear programme, and prove it."""

import numpy as np
import pandas as pd
import pytest
from marks import slow_but
from random_problems import SETTINGS, cut_short, faults, kinked_case
from sklearn.linear_model import QuantileRegressor

import fusionkit as fk


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", slow_but(range(20), *range(3)))
def test_the_bound_never_exceeds_cvxpy_even_if_the_solve_is_cut_short(seed):
    case = kinked_case(seed)
    assert not [fault for each in (*SETTINGS, *cut_short(case, seed)) for fault in faults(case, each)]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # a case is built with one step
@pytest.mark.parametrize(
    "seed", slow_but([116, 211, 458, 664, 904, 933, 1069, 1101, 1352, 1674, 2471], 211, 458, 933, 2471)
)
def test_rows_with_coefficients_of_their_own_converge_on_badly_scaled_columns(seed):
    assert not faults(kinked_case(seed), {})


def test_a_quantile_of_a_cubic_in_years_is_that_of_the_linear_programme():
    year = np.arange(1970.0, 2021.0)
    X, y = year[:, None] ** [1, 2, 3], np.sin(year / 8) + 0.1 * np.random.default_rng(0).normal(size=51)
    basis = np.linalg.qr(X - X.mean(axis=0))[0]
    expected = QuantileRegressor(quantile=0.8, alpha=0).fit(basis, y).predict(basis)
    model = fk.ClusteredLasso(gamma=0, sparsity=0, loss=fk.losses.Quantile(0.8)).fit(X, y)
    assert model.converged_
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-5)


@pytest.mark.parametrize("n", slow_but([6000, 60_000], 6000))
def test_levels_beside_an_intercept_do_not_drift_on_many_rows(n):
    rng = np.random.default_rng(0)
    site = rng.integers(0, 12, n)
    X, y = pd.DataFrame({"site": pd.Categorical(site)}), site % 3 + rng.standard_t(3, n)
    model = fk.FusedGLM(loss=fk.losses.Quantile(0.9), gamma=1e-3).fit(X, y)
    assert model.converged_ and np.abs(np.asarray(model.result_.centroids)).max() < 100
    assert np.mean(y <= model.predict(X)) == pytest.approx(0.9, abs=13 / n)


@pytest.mark.slow
def test_thousands_of_rows_with_adapted_weights_are_certified():
    rng, group = np.random.default_rng(6), np.arange(2500) % 3
    X = rng.normal(size=(2500, 4)) + 5 * np.eye(4)[group]
    model = fk.SupervisedClustering(loss=fk.losses.Quantile(0.8)).fit(X, group + rng.standard_t(4, 2500) / 2)
    assert model.converged_ and model.n_clusters_ == 3
