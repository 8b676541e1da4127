"""What a back end provides, and the loop that runs one until its duality gap is small."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: About the least gap that single precision reaches: relative to the objective, and to the target's energy.
_SINGLE_TOL, _SINGLE_FLOOR = 5e-9, 1e-12
_NEAR_FLOOR = 100.0
#: The power of the iteration count at which a gap falls: the usual and the most.
_USUAL_POWER, MOST_POWER = 4.0, 8.0


class Backend(ABC):
    """An iteration that improves the duals of a problem, and may keep a primal point of its own."""

    #: The iteration limit when the caller sets none.
    max_iter = 200_000
    #: The fewest iterations that are worth computing the gap for.
    stride = 10
    #: The least power of the iteration count at which its gap is expected to fall.
    least_power = 1.0
    #: Whether it iterates in single precision.
    is_single = False
    #: The iterations since it last started afresh.
    age = 0
    point: Floats | None = None

    def __init__(self, problem: ProxProblem, duals: Duals) -> None:
        """Start near ``duals``, which need not be feasible and are left unchanged."""
        self.problem, self.duals = problem, problem.projected(duals)

    @abstractmethod
    def advance(self, limit: int) -> int:
        """Run at least one and at most ``limit`` iterations, and return their number."""

    def certify(self) -> Solution:
        """Return the current iterate as a fused solution with its duality gap."""
        return certify(self.problem, self.duals, self.point)

    def is_spent(self, latest: Solution, wanted_gap: float) -> bool:
        """Return whether this back end's single precision, if any, keeps it from ``wanted_gap``."""
        if not self.is_single:
            return False
        floor = GapGoal(_SINGLE_TOL).gap_for(latest.loss, latest.objective)
        is_near = wanted_gap < floor and latest.gap < _NEAR_FLOOR * floor
        return is_near or wanted_gap < _SINGLE_FLOOR * self.problem.target_energy

    def review(self, latest: Solution, wanted_gap: float, forecast: float) -> None:  # noqa: B027
        """Change course if that helps, given that ``wanted_gap`` seems ``forecast`` iterations away."""


Maker = Callable[[ProxProblem, Duals], Backend]
#: A back end, and its iteration limit if it may give up in favour of the next one.
Stage = tuple[Maker, int | None]


def allows_single_precision(problem: ProxProblem, goal: GapGoal) -> bool:
    """Return whether single precision could meet the goal, and can hold the inverse of every weight."""
    is_loose = goal.absolute is not None or goal.tol >= _SINGLE_TOL
    return is_loose and float(problem.weights.min()) > _SINGLE_FLOOR


def run_stages(
    stages: Iterable[Stage], problem: ProxProblem, duals: Duals, goal: GapGoal, max_iter: int | None
) -> Solution:
    """Return the solution of the first stage that meets the goal. Each starts from the duals of the last."""
    spent = 0
    for make, budget in stages:
        backend = make(problem, duals)
        left = backend.max_iter if max_iter is None else max_iter - spent
        found = run(backend, goal, min(left, budget or left), may_give_up=budget is not None)
        duals, spent = as_arrays(found.duals), spent + found.n_iter
        del backend
        if goal.is_met(found) or spent == max_iter:
            break
    return replace(found, n_iter=spent)


def run(backend: Backend, goal: GapGoal, limit: int, *, may_give_up: bool = False) -> Solution:
    """Return the back end's solution once it meets the goal, or after ``limit`` iterations.

    If it ``may_give_up``, it also stops when its gap has stalled.
    """
    n_iter, stride, previous_gap = 0, backend.stride, 0.0
    halved_at, halved_gap = 0, math.inf
    while True:
        done = backend.advance(min(stride, limit - n_iter))
        n_iter, backend.age = n_iter + done, backend.age + done
        latest = backend.certify()
        gap, wanted = latest.gap, goal.gap_for(latest.loss, latest.objective)
        if not wanted < gap < math.inf or n_iter >= limit:
            break
        if gap <= halved_gap / 2:
            halved_at, halved_gap = n_iter, gap
        forecast, previous_gap = _forecast(backend, previous_gap, gap, wanted, done), gap
        has_stalled = n_iter > 3 * halved_at + 20 * backend.stride
        if may_give_up and (has_stalled or backend.is_spent(latest, wanted)):
            break
        backend.review(latest, wanted, forecast)
        del latest  # its duals are the largest array
        # The root balances the cost of computing gaps against that of running on too long.
        least, age = backend.stride, backend.age
        stride = int(max(least, math.sqrt(least * age), min(forecast, 2 * age, 3 * least + age / 2)))
    return replace(latest, n_iter=n_iter)


def _forecast(backend: Backend, previous_gap: float, gap: float, wanted_gap: float, done: int) -> float:
    """Return the iterations still needed, if the gap goes on falling as the same power of the age.

    It has fallen from ``previous_gap`` in the last ``done`` iterations.
    """
    age, power = backend.age, _USUAL_POWER
    if done < age:
        power = math.log(previous_gap / gap) / math.log(age / (age - done))
    digits = math.log(gap) - math.log(max(wanted_gap, sys.float_info.min))
    with np.errstate(over="ignore"):
        return 1.1 * age * float(np.expm1(digits / min(max(power, backend.least_power), MOST_POWER)))
