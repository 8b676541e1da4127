"""Rebuild a fit or a path from a file. Nothing in it reaches a kernel unchecked."""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph
from fusionkit._path.path import METHODS, SolutionPath
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._results.results import Fit, Path
from fusionkit._results.saving.archive import File, describe_file, read_archive
from fusionkit._results.saving.description import require, require_shape
from fusionkit._results.saving.format import LOSS_CHECK, MODEL, read_parts
from fusionkit._results.saving.plugins import (
    AbsentObjective,
    AbsentPenalty,
    class_name,
    decode_loss,
    how_to_restore,
)
from fusionkit._spec.adjusting import loss_with_effects
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import loss_on_kept_slices
from fusionkit._spec.options import read_norm
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, JsonObject
from fusionkit._utils.validation import check_choice, read_weights
from fusionkit.losses import BaseLoss
from fusionkit.losses._names import LossLike
from fusionkit.penalties._built_in import PenaltyLike, resolve_penalty
from fusionkit.selection._cut import Cut


def load(file: File, *, loss: LossLike | None = None, penalty: PenaltyLike = None) -> Fit | Path:
    """Return the fit or the path that its ``save`` method wrote, in this release or an earlier one.

    The file holds arrays and JSON, and loading it runs no code from it. So it cannot hold a plugin loss
    or penalty, or one made from functions or statsmodels objects. Such a result still loads with all its
    attributes, but ``path.at`` and ``predict`` need the loss and the penalty to be given here.

    Parameters
    ----------
    file : path or binary stream
    loss : str or loss, optional
        The loss as it was passed for the fit. It is checked against a value in the file.
    penalty : penalty, optional
        The penalty as it was passed for the fit.

    Returns
    -------
    Fit or Path

    Examples
    --------
    >>> import io, fusionkit as fk
    >>> file = io.BytesIO()
    >>> fk.cluster([0, 1, 10, 11], n_clusters=2).save(file)
    >>> _ = file.seek(0)
    >>> fk.load(file).predict([2, 9]).tolist()
    [0, 1]
    """
    tree = read_archive(file)
    try:
        saved = read_parts(tree)
        result = _result(saved, None)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{describe_file(file)} is damaged: its parts do not fit together ({error!r})."
        ) from error
    if penalty is not None:
        absent, saved.fusion.penalty = saved.fusion.penalty, resolve_penalty(penalty)
        if not isinstance(absent, AbsentPenalty):
            raise ValueError("penalty is not needed: the file holds the penalty that was used.")
        if (name := class_name(saved.fusion.penalty)) != absent.saved_as:
            raise ValueError(f"The file was fitted with the penalty {absent.saved_as}, not {name}.")
    if loss is None and penalty is None:
        return result
    return _result(saved, None if loss is None else _verified_loss(loss, result._spec, saved.model))


def _result(saved: SimpleNamespace, loss: BaseLoss | None) -> Fit | Path:
    """Return the fit or the path of the ``saved`` parts, with ``loss`` in place of the file's if given."""
    spec = _model_spec(saved, loss)
    problem = spec.problem
    if saved.graphs_before_adapting:
        adapted, problem = problem, _problem(saved.fusion, problem.objective, saved.graphs_before_adapting)
        spec, problem = replace(spec, problem=problem), adapted
    path = SolutionPath(problem, **saved.path)
    check_choice("method", path.method, METHODS)
    for point in path.points:
        _require_fitting(point.partition, point.cluster_centroids, spec)
    if check_choice("kind", saved.kind, ["fit", "path"]) == "path":
        require(path.points, "a path")
        return Path(spec, path)
    parts = saved.fit.copy()
    centers, fitted, refit = parts.pop("_centers"), parts.pop("_fitted"), parts.pop("_refit", None)
    cut = Cut(path, **parts)
    _require_fitting(cut.point.partition, cut.point.cluster_centroids, spec)
    _require_fitting(cut.partition, centers, spec)
    for outliers, size in zip(cut.outliers, spec.values.shape, strict=True):
        require_shape(outliers, (size,), "outliers")
    require_shape(fitted, spec.values.shape, "fitted values")
    if refit:
        require_shape(refit.errors, centers.shape, "standard errors")
        require_shape(refit.shared, refit.shared_errors.shape, "standard errors")
    return Fit(spec, cut, centers, fitted, refit)


def _model_spec(saved: SimpleNamespace, loss: BaseLoss | None) -> ModelSpec:
    """Return the saved model. Without its loss, it has an objective that says how to get that back."""
    layout, model, fields = saved.data, saved.model, MODEL.read(saved.model)
    for kept, size in zip(layout.kept, layout.shape, strict=True):
        require(np.all(np.diff(kept, prepend=-1, append=size) > 0), "kept slices")
    values, weights, described = layout.values, fields["sample_weight"], fields.pop("loss")
    if weights is not None:
        read_weights("sample_weight", weights, len(values))
    require_shape(layout.cell_weight, layout.shape, "cell weights")
    require(layout.cell_weight is None or np.all(layout.cell_weight > 0), "cell weights")
    if described and described["name"]:
        loss = loss or decode_loss(described, values.ndim)
    absent = AbsentObjective(values.shape)
    if described and not loss:
        absent.reason = how_to_restore("loss", described["class"])
    objective = loss_objective(loss, values, layout.loss_weights(weights)) if loss else absent
    problem = _problem(saved.fusion, objective, saved.fusion.graphs)
    trees = dict(zip(problem.modes, saved.trees, strict=False))
    for mode, tree in trees.items():
        require(len(tree.far_gammas) == values.shape[mode], "a tree")
    spec = ModelSpec(layout=layout, values=values, problem=problem, loss=loss, known_trees=trees, **fields)
    if loss:
        given = zip(problem.graphs, model["graph_is_given"], strict=True)
        return replace(spec, given_graphs=tuple(graph if is_given else None for graph, is_given in given))
    rows = model["row_points"]
    return replace(
        spec,
        known_views={} if rows is None else {0: ModeView(rows, given_graph=problem.graphs[0])},
        cannot_predict="" if model["predicts"] else absent.reason,
        as_saved=model,
    )


def _problem(fusion: SimpleNamespace, objective: Any, graphs: Any) -> Problem:
    """Return the problem that fuses ``objective`` along the saved ``graphs``, with the saved penalties."""
    shape, block = objective.shape, fusion.sparsity
    graphs = [graph and Graph(size, **graph) for graph, size in zip(graphs, shape, strict=True)]
    require(block is None or block.radii.shape == (shape[block.mode],), "sparsity")
    settings = Settings(fusion.solver, fusion.tol, fusion.max_iter)
    return Problem.of(objective, graphs, settings, read_norm(fusion.norm), fusion.penalty, block)


def _verified_loss(loss: LossLike, spec: ModelSpec, model: JsonObject) -> BaseLoss:
    """Return the caller's ``loss`` as the fit used it, once it is seen to have the value that was saved."""
    if model["loss"] is None:
        raise ValueError("loss cannot be used: the file holds the result of an objective, not of a loss.")
    layout, values, weights, check = spec.layout, spec.values, spec.sample_weight, model["loss_check"]
    loss = loss_on_kept_slices(check_loss_against(loss, layout.data, spec.modes), layout)
    loss = calibrate_loss(loss_with_effects(loss, layout.effects), values, weights)
    value = loss_objective(loss, values, spec.loss_weights).value(LOSS_CHECK.read(check).centroids)
    if not math.isclose(value, check["value"], rel_tol=1e-8):
        raise ValueError(
            f"This is not the loss {spec.loss_name} that the file was fitted with: its value at the "
            f"saved centroids is {value:.10g}, not {check['value']:.10g}. Check its parameters."
        )
    return loss


def _require_fitting(partition: Partition, centers: Floats, spec: ModelSpec) -> None:
    """Raise an error unless ``partition`` labels the clustered modes, with ``centers`` for its blocks."""
    for mode, (labels, size) in enumerate(zip(partition.labels, spec.values.shape, strict=True)):
        require((labels is not None) == (mode in spec.modes), "labels")
        require_shape(labels, (size,), "labels")
    require_shape(centers, partition.compact_shape(spec.values.shape), "centroids")
