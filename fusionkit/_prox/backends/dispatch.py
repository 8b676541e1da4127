"""Pick the back ends for a problem, and run them in turn.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
- Sun, Toh and Yuan (2021). Convex clustering: model, theoretical guarantee and efficient algorithm.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fusionkit._prox.backends.admm import Admm
from fusionkit._prox.backends.ama import Ama
from fusionkit._prox.backends.base import SINGLE_TOL, Maker, run
from fusionkit._prox.backends.frank_wolfe import FrankWolfe, suits_frank_wolfe
from fusionkit._prox.backends.interior import InteriorPoint
from fusionkit._prox.backends.layout import is_small
from fusionkit._prox.backends.pdhg import Pdhg, RowPdhg
from fusionkit._prox.backends.sdca import Sdca
from fusionkit._prox.backends.sieving import Polished, Sieved, SievedForest
from fusionkit._prox.backends.ssnal import Ssnal
from fusionkit._prox.backends.trees import TreeProgram, is_like_forest
from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.linalg.solvers import is_cheap_to_factor
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Solver

# AMA's iterations grow with the diameter of a cluster and Newton's do not, so after these it may take over.
PATIENCE = 6000
# A step for each entry costs some twenty of PDHG's iterations, which it seldom saves below this ratio.
_UNEVENNESS = 3000.0
_FEW_CYCLES = 0.02  # of the edges: with many more, a spanning tree is a poor route

#: A back end, and its iteration limit if it may give up in favour of the next.
Stage = tuple[Maker, int | None]
Plan = Callable[[ProxProblem, GapGoal, Solver], Iterator[Stage]]


def solve(
    problem: ProxProblem, duals: Duals, goal: GapGoal, settings: Settings, plan: Plan
) -> tuple[Solution, Duals, int]:
    """The certificate, its duals and the iteration count, from ``duals``, which are left unchanged."""
    if not any(block.radii.any() for block in problem.blocks):
        duals = problem.zero_duals()
        return certify(problem, duals), duals, 0
    if settings.device == "cpu" and settings.solver == "auto" and _is_norm_inf_in_plane(problem):
        return _solve_turned(problem, duals, goal, settings, plan)
    spent = 0
    for make, budget in plan(problem, goal, settings.solver):
        backend = make(problem, duals)
        left = backend.max_iter if settings.max_iter is None else settings.max_iter - spent
        certificate, n_iter = run(backend, goal, min(left, budget or left), patient=budget is None)
        duals, spent = backend.feasible_duals(), spent + n_iter
        del backend
        if goal.is_met(certificate) or spent == settings.max_iter:
            break
    return certificate, duals, spent


def _is_norm_inf_in_plane(problem: ProxProblem) -> bool:
    return problem.blocks[0].norm == np.inf and problem.shape[1:] == (2,) and problem.is_on_rows


def _solve_turned(
    problem: ProxProblem, duals: Duals, goal: GapGoal, settings: Settings, plan: Plan
) -> tuple[Solution, Duals, int]:
    """In the plane, norm inf is norm 1 turned by 45 degrees, whose ties are far easier to find."""
    turn, block = np.array([[1.0, 1.0], [1.0, -1.0]]), replace(problem.blocks[0], norm=1)
    turned = ProxProblem(problem.target @ (turn / 2), 2 * problem.weights, (block,), problem.constant)
    found, (dual,), n_iter = solve(turned, (duals[0] @ turn,), goal, settings, plan)
    # Only the move is turned back, so that a row which has not moved returns to the last bit.
    moves = (found.cluster_centroids - found.partition.take(turned.target)) @ turn
    return (
        replace(found, cluster_centroids=found.partition.take(problem.target) + moves),
        (dual @ (turn / 2),),
        n_iter,
    )


def cpu_stages(problem: ProxProblem, goal: GapGoal, solver: Solver) -> Iterator[Stage]:
    """Quick stages that may stall, and last one with cautious steps that never gives up."""
    if isinstance(problem.blocks[0], MatrixBlock):
        yield partial(InteriorPoint, goal=goal), InteriorPoint.max_iter
        return
    sure: Maker = Ama
    quick: list[tuple[Maker, int]] = [(Ama, PATIENCE // 4)]
    if is_even := problem.is_even(_UNEVENNESS):
        kind = RowPdhg if problem.has_one_row_block else Pdhg
        sure, quick = partial(kind, is_safe=True), [(kind, PATIENCE)]
        if (goal.absolute is not None or goal.tol >= SINGLE_TOL) and not is_small(problem):
            quick.insert(0, (partial(kind, dtype=np.float32), PATIENCE))
    named: dict[str, Maker] = {"admm": Admm, "sdca": Sdca, "ssnal": partial(Ssnal, warm_up=sure)}
    if solver in named:
        yield named[solver], None
        return
    is_separable = problem.blocks[0].norm == 1 or problem.blocks[0].width(problem.shape) == 1
    if solver == "auto" and is_separable and is_like_forest(problem):
        yield TreeProgram, 1
    if solver == "auto" and suits_frank_wolfe(problem):
        yield FrankWolfe, FrankWolfe.max_iter
    for make, budget in quick:
        if solver == "auto" and is_even and problem.has_one_row_block:
            is_thin = problem.is_on_rows and is_like_forest(problem, _FEW_CYCLES)
            make = partial(SievedForest if is_thin else Sieved, make=make)
        if solver == "auto" and is_even:
            make = partial(Polished, make=make, goal=goal)
        yield make, budget
    if solver == "auto" and _suits_newton(problem):
        yield named["ssnal"], 40
    yield sure, None


def _suits_newton(problem: ProxProblem) -> bool:
    first = problem.blocks[0]
    return problem.is_on_rows and is_cheap_to_factor(problem.shape[first.mode], first.edges, 500)
