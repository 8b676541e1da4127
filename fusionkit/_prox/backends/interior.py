"""The back end for a block with any matrix, which follows the central path."""

from contextlib import suppress
from functools import partial

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.backends.central_path import CentralPath
from fusionkit._prox.certificate import GapGoal, certify
from fusionkit._prox.linalg.saddle import Saddle
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: Of the wanted gap. The last steps each gain a digit or two, and the knots are read from them.
_FINE = 1e-3
#: Of the loss. Below this, further steps only stir the rounding.
_FINEST = 1e-15
_PATIENCE = 8


class InteriorPoint(Backend):
    """Mehrotra's steps, which always start cold. Their number hardly depends on the conditioning."""

    max_iter = stride = 200

    def __init__(self, problem: ProxProblem, duals: Duals, goal: GapGoal) -> None:
        (block,) = problem.blocks
        assert isinstance(block, MatrixBlock)
        self.problem, self._goal = problem, goal
        self._best = certify(problem, problem.zero_duals())
        self._is_spent = not self._best.gap > 0
        #: The first iterate that was accurate enough. It serves if no later one shows its zeros.
        self._inner: tuple[Duals, Floats] | None = None
        if not self._is_spent:
            self._kept = np.flatnonzero((block.radii > 0) & (block.sizes[:, 0] > 0))
            block = block.only(self._kept)
            self._path = CentralPath([block], problem.target, self._best.gap)
            masses = block.rows(np.broadcast_to(problem.weights, problem.shape))
            self._factor = partial(Saddle.of(block.matrix, masses.shape[1]).factored, masses, None)
            self._errors = [self._path.complementarity]
            self._linearise()

    def is_spent(self, latest: Solution, wanted_gap: float, forecast: float) -> bool:
        """Return whether the steps have stalled, or are lost in rounding."""
        return self._is_spent

    def _linearise(self) -> None:
        """Factor the Newton system at the current point."""
        self._path.compliances()
        self._path.linearise(self.problem.weights * (self.problem.target - self._path.point), self._factor)

    def advance(self, limit: int) -> int:
        """Take at most ``limit`` steps, until the gap is worth computing, and return their number."""
        done = 0
        while done < limit and not self._is_spent:
            path, errors, done = self._path, self._errors, done + 1
            try:
                with np.errstate(all="ignore"):
                    # Under norm inf, bolder steps cost the duals their last digits.
                    path.take(*path.centred(is_bold=path.blocks[0].norm < np.inf))
                    self._linearise()
            except np.linalg.LinAlgError:
                self._is_spent = True
                break
            errors.append(path.complementarity)
            loss = self.problem.loss(path.point)
            is_stalled = len(errors) > _PATIENCE and errors[-1] > 0.9 * errors[-1 - _PATIENCE]
            self._is_spent = is_stalled or not errors[-1] > _FINEST * loss
            if errors[-1] <= _FINE * self._goal.gap_for(loss, loss):
                break
        else:
            self._is_spent = True
        return max(done, 1)

    def certify(self) -> Solution:
        """Return the solution with the least gap so far.

        No difference of an interior point is zero, so the iterate is first moved to where those that vanish
        are.
        """
        if not self._best.gap > 0:
            return self._best
        duals = self.problem.zero_duals()
        duals[0][self._kept] = self._path.flows[0]
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            self._keep(duals, self._path.on_face())
        self._inner = self._inner or (duals, self._path.point)
        if self._is_spent and not self._goal.is_met(self._best):
            self._keep(*self._inner)
            self._keep(duals, self._path.point)
        return self._best

    def _keep(self, duals: Duals, point: Floats) -> None:
        """Certify ``point`` against ``duals``, and keep it if its gap is the least so far."""
        if (certificate := certify(self.problem, duals, point)).gap < self._best.gap:
            self._best = certificate
