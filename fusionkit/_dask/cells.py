"""Divide a Dask array's rows among regions of space (cells), which each build part of the default graph.

A cell also *sees*, or gets copies of, some rows just outside it, so that it can link its own rows alone.
"""

from operator import getitem
from typing import Any

import numpy as np

from fusionkit._dask.arrays import SampleSearch
from fusionkit._dask.bridges import bridged
from fusionkit._dask.partitioning import edge_owners
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.pipeline import default_graph
from fusionkit._prox.block import Block
from fusionkit._utils.types import Floats, Ints

#: A row is seen from the cells of about this many of its nearest rows, since the default weight of an edge
#: depends on the neighbours of its ends' neighbours, and of at least this many sampled rows. In 12 columns
#: that keeps nine tenths of the default graph's weight.
_SEEN_FROM, _SEEN_FROM_SAMPLED = 50, 4


def linked_cells(workers: Workers, rows: Any, search: SampleSearch, cells: Ints, norm: float) -> list[Remote]:
    """Return a shard for each region of space (a cell), with its part of a connected graph of ``rows``.

    The graph is the default one. ``cells`` gives the cell of each sampled row, and any other row lies in the
    cell of the nearest sampled row.
    """
    count = _SEEN_FROM_SAMPLED + _SEEN_FROM * len(cells) // len(rows)
    routed, numbers = workers.map_blocks(_routed, rows, search, cells, count), range(cells.max() + 1)
    pieces = [workers.map(getitem, routed, [cell] * len(routed)) for cell in numbers]
    return bridged(workers, workers.deal(_linked, numbers, pieces, [norm] * len(numbers)))


def _routed(
    block: Floats, numbers: Ints, search: SampleSearch, cells: Ints, count: int
) -> list[tuple[Floats, Ints]]:
    """Return, for each cell, the block's rows that lie in or near it, and their names.

    A row is near a cell that holds one of its ``count`` nearest sampled rows. Its name is ``NAMES_PER_SHARD``
    times the number of its own cell, plus its row number.
    """
    near = cells[search.nearest(block, count)[1]]
    names = NAMES_PER_SHARD * near[:, 0] + numbers
    masks = ((near == cell).any(axis=1) for cell in range(cells.max() + 1))
    return [(block[is_seen], names[is_seen]) for is_seen in masks]


def _linked(cell: int, pieces: list[tuple[Floats, Ints]], norm: float) -> Shard:
    """Return the cell's shard: the default graph of the rows in or near it, less other cells' edges."""
    rows, names = map(np.concatenate, zip(*pieces, strict=True))
    graph, cells = default_graph(rows), names // NAMES_PER_SHARD
    is_owned = edge_owners(*cells[graph.edges.T]) == cell
    block = Block(0, graph.edges[is_owned], graph.weights[is_owned], norm)
    dual = np.zeros((len(block.edges), rows.shape[1]))
    return Shard.of(rows, np.ones((len(rows), 1)), block, dual, names, cell)
