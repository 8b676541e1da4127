"""Run the drivers whose needs an objective meets, in one loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.douglas_rachford import douglas_rachford, suits_splitting
from fusionkit._fitting.duality import Duality
from fusionkit._fitting.interior_point import interior_point, step_work
from fusionkit._fitting.normal_equations import MOST_WORK
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.proximal_newton import proximal_newton
from fusionkit._fitting.stationarity import descend_until_stationary
from fusionkit._fitting.stopping import GapStopping, Stopping
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

Driver = Callable[[Objective, tuple[Block, ...], Settings, Floats, Sequence[Dual] | None, Stopping], Solution]

# The steps that a driver gets if another can follow it. Splitting is ten times faster than descent along a
# valley, and valleys are common under norm 1 or inf, where the penalty has no curvature either.
_STEPS, _POLYHEDRAL_STEPS, _VALLEY_STEPS = 100, 30, 5
#: The multiplications of a Newton step that is as quick as a few calls of the operator.
_SMALL_WORK = 2e7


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
    best, n_iter, left = None, 0, settings.max_iter
    with np.errstate(over="ignore", under="ignore"):
        drivers = _drivers(objective, blocks, settings, start, stopping, is_rough)
        for place, (driver, steps) in enumerate(drivers, 1):
            limit = min(steps, left or steps) if place < len(drivers) else left
            last = driver(objective, blocks, replace(settings, max_iter=limit), start, duals, stopping)
            found = stopping.verdict(last)
            # Only descent falls steadily, so an unfinished run of another driver may not have gained.
            best = found if best is None or found.converged or found.objective <= best.objective else best
            start, duals, n_iter = best.centroids, last.duals, n_iter + found.n_iter
            # The limit of a rough solve is a policy and no promise to the caller, so each driver has it anew.
            left = left if is_rough else left and left - found.n_iter
            if best.converged or left == 0:
                break
    assert best is not None
    return replace(best, n_iter=n_iter)


def _drivers(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    stopping: Stopping,
    is_rough: bool,
) -> list[tuple[Driver, int]]:
    """Return the drivers that suit the objective, cheapest step first, each with its share of the steps.

    Descent is up to thirty times faster than the interior point on a large regression that is well
    conditioned, and does not converge on one that is not. Its own progress is the cheapest test of that.
    """
    factoring, passes = step_work(objective, blocks, start)
    if factoring + passes <= (0.0 if is_rough else _SMALL_WORK):
        return [(interior_point, _STEPS)]
    drivers: list[tuple[Driver, int]] = []
    splits, steps = suits_splitting(objective, blocks, settings, stopping), _STEPS
    if splits and (objective.has_valleys or any(block.norm != 2 for block in blocks)):
        steps = _VALLEY_STEPS if objective.has_valleys else _POLYHEDRAL_STEPS
    if objective.smooth:
        drivers.append((proximal_newton if stopping.duality or is_rough else descend_until_stationary, steps))
    if splits:
        drivers.append((douglas_rachford, _STEPS))
    if factoring <= (max(passes, _SMALL_WORK) if is_rough else MOST_WORK):
        drivers.append((interior_point, _STEPS))
    return drivers
