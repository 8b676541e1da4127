"""Each mode's own view of the data: where its slices lie, the graph that links them, and their tree.

The view follows the loss, or the graph would undo what the loss is for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._graphs.embedding import WIDE, WILD_REACH, embedded, without_round_off
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.holes import completed, unrounded
from fusionkit._graphs.pipeline import Recipe, graph_from
from fusionkit._graphs.space import distinct_rows, on_distinct_rows
from fusionkit._graphs.tucker import denoised_slices
from fusionkit._graphs.weights import median
from fusionkit._path.path import SolutionPath
from fusionkit._path.pilot import pilot_of_distinct_rows
from fusionkit._path.tree import ClusterTree, grow_tree
from fusionkit._prox.block import Block, unfold
from fusionkit._prox.settings import Settings
from fusionkit._spec.coordinates import coordinates_of
from fusionkit._spec.effects import Effects, along
from fusionkit._spec.layout import Layout
from fusionkit._spec.mixed import with_short_tails
from fusionkit._spec.scaling import ROBUST_REACH, standardized_slices
from fusionkit._utils.sparse_table import LARGE_CELLS, slabs, thinned
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses import BaseLoss


@dataclass(frozen=True, eq=False)
class ModeView:
    """The slices of one mode as points.

    Copies are found once, and all that follows is done on distinct ones.
    """

    #: A row for each slice, which may have holes.
    coordinates: Floats
    sample_weight: Floats | None = None
    given_graph: Graph | None = None
    #: The array on the scale of the loss's link, from which the views of all modes are taken.
    array: Floats | None = None
    #: For a tensor, the shape into which a row of coordinates folds.
    slice_shape: tuple[int, ...] = ()
    #: Whether the loss resists wrong cells.
    is_robust: bool = False
    #: Whether each slice has had its own level and scale taken out, as variables do.
    has_effects: bool = False
    #: The known precision of each cell of ``array``, over the mean of its row.
    relative_precisions: Floats | None = None
    #: Whether the coordinates are the codes of a mixed table.
    is_mixed: bool = False
    #: The tree of the slices' own path, once it has been grown.
    _trees: list[ClusterTree] = field(default_factory=list, init=False)

    @cached_property
    def sites(self) -> tuple[Ints, Ints]:
        """The first slice of each distinct value, and for each slice the number of its value."""
        return distinct_rows(self.coordinates)

    @property
    def n_distinct(self) -> int:
        """The number of distinct slices."""
        return len(self.sites[0])

    @property
    def is_large(self) -> bool:
        """Whether the slices are so long and so many that their merges are ordered in the embedding alone."""
        return self.coordinates.shape[1] > WIDE and self.coordinates.size > LARGE_CELLS

    @cached_property
    def weights(self) -> Floats:
        """The number of observations that each slice stands for.

        Sample weights count as repeats, unless they average under 1.
        """
        weights = self.sample_weight
        return np.ones(len(self.coordinates)) if weights is None else weights / min(1.0, weights.mean())

    @cached_property
    def _completed(self) -> Floats:
        """The coordinates with their holes filled and coarse rounding undone, or themselves if neither."""
        return completed(self.coordinates if self.is_mixed else unrounded(self.coordinates))

    def _distinct_rows(self) -> Floats:
        """Return a new array of the distinct slices, with their holes filled."""
        rows = self._completed[self.sites[0]]
        if vars(self).keys() & {"points", "_embedding"}:  # the filled table serves only these two
            vars(self).pop("_completed", None)
        return rows

    @cached_property
    def points(self) -> Floats:
        """The slices as rows without holes, less their median, in a unit in which no square overflows."""
        rows = self._distinct_rows()
        rows -= median(thinned(rows))
        sizes = np.abs(thinned(rows)).max(axis=1, initial=0.0)
        rows /= median(sizes) or sizes.max() or 1.0
        # On a grid, Ward's criterion has exact ties, which round-off from a shift or a unit must not decide.
        rows = rows.clip(-1e50, 1e50, out=rows).round(13)
        return rows[self.sites[1]]

    @cached_property
    def _embedding(self) -> Floats:
        """A row for each slice, in the space where the default graph is built."""
        if self.slice_shape:
            reach = ROBUST_REACH if self.is_robust else WILD_REACH
            rows = embedded(denoised_slices(self._distinct_rows().reshape(-1, *self.slice_shape), reach))
        else:
            rows = embedded(self._distinct_rows())  # unnamed, so that it is freed before the decomposition
        return without_round_off(rows)[self.sites[1]]

    @cached_property
    def graph(self) -> Graph:
        """The given graph, or else the default one."""
        return self.given_graph or graph_from(
            self._embedding, Recipe(has_categories=self.is_mixed), self.sample_weight
        )

    @cached_property
    def lengths(self) -> Floats:
        """The distance between the ``points`` at the ends of each edge of the graph."""
        block = Block(0, self.graph.edges, self.graph.weights)
        return reduce(np.hypot, map(block.lengths, slabs(self.points, 1)))

    def tree_along(self, pilot: SolutionPath, mode: int) -> ClusterTree:
        """Return the tree of these slices, which are those of ``mode`` on the path ``pilot``."""
        points = ModeView(self._embedding).points if self.is_large else self.points
        return grow_tree(pilot.gammas, pilot.labels(mode), self.graph, points, self.weights, self.n_distinct)

    def ward_tree(self) -> ClusterTree:
        """Return the tree of Ward's method along the graph, which is that of a path with all merges tied."""
        points, together = ModeView(self._embedding).points, np.zeros(self.graph.n_nodes, np.int32)
        tree = grow_tree(np.ones(1), [together], self.graph, points, self.weights, self.n_distinct)
        return tree.with_least_size(1)

    def tree(self, settings: Settings, is_coarse: bool = False) -> ClusterTree:
        """Return the tree of convex clustering on these slices alone, in the space of their default graph.

        It is grown once. If ``is_coarse``, its path has few gammas, and Ward's criterion orders more merges.
        """
        if not self._trees:
            weights = np.ones(1) if self.sample_weight is None else self.sample_weight[:, None]
            problem = Problem.of(Quadratic(self._embedding, weights), (self.graph, None), settings)
            rows = self._embedding if self.given_graph is None else np.arange(self.graph.n_nodes)[:, None]
            pilot = pilot_of_distinct_rows(problem, rows, is_coarse=is_coarse, premerges=self.is_large)
            self._trees.append(self.tree_along(pilot, 0))
        return self._trees[0]


def mode_views(
    values: Floats,
    layout: Layout,
    loss: BaseLoss,
    modes: Sequence[int],
    weights: Floats | None,
    graphs: Sequence[Graph | None],
    features: Mask | None = None,
) -> dict[int, ModeView]:
    """Return the view of each of ``modes`` of the working array, over the ``features`` of its last mode.

    A mode's slices are standardised if ``layout`` gives them effects. The scales of the other modes are put
    back, since standardising the columns would change the distances between the rows. A row's weight is
    multiplied by the mean precision of its cells, over that of all rows.
    """
    effects, precisions = layout.effects or Effects._none(values.shape), layout.precisions
    is_mixed, is_tensor, views = layout.data.codebook is not None, values.ndim > 2, {}
    values = with_short_tails(values) if is_mixed else values
    array, is_robust = coordinates_of(values, loss, weights, effects, precisions)
    if precisions is not None:
        means = np.mean(unfold(precisions, 0), axis=1, where=~np.isnan(unfold(values, 0)))
        weights = means / means.mean() * (1 if weights is None else weights)
        precisions = precisions / along(means, 0, values.ndim)
    for mode in modes:
        part = array * effects._factor(skip=mode) if layout.effects else array
        part = part if mode == values.ndim - 1 else on_features(part, features)
        if tuple(modes) != (0,) or is_tensor:
            part = _with_distinct_slices(part, mode, weights)
        rows, has_effects = _slices_as_rows(part, mode), mode in effects.modes
        if is_robust and not is_tensor:
            rows = on_distinct_rows(without_wrong_cells, rows)
        if has_effects:
            if effects._in_loss or is_robust or len(effects.modes) > 1:
                rows = standardized_slices(unfold(rows, 0))
            rows = rows.round(9)  # slices that differ only in level and scale are then copies
        views[mode] = ModeView(
            without_round_off(rows), None if mode else weights, graphs[mode], array,
            tuple(np.delete(part.shape, mode)) * is_tensor, is_robust, has_effects, precisions, is_mixed,
        )  # fmt: skip
    return views


def on_features(array: Floats, features: Mask | None) -> Floats:
    """Return the slices of the last mode that are ``features``, or all for None.

    A row that has only other cells is filled in from those.
    """
    if features is None:
        return array
    part = array[..., features]
    is_lacking = np.isnan(unfold(part, 0)).all(axis=1) & ~np.isnan(unfold(array, 0)).all(axis=1)
    if is_lacking.any():
        part[is_lacking] = completed(unfold(array, 0)).reshape(array.shape)[is_lacking][..., features]
    return part


def _slices_as_rows(array: Floats, mode: int) -> Floats:
    """Return a row for each slice along ``mode``. Of a table it is a view, which may be read-only."""
    return unfold(array, mode) if array.ndim > 2 else array.T if mode else array


def _with_distinct_slices(array: Floats, mode: int, weights: Floats | None) -> Floats:
    """Return ``array`` with the other modes' equal slices merged, each times the root of its weight.

    Distances along ``mode`` are then the same whether a row comes twice or has the weight 2.
    """
    for other in set(range(array.ndim)) - {mode}:
        first, site_of = distinct_rows(_slices_as_rows(array, other))
        masses = np.bincount(site_of, None if other else weights)
        if np.ptp(masses) > 0 or len(first) < len(site_of):
            array = array.take(first, other) * along(np.sqrt(masses / masses.mean()), other, array.ndim)
    return array


def default_graphs(views: Mapping[int, ModeView], shape: Sequence[int]) -> tuple[Graph | None, ...]:
    """Return the graph of each mode, or None. Several default ones are scaled so that they fuse together.

    The weights of a mode with ``n`` slices, of ``N`` cells in all, then sum to ``sqrt(n / N)`` times the mean
    weight of a distinct row. Links between copies are not counted.
    """
    graphs: list[Graph | None] = [views[mode].graph if mode in views else None for mode in range(len(shape))]
    mass = 1.0
    if rows := views.get(0):
        mass = (shape[0] if rows.sample_weight is None else rows.sample_weight.sum()) / rows.n_distinct
    for mode, view in views.items():
        if len(views) > 1 and view.given_graph is None and len(view.graph.edges):
            ends, weights = view.sites[1][view.graph.edges], view.graph.weights
            total = weights[ends[:, 0] != ends[:, 1]].sum() or weights.sum()
            graphs[mode] = view.graph.scaled(mass * np.sqrt(shape[mode] / np.prod(shape)) / total)
    return tuple(graphs)
