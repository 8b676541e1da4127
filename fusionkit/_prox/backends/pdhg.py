"""AMA with a damped primal step, which is the primal-dual hybrid gradient method (PDHG).

    Z <- project(Z + sigma T D (U + theta * last change of U)),     U <- U + alpha (primal(Z) - U)

With alpha = 1 and theta = 0 this is AMA. A smaller alpha allows a dual step about 1 / alpha times as long,
and U then serves as the momentum, so that only one dual is kept. alpha falls as 1 / age,
and the age is set back when U swings.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
- After Chambolle and Pock (2011), and Zhu and Chan (2008) for the long steps with little extrapolation.
"""

import math
from typing import Any

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.backends.layout import KernelLayout
from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.certificate import node_gap
from fusionkit._prox.fusion import CONTACT, SURFACE, UNDERFLOW, fuse_slices, slice_length
from fusionkit._prox.kernels.components import average_entries, label_components
from fusionkit._prox.kernels.rows import (
    add_contacts,
    add_moves,
    average_clusters,
    copy_scaled,
    edge_terms,
    feasible_flow,
    node_terms,
)
from fusionkit._prox.kernels.simd import aligned_zeros
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

# alpha / (1 - alpha) is the damping over the age.
_DAMPING = 2.5
_LEAST_AGE = 0.2  # of the iteration count, since rounding makes swings that no damping ends
_POWERS = 1.0, 4.0, 8.0  # at which the gap falls: the least, the usual and the most
_LEAST_EPOCH, _EPOCHS_PER_AGE = 16, 4
_STABLE = 0.92  # of the longest dual step that is stable on a fixed face of the balls
_EXTRAPOLATION = 0.07


class _Edges:
    """One block's dual, and what a certificate reads from it in double precision."""

    def __init__(self, block: Block, shape: tuple[int, ...], dual: Floats, simd: tuple[int, ...]) -> None:
        self.block, self.width, self.dual, self.simd = block, block.width(shape), dual, simd
        self.norm = block.norm if self.width > 1 else 2.0
        self.shrinks, self.fused = np.ones(len(dual)), np.empty(len(dual), bool)
        self.flow = aligned_zeros((block.n_nodes(shape), dual.shape[1]), np.float64)

    def read(self) -> None:
        """Find the feasible dual's flow, and which edges lie inside their balls."""
        feasible_flow(
            self.block.edges, self.block.radii, self.norm, self.dual, SURFACE, UNDERFLOW,
            self.shrinks, self.fused, self.flow, self.simd,
        )  # fmt: skip

    def fuse_entries(self, rows: Floats, weights: Floats) -> None:
        """Under norm 1 each entry of a slice fuses apart, often along different edges."""
        average_entries(rows, weights, self.block.edges, self.dual, self.block.radii * (1 - SURFACE))

    def terms(self, means: Floats, labels: Ints) -> tuple[float, float]:
        """The penalty, and this block's share of the gap."""
        block = self.block
        return edge_terms(
            means, labels, block.edges, block.radii, self.norm, self.dual, self.shrinks, self.simd
        )  # type: ignore[no-any-return]

    def feasible(self) -> Floats:
        """The dual that was last read."""
        dual = np.empty((len(self.dual), self.width))
        copy_scaled(self.dual, self.shrinks, dual)
        return dual


class Pdhg(Backend):
    """Iterates in ``dtype``, on blocks with about one weight per slice, and certifies in double precision.

    With ``is_safe``, theta is 1 and the dual steps are those of the method's proof, about a third as long.
    """

    max_iter = 200_000
    stride = 12

    def __init__(
        self, problem: ProxProblem, duals: Duals, dtype: Any = np.float64, *, is_safe: bool = False
    ) -> None:
        self.problem, self.is_single = problem, dtype == np.float32
        self._layout = layout = KernelLayout(problem, dtype, duals)
        self._edges = [
            _Edges(block, problem.shape, dual, layout.simd)
            for block, dual in zip(problem.blocks, layout.duals, strict=True)
        ]
        for edges, dual in zip(self._edges, duals, strict=True):
            copy_scaled(dual, edges.shrinks, edges.dual)
        self._is_safe, self._age, self._is_read = is_safe, 0.0, False
        self._n_iter = 0
        layout.iterate(np.array([[0.0, 1.0, 0.0]]))  # project the duals, and go to their primal
        layout.pace()

    def advance(self, limit: int) -> int:
        left, self._is_read = limit, False
        while left:
            count = left // max(1, int(left / max(_LEAST_EPOCH, self._age / _EPOCHS_PER_AGE)))
            self._epoch(count)
            left -= count
        return limit

    def _epoch(self, count: int) -> None:
        ages, schedule = self._age + np.arange(count), np.empty((count, 3))
        schedule[:, 1] = _DAMPING / (_DAMPING + ages)
        # A dual step follows the primal step before it, whose alpha is larger.
        longest = np.maximum(ages - 1, 0) / _DAMPING
        if self._is_safe:
            schedule[:, 0], schedule[:, 2] = 0.5 + longest, 1
        else:
            schedule[:, 0] = (2 + 4 * longest) * (_STABLE / (1 + 2 * _EXTRAPOLATION))
            schedule[:, 2] = _EXTRAPOLATION
        self._layout.iterate(schedule)
        self._age, self._n_iter = self._age + count, self._n_iter + count
        # A point that moves faster than it gets anywhere is swinging, and wants damping at that frequency.
        frequency = _DAMPING / self._age * self._layout.pace() - 1 / count
        if frequency > 0:
            wanted = _DAMPING / frequency
            self._age = max(_LEAST_AGE * self._n_iter, self._age / 2, min(self._age, wanted))

    def forecast(self, gap: float, previous_gap: float, done: int, wanted_gap: float) -> float:
        """The gap falls as a power of the iteration count, though not steadily."""
        least, usual, most = _POWERS
        power = usual
        if done < self._n_iter and previous_gap > 0:
            power = math.log(previous_gap / gap) / math.log(self._n_iter / (self._n_iter - done))
        return self._n_iter * math.expm1(
            (math.log(gap) - math.log(wanted_gap)) / min(max(power, least), most)
        )

    def next_stride(self, n_iter: int, forecast: float) -> int:
        # A long run is looked at more often, since it may end sooner than forecast.
        leap = min(2 * self._n_iter, 3 * self.stride + self._n_iter / 2)
        return int(max(self.stride, math.sqrt(self.stride * self._n_iter), min(1.1 * forecast, leap)))

    def feasible_duals(self) -> Duals:
        if not self._is_read:
            self._read()
        return tuple(edges.feasible() for edges in self._edges)

    def _read(self) -> None:
        for edges in self._edges:
            edges.read()
        self._is_read = True

    def certify(self) -> Solution:
        self._read()
        problem, shape, first = self.problem, self.problem.shape, self._layout.first
        moves = self._layout.moves[:, : first.width(shape)]
        moves = moves if first.scale is None else moves / first.scale
        point = np.add(problem.target, fold(moves, first.mode, shape), order="C")
        for edges in self._edges:
            if edges.norm == 1 and edges.block.anchors is None:
                mode = edges.block.mode
                rows = unfold(point, mode)
                edges.fuse_entries(rows, unfold(np.broadcast_to(problem.weights, shape), mode))
                point = fold(rows, mode, shape)
        compact, partition = fuse_slices(problem, point, [edges.fused for edges in self._edges])
        centroids, flow, penalty, gap = partition.expand(compact), np.zeros(shape), 0.0, 0.0
        for edges in self._edges:
            flow += edges.block.from_rows(edges.flow[:, : edges.width], shape)
            own_penalty, slack = edges.terms(*_cluster_rows(edges, compact, partition))
            penalty, gap = penalty + own_penalty, gap + slack
        gap += node_gap(problem, centroids, problem.target - flow / problem.weights)
        loss = problem.loss(centroids)
        return Solution(compact, (), partition, loss + penalty, gap, loss=loss)


def _cluster_rows(edges: _Edges, compact: Floats, partition: Partition) -> tuple[Floats, Ints]:
    """A padded row for each cluster of the block's mode and each anchor, and the row of each node."""
    mode, n_nodes = edges.block.mode, len(edges.flow)
    others = Partition(
        tuple(None if axis == mode else labels for axis, labels in enumerate(partition.labels))
    )
    rows = edges.block.rows(others.expand(compact))
    means = aligned_zeros((len(rows), edges.dual.shape[1]), np.float64)
    means[:, : edges.width] = rows
    labels = np.arange(len(rows) - n_nodes, len(rows), dtype=np.int32)
    if (mode_labels := partition.labels[mode]) is not None:
        labels[: len(mode_labels)] = mode_labels
    return means, labels


class RowPdhg(Pdhg):
    """On a lone block of rows, the common case, the certificate never leaves the kernels' layout."""

    stride = 8

    def __init__(
        self, problem: ProxProblem, duals: Duals, dtype: Any = np.float64, *, is_safe: bool = False
    ) -> None:
        super().__init__(problem, duals, dtype, is_safe=is_safe)
        (edges,), n = self._edges, problem.shape[0]
        self._weights = np.ones((n, 1 if problem.is_on_rows else edges.flow.shape[1]))
        given = problem.weights if problem.is_on_rows else np.broadcast_to(problem.weights, problem.shape)
        self._weights[:, : edges.width] = given.reshape(len(given), -1)
        self._target, self._point = aligned_zeros((2, *edges.flow.shape), np.float64)
        self._target[:, : edges.width] = problem.target.reshape(n, -1)
        self._contact = CONTACT * slice_length(edges.block, problem.shape)
        self._contact /= math.sqrt(given.mean() * problem.target.size / 2)

    def certify(self) -> Solution:
        self._read()
        (edges,), problem, point, weights = self._edges, self.problem, self._point, self._weights
        moved = problem.constant + add_moves(self._target, weights, self._layout.moves, point, edges.simd)
        if edges.norm == 1:
            edges.fuse_entries(point, np.broadcast_to(weights, point.shape).copy())
        ends = edges.block.edges
        add_contacts(point, ends, edges.norm, self._contact * math.sqrt(moved), edges.fused, edges.simd)
        labels = label_components(len(point), ends, edges.fused)
        partition = Partition((labels, *[None] * (len(problem.shape) - 1)))
        means = aligned_zeros((partition.counts[0] or 0, point.shape[1]), np.float64)
        average_clusters(point, weights, labels, means, edges.simd)
        loss, distance = node_terms(self._target, weights, edges.flow, labels, means, edges.simd)
        penalty, slack = edges.terms(means, labels)
        loss += problem.constant
        compact = means[:, : edges.width].reshape(len(means), *problem.shape[1:])
        return Solution(compact, (), partition, loss + penalty, distance + slack, loss=loss)
