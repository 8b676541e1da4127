"""The ``ModelSpec`` of a loss on data, as the verbs fit it: read, adjust and link, in that order."""

from dataclasses import replace
from functools import cache, partial
from typing import Literal

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.loss_objective import loss_objective, refit_centers
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against, location_columns
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.space import spread_searches
from fusionkit._path.policy import premerged_modes
from fusionkit._prox.block import Block
from fusionkit._spec.adjusting import loss_with_effects
from fusionkit._spec.choice_of_effects import Views, adjusted
from fusionkit._spec.graphs import read_graphs, require_solve_memory
from fusionkit._spec.layout import Layout, read_layout
from fusionkit._spec.mixed import balance_columns
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._spec.scaling import check_range, column_moments, warn_of_dominant_column
from fusionkit._spec.sparsity import sparsity_block
from fusionkit._spec.views import default_graphs, mode_views
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import call
from fusionkit._utils.sparse_table import SparseTable
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses import BaseLoss
from fusionkit.penalties._built_in import resolve_penalty

Verb = Literal["cluster", "bicluster", "cocluster"]
_TITLES = {
    "cluster": "Convex clustering",
    "bicluster": "Convex biclustering",
    "cocluster": "Convex co-clustering",
}


def spec_of_loss(data: Data, modes: tuple[int, ...], options: Options, verb: Verb = "cluster") -> ModelSpec:
    """Return the model that clusters ``modes`` of ``data``. Every check comes before the first solve."""
    penalty, given = resolve_penalty(options.penalty), read_graphs(options.graph, modes, data.shape)
    if len(modes) > 1 and (counts := options.counts(data.shape, modes)):
        # A fit gives a mode of one cluster a graph with no edges, which may be passed back with that count.
        given = tuple(
            None if graph and n == 1 and not len(graph.edges) else graph
            for graph, n in zip(given, counts, strict=True)
        )
    modes, may_premerge = tuple(sorted(modes)), options.gamma is None
    if is_dense := not isinstance(data.values, SparseTable):
        require_solve_memory(data.shape, modes, given, premerged=may_premerge)
    layout, weights = read_layout(data, options.sample_weight, options.cell_weight)
    loss = check_loss_against("squared" if data.codebook else options.loss, layout.data, modes)
    loss = loss_on_kept_slices(loss, layout)
    if layout.cell_weight is not None and not bind_loss(loss, layout.values).is_entrywise:
        raise ValueError(
            f"cell_weight needs a loss of single cells, and {type(loss).__name__} couples them. "
            "Use sample_weight to weigh whole rows."
        )
    given = tuple(
        graph.subgraph(layout.kept[mode]) if graph and layout.drops(mode) else graph
        for mode, graph in enumerate(given)
    )
    linking, in_data_units = None, location_columns(loss, layout.values)
    if data.codebook:
        layout, linking = balance_columns(layout, weights, modes, is_sparse=bool(options.sparsity))
    elif options.standardize:
        if not in_data_units.any():
            raise ValueError(
                f"standardize=True has no meaning under the loss {type(loss).__name__}, which needs the "
                "data in its own units. Leave it out; an offset or a ByColumn loss can put columns on a par."
            )
        center, scale = column_moments(layout.values, layout.loss_weights(weights), in_data_units)
        layout = replace(layout, center=center, scale=scale)
    if is_dense:
        check_range(layout, layout.values, modes)
    if layout.scale is None and 0 in modes and given[0] is None:
        warn_of_dominant_column(layout, layout.values, in_data_units)

    def calibrated(layout: Layout) -> BaseLoss:
        """Return the loss of the working array of ``layout``."""
        return calibrate_loss(loss_with_effects(loss, layout.effects), layout.values, weights)

    def views_of(layout: Layout, modes: tuple[int, ...], features: Mask | None = None) -> Views:
        """Return the views of ``modes`` of the working array of ``layout``."""
        return mode_views(layout.values, layout, calibrated(layout), modes, weights, given, features)

    with spread_searches(options.n_shards, options.device):
        layout, views = adjusted(layout, loss, weights, modes, options, views_of)
        values, fitted_loss, loss_weights = layout.values, calibrated(layout), layout.loss_weights(weights)
        # With holes the objective holds two copies of the data, so it is made after the graphs if it can be.
        objective = cache(partial(loss_objective, fitted_loss, values, loss_weights))
        sparsity, features = None, None
        if options.sparsity:
            # A category's codes predict each other, so one that the graph ignores must count as constant.
            telling = values if linking is None else values * linking
            term = bind_loss(fitted_loss, telling)
            refit = partial(refit_centers, fitted_loss, telling, sample_weight=loss_weights)
            sparsity, features = sparsity_block(
                options.sparsity, objective(), modes, refit, term.points, term.traits.robust
            )
        features = linking if features is None else features
        views = views if views and features is None else views_of(layout, modes, features)
        graphs = default_graphs(views, values.shape)
    problem = Problem.of(objective(), graphs, options.settings, options.norm, penalty, sparsity)
    spec = ModelSpec(
        _TITLES[verb], layout, values, problem, "Mixed" if data.codebook else type(loss).__name__,
        per_mode=verb != "cluster", sample_weight=weights, loss=fitted_loss, given_graphs=given,
        features=features, known_views=views, progress=options.progress,
    )  # fmt: skip
    if is_dense:
        premerged = may_premerge and (spec.traces_modes_alone or bool(premerged_modes(problem)))
        require_solve_memory(values.shape, modes, graphs, premerged=premerged)
    return spec


def with_values(spec: ModelSpec, values: Floats) -> ModelSpec:
    """Return the same model on another working array of its shape, with its default graphs rebuilt."""
    return _rebuilt(replace(spec, values=values), spec.problem.sparsity)


def subset(spec: ModelSpec, mode: int, indices: Ints) -> ModelSpec:
    """Return the same model on the slices ``indices`` of ``mode``, with its default graphs rebuilt."""
    given, sparsity = list(spec.given_graphs), spec.problem.sparsity
    features, weights = spec.features, spec.sample_weight
    if graph := given[mode]:
        given[mode] = graph.subgraph(indices)
    if sparsity is not None and sparsity.mode == mode and sparsity.anchors is not None:
        sparsity = Block.anchored(mode, sparsity.anchors[indices], sparsity.radii[indices], sparsity.norm)
    if features is not None and mode == spec.values.ndim - 1:
        features = features[indices] if features[indices].any() else None
    part = replace(
        spec,
        layout=spec.layout.subset(mode, indices),
        values=spec.values.take(indices, mode),
        loss=call(spec.loss, "take", mode, indices),
        sample_weight=weights[indices] if mode == 0 and weights is not None else weights,
        given_graphs=tuple(given),
        features=features,
    )
    return _rebuilt(part, sparsity)


def _rebuilt(spec: ModelSpec, sparsity: Block | None) -> ModelSpec:
    """Return ``spec`` with the objective and the default graphs of its present values."""
    assert spec.loss is not None
    views, old = spec.views_along(spec.given_graphs), spec.problem
    objective = loss_objective(spec.loss, spec.values, spec.loss_weights)
    graphs = default_graphs(views, spec.values.shape)
    problem = Problem.of(objective, graphs, old.settings, old.norm, old.penalty, sparsity)
    return replace(spec, problem=problem, known_views=views, known_trees={}, progress=False)


def loss_on_kept_slices(loss: BaseLoss, layout: Layout) -> BaseLoss:
    """Return ``loss`` without its constants, such as offsets, for the slices that are left out."""
    for mode, kept in enumerate(layout.kept):
        if layout.drops(mode):
            loss = call(loss, "take", mode, kept)
    return loss
