"""What speaks for each cluster in each cut of a tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from fusionkit._path.tree import ROUNDING, ClusterTree, branch_sums
from fusionkit._prox.block import Block
from fusionkit._prox.kernels.edges import cut_edges
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.selection._null_model import LEAST_ROWS

_FORMED = 0.8  # a cluster has formed once this share of it has fused
# More observations, or a larger log of the weight inside over that on the border, add little.
_AMPLE_SIZE, _AMPLE_ISOLATION = 100.0, 6.0
_THINNESS_PER_DIMENSION = 0.9
_MOST_SAMPLED = 400
_FAR = 10.0  # in median distances from the centre
#: In steps of the grid: the next answer to a question, or another level of a one-hot code.
_NEXT_CELL = 1.5
_GRIDDED = 0.75  # the share of the mass that has a neighbour one step away
_RARE = 0.1  # the quantile of the cells' masses that is taken for one observation


class Evidence(NamedTuple):
    """An entry for each cluster of each cut."""

    #: The number of clusters in the cut, and the cluster's share of the slices.
    counts: Ints
    shares: Floats
    #: Six columns: life, size, isolation, valley and thinness, as :class:`Auto` defines them, and 1.
    terms: Floats


def evidence_of(view: ModeView, tree: ClusterTree, most: int) -> Evidence:
    """The evidence for the cuts into at most ``most`` clusters, from sums over the finest of those cuts."""
    graph, finest, cuts = view.graph, tree.labels(most), tree.cuts(most)
    block, sizes = Block(0, graph.edges, graph.weights), observations(view)
    lengths = block.lengths(view.points)
    # Links between copies have no length, and are left out of all that follows.
    weights, logs = graph.weights * (lengths > 0), np.log(np.where(lengths > 0, lengths, 1.0))
    volumes, degrees, *sums = (
        block.degrees(view.points.shape, x) for x in (weights, np.sign(lengths), lengths, logs, logs**2)
    )
    mean_length, mean_log, mean_square = sums / np.maximum(degrees, 1)
    spacings = np.log(np.where(degrees > 0, mean_length, 1.0))
    # The spread of the log distances to neighbours is about one over the local dimension.
    variances = (mean_square - mean_log**2)[degrees > 0]
    thinness = np.sqrt(np.clip(np.median(variances), 0, 1)) if len(variances) else 0.0
    # Groups of rows, or a graph of the caller's, can make the data seem to have more dimensions than columns.
    thinness = max(thinness, _THINNESS_PER_DIMENSION / max(view.points.shape[1], 2))

    # All else is summed for each cluster that any cut has, from the clusters of the finest cut.
    members, leaders, is_in_cut = _clusters_of_cuts(tree, finest, most)
    mass, size, volume, spacing, n_spaced = (
        members @ np.bincount(finest, x) for x in (view.weights, sizes, volumes, spacings, degrees > 0)
    )
    crosses = np.flatnonzero(cut_edges(finest, graph.edges))
    ends, crossing = tuple(finest[graph.edges[crosses]].T), weights[crosses]
    borders = []
    for x in (crossing, crossing * spacings[graph.edges[crosses]].mean(axis=1)):
        between = sparse.csr_array((x, ends), shape=(most, most))
        borders.append(np.sum(members @ (between + between.T) * (1 - members), axis=1) + 1e-300)
    inside = members[:, finest[tree.links[cuts]]]
    deaths = np.where(inside[..., 0] != inside[..., 1], np.log(tree.gammas[cuts]), np.inf).min(
        1, initial=np.inf
    )
    # A few slices often part from the graph by chance.
    life = np.clip(
        deaths - _births(view, tree, sizes, leaders, _FORMED * size), 0, np.maximum(2 * size - 2, 0)
    )
    isolation = np.minimum(np.log(volume + 1e-300) - np.log(borders[0]), _AMPLE_ISOLATION)
    valley = (
        (borders[1] / borders[0] - spacing / np.maximum(n_spaced, 1)) * (n_spaced > 1) * np.isfinite(deaths)
    )
    terms = np.broadcast_arrays(life, -np.log(1 / size + 1 / _AMPLE_SIZE), isolation, valley, thinness, 1.0)
    counts, clusters = np.nonzero(is_in_cut)
    return Evidence(counts, mass[clusters] / view.weights.sum(), np.transpose(terms)[clusters])


def _clusters_of_cuts(tree: ClusterTree, finest: Ints, most: int) -> tuple[Floats, Ints, Mask]:
    """Describe each cluster that occurs in a cut into 2 to ``most`` clusters.

    Returns a row of 0 and 1 for each, which marks its parts in the ``finest`` cut; the slice that names its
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
    """The log gamma at which the branch of each of ``leaders`` reaches its ``wanted`` size, or a huge one.

    A branch starts with all copies of its value, so that copies alone have no life.
    """
    site_of, larger = view.sites[1], tree.branches[:, 0]
    merges = np.flatnonzero(np.isin(larger, leaders) & (site_of[larger] != site_of[tree.branches[:, 1]]))
    merges = merges[np.argsort(larger[merges], kind="stable")]
    starts, stops = np.searchsorted(larger[merges], [leaders, leaders + 1])
    grown = np.r_[0, np.cumsum(branch_sums(tree.branches, sizes)[merges])]
    missing = wanted * ROUNDING - np.bincount(site_of, sizes)[site_of[leaders]]
    last = np.maximum(np.searchsorted(grown, grown[starts] + missing) - 1, starts)
    return np.r_[np.log(tree.gammas[merges]), 1e300][np.where(last < stops, last, -1)]


def _resolution(view: ModeView) -> Floats:
    """The least step between the values of each column: 1 for answers, and about 0 for measurements."""
    steps = np.diff(np.sort(view.points, axis=0), axis=0)
    least = np.min(steps, axis=0, where=steps > 1e-9, initial=np.inf)
    return np.where(np.isfinite(least), least, 0.0)


def observations(view: ModeView) -> Floats:
    """How many observations each slice stands for as evidence.

    A distinct value is one observation however often it repeats, since a tie is no evidence of a cluster.
    But on a grid, independent draws do tie, and a value stands for observations spread over its cell.
    """
    site_of = view.sites[1]
    masses = np.bincount(site_of, view.weights)
    counts = np.minimum(masses / np.median(masses), 1)
    if np.ptp(masses) > 0 and (steps := _resolution(view)).any():
        lengths = Block(0, view.graph.edges, view.graph.weights).lengths(view.points)
        are_next = (lengths > 0) & (lengths <= _NEXT_CELL * np.median(steps[steps > 0]))
        on_grid = np.unique(site_of[view.graph.edges[are_next]])
        if 2 * masses[on_grid].sum() > masses.sum():
            counts[on_grid] = masses[on_grid] / np.quantile(masses, _RARE, method="lower")
    return view.weights * (counts / masses)[site_of]


def sample_of(view: ModeView, members: Mask) -> Floats:
    """Some observations of the ``members``, without the gross outliers that would dictate a covariance.

    Their order has no say. On a grid, each is drawn from its cell, as if it had not been rounded.
    """
    firsts, site_of = view.sites
    counts, points = (
        np.bincount(site_of, observations(view))[members[firsts]],
        view.points[firsts[members[firsts]]],
    )
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    order, random = np.argsort(distances.round(9), kind="stable"), np.random.default_rng(0)
    order = order[distances[order] <= _FAR * np.median(distances)]
    order = order[random.permutation(len(order))]
    totals = np.cumsum(counts[order])
    size = min(int(totals[-1] / ROUNDING), _MOST_SAMPLED)
    points = points[order[np.searchsorted(totals, (np.arange(size) + 0.5) * totals[-1] / max(size, 1))]]
    if counts.max() < 2:
        return points
    return points + _resolution(view) * random.uniform(-0.5, 0.5, points.shape)


def repeats_few_values(view: ModeView) -> bool:
    """Whether a few values, too few to be a sample and not the cells of a grid, come again and again."""
    firsts, site_of = view.sites
    n = len(firsts)
    if not 1 < n < LEAST_ROWS or view.weights.sum() < n * max(n / 2, 2):
        return False
    steps = _resolution(view)
    cells = view.points[firsts] / np.where(steps > 0, steps, 1)
    has_next = np.isclose(cdist(cells, cells, "cityblock"), 1).any(axis=1)
    return n == 2 or bool(np.average(has_next[site_of], weights=view.weights) <= _GRIDDED)
