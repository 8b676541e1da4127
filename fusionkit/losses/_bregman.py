"""A loss from a convex generator."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fusionkit._utils.types import Floats
from fusionkit.losses._base import Loss
from fusionkit.losses._roots import find_roots

Function = Callable[[Floats], Floats]

# Means are sought up to exp(300), whose square is still finite.
_LOG_REACH = 300.0


@dataclass(frozen=True)
class Bregman(Loss):
    """The Bregman divergence ``F(x) - F(m) - F'(m) * (x - m)`` as a function of ``u = F'(m)``.

    It is convex in ``u``, though it need not be in the mean ``m``. Centres are means.

    Parameters
    ----------
    generator, derivative : callable
        A strictly convex ``F`` and its derivative, entrywise on arrays.
    inverse : callable, optional
        The inverse of ``derivative``. Without it the inverse is found numerically, which is slower.
    domain : (float, float)
        The interval in which data and means lie. ``generator`` must be finite at the data.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.

    Examples
    --------
    The Itakura-Saito divergence:

    >>> loss = Bregman(lambda m: -np.log(m), lambda m: -1 / m, domain=(0, np.inf))
    >>> loss.inverse_link(np.array([-0.25])).round(9)
    array([4.])
    """

    generator: Function
    derivative: Function
    inverse: Function | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    smooth = convex = True
    robust = False

    def __post_init__(self) -> None:
        """Raise an error unless both functions can be called and ``domain`` is an interval."""
        if not (callable(self.generator) and callable(self.derivative)):
            raise TypeError("generator and derivative must be functions of an array.")
        if np.shape(self.domain) != (2,) or not self.domain[0] < self.domain[1]:
            raise ValueError(f"domain must be (low, high) with low < high, not {self.domain!r}.")

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` unless every entry is in the domain and has a finite generator."""
        if not (self._contains(x).all() and np.isfinite(self.generator(x)).all()):
            raise ValueError(f"values must lie in the domain {self.domain}, where the generator is finite")

    def link(self, x: Floats) -> Floats:
        """Return ``F'(x)``, the derivative of the generator."""
        return self.derivative(x)

    def inverse_link(self, u: Floats) -> Floats:
        """Return the mean ``m`` at which ``F'(m) = u``."""
        if self.inverse is not None:
            return self.inverse(u)
        reach = np.full(np.shape(u), _LOG_REACH)
        return self._mean_at(find_roots(lambda t: self.derivative(self._mean_at(t)) - u, -reach, reach))

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return each entry's divergence from the mean ``inverse_link(u)``: infinite outside the domain."""
        mean = self.inverse_link(u)
        divergence = self.generator(x) - self.generator(mean) - u * (x - mean)
        return np.where(self._contains(mean) & ~np.isnan(divergence), divergence, np.inf)

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return the derivative in ``u``, which is the mean less ``x``: infinite outside the domain."""
        mean = self.inverse_link(u)
        if self._contains(mean).all():
            return mean - x
        return np.where(self._contains(mean), mean - x, np.copysign(np.inf, u - self.derivative(x)))

    def _contains(self, mean: Floats) -> Floats:
        """Return which means lie in the domain."""
        return (mean >= self.domain[0]) & (mean <= self.domain[1])

    def _mean_at(self, t: Floats) -> Floats:
        """Return the image of ``t`` under an increasing map of the real line on to the domain."""
        low, high = self.domain
        if math.isinf(low):
            return np.sinh(t) if math.isinf(high) else high - np.exp(-t)
        return low + (np.exp(t) if math.isinf(high) else (high - low) * expit(t))
