"""What sizes the steps of PDHG."""

import numpy as np

from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats, Ints


@vector_kernel
def safe_steps(edges: Ints, radii: Floats, softness: Floats, even: float, steps: Floats) -> None:
    """Fill ``steps`` with a dual step T for each edge, such that ``D' T D`` is at most ``1 / softness``.

    Each node shares out its step among its edges: a part ``even`` equally, and the rest by the root of the
    radius, since a wide edge has further to go.
    """
    loads, degrees = np.zeros(len(softness)), np.zeros(len(softness))
    for edge in range(len(edges)):
        steps[edge] = np.sqrt(radii[edge])
    for edge in range(len(edges)):
        for end in range(2):
            node = np.uint32(edges[edge, end])
            loads[node] += softness[node] * steps[edge]
            degrees[node] += softness[node]
    for edge in range(len(edges)):
        i, j = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])
        by_radius = steps[edge] / (loads[i] + loads[j] + 1e-300)
        steps[edge] = (1 - even) * by_radius + even / (degrees[i] + degrees[j])


@vector_kernel
def pace(softness: Floats, moves: Floats, flow: Floats, earlier: Floats) -> float:
    """Return the length of the next undamped primal step, over the distance moved since ``earlier``.

    ``earlier`` is then set to ``moves``.
    """
    step = distance = 0.0
    for k in range(len(moves)):
        weight = 1 / np.float64(softness[k]) if softness[k] > 0 else 0.0
        step += weight * np.float64(moves[k] + softness[k] * flow[k]) ** 2
        distance += weight * np.float64(moves[k] - earlier[k]) ** 2
        earlier[k] = moves[k]
    return np.sqrt(step / distance) if distance > 0 else 0.0
