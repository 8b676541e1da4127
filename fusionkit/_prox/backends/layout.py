"""A problem as the SIMD kernels hold it: padded rows in flat arrays, and the work cut into parts."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.kernels.pdhg import COUNTER_GAP, SWEEP, iterate
from fusionkit._prox.kernels.simd import aligned_zeros, padded
from fusionkit._prox.kernels.steps import pace, safe_steps
from fusionkit._prox.problem import EDGE_WORK, Duals, ProxProblem
from fusionkit._utils.threads import start_helper
from fusionkit._utils.types import Floats, Ints

_SMALL_WORK = 40_000
_SHARED_WORK = 200_000  # from here an iteration is split in two parts
_WORK_PER_CALL = 200_000_000  # Ctrl-C must wait for it
#: This share of a node's step is split equally among its edges, so that no edge's step is tiny.
_EVEN_SHARE = 0.15


def is_small(problem: ProxProblem) -> bool:
    """Return whether the problem is so small that a quicker version of the kernels is not worth compiling."""
    return problem.work < _SMALL_WORK


@dataclass(frozen=True, eq=False)
class Span:
    """Where one block lies in the flat arrays."""

    edges: slice
    dual: slice
    width: int
    n_nodes: int


class KernelLayout:
    """The arrays of ``kernels.pdhg.iterate``. ``duals`` and ``moves`` are views of its state."""

    def __init__(self, problem: ProxProblem, dtype: Any, warm: Duals) -> None:
        """Copy the problem into the padded arrays that the kernels read, with the largest block first."""
        shape, given = problem.shape, problem.blocks
        # The heaviest block comes first, so that the second half of its flow needs no transposing.
        order = sorted(range(len(given)), key=lambda b: -len(given[b].edges) * given[b].width(shape))
        blocks = [given[b] for b in order]
        # Each lane count compiles anew, which only a lone block of short rows repays.
        short = blocks[0].width(shape) if problem.is_on_rows else math.inf
        lanes = 2 if short <= 2 else 4 if short <= 4 and not is_small(problem) else 8
        self.first, self.simd = blocks[0], (0,) * lanes
        spans, edge, entry = [], 0, 0
        for block in blocks:
            m, width = len(block.edges), padded(block.width(shape), self.simd)
            spans.append(
                Span(slice(edge, edge + m), slice(entry, entry + m * width), width, block.n_nodes(shape))
            )
            edge, entry = edge + m, entry + m * width
        self._work = entry + EDGE_WORK * edge
        self._sweeps = _sweeps(spans, self._work)
        self._nodes = aligned_zeros((int(self._sweeps["flow"][-1] + self._sweeps["size"][-1]),), dtype)
        self._duals = aligned_zeros((entry,), dtype)
        self.duals = [
            self._duals[span.dual].reshape(-1, span.width)
            for _, span in sorted(zip(order, spans, strict=True))
        ]

        self._edges = np.concatenate([block.edges for block in blocks]) if blocks[1:] else blocks[0].edges
        self._scalars = np.ones((3, edge), dtype)
        radii, steps, _ = self._scalars
        np.concatenate([block.radii for block in blocks], out=radii)
        for b, block, span in zip(order, blocks, spans, strict=True):
            largest = problem.softnesses[b].max(axis=1) / problem.shares[b]
            claims = block.radii if len(blocks) == 1 else _claims(block, warm[b])
            safe_steps(block.edges, claims, largest, _EVEN_SHARE, steps[span.edges])
        norms = [block.norm if block.width(shape) > 1 else 2.0 for block in blocks]
        self._norms = None if set(norms) == {2} else np.array(norms)

        first, n = blocks[0], shape[blocks[0].mode]
        size, width = spans[0].n_nodes * spans[0].width, first.width(shape)
        target, softness, moves, _ = self._nodes[: 4 * size].reshape(4, -1, spans[0].width)
        self.moves, self._earlier = moves[:n], np.zeros(n * spans[0].width, dtype)
        target[:, :width] = first.rows(problem.target)
        if problem.is_on_rows:
            softness[:] = 1 / problem.weights.reshape(-1, 1)
        else:
            scale = 1.0 if first.scale is None else first.scale
            softness[:n, :width] = scale**2 * unfold(np.broadcast_to(1 / problem.weights, shape), first.mode)
        self._places = np.empty((len(blocks) - 1, n + spans[0].width), np.int64)
        self._factors = aligned_zeros((len(blocks) - 1, n, spans[0].width), dtype)
        for b, (block, span) in enumerate(zip(blocks, spans, strict=True)):
            if block.anchors is not None:
                start = int(self._sweeps["rows"][self._sweeps["block"] == b][0])
                rows = self._nodes[start : start + span.n_nodes * span.width].reshape(-1, span.width)
                rows[:, : block.width(shape)] = block.rows(problem.target)
            if b:
                places = _places(first.mode, block.mode, shape, span.width)
                self._places[b - 1], self._places[b - 1, : n + width] = places[-1], places
                self._factors[b - 1, :, :width] = _factors(first, block, shape)

    def iterate(self, schedule: Floats) -> None:
        """Run one iteration for each row of ``schedule``: its dual step, relaxation and extrapolation."""
        schedule = schedule.astype(self._nodes.dtype)
        most = max(1, _WORK_PER_CALL // (self._work + len(self._nodes)))
        for done in range(0, len(schedule), most):
            arguments = (
                self._nodes, self._duals, self._edges, self._scalars, self._norms, self._sweeps, self._places,
                self._factors, schedule[done : done + most], np.zeros(4 * COUNTER_GAP, np.int64),
            )  # fmt: skip
            if self._work >= _SHARED_WORK:
                start_helper(iterate, *arguments, 1, self.simd)
            iterate(*arguments, 0, self.simd)

    def moves_after(self, schedule: Floats) -> Floats:
        """Return the ``moves`` to which ``schedule`` would lead, and leave the iteration as it is."""
        state = self._nodes, self._duals, self._scalars
        saved = [array.copy() for array in state]
        self.iterate(schedule)
        moves = self.moves.copy()
        for array, copy in zip(state, saved, strict=True):
            array[:] = copy
        return moves

    def pace(self) -> float:
        """Return the point's distance from the duals' primal, divided by its move since the last call."""
        size, flow = self._sweeps[0]["size"], self._sweeps[0]["flow"]
        return float(pace(self._nodes[size:], self.moves.ravel(), self._nodes[flow:], self._earlier))


def _claims(block: Block, dual: Floats) -> Floats:
    """Return the weights by which a node's step size is shared among its edges.

    Each is the edge's radius, or a capped square of its dual's norm. Late in a path most radii are far above
    any dual, and by radius alone the bridges would get tiny steps. A lone block is contracted instead.
    """
    flows = block.dual_lengths(dual)
    return np.minimum(block.radii, flows + flows.mean()) ** 2 if flows.any() else block.radii


def _sweeps(spans: list[Span], work: int) -> Any:
    """Return the table of runs of edges: one for each block, and one more where the second thread starts."""
    sizes = [span.n_nodes * span.width for span in spans]
    *rows, flow = accumulate(sizes, initial=3 * sizes[0])
    left, part, sweeps = work // 2 if work >= _SHARED_WORK else work, 0, []
    for b, span in enumerate(spans):
        first, last = span.edges.start, span.edges.stop
        cut = last if part else min(last, first + left // (span.width + EDGE_WORK))
        dual = span.dual.start - first * span.width
        left -= (last - first) * (span.width + EDGE_WORK)
        for start, stop in [(first, cut), (cut, last)][: 1 + (cut < last)]:
            sweeps.append((part, b, start, stop, span.width, sizes[b], rows[b], flow, dual))
            part, flow = part or int(cut < last), flow + sizes[b]
    return np.array(sweeps, SWEEP)


def _places(mode: int, other: int, shape: tuple[int, ...], width: int) -> Ints:
    """Return the offsets by which entries in the rows of ``mode`` are found in the padded rows of ``other``.

    First comes what each slice along ``mode`` adds to an offset, and then what each entry of a slice adds.
    """
    offsets = width * np.arange(shape[other])[:, None] + np.arange(math.prod(shape) // shape[other])
    offsets = np.moveaxis(fold(offsets, other, shape), mode, 0)
    return np.concatenate([offsets.reshape(len(offsets), -1)[:, 0], offsets[0].ravel()])


def _factors(first: Block, other: Block, shape: tuple[int, ...]) -> Floats | float:
    """Return each entry's scale in ``other`` divided by that in ``first``, laid out as for ``first``."""
    factors: Floats | float = 1.0
    if other.scale is not None:
        factors = unfold(other.from_rows(np.ones((shape[other.mode], other.width(shape))), shape), first.mode)
    return factors if first.scale is None else factors / first.scale
