"""The duality gap is a true bound at any accuracy, and ``converged`` says nothing else."""

from dataclasses import dataclass

import numpy as np
import pytest
from loss_oracles import CASES, draw, least_objective, ring_graph
from marks import slow_but
from random_problems import SETTINGS, any_case, cut_short, faults, ill_case, trend_case
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

import fusionkit as fk
from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.problem import Problem
from fusionkit._path.continuation import Continuation
from fusionkit._path.pilot import joint_pilot
from fusionkit._prox.settings import Settings

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::UserWarning"
)
ENTRYWISE = [name for name, (loss, *_) in CASES.items() if isinstance(loss, fk.Loss)]


@pytest.mark.parametrize("seed", slow_but(range(40), *range(8)))
def test_the_bound_never_exceeds_cvxpy(seed):
    case = any_case(seed)
    assert [faults(case, settings) for settings in SETTINGS] == [[], [], []], case.name


@pytest.mark.parametrize("seed", slow_but(range(70), *range(8), 36, 53))
def test_the_bound_of_a_trend_never_exceeds_cvxpy_even_if_it_is_cut_short(seed):
    case = trend_case(seed)
    assert not [fault for each in (*SETTINGS, *cut_short(case, seed)) for fault in faults(case, each)], (
        case.name
    )


def test_a_multinomial_trend_is_certified_where_its_slopes_are_tiny_beside_its_counts():
    case = trend_case(385)
    assert "multinomial" in case.name and faults(case, {}) == []


def test_a_fit_near_the_edge_of_the_domain_has_finite_scales():
    case = any_case(4722)
    assert case.name.startswith("bregman+tube") and faults(case, SETTINGS[0]) == []


@pytest.mark.parametrize("seed", slow_but([312, 1101, 2213, 2358, 4030], 1101))
def test_holes_beside_endless_tails_and_free_shifts_converge(seed):
    case = any_case(seed)
    assert "holes 0.2" in case.name and case.name.startswith(("bernoulli", "multinomial"))
    assert faults(case, {}) == [], case.name


@pytest.mark.parametrize("distance", [1e3, 1e9, 1e13, 1e15])
def test_a_point_far_along_an_endless_tail_gives_a_true_bound(distance):
    rng, (loss, _, total) = np.random.default_rng(0), CASES["multinomial"]
    X, graph = rng.integers(1, 20, (6, 3)) * np.array([0.0, 1, 1]), ring_graph(6, rng)
    problem = Problem.of(loss_objective(loss, X), [graph, None], Settings())
    blocks, least = problem.blocks(0.3), least_objective(total, X, [graph, None], 0.3)
    found = problem.solve(0.3)
    for _ in range(20):
        point = found.centroids + distance * np.array([-2, 1, 1]) + rng.normal(size=X.shape)
        level = problem.objective.value(point) + blocks[0].penalty(point)
        gap = problem.objective.lower_bound(blocks, point, found.duals, np.inf).gap
        assert least - 1e-2 <= level - gap <= least + 1e-7
        assert problem.objective.rounding(point) < 1e-9


def with_wrong_cells(norm=2):
    """A Huber problem, and CVXPY's minimum at a gamma."""
    rng, (loss, _, total) = np.random.default_rng(0), CASES["huber"]
    X, graph = draw("huber", (30, 4), 0.0, rng), ring_graph(30, rng)
    X = np.where(rng.random(X.shape) < 0.08, rng.uniform(-40, 40, X.shape), X)
    problem = Problem.of(loss_objective(loss, X), [graph, None], Settings(), norm)
    return problem, lambda gamma: least_objective(total, X, [graph, None], gamma, norm=norm)


@pytest.mark.parametrize("norm", slow_but([2, 1, np.inf], 2))
@pytest.mark.parametrize("earlier", [0.45, 50.0], ids=["too many", "too few"])
def test_a_start_with_the_wrong_clusters_is_corrected(earlier, norm):
    problem, least = with_wrong_cells(norm)
    warm = problem.solve(earlier)
    found = problem.solve(1.0, warm)
    assert found.converged and found.partition.counts != warm.partition.counts != (30, None)
    assert found.objective - found.gap - 1e-5 <= least(1.0) <= found.objective + 1e-5


@pytest.mark.parametrize("forced", [False, True])
def test_a_dropped_move_forces_no_merge(forced):
    problem, least = with_wrong_cells()
    here, _ = Continuation.at(problem, None, forced=forced).move(0.2)
    here.move(3.0)
    here, between = here.move(1.0)
    _, again = here.move(3.0)
    assert between.objective == pytest.approx(least(1.0), rel=1e-5)
    assert again.objective == pytest.approx(least(3.0), rel=1e-5)


def test_a_slope_beyond_a_smooth_loss_s_range_is_repaired_like_a_flat_cell():
    huber = bind_loss(fk.losses.Huber(1.0), np.zeros((1, 4)))
    point, slopes = np.array([[0.1, 0.99, 0.99, 5.0]]), np.array([[0.1, 0.98, 1.01, 1.0]])
    assert huber.flat_part(point, slopes)(np.ones((1, 4))).tolist() == [[0, 0, 1, 1]]


def test_an_array_loss_of_ones_own_says_that_it_has_no_gap():
    class Own(fk.losses.ArrayLoss):
        def value(self, U):
            return np.sum(self.weights * (U - self.x) ** 2) / 2

        def gradient(self, U):
            return self.weights * (U - self.x)

    rng = np.random.default_rng(0)
    X, graph = draw("squared", (10, 3), 0.2, rng), ring_graph(10, rng)
    mine, twin = (fk.cluster(X, gamma=0.5, graph=graph, loss=loss) for loss in (Own(), "squared"))
    assert mine.converged and np.isnan(mine.gap)
    assert "for an ArrayLoss" in " ".join(str(mine.summary()).split())
    assert mine.objective == pytest.approx(twin.objective, rel=1e-6)


@pytest.mark.parametrize("seed", slow_but(range(30), *range(5)))
def test_badly_conditioned_regressions_converge(seed):
    case = ill_case(seed)
    assert faults(case, {}) == [], case.name


@pytest.mark.parametrize("name", ENTRYWISE)
def test_a_conjugate_is_bounded_closely_from_above(name):
    rng, loss = np.random.default_rng(0), CASES[name][0]
    X = draw(name, (4, 3), 0, rng)
    term = bind_loss(loss, X)
    U, V = (term.points * rng.uniform(0.7, 1.3, X.shape) - 0.3 * rng.random(X.shape) for _ in range(2))
    S = (term.gradient(V) + term.gradient(U)) / 2
    exact = 0
    for x, u, v, s in zip(X.ravel(), U.ravel(), V.ravel(), S.ravel(), strict=True):

        def tilted(at, x=x, s=s):
            return loss.value(np.array([x]), np.array([at]))[0] - s * at

        exact += tilted(u) - minimize_scalar(tilted, bounds=sorted([u, v]), options={"xatol": 1e-10}).fun
    assert exact - 1e-9 <= term.conjugate_gap(U, S) <= 1.3 * exact + 1e-7


def test_a_subclass_with_another_value_does_not_inherit_the_conjugate():
    @dataclass(frozen=True)
    class Halved(fk.losses.Squared):
        def value(self, x, u):
            return (x - u) ** 2 / 4 - 1

        def gradient(self, x, u):
            return (u - x) / 2

    rng = np.random.default_rng(0)
    X, graph = draw("squared", (8, 3), 0, rng), ring_graph(8, rng)
    fit, twin = fk.cluster(X, gamma=0.2, graph=graph, loss=Halved()), fk.cluster(X, gamma=0.4, graph=graph)
    assert fit.converged
    assert fit.objective - fit.gap - 1e-9 <= twin.objective / 2 - X.size <= fit.objective + 1e-9


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_check_loss_refuses_a_wrong_conjugate(factor):
    class Wrong(fk.losses.Squared):
        def conjugate(self, x, s):
            return s * x + factor * s**2 / 2

    with pytest.raises(AssertionError, match=r"Wrong\.conjugate"):
        fk.testing.check_loss(Wrong())


def test_the_duals_give_the_gap_of_a_poisson_fit_with_holes():
    rng = np.random.default_rng(0)
    X, graph = draw("poisson", (12, 3), 0.2, rng) + 1, ring_graph(12, rng)
    fit = fk.cluster(X, gamma=0.5, graph=graph, loss="poisson", max_iter=2)
    (Z,), x, seen = fit.duals, np.nan_to_num(X), ~np.isnan(X)
    assert np.all(np.linalg.norm(Z, axis=1) <= 0.5 * graph.weights * (1 + 1e-12))
    S = (np.eye(12)[graph.edges[:, 1]] - np.eye(12)[graph.edges[:, 0]]).T @ Z
    low, high = np.nanmin(X, axis=0), np.nanmax(X, axis=0)
    mean = np.where(seen, np.clip(x + S, low, high), np.where(S > 0, high, low))
    lower = np.sum(seen * mean - xlogy(x + S, mean))
    assert fit.objective - lower == pytest.approx(fit.gap, rel=1e-4, abs=1e-12)
    assert lower <= least_objective(CASES["poisson"][2], X, (graph,), 0.5)


@pytest.mark.parametrize("loss", ["poisson", "bernoulli", "huber", "multinomial"])
@pytest.mark.parametrize("gamma", [0, 0.3, np.inf])
def test_flat_tails_and_extreme_gammas_are_certified(loss, gamma):
    rng = np.random.default_rng(0)
    X = draw("bernoulli", (10, 3), 0.15, rng) * [1, 1, 0]
    fit = fk.cluster(X, gamma=gamma, graph=ring_graph(10, rng), loss=loss)
    assert fit.converged and 0 <= fit.gap <= 1e-6 * abs(fit.objective)


def test_paths_and_estimators_carry_the_gap():
    rng = np.random.default_rng(0)
    X = draw("huber", (10, 3), 0.1, rng)
    path = fk.cluster_path(X, [0.1, 0.5, 2.0], loss="huber")
    assert np.all(path.gaps <= 1e-6 * path.objectives)
    model = fk.ConvexClustering(gamma=0.5, loss="huber").fit(X)
    assert model.objective_ - model.gap_ <= path.objectives[1] and model.gap_ <= 1e-6 * model.objective_
    assert "rests on a duality gap" in " ".join(str(model.result_.summary()).split())
    concave = fk.cluster(X, gamma=0.5, loss="huber", penalty="mcp")
    assert np.isnan(concave.gap) and "first-order residual" in " ".join(str(concave.summary()).split())


def test_a_pilot_pays_for_no_certificate(monkeypatch):
    fit = fk.cluster(draw("poisson", (12, 3), 0, np.random.default_rng(0)), gamma=0.5, loss="poisson")
    monkeypatch.delattr(DataLoss, "lower_bound")
    assert joint_pilot(fit._problem, {}).counts[-1] == 1


def test_a_plugin_that_is_concave_only_at_an_outlier_claims_no_gap():
    class WideCauchy(fk.Loss):
        def value(self, x, u):
            return 50**2 / 2 * np.log1p(((u - x) / 50) ** 2)

        def gradient(self, x, u):
            return (u - x) / (1 + ((u - x) / 50) ** 2)

    rng = np.random.default_rng(0)
    X, graph = rng.normal(size=(12, 2)), ring_graph(12, rng)
    assert fk.cluster(X, gamma=5.0, graph=graph, loss=WideCauchy()).gap < 1e-4
    X[5] = 1e4
    assert np.isnan(fk.cluster(X, gamma=5.0, graph=graph, loss=WideCauchy()).gap)


def test_a_table_of_zeros_and_ones_that_is_fitted_perfectly_is_converged():
    fit = fk.bicluster(np.tile([0.0, 1.0, 1.0], (60, 1)), loss="bernoulli", effects="columns")
    assert fit.converged and fit.objective < 1e-9
