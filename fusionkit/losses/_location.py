"""Entrywise losses of the residual ``x - u``."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number, check_share
from fusionkit.losses._base import Loss

# Huber's constant, which keeps 95% efficiency at the normal, and the normal's MAD.
_EFFICIENT = 1.345
_NORMAL_MAD = 0.6744897501960817


def median_deviations(x: Floats) -> Floats:
    """Return ``x`` less the median of each feature, which is a slice of the last mode. NaN stays NaN."""
    table = x.reshape(-1, x.shape[-1]) if x.ndim > 1 else x[:, None]
    unobserved = np.isnan(table).all(axis=0)
    return x - np.nanmedian(np.where(unobserved, 0.0, table), axis=0)


def resistant_scale(x: Floats, sample_weight: Floats | None = None) -> float:
    """Return the median non-zero deviation from the features' medians, scaled as a normal standard deviation.

    A row or a cell with the weight 2 counts as two copies of it do.
    """
    if sample_weight is None:
        deviations = np.abs(median_deviations(x))
        deviations = deviations[deviations > 0]
        return float(np.median(deviations)) / _NORMAL_MAD if deviations.size else 1.0
    table = x.reshape(-1, x.shape[-1])
    weights = (sample_weight.T * ~np.isnan(x.T)).T.reshape(table.shape)
    deviations = np.abs(table - _weighted_median(np.nan_to_num(table), weights + ~weights.any(axis=0)))
    varies = (deviations > 0) & (weights > 0)
    return float(_weighted_median(deviations[varies], weights[varies])) / _NORMAL_MAD if varies.any() else 1.0


def _weighted_median(x: Floats, weights: Floats) -> Floats:
    """Return the weighted median along the first axis, midway between two values that halve the weight."""
    return np.quantile(x, [0.5 - 1e-12, 0.5 + 1e-12], axis=0, weights=weights, method="inverted_cdf").mean(0)


def calibrated(value: float | None, loss: object, name: str) -> float:
    """Return ``value``, the loss's constant ``name``, or raise an error if it is still None."""
    if value is None:
        raise ValueError(f"{loss!r} has no {name} yet: give one, or use loss.calibrate(X).")
    return value


def huber(size: Floats, delta: float) -> Floats:
    """Return Huber's function: ``size ** 2 / 2`` up to ``delta``, then ``delta * (size - delta / 2)``."""
    inner = np.minimum(size, delta)
    return inner * (size - inner / 2)


@dataclass(frozen=True)
class Squared(Loss):
    """The default loss, ``(x - u) ** 2 / 2``. Centres are means.

    References
    ----------
    - Hocking et al. (2011). Clusterpath: an algorithm for clustering using convex fusion penalties.
    - Chi and Lange (2015). Splitting methods for convex clustering.

    Examples
    --------
    >>> Squared().value(np.array([3.0]), np.array([1.0]))
    array([2.])
    """

    smooth = convex = _is_least_at_data = True
    robust = False

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``(x - u) ** 2 / 2`` for each entry."""
        return (x - u) ** 2 / 2

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``u - x``, the derivative in ``u``."""
        return u - x

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return the second derivative in ``u``, which is 1 for each entry."""
        return np.ones_like(u)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate at ``s``: ``s * x + s ** 2 / 2``."""
        return s * (x + s / 2)

    def prox(self, x: Floats, v: Floats, h: Floats) -> Floats:
        """Return the proximal point: the mean of ``x`` and ``v`` with the weights 1 and ``h``."""
        return v + (x - v) / (1 + h)


@dataclass(frozen=True)
class Huber(Loss):
    """Resists wrong cells: ``r ** 2 / 2`` up to ``r = |x - u| = delta``, then ``delta * (r - delta / 2)``.

    Parameters
    ----------
    delta : float, optional
        In the units of the data as fitted. By default 1.345 standard deviations, estimated by the
        median absolute deviation from the columns' medians.

    References
    ----------
    - Sun, Zhang, Liu and Tan (2024). Resistant convex clustering.
    - After Huber (1964).

    Examples
    --------
    >>> Huber(delta=1.0).value(np.array([0.5, 10.0]), np.zeros(2))
    array([0.125, 9.5  ])
    """

    delta: float | None = None
    smooth = convex = robust = True

    def __post_init__(self) -> None:
        """Raise an error unless ``delta`` is positive or None."""
        if self.delta is not None:
            check_number("delta", self.delta, low=0, open_low=True)

    def calibrate(self, x: Floats) -> Self:
        """Return the loss with ``delta`` set from the spread of ``x``, unless it was given."""
        return self._calibrated(x, None)

    def _calibrated(self, x: Floats, weights: Floats | None) -> Self:
        """Return the loss with a missing ``delta`` set from the spread of ``x``, under these weights."""
        return replace(self, delta=_EFFICIENT * resistant_scale(x, weights)) if self.delta is None else self

    @property
    def _delta(self) -> float:
        """``delta``, which must have been given or calibrated."""
        return calibrated(self.delta, self, "delta")

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return half the squared residual up to ``delta``, and its linear continuation beyond."""
        return huber(np.abs(x - u), self._delta)

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return the derivative in ``u``: ``u - x`` clipped to plus or minus ``delta``."""
        return np.clip(u - x, -self._delta, self._delta)

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return ``min(1, delta / abs(x - u))``, the curvature of a quadratic above the loss."""
        return self._delta / np.maximum(np.abs(x - u), self._delta)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate: ``s * x + s ** 2 / 2``, or infinity if ``abs(s) > delta``."""
        return np.where(np.abs(s) <= self._delta, s * (x + s / 2), np.inf)

    def prox(self, x: Floats, v: Floats, h: Floats) -> Floats:
        """Return the proximal point of the squared loss, but at most ``delta / h`` from ``v``."""
        return v + np.clip((x - v) / (1 + h), -self._delta / h, self._delta / h)


@dataclass(frozen=True)
class Absolute(Loss):
    """``|x - u|``. Centres are medians.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.

    Examples
    --------
    >>> Absolute().value(np.array([3.0, -1.0]), np.ones(2))
    array([2., 2.])
    """

    smooth = False
    convex = robust = True

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``abs(x - u)`` for each entry."""
        return np.abs(x - u)

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``sign(u - x)``, a subgradient in ``u``."""
        return np.sign(u - x)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate: ``s * x``, or infinity if ``abs(s) > 1``."""
        return np.where(np.abs(s) <= 1, s * x, np.inf)

    def prox(self, x: Floats, v: Floats, h: Floats) -> Floats:
        """Return the proximal point: ``v`` moved toward ``x`` by at most ``1 / h``."""
        return np.clip(x, v - 1 / h, v + 1 / h)


@dataclass(frozen=True)
class Quantile(Loss):
    """The pinball loss, ``tau * (x - u)`` above ``u`` and ``(1 - tau) * (u - x)`` below it.

    Parameters
    ----------
    tau : float
        The level, strictly between 0 and 1. Centres are quantiles at this level.

    References
    ----------
    - After Koenker and Bassett (1978).

    Examples
    --------
    >>> Quantile(0.75).value(np.array([4.0, -4.0]), np.zeros(2))
    array([3., 1.])
    """

    tau: float = 0.5
    smooth = False
    convex = robust = True

    def __post_init__(self) -> None:
        """Raise an error unless ``tau`` lies between 0 and 1."""
        check_share("tau", self.tau)

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return the check loss: ``tau * (x - u)`` where ``x > u``, and else ``(1 - tau) * (u - x)``."""
        return (u - x) * self.gradient(x, u)

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return a subgradient in ``u``: ``-tau`` below ``x``, ``1 - tau`` above it, and 0 at it."""
        return (1 - self.tau) * (u > x) - self.tau * (u < x)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate: ``s * x`` for ``s`` from ``-tau`` to ``1 - tau``, else infinity."""
        return np.where((s >= -self.tau) & (s <= 1 - self.tau), s * x, np.inf)

    def prox(self, x: Floats, v: Floats, h: Floats) -> Floats:
        """Return the proximal point: ``x`` clipped to ``[v - (1 - tau) / h, v + tau / h]``."""
        return np.clip(x, v - (1 - self.tau) / h, v + self.tau / h)
