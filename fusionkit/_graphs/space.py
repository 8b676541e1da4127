"""The distinct rows of a data set, and the one search that every sparse graph is built from."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fusionkit._graphs import kdtree
from fusionkit._graphs.descent import Descent
from fusionkit._graphs.distances import BLOCK_ENTRIES, DistanceRows, Metric, distance_rows, nearest_in_blocks
from fusionkit._graphs.spreading import search_device, search_shards
from fusionkit._graphs.tiles import Tiles
from fusionkit._prox.devices import device_module
from fusionkit._utils.threads import thread_count, thread_map
from fusionkit._utils.types import Floats, Ints

#: With more distinct rows the exact search is slower (benchmarks/neighbors.py), so it is approximate...
EXACT_UP_TO_ROWS = 5000
#: ...unless they are complete and this narrow, when a k-d tree is as fast as descent, even on noise.
EXACT_UP_TO_COLUMNS = 10

_TREE_FROM_ROWS = 2000
_TILES_FROM_RATIO = 10  # rows per column; with fewer, the matrix product is all of the cost anyway
_SEARCHES_PER_CALL = 20_000  # Ctrl-C is heard between calls
_TIE = 1e-10
STRETCH = 1e-6
_ROUNDING = 8 * np.finfo(np.float64).eps


class Space:
    """Distinct rows ("sites") in an order that the caller's row order does not affect.

    Attributes
    ----------
    site_of : the site of each row.
    first_row : the first row at each site.
    unit : what distances here must be multiplied by to be in the caller's units.
    is_exact : whether ``nearest`` finds the very nearest, when asked for about ``n_neighbors``.
    """

    def __init__(self, points: Floats, metric: Metric = "euclidean", n_neighbors: int = 1) -> None:
        self.metric = "cityblock" if metric == "manhattan" else metric
        self.unit = 1.0
        self.first_row, self.site_of = distinct_rows(points)
        if metric == "precomputed":  # its columns move with its rows, so order by total distance
            order = np.lexsort((self.first_row, np.sort(points, axis=1).sum(axis=1)[self.first_row]))
            self.first_row, self.site_of = self.first_row[order], np.argsort(order)[self.site_of]
            self.points = points[np.ix_(self.first_row, self.first_row)]
        else:
            self.points = points[self.first_row]
        self.n_sites = len(self.first_row)
        self._rounding = np.zeros(self.n_sites)
        self._uses_tree = self._uses_tiles = self._uses_gpu = False
        if self.metric in ("euclidean", "cityblock"):
            self.points, self.unit = _rescaled(self.points)
            self._rounding = _ROUNDING * np.sqrt(np.nansum(self.points**2, axis=1))
            if self.n_sites > _TREE_FROM_ROWS and not np.isnan(self.points).any():
                self._uses_tree = self.n_sites > 2.0 ** min(self.points.shape[1], 64)
                is_tall = self.n_sites > _TILES_FROM_RATIO * self.points.shape[1]
                self._uses_tiles = is_tall and not self._uses_tree and self.metric == "euclidean"
                is_on_gpu = search_device.get() == "cuda" and self.metric == "euclidean"
                self._uses_gpu = is_on_gpu and not self._is_narrow()
        # Descent measures some multiple of n_neighbors squared pairs for each row.
        self.is_exact = self.n_sites <= max(EXACT_UP_TO_ROWS, 4 * n_neighbors**2) or not self._suits_descent()

    def _suits_descent(self) -> bool:
        if self.metric in ("cosine", "correlation"):
            return bool(np.isfinite(self._directions).all())  # else the exact search names the fault
        return self.metric in ("euclidean", "cityblock") and not self._is_narrow() and not self._uses_gpu

    def _is_narrow(self) -> bool:
        return self._uses_tree and self.points.shape[1] <= EXACT_UP_TO_COLUMNS

    def break_ties(self) -> None:
        """Stretch each column by up to a millionth, the more the wider it is.

        Rows then tie only where columns are alike in spread, and no order, sign, shift or unit has a say.
        """
        if self.metric in ("euclidean", "cityblock"):
            centred = self.points - np.nanmedian(self.points, axis=0)
            spreads = np.nanmean(np.abs(centred), axis=0)
            self.points = centred * (1 + STRETCH * spreads / (spreads + (np.median(spreads) or 1.0)))
            for search in ("distances_from", "_tree", "_tiles", "_descent"):
                vars(self).pop(search, None)

    @cached_property
    def distances_from(self) -> DistanceRows:
        """Sites to their distances to all sites."""
        return distance_rows(self.points, self.metric)

    @cached_property
    def _tree(self) -> kdtree.KDTree:
        return kdtree.KDTree(self.points)

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles(self.points)

    @cached_property
    def _directions(self) -> Floats:
        """Rows whose squared Euclidean distances are the cosine or correlation distances of the sites."""
        rows = self.points - self.points.mean(axis=1, keepdims=True) * (self.metric == "correlation")
        with np.errstate(all="ignore"):
            return rows / (np.sqrt(2) * np.linalg.norm(rows, axis=1, keepdims=True))

    @cached_property
    def _descent(self) -> Descent:
        is_angle = self.metric in ("cosine", "correlation")
        return Descent(self._directions if is_angle else self.points, self.metric != "cityblock")

    def slack(self, sites: Ints, distances: Floats) -> Floats:
        """How far two distances from a site may differ and still be tied but for rounding."""
        return _TIE * distances + self._rounding[sites]

    def nearest(
        self,
        sites: Ints,
        k: int,
        groups: Ints | None = None,
        banned: sparse.csr_array | None = None,
        reach: Floats | None = None,
    ) -> tuple[Ints, Floats]:
        """The ``k`` nearest sites outside the group of each of ``sites``, and their rising distances.

        Each site is its own group by default, and the pairs in ``banned`` are skipped. A place that
        cannot be filled has an infinite distance. ``reach`` gives a distance per group and asks only
        for each group's closest pairs within it: other places may then be left unfilled.

        An approximate search may give fewer than ``k`` places: a few more than it was first asked for,
        and one with ``groups``.
        """
        if not self.is_exact and banned is None:
            return self._search_descent(sites, k, groups)
        module: Any = device_module("neighbors", search_device.get(), n_shards := search_shards.get())
        if n_shards and groups is banned is None and len(sites) == self.n_sites:
            return module.nearest_on_workers(self, sites, k, n_shards)
        if self._uses_gpu and banned is None:
            return module.nearest_on_gpu(self.points, sites, k, groups)
        if self._uses_tiles and banned is None:
            groups = np.arange(self.n_sites) if groups is None else groups
            limits = None if reach is None else 1.01 * reach**2
            found, squares = self._tiles.nearest(self.points[sites], k, (groups[sites], groups), limits)
            return found, np.sqrt(squares)
        if self._uses_tree:
            return self._search_tree(sites, k, groups, banned, reach)
        height = min(max(32, BLOCK_ENTRIES // self.n_sites), max(128, self.points.shape[1]))
        return nearest_in_blocks(self.distances_from, sites, k, height, groups, banned)

    def _search_descent(self, sites: Ints, k: int, groups: Ints | None) -> tuple[Ints, Floats]:
        descent = self._descent
        found, costs = (
            descent.neighbors(sites, k) if groups is None else descent.nearest_outside(sites, groups)
        )
        return found[:, :k], np.sqrt(costs[:, :k]) if self.metric == "euclidean" else costs[:, :k]

    def _search_tree(
        self, sites: Ints, k: int, groups: Ints | None, banned: sparse.csr_array | None, reach: Floats | None
    ) -> tuple[Ints, Floats]:
        found, distances = np.zeros((len(sites), k), np.int32), np.full((len(sites), k), np.inf)
        tree, squared = self._tree, self.metric == "euclidean"
        groups = np.arange(self.n_sites, dtype=np.int32) if groups is None else groups[tree.order]
        groups = groups.astype(np.int32, copy=False)
        limits = np.full(groups.max() + 1, np.inf) if reach is None else 1.01 * reach ** (1 + squared)
        bans = ([], []) if banned is None else (banned.indptr, banned.indices)
        shared = (tree.points, tree.order, tree.ranges, tree.boxes, squared, groups, tree.node_groups(groups))
        shared += (*(np.asarray(part, np.int64) for part in bans), limits, reach is not None)
        slots = np.argsort(tree.position[sites])  # neighbouring searches share their cache lines
        askers = tree.position[sites[slots]]

        def run(start: int) -> None:
            part = slice(start, start + size)
            kdtree.search(*shared, askers[part], slots[part], found, distances)

        size = max(64, _SEARCHES_PER_CALL * 4 // max(4, self.points.shape[1] ** 2))
        # Searches that shrink a shared reach stay on one thread, so that they are repeatable.
        width = thread_count() if reach is None else 1
        starts = range(0, len(sites), size)
        for batch in range(0, len(starts), width):
            thread_map(run, starts[batch : batch + width])
        return found, np.sqrt(distances, out=distances) if squared else distances


def distinct_rows(points: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct value in lexicographic order, and each row's place in that list."""
    order = np.argsort(points[:, 0])
    leading = points[order, 0]
    if np.all(leading[1:] > leading[:-1]):
        site_of = np.empty_like(order)
        site_of[order] = np.arange(len(order))
        return order, site_of
    # Bytes that sort as the numbers do, with one pattern for NaN and one for zero.
    bits = np.where(np.isnan(points), np.inf, points + 0.0).view(np.int64)
    keys = np.ascontiguousarray(bits ^ ((bits >> 63) | np.iinfo(np.int64).min), ">i8")
    _, first_row, site_of = np.unique(keys.view(f"V{keys.shape[1] * 8}")[:, 0], True, True)
    return first_row, site_of


def first_copies(rows: Floats) -> Ints:
    """The first row equal to each row. Results indexed by it cannot differ by round-off between copies."""
    first_row, site_of = distinct_rows(rows)
    return first_row[site_of]


def _rescaled(points: Floats) -> tuple[Floats, float]:
    """Drop constant columns and divide by a power of two, exactly, so that squares stay in range."""
    varies = np.fmax.reduce(points, axis=0) > np.fmin.reduce(points, axis=0)
    if not varies.any():
        return np.zeros((len(points), 1)), 1.0
    points = points if varies.all() else points[:, varies]
    sizes = np.fmax.reduce(np.abs(points), axis=1)
    sizes = sizes[sizes > 0]
    exponent = int(np.frexp(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])[1]) - 1
    with np.errstate(over="ignore"):
        points = np.ldexp(points, -exponent, order="C")
    return np.clip(points, -1e145, 1e145, out=points), 2.0**exponent
