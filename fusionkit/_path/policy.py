"""What paths and fits do differently as a problem grows. docs/scaling.md has these sizes in one table.

The *size* of a problem is its ``dual_size``: edges times the length of a slice.
"""

import math
from dataclasses import replace

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import PathMethod

#: Up to here a search ends on a certified solve of the full problem. Its duals take some 400 bytes a cell.
CERTIFIED_CELLS = 5_000_000
#: A full solve at each of some forty gammas, or one of the dozens of calls that any other loss makes of the
#: operator, is affordable up to this many slices in a mode, and this size.
EXACT_NODES, EXACT_SIZE = 10_000, 2_000_000
#: Above this size, the first points of several modes, or of another loss, cost most of a path and only gather
#: neighbours.
PREMERGED_SIZE = 5_000_000
#: A level with more clusters than this is seldom wanted: the grid does not bisect there, and premerging
#: goes down to it.
MANY_CLUSTERS = 150
#: No choice falls among more clusters than this, so a pilot passes them roughly.
ROUGH_CLUSTERS = 500
#: Above this size a point of the automatic grid is too dear to tell close merges apart.
COARSE_GRID_SIZE = 1_000_000
#: A firm edge is now and then no fused one. Up to this size, holding none together takes only milliseconds.
SETTLED_WHOLE_SIZE = 100_000
#: About how many calls of the operator one solve takes under any loss but the squared one.
CALLS_PER_SOLVE = 10

_PILOT_TOL, _PILOT_ITERATIONS, _PILOT_STEPS, _PILOT_REWEIGHTINGS = 1e-5, 3000, 25, 6
_CAREFUL_STEPS = 150
_KINKED_STEPS = 12  # for each step of a smooth objective
# Right at a merge the last digits take very long, and either partition is as good as the other.
_LABEL_TOL, _LABEL_WORK, _LABEL_ITERATIONS, _LABEL_STEPS = 1e-10, 10**8, (200, 20_000), 200


def default_method(problem: Problem) -> PathMethod:
    """The exact path, unless the problem is large."""
    nodes = max(problem.objective.shape[mode] for mode in problem.modes)
    return "exact" if nodes <= EXACT_NODES and problem.dual_size <= EXACT_SIZE else "agglomerative"


def ends_on_full_solve(problem: Problem) -> bool:
    """Whether the chosen gamma is solved with no merge forced."""
    is_certifiable = _is_one_call(problem) and problem.penalty is None
    is_affordable = is_certifiable and math.prod(problem.objective.shape) <= CERTIFIED_CELLS
    return is_affordable or default_method(problem) == "exact"


def is_premerged(problem: Problem) -> bool:
    """Whether a joint pilot path takes its first merges from each mode's denoised slices alone."""
    is_dear = len(problem.modes) > 1 or isinstance(problem.objective, DataLoss)
    return is_dear and problem.dual_size > PREMERGED_SIZE


def has_coarse_grid(problem: Problem) -> bool:
    """Whether the automatic grid only brackets this problem's merges."""
    return (1 if _is_one_call(problem) else CALLS_PER_SOLVE) * problem.dual_size > COARSE_GRID_SIZE


def for_pilot(problem: Problem, *, is_corrected: bool) -> Problem:
    """``problem`` with rough settings. Unless a full solve will correct it, it takes care at the end."""
    rough = _settings(
        problem, max(problem.settings.tol, _PILOT_TOL * (1 if _is_one_call(problem) else 10)), _PILOT_STEPS
    )
    settings = rough if is_corrected else _settings(problem, problem.settings.tol, _CAREFUL_STEPS)
    return replace(
        problem,
        settings=settings,
        rough=rough,
        rough_above=ROUGH_CLUSTERS,
        most_reweightings=_PILOT_REWEIGHTINGS,
    )


def for_labels(problem: Problem) -> Problem:
    """``problem`` with the settings that labels need, which is more accuracy than the objective does."""
    limit = problem.settings.max_iter or (_affordable(problem) if _is_one_call(problem) else _LABEL_STEPS)
    settings = problem.settings.unsharded_if_small(problem.dual_size)
    return replace(problem, settings=replace(settings, tol=_LABEL_TOL, max_iter=limit))


def settles_whole(problem: Problem) -> bool:
    """Whether labels are settled with nothing contracted."""
    return (1 if _is_one_call(problem) else CALLS_PER_SOLVE) * problem.dual_size <= SETTLED_WHOLE_SIZE


def needs_settling(problem: Problem) -> bool:
    """Whether the caller's own tolerance falls short of what labels need."""
    return problem.settings.tol > _LABEL_TOL


def _is_one_call(problem: Problem) -> bool:
    return isinstance(problem.objective, Quadratic)


def _affordable(problem: Problem) -> int:
    return int(np.clip(_LABEL_WORK // (1 + problem.dual_size), *_LABEL_ITERATIONS))


def _settings(problem: Problem, tol: float, steps: int) -> Settings:
    steps *= 1 if problem.objective.smooth else _KINKED_STEPS
    limit = _PILOT_ITERATIONS if _is_one_call(problem) else steps
    return replace(problem.settings, solver="auto", tol=tol, max_iter=limit)
