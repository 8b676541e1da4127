"""Trend filtering, against CVXPY, closed forms and planted knots."""

import datetime

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from marks import each_seed, slow_but
from random_problems import divided_differences, graph_differences
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

import fusionkit as fk


class Tube(fk.Loss):
    """A plugin with two kinks, neither of them at the data."""

    def value(self, x, u):
        return np.maximum(np.abs(x - u) - 0.2, 0)

    def gradient(self, x, u):
        return np.sign(u - x) * (np.abs(x - u) > 0.2)


def noisy(mean, rng):
    return mean + 0.3 * rng.standard_t(3, mean.shape)


#: The loss, a draw about a trend, and the loss of each cell in CVXPY.
LOSSES = {
    "squared": ("squared", noisy, lambda y, u: cp.square(y - u) / 2),
    "huber": (fk.losses.Huber(0.3), noisy, lambda y, u: cp.huber(y - u, 0.3) / 2),
    "absolute": ("absolute", noisy, lambda y, u: cp.abs(y - u)),
    "quantile": (fk.losses.Quantile(0.8), noisy, lambda y, u: cp.maximum(0.8 * (y - u), 0.2 * (u - y))),
    "tube": (Tube(), noisy, lambda y, u: cp.pos(cp.abs(y - u) - 0.2)),
    "poisson": ("poisson", lambda f, rng: rng.poisson(np.exp(f)), lambda y, u: cp.exp(u) - cp.multiply(y, u)),
    "bernoulli": (
        "bernoulli",
        lambda f, rng: rng.random(f.shape) < 0.5 + f / 5,
        lambda y, u: cp.logistic(u) - cp.multiply(y, u),
    ),
}


def assert_optimal(fit, total_loss, matrix, nodes):
    U = cp.Variable((matrix.shape[1], np.reshape(fit.centroids, (len(nodes), -1)).shape[1]))
    objective = total_loss(U[nodes]) + fit.gamma * cp.sum(cp.norm(matrix @ U, 2, axis=1))
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    least, ours = objective.value, np.zeros(U.shape)
    ours[nodes] = np.reshape(fit.centroids, (len(nodes), -1))
    U.value = ours
    assert fit.converged and 0 <= fit.gap <= 1e-6 * abs(fit.objective)
    assert fit.objective == pytest.approx(objective.value, rel=1e-9)
    assert fit.objective == pytest.approx(least, rel=1e-6)
    assert fit.objective - fit.gap <= least + 1e-11 * abs(least)


def draw(name, trend, rng):
    loss, sample, cell_loss = LOSSES[name]
    y = np.where(rng.random(trend.shape) < 0.15, np.nan, sample(trend, rng))
    weights, at = rng.uniform(0.5, 2, len(y)), np.nonzero(~np.isnan(y))
    return loss, y, weights, lambda U: weights[at[0]] @ cell_loss(y[at], U[at])


def broken_line(seed, n=300):
    trend = np.interp(np.arange(n), [0, n // 3, 2 * n // 3, n - 1], [0, 5, 1, 3])
    return trend, trend + 0.3 * np.random.default_rng(seed).normal(size=n)


def grid(side):
    nodes = np.arange(side**2).reshape(side, side)
    return np.vstack([np.column_stack([way[:-1].ravel(), way[1:].ravel()]) for way in (nodes, nodes.T)])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("width", slow_but([1, 3], 1))
@pytest.mark.parametrize("order", slow_but(range(4), 1, 2))
@pytest.mark.parametrize("name", LOSSES)
def test_it_matches_cvxpy_on_tied_unsorted_weighted_rows_with_holes(name, order, width):
    rng = np.random.default_rng(order)
    x = rng.choice(np.cumsum(rng.uniform(0.3, 2, 40)), 60)
    loss, y, weights, total = draw(name, np.sin(x[:, None] / 5 + np.arange(width)), rng)
    fit = fk.trend_filter(y, order, x=x, gamma=1.5, loss=loss, sample_weight=weights)
    places, nodes = np.unique(x, return_inverse=True)
    assert_optimal(fit, total, divided_differences(places, order), nodes)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("order", slow_but(range(4), 1, 2))
@pytest.mark.parametrize(("name", "width"), [("squared", 1), ("absolute", 2), ("poisson", 1)])
def test_it_matches_cvxpy_on_a_weighted_graph(name, width, order):
    rng = np.random.default_rng(order)
    graph = fk.Graph(36, grid(6), rng.uniform(0.5, 2, 60))
    loss, y, weights, total = draw(name, np.sin(np.arange(36)[:, None] / 8 + np.arange(width)), rng)
    fit = fk.trend_filter(y, order, graph=graph, gamma=0.2, loss=loss, sample_weight=weights)
    matrix = graph_differences(graph, order)
    assert_optimal(fit, total, matrix, np.arange(36))
    is_knot = np.abs(matrix @ fit.centroids).max(axis=1) > 1e-9
    assert np.array_equal(fit.knots, np.flatnonzero(is_knot) if order % 2 else graph.edges[is_knot])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_it_matches_cvxpy_on_shares():
    counts = np.random.default_rng(0).poisson(5 * np.exp(np.sin(np.arange(30)[:, None] / 5 + np.arange(3))))

    def total(U):
        return counts.sum(axis=1) @ cp.log_sum_exp(U, axis=1) - cp.sum(cp.multiply(counts, U))

    fit = fk.trend_filter(counts, gamma=3.0, loss="multinomial")
    assert_optimal(fit, total, np.diff(np.eye(30), 2, axis=0), np.arange(30))
    assert np.allclose(fit.fitted.sum(axis=1), counts.sum(axis=1))


def test_order_zero_is_the_fused_lasso_on_a_chain():
    y = np.random.default_rng(0).normal(size=(80, 2)).cumsum(axis=0)
    chain = fk.prox(y, fk.Graph(80, [(i, i + 1) for i in range(79)]), 3.0, tol=1e-12)
    fit = fk.trend_filter(y, 0, gamma=3.0)
    assert np.allclose(fit.fitted, chain.centroids, atol=1e-5)
    assert np.array_equal(fit.knots, 1 + np.flatnonzero(np.diff(chain.labels)))


@pytest.mark.parametrize("gamma", [1e9, np.inf])
@pytest.mark.parametrize("order", range(1, 5))
def test_a_large_gamma_gives_the_polynomial_of_least_squares(order, gamma):
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    fit = fk.trend_filter(y, order, x=x, gamma=gamma)
    assert np.allclose(fit.fitted, np.polynomial.Polynomial.fit(x, y, order)(x), atol=1e-6)
    assert fit.converged and not len(fit.knots)


def test_without_knots_it_is_a_glm_and_without_a_penalty_the_data():
    x, rng = np.arange(50.0), np.random.default_rng(0)
    counts = rng.poisson((exposure := rng.uniform(1, 9, 50)) * np.exp(x / 30))
    glm = sm.GLM(counts, sm.add_constant(x), sm.families.Poisson(), exposure=exposure).fit()
    fit = fk.trend_filter(counts, gamma=np.inf, loss=fk.losses.Poisson(offset=np.log(exposure)))
    assert np.allclose(fit.fitted, glm.fittedvalues)
    for loss in ("squared", "absolute", "poisson"):
        assert np.allclose(fk.trend_filter(counts, 2, gamma=0, loss=loss).fitted, counts, atol=1e-5)


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute"])
def test_an_early_stop_warns_and_its_gap_is_still_a_bound(loss):
    y = broken_line(0, 90)[1]
    least = fk.trend_filter(y, gamma=5.0, loss=loss).objective
    for max_iter in (1, 3, 5):
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            fit = fk.trend_filter(y, gamma=5.0, loss=loss, max_iter=max_iter)
        assert not fit.converged and fit.objective - fit.gap <= least <= fit.objective


def test_a_bernoulli_trend_has_a_true_bound_after_any_number_of_steps():
    y, u = np.array([1, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1, 1, 1]), cp.Variable(16)
    least = cp.Problem(cp.Minimize(cp.sum(cp.logistic(u)) - y @ u + 0.01 * cp.norm1(cp.diff(u, 4)))).solve()
    for max_iter in range(1, 13):
        with pytest.warns(ConvergenceWarning):
            fit = fk.trend_filter(y, 3, gamma=0.01, loss="bernoulli", max_iter=max_iter)
        assert fit.objective - fit.gap <= least + 1e-7


@pytest.mark.parametrize("gamma", [0.1, 1.0])
@pytest.mark.parametrize("order", slow_but(range(3), 0))
def test_a_loss_whose_curvature_is_infinite_at_the_data_converges(order, gamma):
    class Power(fk.Loss):
        def value(self, x, u):
            return np.abs(x - u) ** 1.5

        def gradient(self, x, u):
            return 1.5 * np.sign(u - x) * np.abs(x - u) ** 0.5

    y = np.repeat([0, 3, 1.0], 100) + np.random.default_rng(0).normal(size=300)
    fit, matrix = (
        fk.trend_filter(y, order, gamma=gamma, loss=Power()),
        np.diff(np.eye(300), order + 1, axis=0),
    )
    assert_optimal(fit, lambda U: cp.sum(cp.abs(y - U[:, 0]) ** 1.5), matrix, np.arange(300))


@pytest.mark.slow
def test_near_ties_at_a_high_order_are_named_and_do_not_stop_the_default():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=2000)
    y = np.sin(x) + 0.3 * rng.normal(size=2000)
    with pytest.warns(ConvergenceWarning, match="of the mean step apart"):
        fk.trend_filter(y, 3, x=x, gamma=100.0)
    fit = fk.trend_filter(y, 3, x=x)
    assert fit.converged and np.std(fit.fitted - np.sin(x)) < 0.05


@each_seed(5)
def test_the_default_steps_are_the_means_of_their_pieces_and_a_large_one_hides_no_small_one(seed):
    y = np.repeat([40, 95, 92], [17, 21, 22]) + np.random.default_rng(seed).normal(0, 0.5, 60)
    fit = fk.trend_filter(y, 0)
    assert fit.knots.tolist() == [17, 38]
    assert np.allclose(fit.fitted, np.concatenate([0 * part + part.mean() for part in np.split(y, [17, 38])]))


@pytest.mark.parametrize("order", slow_but(range(4), 1))
@pytest.mark.parametrize("name", LOSSES)
def test_the_default_fit_is_the_best_spline_with_its_knots(name, order):
    rng = np.random.default_rng(order)
    x = rng.choice(np.linspace(0, 1, 150), 200)
    loss, y, weights, total = draw(name, 2 * np.sin(9 * x[:, None] + np.arange(2)), rng)
    fit = fk.trend_filter(y, order, x=x, loss=loss, sample_weight=weights)
    past = x[:, None] - fit.knots
    basis = np.linalg.qr(np.hstack([np.vander(x, order + 1), (past >= 0) * past**order]))[0]
    U = basis @ cp.Variable((basis.shape[1], 2))
    least = cp.Problem(cp.Minimize(total(U))).solve("CLARABEL")
    assert fit.converged and len(fit.knots) and fit.objective == pytest.approx(least, rel=1e-6)
    assert total(cp.Constant(fit.centroids)).value == pytest.approx(fit.objective, rel=1e-9)
    assert np.allclose(basis @ (basis.T @ fit.centroids), fit.centroids, atol=1e-6)


@pytest.mark.slow
def test_the_default_fit_of_shares_has_the_shares_of_each_piece():
    chances = np.repeat([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]], 30, axis=0)
    n_exact = 0
    for seed in range(8):
        counts = np.random.default_rng(seed).multinomial(50, chances)
        fit = fk.trend_filter(counts, 0, loss="multinomial")
        means = [0 * part + part.mean(axis=0) for part in np.split(counts, fit.knots)]
        assert fit.converged and 30 in fit.knots and np.allclose(fit.fitted, np.vstack(means))
        n_exact += len(fit.knots) == 1
    assert n_exact >= 7


def test_the_default_fit_on_a_graph_has_the_mean_of_each_region():
    is_top = np.arange(225) < 90
    y = 2 * is_top + np.random.default_rng(0).normal(0, 0.4, 225)
    fit = fk.trend_filter(y, 0, graph=fk.Graph(225, grid(15)))
    assert len(fit.knots) == 15
    assert np.allclose(fit.fitted, np.where(is_top, y[is_top].mean(), y[~is_top].mean()), atol=1e-3)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("order", slow_but(range(3), 1))
def test_a_series_without_noise_has_its_one_knot(order, loss):
    past = np.arange(50.0) - 20
    fit = fk.trend_filter(y := (past >= 0) * past**order, order, loss=loss)
    assert fit.knots.tolist() == [20] and np.allclose(fit.fitted, y)


@pytest.mark.slow
def test_lasting_errors_overdispersion_and_the_unit_of_weights_make_no_knots():
    def count(y, **options):
        return len(fk.trend_filter(y, 0, **options).knots)

    rngs, mean = [np.random.default_rng(seed) for seed in range(10)], np.repeat([40, 120], 150)
    assert sum(count(lfilter([1], [1, -0.7], rng.normal(size=500))) > 0 for rng in rngs) <= 1
    counts = [rng.poisson(rng.gamma(mean / 20, 20)) for rng in rngs]
    assert sum(count(y, loss="poisson") != 1 for y in counts) <= 1
    assert {
        count(counts[0], loss="poisson", sample_weight=np.full(300, unit)) for unit in (1e-4, 1, 1e4)
    } == {1}


@pytest.mark.slow
def test_heavy_tails_and_uneven_noise_make_no_knots():
    rngs, late = [np.random.default_rng(seed) for seed in range(10)], np.arange(400) > 170
    for draw in (
        lambda rng: rng.standard_t(3, 400) + 6 * late,
        lambda rng: 10.0**late * rng.normal(1, 0.15, 400),
    ):
        assert sum(len(fk.trend_filter(draw(rng), 0).knots) != 1 for rng in rngs) <= 1


@pytest.mark.parametrize("n", [2, 50])
def test_a_series_with_no_minimiser_converges(n):
    fit = fk.trend_filter(np.zeros(n), loss="bernoulli")
    assert fit.converged and fit.fitted.max() < 1e-9


@each_seed(5)
def test_it_finds_planted_knots(seed):
    trend, y = broken_line(seed)
    fit = fk.trend_filter(y)
    assert np.abs(fit.knots[:, None] - [100, 200]).min(axis=0).max() <= 4 and len(fit.knots) == 2
    assert np.std(fit.fitted - trend) < 0.09


@pytest.mark.slow
def test_a_smooth_curve_gets_enough_knots_and_a_broken_line_no_more_than_its_own():
    t, errors, counts = np.linspace(0, 1, 500), [], []
    for seed in range(10):
        noise = 0.5 * np.random.default_rng(seed).normal(size=500)
        errors.append(np.std(fk.trend_filter(np.sin(12 * t) + noise).fitted - np.sin(12 * t)))
        counts.append(len(fk.trend_filter(np.interp(t, [0, 0.3, 0.72, 1], [0, 1, 0, 0.6]) + noise).knots))
    assert np.mean(errors) < 0.09 and counts.count(2) >= 9


@pytest.mark.parametrize("order", slow_but(range(3), 1))
def test_long_pieces_without_noise_have_their_one_knot(order):
    past = np.arange(2000.0) - 777
    fit = fk.trend_filter(y := (past >= 0) * past**order, order)
    assert fit.knots.tolist() == [777] and np.allclose(fit.fitted, y, atol=1e-6 * y.max())


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "absolute", sm.robust.norms.TukeyBiweight()])
def test_a_robust_loss_passes_over_outliers_smaller_than_the_trend_and_gross_ones(loss):
    trend, y = broken_line(0)
    y, trend = y + np.arange(300), trend + np.arange(300)
    y[5::13] += 20
    y[50] = 1e9
    assert np.sqrt(np.mean((fk.trend_filter(y, loss=loss).fitted - trend) ** 2)) < 0.15


@pytest.mark.slow
def test_it_chooses_well_for_zeros_and_ones_and_on_a_graph():
    rng, chances = np.random.default_rng(0), 1 / (1 + np.exp(2.5 - broken_line(0)[0]))
    assert np.std(fk.trend_filter(rng.random(300) < chances, loss="bernoulli").fitted - chances) < 0.12
    bump = 3 * np.exp(-np.sum((np.indices((15, 15)) - 6) ** 2, axis=0) / 25).ravel()
    assert (
        np.std(fk.trend_filter(bump + rng.normal(0, 0.5, 225), graph=fk.Graph(225, grid(15))).fitted - bump)
        < 0.25
    )


@pytest.mark.parametrize("loss", slow_but(["squared", "absolute"], "squared"))
def test_units_offsets_and_the_order_of_rows_change_nothing(loss):
    y, x, shuffled = broken_line(1, 60)[1], np.arange(60) // 2, np.random.default_rng(0).permutation(60)
    fit = fk.trend_filter(y, x=x, loss=loss)
    moved = fk.trend_filter(1e9 + y[shuffled], x=10**18 + x[shuffled], loss=loss)
    assert np.allclose(moved.fitted - 1e9, fit.fitted[shuffled], atol=1e-3)
    assert np.array_equal(moved.knots - 10**18, fit.knots)
    for unit in (2.0**-400, 2.0**400):
        assert np.allclose(
            fk.trend_filter(unit * y, x=x / 2.0**70, loss=loss).fitted / unit, fit.fitted, atol=1e-4
        )


def test_a_gap_takes_the_plainest_path_and_rounding_parts_no_ties():
    y = [np.nan, 1, 2, np.nan, np.nan, 2, 1, np.nan]
    assert np.allclose(fk.trend_filter(y, gamma=1e-9).fitted, [0, 1, 2, 2, 2, 2, 1, 0])
    assert fk.trend_filter([0, 0, np.nan, np.nan, 4, 4], 0, gamma=0.1).knots.tolist() == [4]
    assert np.allclose(fk.trend_filter([0, 1, 3, 0], x=[0, 0.3, 0.1 + 0.2, 1], gamma=0).fitted, [0, 2, 2, 0])


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_shortest_series_are_their_own_trend(loss):
    for y in ([3.0], [0.01, 0.02], [2.0, 2.0, 2.0]):
        assert np.allclose(fk.trend_filter(y, loss=loss).fitted, y)


def test_the_nile_drops_once():
    nile = sm.datasets.nile.load_pandas().data.set_index("year")["volume"]
    fit = fk.trend_filter(nile, 0)
    assert (
        fit.knots.tolist() == [1899] and fit.fitted.index.equals(nile.index) and fit.fitted.name == "volume"
    )
    assert "1899" in fit.summary() and "1 knot," in repr(fit)


def test_times_count_in_days_and_come_back_as_they_were():
    days = np.array([0, 1, 3, 4, 8, 9, 10, 15])
    frame = pd.DataFrame({"a$": np.abs(days - 8.0), "<b>": -np.abs(days - 8.0)}, index=list("stuvwxyz"))
    plain, dates = (
        fk.trend_filter(frame, x=days, gamma=0.01),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
    )
    python_dates = [datetime.date(2020, 1, 1 + day) for day in days]
    for x in (
        dates,
        dates.tz_localize("Asia/Tokyo"),
        dates.to_period("D"),
        dates - dates[0],
        dates.values,
        python_dates,
    ):
        fit = fk.trend_filter(frame, x=x, gamma=0.01)
        pd.testing.assert_frame_equal(fit.fitted, plain.fitted)
        assert (
            list(fit.knots) == [x[4]]
            and "<b>Tr" in fit.summary().as_html()
            and "&lt;b&gt;" in fit._repr_html_()
        )
        ax = fit.plot()
        ax.figure.canvas.draw()
        assert np.array_equal(ax.lines[0].get_ydata(), fit.fitted["a$"]) and len(ax.lines[1].get_ydata()) == 1
        plt.close(ax.figure)
    by_name = fk.trend_filter(frame, x=pd.Series(days, frame.index)[::-1], gamma=0.01)
    pd.testing.assert_frame_equal(by_name.fitted, plain.fitted)
    with pytest.warns(UserWarning, match=r"pass x=y\.index"):
        fk.trend_filter(frame.set_axis(dates), gamma=1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": -1}, "order must be an integer >= 0"),
        ({"gamma": -1.0}, "gamma must be"),
        ({"x": [1, 2, 3]}, "each of the 4 rows of y, not 3"),
        ({"x": [1, 2, np.nan, 4]}, "x must have no missing value"),
        ({"x": pd.to_datetime(["2020", None, "2022", "2023"])}, "x must have no missing value"),
        ({"x": ["2020-01-01"] * 4}, "to_datetime"),
        ({"x": np.eye(4)}, "pass graph="),
        ({"x": range(4), "graph": np.ones((4, 4))}, "not both"),
        ({"graph": fk.Graph(5, [(0, 1)])}, "5 nodes"),
        ({"graph": fk.Graph(4, [(0, 1), (1, 3)])}, "links row 2 to no value"),
        ({"order": 3}, "4 or more distinct positions, but y has 3"),
        ({"loss": "bernoulli"}, "row 1"),
        ({"y": [0, 1e200, 0]}, "Rescale"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fk.trend_filter(**({"y": [0, 2, np.nan, 1]} | options))


def test_a_size_past_the_memory_is_refused():
    with pytest.raises(ValueError, match="fewer columns"):
        fk.trend_filter(np.random.default_rng(0).normal(size=(6, 20_000)), gamma=1.0)


@pytest.mark.parametrize("gamma", [0.01, 1.0, 10.0])
def test_long_runs_of_zeros_and_ones_are_certified(gamma):
    t = np.arange(300)
    for y, loss in [(t == 100, "poisson"), ((t > 100) & (t < 130), "bernoulli"), (t > 150, "bernoulli")]:
        fit = fk.trend_filter(y, gamma=gamma, loss=loss)
        assert fit.converged and fit.fitted.sum() == pytest.approx(y.sum(), rel=1e-6)


@pytest.mark.parametrize("loss", ["huber", "row_slack"])
def test_a_robust_loss_is_certified_under_next_to_no_penalty(loss):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((200, 2)) < 0.1, np.nan, noisy(2 * np.sin(np.indices((200, 2))[0] / 20), rng))
    for gamma in (0, 1e-5):
        assert np.nanmax(np.abs(fk.trend_filter(y, gamma=gamma, loss=loss).fitted - y)) < 1e-3


def test_a_series_in_a_row_and_positions_in_place_of_the_order_are_named():
    with pytest.warns(UserWarning, match="one row"):
        fk.trend_filter([[0, 3, 1, 2]], gamma=1)
    with pytest.raises(TypeError, match="by name"):
        fk.trend_filter([0, 3, 1, 2], [0, 1, 2, 4])
