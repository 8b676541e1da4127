"""The first-order residual of an objective with no duality gap, in the metric of its own Hessian.

That is the Newton decrement on the clusters. No change of units or mixing of the coordinates alters it,
whereas a small gradient or a short step may only mean a narrow valley.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.faces import face_curvature
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.proximal_newton import MOST_STEPS, proximal_newton
from fusionkit._fitting.scales import ROUNDING, PenaltyScales, typical
from fusionkit._fitting.stopping import Stopping
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual, contract
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot
from fusionkit._prox.linalg.system import EdgeCurvature, System
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

_MOST_STEPS, _REDUCTION = 100, 1e-7
#: The reach of a difference of gradients, in spreads. A shorter one would lose a narrow valley in rounding.
_PROBE = 1e-4


def descend_until_stationary(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """Descend to the clusters. That has converged if a Newton step on them then gains at most ``tol``."""
    spent, limit = 0, settings.max_iter or MOST_STEPS
    while True:
        leg = min(max(_MOST_STEPS, spent), limit - spent)
        found = proximal_newton(objective, blocks, replace(settings, max_iter=leg), start, duals, stopping)
        lower, spent = _newton_step(objective, blocks, found, settings.tol), spent + found.n_iter
        if (lower is None and (found.converged or found.n_iter < leg)) or spent >= limit:
            return replace(found, converged=found.converged and lower is None, n_iter=spent)
        start, duals = (lower or found).centroids, found.duals


def _newton_step(
    objective: Objective, blocks: tuple[Block, ...], near: Solution, tol: float
) -> Solution | None:
    """A point with the clusters of ``near`` that is lower by more than ``tol``, if the step finds one."""
    partition, scales = near.partition, PenaltyScales(objective, blocks)
    coarse, point = objective.restrict(partition), near.cluster_centroids
    edges, duals = contract(blocks, near.duals, partition, near.centroids.shape)
    gradient, problem = coarse.gradient(point), ProxProblem(point, np.zeros((1,) * point.ndim), edges)
    forces = problem.projected(
        tuple(_force(b, point, np.asarray(z)) for b, z in zip(edges, duals, strict=True))
    )
    faces = [_bend(block, force, point, scales.spread) for block, force in zip(edges, forces, strict=True)]
    system, curvature = System(problem, faces), coarse.curvature(point)

    def hessian_times(direction: Floats) -> Floats:
        reach = _PROBE * scales.spread / (float(np.abs(direction).max()) or 1.0)
        ahead, behind = (coarse.gradient(point + side * reach * direction) for side in (1, -1))
        return np.nan_to_num((ahead - behind) / (2 * reach), posinf=0.0, neginf=0.0)

    residual = gradient + problem.flow(forces)
    if curvature is None:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (4, *point.shape))
        curvature = np.sqrt(np.mean([hessian_times(probe) ** 2 for probe in signs], axis=0))
    masses = np.broadcast_to(np.where(curvature > 0, curvature, typical(curvature, 1.0)), point.shape)
    jacobi = System(replace(problem, weights=masses), faces).jacobi()
    step, _ = conjugate_gradients(
        lambda x: hessian_times(x) + system.apply(x), -residual,
        jacobi, _REDUCTION, min(_MOST_STEPS, 4 * point.size),
    )  # fmt: skip
    # Conjugate gradients miss a slope without curvature. It lies along the way that descent has come.
    way = point - partition.take(objective.start())
    fall, bend = -dot(residual, way), dot(way, hessian_times(way) + system.apply(way))
    if fall > max(bend, -dot(residual, step)):
        step = way

    def level(at: Floats) -> float:
        return coarse.value(at) + sum(block.penalty(at) for block in edges)

    first, decrement = level(point), -dot(residual, step)
    bent = ROUNDING * dot(np.maximum(curvature, 0.0) * point, point)
    noise = ROUNDING * (abs(first) + dot(np.abs(gradient), np.abs(point)) + bent)
    allowed, share = tol * abs(first) + noise, 1.0
    # The gain must be real, since a model that ignores the kinks may promise too much.
    while math.inf > share * decrement > allowed:
        if (lower := level(point + share * step)) < first - allowed:
            return replace(near, cluster_centroids=point + share * step, objective=lower)
        share /= 2
    return None


def _force(block: Block, point: Floats, dual: Floats) -> Floats:
    """A subgradient of each edge's penalty: the gradient where there is one."""
    lengths = block.lengths(point)[:, None]
    if block.norm != 2:
        return dual
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(lengths > 0, block.radii[:, None] * block.differences(point) / lengths, dual)


def _bend(block: Block, force: Floats, point: Floats, spread: float) -> EdgeCurvature:
    """The penalty's Hessian. Where a polyhedral norm has a kink, it is merely stiff."""
    lengths = block.lengths(point) if block.norm == 2 else np.zeros(len(force))
    return face_curvature(block, force, block.radii / np.maximum(lengths, 1e-6 * spread))
