"""When a driver stops, and what it may then claim."""

import math
from dataclasses import replace

import numpy as np

from fusionkit._fitting.duality import Duality
from fusionkit._fitting.scales import ROUNDING
from fusionkit._prox.block import Block
from fusionkit._prox.problem import Duals
from fusionkit._prox.solution import Solution

_FIRST_REVIEW, _MOST_FUTILE = 30, 12


def judged(solution: Solution, duality: Duality, tol: float) -> Solution:
    """``solution``, converged if and only if its gap is at most ``tol`` of the objective.

    An objective of zero, or one that rounding blurs, could never be: there a gap within rounding is zero.
    """
    gap, wanted = max(solution.gap, 0.0), tol * abs(solution.objective)
    if gap > wanted and gap <= duality.rounding(solution.centroids):
        gap = 0.0
    return replace(solution, gap=gap, converged=bool(gap <= wanted < math.inf))


class Stopping:
    """Stop when the driver's residual meets its goal. That proves nothing, and suits a pilot."""

    #: What bounds the objective from below, if the solve stops on that.
    duality: Duality | None = None
    #: The share of its goal that the driver must aim for.
    strictness = 1.0

    def is_done(self, trial: Solution, best: Solution, residual: float, goal: float, n_iter: int) -> bool:
        """Judge the latest iterate, and the best so far. Both have the model's objective."""
        return bool(residual <= goal)

    def verdict(self, best: Solution) -> Solution:
        """``best``, with its gap and whether it has converged."""
        return best


class GapStopping(Stopping):
    """Stop on the duality gap. It costs a step or more, so the residual says when to measure it."""

    duality: Duality

    def __init__(self, duality: Duality, blocks: tuple[Block, ...], tol: float) -> None:
        self.duality, self._blocks, self._tol = duality, blocks, tol
        self._lower, self._review, self._futile = -math.inf, _FIRST_REVIEW, 0
        self._duals: Duals | None = None
        self._last_gap, self._has_settled = math.inf, False

    def _measure(self, trial: Solution, best: Solution) -> Solution:
        duals, wanted = tuple(np.asarray(dual) for dual in trial.duals), self._tol * abs(best.objective)
        duals, gap = self.duality.bound(self._blocks, trial.centroids, duals, wanted)
        # At a wild iterate the two are huge and nearly cancel, and what rounding leaves is no bound.
        lower = trial.objective - gap * (1 + ROUNDING)
        if self._duals is None or lower > self._lower:
            self._duals, self._lower = duals, lower if math.isfinite(lower) else -math.inf
        return self._judged(best)

    def _judged(self, best: Solution) -> Solution:
        assert self._duals is not None
        return judged(
            replace(best, duals=self._duals, gap=best.objective - self._lower), self.duality, self._tol
        )

    def is_done(self, trial: Solution, best: Solution, residual: float, goal: float, n_iter: int) -> bool:
        is_due = residual <= self.strictness * goal
        if not is_due and n_iter < self._review:
            return False
        self._review, self._has_settled = max(_FIRST_REVIEW, int(1.3 * n_iter)), self._has_settled or is_due
        now = self._measure(trial, best)
        # An outlier or a constant can inflate the objective, and the driver's goal is free of both.
        if now.converged and (self._has_settled or now.gap <= goal):
            return True
        if is_due:
            shortfall = self._tol * abs(now.objective) / now.gap
            self.strictness = max(residual / goal, 1e-3 * self.strictness) * float(
                np.clip(shortfall, 1e-2, 0.3)
            )
            self._futile = 0 if now.gap < 0.7 * self._last_gap else self._futile + 1
            self._last_gap = self._last_gap if self._futile else now.gap
        return self._futile >= _MOST_FUTILE

    def verdict(self, best: Solution) -> Solution:
        if not math.isnan(best.gap):  # the driver has measured it
            return best
        if self._duals is not None and (known := self._judged(best)).converged:
            return known
        return self._measure(best, best)
