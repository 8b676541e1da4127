"""Solve in units that are near one, and answer in the caller's."""

import numpy as np

from fusionkit._prox.backends.dispatch import Plan, solve
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.problem import Duals, ProxProblem, Units
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats


def solve_rescaled(
    given: ProxProblem, duals: Duals | None, settings: Settings, gap: float | None, plan: Plan
) -> Solution:
    """Run the back ends of ``plan``. Every array of the result lies where those of ``given`` do."""
    units = Units.of(given)
    problem = units.apply(given)
    if duals is None:
        start = problem.zero_duals()
    else:
        start = duals if units.force == 1 else tuple(dual / units.force for dual in duals)
    goal = GapGoal(settings.tol, None if gap is None else units.scaled_energy(gap))
    certificate, found, n_iter = solve(problem, start, goal, settings, plan)
    centroids = _in_callers_units(certificate, problem, given, units)
    if units.force != 1:
        for dual in found:
            dual *= units.force
    return Solution(
        centroids,
        found,
        certificate.partition,
        units.energy(certificate.objective),
        units.energy(certificate.gap),
        goal.is_met(certificate),
        n_iter,
    )


def _in_callers_units(
    certificate: Solution, problem: ProxProblem, given: ProxProblem, units: Units
) -> Floats:
    """The centroids, free of the units' rounding where an entry has not moved or sits on an anchor."""
    compact, partition = certificate.cluster_centroids, certificate.partition
    unmoved = compact == partition.take(problem.target)
    centroids = compact * units.length + units.origin
    if unmoved.any():
        centroids[unmoved] = partition.take(given.target)[unmoved]
    for before, after in zip(given.blocks, problem.blocks, strict=True):
        if before.anchors is not None:
            pinned = before.edges[after.lengths(partition.expand(compact)) == 0]
            values = before.anchors[pinned[:, 1] - given.shape[before.mode]]
            labels = partition.labels[before.mode]
            slices = pinned[:, 0] if labels is None else labels[pinned[:, 0]]
            np.moveaxis(centroids, before.mode, -1)[..., slices] = values
    return centroids
