"""What a plugin leaves unsaid, found from its gradient alone: its minimisers and its traits."""

from typing import NamedTuple

import numpy as np

from fusionkit._utils.plugins import blame, call_entrywise
from fusionkit._utils.types import Floats
from fusionkit.losses._base import BaseLoss, Loss
from fusionkit.losses._roots import find_roots, widen


class Traits(NamedTuple):
    """The three properties of a loss that ``BaseLoss`` describes, each declared or measured."""

    smooth: bool
    convex: bool
    robust: bool


def declares_link(loss: BaseLoss) -> bool:
    """Return whether the loss's class defines a ``link`` method."""
    return type(loss).link is not BaseLoss.link


def entry_minimisers(loss: Loss, x: Floats) -> Floats:
    """Return ``argmin_u value(x, u)`` for each entry of ``x``, which is infinite where none exists."""
    if declares_link(loss):
        return call_entrywise(loss, "link", x)
    if vars(type(loss)).get("_is_least_at_data"):  # a subclass may move the minimiser, and so is probed
        return x

    def slope(u: Floats) -> Floats:
        """Return the gradient of each entry at ``u``."""
        return call_entrywise(loss, "gradient", x, u)

    nudge = 1e-9 * np.abs(x) + np.finfo(float).tiny
    below, above = (call_entrywise(loss, "gradient", x, u, allow_nan=True) for u in (x - nudge, x + nudge))
    if not ((below > 0) | (above < 0)).any() and not np.isnan(below + above).all():
        return x
    (low, falls), (high, rises) = (widen(slope, np.zeros_like(x), side) for side in (-1, 1))
    return np.select([falls, rises], [-np.inf, np.inf], find_roots(slope, low, high))


def made_finite(u: Floats) -> Floats:
    """Return ``u`` with infinities put log 2 beyond its finite values.

    Under a log link, a count of zero so becomes half the least other count.
    """
    is_finite = np.isfinite(u)
    if is_finite.all():
        return u
    finite = u[is_finite] if is_finite.any() else np.zeros(1)
    return np.clip(u, finite.min() - np.log(2), finite.max() + np.log(2))


def _check_gradient(loss: Loss, entries: Floats, middles: Floats, spread: float) -> None:
    """Raise an error if differences of ``value`` belie the gradient all along a side of an entry's minimiser.

    The fit and its duality gap would otherwise be those of another loss than the one that is reported.
    """
    # The axes are the entry, the side, the distance, and three points about that distance.
    u = middles[..., None, None] + spread * np.multiply.outer([[-0.1, -1], [0.1, 1]], [0.99, 1, 1.01])
    x = np.broadcast_to(entries[..., None, None], u.shape)
    values, slopes = (
        call_entrywise(loss, method, x.ravel(), u.ravel(), allow_nan=True).reshape(u.shape)
        for method in ("value", "gradient")
    )
    steps = u[..., 2] - u[..., 0]
    chords = (values[..., 2] - values[..., 0]) / steps
    slack = np.ptp(slopes, axis=-1) + 1e-7 * np.abs(values[..., 1] / steps) + 0.01 * np.abs(chords)
    if (wrong := np.argwhere(np.all(np.abs(chords - slopes[..., 1]) > slack, axis=-1))).size:
        at = (*wrong[0], -1)
        raise blame(
            loss, "gradient",
            f"is not the derivative of value: it is {slopes[at][1]:.4g} at x={x[at][1]:.6g}, "
            f"u={u[at][1]:.6g}, where the slope of value is {chords[at]:.4g}.",
        )  # fmt: skip


def traits_of(loss: Loss, x: Floats, minimisers: Floats) -> Traits:
    """Return the traits that the loss declares, and the measured ones for those that it leaves at None.

    A loss from outside the package is measured in any case, since that checks its gradient.
    """
    declared = loss.smooth, loss.convex, loss.robust
    is_trusted = None not in declared and type(loss).__module__.startswith(__package__)
    found = declared if is_trusted else measure_traits(loss, x, minimisers)
    return Traits(*(bool(b if a is None else a) for a, b in zip(declared, found, strict=True)))


def measure_traits(loss: Loss, x: Floats, minimisers: Floats) -> Traits:
    """Return the traits that the gradient shows on a grid about the finite ``minimisers`` of 16 entries.

    The loss is convex if its gradient never falls, smooth if the gradient never jumps, and robust if it is a
    loss of the residual whose gradient levels off. Points outside its domain are passed over.
    """
    picks = np.argsort(x, kind="stable")[np.linspace(0, x.size - 1, 16).astype(int)]
    entries, middles = x[picks, None], minimisers[picks, None]
    gaps = np.abs(middles - np.median(middles))
    spread = np.median(gaps[gaps > 0]) if gaps.any() else 1.0

    def slope(u: Floats) -> Floats:
        """Return the gradient of each sampled entry at its row of ``u``, or NaN where not finite."""
        flat = np.broadcast_to(entries, u.shape).ravel()
        slopes = call_entrywise(loss, "gradient", flat, u.ravel(), allow_nan=True).reshape(u.shape)
        return np.where(np.isfinite(slopes), slopes, np.nan)

    with np.errstate(all="ignore"):
        _check_gradient(loss, entries, middles, spread)
        # A duality gap needs convexity as far as a fit can go, which is to the furthest outlier.
        reaches = np.geomspace(1e-3 * spread, max(30 * spread, np.ptp(middles)), 50)
        grid = middles + np.concatenate([-reaches[::-1], reaches])
        slopes = slope(grid)
        noise = 1e-7 * (np.median(np.abs(np.nan_to_num(slopes))) + np.abs(slopes[:, 1:]))

        # Follow the steeper half of each interval: a smooth gradient's rise halves with the width.
        low, high, rises = grid[:, :-1], grid[:, 1:], []
        for _ in range(20):
            middle = (low + high) / 2
            left, right = np.abs(np.diff([slope(low), slope(middle), slope(high)], axis=0))
            low, high = np.where(left > right, [low, middle], [middle, high])
            rises.append(np.maximum(left, right))
        near, far = (np.abs(slope(middles + spread * np.array([-reach, reach]))) for reach in (1e2, 1e4))
        return Traits(
            smooth=not ((rises[-1] > rises[-7] / 24) & (rises[-1] > noise)).any(),
            convex=not (np.diff(slopes) < -noise).any(),
            robust=np.array_equal(x, minimisers) and bool((far <= 2 * near).all()),
        )
