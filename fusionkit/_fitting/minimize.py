"""Pick the driver that suits an objective, and the test on which it stops."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.douglas_rachford import douglas_rachford
from fusionkit._fitting.duality import Duality
from fusionkit._fitting.interior_point import interior_point
from fusionkit._fitting.linear_loss import HasLinearLoss, LinearLoss
from fusionkit._fitting.network import Network
from fusionkit._fitting.normal_equations import MOST_WORK, factor_work
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.proximal_newton import MOST_STEPS, proximal_newton
from fusionkit._fitting.stationarity import newton_step
from fusionkit._fitting.stopping import GapStopping, Stopping
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

# Descent settles within these steps unless it has to follow a valley. Then splitting is ten times faster.
_TRIAL_STEPS = 5
# The same for a loss, whose holes, tails and free shifts seldom make valleys. They do so more often under
# norm 1 or inf, where the penalty has no curvature either.
_LOSS_TRIAL_STEPS, _POLYHEDRAL_TRIAL_STEPS = 100, 30
# A tighter tolerance asks for labels near a merge, which descent reads more surely.
_LABEL_TOL = 1e-7
#: The multiplications of a Newton step that is as quick as a few calls of the operator.
_SMALL_WORK = 2e7
#: The steps of descent before a Newton step is tried, if they have not settled.
_LEG = 100


def minimize(
    objective: Objective,
    blocks: Sequence[Block],
    settings: Settings,
    *,
    start: Floats | None = None,
    duals: Sequence[Dual] | None = None,
    duality: Duality | None = None,
    is_rough: bool = False,
) -> Solution:
    """Minimise ``objective`` plus the blocks' penalties. A miss is reported, and never warned of.

    A ``Quadratic`` takes one certified call of the operator. Any other objective stops on the gap of its
    ``duality``, or without one on a first-order residual, unless the solve ``is_rough`` and so is not
    checked. ``max_iter`` and ``n_iter`` then count calls of the operator, or Newton steps.
    """
    if isinstance(objective, Quadratic):
        return solve_prox(
            objective.target, objective.weights, blocks, settings, duals=duals, constant=objective.constant
        )
    blocks, start = tuple(blocks), objective.start() if start is None else start
    stopping = Stopping() if duality is None or is_rough else GapStopping(duality, blocks, settings.tol)
    with np.errstate(over="ignore", under="ignore"):
        if isinstance(objective, LinearLoss):
            return interior_point(objective, blocks, settings, start)
        if (
            isinstance(objective, HasLinearLoss)
            and (form := objective.linear_loss(start)).conjugate is not None
        ):
            network = Network.of(blocks, start.shape)
            work, passes = factor_work(form.design, network)[0], 50 * form.design.matrix.size
            if work + passes <= _SMALL_WORK and not is_rough:
                return interior_point(objective, blocks, settings, start)
            if work <= (max(passes, _SMALL_WORK) if is_rough else MOST_WORK):
                return _descend_then_newton(objective, network, settings, start, duals, stopping)
        if duality is None and not is_rough and objective.smooth:
            return _descend_until_stationary(objective, blocks, settings, start, duals)
        return _descend(objective, blocks, settings, start, duals, stopping)


def _descend(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """By calls of the operator."""
    limit = settings.max_iter or math.inf
    if not objective.smooth:
        return stopping.verdict(douglas_rachford(objective, blocks, settings, start, duals, stopping))
    steps = _POLYHEDRAL_TRIAL_STEPS if any(block.norm != 2 for block in blocks) else _LOSS_TRIAL_STEPS
    steps = _TRIAL_STEPS if objective.has_valleys else steps
    may_split = objective.has_valleys or (objective.has_prox and stopping.has_gap)
    if not may_split or not blocks or limit <= steps or settings.tol < _LABEL_TOL:
        return stopping.verdict(proximal_newton(objective, blocks, settings, start, duals, stopping))
    first = proximal_newton(objective, blocks, replace(settings, max_iter=steps), start, duals, stopping)
    if first.converged:
        return stopping.verdict(first)
    rest = replace(settings, max_iter=settings.max_iter and settings.max_iter - steps)
    second = douglas_rachford(objective, blocks, rest, first.centroids, first.duals, stopping)
    second = stopping.verdict(second)
    # Splitting does not descend steadily, so an unfinished run may not have gained.
    better = second if second.converged or second.objective <= first.objective else stopping.verdict(first)
    return replace(better, n_iter=first.n_iter + second.n_iter)


def _descend_then_newton(
    objective: Objective,
    network: Network,
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """Descent is the quicker on a large regression that is well conditioned, which only trying it shows."""
    leg = replace(settings, max_iter=min(_LEG, settings.max_iter or _LEG))
    first = _descend(objective, network.blocks, leg, start, duals, stopping)
    is_rough = not stopping.has_gap
    left = settings.max_iter and settings.max_iter - (0 if is_rough else first.n_iter)
    if first.converged or left == 0:
        return first
    second = interior_point(
        objective, network.blocks, replace(settings, max_iter=left), first.centroids, is_rough=is_rough
    )
    better = second if second.converged or second.objective <= first.objective else first
    return replace(better, n_iter=first.n_iter + second.n_iter)


def _descend_until_stationary(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
) -> Solution:
    """Descent finds the clusters. It has converged if a Newton step on them then gains at most ``tol``."""
    spent, limit = 0, settings.max_iter or MOST_STEPS
    while True:
        leg = replace(settings, max_iter=min(max(_LEG, spent), limit - spent))
        found = _descend(objective, blocks, leg, start, duals, Stopping())
        lower, spent = newton_step(objective, blocks, found, settings.tol), spent + found.n_iter
        if (lower is None and (found.converged or found.n_iter < (leg.max_iter or 0))) or spent >= limit:
            return replace(found, converged=found.converged and lower is None, n_iter=spent)
        start, duals = (lower or found).centroids, found.duals
