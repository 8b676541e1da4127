"""Degrees of freedom: the trace of the derivative of the fit in the data (Tan and Witten 2015)."""

import numpy as np

from fusionkit._fitting.faces import penalty_hessian
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import typical
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot
from fusionkit._prox.linalg.system import System
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import ProxProblem
from fusionkit._utils.types import Floats

_DENSE_UP_TO = 600
_PROBES = 12


def degrees_of_freedom(problem: Problem, gamma: float, partition: Partition, centroids: Floats) -> float:
    """Return ``trace((H + P)^-1 H)`` on the clusters, for the Hessians H of the loss and P of the penalties.

    A large trace is estimated from seeded probes. A concave penalty is taken not to shrink at all.
    """
    coarse = problem.restrict(partition)
    curvature = coarse.objective.curvature(centroids)
    if curvature is None:
        curvature = partition.sum(np.ones((1,) * centroids.ndim))
    curvature = np.maximum(curvature, np.zeros(centroids.shape))
    is_dense, usual = centroids.size <= _DENSE_UP_TO, typical(curvature, 1.0)
    # What a kink holds fixed is only very stiff, and iterations need it softer than a factorisation does.
    rigid = (1e8 if is_dense else 1e4) * max(usual, float(curvature.max()))
    blocks = coarse.blocks(0.0 if problem.penalty is not None else min(gamma, 1e300))
    system = System(
        ProxProblem(centroids, curvature + 1e-7 * usual * (curvature == 0), blocks),
        [penalty_hessian(block, centroids, rigid) for block in blocks],
    )
    if is_dense:
        matrix = [system.apply(unit.reshape(centroids.shape)).ravel() for unit in np.eye(centroids.size)]
        return dot(np.linalg.inv(matrix).diagonal(), curvature)
    probes = np.sqrt(curvature) * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *centroids.shape))
    jacobi = system.jacobi()
    return sum(dot(x, conjugate_gradients(system.apply, x, jacobi, 1e-4, 1000)) for x in probes) / _PROBES
