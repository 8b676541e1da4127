"""What speaks for each cluster in each cut of a tree."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fusionkit._path.tree import ROUNDING, ClusterTree
from fusionkit._prox.block import Block
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._null_model import LEAST_ROWS

_FORMED = 0.8  # a cluster has formed once this share of it has fused
_AMPLE_SIZE = 100.0  # more observations than this add little
#: In steps of the grid: the next answer to a question, or another level of a one-hot code.
_NEXT_CELL = 1.5
_GRIDDED = 0.75  # the share of the mass that has a neighbour one step away
_RARE = 0.1  # the quantile of the cells' masses that is taken for one observation


class Evidence(NamedTuple):
    """An entry for each cluster of each cut."""

    #: The number of clusters in the cut, and the cluster's share of the slices.
    counts: Ints
    shares: Floats
    #: Five columns: life, size, isolation and thinness, as :class:`Auto` defines them, and a constant.
    terms: Floats


def evidence_of(view: ModeView, tree: ClusterTree, most: int) -> Evidence:
    """The evidence for the cuts into at most ``most`` clusters, from sums over the finest of those cuts."""
    graph, finest, cuts = view.graph, tree.labels(most), tree.cuts(most)
    block = Block(0, graph.edges, graph.weights)
    lengths = block.lengths(view.points)
    weights = graph.weights * (lengths > 0)  # the links between copies are as heavy as need be
    ends = finest[graph.edges]
    crosses = ends[:, 0] != ends[:, 1]
    ends, crossing = ends[crosses], weights[crosses]
    sums = view.weights, observations(view), block.degrees(view.points.shape, weights)
    masses, sizes, volumes = (np.bincount(finest, per_slice) for per_slice in sums)

    # A cluster is named by its largest branch. From the finest cut on, each link restored joins two.
    roots = np.setdiff1d(np.arange(len(finest)), tree.branches[:, 1])
    names, links = np.r_[roots, tree.branches[cuts, 1]], finest[tree.links[cuts]]
    clusters, births, rows = np.argsort(finest[names]), _Births(view, tree, names), []
    for count in range(most, max(tree.fewest, 2) - 1, -1):
        cut = count - tree.fewest
        deaths = np.full(count, np.inf)
        np.minimum.at(deaths, clusters[links[:cut]], np.log(tree.gammas[cuts[:cut], None]))
        mass, size = np.bincount(clusters, masses), np.bincount(clusters, sizes)
        # A few slices often part from the graph by chance, and copies, however many, are one value.
        life = np.clip(deaths - births.at(_FORMED * mass), 0, np.maximum(2 * (size - 1), 0))
        sides = clusters[ends]
        border = np.bincount(sides.ravel(), np.repeat(crossing * (sides[:, 0] != sides[:, 1]), 2), count)
        isolation = np.log((np.bincount(clusters, volumes) + 1e-300) / (border + 1e-300)).clip(max=50)
        rows.append(
            [np.full(count, count), mass / mass.sum(), life, -np.log(1 / size + 1 / _AMPLE_SIZE), isolation]
        )
        if cut:
            pair = clusters[links[cut - 1]]
            clusters[clusters == pair.max()] = pair.min()
    counts, shares, *terms = np.hstack([np.empty((5, 0)), *rows])
    constants = np.broadcast_to([[_thinness(block, lengths, view)], [1.0]], (2, len(counts)))
    return Evidence(counts.astype(int), shares, np.vstack([terms, constants]).T)


class _Births:
    """The growth of some branches of a tree along the path."""

    def __init__(self, view: ModeView, tree: ClusterTree, names: Ints) -> None:
        numbers = np.full(len(view.weights), -1)
        numbers[names] = np.arange(len(names))
        merges = np.flatnonzero(numbers[tree.branches[:, 0]] >= 0)
        merges = merges[np.argsort(numbers[tree.branches[merges, 0]], kind="stable")]
        self._starts = np.searchsorted(numbers[tree.branches[merges, 0]], np.arange(len(names) + 1))
        self._grown, self._seeds = np.r_[0, np.cumsum(tree.sizes[merges])], view.weights[names]
        self._times = np.r_[np.log(tree.gammas[merges]), np.inf]

    def at(self, sizes: Floats) -> Floats:
        """The log gamma at which each of the first branches reaches its size, or infinity if it never does."""
        starts, stops = self._starts[: len(sizes)], self._starts[1 : len(sizes) + 1]
        wanted = self._grown[starts] + sizes * ROUNDING - self._seeds[: len(sizes)]
        merges = np.maximum(np.searchsorted(self._grown, wanted) - 1, starts)
        return np.minimum(self._times[np.where(merges < stops, merges, -1)], 1e300)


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
        on_grid = site_of[view.graph.edges[are_next]]
        counts[on_grid] = masses[on_grid] / np.quantile(masses, _RARE, method="lower")
    return view.weights * (counts / masses)[site_of]


def _thinness(block: Block, lengths: Floats, view: ModeView) -> float:
    """About one over the local dimension, which is the spread of the log distances to neighbours."""
    logs = np.log(np.where(lengths > 0, lengths, 1.0))
    degrees, firsts, seconds = (
        block.degrees(view.points.shape, x) for x in (np.sign(lengths), logs, logs**2)
    )
    variances = (seconds - firsts**2 / np.maximum(degrees, 1))[degrees > 0] / degrees[degrees > 0]
    return float(np.sqrt(np.clip(np.median(variances), 0, 1))) if len(variances) else 0.0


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
