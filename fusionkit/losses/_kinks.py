"""Find where a loss has kinks, from its gradient alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusionkit._utils.types import Floats

_HALVINGS = 64


class Kinks(NamedTuple):
    """The function ``sum(heights * abs(u - places))``. The arrays are shaped like the data."""

    places: Floats
    heights: Floats
    #: A distance from each place that is short, but not lost in rounding.
    margins: Floats


def find_kinks(gradient: Callable[[Floats], Floats], points: Floats, spread: Floats) -> list[Kinks]:
    """Return the kinks at the two ends of each cell's interval of minimisers, which is mostly one point.

    ``points`` holds one minimiser of each cell, and NaN in a hole.
    """
    is_hole, points = np.isnan(points), np.nan_to_num(points)
    margins = 1e-11 * spread + 4 * np.spacing(np.abs(points))

    def end(side: int) -> Floats:
        near = np.zeros(points.shape)
        far = np.where((side * gradient(points + side * margins) > 0) | is_hole, 0.0, 1e4 * spread)
        for _ in range(_HALVINGS if far.any() else 0):
            between = (near + far) / 2
            is_past = side * gradient(points + side * between) > 0
            near, far = np.where(is_past, near, between), np.where(is_past, between, far)
        return points + side * near

    low, high = end(-1), end(1)
    at_low, at_high = ((gradient(place + margins) - gradient(place - margins)) / 2 for place in (low, high))
    both = Kinks(low, at_low, margins), Kinks(high, at_high * (high - low > 2 * margins), margins)
    return [kinks for kinks in both if (kinks.heights > 0).any()]
