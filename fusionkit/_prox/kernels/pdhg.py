"""Whole primal-dual iterations on any number of blocks, in SIMD and in either precision.

A block's slices are the rows of a matrix, padded with zeros to whole vectors. All such matrices lie in
one flat array, ``nodes``, and all duals in another. ``nodes`` starts with four in the first block's layout:
the target, the softness, the primal point less the target, and the extrapolated point. A *sweep* moves the
duals of a run of edges along the differences of that point, projects them, and adds up their flow.
``scalars`` stacks each edge's radius, its step, and the factor that projected its dual.

Kernels work from offsets, because every slice of an array takes long to compile.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from fusionkit._prox.kernels.atomics import claim, give_way, read
from fusionkit._prox.kernels.simd import (
    chunks,
    gather,
    larger,
    load,
    magnitude,
    prefetch,
    scatter,
    smaller,
    splat,
    store,
    total,
    where_nonzero,
)
from fusionkit._utils.compilation import inner_kernel, vector_kernel
from fusionkit._utils.types import Floats, Ints

#: Counters lie a cache line apart. Each part of the work has two: turns claimed, and turns done.
COUNTER_GAP = 8
#: One sweep: whose work it is, its edges, its matrices, and the offsets of its rows, its flow and edge 0.
SWEEP = np.dtype(
    [(name, np.int64) for name in ("part", "block", "first", "last", "width", "size", "rows", "flow", "dual")]
)
_RADIUS, _STEP, _SHRINK = range(3)
_TILE, _LEAST_ROWS_PER_TILE = 1024, 16


def _pair_sweep(nodes, duals, edges, scalars, sweep, sigma, simd):  # type: ignore[no-untyped-def]
    """Take the dual step under norm 2 on a run of edges with two columns, and add up their flow."""
    # Two columns do not fill a register, so a tile of edges is gathered and then handled side by side.
    rows, flow, change = sweep.rows, sweep.flow, np.empty(_TILE, nodes.dtype)
    one, tiny, dual = nodes.dtype.type(1), np.finfo(nodes.dtype).tiny, sweep.dual
    for start in range(sweep.first, sweep.last, _TILE // 2):
        count, at = min(_TILE // 2, sweep.last - start), dual + 2 * start
        for e in range(count):
            i, j = 2 * edges[np.uint64(start + e), 0], 2 * edges[np.uint64(start + e), 1]
            store(change, 2 * e, load(nodes, rows + i, simd) - load(nodes, rows + j, simd))
        for e in range(count):
            edge, left, right = np.uint64(start + e), np.uint64(at + 2 * e), np.uint64(at + 2 * e + 1)
            step = sigma * scalars[_STEP, edge]
            x, y = duals[left] + step * change[2 * e], duals[right] + step * change[2 * e + 1]
            shrink = min(one, scalars[_RADIUS, edge] / np.sqrt(x * x + y * y + tiny))
            duals[left], duals[right] = x * shrink, y * shrink
        for e in range(count):
            i, j = 2 * edges[np.uint64(start + e), 0], 2 * edges[np.uint64(start + e), 1]
            new = load(duals, at + 2 * e, simd)
            store(nodes, flow + i, load(nodes, flow + i, simd) + new)
            store(nodes, flow + j, load(nodes, flow + j, simd) - new)


def _row_sweep(nodes, duals, edges, scalars, sweep, sigma, simd):  # type: ignore[no-untyped-def]
    """Take the dual step under norm 2 on a run of edges with padded rows, and add up their flow."""
    # A tile of edges stays in the cache while their roots are taken side by side. The dual is stored
    # unprojected, beside its factor, which saves writing it twice.
    width, rows, flow, dual = sweep.width, sweep.rows, sweep.flow, sweep.dual
    one, tiny, tile = nodes.dtype.type(1), np.finfo(nodes.dtype).tiny, 1 + _TILE // width
    for start in range(sweep.first, sweep.last, tile):
        first, last = np.uint64(start), np.uint64(min(start + tile, sweep.last))
        for edge in range(first, last):
            i, j, at = width * edges[edge, 0], width * edges[edge, 1], dual + width * np.int64(edge)
            step = splat(nodes, sigma * scalars[_STEP, edge], simd)
            shrink, square = splat(nodes, scalars[_SHRINK, edge], simd), splat(nodes, 0, simd)
            for chunk in range(chunks(width, simd)):
                k = chunk * len(simd)
                prefetch(nodes, flow + j + k)
                change = load(nodes, rows + i + k, simd) - load(nodes, rows + j + k, simd)
                new = shrink * load(duals, at + k, simd) + step * change
                store(duals, at + k, new)
                square = square + new * new
            scalars[_SHRINK, edge] = total(square)
        for edge in range(first, last):
            scalars[_SHRINK, edge] = min(one, scalars[_RADIUS, edge] / np.sqrt(scalars[_SHRINK, edge] + tiny))
        for edge in range(first, last):
            i, j, at = width * edges[edge, 0], width * edges[edge, 1], dual + width * np.int64(edge)
            shrink = splat(nodes, scalars[_SHRINK, edge], simd)
            prefetch(nodes, rows + width * edges[np.uint64(min(np.int64(edge) + tile, len(edges) - 1)), 1])
            for chunk in range(chunks(width, simd)):
                k = chunk * len(simd)
                prefetch(duals, at + k + tile * width)
                new = shrink * load(duals, at + k, simd)
                store(nodes, flow + i + k, load(nodes, flow + i + k, simd) + new)
                store(nodes, flow + j + k, load(nodes, flow + j + k, simd) - new)


def _l2_sweep(*arguments: Any) -> None:
    """Take the dual step under norm 2 on a run of edges. Only a kernel can call this."""
    raise TypeError("This function exists only inside kernels.")


@overload(_l2_sweep, jit_options={"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"})
def _choose_l2_sweep(nodes, duals, edges, scalars, sweep, sigma, simd):  # type: ignore[no-untyped-def]
    """Return the function that a kernel compiles for ``_l2_sweep``, by the number of lanes."""
    return _pair_sweep if simd.count == 2 else _row_sweep


@vector_kernel
def _l1_sweep(
    nodes: Floats,
    duals: Floats,
    edges: Ints,
    scalars: Floats,
    sweep: Any,
    sigma: float,
    simd: tuple[int, ...],
) -> None:
    """Take the dual step under norm 1, whose ball is a box, on a run of edges, and add up their flow."""
    width, rows, flow, dual = sweep.width, sweep.rows, sweep.flow, sweep.dual
    for edge in range(np.uint64(sweep.first), np.uint64(sweep.last)):
        i, j, at = width * edges[edge, 0], width * edges[edge, 1], dual + width * np.int64(edge)
        step = splat(nodes, sigma * scalars[_STEP, edge], simd)
        low, high = splat(nodes, -scalars[_RADIUS, edge], simd), splat(nodes, scalars[_RADIUS, edge], simd)
        for chunk in range(chunks(width, simd)):
            k = chunk * len(simd)
            change = load(nodes, rows + i + k, simd) - load(nodes, rows + j + k, simd)
            new = smaller(larger(load(duals, at + k, simd) + step * change, low), high)
            store(duals, at + k, new)
            store(nodes, flow + i + k, load(nodes, flow + i + k, simd) + new)
            store(nodes, flow + j + k, load(nodes, flow + j + k, simd) - new)


@vector_kernel
def _linf_sweep(
    nodes: Floats,
    duals: Floats,
    edges: Ints,
    scalars: Floats,
    sweep: Any,
    sigma: float,
    simd: tuple[int, ...],
) -> None:
    """Take the dual step under norm inf on a run of edges, and add up their flow.

    The projection is a soft threshold, which Newton's method finds from below. Any support gives a lower
    bound on it, and that of the last dual mostly gives it exactly. Each pass covers a tile of edges, so that
    no edge waits for the sums of the last.
    """
    real, width, tile = nodes.dtype.type, sweep.width, 1 + _TILE // sweep.width
    rows, flow, dual = sweep.rows, sweep.flow, sweep.dual
    zero, ones, rounding = splat(nodes, 0, simd), splat(nodes, 1, simd), real(4 * np.finfo(nodes.dtype).eps)
    thresholds, unsettled = np.empty(tile, nodes.dtype), np.empty(tile + 1, np.uint32)
    for start in range(sweep.first, sweep.last, tile):
        count, left = min(tile, sweep.last - start), 0
        for e in range(count):
            edge, at = np.uint64(start + e), dual + width * (start + e)
            i, j, radius = width * edges[edge, 0], width * edges[edge, 1], scalars[_RADIUS, edge]
            step = splat(nodes, sigma * scalars[_STEP, edge], simd)
            sizes = excesses = supports = zero
            for chunk in range(chunks(width, simd)):
                k = chunk * len(simd)
                prefetch(nodes, flow + j + k)
                old = load(duals, at + k, simd)
                new = old + step * (load(nodes, rows + i + k, simd) - load(nodes, rows + j + k, simd))
                store(duals, at + k, new)
                sizes = sizes + magnitude(new)
                excesses = excesses + where_nonzero(old, magnitude(new))
                supports = supports + where_nonzero(old, ones)
            # Rounding must not lift a threshold above every entry.
            bound = (total(excesses) - radius) / max(total(supports), real(1)) * (real(1) - rounding)
            thresholds[e], scalars[_SHRINK, edge], unsettled[left] = max(bound, real(0)), 1, e
            left += total(sizes) > radius
        while left:
            count_left, left = left, 0
            for slot in range(count_left):
                pending = unsettled[slot]
                edge, at = np.uint64(start + pending), dual + width * (start + pending)
                radius, threshold = scalars[_RADIUS, edge], thresholds[pending]
                level, excesses, supports = splat(nodes, threshold, simd), zero, zero
                for chunk in range(chunks(width, simd)):
                    over = larger(magnitude(load(duals, at + chunk * len(simd), simd)) - level, zero)
                    excesses, supports = excesses + over, supports + where_nonzero(over, ones)
                excess, support = total(excesses), total(supports)
                # Far from the ball the subtraction loses digits, so land on the surface by scaling.
                scalars[_SHRINK, edge] = radius / excess if excess > 0 else real(0)
                is_short = excess - radius > real(4) * rounding * (radius + threshold * support)
                bound = (threshold + (excess - radius) / support) * (real(1) - rounding)
                thresholds[pending], unsettled[left] = bound if is_short else threshold, pending
                left += is_short
        for e in range(count):
            edge, at = np.uint64(start + e), dual + width * (start + e)
            i, j, shrink = width * edges[edge, 0], width * edges[edge, 1], scalars[_SHRINK, edge]
            low, high = splat(nodes, -thresholds[e], simd), splat(nodes, thresholds[e], simd)
            for chunk in range(chunks(width, simd)):
                k = chunk * len(simd)
                prefetch(duals, at + k + tile * width)
                new = load(duals, at + k, simd)
                new = splat(nodes, shrink, simd) * (new - smaller(larger(new, low), high))
                store(duals, at + k, new)
                store(nodes, flow + i + k, load(nodes, flow + i + k, simd) + new)
                store(nodes, flow + j + k, load(nodes, flow + j + k, simd) - new)


@inner_kernel
def _move_rows(
    nodes: Floats,
    sweeps: Any,
    places: Ints,
    factors: Floats,
    first: int,
    last: int,
    relaxation: float,
    extrapolation: float,
    simd: tuple[int, ...],
) -> None:
    """Take the primal step on rows ``first`` to ``last`` of the first block, and copy it to the others."""
    width, layer, flow, n = sweeps[0].width, sweeps[0].size, sweeps[0].flow, factors.shape[1]
    share, reach = splat(nodes, relaxation, simd), splat(nodes, extrapolation, simd)
    for s in range(1, len(sweeps)):
        link, other = sweeps[s].block - 1, sweeps[s].flow
        if link < 0:
            for at in range(first * width, last * width, len(simd)):
                store(nodes, flow + at, load(nodes, flow + at, simd) + load(nodes, other + at, simd))
        elif len(simd) == 8:  # several blocks always have 8 lanes
            for k in range(0, width, len(simd)):
                for row in range(first, last):
                    at = row * width + k
                    part = gather(nodes, other + places[link, row], places, link * (n + width) + n + k, simd)
                    part = part * load(factors, link * n * width + at, simd)
                    store(nodes, flow + at, load(nodes, flow + at, simd) + part)
    for at in range(first * width, last * width, len(simd)):
        move = load(nodes, 2 * layer + at, simd)
        change = share * (load(nodes, layer + at, simd) * load(nodes, flow + at, simd) + move)
        move = move - change
        store(nodes, 2 * layer + at, move)
        store(nodes, 3 * layer + at, load(nodes, at, simd) + (move - reach * change))
    for s in range(1, len(sweeps) if len(simd) == 8 else 0):
        link, other = sweeps[s].block - 1, sweeps[s].rows
        if link == sweeps[s - 1].block:
            for k in range(0, width, len(simd)):
                for row in range(first, last):
                    at = row * width + k
                    ahead = load(nodes, 3 * layer + at, simd) * load(factors, link * n * width + at, simd)
                    scatter(nodes, other + places[link, row], places, link * (n + width) + n + k, ahead)


@vector_kernel
def iterate(
    nodes: Floats,
    duals: Floats,
    edges: Ints,
    scalars: Floats,
    norms: Floats | None,
    sweeps: Any,
    places: Ints,
    factors: Floats,
    schedule: Floats,
    turns: Ints,
    worker: int,
    simd: tuple[int, ...],
) -> None:
    """Run one iteration, in place, for each row of ``schedule``: its dual step, relaxation and extrapolation.

    ``norms`` is None if all are 2, so that the other sweeps are not compiled. Entry (r, k) of the first
    block, which has n rows, lies in block b + 1 at ``places[b, r] + places[b, n + k]``, times
    ``factors[b, r, k]``.

    Any number of workers may run this at once. Each takes its own part and then any that is unclaimed,
    so none waits for one that has not started, and the sums do not depend on who did them.
    """
    parts, n = sweeps[len(sweeps) - 1].part + 1, factors.shape[1]
    tile = max(_LEAST_ROWS_PER_TILE, _TILE // sweeps[0].width)
    for turn in range(2 * len(schedule)):
        sigma, relaxation, extrapolation = schedule[turn // 2]
        for offset in range(parts):
            part = (worker + offset) % parts
            if not claim(turns, 2 * part * COUNTER_GAP, turn):
                continue
            if turn % 2:
                end = n * (part + 1) // parts
                for first in range(n * part // parts, end, tile):
                    last = min(first + tile, end)
                    _move_rows(nodes, sweeps, places, factors, first, last, relaxation, extrapolation, simd)
            for s in range(0 if turn % 2 else len(sweeps)):
                sweep = sweeps[s]
                if sweep.part == part:
                    for k in range(np.uint64(sweep.flow), np.uint64(sweep.flow + sweep.size)):
                        nodes[k] = 0
                    if norms is None:
                        _l2_sweep(nodes, duals, edges, scalars, sweep, sigma, simd)
                    elif norms[sweep.block] == 1:
                        _l1_sweep(nodes, duals, edges, scalars, sweep, sigma, simd)
                    elif norms[sweep.block] == 2:
                        _l2_sweep(nodes, duals, edges, scalars, sweep, sigma, simd)
                    else:
                        _linf_sweep(nodes, duals, edges, scalars, sweep, sigma, simd)
            claim(turns, (2 * part + 1) * COUNTER_GAP, turn)
        for part in range(parts):
            while read(turns, (2 * part + 1) * COUNTER_GAP) <= turn:
                give_way()
