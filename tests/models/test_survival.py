"""Cox's model in the regressions, against statsmodels, CVXPY and sums over pairs."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_checks import fusion
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from small_data import chain, complete

import fusionkit as fk


def draw(n, seed=0):
    """Two kinds of sites, with tied times, a third of which are censored."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"site": random.choice(list("abcdef"), n), "x": random.normal(size=n)})
    data["ward"], data["w"] = random.choice(["east", "west"], n), random.uniform(0.5, 2, n)
    data["o"] = random.normal(0, 0.3, n)
    rate = np.exp(1.2 * (data.site > "c") + 0.5 * data.x + data.o)
    failure, censoring = random.exponential(1 / rate), random.exponential(1.5, n)
    return data.assign(time=np.ceil(12 * np.minimum(failure, censoring)), event=1 * (failure <= censoring))


DATA, SMALL = draw(600), draw(50)
X, Y = DATA[["site", "x"]], DATA[["time", "event"]]
FORMULA = "Surv(time, event) ~ site + x"


def phreg(data, design, **options):
    return sm.PHReg(data.time, np.asarray(design, float), data.event, ties="efron", **options).fit()


def efron(data, eta):
    """Minus the weighted log partial likelihood, term by term, as a CVXPY expression."""
    total = 0
    for (ward, time), tied in data[data.event == 1].groupby(["ward", "time"]):
        at_risk = data[(data.ward == ward) & (data.time >= time)]
        for step in range(len(tied)):
            shares = at_risk.w * (1 - step / len(tied) * at_risk.index.isin(tied.index))
            total += tied.w.mean() * cp.log_sum_exp(eta[at_risk.index.to_numpy()] + np.log(shares.to_numpy()))
    return total - (data.w * data.event).to_numpy() @ eta


def test_without_fusion_it_is_phreg():
    model = fk.FusedGLM(loss="cox", gamma=0).fit(X, Y, strata=DATA.ward, offset=DATA.o)
    design = pd.get_dummies(X, drop_first=True).iloc[:, [1, 2, 3, 4, 5, 0]]
    expected = phreg(DATA, design, strata=DATA.ward, offset=DATA.o.to_numpy())
    np.testing.assert_allclose([*model.effects_["site"][1:], *model.coef_], expected.params, atol=1e-7)
    assert model.converged_ and model.objective_ == pytest.approx(-expected.llf, rel=1e-12)
    results = model.refit()
    assert isinstance(results.model, sm.PHReg) and "site[b]" in results.summary().as_text()
    np.testing.assert_allclose(results.bse[[f"site[{level}]" for level in "bcdef"] + ["x"]], expected.bse)
    assert np.log(model.predict(X, offset=0)).mean() == pytest.approx(0, abs=1e-9)


def small_problem(kind):
    """A model of the small data with its further arguments, and CVXPY's predictor and penalty for it."""
    site, x = pd.factorize(SMALL.site, sort=True)[0], SMALL.x.to_numpy()
    if kind is fk.FusedGLM:
        U = cp.Variable((6, 1))
        model = kind(edge_weights="uniform")
        return (
            model,
            (SMALL[["site", "x"]],),
            np.eye(6)[site] @ U[:, 0] + cp.Variable() * x,
            fusion(U, complete(6)),
        )
    if kind is fk.ClusteredLasso:
        U, columns = cp.Variable((3, 1)), SMALL[["x", "w", "o"]].to_numpy()
        model = kind(sparsity=0.5, graph=chain(3))
        return model, (columns,), columns @ U[:, 0], fusion(U, chain(3)) + 0.5 * cp.norm1(U)
    nodes = site if kind is fk.SubgroupRegression else np.arange(len(x))
    U, graph = cp.Variable((nodes.max() + 1, 2)), chain(nodes.max() + 1)
    if kind is fk.SubgroupRegression:
        nodes = pd.factorize(site)[0]
        model, arguments = kind(slopes="all", graph=graph), (x[:, None], site)
    else:
        model, arguments = kind(ridge=0, graph=graph), (x[:, None],)
    return (
        model,
        arguments,
        cp.sum(cp.multiply(np.eye(U.shape[0])[nodes] @ U, sm.add_constant(x)), axis=1),
        fusion(U, graph),
    )


@pytest.mark.filterwarnings("ignore:Refitted on the clusters", "ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", [fk.FusedGLM, fk.ClusteredLasso, fk.SubgroupRegression, fk.NetworkLasso])
def test_it_matches_cvxpy_and_its_bound_holds_after_any_number_of_steps(kind):
    model, (columns, *further), eta, penalty = small_problem(kind)
    u = cp.Variable(len(SMALL))
    best = cp.Problem(cp.Minimize(efron(SMALL, u) + penalty), [u == eta + SMALL.o.to_numpy()]).solve(
        "CLARABEL"
    )

    def fitted(**options):
        rows = {"sample_weight": SMALL.w, "offset": SMALL.o, "strata": SMALL.ward}
        return model.set_params(loss="cox", gamma=1.0, **options).fit(
            columns, SMALL[["time", "event"]], *further, **rows
        )

    assert fitted().converged_ and model.objective_ == pytest.approx(best, rel=1e-6)
    assert 0 <= model.gap_ <= 1e-6 * model.objective_
    for max_iter in (1, 2, 3):
        with pytest.warns(ConvergenceWarning):
            assert fitted(max_iter=max_iter).objective_ - model.gap_ <= best * (1 + 1e-8)


@pytest.mark.slow
def test_folds_keep_the_two_kinds_of_sites_apart():
    levels = fk.FusedGLM(loss="cox", select="cv").fit(X, Y).levels_["site"]
    assert levels[:3].max() < levels[3:].min() and levels.nunique() < 6


def test_the_sites_are_found_and_their_curves_are_those_of_phreg():
    model = fk.FusedGLM.from_formula(FORMULA, DATA, loss="cox").fit()
    model = pickle.loads(pickle.dumps(model))
    assert model.levels_["site"].tolist() == [0, 0, 0, 1, 1, 1] and model.converged_
    assert "reference: site[a, b, c]" in " ".join(model.summary().split())
    late = 1.0 * (DATA.site > "c")
    expected = phreg(DATA, np.column_stack([late, DATA.x]))
    np.testing.assert_allclose(model.refit().params[["site[d, e, f]", "x"]], expected.params)

    curves, risks = model.survival_curves(), np.exp(expected.model.exog @ expected.params)
    steps = [
        sum(
            1 / (risks[DATA.time >= time].sum() - k / len(tied) * risks[tied.index].sum())
            for k in range(len(tied))
        )
        for time, tied in DATA[DATA.event == 1].groupby("time")
    ]
    ratios = np.exp(expected.params[0] * np.arange(2) + expected.params[1] * DATA.x.mean())
    assert list(curves) == ["site[a, b, c]", "site[d, e, f]"]
    np.testing.assert_allclose(curves, np.exp(-np.outer(np.cumsum(steps), ratios)), rtol=1e-5)
    typical = pd.DataFrame({"site": ["a", "f"], "x": DATA.x.mean()})
    np.testing.assert_allclose(model.survival_curves(typical), curves)
    np.testing.assert_allclose(model.get_prediction(typical).predicted_mean, model.predict(typical))


@pytest.mark.parametrize(
    "strata", [np.arange(600) // 2, DATA.site], ids=["matched pairs", "the factor itself"]
)
def test_strata_that_leave_much_undetermined(strata):
    model = fk.FusedGLM(loss="cox").fit(X, Y, strata=strata)
    assert model.converged_ and model.n_clusters_ == (2 if isinstance(strata, np.ndarray) else 1)
    assert model.coef_[0] == pytest.approx(model.refit().params["x"])


def test_a_level_without_events_has_no_finite_estimate_and_still_a_certificate():
    with pytest.warns(UserWarning, match="no finite estimate"):
        model = fk.FusedGLM(loss="cox", gamma=0).fit(X, Y.assign(event=Y.event * (X.site != "a")))
    rest = DATA[DATA.site != "a"]
    expected = phreg(rest, pd.get_dummies(rest[["site", "x"]], drop_first=True))
    assert model.converged_ and model.objective_ == pytest.approx(-expected.llf, rel=1e-9)


def test_the_score_is_the_concordance_over_the_pairs_of_each_stratum():
    model = fk.FusedGLM(loss="cox", gamma=0).fit(X[["site"]], Y, strata=DATA.ward)
    risk, time, event, ward, w = (
        model.predict(X[["site"]]),
        *DATA[["time", "event", "ward", "w"]].to_numpy().T,
    )
    is_first = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    pairs = (is_first & (ward[:, None] == ward)) * np.outer(w * event, w)
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    assert model.score(X[["site"]], Y, DATA.w, strata=DATA.ward) == pytest.approx(expected)
    assert model.survival_curves().index.names == ["stratum", "time"]
    by_formula = fk.FusedGLM.from_formula(FORMULA, DATA, loss="cox", strata="ward")
    assert cross_val_score(by_formula, DATA, cv=2).min() > 0.65


def test_frequency_weights_are_copies_and_other_weights_have_no_unit():
    counts = np.random.default_rng(0).integers(0, 4, len(DATA))
    copies = DATA.loc[DATA.index.repeat(counts)].reset_index(drop=True)
    weighted = fk.FusedGLM.from_formula(
        FORMULA, DATA, loss="cox", sample_weight=counts, frequency_weights=True
    ).fit()
    copied = fk.FusedGLM.from_formula(FORMULA, copies, loss="cox").fit()
    for cov_type in ("nonrobust", "HC0"):
        np.testing.assert_allclose(
            weighted.refit(cov_type).conf_int(), copied.refit(cov_type).conf_int(), rtol=1e-6
        )
    small, large = (fk.FusedGLM(loss="cox").fit(X, Y, sample_weight=unit * DATA.w) for unit in (1e-3, 1e3))
    np.testing.assert_allclose(small.refit().conf_int(), large.refit().conf_int(), rtol=1e-6)


def test_clustered_errors_are_those_of_the_infinitesimal_jackknife():
    data = SMALL.assign(unit=np.arange(len(SMALL)) % 5)

    def fitted(weights):
        return fk.ClusteredLasso(loss="cox", gamma=0, sparsity=0).fit(
            data[["x"]], data[["time", "event"]], sample_weight=weights, strata=data.ward
        )

    steps = [1e-4 * (data.unit == unit) for unit in range(5)]
    rises = [fitted(data.w * (1 + step)).coef_[0] - fitted(data.w * (1 - step)).coef_[0] for step in steps]
    results = fitted(data.w).refit("cluster", cov_kwds={"groups": data.unit, "use_correction": False})
    assert results.bse.iloc[0] == pytest.approx(np.linalg.norm(rises) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_the_other_regressions_find_their_clusters():
    random, late = np.random.default_rng(0), np.arange(600) >= 300
    x = random.normal(size=(600, 6))

    def outcome(eta):
        return np.column_stack([random.exponential(np.exp(-eta)), random.random(600) < 0.8])

    y = outcome(2.5 * late + 0.5 * x[:, 0])
    models = [
        fk.SubgroupRegression(loss="cox").fit(x[:, :1], y, np.arange(600) // 30),
        fk.NetworkLasso(loss="cox", shared="all").fit(x[:, :1], y, np.arange(600)),
        fk.SupervisedClustering(loss="cox").fit(x[:, 1:3] + 4 * late[:, None], y, x[:, :1]),
    ]
    for model in models:
        assert adjusted_rand_score(late, model.labels_) > 0.9 and model.converged_
        assert model.refit().params["Intercept[cluster 1]"] == pytest.approx(2.5, abs=0.4)
        assert "reference is Intercept[cluster 0]" in model.summary()
        curves = model.survival_curves()
        assert (curves[1] < curves[0]).all()
    lasso = fk.ClusteredLasso(loss="cox").fit(x, outcome(x @ [0.6, 0.6, 0, 0, -0.6, -0.6]))
    np.testing.assert_allclose(lasso.coef_, [0.6, 0.6, 0, 0, -0.6, -0.6], atol=0.1)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y.assign(time=Y.time - 2), {}, "must not be negative"),
        (Y.assign(event=0), {}, "needs events"),
        (Y, {"sample_weight": 1 - Y.event}, "needs events"),
        (Y.assign(event=Y.event + 1), {}, "but is 2 .* status == 2"),
        (Y.time, {}, "two columns"),
        (Y, {"sample_weight": np.ones((len(Y), 2))}, "sample_weight must be 1-dimensional"),
        (Y, {"strata": [1, 2]}, "strata must have one entry per row"),
    ],
)
def test_bad_input_is_named(y, arguments, message):
    with pytest.raises(ValueError, match=message):
        fk.FusedGLM(loss="cox").fit(X, y, **arguments)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="strata are for loss='cox'"):
        fk.FusedGLM().fit(X, Y.time, strata=DATA.ward)
    with pytest.raises(ValueError, match="fitted with loss='cox'"):
        fk.FusedGLM().fit(X, Y.time).survival_curves()
    with pytest.raises(ValueError, match="give groups of several rows"):
        fk.SubgroupRegression(loss="cox").fit(X[["x"]], Y)
    with pytest.raises(ValueError, match="loss='cox'"):
        fk.FusedGLM.from_formula(FORMULA, DATA).fit()


@pytest.mark.parametrize(
    ("kind", "terms", "options"),
    [(fk.FusedGLM, "site + x", {}), (fk.SubgroupRegression, "x", {"groups": "site"})],
)
def test_a_column_that_the_strata_determine_has_no_effect(kind, terms, options):
    data = DATA.assign(east=1.0 * (DATA.ward == "east"))
    model = kind.from_formula(
        f"Surv(time, event) ~ {terms} + east", data, loss="cox", strata="ward", **options
    )
    with pytest.warns(UserWarning, match="rank-deficient: east"):
        model.fit()
    assert np.allclose(model.predict(data), model.predict(data.assign(east=5.0)))


def test_several_columns_make_a_stratum_of_each_combination():
    data = DATA.assign(heavy=DATA.w > 1, both=DATA.ward + (DATA.w > 1).astype(str))
    several, one = (
        fk.FusedGLM.from_formula(FORMULA, data, loss="cox", strata=strata).fit()
        for strata in (["ward", "heavy"], "both")
    )
    assert np.allclose(several.predict(data), one.predict(data))
    with pytest.raises(ValueError, match="strata is missing"):
        fk.FusedGLM(loss="cox").fit(X, Y, strata=data[["ward", "both"]].mask(data.x > 1, axis=0))
