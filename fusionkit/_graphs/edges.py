"""Which sites are joined: nearest neighbours and spanning trees, with ties kept."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from fusionkit._graphs.graph import component_labels
from fusionkit._graphs.space import STRETCH, Space
from fusionkit._utils.types import Floats, Ints, Mask

#: A larger tie for the last place among a row's neighbours is left out whole.
_MAX_TIED = 64


class Links(NamedTuple):
    """Pairs of sites and their distances."""

    heads: Ints
    tails: Ints
    lengths: Floats

    def take(self, which: Ints | Mask) -> "Links":
        """Return the links that ``which`` selects."""
        return Links(*(column[which] for column in self))

    def renamed(self, names: Ints) -> "Links":
        """Return the same links, with each end i called ``names[i]``."""
        return Links(names[self.heads], names[self.tails], self.lengths)

    def upper(self, n_sites: int, values: Floats) -> sparse.coo_array:
        """Return the upper triangle, in sorted order, that has the sum of each pair's ``values``."""
        ends = np.minimum(self.heads, self.tails), np.maximum(self.heads, self.tails)
        return sparse.csr_array((values, ends), shape=(n_sites, n_sites)).tocoo()

    def undirected(self, n_sites: int) -> tuple["Links", Floats]:
        """Return each pair once, from its lower end and in sorted order, and how often it is listed."""
        # SciPy adds up a pair's entries faster than any sort finds them, and the imaginary part counts them.
        sums = self.upper(n_sites, self.lengths + 1j)
        return Links(sums.row, sums.col, sums.data.real / sums.data.imag), sums.data.imag

    def matrix(self, n_sites: int, values: Floats | None = None) -> sparse.csr_array:
        """Return the sparse matrix that has ``values``, or ones, at (head, tail)."""
        values = np.ones(len(self.heads)) if values is None else values
        return sparse.csr_array((values, np.array(self[:2], np.int32)), shape=(n_sites, n_sites))


NO_LINKS = Links(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


class Neighbors(NamedTuple):
    """Directed links from each site to its neighbours, and the (n, k) distances to the nearest k."""

    links: Links
    distances: Floats


def join(*parts: Links) -> Links:
    """Return the links of all ``parts``, one after another."""
    return Links(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def nearest_neighbors(space: Space, k: int) -> Neighbors:
    """Return each site's ``k`` nearest sites, and all that tie with the last of them.

    Choosing among tied sites would depend on how the data is laid out, so a tie too large to keep
    is left out whole.
    """
    if space.n_sites == 1:
        return Neighbors(NO_LINKS, np.zeros((1, 1)))
    return _nearest_with_ties(space, np.arange(space.n_sites, dtype=np.int32), min(k, space.n_sites - 1))


def untied_neighbors(space: Space, k: int) -> Neighbors:
    """Return each site's ``k`` nearest, less those that only ``break_ties`` has put ahead of the next one.

    A choice among equals links more groups by chance than it holds together. It is made only where the tie
    fills half of the list, as in the dense core of a lattice.
    """
    sites, k = np.arange(space.n_sites, dtype=np.int32), min(k, space.n_sites - 1)
    found, distances = space.nearest(sites, k + 1)
    clear = distances[:, :k] * (1 + 2 * STRETCH) < distances[:, k:]
    unbroken = distances[:, :k] + space.slack(sites, distances[:, k - 1])[:, None] >= distances[:, k:]
    kept = np.where(clear[:, k // 2, None], clear, ~unbroken)
    links = Links(np.repeat(sites, kept.sum(axis=1)), found[:, :k][kept], distances[:, :k][kept])
    return Neighbors(links, distances[:, :k])


def _nearest_with_ties(
    space: Space, sites: Ints, k: int, groups: Ints | None = None, banned: sparse.csr_array | None = None
) -> Neighbors:
    """Return the ``k`` nearest that ``Space.nearest`` finds for ``sites``, and all that tie with the last."""
    found, distances = space.nearest(sites, k + 1, groups, banned)
    radii = distances[:, k - 1]
    slack = space.slack(sites, radii)
    tied = distances[:, k] <= radii + slack
    links = Links(np.repeat(sites[~tied], k), found[~tied, :k].ravel(), distances[~tied, :k].ravel())
    if tied.any():
        more, lengths = space.nearest(sites[tied], k + _MAX_TIED + 1, groups, banned)
        kept = lengths <= (radii + slack)[tied, None]
        crowded = kept[:, -1].copy()
        kept[crowded] = lengths[crowded] < (radii - slack)[tied][crowded, None]
        links = join(links, Links(np.repeat(sites[tied], kept.sum(axis=1)), more[kept], lengths[kept]))
    return Neighbors(links, distances[:, :k])


def spanning_links(
    space: Space, neighbors: Neighbors, *, groups: Ints | None = None, used: Links = NO_LINKS
) -> Links:
    """Return the links that connect ``groups``, or single sites, by Boruvka's method, but no ``used`` pair.

    The result holds a minimum spanning forest, and the links that tie with one of its own.
    Most links are found among ``neighbors``, and the space is searched only where those may fall short.
    """
    n = space.n_sites
    groups = np.arange(n, dtype=np.int32) if groups is None else groups
    known, banned = neighbors.links, None
    if len(used.heads):
        banned = used.matrix(n) + used.matrix(n).T
        known = known.take(np.ravel(banned[known.heads, known.tails]) == 0) if len(known.heads) else known
    radii = neighbors.distances[:, -1]
    listed_within = radii - space.slack(np.arange(n), radii)
    chosen = [NO_LINKS]
    while groups.any():
        known = known.take(groups[known.heads] != groups[known.tails])
        exits = _shortest_exits(space, groups, known, listed_within, banned)
        if not len(exits.heads):
            break
        chosen.append(exits)
        groups = component_labels(groups.max() + 1, groups[exits.heads], groups[exits.tails])[groups]
    return join(*chosen).undirected(n)[0]


def _shortest_exits(
    space: Space, groups: Ints, known: Links, listed_within: Floats, banned: sparse.csr_array | None
) -> Links:
    """Return the shortest links out of each group. A group that holds most sites waits for the others."""
    sizes = np.bincount(groups)
    shortest = np.full(len(sizes), np.inf)
    np.minimum.at(shortest, groups[known.heads], known.lengths)
    shortest[2 * sizes > space.n_sites] = -np.inf

    def ties_shortest(sites: Ints, lengths: Floats) -> Mask:
        """Return which of these lengths from ``sites`` tie with the shortest way out of their groups."""
        return lengths - space.slack(sites, lengths) <= shortest[groups[sites]]

    unsure = np.flatnonzero(ties_shortest(np.arange(space.n_sites), listed_within))
    searched = NO_LINKS
    if len(unsure):
        found, distances = space.nearest(unsure, 1, groups, banned, np.maximum(shortest, 0))
        searched = Links(unsure, found[:, 0], distances[:, 0]).take(np.isfinite(distances[:, 0]))
        np.minimum.at(shortest, groups[searched.heads], searched.lengths)
        searched = searched.take(ties_shortest(searched.heads, searched.lengths))
        if space.is_exact:
            searched = join(searched, _nearest_with_ties(space, searched.heads, 1, groups, banned).links)
    return join(known.take(ties_shortest(known.heads, known.lengths)), searched)


def disjoint_trees(space: Space, neighbors: Neighbors, n_trees: int) -> Links:
    """Return the union of minimum spanning forests, each among the pairs that no earlier one used."""
    used = NO_LINKS
    for _ in range(n_trees):
        links = spanning_links(space, neighbors, used=used)
        if not len(links.heads):
            break
        # Ranks stand in for lengths, because SciPy drops an edge of length zero.
        order = np.argsort(links.lengths, kind="stable")
        links = links.take(order)
        ranks = minimum_spanning_tree(links.matrix(space.n_sites, np.arange(1.0, len(order) + 1))).data
        used = join(used, links.take(ranks.astype(np.int64) - 1))
    return used.undirected(space.n_sites)[0]


def neighbor_count(n_sites: int) -> int:
    """Return the default number of neighbours: ``2.25 * log2(n / 6)``, from 2 to 15."""
    return min(15, max(2, round(2.25 * math.log2(n_sites / 6))))
