"""Douglas-Rachford splitting between an objective's prox and the operator, for objectives with kinks.

References
----------
- Fu, Zhang and Boyd (2020). Anderson accelerated Douglas-Rachford splitting.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.anderson import Anderson
from fusionkit._fitting.objective import Objective, Restricted
from fusionkit._fitting.scales import ROUNDING, History, PenaltyScales, cell_means, energy, typical
from fusionkit._fitting.stopping import Stopping
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

_MOST_STEPS = 10_000
_RELAXATION = 1.6
_GAP_PER_STEP = 0.3
# Each call goes on from the last one's duals, so a short leash loses nothing. It grows with the steps.
_FIRST_LEASH = 40
_FIRST_REVIEW = 10
_WIDEST_RANGE = 1e4
# A tighter tolerance asks for labels near a merge, which descent reads more surely.
_LABEL_TOL = 1e-7


class Coupling:
    """The weights ``rho`` that tie the two halves together: a force per distance, kept in balance."""

    def __init__(
        self, level: float, nearness: Floats, point: Floats, slope: Floats, parts: Partition | None
    ) -> None:
        self._level, self._nearness, self._parts = level, nearness, parts
        self._first_level, self._mark, self._review = level, (point, slope), _FIRST_REVIEW
        self.rho = level * nearness

    def adapt(self, n_iter: int, nearness: Floats, point: Floats, slope: Floats) -> bool:
        """Say whether ``rho`` has changed. It does so ever more rarely, as convergence requires."""
        # A gross outlier is tied loosely, or it would need as many steps as it is far away.
        if np.abs(np.log(nearness / self._nearness)).max() > 1:
            self._nearness = nearness
        elif n_iter >= self._review:
            way, most = point - self._mark[0], _WIDEST_RANGE * self._first_level
            moved = energy(self._nearness, way)
            # With common shifts taken apart, a stiff tie slows only the rows' moves against each other.
            if self._parts is not None:
                moved = max(energy(self._nearness, way - cell_means(self._parts, way)), ROUNDING * moved)
                most *= _WIDEST_RANGE
            turned = energy(1 / self._nearness, slope - self._mark[1])
            if moved > 0 and turned > 0:
                level = self._level * np.clip(math.sqrt(turned / moved) / self._level, 0.1, 10) ** 0.5
                self._level = float(np.clip(level, self._first_level / _WIDEST_RANGE, most))
            self._review = int(1.5 * n_iter)
        else:
            return False
        self._mark, self.rho = (point, slope), self._level * self._nearness
        return True


def suits_splitting(
    objective: Objective, blocks: tuple[Block, ...], settings: Settings, stopping: Stopping
) -> bool:
    """Return whether splitting can serve. It needs a prox, which a smooth objective may not have."""
    has_prox = objective.has_valleys or (objective.has_prox and stopping.duality is not None)
    return not objective.smooth or (has_prox and bool(blocks) and settings.tol >= _LABEL_TOL)


def douglas_rachford(
    objective: Objective,
    blocks: tuple[Block, ...],
    settings: Settings,
    start: Floats,
    duals: Sequence[Dual] | None,
    stopping: Stopping,
) -> Solution:
    """Alternate the objective's prox with the operator, with Anderson mixing. If cut short, keep the best.

    A restricted objective has no prox of its own, so the first half runs on the whole array.
    """
    whole, cells = objective, Partition((None,) * start.ndim)
    if isinstance(objective, Restricted):
        whole, cells = objective.whole, objective.partition
    scales, point = PenaltyScales(objective, blocks), cells.expand(start)
    # The probe is uneven, since a softmax feels no common shift.
    probe = point + scales.spread * np.linspace(1, 0.5, point.shape[-1])
    force = typical(np.abs(whole.gradient(probe)), 1.0)
    slope = _first_slope(whole, cells, blocks, point, duals)
    parts = None
    if objective.has_valleys and all(block.anchors is None and block.mode == 0 for block in blocks):
        # No penalty sees a shift of a whole component of the rows' graph.
        parts = partition_by_edges(start.shape, blocks, [block.radii > 0 for block in blocks])
        # Across a narrow valley the gradient dwarfs the forces that balance at its bottom.
        force = min(force, typical(scales.pull(), force))

    def nearness(compact: Floats) -> Floats:
        shares = scales.nearness(compact)
        if whole.needs_even_weights or shares.min() == 1:
            return np.ones((1,) * compact.ndim)
        return cells.expand(np.broadcast_to(shares, compact.shape))

    coupling = Coupling(2 * force / scales.spread, nearness(start), point, slope, parts)
    state, mixer, history = point + slope / coupling.rho, Anderson(coupling.rho), History(point)
    gap: float | None = None
    best: Solution | None = None
    for n_iter in range(1, (settings.max_iter or _MOST_STEPS) + 1):
        rho = coupling.rho
        if parts is not None:
            state = state + whole.common_shift(state, rho, parts)
        near = whole.prox(state, rho)
        slope = rho * (state - near)
        inner = replace(settings, tol=max(1e-3, settings.tol), max_iter=_FIRST_LEASH + n_iter // 2)
        target = cells.mean(2 * near - state, rho)
        trial = solve_prox(target, cells.sum(rho), blocks, inner, duals=duals, gap=gap)
        duals, step = trial.duals, cells.expand(trial.centroids) - near
        trial = trial.moved_to(objective.feasible(trial.centroids, trial.partition))
        point, penalties = cells.expand(trial.centroids), scales.at(trial.centroids)
        level, size = whole.value(point) + penalties.penalty, energy(rho, step)

        # By convexity these three bound the excess, if the way left is no longer than the way just covered.
        error = trial.gap + abs(dot(whole.gradient(point) - slope, point - near))
        error += 2 * math.sqrt(size) * math.sqrt(energy(rho, history.moved(n_iter, point)))
        scale = penalties.capped_penalty + force * scales.spread * point.size  # no outlier inflates this
        noise = ROUNDING * force * float(np.sum(np.abs(point) * rho / rho.max()) + scales.spread * point.size)
        goal = settings.tol * min(max(abs(level), 1e-3 * scale), scale) + noise
        trial = replace(trial, objective=level)
        # Of two iterates that are level within the goal, the later has the surer clusters.
        if error <= goal * stopping.strictness or best is None or not level > best.objective:
            best = trial
        if converged := stopping.is_done(trial, best, error, goal, n_iter):
            break
        gap = max(_GAP_PER_STEP * size, noise / 10)
        if coupling.adapt(n_iter, nearness(trial.centroids), point, slope):
            state, mixer = point + slope / coupling.rho, Anderson(coupling.rho)
        else:
            state = mixer.propose(state, _RELAXATION * step)
    assert best is not None
    return replace(best, gap=math.nan, converged=bool(converged), n_iter=n_iter)


def _first_slope(
    whole: Objective,
    cells: Partition,
    blocks: tuple[Block, ...],
    point: Floats,
    duals: Sequence[Dual] | None,
) -> Floats:
    """A subgradient at ``point``. At a kink the duals know which one balances the penalties."""
    slope = whole.gradient(point)
    if duals is None or not blocks:
        return slope
    total = cells.sum(slope)
    flows = [block.flow(np.asarray(dual), total.shape) for block, dual in zip(blocks, duals, strict=True)]
    total = total + sum(flows)
    return slope - cells.expand(total / cells.sum(np.ones((1,) * point.ndim)))
