"""Solve at one gamma on a disconnected graph, as one task for each batch of its components."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fusionkit._path.settling import solve_point
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import subset
from fusionkit._spec.options import Options
from fusionkit._utils.tasks import run_tasks
from fusionkit._utils.types import Ints

#: The batches depend on the problem alone, never on the workers, so that the result does too.
_MOST_BATCHES = 16
#: Edges times row length. Below this a batch is solved faster than it is sent.
_SMALLEST_BATCH = 20_000


def solve_by_components(spec: ModelSpec, gamma: float, options: Options) -> Solution:
    """Return the solution at ``gamma``, from batches of the graph's components where the objective splits."""
    batches = component_batches(spec)
    if len(batches) == 1 or options.n_shards is not None:
        return solve_point(spec.problem, gamma)
    problems = [subset(spec, 0, rows).problem for rows in batches]
    points = run_tasks(
        partial(solve_point, gamma=gamma),
        problems,
        n_jobs=options.n_jobs,
        progress=options.progress,
        description="Components",
    )
    return _joined(points, batches)


def component_batches(spec: ModelSpec) -> list[Ints]:
    """Return the rows of each independent part. Anything that couples the components leaves one part."""
    problem, graph = spec.problem, spec.loss and spec.given_graphs[0]
    count = min(_MOST_BATCHES, problem.dual_size // _SMALLEST_BATCH)
    # A concave penalty may take its scale from all the edges.
    is_coupled = (
        len(problem.unit_blocks) > 1 or problem.penalty or not getattr(problem.objective, "is_rowwise", True)
    )
    if count < 2 or not graph or is_coupled:
        return [np.arange(len(spec.values))]
    component = np.asarray(problem.components.labels[0])
    work = np.bincount(np.concatenate([component, component[graph.edges[:, 0]]]))
    # Each component goes where its middle falls, when all are laid end to end and cut into equal lengths.
    batch = ((np.cumsum(work) - work / 2) * count / work.sum()).astype(int)[component]
    return [np.flatnonzero(batch == number) for number in np.unique(batch)]


def _joined(points: Sequence[Solution], batches: Sequence[Ints]) -> Solution:
    """Return one solution from those of the batches, with clusters numbered by their first row."""
    offsets = np.cumsum([0, *(len(point.cluster_centroids) for point in points)], dtype=np.int32)
    labels = [offset + point.partition.labels[0] for offset, point in zip(offsets, points, strict=False)]
    stacked = replace(
        max(points, key=lambda point: point.n_iter),
        partition=Partition((np.concatenate(labels), *points[0].partition.labels[1:])),
        duals=(),
        cluster_centroids=np.concatenate([point.cluster_centroids for point in points]),
        objective=sum(point.objective for point in points),
        gap=sum(point.gap for point in points),
        converged=all(point.converged for point in points),
    )
    return stacked.reordered(np.argsort(np.concatenate(batches)))
