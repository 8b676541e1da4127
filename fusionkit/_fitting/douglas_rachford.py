"""Douglas-Rachford splitting between an objective's prox and the operator, for objectives with kinks.

References
----------
- Fu, Zhang and Boyd (2020). Anderson accelerated Douglas-Rachford splitting.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fusionkit._fitting.driver import Driver
from fusionkit._fitting.objective import Restricted
from fusionkit._fitting.scales import OUTLYING, ROUNDING, half_square, slice_totals, typical
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats

_RELAXATION = 1.6
#: The steps that Anderson's method mixes, and the ridge that bounds the mix on a linear stretch of a loss.
_MEMORY, _RIDGE = 8, 1e-4
#: The most by which the weights that tie the two halves may move from their first value.
_WIDEST_RANGE = 1e4


class DouglasRachford(Driver):
    """Repeats ``Y = objective.prox(S; rho)``, ``U = prox(2 Y - S; rho)`` and ``S += U - Y``."""

    max_iter = 10_000

    def steps(self) -> Iterator[tuple[float, float]]:
        """Take Douglas-Rachford steps, and yield the estimated and the allowed excess over the minimum."""
        objective, start, spread = self.objective, self.best.centroids, self.spread
        # A restricted objective has no prox of its own, so the first half runs on the whole array.
        whole, cells = objective, Partition((None,) * start.ndim)
        if isinstance(objective, Restricted):
            whole, cells = objective.whole, objective.partition
        point = cells.expand(start)
        # The probe is uneven, since a softmax feels no common shift.
        force = typical(np.abs(whole.gradient(point + spread * np.linspace(1, 0.5, point.shape[-1]))), 1.0)
        slope = whole.gradient(point)
        if self.duals:  # at a kink, they know which subgradient balances the penalties
            flows = (b.flow(np.asarray(z), start.shape) for b, z in zip(self.blocks, self.duals, strict=True))
            slope = slope - cells.expand(sum(flows, cells.sum(slope)) / cells.sum(np.ones((1,) * point.ndim)))

        def nearness(lengths: list[Floats]) -> Floats:
            """Return each cell's factor on the proximal weight, at these edge lengths: at most 1."""
            shares = self._nearness(lengths)
            if whole.needs_even_weights or shares.min() == 1:
                return np.ones((1,) * point.ndim)
            return cells.expand(np.broadcast_to(shares, start.shape))

        first = tie = 2 * force / spread
        shares = nearness(self.lengths(start))
        older, marked, marked_slope, review, gap = point, point, slope, 10, None
        mixer = _Anderson(point + slope / (rho := tie * shares), rho)
        for n_iter in count(1):
            near = whole.prox(mixer.state, rho)
            slope = rho * (mixer.state - near)
            trial = self.call_operator(
                cells.mean(2 * near - mixer.state, rho), cells.sum(rho), gap, 40 + n_iter // 2
            )
            step = cells.expand(trial.centroids) - near
            compact = objective.feasible(trial.centroids, trial.partition)
            point, lengths = cells.expand(compact), self.lengths(compact)
            level, size = whole.value(point) + self.penalty(lengths), half_square(rho, step)

            # By convexity these bound the excess, if the way left is no longer than the way lately covered.
            error = trial.gap + abs(dot(whole.gradient(point) - slope, point - near))
            error += 2 * math.sqrt(size) * math.sqrt(half_square(rho, point - older))
            noise = ROUNDING * force * float(np.sum(np.abs(point) * shares) + spread * point.size)
            goal = self.goal(level, self.penalty(lengths, OUTLYING) + force * spread * point.size) + noise
            # Of two iterates that are level within the goal, the later has the more reliable clusters.
            if error <= goal * self.strictness or not level > self.best.objective:
                self.best = replace(trial.moved_to(compact), objective=level)
            yield error, goal

            gap, new_shares = max(0.3 * size, noise), nearness(lengths)
            if n_iter >= review:  # ever more rarely, as convergence requires
                moved = half_square(shares, point - marked)
                turned = half_square(1 / shares, slope - marked_slope)
                if moved > 0 and turned > 0:
                    tie *= np.clip(math.sqrt(turned / moved) / tie, 0.1, 10) ** 0.5
                    tie = np.clip(tie, first / _WIDEST_RANGE, first * _WIDEST_RANGE)
                older, review = marked, 3 * n_iter // 2
            elif np.abs(np.log(new_shares / shares)).max() > 1:
                shares = new_shares
            else:
                mixer.advance(_RELAXATION * step)
                continue
            marked, marked_slope, mixer = point, slope, _Anderson(point + slope / (rho := tie * shares), rho)

    def _nearness(self, lengths: list[Floats]) -> Floats:
        """Return 1 for most entries, and less for one whose slices lie far from all that they are linked to.

        A gross outlier must be tied loosely, or it would need as many steps as it is far away.
        """
        nearness, shape = np.zeros(1), self.objective.shape
        for block, each, unit in zip(self.blocks, lengths, self.typical_lengths, strict=True):
            if block.anchors is None:
                shares = np.minimum(10 * unit / each, 1.0)
                linked = slice_totals(block, np.ones_like(shares), shape)
                nearness = np.fmax(nearness, slice_totals(block, shares, shape) / linked)
        return np.where(nearness > 0, nearness, 1.0)


class _Anderson:
    """Anderson acceleration, whose ``state`` is the mix of recent steps with the least weighted residual."""

    def __init__(self, state: Floats, weights: Floats) -> None:
        """Start Anderson acceleration at ``state``, with no history. ``weights`` define the norm."""
        self.state, self._roots, self._count = state, np.sqrt(weights), 0
        self._latest, self._size = state, math.inf
        self._changes = np.empty((2, _MEMORY, state.size))

    def advance(self, move: Floats) -> None:
        """Update ``state``, which the plain iteration would change by ``move``."""
        latest = np.array([self.state + move, move * self._roots]).reshape(2, -1)
        image, size = latest[0], dot(latest[1], latest[1])
        if self._count and size > 2 * self._size:  # the last mix did harm: take its plain step
            self.state, self._count = self._latest[0].reshape(move.shape), 0
            return
        if self._count and size > 0:
            self._changes[:, (self._count - 1) % _MEMORY] = latest - self._latest
            images, moves = self._changes[:, : self._count]
            gram = moves @ moves.T
            ridge = 1e-10 * np.trace(gram) + _RIDGE * size
            image = image - np.linalg.solve(gram + ridge * np.eye(len(gram)), moves @ latest[1]) @ images
        self.state, self._latest, self._size = image.reshape(move.shape), latest, size
        self._count = self._count + 1 if size > 0 else 0
