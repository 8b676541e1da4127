"""AMA on the device: for each block, one pass over its edges and one over its nodes.

References
----------
- Chi and Lange (2015). Splitting methods for convex clustering.
- After Wu and Yuan (2025), for running it on a GPU.
"""

import math

import numpy as np

from fusionkit._cuda.kernels.gather import lay_out_rows, move_points
from fusionkit._cuda.kernels.lanes import NARROW, lanes_for
from fusionkit._cuda.kernels.step import dual_step, update_momentum
from fusionkit._cuda.problem import CudaBlock, CudaProblem
from fusionkit._cuda.runtime import Launch, machine, packed, xp
from fusionkit._prox.backends.base import Backend
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats

_UNEVENNESS = 30.0  # from here a step for each entry repays its cost


class _DeviceEdges:
    """One block's arrays in the precision of the iteration, and the launches that use them."""

    def __init__(
        self, block: CudaBlock, dual: Floats, stiffness: Floats, point: Floats, ahead: Floats
    ) -> None:
        """Choose the kernel for the block's dual step, and keep its arrays in the precision of ``ahead``."""
        real, self._block, self._ahead = ahead.dtype, block, ahead
        width, lanes, per_entry = dual.shape[1], lanes_for(dual.shape[1]), stiffness.shape[1] > 1
        self._step = dual_step(real, block.norm, per_entry, lanes, width if width <= NARROW else 0)
        self.n_threads, self.duals = lanes * len(dual), (dual.astype(real), dual.astype(real))
        first, second = block.edges[:, 0], block.edges[:, 1]
        metric = stiffness if per_entry else 1 / (stiffness[first] + stiffness[second])
        self._terms = block.edges.view(np.uint32), packed(block.radii, real), packed(metric, real)
        scale = xp.ones(width, real) if block.scale is None else packed(block.scale, real)
        self._slices = scale, point.shape[block.mode], math.prod(point.shape[block.mode + 1 :])
        self._is_plain = block.mode == 0 and block.anchors is None and block.scale is None
        self._rows = ahead.reshape(-1, width) if self._is_plain else block.rows(point).astype(real)

    def sweep(self, turn: int, momentum: Floats, uphill: Floats) -> list[Launch]:
        """Return the launches that take one dual step from ``duals[turn]`` into the other dual."""
        duals = self.duals[turn], self.duals[1 - turn]
        step = machine.bind(self._step, self.n_threads, self._rows, *self._terms, momentum, *duals, uphill)
        if self._is_plain:
            return [step]
        return [machine.bind(lay_out_rows, self._ahead.size, self._ahead, *self._slices, self._rows), step]

    def gather(self, turn: int, *nodes: Floats | bool) -> list[Launch]:
        """Return the launches that move the primal points by the flow of ``duals[turn]``."""
        incidence = self._block.incidence
        launches, source = incidence.partial_sums(self.duals[turn])
        arguments = *incidence.levels[-1], source, *self._slices, *nodes
        return [*launches, machine.bind(move_points, self._ahead.size, *arguments)]


class CudaAma(Backend):
    """Accelerated AMA on the GPU. It iterates in ``dtype``, and is certified in double precision."""

    def __init__(
        self, problem: ProxProblem, duals: Duals, dtype: type[np.floating] = np.float64, boost: float = 1
    ) -> None:
        """Set up the iteration from ``duals``, in ``dtype``, with steps ``boost`` times the safe ones."""
        assert isinstance(problem, CudaProblem)
        self.problem, self.is_single, self._turn = problem, dtype == np.float32, 0
        self.stride += int(machine.CERTIFICATE_WORK / (machine.LEAST_WORK + problem.work))
        self.duals = duals = problem.projected(duals)
        start, weights = problem.primal(duals), problem.weights
        softness = 1 / (weights if weights.size == 1 else np.broadcast_to(weights, problem.shape))
        point, ahead, target, softness = (
            array.astype(dtype, order="C").ravel() for array in (start, start, problem.target, softness)
        )
        # Under norm 2 a step per entry needs Newton's method, which only very uneven weights repay.
        is_even = problem.is_even(_UNEVENNESS) and all(block.norm == 2 for block in problem.blocks)
        # Values at the nodes such that 1 / (their sum at an edge's ends) is a safe step.
        stiffnesses = (
            (block.degrees(problem.shape) / share)[:, None] * (s.max(axis=1, keepdims=True) if is_even else s)
            for block, share, s in zip(problem.blocks, problem.shares, problem.softnesses, strict=True)
        )
        self._edges = [
            _DeviceEdges(block, dual, stiffness / boost, start, ahead)
            for block, dual, stiffness in zip(problem.blocks, duals, stiffnesses, strict=True)
        ]
        # The last gather touches the most arrays, so it falls to the mode whose slices are contiguous.
        active = [edges for edges in reversed(self._edges) if edges.n_threads]
        ends = np.cumsum([0, *(machine.grid_size(edges.n_threads) for edges in active)]).tolist()
        uphill, age, momentum = xp.zeros(ends[-1] + 1), xp.zeros(1, np.int64), xp.zeros(1, dtype)

        def iteration(turn: int) -> Launch:
            """Return a function that runs one iteration, starting from the duals numbered ``turn``."""
            launches = []
            for b, edges in enumerate(active):
                launches += edges.sweep(turn, momentum, uphill[ends[b] : ends[b + 1]])
            launches.append(machine.bind(update_momentum, 1, uphill, age, momentum))
            for edges in active:
                place = edges is active[0], edges is active[-1]
                launches += edges.gather(1 - turn, target, softness, momentum, point, ahead, *place)
            return machine.fused(launches)

        self._iterations = iteration(0), iteration(1)

    def advance(self, limit: int) -> int:
        """Run ``limit`` iterations on the device, and return that number."""
        for _ in range(limit):
            self._iterations[self._turn]()
            self._turn = 1 - self._turn
        self.duals = tuple(edges.duals[self._turn] for edges in self._edges)
        return limit
