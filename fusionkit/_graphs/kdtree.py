"""A k-d tree that finds the nearest points outside the asker's own group.

Library trees cannot skip a group, which a spanning tree needs in order to be subquadratic.
Node 1 is the root, node v has children 2v and 2v + 1, and the leaves are the second half.
"""

import numpy as np
from scipy import sparse

from fusionkit._utils.compilation import kernel, vector_kernel
from fusionkit._utils.threads import thread_map
from fusionkit._utils.types import Floats, Ints

#: Above the ratio of any two costs that are tied but for rounding.
_MARGIN = 1.01


class KDTree:
    """Points in tree order, with the range and bounding box of every node."""

    def __init__(self, points: Floats, leaf_size: int = 16) -> None:
        """Build the tree on a copy of ``points``, with at most ``leaf_size`` in each leaf."""
        n, p = points.shape
        n_nodes = 2 << max(0, int(np.ceil(np.log2(n / leaf_size))))
        self.points, self.order = np.array(points, order="C"), np.arange(n, dtype=np.int32)
        self.ranges, self.boxes = np.zeros((n_nodes, 2), np.int32), np.empty((n_nodes, 2, p))
        _split_nodes(self.points, self.order, self.ranges, self.boxes)

    def nearest(
        self,
        rows: Ints,
        k: int,
        squared: bool,
        groups: Ints | None,
        banned: sparse.csr_array | None,
        reach: Floats | None,
    ) -> tuple[Ints, Floats]:
        """Return what ``Space.nearest`` does, with squared Euclidean distances or else Manhattan ones."""
        n, p = self.points.shape
        found, costs = np.empty((len(rows), k), np.int32), np.empty((len(rows), k))
        groups = (np.arange(n) if groups is None else groups[self.order]).astype(np.int32)
        limits = np.full(n, np.inf) if reach is None else _MARGIN * reach ** (1 + squared)
        bans = [
            np.asarray(part, np.int64)
            for part in (([], []) if banned is None else (banned.indptr, banned.indices))
        ]
        # A node whose first and last points lie in one run of a group holds only that group.
        runs, (starts, stops) = np.cumsum(np.diff(groups, prepend=0) != 0), self.ranges.T
        node_groups = np.where(runs[starts] == runs[stops - 1], groups[starts], -1)
        tree = self.points, self.order, self.ranges, self.boxes, node_groups
        positions = np.argsort(self.order)[rows]

        def search(slots: Ints) -> None:
            """Fill the rows ``slots`` of the result."""
            _search(*tree, squared, groups, *bans, limits, reach is not None, positions, slots, found, costs)

        # Neighbouring searches share their cache lines, and Ctrl-C is heard between batches.
        batches = np.array_split(np.argsort(positions), 1 + len(rows) * p * p // 80_000)
        # Searches that shrink a shared reach stay on one thread, so that they are repeatable.
        list((thread_map if reach is None else map)(search, batches))
        return found, costs


@kernel
def _split_nodes(points: Floats, order: Ints, ranges: Ints, boxes: Floats) -> None:
    """Sort ``points`` and ``order`` into tree order, and fill in the range and the box of every node."""
    p = points.shape[1]
    ranges[1, 1] = len(points)
    for node in range(1, len(ranges)):
        start, stop = ranges[node, 0], ranges[node, 1]
        axis, widest = 0, -1.0
        for c in range(p):
            low = high = points[start, c]
            for i in range(start, stop):
                low, high = min(low, points[i, c]), max(high, points[i, c])
            boxes[node, 0, c], boxes[node, 1, c] = low, high
            if high - low > widest:
                axis, widest = c, high - low
        if 2 * node >= len(ranges):
            continue
        middle = (start + stop) // 2
        ranges[2 * node, 0], ranges[2 * node, 1] = start, middle
        ranges[2 * node + 1, 0], ranges[2 * node + 1, 1] = middle, stop
        left, right, state = start + 0, stop - 1, node
        while left < right:  # quickselect, with scattered pivots so that patterned data stays linear
            state = (state * 48271 + 1) % 2147483647
            pivot = points[left + state % (right - left + 1), axis]
            i, j = left, right
            while i <= j:
                while points[i, axis] < pivot:
                    i += 1
                while points[j, axis] > pivot:
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    for c in range(p):
                        points[i, c], points[j, c] = points[j, c], points[i, c]
                    i, j = i + 1, j - 1
            if j < middle:
                left = i
            if middle < i:
                right = j


@vector_kernel
def _search(
    points: Floats,
    order: Ints,
    ranges: Ints,
    boxes: Floats,
    node_groups: Ints,
    squared: bool,
    groups: Ints,
    banned_starts: Ints,
    banned: Ints,
    reach: Floats,
    shrink: bool,
    positions: Ints,
    slots: Ints,
    found: Ints,
    costs: Floats,
) -> None:
    """Fill the rows ``slots`` of ``found`` and ``costs``, for the points at those rows' tree ``positions``.

    A cost is a squared Euclidean or a Manhattan distance, and is at most ``reach`` of the asker's group.
    With ``shrink``, that reach falls to just above the least cost that any member has found.
    """
    p, k, first_leaf = points.shape[1], found.shape[1], len(ranges) // 2
    stack, floors = np.empty(64, np.int64), np.empty(64)
    for slot in slots.astype(np.uint64):
        i = np.uint64(positions[slot])
        group = groups[i]
        bound, stack[0], floors[0], depth = reach[group], 1, 0.0, 1
        found[slot], costs[slot], n_found = 0, np.inf, 0
        while depth:
            depth -= 1
            node = stack[depth]
            if floors[depth] >= bound or node_groups[node] == group:
                continue
            if node < first_leaf:
                left = right = 0.0
                for c in range(p):
                    x = points[i, c]
                    to_left = max(boxes[2 * node, 0, c] - x, x - boxes[2 * node, 1, c], 0.0)
                    to_right = max(boxes[2 * node + 1, 0, c] - x, x - boxes[2 * node + 1, 1, c], 0.0)
                    left += to_left * to_left if squared else to_left
                    right += to_right * to_right if squared else to_right
                near = 2 * node + (right < left)
                stack[depth], floors[depth] = near ^ 1, max(left, right)
                stack[depth + 1], floors[depth + 1] = near, min(left, right)
                depth += 2
                continue
            for j in range(np.uint64(ranges[node, 0]), np.uint64(ranges[node, 1])):
                cost = 0.0
                for c in range(p):
                    step = points[i, c] - points[j, c]
                    cost += step * step if squared else abs(step)
                if cost >= bound or groups[j] == group:
                    continue
                if len(banned) and order[j] in banned[banned_starts[order[i]] : banned_starts[order[i] + 1]]:
                    continue
                place, n_found = min(n_found, k - 1), n_found + 1
                while place > 0 and costs[slot, place - 1] > cost:
                    costs[slot, place], found[slot, place] = costs[slot, place - 1], found[slot, place - 1]
                    place -= 1
                costs[slot, place], found[slot, place] = cost, order[j]
                bound = min(bound, costs[slot, k - 1])
        if shrink:
            reach[group] = min(reach[group], _MARGIN * costs[slot, 0])
