"""Projections onto the dual-norm balls, and the dual step that is built on them.

Projections are in a diagonal metric, so that uneven weights H do not shorten the steps.
"""

import numpy as np

from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats, Ints


@vector_kernel
def _onto_l2_ball(point: Floats, steps: Floats, radius: float, multiplier: float) -> None:
    """Project ``point``, in place, onto the Euclidean ball of ``radius``, in the metric ``1 / steps``.

    The result is ``point / (1 + m steps)``. Newton's method finds ``m`` from the guess ``multiplier``.
    """
    squares = 0.0
    for k in range(len(point)):
        squares += point[k] ** 2
    if squares <= radius**2:
        return
    for _ in range(30):
        squares = slope = 0.0
        for k in range(len(point)):
            shrink = 1 / (1 + multiplier * steps[k])
            square = (point[k] * shrink) ** 2
            squares += square
            slope += square * steps[k] * shrink
        if not slope > 0:
            break
        change = (np.sqrt(squares) / radius - 1) * squares / slope
        multiplier = max(0.0, multiplier + change)
        # A small excess of length is no sign to stop: entries with short steps may make up most of it.
        if abs(change) <= 1e-6 * multiplier:
            break
    squares = 0.0
    for k in range(len(point)):
        point[k] /= 1 + multiplier * steps[k]
        squares += point[k] ** 2
    shrink = radius / np.sqrt(squares) if squares > 0 else 0.0
    for k in range(len(point)):
        point[k] *= shrink


@vector_kernel
def _onto_l1_ball(point: Floats, steps: Floats, radius: float) -> None:
    """Project ``point``, in place, onto the l1 ball of ``radius``, in the metric ``1 / steps``.

    It is soft-thresholded by ``m steps``, and ``m`` is raised until the support stops shrinking (Michelot).
    """
    multiplier, support, leader = 0.0, -1, 0
    while True:
        total = weight = 0.0
        count = 0
        for k in range(len(point)):
            if abs(point[k]) > multiplier * steps[k]:
                total += abs(point[k])
                weight += steps[k]
                count += 1
                leader = k
        if support < 0 and total <= radius:
            return
        if count == 0 or 0 <= support <= count:
            break
        multiplier, support = (total - radius) / weight, count
    leading_sign = 1.0 if point[leader] > 0 else -1.0
    total = 0.0
    for k in range(len(point)):
        size = max(abs(point[k]) - multiplier * steps[k], 0.0)
        point[k] = size if point[k] > 0 else -size
        total += size
    # Far from the ball the subtraction above loses digits, so land on the surface exactly.
    if total == 0:
        point[leader], total = leading_sign, 1.0
    for k in range(len(point)):
        point[k] *= radius / total


@vector_kernel
def _onto_ball(point: Floats, steps: Floats, radius: float, norm: float, pull: float) -> None:
    """Project ``point``, in place, onto the ball of the norm dual to ``norm``, in the metric ``1 / steps``.

    ``pull`` is the length of the edge's difference, from which norm 2 guesses its multiplier.
    """
    if norm == 1 or radius == 0:
        for k in range(len(point)):
            point[k] = min(max(point[k], -radius), radius)
    elif norm == 2:
        _onto_l2_ball(point, steps, radius, pull / radius)
    else:
        _onto_l1_ball(point, steps, radius)


@vector_kernel
def project_rows(points: Floats, radii: Floats, norm: float) -> None:
    """Project each row, in place, onto the ball of the norm dual to ``norm``."""
    steps = np.ones(points.shape[1])
    for edge in range(len(points)):
        _onto_ball(points[edge], steps, radii[edge], norm, 0.0)


@vector_kernel
def coordinate_sweep(
    rows: Floats, edges: Ints, radii: Floats, norm: float, softness: Floats, order: Ints, dual: Floats
) -> None:
    """Maximise the dual over one edge at a time, keeping ``rows`` equal to its primal point."""
    width = rows.shape[1]
    point, steps = np.empty(width), np.empty(width)
    for edge in order:
        i, j = edges[edge, 0], edges[edge, 1]
        squares = 0.0
        for k in range(width):
            steps[k] = 1 / (softness[i, k] + softness[j, k])
            point[k] = dual[edge, k] + steps[k] * (rows[i, k] - rows[j, k])
            squares += (rows[i, k] - rows[j, k]) ** 2
        _onto_ball(point, steps, radii[edge], norm, np.sqrt(squares))
        for k in range(width):
            change = point[k] - dual[edge, k]
            rows[i, k] -= change * softness[i, k]
            rows[j, k] += change * softness[j, k]
            dual[edge, k] = point[k]


@vector_kernel
def split_step(
    rows: Floats,
    edges: Ints,
    radii: Floats,
    norm: float,
    rho: float,
    relaxation: float,
    dual: Floats,
    split: Floats,
    pull: Floats,
) -> tuple[float, float]:
    """Update ADMM's ``dual`` and ``split`` on the edges, in place, and return their squared moves.

    ``D' (dual + rho (D rows - split))`` is added to ``pull``.
    """
    width = rows.shape[1]
    trial, point, steps = np.empty(width), np.empty(width), np.ones(width)
    dual_move = split_move = 0.0
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        squares = 0.0
        for k in range(width):
            mixed = split[edge, k] + relaxation * (rows[i, k] - rows[j, k] - split[edge, k])
            trial[k] = point[k] = dual[edge, k] + rho * mixed
            squares += trial[k] ** 2
        shrink = 1.0
        if norm != 2:
            _onto_ball(point, steps, radii[edge], norm, 0.0)
        elif squares > radii[edge] ** 2:
            shrink = radii[edge] / np.sqrt(squares)
        for k in range(width):
            new_dual = shrink * point[k]
            rest = trial[k] - new_dual
            dual_move += (new_dual - dual[edge, k]) ** 2
            split_move += (rest / rho - split[edge, k]) ** 2
            dual[edge, k], split[edge, k] = new_dual, rest / rho
            trial[k] = new_dual - rest + rho * (rows[i, k] - rows[j, k])
        for k in range(width):
            pull[i, k] += trial[k]
        for k in range(width):
            pull[j, k] -= trial[k]
    return dual_move, split_move
