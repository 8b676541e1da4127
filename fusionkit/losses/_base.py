"""The two protocols that every loss follows, built in or not."""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._roots import find_roots, narrow, narrow_about


class BaseLoss:
    """What entrywise and whole-array losses have in common. Every member is optional.

    Attributes
    ----------
    smooth : bool or None
        Whether the gradient is locally Lipschitz in ``u``. Picks descent or splitting.
    convex : bool or None
        Whether the loss is convex in ``u``. If not, fits are local solutions.
    robust : bool or None
        Whether the loss is meant to resist outliers, so that the default graph must do so too.

    A trait left at None is measured on the data, for an entrywise loss.
    """

    smooth: bool | None = None
    convex: bool | None = None
    robust: bool | None = None

    def link(self, x: Floats) -> Floats:
        """Return the ``u`` that fits ``x`` best. It may be infinite, as the log of a zero count is."""
        return x

    def inverse_link(self, u: Floats) -> Floats:
        """Return ``u``, which is on the scale of the link, in the data's units."""
        return u

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` if any entry of the flat array ``x`` is outside the loss's domain.

        State the rule only: the package finds and names the cell.
        """

    def calibrate(self, x: Floats) -> Self:
        """Return the loss with any constants set from the whole array ``x`` (NaN is missing).

        It is called once, before any path or fold, and must leave ``self`` as it is.
        """
        return self

    def take(self, axis: int, indices: Ints) -> Self:
        """Return the loss for ``np.take(x, indices, axis)``.

        Override it if the loss holds values per cell.
        """
        return self


class Loss(BaseLoss, ABC):
    """An entrywise loss: the fit minimises ``sum(weight * value(x, u))`` plus the penalties.

    Define ``value`` and ``gradient`` in plain numpy. They receive flat, read-only arrays that hold
    observed entries only, with ``u`` on the link scale. Every other member is optional.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> class LogCosh(fk.Loss):
    ...     def value(self, x, u):
    ...         return np.logaddexp(u - x, x - u) - np.log(2)
    ...     def gradient(self, x, u):
    ...         return np.tanh(u - x)
    >>> LogCosh().prox(np.zeros(1), np.array([21.0]), np.ones(1)).round(6)
    array([20.])
    """

    @abstractmethod
    def value(self, x: Floats, u: Floats) -> Floats:
        """Return the loss of each entry: infinite, not NaN, where ``u`` is outside its domain."""

    @abstractmethod
    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return the derivative of ``value`` in ``u``. At a kink any subgradient will do."""

    def curvature(self, x: Floats, u: Floats) -> Floats | None:
        """Return the second derivative in ``u``, or the curvature of a quadratic that lies above the loss.

        It only sizes the steps. With None it is estimated from the gradient.
        """
        return None

    def conjugate(self, x: Floats, s: Floats) -> Floats | None:
        """Return ``sup_u s * u - value(x, u)`` for each entry, for an ``s`` within the gradient's range.

        It only speeds up the duality gap. With None it is found from ``value`` and ``gradient``.
        """
        return None

    def prox(self, x: Floats, v: Floats, h: Floats) -> Floats:
        """Return ``argmin_u value(x, u) + h / 2 * (u - v) ** 2`` for each entry, by default by bisection."""

        def slope(u: Floats) -> Floats:
            """Return the derivative in ``u`` of what the prox minimises."""
            return self.gradient(x, u) + h * (u - v)

        with np.errstate(over="ignore"):
            far = v - np.nan_to_num(self.gradient(x, v)) / h
            low, high = np.minimum(v, far), np.maximum(v, far)
            # Most kinks lie at u = x, and two looks there save fifty halvings.
            for side in (-np.inf, np.inf):
                low, high = narrow(slope, low, high, np.nextafter(x, side))
            low, high = narrow_about(slope, low, high, v)
            return find_roots(slope, low, high, slope_tol=1e-13 * h * np.maximum(v - low, high - v))


class ArrayLoss(BaseLoss, ABC):
    """A loss that couples cells, and so works on the whole array ``U``.

    Define ``value(U)`` and ``gradient(U)``. They are called on a copy of the loss on which ``x`` and
    ``weights`` are set. It is taken to be smooth, convex and not robust unless its traits say otherwise.

    Attributes
    ----------
    x : ndarray
        The data, with 0 in a missing cell.
    weights : ndarray
        Each cell's sample weight, shaped like ``x``, with 0 in a missing cell.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> class RowDistance(fk.losses.ArrayLoss):
    ...     def lengths(self, U):
    ...         return np.sqrt(1 + (self.weights * (U - self.x) ** 2).sum(axis=1, keepdims=True))
    ...     def value(self, U):
    ...         return self.lengths(U).sum()
    ...     def gradient(self, U):
    ...         return self.weights * (U - self.x) / self.lengths(U)
    >>> float(RowDistance().bind(np.zeros((1, 2)), np.ones((1, 2))).value(np.full((1, 2), 2.0)))
    3.0
    """

    x: Floats
    weights: Floats

    def bind(self, x: Floats, weights: Floats) -> Self:
        """Return a copy of the loss with ``x`` and ``weights`` set."""
        bound = copy.copy(self)
        vars(bound).update(x=x, weights=weights)  # also open to a frozen dataclass
        return bound

    @abstractmethod
    def value(self, U: Floats) -> float:
        """Return the total loss at ``U``."""

    @abstractmethod
    def gradient(self, U: Floats) -> Floats:
        """Return the derivative of ``value``, shaped like ``U``."""

    def curvature(self, U: Floats) -> Floats | None:
        """Return a diagonal that bounds the Hessian near ``U``, or None to have one found by trial."""
        return None

    def prox(self, V: Floats, H: Floats) -> Floats:
        """Return ``argmin_U value(U) + sum(H * (U - V) ** 2) / 2``. Only a fit with kinks needs it."""
        raise NotImplementedError(
            "a whole-array loss must define prox(V, H) if it, or a loss beside it in ByColumn, is not smooth"
        )

    def fitted(self, U: Floats) -> Floats:
        """Return the expected value of each cell."""
        return self.inverse_link(U)


def is_defined_with_value(loss: object, method: str) -> bool:
    """Return whether the class that defines ``method`` is, or derives from, the one that defines ``value``.

    A formula that was inherited from a loss with another ``value`` does not hold.
    """
    return next((method in vars(k) for k in type(loss).__mro__ if {method, "value"} & vars(k).keys()), False)
