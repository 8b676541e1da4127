"""What speaks for each cluster in each cut of a tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._path.tree import ROUNDING, ClusterTree, branch_sums
from fusionkit._prox.block import Block
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.selection._observations import observations

_FORMED = 0.8  # a cluster has formed once this share of it has fused
# More observations, or a conductance below the exponential of minus this, add little.
_AMPLE_SIZE, _AMPLE_ISOLATION = 100.0, 6.0
_TINY = np.finfo(float).tiny


class Evidence(NamedTuple):
    """An entry for each cluster of each cut."""

    #: The number of clusters in the cut, and the cluster's share of the slices.
    counts: Ints
    shares: Floats
    #: Six columns, which docs/choosing-gamma.md defines: the cluster's persistence, log size, isolation and
    #: log spacing ratio, one over the data's dimension, and 1.
    terms: Floats


def evidence_of(view: ModeView, tree: ClusterTree, most: int) -> Evidence:
    """Return the evidence for the cuts into at most ``most`` clusters, from sums over the finest of them."""
    graph, finest, cuts = view.graph, tree.labels(most), tree.cuts(most)
    block, sizes = Block(0, graph.edges, graph.weights), observations(view)
    lengths = block.lengths(view.points)
    # Links between copies have no length, and are left out of all that follows.
    weights, logs = graph.weights * (lengths > 0), np.log(np.where(lengths > 0, lengths, 1.0))
    volumes, degrees, *sums = (
        block.degrees(view.points.shape, x) for x in (weights, np.sign(lengths), lengths, logs, logs**2)
    )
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
    members, leaders, is_in_cut = _clusters_of_cuts(tree, finest, most)
    mass, size, volume, spacing, n_spaced = (
        members @ np.bincount(finest, x) for x in (view.weights, sizes, volumes, spacings, degrees > 0)
    )
    is_crossing = np.flatnonzero(cut_edges(finest, graph.edges))
    ends, crossing = graph.edges[is_crossing], weights[is_crossing]

    def on_border(per_edge: Floats) -> Floats:
        """Return the sum of ``per_edge`` over the crossing edges that leave each cluster."""
        between = sparse.csr_array((per_edge, tuple(finest[ends].T)), shape=(most, most))
        return np.sum(members @ (between + between.T) * (1 - members), axis=1) + _TINY

    inside, leaving = members[:, finest[tree.links[cuts]]], on_border(crossing)
    deaths = np.where(inside[..., 0] != inside[..., 1], np.log(tree.gammas[cuts]), np.inf).min(
        1, initial=np.inf
    )
    # A few slices often part from the graph by chance.
    persistence = np.clip(
        deaths - _births(view, tree, sizes, leaders, _FORMED * size), 0, 2 * np.maximum(size - 1, 0)
    )
    isolation = np.minimum(np.log(volume + _TINY) - np.log(leaving), _AMPLE_ISOLATION)
    spacing_ratio = on_border(crossing * spacings[ends].mean(axis=1)) / leaving - spacing / np.maximum(
        n_spaced, 1
    )
    spacing_ratio *= (n_spaced > 1) & np.isfinite(deaths)
    terms = np.broadcast_arrays(
        persistence, -np.log(1 / size + 1 / _AMPLE_SIZE), isolation, spacing_ratio, inverse_dimension, 1.0
    )
    counts, clusters = np.nonzero(is_in_cut)
    return Evidence(counts, mass[clusters] / view.weights.sum(), np.transpose(terms)[clusters])


def _clusters_of_cuts(tree: ClusterTree, finest: Ints, most: int) -> tuple[Floats, Ints, Mask]:
    """Return three arrays that describe the clusters of all cuts into 2 to ``most`` clusters.

    They are a row of 0 and 1 for each, which marks its parts in the ``finest`` cut; the slice that names its
    largest branch; and a row for each count, which marks the clusters of that cut.
    """
    cuts = tree.cuts(most)
    roots = np.setdiff1d(np.arange(len(finest)), tree.branches[:, 1])
    leaders = list(np.r_[roots, tree.branches[cuts, 1]])
    members, is_in_cut = np.zeros((most + len(cuts), most)), np.zeros((most + 1, most + len(cuts)), bool)
    members[np.arange(most), finest[leaders]], is_in_cut[most, :most] = 1, True
    holders = np.argsort(finest[leaders])
    # Each link that is restored joins two clusters into a new one.
    for step, link in enumerate(finest[tree.links[cuts[::-1]]]):
        pair, new, count = holders[link], most + step, most - step - 1
        members[new], is_in_cut[count] = members[pair].sum(axis=0), is_in_cut[count + 1]
        is_in_cut[count, pair], is_in_cut[count, new], holders[members[new] > 0] = False, True, new
        # The link's smaller branch had a name of its own, which now gives way to the other.
        leaders.append(leaders[pair[int(leaders[pair[0]] == leaders[count])]])
    is_in_cut[1] = False
    return members, np.array(leaders), is_in_cut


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
