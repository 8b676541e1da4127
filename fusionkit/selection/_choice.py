"""The choice of clusters: from a model and the caller's options to one cut."""

from collections.abc import Callable, Sequence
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
    Literal["auto", "holdout", "stability", "bic", "ebic"] | Auto | Selector | Callable[[Any], float]
)
Rule: TypeAlias = Auto | Selector

_NAMED = {"auto": None, "holdout": Holdout(), "stability": Stability(), "bic": BIC(), "ebic": EBIC()}


def resolve_selector(select: SelectorLike) -> Rule | None:
    """The rule, or None for the default one."""
    if isinstance(select, Auto | Selector):
        return None if select == Auto() else select
    if isinstance(select, type):
        raise TypeError(f"select needs an instance, such as {select.__name__}(), and not the class itself.")
    if callable(select):
        return ByFunction(function=select)
    return _NAMED[check_choice("select, if not a function or an object from fk.selection,", select, _NAMED)]


def choose(spec: ModelSpec, options: Options, selector: Rule | None = None) -> Cut:
    """The cut at the given gamma or counts. With neither, ``selector`` or the automatic rule chooses."""
    counts, least_size = options.counts(spec.values.shape, spec.modes), options.min_cluster_size
    if options.gamma is not None:
        point = solve_by_components(spec, options.gamma, options)
        return cut_at_gamma(spec, SolutionPath(spec.problem, "exact", ()), point, least_size)
    trees = {mode: tree.with_least_size(least_size) for mode, tree in spec.trees.items()}
    if counts is None:
        return (selector or Auto())._choose(spec, trees, options)
    found = [_count_to_cut(spec, trees, mode, counts) for mode in spec.modes]
    return solved_cut(spec, trees, found)


def cut_at_gamma(spec: ModelSpec, path: SolutionPath, point: Solution, least_size: int | None) -> Cut:
    """At the caller's gamma, the fused partition as it is, unless a least size is asked for."""
    cut = replace(fused_cut(spec, path, point, least_size), searched=False)
    if len(spec.modes) == 1 or (spec.layout.effects is None and path.problem is spec.problem):
        return cut
    # A fit leaves a mode of one cluster unfused by giving it no edges, and gets that cluster back from them.
    labels = list(cut.labels)
    for mode, graph in enumerate(path.problem.graphs):
        if graph is not None and not len(graph.edges):
            labels[mode] = np.zeros(graph.n_nodes, np.int32)
    return replace(cut, labels=tuple(labels))


def _count_to_cut(spec: ModelSpec, trees: Trees, mode: int, counts: Sequence[int | None]) -> int:
    """The count that is asked for in ``mode``, the most that it has with a warning, or the automatic one."""
    asked, tree, slices = counts[mode], trees[mode], spec.slices_of(mode)
    if asked is None:
        return Auto()._find(spec, trees, mode).n_clusters
    if asked < tree.fewest:
        raise ValueError(
            f"n_clusters={asked} cannot be reached: the graph of the {slices} has {tree.fewest} "
            f"connected components, which never fuse. Ask for at least {tree.fewest} clusters, or use a "
            "connected graph, such as build_graph(X, kind='knn+mst')."
        )
    count, reason = tree.counts(asked)[-1], "min_cluster_size allows no more"
    if count > len(spec.views[mode].sites[0]) and not (spec.given_graphs and spec.given_graphs[mode]):
        rows = unfold(spec.layout.data.values[np.ix_(*spec.layout.kept)], mode)
        if (n_distinct := len(distinct_rows(rows)[0])) < count:
            count, reason = n_distinct, f"identical {slices} cannot be told apart"
    if count < asked:
        warn(f"{asked} clusters of {slices} were asked for, but {reason}, so {count} are returned.")
    return count
