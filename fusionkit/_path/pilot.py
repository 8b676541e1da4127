"""Pilot paths: rough, with every merge forced, and so cheap enough to choose on."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import first_copies
from fusionkit._graphs.tucker import denoised_slices
from fusionkit._path.continuation import Continuation
from fusionkit._path.grid import cluster_counts, scan
from fusionkit._path.path import SolutionPath, gathered
from fusionkit._path.policy import ROUGH_CLUSTERS, premerged_modes
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

OnPoint = Callable[[Solution], object] | None

# The graph says who may merge, so a few components are enough to say when.
_STAND_IN_RANK = 8


def joint_pilot(
    problem: Problem,
    coordinates: Mapping[int, Floats],
    on_point: OnPoint = None,
    is_coarse: bool = False,
    premerges: bool = False,
) -> SolutionPath:
    """Return a rough agglomerative path of the problem, whose points have the labels of every mode.

    The first merges of its ``premerged_modes`` come from the ``coordinates`` of each mode alone, which
    ``premerges`` asks for in any problem. If ``is_coarse``, its gammas are few and far apart.
    """
    merged = None
    if modes := premerged_modes(problem, premerges):
        labels = [np.arange(graph.n_nodes, dtype=np.int32) if graph else None for graph in problem.graphs]
        for mode in modes:
            labels[mode] = _first_clusters(problem, mode, coordinates[mode])
        merged = Partition(tuple(labels))
    points = scan(problem, Continuation.pilot(problem, merged), from_start=False, is_coarse=is_coarse)
    return SolutionPath(problem, "agglomerative", gathered(points, on_point), is_pilot=True)


def _first_clusters(problem: Problem, mode: int, coordinates: Floats) -> Ints:
    """Return the labels of one mode's slices once they have fused into about ``ROUGH_CLUSTERS`` clusters.

    They fuse along the problem's graph, but under the squared loss of their denoised ``coordinates``.
    """
    rows = denoised_slices(completed(coordinates))[:, :_STAND_IN_RANK]
    alone = Problem.of(Quadratic(rows, np.ones(1)), (problem.graphs[mode], None), problem.settings)
    for point in scan(alone, Continuation.pilot(alone), from_start=False):
        labels = np.asarray(point.partition.labels[0])
        if cluster_counts(labels)[1] <= ROUGH_CLUSTERS:
            break
    return labels


def pilot_of_distinct_rows(
    problem: Problem, rows: Floats, on_point: OnPoint = None, is_coarse: bool = False, premerges: bool = False
) -> SolutionPath:
    """Return the pilot path of a problem whose graph ties equal ``rows``, traced with each as one node."""
    firsts, labels = np.unique(first_copies(rows), return_inverse=True)
    if len(firsts) == len(rows):
        return joint_pilot(problem, {0: rows}, on_point, is_coarse, premerges)
    copies = Partition((labels.astype(np.int32), *[None] * (len(problem.graphs) - 1)))
    pilot = joint_pilot(problem.restrict(copies), {0: rows[firsts]}, on_point, is_coarse, premerges)
    points = tuple(replace(point, partition=copies.then(point.partition)) for point in pilot.points)
    return replace(pilot, problem=problem, points=points)
