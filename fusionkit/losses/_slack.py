"""Robust losses that excuse a whole row or column, after Wang, Gong, Chang, Huang and Zhou (2016).

Minimising ``||R - S|| ** 2 / 2 + beta * ||S||`` over a group's slack ``S`` leaves Huber's function of
``||R||``, so the slack needs no variable of its own.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.losses._base import ArrayLoss
from fusionkit.losses._location import calibrated, huber, median_deviations
from fusionkit.losses._roots import find_roots


@dataclass(frozen=True)
class Slack(ArrayLoss):
    """Huber's function, with the threshold ``beta``, of the length of each group of residuals."""

    beta: float | None = None
    smooth = convex = robust = True

    def __post_init__(self) -> None:
        """Raise an error unless ``beta`` is positive or None."""
        if self.beta is not None:
            check_number("beta", self.beta, low=0, open_low=True)

    @abstractmethod
    def _within(self, ndim: int) -> tuple[int, ...]:
        """Return the axes, of an array with ``ndim`` axes, along which cells are in the same group."""

    @abstractmethod
    def _sizes(self, residual: Floats) -> tuple[Floats, Floats | float]:
        """Return the norm of each group's residual, and the group's weight."""

    def calibrate(self, x: Floats) -> Self:
        """Return the loss with ``beta``, unless given, set to the median norm of deviations from medians."""
        if self.beta is not None:
            return self
        sizes, _ = self.bind(x, 1.0 * ~np.isnan(x))._sizes(np.nan_to_num(median_deviations(x)))
        return replace(self, beta=float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0)

    def value(self, U: Floats) -> float:
        """Return the weighted sum of Huber's function of the residual norm of each row or column."""
        sizes, weights = self._sizes(U - self.x)
        return float(np.sum(weights * huber(sizes, calibrated(self.beta, self, "beta"))))

    def curvature(self, U: Floats) -> Floats:
        """Return the weights times ``min(1, beta / residual norm)``, which bounds the Hessian."""
        beta = calibrated(self.beta, self, "beta")
        return self.weights * (beta / np.maximum(self._sizes(U - self.x)[0], beta))

    def gradient(self, U: Floats) -> Floats:
        """Return the weighted residuals ``U - x``, with each row or column shrunk to a norm within beta."""
        return self.curvature(U) * (U - self.x)

    def prox(self, V: Floats, H: Floats) -> Floats:
        """Return ``argmin_U value(U) + sum(H * (U - V) ** 2) / 2``, by a root search per row or column."""

        # It is the prox of squares, of which each group keeps the share that holds its slope within beta.
        def residuals(shares: Floats) -> Floats:
            """Return the residuals of the prox of squares whose weights are these shares of the loss's."""
            return (V - self.x) * H / (H + shares * self.weights)

        beta, zeros = calibrated(self.beta, self, "beta"), np.zeros_like(self._sizes(V)[0])
        shares = find_roots(lambda share: share * self._sizes(residuals(share))[0] - beta, zeros, zeros + 1)
        return self.x + residuals(shares)


@dataclass(frozen=True)
class RowSlack(Slack):
    """Resists bad samples: ``min_S ||X - U - S|| ** 2 / 2 + beta * sum(||row of S||)``.

    Parameters
    ----------
    beta : float, optional
        A row's residual counts in full up to this norm. By default the median distance of a row
        from the columns' medians.

    References
    ----------
    - After Wang, Gong, Chang, Huang and Zhou (2016).

    Examples
    --------
    >>> RowSlack(beta=1.0).bind(np.array([[3.0, 4.0]]), np.ones((1, 2))).value(np.zeros((1, 2)))
    4.5
    """

    def _within(self, ndim: int) -> tuple[int, ...]:
        """Return the axes over which a row's norm is taken: all but the first."""
        return tuple(range(1, ndim))

    def _sizes(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return the norm of each row's observed residuals, and the row's weight."""
        within = self._within(residual.ndim)
        squares = np.sum(residual**2, axis=within, keepdims=True, where=self.weights > 0)
        return np.sqrt(squares), self.weights.max(axis=within, keepdims=True)


@dataclass(frozen=True)
class ColumnSlack(Slack):
    """Resists bad features: ``min_S ||X - U - S|| ** 2 / 2 + beta * sum(||column of S||)``.

    Parameters
    ----------
    beta : float, optional
        A column's residual counts in full up to this norm. By default the median norm of a column
        about its median. The columns of a tensor are the slices of its last mode.

    References
    ----------
    - After Wang, Gong, Chang, Huang and Zhou (2016).

    Examples
    --------
    >>> ColumnSlack(beta=1.0).bind(np.array([[3.0], [4.0]]), np.ones((2, 1))).value(np.zeros((2, 1)))
    4.5
    """

    def _within(self, ndim: int) -> tuple[int, ...]:
        """Return the axes over which a column's norm is taken: all but the last."""
        return tuple(range(ndim - 1))

    def _sizes(self, residual: Floats) -> tuple[Floats, float]:
        """Return the weighted norm of each column's residuals, and 1 as the columns' weight."""
        within = self._within(residual.ndim)
        return np.sqrt(np.sum(self.weights * residual**2, axis=within, keepdims=True)), 1.0
