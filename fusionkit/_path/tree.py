"""Condense the path of one mode into a binary tree, of which every choice of clusters is a cut.

Each merge of the path joins a smaller branch to a larger one, and is stored as the heaviest edge of the
graph between the two. These edges form a spanning tree. Cutting ``k - 1`` of them leaves ``k`` clusters,
and a branch that is not cut off stays with the cluster at the other end of its edge.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._graphs.graph import Graph
from fusionkit._path.grid import LARGEST_GAMMA
from fusionkit._prox.kernels.components import label_components
from fusionkit._utils.compilation import inner_kernel, kernel, vector_kernel
from fusionkit._utils.types import Floats, Ints, Mask

# benchmarks/automatic_rule.py shows what these two earn.
#: Branches are cut off in the order of their gamma times this power of their size.
SIZE_POWER = 0.5
#: A slice is far if its first merge comes this many interquartile ranges of log gamma after the third
#: quartile: Tukey's outer fence.
FENCE = 3.0
#: The range counts as at least this, since the path's grid ties merges that are closer.
_LEAST_RANGE = 0.25
ROUNDING = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """The merges of a path in the order in which they happen, and the order in which to undo them."""

    #: For each merge, the heaviest edge between the two branches.
    links: Ints
    #: For each merge, the slices that name the larger and the smaller branch. The larger keeps its name.
    branches: Ints
    #: For each merge, the number of observations in the smaller branch, and its gamma.
    sizes: Floats
    gammas: Floats
    #: The merges, from the first to be cut to the last.
    order: Ints
    #: For each slice, the gamma of its first merge if that is far later than the others', and else 0.
    far_gammas: Floats

    @property
    def fewest(self) -> int:
        """The number of clusters when nothing is cut, which is that of the graph's components."""
        return len(self.far_gammas) - len(self.links)

    def counts(self, most: int) -> range:
        """Return the numbers of clusters that cuts can leave, from ``fewest`` (always) up to ``most``."""
        return range(self.fewest, self.fewest + min(max(most - self.fewest, 0), len(self.order)) + 1)

    def cuts(self, count: int) -> Ints:
        """Return the indices of the ``count - fewest`` merges whose undoing leaves ``count`` clusters."""
        return self.order[: count - self.fewest]

    def labels(self, count: int) -> Ints:
        """Return the cluster of each slice when there are ``count``, numbered by their first members."""
        is_kept = np.ones(len(self.links), bool)
        is_kept[self.cuts(count)] = False
        return label_components(len(self.far_gammas), self.links, is_kept)

    def gamma(self, count: int) -> float:
        """Return the gamma at which two of ``count`` clusters first merge, or twice the last if none can."""
        return float(self.gammas[self.cuts(count)].min(initial=2 * self.gammas.max(initial=0.0) or 1.0))

    def outliers(self, count: int) -> Mask:
        """Return which slices are far and still unmerged when there are ``count`` clusters.

        Those that make up most of their cluster do not count.
        """
        labels = self.labels(count)
        is_alone = (self.far_gammas > 0) & (self.far_gammas >= self.gamma(count) * (count > self.fewest))
        return is_alone & (2 * np.bincount(labels, is_alone) < np.bincount(labels))[labels]

    def with_least_size(self, size: int | None) -> "ClusterTree":
        """Return the tree that cuts off only branches of at least ``size`` observations.

        For 1, its cuts come in the path's own order.
        """
        if size is None:
            return self
        if size == 1:
            return replace(self, order=np.arange(len(self.links))[::-1], far_gammas=0 * self.far_gammas)
        return replace(self, order=self.order[self.sizes[self.order] >= size * ROUNDING])


def grow_tree(
    gammas: Floats, partitions: Sequence[Ints], graph: Graph, points: Floats, weights: Floats, n_distinct: int
) -> ClusterTree:
    """Return the tree of a path's ``partitions``. Merges at one gamma are ordered by Ward's criterion.

    ``points`` has a complete row for each slice, and ``weights`` says how many observations each stands for.
    """
    n = len(points)
    edges, steps, starts = _edges_by_tie(partitions, graph)
    ends = graph.edges.take(edges, axis=0)
    branches, heaviest, sizes, is_copy = _merge(
        ends, graph.weights[edges], starts, points.copy(), weights.copy()
    )

    # A merge is taken to happen midway between the two gammas of the grid that bracket it.
    logs = np.log(np.clip(gammas, 1 / LARGEST_GAMMA, LARGEST_GAMMA))
    times = np.r_[logs[0], (logs[1:] + logs[:-1]) / 2, logs[-1] + 1][steps[heaviest]]
    firsts = np.full(n, np.inf)
    np.minimum.at(firsts, branches[~is_copy].ravel(), np.repeat(times[~is_copy], 2))
    delays = _delays(firsts)
    far_gammas = np.where(delays > 0, np.exp(firsts), 0.0)
    # Scattered far slices merge late among themselves too, and must not pass for a cluster that lies apart.
    delay, n_members = branch_sums(branches, delays), branch_sums(branches, 1.0 * np.isfinite(firsts))
    masses = sizes * n_distinct / weights.sum()
    surplus = np.maximum(masses - 1 / ROUNDING, np.finfo(float).tiny)
    priorities = times - delay / np.maximum(n_members, masses) + SIZE_POWER * np.log(surplus)
    _raise_to_parts(branches, priorities, n)
    order = np.argsort(np.where(is_copy, -np.inf, priorities.round(9)), kind="stable")[::-1]
    return ClusterTree(ends[heaviest], branches, sizes, np.exp(times), order, far_gammas)


def _edges_by_tie(partitions: Sequence[Ints], graph: Graph) -> tuple[Ints, Ints, Ints]:
    """Return edges in the order in which ``partitions`` fuse them, each one's step, and where ties start.

    A tie is the edges that fuse into one cluster at one step. A last step fuses all that is left.
    """
    waiting, earlier = np.arange(len(graph.edges)), np.arange(graph.n_nodes, dtype=np.int32)
    batches, ties = [], []
    for labels in [*partitions, np.zeros_like(earlier)]:
        waiting, fused, tie_of = _newly_fused(graph.edges, graph.weights, waiting, earlier, labels)
        batches.append(fused[np.argsort(tie_of, kind="stable")])
        ties.append(np.bincount(tie_of))
        earlier = labels
    steps = np.repeat(np.arange(len(batches)), [len(batch) for batch in batches])
    return np.concatenate(batches), steps, np.r_[0, np.cumsum(np.concatenate(ties))]


@kernel
def _newly_fused(
    edges: Ints, weights: Floats, waiting: Ints, earlier: Ints, labels: Ints
) -> tuple[Ints, Ints, Ints]:
    """Return the ``waiting`` edges that ``labels`` leaves apart, those that it fuses, and their ties.

    Of a run of fused edges between the same two ``earlier`` clusters, only the heaviest is returned, which
    spares most. ``waiting`` is overwritten.
    """
    fused, ties = np.empty_like(waiting), np.empty_like(waiting)
    partners, places, tie_of_label = np.full((3, earlier.max() + labels.max() + 2), -1, np.int32)
    n_apart = n_fused = n_ties = 0
    for edge in waiting:
        i, j = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1])
        if labels[i] != labels[j]:
            waiting[n_apart], n_apart = edge, n_apart + 1
            continue
        low, high = min(earlier[i], earlier[j]), max(earlier[i], earlier[j])
        if partners[low] != high:
            if tie_of_label[labels[i]] < 0:
                tie_of_label[labels[i]], n_ties = n_ties, n_ties + 1
            fused[n_fused], ties[n_fused] = edge, tie_of_label[labels[i]]
            partners[low], places[low], n_fused = high, n_fused, n_fused + 1
        elif weights[edge] > weights[fused[places[low]]]:
            fused[places[low]] = edge
    return waiting[:n_apart], fused[:n_fused], ties[:n_fused]


def _delays(firsts: Floats) -> Floats:
    """Return how much later than the median each slice first merges if that is beyond the fence, and else 0.

    ``firsts`` are the logarithms of the gammas of those merges.
    """
    known = np.isfinite(firsts)
    low, middle, high = np.quantile(firsts[known], [0.25, 0.5, 0.75]) if known.any() else np.zeros(3)
    return np.where(known & (firsts > high + FENCE * max(high - low, _LEAST_RANGE)), firsts - middle, 0.0)


@kernel
def branch_sums(branches: Ints, per_slice: Floats) -> Floats:
    """Return, for each merge, the sum of ``per_slice`` over its smaller branch."""
    totals = per_slice.copy()
    for larger, smaller in branches:
        totals[larger] += totals[smaller]
    return totals[branches[:, 1]]


@kernel
def _raise_to_parts(branches: Ints, priorities: Floats, n_slices: int) -> None:
    """Raise each merge's priority, in place, to at least that of the merges within its smaller branch."""
    highest = np.full(n_slices, -np.inf)
    for merge, (larger, smaller) in enumerate(branches):
        priorities[merge] = max(priorities[merge], highest[smaller])
        highest[larger] = max(highest[larger], priorities[merge])


@inner_kernel
def _climb(first: int, second: int, parents: Ints, merges: Ints) -> tuple[int, int, int]:
    """Return the branches that now hold two slices and, if that is one branch, the merge that joined them."""
    merge = -1
    while first != second and min(merges[first], merges[second]) < len(merges):
        if merges[first] > merges[second]:
            first, second = second, first
        merge, first = merges[first], parents[first]
    return first, second, merge


@vector_kernel
def _merge(
    ends: Ints, weights: Floats, starts: Ints, means: Floats, masses: Floats
) -> tuple[Ints, Ints, Floats, Mask]:
    """Return each merge's two branches, heaviest edge and smaller mass, and whether its means are equal.

    Within each tie, the two linked branches whose sum of squares grows least merge first. An edge's cost is
    brought up to date when it reaches the top of the heap. All but ``starts`` is overwritten.
    """
    n, count, keys = len(means), 0, np.empty(len(means))
    parents, merges, partners, places = np.full((4, n), n, np.int32)
    branches, heaviest, is_copy = np.empty((n, 2), np.int32), np.empty(n, np.intp), np.empty(n, np.bool_)
    for tie in range(len(starts) - 1):
        heap = [(-1.0, 0.0, edge) for edge in range(starts[tie], starts[tie + 1])]
        while heap:
            known, _, edge = heapq.heappop(heap)
            a, b, merge = _climb(ends[edge, 0], ends[edge, 1], parents, merges)
            if a == b:
                if heaviest[merge] >= starts[tie] and weights[edge] > weights[heaviest[merge]]:
                    heaviest[merge] = edge
                continue
            cost = 0.0
            for k in range(means.shape[1]):
                cost += (means[a, k] - means[b, k]) ** 2
            cost /= 1 / masses[a] + 1 / masses[b]
            if cost * ROUNDING > known:
                low, high = min(a, b), max(a, b)
                if partners[low] != high or places[low] == edge or cost < keys[low]:
                    heapq.heappush(heap, (cost, -weights[edge], edge))
                    partners[low], places[low], keys[low] = high, edge, cost
                elif weights[edge] > weights[places[low]]:  # one edge on the heap is enough for a pair
                    ends[places[low]], weights[places[low]] = ends[edge], weights[edge]
                continue
            if masses[a] < masses[b]:
                a, b = b, a
            branches[count, 0], branches[count, 1], heaviest[count], is_copy[count] = a, b, edge, cost == 0
            parents[b], merges[b], count = a, count, count + 1
            masses[a] += masses[b]
            for k in range(means.shape[1]):
                means[a, k] += (means[b, k] - means[a, k]) * (masses[b] / masses[a])
    return branches[:count], heaviest[:count], masses[branches[:count, 1]], is_copy[:count]
