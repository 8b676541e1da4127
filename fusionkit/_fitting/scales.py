"""What the drivers share: natural scales, the penalty's stiffness, and warm calls of the operator."""

import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Objective
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats

#: Two objective values that agree to this share cannot be told apart.
ROUNDING = 16 * np.finfo(float).eps
_SAMPLE = 2000
#: In typical lengths: where an edge stops being near, and where it stops counting towards the goal.
_NEAR = 10.0
LONGEST_EDGE = 100.0
#: A distance below this share of both the values and the longest distance is one between copies.
_TIED = 1e-9
_FIRST_TOL = 1e-3
_FIRST_LIMIT = 60
_MOST_MISSES = 10


def typical(sizes: Floats, default: float = 0.0) -> float:
    """The median of the positive, finite entries, from a sample if there are many."""
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]  # a probe may have left the loss's domain
    if not sizes.size:
        return default
    sample = sizes[:: 1 + sizes.size // _SAMPLE]
    return float(np.partition(sample, (sample.size - 1) // 2)[(sample.size - 1) // 2])


def _typical_distance(distances: Floats, magnitude: float) -> float:
    """The same for values of this magnitude. Copies that differ by rounding set no scale."""
    tied = max(ROUNDING * magnitude, _TIED * min(magnitude, distances.max(initial=0.0)))
    return typical(distances[distances > tied])


def energy(weights: Floats, step: Floats) -> float:
    """Half the weighted sum of squares."""
    return dot(weights * step, step) / 2


def edge_penalties(block: Block, point: Floats) -> Floats:
    """The penalty on each edge. A fused one costs nothing, even at an infinite radius."""
    lengths = block.lengths(point)
    return np.where(lengths > 0, block.radii, 0.0) * lengths


def duality_slack(blocks: Sequence[Block], point: Floats, duals: Sequence[Floats]) -> float:
    """Return the penalties' part of the duality gap: their value at ``point``, less ``<Z, D point>``."""
    return sum(b.slack(point, z, edge_penalties(b, point)) for b, z in zip(blocks, duals, strict=True))


def cell_means(partition: Partition, array: Floats) -> Floats:
    """Each entry replaced by the mean of its cell."""
    if partition.is_trivial:
        return array
    return partition.expand(partition.sum(array) / partition.sum(np.ones((1,) * array.ndim)))


class PenaltyScales:
    """The penalties at a point, read against distances that are typical of the problem."""

    def __init__(self, objective: Objective, blocks: tuple[Block, ...]) -> None:
        self.blocks, self.shape = blocks, objective.shape
        start = objective.start()
        magnitude = typical(np.abs(start).reshape(len(start), -1).max(axis=1))
        self._typical_lengths = [_typical_distance(block.lengths(start), magnitude) for block in blocks]
        #: How far apart the entries of linked slices typically lie.
        spreads = [
            length
            / float(np.linalg.norm(np.ones(b.width(self.shape)) if b.scale is None else b.scale, b.norm))
            for b, length in zip(blocks, self._typical_lengths, strict=True)
        ]
        self.spread = (
            typical(np.array(spreads)) or _typical_distance(np.abs(np.diff(start.ravel())), magnitude) or 1.0
        )
        #: The rounding of a typical slice. Far from the origin it shakes the objective, through the gradient.
        self.grain = ROUNDING / 4 * magnitude

    def at(self, point: Floats) -> "PenaltyValues":
        """Measure the penalties at ``point``."""
        penalties = PenaltyValues(np.zeros((1,) * len(self.shape)))
        for block, usual in zip(self.blocks, self._typical_lengths, strict=True):
            lengths = block.lengths(point)
            usual = usual or typical(lengths, 1.0)
            radii = np.where(lengths > 0, block.radii, 0.0)
            penalties.penalty += dot(radii, lengths)
            penalties.capped_penalty += dot(radii, np.minimum(lengths, LONGEST_EDGE * usual))
            pull = self._per_slice(block, radii / np.where(lengths > 0, lengths, 1.0))
            if block.scale is not None:
                slice_shape = [1 if mode == block.mode else n for mode, n in enumerate(self.shape)]
                pull = pull * block.scale.reshape(slice_shape) ** 2
            penalties.stiffness = penalties.stiffness + pull
        return penalties

    def pull(self) -> Floats:
        """The most force that the penalties can put on each entry."""
        return sum((self._per_slice(block, block.radii) for block in self.blocks), np.zeros(1))

    def nearness(self, point: Floats) -> Floats:
        """1 for most entries, and less for one whose slices lie far from all that they are linked to."""
        nearness = np.zeros((1,) * len(self.shape))
        for block, usual in zip(self.blocks, self._typical_lengths, strict=True):
            if block.anchors is None and usual:
                shares = _NEAR * usual / np.maximum(block.lengths(point), _NEAR * usual)
                linked = self._per_slice(block, np.ones_like(shares))
                nearness = np.maximum(nearness, self._per_slice(block, shares) / np.maximum(linked, 1))
        return np.where(nearness > 0, nearness, 1.0)

    def _per_slice(self, block: Block, per_edge: Floats) -> Floats:
        totals = block.degrees(self.shape, per_edge)[: self.shape[block.mode]]
        return totals.reshape([-1 if mode == block.mode else 1 for mode in range(len(self.shape))])


class PenaltyValues:
    """The penalties' value, the same with gross outliers' edges cut short, and their curvature."""

    def __init__(self, stiffness: Floats) -> None:
        self.penalty = self.capped_penalty = 0.0
        self.stiffness = stiffness


class History:
    """Earlier iterates. The way covered in the later half of a run stands for the way that is left."""

    def __init__(self, start: Floats) -> None:
        self._marks: deque[tuple[int, Floats]] = deque([(0, start)])

    def moved(self, iteration: int, point: Floats) -> Floats:
        """Record ``point``, and return its move since about half way."""
        while len(self._marks) > 1 and self._marks[1][0] <= 0.6 * iteration:
            self._marks.popleft()
        if iteration >= 1.3 * self._marks[-1][0]:
            self._marks.append((iteration, point))
        return point - self._marks[0][1]


class WarmOperator:
    """Inexact calls of the operator, each starting from the last one's duals."""

    def __init__(self, blocks: tuple[Block, ...], settings: Settings, duals: Sequence[Dual] | None) -> None:
        self._blocks, self.duals = blocks, duals
        self._settings = replace(settings, tol=max(_FIRST_TOL, settings.tol))
        # A run that is given few steps is a rough one, and should not spend long on any of them.
        self._misses, self._longest = 0, max(_FIRST_LIMIT, 4 * (settings.max_iter or sys.maxsize))

    @property
    def stalled(self) -> bool:
        """Whether it has missed its gap so often in a row that going on is futile."""
        return self._misses >= _MOST_MISSES

    def solve(self, target: Floats, weights: Floats, gap: float | None) -> Solution:
        """Solve to an absolute ``gap``, or loosely if that is None.

        A short leash comes first: the next target is often easier than the last digits of this one.
        """
        settings = replace(self._settings, max_iter=min(_FIRST_LIMIT << self._misses, self._longest))
        solution = solve_prox(target, weights, self._blocks, settings, duals=self.duals, gap=gap)
        self.duals, self._misses = solution.duals, 0 if solution.converged else self._misses + 1
        return solution
