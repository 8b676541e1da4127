"""Monotone, accelerated proximal Newton steps with a diagonal metric, for smooth objectives.

References
----------
- Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import (
    ROUNDING,
    PenaltyScales,
    PenaltyValues,
    WarmOperator,
    cell_means,
    energy,
    typical,
)
from fusionkit._fitting.stopping import Stopping
from fusionkit._prox.block import Block, dual_size
from fusionkit._prox.duals import Dual, contract
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.linalg.solvers import dot, length
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

MOST_STEPS = 3000
# A step's duality gap, as a share of the previous step's size and of the error allowed at the end.
_GAP_PER_STEP = 0.1
_GAP_PER_GOAL = 0.3
# The least weight of a cell, as shares of its cluster's curvature and of the penalty's.
_CLUSTER_SHARE, _PENALTY_SHARE = 0.7, 0.15
_SAFETY = 2.0
_RESOLVED = 10.0
_EVEN_MEAN, _EVEN_LEAST = 0.4, 0.3
_COARSE_SHARE, _COARSE_FROM_SIZE, _MOST_COARSE_STEPS = 0.3, 100_000, 100
_CREDIBLE_GAP = 1e-3


class Metric:
    """The weights H of each step: the curvature, raised where it is flat or has proved too low."""

    def __init__(self, objective: Objective, start: Floats, spread: float) -> None:
        self._objective = objective
        self._boost: Floats | float = 1.0
        self._guess = None if objective.curvature(start) is not None else _secant(objective, start, spread)

    def at(self, point: Floats, penalties: PenaltyValues, partition: Partition) -> Floats:
        """H at ``point``. In a flat cell it is what the cell's cluster and the penalty offer."""
        curvature = self._objective.local_curvature(point) if self._guess is None else self._guess
        curvature = np.maximum(np.array(curvature, float, ndmin=point.ndim, copy=None), 0.0)
        usual = typical(curvature, 0.0) or typical(np.nan_to_num(penalties.stiffness), 1.0)
        stiffness = np.minimum(penalties.stiffness, usual)
        support = np.maximum(_CLUSTER_SHARE * curvature, _PENALTY_SHARE * stiffness)
        weights = np.maximum(curvature, cell_means(partition, support))
        return _evened(np.where(weights > 0, np.maximum(weights, 1e-12 * usual), usual) * self._boost)

    def learn(self, weights: Floats, step: Floats, rise: Floats | None) -> bool:
        """Adapt to the gradient's ``rise`` over ``step`` (None outside the domain). Say if H was too low."""
        allowed = 2 * energy(weights, step)
        ratio = math.inf if rise is None else dot(rise, step) / allowed if allowed else 1.0
        too_low = not ratio <= 1.25
        if self._guess is not None:
            self._guess *= min(1.2 * ratio, 16.0) if too_low else 0.8 if ratio < 0.5 else 1.0
        elif too_low and rise is not None:
            steep = np.divide(rise, weights * step, out=np.zeros_like(step), where=step != 0)
            self._boost = self._boost * np.clip(steep, 1.0, min(2 * ratio, 16.0))
        elif too_low:
            self._boost = self._boost * 4.0
        elif ratio < 0.9:
            self._boost = np.maximum(self._boost * max(ratio, 0.5) ** 0.5, 1.0)
        return too_low

    def stiffen(self) -> None:
        """Shorten the steps, when the objective has risen for no reason that the gradients show."""
        self._boost = self._boost * 2.0


def _evened(weights: Floats) -> Floats:
    """One weight per row, if that costs few steps: the operator's steps are set by a row's lightest cell."""
    largest = weights.max(axis=tuple(range(1, weights.ndim)), keepdims=True)
    shares = weights / largest
    return largest if shares.mean() > _EVEN_MEAN and shares.min() > _EVEN_LEAST else weights


def _secant(objective: Objective, point: Floats, spread: float) -> float:
    """A first guess at the curvature, from a short step downhill, or aside at a stationary point."""
    gradient = objective.gradient(point)
    direction = -gradient if gradient.any() else np.cos(np.arange(point.size)).reshape(point.shape)
    direction = direction / np.abs(direction).max()
    rise = objective.gradient(point + 1e-4 * spread * direction) - gradient
    guess = float(np.linalg.norm(rise / (1e-4 * spread)) / np.linalg.norm(direction))
    return guess if 0 < guess < math.inf else float(np.abs(gradient).max()) / spread or 1.0


def proximal_newton(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """Repeat ``U = prox(Y - gradient / H; H)`` from an extrapolated ``Y``. A step that ascends is retried."""
    scales = PenaltyScales(objective, blocks)
    next_coarse = 2  # the first step is too loose to tell the clusters
    clusters = partition_by_edges(start.shape, blocks, [block.lengths(start) == 0 for block in blocks])
    has_leapt = False
    # Along a path, the start has nearly the right clusters.
    if duals is not None and _is_coarse(clusters, blocks, start.shape):
        near = Solution.of(start, tuple(duals), clusters)
        near = _descend_on_clusters(objective, blocks, settings, near, next_coarse)
        start, clusters, has_leapt = near.centroids, near.partition, True
    metric = Metric(objective, start, scales.spread)
    operator = WarmOperator(blocks, settings, duals)
    point = previous = start
    penalties, gradient = scales.at(point), objective.gradient(point)
    level = objective.value(point) + penalties.penalty
    best: Solution | None = None
    gap: float | None = None
    speed, last_size, floor, lightest, converged = 1.0, math.inf, 0.0, 0.0, False

    for n_iter in range(1, (settings.max_iter or MOST_STEPS) + 1):
        next_speed = (1 + math.sqrt(1 + 4 * speed**2)) / 2
        ahead, slope = point, gradient
        if speed > 1:
            extrapolated = point + (speed - 1) / next_speed * (point - previous)
            if math.isfinite(objective.value(extrapolated)):
                ahead, slope = extrapolated, objective.gradient(extrapolated)
        weights = metric.at(ahead, penalties, clusters if best is None else best.partition)
        weights = np.maximum(weights, lightest)
        asked = gap
        if has_leapt:  # little is left but to find the duals, so a loose step would be wasted
            goal = stopping.strictness * _goal(settings.tol, level, penalties, slope, weights)
            asked, has_leapt = min(_GAP_PER_GOAL * goal, math.inf if gap is None else gap), False
        trial = operator.solve(ahead - slope / weights, weights, asked)
        # The operator cannot place a cell whose moves cost less than its gap, and would stall on trying.
        lightest = _RESOLVED * trial.gap / point.size / scales.spread / scales.spread
        step = trial.centroids - ahead
        loss = objective.value(trial.centroids)
        if not math.isfinite(loss):
            metric.learn(weights, step, None)
            speed = 1.0
            continue

        new_penalties, new_gradient = scales.at(trial.centroids), objective.gradient(trial.centroids)
        new_level, rise, size = loss + new_penalties.penalty, new_gradient - slope, energy(weights, step)
        too_low = metric.learn(weights, step, rise)
        jitter = scales.grain * length(new_gradient)
        excess = new_level - level - ROUNDING * (abs(loss) + new_penalties.penalty) - jitter
        # The start need not be a solution of the operator, so the first step may exceed it by its gap.
        descended = excess <= (trial.gap if best is None else 0.0)
        if not descended and too_low:
            speed = 1.0
            continue

        if best is None:
            natural = typical(weights) * point.size * scales.spread**2
            floor = 0.02 * settings.tol * min(abs(new_level), natural)
        goal = _goal(settings.tol, new_level, new_penalties, new_gradient, weights)
        goal = max(goal, floor, jitter, energy(weights, ROUNDING * trial.centroids))
        # The new point's least subgradient is no longer than this, in the metric of the steps.
        residual = trial.gap + _SAFETY * energy(1 / weights, rise - weights * step)
        is_credible, trial = trial.gap <= _CREDIBLE_GAP * trial.objective, replace(trial, objective=new_level)

        if descended:
            overshot = dot(weights * step, trial.centroids - point) < 0
            # Where plain steps shrink fast, as Newton's do, momentum only gets in the way.
            speed = 1.0 if overshot or too_low or size < 0.1 * last_size else next_speed
            previous, point, gradient = point, trial.centroids, new_gradient
            best, level, penalties, last_size = trial, new_level, new_penalties, size
        else:
            if ahead is point and excess > trial.gap:
                metric.stiffen()
            size, speed = min(size, trial.gap), 1.0
        converged = stopping.is_done(trial, best or _unmoved(trial, start, level), residual, goal, n_iter)
        if converged or operator.stalled:
            break
        may_leap = descended and is_credible and n_iter >= next_coarse
        if may_leap and _is_coarse(trial.partition, blocks, point.shape):
            next_coarse, coarse = 2 * n_iter, _descend_on_clusters(objective, blocks, settings, trial, n_iter)
            if has_leapt := coarse.objective < level:
                best, level, point, speed = coarse, coarse.objective, coarse.centroids, 1.0
                penalties, gradient = scales.at(point), objective.gradient(point)
        goal *= stopping.strictness
        # Far below the goal, the operator's last digits are worth having only where they hide the descent.
        least = (_GAP_PER_GOAL if descended else 1e-4) * goal
        gap = max(min(_GAP_PER_STEP * size, math.inf if gap is None else gap), least)

    return replace(best or _unmoved(trial, start, level), gap=math.nan, converged=converged, n_iter=n_iter)


def _unmoved(trial: Solution, start: Floats, level: float) -> Solution:
    """The result if no step is accepted."""
    alone = tuple(None if labels is None else np.arange(len(labels)) for labels in trial.partition.labels)
    return replace(trial, cluster_centroids=start, partition=Partition(alone), objective=level)


def _goal(tol: float, level: float, penalties: PenaltyValues, gradient: Floats, weights: Floats) -> float:
    """The error allowed at a point, on a scale that no outlier or constant inflates."""
    scale = penalties.capped_penalty + energy(1 / np.maximum(weights, typical(weights)), gradient)
    return tol * min(scale, max(abs(level), 1e-3 * scale))


def _is_coarse(partition: Partition, blocks: tuple[Block, ...], shape: tuple[int, ...]) -> bool:
    """Whether steps on the clusters cost far less than steps on the whole problem."""
    share = math.prod(count / n for count, n in zip(partition.counts, shape, strict=True) if count)
    return share < _COARSE_SHARE and dual_size(blocks, shape) > _COARSE_FROM_SIZE


def _descend_on_clusters(
    objective: Objective, blocks: tuple[Block, ...], settings: Settings, near: Solution, n_iter: int
) -> Solution:
    """Leap, with the clusters of ``near`` held together. The steps after it split what must come apart."""
    partition = near.partition
    blocks, duals = contract(blocks, near.duals, partition, near.centroids.shape)
    start = near.cluster_centroids
    # The budget is not the caller's, so that a run cut short is the start of a longer one.
    settings = replace(settings, max_iter=min(15 * n_iter, _MOST_COARSE_STEPS))
    settings = settings.for_contraction(dual_size(blocks, start.shape))
    coarse = proximal_newton(objective.restrict(partition), blocks, settings, start, duals, Stopping())
    return replace(coarse, duals=near.duals, partition=partition.then(coarse.partition))
