"""The certificate's passes over the edges, in double precision."""

import math

from numba import cuda

from fusionkit._cuda.kernels.lanes import lane_max, lane_sum
from fusionkit._cuda.runtime import kernel
from fusionkit._prox.kernels.edges import SLACK_ROUNDING
from fusionkit._utils.types import Floats, Ints


@cuda.jit(device=True)
def _with_entry(partial: float, value: float, norm: float) -> float:
    """Return the running sum of squares, sum or maximum of absolute values, with one more ``value``."""
    if norm == 2:
        return partial + value * value
    return partial + abs(value) if norm == 1 else max(partial, abs(value))


@cuda.jit(device=True)
def _finished(partial: float, norm: float, lanes: int) -> float:
    """Return the norm of a row, from the running totals of the threads that share it."""
    if norm > 2:
        return lane_max(partial, lanes)
    total = lane_sum(partial, lanes)
    return math.sqrt(total) if norm == 2 else total


@kernel
def row_lengths(rows: Floats, norm: float, lanes: int, out: Floats) -> None:
    """Set ``out`` to the norm of each row."""
    lane = cuda.grid(1) % lanes
    for row in range(cuda.grid(1) // lanes, len(out), cuda.gridsize(1) // lanes):
        partial = 0.0
        for k in range(lane, rows.shape[1], lanes):
            partial = _with_entry(partial, rows[row, k], norm)
        length = _finished(partial, norm, lanes)
        if lane == 0:
            out[row] = length


@kernel
def edge_lengths(rows: Floats, edges: Ints, norm: float, lanes: int, out: Floats) -> None:
    """Set ``out`` to the norm of each row of D rows."""
    lane = cuda.grid(1) % lanes
    for edge in range(cuda.grid(1) // lanes, len(out), cuda.gridsize(1) // lanes):
        i, j, partial = edges[edge, 0], edges[edge, 1], 0.0
        for k in range(lane, rows.shape[1], lanes):
            partial = _with_entry(partial, rows[i, k] - rows[j, k], norm)
        length = _finished(partial, norm, lanes)
        if lane == 0:
            out[edge] = length


@kernel
def edge_slacks(rows: Floats, edges: Ints, dual: Floats, penalties: Floats, lanes: int, out: Floats) -> None:
    """Set ``out`` to each r ||d|| - <z, d> that is more than rounding, given each r ||d||."""
    lane = cuda.grid(1) % lanes
    for edge in range(cuda.grid(1) // lanes, len(out), cuda.gridsize(1) // lanes):
        i, j, product = edges[edge, 0], edges[edge, 1], 0.0
        for k in range(lane, rows.shape[1], lanes):
            product += dual[edge, k] * (rows[i, k] - rows[j, k])
        slack = penalties[edge] - lane_sum(product, lanes)
        if lane == 0:
            out[edge] = slack if slack > SLACK_ROUNDING * penalties[edge] else 0.0
