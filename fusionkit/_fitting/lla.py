"""Folded-concave fusion by local linear approximation (Zou and Li 2008): reweight, and solve again.

References
----------
- Zou and Li (2008). One-step sparse estimates in nonconcave penalized likelihood models.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import ROUNDING
from fusionkit._prox.block import Block
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.plugins import blame, call, call_entrywise
from fusionkit._utils.types import Floats
from fusionkit.penalties._base import Penalty

_MOST_STEPS = 500
_SLOPE_TOL = 1e-6


def median_lengths(point: Floats, blocks: Sequence[Block]) -> tuple[float, ...]:
    """Return the median length of each block's unfused edges at ``point``, or 0 if it has none."""
    lengths = (block.lengths(point) for block in blocks)
    return tuple(float(np.median(each[each > 0])) if each.any() else 0.0 for each in lengths)


def calibrated_penalty(penalty: Penalty, length: float, gamma: float) -> Penalty:
    """Return the penalty set for ``gamma`` and this median edge ``length``. Its slope at 0 must be 1."""
    calibrated = call(penalty, "calibrate", length, gamma)
    if not hasattr(calibrated, "derivative"):
        raise blame(penalty, "calibrate", f"returned {calibrated!r}, and must return a penalty.")
    slope = call_entrywise(calibrated, "derivative", np.zeros(1))[0]
    if abs(slope - 1) > _SLOPE_TOL:
        raise blame(penalty, "derivative", f"is {slope:g} at 0, and must be 1 there. Rescale the penalty.")
    return calibrated


def minimize_concave(
    objective: Objective,
    blocks: Sequence[Block],
    penalties: Sequence[Penalty],
    settings: Settings,
    convex: Solution,
    most_steps: int | None,
) -> Solution:
    """Return the local minimiser under concave penalties, reached by reweighting from ``convex``.

    ``penalties`` has a calibrated one for each block of fusion. A sparsity block, which comes last, stays
    convex. ``most_steps`` caps the reweightings of a penalty that sets no number of its own.
    """
    best, n_iter, steps, has_settled = convex, convex.n_iter, penalties[0].steps or most_steps, False
    level, tangents = _linearised(objective, blocks, penalties, convex.centroids)
    solved = blocks
    for _ in range(steps or _MOST_STEPS):
        if has_settled := all(
            np.array_equal(a.radii, b.radii) for a, b in zip(solved, tangents, strict=True)
        ):
            break
        trial = minimize(objective, solved := tangents, settings, start=best.centroids, duals=best.duals)
        new_level, tangents = _linearised(objective, blocks, penalties, trial.centroids)
        gain, n_iter, has_settled = level - new_level, n_iter + trial.n_iter, trial.converged
        if gain >= 0:
            best, level = trial, new_level
        # What the next step can still change is the reweighted penalty, so that sets the scale.
        at_stake = min(abs(level), sum(block.penalty(best.centroids) for block in blocks))
        if gain <= settings.tol * at_stake + ROUNDING * abs(level) or not trial.converged:
            break
        has_settled = False
    converged = best.converged and (has_settled or steps is not None)
    return replace(best, objective=level, gap=math.nan, converged=converged, n_iter=n_iter)


def _linearised(
    objective: Objective, blocks: Sequence[Block], penalties: Sequence[Penalty], point: Floats
) -> tuple[float, list[Block]]:
    """Return the concave objective at ``point``, and the blocks whose penalties touch it there from above."""
    level = objective.value(point) + sum(block.penalty(point) for block in blocks[len(penalties) :])
    tangents = list(blocks)
    for place, (block, penalty) in enumerate(zip(blocks, penalties, strict=False)):
        lengths = block.lengths(point)
        values, slopes = (call_entrywise(penalty, method, lengths) for method in ("value", "derivative"))
        if ((slopes < 0) | (slopes > 1 + _SLOPE_TOL)).any():
            raise blame(penalty, "derivative", "left the range 0 to 1, so the penalty is not folded-concave.")
        if not np.isfinite(values).all():
            raise blame(penalty, "value", "is infinite.")
        level, tangents[place] = level + float(block.radii @ values), block.with_radii(block.radii * slopes)
    return level, tangents
