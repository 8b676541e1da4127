"""The SIMD iteration against the same steps in plain numpy, and the polish against its own certificate."""

import numpy as np
import pytest

import fusionkit as fk
from fusionkit._prox.backends import layout, sieving
from fusionkit._prox.backends.base import run
from fusionkit._prox.backends.pdhg import Pdhg
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.settings import Settings

each_norm = pytest.mark.parametrize("norm", [1, 2, np.inf])


def tensor_problem(norm, degrees):
    """A scaled block on each mode, the last of them anchored too, and a weight for each entry."""
    rng, shape, blocks = np.random.default_rng(0), (7, 19, 5), []
    for mode, (n, degree) in enumerate(zip(shape, degrees, strict=True)):
        heads = rng.integers(n, size=degree * n)
        edges = np.column_stack([heads, (heads + rng.integers(1, n, len(heads))) % n])
        scale = rng.uniform(0.5, 2, np.prod(shape) // n)
        blocks.append(Block(mode, edges, rng.exponential(size=len(edges)), norm, scale=scale))
    blocks.append(Block.anchored(2, rng.normal(size=5), rng.uniform(0, 3, 5)))
    return ProxProblem(rng.normal(size=shape), rng.uniform(0.5, 2, shape), tuple(blocks))


@each_norm
@pytest.mark.parametrize("degrees", [(4, 1, 0), (1, 4, 1), (2, 2, 2)])
@pytest.mark.parametrize("shared_work", [0, np.inf])
def test_the_kernel_takes_the_stated_steps(norm, degrees, shared_work, monkeypatch):
    monkeypatch.setattr(layout, "_SHARED_WORK", shared_work)
    monkeypatch.setattr(layout, "safe_steps", lambda *arguments: arguments[-1].fill(0.01))
    problem = tensor_problem(norm, degrees)
    schedule = np.array([[0, 1, 0], [1, 0.7, 0.1], [5, 0.4, 1], [20, 0.2, 0.1], [30, 0.1, 0.1]])
    duals, point, ahead = problem.zero_duals(), problem.target, problem.target
    for sigma, alpha, theta in schedule:
        changes = (0.01 * sigma * block.differences(ahead) for block in problem.blocks)
        duals = problem.projected(tuple(map(np.add, duals, changes)))
        change = alpha * (problem.primal(duals) - point)
        point, ahead = point + change, point + (1 + theta) * change

    arrays = layout.KernelLayout(problem, np.float64)
    arrays.iterate(schedule)
    moves = arrays.first.rows(point - problem.target, linear=True)
    np.testing.assert_allclose(arrays.moves[:, : moves.shape[1]], moves[: len(arrays.moves)], atol=1e-12)


def test_the_steps_are_safe_however_uneven_the_radii():
    rng = np.random.default_rng(0)
    edges, softness = fk.build_graph(rng.normal(size=(40, 2))).edges.astype(np.int32), rng.uniform(0.1, 9, 40)
    radii, steps = np.append(0, 10 ** rng.uniform(-12, 15, len(edges) - 1)), np.empty(len(edges))
    layout.safe_steps(edges, radii, softness, 0.15, steps)
    D = (np.eye(40)[edges[:, 0]] - np.eye(40)[edges[:, 1]]) * np.sqrt(softness)
    assert steps.min() > 1e-4
    assert np.linalg.norm(np.sqrt(steps)[:, None] * D, 2) <= 1


@each_norm
def test_the_safe_steps_converge(norm):
    problem = tensor_problem(norm, (2, 2, 2))
    certificate, _ = run(Pdhg(problem, problem.zero_duals(), is_safe=True), GapGoal(1e-9), 50_000)
    least = solve_prox(problem.target, problem.weights, problem.blocks, Settings("admm", 1e-8)).objective
    assert certificate.objective == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("firm", [0.9, 1.01])  # the second merges across any edge
def test_a_polished_point_has_the_gap_that_it_claims(norm, firm, monkeypatch):
    for name, value in {"_FIRM": firm, "_COST": 0, "_OVERHEAD": 0, "_WORTHWHILE": 1}.items():
        monkeypatch.setattr(sieving, name, value)
    X = np.random.default_rng(1).normal(size=(30, 24)) + 3 * np.kron(np.eye(3), np.ones((10, 8)))
    graphs = fk.build_graph(X), fk.build_graph(X.T)
    blocks = [Block(mode, g.edges, 0.3 * norm**2 * g.weights, norm) for mode, g in enumerate(graphs)]
    problem, goal = ProxProblem(X, np.ones((1, 1)), tuple(blocks), 5.0), GapGoal(1e-7)
    backend = sieving.Polished(problem, problem.zero_duals(), Pdhg, goal)
    found, _ = run(backend, goal, 10_000)

    U, duals = found.centroids, backend.feasible_duals()
    primal = problem.loss(U) + sum(block.penalty(U) for block in blocks)
    dual = 5 + np.sum(problem.flow(duals) * X) - np.sum(problem.flow(duals) ** 2) / 2
    assert backend._polished_at and goal.is_met(found)
    assert found.objective == pytest.approx(primal, rel=1e-12)
    assert found.gap == pytest.approx(primal - dual, abs=1e-12 * primal)
