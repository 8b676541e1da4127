"""Groups of nodes along chosen edges: connected components, and stars."""

import numpy as np

from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask


@kernel
def _label_components(edges: Ints, chosen: Mask, labels: Ints) -> None:
    """Fill ``labels`` with the component of each node along the chosen edges."""
    # Union-find in which a parent always precedes its child, so that one sweep numbers the components.
    for node in range(len(labels)):
        labels[node] = node
    for edge in range(len(edges)):
        if chosen[edge]:
            i, j = edges[edge, 0], edges[edge, 1]
            while labels[i] != labels[j]:
                if labels[i] < labels[j]:
                    i, j = j, i
                parent = labels[i]
                labels[i] = labels[j]
                if parent == i:
                    break
                i = parent
    count = 0
    for node in range(len(labels)):
        if labels[node] == node:
            labels[node] = count
            count += 1
        else:
            labels[node] = labels[labels[node]]


def label_components(n_nodes: int, edges: Ints, chosen: Mask) -> Ints:
    """Return the component of each node along the chosen edges, numbered in order of their first node."""
    labels = np.empty(n_nodes, np.int32)
    _label_components(edges, chosen, labels)
    return labels


@kernel
def _choose_roots(edges: Ints, chosen: Mask, roots: Ints) -> None:
    """Set ``roots`` to the centre of each node's star of chosen edges. A node in no star keeps -1."""
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        if chosen[edge] and roots[j] < 0 and (roots[i] < 0 or roots[i] == i):
            roots[i] = roots[j] = i
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        if chosen[edge] and (roots[i] < 0) != (roots[j] < 0):
            roots[i] = roots[j] = max(roots[i], roots[j])


def aggregate(n_nodes: int, edges: Ints, chosen: Mask) -> Ints:
    """Return a label for each node, such that each group is a star of chosen edges, or one node alone.

    A node that is left over joins a neighbour's star.
    """
    nodes, roots = np.arange(n_nodes, dtype=np.int32), np.full(n_nodes, -1, np.int32)
    _choose_roots(edges, chosen, roots)
    roots = np.where(roots < 0, nodes, roots)
    return (np.cumsum(roots == nodes, dtype=np.int32) - 1)[roots]


@kernel
def average_entries(rows: Floats, weights: Floats, edges: Ints, dual: Floats, bounds: Floats) -> None:
    """Average each column, in place, over the components of the edges whose dual there is within bounds."""
    n, width = rows.shape
    roots, open_columns = np.empty((n, width), np.uint32), np.empty(width + 1, np.uint32)
    for node in range(n):
        for k in range(width):
            roots[node, k] = node
    for edge in range(len(edges)):
        head, tail, count = np.uint32(edges[edge, 0]), np.uint32(edges[edge, 1]), np.uint32(0)
        for k in range(width):  # without a branch, which would often be guessed wrongly
            open_columns[count] = k
            count += np.uint32((abs(dual[edge, k]) < bounds[edge]) & (roots[head, k] != roots[tail, k]))
        for slot in range(count):
            i, j, k = head, tail, open_columns[slot]
            while roots[i, k] != roots[j, k]:
                if roots[i, k] < roots[j, k]:
                    i, j = j, i
                parent = roots[i, k]
                roots[i, k] = roots[j, k]
                if parent == i:
                    break
                i = parent
    sizes = np.zeros((n, width))
    for node in range(n):
        for k in range(width):
            root = roots[node, k] = roots[roots[node, k], k]
            sizes[root, k] += weights[node, k]
            rows[root, k] += weights[node, k] / sizes[root, k] * (rows[node, k] - rows[root, k])
    for node in range(n):
        for k in range(width):
            rows[node, k] = rows[roots[node, k], k]
