"""What a file holds. Every key here is part of format 2: add keys, but never change one.

What one part of a file says of itself is checked as it is read. ``load`` checks that the parts agree.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from fusionkit._fitting.user_objective import Refit
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import Block
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._results.saving.description import Entry, at, each, record, require
from fusionkit._results.saving.names import CODEBOOK, NAMES
from fusionkit._results.saving.plugins import LOSS, PENALTY, is_built_in
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.options import read_norm
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Ints, JsonObject
from fusionkit.selection import Selection


def _labels(saved: list[Ints | None]) -> tuple[Ints | None, ...]:
    """Return the saved labels, which must run from 0 upward without a gap in each mode."""
    for labels in saved:
        require(labels is None or np.array_equal(found := np.unique(labels), range(len(found))), "labels")
    return tuple(saved)


def _tree(**arrays: Ints) -> ClusterTree:
    """Return the tree of the saved arrays, once they are seen to describe the same merges of its slices."""
    tree = ClusterTree(**arrays)
    count, size = len(tree.links), len(tree.far_gammas)
    require(tree.links.shape == tree.branches.shape == (count, 2), "a tree")
    require(np.isin([tree.links, tree.branches], range(size)).all(), "a tree")
    require(len(tree.sizes) == len(tree.gammas) == count < size, "a tree")
    require(np.array_equal(np.sort(tree.order), range(count)), "a tree")
    return tree


def _data(values: Floats, **parts: Any) -> Data:
    """Return the caller's table from its saved parts, once its names are seen to fit its shape."""
    parts["is_pandas"] |= parts.get("dims") is not None
    data = Data(read_data(values, ndim=None).values, **parts)
    sizes = zip(data.names, data.shape, strict=True)
    require(all(names is None or len(names) == size for names, size in sizes), "names")
    require(data.dims is None or len(data.dims) == values.ndim - data.is_vector, "dimensions")
    require(data.codebook is None or data.codebook.sources.shape == data.shape[1:], "levels")
    return data


_PARTITION = Entry(lambda partition: partition.labels, lambda saved: Partition(_labels(saved)))
_CENTROIDS = {"labels": at("partition", _PARTITION), "centroids": at("cluster_centroids")}
_POINT = record(
    partial(Solution, duals=()), "gamma", "objective", "gap", "converged", "n_iter", "forced", **_CENTROIDS
)
_DATA = record(
    _data,
    "is_pandas",
    "is_vector",
    values=Entry(np.asarray),
    names=each(NAMES),
    dims=NAMES,
    columns=at("codebook", CODEBOOK),
)
_EFFECTS = record(
    Effects, "coefficients", "_design", "_names", "_in_loss",
    modes=each(), levels=each(), scales=each(), signs=each(), covariates=at("_covariates", _DATA),
)  # fmt: skip
_UNITS = record(dict, "center", "scale", "cell_weight", kept=each(), effects=_EFFECTS)
_LAYOUT = Entry(
    lambda layout: _DATA.write(layout.data) | _UNITS.write(layout),
    lambda saved: Layout(_DATA.read(saved), **_UNITS.read(saved)),
)
_GRAPHS = each(record(dict, "edges", "weights"))
_SPARSITY = record(
    lambda mode, anchors, radii, norm: Block.anchored(mode, anchors, radii, read_norm(norm)),
    "mode", "radii", "norm", centers=at("anchors"),
)  # fmt: skip
_FUSION = record(
    SimpleNamespace, "norm", "settings.solver", "settings.tol", "settings.max_iter",
    graphs=_GRAPHS, penalty=PENALTY, sparsity=_SPARSITY,
)  # fmt: skip
_SELECTION = record(
    Selection, "method", "gammas", "n_clusters", "scores", "best", "score_name", "errors", "runner_ups",
    "note", "trust",
)  # fmt: skip
_FIT = record(
    dict, "_centers", "_fitted", "_cut.searched", "_cut.is_adapted",
    step=at("_cut.point", _POINT), labels=at("_cut.labels", Entry(decode=_labels)),
    outliers=at("_cut.outliers", each()), selection=_SELECTION,
    refit=at("_refit", record(Refit, "errors", "shared_errors", shared=_DATA)),
)  # fmt: skip
#: The fields of ``ModelSpec`` that are kept as they are.
MODEL = record(
    dict,
    "title",
    "per_mode",
    "loss_name",
    "sample_weight",
    "rows_are",
    loss=LOSS,
    graph_features=at("features"),
)
#: A point at which the loss has a saved value, so that a loss that is handed to ``load`` can be checked.
LOSS_CHECK = record(partial(Solution, duals=()), **_CENTROIDS)
_FILE = record(
    SimpleNamespace, "kind", "model", data=_LAYOUT, fusion=_FUSION, graphs_before_adapting=_GRAPHS, fit=_FIT,
    path=record(dict, "method", "is_pilot", steps=at("points", each(_POINT))),
    trees=each(record(_tree, "links", "branches", "sizes", "gammas", "order", "far_gammas")),
)  # fmt: skip


def read_parts(tree: JsonObject) -> SimpleNamespace:
    """Return the parts of a file of any format, each read on its own, as the present format has them."""
    if tree["format"] == 1:
        tree |= {"trees": (), "graphs_before_adapting": None}
        if (fit := tree["fit"]) and fit["searched"] and fit.get("compared", True):
            # Such a fit had converged only if the points among which it was chosen had.
            fit["step"]["converged"] &= all(step["converged"] for step in tree["path"]["steps"])
    return _FILE.read(tree)


def as_tree(result: Any) -> JsonObject:
    """Return the plain values and arrays that a file holds of a ``Fit`` or a ``Path``."""
    spec, fit = result._spec, result if hasattr(result, "_cut") else None
    # Only a reader who has the model's code can compute a fit's path, so other fits take theirs along.
    takes_path = fit and fit._cut.searched and not is_built_in(spec.loss, spec.problem.penalty)
    path = (result.path if takes_path else result)._path
    point = fit._point if fit else path.points[-1]
    model = spec.as_saved or MODEL.write(spec) | {
        "predicts": spec.loss is None and not spec.cannot_predict,
        "row_points": spec.coordinates[0] if spec.loss is None and not spec.per_mode else None,
        "graph_is_given": [graph is not None for graph in spec.given_graphs],
        "loss_check": spec.loss
        and LOSS_CHECK.write(point) | {"value": spec.problem.objective.value(point.centroids)},
    }
    parts = SimpleNamespace(
        kind="path" if fit is None else "fit", model=model, data=spec.layout, fusion=path.problem, fit=fit,
        graphs_before_adapting=None if path.problem is spec.problem else spec.problem.graphs,
        path=path, trees=spec.trees_at_hand.values(),
    )  # fmt: skip
    return _FILE.write(parts)
