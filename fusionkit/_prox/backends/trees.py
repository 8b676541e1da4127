"""The exact solution on a forest, by dynamic programming, where each column is a fused lasso of its own.

The derivative of a subtree's least cost in the value u of its top node is piecewise linear:

    g(u) = weight * (u - target) + sum over children of clip(g_child(u), -radius, radius)

Clipping removes knots at both ends, and adds one at each. So the knots are kept in two skew heaps, one for
each end, and a column takes time n log n. A child then takes its parent's value, clipped to its two knots.

References
----------
- After Johnson (2013) for a chain, and Kolmogorov, Pock and Rolinek (2016) for a tree.
"""

import numpy as np

from fusionkit._prox.backends.base import Backend
from fusionkit._prox.block import unfold
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.problem import ProxProblem
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints

#: On a forest of fewer edges, iterating is quicker than setting up the dynamic programme.
_LEAST_EDGES = 200


def is_like_forest(problem: ProxProblem, share: float = 0.0) -> bool:
    """Return whether the penalty is one large, plain graph with at most ``share`` of its edges surplus.

    An edge is surplus if it is left out of a spanning forest.
    """
    block = problem.blocks[0]
    m, n = len(block.edges), problem.shape[block.mode]
    is_plain = len(problem.blocks) == 1 and block.anchors is None and block.scale is None
    if not is_plain or m < _LEAST_EDGES or (1 - share) * m >= n:
        return False
    n_trees = int(label_components(n, block.edges, np.ones(m, bool)).max()) + 1
    return m - (n - n_trees) <= share * m


class TreeProgram(Backend):
    """Dynamic programming on a forest. Its one iteration is exact but for rounding, and needs no start."""

    max_iter = stride = 1

    def advance(self, limit: int) -> int:
        """Set the duals to the optimal ones, column by column, and return 1."""
        (block,), shape = self.problem.blocks, self.problem.shape
        n, (dual,) = shape[block.mode], self.duals
        forest, weights = Forest(block, n), unfold(np.broadcast_to(self.problem.weights, shape), block.mode)
        # One more node is the parent of the roots, by edges of radius zero.
        parents, radii = np.full(n, n), np.zeros(n)
        parents[forest.children], radii[forest.children] = forest.parents, block.radii[forest.edges]
        order = np.concatenate([forest.children, np.flatnonzero(parents == n)])
        for k, (target, node_weights) in enumerate(
            zip(block.rows(self.problem.target).T, weights.T, strict=True)
        ):
            # No flow reaches this, and a larger radius would only drown the data in rounding.
            bounds = np.minimum(radii, 2 * np.ptp(target) * node_weights.sum())
            arguments = order, parents, bounds, target.copy(), node_weights.copy()
            knots, flows = np.zeros((3, 2 * n)), np.zeros(n + 1)
            links, tops = np.full((2, 2 * n + 1, 2), -1), np.full((2, n + 1), -1)
            _find_knots(*arguments, knots[:2], knots[2], links, tops, flows)
            flows.fill(0)
            _find_flows(*arguments, knots[0], np.zeros(n + 1), flows)
            dual[forest.edges, k] = forest.signs[:, 0] * flows[forest.children]
        return 1


@kernel
def _meld(places: Floats, links: Ints, side: int, first: int, second: int) -> int:
    """Return the top of the union of two skew heaps, with the least place on top. An empty heap is -1."""
    head = tail = links.shape[1] - 1
    while first >= 0 and second >= 0:
        if places[side, second] < places[side, first]:
            first, second = second, first
        links[side, tail, 0], tail, first = first, first, links[side, first, 1]
        links[side, tail, 1] = links[side, tail, 0]
    links[side, tail, 0] = first if first >= 0 else second
    return links[side, head, 0]  # type: ignore[no-any-return]


@kernel
def _find_knots(
    order: Ints,
    parents: Ints,
    radii: Floats,
    target: Floats,
    weights: Floats,
    places: Floats,
    bends: Floats,
    links: Ints,
    tops: Ints,
    pulls: Floats,
) -> None:
    """Set ``places[2i]`` and ``places[2i + 1]`` to where node i's g is minus and plus its radius.

    Side 1 of the heaps is a mirror image. A knot that leaves one heap loses its bend, so it does no harm in
    the other.
    """
    for node in order:
        parent = parents[node]
        for side in range(2):
            sign, top, slope = 1 - 2 * side, tops[side, node], weights[node]
            level = sign * slope * target[node] + (pulls[node] - radii[node])
            while top >= 0 and slope * places[side, top] < level:
                slope, level = slope + sign * bends[top], level + sign * bends[top] * places[side, top]
                bends[top] = 0
                top = _meld(places, links, side, links[side, top, 0], links[side, top, 1])
            knot, slope = 2 * node + side, slope if slope > weights[node] else weights[node]
            tops[side, node], bends[knot] = top, sign * slope
            places[side, knot], places[1 - side, knot] = level / slope, -level / slope
        for side in range(2):
            top = tops[side, node]
            for knot in range(2 * node, 2 * node + 2):
                top = _meld(places, links, side, top, knot)
            tops[side, parent] = _meld(places, links, side, tops[side, parent], top)
        pulls[parent] += radii[node]


@kernel
def _find_flows(
    order: Ints,
    parents: Ints,
    radii: Floats,
    target: Floats,
    weights: Floats,
    places: Floats,
    values: Floats,
    flows: Floats,
) -> None:
    """Fill ``values`` with the solution, and ``flows`` with the flow from each node to its parent.

    Where the two differ the flow is the radius, whatever the rounding.
    """
    for step in range(len(order) - 1, -1, -1):
        node = order[step]
        values[node] = min(max(values[parents[node]], places[2 * node]), places[2 * node + 1])
    for node in order:
        parent, flow = parents[node], flows[node] + weights[node] * (target[node] - values[node])
        if values[node] != values[parent]:
            flow = radii[node] if values[node] > values[parent] else -radii[node]
        flows[node] = min(max(flow, -radii[node]), radii[node])
        flows[parent] += flows[node]
