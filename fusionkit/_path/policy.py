"""What paths and fits do differently as a problem grows. docs/scaling.md has these sizes in one table.

The *size* of a problem is its edges times the length of a slice, which counts as at least 20.
"""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._utils.types import PathMethod

#: A full solve at each of some thirty gammas, or one of the dozens of calls that any other loss makes of the
#: operator, is affordable up to this size.
EXACT_SIZE = 2_000_000
#: An edge between shorter slices costs about as much as one between slices of this length.
_LEAST_LENGTH = 20
#: No choice falls among more clusters than this, so until then a pilot takes short cuts.
ROUGH_CLUSTERS = 500
#: The relative gap that labels need.
LABEL_TOL = 1e-10

# A pilot's tolerance and iteration limit: for a sum of squares, and for any other objective. With a looser
# tolerance, the solver's errors decide the order of close merges, which matters only among few clusters.
_PILOT_OF_SQUARES, _PILOT_OF_LOSS, _ROUGH_TOL = (1e-6, 3000), (1e-4, 25), 1e-3
#: An objective with kinks gets this many times the iteration limit of a smooth one.
_KINKED_STEPS = 12
# Right at a merge the last digits take very long, and either partition is as good as the other.
_LABEL_WORK, _LABEL_STEPS, _MOST_LABEL_ITERATIONS = 10**8, 200, 20_000


def default_method(problem: Problem) -> PathMethod:
    """Return the method of a fit's path: "exact", or "agglomerative" if its size exceeds ``EXACT_SIZE``."""
    n_edges = sum(len(block.edges) for block in problem.unit_blocks)
    return "exact" if max(problem.dual_size, _LEAST_LENGTH * n_edges) <= EXACT_SIZE else "agglomerative"


def ends_on_full_solve(problem: Problem) -> bool:
    """Return whether a solve of the full problem at the chosen gamma is affordable, should it be needed."""
    is_one_call = isinstance(problem.objective, Quadratic) and problem.penalty is None
    return (is_one_call and len(problem.modes) == 1) or default_method(problem) == "exact"


def premerged_modes(problem: Problem, is_dear: bool = False) -> list[int]:
    """Return the modes whose first merges a pilot takes from their own slices alone, under the squared loss.

    With several modes, holes or another loss, or if ``is_dear``, those merges would cost most of the path,
    and they only gather neighbours. They end at ``ROUGH_CLUSTERS``, so a mode with fewer slices has none.
    """
    is_dear = is_dear or len(problem.modes) > 1 or isinstance(problem.objective, DataLoss)
    return [mode for mode in problem.modes if is_dear and problem.objective.shape[mode] > ROUGH_CLUSTERS]


def for_pilot(problem: Problem) -> Problem:
    """Return ``problem`` with the loose tolerance and the few iterations of a pilot path."""
    objective = problem.objective
    tol, limit = _PILOT_OF_SQUARES if isinstance(objective, Quadratic) else _PILOT_OF_LOSS
    tol = _ROUGH_TOL if any(objective.shape[mode] > ROUGH_CLUSTERS for mode in problem.modes) else tol
    limit *= 1 if objective.smooth else _KINKED_STEPS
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
