"""Which sites are joined: nearest neighbours and spanning trees, with ties kept."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from fusionkit._graphs.graph import component_labels
from fusionkit._graphs.space import STRETCH, Space
from fusionkit._utils.compilation import kernel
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

    def undirected(self) -> "Links":
        """Return each pair once, from its lower end, and in sorted order."""
        heads, tails = np.minimum(self.heads, self.tails), np.maximum(self.heads, self.tails)
        firsts = np.unique(heads.astype(np.int64) << 32 | tails, return_index=True)[1]
        return Links(heads, tails, self.lengths).take(firsts)

    def matrix(self, n_sites: int, values: Floats | None = None) -> sparse.csr_array:
        """Return the sparse matrix that has ``values``, or ones, at (head, tail)."""
        values = np.ones(len(self.heads)) if values is None else values
        return sparse.csr_array((values, self[:2]), shape=(n_sites, n_sites))


NO_LINKS = Links(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


class Neighbors(NamedTuple):
    """The nearest sites of each site: those of site i are ``found[i, : counts[i]]``, at rising ``lengths``.

    There are ``k`` of them, unless distances tie.
    """

    found: Ints
    lengths: Floats
    counts: Ints
    k: int

    @property
    def distances(self) -> Floats:
        """The distances from each site to its k nearest."""
        return self.lengths[:, : self.k]

    def links(self, where: Mask | bool = True) -> Links:
        """Return the links from each site to its neighbours, or to those of ``found`` marked by ``where``."""
        places = np.nonzero((np.arange(self.found.shape[1]) < self.counts[:, None]) & where)
        return Links(places[0].astype(np.int32), self.found[places], self.lengths[places])


@kernel
def neighbor_pairs(found: Ints, lengths: Floats, counts: Ints) -> tuple[Ints, Ints, Floats, Mask]:
    """Return each pair of ``Neighbors`` once: its ends, its length, and whether each end lists the other."""
    heads, tails = np.empty(found.size, np.int32), np.empty(found.size, np.int32)
    distances, is_mutual, count = np.empty(found.size), np.empty(found.size, np.bool_), 0
    for site in range(len(found)):
        for place in range(counts[site]):
            other, lists_back = found[site, place], False
            for back in range(counts[other]):
                lists_back |= found[other, back] == site
            heads[count], tails[count], distances[count] = site, other, lengths[site, place]
            is_mutual[count] = lists_back
            count += (site < other) | (not lists_back)
    return heads[:count], tails[:count], distances[:count], is_mutual[:count]


def join(*parts: Links) -> Links:
    """Return the links of all ``parts``, one after another."""
    return Links(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def nearest_neighbors(space: Space, k: int) -> Neighbors:
    """Return each site's ``k`` nearest sites, and all that tie with the last of them.

    Choosing among tied sites would depend on how the data is laid out, so a tie too large to keep
    is left out whole.
    """
    if space.n_sites == 1:
        return Neighbors(np.zeros((1, 1), np.int32), np.zeros((1, 1)), np.zeros(1, int), 1)
    return _nearest_with_ties(space, np.arange(space.n_sites), min(k, space.n_sites - 1))


def untied_neighbors(space: Space, k: int) -> Neighbors:
    """Return each site's ``k`` nearest, less those that only ``break_ties`` has put ahead of the next one.

    A choice among equals links more groups by chance than it holds together. It is made only where the tie
    fills half of the list, as in the dense core of a lattice.
    """
    sites, k = np.arange(space.n_sites), min(k, space.n_sites - 1)
    found, lengths = space.nearest(sites, k + 1)
    n_clear = np.sum(lengths * (1 + 2 * STRETCH) < lengths[:, k:], axis=1)
    n_untied = np.sum(lengths + space.slack(sites, lengths[:, k - 1])[:, None] < lengths[:, k:], axis=1)
    return Neighbors(found, lengths, np.where(n_clear > k // 2, n_clear, n_untied), k)


def _nearest_with_ties(
    space: Space, sites: Ints, k: int, groups: Ints | None = None, banned: sparse.csr_array | None = None
) -> Neighbors:
    """Return the ``k`` nearest of each of ``sites`` outside its group, and all that tie with the last."""
    found, lengths = space.nearest(sites, k + 1, groups, banned)
    radii, counts = lengths[:, k - 1], np.full(len(sites), k)
    slack = space.slack(sites, radii)
    if (tied := lengths[:, k] <= radii + slack).any():
        more, further = space.nearest(sites[tied], k + _MAX_TIED + 1, groups, banned)
        is_within = further <= (radii + slack)[tied, None]
        counts[tied] = np.where(is_within[:, -1:], further < (radii - slack)[tied, None], is_within).sum(
            axis=1
        )
        width = max(counts.max(), k + 1)
        found, lengths = (np.pad(table, [(0, 0), (0, width - k - 1)]) for table in (found, lengths))
        found[tied], lengths[tied] = more[:, :width], further[:, :width]
    return Neighbors(found, lengths, counts, k)


def spanning_links(
    space: Space, neighbors: Neighbors, *, groups: Ints | None = None, used: Links = NO_LINKS
) -> Links:
    """Return the links that connect ``groups``, or single sites, by Boruvka's method, but no ``used`` pair.

    The result holds a minimum spanning forest, and the links that tie with one of its own.
    Most links are found among ``neighbors``, and the space is searched only where those may fall short.
    """
    n = space.n_sites
    groups = np.arange(n, dtype=np.int32) if groups is None else groups
    known, banned = neighbors.links(groups[neighbors.found] != groups[:, None]), None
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
    return join(*chosen).undirected()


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
            ties = _nearest_with_ties(space, searched.heads, 1, groups, banned).links()
            searched = join(searched, ties._replace(heads=searched.heads[ties.heads]))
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
    return used.undirected()


def neighbor_count(n_sites: int) -> int:
    """Return the default number of neighbours: ``2.25 * log2(n / 6)``, from 2 to 15."""
    return min(15, max(2, round(2.25 * math.log2(n_sites / 6))))
