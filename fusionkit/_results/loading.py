"""Rebuild a fit or a path from a file. Nothing in it reaches a kernel unchecked."""

import math
from dataclasses import replace

import numpy as np

from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph
from fusionkit._path.path import METHODS, SolutionPath
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import Block
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._results.results import Fit, Path
from fusionkit._results.saving.archive import File, describe_file, read_archive
from fusionkit._results.saving.parts import (
    AbsentObjective,
    AbsentPenalty,
    decode_loss,
    decode_penalty,
    how_to_restore,
)
from fusionkit._spec.adjusting import loss_with_effects
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import loss_on_kept_slices
from fusionkit._spec.options import read_norm
from fusionkit._spec.views import ModeView
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Json, JsonObject
from fusionkit._utils.validation import check_choice, read_weights
from fusionkit.losses import BaseLoss
from fusionkit.losses._names import LossLike
from fusionkit.penalties._built_in import PenaltyLike, resolve_penalty
from fusionkit.selection import Selection
from fusionkit.selection._cut import Cut

Shape = tuple[int, ...]

_NO_OBJECTIVE = (
    "This needs the model's objective, whose code a saved file does not hold. Pickle the result instead."
)


def load(file: File, *, loss: LossLike | None = None, penalty: PenaltyLike = None) -> Fit | Path:
    """Read a fit or a path that its ``save`` method wrote, in this release or an earlier one.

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
        result = _result(tree, _saved_spec(tree))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(
            f"{describe_file(file)} is damaged: its parts do not fit together ({cause})."
        ) from error
    if loss is None and penalty is None:
        return result
    spec = _with_code(result._spec, tree["model"], loss, penalty)
    return _result(tree, replace(spec, known_trees=result._spec.known_trees))


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} of the wrong size or range")


def _array(saved: Json, shape: Shape, what: str, dtype: type = float) -> Floats:
    _require(saved.shape == shape, what)
    return np.ascontiguousarray(saved, dtype=dtype)


def _optional(saved: Json, shape: Shape, what: str, dtype: type = float) -> Floats | None:
    return None if saved is None else _array(saved, shape, what, dtype)


def _saved_spec(tree: JsonObject) -> ModelSpec:
    layout, model = _layout(tree["data"]), tree["model"]
    shape = tuple(map(len, layout.kept))
    loss = decode_loss(model["loss"], len(shape)) if model["loss"] and model["loss"]["name"] else None
    fusion = tree["fusion"] | {"graphs": tree.get("graphs_before_adapting") or tree["fusion"]["graphs"]}
    spec = _spec(model, layout, _problem(fusion, shape), loss)
    saved = zip(spec.modes, tree.get("trees", ()), strict=False)
    return replace(spec, known_trees={mode: _tree(parts, shape[mode]) for mode, parts in saved})


def _tree(saved: JsonObject, size: int) -> ClusterTree:
    count = len(saved["links"])
    links, branches = (_array(saved[key], (count, 2), "a tree", np.int32) for key in ("links", "branches"))
    sizes, gammas = (_array(saved[key], (count,), "a tree") for key in ("sizes", "gammas"))
    order = _array(saved["order"], (count,), "a tree", np.intp)
    _require(np.isin([links, branches], np.arange(size)).all(), "a tree")
    _require(count < size and np.array_equal(np.sort(order), np.arange(count)), "a tree")
    return ClusterTree(links, branches, sizes, gammas, order, _array(saved["far_gammas"], (size,), "a tree"))


def _effects(saved: JsonObject, shape: Shape) -> Effects:
    levels, scales, signs = (
        tuple(_array(vector, (n,), key) for vector, n in zip(saved[key], shape, strict=True))
        for key in ("levels", "scales", "signs")
    )
    width = len(saved["names"])
    coefficients = _optional(saved["coefficients"], (width, *shape[1:]), "coefficients")
    design = _optional(saved["design"], (shape[0], width), "covariates")
    return Effects(
        tuple(saved["modes"]), levels, scales, signs, coefficients, design, saved["names"], saved["in_loss"]
    )


def _result(tree: JsonObject, spec: ModelSpec) -> Fit | Path:
    shape, problem = spec.values.shape, spec.problem
    if tree.get("graphs_before_adapting"):
        problem = replace(problem, unit_blocks=_problem(tree["fusion"], shape).unit_blocks)
    points = tuple(_point(point, shape, problem) for point in tree["path"]["steps"])
    path = SolutionPath(problem, check_choice("method", tree["path"]["method"], METHODS), points)
    if check_choice("kind", tree["kind"], ["fit", "path"]) == "path":
        _require(points, "a path")
        return Path(spec, path)
    saved = tree["fit"]
    point = _point(saved["step"], shape, problem)
    if "is_adapted" not in saved and saved["searched"] and saved.get("compared", True):
        # In format 1, such a fit had converged only if the points among which it was chosen had.
        point = replace(point, converged=all(each.converged for each in (point, *points)))
    cut = Cut(
        path,
        point,
        _partition(saved["labels"], shape, problem).labels,
        tuple(
            _optional(mask, (n,), "outliers", bool) for mask, n in zip(saved["outliers"], shape, strict=True)
        ),
        saved["selection"] and _selection(saved["selection"]),
        saved["searched"],
        saved.get("is_adapted", False),
    )
    centers = _compact(saved["centers"], cut.partition, shape)
    return Fit(spec, cut, centers, _optional(saved["fitted"], shape, "fitted values"))


def _layout(saved: JsonObject) -> Layout:
    values, names = read_data(saved["values"], ndim=None).values, tuple(saved["names"])
    dims = codebook = None
    if any(names):
        from fusionkit._results.saving.names import decode_codebook, decode_names

        names = tuple(map(decode_names, names))
        dims = decode_names(saved.get("dims"))
        codebook = decode_codebook(saved["columns"]) if saved.get("columns") else None
    for mode_names, kept, size in zip(names, saved["kept"], values.shape, strict=True):
        _require(mode_names is None or len(mode_names) == size, "names")
        _require(np.all(np.diff(kept, prepend=-1, append=size) > 0), "kept slices")
    _require(dims is None or len(dims) == values.ndim - saved["is_vector"], "dimensions")
    _require(codebook is None or codebook.sources.shape == values.shape[1:], "levels")
    data = Data(values, names, saved["is_pandas"] or dims is not None, saved["is_vector"], dims, codebook)
    units = (_optional(saved[key], saved["kept"][-1].shape, key) for key in ("center", "scale"))
    effects = saved.get("effects") and _effects(saved["effects"], tuple(map(len, saved["kept"])))
    return Layout(data, tuple(saved["kept"]), next(units), next(units), effects)


def _problem(saved: JsonObject, shape: Shape) -> Problem:
    graphs = tuple(
        graph and Graph(size, graph["edges"], graph["weights"])
        for graph, size in zip(saved["graphs"], shape, strict=True)
    )
    block = saved["sparsity"]
    if block is not None:
        centers, radii = (_array(block[key], (shape[block["mode"]],), key) for key in ("centers", "radii"))
        block = Block.anchored(block["mode"], centers, radii, read_norm(block["norm"]))
    settings = Settings(saved["solver"], saved["tol"], saved["max_iter"])
    objective, penalty = AbsentObjective(shape, _NO_OBJECTIVE), decode_penalty(saved["penalty"])
    return Problem.of(objective, graphs, settings, read_norm(saved["norm"]), penalty, block)


def _weights(model: JsonObject, layout: Layout) -> Floats | None:
    weights = model["sample_weight"]
    return None if weights is None else read_weights("sample_weight", weights, len(layout.kept[0]))


def _spec(model: JsonObject, layout: Layout, problem: Problem, loss: BaseLoss | None) -> ModelSpec:
    """The model, as far as its code is at hand. It can be solved only if nothing is absent."""
    values, weights = layout.to_working(layout.data.values), _weights(model, layout)
    spec = ModelSpec(
        model["title"], layout, values, problem, model["loss_name"],
        per_mode=model["per_mode"], sample_weight=weights, loss=loss, rows_are=model.get("rows_are"),
        features=_optional(model.get("graph_features"), values.shape[-1:], "features", bool),
    )  # fmt: skip
    objective: Objective
    if loss is None:
        reason = how_to_restore("loss", model["loss"]["class"]) if model["loss"] else _NO_OBJECTIVE
        objective, rows = AbsentObjective(values.shape, reason), model["row_points"]
        return replace(
            spec,
            problem=replace(problem, objective=objective),
            known_views={} if rows is None else {0: ModeView(rows, given_graph=problem.graphs[0])},
            cannot_predict="" if model["predicts"] else reason,
            as_saved=model,
        )
    if isinstance(problem.penalty, AbsentPenalty):
        objective = AbsentObjective(values.shape, how_to_restore("penalty", problem.penalty.saved_as))
    else:
        objective = loss_objective(loss, values, weights)
    given = zip(problem.graphs, model["graph_is_given"], strict=True)
    return replace(
        spec,
        problem=replace(problem, objective=objective),
        given_graphs=tuple(graph if is_given else None for graph, is_given in given),
    )


def _with_code(spec: ModelSpec, model: JsonObject, loss: LossLike | None, penalty: PenaltyLike) -> ModelSpec:
    """The model again, now with the caller's loss or penalty."""
    layout, problem = spec.layout, spec.problem
    if penalty is not None:
        if not isinstance(problem.penalty, AbsentPenalty):
            raise ValueError("penalty is not needed: the file holds the penalty that was used.")
        saved_as, penalty = problem.penalty.saved_as, resolve_penalty(penalty)
        if type(penalty).__name__ != saved_as:
            raise ValueError(
                f"The file was fitted with the penalty {saved_as}, not {type(penalty).__name__}."
            )
        problem = replace(problem, penalty=penalty)
    if loss is None:
        return _spec(model, layout, problem, spec.loss)
    if model["loss"] is None:
        raise ValueError("loss cannot be used: the file holds the result of an objective, not of a loss.")
    values, weights = spec.values, spec.sample_weight
    loss = loss_on_kept_slices(check_loss_against(loss, layout.data, problem.modes), layout)
    loss = loss_with_effects(loss, layout.effects)
    loss, check = calibrate_loss(loss, values, weights), model["loss_check"]
    partition = _partition(check["labels"], values.shape, problem)
    value = loss_objective(loss, values, weights).value(partition.expand(check["centroids"]))
    if not math.isclose(value, check["value"], rel_tol=1e-8):
        raise ValueError(
            f"This is not the loss {model['loss_name']} that the file was fitted with: its value at the "
            f"saved centroids is {value:.10g}, not {check['value']:.10g}. Check its parameters."
        )
    return _spec(model, layout, problem, loss)


def _partition(saved: list[Json], shape: Shape, problem: Problem) -> Partition:
    labels = tuple(
        _optional(saved_labels, (n,), "labels", np.int32)
        for saved_labels, n in zip(saved, shape, strict=True)
    )
    for mode, mode_labels in enumerate(labels):
        _require((mode_labels is not None) == (mode in problem.modes), "labels")
        _require(
            mode_labels is None
            or (
                mode_labels.min() == 0
                and mode_labels.max() < len(mode_labels)
                and np.bincount(mode_labels).all()
            ),
            "labels",
        )
    return Partition(labels)


def _compact(saved: Json, partition: Partition, shape: Shape) -> Floats:
    counts = tuple(count or size for count, size in zip(partition.counts, shape, strict=True))
    return _array(saved, counts, "centroids")


def _point(saved: JsonObject, shape: Shape, problem: Problem) -> Solution:
    partition = _partition(saved["labels"], shape, problem)
    return Solution(
        gamma=float(saved["gamma"]),
        partition=partition,
        cluster_centroids=_compact(saved["centroids"], partition, shape),
        duals=(),
        objective=float(saved["objective"]),
        gap=float(saved["gap"]),
        converged=saved["converged"],
        n_iter=saved["n_iter"],
        forced=saved["forced"],
    )


def _selection(saved: JsonObject) -> Selection:
    keys = ("method", "gammas", "n_clusters", "scores", "best", "score_name", "errors", "runner_ups", "note")
    return Selection(**{key: saved[key] for key in keys}, trust=saved.get("trust"))
