"""Forests: the exact program, sieving along them, and the heaviest one of a graph."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

import fusionkit as fk
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.settings import Settings


def random_forest(n, reach, rng):
    """Each node hangs from one of the ``reach`` before it. A few edges are cut, and the nodes shuffled."""
    nodes = np.arange(1, n)
    edges = np.column_stack([nodes, np.maximum(nodes - rng.integers(1, reach + 1, n - 1), 0)])
    return rng.permutation(n)[edges[rng.random(n - 1) > 0.01]]


def chain(n):
    return fk.Graph(n, np.column_stack([np.arange(n - 1), np.arange(1, n)]))


@pytest.mark.parametrize("gamma", [0.1, 3, 100])
@pytest.mark.parametrize("reach", [1, 4, 1000])
def test_norm_1_on_a_forest_is_solved_exactly_in_one_pass(reach, gamma):
    rng = np.random.default_rng(reach)
    V, H = rng.integers(5, size=(3, 250)), np.exp(2 * rng.normal(size=(3, 250)))
    edges = random_forest(250, reach, rng)
    radii = gamma * rng.random(len(edges)) * (rng.random(len(edges)) > 0.05)
    U = cp.Variable(V.shape)
    penalty = radii @ cp.norm(U[:, edges[:, 0]] - U[:, edges[:, 1]], 1, axis=0)
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.multiply(H, cp.square(U - V))) / 2 + penalty)).solve(
        "CLARABEL"
    )
    solution = solve_prox(V, H, [Block(1, edges, radii, 1)], Settings(tol=1e-12))
    assert solution.converged and solution.n_iter == 1
    assert solution.objective == pytest.approx(optimum, rel=1e-6)


def test_a_gross_outlier_on_a_chain_moves_the_rest_as_a_near_one_does():
    x = np.random.default_rng(0).normal(size=300)
    near, far = (fk.prox(np.r_[x, last], chain(301), 2.0, tol=1e-10) for last in (100, 1e12))
    np.testing.assert_allclose(far.centroids[:-1], near.centroids[:-1], atol=1e-4)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_long_chain_fuses_to_its_closed_form_in_far_fewer_steps_than_its_length(columns):
    n = 20_000
    X = np.repeat([[0.0], [100.0]], n // 2, axis=0) * np.ones(columns)
    for gamma, shift in [(1e5, 10 / np.sqrt(columns)), (np.inf, 50)]:
        solution = fk.prox(X, chain(n), gamma, max_iter=n // 20)
        np.testing.assert_allclose(solution.centroids, np.abs(X - shift), rtol=1e-3)


def test_a_long_ring_fuses_whole_in_far_fewer_steps_than_its_length():
    n = 20_000
    X, ring = np.repeat([0.0, 100.0], n // 2), fk.Graph(n, np.vstack([chain(n).edges, [0, n - 1]]))
    np.testing.assert_allclose(fk.prox(X, ring, 1e9, max_iter=n // 20).centroids, 50, rtol=1e-3)


def test_the_forest_is_the_heaviest_and_its_flows_carry_the_residual():
    rng = np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(60, 1))
    edges = pairs[rng.random(len(pairs)) < 0.08]
    block, allowed = Block(0, edges, rng.integers(1, 4, len(edges))), rng.random(len(edges)) < 0.5
    forest = Forest(block, 60, allowed)
    expected = minimum_spanning_tree(sparse.csr_array((-block.radii[allowed], edges[allowed].T), (60, 60)))
    assert allowed[forest.edges].all() and len(forest.edges) == expected.nnz
    assert block.radii[forest.edges].sum() == -expected.sum()
    residual = rng.normal(size=(60, 2))
    rest = forest.route(residual, dual := np.zeros((len(edges), 2)))
    np.testing.assert_allclose(block.flow(dual, residual.shape) + rest, residual, atol=1e-12)
    np.testing.assert_array_equal(*rest[edges[allowed].T])
