"""Compare a user's gradient with the function's values, since a wrong one gives a plausible, wrong fit."""

import math
from collections.abc import Callable

import numpy as np

from fusionkit._fitting.newton import HALVINGS
from fusionkit._fitting.scales import ROUNDING
from fusionkit._utils.plugins import blame
from fusionkit._utils.types import Floats

#: The share by which a gradient may differ from the differences of the value.
_GRADIENT_TOL = 1e-2
#: The most columns of ``U`` whose derivatives are checked one by one.
_MOST_CHECKS = 20


def check_gradient(
    plugin: object,
    value: Callable[[Floats], float],
    gradient: Callable[[Floats], Floats],
    start: Floats,
    shared: Floats,
) -> None:
    """Raise an error that blames ``plugin`` if ``gradient`` disagrees with differences of ``value``.

    Both take one vector, which lists the cells of ``U`` and then any shared parameters. They are tried near
    ``start`` and ``shared``, along one random direction for each column of ``U`` and each shared parameter.
    """
    random, joint = np.random.default_rng(0), np.append(start, shared)
    spread = float(np.ptp(start)) or float(np.abs(start).max()) or 1.0
    # A start is often stationary, where a wrong factor cannot show.
    move = _GRADIENT_TOL * spread * random.normal(size=len(joint))
    joint = next(
        (joint + share * move for share in HALVINGS if value(joint + share * move) < math.inf), joint
    )
    slopes, size = gradient(joint), abs(value(joint))
    direction = np.where(slopes < 0, -spread, spread) * random.uniform(0.5, 1, len(joint))
    columns = np.arange(start.size) % start.shape[-1] % _MOST_CHECKS
    parts = {f"column {column} of U": np.flatnonzero(columns == column) for column in np.unique(columns)}
    parts |= {f"shared[{place}]": np.array([start.size + place]) for place in range(len(shared))}
    for name, places in parts.items():
        way = np.bincount(places, direction[places], len(joint))
        claimed, slope = float(slopes[places] @ way[places]), math.nan
        for step in np.geomspace(1e-2, 1e-8, 7).tolist():  # floats, which overflow without a warning
            before, slope = slope, (value(joint + step * way) - value(joint - step * way)) / (2 * step)
            if abs(slope - claimed) <= _GRADIENT_TOL * claimed + 30 * ROUNDING * size / step < math.inf:
                break
            # Two steps that agree have measured the slope, and shorter ones would only add rounding.
            if abs(slope - before) < _GRADIENT_TOL * abs(slope - claimed) < math.inf:
                raise blame(
                    plugin,
                    "gradient",
                    f"is not the derivative of value: near start, in {name}, it gives a slope of "
                    f"{claimed:.4g} in a direction along which value has the slope {slope:.4g}.",
                )
