"""Feature selection: one more block of the operator, which ties each feature to its centre."""

import math
from collections.abc import Callable

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import typical
from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.block import Block, unfold
from fusionkit._prox.partition import Partition
from fusionkit._spec.model_spec import refit_objective
from fusionkit._spec.relevance import Relevance, measure_relevance
from fusionkit._spec.scaling import winsorised
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Auto, Floats, Mask

# A radius this many times the data's pull holds a feature as firmly as any larger one.
_FIRMEST = 25.0
_LEAST_SHARE = 1e-3


def sparsity_block(
    sparsity: float | Auto,
    objective: Objective,
    modes: tuple[int, ...],
    refit: Callable[[Partition], Floats],
    points: Floats,
    robust: bool = False,
) -> tuple[Block | None, Mask | None]:
    """Return the penalty ``sum_l r_l * ||U_l - c_l||`` over the last mode, and the relevant features.

    ``refit`` gives the centres ``c``. ``r_l = g_l * (level / share_l) ** 2``, where ``g_l`` is the norm of
    the objective's gradient at the centre, and the share is the feature's relevance in ``points``. So a
    feature whose share is below the level stays at its centre. The level is ``sparsity`` times the largest
    share or, for "auto", the most that noise reaches. The features are None unless some, but not all, are
    relevant.
    """
    shares, noise_level = _relevance(points, modes, robust)
    if sparsity == "auto" and not (shares > noise_level).any():
        warn(
            "sparsity='auto' found no feature that stands out from noise, so every feature is kept. "
            "Give a number between 0 and 1 to keep the best ones regardless."
        )
        return None, None
    shares = np.maximum(shares, _LEAST_SHARE)
    level = noise_level if isinstance(sparsity, str) else sparsity * shares.max()
    relevant = shares > level

    last, pooled = points.ndim - 1, tuple(np.zeros(n, np.int32) for n in points.shape)
    centers = refit(Partition((*pooled[:-1], None))).ravel()
    if last in modes:
        # Features held at centres of their own could never fuse with each other.
        common = refit(Partition(pooled)).item()
        shares = shares + (1 - shares) * _level_shares(points, centers, common)
        centers = np.full_like(centers, common)
    radii = _pulls(objective, centers) * np.minimum((level / shares) ** 2, _FIRMEST)
    return Block.anchored(last, centers, radii), relevant if relevant.any() and not relevant.all() else None


def sparsity_of_objective(
    sparsity: float | Auto, objective: Objective, modes: tuple[int, ...]
) -> tuple[Block | None, Mask | None]:
    """Return what ``sparsity_block`` does for any objective, whose start stands for the data."""
    start = objective.start()

    def refit(pooled: Partition) -> Floats:
        """Return the best constant for each block of ``pooled``."""
        averages = pooled.mean(start)
        if not math.isfinite(objective.value(pooled.expand(averages))):
            raise ValueError(
                "sparsity ties each feature to one value, but the objective is infinite where the "
                "features are constant at their means in start."
            )
        return refit_objective(objective, pooled, averages)

    return sparsity_block(sparsity, objective, modes, refit, start) if sparsity else (None, None)


def _relevance(points: Floats, clustered: tuple[int, ...], robust: bool) -> Relevance:
    """Return each feature's largest relevance over the ``clustered`` modes."""
    leading = range(points.ndim - 1)
    modes = [mode for mode in leading if mode in clustered] or leading
    points = points[distinct_rows(unfold(points, 0))[0]]  # a copy would make every feature seem relevant
    points = winsorised(points, len(leading)) if robust else points
    tables = (unfold(points, mode).reshape(points.shape[mode], -1, points.shape[-1]) for mode in modes)
    found = list(map(measure_relevance, tables))
    level = min(each.noise_level for each in found)
    return Relevance(np.max([each.shares - (each.noise_level - level) for each in found], axis=0), level)


def _level_shares(points: Floats, centers: Floats, common: float) -> Floats:
    """Return the share of each feature's spread about the common centre that is due to its own level."""
    table = points.reshape(-1, points.shape[-1])
    spread, shift = np.nanmean(np.abs(table - centers), axis=0), np.abs(centers - common)
    size = np.hypot(shift, np.sqrt(np.pi / 2) * spread)
    return np.divide(shift, size, out=np.zeros_like(size), where=size > 0) ** 2


def _pulls(objective: Objective, centers: Floats) -> Floats:
    """Return the norm of the objective's gradient in each feature, with all features at their ``centers``."""
    shape = objective.shape
    gradient = objective.gradient(np.broadcast_to(centers, shape).copy())
    unit = np.abs(gradient).max() or 1.0
    pulls = unit * np.linalg.norm(gradient.reshape(-1, shape[-1]) / unit, axis=0)
    # A constant feature has no pull, and must still be held.
    return np.where(pulls > 1e-9 * typical(pulls), pulls, typical(pulls, 1.0))
