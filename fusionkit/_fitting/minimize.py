"""Minimise any objective plus penalties, by the one method that suits it."""

import math
from collections.abc import Sequence

import numpy as np

from fusionkit._fitting.douglas_rachford import DouglasRachford
from fusionkit._fitting.driver import Driver
from fusionkit._fitting.interior_point import InteriorPath
from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.normal_equations import MOST_WORK, Design, factor_work
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.proximal_newton import ProximalNewton
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: The multiplications of a factorisation that is as quick as a few calls of the operator.
_SMALL_WORK = 2e7
_MILD_CONDITION = 30


def minimize(
    objective: Objective,
    blocks: Sequence[Block],
    settings: Settings,
    *,
    start: Floats | None = None,
    duals: Sequence[Dual] | None = None,
) -> Solution:
    """Return the minimiser of ``objective`` plus the blocks' penalties. A miss is reported, not warned of.

    A ``Quadratic`` takes one call of the operator. For any other objective, ``max_iter`` and ``n_iter`` count
    calls of the operator, or Newton steps.
    """
    if isinstance(objective, Quadratic):
        return solve_prox(
            objective.target, objective.weights, blocks, settings, duals=duals, constant=objective.constant
        )
    blocks, start = tuple(blocks), objective.start() if start is None else start
    if _is_worth_factoring(objective, blocks, settings, start):
        driver: type[Driver] = InteriorPath
    else:
        driver = DouglasRachford if objective.has_valleys or not objective.smooth else ProximalNewton
    with np.errstate(all="ignore"):
        return driver(objective, blocks, settings, start, duals).run()


def _is_worth_factoring(
    objective: Objective, blocks: Sequence[Block], settings: Settings, start: Floats
) -> bool:
    """Return whether the objective is a loss of linear predictors, for which Newton steps beat descent.

    Their number does not grow with the design's condition number, so a certified solve takes them where they
    can be factored. Trends, and regressions with kinks, have no other method.
    """
    if not isinstance(objective, LinearObjective):
        return False
    if isinstance(objective, LinearLoss) or not objective.smooth:
        return True
    if not (settings.certify and objective.has_lower_bound):
        return False
    design = objective.linear_loss(start).design
    work, _ = factor_work(design, blocks, start.shape)
    return work <= _SMALL_WORK or (work <= MOST_WORK and not _is_nearly_diagonal(design, start.shape))


def _is_nearly_diagonal(design: Design, shape: tuple[int, ...]) -> bool:
    """Return whether each row of the design involves one row of ``U``, through well-conditioned columns.

    The diagonal metric of descent is then close to the Hessian, and descent is ten to fifty times as fast.
    """
    (n, width), fused = shape, design.matrix[:, : math.prod(shape)]
    if (fused != 0).sum(axis=1).max() > width:
        return False
    columns = fused @ np.tile(np.eye(width), (n, 1))
    return bool(columns.any() and np.linalg.cond(columns[:, columns.any(axis=0)]) <= _MILD_CONDITION)
