"""What speaks for each cluster in each cut of a tree."""

from typing import NamedTuple

import numpy as np

from fusionkit._path.tree import ROUNDING, ClusterTree, branch_sums
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._spec.views import ModeView
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._observations import observations

_FORMED = 0.8  # a cluster has formed once this share of it has fused
# More observations, or a conductance below the exponential of minus this, add little.
_AMPLE_SIZE, _AMPLE_ISOLATION = 100.0, 6.0
_TINY = np.finfo(float).tiny


class Evidence(NamedTuple):
    """The evidence that clusters are real, with an entry for each cluster of each cut."""

    #: The number of clusters in the cut, and the cluster's share of the slices.
    counts: Ints
    shares: Floats
    #: Six columns, which docs/choosing-gamma.md defines: the cluster's persistence, log size, isolation and
    #: log spacing ratio, one over the data's dimension, and 1.
    terms: Floats


def evidence_of(view: ModeView, tree: ClusterTree, most: int) -> Evidence:
    """Return the evidence for the cuts into at most ``most`` clusters, from sums over the finest of them."""
    graph, finest, cuts, sizes = view.graph, tree.labels(most), tree.cuts(most), observations(view)
    lengths = view.lengths
    degrees, volumes, *sums = _sums_over_edges(graph.n_nodes, graph.edges, graph.weights, lengths).T
    mean_length, mean_log, mean_square = sums / np.maximum(degrees, 1)
    spacings, variances = (
        np.log(np.where(degrees > 0, mean_length, 1.0)),
        (mean_square - mean_log**2)[degrees > 0],
    )
    # The spread of the log distances to neighbours is about one over the local dimension. Groups of rows, or
    # a graph of the caller's, can make the data seem to have more dimensions than it has columns.
    inverse_dimension = np.sqrt(np.clip(np.median(variances), 0, 1)) if len(variances) else 0.0
    inverse_dimension = max(inverse_dimension, 0.9 / max(view.points.shape[1], 2))

    # All else is summed for each cluster that any cut has, from the clusters of the finest cut.
    holders, leaders = _clusters_of_cuts(tree, finest, most)
    members = np.zeros((len(leaders), most))
    members[holders, np.arange(most)] = 1
    mass, size, volume, spacing, n_spaced = (
        members @ np.bincount(finest, x) for x in (view.weights, sizes, volumes, spacings, degrees > 0)
    )
    is_crossing = np.flatnonzero(cut_edges(finest, graph.edges) & (lengths > 0))
    ends, crossing = graph.edges[is_crossing], graph.weights[is_crossing]

    def on_border(per_edge: Floats) -> Floats:
        """Return the sum of ``per_edge`` over the crossing edges that leave each cluster."""
        between = np.bincount(finest[ends] @ [most, 1], per_edge, most * most).reshape(most, most)
        return np.sum(members @ (between + between.T) * (1 - members), axis=1) + _TINY

    is_left, leaving = np.diff(members[:, finest[tree.links[cuts]]])[..., 0] != 0, on_border(crossing)
    deaths = np.where(is_left, np.log(tree.gammas[cuts]), np.inf).min(axis=1, initial=np.inf)
    lives = deaths - _births(view, tree, sizes, leaders, _FORMED * size)
    persistence = np.clip(lives, 0, 2 * np.maximum(size - 1, 0))  # a few slices often part by chance
    isolation = np.minimum(np.log(volume + _TINY) - np.log(leaving), _AMPLE_ISOLATION)
    border_spacing = on_border(crossing * spacings[ends].mean(axis=1)) / leaving
    spacing_ratio = (border_spacing - spacing / np.maximum(n_spaced, 1)) * (
        (n_spaced > 1) & np.isfinite(deaths)
    )
    terms = np.broadcast_arrays(
        persistence, -np.log(1 / size + 1 / _AMPLE_SIZE), isolation, spacing_ratio, inverse_dimension, 1.0
    )
    ordered = np.sort(holders[: most - 1])  # a single cluster has no evidence
    rows, places = np.nonzero(np.diff(ordered, prepend=-1))
    clusters = ordered[rows, places]
    return Evidence(most - rows, mass[clusters] / view.weights.sum(), np.transpose(terms)[clusters])


@kernel
def _sums_over_edges(n: int, edges: Ints, weights: Floats, lengths: Floats) -> Floats:
    """Return for each of ``n`` slices the sums of 1, w, d, log d and (log d)^2 over its edges.

    Here w is an edge's weight and d its length. Links between copies have no length, and are left out.
    """
    sums = np.zeros((n, 5))
    for edge, length in enumerate(lengths):
        if length > 0:
            log = np.log(length)
            for place, term in enumerate((1.0, weights[edge], length, log, log * log)):
                sums[edges[edge, 0], place] += term
                sums[edges[edge, 1], place] += term
    return sums


def _clusters_of_cuts(tree: ClusterTree, finest: Ints, most: int) -> tuple[Ints, Ints]:
    """Return which cluster holds each part of the ``finest`` cut, and the slice that names each cluster.

    The first has a row for each count, from ``most`` down. The clusters of all cuts are numbered together,
    and each is named like its largest branch.
    """
    cuts = tree.cuts(most)
    leaders = [*np.delete(np.arange(len(finest)), tree.branches[:, 1]), *tree.branches[cuts, 1]]
    holders = [np.argsort(finest[leaders])]
    # Each link that is restored joins two clusters into a new one, and the name of its smaller branch goes.
    for link, smaller in zip(finest[tree.links[cuts[::-1]]], tree.branches[cuts[::-1], 1], strict=True):
        first, second = holders[-1][link]
        holders.append(np.where((holders[-1] == first) | (holders[-1] == second), len(leaders), holders[-1]))
        leaders.append(leaders[second if leaders[first] == smaller else first])
    return np.array(holders), np.array(leaders)


def _births(view: ModeView, tree: ClusterTree, sizes: Floats, leaders: Ints, wanted: Floats) -> Floats:
    """Return the log gamma at which each of the branches ``leaders`` has its ``wanted`` size, or a huge one.

    A branch starts with all copies of its value, so that copies alone do not persist.
    """
    site_of, larger = view.sites[1], tree.branches[:, 0]
    merges = np.flatnonzero(np.isin(larger, leaders) & (site_of[larger] != site_of[tree.branches[:, 1]]))
    merges = merges[np.argsort(larger[merges], kind="stable")]
    starts, stops = np.searchsorted(larger[merges], [leaders, leaders + 1])
    grown = np.r_[0, np.cumsum(branch_sums(tree.branches, sizes)[merges])]
    missing = wanted * ROUNDING - np.bincount(site_of, sizes)[site_of[leaders]]
    last = np.maximum(np.searchsorted(grown, grown[starts] + missing) - 1, starts)
    return np.r_[np.log(tree.gammas[merges]), 1 / _TINY][np.where(last < stops, last, -1)]
