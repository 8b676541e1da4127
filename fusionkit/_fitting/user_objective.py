"""The caller's own objective, checked at every call."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import blame, call, checked
from fusionkit._utils.types import Floats

_PROBE_STEPS = np.geomspace(1e-2, 1e-8, 7)
_PROBE_TOL = 1e-2
_BOTTOMLESS = -1e150


class SmoothObjective(Protocol):
    """What :func:`fusionkit.fuse` asks of an objective. It may also have ``curvature(U)``."""

    def value(self, U: Floats, /) -> float: ...

    def gradient(self, U: Floats, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class UserObjective(Objective):
    """Any object with ``value`` and ``gradient``. It sees arrays of the shape of the caller's start."""

    supplied: SmoothObjective
    first: Data

    @classmethod
    def read(cls, supplied: SmoothObjective, start: Data) -> "UserObjective":
        """Check that ``supplied`` has the methods, and that they agree with each other near ``start``."""
        if isinstance(supplied, type):
            raise TypeError(
                f"objective must be an instance. Pass {supplied.__name__}(...) in place of the class."
            )
        for method in ("value", "gradient"):
            if not callable(getattr(supplied, method, None)):
                raise TypeError(
                    f"objective needs the methods value(U) and gradient(U), but {type(supplied).__name__} "
                    f"has no {method}."
                )
        objective = cls(supplied, start)
        if not math.isfinite(objective.value(start.values)):
            raise blame(supplied, "value", "is infinite at start, which must lie in the objective's domain.")
        if not np.isfinite(objective.gradient(start.values)).all():
            raise blame(
                supplied, "gradient", "is infinite at start, which must lie in the objective's domain."
            )
        objective._check_gradient()
        return objective

    def start(self) -> Floats:
        return self.first.values

    def value(self, point: Floats) -> float:
        value = float(
            checked(self.supplied, "value", call(self.supplied, "value", self._as_given(point)), ())
        )
        if value < _BOTTOMLESS:
            raise blame(self.supplied, "value", "falls without end, so it has no minimum. Check its sign.")
        return value

    def gradient(self, point: Floats) -> Floats:
        given = self._as_given(point)
        gradient = checked(self.supplied, "gradient", call(self.supplied, "gradient", given), given.shape)
        return gradient.reshape(point.shape).copy()  # the caller may fill one buffer at every call

    def curvature(self, point: Floats) -> Floats | None:
        given = self._as_given(point)
        result = call(self.supplied, "curvature", given) if hasattr(self.supplied, "curvature") else None
        if result is None:
            return None
        curvature = checked(self.supplied, "curvature", result, np.shape(result))
        try:
            return np.broadcast_to(curvature, given.shape).reshape(point.shape)
        except ValueError:
            fault = f"returned shape {curvature.shape}, which does not broadcast to {given.shape}."
            raise blame(self.supplied, "curvature", fault) from None

    def _as_given(self, point: Floats) -> Floats:
        return point[:, 0] if self.first.is_vector else point

    def _check_gradient(self) -> None:
        """A wrong gradient would give a plausible, wrong fit, so compare it with differences of ``value``."""
        start = self.start()
        spread = float(np.ptp(start)) or float(np.abs(start).max()) or 1.0
        random = np.random.default_rng(0)
        # A start is often stationary, where a wrong factor cannot show.
        point = start + 1e-2 * spread * random.standard_normal(start.shape)
        if not math.isfinite(level := self.value(point)):
            return
        gradient = self.gradient(point)
        if not np.isfinite(gradient).all():
            return
        direction = np.where(gradient < 0, -spread, spread) * random.uniform(0.5, 1, start.shape)
        claimed, measured = float(np.vdot(gradient, direction)), []
        for step in _PROBE_STEPS:
            slope = (self.value(point + step * direction) - self.value(point - step * direction)) / (2 * step)
            rounding = 1e-13 * abs(level) / step
            if abs(slope - claimed) <= _PROBE_TOL * claimed + rounding and math.isfinite(slope):
                return
            if rounding < _PROBE_TOL * abs(slope) < math.inf:
                measured.append(slope)
            elif measured:
                break
        if measured:
            raise blame(
                self.supplied,
                "gradient",
                f"is not the derivative of value: near start it gives a slope of {claimed:.4g} in a "
                f"direction along which value has the slope {measured[-1]:.4g}.",
            )
