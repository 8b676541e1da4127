"""The stage for norm inf under a weak penalty."""

import cvxpy as cp
import numpy as np
import pytest

import fusionkit as fk
from fusionkit._prox.backends.base import run
from fusionkit._prox.backends.frank_wolfe import FrankWolfe, suits_frank_wolfe
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.problem import ProxProblem


def random_problem(shape, gamma, norm=np.inf):
    """With ties, copies, uneven weights, and edges of radius zero."""
    rng, n = np.random.default_rng(0), shape[0]
    pairs = np.transpose(np.triu_indices(n, 1))
    edges = pairs[rng.random(len(pairs)) < 6 / n]
    X = rng.integers(6, size=shape).astype(float)
    X[edges[0, 0]] = X[edges[0, 1]]
    radii = gamma * rng.random(len(edges)) * (rng.random(len(edges)) > 0.1)
    weights = np.exp(rng.normal(size=(n, *[1] * (len(shape) - 1))))
    return ProxProblem(X, weights, (Block(0, edges, radii, norm),))


@pytest.mark.parametrize("gamma", [0.05, 2, 100])
@pytest.mark.parametrize("shape", [(25, 3), (25, 4, 5)])
def test_it_matches_cvxpy_from_an_infeasible_start(shape, gamma):
    problem = random_problem(shape, gamma)
    (block,), X = problem.blocks, problem.target.reshape(shape[0], -1)
    U = cp.Variable(X.shape)
    loss = problem.weights.ravel() @ cp.sum(cp.square(U - X), axis=1) / 2
    penalty = block.radii @ cp.max(cp.abs(U[block.edges[:, 0]] - U[block.edges[:, 1]]), axis=1)
    optimum = cp.Problem(cp.Minimize(loss + penalty)).solve("CLARABEL")

    backend = FrankWolfe(problem, (np.random.default_rng(1).normal(size=(len(block.edges), X.shape[1])),))
    certificate = run(backend, GapGoal(1e-9), 2000)
    assert GapGoal(1e-9).is_met(certificate) and certificate.objective == pytest.approx(optimum, rel=1e-6)
    assert np.all(block.dual_lengths(*backend.duals) <= block.radii * (1 + 1e-12))


def test_a_tiny_radius_keeps_its_dual_on_the_surface():
    X = np.random.default_rng(0).normal(size=(30, 5))
    graph = fk.build_graph(X)
    solution = fk.prox(X, graph, 1e-18, norm=np.inf)
    np.testing.assert_allclose(np.abs(solution.dual).sum(axis=1), 1e-18 * graph.weights, rtol=1e-12)
    assert solution.converged and solution.labels.max() == 29


def test_it_is_chosen_only_for_norm_inf_and_a_weak_penalty():
    cases = [(0.1, np.inf), (100, np.inf), (0.1, 2), (0.1, 1)]
    assert [suits_frank_wolfe(random_problem((25, 6), *case)) for case in cases] == [
        True,
        False,
        False,
        False,
    ]


def test_auto_takes_far_fewer_iterations_than_ama():
    X = np.random.default_rng(0).normal(size=(200, 12))
    graph = fk.build_graph(X)
    gamma = 0.1 / graph.weights.mean()
    auto, ama = (fk.prox(X, graph, gamma, norm=np.inf, solver=solver) for solver in ("auto", "ama"))
    assert auto.objective == pytest.approx(ama.objective, rel=1e-6) and 5 * auto.n_iter < ama.n_iter
