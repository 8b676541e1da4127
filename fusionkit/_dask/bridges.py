"""Find the bridges that connect the shards' graphs, since each of those was built from nearby rows alone."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from fusionkit._dask.consensus import Border
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.edges import nearest_neighbors, neighbor_count, spanning_links
from fusionkit._graphs.graph import component_labels
from fusionkit._graphs.pipeline import bridge_weights
from fusionkit._graphs.space import Space
from fusionkit._utils.types import Floats, Ints

_SAMPLED_PER_CELL = 500


def bridged(workers: Workers, shards: list[Remote]) -> list[Remote]:
    """Return the shards with bridges that connect their graph, which are found among a sample of the rows."""
    border = Border(workers.fetch(attrgetter("ghosts"), shards))
    components = border.components(*zip(*workers.fetch(_border_pieces, shards, border.homes), strict=True))
    if not any(map(np.any, components)):
        return shards
    samples = workers.fetch(_sample, shards, components)
    rows, names, parts, spacings = map(np.concatenate, zip(*samples, strict=True))
    space = Space(rows)
    neighbors = nearest_neighbors(space, neighbor_count(space.n_sites))
    links = spanning_links(space, neighbors, groups=parts[space.first_row])
    heads, tails = space.first_row[links.heads], space.first_row[links.tails]
    bridges = names[heads], names[tails], rows[tails], bridge_weights(links.lengths, spacings / space.unit)
    owned = [names[heads] // NAMES_PER_SHARD == cell for cell in range(len(shards))]
    return workers.map(_with_bridges, shards, *([array[chosen] for chosen in owned] for array in bridges))


def _components(shard: Shard) -> Ints:
    """Return the component of each of the shard's rows, along its own edges."""
    return component_labels(len(shard.target), *shard.block.edges.T)


def _border_pieces(shard: Shard, border: Ints) -> tuple[Ints, int]:
    """Return the component within the shard of each replica, and the number of those components."""
    pieces = _components(shard)
    return pieces[shard.replicas(border)], int(pieces.max()) + 1


def _sample(shard: Shard, part_of_piece: Ints) -> tuple[Floats, Ints, Ints, Floats]:
    """Return some home rows from every component: their values, names, components and longest edges."""
    n = len(shard.homes)
    parts, longest = part_of_piece[_components(shard)[:n]], np.zeros(len(shard.target))
    np.maximum.at(longest, shard.block.edges, replace(shard.block, norm=2).lengths(shard.target)[:, None])
    drawn = np.random.default_rng(0).choice(n, min(n, _SAMPLED_PER_CELL), replace=False)
    chosen = np.union1d(drawn, np.unique(parts, return_index=True)[1])
    return shard.target[chosen], shard.homes[chosen], parts[chosen], longest[drawn]


def _with_bridges(shard: Shard, heads: Ints, tails: Ints, tail_rows: Floats, weights: Floats) -> Shard:
    """Return the shard with edges from its home rows named ``heads`` to new ghosts of the ``tails``."""
    edges = np.column_stack([shard.replicas(heads)[: len(heads)], len(shard.target) + np.arange(len(tails))])
    block = replace(
        shard.block, edges=np.r_[shard.block.edges, edges], radii=np.r_[shard.block.radii, weights]
    )
    target, dual = np.r_[shard.target, tail_rows], np.zeros((len(block.edges), tail_rows.shape[1]))
    return Shard(target, np.ones((len(target), 1)), block, dual, shard.homes, np.r_[shard.ghosts, tails])
