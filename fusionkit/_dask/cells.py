"""Cut space into cells that overlap a little, so that each cell can link its rows without the others.

References
----------
- After Liu, Moore, Gray and Yang (2004), for the spill tree.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusionkit._graphs.edges import neighbor_count
from fusionkit._graphs.space import distinct_rows
from fusionkit._utils.types import Floats, Ints, Mask

#: A cell sees this many neighbourhoods beyond a cut, but within these shares of the rows that were cut.
_SPILLED_HOPS, _SPILLED_SHARES = 4, (0.005, 0.1)
_POWER_STEPS = 8


@dataclass(frozen=True, eq=False)
class SpillTree:
    """A leaf is a cell. Any other node cuts across ``direction`` at the middle of its three ``marks``."""

    n_cells: int = 1
    direction: Floats | None = None
    #: The rows between the outer two are seen from both sides.
    marks: tuple[float, float, float] = (0.0, 0.0, 0.0)
    sides: tuple["SpillTree", ...] = ()

    @classmethod
    def of(cls, sample: Floats, n_rows: int, n_cells: int) -> "SpillTree":
        """Return a tree of up to ``n_cells`` cells with about as many distinct rows each.

        ``sample`` is drawn from all ``n_rows``.
        """
        sample = sample[distinct_rows(sample)[0]]
        if n_cells == 1 or len(sample) == 1:
            return cls()
        direction, half = _widest_direction(sample), n_cells // 2
        heights = _heights(sample, direction)
        levels = np.unique(heights)
        if len(levels) == 1:
            return cls()
        share = half / n_cells
        above = np.clip(np.searchsorted(levels, np.quantile(heights, share)), 1, len(levels) - 1)
        middle = levels[above - 1] / 2 + levels[above] / 2
        hop = (neighbor_count(n_rows) / n_rows) ** (1 / sample.shape[1])
        spill = np.clip(_SPILLED_HOPS * hop, *_SPILLED_SHARES)
        low, high = np.quantile(heights, [share - spill, share + spill])
        sides = tuple(
            cls.of(sample[chosen], max(1, round(n_rows * chosen.mean())), count)
            for chosen, count in ((heights <= middle, half), (heights > middle, n_cells - half))
        )
        marks = min(low, middle), middle, max(high, middle)
        return cls(sides[0].n_cells + sides[1].n_cells, direction, marks, sides)

    def cells(self, rows: Floats, chosen: Ints, is_home: Mask) -> Iterator[tuple[Ints, Mask]]:
        """Yield, for each cell, those of the ``chosen`` rows that it sees, and which of them lie in it."""
        if self.direction is None:
            yield chosen, is_home
            return
        heights, (low, middle, high) = _heights(rows[chosen], self.direction), self.marks
        views = (heights <= high, heights <= middle), (heights >= low, heights > middle)
        for side, (is_seen, is_inside) in zip(self.sides, views, strict=True):
            yield from side.cells(rows, chosen[is_seen], (is_home & is_inside)[is_seen])


def _heights(rows: Floats, direction: Floats) -> Floats:
    """Return the inner product of each row with ``direction``."""
    # Not by BLAS, under which equal rows may round differently.
    return np.einsum("ij,j->i", rows, direction)


def _widest_direction(rows: Floats) -> Floats:
    """Return about the first principal axis of the rows, with far ones drawn in so that none turns it."""
    rows = rows - np.median(rows, axis=0)
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    rows /= np.maximum(sizes, np.quantile(sizes, 0.9, method="higher"))
    direction = rows[np.argmax(np.einsum("ij,ij->i", rows, rows))]
    for _ in range(_POWER_STEPS):
        direction = (rows @ direction) @ rows
        direction /= np.linalg.norm(direction)
    return direction
