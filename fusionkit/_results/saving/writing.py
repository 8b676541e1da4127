"""The facts that a file holds. Every key here is part of format 2: add keys, but never change one."""

from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.problem import Problem
from fusionkit._path.path import SolutionPath
from fusionkit._prox.solution import Solution
from fusionkit._results.saving.parts import encode_loss, encode_penalty
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats, JsonObject
from fusionkit.selection import Selection
from fusionkit.selection._cut import Cut


def path_as_tree(spec: ModelSpec, path: SolutionPath) -> JsonObject:
    """What ``write_archive`` stores for a path."""
    return {"kind": "path", **_shared(spec, path, path.points[-1]), "fit": None}


def fit_as_tree(
    spec: ModelSpec, path: SolutionPath, cut: Cut, centers: Floats, fitted: Floats | None
) -> JsonObject:
    """What ``write_archive`` stores for a fit."""
    fit = {
        "step": _point(cut.point),
        "labels": cut.labels,
        "outliers": cut.outliers,
        "centers": centers,
        "fitted": fitted,
        "searched": cut.searched,
        "is_adapted": cut.is_adapted,
        "selection": cut.selection and _selection(cut.selection),
    }
    return {"kind": "fit", **_shared(spec, path, cut.point), "fit": fit}


def _shared(spec: ModelSpec, path: SolutionPath, point: Solution) -> JsonObject:
    return {
        "data": _data(spec.layout),
        "model": spec.as_saved or _model(spec, point),
        "fusion": _fusion(path.problem),
        "graphs_before_adapting": None if path.problem is spec.problem else _graphs(spec.problem),
        "trees": [vars(tree) for tree in spec.trees_at_hand.values()],
        "path": {"method": path.method, "steps": [_point(path_point) for path_point in path.points]},
    }


def _data(layout: Layout) -> JsonObject:
    data, names = layout.data, list(layout.data.names)
    dims = columns = None
    if any(mode_names is not None for mode_names in names):
        from fusionkit._results.saving.names import encode_codebook, encode_names

        names = [encode_names(mode_names) for mode_names in names]
        dims, columns = encode_names(data.dims), data.codebook and encode_codebook(data.codebook)
    return {
        "values": data.values,
        "names": names,
        "is_pandas": data.is_pandas and dims is None,
        "dims": dims,
        "columns": columns,
        "is_vector": data.is_vector,
        "kept": layout.kept,
        "center": layout.center,
        "scale": layout.scale,
        "effects": layout.effects and _effects(layout.effects),
    }


def _effects(effects: Effects) -> JsonObject:
    return {name.lstrip("_"): part for name, part in vars(effects).items()}


def _model(spec: ModelSpec, point: Solution) -> JsonObject:
    model: JsonObject = {
        "title": spec.title,
        "per_mode": spec.per_mode,
        "loss_name": spec.loss_name,
        "sample_weight": spec.sample_weight,
        "loss": None,
        "predicts": spec.loss is None and not spec.cannot_predict,
        "row_points": spec.coordinates[0] if spec.loss is None and not spec.per_mode else None,
        "graph_features": spec.features,
        "rows_are": spec.rows_are,
    }
    if spec.loss is not None:
        # A value by which load can tell whether a loss that it is handed is the one that was fitted.
        centroids = point.centroids
        value = loss_objective(spec.loss, spec.values, spec.sample_weight).value(centroids)
        model |= {
            "loss": encode_loss(spec.loss),
            "loss_check": {
                "labels": point.partition.labels,
                "centroids": point.cluster_centroids,
                "value": value,
            },
            "graph_is_given": [graph is not None for graph in spec.given_graphs],
        }
    return model


def _graphs(problem: Problem) -> list[JsonObject | None]:
    return [
        None if graph is None else {"edges": graph.edges, "weights": graph.weights}
        for graph in problem.graphs
    ]


def _fusion(problem: Problem) -> JsonObject:
    block, settings = problem.sparsity, problem.settings
    return {
        "graphs": _graphs(problem),
        "norm": problem.norm,
        "penalty": encode_penalty(problem.penalty),
        "sparsity": block
        and {"mode": block.mode, "centers": block.anchors, "radii": block.radii, "norm": block.norm},
        "solver": settings.solver,
        "tol": settings.tol,
        "max_iter": settings.max_iter,
    }


def _point(point: Solution) -> JsonObject:
    return {
        "gamma": point.gamma,
        "labels": point.partition.labels,
        "centroids": point.cluster_centroids,
        "objective": point.objective,
        "gap": point.gap,
        "converged": point.converged,
        "n_iter": point.n_iter,
        "forced": point.forced,
    }


def _selection(selection: Selection) -> JsonObject:
    return {
        "method": selection.method,
        "gammas": selection.gammas,
        "n_clusters": selection.n_clusters,
        "scores": selection.scores,
        "best": selection.best,
        "score_name": selection.score_name,
        "errors": selection.errors,
        "runner_ups": selection.runner_ups,
        "note": selection.note,
        "trust": selection.trust,
    }
