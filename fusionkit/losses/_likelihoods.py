"""Negative log-likelihoods of exponential families, without the terms that are free of ``u``."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit, logit, logsumexp, softmax, wrightomega

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.losses._base import ArrayLoss, BaseLoss
from fusionkit.losses._offset import OffsetLoss
from fusionkit.losses._roots import find_roots

#: A category this far below its row's largest has a probability below rounding.
NEGLIGIBLE_LOG = 40.0


class _LogLink(BaseLoss):
    """A smooth, convex loss of values that are not negative, in which ``u`` is the log of the mean."""

    smooth = convex = True
    robust = False

    def link(self, x: Floats) -> Floats:
        """Return ``log(x)``, which is minus infinity at zero."""
        with np.errstate(divide="ignore"):
            return np.log(x)

    def inverse_link(self, u: Floats) -> Floats:
        """Return the mean ``exp(u)``."""
        return np.exp(u)

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` if any entry is negative."""
        if (x < 0).any():
            raise ValueError("counts must be zero or more")


@dataclass(frozen=True, eq=False)
class Poisson(_LogLink, OffsetLoss):
    """For counts: ``exp(u) - x * u``, where ``u`` is the log of the mean.

    Parameters
    ----------
    offset : array_like, optional
        The log of the exposure, per row or per cell. See :class:`OffsetLoss`.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.
    - After Nelder and Wedderburn (1972).

    Examples
    --------
    >>> Poisson().gradient(np.array([3.0]), np.zeros(1))
    array([-2.])
    """

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``exp(u) - x * u``, the negative log-likelihood up to a term in ``x`` alone."""
        return np.exp(u) - x * u

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``exp(u) - x``, the derivative in ``u``."""
        return np.exp(u) - x

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return ``exp(u)``, the second derivative in ``u``."""
        return np.exp(u)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate at ``s``: ``m * log(m) - m``, with ``m = x + s``."""
        return -entr(x + s) - (x + s)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(_LogLink, OffsetLoss):
    """For overdispersed counts: ``(x + 1 / alpha) * log(1 + alpha * exp(u)) - x * u``.

    Parameters
    ----------
    alpha : float
        The dispersion, as in statsmodels: a count of mean ``m`` has variance ``m + alpha * m ** 2``.
    offset : array_like, optional
        The log of the exposure, per row or per cell. See :class:`OffsetLoss`.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.
    - After Nelder and Wedderburn (1972).

    Examples
    --------
    >>> NegativeBinomial(alpha=1.0).gradient(np.array([3.0]), np.zeros(1))
    array([-1.])
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        """Read any offset, and raise an error unless ``alpha`` is positive."""
        super().__post_init__()
        check_number("alpha", self.alpha, low=0, open_low=True)

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return the negative log-likelihood at the mean ``exp(u)``, up to a term free of ``u``."""
        # Arranged so that large counts do not cancel.
        odds = u + np.log(self.alpha)
        return x * (np.logaddexp(0, -odds) + np.log(self.alpha)) + np.logaddexp(0, odds) / self.alpha

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return the derivative in ``u``: ``(m - x) / (1 + alpha * m)``, with ``m = exp(u)``."""
        odds = u + np.log(self.alpha)
        return expit(odds) / self.alpha - x * expit(-odds)

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return the second derivative in ``u``: ``m * (1 + alpha * x) / (1 + alpha * m) ** 2``.

        Here ``m = exp(u)`` is the mean.
        """
        odds = u + np.log(self.alpha)
        return (x + 1 / self.alpha) * expit(odds) * expit(-odds)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate at ``s``, which is finite from ``-x`` to ``1 / alpha``."""
        total = x + 1 / self.alpha
        shares = entr((x + s) / total) + entr((1 / self.alpha - s) / total)
        return -total * shares - (x + s) * np.log(self.alpha)


@dataclass(frozen=True, eq=False)
class Gamma(_LogLink, OffsetLoss):
    """For positive amounts whose spread grows with their size: ``x * exp(-u) + u``, with a log link.

    Parameters
    ----------
    offset : array_like, optional
        The log of a known factor, per row or per cell. See :class:`OffsetLoss`.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.
    - After Nelder and Wedderburn (1972).

    Examples
    --------
    >>> Gamma().gradient(np.array([3.0]), np.zeros(1))
    array([-2.])
    """

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` unless every entry is positive."""
        if (x <= 0).any():
            raise ValueError("values must be positive")

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``x * exp(-u) + u``, the negative log-likelihood of shape 1 and mean ``exp(u)``."""
        return x * np.exp(-u) + u

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``1 - x * exp(-u)``, the derivative in ``u``."""
        return 1 - x * np.exp(-u)

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return ``x * exp(-u)``, the second derivative in ``u``."""
        return x * np.exp(-u)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate at ``s``: ``(1 - s) * (log((1 - s) / x) - 1)``."""
        return -entr(1 - s) - (1 - s) * (1 + np.log(x))


@dataclass(frozen=True, eq=False)
class Bernoulli(OffsetLoss):
    """For zeros and ones, or proportions: ``log(1 + exp(u)) - x * u``, where ``u`` is the log odds.

    Parameters
    ----------
    offset : array_like, optional
        Known log odds, per row or per cell. See :class:`OffsetLoss`.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.
    - After Nelder and Wedderburn (1972).

    Examples
    --------
    >>> Bernoulli().gradient(np.array([0.0, 1.0]), np.zeros(2))
    array([ 0.5, -0.5])
    """

    smooth = convex = True
    robust = False

    def link(self, x: Floats) -> Floats:
        """Return the log-odds of ``x``, which are infinite at 0 and 1."""
        return logit(x)

    def inverse_link(self, u: Floats) -> Floats:
        """Return the probability whose log-odds are ``u``."""
        return expit(u)

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` unless every entry lies from 0 to 1."""
        if ((x < 0) | (x > 1)).any():
            raise ValueError("values must lie between 0 and 1")

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``log(1 + exp(u)) - x * u``, the negative log-likelihood."""
        return np.log1p(np.exp(-np.abs(u))) + ((u > 0) - x) * u

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``expit(u) - x``, the derivative in ``u``."""
        tail = expit(-np.abs(u))
        return np.where(u > 0, (1 - x) - tail, tail - x)

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return the second derivative in ``u``: ``p * (1 - p)``, with ``p = expit(u)``."""
        tail = expit(-np.abs(u))
        return tail * (1 - tail)

    def conjugate(self, x: Floats, s: Floats) -> Floats:
        """Return the convex conjugate at ``s``: minus the entropy of the probability ``x + s``."""
        return -entr(x + s) - entr((1 - x) - s)


@dataclass(frozen=True)
class Multinomial(_LogLink, ArrayLoss):
    """For counts whose total is given: ``sum(x) * logsumexp(u) - x @ u`` along the last mode.

    Centres are proportions. A row with holes is conditioned on its observed categories, and
    ``u`` is fixed only up to a constant.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.

    Examples
    --------
    >>> Multinomial().bind(np.array([[3.0, 1.0]]), np.ones((1, 2))).gradient(np.zeros((1, 2)))
    array([[-1.,  1.]])
    """

    def link(self, x: Floats) -> Floats:
        """Return each row's centred log counts, with zeros raised to half the least positive count or 1/2."""
        # Half a count, and the centring, make rows with different totals comparable.
        smallest = x[x > 0].min(initial=1.0)
        observed = ~np.isnan(x)
        logs = np.log(np.maximum(x, smallest / 2))
        level = np.nansum(logs, axis=-1, keepdims=True) / np.maximum(observed.sum(axis=-1, keepdims=True), 1)
        return logs - level

    def inverse_link(self, u: Floats) -> Floats:
        """Return each row's probabilities, the softmax of ``u``."""
        return softmax(u, axis=-1)

    def _log_shares(self, U: Floats) -> Floats:
        """Return each category's log probability, relative to the observed categories of its row."""
        observed = self.weights > 0
        observed = observed | ~observed.any(axis=-1, keepdims=True)
        shifted = U - U.max(axis=-1, keepdims=True, where=observed, initial=-np.inf)
        return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True, where=observed))

    def value(self, U: Floats) -> float:
        """Return the total weighted negative log-likelihood, up to a term free of ``U``."""
        return -float(np.vdot(self.weights * self.x, self._log_shares(U)))

    def fitted(self, U: Floats) -> Floats:
        """Return the expected counts: each row's total times its probabilities."""
        return self.x.sum(axis=-1, keepdims=True) * np.exp(self._log_shares(U))

    def curvature(self, U: Floats) -> Floats:
        """Return the weighted expected counts, a diagonal that bounds the Hessian at ``U``."""
        return np.where(self.weights > 0, self.weights * self.fitted(U), 0.0)

    def gradient(self, U: Floats) -> Floats:
        """Return the gradient in ``U``: the expected less the observed counts, times the weights."""
        return self.curvature(U) - self.weights * self.x

    def prox(self, V: Floats, H: Floats) -> Floats:
        """Return ``argmin_U value(U) + sum(H * (U - V) ** 2) / 2``, by one root search for each row."""
        # Given a row's logsumexp, each cell is a Poisson prox. Its fitted counts must add up to the total.
        counts = self.weights * self.x
        totals = counts.sum(axis=-1, keepdims=True)
        counted = (self.weights > 0) & (totals > 0)
        highest = np.where(counted, V + counts / H, -np.inf)
        logs = highest + np.log(np.where(counted, totals, 1.0) / H)

        def fitted(levels: Floats) -> Floats:
            """Return the fitted counts of the prox, if each row has this log of its normalising sum."""
            return H * wrightomega(logs - levels)

        low = np.max(highest - totals / H, axis=-1, keepdims=True)
        low, high = (np.where(totals > 0, end, 0.0) for end in (low, logsumexp(highest, -1, keepdims=True)))
        levels = find_roots(lambda level: totals - fitted(level).sum(axis=-1, keepdims=True), low, high)
        return V + (counts - fitted(levels)) / H
