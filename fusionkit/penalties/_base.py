"""The protocol of a folded-concave fusion penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_integer


class Penalty(ABC):
    """A fusion penalty ``gamma * sum(w * value(t))``, where ``t`` is the distance along each edge.

    ``value`` must be concave and non-decreasing, with ``value(0) = 0`` and ``derivative(0) = 1``.
    The fit starts from the convex solution at the same ``gamma`` and reweights the edges by
    ``derivative`` (local linear approximation). It is a local solution.

    Attributes
    ----------
    steps : int or None
        The number of reweightings, or None to go on until the objective settles.

    References
    ----------
    - Pan, Shen and Liu (2013). Cluster analysis: unsupervised learning via supervised learning with a
      non-convex penalty.
    - Zou and Li (2008). One-step sparse estimates in nonconcave penalized likelihood models.

    Examples
    --------
    >>> import numpy as np
    >>> class Arctan(Penalty):
    ...     def value(self, t):
    ...         return np.arctan(t)
    ...     def derivative(self, t):
    ...         return 1 / (1 + t**2)
    >>> Arctan().derivative(np.array([0.0, 1.0]))
    array([1. , 0.5])
    """

    steps: int | None = None

    @abstractmethod
    def value(self, t: Floats) -> Floats:
        """Return the penalty of each distance."""

    @abstractmethod
    def derivative(self, t: Floats) -> Floats:
        """Return the slope of ``value`` at each distance, from the right."""

    def calibrate(self, length: float, gamma: float) -> Self:
        """Return the penalty to use at ``gamma``, given the median ``length`` of the edges in the data."""
        return self


class Custom(Penalty):
    """A penalty from two functions of an array of distances. See :class:`Penalty` for their rules.

    References
    ----------
    - Zou and Li (2008). One-step sparse estimates in nonconcave penalized likelihood models.

    Examples
    --------
    >>> import numpy as np
    >>> Custom(np.log1p, lambda t: 1 / (1 + t), steps=1).derivative(np.array([3.0]))
    array([0.25])
    """

    def __init__(
        self,
        value: Callable[[Floats], Floats],
        derivative: Callable[[Floats], Floats],
        *,
        steps: int | None = None,
    ) -> None:
        """Check and keep the penalty's two functions of distance, and any number of LLA ``steps``."""
        if not (callable(value) and callable(derivative)):
            raise TypeError("value and derivative must be functions of an array of distances.")
        self._value, self._derivative = value, derivative
        self.steps = None if steps is None else check_integer("steps", steps, low=1)

    def __repr__(self) -> str:
        """Return ``Custom(...)`` with the name of the value function, and the number of steps."""
        return f"Custom({getattr(self._value, '__name__', 'value')}, steps={self.steps})"

    def value(self, t: Floats) -> Floats:
        """Return the caller's penalty of each distance."""
        return self._value(t)

    def derivative(self, t: Floats) -> Floats:
        """Return the caller's derivative of the penalty at each distance."""
        return self._derivative(t)
