"""Deal the rows of a Dask array into cells of space, each of which builds its part of the default graph.

A cell also sees some rows beyond its walls, so that it can link its own rows without the other cells.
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
    """Return a shard for each cell, with its part of a connected default graph of ``rows``.

    ``cells`` gives the cell of each sampled row. Any other row lies in the cell of the nearest of those.
    """
    count = _SEEN_FROM_SAMPLED + _SEEN_FROM * len(cells) // len(rows)
    routed, numbers = workers.map_blocks(_routed, rows, search, cells, count), range(cells.max() + 1)
    pieces = [workers.map(getitem, routed, [cell] * len(routed)) for cell in numbers]
    return bridged(workers, workers.deal(_linked, numbers, pieces, [norm] * len(numbers)))


def _routed(
    block: Floats, numbers: Ints, search: SampleSearch, cells: Ints, count: int
) -> list[tuple[Floats, Ints]]:
    """Return, for each cell, the block's rows that it sees, and their names.

    A cell sees a row if it holds one of the ``count`` sampled rows that are nearest to that row.
    """
    near = cells[search.nearest(block, count)[1]]
    names = NAMES_PER_SHARD * near[:, 0] + numbers
    masks = ((near == cell).any(axis=1) for cell in range(cells.max() + 1))
    return [(block[is_seen], names[is_seen]) for is_seen in masks]


def _linked(cell: int, pieces: list[tuple[Floats, Ints]], norm: float) -> Shard:
    """Return the cell's shard: the default graph of the rows that it sees, less the edges of other cells."""
    rows, names = map(np.concatenate, zip(*pieces, strict=True))
    graph, cells = default_graph(rows), names // NAMES_PER_SHARD
    is_owned = edge_owners(*cells[graph.edges.T]) == cell
    block = Block(0, graph.edges[is_owned], graph.weights[is_owned], norm)
    dual = np.zeros((len(block.edges), rows.shape[1]))
    return Shard.of(rows, np.ones((len(rows), 1)), block, dual, names, cell)
