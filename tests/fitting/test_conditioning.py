"""Raw, collinear and polynomial columns cost no accuracy, and fool no test of convergence."""

import numpy as np
import pytest
import statsmodels.api as sm
from marks import slow_but

import fusionkit as fk


def collinear():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1)) + 1e-4 * rng.normal(size=(60, 3))
    return X, 5000 * (X[:, 0] - X[:, 1]) + rng.normal(size=60)


def longley():
    data = sm.datasets.longley.load_pandas()
    return data.exog.to_numpy(), data.endog.to_numpy()


def cubic_in_years():
    year = np.arange(1970.0, 2021.0)
    return year[:, None] ** [1, 2, 3], np.sin(year / 8) + 0.1 * np.random.default_rng(0).normal(size=51)


def degree_six():
    x = np.linspace(0, 10, 80)
    return x[:, None] ** np.arange(1, 7), np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=80)


def chain(n):
    return fk.Graph(n, [(i, i + 1) for i in range(n - 1)])


def unpenalised(name, X, y, **options):
    """The model in which nothing is penalised, and its predictions."""
    if name == "SupervisedClustering":
        rows = np.cos(np.arange(len(y)))[:, None]
        model = fk.SupervisedClustering(gamma=np.inf, graph=chain(len(y)), **options).fit(
            rows, y, covariates=X
        )
        return model, model.predict(rows, covariates=X)
    model = {
        "ClusteredLasso": lambda: fk.ClusteredLasso(gamma=0, sparsity=0, **options),
        "SubgroupRegression": lambda: fk.SubgroupRegression(gamma=np.inf, graph=chain(len(y)), **options),
        "NetworkLasso": lambda: fk.NetworkLasso(gamma=np.inf, ridge=0, graph=chain(len(y)), **options),
    }[name]().fit(X, y)
    return model, model.predict(X)


@pytest.mark.parametrize("data", [collinear, longley, cubic_in_years, degree_six])
@pytest.mark.parametrize(
    "name", ["ClusteredLasso", "SubgroupRegression", "NetworkLasso", "SupervisedClustering"]
)
@pytest.mark.filterwarnings("error")
def test_with_no_penalty_the_fit_is_that_of_statsmodels(name, data):
    X, y = data()
    expected = sm.OLS(y, sm.add_constant((X - X.mean(axis=0)) / X.std(axis=0))).fit()
    model, predicted = unpenalised(name, X, y)
    assert model.converged_ and model.gap_ <= 1e-6 * model.objective_
    np.testing.assert_allclose(predicted, expected.fittedvalues, atol=1e-5 * expected.scale**0.5)
    np.testing.assert_allclose(np.atleast_2d(model.coef_)[0], expected.params[1:] / X.std(axis=0), rtol=1e-4)


@pytest.mark.parametrize("name", slow_but(["ClusteredLasso", "SubgroupRegression"], "ClusteredLasso"))
@pytest.mark.parametrize(("loss", "family"), [("poisson", "Poisson"), ("bernoulli", "Binomial")])
@pytest.mark.filterwarnings("ignore:Refitted on the clusters")  # the last years are all but certain
def test_a_glm_on_a_cubic_in_years(name, loss, family):
    X, eta = cubic_in_years()
    y = np.random.default_rng(0).poisson(np.exp(eta)).clip(0, 1 if loss == "bernoulli" else None)
    design = sm.add_constant(np.linalg.qr(X - X.mean(axis=0))[0])
    expected = sm.GLM(y, design, getattr(sm.families, family)()).fit(tol=1e-12)
    np.testing.assert_allclose(unpenalised(name, X, y, loss=loss)[1], expected.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("data", [collinear, longley, cubic_in_years, degree_six])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_fuse_reaches_the_optimum_or_says_that_it_has_not(data):
    X, y = data()
    X, y = X - X.mean(axis=0), y - y.mean()

    class Squares:
        def value(self, u):
            return np.sum((X @ u - y) ** 2) / 2

        def gradient(self, u):
            return (X @ u - y) @ X

    fit = fk.fuse(Squares(), np.zeros(X.shape[1]), chain(X.shape[1]), gamma=0)
    is_least = fit.objective <= (1 + 1e-5) * sm.OLS(y, X / X.std(axis=0)).fit().ssr / 2
    assert is_least or not fit.converged
    assert fit.converged or data is not collinear
    assert np.isnan(fit.gap) and "first-order residual" in " ".join(str(fit.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ClusteredLasso", "NetworkLasso"])
def test_a_regression_too_large_to_factor_is_certified_too(name, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    y, graph = X @ [1, 1, -1] + rng.normal(size=60), chain(3 if name == "ClusteredLasso" else 60)
    newton = getattr(fk, name)(gamma=3.0, graph=graph).fit(X, y)
    monkeypatch.setattr("fusionkit._fitting.minimize._SMALL_WORK", 0)
    monkeypatch.setattr("fusionkit._fitting.minimize.MOST_WORK", 0)
    descent = getattr(fk, name)(gamma=3.0, graph=graph).fit(X, y)
    assert descent.objective_ - descent.gap_ <= newton.objective_ * (1 + 1e-12)
    assert descent.objective_ == pytest.approx(newton.objective_, rel=1e-6)


@pytest.mark.parametrize("gamma", [0, 1e-9, 1.0])
@pytest.mark.parametrize("shape", [(30, 4), (5, 12)])
def test_a_perfect_fit_converges(shape, gamma):
    X = np.random.default_rng(0).normal(size=shape)
    model = fk.ClusteredLasso(gamma=gamma, sparsity=0, graph=chain(shape[1])).fit(X, 2 * X.sum(axis=1))
    assert model.converged_ and model.objective_ < 1e-20


@pytest.mark.parametrize("noise", [2e-16, 1e-14, 3e-13])
def test_copies_that_differ_by_rounding_fit_as_exact_ones_do(noise):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(3, 2)), 4, axis=0)
    exact, blurred = (
        fk.cluster(data, gamma=2.0, graph=chain(12), loss="absolute", max_iter=500)
        for data in (X, X * (1 + noise * rng.normal(size=X.shape)))
    )
    assert blurred.converged and blurred.objective == pytest.approx(exact.objective, rel=1e-6)


@pytest.mark.parametrize("power", slow_but([1, 2], 2))
def test_fuse_refuses_an_objective_with_no_minimum(power):
    class Falling:
        def value(self, u):
            return -np.sum(u**power)

        def gradient(self, u):
            return -power * u ** (power - 1)

    with pytest.raises(ValueError, match="no minimum"):
        fk.fuse(Falling(), np.arange(1.0, 7.0), chain(6), gamma=1.0)
