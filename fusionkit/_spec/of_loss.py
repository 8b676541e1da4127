"""The ``ModelSpec`` of a loss on data, as the verbs fit it. Every check comes before the first kernel."""

from dataclasses import replace
from typing import Literal

import numpy as np

from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against, location_columns
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.spreading import spread_searches
from fusionkit._path.policy import ends_on_full_solve, is_premerged
from fusionkit._prox.block import Block
from fusionkit._spec.adjusting import loss_with_effects
from fusionkit._spec.choice_of_effects import adjusted
from fusionkit._spec.graphs import read_graphs, require_solve_memory
from fusionkit._spec.layout import Layout
from fusionkit._spec.mixed import balance_columns
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._spec.scaling import check_range, column_moments, warn_of_dominant_column
from fusionkit._spec.sparsity import sparsity_block
from fusionkit._spec.views import default_graphs, mode_views
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import call
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import read_weights
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._location import Squared
from fusionkit.losses._names import resolve_loss
from fusionkit.penalties._built_in import resolve_penalty

Verb = Literal["cluster", "bicluster", "cocluster"]
_TITLES = {
    "cluster": "Convex clustering",
    "bicluster": "Convex biclustering",
    "cocluster": "Convex co-clustering",
}


def spec_of_loss(data: Data, modes: tuple[int, ...], options: Options, verb: Verb = "cluster") -> ModelSpec:
    """The model that clusters ``modes`` of ``data``."""
    options.check_shards(modes)
    penalty = resolve_penalty(options.penalty)
    given = read_graphs(options.graph, modes, data.values.shape)
    modes = tuple(sorted(modes))
    may_premerge = options.gamma is None
    require_solve_memory(data.values.shape, modes, given, premerged=may_premerge)
    loss = resolve_loss(options.loss) if data.codebook is None else Squared()
    if type(loss) is not Squared:  # which accepts any finite cell
        loss = check_loss_against(loss, data, modes)
    weights = None
    if options.sample_weight is not None:
        index = data.names[0] if data.is_pandas else None
        weights = read_weights(
            "sample_weight", options.sample_weight, len(data.values), allow_zero=True, index=index
        )

    layout = Layout(data, _slices_with_data(data, weights))
    weights = None if weights is None else weights[layout.kept[0]]
    loss = loss_on_kept_slices(loss, layout)
    given = tuple(
        graph.subgraph(layout.kept[mode]) if graph is not None and layout.drops(mode) else graph
        for mode, graph in enumerate(given)
    )
    borne_out = None
    if data.codebook is not None:
        layout, borne_out = balance_columns(layout, weights, modes, is_sparse=bool(options.sparsity))
    elif options.standardize:
        layout = _standardized(layout, loss, weights)
    with np.errstate(over="ignore"):
        values = layout.to_working(data.values)
    check_range(layout, values, modes)
    if layout.scale is None and 0 in modes and given[0] is None:
        warn_of_dominant_column(layout, values, _columns_in_data_units(loss, values))

    with spread_searches(options.n_shards, options.device):
        layout, views = adjusted(layout, values, loss, weights, modes, given, options)
    if layout.effects is not None:
        values, loss = layout.to_working(data.values), loss_with_effects(loss, layout.effects)
    loss = calibrate_loss(loss, values, weights)
    objective = loss_objective(loss, values, weights)
    # The levels of a category would vouch for each other, so one that nothing bears out counts as constant.
    telling = values if borne_out is None else values * borne_out
    sparsity, features = sparsity_block(options.sparsity, telling, loss, weights, objective, modes)
    features = borne_out if features is None else features
    with spread_searches(options.n_shards, options.device):
        if not views or features is not None:
            views = mode_views(values, loss, modes, weights, given, features, layout.effects)
        graphs = default_graphs(views, values.shape)
    problem = Problem.of(objective, graphs, options.settings, options.norm, penalty, sparsity)
    premerged = may_premerge and is_premerged(problem) and not ends_on_full_solve(problem)
    require_solve_memory(values.shape, modes, graphs, premerged=premerged)
    loss_name = type(loss).__name__ if data.codebook is None else "Mixed"
    return ModelSpec(
        _TITLES[verb], layout, values, problem, loss_name, per_mode=verb != "cluster",
        sample_weight=weights, loss=loss, given_graphs=given, features=features,
        known_views=views, progress=options.progress,
    )  # fmt: skip


def with_values(spec: ModelSpec, values: Floats) -> ModelSpec:
    """The same model on another working array of its shape, with default graphs rebuilt."""
    return _rebuilt(replace(spec, values=values), spec.problem.sparsity)


def subset(spec: ModelSpec, mode: int, indices: Ints) -> ModelSpec:
    """The same model on the distinct working slices ``indices``, with default graphs rebuilt."""
    given, sparsity, features = list(spec.given_graphs), spec.problem.sparsity, spec.features
    if (graph := given[mode]) is not None:
        given[mode] = graph.subgraph(indices)
    if sparsity is not None and sparsity.mode == mode and sparsity.anchors is not None:
        sparsity = Block.anchored(mode, sparsity.anchors[indices], sparsity.radii[indices], sparsity.norm)
    if features is not None and mode == spec.values.ndim - 1:
        features = features[indices] if features[indices].any() else None
    weights = spec.sample_weight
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
    assert spec.loss is not None
    views = mode_views(
        spec.values, spec.loss, spec.modes, spec.sample_weight, spec.given_graphs, spec.features,
        spec.layout.effects,
    )  # fmt: skip
    graphs = default_graphs(views, spec.values.shape)
    objective, old = loss_objective(spec.loss, spec.values, spec.sample_weight), spec.problem
    problem = Problem.of(objective, graphs, old.settings, old.norm, old.penalty, sparsity)
    return replace(spec, problem=problem, known_views=views, known_trees={}, progress=False)


def loss_on_kept_slices(loss: BaseLoss, layout: Layout) -> BaseLoss:
    """``loss`` without its constants, such as offsets, for the slices that are left out."""
    for mode, kept in enumerate(layout.kept):
        if layout.drops(mode):
            loss = call(loss, "take", mode, kept)
    return loss


def _slices_with_data(data: Data, weights: Floats | None) -> tuple[Ints, ...]:
    """The slices to fit. Empty ones are warned of, and rows of weight zero are left out as asked."""
    observed = ~np.isnan(data.values)
    if weights is not None:
        observed[weights == 0] = False
    if observed.all():
        return Layout.whole(data).kept
    if not observed.any():
        raise ValueError("There is nothing to cluster: every cell is missing or has weight zero.")
    kept = []
    for mode in range(observed.ndim):
        has_data = observed.any(axis=tuple(axis for axis in range(observed.ndim) if axis != mode))
        empty = np.flatnonzero(~has_data & (weights > 0 if mode == 0 and weights is not None else True))
        if empty.size:
            warn(
                f"No value is observed in {data.slices(mode, empty)}. What is wholly missing is left out "
                "of the fit: its label is -1 and its fitted values are NaN."
            )
        kept.append(np.flatnonzero(has_data))
    return tuple(kept)


def _columns_in_data_units(loss: BaseLoss, values: Floats) -> Mask:
    return np.ones(values.shape[-1], bool) if type(loss) is Squared else location_columns(loss, values)


def _standardized(layout: Layout, loss: BaseLoss, weights: Floats | None) -> Layout:
    values = layout.to_working(layout.data.values)
    chosen = _columns_in_data_units(loss, values)
    if not chosen.any():
        raise ValueError(
            f"standardize=True has no meaning under the loss {type(loss).__name__}, which needs the data in "
            "its own units. Leave it out; an offset or a ByColumn loss can put columns on a par."
        )
    center, scale = column_moments(values, weights, chosen)
    return replace(layout, center=center, scale=scale)
