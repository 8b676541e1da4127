"""FusedGLM's speed and accuracy, the coverage of honest intervals, and choices under misstated noise.

`speed` also times glum, and `survival` lifelines, if those are installed. `coverage` fits 500 panels.
"""

import importlib.util
import time
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import in_new_process, print_table, run_sections
from scipy.signal import lfilter
from sklearn.linear_model import LassoCV
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import KFold

import fusionkit as fk

LEVELS = 100, 60, 40, 30, 20, 20, 12, 10, 5, 3


def portfolio(n):
    """Claim counts with exposures. Each of ten factors has three effects, and every other one is ordered."""
    random, columns, truth = np.random.default_rng(0), {}, {}
    exposure = random.uniform(0.2, 1, n)
    mean = 0.5 * exposure
    for place, k in enumerate(LEVELS):
        name, codes = f"f{place}", random.integers(0, k, n)
        truth[name] = np.arange(k) * 3 // k
        columns[name] = pd.Categorical.from_codes(codes, range(k), ordered=place % 2 == 1)
        mean = mean * np.exp(0.25 * (truth[name][codes] - 1))
    return pd.DataFrame(columns), random.poisson(mean), exposure, truth


def fused(X, y, exposure, truth):
    model = fk.FusedGLM(loss="poisson").fit(X, y, exposure=exposure)
    scores = [adjusted_rand_score(truth[name], model.levels_[name]) for name in X]
    return f"{model.n_clusters_} clusters of 30; mean ARI {np.mean(scores):.3f}"


def unpenalised(X, y, exposure, truth):
    design = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float).to_numpy())
    return f"{len(sm.GLM(y, design, sm.families.Poisson(), exposure=exposure).fit().params)} coefficients"


def lasso_path(X, y, exposure, truth):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", l1_ratio=1, alpha_search=True)
    return f"{len(model.fit(X, y, offset=np.log(exposure)).coef_path_)} strengths, none chosen"


def clocked(fit, n):
    fit(*portfolio(6_000))  # imports and compiles
    data, start = portfolio(n), (time.perf_counter(), time.process_time())
    found = fit(*data)
    return time.perf_counter() - start[0], time.process_time() - start[1], found


def speed(_, n=200_000):
    fits = {"FusedGLM, with selection": fused, "statsmodels GLM, one fit": unpenalised}
    if importlib.util.find_spec("glum"):
        fits["glum, lasso path"] = lasso_path
    runs = ((name, *in_new_process(clocked, fit, n)) for name, fit in fits.items())
    print_table(
        ["fit", "seconds", "CPU seconds", "peak GB", "result"],
        ([name, wall, cpu, peak, found] for name, (wall, cpu, found), peak in runs),
    )


def many_levels(n):
    """A factor of 200 levels with four effects and two slopes, a number, and the linear predictor of each."""
    random = np.random.default_rng(0)
    level, x = random.integers(0, 200, n), random.normal(size=n)
    data, eta = pd.DataFrame({"f": pd.Categorical(level), "x": x}), level % 4 / 2 + 0.3 * x
    failure, censoring = random.exponential(np.exp(-eta)), random.exponential(1, n)
    data = data.assign(time=np.ceil(1000 * np.minimum(failure, censoring)), event=1 * (failure < censoring))
    return data.assign(
        y=eta + random.standard_t(3, n), z=eta + 0.5 * (level // 100) * x + random.normal(size=n)
    )


MODELS = {
    "Cox": ("Surv(time, event) ~ f + x", "cox"),
    "quantile 0.75": ("y ~ f + x", fk.losses.Quantile(0.75)),
    "varying slopes": ("z ~ f * x", "squared"),
}


def _fit_many_levels(name, n):
    def fit(data):
        if name in MODELS:
            model = fk.FusedGLM.from_formula(MODELS[name][0], data, loss=MODELS[name][1]).fit()
            found = adjusted_rand_score(np.arange(200) % 4, model.levels_["f"])
            return f"{model.n_clusters_} clusters; ARI {found:.3f}; certified: {model.converged_}"
        from lifelines import CoxPHFitter

        design = pd.get_dummies(data[["f", "x", "time", "event"]], drop_first=True, dtype=float)
        return f"{len(CoxPHFitter().fit(design, 'time', 'event').params_)} coefficients"

    fit(many_levels(4_000))  # imports and compiles
    data, start = many_levels(n), time.process_time()
    found = fit(data)
    return time.process_time() - start, found


def survival(_, sizes=(100_000, 1_000_000)):
    """Cox's model, a quantile and varying slopes on 200 levels, selection included, at two sizes."""
    cases = [(name, n) for name in MODELS for n in sizes]
    cases += [("lifelines, one Cox fit", sizes[0])] * bool(importlib.util.find_spec("lifelines"))
    runs = ((*case, *in_new_process(_fit_many_levels, *case)) for case in cases)
    print_table(
        ["fit", "rows", "CPU seconds", "peak GB", "result"],
        ([name, n, cpu, peak, found] for name, n, (cpu, found), peak in runs),
    )


def accuracy(_, n_draws=10):
    """Three groups among 50 levels of 200 rows, with unit noise. The error is the excess deviance."""
    truth, level = np.arange(50) % 3, np.repeat(np.arange(50), 200)
    X, dummies = pd.DataFrame({"f": pd.Categorical(level)}), np.eye(50)[level]

    def draw(step, seed):
        mean = step * truth[level]
        y = np.random.default_rng(seed).normal(mean)
        model = fk.FusedGLM().fit(X, y)
        lasso = LassoCV(cv=KFold(5, shuffle=True, random_state=0)).fit(dummies, y)
        fits = model.predict(X), dummies @ (y @ dummies / 200), lasso.predict(dummies)
        return adjusted_rand_score(truth, model.levels_["f"]), *(
            np.sum((fitted - mean) ** 2) for fitted in fits
        )

    def row(step):
        draws = np.array([draw(step, seed) for seed in range(n_draws)])
        return [step, draws[:, 0].min(), *draws.mean(axis=0)]

    header = ["step between groups", "least ARI", "mean ARI", "error, FusedGLM", "GLM", "lasso"]
    print_table(header, map(row, [0.3, 0.5, 1.0]))


def panel(seed):
    """The share of the chosen clusters whose 95% intervals cover their slopes, for each kind of interval."""
    random, unit = np.random.default_rng(seed), np.repeat(np.arange(40), 16)
    slopes, x = 1 + 0.5 * (np.arange(40) % 2), random.normal(size=640)
    y = random.normal(size=40)[unit] + slopes[unit] * x + random.normal(size=640)
    model = fk.SubgroupRegression(gamma=3.0, min_cluster_size=8, slopes="all", fixed_effects=True)
    honest, covered = model.fit(x[:, None], y, unit).honest(random_state=seed), []
    for results in model.refit(), honest.refit(), honest.refit("nonrobust"):
        # The estimand is the refit of the outcome without its noise.
        rows = results.fittedvalues.index
        signal = slopes[unit[rows]] * (x[rows] - pd.Series(x[rows]).groupby(unit[rows]).transform("mean"))
        target = np.linalg.lstsq(results.model.exog, signal)[0]
        low, high = results.conf_int().to_numpy().T
        covered.append(np.mean((low <= target) & (target <= high)))
    return [honest.n_clusters_, *covered]


def coverage(_, n_panels=500):
    """40 units of 16 rows, with their own intercepts and two slopes that are hard to tell apart."""
    means = np.mean([panel(seed) for seed in range(n_panels)], axis=0)
    print_table(["clusters", "naive, clustered", "honest, clustered", "honest, classical"], [means])


def lasting(random, ar, ma=0.0):
    """An ARMA(1, 1) series of 30 years for each of 46 units, with variance one."""
    series = lfilter([1, ma], [1, -ar], random.normal(size=(46, 130)))[:, 100:].ravel()
    return series / series.std()


def serial(_, n_panels=200):
    """Units with their own intercepts, whose slopes on a lasting column are equal or differ by a step."""
    unit = np.repeat(np.arange(46), 30)

    def draw(step, errors, seed):
        random = np.random.default_rng(seed)
        x = lasting(random, 0.9)
        model = fk.SubgroupRegression(slopes="all", fixed_effects=True)
        model.fit(x[:, None], step * (unit % 2) * x + lasting(random, *errors), unit)
        return model.n_clusters_ > 1, adjusted_rand_score(np.arange(46) % 2, model.group_labels_)

    def row(errors):
        null, planted = (
            np.mean([draw(step, errors, seed) for seed in range(count)], axis=0)
            for step, count in [(0, n_panels), (3, n_panels // 4)]
        )
        return [str(errors), null[0], *planted]

    header = ["errors (ar, ma)", "split, one slope", "split, step of 3", "mean ARI, step of 3"]
    print_table(header, map(row, [(0.0, 0.0), (0.8, 0.0), (0.95, -0.5)]))


def dispersion(_, n_draws=50):
    """Three rates among 12 levels of 3,000 rows, under a Poisson loss."""
    level = np.arange(3000) % 12
    X, mean = pd.DataFrame({"f": pd.Categorical(level)}), np.exp(level // 4 / 2)
    cases = {
        "Poisson counts": lambda random: (random.poisson(mean), None),
        "variance 50 to 140 times the mean": lambda random: (
            random.poisson(random.gamma(1, 50 * mean)),
            None,
        ),
        "weights that sum to one": lambda random: (random.poisson(mean), random.dirichlet(np.full(3000, 5))),
        "lognormal survey weights": lambda random: (random.poisson(mean), random.lognormal(6, 1, 3000)),
    }

    def share(draw):
        samples = (draw(np.random.default_rng(seed)) for seed in range(n_draws))
        fits = (fk.FusedGLM(loss="poisson").fit(X, y, sample_weight=weights) for y, weights in samples)
        return np.mean([fit.n_clusters_ == 3 for fit in fits])

    print_table(["case", "share with three clusters"], ([name, share(draw)] for name, draw in cases.items()))


def ablations(_, n_draws=20):
    """The mean ARI with and without each stage that only serves the choice of clusters."""

    def intercepts(random):
        x, truth = random.normal(size=(100, 5)), random.integers(2, size=100)
        y = x @ random.uniform(0.5, 1, 5) + 3 * truth + random.normal(0, 0.5, 100)
        return adjusted_rand_score(truth, fk.SubgroupRegression().fit(x, y).labels_)

    def regions(random):
        places, x = random.uniform(size=(300, 2)), random.normal(size=(300, 2))
        truth = 1 * (places[:, 0] > 0.6)
        y = random.normal((2 * truth - 1) * x[:, 0] + 0.5 * x[:, 1], 0.4)
        return adjusted_rand_score(truth, fk.NetworkLasso().fit(x, y, places).labels_)

    def quantile_intercepts(random):
        x, truth = random.normal(size=(150, 2)), random.integers(2, size=150)
        y = x[:, 0] + 5 * truth + random.standard_t(4, 150) / 2
        return adjusted_rand_score(
            truth, fk.SubgroupRegression(loss=fk.losses.Quantile(0.8)).fit(x, y).labels_
        )

    def regions_with_outliers(random):
        x, time = random.normal(size=(120, 1)), np.arange(120)
        y = random.normal(x[:, 0] + 2 * (time >= 60), 0.3) + 500 * (time % 25 == 0)
        return adjusted_rand_score(time >= 60, fk.NetworkLasso(loss="huber").fit(x, y, time).labels_)

    def no_differences(graph, model):
        return (np.zeros((len(graph.edges), len(model.terms))),) * 2

    def rows():
        for draw, stage, stand_in in [
            (intercepts, "subgroup_regression._with_sharpened_start", lambda regression, y: regression),
            (regions, "network_lasso._local_differences", no_differences),
            (quantile_intercepts, "dispersion._KINKED", 1),
            (regions_with_outliers, "dispersion._GROSS", np.inf),
        ]:
            kept = np.mean([draw(np.random.default_rng(seed)) for seed in range(n_draws)])
            with mock.patch(f"fusionkit._models.regression.{stage}", stand_in):
                yield stage, kept, np.mean([draw(np.random.default_rng(seed)) for seed in range(n_draws)])

    print_table(["stage", "with it", "without it"], rows())


if __name__ == "__main__":
    run_sections(__doc__, [speed, survival, accuracy, coverage, serial, dispersion, ablations])
