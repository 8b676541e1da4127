"""Real columns are not centred, have any units, and come with outliers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import slow_but
from sklearn.base import clone
from small_data import GROUPS, canonical, chain, named_blobs, two_blobs

import fusionkit as fk

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(120, 2)), 0.3 * RANDOM.normal(size=120)
TIME, UNIT = np.arange(120.0), np.arange(120) // 10
KIND = UNIT % 2
EMBEDDINGS = [fk.ClusteredPCA, fk.ClusteredLLE, fk.BiconvexClustering, fk.MetricLearningClustering]


def test_trends_in_calendar_years_are_told_apart():
    year = 2010 + TIME[:, None] % 10
    y = (year[:, 0] - 2014.5) * (1 + 2 * KIND) + NOISE
    model = fk.SubgroupRegression(slopes="all").fit(year, y, UNIT)
    assert canonical(model.labels_) == KIND.tolist() and model.score(year, y, groups=UNIT) > 0.99
    ols = sm.OLS(y[KIND == 0], sm.add_constant(year[KIND == 0])).fit()
    np.testing.assert_allclose(model.cluster_coef_[model.labels_[0]], ols.params, rtol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [fk.SubgroupRegression(1), fk.NetworkLasso(1, ridge=0)], ids=repr)
@pytest.mark.slow
def test_a_timestamp_is_no_second_intercept(model):
    design, y = np.column_stack([X[:, 0], 1.7e9 + 10 * TIME]), 2 * X[:, 0] + 0.1 * TIME + NOISE
    ols = sm.OLS(y, sm.add_constant(design - design.mean(axis=0))).fit()
    np.testing.assert_allclose(
        model.fit(design / [1, 100], y).predict(design / [1, 100]), ols.predict(), atol=1e-5
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [fk.SubgroupRegression, fk.NetworkLasso])
def test_an_outcome_far_from_zero_changes_only_the_intercepts(kind):
    y = X[:, 0] + 5 * (TIME >= 60) + NOISE
    near, far = (kind(gamma=2.0, graph=chain(120)).fit(X, y + offset) for offset in (0, 1e9))
    np.testing.assert_allclose(far.coef_, near.coef_, atol=2e-3)
    assert far.objective_ == pytest.approx(near.objective_, rel=1e-5)


@pytest.mark.parametrize("unit", slow_but([1e-2, 1e6], 1e6))
def test_the_units_of_the_columns_change_no_subgroup(unit):
    late = 1 * (TIME >= 60)
    network = fk.NetworkLasso().fit(unit * X, X[:, 0] * (1 + 4 * late) + X[:, 1] + NOISE, TIME)
    np.testing.assert_allclose(unit * network.coef_[[0, -1]], [[1, 1], [5, 1]], atol=0.15)
    supervised = fk.SupervisedClustering().fit(unit * (X + 6 * KIND[:, None]), 6 * KIND + NOISE)
    np.testing.assert_allclose(supervised.intercept_, 6 * KIND, atol=0.1)


def test_columns_in_unlike_units_give_the_same_clusters():
    late = 1 * (TIME >= 60)
    y = X[:, 0] * late + X[:, 1] * (1 - late) + NOISE
    for model, nodes in [(fk.NetworkLasso(), TIME), (fk.SubgroupRegression(slopes="all"), UNIT)]:
        plain, scaled = (clone(model).fit(X * units, y, nodes) for units in (1, np.array([1e3, 1e-2])))
        np.testing.assert_array_equal(scaled.labels_, plain.labels_)
        np.testing.assert_allclose(scaled.coef_ * [1e3, 1e-2], plain.coef_, rtol=1e-6)
        assert plain.n_clusters_ == 2


def test_huber_regression_and_its_errors_are_those_of_rlm():
    y = X @ [2, -1] + NOISE + 5000 * (TIME < 6)
    model, rlm = (
        fk.SubgroupRegression(gamma=np.inf, loss="huber").fit(X, y),
        sm.RLM(y, sm.add_constant(X)).fit(),
    )
    np.testing.assert_allclose([model.intercept_, *model.coef_], rlm.params, atol=5e-3)
    errors = [
        float(line.split()[-1]) for line in model.summary().splitlines() if line.strip().startswith("x")
    ]
    np.testing.assert_allclose(errors, rlm.bse[1:], rtol=0.15)


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_gross_outliers_hide_no_region_from_a_robust_loss(loss):
    late = 1 * (TIME >= 60)
    y = X[:, 0] + 2 * late + NOISE + 500 * (TIME % 25 == 7)
    model = fk.NetworkLasso(loss=loss, shared="all").fit(X, y, TIME)
    assert model.n_clusters_ == 2 and np.mean(model.labels_ == late) > 0.95


def test_separable_classes_are_named():
    with pytest.raises(ValueError, match="separable"):
        fk.SubgroupRegression(loss="bernoulli").fit(X, X[:, 0] > 0)
    with pytest.warns(UserWarning, match="separable"):
        model = fk.ClusteredLasso(2, loss="bernoulli").fit(X, X[:, 0] > 0)
    np.testing.assert_array_equal(model.predict(X) > 0.5, X[:, 0] > 0)


def test_a_clone_keeps_its_formula():
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 0] + 6 * KIND + NOISE, "unit": UNIT})
    assert clone(fk.SubgroupRegression.from_formula("y ~ x", frame, groups="unit")).fit().n_clusters_ == 2


@pytest.mark.parametrize("kind", EMBEDDINGS)
def test_the_result_keeps_the_names_and_leaves_new_rows_to_the_estimator(kind):
    frame = named_blobs() + 50
    model = kind(2).fit(frame)
    assert (
        model.result_.labels.index.equals(frame.index) and canonical(model.predict(frame)) == GROUPS.tolist()
    )
    with pytest.raises(ValueError, match="its own predict"):
        model.result_.predict(frame)


@pytest.mark.parametrize("kind", EMBEDDINGS[:2])
def test_a_column_in_wild_units_is_named(kind):
    with pytest.warns(UserWarning, match="column 2.*StandardScaler"):
        kind(gamma=0).fit(two_blobs() * [1, 1, 1e5])
