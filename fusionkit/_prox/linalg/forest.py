"""Carry a residual along the heaviest spanning forest of a block, which needs no linear solve."""

import numpy as np

from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask


class Forest:
    """The maximum spanning forest, by their radii, of a block's edges, or of those that are ``allowed``.

    Its edges are listed from the leaves inward: each comes after all that hang from its child.
    """

    def __init__(self, block: Block, n_nodes: int, allowed: Mask | None = None) -> None:
        """Find the spanning forest of greatest radii among the ``allowed`` edges, by Boruvka's method."""
        chosen, labels = np.zeros(len(block.edges), bool), np.arange(n_nodes, dtype=np.int32)
        exits = np.flatnonzero(~chosen if allowed is None else allowed)
        while len(exits):
            best = np.full(n_nodes, -1)
            exits = exits[: _heaviest_exits(block.edges, block.radii, labels, exits, best)]
            chosen[best[best >= 0]] = True
            labels = label_components(n_nodes, block.edges, chosen)
        self._mode, self.trees = block.mode, Partition((labels, None))
        self.edges, self.children, self.parents = np.empty((3, np.count_nonzero(chosen)), np.intp)
        degrees, sums = np.zeros((2, n_nodes), np.intp)
        _peel(block.edges, chosen, degrees, sums, self.edges, self.children, self.parents)
        #: The sign of a dual that carries flow out of the child.
        self.signs = np.where(block.edges[self.edges, 0] == self.children, 1.0, -1.0)[:, None]

    def flows(self, rows: Floats) -> Floats:
        """Return the duals ``z`` on the forest with ``D' z = rows``, which must sum to 0 in each tree."""
        totals = np.array(rows, order="C")
        _add_to_parents(self.children, self.parents, totals)
        return self.signs * totals[self.children]

    def route(self, residual: Floats, dual: Floats) -> Floats:
        """Return each tree's mean of ``residual``, and add to ``dual`` the flow that carries the rest."""
        rows = unfold(residual, self._mode)
        means = self.trees.expand(self.trees.mean(rows))
        dual[self.edges] += self.flows(rows - means)
        return fold(means, self._mode, residual.shape)


@kernel
def _heaviest_exits(edges: Ints, radii: Floats, labels: Ints, exits: Ints, best: Ints) -> int:
    """Set ``best`` to the heaviest edge that leaves each tree, and return how many edges leave one.

    This is a round of Boruvka's method. Those edges move to the front of ``exits``. The first of equal edges
    is best everywhere, so no cycle closes.
    """
    count = 0
    for edge in exits:
        if labels[edges[edge, 0]] != labels[edges[edge, 1]]:
            exits[count] = edge
            count += 1
            for end in range(2):
                tree = labels[edges[edge, end]]
                if best[tree] < 0 or radii[edge] > radii[best[tree]]:
                    best[tree] = edge
    return count


@kernel
def _peel(
    edges: Ints, chosen: Mask, degrees: Ints, sums: Ints, order: Ints, children: Ints, parents: Ints
) -> None:
    """Fill ``order``, ``children`` and ``parents`` with the chosen edges, taking off one leaf after another.

    The sum of the numbers of a leaf's edges names the one that it has.
    """
    count = 0
    for edge in range(len(edges)):
        for end in range(2 if chosen[edge] else 0):
            degrees[edges[edge, end]] += 1
            sums[edges[edge, end]] += edge
    for node in range(len(degrees)):
        leaf = node
        while leaf <= node and degrees[leaf] == 1:
            edge = sums[leaf]
            parent = edges[edge, 0] - leaf + edges[edge, 1]
            order[count], children[count], parents[count] = edge, leaf, parent
            degrees[leaf], degrees[parent], sums[parent] = 0, degrees[parent] - 1, sums[parent] - edge
            count, leaf = count + 1, parent


@kernel
def _add_to_parents(children: Ints, parents: Ints, totals: Floats) -> None:
    """Add each child's row of ``totals`` to its parent's, in order, so that each sums its subtree."""
    for step in range(len(children)):
        for k in range(totals.shape[1]):
            totals[parents[step], k] += totals[children[step], k]
