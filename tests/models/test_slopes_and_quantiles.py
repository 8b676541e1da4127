"""Slopes that fuse, quantile regressions, and results that can be read."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from marks import each_seed
from model_checks import fusion, least
from sklearn.metrics import adjusted_rand_score
from small_data import chain, complete

import fusionkit as fk

LEVELS, SLOPES = np.arange(12) // 4, np.arange(12) % 2


def draw(seed, n=1200):
    """Twelve sites, in three groups by their level at the mean of x and in two others by their slope."""
    random = np.random.default_rng(seed)
    site, x = random.integers(12, size=n), random.normal(50, 10, n)
    y = LEVELS[site] + (0.02 + 0.08 * SLOPES[site]) * (x - 50) + random.normal(size=n)
    return pd.DataFrame({"site": np.array(list("abcdefghijkl"))[site], "x": x, "y": y})


DATA = draw(0)


@each_seed(10)
def test_planted_levels_and_slopes_are_found(seed):
    levels = fk.FusedGLM.from_formula("y ~ site * x", draw(seed)).fit().levels_
    assert min(map(adjusted_rand_score, (LEVELS, SLOPES), (levels["site"], levels["site:x"]))) > 0.9


@pytest.mark.parametrize("gamma", [None, 2.0])
def test_shifting_or_rescaling_the_number_changes_nothing(gamma):
    model = fk.FusedGLM.from_formula("y ~ site * x", DATA, gamma=gamma).fit()
    for x in (DATA.x - 50, 1e6 - 1e3 * DATA.x):
        moved = fk.FusedGLM.from_formula("y ~ site * x", data := DATA.assign(x=x), gamma=gamma).fit()
        assert adjusted_rand_score(model.labels_, moved.labels_) == 1
        np.testing.assert_allclose(moved.predict(data), model.predict(DATA), atol=1e-5)


@pytest.mark.parametrize(
    "right", ["site * x", "site / x", "site:x", "x:site + site", "site * np.log(x)", "site * bs(x, df=3)"]
)
def test_without_fusion_the_slopes_are_those_of_ols(right):
    model, ols = (
        fk.FusedGLM.from_formula(f"y ~ {right}", DATA, gamma=0).fit(),
        smf.ols(f"y ~ {right}", DATA).fit(),
    )
    np.testing.assert_allclose(model.predict(DATA[:20]), ols.predict(DATA[:20]), atol=1e-6)
    expected = ols.get_prediction(DATA[:20]).summary_frame().iloc[:, :4]
    pd.testing.assert_frame_equal(model.get_prediction(DATA[:20]).summary_frame(), expected)


@pytest.mark.parametrize("basis", ["bs(x, df=3)", "np.column_stack([x, (x - 50) ** 2])"])
def test_the_slopes_on_each_column_of_a_basis_fuse(basis):
    model = fk.FusedGLM.from_formula(f"y ~ site * {basis}", DATA).fit()
    slopes = {name: labels for name, labels in model.levels_.items() if name != "site"}
    assert list(slopes) == [f"site:{name}" for name in smf.ols(f"y ~ 0 + {basis}", DATA).exog_names]
    assert max(labels.nunique() for labels in slopes.values()) <= 3 and len(model.coef_) == len(slopes)
    truth = (site := pd.Categorical(DATA.site).codes) // 4 + (0.02 + 0.08 * SLOPES[site]) * (DATA.x - 50)
    unfused = smf.ols(f"y ~ site * {basis}", DATA).fit().fittedvalues
    assert np.std(model.predict(DATA) - truth) < np.std(unfused - truth)
    np.testing.assert_allclose(model.refit().fittedvalues, model.predict(DATA), atol=1e-6)


def test_fused_slopes_match_cvxpy_and_have_the_graph_of_their_factor():
    options = {"gamma": 10.0, "edge_weights": "uniform", "graphs": {"site": "chain"}}
    model = fk.FusedGLM.from_formula("y ~ site * x", DATA, **options).fit()
    site, x, U = pd.Categorical(DATA.site).codes, DATA.x.to_numpy(), cp.Variable((12, 2))
    eta = U[site, 0] + cp.multiply(U[site, 1], (x - x.mean()) / x.std())
    expected = least(cp.sum_squares(DATA.y.to_numpy() - eta) / 2 + 10 * cp.sum(cp.abs(U[1:] - U[:-1])))
    assert model.objective_ == pytest.approx(expected, rel=1e-6)
    slopes = model.coef_[0] + model.effects_["site:x"]
    np.testing.assert_allclose(slopes, U.value[:, 1] / x.std(), atol=1e-4)
    assert model.origins_ == {"site:x": pytest.approx(x.mean())}


@each_seed(5)
def test_terms_that_fuse_whole_leave_the_fit_certified(seed):
    data = draw(seed).assign(flag=np.random.default_rng(seed).random(1200) < 0.7)
    model = fk.FusedGLM.from_formula("y ~ site + flag * x", data).fit()
    assert model.levels_["flag"].max() == model.levels_["flag:x"].max() == 0 and model.converged_
    assert np.abs(model.result_.centroids).max() < 100


def test_terms_are_named_by_their_levels_and_the_reference_is_stated():
    model = fk.FusedGLM.from_formula("y ~ site * x", DATA).fit()
    names = ["Intercept", "site[e, f, g, h]", "site[i, j, k, l]", "site[b, d, f, h and 2 more]:x", "x"]
    assert list(model.refit().params.index) == names
    text = " ".join(model.summary().split())
    assert "reference: site[a, b, c, d]; site[a, c, e, g and 2 more]:x" in text and " e, f, g, h " in text


def test_intervals_of_predictions_are_those_of_the_glm_on_the_clusters():
    random = np.random.default_rng(0)
    data = DATA.assign(late=DATA.site > "f", years=random.uniform(1, 3, len(DATA)))
    data["y"] = random.poisson(data.years * np.exp(data.late + data.x / 100))
    model = fk.FusedGLM.from_formula("y ~ site + x", data, loss="poisson", exposure="years").fit()
    glm, new = smf.glm("y ~ late + x", data, family=sm.families.Poisson(), exposure=data.years), data[5:9]
    for cov_type in ("nonrobust", "HC0"):
        expected = (
            glm.fit(cov_type=cov_type, tol=1e-12).get_prediction(new, exposure=new.years).summary_frame(0.1)
        )
        np.testing.assert_allclose(
            model.get_prediction(new, cov_type=cov_type).summary_frame(0.1), expected, rtol=1e-6
        )
    panel = fk.SubgroupRegression().fit(DATA[["x"]], DATA.y, DATA.site)
    predicted = panel.get_prediction(new[["x"]], groups=new.site, cov_type="nonrobust")
    np.testing.assert_allclose(predicted.predicted_mean, panel.predict(new[["x"]], new.site))


KINKED = {"absolute": ("absolute", 0.5, 2), "quantile": (fk.losses.Quantile(0.8), 0.8, 1)}
each_kinked = pytest.mark.parametrize(("loss", "tau", "scale"), KINKED.values(), ids=KINKED)


@each_kinked
def test_without_fusion_a_quantile_fit_is_quantreg(loss, tau, scale):
    model = fk.FusedGLM.from_formula("y ~ site + x", DATA, loss=loss, gamma=0).fit()
    expected = smf.quantreg("y ~ site + x", DATA).fit(tau, p_tol=1e-10, max_iter=10_000)
    misfit = scale * np.maximum(tau * expected.resid, (tau - 1) * expected.resid).sum()
    assert model.converged_ and model.objective_ == pytest.approx(misfit, rel=1e-7)
    assert model.coef_[0] == pytest.approx(expected.params["x"], rel=1e-4)
    assert model.refit().bse["x"] == pytest.approx(expected.bse["x"], rel=1e-2)
    # The errors that statsmodels lacks, as for weights or clusters, rest on another estimate of the density.
    weighted = model.fit(sample_weight=2.0).refit()
    assert weighted.params["x"] == pytest.approx(model.coef_[0])
    assert weighted.bse["x"] == pytest.approx(expected.bse["x"], rel=0.25)


@each_kinked
def test_every_quantile_regression_matches_cvxpy(loss, tau, scale):
    data = DATA[:60].assign(x=DATA.x / 10 - 5)
    x, y, site = data[["x"]].to_numpy(), data.y.to_numpy(), pd.Categorical(data.site).codes
    wide, unit = np.column_stack([x, x**2, site / 4]), np.arange(60) // 10

    def check(model, objective):
        assert model.converged_ and model.objective_ == pytest.approx(least(objective), rel=1e-6)

    def misfit(eta):
        return scale * cp.sum(cp.maximum(tau * (y - eta), (1 - tau) * (eta - y)))

    options, b = {"loss": loss, "gamma": 0.3}, cp.Variable()
    U = cp.Variable((12, 1))
    model = fk.FusedGLM(edge_weights="uniform", **options).fit(data[["site", "x"]], y)
    check(model, misfit(U[site, 0] + b * x[:, 0]) + 0.3 * fusion(U, complete(12)))
    U = cp.Variable((3, 1))
    model = fk.ClusteredLasso(sparsity=1.0, graph=chain(3), **options).fit(wide, y)
    check(model, misfit(b + wide @ U[:, 0]) + 0.3 * fusion(U, chain(3)) + cp.norm1(U))
    U = cp.Variable((6, 2))
    model = fk.SubgroupRegression(slopes="all", graph=chain(6), **options).fit(x, y, unit)
    check(model, misfit(U[unit, 0] + cp.multiply(U[unit, 1], x[:, 0])) + 0.3 * fusion(U, chain(6)))
    U = cp.Variable((60, 2))
    model = fk.NetworkLasso(ridge=0.1, graph=chain(60), **options).fit(x, y)
    eta = U[:, 0] + cp.multiply(U[:, 1], x[:, 0])
    check(model, misfit(eta) + 0.05 * cp.sum_squares(U[:, 1]) + 0.3 * fusion(U, chain(60)))
    model = fk.SupervisedClustering(graph=chain(60), **options).fit(x, y)
    check(
        model,
        cp.sum_squares(x[:, 0] - U[:, 0]) / 2 + model.weight_ * misfit(U[:, 1]) + 0.3 * fusion(U, chain(60)),
    )


@each_seed(3)
def test_sites_that_differ_only_in_spread_share_their_median_and_not_their_tail(seed):
    random, site = np.random.default_rng(seed), np.arange(3000) % 10
    X, y = pd.DataFrame({"site": pd.Categorical(site)}), random.normal(size=3000) * (1 + site // 5)
    assert fk.FusedGLM(loss="absolute").fit(X, y).n_clusters_ == 1
    assert fk.FusedGLM(loss=fk.losses.Quantile(0.9)).fit(X, y).levels_["site"].tolist() == [0] * 5 + [1] * 5


@pytest.mark.slow
def test_the_other_regressions_find_their_clusters_under_heavy_tails():
    random, late = np.random.default_rng(0), np.arange(200) >= 100
    x, noise = random.normal(size=(200, 6)), 0.3 * random.standard_cauchy(200)
    y = 5 * late + x[:, 0] + noise
    for model in [
        fk.SubgroupRegression(loss="absolute").fit(x[:, :1], y, np.arange(200) // 20),
        fk.NetworkLasso(loss="absolute").fit(x[:, :1], y, np.arange(200)),
        fk.SupervisedClustering(loss="absolute").fit(x[:, 1:3] + 6 * late[:, None], y, x[:, :1]),
    ]:
        assert adjusted_rand_score(late, model.labels_) > 0.9 and model.converged_ and model.summary()
    lasso = fk.ClusteredLasso(loss="absolute").fit(x, x @ [1, 1, 0, 0, -1, -1] + noise)
    np.testing.assert_allclose(lasso.coef_, [1, 1, 0, 0, -1, -1], atol=0.1)


@pytest.mark.parametrize("loss", ["absolute", fk.losses.Quantile(0.8)], ids=str)
def test_single_rows_form_subgroups_under_a_loss_with_kinks_only_if_there_are_any(loss):
    random, kind = np.random.default_rng(0), np.arange(150) % 2
    x, noise = random.normal(size=(150, 2)), 0.5 * random.standard_t(4, 150)
    null, planted = (
        fk.SubgroupRegression(loss=loss).fit(x, x[:, 0] + step * kind + noise) for step in (0, 5)
    )
    assert null.n_clusters_ == 1 and adjusted_rand_score(kind, planted.labels_) > 0.9
