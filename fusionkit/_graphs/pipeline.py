"""Every graph, the default one too: distinct rows, their neighbours, links, weights, and then the copies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._graphs import edges
from fusionkit._graphs import weights as formulas
from fusionkit._graphs.distances import BLOCK_ENTRIES, Metric
from fusionkit._graphs.edges import Links, Neighbors
from fusionkit._graphs.embedding import embedded, without_round_off
from fusionkit._graphs.graph import Graph, component_labels, trusted_graph
from fusionkit._graphs.holes import completed, unrounded
from fusionkit._graphs.space import Space, on_distinct_rows
from fusionkit._utils.types import Floats, Ints

Kind = Literal["knn+mst", "knn", "mst", "dmst", "complete", "default"]
Weights = Literal["gaussian", "uniform", "inverse", "exponential", "blend", "jaccard", "level"]

# benchmarks/default_graph.py shows what each part of the default graph earns.
_ONE_SIDED = 0.3  # the share left to a link that only one of its ends lists
#: The most that a bridge weighs, as a share of the heaviest link. Lighter links are dropped.
_BRIDGE = 1e-3
_LONG_BRIDGE = 10.0  # in typical distances to a neighbour
_MOST_GRID_LINKS = 100_000  # bounds the work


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
    #: Whether the points are the codes of a mixed table.
    has_categories: bool = False
    #: The root of what rounding to a grid is expected to add to a squared distance.
    rounding_error: float = 0.0


def default_graph(points: Floats, masses: Floats | None = None) -> Graph:
    """Return the connected graph of the rows of ``points`` that a model uses when the caller gives none."""
    return graph_from(default_points(points), Recipe(), masses)


def default_points(points: Floats) -> Floats:
    """Return the rows among which the default graph seeks neighbours: holes filled, and wide rows reduced."""
    return on_distinct_rows(lambda rows: embedded(completed(unrounded(rows))), without_round_off(points))


def graph_from(points: Floats, recipe: Recipe, masses: Floats | None = None) -> Graph:
    """Return the graph of the rows of ``points``, which may hold NaN, and are measured as they are.

    In the default graph a row of mass m is linked as m copies of it would be, so that a common factor on the
    masses moves no solution. Edges come in the order of the sites, which keeps passes over them in the cache.
    """
    space = Space(points, recipe.metric, recipe.n_neighbors or 1)
    count, firsts = edges.neighbor_count(space.n_sites), space.first_row[space.site_of]
    repeats = np.flatnonzero(firsts != np.arange(len(points))).astype(np.int32)
    copies = Links(firsts[repeats], repeats, np.zeros(len(repeats)))
    if recipe.kind == "default":
        if space.points.shape[1] == 1:  # on a line, any chance gap cuts the graph
            count = max(count, min(3 * count, space.n_sites // 6))
        steps = formulas.grid_steps(space.points) * (recipe.metric == "euclidean")
        if steps.all() or (recipe.has_categories and steps.any()):
            # A row's nearest may all lie in its own cell of the grid, and then say nothing of the next cell.
            count = max(count, min(3 * count, space.n_sites // 6, _MOST_GRID_LINKS // space.n_sites))
            recipe = replace(recipe, rounding_error=np.sqrt(steps @ steps / 6))
        links, weights = _default_links(recipe, space, recipe.n_neighbors or count)
        roots = np.sqrt(np.bincount(space.site_of, masses))
        weights *= roots[links.heads] * roots[links.tails]
    else:
        neighbors = edges.nearest_neighbors(space, recipe.n_neighbors or count)
        links = _sparse_links(recipe, space, neighbors)
        is_complete = recipe.kind == "complete"
        if is_complete or callable(recipe.weights) or recipe.weights in ("uniform", "level"):  # copies count
            pairs = _all_pairs(space) if is_complete else edges.join(links.renamed(space.first_row), copies)
            weights = _weights(recipe, space, neighbors, pairs.renamed(space.site_of), pairs)
            return _graph_of(len(points), pairs, weights)
        weights = _weights(recipe, space, neighbors, links)
    if not len(repeats):  # which spares some passes over the edges
        return _graph_of(len(points), links.renamed(space.first_row), weights)
    # An edge twice as heavy as all of a row's other edges together keeps it fused with its copies.
    pulls = sum(np.bincount(ends, weights, space.n_sites) for ends in links[:2])
    holding = np.where(pulls > 0, 2 * pulls, 1.0)[space.site_of[repeats]]
    return _graph_of(len(points), edges.join(links.renamed(space.first_row), copies), np.r_[weights, holding])


def _default_links(recipe: Recipe, space: Space, count: int) -> tuple[Links, Floats]:
    """Return the links of the default graph between distinct rows, and their weights.

    Ties are kept, unless they make more than the ``count`` links a row that untied data can have. An
    approximate search cannot know that it has seen all of a tie, so it never keeps them.
    """
    if space.is_exact:
        links, weights = _weighted_and_bridged(recipe, space, edges.nearest_neighbors(space, count))
        if len(weights) <= count * space.n_sites:
            return links, weights
    space.break_ties()
    return _weighted_and_bridged(recipe, space, edges.untied_neighbors(space, count))


def _weighted_and_bridged(recipe: Recipe, space: Space, neighbors: Neighbors) -> tuple[Links, Floats]:
    """Return the links to ``neighbors`` and the bridges that connect them, with their default weights."""
    n = space.n_sites
    if recipe.rounding_error:
        neighbors = neighbors._replace(lengths=np.hypot(neighbors.lengths, recipe.rounding_error))
    heads, tails, lengths, is_mutual = edges.neighbor_pairs(*neighbors[:3])
    near = Links(heads, tails, lengths)
    weights = _weights(recipe, space, neighbors, near)
    weights *= formulas.shared_neighbors(near, neighbors)
    weights[~is_mutual] *= _ONE_SIDED
    weights /= weights.max(initial=0.0) or 1.0
    near, weights = near.take(weights > _BRIDGE), weights[weights > _BRIDGE]
    if space.points.shape[1] > 1:
        weights = formulas.by_density(near, weights, neighbors)
    elif n > 1 and not np.isnan(space.points).any():
        weights *= formulas.by_density_on_line(near, space.points[:, 0])
    bridges = edges.spanning_links(space, neighbors, groups=component_labels(n, near.heads, near.tails))
    faint = bridge_weights(bridges.lengths, neighbors.distances[:, -1])
    return edges.join(near, bridges), np.r_[weights, faint]


def bridge_weights(lengths: Floats, spacings: Floats) -> Floats:
    """Return the default weights of bridges, among rows whose furthest neighbours lie at ``spacings``."""
    # A gross outlier on a bridge of full weight would drag its neighbours away from all other groups.
    reach = _LONG_BRIDGE * formulas.typical_length(spacings)
    return np.maximum(_BRIDGE * reach / np.maximum(lengths, reach), formulas.LIGHTEST)


def _sparse_links(recipe: Recipe, space: Space, neighbors: Neighbors) -> Links:
    """Return the links between distinct rows of a graph of nearest neighbours, spanning trees or both."""
    if recipe.kind in ("mst", "dmst"):
        return edges.disjoint_trees(space, neighbors, recipe.n_trees if recipe.kind == "dmst" else 1)
    tree = edges.spanning_links(space, neighbors) if recipe.kind == "knn+mst" else edges.NO_LINKS
    return edges.join(neighbors.links(), tree).undirected()


def _weights(
    recipe: Recipe, space: Space, neighbors: Neighbors, links: Links, pairs: Links | None = None
) -> Floats:
    """Return the weight that the recipe's formula gives to each of the ``links`` between sites.

    ``pairs`` are the same links between rows, if those are not the first rows of their sites.
    """
    name = recipe.weights
    if callable(name) and len(links.heads):
        return formulas.from_callable(name, links.lengths * space.unit)
    if name == "level":
        pairs = pairs or links.renamed(space.first_row)
        n_parting = np.sum([labels[pairs.heads] != labels[pairs.tails] for labels in recipe.levels], axis=0)
        weights = recipe.level_ratio**n_parting
    elif name == "uniform" or space.n_sites == 1:
        weights = np.ones(len(links.heads))
    elif name == "jaccard":
        weights = formulas.shared_neighbors(links, neighbors)
    elif name in ("gaussian", "blend"):
        weights = formulas.gaussian(links, formulas.local_scales(neighbors))
        weights = weights if name == "gaussian" else 1 - recipe.alpha + recipe.alpha * weights
    else:
        typical = formulas.typical_length(neighbors.distances)
        if name == "inverse":
            weights = 1 / np.maximum(links.lengths, 1e-6 * typical) / space.unit
        else:
            weights = np.exp(
                -links.lengths * (1 / typical if recipe.rate is None else recipe.rate * space.unit)
            )
    return np.maximum(weights, formulas.LIGHTEST * (weights.max(initial=0.0) or 1.0))


def _all_pairs(space: Space) -> Links:
    """Return a link between every two rows, copies included."""
    n, parts = len(space.site_of), []
    for rows in np.array_split(np.arange(n, dtype=np.int32), min(n, 1 + n * n // BLOCK_ENTRIES)):
        heads, tails = np.nonzero(rows[:, None] < np.arange(n))
        lengths = space.distances_from(space.site_of[rows])[heads, space.site_of[tails]]
        parts.append(Links(rows[heads], tails.astype(np.int32), lengths))
    return edges.join(*parts)


def _graph_of(n_rows: int, pairs: Links, weights: Floats) -> Graph:
    """Return the graph of the ``pairs`` of rows that have positive weights."""
    ends = np.column_stack([np.minimum(pairs.heads, pairs.tails), np.maximum(pairs.heads, pairs.tails)])
    return trusted_graph(n_rows, ends.compress(weights > 0, axis=0), weights[weights > 0])
