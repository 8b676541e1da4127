"""Reduce a tree to the forks that there is room to see."""

from typing import NamedTuple

import numpy as np

from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.plot._sides import MOST_BLOCKS, Side
from fusionkit.plot._tree import Tree

#: With this many points for each leaf a tree is drawn whole. Else a branch must be so many points wide.
_LEAF_POINTS, _BRANCH_POINTS = 4, 9


class Outline(NamedTuple):
    """Shapes of three (place, height) corners, and the node of the tree that each belongs to."""

    #: From a branch up to the fork above it, and across to that fork's middle.
    elbows: Floats
    elbow_nodes: Ints
    #: A branch with no fork to show, as wide as its leaves.
    wedges: Floats
    wedge_nodes: Ints


def outline(side: Side, points: float) -> Outline:
    """The forks of a side's tree between branches large enough to see along ``points`` of length.

    Merges at one height are one fork, since their order means nothing.
    """
    tree = side.tree
    assert tree is not None
    is_major = _is_major(tree, np.asarray(side.labels), points)
    n, root = tree.n_leaves, 2 * tree.n_leaves - 2
    heights = tree.heights

    def branches(node: int) -> list[int]:
        found: list[int] = []
        pending = [node] if node >= n else []
        while pending:
            for child in tree.children[pending.pop() - n]:
                if is_major[child]:
                    (pending if heights[child] == heights[node] else found).append(child)
        return found

    # Each stem runs from its top node, past any minor branches, down to a fork or a tip.
    stems: list[tuple[int, int, int]] = []
    pending = [(root, -1)]
    while pending:
        top, parent = pending.pop()
        foot = top
        while len(below := branches(foot)) == 1:
            foot = below[0]
        if heights[top] <= side.cut and 2 * tree.sizes[below].sum() < tree.sizes[top]:
            below = []  # a fork that parts few of a cluster's leaves would misstate its size
        pending += [(child, len(stems)) for child in below]
        stems.append((top, foot if below else top, parent))
    tops, feet, parents = np.array(stems).T
    is_tip = ~np.isin(np.arange(len(stems)), parents)
    places = tree.starts[tops] + (tree.sizes[tops] - 1) / 2
    for stem in np.flatnonzero(~is_tip)[::-1]:
        places[stem] = (places[parents == stem].min() + places[parents == stem].max()) / 2
    foot_heights, above = heights[feet], heights[feet[parents]]
    elbows = np.array([[places, foot_heights], [places, above], [places[parents], above]]).transpose(2, 0, 1)
    first, base = tree.starts[tops], np.zeros(len(stems))
    wedges = np.array(
        [[first, base], [places, foot_heights], [first + tree.sizes[tops] - 1, base]]
    ).transpose(2, 0, 1)
    is_wedge = is_tip & (tops >= n)
    return Outline(elbows[1:], tops[1:], wedges[is_wedge], tops[is_wedge])


def _is_major(tree: Tree, labels: Ints, points: float) -> Mask:
    """The nodes that are wide enough, or hold a whole cluster. ``labels`` are in leaf order."""
    n = tree.n_leaves
    is_major = tree.sizes >= (1 if points >= _LEAF_POINTS * n else _BRANCH_POINTS * n / points)
    if labels.max() < MOST_BLOCKS:
        is_major |= tree.sizes >= np.bincount(labels[:n])[labels[tree.starts]]
    return is_major
