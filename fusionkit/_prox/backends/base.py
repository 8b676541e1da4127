"""What a back end provides, and the loop that runs any of them to a certificate."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution

#: About the least relative gap that single precision reaches.
SINGLE_TOL = 5e-9
_NEAR_FLOOR = 100.0


class Backend(ABC):
    """An iteration that improves feasible duals."""

    #: The iteration limit when the caller sets none.
    max_iter: ClassVar[int]
    #: The fewest iterations that are worth a certificate.
    stride: int
    #: Whether it iterates in single precision.
    is_single = False

    problem: ProxProblem

    @abstractmethod
    def __init__(self, problem: ProxProblem, duals: Duals) -> None:
        """Start near ``duals``, which need not be feasible and are left unchanged."""

    @abstractmethod
    def feasible_duals(self) -> Duals:
        """The duals of the last certificate."""

    @abstractmethod
    def advance(self, limit: int) -> int:
        """Run at least one and at most ``limit`` iterations, and return their number."""

    def certify(self) -> Solution:
        """The certificate of the current iterate."""
        return certify(self.problem, self.feasible_duals())

    @property
    def patience(self) -> float:
        """The iterations without progress that are no sign of a stall."""
        return 20 * self.stride

    def is_spent(self, certificate: Solution, wanted_gap: float) -> bool:
        """Whether rounding keeps this back end from that gap."""
        if not self.is_single:
            return False
        floor = GapGoal(SINGLE_TOL).gap(certificate)
        is_near = wanted_gap < floor and certificate.gap < _NEAR_FLOOR * floor
        return is_near or wanted_gap < self.problem.single_precision_gap

    def review(self, gap: float, wanted_gap: float, forecast: float) -> None:  # noqa: B027
        """Learn that the goal is not met, and that at the present rate it takes ``forecast`` iterations."""

    def forecast(self, gap: float, previous_gap: float, done: int, wanted_gap: float) -> float:
        """The iterations still needed, if the last ``done`` show a linear rate."""
        rate = math.log(max(previous_gap / gap, 1.0)) / done
        return (math.log(gap) - math.log(wanted_gap)) / rate if rate > 0 else math.inf

    def next_stride(self, n_iter: int, forecast: float) -> int:
        """Iterations until the next certificate."""
        # The root balances the cost of certificates against that of running on too long.
        leap = min(forecast, 0.6 * n_iter) if forecast < math.inf else 0
        return int(max(self.stride, math.sqrt(self.stride * n_iter), leap))


Maker = Callable[[ProxProblem, Duals], Backend]


class Wrapper(Backend):
    """A back end that adds a step of its own to another, which ``make`` builds for any problem."""

    max_iter = 200_000

    def __init__(self, problem: ProxProblem, duals: Duals, make: Maker) -> None:
        self.problem, self._make, self._backend, self._age = problem, make, make(problem, duals), 0
        self.stride, self.is_single = self._backend.stride, self._backend.is_single

    def feasible_duals(self) -> Duals:
        return self._backend.feasible_duals()

    def advance(self, limit: int) -> int:
        self._age += limit
        return self._backend.advance(limit)

    def certify(self) -> Solution:
        return self._backend.certify()

    @property
    def patience(self) -> float:
        return self._backend.patience

    def review(self, gap: float, wanted_gap: float, forecast: float) -> None:
        self._backend.review(gap, wanted_gap, forecast)

    def forecast(self, gap: float, previous_gap: float, done: int, wanted_gap: float) -> float:
        return self._backend.forecast(gap, previous_gap, done, wanted_gap)

    def next_stride(self, n_iter: int, forecast: float) -> int:
        return self._backend.next_stride(n_iter, forecast)


def run(backend: Backend, goal: GapGoal, limit: int, *, patient: bool = True) -> tuple[Solution, int]:
    """Iterate until the goal is met or the iterations run out; unless ``patient``, also until a stall."""
    n_iter, stride, previous_gap = 0, backend.stride, 0.0
    halved_at, halved_gap = 0, math.inf
    while True:
        done = backend.advance(min(stride, limit - n_iter))
        n_iter += done
        certificate = backend.certify()
        gap, wanted = certificate.gap, goal.gap(certificate)
        if gap <= halved_gap / 2:
            halved_at, halved_gap = n_iter, gap
        stalled = n_iter > 3 * halved_at + backend.patience or backend.is_spent(certificate, wanted)
        if not wanted < gap < math.inf or n_iter >= limit or (stalled and not patient):
            return certificate, n_iter
        forecast, previous_gap = backend.forecast(gap, previous_gap, done, max(wanted, 1e-300)), gap
        del certificate
        backend.review(gap, wanted, forecast)
        stride = backend.next_stride(n_iter, forecast)
