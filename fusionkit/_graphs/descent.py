"""An approximate search, in time n log n, for many rows that no tree can prune.

Trees on random projections give each row its first candidates. It then looks among the neighbours of the
nearest that it has found, until none is nearer, and what all rows find is the graph of the next round.
A row writes only its own list, so threads change nothing.

References
----------
- Dong, Charikar and Li (2011). Efficient k-nearest neighbor graph construction for generic similarity
  measures.
"""

from typing import NamedTuple

import numpy as np

from fusionkit._graphs.distances import unrelated_cost
from fusionkit._graphs.kdtree import KDTree
from fusionkit._utils.compilation import inner_kernel, kernel, vector_kernel
from fusionkit._utils.threads import thread_map
from fusionkit._utils.types import Floats, Ints

_TREES = 8
_AXES = 8
_LEAF_SIZE = 8
_LEAST_WIDTH = 20
_EXIT_WIDTH = 6
_SETTLED_SHARE = 0.05
_MOST_ROUNDS = 5
_CELLS_PER_CALL = 100_000  # Ctrl-C is heard between calls


class _NeighborLists(NamedTuple):
    """Row ``i`` leads to ``ends[i, : counts[i]]``, of which the first ``n_new[i]`` are new in this round."""

    ends: Ints
    counts: Ints
    n_new: Ints

    @classmethod
    def of(cls, found: Ints) -> "_NeighborLists":
        counts = np.full(len(found), found.shape[1], np.int32)
        return cls(found, counts, counts)

    def renewed(self, found: Ints, costs: Floats) -> "_NeighborLists":
        """The links both ways between rows and those that they list."""
        ends, counts = np.hstack([found, found]), np.full(len(found), found.shape[1], np.int32)
        _add_listers(costs, ends, counts)
        n_new = np.zeros_like(counts)
        _put_new_first(self.ends, self.counts, ends, counts, n_new)
        return _NeighborLists(ends, counts, n_new)


class Descent:
    """A search among ``points``, which may hold NaN. A cost is a squared or a Manhattan distance."""

    def __init__(self, points: Floats, squared: bool) -> None:
        self._metric = squared, bool(np.isnan(points).any()), unrelated_cost(points, squared)
        # Chance is dealt out by distance from the centre, which no order, sign, shift or unit changes.
        ranked = np.nansum((points - np.nanmean(points, axis=0)) ** 2, axis=1).argsort(kind="stable")
        ranked = ranked.astype(np.int32)
        pivots = np.random.default_rng(0).choice(ranked, (_TREES, 2 * _AXES), replace=False)
        orders = np.array(
            thread_map(lambda pivot_pair: self._tree_order(points, ranked, pivot_pair), list(pivots))
        )
        # Rows are held in the first tree's order, so that neighbours share the cache.
        self._names, self._places = orders[0], np.argsort(orders[0]).astype(np.int32)
        self._points, self._orders = points[self._names], self._places[orders]
        self._found, self._costs = _empty_lists(len(points), 0)

    def neighbors(self, rows: Ints, k: int) -> tuple[Ints, Floats]:
        """The neighbours of ``rows`` and their rising costs. The first call's ``k`` sets how many."""
        if not self._found.size:
            self._descend(min(max(_LEAST_WIDTH, k + k // 4), len(self._points) - 1))
        places = self._places[rows]
        return self._names[self._found[places]], self._costs[places]

    def nearest_outside(self, rows: Ints, groups: Ints) -> tuple[Ints, Floats]:
        """A near row of another group for each of ``rows``, and its cost. Call ``neighbors`` first."""
        found, costs = _empty_lists(len(rows), _EXIT_WIDTH)
        self._improve(
            self._places[rows], found, costs, groups[self._names], 1, _NeighborLists.of(self._found)
        )
        return self._names[found[:, :1]], costs[:, :1]

    def _tree_order(self, points: Floats, ranked: Ints, pivots: Ints) -> Ints:
        """The leaves of a k-d tree on how much nearer each row is to one pivot than to another."""
        costs = np.empty((len(points), len(pivots)))
        _measure_all(points, pivots, *self._metric, costs)
        one, other = np.hsplit(np.sqrt(costs) if self._metric[0] else costs, 2)
        return ranked[KDTree((one - other)[ranked], _LEAF_SIZE).order]

    def _descend(self, width: int) -> None:
        rows, links = np.arange(len(self._points), dtype=np.int32), _NeighborLists.of(self._found)
        found, costs = self._found, self._costs = _empty_lists(len(rows), width)
        self._improve(rows, found, costs, rows, (width + 1) // 2, links)
        for _ in range(_MOST_ROUNDS):
            links = links.renewed(found, costs)
            if links.n_new.sum() < _SETTLED_SHARE * links.counts.sum():
                break
            self._improve(rows, found, costs, rows, 0, links)

    def _improve(
        self, askers: Ints, found: Ints, costs: Floats, groups: Ints, span: int, links: _NeighborLists
    ) -> None:
        """Improve each asker's list with rows of other groups, trying ``span`` on both sides in each tree."""
        runs = np.array([_run_ends(order, groups) for order in self._orders if span], np.int32)
        trees = self._orders, runs.reshape(-1, 2, len(groups)), span
        shared = self._points, *self._metric, groups.astype(np.int32), *trees, *links

        def run(start: int) -> None:
            part = slice(start, start + size)
            _best_first(*shared, askers[part], found[part], costs[part])

        size = max(64, _CELLS_PER_CALL // max(32, self._points.shape[1]))
        thread_map(run, range(0, len(askers), size))


def _empty_lists(n: int, width: int) -> tuple[Ints, Floats]:
    return np.zeros((n, width), np.int32), np.full((n, width), np.inf)


def _run_ends(order: Ints, groups: Ints) -> Ints:
    """For each row, the last place before it and the first after it in ``order`` that hold another group."""
    bounds = np.r_[0, 1 + np.flatnonzero(np.diff(groups[order])), len(order)]
    ends = np.empty((2, len(order)), np.int32)
    ends[:, order] = np.repeat([bounds[:-1] - 1, bounds[1:]], np.diff(bounds), axis=1)
    return ends


@kernel
def _add_listers(costs: Floats, ends: Ints, counts: Ints) -> None:
    """Link each row to others that list it, those that rank it highest first, while there is room.

    Without that cap a hub, which most rows list, would make the search quadratic.
    """
    n, width = costs.shape
    for rank in range(width):
        for row in range(n):
            other = ends[row, rank]
            if counts[other] < ends.shape[1] and costs[row, rank] > costs[other, width - 1]:
                ends[other, counts[other]] = row
                counts[other] += 1


@kernel
def _put_new_first(old_ends: Ints, old_counts: Ints, ends: Ints, counts: Ints, n_new: Ints) -> None:
    marks = np.full(len(ends), -1, np.int32)
    for row in range(len(ends)):
        for place in range(old_counts[row]):
            marks[old_ends[row, place]] = row
        for place in range(counts[row]):
            if marks[ends[row, place]] != row:
                ends[row, n_new[row]], ends[row, place] = ends[row, place], ends[row, n_new[row]]
                n_new[row] += 1


@inner_kernel
def _term(step: float, squared: bool) -> float:
    return step * step if squared else abs(step)


@vector_kernel
def _measure(
    points: Floats,
    i: int,
    others: Ints,
    count: int,
    squared: bool,
    gappy: bool,
    unrelated: float,
    costs: Floats,
) -> None:
    """The costs from row ``i`` to the first ``count`` of ``others``, in fours so that loads overlap."""
    p, last = points.shape[1], count - 1
    for e0 in range(0, count, 4):
        e1, e2, e3 = min(e0 + 1, last), min(e0 + 2, last), min(e0 + 3, last)
        j0, j1, j2, j3 = others[e0], others[e1], others[e2], others[e3]
        s0 = s1 = s2 = s3 = 0.0
        if gappy:
            n0 = n1 = n2 = n3 = 0
            for c in range(p):
                x = points[i, c]
                t0, t1 = _term(x - points[j0, c], squared), _term(x - points[j1, c], squared)
                t2, t3 = _term(x - points[j2, c], squared), _term(x - points[j3, c], squared)
                s0, n0 = s0 + (t0 if t0 == t0 else 0.0), n0 + (t0 == t0)
                s1, n1 = s1 + (t1 if t1 == t1 else 0.0), n1 + (t1 == t1)
                s2, n2 = s2 + (t2 if t2 == t2 else 0.0), n2 + (t2 == t2)
                s3, n3 = s3 + (t3 if t3 == t3 else 0.0), n3 + (t3 == t3)
            s0, s1 = s0 * p / n0 if n0 else unrelated, s1 * p / n1 if n1 else unrelated
            s2, s3 = s2 * p / n2 if n2 else unrelated, s3 * p / n3 if n3 else unrelated
        else:
            for c in range(p):
                x = points[i, c]
                s0, s1 = s0 + _term(x - points[j0, c], squared), s1 + _term(x - points[j1, c], squared)
                s2, s3 = s2 + _term(x - points[j2, c], squared), s3 + _term(x - points[j3, c], squared)
        costs[e0], costs[e1], costs[e2], costs[e3] = s0, s1, s2, s3


@kernel
def _measure_all(
    points: Floats, pivots: Ints, squared: bool, gappy: bool, unrelated: float, costs: Floats
) -> None:
    for i in range(len(points)):
        _measure(points, i, pivots, len(pivots), squared, gappy, unrelated, costs[i])


@kernel
def _best_first(
    points: Floats,
    squared: bool,
    gappy: bool,
    unrelated: float,
    groups: Ints,
    orders: Ints,
    runs: Ints,
    span: int,
    ends: Ints,
    counts: Ints,
    n_new: Ints,
    askers: Ints,
    found: Ints,
    costs: Floats,
) -> None:
    """Try the asker's mates in the trees and its own links, then the links of each row on its list in turn.

    A row that was on the list already has been visited before, so only its new links are tried.
    """
    n, width = len(points), found.shape[1]
    seen, listed, visited = np.full((3, n), -1, np.int32)
    waiting = np.empty(2 * span * len(runs) + ends.shape[1] + 1, np.int32)
    measured = np.empty(len(waiting))
    for a in range(len(askers)):
        i, count = np.int64(askers[a]), 0
        seen[i] = a
        for place in range(width if costs[a, 0] < np.inf else 0):
            seen[found[a, place]] = a
            listed[found[a, place]] = a
        for tree in range(len(runs)):
            for step in range(2 * span):
                place = runs[tree, 0, i] - step if step < span else runs[tree, 1, i] + step - span
                if 0 <= place < n:
                    waiting[count] = j = orders[tree, place]
                    count += seen[j] != a
                    seen[j] = a
        source, next_place = askers[a], 0
        while source >= 0:
            visited[source] = a
            for place in range(n_new[source] if listed[source] == a else counts[source]):
                waiting[count] = j = ends[source, place]
                count += seen[j] != a
                seen[j] = a
            _measure(points, i, waiting, count, squared, gappy, unrelated, measured)
            for entry in range(count):
                j, cost = waiting[entry], measured[entry]
                if cost < costs[a, width - 1] and groups[j] != groups[i]:
                    place = width - 1
                    while place and costs[a, place - 1] > cost:
                        costs[a, place], found[a, place] = costs[a, place - 1], found[a, place - 1]
                        place -= 1
                    costs[a, place], found[a, place] = cost, j
                    next_place = min(next_place, place)
            while next_place < width and visited[found[a, next_place]] == a:
                next_place += 1
            source, count = found[a, next_place] if next_place < width else -1, 0
