"""Lock-free union-find. A parent precedes its child, so a root is its component's first node in any race."""

from numba import cuda

from fusionkit._cuda.runtime import kernel
from fusionkit._utils.types import Ints, Mask


@cuda.jit(device=True)
def _root(parents: Ints, node: int) -> int:
    """Return the root of the node's tree, and shorten the way there."""
    # Each write skips to an ancestor, and only a root is ever given a new tree, so no link is lost.
    while True:
        parent = parents[node]
        grandparent = parents[parent]
        if parent == grandparent:
            return parent
        parents[node] = grandparent
        node = grandparent


@kernel
def join_ends(edges: Ints, chosen: Mask, parents: Ints) -> None:
    """Put the ends of each chosen edge in one tree."""
    for edge in range(cuda.grid(1), len(edges), cuda.gridsize(1)):
        if chosen[edge]:
            i, j = _root(parents, edges[edge, 0]), _root(parents, edges[edge, 1])
            while i != j:
                i, j = max(i, j), min(i, j)
                found = cuda.atomic.cas(parents, i, i, j)
                i = j if found == i else found


@kernel
def find_roots(parents: Ints, roots: Ints) -> None:
    """Set ``roots`` to the root of each node's tree."""
    for node in range(cuda.grid(1), len(roots), cuda.gridsize(1)):
        roots[node] = _root(parents, node)
