"""An exact Euclidean search for rows too wide for a k-d tree.

Rows that are near on the leading principal axes form a tile. Distance on those axes is a lower bound, so far
tiles are skipped. One matrix product screens a pair of near tiles, and what passes is measured directly.
"""

from collections.abc import Iterator

import numpy as np

from fusionkit._graphs.kdtree import KDTree
from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats, Ints

_TILE_ROWS = 256
_AXES = 8
_SAMPLE = 500
_ROUNDING = 4 * np.finfo(np.float64).eps


class _Tiling:
    """Rows in tile order, with each tile's range and its box on the axes."""

    def __init__(self, rows: Floats, centre: Floats, axes: Floats) -> None:
        centred = rows - centre
        tree = KDTree(centred @ axes, _TILE_ROWS)
        first_tile, rounding = len(tree.ranges) // 2, _ROUNDING * (rows.shape[1] + 2)
        self.order, self.rows, self.starts = tree.order, rows[tree.order], tree.ranges[first_tile:, 0]
        self.tiles = [slice(*ends) for ends in tree.ranges[first_tile:].tolist()]
        norms = np.einsum("ij,ij->i", centred, centred)[tree.order]
        # Boxes are widened and norms shrunk by their rounding, so that both bounds stay lower ones.
        margins = rounding * np.sqrt(_AXES * np.maximum.reduceat(norms, self.starts))[:, None]
        self.lows, self.highs = tree.boxes[first_tile:, 0] - margins, tree.boxes[first_tile:, 1] + margins
        self.lifted = np.column_stack([centred[tree.order], np.ones(len(rows)), norms * (1 - rounding)])

    def facing(self, tile: slice) -> Floats:
        """A tile's rows, such that their product with ``lifted`` rows bounds their squared distances."""
        tile_rows = self.lifted[tile]
        return np.column_stack([-2 * tile_rows[:, :-2], tile_rows[:, -1], tile_rows[:, -2]])


class Tiles:
    """A search among ``points``, whose squares must not overflow."""

    def __init__(self, points: Floats) -> None:
        sample = points[:: 1 + len(points) // _SAMPLE]
        self._centre = np.median(sample, axis=0)
        self._axes = _leading_axes(sample - self._centre)
        self._sites = _Tiling(points, self._centre, self._axes)

    def nearest(
        self, rows: Floats, k: int, groups: tuple[Ints, Ints] | None = None, reach: Floats | None = None
    ) -> tuple[Ints, Floats]:
        """The ``k`` nearest points to each row, and their rising squared distances; infinite if unfilled.

        ``groups`` labels the rows and the points, and bars the pairs within a group. ``reach`` is a squared
        distance per group, which falls in place to just above the least that any member has found.
        """
        askers, sites = _Tiling(rows, self._centre, self._axes), self._sites
        row_groups, others = groups or (np.zeros(len(rows)), np.ones(len(sites.order)))
        row_groups, others = row_groups[askers.order].astype(np.int32), others[sites.order].astype(np.int32)
        limits = np.full(row_groups.max() + 1, np.inf) if reach is None else reach
        least, most = (each.reduceat(others, sites.starts) for each in (np.minimum, np.maximum))
        found, costs = np.zeros((len(rows), k), np.int32), np.full((len(rows), k), np.inf)
        for tile, floors in self._floors(askers):
            if row_groups[tile].min() == row_groups[tile].max():
                floors[(least == row_groups[tile.start]) & (most == row_groups[tile.start])] = np.inf
            facing, bound = askers.facing(tile), np.inf
            for place in np.argsort(floors, kind="stable"):
                if floors[place] >= bound:
                    break
                other = sites.tiles[place]
                bound = _keep_nearest(
                    facing @ sites.lifted[other].T, askers.rows[tile], sites.rows[other], sites.order[other],
                    row_groups[tile], others[other], limits, reach is not None, found[tile], costs[tile],
                )  # fmt: skip
        back = np.argsort(askers.order)
        return found[back], costs[back]

    def screened_pairs(self, rows: Floats, reaches: Floats, point_reaches: Floats) -> tuple[Ints, Ints]:
        """All pairs of a row and a point within the squared reach of either, and any that rounding hides."""
        askers, sites = _Tiling(rows, self._centre, self._axes), self._sites
        reaches, point_reaches = reaches[askers.order], point_reaches[sites.order]
        longest, heads, tails = np.maximum.reduceat(point_reaches, sites.starts), [], []
        buffer = np.empty((2, _TILE_ROWS**2), np.int32)
        for tile, floors in self._floors(askers):
            facing = askers.facing(tile)
            for place in np.flatnonzero(floors <= np.maximum(longest, reaches[tile].max())):
                other = sites.tiles[place]
                screen = facing @ sites.lifted[other].T
                count = _list_within(screen, reaches[tile], point_reaches[other], buffer)
                heads.append(askers.order[tile][buffer[0, :count]])
                tails.append(sites.order[other][buffer[1, :count]])
        return np.concatenate(heads), np.concatenate(tails)

    def _floors(self, askers: _Tiling) -> Iterator[tuple[slice, Floats]]:
        """Each tile of ``askers``, and the least squared distance from it to each tile of the points."""
        for tile, low, high in zip(askers.tiles, askers.lows, askers.highs, strict=True):
            gaps = np.maximum(np.maximum(self._sites.lows - high, low - self._sites.highs), 0)
            yield tile, np.einsum("ij,ij->i", gaps, gaps)


def _leading_axes(centred: Floats) -> Floats:
    """Orthonormal columns near the principal axes, of rows cut short so that no outlier sets them."""
    sizes = np.abs(centred).max(axis=1, keepdims=True)
    centred = centred / np.maximum(sizes, np.median(sizes) or 1.0)
    axes = np.random.default_rng(0).normal(size=(centred.shape[1], _AXES))
    for _ in range(4):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    return axes


@vector_kernel
def _keep_nearest(
    screen: Floats,
    rows: Floats,
    points: Floats,
    names: Ints,
    row_groups: Ints,
    point_groups: Ints,
    reach: Floats,
    shrink: bool,
    found: Ints,
    costs: Floats,
) -> float:
    """Insert the points that are nearer than a row's last, and return the longest distance still wanted."""
    last, longest = found.shape[1] - 1, 0.0
    for i in range(len(rows)):
        group, floors = row_groups[i], screen[i]
        bound, passed = min(reach[group], costs[i, last]), 0
        for j in range(len(points)):  # in SIMD, since most rows meet nothing in most tiles
            passed += floors[j] < bound
        for j in range(len(points) if passed else 0):
            if floors[j] >= bound or point_groups[j] == group:
                continue
            cost = 0.0
            for c in range(rows.shape[1]):
                cost += (rows[i, c] - points[j, c]) ** 2
            if cost < bound:
                place = last
                while place and costs[i, place - 1] > cost:
                    costs[i, place], found[i, place] = costs[i, place - 1], found[i, place - 1]
                    place -= 1
                costs[i, place], found[i, place] = cost, names[j]
                bound = min(bound, costs[i, last])
        if shrink:
            reach[group] = min(reach[group], 1.01 * costs[i, 0])
        longest = max(longest, bound)
    return longest


@vector_kernel
def _list_within(screen: Floats, row_reaches: Floats, point_reaches: Floats, pairs: Ints) -> int:
    count = 0
    for i in range(len(screen)):
        floors, reach, passed = screen[i], row_reaches[i], 0
        for j in range(len(floors)):
            passed += (floors[j] <= reach) | (floors[j] <= point_reaches[j])
        for j in range(len(floors) if passed else 0):
            if floors[j] <= reach or floors[j] <= point_reaches[j]:
                pairs[0, count], pairs[1, count] = i, j
                count += 1
    return count
