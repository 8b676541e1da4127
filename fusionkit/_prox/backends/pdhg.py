"""AMA with a damped primal step, which is the primal-dual hybrid gradient method (PDHG).

    Z <- project(Z + sigma T D (U + theta * last change of U)),     U <- U + alpha (primal(Z) - U)

With alpha = 1 and theta = 0 this is AMA. A smaller alpha allows a dual step about 1 / alpha times as long,
and U then serves as the momentum, so that only one dual is kept. alpha falls as 1 / age,
and the age is set back when U swings.

Under norm inf the entries that tie for the largest difference must do so exactly, so the objective at U lags
far behind the dual's bound. Once that bound has settled, U is *polished*: a side run lets the age soar, which
enforces the ties and spoils the duals, and its point is certified against the duals of the main run.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
- After Chambolle and Pock (2011), and Zhu and Chan (2008) for the long steps with little extrapolation.
"""

import math
from typing import Any

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.backends.layout import KernelLayout
from fusionkit._prox.block import fold
from fusionkit._prox.certificate import certify
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

# alpha / (1 - alpha) is the damping over the age.
_DAMPING = 2.5
#: The age stays above this share of the iteration count, since no damping ends oscillation from rounding.
_LEAST_AGE = 0.2
_LEAST_EPOCH, _EPOCHS_PER_AGE = 16, 4
_STABLE = 0.92  # of the longest dual step that is stable on a fixed face of the balls
_EXTRAPOLATION = 0.07
#: The fixed cost of computing the gap, in entries of the dual that an iteration handles meanwhile.
_GAP_OVERHEAD = 400_000
#: Polishing starts if the gap is above this many wanted gaps, and the dual's bound has just gained less.
_SETTLED = 6.0
#: It takes this share of the iterations so far, in which the age grows by this factor.
_POLISHING, _SOARING = 0.42, 3000.0


class Pdhg(Backend):
    """The iteration in ``dtype``, for any blocks. It is quickest with about one weight for each slice.

    With ``is_safe``, theta is 1 and the dual steps are those of the method's proof, about a third as long.
    """

    def __init__(
        self, problem: ProxProblem, duals: Duals, dtype: Any = np.float64, *, is_safe: bool = False
    ) -> None:
        """Start from the projection of ``duals`` and from its primal point, with no momentum."""
        self.problem, self.is_single, self._is_safe = problem, dtype == np.float32, is_safe
        # On a small problem the gap's fixed cost is worth many iterations.
        self.stride += min(self.stride, _GAP_OVERHEAD // (1 + problem.work))
        self._layout = layout = KernelLayout(problem, dtype, duals)
        self.duals = tuple(layout.duals)
        for padded, dual in zip(self.duals, duals, strict=True):
            padded[:, : dual.shape[1]] = dual
        #: The age that sets alpha, and the count of all iterations.
        self._damped_age, self._n_iter = 0.0, 0
        #: The moves to certify, the dual's bound at the last check, and whether to polish next.
        self._moves, self._bound, self._is_due = layout.moves, -math.inf, False
        layout.iterate(np.array([[0.0, 1.0, 0.0]]))  # project the duals, and go to their primal
        layout.pace()

    def advance(self, limit: int) -> int:
        """Run up to ``limit`` iterations, and return their number.

        If ``review`` has asked for polishing, they run with fast-growing steps and only give a better point
        to certify. The iteration itself then stays where it was.
        """
        if self._is_due:
            limit = min(limit, math.ceil(_POLISHING * self._n_iter))
            ages = self._damped_age * _SOARING ** (np.arange(-1, limit) / limit)
            self._moves = self._layout.moves_after(self._schedule(ages))
            return limit
        left = limit
        while left:
            count = left // max(1, int(left / max(_LEAST_EPOCH, self._damped_age / _EPOCHS_PER_AGE)))
            self._epoch(count)
            left -= count
        return limit

    def review(self, latest: Solution, wanted_gap: float, forecast: float) -> None:
        """Decide to polish next, under norm inf, if the dual's bound has settled while the gap is wide."""
        bound = latest.objective - latest.gap
        gain, self._bound = bound - self._bound, bound
        if self._moves is self._layout.moves:
            is_lagging = gain < _SETTLED * wanted_gap < latest.gap
        else:  # a polished point serves for as long as the dual's gains may close its gap
            is_lagging = gain < latest.gap - wanted_gap
        self._is_due = is_lagging and not self._is_due and self._layout.first.norm == math.inf

    def _schedule(self, ages: Floats) -> Floats:
        """Return sigma, alpha and theta for an iteration at each of the ``ages`` but the first."""
        schedule = np.empty((len(ages) - 1, 3))
        schedule[:, 1] = _DAMPING / (_DAMPING + ages[1:])
        # A dual step follows the primal step before it, whose alpha is larger.
        longest = np.maximum(ages[:-1], 0) / _DAMPING
        if self._is_safe:
            schedule[:, 0], schedule[:, 2] = 0.5 + longest, 1
        else:
            schedule[:, 0] = (2 + 4 * longest) * (_STABLE / (1 + 2 * _EXTRAPOLATION))
            schedule[:, 2] = _EXTRAPOLATION
        return schedule

    def _epoch(self, count: int) -> None:
        """Run ``count`` iterations, and then reduce the momentum if the point oscillates."""
        self._layout.iterate(self._schedule(self._damped_age + np.arange(-1, count)))
        age, self._n_iter = self._damped_age + count, self._n_iter + count
        # A point that moves faster than it gets anywhere is swinging, and wants damping at that frequency.
        frequency = _DAMPING / age * self._layout.pace() - 1 / count
        if frequency > 0:
            age = max(_LEAST_AGE * self._n_iter, age / 2, min(age, _DAMPING / frequency))
        self._damped_age = age

    def certify(self) -> Solution:
        """Return the current point and duals as a fused solution, with its gap in double precision."""
        problem, first = self.problem, self._layout.first
        moves = self._moves[:, : first.width(problem.shape)]
        moves = moves if first.scale is None else moves / first.scale
        point = np.add(problem.target, fold(moves, first.mode, problem.shape), order="C")
        return certify(problem, self.duals, point)
