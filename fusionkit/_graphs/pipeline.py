"""Every graph, the default one too: distinct rows, their neighbours, links, weights, and then the copies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._graphs import weights as formulas
from fusionkit._graphs.distances import BLOCK_ENTRIES, Metric
from fusionkit._graphs.edges import (
    NO_LINKS,
    Links,
    Neighbors,
    clear_neighbors,
    disjoint_trees,
    join,
    nearest_neighbors,
    neighbor_count,
    spanning_links,
    undirected,
)
from fusionkit._graphs.embedding import WIDE, embedded
from fusionkit._graphs.graph import Graph, component_labels, trusted_graph
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import Space
from fusionkit._utils.types import Floats, Ints

Kind = Literal["knn+mst", "knn", "mst", "dmst", "complete", "default"]
Weights = Literal["gaussian", "uniform", "inverse", "exponential", "blend", "jaccard", "level"]


# The default recipe.
_ONE_SIDED = 0.3  # the share left to a link that only one of its ends lists
_BRIDGE = 1e-3
_LONG_BRIDGE = 10.0  # in typical distances to a neighbour
# Among more points on a line, some chance gap cuts as deep as a valley between groups does.
_LONG_LINE = 1000
_ROUND_OFF = 1e-12  # of the interquartile range


@dataclass(frozen=True, eq=False)
class Recipe:
    """The checked arguments of ``build_graph``. With none, it is the default graph."""

    kind: Kind = "default"
    weights: Weights | Callable[[Floats], ArrayLike] = "gaussian"
    metric: Metric = "euclidean"
    n_neighbors: int | None = None
    n_trees: int = 3
    rate: float | None = None
    alpha: float = 0.5
    levels: Sequence[Ints] = ()
    level_ratio: float = 0.05


def default_graph(points: Floats, masses: Floats | None = None) -> Graph:
    """The connected graph of the rows of ``points`` that a model uses when the caller gives none.

    A row of mass m is linked as m copies of it would be, so a common factor moves no solution.
    """
    return graph_from(points, Recipe(), masses)


def graph_from(points: Floats, recipe: Recipe, masses: Floats | None = None) -> Graph:
    """The graph of the rows of ``points``, which may hold NaN."""
    is_default = recipe.kind == "default"
    if is_default:
        points = points if recipe.metric == "precomputed" else without_round_off(points)
        # A formula of the caller's may be in the units of the data.
        if recipe.metric == "euclidean" and recipe.weights == "gaussian":
            points = embedded(completed(points))
    space = Space(points, recipe.metric, recipe.n_neighbors or 1)
    count = neighbor_count(space.n_sites)
    if is_default and space.points.shape[1] == 1:  # on a line, any chance gap cuts the graph
        count = max(count, min(3 * count, space.n_sites // 6))
    count = recipe.n_neighbors or count
    copies = _copy_links(space)
    if is_default:
        links, weights = _default_links_within_budget(recipe, space, count)
        roots = np.sqrt(np.bincount(space.site_of, masses))
        weights = weights * roots[links.heads] * roots[links.tails]
    else:
        neighbors = nearest_neighbors(space, count)
        if recipe.kind == "complete":
            rows = _all_row_pairs(space)
            return _graph_of(space, rows, _weights(recipe, space, neighbors, rows))
        links = _sparse_links(recipe, space, neighbors)
        if callable(recipe.weights) or recipe.weights in ("uniform", "level"):  # these weigh copies too
            rows = join(_between_rows(space, links), copies)
            return _graph_of(space, rows, _weights(recipe, space, neighbors, rows))
        weights = _weights(recipe, space, neighbors, _between_rows(space, links))
    holding = _holding_weights(space, links, weights)[space.site_of[copies.tails]]
    return _graph_of(space, join(_between_rows(space, links), copies), np.concatenate([weights, holding]))


def _default_links_within_budget(recipe: Recipe, space: Space, count: int) -> tuple[Links, Floats]:
    """Keep ties, unless they make more than the ``count`` links a row that untied data can have.

    An approximate search cannot know that it has seen all of a tie.
    """
    if space.is_exact:
        links, weights = _default_links(recipe, space, nearest_neighbors(space, count))
        if len(weights) <= count * space.n_sites:
            return links, weights
    space.break_ties()
    return _default_links(recipe, space, clear_neighbors(space, count))


def _default_links(recipe: Recipe, space: Space, neighbors: Neighbors) -> tuple[Links, Floats]:
    """Neighbours, weighted by how far their neighbourhoods agree, and bridges that connect them."""
    n = space.n_sites
    _, first, listings = np.unique(neighbors.links.keys(n), return_index=True, return_counts=True)
    near = neighbors.links.take(first)
    weights = _weights(recipe, space, neighbors, _between_rows(space, near))
    weights = weights * np.where(listings > 1, 1, _ONE_SIDED) * formulas.shared_neighbors(near, neighbors)
    weights /= weights.max(initial=0.0) or 1.0
    near, weights = near.take(weights > _BRIDGE), weights[weights > _BRIDGE]
    if space.points.shape[1] > 1:
        weights = formulas.by_density(near, weights, neighbors)
    elif n > _LONG_LINE and not np.isnan(space.points).any():
        weights = weights * formulas.by_valleys(near, space.points[:, 0])
    bridges = spanning_links(space, neighbors, groups=component_labels(n, near.heads, near.tails))
    bridging = bridge_weights(bridges.lengths, neighbors.distances[:, -1])
    return join(near, bridges), np.concatenate([weights, bridging])


def bridge_weights(lengths: Floats, spacings: Floats) -> Floats:
    """The default weights of bridges, among rows whose furthest neighbours lie at ``spacings``."""
    # A gross outlier on a bridge of full weight would drag its neighbours away from all other groups.
    reach = _LONG_BRIDGE * formulas.typical_length(spacings)
    return np.maximum(_BRIDGE * reach / np.maximum(lengths, reach), formulas.LIGHTEST)


def without_round_off(points: Floats) -> Floats:
    """Tie the values of a column that differ by round-off, lest they be each other's only neighbours."""
    if points.shape[1] > WIDE:
        return points
    tied = np.array(points)
    for column in tied.T:
        seen = ~np.isnan(column)
        values = np.unique(column[seen])
        if len(values) > 1:
            least = _ROUND_OFF * values[3 * len(values) // 4] - _ROUND_OFF * values[len(values) // 4]
            is_new = np.r_[True, values[1:] > values[:-1] + least]
            if not is_new.all():
                column[seen] = values[is_new][np.searchsorted(values[is_new], column[seen], "right") - 1]
    return tied


def _sparse_links(recipe: Recipe, space: Space, neighbors: Neighbors) -> Links:
    if recipe.kind in ("mst", "dmst"):
        return disjoint_trees(space, neighbors, recipe.n_trees if recipe.kind == "dmst" else 1)
    tree = spanning_links(space, neighbors) if recipe.kind == "knn+mst" else NO_LINKS
    return undirected(join(neighbors.links, tree), space.n_sites)


def _weights(recipe: Recipe, space: Space, neighbors: Neighbors, rows: Links) -> Floats:
    """The recipe's formula on links between rows."""
    name = recipe.weights
    if not len(rows.heads):
        return np.empty(0)
    if callable(name):
        return formulas.from_callable(name, rows.lengths * space.unit)
    if name == "level":
        return _floored(formulas.by_level(rows, recipe.levels, recipe.level_ratio))
    if name == "uniform" or space.n_sites == 1:
        return np.ones(len(rows.heads))
    links = Links(space.site_of[rows.heads], space.site_of[rows.tails], rows.lengths)
    if name == "jaccard":
        return _floored(formulas.shared_neighbors(links, neighbors))
    if name in ("gaussian", "blend"):
        values = formulas.gaussian(links, formulas.local_scales(neighbors))
        return _floored(values if name == "gaussian" else 1 - recipe.alpha + recipe.alpha * values)
    typical = formulas.typical_length(neighbors.distances.ravel())
    if name == "inverse":
        return _floored(1 / np.maximum(links.lengths, 1e-6 * typical) / space.unit)
    return _floored(
        np.exp(-links.lengths * (1 / typical if recipe.rate is None else recipe.rate * space.unit))
    )


def _all_row_pairs(space: Space) -> Links:
    n = len(space.site_of)
    height = max(1, BLOCK_ENTRIES // n)
    parts = []
    for start in range(0, n, height):
        rows = np.arange(start, min(n, start + height))
        heads, tails = np.nonzero(rows[:, None] < np.arange(n))
        lengths = space.distances_from(space.site_of[rows])[heads, space.site_of[tails]]
        parts.append(Links((heads + start).astype(np.int32), tails.astype(np.int32), lengths))
    return join(*parts)


def _floored(weights: Floats) -> Floats:
    return np.maximum(weights, formulas.LIGHTEST * (weights.max() or 1.0))


def _copy_links(space: Space) -> Links:
    """A link from each repeated row to its first occurrence."""
    originals = space.first_row[space.site_of]
    repeats = np.flatnonzero(originals != np.arange(len(originals)))
    return Links(originals[repeats], repeats, np.zeros(len(repeats)))


def _between_rows(space: Space, links: Links) -> Links:
    """The same links, between the first rows of their sites."""
    return Links(space.first_row[links.heads], space.first_row[links.tails], links.lengths)


def _holding_weights(space: Space, links: Links, weights: Floats) -> Floats:
    """For each site, a weight that no pull on it can overcome, so that its copies never part."""
    pull = np.bincount(links.heads, weights, space.n_sites) + np.bincount(links.tails, weights, space.n_sites)
    return np.where(pull > 0, 2 * pull, 1.0)


def _graph_of(space: Space, links: Links, weights: Floats) -> Graph:
    """The links of positive weight, in sorted order."""
    n_rows = len(space.site_of)
    keys = links.keys(n_rows)
    order = np.argsort(keys)
    order = order[weights[order] > 0]
    return trusted_graph(n_rows, np.column_stack(np.divmod(keys[order], n_rows)), weights[order])
