"""AMA's pass over the edges: extrapolate, ascend and project in one kernel, then decide on a restart.

The projections are those of ``_prox.kernels.balls``. Each pass over a row computes its entries anew from
the cache, so that rows of any width need no scratch memory.
"""

import math
from functools import cache

import numpy as np
from numba import cuda

from fusionkit._cuda.kernels.lanes import lane_sum
from fusionkit._cuda.runtime import Kernel, kernel, machine
from fusionkit._utils.types import Floats, Ints

_THREADS = machine.THREADS
# A looser projection stalls the iteration where the weights within a row differ a thousandfold.
_NEWTON_TOL = 1e-4


@cuda.jit(device=True)
def _block_sum(value: float) -> float:
    """Return, in the first thread of a block of threads, the sum of their values."""
    sums, thread = cuda.shared.array(_THREADS, np.float64), cuda.threadIdx.x
    sums[thread] = value
    distance = _THREADS >> 1
    while distance:
        cuda.syncthreads()
        if thread < distance:
            sums[thread] += sums[thread + distance]
        distance >>= 1
    return sums[thread]  # the total, in the first thread


@cache
def dual_step(dtype: np.dtype, norm: float, per_entry: bool, lanes: int, fixed_width: int) -> Kernel:
    """Return the kernel that takes one projected gradient step on the dual, for one precision and norm.

    A ``fixed_width`` other than 0 unrolls the loops over a row.
    ``metric`` holds each node's stiffnesses if ``per_entry``, and else each edge's step. The new
    dual overwrites ``previous``. The sum of ``uphill`` is positive if the momentum points uphill.
    """
    real, tiny = dtype.type, float(np.finfo(dtype).tiny)
    is_box, is_round = norm == 1, norm == 2

    def step(
        rows: Floats,
        edges: Ints,
        radii: Floats,
        metric: Floats,
        momentum: Floats,
        dual: Floats,
        previous: Floats,
        uphill: Floats,
    ) -> None:
        """Write each edge's next dual over ``previous``: an extrapolated ascent, projected onto its ball."""
        zero, one, speed = real(0), real(1), momentum[0]
        width, lane, slope = fixed_width if fixed_width else dual.shape[1], cuda.grid(1) % lanes, zero

        def entry(edge: int, i: int, j: int, shared_step: float, k: int) -> tuple[float, float, float]:
            """Return entry ``k`` of the extrapolated dual, its step size, and its value after the step."""
            ahead = dual[edge, k] + speed * (dual[edge, k] - previous[edge, k])
            size = one / (metric[i, k] + metric[j, k]) if per_entry else shared_step
            return ahead, size, ahead + size * (rows[i, k] - rows[j, k])

        for edge in range(cuda.grid(1) // lanes, len(edges), cuda.gridsize(1) // lanes):
            i, j, radius = edges[edge, 0], edges[edge, 1], radii[edge]
            shared_step = zero if per_entry else metric[edge, 0]
            multiplier, shrink, floor, share = zero, one, zero, zero
            if is_round:
                squares = pull = zero
                for k in range(lane, width, lanes):
                    trial, change = entry(edge, i, j, shared_step, k)[2], rows[i, k] - rows[j, k]
                    squares, pull = squares + trial * trial, pull + change * change
                squares = lane_sum(squares, lanes)
                if per_entry and radius > zero and squares > radius * radius:
                    # Newton's method for m in trial / (1 + m size), from its value at a fixed point.
                    multiplier = real(math.sqrt(lane_sum(pull, lanes))) / radius
                    excess = one
                    for steps_left in range(30, -1, -1):
                        squares = bend = zero
                        for k in range(lane, width, lanes):
                            _ahead, size, trial = entry(edge, i, j, shared_step, k)
                            factor = one / (one + multiplier * size)
                            square = (trial * factor) * (trial * factor)
                            squares, bend = squares + square, bend + square * size * factor
                        squares, bend = lane_sum(squares, lanes), lane_sum(bend, lanes)
                        if not bend > zero or abs(excess) < real(_NEWTON_TOL) or not steps_left:
                            break
                        excess = real(math.sqrt(squares)) / radius - one
                        multiplier = max(zero, multiplier + excess * squares / bend)
                    shrink = radius / real(math.sqrt(squares + real(tiny)))
                elif squares + real(tiny) > radius * radius:
                    shrink = radius / real(math.sqrt(squares + real(tiny)))
            elif not is_box:
                # Michelot's method: raise the threshold until the support stops shrinking.
                support = real(width + 1)
                while True:
                    total = weight = count = left = zero
                    for k in range(lane, width, lanes):
                        _ahead, size, trial = entry(edge, i, j, shared_step, k)
                        if abs(trial) > multiplier * size:
                            total, weight, count = total + abs(trial), weight + size, count + one
                            left += abs(trial) - multiplier * size
                    total, count = lane_sum(total, lanes), lane_sum(count, lanes)
                    if support > real(width) and total <= radius:
                        break
                    if count == zero:  # the ball is below the rounding, so the last support shares it
                        share = radius / support
                        break
                    if count >= support:
                        shrink = radius / max(lane_sum(left, lanes), real(tiny))
                        break
                    floor, support = multiplier, count
                    multiplier = (total - radius) / lane_sum(weight, lanes)

            for k in range(lane, width, lanes):
                ahead, size, trial = entry(edge, i, j, shared_step, k)
                if is_box:
                    new = min(max(trial, -radius), radius)
                elif is_round:
                    new = shrink * (trial / (one + multiplier * size) if per_entry else trial)
                else:
                    new = shrink * max(abs(trial) - multiplier * size, zero)
                    new += share if abs(trial) > floor * size else zero
                    new = new if trial > zero else -new
                slope += (ahead - new) * (new - dual[edge, k]) * (one / size)  # dividing zero is slow
                previous[edge, k] = new
        block_slope = _block_sum(slope)
        if cuda.threadIdx.x == 0:
            uphill[cuda.blockIdx.x] = block_slope

    return kernel(step)


@kernel
def update_momentum(uphill: Floats, age: Ints, momentum: Floats) -> None:
    """Restart if the momentum points uphill. Deciding here spares the host a wait in each iteration."""
    if cuda.blockIdx.x == 0:
        slope = 0.0
        for at in range(cuda.threadIdx.x, len(uphill), _THREADS):
            slope += uphill[at]
        slope = _block_sum(slope)
        if cuda.threadIdx.x == 0:
            age[0] = 0 if slope > 0 else age[0] + 1
            momentum[0] = age[0] / (age[0] + 3)
