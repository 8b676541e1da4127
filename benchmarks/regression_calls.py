"""CPU seconds of every public call of the regressions and of trend_filter, on small and large inputs.

Run it with another version first on the path to compare the two. A call that a version lacks shows a dash.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import print_table, run_sections

import fusionkit as fk


def outcome(random, eta, loss):
    """An outcome for this loss, whose linear predictor is `eta`."""
    if loss == "cox":
        return np.column_stack([random.exponential(np.exp(-eta)), random.random(len(eta)) < 0.7])
    draws = {
        "poisson": lambda: random.poisson(np.exp(eta)),
        "bernoulli": lambda: 1.0 * (random.logistic(eta) > 0),
        "gamma": lambda: random.gamma(3, np.exp(eta) / 3),
    }
    return draws.get(loss, lambda: eta + 0.5 * random.standard_t(4, len(eta)))()


def tariff(n, loss):
    """Three factors of 60, 15 and 8 levels with uneven sizes, and two numbers."""
    random = np.random.default_rng(1)
    codes = {name: (k * random.random(n) ** 1.5).astype(int) for name, k in [("a", 60), ("b", 15), ("c", 8)]}
    X = pd.DataFrame({name: pd.Categorical(each, ordered=name == "c") for name, each in codes.items()})
    X["u"], X["v"] = random.normal(size=n), random.lognormal(size=n)
    eta = 0.5 * (codes["a"] % 3) + 0.6 * (codes["b"] % 2) - 0.7 * (codes["c"] > 3) + 0.3 * X.u.to_numpy()
    return fk.FusedGLM(), X, outcome(random, eta, loss)


def panel(n, loss):
    """Units of 40 rows, of three kinds."""
    random, unit = np.random.default_rng(2), np.arange(n) // 40
    X = random.normal(size=(n, 3))
    eta = (unit % 3 - 1) * X[:, 0] + 0.3 * X[:, 1] + unit % 3 / 2
    return fk.SubgroupRegression(slopes=[0]), X, outcome(random, eta, loss), unit


def mixture(n, loss):
    """Single rows, with one of two intercepts."""
    random = np.random.default_rng(3)
    X = random.normal(size=(n, 3))
    return fk.SubgroupRegression(), X, outcome(random, 0.3 * X[:, 0] + 4 * (random.random(n) < 0.4), loss)


def regions(n, loss):
    """Places on a map with three regions."""
    random = np.random.default_rng(4)
    places, X = random.random((n, 2)), random.normal(size=(n, 2))
    region = (places[:, 0] > 0.4) * (1 + (places[:, 1] > 0.5))
    return fk.NetworkLasso(), X, outcome(random, (region - 1) * X[:, 0] + region % 2, loss), places


def columns(n, loss):
    """Correlated columns, a tenth as many as the rows and at most 200, with three coefficients."""
    random, p = np.random.default_rng(5), min(n // 10, 200)
    X = random.normal(size=(n, p)) + 0.5 * random.normal(size=(n, 1))
    return fk.ClusteredLasso(), X, outcome(random, X @ (np.arange(p) % 3 - 1) * 1.5 / p**0.5, loss)


def blobs(n, loss):
    """Three groups in four features, which differ in the outcome too."""
    random, group = np.random.default_rng(6), np.arange(n) % 3
    X = random.normal(size=(n, 4)) + 5 * np.eye(4)[group]
    return fk.SupervisedClustering(), X, outcome(random, group - 1.0, loss)


def seconds(call):
    """The CPU seconds of a call and its result, or a dash and None if this version lacks it."""
    start = time.process_time()
    try:
        result = call()
    except (ValueError, TypeError, AttributeError) as error:
        print(error, file=sys.stderr)
        return "-", None
    return time.process_time() - start, result


def regression(case, n, loss):
    """A row of the table: the fit, and then what is asked of it."""
    model, X, y, *further = case(n, loss)
    model.set_params(loss=fk.losses.Quantile(0.8) if loss == "quantile" else loss)
    row, (fit, fitted) = (
        [type(model).__name__, case.__name__, loss, n],
        seconds(lambda: model.fit(X, y, *further)),
    )
    if fitted is None:
        return row + ["-"] * 6
    calls = model.refit, model.summary, lambda: model.predict(X, *further)
    return [*row, fit, *(seconds(call)[0] for call in calls), model.n_clusters_, model.converged_]


def formula(n, right):
    """A row of the table for FusedGLM on a formula."""
    _, X, y = tariff(n, "squared")
    fit, model = seconds(lambda: fk.FusedGLM.from_formula(f"y ~ {right}", X.assign(y=y)).fit())
    calls = model.refit, model.summary, lambda: model.predict(X)
    after = (seconds(call)[0] for call in calls)
    return ["FusedGLM", right, "squared", n, fit, *after, model.n_clusters_, model.converged_]


def trend(shape, n, order, loss):
    """A row of the table for the default trend of a smooth curve or of one with five knots."""
    random, t = np.random.default_rng(7), np.linspace(0, 1, n)
    eta = np.sin(9 * t) * np.exp(t) / 2
    if shape == "pieces":
        past = t[:, None] - [0.1, 0.33, 0.5, 0.7, 0.86]
        eta = (past > 0) * past**order @ [1, -2, 3, -3, 2]
        eta = eta - np.polyval(np.polyfit(t, eta, order), t)
        eta /= eta.std()
    y = outcome(random, eta, loss)
    time, fit = seconds(lambda: fk.trend_filter(y, order, loss=loss))
    return [shape, order, loss, n, time, len(fit.knots), np.std(fit.centroids - eta), fit.converged]


LOSSES = "squared", "poisson", "bernoulli", "gamma", "huber", "quantile", "cox"
FORMULAS = "a + b + c + bs(u, df=5) + np.log(v)", "a + b * u + c", "a + b:c"
HEADER = ["model", "data", "loss", "rows", "fit", "refit", "summary", "predict", "clusters", "certified"]
TREND_HEADER = ["curve", "order", "loss", "points", "seconds", "knots", "error", "certified"]


def warm_up():
    """Load the kernels and statsmodels, so that no row pays for that."""
    warnings.simplefilter("ignore")
    for case in tariff, regions, columns:
        regression(case, 200, "poisson")
    trend("smooth", 100, 1, "huber")


def small(_):
    """Each regression with each loss, on a few hundred or thousand rows."""
    warm_up()
    sizes = {tariff: 2000, panel: 2000, mixture: 300, regions: 300, columns: 300, blobs: 300}
    rows = (regression(case, n, loss) for case, n in sizes.items() for loss in LOSSES)
    print_table(HEADER, rows)
    print_table(HEADER, (formula(2000, right) for right in FORMULAS))


def large(_):
    """Each regression with a sum of squares, a likelihood and a quantile, on many rows."""
    warm_up()
    sizes = {tariff: 100_000, panel: 40_000, mixture: 10_000, regions: 10_000, columns: 10_000, blobs: 10_000}
    rows = (regression(case, n, loss) for case, n in sizes.items() for loss in ("squared", "poisson"))
    print_table(HEADER, rows)
    print_table(HEADER, (regression(case, n // 4, "quantile") for case, n in sizes.items()))
    print_table(HEADER, (formula(100_000, right) for right in FORMULAS))


def trends(_):
    """The default trend of each order: under each loss on 1,000 points, and under squares on 100,000."""
    warm_up()
    cases = [(1000, loss) for loss in ("squared", "poisson", "huber", "absolute")] + [(100_000, "squared")]
    rows = (
        trend(shape, n, order, loss)
        for n, loss in cases
        for order in range(4)
        for shape in ("smooth", "pieces")
    )
    print_table(TREND_HEADER, rows)


if __name__ == "__main__":
    run_sections(__doc__, [small, large, trends])
