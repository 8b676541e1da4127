"""Trend filtering: its speed beside CVXPY, its accuracy beside a smoothing spline, and its growth."""

import time

import numpy as np
from common import in_new_process, print_table, run_sections
from scipy import sparse
from scipy.linalg import eigh
from scipy.signal import lfilter

import fusionkit as fk

KNOTS = np.array([0.2, 0.45, 0.6, 0.8])
#: The order, and the trend on [0, 1].
SIGNALS = {
    "steps": (0, lambda t: np.array([0.0, 2, -1, 1, 3])[np.searchsorted(KNOTS, t)]),
    "broken line": (1, lambda t: np.interp(t, [0, *KNOTS, 1], [0, 3, -1, 2, 2, 0])),
    "Doppler": (2, lambda t: 5 * np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.1))),
    "sine": (2, lambda t: np.sin(12 * t)),
    "two slight kinks": (1, lambda t: np.interp(t, [0, 0.3, 0.72, 1], [0, 1, 0, 0.6])),
    "sine, at order 1": (1, lambda t: np.sin(12 * t)),
}


def series(n, name="broken line", seed=0):
    trend = SIGNALS[name][1](np.linspace(0, 1, n))
    return trend, trend + 0.5 * np.random.default_rng(seed).normal(size=n)


def clocked(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def speed(_):
    """Order 1 on 100,000 points, both to a relative gap of 1e-6, in CPU seconds."""
    import cvxpy as cp

    y = series(n := 100_000)[1]
    D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    fk.trend_filter(y[:100], gamma=1.0)

    def row(gamma):
        fit, ours = min((clocked(fk.trend_filter, y, gamma=gamma) for _ in range(3)), key=lambda run: run[1])
        u = cp.Variable(n)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(u - y) / 2 + gamma * cp.norm1(D @ u)))
        theirs = clocked(problem.solve, "CLARABEL", tol_gap_rel=1e-6, max_threads=1)[1]
        excess = problem.objective.value / fit.objective - 1
        return gamma, len(fit.knots), fit.converged, ours, theirs, theirs / ours, problem.status, excess

    header = ["gamma", "knots", "certified", "ours, s", "CVXPY, s", "ratio", "its status", "its excess"]
    print_table(header, map(row, [1.0, 100.0, 1e3, 1e4]))


def smoothing_spline(n):
    """The cubic smoothing spline on n even points, at the least GCV over a wide grid."""
    bends = np.diff(np.eye(n), 2, axis=0)
    overlaps = (4 * np.eye(n - 2) + np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6
    roughness, basis = eigh(bends.T @ np.linalg.solve(overlaps, bends))
    kept = 1 / (1 + np.logspace(-3, 10, 200)[:, None] * roughness.clip(0))

    def smooth(y):
        scores = np.sum(((1 - kept) * (y @ basis)) ** 2, axis=1) / (n - kept.sum(axis=1)) ** 2
        return basis @ (kept[scores.argmin()] * (y @ basis))

    return smooth


def planted(_):
    """Means over ten seeds, on 500 points with noise of 0.5. A knot is found if one lies within 1% of x."""
    smooth = smoothing_spline(n := 500)

    def draw(name, seed):
        trend, y = series(n, name, seed)
        fit = fk.trend_filter(y, SIGNALS[name][0])
        misses = np.abs(fit.knots[:, None] / (n - 1) - KNOTS).min(axis=0, initial=1)
        ours, theirs = (np.sqrt(np.mean((each - trend) ** 2)) for each in (fit.fitted, smooth(y)))
        found = np.mean(misses <= 0.01) if name in ("steps", "broken line") else np.nan
        return ours, theirs, ours < theirs, len(fit.knots), found

    rows = ((name, *np.mean([draw(name, seed) for seed in range(10)], axis=0)) for name in SIGNALS)
    print_table(["trend", "our error", "the spline's", "share won", "knots", "planted knots found"], rows)


def knots(_):
    """The number of knots that the default finds, over fifty seeds."""
    t, steps = np.linspace(0, 1, 500), SIGNALS["steps"][1]

    def normal(trend, size, correlation=0.0):
        def draw(rng):
            errors = lfilter(
                [(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=len(trend) + 50)
            )
            return trend + size * errors[50:]

        return draw

    cases = [
        ("one step in 28 points", 1, normal(np.repeat([40, 95], [17, 11]), 0.5), {}),
        ("a step of 110 and one of 4 deviations, in 60", 2, normal(np.repeat([0, 55, 53], 20), 0.5), {}),
        ("a step of 2.5 deviations every 10 points", 13, normal(np.arange(140) // 10 % 2, 0.4), {}),
        ("noise, 30 points", 0, normal(np.zeros(30), 1), {}),
        ("AR(1) noise of 0.8, 100 points", 0, normal(np.zeros(100), 1, 0.8), {}),
        ("AR(1) noise of 0.8, 500 points", 0, normal(0 * t, 1, 0.8), {}),
        ("steps in AR(1) noise of 0.6", 4, normal(steps(t), 0.5, 0.6), {}),
        ("a step in t(3) noise", 1, lambda rng: 6 * (t > 0.4) + rng.standard_t(3, 500), {}),
        (
            "a step, and tenfold noise after it",
            1,
            lambda rng: 10.0 ** (t > 0.4) * rng.normal(1, 0.15, 500),
            {},
        ),
        ("steps in counts", 4, lambda rng: rng.poisson(np.exp(steps(t))), {"loss": "poisson"}),
        ("steps in Cauchy noise", 4, lambda rng: steps(t) + rng.standard_cauchy(500) / 2, {"loss": "huber"}),
    ]

    def rows():
        for name, true, draw, options in cases:
            fits = (fk.trend_filter(draw(np.random.default_rng(seed)), 0, **options) for seed in range(50))
            counts = np.array([len(fit.knots) for fit in fits])
            yield name, true, counts.mean(), np.mean(counts == true)

    print_table(["series", "true knots", "mean found", "share exact"], rows())


def _fit(kind, n, options):
    y, options = series(n)[1], dict(options)
    if kind == "grid":
        nodes = np.arange(n).reshape(side := round(n**0.5), side)
        edges = [np.column_stack([way[:-1].ravel(), way[1:].ravel()]) for way in (nodes, nodes.T)]
        options["graph"] = fk.Graph(n, np.vstack(edges))
        y += np.outer(*[series(side)[0]] * 2).ravel() - series(n)[0]
    elif kind == "columns":
        y = np.column_stack([series(n, seed=seed)[1] for seed in range(5)])
    fk.trend_filter(np.arange(9) % 3, gamma=1.0), fk.trend_filter(np.eye(9), gamma=1.0)
    fit, seconds = clocked(fk.trend_filter, y, **options)
    return seconds, fit.converged


def growth(_):
    """CPU seconds and the peak memory of the process, at order 1, at one size and at ten times that."""
    cases = [
        ("gamma given", "line", 100_000, {"gamma": 1e4}),
        ("gamma chosen", "line", 10_000, {}),
        ("absolute loss, gamma given", "line", 10_000, {"gamma": 1e3, "loss": "absolute"}),
        ("five columns, gamma given", "columns", 10_000, {"gamma": 1e3}),
        ("square grid, gamma given", "grid", 2_500, {"gamma": 1.0}),
    ]

    def rows():
        for name, kind, n, options in cases:
            for size in (n, round((10 * n) ** 0.5) ** 2 if kind == "grid" else 10 * n):
                (seconds, converged), peak = in_new_process(_fit, kind, size, options)
                yield name, size, seconds, peak, converged

    print_table(["case", "rows", "s", "GB", "certified"], rows())


if __name__ == "__main__":
    run_sections(__doc__, [speed, planted, knots, growth])
