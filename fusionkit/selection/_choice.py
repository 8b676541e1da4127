"""The choice of clusters: from a model and the caller's options to one cut."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from fusionkit._graphs.space import distinct_rows
from fusionkit._path.path import SolutionPath
from fusionkit._prox.block import unfold
from fusionkit._prox.solution import Solution
from fusionkit._spec.components import solve_by_components
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.reporting import warn
from fusionkit._utils.validation import check_choice
from fusionkit.selection._auto import Auto
from fusionkit.selection._criteria import BIC, EBIC
from fusionkit.selection._cut import Cut, Trees, fused_cut, solved_cut
from fusionkit.selection._function import ByFunction
from fusionkit.selection._holdout import Holdout
from fusionkit.selection._selector import Selector
from fusionkit.selection._stability import Stability

#: A function is given a ``Fit``, which this layer does not know.
SelectorLike: TypeAlias = (
    Literal["auto", "holdout", "stability", "bic", "ebic"] | Selector | Callable[[Any], float]
)

_NAMED = {"auto": Auto(), "holdout": Holdout(), "stability": Stability(), "bic": BIC(), "ebic": EBIC()}


def resolve_selector(select: SelectorLike, options: Options) -> Selector | None:
    """Return the selector that ``select`` names, or None for the default.

    Only the default may be combined with a given gamma or number of clusters.
    """
    if isinstance(select, type):
        raise TypeError(f"select needs an instance, such as {select.__name__}(), and not the class itself.")
    if isinstance(select, Selector):
        selector = select
    elif callable(select):
        selector = ByFunction(function=select)
    else:
        selector = _NAMED[
            check_choice("select, if not a function or an object from fk.selection,", select, _NAMED)
        ]
    if selector == Auto():
        return None
    if options.gamma is not None or np.any(np.array(options.n_clusters, object)):
        raise ValueError(f"select={select!r} chooses gamma, so it cannot be given with gamma or n_clusters.")
    return selector


def choose(spec: ModelSpec, options: Options, selector: Selector | None = None) -> Cut:
    """Return the clusters at the given gamma or numbers of clusters, or else as ``selector`` chooses.

    With neither, ``selector`` or the automatic rule chooses.
    """
    counts, least_size = options.counts(spec.values.shape, spec.modes), options.min_cluster_size
    if options.gamma is not None:
        point = solve_by_components(spec, options.gamma, options)
        return cut_at_gamma(spec, SolutionPath(spec.problem, "exact", ()), point, least_size)
    selector = selector or Auto()
    if counts is None:
        selector._check(spec)
    trees = {mode: tree.with_least_size(least_size) for mode, tree in spec.trees.items()}
    if counts is None:
        return selector._choose(spec, trees, options)
    found = iter(Auto()._findings(spec, trees, [mode for mode in spec.modes if counts[mode] is None]))
    met = [
        _count_met(spec, trees, mode, asked) if (asked := counts[mode]) else next(found).n_clusters
        for mode in spec.modes
    ]
    return solved_cut(spec, trees, met)


def cut_at_gamma(spec: ModelSpec, path: SolutionPath, point: Solution, least_size: int | None) -> Cut:
    """Return the clusters at the caller's gamma: those that fused, unless ``least_size`` merges some."""
    cut = replace(fused_cut(spec, path, point, least_size), searched=False)
    if len(spec.modes) == 1 or (spec.layout.effects is None and path.problem is spec.problem):
        return cut
    # A fit leaves a mode of one cluster unfused by giving it no edges, and gets that cluster back from them.
    labels = list(cut.labels)
    for mode, graph in enumerate(path.problem.graphs):
        if graph is not None and not len(graph.edges):
            labels[mode] = np.zeros(graph.n_nodes, np.int32)
    return replace(cut, labels=tuple(labels))


def _count_met(spec: ModelSpec, trees: Trees, mode: int, asked: int) -> int:
    """Return the count that is ``asked`` for in ``mode``, or with a warning the most that it can have."""
    tree, slices = trees[mode], spec.slices_of(mode)
    if asked < tree.fewest:
        raise ValueError(
            f"n_clusters={asked} cannot be reached: the graph of the {slices} has {tree.fewest} "
            f"connected components, which never fuse. Ask for at least {tree.fewest} clusters, or use a "
            "connected graph, such as build_graph(X, kind='knn+mst')."
        )
    count, reason = tree.counts(asked)[-1], "min_cluster_size allows no more"
    if count > spec.views[mode].n_distinct and not (spec.given_graphs and spec.given_graphs[mode]):
        rows = unfold(spec.layout.data.values[np.ix_(*spec.layout.kept)], mode)
        if (n_distinct := len(distinct_rows(rows)[0])) < count:
            count, reason = n_distinct, f"identical {slices} cannot be told apart"
    if count < asked:
        warn(f"{asked} clusters of {slices} were asked for, but {reason}, so {count} are returned.")
    return count
