"""From the blocks of a Dask array to shards with their part of the default graph, all on the workers."""

from dataclasses import dataclass
from operator import getitem
from typing import Any

import numpy as np

from fusionkit._dask.bridges import bridged
from fusionkit._dask.cells import SpillTree
from fusionkit._dask.partitioning import edge_owners
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.pipeline import default_graph
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.solvers import local_positions
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints

_SMALLEST_CELL = 1000  # fewer rows would be given fewer neighbours than the whole array
_SAMPLED_PER_CELL = 2000
_SPREADS = 1e-100, 1e100  # within which no sum of squares leaves the range of float64


@dataclass(frozen=True, eq=False)
class Survey:
    """What the client learns of some rows."""

    n_rows: int
    center: Floats
    #: The standard deviation of each column.
    spread: Floats
    #: The first cell that is not finite, and its value.
    fault: tuple[int, int, float] | None = None

    @classmethod
    def of(cls, rows: Floats) -> "Survey":
        """Return the survey of one block of rows."""
        if not len(rows) or not np.isfinite(rows).all():
            faults = ((int(i), int(j), float(rows[i, j])) for i, j in np.argwhere(~np.isfinite(rows)))
            return cls(len(rows), np.zeros(rows.shape[1]), np.zeros(rows.shape[1]), next(faults, None))
        center, scale = column_moments(rows, None, np.ones(rows.shape[1], bool))
        return cls(len(rows), center, scale * (rows != rows[0]).any(axis=0))

    @classmethod
    def joined(cls, parts: list["Survey"]) -> "Survey":
        """Return the survey of all the rows, or raise a ValueError if they are empty or not finite."""
        first = 0
        for part in parts:
            if part.fault is not None:
                row, column, value = part.fault
                raise ValueError(
                    f"X holds {value} at row {first + row}, column {column}. With n_shards, a Dask array "
                    "must be finite. Drop or fill such cells, or pass X.compute(), which may have holes."
                )
            first += part.n_rows
        if not first * len(parts[0].center):
            raise ValueError(f"X is empty: its shape is {(first, len(parts[0].center))}.")
        parts = [part for part in parts if part.n_rows]
        shares = np.array([[part.n_rows / first] for part in parts])
        centers, spreads = np.array([(part.center, part.spread) for part in parts]).swapaxes(0, 1)
        center = centers[0] + np.sum(shares * (centers - centers[0]), axis=0)
        return cls(first, center, np.hypot.reduce(np.sqrt(shares) * np.hypot(spreads, centers - center)))

    @property
    def scale(self) -> Floats:
        """The standard deviation of each column, or 1 where that is zero."""
        return np.where(self.spread > 0, self.spread, 1.0)


def shard_rows(
    workers: Workers, X: Any, n_shards: int, norm: float, standardize: bool
) -> tuple[list[Remote], Survey]:
    """Return a shard for each cell of space, with its part of the default graph, and a survey of ``X``."""
    if X.ndim not in (1, 2):
        raise ValueError(f"X must be 2-dimensional, but it has shape {X.shape}.")
    if X.dtype.kind not in "biuf":
        raise TypeError(f"With n_shards, a Dask array must hold real numbers, not {X.dtype}.")
    if np.isnan(X.shape[1:]).any():
        raise ValueError("The number of columns of X is unknown. Call X.compute_chunk_sizes() first.")
    whole_rows = X[:, None] if X.ndim == 1 else X if X.numblocks[1] == 1 else X.rechunk({1: -1})
    blocks = workers.map(_as_floats, workers.compute(list(whole_rows.to_delayed().ravel())))
    surveys = workers.fetch(Survey.of, blocks)
    survey, count = Survey.joined(surveys), len(blocks)
    if standardize:
        blocks = workers.map(_standardized, blocks, [survey] * count)
    elif survey.spread.any() and not _SPREADS[0] < survey.spread.max() < _SPREADS[1]:
        raise ValueError(
            f"X varies by {survey.spread.max():g}, so its squares leave the range of a float. "
            "Rescale it, or pass standardize=True."
        )
    n_cells = max(1, min(n_shards, survey.n_rows // _SMALLEST_CELL))
    firsts = np.cumsum([0, *(earlier.n_rows for earlier in surveys[:-1])]).tolist()
    samples = workers.map(_sample, blocks, firsts, [_SAMPLED_PER_CELL * n_cells / survey.n_rows] * count)
    (tree,) = workers.fetch(_tree_of, [samples], [survey.n_rows], [n_cells])
    routed, cells = workers.map(_route, blocks, firsts, [tree] * count), range(tree.n_cells)
    pieces = [workers.map(getitem, routed, [cell] * count) for cell in cells]
    return bridged(workers, workers.deal(_linked, cells, pieces, [norm] * len(cells))), survey


def _as_floats(block: Any) -> Floats:
    """Return a block of a Dask array as a dense array of floats, with NaN where it is masked."""
    dense = block.toarray() if hasattr(block, "toarray") else block
    return np.ascontiguousarray(np.ma.filled(np.ma.asarray(dense, np.float64), np.nan))


def _standardized(rows: Floats, survey: Survey) -> Floats:
    """Return the rows with the mean of each column taken off, and divided by its standard deviation."""
    return (rows - survey.center) / survey.scale


def _sample(rows: Floats, first: int, share: float) -> Floats:
    """Return about ``share`` of the rows, drawn with the seed ``first``."""
    return rows[np.random.default_rng(first).random(len(rows)) < share]


def _tree_of(samples: list[Floats], n_rows: int, n_cells: int) -> SpillTree:
    """Return the tree that cuts space into ``n_cells`` cells, from the blocks' samples of all ``n_rows``."""
    return SpillTree.of(np.concatenate(samples), n_rows, n_cells)


def _route(rows: Floats, first: int, tree: SpillTree) -> list[tuple[Floats, Ints]]:
    """Return, for each cell, the rows of this block that it sees, and their names.

    ``first`` is the number of the block's first row in the whole array.
    """
    views = list(tree.cells(rows, np.arange(len(rows)), np.ones(len(rows), bool)))
    names = first + np.arange(len(rows))
    for cell, (seen, is_home) in enumerate(views):
        names[seen[is_home]] += NAMES_PER_SHARD * cell
    return [(rows[seen], names[seen]) for seen, _ in views]


def _linked(cell: int, pieces: list[tuple[Floats, Ints]], norm: float) -> Shard:
    """Return the cell's shard: the default graph of the rows that it sees, less the edges of other cells."""
    rows, names = map(np.concatenate, zip(*pieces, strict=True))
    graph, cells = default_graph(rows), names // NAMES_PER_SHARD
    is_owned = edge_owners(*cells[graph.edges.T]) == cell
    block = Block(0, graph.edges[is_owned], graph.weights[is_owned], norm)
    order = np.argsort(local_positions(len(rows), block.edges))  # which keeps neighbours close in memory
    dual = np.zeros((len(block.edges), rows.shape[1]))
    return Shard.of(rows, np.ones((len(rows), 1)), block, dual, names, order[cells[order] == cell])
