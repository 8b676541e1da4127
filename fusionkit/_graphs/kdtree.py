"""A k-d tree that finds the nearest points outside the asker's own group.

The libraries' searches cannot skip a group, which a spanning tree needs in order to be subquadratic.
Node 0 is the root, node v has children 2v + 1 and 2v + 2, and the leaves are the second half.
"""

import numpy as np
from scipy import sparse

from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.threads import thread_map
from fusionkit._utils.types import Floats, Ints

#: Above the ratio of any two costs that are tied but for rounding.
_MARGIN = 1.01


class KDTree:
    """Points in tree order, with the range and bounding box of every node."""

    def __init__(self, points: Floats, leaf_size: int = 16) -> None:
        """Have scikit-learn build the tree, with at most ``leaf_size`` points in each leaf."""
        from sklearn import neighbors

        _, self.order, nodes, boxes = neighbors.KDTree(points, leaf_size // 2).get_arrays()
        self.points, self.boxes = points[self.order], np.stack(boxes, axis=1)
        self.ranges = np.column_stack([nodes["idx_start"], nodes["idx_end"]])

    def nearest(
        self,
        rows: Ints,
        k: int,
        squared: bool,
        groups: Ints | None,
        banned: sparse.csr_array | None,
        reach: Floats | None,
    ) -> tuple[Ints, Floats]:
        """Return the ``k`` nearest points outside the group of each of ``rows``, and their rising distances.

        These are squared Euclidean or else Manhattan. ``Space.nearest`` explains the other arguments.
        """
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
            """Write the neighbours of one batch of rows into their ``slots`` of the result."""
            _search(*tree, squared, groups, *bans, limits, reach is not None, positions, slots, found, costs)

        # Neighbouring searches share their cache lines, and Ctrl-C is heard between batches.
        batches = np.array_split(np.argsort(positions), 1 + len(rows) * p * p // 80_000)
        # Searches that shrink a shared reach stay on one thread, so that they are repeatable.
        list((thread_map if reach is None else map)(search, batches))
        return found, costs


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
    """Write the nearest points of other groups, and their costs, into the rows ``slots`` of the result.

    Row s is for the point at ``positions[s]`` in the tree's order.
    A cost is a squared Euclidean or a Manhattan distance, and is at most ``reach`` of the asker's group.
    With ``shrink``, that reach falls to just above the least cost that any member has found.
    """
    p, k, first_leaf = points.shape[1], found.shape[1], len(ranges) // 2
    stack, floors = np.empty(64, np.int64), np.empty(64)
    for slot in slots.astype(np.uint64):
        i = np.uint64(positions[slot])
        group = groups[i]
        bound, stack[0], floors[0], depth = reach[group], 0, 0.0, 1
        found[slot], costs[slot], n_found = 0, np.inf, 0
        while depth:
            depth -= 1
            node = stack[depth]
            if floors[depth] >= bound or node_groups[node] == group:
                continue
            if node < first_leaf:
                child, left, right = 2 * node + 1, 0.0, 0.0
                for c in range(p):
                    x = points[i, c]
                    to_left = max(boxes[child, 0, c] - x, x - boxes[child, 1, c], 0.0)
                    to_right = max(boxes[child + 1, 0, c] - x, x - boxes[child + 1, 1, c], 0.0)
                    left += to_left * to_left if squared else to_left
                    right += to_right * to_right if squared else to_right
                stack[depth], floors[depth] = child + (left <= right), max(left, right)
                stack[depth + 1], floors[depth + 1] = child + (right < left), min(left, right)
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
