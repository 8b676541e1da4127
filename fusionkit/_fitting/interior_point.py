"""Minimise a linear loss under any penalty by following the central path, with a new Hessian at each step.

The number of steps hardly depends on the conditioning of the design or of the differences. The loss's kinks
are treated as further absolute values.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np
from scipy import sparse

from fusionkit._fitting.driver import Driver
from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.newton import HALVINGS, MOST_STEPS, newton_steps, next_damping
from fusionkit._fitting.newton_systems import GraphSystem, MatrixSystem
from fusionkit._fitting.scales import OUTLYING, typical
from fusionkit._prox.backends.central_path import CentralPath
from fusionkit._prox.linalg.saddle import Compliance
from fusionkit._prox.linalg.solvers import dot, length
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: The last steps each gain two digits, and the clusters are read from them, so any looser goal saves nothing.
_FINE = 1e-11
#: The steps without halving the error after which the run ends, and after which ``tol`` is fine enough.
_PATIENCE, _PATIENCE_NEAR_THE_END = 30, 3
#: On an exponential tail, Newton's decrement understates what is left to gain by up to this factor.
_LAG = 3.0
#: The least that a kink yields, as a share of the data's squared spread over the objective per row.
_LEAST_GIVE = 1e-10


def minimize_unfused(loss: LinearLoss) -> tuple[Floats, Floats]:
    """Return the coefficients that minimise ``loss`` without fusion, and their linear predictors."""
    x = loss.coefficients
    if loss.term.smooth:
        *_, x = x, *islice(newton_steps(loss), MOST_STEPS)
    elif len(x):
        x = (
            InteriorPath(loss, (), Settings(tol=100 * _FINE, certify=False), loss.start())
            .run()
            .centroids.ravel()
        )
    return x, loss.predictors(x)


class InteriorPath(Driver):
    """Mehrotra's primal-dual steps. They cannot use warm duals, and they do not descend steadily."""

    max_iter = 500
    objective: LinearObjective

    def steps(self) -> Iterator[tuple[float, float]]:
        """Take interior-point steps, and yield the estimated and the allowed excess over the minimum."""
        self._loss = loss = self.objective.linear_loss(self.best.centroids)
        blocks = self.blocks
        kind = MatrixSystem if blocks and isinstance(blocks[0], MatrixBlock) else GraphSystem
        self._system = kind(loss.design, blocks, self.objective.shape)
        self._path: CentralPath | None = None
        self._lowest = loss.coefficients
        if len(self._system.radii) or loss.term.kinks:
            with suppress(np.linalg.LinAlgError):
                yield from self._follow_path()
            return
        for self._lowest in newton_steps(loss):
            yield math.inf, 0.0
        yield 0.0, 1.0

    def _follow_path(self) -> Iterator[tuple[float, float]]:
        """Yield after each interior-point step the estimated and the allowed excess over the minimum.

        The objective is divided by about the largest radius that matters, so that no square overflows.
        """
        loss, system = self._loss, self._system
        term, design = loss.term, loss.design.matrix
        x = min(loss.coefficients, np.zeros_like(loss.coefficients), key=loss.value)
        eta = loss.predictors(x)
        self._unit = unit = math.ldexp(1.0, math.frexp(self._largest_flow(x, eta))[1])
        loss = replace(loss, weight=loss.weight / unit, ridge=loss.ridge / unit)
        penalty = system.with_radii(np.clip(system.radii / unit, 1e-30, 1.0))
        kinked = [np.flatnonzero(heights > 0) for _, heights in term.kinks]
        kinks = [
            MatrixBlock(
                0, np.zeros((len(cells), 2)), loss.weight * heights.ravel()[cells],
                matrix=sparse.csr_array(design[cells]), offsets=(places.ravel() - loss.offset)[cells, None],
            )
            for (places, heights), cells in zip(term.kinks, kinked, strict=True)
        ]  # fmt: skip

        most_of_kinks = loss.weight * sum(heights.ravel() for _, heights in term.kinks)

        def smooth_slopes(eta: Floats) -> Floats:
            """Return the derivative in each predictor of the loss without its kinks."""
            return loss.weight * term.smooth_gradient(loss.cells(eta)).ravel()

        def misfit(slopes: Floats) -> float:
            """Return roughly how far the loss exceeds that of a perfect fit, with outliers' terms capped."""
            misfits = np.abs(slopes) * term.distances(loss.cells(eta)).ravel()
            return float(np.minimum(misfits, OUTLYING * typical(misfits)).sum())

        def bend_along(step: Floats, rise: Floats) -> float:
            """Return the second derivative along ``step``, which changes the predictors by ``rise``."""
            return dot(hessian.times(rise), rise) + dot(loss.ridge, step**2)

        at_stake = misfit(loss.slopes(eta)) + dot(
            penalty.radii, np.linalg.norm(system.differences(x), axis=1)
        )
        path = CentralPath([penalty, *kinks], x, at_stake := at_stake or 1e-100)
        # Without a conjugate the steps may only bound the loss, and then their last digits come slowly.
        fine = min(_FINE, self.settings.tol) if self.has_gap else self.settings.tol / 100
        slopes, damping, surprise, halved_at, halved_error = smooth_slopes(eta), 1.0, 0.0, 0, math.inf
        size = at_stake
        for n_iter in count():
            hessian, (compliance, *of_kinks) = loss.hessian(eta, damping), path.compliances()
            # The duals of the kinks count among the loss's slopes, and their stiffness in its Hessian.
            all_slopes, stiffness = slopes.copy(), np.zeros_like(slopes)
            for cells, flows, give in zip(kinked, path.flows[1:], of_kinks, strict=True):
                all_slopes[cells] += flows[:, 0]
                # A stiffer kink would leave the curvature of the penalty no digit beside it.
                give.diagonal[:] += _LEAST_GIVE * term.spread.min() ** 2 * len(eta) / size
                stiffness[cells] += 1 / give.diagonal[:, 0]
            whole = hessian.scaled(1.0, stiffness)
            sizes = np.abs(all_slopes) + most_of_kinks if kinks else slopes
            errors = loss.gradient_errors(sizes, system.traffic(path.flows[0]))
            path.linearise(
                -loss.gradient(path.point, slopes), partial(system.factor, whole, loss.ridge, errors)
            )
            self._path, self._linearised = path, (all_slopes, path.flows[0], whole, compliance)

            x, jitter = path.point, loss.rounding_of_value(path.point, all_slopes, hessian)
            decrement = bend_along(path.prediction.step, design @ path.prediction.step)
            if (error := path.complementarity + decrement) < halved_error / 2:
                halved_at, halved_error = n_iter, error
            size = misfit(all_slopes) + dot(loss.ridge, (x - loss.centre) ** 2) + 1e-6 * at_stake
            size += abs(dot(path.flows[0], system.differences(x)))
            share = self.settings.tol if n_iter > halved_at + _PATIENCE_NEAR_THE_END else fine
            yield unit * error, unit * (share * size + jitter) / self.strictness
            if n_iter > halved_at + _PATIENCE:
                return

            # The barrier must not fall faster than the loss settles, or its quadratic model comes true.
            least = max(surprise, _LAG * decrement)
            # Bolder steps suit a loss whose quadratic model has proved exact.
            direction, longest = path.centred(least, is_bold=n_iter > 0 and not surprise)
            step, rise = direction.step, design @ direction.step
            quadratic = bend_along(step, rise)
            allowed = 1.8 * quadratic + max(path.complementarity - least, 0.1 * path.complementarity) + jitter
            for cut in HALVINGS:
                moved = x + (share := cut * longest) * step
                if loss.value(moved, eta := loss.predictors(moved)) < math.inf:
                    new_slopes = smooth_slopes(eta)
                    if (bend := dot(new_slopes - slopes, rise) + share * dot(loss.ridge, step**2)) <= allowed:
                        break
            else:
                return
            surprise = max(abs(bend - share * quadratic) - jitter, 0.0) / 2
            slopes, damping = new_slopes, next_damping(damping, cut)
            path.take(direction, share)

    def _largest_flow(self, x: Floats, eta: Floats) -> float:
        """Return a radius so large that a larger one, or an infinite one, changes nothing."""
        loss = self._loss
        if isinstance(self._system, MatrixSystem):
            return 1e15 * loss.typical_slope  # a larger dual would leave the slopes no digit
        # The loss's force at the start, and where nothing is fitted.
        forces = np.array([length(loss.slopes(each)) for each in (eta, 0 * eta, 0 * eta + eta.mean())])
        force = forces[np.isfinite(forces)].max(initial=0.0) * loss.design.norms.sum()
        return 1e3 * float(force + loss.ridge @ (np.abs(x) + np.abs(loss.centre))) or 1.0

    def measured(self, has_settled: bool) -> Solution:
        """Return the best solution so far, with its clusters, duals and any duality gap."""
        loss, system, candidates = self._loss, self._system, [self._lowest]

        def level(x: Floats) -> float:
            """Return the penalised objective at the coefficients ``x``."""
            return loss.value(x) + sum(block.penalty(system.point(x)) for block in self.blocks)

        if self._path is None:
            eta = loss.predictors(self._lowest)
            slopes, flows, hessian = loss.slopes(eta), 0 * system.differences(self._lowest), loss.hessian(eta)
            compliance = Compliance(flows + 1)
        else:
            unit, (slopes, flows, hessian, (give, normal)) = self._unit, self._linearised
            slopes, flows, hessian = unit * slopes, unit * flows, hessian.scaled(unit)
            compliance = Compliance(give / unit, None if normal is None else normal / unit**0.5)
            candidates[:0] = system.fused(self._path, loss.design.diagonal(hessian.weights) + loss.ridge)
        # Once the steps have settled, exact zeros matter more than the last digits of the objective.
        self._lowest = x = min(candidates, key=level)
        x = candidates[0] if has_settled and level(candidates[0]) < math.inf else x
        duals, gap = system.duals(flows), math.nan
        if self.has_gap:
            duals, gap = replace(loss, coefficients=x).balanced(
                self.blocks, system, slopes, flows, hessian, compliance
            )
        point = system.point(x)
        return Solution.of(point, duals, self.equal_slices(point), level(x), gap)
