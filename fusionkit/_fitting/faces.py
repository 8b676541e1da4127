"""The second derivatives of the penalties, and the moves that keep a dual on the face of its ball."""

import math

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.linalg.system import EdgeCurvature
from fusionkit._utils.types import Floats


def room_in_ball(loads: Floats) -> Floats:
    """Return ``(1 - loads) / 0.3`` clipped to (0, 1], where ``loads`` are the duals' norms over radii."""
    return np.clip((1 - loads) / 0.3, 1e-12, 1.0)


def face_curvature(block: Block, dual: Floats, conductances: Floats) -> EdgeCurvature:
    """Return a matrix for each edge: its conductance along the face of its dual's ball, and less across it.

    A move across the face costs the duality gap its first power, and one along it its square.
    """
    radii, conductances = np.where(block.radii > 0, block.radii, 1.0)[:, None], conductances[:, None]
    if block.norm == 1:
        return EdgeCurvature(conductances * room_in_ball(np.abs(dual) / radii), np.empty((len(dual), 0)))
    sizes = block.dual_lengths(dual)[:, None]
    room, diagonal, normal = room_in_ball(sizes / radii), conductances, dual
    if block.norm == math.inf:
        diagonal, normal = conductances * np.where(dual != 0, 1.0, room), np.sign(dual)
        sizes = np.sqrt(np.count_nonzero(dual, axis=1))[:, None]
    factors = np.sqrt(conductances * (1 - room)) / np.where(sizes > 0, sizes, 1.0)
    return EdgeCurvature(np.ascontiguousarray(diagonal), normal * factors)


def penalty_hessian(block: Block, point: Floats, rigid: Floats | float) -> EdgeCurvature:
    """Return the Hessian of each edge's penalty at ``point``.

    What a kink holds fixed has the stiffness ``rigid``.
    """
    differences = block.differences(point)
    lengths = block.lengths(point)[:, None]
    radii = block.radii[:, None]
    rigid, sizes = rigid * (radii > 0), np.abs(differences)
    if block.norm == 2:
        with np.errstate(all="ignore"):
            bend = np.fmin(radii / lengths, rigid)
            return EdgeCurvature(bend, np.nan_to_num(differences / lengths) * np.sqrt(bend))
    if block.norm == 1:
        return EdgeCurvature(rigid * (sizes <= 1e-10 * lengths), np.empty((len(radii), 0)))
    signs = np.sign(differences) * (sizes >= (1 - 1e-5) * lengths)  # the largest stay tied with each other
    ties = np.maximum(np.abs(signs).sum(axis=1, keepdims=True), 1)
    return EdgeCurvature(rigid * np.abs(signs), signs * np.sqrt(rigid / ties))


def flow_along(curvature: EdgeCurvature, differences: Floats) -> Floats:
    """Return each edge's matrix times its difference: the change of the duals that the differences drive."""
    flows = curvature.diagonal * differences
    if curvature.normal.shape[1]:
        flows -= curvature.normal * np.einsum("ek,ek->e", curvature.normal, differences)[:, None]
    return flows
