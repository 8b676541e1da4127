"""Each mode's own view of the data: where its slices lie, the graph that links them, and their tree.

The view follows the loss, or the graph would undo what the loss is for.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._graphs.embedding import embedded
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.holes import completed
from fusionkit._graphs.pipeline import default_graph, without_round_off
from fusionkit._graphs.space import distinct_rows
from fusionkit._graphs.tucker import denoised_slices
from fusionkit._path.path import SolutionPath
from fusionkit._path.pilot import pilot_of_distinct_rows
from fusionkit._path.tree import ClusterTree, grow_tree
from fusionkit._prox.block import unfold
from fusionkit._prox.settings import Settings
from fusionkit._spec.depth import count_depths, log_rates
from fusionkit._spec.effects import Effects, along
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._location import Squared


@dataclass(frozen=True, eq=False)
class ModeView:
    """The slices of one mode as points, each with its weight."""

    #: A row for each slice, which may have holes.
    coordinates: Floats
    sample_weight: Floats | None = None
    given_graph: Graph | None = None
    #: For a tensor, the slices of its Tucker decomposition.
    denoised: Floats | None = None
    #: Whether each slice has had its own level and scale taken out, as variables do.
    has_effects: bool = False
    #: The tree of the slices' own path, once it has been grown.
    _trees: list[ClusterTree] = field(default_factory=list, init=False)

    @cached_property
    def sites(self) -> tuple[Ints, Ints]:
        """The first slice of each distinct value, and for each slice the number of its value."""
        return distinct_rows(self.coordinates)

    @cached_property
    def weights(self) -> Floats:
        """How many slices each stands for. Sample weights count as repeats, unless they average under 1."""
        weights = self.sample_weight
        return np.ones(len(self.coordinates)) if weights is None else weights / min(1.0, weights.mean())

    @cached_property
    def _completed(self) -> Floats:
        return completed(self.coordinates)

    @cached_property
    def points(self) -> Floats:
        """The coordinates about their median, with the holes filled, in units that no square overflows."""
        rows = self._completed - np.median(self._completed[self.sites[0]], axis=0)
        sizes = np.abs(rows[self.sites[0]]).max(axis=1, initial=0.0)
        return np.ascontiguousarray(np.clip(rows / (np.median(sizes) or sizes.max() or 1.0), -1e50, 1e50))

    @cached_property
    def _embedding(self) -> Floats:
        return embedded(without_round_off(self._completed if self.denoised is None else self.denoised))

    @cached_property
    def graph(self) -> Graph:
        """The given graph, or else the default one."""
        return self.given_graph or default_graph(self._embedding, self.sample_weight)

    def tree_along(self, pilot: SolutionPath, mode: int) -> ClusterTree:
        """The tree of these slices, which are those of ``mode`` on ``pilot``."""
        partitions, n_distinct = pilot.labels(mode), len(self.sites[0])
        return grow_tree(pilot.gammas, partitions, self.graph, self.points, self.weights, n_distinct)

    def ward_tree(self) -> ClusterTree:
        """The tree of Ward's method along the graph, which is that of a path with all merges tied."""
        points, together = ModeView(self._embedding).points, np.zeros(self.graph.n_nodes, np.int32)
        tree = grow_tree(np.ones(1), [together], self.graph, points, self.weights, len(self.sites[0]))
        return tree.with_least_size(1)

    def tree(self, settings: Settings) -> ClusterTree:
        """The tree of convex clustering on these slices alone, in the space where their graph is built."""
        if not self._trees:
            weights = np.ones(1) if self.sample_weight is None else self.sample_weight[:, None]
            problem = Problem.of(Quadratic(self._embedding, weights), (self.graph, None), settings)
            rows = self._embedding if self.given_graph is None else np.arange(self.graph.n_nodes)[:, None]
            self._trees.append(self.tree_along(pilot_of_distinct_rows(problem, rows), 0))
        return self._trees[0]


def mode_views(
    values: Floats,
    loss: BaseLoss,
    modes: Sequence[int],
    weights: Floats | None = None,
    graphs: Sequence[Graph | None] = (),
    features: Mask | None = None,
    effects: Effects | None = None,
) -> dict[int, ModeView]:
    """The view of each of ``modes`` of the working array, over the ``features`` of its last mode.

    A mode's slices are standardised if they have effects. The scales of the other modes are put back, since
    standardising the columns would change the distances between the rows.
    """
    array, robust, last = comparable(values, loss), is_robust(values, loss), values.ndim - 1
    if effects is not None and effects._in_loss:
        array = _without_offsets(array, effects, weights)
    views = {}
    for mode in modes:
        part = array if effects is None else array * effects._factor(skip=mode)
        part = part if features is None or mode == last else on_features(part, features)
        if len(modes) > 1 or mode or values.ndim > 2:
            part = _without_repeats(part, mode, weights)
        rows = unfold(part, mode)
        if robust and values.ndim == 2:
            first, site_of = distinct_rows(rows)  # the ranks must not see how often a slice repeats
            rows = without_wrong_cells(rows[first])[site_of]
        has_effects = effects is not None and mode in effects.modes
        if effects is not None and has_effects:
            rows = standardized_slices(rows) if effects._in_loss or robust or len(effects.modes) > 1 else rows
            rows = rows.round(9)  # slices that differ only in level and scale are then copies
        denoised = None
        if values.ndim > 2:
            first, site_of = distinct_rows(rows)
            slices = rows[first].reshape(-1, *np.delete(part.shape, mode))
            denoised = denoised_slices(slices, (0,), robust=robust)[0][site_of]
        given = graphs[mode] if graphs else None
        views[mode] = ModeView(
            without_round_off(rows), None if mode else weights, given, denoised, has_effects
        )
    return views


def on_features(array: Floats, features: Mask) -> Floats:
    """Return the ``features`` of the last mode. A row that has only other cells is filled in from those."""
    part = array[..., features]
    is_lacking = np.isnan(unfold(part, 0)).all(axis=1) & ~np.isnan(unfold(array, 0)).all(axis=1)
    if is_lacking.any():
        part[is_lacking] = completed(unfold(array, 0)).reshape(array.shape)[is_lacking][..., features]
    return part


def _without_offsets(array: Floats, effects: Effects, weights: Floats | None) -> Floats:
    """``array`` less what least squares still finds of the covariates, and of the levels of several modes.

    A zero count or a binary cell has only a stand-in on the link scale, which an offset does not move as it
    moves the mean. Without this, a batch that is absent from one column would make the clusters.
    """
    if effects._design is not None:
        roots, table = np.sqrt(np.ones(len(array)) if weights is None else weights), unfold(array, 0)
        centred = np.nan_to_num(table - column_moments(table, weights, np.ones(table.shape[1], bool))[0])
        slopes = np.linalg.lstsq(effects._design * roots[:, None], centred * roots[:, None], rcond=1e-10)[0]
        array = (table - effects._design @ slopes).reshape(array.shape)
    for mode in effects.modes if len(effects.modes) > 1 else ():
        table = unfold(array, mode).T
        row_weights = None if weights is None or not mode else np.repeat(weights, len(table) // len(weights))
        array = array - along(
            column_moments(table, row_weights, np.ones(table.shape[1], bool))[0], mode, array.ndim
        )
    return array


def _without_repeats(array: Floats, mode: int, weights: Floats | None) -> Floats:
    """``array`` with each distinct slice of the other modes once, times the root of its relative weight.

    Distances along ``mode`` are then the same whether a row comes twice or has the weight 2.
    """
    for other in set(range(array.ndim)) - {mode}:
        first, site_of = distinct_rows(unfold(array, other))
        masses = np.bincount(site_of, None if other else weights)
        if np.ptp(masses) > 0 or len(first) < len(site_of):
            array = array.take(first, other) * along(np.sqrt(masses / masses.mean()), other, array.ndim)
    return array


def standardized_slices(rows: Floats, *, centre: bool = True) -> Floats:
    """Each row with a mean square of 1 over its observed cells, after centring it if asked."""
    middles, spreads = column_moments(rows.T, None, np.ones(len(rows), bool))
    if centre:
        return (rows - middles[:, None]) / spreads[:, None]
    return rows / np.hypot(middles, spreads)[:, None]


def on_link_scale(values: Floats, loss: BaseLoss) -> Floats:
    """``values`` on the loss's link scale, less any offset. Holes stay NaN, and nothing is infinite."""
    return values if type(loss) is Squared else bind_loss(loss, values).points


def is_robust(values: Floats, loss: BaseLoss) -> bool:
    """Whether the loss resists wrong cells, so that distances must too."""
    return type(loss) is not Squared and bind_loss(loss, values).traits.robust


def comparable(values: Floats, loss: BaseLoss) -> Floats:
    """``values`` on the link scale, with counts of unequal depth brought to one resolution."""
    depths = count_depths(values, loss)
    return on_link_scale(values, loss) if depths is None else log_rates(values, depths)


def default_graphs(views: Mapping[int, ModeView], shape: Sequence[int]) -> tuple[Graph | None, ...]:
    """The graph of each mode. Several default ones are scaled so that their modes fuse together.

    The weights of a mode with ``n`` slices, of ``N`` cells in all, then sum to ``sqrt(n / N)`` times the mean
    weight of a distinct row. Links between copies are not counted.
    """
    graphs: list[Graph | None] = [views[mode].graph if mode in views else None for mode in range(len(shape))]
    mass = 1.0
    if (rows := views.get(0)) is not None:
        mass = (shape[0] if rows.sample_weight is None else rows.sample_weight.sum()) / len(rows.sites[0])
    for mode, view in views.items():
        if len(views) > 1 and view.given_graph is None and len(view.graph.edges):
            ends, weights = view.sites[1][view.graph.edges], view.graph.weights
            total = weights[ends[:, 0] != ends[:, 1]].sum() or weights.sum()
            graphs[mode] = view.graph.scaled(mass * np.sqrt(shape[mode] / np.prod(shape)) / total)
    return tuple(graphs)
