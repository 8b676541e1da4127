"""Passes over the nodes, in which each thread adds up one entry of its own node's rows.

Row ``c >> 1`` of the source belongs to node ``i`` for each code ``c`` in ``codes[starts[i]:starts[i + 1]]``,
and counts negatively if ``c`` is odd. For D' the codes are positions in the flattened edges.
"""

from numba import cuda

from fusionkit._cuda.runtime import kernel
from fusionkit._utils.types import Floats, Ints

_IN_FLIGHT = 4


@cuda.jit(device=True)
def _gathered(starts: Ints, codes: Ints, source: Floats, node: int, k: int) -> float:
    """Return the signed sum of column ``k`` over the node's rows of ``source``."""
    zero, one = source.dtype.type(0), source.dtype.type(1)
    total, end = zero, starts[node + 1]
    for first in range(starts[node], end, _IN_FLIGHT):
        # No branch guards these loads, so they wait for memory together.
        for offset in range(_IN_FLIGHT):
            code = codes[min(first + offset, end - 1)]
            sign = -one if code & 1 else one
            total += (sign if first + offset < end else zero) * source[code >> 1, k]
    return total


@cuda.jit(device=True)
def _position(node: int, k: int, n_slices: int, width: int, inner: int) -> int:
    """Return the flat position of entry ``k`` of a slice, where later modes hold ``inner`` entries."""
    if inner == width:
        return node * width + k
    outer = k // inner
    return (outer * n_slices + node) * inner + k - outer * inner


@kernel
def sum_rows(starts: Ints, codes: Ints, source: Floats, out: Floats) -> None:
    """Set each row of ``out`` to the sum of its own rows of ``source``."""
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        node = item // out.shape[1]
        k = item - node * out.shape[1]
        out[node, k] = _gathered(starts, codes, source, node, k)


@kernel
def move_points(
    starts: Ints,
    codes: Ints,
    source: Floats,
    scale: Floats,
    n_slices: int,
    inner: int,
    target: Floats,
    softness: Floats,
    momentum: Floats,
    point: Floats,
    ahead: Floats,
    is_first: bool,
    is_last: bool,
) -> None:
    """Take one block's flow from the target. The last sets ``point``, and ``ahead`` to its extrapolation.

    Between blocks ``ahead`` holds the running sum. ``softness`` has one entry, or as many as the target.
    """
    width = source.shape[1]
    for item in range(cuda.grid(1), len(point), cuda.gridsize(1)):
        node = item // width
        k = item - node * width
        at = _position(node, k, n_slices, width, inner)
        flow = scale[k] * _gathered(starts, codes, source, node, k)
        if not is_first:
            flow += ahead[at]
        if is_last:
            new = target[at] - softness[min(at, len(softness) - 1)] * flow
            ahead[at] = new + momentum[0] * (new - point[at])
            point[at] = new
        else:
            ahead[at] = flow


@kernel
def lay_out_rows(ahead: Floats, scale: Floats, n_slices: int, inner: int, rows: Floats) -> None:
    """Copy the scaled slices of the flat array ``ahead`` to ``rows``, and leave the anchors' rows alone."""
    width = rows.shape[1]
    for item in range(cuda.grid(1), len(ahead), cuda.gridsize(1)):
        node = item // width
        k = item - node * width
        rows[node, k] = scale[k] * ahead[_position(node, k, n_slices, width, inner)]
