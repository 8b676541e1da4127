"""Solve in units that are near one, so that no square overflows, and answer in the caller's."""

import math
from collections.abc import Callable

import numpy as np

from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.fusion import pinned
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: No optimal flow comes near this, so a larger radius, or an infinite one, changes nothing.
LARGEST_RADIUS = 1e15


def solve_rescaled(
    given: ProxProblem,
    duals: Duals | None,
    settings: Settings,
    gap: float | None,
    solve: Callable[[ProxProblem, Duals, GapGoal, Settings], Solution],
) -> Solution:
    """Return the solution of ``given``, which ``solve`` finds for ``(U - origin) / length``.

    The length and the weights' unit are powers of two, so that rescaling rounds nothing. ``gap``, if given,
    is an absolute goal. The result's arrays lie on the device that holds those of ``given``.
    """
    origin = _origin(given)
    target = given.target - origin
    anchors = (block.anchors - origin.item() for block in given.blocks if block.anchors is not None)
    length = _power_of_two(max(float(np.abs(values).max()) for values in (target, *anchors)))
    mass = _power_of_two(float(given.weights.max()))
    force = length * mass  # the unit of radii and duals
    blocks = tuple(
        block.in_units(np.minimum(block.radii, LARGEST_RADIUS * force) / force, origin, length)
        for block in given.blocks
    )
    target /= length
    problem = type(given)(target, given.weights / mass, blocks, given.constant / force / length)
    goal = GapGoal(settings.tol, None if gap is None else gap / force / length)
    if not any(block.radii.any() for block in blocks):
        found = certify(problem, problem.zero_duals())
    elif duals is None:
        found = solve(problem, problem.zero_duals(), goal, settings)
    else:
        found = solve(problem, duals if force == 1 else tuple(dual / force for dual in duals), goal, settings)

    # An entry that has not moved, or sits on an anchor, comes back to the last bit.
    partition, centroids = found.partition, found.cluster_centroids * length + origin
    if (unmoved := found.cluster_centroids == partition.take(problem.target)).any():
        centroids[unmoved] = partition.take(given.target)[unmoved]
    for before, after in zip(given.blocks, blocks, strict=True):
        if before.anchors is not None:
            edges = before.edges[after.lengths(found.centroids) == 0]
            centroids = pinned(centroids, partition, before, edges, given.shape)
    if force != 1:
        for dual in as_arrays(found.duals):
            dual *= force
    objective, gap = found.objective * force * length, found.gap * force * length
    return Solution(centroids, found.duals, partition, objective, gap, goal.is_met(found), found.n_iter)


def _origin(problem: ProxProblem) -> Floats:
    """Return about the median of the target, as a shift that leaves every penalty as it is."""
    modes = {block.mode for block in problem.blocks}
    if any(block.anchors is not None for block in problem.blocks):
        modes = set(range(problem.target.ndim))
    steps = (1 + n // 16 if mode in modes else 1 for mode, n in enumerate(problem.shape))
    origin = problem.target[tuple(slice(None, None, step) for step in steps)]
    for mode in modes:
        middle = origin.shape[mode] // 2
        origin = np.sort(origin, axis=mode)[(slice(None),) * mode + (slice(middle, middle + 1),)]
    if matrices := [block for block in problem.blocks if isinstance(block, MatrixBlock)]:
        # Their differences are read against the rounding of the solution, so it is that which is centred.
        weights = np.broadcast_to(problem.weights / problem.weights.max(), problem.shape)
        origin = origin + np.average(problem.target - origin, 0, weights, keepdims=True)
        origin = origin * all(block.ignores_shifts for block in matrices)
    return origin


def _power_of_two(value: float) -> float:
    """Return the largest power of two up to ``value``, or 1 if ``value`` is moderate, which saves a pass."""
    return 1.0 if value == 0 or 2**-8 < value < 2**12 else math.ldexp(1.0, math.frexp(value)[1] - 1)
