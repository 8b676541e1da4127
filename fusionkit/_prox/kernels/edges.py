"""Loops over the edges of one block, whose slices are the rows of a matrix."""

import numpy as np

from fusionkit._utils.compilation import inner_kernel, vector_kernel
from fusionkit._utils.types import Floats, Ints, Mask

#: A slack below this share of its edge's penalty is rounding.
SLACK_ROUNDING = 8 * np.finfo(np.float64).eps


@vector_kernel
def add_flow(dual: Floats, edges: Ints, out: Floats, fixed: tuple[int, ...]) -> None:
    """Add D' dual to ``out``."""
    for edge in range(len(edges)):
        i, j = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])
        for k in range(len(fixed) or dual.shape[1]):
            out[i, k] += dual[edge, k]
        for k in range(len(fixed) or dual.shape[1]):
            out[j, k] -= dual[edge, k]


@inner_kernel
def _with_entry(total: float, entry: float, norm: float) -> float:
    """Return the running total of a norm with one more entry. Under norm 2 it is the sum of squares."""
    return total + entry * entry if norm == 2 else total + abs(entry) if norm == 1 else max(total, abs(entry))


@vector_kernel
def edge_lengths(
    rows: Floats, edges: Ints, norm: float, skipped: Mask | None, out: Floats, fixed: tuple[int, ...]
) -> None:
    """Set ``out`` to the norm of the difference along each edge, and to zero where an edge is ``skipped``."""
    for edge in range(len(edges)):
        i, j, total = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1]), 0.0
        if skipped is None or not skipped[edge]:
            for k in range(len(fixed) or rows.shape[1]):
                total = _with_entry(total, rows[i, k] - rows[j, k], norm)
        out[edge] = np.sqrt(total) if norm == 2 else total


@vector_kernel
def scale_into_balls(
    dual: Floats, radii: Floats, norm: float, out: Floats, lengths: Floats, fixed: tuple[int, ...]
) -> None:
    """Set each row of ``out`` to that of ``dual``, scaled down until its ``norm`` is at most its radius.

    ``lengths`` gets the norms before scaling. A row that rounding has left just short of its radius is
    scaled up to it. ``dual`` may be in single precision, and have more columns than ``out``.
    """
    width, stride = len(fixed) or out.shape[1], len(fixed) or dual.shape[1]
    source, target, short = dual.reshape(-1), out.reshape(-1), 1 - 4.0 * np.finfo(dual.dtype).eps
    for edge in range(len(out)):
        total = 0.0
        for k in range(width):
            total = _with_entry(total, np.float64(source[np.uint64(edge * stride + k)]), norm)
        length = lengths[edge] = np.sqrt(total) if norm == 2 else total
        factor = radii[edge] / length if length > short * radii[edge] else 1.0
        for k in range(width):
            target[np.uint64(edge * width + k)] = factor * source[np.uint64(edge * stride + k)]


@vector_kernel
def cut_edges(labels: Ints, edges: Ints) -> Mask:
    """Return which edges join two nodes with different labels."""
    is_cut = np.empty(len(edges), np.bool_)
    for edge in range(len(edges)):
        is_cut[edge] = labels[edges[edge, 0]] != labels[edges[edge, 1]]
    return is_cut


@vector_kernel
def edge_slack(rows: Floats, edges: Ints, dual: Floats, penalties: Floats, fixed: tuple[int, ...]) -> float:
    """Return the sum of ``r ||d|| - <z, d>`` over the edges, given each ``r ||d||`` in ``penalties``.

    Each term is taken apart, and one that is pure rounding counts as zero. Otherwise the edges of a
    gross outlier would drown all the others.
    """
    total = 0.0
    for edge in range(len(edges)):
        if penalties[edge] > 0:
            i, j, product = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1]), 0.0
            for k in range(len(fixed) or rows.shape[1]):
                product += dual[edge, k] * (rows[i, k] - rows[j, k])
            slack = penalties[edge] - product
            if slack > SLACK_ROUNDING * penalties[edge]:
                total += slack
    return total


@vector_kernel
def add_curvature(
    rows: Floats, edges: Ints, diagonal: Floats, normal: Floats, out: Floats, fixed: tuple[int, ...]
) -> None:
    """Add D' J D rows to ``out``, where J is diag(diagonal) - normal normal' on each edge.

    ``diagonal`` has one column, or one per column of ``rows``; ``normal`` may have none.
    """
    width = len(fixed) or rows.shape[1]
    stride = 1 if diagonal.shape[1] > 1 else 0
    for edge in range(len(edges)):
        i, j = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])
        product = 0.0
        for k in range(width if normal.shape[1] else 0):
            product += normal[edge, k] * (rows[i, k] - rows[j, k])
        for k in range(width):
            change = diagonal[edge, k * stride] * (rows[i, k] - rows[j, k])
            change -= product * normal[edge, k] if normal.shape[1] else 0.0
            out[i, k] += change
            out[j, k] -= change
