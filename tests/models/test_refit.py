"""The refit is statsmodels' on the fused design; and the clusters that lead to it, of panels and maps."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import each_seed, slow_but
from model_checks import fusion, least
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import TimeSeriesSplit
from small_data import chain, complete

import fusionkit as fk

RANDOM, N = np.random.default_rng(0), 240
X = pd.DataFrame(RANDOM.normal(size=(N, 2)), columns=["a", "b"])
UNIT, WEIGHT, OFFSET = np.arange(N) % 12, RANDOM.uniform(0.5, 2, N), RANDOM.normal(0, 0.2, N)
KIND = UNIT % 2
ETA = (3 * KIND - 1 + 0.4 * X.a - 0.3 * X.b + OFFSET).to_numpy()
DESIGN = np.column_stack([np.eye(2)[KIND], X])
NORMAL, COUNTS, AMOUNTS = RANDOM.normal(ETA, 0.5), RANDOM.poisson(np.exp(ETA)), RANDOM.gamma(3, np.exp(ETA))
LOG = sm.families.links.Log()


class PluginPoisson(fk.Loss):
    def value(self, x, u):
        return np.exp(u) - x * u

    def gradient(self, x, u):
        return np.exp(u) - x


LOSSES = {
    "squared": ("squared", NORMAL, sm.families.Gaussian()),
    "bernoulli": ("bernoulli", 1.0 * (RANDOM.logistic(ETA) > 0), sm.families.Binomial()),
    "poisson": ("poisson", COUNTS, sm.families.Poisson()),
    "negative binomial": (fk.losses.NegativeBinomial(0.3), COUNTS, sm.families.NegativeBinomial(alpha=0.3)),
    "gamma": ("gamma", AMOUNTS, sm.families.Gamma(LOG)),
    "family": (sm.families.Tweedie(LOG, 1.5), AMOUNTS, sm.families.Tweedie(LOG, 1.5)),
    "plugin": (PluginPoisson(), COUNTS, sm.families.Poisson()),
}
BY_KIND = fk.Graph(12, [(k, k + 2) for k in range(10)])
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": UNIT}}
pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")


def printed(model):
    """The coefficients and errors in the summary."""
    rows = [line.split() for line in model.summary().splitlines()]
    return np.array(
        [row[-2:] for row in rows if len(row) > 2 and row[-3] in ("Intercept", "a", "b", "slope")], float
    ).T


@pytest.mark.parametrize(("loss", "y", "family"), LOSSES.values(), ids=LOSSES)
def test_the_refit_is_statsmodels_on_a_design_built_by_hand(loss, y, family):
    model = fk.SubgroupRegression(gamma=np.inf, graph=BY_KIND, loss=loss)
    model.fit(X, y, UNIT, sample_weight=WEIGHT, offset=OFFSET)
    glm = sm.GLM(y, DESIGN, family, offset=OFFSET, var_weights=WEIGHT)
    for cov_type, options in [("nonrobust", {}), ("HC0", {"cov_type": "HC0"}), (None, CLUSTERED)]:
        results, expected = model.refit(cov_type), glm.fit(tol=1e-12, **options)
        np.testing.assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-5)
    np.testing.assert_allclose(results.conf_int(), expected.conf_int(), rtol=1e-4)
    np.testing.assert_allclose([*model.cluster_coef_[:, 0], *model.coef_], results.params, rtol=1e-5)
    np.testing.assert_allclose(printed(model), [results.params, results.bse], rtol=6e-3)
    assert "Intercept[cluster 1]" in results.summary().as_text()
    assert results.params.index[1] == results.conf_int().index[1] == "Intercept[cluster 1]"


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_each_sandwich_is_that_of_wls_with_an_indicator_for_each_unit(cov_type):
    model = fk.SubgroupRegression(gamma=np.inf, slopes="a", fixed_effects=True)
    results = model.fit(X, NORMAL, UNIT, sample_weight=WEIGHT).refit(cov_type)
    wls = sm.WLS(NORMAL, np.column_stack([X, np.eye(12)[UNIT]]), WEIGHT).fit(cov_type=cov_type)
    np.testing.assert_allclose(results.conf_int(), wls.conf_int()[:2])


@pytest.mark.parametrize("loss", ["poisson", PluginPoisson()], ids=["family", "plugin"])
def test_hc3_of_a_glm_divides_each_score_by_what_its_leverage_leaves(loss):
    results = fk.SubgroupRegression(gamma=np.inf, graph=BY_KIND, loss=loss).fit(X, COUNTS, UNIT).refit("HC3")
    glm = sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit(tol=1e-13)
    scores = DESIGN * (glm.resid_response / (1 - glm.get_hat_matrix_diag()))[:, None]
    np.testing.assert_allclose(results.bse, np.linalg.norm(scores @ glm.cov_params(), axis=0), rtol=1e-5)


def test_weighted_least_squares_has_the_intervals_of_wls():
    model = fk.SubgroupRegression(2).fit(X, NORMAL, UNIT, sample_weight=WEIGHT)
    wls = sm.WLS(NORMAL, DESIGN, WEIGHT)
    np.testing.assert_allclose(model.refit("nonrobust").conf_int(), wls.fit().conf_int())
    np.testing.assert_allclose(model.refit().conf_int(), wls.fit(**CLUSTERED).conf_int())


@pytest.mark.parametrize(
    "norm", [sm.robust.norms.HuberT(), sm.robust.norms.TukeyBiweight()], ids=["huber", "tukey"]
)
def test_a_robust_refit_is_rlm(norm):
    y = NORMAL - 3 * KIND + 20 * (np.arange(N) % 23 == 0)
    rlm = sm.RLM(y, sm.add_constant(X), norm).fit(tol=1e-13)
    is_huber = isinstance(norm, sm.robust.norms.HuberT)
    loss = fk.losses.Huber(1.345 * rlm.scale) if is_huber else fk.losses.FromNorm(norm, rlm.scale)
    results = fk.SubgroupRegression(gamma=np.inf, loss=loss).fit(X, y).refit()
    np.testing.assert_allclose([results.params, results.bse], [rlm.params, rlm.bse], rtol=1e-4)


@pytest.mark.slow
def test_the_other_models_refit_their_own_designs():
    late, y = np.arange(N) >= N // 2, X.a + X.b + 0.3 * NORMAL
    lasso = fk.ClusteredLasso(1, sparsity=0).fit(X, y)
    network = fk.NetworkLasso(2, shared="b").fit(X, y + late * (9 + 2 * X.a), np.arange(N))
    kinds = fk.SupervisedClustering(2).fit(X[["a"]] + 20 * late[:, None], y + 9 * late, X[["b"]])
    for model, outcome, columns, key in [
        (lasso, y, [np.ones(N), X.a + X.b], "column"),
        (network, y + late * (9 + 2 * X.a), [~late, ~late * X.a, late, late * X.a, X.b], "node"),
        (kinds, y + 9 * late, [~late, late, X.b], "row"),
    ]:
        ols = sm.OLS(outcome, np.column_stack(columns).astype(float)).fit()
        np.testing.assert_allclose(model.refit().conf_int(), ols.conf_int())
        np.testing.assert_allclose(np.sort(printed(model)), np.sort([ols.params, ols.bse]), rtol=6e-3)
        assert (
            list(model.members()) == [key, "cluster"]
            and model.members().cluster.tolist() == model.labels_.tolist()
        )


def test_what_a_refit_cannot_estimate_is_named():
    with pytest.warns(UserWarning, match="rank-deficient"):
        model = fk.SubgroupRegression(gamma=np.inf).fit(X.assign(twice=2 * X.a), NORMAL)
    with pytest.warns(UserWarning, match="leaves out twice"):
        np.testing.assert_allclose(model.refit().bse, sm.OLS(NORMAL, sm.add_constant(X)).fit().bse)
    with pytest.raises(ValueError, match="needs groups"):
        model.refit("cluster")
    with pytest.warns(UserWarning, match="cluster of one unit"):
        fk.SubgroupRegression(gamma=0).fit(X, NORMAL, UNIT).refit()


@pytest.mark.parametrize("name", ["squared", "poisson", "gamma", "plugin"])
def test_absorbed_effects_are_an_indicator_for_each_unit(name):
    loss, y, family = LOSSES[name]
    x = X + UNIT[:, None] / 4
    model = fk.SubgroupRegression(gamma=np.inf, graph=BY_KIND, slopes="a", fixed_effects=True, loss=loss)
    results = model.fit(x, y, UNIT, sample_weight=WEIGHT, offset=OFFSET).refit("nonrobust")
    design = np.column_stack([np.eye(2)[KIND] * x[["a"]].to_numpy(), x.b, np.eye(12)[UNIT]])
    glm = sm.GLM(y, design, family, offset=OFFSET, var_weights=WEIGHT)
    expected = glm.fit(tol=1e-12)
    np.testing.assert_allclose(
        [results.params, results.bse], [expected.params[:3], expected.bse[:3]], rtol=1e-4
    )
    np.testing.assert_allclose(model.group_intercepts_, expected.params[3:], atol=1e-5)
    if name in (
        "squared",
        "poisson",
    ):  # the indicators lie within the clusters, and so cost no degrees of freedom
        np.testing.assert_allclose(model.predict(x, UNIT, offset=OFFSET), expected.predict(), atol=1e-4)
        np.testing.assert_allclose(
            model.refit().bse, glm.fit(**CLUSTERED).bse[:3] * np.sqrt((N - 15) / (N - 3))
        )


def test_fused_slopes_beside_fixed_effects_match_cvxpy():
    model = fk.SubgroupRegression(
        gamma=0.3, graph=complete(12), slopes="a", fixed_effects=True, loss="poisson"
    )
    U, intercepts, b = cp.Variable((12, 1)), cp.Variable(12), cp.Variable()
    eta = intercepts[UNIT] + cp.multiply(U[UNIT, 0], X.a.to_numpy()) + b * X.b.to_numpy()
    expected = least(cp.sum(cp.exp(eta)) - COUNTS @ eta + 0.3 * fusion(U, complete(12)))
    assert model.fit(X, COUNTS, UNIT).objective_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("select", slow_but(["auto", "bic", "cv", TimeSeriesSplit(3)], "auto"), ids=str)
def test_slopes_fuse_whatever_the_units_own_levels(select):
    y = 10 * np.sin(UNIT) + (1 + KIND) * X.a + 0.3 * np.random.default_rng(1).normal(size=N)
    model = fk.SubgroupRegression(slopes="a", fixed_effects=True, select=select).fit(X, y, UNIT)
    assert model.members().to_dict("list") == {"unit": list(range(12)), "cluster": [0, 1] * 6}


@pytest.mark.parametrize("effects", [np.arange(12.0) ** 1.3, np.r_[np.zeros(11), 2.0]], ids=["all", "one"])
def test_units_that_differ_clearly_stay_apart(effects):
    y = effects[UNIT] + X.a + 0.3 * np.random.default_rng(1).normal(size=N)
    assert (
        adjusted_rand_score(effects.astype(str), fk.SubgroupRegression().fit(X, y, UNIT).group_labels_) == 1
    )


@pytest.mark.slow
def test_separate_partitions_match_cvxpy():
    x, y = X[:40].to_numpy(), NORMAL[:40]
    model = fk.NetworkLasso(gamma=1.0, separate=True, shared=[1], ridge=0.1, graph=chain(40)).fit(x, y)
    c, u, b = cp.Variable(40), cp.Variable(40), cp.Variable()
    misfit = cp.sum_squares(y - c - cp.multiply(u, x[:, 0]) - b * x[:, 1]) + 0.1 * cp.sum_squares(u)
    assert model.objective_ == pytest.approx(least(misfit / 2 + cp.tv(c) + cp.tv(u)), rel=1e-6)
    np.testing.assert_allclose(model.coef_, np.column_stack([u.value, np.full(40, b.value)]), atol=1e-3)


@each_seed(3)
@pytest.mark.slow
def test_each_coefficient_finds_its_own_regions(seed):
    random = np.random.default_rng(seed)
    places, x = random.uniform(size=(400, 2)), pd.DataFrame(random.normal(size=(400, 2)), columns=["a", "b"])
    east, north = (places > 0.5).T
    y = 3 * east + (3 * north - 1) * x.a + x.b + 0.3 * random.normal(size=400)
    model = fk.NetworkLasso(separate=True, shared="b").fit(x, y, places)
    assert min(map(adjusted_rand_score, (east, north), model.labels_.T)) > 0.85
    np.testing.assert_allclose(np.sort(model.cluster_coef_["a"]), [-1, 2], atol=0.2)
    assert list(model.refit().params.index[[1, 3, 4]]) == ["Intercept[cluster 1]", "a[cluster 1]", "b"]
    assert model.members().groupby("term").cluster.nunique().to_dict() == {"Intercept": 2, "a": 2}


@pytest.mark.parametrize("select", ["bic", "cv"])
@pytest.mark.slow
def test_the_other_models_choose_by_bic_and_by_folds(select):
    random, late = np.random.default_rng(0), np.arange(120) >= 60
    x, noise = random.normal(size=(120, 6)), 0.3 * random.normal(size=120)
    lasso = fk.ClusteredLasso(select=select).fit(x, x @ [2, 2, 2, -1, -1, -1] + noise)
    network = fk.NetworkLasso(select=select, graph=chain(120)).fit(x[:, :1], late * (4 + x[:, 0]) + noise)
    kinds = fk.SupervisedClustering(select=select).fit(x + 5 * late[:, None], 4 * late + noise)
    assert lasso.labels_.tolist() == [0, 0, 0, 1, 1, 1] and lasso.result_.selection.method == select
    assert (
        adjusted_rand_score(late, network.labels_) > 0.95 and adjusted_rand_score(late, kinds.labels_) > 0.95
    )


def test_an_honest_refit_takes_its_clusters_from_some_rows_and_its_estimates_from_the_others():
    model, late = fk.SubgroupRegression().fit(X, NORMAL, UNIT), np.arange(N) >= 96
    honest, early = model.honest(late), fk.SubgroupRegression().fit(X[~late], NORMAL[~late], UNIT[~late])
    np.testing.assert_allclose(honest.cluster_coef_, early.cluster_coef_)
    ols = sm.OLS(NORMAL[late], DESIGN[late]).fit(
        cov_type="cluster", cov_kwds={"groups": UNIT[late]}, use_t=True
    )
    np.testing.assert_allclose(honest.refit().conf_int(), ols.conf_int())
    assert "other rows" in honest.summary() and model.refit().nobs == N
    assert np.bincount(UNIT[model.honest(0.25).refit().fittedvalues.index]).tolist() == [5] * 12
    for act in (
        lambda estimator: estimator.fit(X, NORMAL).honest(),
        lambda estimator: estimator.set_params(select="cv").fit(X, NORMAL),
    ):
        with pytest.raises(ValueError, match="needs groups of several rows"):
            act(fk.SubgroupRegression())


@pytest.mark.slow
def test_honest_tests_find_no_difference_between_clusters_of_noise():
    statistics = []
    for seed in range(20):
        level, random = np.arange(400) % 20, np.random.default_rng(seed)
        model = fk.FusedGLM(2, graphs={0: "auto"}).fit(level[:, None], random.normal(size=400))
        statistics.append([fitted.refit().tvalues.iloc[1] ** 2 for fitted in (model, model.honest())])
    naive, honest = np.mean(statistics, axis=0)
    assert naive > 5 and honest < 2.3  # the 99.9% point of the mean of 20 chi-squares


def test_the_groups_of_clustered_errors_follow_their_rows():
    kind, groups = pd.Series(KIND).astype("category"), pd.Series(UNIT).astype(str)
    has_weight, is_held = np.arange(N) % 7 > 0, np.arange(N) >= N / 2
    model = fk.FusedGLM().fit(kind, NORMAL, sample_weight=1.0 * has_weight)
    for fitted, kept in [(model, has_weight), (model.honest(is_held), has_weight & is_held)]:
        ols = sm.OLS(NORMAL[kept], sm.add_constant(KIND[kept]))
        expected = ols.fit(cov_type="cluster", cov_kwds={"groups": UNIT[kept]}).bse
        for given in (UNIT, groups, groups[kept]):
            np.testing.assert_allclose(fitted.refit("cluster", cov_kwds={"groups": given}).bse, expected)
        with pytest.warns(UserWarning, match="groups were reordered"):
            results = fitted.refit("cluster", cov_kwds={"groups": groups.sample(frac=1, random_state=0)})
        np.testing.assert_allclose(results.bse, expected)
