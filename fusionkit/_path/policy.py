"""What paths and fits do differently as a problem grows. docs/scaling.md has these sizes in one table.

The *size* of a problem is its ``dual_size``: edges times the length of a slice.
"""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._utils.types import PathMethod

#: A full solve at each of some forty gammas, or one of the dozens of calls that any other loss makes of the
#: operator, is affordable up to this many slices in a mode, and this size.
EXACT_NODES, EXACT_SIZE = 10_000, 2_000_000
#: Above this size, the first points of several modes, or of another loss, cost most of a path and only gather
#: neighbours.
PREMERGED_SIZE = 5_000_000
#: A level with more clusters than this is seldom wanted: the grid does not bisect there, and premerging
#: goes down to it.
MANY_CLUSTERS = 150
#: The relative gap that labels need.
LABEL_TOL = 1e-10

# A tolerance and an iteration limit: for a sum of squares, and for any other objective. With a looser
# tolerance, the solver's errors decide the order of close merges, and so the clusters.
_PILOT_OF_SQUARES, _PILOT_OF_LOSS = (1e-6, 3000), (1e-4, 25)
_KINKED_STEPS = 12  # for each step of a smooth objective
# Right at a merge the last digits take very long, and either partition is as good as the other.
_LABEL_WORK, _LABEL_STEPS, _MOST_LABEL_ITERATIONS = 10**8, 200, 20_000


def default_method(problem: Problem) -> PathMethod:
    """Return the method of a fit's path: "exact", or "agglomerative" if the problem is large."""
    nodes = max(problem.objective.shape[mode] for mode in problem.modes)
    return "exact" if nodes <= EXACT_NODES and problem.dual_size <= EXACT_SIZE else "agglomerative"


def ends_on_full_solve(problem: Problem) -> bool:
    """Return whether a solve of the full problem at the chosen gamma is affordable, should it be needed."""
    is_one_call = isinstance(problem.objective, Quadratic) and problem.penalty is None
    return (is_one_call and not is_premerged(problem)) or default_method(problem) == "exact"


def is_premerged(problem: Problem) -> bool:
    """Return whether the pilot path takes its first merges from each mode's denoised slices alone."""
    is_dear = len(problem.modes) > 1 or isinstance(problem.objective, DataLoss)
    return is_dear and problem.dual_size > PREMERGED_SIZE


def for_pilot(problem: Problem) -> Problem:
    """Return ``problem`` with the loose tolerance and the few iterations of a pilot path."""
    tol, limit = _PILOT_OF_SQUARES if isinstance(problem.objective, Quadratic) else _PILOT_OF_LOSS
    limit *= 1 if problem.objective.smooth else _KINKED_STEPS
    tol = max(problem.settings.tol, tol)
    return replace(
        problem, settings=replace(problem.settings, solver="auto", tol=tol, max_iter=limit, certify=False)
    )


def for_labels(problem: Problem) -> Problem:
    """Return ``problem`` with the tight tolerance that labels need, and a limit on the work spent on it."""
    limit = _LABEL_STEPS
    if isinstance(problem.objective, Quadratic):
        limit = int(np.clip(_LABEL_WORK // (1 + problem.dual_size), limit, _MOST_LABEL_ITERATIONS))
    settings = problem.settings.for_contraction(problem.dual_size)
    return replace(problem, settings=replace(settings, tol=LABEL_TOL, max_iter=settings.max_iter or limit))
