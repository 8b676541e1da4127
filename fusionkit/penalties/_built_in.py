"""The built-in folded-concave penalties."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy.special import erf

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_choice, check_integer, check_number
from fusionkit.penalties._base import Penalty

# With this many scales to the median edge, MCP is flat beyond the distance between neighbours.
_SCALES_PER_EDGE = 3.0


@dataclass(frozen=True)
class _Scaled(Penalty):
    """A penalty with a distance ``scale``, which by default is set from the lengths of the edges."""

    scale: float | Literal["gamma"] | None = None
    steps: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        """Raise an error unless ``scale`` is positive, "gamma" or None, and any ``steps`` is at least 1."""
        if isinstance(self.scale, str):
            check_choice("scale, if not a number,", self.scale, ["gamma"])
        elif self.scale is not None:
            check_number("scale", self.scale, low=0, open_low=True)
        if self.steps is not None:
            check_integer("steps", self.steps, low=1)

    def calibrate(self, length: float, gamma: float) -> Self:
        """Return the penalty with a numeric scale: a share of ``length`` for None, ``gamma`` for "gamma"."""
        if self.scale is None:
            return replace(self, scale=length / _SCALES_PER_EDGE)
        return replace(self, scale=gamma) if self.scale == "gamma" else self

    @property
    def _scale(self) -> float:
        """``scale`` as a number, which it is once it has been given or calibrated."""
        if self.scale is None or self.scale == "gamma":
            raise ValueError(f"{self!r} has no numeric scale yet: give one, or use calibrate.")
        return self.scale


@dataclass(frozen=True)
class MCP(_Scaled):
    """The minimax concave penalty: ``t - t ** 2 / (2 * b * s)``, flat beyond ``b * s``.

    Parameters
    ----------
    scale : float or "gamma", optional
        The distance ``s``. By default a third of the median length of the graph's edges in the
        data, for each mode. ``"gamma"`` is the textbook choice for unit weights.
    concavity : float
        ``b``, above 1. The larger, the closer to the convex penalty.
    steps : int, optional
        The number of reweightings. By default they go on until the objective settles.

    References
    ----------
    - Zhang (2010). Nearly unbiased variable selection under minimax concave penalty.
    - Ma and Huang (2017). A concave pairwise fusion approach to subgroup analysis.

    Examples
    --------
    >>> MCP(scale=1.0).derivative(np.array([0.0, 1.5, 5.0]))
    array([1. , 0.5, 0. ])
    """

    concavity: float = 3.0

    def __post_init__(self) -> None:
        """Check ``scale`` and ``steps``, and raise an error unless ``concavity`` exceeds 1."""
        super().__post_init__()
        check_number("concavity", self.concavity, low=1, open_low=True)

    def value(self, t: Floats) -> Floats:
        """Return ``t - t ** 2 / (2 * r)`` up to ``r = concavity * scale``, and ``r / 2`` beyond."""
        reach = self.concavity * self._scale
        t = np.minimum(t, reach)
        return t * (1 - t / (2 * reach))

    def derivative(self, t: Floats) -> Floats:
        """Return the slope, which falls linearly from 1 at zero to 0 at ``concavity * scale``."""
        return np.maximum(1 - t / (self.concavity * self._scale), 0.0)


@dataclass(frozen=True)
class SCAD(_Scaled):
    """The penalty of Fan and Li (2001): slope 1 up to ``s``, falling linearly to 0 at ``b * s``.

    Parameters
    ----------
    scale, steps
        As for :class:`MCP`.
    concavity : float
        ``b``, above 2.

    References
    ----------
    - Fan and Li (2001). Variable selection via nonconcave penalized likelihood and its oracle properties.
    - Ma and Huang (2017). A concave pairwise fusion approach to subgroup analysis.

    Examples
    --------
    >>> SCAD(scale=1.0, concavity=3.0).derivative(np.array([0.5, 2.0, 5.0]))
    array([1. , 0.5, 0. ])
    """

    concavity: float = 3.7

    def __post_init__(self) -> None:
        """Check ``scale`` and ``steps``, and raise an error unless ``concavity`` exceeds 2."""
        super().__post_init__()
        check_number("concavity", self.concavity, low=2, open_low=True)

    def value(self, t: Floats) -> Floats:
        """Return ``t`` up to ``scale``, then a quadratic, and a constant from ``concavity * scale`` on."""
        t = np.minimum(t, self.concavity * self._scale)
        bent = np.maximum(t - self._scale, 0.0)
        return t - bent * (bent / (2 * (self.concavity - 1) * self._scale))

    def derivative(self, t: Floats) -> Floats:
        """Return the slope, which is 1 up to ``scale`` and falls linearly to 0 at ``concavity * scale``."""
        return np.clip((self.concavity - t / self._scale) / (self.concavity - 1), 0.0, 1.0)


@dataclass(frozen=True)
class Log(_Scaled):
    """``s * log(1 + t / s)``, which reweights an edge by ``s / (s + t)``.

    Parameters
    ----------
    scale, steps
        As for :class:`MCP`.

    References
    ----------
    - Zou and Li (2008). One-step sparse estimates in nonconcave penalized likelihood models.

    Examples
    --------
    >>> Log(scale=1.0).derivative(np.array([0.0, 3.0]))
    array([1.  , 0.25])
    """

    def value(self, t: Floats) -> Floats:
        """Return ``scale * log(1 + t / scale)`` for each distance."""
        return self._scale * np.log1p(t / self._scale)

    def derivative(self, t: Floats) -> Floats:
        """Return the slope ``scale / (scale + t)`` at each distance."""
        return self._scale / (self._scale + t)


@dataclass(frozen=True)
class GaussianIntegral(_Scaled):
    """``s * sqrt(pi) / 2 * erf(t / s)``, which reweights an edge by ``exp(-(t / s) ** 2)``.

    Parameters
    ----------
    scale, steps
        As for :class:`MCP`.

    References
    ----------
    - Zou and Li (2008). One-step sparse estimates in nonconcave penalized likelihood models.

    Examples
    --------
    >>> GaussianIntegral(scale=1.0).derivative(np.array([0.0, 1.0])).round(3)
    array([1.   , 0.368])
    """

    def value(self, t: Floats) -> Floats:
        """Return the integral of ``exp(-(s / scale) ** 2)`` from 0 to each distance."""
        return self._scale * np.sqrt(np.pi) / 2 * erf(t / self._scale)

    def derivative(self, t: Floats) -> Floats:
        """Return the slope ``exp(-(t / scale) ** 2)`` at each distance."""
        return np.exp(-((t / self._scale) ** 2))


PenaltyLike: TypeAlias = Literal["mcp", "scad", "log", "gaussian_integral"] | Penalty | None

BUILT_IN = {"mcp": MCP, "scad": SCAD, "log": Log, "gaussian_integral": GaussianIntegral}


def resolve_penalty(penalty: PenaltyLike) -> Penalty | None:
    """Return the penalty that the argument ``penalty=`` stands for. None is the convex one."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, str):
        check_choice("penalty", penalty, [None, *BUILT_IN])
        return BUILT_IN[penalty]()
    hint = f" Pass {penalty.__name__}() in place of the class." if isinstance(penalty, type) else ""
    raise TypeError(
        f"penalty must be None, a name or an instance of fk.penalties.Penalty, not {penalty!r}.{hint}"
    )
