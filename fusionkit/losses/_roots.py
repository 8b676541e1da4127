"""Roots of many non-decreasing functions at once. The functions may jump, and may overflow."""

from collections.abc import Callable

import numpy as np

from fusionkit._utils.types import Floats, Mask

Slope = Callable[[Floats], Floats]

_EPS = np.finfo(float).eps
_MOST_STEPS = 200
_VANISHED = 1e-12
_STRIDE = 100.0


def narrow(slope: Slope, low: Floats, high: Floats, probe: Floats) -> tuple[Floats, Floats]:
    """Return the roots' brackets (low, high), with one end moved to ``probe`` by the sign of ``slope``."""
    probe = np.clip(probe, low, high)
    at_probe = slope(probe)
    return np.where(at_probe <= 0, probe, low), np.where(at_probe >= 0, probe, high)


def narrow_about(slope: Slope, low: Floats, high: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """Return brackets (low, high) that reach not much further from ``origin`` than their roots do.

    One that was sized by an exponential slope can be too wide for any number of halvings.
    """
    reach = _STRIDE * (1 + np.abs(origin))
    while (np.maximum(origin - low, high - origin) > reach).any():
        low, high = narrow(slope, low, high, np.where(low < origin, origin - reach, origin + reach))
        reach = _STRIDE * reach
    return low, high


def find_roots(slope: Slope, low: Floats, high: Floats, slope_tol: Floats | float = 0.0) -> Floats:
    """Return where ``slope`` changes sign in each bracket, or the nearer end if it does not.

    Bisection, with inverse quadratic interpolation where a test (after Chandrupatla 1997) trusts it.
    """
    with np.errstate(all="ignore"):
        new, other, f_new, f_other = low, high, slope(low), slope(high)
        roots = np.where(f_new >= -slope_tol, low, high)
        active = (f_new < -slope_tol) & (f_other > slope_tol)
        resolution = 1e-30 * (high - low) + 1e-323
        fraction: Floats | float = 0.5
        for _ in range(_MOST_STEPS):
            least = (2 * _EPS * np.abs(new) + resolution) / np.abs(other - new)
            active &= least < 0.5
            if not active.any():
                break
            trial = np.where(active, new + np.clip(fraction, least, 1 - least) * (other - new), roots)
            f_trial = slope(trial)
            same_side = (f_trial < 0) == (f_new < 0)
            old, f_old = np.where(same_side, new, other), np.where(same_side, f_new, f_other)
            other, f_other = np.where(same_side, other, new), np.where(same_side, f_other, f_new)
            roots, new, f_new = trial, trial, f_trial
            active &= np.abs(f_new) > slope_tol
            along, rise = (new - other) / (old - other), (f_new - f_other) / (f_old - f_other)
            fraction = f_new / (f_other - f_new) * f_old / (f_other - f_old)
            fraction += (old - new) / (other - new) * f_new / (f_old - f_new) * f_other / (f_old - f_other)
            trusted = (rise**2 < along) & ((1 - rise) ** 2 < 1 - along) & np.isfinite(fraction)
            fraction = np.where(trusted, fraction, 0.5)
    return roots


def widen(slope: Slope, edge: Floats, direction: int, unit: float = 1.0) -> tuple[Floats, Mask]:
    """Return ``edge``, moved in ``direction`` until it has passed each root, and which functions have none.

    A slope that dies away without changing sign belongs to a loss with no minimiser. There the
    end stops where the slope has fallen to 1e-12 of its first value.
    """
    first = -direction * slope(edge)
    short, rootless = first > 0, np.zeros(edge.shape, bool)
    for doubling in range(1000):
        if not short.any():
            break
        edge = np.where(short, edge + direction * unit * 2.0**doubling, edge)
        remaining = -direction * slope(edge)
        # The limit keeps a root that is merely huge, such as the log of a count of 1e15, from passing.
        rootless |= short & (remaining > 0) & (remaining < _VANISHED * np.minimum(first, 1.0))
        short &= (remaining > 0) & ~rootless
    return edge, rootless | short
