"""The distinct rows of a table, and the one entry to every search for their neighbours."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fusionkit._graphs.descent import Descent
from fusionkit._graphs.distances import BLOCK_ENTRIES, DistanceRows, Metric, distance_rows, nearest_in_blocks
from fusionkit._graphs.kdtree import KDTree
from fusionkit._prox.devices import device_module
from fusionkit._utils.sparse_table import LARGE_CELLS, SparseTable, slabs
from fusionkit._utils.types import Device, Floats, Ints

#: With more distinct rows the exact search takes over twice as long (benchmarks/neighbors.py), so it is
#: approximate...
EXACT_UP_TO_ROWS = 5000
#: ...unless they are complete and this narrow, when a k-d tree is as fast as descent, even on noise.
EXACT_UP_TO_COLUMNS = 10
#: Fewer rows are searched too quickly to repay compiling the tree, or sending them to a GPU.
_TREE_FROM_ROWS = 2000
#: Distances that differ by less than this share of their length are tied.
_TIE = 1e-10
#: The most by which ``break_ties`` stretches a column.
STRETCH = 1e-6

_hardware: ContextVar[tuple[Device, int | None]] = ContextVar("hardware", default=("cpu", None))


@contextmanager
def spread_searches(n_shards: int | None, device: Device) -> Iterator[None]:
    """Run the searches of every graph that is built meanwhile in ``n_shards`` tasks, or on ``device``."""
    token = _hardware.set((device, n_shards))
    try:
        yield
    finally:
        _hardware.reset(token)


class Space:
    """Distinct rows ("sites") in an order that the caller's row order does not affect.

    With ``as_given``, every row is a site in its own place, and every search is exact.

    Attributes
    ----------
    site_of : the site of each row.
    first_row : the first row at each site.
    unit : what distances here must be multiplied by to be in the caller's units.
    is_exact : whether ``nearest`` finds the very nearest, when asked for about ``n_neighbors``.
    """

    first_row: Ints
    site_of: Ints

    def __init__(
        self, points: Floats, metric: Metric = "euclidean", n_neighbors: int = 1, *, as_given: bool = False
    ) -> None:
        """Find the distinct rows, unless ``as_given``, and choose how to search for their neighbours."""
        self.metric = "cityblock" if metric == "manhattan" else metric
        every = np.arange(len(points))
        self.first_row, self.site_of = (every, every) if as_given else distinct_rows(points)
        self.points, self.unit, self.n_sites = points[self.first_row], 1.0, len(self.first_row)
        self._rounding, self._uses_tree, self._uses_gpu = np.zeros(self.n_sites), False, False
        if metric == "precomputed":  # its columns move with its rows, so order by total distance
            order = np.lexsort((self.first_row, np.sort(self.points, axis=1).sum(axis=1)))
            self.first_row, self.site_of = self.first_row[order], np.argsort(order)[self.site_of]
            self.points = points[np.ix_(self.first_row, self.first_row)]
        if suits_descent := self.metric in ("euclidean", "cityblock"):
            self.points, self.unit = _rescaled(self.points)
            self._rounding = 8 * np.finfo(float).eps * np.sqrt(np.nansum(self.points**2, axis=1))
            if self.n_sites > _TREE_FROM_ROWS and not np.isnan(self.points).any():
                self._uses_tree = self.points.shape[1] <= EXACT_UP_TO_COLUMNS
                self._uses_gpu = _hardware.get()[0] == "cuda" and metric == "euclidean"
                suits_descent = not (self._uses_tree or self._uses_gpu)
        elif metric in ("cosine", "correlation"):  # the exact search names a row that has no direction
            suits_descent = bool(np.isfinite(self._directions).all())
        # Descent measures some multiple of n_neighbors squared pairs for each row.
        self.is_exact = (
            as_given or self.n_sites <= max(EXACT_UP_TO_ROWS, 4 * n_neighbors**2) or not suits_descent
        )

    def break_ties(self) -> None:
        """Stretch each column by up to a millionth, the more the wider it is, so that few distances tie.

        Rows then tie only where columns are alike in spread, and no order, sign, shift or unit affects the
        result.
        """
        if self.metric in ("euclidean", "cityblock"):
            centred = self.points - np.nanmedian(self.points, axis=0)
            spreads = np.nanmean(np.abs(centred), axis=0)
            self.points = centred * (1 + STRETCH * spreads / (spreads + (np.median(spreads) or 1.0)))
            for search in ("distances_from", "_tree", "_descent"):
                vars(self).pop(search, None)

    @cached_property
    def distances_from(self) -> DistanceRows:
        """The function that gives the distances from some sites to all sites."""
        return distance_rows(self.points, self.metric)

    @cached_property
    def _tree(self) -> KDTree:
        """The k-d tree of the sites."""
        return KDTree(self.points)

    @cached_property
    def _directions(self) -> Floats:
        """Rows whose squared Euclidean distances are the cosine or correlation distances of the sites."""
        rows = self.points - self.points.mean(axis=1, keepdims=True) * (self.metric == "correlation")
        with np.errstate(all="ignore"):
            return rows / (np.sqrt(2) * np.linalg.norm(rows, axis=1, keepdims=True))

    @cached_property
    def _descent(self) -> Descent:
        """The approximate search among the sites."""
        is_angle = self.metric in ("cosine", "correlation")
        return Descent(self._directions if is_angle else self.points, self.metric != "cityblock")

    def slack(self, sites: Ints, distances: Floats) -> Floats:
        """Return the tolerance within which a distance from each of ``sites`` ties with the given one."""
        return _TIE * distances + self._rounding[sites]

    def nearest(
        self,
        sites: Ints,
        k: int,
        groups: Ints | None = None,
        banned: sparse.csr_array | None = None,
        reach: Floats | None = None,
    ) -> tuple[Ints, Floats]:
        """Return the ``k`` nearest sites outside the group of each of ``sites``, and their rising distances.

        Each site is its own group by default, and the pairs in ``banned`` are skipped. A place that
        cannot be filled has an infinite distance. ``reach`` gives a distance per group and asks only
        for each group's closest pairs within it: other places may then be left unfilled.

        An approximate search may give fewer than ``k`` places: a few more than it was first asked for,
        and one with ``groups``.
        """
        n_shards = _hardware.get()[1]
        hardware: Any = device_module("neighbors", "cuda" if self._uses_gpu else "cpu", n_shards)
        height = min(max(32, BLOCK_ENTRIES // self.n_sites), max(128, self.points.shape[1]))
        if not self.is_exact and banned is None:
            found, costs = self._descent.nearest(sites, k, groups)
        elif n_shards and groups is banned is None and len(sites) == self.n_sites:
            return hardware.nearest_on_workers(self, sites, k, n_shards, 1 if self._uses_tree else height)
        elif self._uses_tree:
            found, costs = self._tree.nearest(sites, k, self.metric == "euclidean", groups, banned, reach)
        elif self._uses_gpu and banned is None:
            return hardware.nearest_on_gpu(self.points, sites, k, groups)
        else:
            return nearest_in_blocks(self.distances_from, sites, k, height, groups, banned)
        return found, np.sqrt(costs, out=costs) if self.metric == "euclidean" else costs


def distinct_rows(points: Floats) -> tuple[Ints, Ints]:
    """Return the first index of each distinct row, in lexicographic order, and each row's place there."""
    if isinstance(points, SparseTable):
        return _distinct_by_slabs(slabs(points, 1), len(points))
    order = np.argsort(points[:, 0])
    leading = points[order, 0]
    if np.all(leading[1:] > leading[:-1]):
        return order, np.argsort(order)
    if (n_slabs := min(points.size // LARGE_CELLS, points.shape[1])) > 1:
        return _distinct_by_slabs(np.array_split(points, n_slabs, axis=1), len(points))
    # Bytes that sort as the numbers do, with one pattern for NaN and one for zero.
    bits = np.where(np.isnan(points), np.inf, points + 0.0).view(np.int64)
    keys = np.ascontiguousarray(bits ^ ((bits >> 63) | np.iinfo(np.int64).min), ">i8")
    _, first_row, site_of = np.unique(keys.view(f"V{keys.shape[1] * 8}")[:, 0], True, True)
    return first_row, site_of


def _distinct_by_slabs(runs_of_columns: Iterable[Floats], n_rows: int) -> tuple[Ints, Ints]:
    """Return ``distinct_rows`` of a large table, by breaking ties with one run of columns after another."""
    ranks, tied = np.zeros(n_rows, int), np.arange(n_rows)
    for columns in runs_of_columns:
        finer = np.zeros_like(ranks)
        finer[tied] = distinct_rows(columns[tied])[1]
        _, firsts, ranks, counts = np.unique(ranks * len(ranks) + finer, True, True, True)
        if not len(tied := np.flatnonzero(counts[ranks] > 1)):
            break
    return firsts, ranks


def first_copies(rows: Floats) -> Ints:
    """Return the position of the first row that equals each row."""
    first_row, site_of = distinct_rows(rows)
    return first_row[site_of]


def on_distinct_rows(transform: Callable[[Floats], Floats], rows: Floats) -> Floats:
    """Return a row of ``transform`` for each of ``rows``, computed on the distinct ones in sorted order.

    So neither copies nor the order of the rows affect the result, and copies stay equal to the last bit.
    """
    first_row, site_of = distinct_rows(rows)
    return transform(rows[first_row])[site_of]


def _rescaled(points: Floats) -> tuple[Floats, float]:
    """Return the columns that vary, divided by a power of two that keeps squares in range, and that power."""
    varies = np.fmax.reduce(points, axis=0) > np.fmin.reduce(points, axis=0)
    if not varies.any():
        return np.zeros((len(points), 1)), 1.0
    points = points.compress(varies, 1)
    sizes = np.fmax.reduce(np.abs(points), axis=1)
    exponent = int(np.frexp(np.quantile(sizes[sizes > 0], 0.5, method="higher"))[1]) - 1
    with np.errstate(over="ignore"):
        return np.ldexp(points, -exponent, order="C").clip(-1e145, 1e145), 2.0**exponent
