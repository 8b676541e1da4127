"""Minimise a linear loss under any penalty by following the central path, with a new Hessian at each step.

The number of steps hardly depends on the conditioning of the design or of the differences. The loss's kinks
are treated as further absolute values.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse

from fusionkit._fitting.duality import LinearDuality
from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.network import Network
from fusionkit._fitting.newton import adapted, newton
from fusionkit._fitting.newton_systems import Linearisation, NewtonSystem
from fusionkit._fitting.normal_equations import factor_work
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import LONGEST_EDGE, typical
from fusionkit._fitting.stopping import Stopping, judged
from fusionkit._prox.backends.central_path import CentralPath
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.linalg.saddle import Compliance, Solve
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

_MOST_STEPS = 500
#: The last steps each gain two digits, and the clusters are read from them, so any looser goal saves nothing.
_FINE = 1e-11
# Steps without halving the error: that of a nonlinear loss may well rise on the way.
_PATIENCE, _PATIENCE_NEAR_THE_END = 30, 3
#: On an exponential tail Newton's decrement understates what is left to gain.
_LAG = 3.0


def step_work(objective: Objective, blocks: Sequence[Block], start: Floats) -> tuple[float, float]:
    """Return the multiplications that a step spends on factoring, and on products with the design.

    The first is infinite unless the objective has a linear loss with a conjugate. Both count as nothing for
    a bare ``LinearLoss``, whose kinks and differences no other driver takes.
    """
    if isinstance(objective, LinearLoss):
        return 0.0, 0.0
    if not isinstance(objective, LinearObjective) or not objective.has_lower_bound:
        return math.inf, 0.0
    loss = objective.linear_loss(start)
    return factor_work(loss.design, Network.of(blocks, start.shape))[0], 50.0 * loss.design.matrix.size


def interior_point(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """Return the minimiser of an objective that has a linear loss. Its steps cannot use warm ``duals``."""
    assert isinstance(objective, LinearObjective)
    loss, limit = objective.linear_loss(start), settings.max_iter or _MOST_STEPS
    system, duality = NewtonSystem.of(loss, blocks, start.shape), stopping.duality

    def measured(point: Floats, partition: Partition, at: Linearisation, has_settled: bool) -> Solution:
        level = objective.value(point) + sum(block.penalty(point) for block in blocks)
        if isinstance(duality, LinearDuality) and math.isfinite(level):
            flows, gap = duality.bound_from(system, point, at)
            return judged(Solution.of(point, flows, partition, level, gap, False, 0), duality, settings.tol)
        gap, converged = math.inf if duality else math.nan, has_settled and math.isfinite(level)
        return Solution.of(point, system.duals(at.flows), partition, level, gap, converged, 0)

    def unfused(x: Floats, *, is_minimiser: bool) -> Solution:
        point, eta = x[: start.size].reshape(start.shape), loss.predictors(x)
        joins = [(block.lengths(point) == 0) & (block.radii > 0) for block in blocks]
        slopes, flows = loss.slopes(eta) if is_minimiser else 0 * eta, 0 * system.penalty.differences(x)
        at = Linearisation(slopes, flows, loss.hessian(eta), Compliance(flows))
        return measured(point, partition_by_edges(start.shape, blocks, joins), at, is_minimiser)

    if not len(system.penalty.radii) and not loss.term.kinks:
        x, _, n_iter = newton(loss, limit)
        return replace(unfused(x, is_minimiser=True), n_iter=n_iter)

    def read(has_settled: bool) -> Solution:
        at, tried = steps.balanced(), []
        for point, partition in system.fused(steps.loss, steps.at, steps.path):
            tried.append(measured(point, partition, at, has_settled))
            if has_settled and math.isfinite(tried[-1].objective):
                break
        return min(tried, key=_rank)

    # Without a conjugate the steps may only bound the loss, and then their last digits come slowly.
    fineness = min(_FINE, settings.tol) if duality else settings.tol / 100
    found: list[Solution] = []
    n_iter, halved_at, halved_error = 0, 0, math.inf
    with np.errstate(all="ignore"):
        steps = _Steps(loss, system)
        for n_iter, error in enumerate(islice(steps, limit), 1):
            if error < halved_error / 2:
                halved_at, halved_error = n_iter, error
            is_slow = n_iter > halved_at + _PATIENCE_NEAR_THE_END
            if error <= steps.goal(settings.tol if is_slow else fineness):
                found.append(read(True))
                if found[-1].converged:
                    return replace(found[-1], n_iter=n_iter)
            if n_iter > halved_at + _PATIENCE or len(found) > _PATIENCE:
                break
        # Interior points do not descend steadily, so one that is cut short may be worse than the start.
        found += [unfused(loss.coefficients, is_minimiser=False), *([read(False)] if n_iter else [])]
    return replace(min(found, key=_rank), n_iter=n_iter)


def _rank(solution: Solution) -> tuple[bool, float]:
    """Order solutions: the first that has converged, or else the lowest."""
    return not solution.converged, 0.0 if solution.converged else solution.objective


class _Steps:
    """The iteration, in a unit of force so large that no square overflows."""

    def __init__(self, loss: LinearLoss, system: NewtonSystem) -> None:
        x = min(loss.coefficients, np.zeros_like(loss.coefficients), key=loss.value)
        self._eta, self._system = loss.predictors(x), system
        self._unit = unit = math.ldexp(1.0, math.frexp(system.most_flow(loss, x, self._eta))[1])
        self.loss = loss = replace(loss, weight=loss.weight / unit, ridge=loss.ridge / unit)
        penalty = system.penalty.with_radii(np.clip(system.penalty.radii / unit, 1e-30, 1.0))
        self._kinked = [np.flatnonzero(heights > 0) for _, heights in loss.term.kinks]
        kink_blocks = [
            MatrixBlock(
                0, np.zeros((len(cells), 2), np.int32), loss.weight * heights.ravel()[cells],
                matrix=sparse.csr_array(loss.design.matrix[cells]),
                offsets=(places.ravel() - loss.offset)[cells, None],
            )
            for (places, heights), cells in zip(loss.term.kinks, self._kinked, strict=True)
        ]  # fmt: skip
        at_stake = self._misfit(loss.slopes(self._eta)) + dot(penalty.radii, penalty.lengths(x))
        self._at_stake = at_stake or 1e-100
        self.path = CentralPath([penalty, *kink_blocks], x, self._at_stake)

    def _misfit(self, slopes: Floats) -> float:
        """Return about the loss above that of a perfect fit, which no constant or outlier inflates."""
        misfits = np.abs(slopes) * self.loss.distances(self._eta)
        return float(np.minimum(misfits, LONGEST_EDGE * typical(misfits)).sum())

    def goal(self, share: float) -> float:
        """Return this share of the objective's size, plus its rounding."""
        loss, x, at = self.loss, self.path.point, self.at
        size = self._misfit(at.slopes) + dot(loss.ridge, (x - loss.centre) ** 2) + 1e-6 * self._at_stake
        return share * (size + abs(dot(at.flows, self._system.penalty.differences(x)))) + self._jitter

    def _linearise(self, slopes: Floats, damping: float) -> None:
        loss, path = self.loss, self.path
        self._hessian, (first, *others) = loss.hessian(self._eta, damping), path.compliances()
        forces = -loss.gradient(path.point, slopes)
        slopes, diagonal = slopes.copy(), self._hessian.diagonal.copy()
        for cells, flows, compliance in zip(self._kinked, path.flows[1:], others, strict=True):
            slopes[cells] += flows[:, 0]
            diagonal[cells] += 1 / compliance.diagonal[:, 0]
        #: The latest iterate, where the duals of the kinks count among the loss's slopes.
        self.at = at = Linearisation(slopes, path.flows[0], self._hessian._replace(diagonal=diagonal), first)
        self._jitter = loss.rounding(path.point, slopes, self._hessian)

        def factor(compliance: Compliance) -> Solve:
            return self._system.factor(loss, at._replace(compliance=compliance))

        path.linearise(forces, factor)

    def _quadratic_form(self, step: Floats, rise: Floats) -> float:
        return dot(self._hessian.times(rise), rise) + dot(self.loss.ridge, step**2)

    def __iter__(self) -> Iterator[float]:
        """Yield about how far each iterate's objective is above the minimum, until rounding stops them."""
        loss, path, design = self.loss, self.path, self.loss.design.matrix
        slopes, damping, surprise = loss.smooth_slopes(self._eta), 1.0, 0.0
        with suppress(np.linalg.LinAlgError):
            while True:
                self._linearise(slopes, damping)
                decrement = self._quadratic_form(path.prediction.step, design @ path.prediction.step)
                yield path.complementarity + decrement
                # The barrier must not fall faster than the loss settles, or its quadratic model comes true.
                least = max(surprise, _LAG * decrement)
                direction, longest = path.centred(least, is_bold=False)
                step, rise = direction.step, design @ direction.step
                quadratic, jitter = self._quadratic_form(step, rise), self._jitter
                allowed = max(path.complementarity - least, 0.1 * path.complementarity) + jitter
                for cut in 0.5 ** np.arange(60):
                    x = path.point + (share := cut * longest) * step
                    if not loss.value(x, eta := loss.predictors(x)) < math.inf:
                        continue
                    new_slopes = loss.smooth_slopes(eta)
                    bend = dot(new_slopes - slopes, rise) + share * dot(loss.ridge, step**2)
                    if bend <= 1.8 * quadratic + allowed:
                        break
                else:
                    return
                surprise = max(abs(bend - share * quadratic) - jitter, 0.0) / 2
                self._eta, slopes, damping = eta, new_slopes, adapted(damping, cut)
                path.take(direction, share)

    def balanced(self) -> Linearisation:
        """Return the slopes and duals after a step that removes their imbalance, in the caller's units."""
        loss, at, path = self.loss, self.at, self.path
        residual = loss.gradient(path.point, at.slopes) + path.blocks[0].flow(at.flows, path.point.shape)
        step, changes = path.solve(-residual, 0 * at.flows)
        return at.moved(loss.design.matrix @ step, changes).times(self._unit)
