"""A cell knows of no row beyond those that it sees, so the bridges that their graphs lack are found here."""

from dataclasses import replace
from operator import add, attrgetter

import numpy as np

from fusionkit._dask.consensus import Border
from fusionkit._dask.merging import Merge
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.edges import nearest_neighbors, neighbor_count, spanning_links
from fusionkit._graphs.pipeline import bridge_weights
from fusionkit._graphs.space import Space
from fusionkit._prox.kernels.components import label_components
from fusionkit._utils.types import Floats, Ints

_SAMPLED_PER_CELL = 500


def bridged(workers: Workers, merges: list[Remote]) -> list[Remote]:
    """The cells, with their components joined as in the default graph, by way of a sample of their rows."""
    border = Border(workers.fetch(attrgetter("shard.ghosts"), merges))
    pieces, counts = zip(*workers.fetch(_border_pieces, merges, border.homes), strict=True)
    firsts = np.cumsum([0, *counts])
    parts = border.components(np.concatenate(list(map(add, pieces, firsts))), int(firsts[-1]))
    if not parts.any():
        return merges
    samples = workers.fetch(_sample, merges, range(len(merges)), np.split(parts, firsts[1:-1]))
    rows, names, parts, spacings = map(np.concatenate, zip(*samples, strict=True))
    space = Space(rows)
    neighbors = nearest_neighbors(space, neighbor_count(space.n_sites))
    links = spanning_links(space, neighbors, groups=parts[space.first_row])
    weights = bridge_weights(links.lengths, spacings / space.unit)
    # The head's cell takes the bridge.
    ends = space.first_row[np.column_stack([links.heads, links.tails])]
    owned = [names[ends[:, 0]] // NAMES_PER_SHARD == cell for cell in range(len(merges))]
    columns = ([array[in_cell] for in_cell in owned] for array in (names[ends], rows[ends[:, 1]], weights))
    return workers.map(_with_bridges, merges, *columns)


def _pieces(shard: Shard) -> Ints:
    return label_components(len(shard.target), shard.block.edges, np.ones(len(shard.dual), bool))


def _border_pieces(merge: Merge, named: Ints) -> tuple[Ints, int]:
    """The component within the cell of each replica, and the number of those components."""
    pieces = _pieces(merge.shard)
    return np.r_[pieces[merge.places(named)], pieces[merge.shard.n_home :]], int(pieces.max()) + 1


def _sample(merge: Merge, cell: int, part_of_piece: Ints) -> tuple[Floats, Ints, Ints, Floats]:
    """Some home rows from every component: their values, names and components, and their longest edges."""
    assert merge.numbers is not None
    shard, n = merge.shard, merge.shard.n_home
    parts, longest = part_of_piece[_pieces(shard)[:n]], np.zeros(len(shard.target))
    np.maximum.at(longest, shard.block.edges, replace(shard.block, norm=2).lengths(shard.target)[:, None])
    drawn = np.random.default_rng(cell).choice(n, min(n, _SAMPLED_PER_CELL), replace=False)
    chosen = np.union1d(drawn, np.unique(parts, return_index=True)[1])
    return shard.target[chosen], NAMES_PER_SHARD * cell + merge.numbers[chosen], parts[chosen], longest[drawn]


def _with_bridges(merge: Merge, names: Ints, tails: Floats, weights: Floats) -> Merge:
    """``names`` are those of each bridge's ends. The contraction that follows puts the ghosts in order."""
    shard, (cells, numbers) = merge.shard, np.divmod(names, NAMES_PER_SHARD)
    edges, is_far = merge.places(numbers), cells[:, 0] != cells[:, 1]
    edges[is_far, 1] = len(shard.target) + np.arange(np.count_nonzero(is_far))
    block = replace(
        shard.block, edges=np.r_[shard.block.edges, edges], radii=np.r_[shard.block.radii, weights]
    )
    target, ghosts = np.r_[shard.target, tails[is_far]], np.r_[shard.ghosts, names[is_far, 1]]
    dual = np.zeros((len(block.edges), target.shape[1]))
    return replace(merge, shard=Shard(target, np.ones((len(target), 1)), block, dual, ghosts))
