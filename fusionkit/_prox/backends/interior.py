"""The operator for a block with any matrix, by Mehrotra's interior-point steps.

They always start cold, and their number hardly depends on the conditioning.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from fusionkit._prox.backends.central_path import CentralPath
from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.linalg.saddle import Saddle
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: Of the wanted gap. The last steps each gain a digit or two, and the knots are read from them.
_FINE = 1e-3
#: Of the loss. Below this, further steps only stir the rounding.
_FINEST = 1e-15
_PATIENCE = 8


def solve_by_interior_point(
    problem: ProxProblem, block: MatrixBlock, goal: GapGoal, max_iter: int | None
) -> Solution:
    """Return the solution with the least gap that the steps reach, for a problem with this one block.

    No difference of an interior point is zero, so the iterate is moved to where those that vanish are.
    Iterates as they are serve only if no such point meets the goal.
    """
    best, n_iter = certify(problem, problem.zero_duals()), 0
    if not best.gap > 0:
        return best
    kept = np.flatnonzero((block.radii > 0) & (block.sizes[:, 0] > 0))
    path = CentralPath([block.only(kept)], problem.target, best.gap)

    def better(flows: Floats, point: Floats) -> Solution:
        """Return ``point`` certified against ``flows``, or the best solution so far if its gap is less."""
        (dual,) = problem.zero_duals()
        dual[kept] = flows
        return min(best, certify(problem, (dual,), point), key=lambda solution: solution.gap)

    def best_on_face() -> Solution:
        """Return the iterate with its vanishing differences made zero, unless the best so far is better."""
        with suppress(np.linalg.LinAlgError):
            return better(path.flows[0], path.on_face())
        return best

    first_accurate = None
    with np.errstate(all="ignore"):
        for loss in islice(_steps(problem, path), max_iter):
            n_iter += 1
            if path.complementarity <= _FINE * goal.gap_for(loss, loss):
                first_accurate = first_accurate or (path.flows[0], path.point)
                if goal.is_met(best := best_on_face()):
                    break
        else:
            if not goal.is_met(best := best_on_face()):
                best = better(path.flows[0], path.point)
                best = better(*first_accurate) if first_accurate else best
    return replace(best, n_iter=n_iter)


def _steps(problem: ProxProblem, path: CentralPath) -> Iterator[float]:
    """Move along ``path`` and yield the loss after each step, until the steps stall or drown in rounding."""
    (block,), errors = path.blocks, [path.complementarity]
    assert isinstance(block, MatrixBlock)
    masses = block.rows(np.broadcast_to(problem.weights, problem.shape))
    factor = partial(Saddle.of(block.matrix, masses.shape[1]).factored, masses, None)

    def linearise() -> None:
        """Factor the Newton system at the current point."""
        path.compliances()
        path.linearise(problem.weights * (problem.target - path.point), factor)

    linearise()
    with suppress(np.linalg.LinAlgError):
        while len(errors) <= _PATIENCE or errors[-1] <= 0.9 * errors[-1 - _PATIENCE]:
            # Under norm inf, bolder steps cost the duals their last digits.
            path.take(*path.centred(is_bold=block.norm < np.inf))
            linearise()
            errors.append(path.complementarity)
            yield (loss := problem.loss(path.point))
            if not errors[-1] > _FINEST * loss:
                return
