"""The one loop of every method that minimises an objective plus penalties: step, check, and stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import ClassVar

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import typical_difference
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.fusion import partition_by_edges, slice_length
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: The gap is measured at this step, and whenever the steps have doubled, whatever the driver's estimate.
_FIRST_REVIEW = 30
#: A run ends after this many measurements that fail to halve the gap.
_MOST_FUTILE = 12


class Driver(ABC):
    """A method of minimisation. Each kind takes its own ``steps``."""

    #: The most steps, if the settings name no limit.
    max_iter: ClassVar[int]

    def __init__(
        self,
        objective: Objective,
        blocks: tuple[Block, ...],
        settings: Settings,
        start: Floats,
        duals: Sequence[Dual] | None = None,
    ) -> None:
        """Take ``start`` as the best point so far, and measure the typical length of an edge."""
        self.objective, self.blocks, self.settings = objective, blocks, settings
        #: The lowest point so far, and the latest duals.
        self.best, self.duals = Solution.of(start, (), self.equal_slices(start)), duals
        #: How far apart the entries of linked slices typically lie.
        self.spread = typical_difference(objective.start(), blocks)
        self.typical_lengths = [self.spread * slice_length(block, start.shape) for block in blocks]
        #: Whether the run stops on the duality gap, and not on the driver's own estimate of its error.
        self.has_gap = settings.certify and objective.has_lower_bound
        #: The share of its goal at which the driver must aim. It falls if the gap proves to be larger.
        self.strictness = 1.0

    @abstractmethod
    def steps(self) -> Iterator[tuple[float, float]]:
        """Take steps while any can help. After each, yield the estimated excess and the excess allowed.

        The second is ``tol`` times a size of the objective that no outlier or constant inflates.
        """

    def measured(self, has_settled: bool) -> Solution:
        """Return the best point so far, with duals and, if there is one, the duality gap that they prove."""
        assert self.duals is not None
        if not self.has_gap:
            return replace(self.best, duals=tuple(self.duals), gap=math.nan)
        duals, wanted = tuple(map(np.asarray, self.duals)), self.settings.tol * abs(self.best.objective)
        duals, gap = self.objective.lower_bound(self.blocks, self.best.centroids, duals, wanted)
        return replace(self.best, duals=duals, gap=gap)

    def run(self) -> Solution:
        """Return the solution once its gap is within ``tol``, or the best found if the steps end before."""
        n_iter, review, futile, last_gap, has_settled = 0, _FIRST_REVIEW, 0, math.inf, False
        steps = islice(self.steps(), self.settings.max_iter or self.max_iter)
        for n_iter, (error, goal) in enumerate(steps, 1):
            # The gap costs as much as a step or more, so the estimate says when to measure it.
            is_due = error <= self.strictness * goal
            if not (is_due or (self.has_gap and n_iter >= review)):
                continue
            review, has_settled = max(review, 2 * n_iter), has_settled or is_due
            found = self._judged(has_settled, n_iter)
            if found.converged and (has_settled or found.gap <= goal):
                return found
            if is_due:
                shortfall = self.settings.tol * abs(found.objective) / found.gap
                self.strictness *= max(error / (self.strictness * goal), 1e-3) * np.clip(shortfall, 0.01, 0.3)
                futile, last_gap = (0, found.gap) if found.gap < last_gap / 2 else (futile + 1, last_gap)
                if futile == _MOST_FUTILE:
                    break
        return self._judged(False, n_iter)

    def _judged(self, has_settled: bool, n_iter: int) -> Solution:
        """Return the ``measured`` solution, marked converged if its relative gap is at most ``tol``."""
        found = replace(self.measured(has_settled), n_iter=n_iter)
        if not self.has_gap:
            return replace(found, converged=has_settled)
        gap, wanted = max(found.gap, 0.0), self.settings.tol * abs(found.objective)
        # An objective of zero, or one that rounding blurs, could never converge otherwise.
        if gap > wanted and gap <= self.objective.rounding(found.centroids):
            gap = 0.0
        return replace(found, gap=gap, converged=bool(gap <= wanted < math.inf))

    def equal_slices(self, point: Floats) -> Partition:
        """Return the clusters of ``point``: the components of the penalised edges whose ends are equal."""
        joins = [(block.lengths(point) == 0) & (block.radii > 0) for block in self.blocks]
        return partition_by_edges(point.shape, self.blocks, joins)

    def lengths(self, point: Floats) -> list[Floats]:
        """Return the length at ``point`` of each edge of each block."""
        return [block.lengths(point) for block in self.blocks]

    def penalty(self, lengths: Sequence[Floats], longest: float = math.inf) -> float:
        """Return the penalty of edges of these lengths, each capped at ``longest`` typical lengths."""
        return sum(
            dot(np.where(each > 0, block.radii, 0.0), np.minimum(each, longest * unit))
            for block, each, unit in zip(self.blocks, lengths, self.typical_lengths, strict=True)
        )

    def goal(self, level: float, scale: float) -> float:
        """Return ``tol`` times ``abs(level)``, with the latter clipped to ``[scale / 1000, scale]``."""
        return self.settings.tol * min(max(abs(level), 1e-3 * scale), scale)

    def call_operator(self, target: Floats, weights: Floats, gap: float | None, max_iter: int) -> Solution:
        """Return the operator's solution to within ``gap``, or a loose one for None, and keep its duals.

        Each call goes on from the duals of the last, so a low ``max_iter`` loses nothing.
        """
        settings = replace(self.settings, tol=max(1e-3, self.settings.tol), max_iter=max_iter)
        found = solve_prox(target, weights, self.blocks, settings, duals=self.duals, gap=gap)
        self.duals = found.duals
        return found
