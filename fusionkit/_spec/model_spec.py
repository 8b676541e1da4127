"""Everything about a model but gamma."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.loss_objective import refit_centers
from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._path.path import SolutionPath
from fusionkit._path.pilot import joint_pilot, pilot_of_distinct_rows
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import unfold
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._spec.coordinates import on_link_scale
from fusionkit._spec.graphs import Graphs
from fusionkit._spec.layout import Layout
from fusionkit._spec.mixture import count_from_precisions
from fusionkit._spec.views import ModeView, mode_views, on_features
from fusionkit._utils.data import mode_noun
from fusionkit._utils.plugins import call
from fusionkit._utils.reporting import progress_bar
from fusionkit._utils.types import Floats, JsonObject, Mask, Progress
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._location import Squared


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """What is minimised, and how the answer goes back to the caller's data.

    ``spec_of_loss`` builds one for the verbs, and ``spec_of_objective`` for any other model.
    """

    title: str
    layout: Layout
    #: The working array, which is shaped like the unknown: empty slices dropped, standardised if asked for.
    values: Floats
    problem: Problem
    loss_name: str
    _: KW_ONLY
    #: Whether results show counts, outliers and graphs as tuples with one entry per mode.
    per_mode: bool = False
    sample_weight: Floats | None = None
    #: The loss of which the objective is the sum over ``values``, calibrated on them. None for any other.
    loss: BaseLoss | None = None
    #: The caller's own graphs on the working slices, which resampling never rebuilds.
    given_graphs: Graphs = ()
    #: The slices of the last mode from which default graphs are built; None for all.
    features: Mask | None = None
    #: The ``views`` and ``trees`` of the clustered modes, if they are at hand.
    known_views: dict[int, ModeView] = field(default_factory=dict)
    known_trees: dict[int, ClusterTree] = field(default_factory=dict)
    #: The pilot of a cheaper problem with nearly the same path, which then serves as ``pilot``.
    known_pilot: SolutionPath | None = None
    progress: Progress = "auto"
    #: What the rows of the unknown stand for, if not for rows of the caller's table.
    rows_are: str | None = None
    #: Why ``Fit.predict`` cannot place new rows, if it cannot.
    cannot_predict: str = ""
    #: What a file said of a model whose code it could not hold, kept for saving it again.
    as_saved: JsonObject | None = None

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that are clustered."""
        return self.problem.modes

    def slices_of(self, mode: int) -> str:
        """Return what a message calls the slices of ``mode``."""
        return self.rows_are if mode == 0 and self.rows_are else f"{mode_noun(mode, self.values.ndim)}s"

    @cached_property
    def views(self) -> dict[int, ModeView]:
        """For each clustered mode, its slices as points, and their graph."""
        return self.known_views or self.views_along(self.problem.graphs)

    def views_along(self, graphs: Graphs) -> dict[int, ModeView]:
        """Return each clustered mode's ``ModeView``, with its graph from ``graphs`` or else the default."""
        if self.loss is None and not self.per_mode:
            return {0: ModeView(feature_rows(self.values, self.features), given_graph=graphs[0])}
        loss = self.loss or Squared()
        return mode_views(
            self.values, self.layout, loss, self.modes, self.sample_weight, graphs, self.features
        )

    @property
    def loss_weights(self) -> Floats | None:
        """What multiplies the loss of each working row or cell: the sample weights times any cell weights."""
        return self.layout.loss_weights(self.sample_weight)

    @property
    def coordinates(self) -> dict[int, Floats]:
        """For each clustered mode, a row per slice: the space of its default graph."""
        return {mode: view.coordinates for mode, view in self.views.items()}

    @cached_property
    def pilot(self) -> SolutionPath:
        """A rough path of the whole problem. Copies that the default graph ties are one node of it."""
        if self.known_pilot is not None:
            return self.known_pilot
        with progress_bar(self.progress, "Path", None, " gammas") as advance:
            if self.loss is not None and self.modes == (0,) and self.given_graphs[0] is None:
                return pilot_of_distinct_rows(self.problem, self.coordinates[0], advance)
            return joint_pilot(self.problem, self.coordinates, advance)

    @property
    def traces_modes_alone(self) -> bool:
        """Whether each tree comes from the path of its own view, as that of the model would cost too much.

        That is so with several modes, and for a large, wide and complete table under the squared loss.
        """
        is_plain = self.loss is not None and isinstance(self.problem.objective, Quadratic)
        return len(self.modes) > 1 or (is_plain and self.views[self.modes[0]].is_large)

    @cached_property
    def trees(self) -> dict[int, ClusterTree]:
        """The tree of each clustered mode: that of the model's path, unless it ``traces_modes_alone``.

        Where a normal mixture suits the known precisions, the merges are Ward's, at the gammas of the path's.
        """
        if self.known_trees:
            return self.known_trees
        trees = {
            mode: view.tree(self.problem.settings)
            if self.traces_modes_alone
            else view.tree_along(self.pilot, mode)
            for mode, view in self.views.items()
        }
        for mode in self.mixture_counts:
            trees[mode] = replace(self.views[mode].ward_tree(), gammas=np.sort(trees[mode].gammas))
        return trees

    @cached_property
    def mixture_counts(self) -> dict[int, int]:
        """The number of clusters in each mode whose scatter the known precisions account for."""
        if self.layout.cell_weight is None or self.loss is None:
            return {}
        points, weights = on_link_scale(self.values, self.loss), np.asarray(self.loss_weights)
        return {
            mode: count
            for mode, view in self.views.items()
            if (count := count_from_precisions(view, unfold(points, mode), unfold(weights, mode)))
        }

    @property
    def trees_at_hand(self) -> dict[int, ClusterTree]:
        """The ``trees`` if a choice has grown them or a file held them, and else none."""
        return vars(self).get("trees", self.known_trees)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return the best value for each block of ``partition`` without fusion, from its mean centroids."""
        if self.loss is None or type(self.loss) is Squared:
            return refit_objective(self.problem.objective, partition, averages)
        return refit_centers(self.loss, self.values, partition, self.loss_weights, averages)

    def unshrunken(self, partition: Partition, averages: Floats) -> tuple[Floats, Floats | None]:
        """Return the refitted centres on the data's scale, and the fitted array if offsets make it differ."""
        centers = self.refit(partition, averages)
        if self.loss is None or type(self.loss) is Squared:
            return centers, None
        spread = partition.expand(centers)
        fitted = bind_loss(self.loss, self.values).fitted(spread)
        if (effects := self.layout.effects) is not None and effects._in_loss:
            means = np.asarray(call(self.loss, "inverse_link", spread + effects._offset()), dtype=float)
            return partition.mean(means), fitted
        means = np.asarray(call(self.loss, "inverse_link", spread), dtype=float)
        return partition.take(means), None if np.array_equal(fitted, means) else fitted


def refit_objective(objective: Objective, partition: Partition, averages: Floats) -> Floats:
    """Return the minimiser near ``averages`` of ``objective`` alone, with one value for each block."""
    if (centers := objective.refit(partition, averages)) is not None:
        return centers
    return minimize(objective.restrict(partition), (), Settings(tol=1e-12), start=averages).centroids


def feature_rows(array: Floats, features: Mask | None) -> Floats:
    """Return the slices of mode 0 as rows, over some slices of the last mode or over all."""
    return unfold(on_features(array, features), 0)
