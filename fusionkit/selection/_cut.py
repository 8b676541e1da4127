"""A chosen partition with the solution that goes with it, and the one way from a cut of the trees to both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import dijkstra

from fusionkit._fitting.objective import Quadratic
from fusionkit._path.holding import solve_adapted, solve_on_path
from fusionkit._path.path import SolutionPath
from fusionkit._path.policy import default_method
from fusionkit._path.tree import ROUNDING, ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._prox.partition import Partition, by_first_row
from fusionkit._prox.solution import Solution
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.nearest import search_rows
from fusionkit._spec.views import ModeView
from fusionkit._utils.sparse_table import row_norms
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.selection._record import Selection

Trees = Mapping[int, ClusterTree]


@dataclass(frozen=True, eq=False)
class Cut:
    """A partition, and the point of a path that goes with it. Tuples have one entry per mode, or None."""

    path: SolutionPath
    point: Solution
    #: The labels, which are the point's own unless small clusters have joined others, and the outliers.
    labels: tuple[Ints | None, ...]
    outliers: tuple[Mask | None, ...]
    selection: Selection | None = None
    #: Whether gamma was searched for along the path, rather than given.
    searched: bool = True
    #: Whether the weights of the path's problem were adapted to the partition.
    is_adapted: bool = False

    @cached_property
    def partition(self) -> Partition:
        """The labels of all modes as one partition."""
        return Partition(self.labels)

    def average_centroids(self) -> Floats:
        """Return the mean of the centroids in each block of the partition."""
        return self.partition.mean(self.point.centroids)

    def refit_start(self) -> Floats:
        """Return a value for each block from which to refit it: its mean centroid, or 0 if any will do."""
        if isinstance(objective := self.path.problem.objective, Quadratic):
            return np.zeros(self.partition.compact_shape(objective.shape))
        return self.average_centroids()

    def selected_features(self) -> Mask | None:
        """Return which features the sparsity penalty has not held at their centres, or None without one."""
        block = self.path.problem.sparsity
        if block is None or block.anchors is None:
            return None
        labels = self.point.partition.labels[block.mode]
        slices = unfold(self.point.cluster_centroids, block.mode)
        return (slices[slice(None) if labels is None else labels] != block.anchors[:, None]).any(axis=1)


def rough_cut(spec: ModelSpec, trees: Trees, counts: Sequence[int]) -> Cut:
    """Return the cut of the trees into ``counts`` clusters, without solving the model for it.

    Its point is the last of the model's pilot before those clusters merge or, with no such pilot, the start.
    """
    labels: list[Ints | None] = [None] * spec.values.ndim
    outliers: list[Mask | None] = [None] * spec.values.ndim
    for mode, count in zip(spec.modes, counts, strict=True):
        labels[mode], outliers[mode] = trees[mode].labels(count), trees[mode].outliers(count)
    gamma = trees[spec.modes[0]].gamma(counts[0])
    if not spec.traces_modes_alone:
        path = spec.pilot
        point = path.points[max(int(np.searchsorted(path.gammas, gamma)) - 1, 0)]
    else:
        path, start = SolutionPath(spec.problem, "exact", ()), spec.problem.objective.start()
        point = Solution(start, (), Partition((None,) * start.ndim), gamma=gamma, forced=True)
    return Cut(path, point, tuple(labels), tuple(outliers))


def solved_cut(spec: ModelSpec, trees: Trees, counts: Sequence[int]) -> Cut:
    """Return the cut of the trees into ``counts`` clusters, with a solution whose fused clusters are those.

    The graphs stay as they are if their own path passes through the partition, and are adapted otherwise.
    """
    cut, problem, points = rough_cut(spec, trees, counts), spec.problem, []
    fused = replace(cut, labels=_without_gross_outliers(spec, cut))
    partition, centers = fused.partition, spec.refit(fused.partition, fused.refit_start())
    if not spec.traces_modes_alone or any(spec.given_graphs):
        points = [point for point in spec.pilot.points if _is_same(point.partition, partition)]
    if points and _is_same((point := solve_on_path(problem, points, centers)).partition, partition):
        points = list(spec.pilot.points)
    else:
        gamma, points = trees[spec.modes[0]].gamma(counts[0]), []
        problem, point = solve_adapted(problem, partition, centers, gamma)
    path = SolutionPath(problem, "exact", ())
    if default_method(problem) != "exact":
        path = SolutionPath(problem, "agglomerative", tuple(points), is_pilot=True)
    return Cut(path, point, cut.labels, cut.outliers, is_adapted=problem is not spec.problem)


def _without_gross_outliers(spec: ModelSpec, cut: Cut) -> tuple[Ints | None, ...]:
    """Return the labels, with a cluster of its own for each outlier that would drag the mean of all slices.

    Such an outlier would move that mean by more than the slices' spread.
    """
    labels = list(cut.labels)
    for mode, view in spec.views.items():
        if not np.any(cut.outliers[mode]):
            continue
        distances, edges = row_norms(view.points), view.graph.edges
        is_gross = cut.outliers[mode] & (distances * view.weights > view.weights.sum() * np.median(distances))
        if is_gross.any():
            is_kept = ~cut_edges(np.asarray(labels[mode]), edges) & ~is_gross[edges].any(axis=1)
            labels[mode] = Partition.label_components(len(distances), edges.copy(), is_kept)
    return tuple(labels)


def _is_same(first: Partition, second: Partition) -> bool:
    """Return whether two partitions, both numbered by their first members, are equal."""
    return all(map(np.array_equal, first.labels, second.labels))  # type: ignore[arg-type]


def fused_cut(spec: ModelSpec, path: SolutionPath, point: Solution, least_size: float | None = None) -> Cut:
    """Return the fused clusters of ``point``, with those smaller than ``least_size`` joined to others."""
    labels, least_size = list(point.partition.labels), least_size or 1
    outliers = [None if fused is None else np.zeros(len(fused), bool) for fused in labels]
    for mode in spec.modes if least_size > 1 else ():
        labels[mode], outliers[mode] = _joined(np.asarray(labels[mode]), spec.views[mode], least_size)
    return Cut(path, point, tuple(labels), tuple(outliers))


def _joined(labels: Ints, view: ModeView, least_size: float) -> tuple[Ints, Mask]:
    """Return the labels once small clusters' members join the nearest large one, and a mask of them.

    Distance runs along the graph, with 1 / weight for each edge, and through space where no route leads.
    """
    sizes = np.bincount(labels, view.weights)
    is_small = (sizes < min(least_size, sizes.max()) * ROUNDING)[labels]
    large, lengths = np.flatnonzero(~is_small), view.graph.adjacency().power(-1.0)
    nearest = dijkstra(lengths, indices=large, min_only=True, return_predecessors=True)[2]
    if (nearest < 0).any():
        nearest[nearest < 0] = large[search_rows(view.points[large], view.points[nearest < 0])[0]]
    return by_first_row(labels, nearest, len(sizes))[0], is_small
