"""The caller's own objective, checked at every call, with any shared parameters profiled out."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from fusionkit._fitting.gradient_check import check_gradient
from fusionkit._fitting.newton import HALVINGS, MOST_STEPS
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import ROUNDING
from fusionkit._prox.partition import Partition
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import blame, call, checked
from fusionkit._utils.types import Floats

#: The most parameters whose standard errors are computed.
_MOST_ERRORS = 2000
#: In a Hessian with a unit diagonal, differences of gradients cannot tell a smaller eigenvalue from zero.
_FLAT = 1e-7
#: The size that a difference of gradients takes a shared parameter of zero to have.
_SMALL_SHARED = 1e-3


class SmoothObjective(Protocol):
    """What :func:`fusionkit.fuse` asks of an objective: functions of ``U`` and of any ``shared``."""

    @property
    def value(self) -> Callable[..., float]:
        """The function that returns the objective at ``U``, and at any shared parameters."""
        ...

    @property
    def gradient(self) -> Callable[..., Any]:
        """The function that returns the objective's gradient in ``U``, and in any shared parameters."""
        ...


class Refit(NamedTuple):
    """The standard ``errors`` of refitted centres, and any shared parameters with their names and errors."""

    errors: Floats
    shared: Data | None
    shared_errors: Floats


class UserObjective(Objective):
    """``min_shared supplied.value(U, shared)``, whose gradient in ``U`` is that at the best ``shared``.

    The caller's methods see arrays of the shapes of ``first`` and ``shared``. They are checked against each
    other here, since a wrong gradient would give a plausible, wrong fit.
    """

    def __init__(self, supplied: SmoothObjective, first: Data, shared: Data | None) -> None:
        """Keep the caller's objective, and check its value and gradient at the start ``first``."""
        name = getattr(supplied, "__name__", type(supplied).__name__)
        if isinstance(supplied, type):
            raise TypeError(f"objective must be an instance. Pass {name}(...) in place of the class.")
        for method in ("value", "gradient"):
            if not callable(getattr(supplied, method, None)):
                raise TypeError(
                    f"objective needs the methods value(U) and gradient(U), but {name} has no {method}."
                )
        self.supplied, self.first, self.shared = supplied, first, shared
        self._first_shared = np.zeros(0) if shared is None else shared.values.ravel()
        #: The point that was last profiled, its shared parameters, and the inverse Hessian in those.
        self._latest: tuple[Floats | None, Floats, Floats | None] = None, self._first_shared, None
        for method, joint in (("value", self._value), ("gradient", self._gradient)):
            if not np.isfinite(joint(first.values, self._first_shared)).all():
                raise blame(
                    supplied, method, "is infinite at start, which must lie in the objective's domain."
                )
        check_gradient(
            supplied,
            lambda x: self._value(*np.split(x, [first.values.size])),
            lambda x: self._gradient(*np.split(x, [first.values.size])),
            first.values,
            self._first_shared,
        )

    def start(self) -> Floats:
        """Return the caller's starting values of the fused parameters."""
        return self.first.values

    def value(self, point: Floats) -> float:
        """Return the caller's objective at ``point``, minimised over any shared parameters."""
        return self._value(point, self.best_shared(point))

    def gradient(self, point: Floats) -> Floats:
        """Return the caller's gradient in the fused parameters, at the best shared ones for ``point``."""
        return self._gradient(point, self.best_shared(point))[: point.size].reshape(point.shape)

    def curvature(self, point: Floats) -> Floats | None:
        """Return the caller's diagonal curvature at ``point``, or None if the objective has none."""
        if not hasattr(self.supplied, "curvature"):
            return None
        arguments = self._arguments(point, self.best_shared(point))
        if (result := call(self.supplied, "curvature", *arguments)) is None:
            return None
        curvature, shape = checked(self.supplied, "curvature", result, np.shape(result)), arguments[0].shape
        try:
            return np.broadcast_to(curvature, shape).reshape(point.shape)
        except ValueError:
            fault = f"returned shape {curvature.shape}, which does not broadcast to {shape}."
            raise blame(self.supplied, "curvature", fault) from None

    def _arguments(self, point: Floats, shared: Floats) -> list[Floats]:
        """Return the arguments of the caller's methods: ``U`` and any shared parameters, shaped as given."""
        pairs = [(point, self.first), (shared, self.shared)]
        return [x.reshape(-1 if data.is_vector else data.values.shape) for x, data in pairs if data]

    def _value(self, point: Floats, shared: Floats) -> float:
        """Return the caller's value at these fused and shared parameters."""
        value = float(
            checked(self.supplied, "value", call(self.supplied, "value", *self._arguments(point, shared)), ())
        )
        if value < -1e150:
            raise blame(self.supplied, "value", "falls without end, so it has no minimum. Check its sign.")
        return value

    def _gradient(self, point: Floats, shared: Floats) -> Floats:
        """Return the caller's gradient as one vector: the fused parameters, then the shared ones."""
        arguments = self._arguments(point, shared)
        result = call(self.supplied, "gradient", *arguments)
        if self.shared and not (isinstance(result, tuple | list) and len(result) == 2):
            raise blame(
                self.supplied, "gradient", "must return a pair: the derivatives in U, and those in shared."
            )
        parts = zip(
            [result[0], np.atleast_1d(result[1])] if self.shared else [result], arguments, strict=True
        )
        return np.concatenate(
            [checked(self.supplied, "gradient", part, x.shape) for part, x in parts], axis=None
        )

    def best_shared(self, point: Floats) -> Floats:
        """Return the shared parameters that minimise the value at ``point``, by Newton's method."""
        latest, shared, inverse = self._latest
        if not self.shared or (latest is not None and np.array_equal(point, latest)):
            return shared
        level, last_gain = self._value(point, shared), math.inf
        if level > (first_level := self._value(point, self._first_shared)):
            level, shared, inverse = first_level, self._first_shared, None

        def slopes(shared: Floats) -> Floats:
            """Return the derivatives in the shared parameters, at ``point``."""
            return self._gradient(point, shared)[point.size :]

        for _ in range(MOST_STEPS if level < math.inf else 0):
            gradient = slopes(shared)
            # The last Hessian serves while the steps with it converge fast.
            if inverse is None or not gradient @ inverse @ gradient < last_gain / 100:
                values, axes = _hessian_axes(slopes, shared, _SMALL_SHARED)
                inverse = axes / np.maximum(values, _FLAT) @ axes.T
            step, noise = -inverse @ gradient, ROUNDING * abs(level)
            for share in HALVINGS:
                if (new_level := self._value(point, shared + share * step)) <= level + noise:
                    shared, level = shared + share * step, new_level
                    break
            if not share * (last_gain := -float(gradient @ step)) > 1e-4 * noise:
                break
        self._latest = point.copy(), shared, inverse
        return shared

    def refitted(self, partition: Partition, centers: Floats) -> Refit:
        """Return the standard errors of ``centers``, the best shared parameters, and their errors.

        The errors are the roots of the diagonal of the Hessian's inverse. Directions along which the
        objective is flat are left out of it, and a shared parameter that takes part in one has an infinite
        error.
        """
        size, joint = centers.size, np.append(centers, self.best_shared(partition.expand(centers)))

        def slopes(x: Floats) -> Floats:
            """Return the gradient at ``x``, which lists the centres and then the shared parameters."""
            point = partition.expand(x[:size].reshape(centers.shape))
            fused, shared = np.split(self._gradient(point, x[size:]), [point.size])
            return np.append(partition.sum(fused.reshape(point.shape)), shared)

        errors, is_fused = np.full(len(joint), np.nan), np.arange(len(joint)) < size
        if len(joint) <= _MOST_ERRORS:
            values, axes = _hessian_axes(
                slopes, joint, np.where(is_fused, np.abs(centers).max() or 1, _SMALL_SHARED)
            )
            is_flat = values < _FLAT
            errors = np.sqrt(axes**2 @ (~is_flat / np.maximum(values, _FLAT)))
            flat_shares = axes**2 @ is_flat / np.sum(axes**2, axis=1)
            errors[flat_shares > np.where(is_fused, 1 - _FLAT, _FLAT)] = np.inf
        shape = self.shared.shape if self.shared else 0
        shared = self.shared and replace(self.shared, values=joint[size:].reshape(shape))
        return Refit(errors[:size].reshape(centers.shape), shared, errors[size:].reshape(shape))


def _hessian_axes(
    gradient: Callable[[Floats], Floats], x: Floats, least: Floats | float
) -> tuple[Floats, Floats]:
    """Return (values, axes) such that ``axes / values @ axes.T`` inverts the numerical Hessian at ``x``.

    The values are the sizes of the eigenvalues of the Hessian when it is scaled to a unit diagonal. Each step
    is a small share of its entry of ``x`` plus ``least``, and is shortened until the gradient is linear
    across it, since parameters differ in their units.
    """
    middle, hessian = gradient(x), np.empty((len(x), len(x)))
    for place, longest in enumerate(np.diag(1e-5 * (np.abs(x) + least))):
        for step in np.outer([1, 1e-2, 1e-4, 1e-6], longest):
            up, down = np.nan_to_num(
                [gradient(x + step) - middle, middle - gradient(x - step)], posinf=0, neginf=0
            )
            if abs(up - down)[place] <= 1e-4 * abs(up + down)[place]:
                break
        hessian[place] = (up + down) / step[place] / 2
    scales = np.where(hessian.diagonal() != 0, np.abs(hessian.diagonal()), 1.0) ** -0.5
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2 * scales * scales[:, None])
    return np.abs(values), axes * scales[:, None]
