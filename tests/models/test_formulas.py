"""Formulas mean what they do in statsmodels, and go wherever scikit-learn's estimators do."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score

import fusionkit as fk
from fusionkit._utils.formula import Formula

RANDOM, N = np.random.default_rng(0), 60
DATA = pd.DataFrame(
    {
        "y": RANDOM.normal(size=N),
        "a": RANDOM.normal(size=N),
        "b": RANDOM.uniform(1, 2, N),
        "k": RANDOM.choice(list("pqr"), N),
        "g": RANDOM.choice(list("uv"), N),
        "f": RANDOM.random(N) > 0.5,
        "i": RANDOM.integers(0, 5, N),
        "my col": RANDOM.normal(size=N),
    }
)
DATA["day"], DATA["band"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.i, "D"), pd.cut(DATA.b, 3)
RIGHT_SIDES = [
    *("day + a:day", "C(day,Sum)", "band*g", "0 + band"),
    *("a*k + g + b", "a:b + a + k:g", "0 + a + k + g", "(a+b+k)**2", "k/a", "b:a + a:k", "f*a", "I(a>0) + b"),
    *("I(a**2) + I((a *b)+-1e3) + np.log(b+1)", 'Q("my col")', "square(a)", "np.column_stack([a,b])", "C(i)"),
    *('C(k,Treatment("q")):a', "C(k, Treatment(reference=1))", "C(k,Sum)", "C(k,Sum('p'))", "C(k,Helmert)"),
    *("C(k,Diff)", "C(i,Poly)", "C(k,levels=['r','p','q'])", "C(k,[[1,0],[0,1],[0,0]])"),
    *("bs(a,df=4):g", "bs(a,df=5,include_intercept=True)", "cr(a,df=3,constraints='center')", "cc(a,df=3)"),
    *("te(cr(a,df=3),cr(b,df=3))", "te(cr(a,df=3),cc(b,df=3),constraints='center')"),
    "center(a) + standardize(b) + scale(i)",
]


def square(x):
    return x**2


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_columns_and_their_names_are_patsys(right):
    expected = patsy.dmatrix(right, DATA, return_type="dataframe")
    formula = Formula.of(f"y ~ {right}", DATA, globals(), {}, False)
    expected = expected.drop(columns="Intercept", errors="ignore")
    pd.testing.assert_frame_equal(formula.design(DATA), expected, atol=1e-9)
    pd.testing.assert_frame_equal(formula.design(DATA[3:5]), expected[3:5], atol=1e-9)


def test_a_dot_stands_for_the_columns_that_have_no_other_role():
    data = DATA[["y", "a", "b", "my col", "k"]].assign(**{"Sepal.Length": DATA.a**2, "yield": DATA.b**3})
    model = fk.SubgroupRegression.from_formula("y ~ . - b", data, groups="k", gamma=np.inf).fit()
    expected = smf.ols("y ~ a + Q('my col') + Q('Sepal.Length') + Q('yield')", data).fit()
    np.testing.assert_allclose([model.intercept_, *model.coef_], expected.params)
    with pytest.raises(ValueError, match="index_col"):
        fk.FusedGLM.from_formula("y ~ .", data.rename_axis("Unnamed: 0").reset_index())


@pytest.mark.parametrize("term", ["p:q", "I(p * q)", "I(p ** 2)"])
def test_narrow_integers_do_not_overflow(term):
    data = DATA.assign(p=20 * DATA.i + 30, q=np.arange(N) + 40)
    for kinds in ("int8", "uint8", "Int8", "int8[pyarrow]"):
        narrow = data.astype({"p": kinds, "q": kinds})
        model = fk.FusedGLM.from_formula(f"y ~ k + {term}", narrow, gamma=0).fit()
        np.testing.assert_allclose(
            model.predict(narrow), smf.ols(f"y ~ k + {term}", data).fit().predict(), atol=1e-6
        )


def test_transforms_on_both_sides_and_in_an_offset_remember_the_fitted_rows():
    formula = "standardize(y) ~ k + bs(Q('my col'), df=3) + offset(center(b))"
    model = fk.FusedGLM.from_formula(formula, DATA, gamma=0).fit()
    predictions, truth = model.predict(DATA)[:9], ((DATA.y - DATA.y.mean()) / DATA.y.std(ddof=0))[:9]
    np.testing.assert_allclose(model.predict(DATA[:9]), predictions)
    assert model.score(DATA[:9]) == pytest.approx(r2_score(truth, predictions))


def test_the_cells_of_an_interaction_match_whatever_their_type():
    data = DATA.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(12 * DATA.i, "h"))
    numbered, timed = (
        fk.FusedGLM.from_formula(f"y ~ {by}:g", data, gamma=0).fit() for by in ("C(i)", "time")
    )
    expected, at_midnight = data.groupby(["i", "g"]).y.transform("mean"), data.i % 2 == 0
    np.testing.assert_allclose(numbered.predict(data.astype({"i": float})), expected, atol=1e-6)
    np.testing.assert_allclose(timed.predict(data[at_midnight]), expected[at_midnight], atol=1e-6)


def test_threads_that_predict_and_summarise_leave_the_filters_of_warnings_alone():
    model = fk.FusedGLM.from_formula("y ~ k + a", DATA).fit()
    model.summary()  # importing statsmodels adds filters
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(model.predict, [DATA] * 40))
        list(pool.map(lambda _: model.summary(), range(20)))
    assert warnings.filters == filters


def test_folds_apply_the_formula():
    def mean_squares(model, X):
        return -cross_val_score(model, X, DATA.y, cv=KFold(3), scoring="neg_mean_squared_error")

    model = fk.SubgroupRegression.from_formula("y ~ a + k", DATA, gamma=np.inf)
    expected = [
        np.mean((DATA.y[test] - smf.ols("y ~ a + k", DATA.iloc[train]).fit().predict(DATA.iloc[test])) ** 2)
        for train, test in KFold(3).split(DATA)
    ]
    np.testing.assert_allclose(mean_squares(model, DATA), expected)
    np.testing.assert_allclose(mean_squares(model, DATA[["k", "a"]]), expected)
    scores = cross_val_score(model, DATA, DATA.y)
    assert scores.mean() < 0.1
    np.testing.assert_array_equal(cross_val_score(model, DATA), scores)


@pytest.mark.parametrize("kind", [fk.ClusteredLasso, fk.FusedGLM])
def test_dates_are_levels(kind):
    options = {"sparsity": 0} if kind is fk.ClusteredLasso else {}
    model = kind.from_formula("y ~ day + a", DATA, gamma=0, **options).fit()
    expected = smf.ols("y ~ C(i) + a", DATA).fit().fittedvalues[:3]
    for new in (DATA[:3], DATA[:3].astype({"day": str})):
        np.testing.assert_allclose(model.predict(new), expected, atol=1e-3)


def test_the_refit_names_its_outcome():
    model = fk.SubgroupRegression.from_formula("np.log(b) ~ a", DATA, gamma=np.inf).fit()
    assert model.refit().model.endog_names == "np.log(b)"


def test_a_formula_is_never_dropped_silently():
    model = fk.SubgroupRegression.from_formula("np.log(b) ~ a", DATA, gamma=np.inf)
    with pytest.warns(UserWarning, match="lacks the columns of the formula"):
        model.fit(DATA[["a", "b"]].to_numpy(), DATA.y)
    with pytest.raises(ValueError, match=r"left side .* transforms"):
        model.fit(DATA, DATA.b)
    assert model.fit(DATA).score(DATA, None) == pytest.approx(smf.ols("np.log(b) ~ a", DATA).fit().rsquared)


def test_new_rows_may_come_in_any_form():
    model = fk.SubgroupRegression.from_formula("y ~ a + k + C(i) + f", DATA, gamma=np.inf).fit()
    expected, few = model.predict(DATA), (DATA.k == "q").to_numpy()
    np.testing.assert_allclose(model.predict(DATA[few].astype({"k": "category", "i": str})), expected[few])
    np.testing.assert_allclose(model.predict(DATA.astype({"i": float, "f": int}).iloc[:, ::-1]), expected)
    assert model.predict(DATA.iloc[4]) == model.predict(DATA.iloc[4].to_dict()) == pytest.approx(expected[4])
    with pytest.raises(ValueError, match="k has the level 'z'"):
        model.predict(DATA.assign(k="z"))


@pytest.mark.parametrize("left", ["f", "I(f & (a < 9))"])
def test_an_outcome_may_be_boolean(left):
    model = fk.SubgroupRegression.from_formula(f"{left} ~ a", DATA, gamma=np.inf, loss="bernoulli").fit()
    np.testing.assert_allclose(model.predict(DATA), smf.logit("I(1 * f) ~ a", DATA).fit(disp=0).predict())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b", "outcome ~ terms"),
        ("k ~ a", "one numeric column"),
        ("y ~ c", "`c`"),
        ("y ~ a:offset(b)", "of its own"),
        ("y ~ (a", "cannot be read"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        fk.ClusteredLasso.from_formula(formula, DATA)


@pytest.mark.slow
def test_a_model_pickles_into_a_new_process_with_what_its_formula_uses():
    from scipy import special  # noqa: F401

    cube, power = (lambda x: x**3), 2  # noqa: F841
    formula = "y ~ cube(b) + special.expit(b) + I(b**power) + bs(a, df=3) + C(k, Sum) + offset(b)"
    model = fk.FusedGLM.from_formula(formula, DATA, gamma=0).fit()
    code = "import pickle, sys; model, data = pickle.load(sys.stdin.buffer); print(*model.predict(data))"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps((model, DATA)), capture_output=True
    )
    assert not done.returncode, done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), model.predict(DATA))
