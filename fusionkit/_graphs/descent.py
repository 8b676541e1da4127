"""An approximate search, in time n log n, for many rows that no tree can prune.

Trees on random projections give each row its first candidates. It then looks among the neighbours of the
nearest that it has found, until none is nearer, and what all rows find is the graph of the next round.
A row writes only its own list, so threads change nothing.

References
----------
- Dong, Charikar and Li (2011). Efficient k-nearest neighbor graph construction for generic similarity
  measures.
"""

import numpy as np

from fusionkit._graphs.kdtree import KDTree
from fusionkit._utils.compilation import inner_kernel, kernel, vector_kernel
from fusionkit._utils.threads import thread_map
from fusionkit._utils.types import Floats, Ints

#: Whether costs are squared, whether rows have holes, and the cost of two rows with no column in common.
_Metric = tuple[bool, bool, float]
#: Arrays (ends, counts, n_new): row i leads to ``ends[i, : counts[i]]``, of which ``n_new[i]`` are new.
_Links = tuple[Ints, Ints, Ints]

#: The number of trees, of the projections that each is grown on, and of the rows in a leaf.
_TREE_SIZE = 8
#: The least length of a row's list of neighbours, and that of its list of rows in other groups.
_LEAST_WIDTH, _EXIT_WIDTH = 20, 6
#: Descent ends when a round renews less than this share of the links, or after this many rounds.
_SETTLED_SHARE, _MOST_ROUNDS = 0.05, 5
_CELLS_PER_CALL = 100_000  # Ctrl-C is heard between calls


class Descent:
    """A search among ``points``, which may hold NaN. A cost is a squared or a Manhattan distance."""

    def __init__(self, points: Floats, squared: bool) -> None:
        """Order the rows along several random trees, from which the search for neighbours starts."""
        self._metric = metric_of(points, squared)
        # Pivots are drawn from the rows sorted by distance from the centre, so that their order does not
        # matter.
        ranked = np.nansum((points - np.nanmean(points, axis=0)) ** 2, axis=1).argsort(kind="stable")
        ranked = ranked.astype(np.int32)

        def tree_order(pivots: Ints) -> Ints:
            """Return the rows in the order of a k-d tree on differences of their distances to pivots."""
            costs = costs_to(points, pivots, self._metric)
            one, other = np.hsplit(np.sqrt(costs) if squared else costs, 2)
            return ranked[KDTree((one - other)[ranked], _TREE_SIZE).order]

        pivots = np.random.default_rng(0).choice(ranked, (_TREE_SIZE, 2 * _TREE_SIZE), replace=False)
        orders = np.array(thread_map(tree_order, list(pivots)))
        # Rows are held in the first tree's order, so that neighbours share the cache.
        self._names, self._places = orders[0], np.argsort(orders[0]).astype(np.int32)
        self._points, self._orders = points[self._names], self._places[orders]
        self._found, self._costs = _empty_lists(len(points), 0)

    def nearest(self, rows: Ints, k: int, groups: Ints | None) -> tuple[Ints, Floats]:
        """Return up to ``k`` near rows for each of ``rows``, and their rising squared or Manhattan distances.

        The first call's ``k`` sets how many are known. With ``groups``, it is one row of another group.
        """
        if not self._found.size:
            self._descend(min(max(_LEAST_WIDTH, k + k // 4), len(self._points) - 1))
        places = self._places[rows]
        if groups is None:
            return self._names[self._found[places, :k]], self._costs[places, :k]
        found, costs = _empty_lists(len(rows), _EXIT_WIDTH)
        self._improve(places, found, costs, groups[self._names], _EXIT_WIDTH // 2, _all_new(self._found))
        return self._names[found[:, :1]], costs[:, :1]

    def _descend(self, width: int) -> None:
        """Find ``width`` neighbours for every row: from the trees, and then among their neighbours."""
        rows, links = np.arange(len(self._points), dtype=np.int32), _all_new(self._found)
        found, costs = self._found, self._costs = _empty_lists(len(rows), width)
        self._improve(rows, found, costs, rows, (width + 1) // 2, links)
        for _ in range(_MOST_ROUNDS):
            ends, counts = np.hstack([found, found]), np.full(len(rows), width, np.int32)
            links = ends, counts, _renew_links(costs, *links[:2], ends, counts)
            if links[2].sum() < _SETTLED_SHARE * counts.sum():
                break
            self._improve(rows, found, costs, rows, 0, links)

    def _improve(
        self, askers: Ints, found: Ints, costs: Floats, groups: Ints, span: int, links: _Links
    ) -> None:
        """Improve each asker's list with rows of other groups, trying ``span`` on both sides in each tree."""
        runs = np.array([_run_ends(order, groups) for order in self._orders if span], np.int32)
        trees = self._orders, runs.reshape(-1, 2, len(groups)), span
        shared = self._points, self._metric, groups.astype(np.int32), *trees, *links
        size = max(64, _CELLS_PER_CALL // max(32, self._points.shape[1]))
        parts = [slice(start, start + size) for start in range(0, len(askers), size)]
        thread_map(lambda part: _best_first(*shared, askers[part], found[part], costs[part]), parts)


def metric_of(points: Floats, squared: bool) -> _Metric:
    """Return ``squared``, whether any cell is missing, and the cost between the points' extreme corners.

    Rows with no column in common are taken to be as far apart as the corners of the data's box.
    """
    corners = np.sum((np.nanmax(points, axis=0) - np.nanmin(points, axis=0)) ** (1 + squared))
    return squared, bool(np.isnan(points).any()), float(corners)


def _all_new(found: Ints) -> _Links:
    """Return the links from each row to those that it lists, all of them marked as new."""
    counts = np.full(len(found), found.shape[1], np.int32)
    return found, counts, counts


def _empty_lists(n: int, width: int) -> tuple[Ints, Floats]:
    """Return ``n`` lists of ``width`` neighbours and their costs, with every place unfilled."""
    return np.zeros((n, width), np.int32), np.full((n, width), np.inf)


def _run_ends(order: Ints, groups: Ints) -> Ints:
    """Return, for each row, the nearest places before and after it in ``order`` that hold another group."""
    bounds = np.r_[0, 1 + np.flatnonzero(np.diff(groups[order])), len(order)]
    ends = np.empty((2, len(order)), np.int32)
    ends[:, order] = np.repeat([bounds[:-1] - 1, bounds[1:]], np.diff(bounds), axis=1)
    return ends


@kernel
def _renew_links(costs: Floats, old_ends: Ints, old_counts: Ints, ends: Ints, counts: Ints) -> Ints:
    """Link each row also to rows that list it, put its new links first, and return how many those are.

    Those that rank it highest come first, while there is room. Without that cap a hub, which most rows list,
    would make the search quadratic.
    """
    n, width = costs.shape
    for rank in range(width):
        for row in range(n):
            other = ends[row, rank]
            if counts[other] < ends.shape[1] and costs[row, rank] > costs[other, width - 1]:
                ends[other, counts[other]] = row
                counts[other] += 1
    marks, n_new = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    for row in range(n):
        for place in range(old_counts[row]):
            marks[old_ends[row, place]] = row
        for place in range(counts[row]):
            if marks[ends[row, place]] != row:
                ends[row, n_new[row]], ends[row, place] = ends[row, place], ends[row, n_new[row]]
                n_new[row] += 1
    return n_new


@inner_kernel
def _term(step: float, squared: bool) -> float:
    """Return the square of ``step``, or else its size."""
    return step * step if squared else abs(step)


@vector_kernel
def _measure(points: Floats, i: int, others: Ints, count: int, metric: _Metric, costs: Floats) -> None:
    """Write into ``costs`` the squared or Manhattan distances from row ``i`` to ``others[:count]``.

    With holes, a cost is summed over the columns that both rows have, and scaled up to all columns.
    """
    p, last, (squared, has_holes, unrelated) = points.shape[1], count - 1, metric
    if has_holes:
        for e in range(count):
            j, total, n_shared = others[e], 0.0, 0
            for c in range(p):
                term = _term(points[i, c] - points[j, c], squared)
                total, n_shared = total + (term if term == term else 0.0), n_shared + (term == term)
            costs[e] = total * p / n_shared if n_shared else unrelated
        return
    for e0 in range(0, count, 4):  # in fours, so that the loads overlap
        e1, e2, e3 = min(e0 + 1, last), min(e0 + 2, last), min(e0 + 3, last)
        j0, j1, j2, j3 = others[e0], others[e1], others[e2], others[e3]
        s0 = s1 = s2 = s3 = 0.0
        for c in range(p):
            x = points[i, c]
            s0, s1 = s0 + _term(x - points[j0, c], squared), s1 + _term(x - points[j1, c], squared)
            s2, s3 = s2 + _term(x - points[j2, c], squared), s3 + _term(x - points[j3, c], squared)
        costs[e0], costs[e1], costs[e2], costs[e3] = s0, s1, s2, s3


@kernel
def costs_to(points: Floats, rows: Ints, metric: _Metric) -> Floats:
    """Return the squared or Manhattan distances from every row of ``points`` to each of its ``rows``."""
    costs = np.empty((len(points), len(rows)))
    for row in range(len(points)):
        _measure(points, row, rows, len(rows), metric, costs[row])
    return costs


@kernel
def _best_first(
    points: Floats,
    metric: _Metric,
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
    """Improve the askers' lists ``found`` and ``costs`` in place, from the trees and then along the links.

    The links of each row on an asker's list are tried in turn, the nearest first.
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
            _measure(points, i, waiting, count, metric, measured)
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
