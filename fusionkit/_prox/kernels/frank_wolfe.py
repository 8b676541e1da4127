"""Frank-Wolfe's steps on l1 balls, where each vertex is one column of an edge's dual."""

import numpy as np

from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints

_OVERRELAXATION = 1.5
_ROUNDING = 1e-14


@kernel
def add_vertices(
    rows: Floats, edges: Ints, radii: Floats, dual: Floats, active: Ints, starts: Ints, columns: Ints
) -> int:
    """List the edges whose dual can improve, with the columns in use and the best one; return their number.

    The columns of edge ``active[a]`` are ``columns[starts[a] : starts[a + 1]]``.
    """
    count = end = starts[0] = 0
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        best, steepest = 0, 0.0
        for k in range(rows.shape[1]):
            if abs(rows[i, k] - rows[j, k]) > steepest:
                best, steepest = k, abs(rows[i, k] - rows[j, k])
        if dual[edge, best] * np.sign(rows[i, best] - rows[j, best]) >= (1 - _ROUNDING) * radii[edge]:
            continue
        for k in range(rows.shape[1]):
            columns[end] = k
            end += (dual[edge, k] != 0) | (k == best)
        active[count] = edge
        count += 1
        starts[count] = end
    return count


@kernel
def correct(
    rows: Floats,
    edges: Ints,
    radii: Floats,
    softness: Floats,
    dual: Floats,
    active: Ints,
    starts: Ints,
    columns: Ints,
    n_sweeps: int,
) -> None:
    """Raise the dual one edge at a time, in the listed columns, keeping ``rows`` at its primal point."""
    values, point = np.empty(starts[len(active)]), np.empty(rows.shape[1])
    for a, edge in enumerate(active):
        for entry in range(starts[a], starts[a + 1]):
            values[entry] = dual[edge, columns[entry]]
    for _ in range(n_sweeps):
        for a, edge in enumerate(active):
            # Unsigned indices spare the test for a negative one, which is a large share of so short a loop.
            i, j = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])
            first, size = np.uint64(starts[a]), np.uint64(starts[a + 1] - starts[a])
            step, top = _OVERRELAXATION / (softness[i] + softness[j]), 0.0
            for q in range(size):
                k = np.uint32(columns[first + q])
                point[q] = values[first + q] + step * (rows[i, k] - rows[j, k])
                top = max(top, abs(point[q]))
            # Michelot's threshold, measured from the top, so that a tiny radius keeps its digits.
            level, least = max(-top, -radii[edge]), -np.inf
            while least < level:
                total, count, least = 0.0, 0, 0.0
                for q in range(size):
                    depth = abs(point[q]) - top
                    kept = depth if depth >= level else 0.0
                    total, count, least = total + kept, count + (depth >= level), min(least, kept)
                level = max(level, (total - radii[edge]) / count)
            for q in range(size):
                k = np.uint32(columns[first + q])
                value = np.copysign(max(abs(point[q]) - top - level, 0.0), point[q])
                change, values[first + q] = value - values[first + q], value
                rows[i, k] -= softness[i] * change
                rows[j, k] += softness[j] * change
    for a, edge in enumerate(active):
        for entry in range(starts[a], starts[a + 1]):
            dual[edge, columns[entry]] = values[entry]
