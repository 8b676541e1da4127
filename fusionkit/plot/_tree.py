"""Lay a binary tree out and draw it, without recursion, so that any depth will do."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from scipy.cluster.hierarchy import DisjointSet

from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.plot._style import add_lines, cluster_colors, ink


class Tree(NamedTuple):
    """A binary tree as a row of leaves, which its forks part again and again. Forks count from the root."""

    #: The leaf at each place.
    order: Ints
    #: For each fork, the place of the first leaf of its second branch. The first k - 1 make k clusters.
    splits: Ints
    #: For each fork, the number of leaves below it.
    sizes: Ints


class Outline(NamedTuple):
    """The shapes that show a tree, each with three corners of (place, height)."""

    corners: Floats
    #: For each shape, the places of the first and the last leaf below it.
    spans: Ints
    #: A wedge stands for a subtree that is not drawn. Any other shape is the line from a branch to its fork.
    is_wedge: Mask


def tree_of_merges(n_leaves: int, pairs: Ints) -> Tree:
    """Return the tree that arises by joining, for each pair of leaves in turn, the branches that hold them.

    A pair that is already joined is skipped, and branches that no pair joins are joined last.
    """
    branches = DisjointSet(range(n_leaves))
    ends = {leaf: (leaf, leaf) for leaf in range(n_leaves)}
    following, sizes = {}, []
    for one, other in chain(pairs.tolist(), ((0, leaf) for leaf in range(n_leaves))):
        (first, before), (after, last) = ends[branches[one]], ends[branches[other]]
        if branches.merge(one, other):
            ends[branches[one]] = (first, last)
            following[before] = after
            sizes.append(branches.subset_size(one))
    order = [ends[branches[0]][0]]
    while order[-1] in following:
        order.append(following[order[-1]])
    return Tree(np.array(order), np.argsort(order)[list(following.values())][::-1], np.array(sizes[::-1]))


def merges_of_linkage(linkage: Floats) -> Ints:
    """Return, for each row of one of SciPy's linkage matrices, a leaf of each of the branches it joins."""
    leaves = list(range(len(linkage) + 1))
    children = linkage[:, :2].astype(int)
    for child in children[:, 0]:
        leaves.append(leaves[child])
    return np.array(leaves)[children]


def outline_of(tree: Tree, heights: Floats, is_drawn: Mask) -> Outline:
    """Return the lines of the forks that are drawn, and a wedge for each subtree below them.

    ``heights`` and ``is_drawn`` have an entry for each fork. Those above a drawn fork must be drawn too.
    """
    edges = np.r_[0, np.sort(tree.splits[is_drawn]), len(tree.order)]
    hidden = np.zeros(len(tree.order))
    hidden[tree.splits] = heights * ~is_drawn
    shapes, starting, ending = [], {}, {}
    for start, stop, height in zip(edges, edges[1:], np.maximum.reduceat(hidden, edges[:-1]), strict=False):
        middle = (start + stop - 1) / 2
        starting[start] = ending[stop] = start, stop, middle, height
        if stop > start + 1:
            shapes.append([start, 0, middle, height, stop - 1, 0, start, stop - 1, True])
    for split, height in zip(tree.splits[is_drawn][::-1], heights[is_drawn][::-1], strict=True):
        left, right = ending[split], starting[split]
        middle = (left[2] + right[2]) / 2
        starting[left[0]] = ending[right[1]] = left[0], right[1], middle, height
        for start, stop, place, foot in (left, right):
            shapes.append([place, foot, place, height, middle, height, start, stop - 1, False])
    table = np.reshape(shapes, (-1, 9))
    return Outline(table[:, :6].reshape(-1, 3, 2), table[:, 6:8].astype(int), table[:, 8] > 0)


def draw_tree(ax: Axes, outline: Outline, labels: Ints | None, *, sideways: bool = False) -> None:
    """Draw a tree, with each branch that lies within one cluster in that cluster's colour.

    ``labels`` has the cluster of each leaf, in the order in which the leaves are drawn.
    """
    corners, spans, is_wedge = outline
    corners = corners[..., ::-1] if sideways else corners
    colors = np.tile(to_rgba(ink()), (len(spans), 1))
    if labels is not None:
        first_block, last_block = np.r_[0, np.cumsum(np.diff(labels) != 0)][spans.T]
        is_pure = first_block == last_block
        colors[is_pure] = cluster_colors(labels[spans[is_pure, 0]])
    add_lines(ax, corners[~is_wedge], colors[~is_wedge])
    ax.add_collection(PolyCollection(list(corners[is_wedge]), facecolors=colors[is_wedge], lw=0, alpha=0.6))
