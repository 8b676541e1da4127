"""Pick the back ends for a problem, and run them in turn.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
- Sun, Toh and Yuan (2021). Convex clustering: model, theoretical guarantee and efficient algorithm.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fusionkit._prox.backends.admm import Admm
from fusionkit._prox.backends.base import Backend, Maker, Stage, allows_single_precision, run_stages
from fusionkit._prox.backends.interior import solve_by_interior_point
from fusionkit._prox.backends.layout import is_small
from fusionkit._prox.backends.pdhg import Pdhg
from fusionkit._prox.backends.sdca import Sdca
from fusionkit._prox.backends.sieving import Sieved, SievedForest
from fusionkit._prox.backends.ssnal import Ssnal
from fusionkit._prox.backends.trees import TreeProgram, is_like_forest
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Solver

#: The most iterations with long steps, which have no proof of convergence, in either precision.
LONG_STEPS = 6000
#: Where the weights within a slice differ by more, one step for a whole edge may never converge.
_UNEVENNESS = 3000.0
_FEW_CYCLES = 0.02  # of the edges: with many more, a spanning tree is a poor route
_NAMED: dict[str, Maker] = {"admm": Admm, "sdca": Sdca, "ssnal": Ssnal}


def solve_on_cpu(problem: ProxProblem, duals: Duals, goal: GapGoal, settings: Settings) -> Solution:
    """Return the solution of a rescaled problem, by the back ends that ``settings.solver`` stands for."""
    block = problem.blocks[0]
    if isinstance(block, MatrixBlock):
        return solve_by_interior_point(problem, block, goal, settings.max_iter)
    is_planar_inf = block.norm == np.inf and problem.shape[1:] == (2,) and problem.is_on_rows
    if not (is_planar_inf and settings.solver == "auto"):
        return run_stages(_stages(problem, goal, settings.solver), problem, duals, goal, settings.max_iter)
    # In the plane, norm inf is norm 1 turned by 45 degrees, whose ties are far easier to find.
    turn = np.array([[1.0, 1.0], [1.0, -1.0]])
    target, blocks = problem.target @ (turn / 2), (replace(block, norm=1),)
    turned = ProxProblem(target, 2 * problem.weights, blocks, problem.constant)
    found = solve_on_cpu(turned, (duals[0] @ turn,), goal, settings)
    # Only the move is turned back, so that a row which has not moved returns to the last bit.
    moves = (found.cluster_centroids - found.partition.take(target)) @ turn
    centroids = found.partition.take(problem.target) + moves
    return replace(found, cluster_centroids=centroids, duals=(found.duals[0] @ (turn / 2),))


def _stages(problem: ProxProblem, goal: GapGoal, solver: Solver) -> Iterator[Stage]:
    """Yield the back ends to run in turn: quick ones that may stall, and last one that is sure to converge.

    ``benchmarks/stages.py`` shows what each of those of "auto" earns.
    """
    block, is_auto = problem.blocks[0], solver == "auto"
    if solver in _NAMED:
        yield _NAMED[solver], None
        return
    if is_auto and (block.norm == 1 or block.width(problem.shape) == 1) and is_like_forest(problem):
        yield TreeProgram, 1
    is_single = allows_single_precision(problem, goal) and not is_small(problem)
    stages: list[Stage] = [(partial(Pdhg, dtype=np.float32), LONG_STEPS)] * is_single + [(Pdhg, LONG_STEPS)]
    for make, budget in [*stages, (_cautious, None)]:
        if is_auto and problem.has_one_row_block:
            is_thin = problem.is_on_rows and is_like_forest(problem, _FEW_CYCLES)
            make = partial(SievedForest if is_thin else Sieved, make=make)
        yield make, budget


def _cautious(problem: ProxProblem, duals: Duals) -> Backend:
    """Return a back end whose steps are sure to converge: PDHG, or SSNAL for very uneven weights."""
    return Pdhg(problem, duals, is_safe=True) if problem.is_even(_UNEVENNESS) else Ssnal(problem, duals)
