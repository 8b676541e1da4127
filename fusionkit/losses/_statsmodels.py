"""Losses from statsmodels' GLM families and robust norms."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from fusionkit._utils.types import Floats, Mask, is_instance
from fusionkit._utils.validation import check_number
from fusionkit.losses._base import Loss
from fusionkit.losses._location import calibrated, resistant_scale
from fusionkit.losses._offset import OffsetLoss

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family
    from statsmodels.robust.norms import RobustNorm


def is_family(thing: object, *names: str) -> bool:
    """Return whether ``thing`` is an instance of one of the named families of statsmodels."""
    return is_instance(thing, "statsmodels.genmod.families.family", *names)


def is_norm(thing: object) -> bool:
    """Return whether ``thing`` is one of statsmodels' robust norms."""
    return is_instance(thing, "statsmodels.robust.norms", "RobustNorm")


@dataclass(frozen=True, eq=False)
class FromFamily(OffsetLoss):
    """Half the deviance of a statsmodels GLM family, as a function of its linear predictor.

    Passing the family itself as ``loss=`` does the same. statsmodels clips extreme means, so prefer
    a built-in loss where there is one.

    Parameters
    ----------
    family : statsmodels.genmod.families.Family
    offset : array_like, optional
        See :class:`OffsetLoss`.

    References
    ----------
    - Wang and Allen (2021). Integrative generalized convex clustering optimization and feature selection for
      mixed multi-view data.
    - After Nelder and Wedderburn (1972).

    Examples
    --------
    >>> from statsmodels.genmod.families import Tweedie
    >>> FromFamily(Tweedie(var_power=1.5)).gradient(np.array([3.0]), np.zeros(1))
    array([-2.])
    """

    family: "Family"
    smooth = True
    robust = False

    def __post_init__(self) -> None:
        """Read any offset, check that ``family`` is a statsmodels family, and keep a copy of it."""
        super().__post_init__()
        if not is_family(self.family, "Family"):
            raise TypeError(f"family must be an instance of a statsmodels family, not {self.family!r}.")
        # A GLM leaves its numbers of trials in the family, and may yet be given this one.
        object.__setattr__(self, "family", copy.copy(self.family))
        if is_family(self.family, "Binomial"):
            self.family.n = 1

    def __repr__(self) -> str:
        """Return the names of the family and its link, as in ``FromFamily(Poisson(Log))``."""
        return f"FromFamily({type(self.family).__name__}({type(self.family.link).__name__}))"

    @property
    def _means(self) -> tuple[float, float]:
        """The open interval of the family's means."""
        if is_family(self.family, "Gaussian") or getattr(self.family, "var_power", None) == 0:
            return -np.inf, np.inf
        return 0.0, 1.0 if is_family(self.family, "Binomial") else np.inf

    def _admits(self, mean: Floats) -> Mask:
        """Return which means are finite and within the family's range."""
        low, high = self._means
        return (mean >= low) & (mean <= high) & np.isfinite(mean)

    def check_data(self, x: Floats) -> None:
        """Raise ``ValueError`` if any entry is outside the range that the family allows."""
        needs_positive = is_family(self.family, "Gamma", "InverseGaussian")
        if (needs_positive or getattr(self.family, "var_power", 0) >= 2) and (x <= 0).any():
            raise ValueError("values must be positive")
        if not self._admits(x).all():
            raise ValueError("values must lie between {:g} and {:g}".format(*self._means))

    def link(self, x: Floats) -> Floats:
        """Return the family's link of ``x``, which is infinite at the limits of the mean."""
        # statsmodels would clip these infinities to numbers that look like estimates.
        # A link may also be finite at an end of the means, as the log is at a probability of one.
        limits = self.inverse_link(np.array([np.inf, -np.inf]))
        return np.select([x == limits[0], x == limits[1]], [np.inf, -np.inf], self.family.link(x))

    def inverse_link(self, u: Floats) -> Floats:
        """Return the family's mean at the linear predictor ``u``."""
        return self.family.link.inverse(u)

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return half of each entry's deviance, or infinity where the mean is out of range."""
        mean = self.inverse_link(u)
        deviance = np.where(mean == x, 0.0, self.family.resid_dev(x, mean) ** 2)
        return np.where(self._admits(mean) & ~np.isnan(deviance), deviance / 2, np.inf)

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return the derivative in ``u`` of half the deviance: infinite where the mean is out of range."""
        mean = self.inverse_link(u)
        slope = (mean - x) * self.family.link.inverse_deriv(u) / self.family.variance(mean)
        slope = np.where(mean == x, 0.0, slope)  # also where the variance is zero
        return np.where(self._admits(mean) & ~np.isnan(slope), slope, np.copysign(np.inf, u - self.link(x)))


@dataclass(frozen=True)
class FromNorm(Loss):
    """``scale ** 2 * rho((x - u) / scale)`` for a statsmodels robust norm.

    Passing the norm itself as ``loss=`` does the same. A redescending norm is not convex, and
    gives a local solution.

    Parameters
    ----------
    norm : statsmodels.robust.norms.RobustNorm
    scale : float, optional
        The residuals' standard deviation. By default it is estimated as for :class:`Huber`.

    References
    ----------
    - After Huber (1964).

    Examples
    --------
    >>> from statsmodels.robust.norms import HuberT
    >>> FromNorm(HuberT(t=1.0), scale=1.0).value(np.array([10.0]), np.zeros(1))
    array([9.5])
    """

    norm: "RobustNorm"
    scale: float | None = None
    robust = True

    def __post_init__(self) -> None:
        """Raise an error unless ``norm`` is a statsmodels robust norm and any ``scale`` is positive."""
        if not is_norm(self.norm):
            raise TypeError(f"norm must be an instance of a statsmodels robust norm, not {self.norm!r}.")
        if self.scale is not None:
            check_number("scale", self.scale, low=0, open_low=True)

    def __repr__(self) -> str:
        """Return ``FromNorm(...)`` with the name of the norm, and the scale."""
        return f"FromNorm({type(self.norm).__name__}, scale={self.scale})"

    def calibrate(self, x: Floats) -> Self:
        """Return the loss with ``scale`` set to a robust spread of ``x``, unless it was given."""
        return replace(self, scale=resistant_scale(x)) if self.scale is None else self

    @property
    def _scale(self) -> float:
        """``scale``, which must have been given or calibrated."""
        return calibrated(self.scale, self, "scale")

    def value(self, x: Floats, u: Floats) -> Floats:
        """Return ``scale ** 2 * (rho((x - u) / scale) - rho(0))`` for each entry."""
        return self._scale**2 * (self.norm.rho((x - u) / self._scale) - self.norm.rho(np.zeros(1)))

    def gradient(self, x: Floats, u: Floats) -> Floats:
        """Return ``-scale * psi((x - u) / scale)``, the derivative in ``u``."""
        return -self._scale * self.norm.psi((x - u) / self._scale)

    def curvature(self, x: Floats, u: Floats) -> Floats:
        """Return the norm's weights for reweighted least squares, at ``(x - u) / scale``."""
        return self.norm.weights((x - u) / self._scale)
