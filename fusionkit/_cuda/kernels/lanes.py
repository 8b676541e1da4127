"""A row of the dual is shared by a group of lanes of one warp, so that its loads are coalesced."""

from numba import cuda

from fusionkit._cuda.runtime import machine

#: One thread handles a row of up to this many entries alone.
NARROW = 4
exchange = machine.exchange


def lanes_for(width: int) -> int:
    """Return how many threads share a row: a power of two, with ``NARROW`` entries each if possible."""
    return min(machine.WARP, 1 << ((width - 1) // NARROW).bit_length())


@cuda.jit(device=True)
def lane_sum(value: float, lanes: int) -> float:
    """Return the sum of the values of the threads that share a row, the same to the last bit in each."""
    distance = lanes >> 1
    while distance:
        value += exchange(value, distance, lanes)
        distance >>= 1
    return value


@cuda.jit(device=True)
def lane_max(value: float, lanes: int) -> float:
    """Return the largest value among the threads that share a row."""
    distance = lanes >> 1
    while distance:
        value = max(value, exchange(value, distance, lanes))
        distance >>= 1
    return value
