"""The test of convergence for an objective with no duality gap: a Newton step on the clusters gains nothing.

No change of units or mixing of the coordinates alters that, whereas a small gradient or a short step may only
mean a narrow valley.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.faces import penalty_hessian
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import ROUNDING, SHORT_STEP, typical
from fusionkit._prox.block import Block
from fusionkit._prox.contraction import contract
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot
from fusionkit._prox.linalg.system import System
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats


def hessian_times(objective: Objective, point: Floats, direction: Floats, spread: float) -> Floats:
    """Return the Hessian at ``point`` times ``direction``, by central differences of the gradient."""
    # A shorter reach would lose a narrow valley in rounding.
    reach = 1e-4 * spread / (float(np.abs(direction).max()) or 1.0)
    rise = objective.gradient(point + reach * direction) - objective.gradient(point - reach * direction)
    return np.nan_to_num(rise / (2 * reach), posinf=0.0, neginf=0.0)


def estimated_curvature(objective: Objective, point: Floats, spread: float) -> Floats:
    """Return about the length of each row of the Hessian at ``point``, from its products with random vectors.

    For a diagonal Hessian that is the size of its diagonal.
    """
    probes = np.random.default_rng(0).normal(size=(3, *point.shape))
    rises = [hessian_times(objective, point, probe, spread) for probe in probes]
    return np.hypot.reduce(rises) / np.hypot.reduce(probes)


def newton_step_on_clusters(
    objective: Objective, blocks: Sequence[Block], near: Solution, tol: float, spread: float
) -> Solution | None:
    """Return a point with the clusters of ``near`` that is lower by more than the share ``tol``, or None.

    It is sought along a Newton step, which up to 100 steps of conjugate gradients find.
    """
    partition, point = near.partition, near.cluster_centroids
    coarse = objective.restrict(partition)
    edges, duals, _ = contract(blocks, near.duals, partition, objective.shape)
    gradient, curvature = coarse.gradient(point), coarse.curvature(point)
    if curvature is None:
        curvature = estimated_curvature(coarse, point, spread)
    masses = np.where(curvature > 0, curvature, typical(curvature, 1.0)) + np.zeros(point.shape)
    problem = ProxProblem(point, masses, edges)
    forces = problem.projected(
        tuple(_force(b, point, np.asarray(z)) for b, z in zip(edges, duals, strict=True))
    )
    bends = [penalty_hessian(block, point, block.radii[:, None] / (SHORT_STEP * spread)) for block in edges]
    residual, penalties = gradient + problem.flow(forces), System(replace(problem, weights=0 * masses), bends)

    def apply(direction: Floats) -> Floats:
        """Return the Hessian of the objective and the penalties, times ``direction``."""
        return hessian_times(coarse, point, direction, spread) + penalties.apply(direction)

    step = conjugate_gradients(
        apply, -residual, System(problem, bends).jacobi(), 1e-7, min(100, 4 * point.size)
    )
    # Conjugate gradients miss a slope without curvature. It lies along the way that descent has come.
    way = point - partition.take(objective.start())
    if -dot(residual, way) > max(dot(way, apply(way)), -dot(residual, step)):
        step = way
    allowed = tol * abs(near.objective) + ROUNDING * (
        abs(near.objective) + dot(np.abs(gradient) + ROUNDING * masses * np.abs(point), np.abs(point))
    )

    def level(step: Floats) -> float:
        """Return the penalised objective after ``step``."""
        return coarse.value(point + step) + sum(block.penalty(point + step) for block in edges)

    # The gain must be real, since a model that ignores the kinks may promise too much.
    while math.inf > -dot(residual, step) > allowed:
        if level(step) < near.objective - allowed:
            while level(2 * step) < level(step) - allowed:
                step = 2 * step
            return replace(near, cluster_centroids=point + step, objective=level(step))
        step = step / 2
    return None


def _force(block: Block, point: Floats, dual: Floats) -> Floats:
    """Return a subgradient of each edge's penalty: the gradient where there is one, and else ``dual``."""
    lengths = block.lengths(point)[:, None]
    gradients = block.radii[:, None] * block.differences(point) / lengths
    return np.where((lengths > 0) & (block.norm == 2), gradients, dual)
