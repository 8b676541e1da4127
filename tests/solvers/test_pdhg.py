"""The SIMD iteration against the same steps in plain numpy, and the gap against its definition."""

from dataclasses import replace

import numpy as np
import pytest

import fusionkit as fk
from fusionkit._prox.backends import layout
from fusionkit._prox.backends.base import run
from fusionkit._prox.backends.pdhg import Pdhg
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.contraction import contract
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition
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

    arrays = layout.KernelLayout(problem, np.float64, duals)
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
    certificate = run(Pdhg(problem, problem.zero_duals(), is_safe=True), GapGoal(1e-9), 50_000)
    least = solve_prox(problem.target, problem.weights, problem.blocks, Settings("admm", 1e-8)).objective
    assert certificate.objective == pytest.approx(least, rel=1e-8)


@each_norm
@pytest.mark.parametrize("size", [0.1, 10])  # the second lies far outside the balls
def test_the_gap_holds_for_any_duals_and_any_point(norm, size):
    problem, rng = tensor_problem(norm, (2, 2, 2)), np.random.default_rng(1)
    problem = replace(problem, blocks=problem.blocks[:3], constant=5.0)
    duals = tuple(size * rng.normal(size=dual.shape) for dual in problem.zero_duals())
    found = certify(problem, duals, rng.normal(size=problem.shape))

    U, V, H, flow = found.centroids, problem.target, problem.weights, problem.flow(found.duals)
    primal = 5 + np.sum(H * (U - V) ** 2) / 2 + sum(block.penalty(U) for block in problem.blocks)
    dual = 5 + np.sum(flow * V) - np.sum(flow**2 / H) / 2
    for block, z in zip(problem.blocks, found.duals, strict=True):
        assert np.all(np.linalg.norm(z, block.dual_norm, axis=1) <= block.radii * (1 + 1e-14))
    assert (found.objective, found.gap) == pytest.approx((primal, primal - dual), rel=1e-12)


@each_norm
def test_lifted_duals_carry_the_flow_of_the_contracted_ones(norm):
    problem, rng = tensor_problem(norm, (2, 2, 2)), np.random.default_rng(1)
    blocks = [replace(b, scale=None) if norm == np.inf else b for b in problem.blocks[:3]]
    groups = Partition(tuple(np.arange(n, dtype=np.int32) % 3 for n in problem.shape))
    duals = [rng.normal(size=dual.shape) / 9 for dual in problem.zero_duals()[:3]]
    coarse, before, lift = contract(blocks, duals, groups, problem.shape)
    after = [rng.normal(size=dual.shape) for dual in before]
    for block, small, lifted, dual in zip(blocks, coarse, lift(after), after, strict=True):
        flow = groups.sum(block.flow(lifted, problem.shape))
        np.testing.assert_allclose(flow, small.flow(dual, flow.shape), atol=1e-12)
