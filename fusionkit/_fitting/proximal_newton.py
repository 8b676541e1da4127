"""Monotone, accelerated proximal Newton steps with a diagonal metric, for smooth objectives.

References
----------
- Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fusionkit._fitting.driver import Driver
from fusionkit._fitting.scales import OUTLYING, ROUNDING, half_square, slice_totals, typical
from fusionkit._fitting.stationarity import estimated_curvature, newton_step_on_clusters
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: The operator's first iterations at a step. They double with each miss, and so many misses end the run.
_FIRST_ITERATIONS, _MOST_MISSES = 60, 10
#: The most by which one failed step raises the metric.
_MOST_GROWTH = 16.0
#: With no duality gap, a Newton step is tried after this many steps, and whenever they have doubled.
_NEWTON_EVERY = 100
#: A curvature that the objective does not give is estimated anew after this many steps.
_ESTIMATE_EVERY = 8


class ProximalNewton(Driver):
    """Repeats ``U = prox(Y - gradient(Y) / H; H)`` from an extrapolated ``Y``.

    A step that ascends is retried.
    """

    max_iter = 3000
    #: The best point as a full array, and the gradient there.
    _point: Floats
    _gradient: Floats

    def steps(self) -> Iterator[tuple[float, float]]:
        """Take proximal Newton steps, and yield the estimated and the allowed excess over the minimum."""
        objective, tol = self.objective, self.settings.tol
        self._move_to(self.best)
        self._boost: Floats | float = 1.0
        is_estimated = objective.curvature(self._point) is None
        previous, speed, misses, next_check = self._point, 1.0, 0, _NEWTON_EVERY
        gap, least_goal, lightest = None, None, 0.0
        for n_iter in count(1):
            point, level, next_speed = self._point, self.best.objective, (1 + math.sqrt(1 + 4 * speed**2)) / 2
            ahead, slope = point + (speed - 1) / next_speed * (point - previous), self._gradient
            if speed > 1 and math.isfinite(objective.value(ahead)):
                slope = objective.gradient(ahead)
            else:
                ahead = point
            if not is_estimated:
                curvature = np.asarray(objective.local_curvature(ahead))
            elif n_iter % _ESTIMATE_EVERY == 1:
                curvature = estimated_curvature(objective, ahead, self.spread)
            weights, speed = np.maximum(self._metric(curvature), lightest), 1.0
            trial = self.call_operator(ahead - slope / weights, weights, gap, _FIRST_ITERATIONS << misses)
            moved, misses = trial.centroids, 0 if trial.converged else misses + 1
            # The operator cannot place a cell whose moves cost less than its gap, and would stall on trying.
            lightest = 10 * trial.gap / point.size / self.spread / self.spread
            step, loss, lengths = moved - ahead, objective.value(moved), self.lengths(moved)
            if not math.isfinite(loss):
                self._boost = 4 * self._boost
                yield math.inf, 0.0
                continue

            gradient = objective.gradient(moved)
            penalty = self.penalty(lengths)
            size = half_square(weights, step)
            too_low = self._adapt(weights, step, gradient - slope)
            excess = loss + penalty - level - ROUNDING * (abs(loss) + penalty)
            # The start need not be a solution of the operator, so the first step may exceed it by its gap.
            if descended := excess <= (trial.gap if least_goal is None else 0.0):
                if not (too_low or dot(weights * step, moved - point) < 0):
                    speed = next_speed
                previous, self._point, self._gradient, self._lengths = point, moved, gradient, lengths
                self.best = replace(trial, objective=loss + penalty)
            elif too_low:
                yield math.inf, 0.0
                continue
            elif ahead is point and excess > trial.gap:  # for no reason that the gradients show
                self._boost = 2 * self._boost
            if least_goal is None:
                natural = typical(weights) * point.size * self.spread**2
                least_goal = 0.02 * tol * min(abs(loss + penalty), natural)
            scale = self.penalty(self._lengths, OUTLYING)
            scale += half_square(1 / np.maximum(weights, typical(weights)), self._gradient)
            goal = max(
                self.goal(self.best.objective, scale), least_goal, half_square(weights, ROUNDING * moved)
            )
            # The new point's least subgradient is no longer than this, in the metric of the steps.
            error = trial.gap + 2 * half_square(1 / weights, gradient - slope - weights * step)
            if self.settings.certify and not self.has_gap and (error <= goal or n_iter >= next_check):
                # A short step may only mean a narrow valley, which a Newton step crosses.
                next_check, near = n_iter + max(_NEWTON_EVERY, n_iter), replace(self.best, duals=trial.duals)
                if lower := newton_step_on_clusters(objective, self.blocks, near, tol, self.spread):
                    self._move_to(lower)
                    error, speed = math.inf, 1.0
            yield error, goal
            if misses == _MOST_MISSES:
                return
            # Far below the goal, the operator's last digits are worth having only where they hide the
            # descent.
            size, share = (size, 0.3) if descended else (min(size, trial.gap), 1e-4)
            gap = max(min(size / 10, gap or math.inf), share * self.strictness * goal)

    def _move_to(self, found: Solution) -> None:
        """Make ``found`` the best point, and measure the objective and the edges there."""
        self._point = point = found.centroids
        self._lengths, self._gradient = self.lengths(point), self.objective.gradient(point)
        self.best = replace(found, objective=self.objective.value(point) + self.penalty(self._lengths))

    def _metric(self, curvature: Floats) -> Floats:
        """Return the weights ``H`` of a step: the ``curvature``, raised where it is flat.

        A hole or a cell on a linear tail gets a share of the curvature of its cluster, or of the penalty.
        """
        point = self._point
        curvature, stiffness = np.maximum(np.array(curvature, float, ndmin=point.ndim), 0.0), np.zeros(1)
        for block, lengths in zip(self.blocks, self._lengths, strict=True):
            stiffness = stiffness + slice_totals(
                block, np.where(lengths > 0, block.radii / lengths, 0), point.shape
            )
        usual, clusters = typical(curvature) or typical(stiffness, 1.0), self.best.partition
        support = np.maximum(0.7 * curvature, 0.15 * np.minimum(stiffness, usual))
        support = clusters.sum(support) / clusters.sum(np.ones((1,) * point.ndim))
        weights = np.maximum(curvature, clusters.expand(support))
        return np.where(weights > 0, np.maximum(weights, 1e-12 * usual), usual) * self._boost

    def _adapt(self, weights: Floats, step: Floats, rise: Floats) -> bool:
        """Adapt the metric to the gradient's ``rise`` over ``step``, and return whether it was too low."""
        ratio = dot(rise, step) / allowed if (allowed := 2 * half_square(weights, step)) else 1.0
        too_low = not ratio <= 1.25
        if too_low:
            steepness = np.nan_to_num(rise / (weights * step), posinf=0)
            self._boost = self._boost * np.clip(steepness, 1.0, min(2 * ratio, _MOST_GROWTH))
        else:
            self._boost = np.maximum(self._boost * np.clip(ratio, 0.5, 1) ** 0.5, 1.0)
        return too_low
