"""Pilot paths: rough, with every merge forced, and so cheap enough to choose on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.loss_objective import SquaresWithHoles
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import first_copies
from fusionkit._graphs.tucker import denoised_slices
from fusionkit._path.continuation import Continuation
from fusionkit._path.grid import diversity, scan
from fusionkit._path.path import SolutionPath, gathered
from fusionkit._path.policy import MANY_CLUSTERS, is_premerged
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

OnPoint = Callable[[Solution], object] | None

# Noise often collapses within this ratio of gammas, and then holds no level that is worth keeping.
_ABRUPT = 1.25
# The graph says who may merge, so a few components are enough to say when.
_STAND_IN_RANK = 8


def joint_pilot(
    problem: Problem, coordinates: Mapping[int, Floats], on_point: OnPoint = None
) -> SolutionPath:
    """Return a rough agglomerative path of the problem, whose points have the labels of every mode.

    If the problem ``is_premerged``, its first merges come from the ``coordinates`` of each mode alone.
    """
    merged = None
    if is_premerged(problem):
        labels: list[Ints | None] = [None] * len(problem.graphs)
        for block in problem.unit_blocks[: len(problem.modes)]:
            rows = denoised_slices(completed(coordinates[block.mode]))[:, :_STAND_IN_RANK]
            alone = Problem(
                Quadratic(rows, np.ones(1)), (replace(block, mode=0, norm=2),), None, problem.settings
            )
            labels[block.mode] = _last_fine_labels(gathered(scan(alone, Continuation.pilot(alone)), on_point))
        merged = Partition(tuple(labels))
    # Under any other loss than a plain sum of squares each point is dear, and those before the first merges
    # most of all. With holes, though, a coarse grid loses clusters.
    is_plain = isinstance(problem.objective, Quadratic)
    is_coarse = not (is_plain or isinstance(problem.objective, SquaresWithHoles))
    points = scan(problem, Continuation.pilot(problem, merged), from_start=is_plain, is_coarse=is_coarse)
    return SolutionPath(problem, "agglomerative", gathered(points, on_point), is_pilot=True)


def pilot_of_distinct_rows(problem: Problem, rows: Floats, on_point: OnPoint = None) -> SolutionPath:
    """Return the pilot path of a problem whose graph ties equal ``rows``, traced with each as one node."""
    firsts, labels = np.unique(first_copies(rows), return_inverse=True)
    if len(firsts) == len(rows):
        return joint_pilot(problem, {0: rows}, on_point)
    copies = Partition((labels.astype(np.int32), *[None] * (len(problem.graphs) - 1)))
    pilot = joint_pilot(problem.restrict(copies), {0: rows[firsts]}, on_point)
    points = tuple(replace(point, partition=copies.then(point.partition)) for point in pilot.points)
    return replace(pilot, problem=problem, points=points)


def _last_fine_labels(points: Sequence[Solution]) -> Ints:
    """Return the rows' labels at the last of ``points`` that has far more clusters than can be wanted."""
    partitions = [np.asarray(point.partition.labels[0]) for point in points]
    last, reach = np.arange(len(partitions[0]), dtype=np.int32), 0.0
    for labels, point in zip(partitions, points, strict=True):
        if diversity(labels)[1] >= MANY_CLUSTERS:
            reach = _ABRUPT * point.gamma
        elif point.gamma > reach or last.max() < 3 * MANY_CLUSTERS:
            break
        last = labels
    return last
