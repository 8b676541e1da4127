"""The count that a regression chooses owes nothing to the noise that its loss assumes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import each_seed
from scipy import linalg
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from statsmodels.tsa.arima_process import arma_acovf

import fusionkit as fk
from fusionkit._models.regression import serial

LEVEL = np.arange(3000) % 12
FACTOR, TRUTH = pd.DataFrame({"level": pd.Categorical(LEVEL)}), np.arange(12) // 4
MEAN = np.exp(0.7 * TRUTH[LEVEL])
UNIT = np.repeat(np.arange(30), 24)


def lasting(random, ar=0.8, ma=0.0):
    """Errors of variance one, which follow an ARMA(1, 1) process within each unit."""
    errors = lfilter([1, ma], [1, -ar], random.normal(size=(30, 100)))[:, -24:].ravel()
    return errors / errors.std()


@pytest.mark.parametrize("loss", ["squared", "poisson", "bernoulli"])
@pytest.mark.parametrize(
    "model",
    [
        fk.FusedGLM(graphs={2: "auto"}),
        fk.SubgroupRegression(),
        fk.ClusteredLasso(),
        pytest.param(fk.NetworkLasso(shared="all"), marks=pytest.mark.slow),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_common_factor_of_the_weights_changes_nothing(model, loss):
    random, unit = np.random.default_rng(0), np.arange(240) // 30
    X, weights = np.column_stack([random.normal(size=(240, 2)), unit]), random.integers(1, 4, 240)
    eta = 0.3 * X[:, 0] + 3.0 * (unit > 3) - 1.5
    y = {"squared": random.normal(eta), "poisson": random.poisson(np.exp(eta))}.get(
        loss, random.logistic(eta) > 0
    )
    beside = [unit if isinstance(model, fk.SubgroupRegression) else np.arange(240)][: bool(model._further)]
    X = X[:, :2] if beside else X
    first, *others = (
        clone(model).set_params(loss=loss).fit(X, y, *beside, sample_weight=factor * weights)
        for factor in (1, 1 / weights.sum(), 1000)
    )
    assert first.n_clusters_ > 1
    for other in others:
        np.testing.assert_array_equal(other.labels_, first.labels_)


OUTCOMES = {
    "overdispersed": lambda random: ("poisson", random.poisson(random.gamma(1, 50 * MEAN)), None),
    "counted in thousands": lambda random: ("poisson", random.poisson(MEAN) / 1000, None),
    "survey weights": lambda random: ("poisson", random.poisson(MEAN), random.lognormal(6, 0.8, len(MEAN))),
    "tweedie": lambda random: (
        sm.families.Tweedie(var_power=1.5),
        500 * random.gamma(2.0 * random.poisson(0.25 * MEAN)),
        None,
    ),
}


@pytest.mark.parametrize("draw", OUTCOMES.values(), ids=OUTCOMES)
def test_the_levels_are_found_whatever_the_dispersion(draw):
    counts = []
    for seed in range(10):
        loss, y, weights = draw(np.random.default_rng(seed))
        counts.append(fk.FusedGLM(loss=loss).fit(FACTOR, y, sample_weight=weights).n_clusters_)
    assert counts.count(3) >= 8 and max(counts) <= 4


@pytest.mark.parametrize("noise", ["uneven", "lognormal"])
def test_a_noisy_level_makes_no_cluster_and_hides_none(noise):
    counts = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        level = random.integers(25, size=1500)
        errors = random.normal(size=1500) * np.geomspace(0.3, 3, 25)[level]
        errors = errors if noise == "uneven" else random.lognormal(0, 1.3, 1500) / 3
        X = pd.DataFrame({"level": pd.Categorical(level)})
        counts.append([fk.FusedGLM().fit(X, errors + step * (level % 2)).n_clusters_ for step in (0, 3)])
    assert counts.count([1, 2]) >= 9


def test_near_the_unfused_fit_the_score_is_the_quasi_poisson_bic():
    random = np.random.default_rng(0)
    y = random.poisson(random.gamma(2, 10 + 1.5 * (LEVEL > 5)))
    model = fk.FusedGLM(loss="poisson", select="bic").fit(FACTOR, y)
    unfused, chosen, pooled = (
        sm.GLM(y, pd.get_dummies(labels, dtype=float), sm.families.Poisson()).fit()
        for labels in (LEVEL, model.labels_[LEVEL], 0 * LEVEL)
    )
    gain = (pooled.deviance - chosen.deviance) / (unfused.pearson_chi2 / unfused.df_resid)
    scores, price = model.result_.selection.scores, np.log(len(y)) * (model.n_clusters_ - 1)
    assert model.n_clusters_ > 1 and scores[-1] - scores.min() + price == pytest.approx(gain, rel=0.02)


@pytest.mark.parametrize("unit_of_trials", [1, 1e-3])
def test_proportions_with_one_row_a_level_keep_the_evidence_of_their_trials(unit_of_trials):
    random = np.random.default_rng(0)
    trials = random.integers(400, 900, 12)
    shares = random.binomial(trials, 0.2 + 0.25 * TRUTH) / trials
    model = fk.FusedGLM(loss="bernoulli").fit(FACTOR[:12], shares, sample_weight=unit_of_trials * trials)
    assert model.levels_["level"].tolist() == TRUTH.tolist()


def test_a_table_of_frequencies_gives_the_clusters_of_its_rows():
    rows = FACTOR.assign(y=np.random.default_rng(0).binomial(1, 0.2 + 0.25 * TRUTH[LEVEL]))
    table = rows.value_counts().reset_index()
    counted = fk.FusedGLM.from_formula(
        "y ~ level", table, loss="bernoulli", sample_weight="count", frequency_weights=True
    )
    plain = fk.FusedGLM.from_formula("y ~ level", rows, loss="bernoulli")
    np.testing.assert_allclose(
        counted.fit().result_.selection.scores, plain.fit().result_.selection.scores, atol=1e-6
    )
    assert counted.levels_["level"].tolist() == TRUTH.tolist()


@each_seed(3)
def test_overdispersed_counts_along_a_line_are_one_region(seed):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(200, 1)), random.poisson(random.gamma(1, 20, 200))
    assert fk.NetworkLasso(loss="poisson").fit(x, y, np.arange(200)).n_clusters_ == 1


@pytest.mark.parametrize(("ar", "ma"), [(0.8, 0.0), (0.9, -0.5), (-0.4, 0.7)])
def test_the_banded_algebra_is_that_of_the_dense_covariance(ar, ma):
    sizes, columns = [5, 1, 8], np.random.default_rng(0).normal(size=(14, 2))
    covariance = linalg.block_diag(*(linalg.toeplitz(arma_acovf([1, -ar], [1, ma], size)) for size in sizes))
    errors = serial._Arma(np.repeat(np.arange(3), sizes), ar, ma)
    white, coloured = errors.whiten(columns), errors.colour(columns)
    np.testing.assert_allclose(white.T @ white, columns.T @ np.linalg.solve(covariance, columns))
    np.testing.assert_allclose(coloured.T @ coloured, columns.T @ covariance @ columns)
    assert errors.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def panel(seed, step, loss="squared", **errors):
    """Units with their own intercepts, and slopes on a lasting column that differ by ``step``."""
    random = np.random.default_rng(seed)
    x = lasting(random, 0.9)
    eta = random.normal(0, 0.3, 30)[UNIT] + step * (UNIT % 2) * x + 0.3 * lasting(random, **errors)
    y = random.poisson(np.exp(3 + eta)) if loss == "poisson" else eta
    # The rows come year by year, so that those of a unit are in order but not together.
    order = np.arange(len(y)).reshape(30, 24).T.ravel()
    model = fk.SubgroupRegression(slopes="all", fixed_effects=True, loss=loss)
    return model.fit(x[order, None], y[order], UNIT[order])


@pytest.mark.parametrize("options", [{}, {"ar": 0.99}, {"ar": 0.9, "ma": -0.5}, {"loss": "poisson"}], ids=str)
@pytest.mark.slow
def test_lasting_errors_make_no_subgroups(options):
    assert sum(panel(seed, 0.0, **options).n_clusters_ > 1 for seed in range(20)) <= 2


def test_subgroups_are_found_beside_lasting_errors():
    scores = [adjusted_rand_score(np.arange(30) % 2, panel(seed, 1.0).group_labels_) for seed in range(5)]
    assert np.mean(scores) > 0.85


@each_seed(3)
def test_errors_that_last_hide_no_slope_of_a_column_that_does_not(seed):
    random = np.random.default_rng(seed)
    x, errors = random.normal(size=(len(UNIT), 1)), lasting(random)
    null, planted = (
        fk.SubgroupRegression(slopes="all").fit(x, errors + step * (UNIT % 2) * x[:, 0], UNIT)
        for step in (0, 2)
    )
    assert null.n_clusters_ == 1 and adjusted_rand_score(np.arange(30) % 2, planted.group_labels_) > 0.85


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_units_with_too_few_rows_for_their_slopes_do_no_harm(n_rows):
    random = np.random.default_rng(0)
    x, kept = random.normal(size=(len(UNIT), 2)), (np.arange(len(UNIT)) % 24 < n_rows) | (UNIT > 9)
    model = fk.SubgroupRegression(slopes="all").fit(x[kept], lasting(random)[kept], UNIT[kept])
    assert model.n_clusters_ == 1 and np.isfinite(model.result_.selection.scores).all()


@pytest.mark.slow
def test_any_number_of_levels_may_stay_apart():
    level = np.arange(2400) % 600
    y = level + 0.01 * np.random.default_rng(0).normal(size=len(level))
    assert fk.FusedGLM(graphs={0: "auto"}).fit(level[:, None], y).n_clusters_ == 600
