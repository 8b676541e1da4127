"""Weights, offsets, exposures, groups, locations and covariates belong to the rows, and follow them."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from model_checks import fusion, least
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from small_data import chain

import fusionkit as fk

RANDOM, N = np.random.default_rng(0), 48
X = pd.DataFrame(RANDOM.normal(size=(N, 2)), columns=["a", "b"])
EXPOSURE, WEIGHT = pd.Series(RANDOM.uniform(1, 50, N)), pd.Series(RANDOM.uniform(0.5, 2, N))
UNIT, PLACE = np.arange(N) % 8, pd.DataFrame({"east": np.arange(N) % 8 * 1.0, "north": np.arange(N) / 100})
COUNT = pd.Series(RANDOM.poisson(EXPOSURE * np.exp(0.3 * X.a - 0.2 * X.b)))
Y = X.a + 4 * (UNIT > 3) + 0.3 * RANDOM.normal(size=N)
#: Each of these is the plain GLM.
POOLED = [
    fk.SubgroupRegression(gamma=np.inf),
    fk.NetworkLasso(gamma=np.inf, ridge=0),
    fk.ClusteredLasso(gamma=0, sparsity=0),
    fk.FusedGLM(gamma=0),
]
each_pooled = pytest.mark.parametrize("model", POOLED, ids=lambda model: type(model).__name__)
pytestmark = pytest.mark.filterwarnings("ignore:X has no factor")


@each_pooled
def test_weights_and_exposures_are_those_of_the_glm(model):
    model = clone(model).set_params(loss="poisson").fit(X, COUNT, sample_weight=WEIGHT, exposure=EXPOSURE)
    glm = sm.GLM(
        COUNT, sm.add_constant(X), sm.families.Poisson(), exposure=EXPOSURE, var_weights=WEIGHT
    ).fit()
    np.testing.assert_allclose(model.predict(X, exposure=EXPOSURE), glm.predict(), rtol=1e-5)
    np.testing.assert_allclose(
        model.predict(X, offset=np.log(EXPOSURE)), model.predict(X, exposure=1) * EXPOSURE
    )
    score = model.score(X, COUNT, WEIGHT, exposure=EXPOSURE)
    assert score == pytest.approx(1 - glm.deviance / glm.null_deviance, rel=1e-5)


def test_the_score_suits_the_loss():
    model = fk.SubgroupRegression(gamma=np.inf, loss="poisson").fit(X, COUNT)
    assert model.score(X, COUNT) == pytest.approx(
        PoissonRegressor(alpha=0, tol=1e-9).fit(X, COUNT).score(X, COUNT)
    )
    model = fk.SubgroupRegression(gamma=np.inf, loss="gamma").fit(X, EXPOSURE)
    assert model.score(X, EXPOSURE) == pytest.approx(d2_tweedie_score(EXPOSURE, model.predict(X), power=2))


def test_weighted_objectives_match_cvxpy():
    w, o, y, x = WEIGHT.to_numpy(), np.log(EXPOSURE.to_numpy()), Y.to_numpy(), X.to_numpy()
    options, rows = {"gamma": 0.5, "graph": chain(N)}, {"sample_weight": w, "offset": o}
    U, V, b = cp.Variable((N, 1)), cp.Variable((N, 3)), cp.Variable(2)
    expected = least(w @ cp.square(y - o - U[:, 0] - x @ b) / 2 + 0.5 * fusion(U, chain(N)))
    assert fk.SubgroupRegression(**options).fit(x, y, **rows).objective_ == pytest.approx(expected, rel=1e-6)
    eta = o + cp.sum(cp.multiply(V, sm.add_constant(x)), axis=1)
    expected = least(
        w @ (cp.square(y - eta) + 0.1 * cp.sum(V[:, 1:] ** 2, axis=1)) / 2 + 0.5 * fusion(V, chain(N))
    )
    assert fk.NetworkLasso(ridge=0.1, **options).fit(x, y, **rows).objective_ == pytest.approx(
        expected, rel=1e-6
    )
    model = fk.SupervisedClustering(**options).fit(x, y, **rows)
    misfit = cp.sum((x - V[:, :2]) ** 2, axis=1) + model.weight_ * cp.square(y - o - V[:, 2])
    assert model.objective_ == pytest.approx(least(w @ misfit / 2 + 0.5 * fusion(V, chain(N))), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "frame", "further"),
    [
        (fk.SubgroupRegression(), X, {"groups": UNIT}),
        (fk.ClusteredLasso(loss="huber"), X, {}),
        (fk.FusedGLM(), X.assign(unit=UNIT.astype(str)), {}),
    ],
    ids=["units", "columns", "levels"],
)
@pytest.mark.slow
def test_frequency_weights_are_copies(model, frame, further):
    counts = np.random.default_rng(0).integers(0, 4, N)
    rows = np.repeat(np.arange(N), counts)
    weighted = clone(model).set_params(frequency_weights=True).fit(frame, Y, sample_weight=counts, **further)
    copied = clone(model).fit(
        frame.iloc[rows], Y[rows], **{name: value[rows] for name, value in further.items()}
    )
    np.testing.assert_allclose(weighted.predict(frame, **further), copied.predict(frame, **further))
    for cov_type in ("nonrobust", "HC0", "HC1", "HC3"):
        errors = (np.sort(fitted.refit(cov_type).bse) for fitted in (weighted, copied))
        np.testing.assert_allclose(*errors, rtol=1e-5)


@pytest.mark.parametrize("name", ["exposure", "offset"])
def test_a_scorer_is_told_that_it_is_scoring_rates(name):
    model, further = fk.FusedGLM(loss="poisson"), {name: np.log1p(EXPOSURE)}
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.warns(match=f"rates, without the {name}"),
    ):
        cross_val_score(model, X, COUNT, params=further, cv=2, scoring="neg_mean_poisson_deviance")


def test_a_splitter_counts_the_rows_of_weight_zero_too():
    frame, folds, kept = X.assign(unit=UNIT.astype(str)), np.arange(N) % 3, np.arange(N) > 4
    weighted = fk.FusedGLM(select=PredefinedSplit(folds)).fit(frame, Y, sample_weight=1.0 * kept)
    dropped = fk.FusedGLM(select=PredefinedSplit(folds[kept])).fit(frame[kept], Y[kept])
    np.testing.assert_allclose(weighted.result_.selection.scores, dropped.result_.selection.scores)


def test_a_row_of_weight_zero_cuts_no_path_and_takes_its_neighbours_cluster():
    step, weights = 5.0 * (np.arange(N) >= 24), 1.0 * (np.arange(N) % 6 != 2)
    y = np.where(weights > 0, step + 0.1 * X.b, 1e6)
    model = fk.NetworkLasso(2, graph=chain(N), shared="a").fit(X[["a"]], y, sample_weight=weights)
    np.testing.assert_allclose(model.intercept_, step, atol=0.1)
    np.testing.assert_array_equal(model.result_.labels < 0, weights == 0)


def test_an_offset_may_be_in_the_formula_a_column_or_the_loss():
    data = X.assign(claims=COUNT, n=EXPOSURE)
    options = {"gamma": np.inf, "loss": "poisson"}
    for model in (
        fk.SubgroupRegression.from_formula("claims ~ a + offset(np.log(n)) + b", data, **options),
        fk.SubgroupRegression.from_formula("claims ~ a + b", data, exposure="n", **options),
    ):
        assert model.fit().predict(data).sum() == pytest.approx(COUNT.sum())
        first = fk.SubgroupRegression(**options).fit(X[24:], COUNT[24:], exposure=EXPOSURE[24:])
        expected = first.score(X[:24], COUNT[:24], exposure=EXPOSURE[:24])
        assert cross_val_score(model, data, data.claims, cv=2)[0] == pytest.approx(expected)
    held = fk.SubgroupRegression(gamma=np.inf, loss=fk.losses.Poisson(offset=np.log(EXPOSURE))).fit(X, COUNT)
    np.testing.assert_allclose(held.predict(X, offset=0) * EXPOSURE, model.predict(data))
    with pytest.warns(UserWarning, match="without the offset that the loss holds"):
        held.score(X, COUNT)


def test_series_are_matched_by_index_everywhere_with_a_warning():
    model, order = (
        fk.SubgroupRegression(gamma=np.inf, loss="poisson"),
        np.random.default_rng(0).permutation(N),
    )
    plain = clone(model).fit(X, COUNT, exposure=EXPOSURE)
    with pytest.warns(UserWarning, match=r"rows of y were reordered.*y\.to_numpy"):
        score = (
            clone(model)
            .fit(X.iloc[order], COUNT, exposure=EXPOSURE[order])
            .score(X.iloc[order], COUNT, exposure=EXPOSURE[order])
        )
    assert score == pytest.approx(plain.score(X, COUNT, exposure=EXPOSURE))
    shuffled = np.log(EXPOSURE)[order]
    for loss, offset in [("poisson", shuffled), (fk.losses.Poisson(offset=shuffled), None)]:
        with pytest.warns(UserWarning, match="rows of offset were reordered"):
            np.testing.assert_allclose(
                clone(model).set_params(loss=loss).fit(X, COUNT, offset=offset).coef_, plain.coef_
            )


@pytest.mark.parametrize(
    ("model", "y", "further"),
    [
        (fk.SubgroupRegression(gamma=0.1), Y, {"groups": UNIT, "sample_weight": WEIGHT}),
        (fk.NetworkLasso(gamma=0.5), Y, {"locations": PLACE}),
        (fk.SupervisedClustering(gamma=np.inf), Y, {"covariates": PLACE}),
        (fk.ClusteredLasso(gamma=0.1, loss="poisson"), COUNT, {"exposure": EXPOSURE}),
        (fk.FusedGLM(gamma=0, loss="poisson"), COUNT, {"offset": np.log(EXPOSURE)}),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "fit") else "",
)
@pytest.mark.slow
def test_they_are_routed_through_pipelines_and_searches(model, y, further):
    def part(rows):
        return {name: np.asarray(value)[rows] for name, value in further.items()}

    x, expected = X.to_numpy(), []
    for train, test in KFold(2).split(x):
        scaler = StandardScaler().fit(x[train])
        fitted = clone(model).fit(scaler.transform(x[train]), y[train], **part(train))
        expected.append(fitted.score(scaler.transform(x[test]), y[test], **part(test)))
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
        search = GridSearchCV(pipeline, {}, cv=2, refit=False, error_score="raise").fit(x, y, **further)
    assert search.best_score_ == pytest.approx(np.mean(expected))


@pytest.mark.slow
def test_locations_and_ids_may_come_in_any_form():
    network = fk.NetworkLasso(2).fit(X, Y, PLACE)
    np.testing.assert_array_equal(
        network.predict(X, PLACE[["north", "east"]]), expected := network.predict(X, PLACE)
    )
    assert network.predict(X.iloc[5], PLACE.iloc[5]) == expected[5]
    dates = pd.Series(pd.date_range("2020-01-01", periods=N))
    dated, counted = (fk.NetworkLasso(gamma=1.0).fit(X, Y, times) for times in (dates, np.arange(N)))
    for form in dates, dates.dt.date, dates.to_numpy("datetime64[D]"), dates.to_frame():
        np.testing.assert_allclose(dated.predict(X, form), counted.predict(X, np.arange(N)), atol=1e-4)
    panel = fk.SubgroupRegression(2).fit(X, Y, UNIT)
    for form in UNIT.astype(str), UNIT.astype(float), pd.Categorical(UNIT):
        np.testing.assert_array_equal(panel.predict(X, form), panel.predict(X, UNIT))


def test_a_family_that_a_glm_has_used_still_fits():
    family, trials = sm.families.Binomial(), np.ceil(EXPOSURE) + COUNT
    glm = sm.GLM(np.column_stack([COUNT, trials - COUNT]), sm.add_constant(X), family).fit()
    for rows in slice(None), slice(30), slice(None):
        model = fk.SubgroupRegression(gamma=np.inf, loss=family).fit(
            X[rows], (COUNT / trials)[rows], sample_weight=trials[rows]
        )
        results = model.refit()
    np.testing.assert_allclose([results.params, results.bse], [glm.params, glm.bse], rtol=1e-6)


def test_bad_arguments_are_named():
    model = fk.SubgroupRegression(gamma=np.inf, loss="poisson")
    with pytest.raises(ValueError, match="exposure must be positive, but is 0 at row 0"):
        model.fit(X, COUNT, exposure=np.arange(N))
    with pytest.raises(ValueError, match="exposure needs a loss with a log link"):
        fk.ClusteredLasso().fit(X, Y, exposure=EXPOSURE)
    with pytest.raises(ValueError, match=r"offset must have one entry per row of X \(48\), not 3"):
        model.fit(X, COUNT, offset=[1, 2, 3])
    with pytest.raises(ValueError, match=r"fitted with an exposure.*enable_metadata_routing"):
        model.fit(X, COUNT, exposure=EXPOSURE).score(X, COUNT)
    with pytest.raises(TypeError, match="unexpected argument 'locations'"):
        model.score(X, COUNT, locations=PLACE)


@pytest.mark.parametrize("slopes", [None, "all"])
def test_far_too_many_columns_are_refused(slopes, monkeypatch):
    monkeypatch.setattr("fusionkit._utils.memory.memory_limit", lambda: 64e9)
    with pytest.raises(ValueError, match=r"60,001 columns.*too many for 20 rows"):
        fk.SubgroupRegression(slopes=slopes).fit(
            np.random.default_rng(0).normal(size=(20, 60_000)), np.arange(20)
        )
