"""The GPU's operator against the CPU's, and against a duality gap computed in plain numpy."""

import math

import numpy as np
import pytest
from numba.core.config import ENABLE_CUDASIM as IS_SIMULATED

import fusionkit as fk
from fusionkit._cuda import operator, residence, segments
from fusionkit._cuda.ama import CudaAma
from fusionkit._cuda.coarsening import CudaContraction
from fusionkit._cuda.problem import CudaPartition
from fusionkit._cuda.runtime import machine, upload
from fusionkit._prox.block import Block
from fusionkit._prox.contraction import BlockContraction
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings

NORMS = [1, 2, math.inf]
ONE = np.ones(1)


def clumps(shape, seed=0):
    """Noise around two levels in each mode."""
    rng = np.random.default_rng(seed)
    levels = sum(2.0 * (index % 2) for index in np.indices(shape))
    return levels + 0.4 * rng.normal(size=shape)


def block_on(values, mode, gamma, norm, **options):
    rows = np.moveaxis(values, mode, 0).reshape(values.shape[mode], -1)
    graph = fk.build_graph(rows, n_neighbors=min(len(rows) - 1, 2 if len(rows) < 50 else 6))
    return Block(mode, graph.edges, gamma * graph.weights / graph.weights.mean(), norm, **options)


def primal_and_dual(target, weights, blocks, centroids, duals):
    """Both objectives from their definitions, after a check that the duals are feasible."""
    primal, flow, offset = np.sum(weights * (centroids - target) ** 2) / 2, np.zeros(target.shape), 0.0
    for block, dual in zip(blocks, map(np.asarray, duals), strict=True):
        slices = np.moveaxis(centroids, block.mode, 0)
        n, scale = len(slices), 1.0 if block.scale is None else block.scale
        anchors = np.outer([] if block.anchors is None else block.anchors, np.ones(dual.shape[1]))
        rows = scale * np.vstack([slices.reshape(n, -1), anchors])
        i, j = block.edges.T
        primal += block.radii @ np.linalg.norm(rows[i] - rows[j], block.norm, axis=1)
        assert np.all(np.linalg.norm(dual, block.dual_norm, axis=1) <= block.radii * (1 + 1e-13))
        sums = np.zeros(rows.shape)
        np.add.at(sums, i, scale * dual)
        np.add.at(sums, j, -scale * dual)
        flow += np.moveaxis(sums[:n].reshape(slices.shape), 0, block.mode)
        offset += np.sum(sums[n:] * anchors)
    return primal, offset + np.sum(flow * target) - np.sum(flow * flow / weights) / 2


def solve_and_check(target, weights, blocks, tol=1e-6, solver="auto", duals=None, cpu_limit=None):
    found = solve_prox(target, weights, blocks, Settings(solver, tol, device="cuda"), duals=duals)
    expected = solve_prox(target, weights, blocks, Settings(tol=tol, max_iter=cpu_limit))
    assert found.converged and (expected.converged or cpu_limit) and type(found.centroids) is np.ndarray
    primal, dual = primal_and_dual(target, weights, blocks, found.centroids, found.duals)
    rounding = 1e-12 * primal
    assert abs(found.objective - primal) <= rounding
    assert abs(found.gap - (primal - dual)) <= rounding
    assert found.gap <= tol * primal
    assert abs(found.objective - expected.objective) <= max(found.gap, expected.gap) + rounding
    return found, expected


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("n_blocks", [1, 2, 3])
def test_the_certified_objective_is_the_cpus(n_blocks, norm, sized):
    shape = sized([(8, 2), (4, 3), (3, 2, 2)], [(5000, 2), (150, 70), (30, 20, 12)])[n_blocks - 1]
    target = clumps(shape)
    # Radii grow with the dual norm of a slice of noise, so that every case fuses some of its slices.
    dual_norm = {1: math.inf, 2: 2, math.inf: 1}[norm]
    gammas = [0.3 * (target.size / n) ** (1 / dual_norm) for n in shape]
    blocks = [block_on(target, mode, gammas[mode], norm) for mode in range(n_blocks)]
    found, _ = solve_and_check(target, ONE, blocks)
    assert 1 < found.partition.counts[0] < shape[0]


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("per_cell", [False, True])
def test_uneven_weights(per_cell, norm, sized):
    target = clumps(sized((5, 3), (600, 10)))
    weights = 100 ** np.random.default_rng(1).uniform(-1, 1, target.shape if per_cell else (len(target), 1))
    # Under norm 2 the CPU stalls on such cells, so its wider gap bounds the comparison. The GPU's is exact.
    solve_and_check(target, weights, [block_on(target, 0, 0.3, norm)], cpu_limit=3000)


@pytest.mark.parametrize("norm", NORMS)
def test_rows_that_several_lanes_share(norm, sized):
    for width in sized([5], [5, 17, 333]):
        target = clumps((sized(3, 300), width))
        solve_and_check(target, ONE, [block_on(target, 0, 0.5, norm)])


def test_anchored_columns_sit_on_their_anchors_exactly(sized):
    target = clumps(sized((5, 3), (800, 9)))
    target[:, 1] = 0.1 + 0.01 * target[:, 1]
    n, p = target.shape
    sparsity = Block.anchored(1, np.full(p, 0.1), np.full(p, 0.3 * math.sqrt(n)))
    found, _ = solve_and_check(target, ONE, [block_on(target, 0, 0.3, 2), sparsity])
    assert (found.centroids == 0.1).all(axis=0).tolist() == [column == 1 for column in range(p)]


@pytest.mark.parametrize("norm", [1, 2])
def test_scaled_blocks_as_a_contraction_makes_them(norm, sized):
    target = clumps(sized((4, 3), (90, 40)))
    sizes = [np.random.default_rng(2).integers(1, 60, n) for n in target.shape]
    blocks = [block_on(target, mode, 3.0, norm, scale=sizes[1 - mode] ** (1 / norm)) for mode in (0, 1)]
    solve_and_check(target, np.outer(*sizes), blocks)


def test_it_iterates_in_single_precision_unless_the_goal_is_past_it(monkeypatch, sized):
    advance, singles = CudaAma.advance, []
    monkeypatch.setattr(CudaAma, "advance", lambda ama, n: singles.append(ama.is_single) or advance(ama, n))
    target = clumps(sized((6, 2), (3000, 2)))
    blocks = [block_on(target, 0, 0.3, 2)]
    rough, _ = solve_and_check(target, ONE, blocks, tol=1e-5)
    assert set(singles) == {True}
    found, expected = solve_and_check(target, ONE, blocks, tol=1e-11, duals=rough.duals)
    assert not singles[-1]
    np.testing.assert_array_equal(found.partition.labels[0], expected.partition.labels[0])


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_beyond_single_precision(unit):
    target = clumps((4, 2))
    solve_and_check(unit * (target + 50), ONE, [block_on(target, 0, 0.3 * unit, 2)])


@pytest.mark.parametrize("norm", NORMS)
def test_radii_of_zero_next_to_nothing_and_infinity(norm):
    target, edges = np.array([[0.0, 1], [2, 5], [7, 3], [9, 9]]), [(0, 1), (1, 2), (2, 3)]
    block = Block(0, edges, np.array([math.inf, 0.0, 1e-20]), norm)
    found = solve_prox(target, ONE, [block], Settings(device="cuda"))
    assert found.converged and found.partition.labels[0].tolist() == [0, 0, 1, 2]
    np.testing.assert_allclose(found.centroids, [[1, 3], [1, 3], [7, 3], [9, 9]], atol=1e-12)


def test_blocks_with_no_edges():
    target, empty = clumps((4, 2)), Block(1, np.empty((0, 2)), np.empty(0))
    solve_and_check(target, ONE, [block_on(target, 0, 0.3, 2), empty])
    alone = solve_prox(target, ONE, [empty], Settings(device="cuda"))
    np.testing.assert_array_equal(alone.centroids, target)


def test_a_hub_is_summed_as_a_tree(monkeypatch, sized):
    monkeypatch.setattr(segments, "LONGEST_RUN", sized(2, segments.LONGEST_RUN))
    n = sized(7, 20_000)
    target = clumps((n, 2))
    spokes = np.column_stack([np.full(n - 1, 3), np.delete(np.arange(n), 3)])
    weights = np.where(np.arange(n) == 3, n, 1.0)[:, None]
    found, _ = solve_and_check(target, weights, [Block(0, spokes, np.full(n - 1, 1.0))])
    assert len(found.duals[0].residence.incidence.levels) == 3


def test_sieving_saves_iterations_on_long_clusters(monkeypatch, sized):
    monkeypatch.setattr(operator.CudaSieved, "overhead", 0)
    monkeypatch.setattr(operator.CudaSieved, "least_wait", sized(10, 100))
    monkeypatch.setattr("fusionkit._prox.backends.sieving._ROUTING", sized(10, 30))
    n = sized(24, 2000)
    chain = Block(0, np.arange(n - 1)[:, None] + [0, 1], np.full(n - 1, n * 0.2))
    target = np.linspace(0, 1, n)[:, None]
    lift, lifts = CudaContraction.lift, []
    monkeypatch.setattr(CudaContraction, "lift", lambda *given: lifts.append(None) or lift(*given))
    sieved, _ = solve_and_check(target, ONE, [chain])
    assert lifts
    if not IS_SIMULATED:  # a chain that the simulator can afford is too short to gain
        assert sieved.n_iter < solve_and_check(target, ONE, [chain], solver="ama")[0].n_iter / 2


def test_a_contraction_carries_duals_both_ways_as_on_the_cpu(sized):
    target, rng = clumps(sized((12, 2), (5000, 3))), np.random.default_rng(3)
    block, labels = block_on(target, 0, 1.0, 2), rng.permutation(len(target)).astype(np.int32) % 4
    dual = rng.normal(size=(len(block.edges), target.shape[1])) * block.radii[:, None] / 3
    expected = BlockContraction.of(block, Partition((labels, None)), target.shape)
    twin = residence.Residence.of(upload(block.edges), len(target), may_reorder=False).block(block)
    found = CudaContraction.of(twin, CudaPartition((upload(labels), None)), target.shape)
    order = np.lexsort(expected.coarse.edges.T[::-1])
    np.testing.assert_array_equal(machine.to_host(found.coarse.edges), expected.coarse.edges[order])
    np.testing.assert_allclose(machine.to_host(found.coarse.radii), expected.coarse.radii[order])
    before, lifted = expected.restrict(dual), upload(dual)
    np.testing.assert_allclose(machine.to_host(found.restrict(lifted)), before[order])
    lifted = found.lift(lifted, upload(before[order]), upload(1.5 * before[order]))
    np.testing.assert_allclose(machine.to_host(lifted), expected.lift(dual, before, 1.5 * before), atol=1e-12)


def test_the_order_on_the_device_never_shows(monkeypatch, sized):
    monkeypatch.setattr(residence, "ORDERED_FROM_ROWS", 0)
    monkeypatch.setattr("fusionkit._cuda.coarsening._FEW_GROUPS", 1)
    target = clumps(sized((9, 2), (3000, 2)))
    weights, blocks = np.linspace(1, 2, len(target))[:, None], [block_on(target, 0, 0.4, 2)]
    found, expected = solve_and_check(target, weights, blocks, tol=1e-11)
    order = machine.to_host(found.duals[0].residence.row_order)
    assert np.any(np.diff(order) < 0)
    labels = found.partition.labels[0]
    firsts = np.unique(labels, return_index=True)[1]
    assert np.all(np.diff(firsts) > 0) and len(firsts) == len(np.unique(found.centroids, axis=0)) < len(
        labels
    )
    np.testing.assert_array_equal(found.centroids[firsts][labels], found.centroids)
    warm, _ = solve_and_check(target, weights, blocks, duals=expected.duals)
    assert warm.n_iter < found.n_iter and warm.gap <= 1e-7 * warm.objective


def test_a_solve_can_be_repeated_to_the_last_bit(sized):
    target = clumps(sized((6, 2), (250_000, 2)))
    blocks, settings = [block_on(target, 0, 0.5, 2)], Settings(device="cuda")
    first, second = (solve_prox(target, ONE, blocks, settings) for _ in range(2))
    np.testing.assert_array_equal(first.centroids, second.centroids)
    np.testing.assert_array_equal(np.asarray(first.duals[0]), np.asarray(second.duals[0]))


def test_a_problem_too_large_for_the_card_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "memory_size", lambda: 1000)
    target = clumps((8, 2))
    with pytest.raises(ValueError, match=r"needs about .* GB on the GPU.*device='cpu'"):
        solve_prox(target, ONE, [block_on(target, 0, 0.3, 2)], Settings(device="cuda"))
