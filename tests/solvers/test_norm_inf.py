"""Norm inf, whose ties settle slowly."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_digits

import fusionkit as fk
from fusionkit._prox.backends import pdhg
from fusionkit._prox.block import Block
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.settings import Settings


def random_problem(shape, gamma):
    """With ties, copies, uneven weights, and edges of radius zero."""
    rng, n = np.random.default_rng(0), shape[0]
    pairs = np.transpose(np.triu_indices(n, 1))
    edges = pairs[rng.random(len(pairs)) < 6 / n]
    X = rng.integers(6, size=shape).astype(float)
    X[edges[0, 0]] = X[edges[0, 1]]
    radii = gamma * rng.random(len(edges)) * (rng.random(len(edges)) > 0.1)
    weights = np.exp(rng.normal(size=(n, *[1] * (len(shape) - 1))))
    return ProxProblem(X, weights, (Block(0, edges, radii, np.inf),))


@pytest.mark.parametrize("gamma", [0.05, 2, 100])
@pytest.mark.parametrize("shape", [(25, 3), (25, 4, 5)])
def test_it_matches_cvxpy_from_an_infeasible_start(shape, gamma):
    problem = random_problem(shape, gamma)
    (block,), X = problem.blocks, problem.target.reshape(shape[0], -1)
    U = cp.Variable(X.shape)
    loss = problem.weights.ravel() @ cp.sum(cp.square(U - X), axis=1) / 2
    penalty = block.radii @ cp.max(cp.abs(U[block.edges[:, 0]] - U[block.edges[:, 1]]), axis=1)
    optimum = cp.Problem(cp.Minimize(loss + penalty)).solve("CLARABEL")

    start = [np.random.default_rng(1).normal(size=(len(block.edges), X.shape[1]))]
    found = solve_prox(problem.target, problem.weights, [block], Settings(tol=1e-9), duals=start)
    assert found.converged and found.objective == pytest.approx(optimum, rel=1e-6)
    assert np.all(block.dual_lengths(*found.duals) <= block.radii * (1 + 1e-12))


def test_a_tiny_radius_keeps_its_dual_on_the_surface():
    X = np.random.default_rng(0).normal(size=(30, 5))
    graph = fk.build_graph(X)
    solution = fk.prox(X, graph, 1e-18, norm=np.inf)
    np.testing.assert_allclose(np.abs(solution.dual).sum(axis=1), 1e-18 * graph.weights, rtol=1e-12)
    assert solution.converged and solution.labels.max() == 29


def test_polishing_saves_iterations_and_its_point_has_the_gap_that_it_claims(monkeypatch):
    X = load_digits().data[:300]
    graph = fk.build_graph(X)
    gamma = 10 / graph.weights.mean()  # weak enough that most edges stay open, with tied entries
    polished = fk.prox(X, graph, gamma, norm=np.inf)
    monkeypatch.setattr(pdhg, "_SETTLED", -np.inf)
    plain = fk.prox(X, graph, gamma, norm=np.inf)
    assert polished.converged and plain.converged and polished.n_iter < plain.n_iter

    D, U, Z = np.subtract(*np.eye(300)[graph.edges.T]), polished.centroids, polished.dual
    objective = np.sum((U - X) ** 2) / 2 + gamma * graph.weights @ np.abs(D @ U).max(axis=1)
    lower_bound = np.sum(D @ X * Z) - np.sum((D.T @ Z) ** 2) / 2
    assert np.all(np.abs(Z).sum(axis=1) <= gamma * graph.weights * (1 + 1e-12))
    assert objective - lower_bound == pytest.approx(polished.gap, rel=1e-4)
