import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from estimator_checks import assert_passes_checks
from marks import each_request, each_seed, slow_but
from model_checks import assert_descends, fusion, least
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score
from small_data import Expectile, chain, complete

import fusionkit as fk

RANDOM = np.random.default_rng(0)
N = 36
X, Z = RANDOM.normal(size=(N, 3)), RANDOM.normal(size=(N, 2))
UNITS, HALVES = np.arange(N) // 4, np.arange(N) * 2 // N
ETA = X @ [0.5, -0.5, 0.2] + HALVES
LOSSES = {
    "squared": ("squared", RANDOM.normal(ETA), lambda y, eta: cp.sum_squares(y - eta) / 2),
    "poisson": ("poisson", RANDOM.poisson(np.exp(ETA)), lambda y, eta: cp.sum(cp.exp(eta)) - y @ eta),
    "logistic": (
        "bernoulli",
        1.0 * (RANDOM.logistic(ETA) > 0.5),
        lambda y, eta: cp.sum(cp.logistic(eta)) - y @ eta,
    ),
    "huber": (fk.losses.Huber(0.5), RANDOM.normal(ETA), lambda y, eta: cp.sum(cp.huber(y - eta, 0.5)) / 2),
    "plugin": (
        Expectile(0.8),
        RANDOM.normal(ETA),
        lambda y, eta: 0.6 * cp.sum_squares(cp.pos(y - eta)) + 0.2 * cp.sum_squares(y - eta),
    ),
}
each_loss = pytest.mark.parametrize(("loss", "y", "oracle"), LOSSES.values(), ids=LOSSES)
MODELS = [fk.SubgroupRegression, fk.NetworkLasso, fk.ClusteredLasso, fk.SupervisedClustering]
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=LOSSES["squared"][1], unit=UNITS, kind=list("pq") * 18)


@each_loss
def test_fused_intercepts_match_cvxpy(loss, y, oracle):
    model = fk.SubgroupRegression(gamma=0.5, graph=chain(N), loss=loss).fit(X, y)
    U, b = cp.Variable((N, 1)), cp.Variable(3)
    assert model.objective_ == pytest.approx(
        least(oracle(y, U[:, 0] + X @ b) + 0.5 * fusion(U, chain(N))), rel=1e-5
    )
    np.testing.assert_allclose(model.coef_, b.value, atol=2e-2)


@each_loss
def test_fused_slopes_of_a_panel_match_cvxpy(loss, y, oracle):
    model = fk.SubgroupRegression(gamma=0.1, graph=complete(9), slopes=[0], loss=loss).fit(X, y, groups=UNITS)
    U, b = cp.Variable((9, 2)), cp.Variable(2)
    eta = U[UNITS, 0] + cp.multiply(U[UNITS, 1], X[:, 0]) + X[:, 1:] @ b
    assert model.objective_ == pytest.approx(least(oracle(y, eta) + 0.1 * fusion(U, complete(9))), rel=1e-5)
    np.testing.assert_allclose(model.predict(X, UNITS), model._outcome.mean(eta.value), atol=2e-2, rtol=2e-2)


@each_loss
def test_network_lasso_matches_cvxpy(loss, y, oracle):
    model = fk.NetworkLasso(gamma=1.0, ridge=1e-3, graph=chain(N), loss=loss).fit(X, y)
    U = cp.Variable((N, 4))
    eta = cp.sum(cp.multiply(U, sm.add_constant(X)), axis=1)
    expected = least(oracle(y, eta) + 1e-3 / 2 * cp.sum_squares(U[:, 1:]) + fusion(U, chain(N)))
    assert model.objective_ == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("gamma", "parts"),
    [
        (0.02, 2),
        (0.02, 1),
        pytest.param(1.0, 1, marks=pytest.mark.slow),
        pytest.param(1.0, 2, marks=pytest.mark.slow),
    ],
)
def test_network_lasso_matches_cvxpy_on_columns_far_from_zero(gamma, parts, monkeypatch):
    monkeypatch.setattr("fusionkit._path.policy._LABEL_STEPS", 3)  # the first solve must get there
    x, y, edges = X * [12, 15_000, 10] + [45, 50_000, 2000], LOSSES["squared"][1], chain(N).edges
    graph = fk.Graph(N, edges if parts == 1 else np.delete(edges, N // 2, axis=0))
    model = fk.NetworkLasso(gamma=gamma, ridge=0.01, graph=graph).fit(x, y)
    U = cp.Variable((N, 4))
    eta = cp.sum(cp.multiply(U, sm.add_constant(x)), axis=1)
    objective = cp.sum_squares(y - eta) / 2 + 0.005 * cp.sum_squares(U[:, 1:]) + gamma * fusion(U, graph)
    cp.Problem(cp.Minimize(1e4 * objective)).solve("CLARABEL")
    assert model.converged_ and model.objective_ == pytest.approx(objective.value, rel=1e-5)


@each_loss
def test_clustered_lasso_matches_cvxpy(loss, y, oracle):
    wide = np.hstack([X, Z]) + 1
    model = fk.ClusteredLasso(gamma=0.3, sparsity=1.0, graph=complete(5), loss=loss).fit(wide, y)
    b, c = cp.Variable((5, 1)), cp.Variable()
    expected = least(oracle(y, c + wide @ b[:, 0]) + 0.3 * fusion(b, complete(5)) + cp.norm1(b))
    assert model.objective_ == pytest.approx(expected, rel=1e-5)
    np.testing.assert_allclose([model.intercept_, *model.coef_], [c.value, *b.value[:, 0]], atol=1e-2)


@each_loss
def test_supervised_clustering_matches_cvxpy(loss, y, oracle):
    model = fk.SupervisedClustering(gamma=1.0, graph=chain(N), loss=loss).fit(X, y, covariates=Z)
    U, b = cp.Variable((N, 4)), cp.Variable(2)
    fit = cp.sum_squares(X - U[:, :3]) / 2 + model.weight_ * oracle(y, U[:, 3] + Z @ b)
    assert model.objective_ == pytest.approx(least(fit + fusion(U, chain(N))), rel=1e-5)


@pytest.mark.parametrize(
    ("name", "loss", "family"),
    [
        ("squared", "squared", sm.families.Gaussian()),
        ("poisson", "poisson", sm.families.Poisson()),
        ("logistic", "bernoulli", sm.families.Binomial()),
    ],
)
def test_full_fusion_is_the_glm_with_its_standard_errors(name, loss, family):
    y = LOSSES[name][1]
    model, glm = fk.SubgroupRegression(1, loss=loss).fit(X, y), sm.GLM(y, sm.add_constant(X), family).fit()
    np.testing.assert_allclose([model.intercept_, *model.coef_], glm.params, atol=1e-6)
    np.testing.assert_allclose(model.predict(X), glm.predict(), rtol=1e-5)
    np.testing.assert_allclose(printed_errors(model), glm.bse, rtol=6e-3)
    assert "ignore the" in model.summary()


def printed_errors(model):
    """The last number of each row of coefficients in the summary."""
    rows = [line.split() for line in model.summary().splitlines()]
    return [float(row[-1]) for row in rows if len(row) > 2 and row[-3] in ("Intercept", "x0", "x1", "x2")]


@pytest.mark.slow
def test_an_unknown_dispersion_is_pearsons():
    # With so little noise the observed curvature is the expected one, which statsmodels uses.
    y, family = 50 * np.exp(X[:, 0] + 0.005 * Z[:, 0]), sm.families.Tweedie(var_power=1.5)
    model, glm = fk.SubgroupRegression(1, loss=family).fit(X, y), sm.GLM(y, sm.add_constant(X), family).fit()
    np.testing.assert_allclose([model.intercept_, *model.coef_], glm.params, atol=1e-5)
    np.testing.assert_allclose(printed_errors(model), glm.bse, rtol=6e-3)


def test_the_errors_of_several_subgroups_are_those_of_ols_on_their_indicators():
    y = LOSSES["squared"][1] + 20 * HALVES
    model = fk.SubgroupRegression(2).fit(X, y)
    ols = sm.OLS(y, np.column_stack([np.eye(2)[HALVES], X])).fit()
    np.testing.assert_allclose([*model.cluster_coef_[:, 0], *model.coef_], ols.params)
    np.testing.assert_allclose(printed_errors(model), ols.bse, rtol=6e-3)  # three digits are shown


def test_the_score_of_a_choice_is_bic_plus_the_cost_of_the_labels():
    y = LOSSES["squared"][1] + 20 * HALVES
    model = fk.SubgroupRegression().fit(X, y)
    assert adjusted_rand_score(HALVES, model.labels_) == 1
    ols, selection = sm.OLS(y, np.column_stack([np.eye(2)[HALVES], X])).fit(), model.result_.selection
    pooled = sm.OLS(y, sm.add_constant(X)).fit()
    assert selection.scores[selection.best] - selection.scores[-1] == pytest.approx(
        ols.bic + 2 * N * np.log(2) - pooled.bic
    )


def test_the_other_limits():
    y = LOSSES["squared"][1]
    pooled, ridge = fk.NetworkLasso(gamma=1e6, ridge=0.1).fit(X, y), Ridge(0.1 * N).fit(X, y)
    np.testing.assert_allclose(pooled.predict(X + 1), ridge.predict(X + 1), atol=1e-3)
    free = fk.ClusteredLasso(gamma=0, sparsity=0).fit(X, y)
    np.testing.assert_allclose(free.coef_, sm.OLS(y, sm.add_constant(X)).fit().params[1:], atol=1e-4)
    blind = fk.SupervisedClustering(gamma=2.0, supervision=0, graph=chain(N)).fit(X, y)
    assert blind.objective_ == pytest.approx(fk.cluster(X, gamma=2.0, graph=chain(N)).objective, rel=1e-5)


@each_request(2)
def test_planted_structure_is_found(options, seed):
    random = np.random.default_rng(seed)
    truth, x, noise = np.arange(120) // 60, random.normal(size=(120, 12)), 0.3 * random.normal(size=120)
    found = {
        "intercepts": fk.SubgroupRegression(**options).fit(x[:, :2], x[:, 0] + 4 * truth + noise),
        "slopes": fk.SubgroupRegression(**options, slopes="all").fit(
            x[:, :1], (4 * truth - 2) * x[:, 0] + noise, groups=np.arange(120) // 6
        ),
        "network": fk.NetworkLasso(**options, graph=chain(120)).fit(x[:, :1], truth * (3 + x[:, 0]) + noise),
        "supervised": fk.SupervisedClustering(**options).fit(x[:, :2] + truth[:, None], 6 * truth + noise),
    }
    assert {
        name: adjusted_rand_score(truth, model.labels_) > 0.95 for name, model in found.items()
    } == dict.fromkeys(found, True)
    lasso = fk.ClusteredLasso(**options).fit(x, x[:, :6].sum(axis=1) + noise)
    np.testing.assert_allclose(lasso.coef_, np.repeat([1, 0], 6), rtol=0.05)
    assert lasso.linkage().shape == (11, 4)


@pytest.mark.parametrize("loss", ["bernoulli", "poisson"])
def test_the_values_of_a_discrete_outcome_are_no_clusters(loss):
    random, truth = np.random.default_rng(0), np.arange(240) % 3
    y = random.poisson(np.exp(truth - 1.0)).clip(0, 1 if loss == "bernoulli" else None)
    model = fk.SupervisedClustering(loss=loss).fit(random.normal(size=(240, 3)) + 6 * np.eye(3)[truth], y)
    assert adjusted_rand_score(truth, model.labels_) == 1


@each_loss
def test_descent_without_a_factorisation_matches_cvxpy(loss, y, oracle, monkeypatch):
    monkeypatch.setattr("fusionkit._fitting.minimize._SMALL_WORK", 0)
    monkeypatch.setattr("fusionkit._fitting.minimize.MOST_WORK", 0)  # or Newton steps alone solve it
    model = fk.SubgroupRegression(gamma=1.0, graph=chain(N), loss=loss, tol=1e-10)
    U, b = cp.Variable((N, 1)), cp.Variable(3)
    expected = least(oracle(y, U[:, 0] + X @ b) + fusion(U, chain(N)))
    assert model.fit(X, y).objective_ == pytest.approx(expected, rel=1e-5)
    assert_descends(model, X, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_network_lasso_keeps_a_family_from_predictors_at_which_it_overflows():
    y, options = LOSSES["poisson"][1], {"gamma": 0.01, "ridge": 0, "graph": chain(N), "max_iter": 300}
    family, built_in = (
        fk.NetworkLasso(loss=loss, **options).fit(X, y) for loss in (sm.families.Poisson(), "poisson")
    )
    np.testing.assert_allclose(family.predict(X), built_in.predict(X), atol=0.05)


@each_seed(3)
def test_more_columns_than_rows(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 150))
    truth = np.r_[np.repeat([3.0, -2.0], 4), np.zeros(142)]
    model = fk.ClusteredLasso().fit(x, x @ truth + 0.3 * rng.normal(size=80))
    np.testing.assert_allclose(model.coef_, truth, atol=0.15)


@each_seed(3)
@pytest.mark.slow
def test_the_lasso_does_not_shrink_a_robust_fit_until_all_rows_are_outliers(seed):
    rng, truth = np.random.default_rng(seed), np.array([0, 1, -1, 2.5])[np.arange(40) % 4]
    x = rng.normal(size=(120, 40))
    y = x @ truth + rng.normal(size=120) + 50 * (np.arange(120) % 20 == 0)
    model = fk.ClusteredLasso(4, loss="huber").fit(x, y)
    np.testing.assert_allclose(model.cluster_coef_[model.labels_], truth, atol=0.15)


@pytest.mark.filterwarnings("error")
def test_the_lasso_fits_data_whose_gradient_cannot_be_squared():
    y = X @ [2, 2, -1] + 0.1 * LOSSES["squared"][1]
    expected = fk.ClusteredLasso(2).fit(X, y).coef_
    np.testing.assert_allclose(fk.ClusteredLasso(2).fit(1e80 * X, 1e80 * y).coef_, expected, rtol=1e-3)


def test_formulas_read_nullable_columns_and_name_their_holes():
    plain, formula = FRAME.assign(count=UNITS, flag=HALVES > 0), "y ~ a + kind + count + flag"
    nullable = plain.convert_dtypes()
    model = fk.SubgroupRegression.from_formula(formula, nullable, n_clusters=1).fit()
    np.testing.assert_allclose(model.predict(nullable), smf.ols(formula, plain).fit().fittedvalues, atol=1e-5)
    for name in ("y", "a", "kind", "count", "flag"):
        holed = nullable.assign(**{name: nullable[name].mask(np.arange(N) == 7)})
        with pytest.raises(ValueError, match=rf"missing values in 1 row.*'{name}'"):
            fk.SubgroupRegression.from_formula(formula, holed).fit()


def test_the_convex_fit_descends(monkeypatch):
    monkeypatch.setattr("fusionkit._fitting.minimize._SMALL_WORK", 0)
    monkeypatch.setattr("fusionkit._fitting.minimize.MOST_WORK", 0)  # interior steps need not descend
    assert_descends(fk.SubgroupRegression(gamma=1.0, graph=chain(N), tol=1e-10), X, LOSSES["squared"][1])


@pytest.mark.parametrize(
    "kind", slow_but([fk.penalties.MCP, fk.penalties.SCAD, fk.penalties.Log], fk.penalties.MCP)
)
def test_a_concave_penalty_descends(kind):
    y, levels = LOSSES["squared"][1], []
    for steps in (0, 1, 2, None):
        penalty = None if steps == 0 else kind(0.5, steps=steps)
        model = fk.SubgroupRegression(gamma=0.5, graph=chain(N), penalty=penalty, tol=1e-10).fit(X, y)
        intercepts = model.group_coef_[:, 0]
        misfit = np.sum((y - intercepts - X @ model.coef_) ** 2) / 2
        levels.append(misfit + 0.5 * kind(0.5).value(np.abs(np.diff(intercepts))).sum())
        assert penalty is None or model.objective_ == pytest.approx(levels[-1])
    assert (np.diff(levels) < 0).all()
    # A local solution minimises the convex problem whose weights are the penalty's slopes there.
    U, b = cp.Variable(N), cp.Variable(3)
    slopes = kind(0.5).derivative(np.abs(np.diff(intercepts)))
    least(cp.sum_squares(y - U - X @ b) / 2 + 0.5 * slopes @ cp.abs(cp.diff(U)))
    np.testing.assert_allclose(intercepts, U.value, atol=1e-3)


def test_formulas_match_statsmodels_and_survive_pickling():
    formula = "y ~ a + np.exp(b) + C(kind)"
    model = pickle.loads(
        pickle.dumps(fk.SubgroupRegression.from_formula(formula, FRAME, n_clusters=1, groups="unit").fit())
    )
    ols = smf.ols(formula, FRAME).fit()
    np.testing.assert_allclose(model.predict(FRAME[3:6]), ols.predict(FRAME[3:6]))
    assert "C(kind)[T.q]" in model.summary()
    fixed = fk.SubgroupRegression.from_formula("y ~ 1", FRAME, gamma=0, groups="unit").fit()
    np.testing.assert_allclose(fixed.predict(FRAME), FRAME.groupby("unit")["y"].transform("mean"), atol=1e-4)


@pytest.mark.parametrize("kind", MODELS)
def test_no_row_is_dropped_silently(kind):
    assert np.isfinite(kind.from_formula("y ~ a + b", FRAME, n_clusters=1).fit().predict(FRAME)).all()
    holed = FRAME.assign(b=FRAME["b"].where(FRAME.index != 7))
    with pytest.raises(ValueError, match=r"missing values in 1 row.*7.*\['b'\]"):
        kind.from_formula("y ~ a + b", holed)
    with pytest.raises(ValueError, match="one entry per row"):
        kind().fit(X, ETA[1:])
    with pytest.raises(ValueError, match="entrywise loss"):
        kind(loss="row_slack").fit(X, ETA)
    with pytest.raises(ValueError, match="-1 at row 0"):
        kind(loss="poisson").fit(X, -np.ones(N))


def test_a_rank_deficient_design_is_named_and_predicts_rightly():
    doubled, y = FRAME[["a", "b"]].assign(twice=2 * FRAME["a"]), FRAME["y"]
    with pytest.warns(UserWarning, match="rank-deficient: twice"):
        model = fk.SubgroupRegression(1).fit(doubled, y)
    np.testing.assert_allclose(model.predict(doubled), smf.ols("y ~ a + b", FRAME).fit().predict())


@pytest.mark.filterwarnings("ignore:The design is rank-deficient")
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_scikit_learn_checks(kind):
    assert_passes_checks(kind())


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.Categorical])
def test_a_text_outcome_is_told_how_to_be_coded(kind):
    with pytest.raises(ValueError, match=r"y must be numeric.*bernoulli") as caught:
        fk.ClusteredLasso().fit(X, kind(["yes", "no"] * (N // 2)))
    assert "mixed" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "ours"), [("binomial", "bernoulli"), ("Logistic", "bernoulli"), ("gaussian", "squared")]
)
def test_another_package_s_name_for_a_loss_leads_to_ours(name, ours):
    with pytest.raises(ValueError, match=f"No loss is named '{name}'.*'{ours}'"):
        fk.ClusteredLasso(loss=name).fit(X, X[:, 0] > 0)


@each_seed(3)
def test_a_unit_that_differs_from_all_others_stands_alone(seed):
    random, truth = np.random.default_rng(seed), np.repeat([0, 1, 4], [15, 15, 1])
    units, x = np.repeat(np.arange(31), 30), random.normal(size=(930, 1))
    y = 2 * truth[units] * x[:, 0] + random.normal(size=930)
    assert fk.SubgroupRegression(slopes="all").fit(x, y, units).group_labels_.tolist() == [0] * 15 + [
        1
    ] * 15 + [2]


@each_seed(3)
def test_the_score_of_a_lasso_counts_no_coefficient_for_the_columns_at_zero(seed):
    random, truth = np.random.default_rng(seed), np.repeat([2.0, 0.0, -1.0], 10)
    x = random.normal(size=(200, 30))
    y = x @ truth + random.normal(size=200)
    model = fk.ClusteredLasso(select="bic").fit(x, y)
    selection, chosen = model.result_.selection, model.refit()
    pooled = sm.OLS(y, sm.add_constant(x.sum(axis=1))).fit()
    assert not model.coef_[10:20].any()
    assert selection.scores[selection.best] - selection.scores[-1] == pytest.approx(
        sm.OLS(y, chosen.model.exog).fit().bic - pooled.bic
    )
