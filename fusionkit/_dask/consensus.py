"""Rounds of consensus ADMM, which draw the replicas of each border row together.

Every edge lies in one shard, so the shards' duals together are a feasible dual of the whole problem. Their
clusters, joined wherever they share a row, are a point of it. The gap between the two is a sum over shards.

References
----------
- After Hallac, Leskovec and Boyd (2015), and Fodor, Jakovetic, Boberic Krsticev and Skrbic (2022).
- Boyd, Parikh, Chu, Peleato and Eckstein (2011), for consensus, relaxation and balanced residuals.
"""

import math
from collections.abc import Sequence
from itertools import count
from operator import add, attrgetter

import numpy as np

from fusionkit._dask.shard import NAMES_PER_SHARD, Orders, ShardReport, agreed_solution, start, step
from fusionkit._dask.workers import Remote, Workers
from fusionkit._graphs.graph import component_labels
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import Floats, Ints

_MOST_ROUNDS = 2000

_TINY = math.sqrt(np.finfo(float).tiny)
_RELAXATION = 1.25
_FIRST_STIFFNESS, _STIFFNESS_RANGE = 3.0, (0.3, 1e6)
_ADAPTATION = 0.1  # a power of the residuals' ratio, which is noisy: a bolder one overshoots
_ADAPTIVE_ROUNDS = 30  # after these the stiffness changes ever less
# The steps' own gaps: a share of the last one of the whole problem, and ever smaller. They have no floor: a
# flow that a step leaves unrouted at a replica counts in the whole gap up to the stiffness times as much.
_INEXACTNESS, _TIGHTENING = 0.15, 0.75


def run_rounds(
    workers: Workers, shards: Sequence[Remote], goal: GapGoal, settings: Settings, constant: float = 0.0
) -> tuple[list[Remote], int]:
    """Return each shard's ``agreed_solution`` once their gaps add up to the goal, and the number of rounds.

    ``constant`` is a part of the loss that no shard holds. ``settings.max_iter`` limits the rounds.
    """
    border = Border(workers.fetch(attrgetter("ghosts"), shards))
    iterates = workers.map(start, shards, border.homes)
    reports = workers.fetch(attrgetter("report"), iterates)
    consensus, step_gap, aim, is_wide = ConsensusAdmm(border, reports), math.inf, None, False
    for n_rounds in count():
        agreed, moves = border.split(border.joined(reports)), border.split(border.total_moves(reports))
        orders = [
            Orders(*arrays, aim, is_wide, settings.solver)
            for arrays in zip(agreed, moves, *consensus.pulls(), strict=True)
        ]
        # The next step also measures this one, which saves a trip to the workers in every round.
        following = workers.map(step, iterates, orders)
        reports = workers.fetch(attrgetter("report"), following)
        loss, objective, gap, distant_gap = np.sum([report.terms for report in reports], axis=0)
        if n_rounds:
            wanted = goal.gap_for(constant + loss, constant + objective)
            if not wanted < gap < math.inf or n_rounds >= (settings.max_iter or _MOST_ROUNDS):
                break
            step_gap = min(_INEXACTNESS * gap, _TIGHTENING * step_gap)
            # Once most of the gap is out of focus, the shards are solved whole: all in one round, as each
            # waits for the slowest, and so closely that once is usually enough.
            is_wide = distant_gap > gap / 2
            aim = (min(step_gap, _INEXACTNESS * wanted) if is_wide else step_gap) / len(shards)
        consensus.update(reports, min(1.0, _ADAPTIVE_ROUNDS / (n_rounds + 1)))
        iterates = following
    return workers.map(agreed_solution, iterates, orders), n_rounds


def _end_to_end(reports: Sequence[ShardReport], name: str) -> Floats:
    """Return the arrays called ``name`` of all the reports, joined into one with a row for each replica."""
    return np.concatenate([getattr(report, name) for report in reports])


class Border:
    """The rows that several shards hold, and which of the shards' copies (replicas) stand for each."""

    def __init__(self, ghosts: Sequence[Ints]) -> None:
        """Number the rows that several shards hold, given the names of each shard's ``ghosts``."""
        names = np.unique(np.concatenate(ghosts))
        #: For each shard, the names of its home rows that are on the border.
        self.homes = np.split(names, names.searchsorted(NAMES_PER_SHARD * np.arange(1, len(ghosts))))
        parts = [part for pair in zip(self.homes, ghosts, strict=True) for part in pair]
        #: The border row of each replica.
        self.rows, self.n_rows = np.searchsorted(names, np.concatenate(parts)).astype(np.int32), len(names)
        self.is_home = np.repeat(np.arange(len(parts)) % 2 == 0, list(map(len, parts)))
        self._ends = np.cumsum(list(map(len, parts)))[1:-1:2]
        self._counts = np.bincount(self.rows)[:, None]

    def split(self, array: Floats) -> list[Floats]:
        """Return each shard's part of an array that has a row for each replica."""
        return np.split(array, self._ends)

    def sum(self, array: Floats) -> Floats:
        """Return, for each border row, the sum of ``array`` over its replicas."""
        return sum_by_label(array, self.rows, self.n_rows)

    def mean(self, array: Floats) -> Floats:
        """Return, for each border row, the mean of ``array`` over its replicas."""
        return self.sum(array) / self._counts

    def total_moves(self, reports: Sequence[ShardReport]) -> Floats:
        """Return, for each replica, how far the duals of all shards together move its row."""
        return self.sum(_end_to_end(reports, "moves"))[self.rows]

    def components(self, labels: Sequence[Ints], counts: Sequence[int]) -> list[Ints]:
        """Return for each shard the component of each cluster, once clusters that share a row are joined.

        For each shard, ``labels`` has the cluster of each replica, and ``counts`` the number of clusters.
        """
        firsts = self.n_rows + np.cumsum([0, *counts])
        links = np.concatenate(list(map(add, labels, firsts)))
        return np.split(component_labels(firsts[-1], self.rows, links), firsts)[1:-1]

    def joined(self, reports: Sequence[ShardReport]) -> Floats:
        """Return for each replica the weighted mean of the clusters that are linked to it across shards."""
        rows, labels = _end_to_end(reports, "rows"), [report.labels for report in reports]
        if not self.n_rows:
            return rows
        components = self.components(labels, [each.max(initial=0) + 1 for each in labels])
        clusters = Partition((np.concatenate(list(map(np.take, components, labels))), None))
        return clusters.expand(clusters.mean(rows, _end_to_end(reports, "masses")))


class ConsensusAdmm:
    """ADMM's state across shards: a common value and penalty for each shared row, and multipliers."""

    def __init__(self, border: Border, reports: Sequence[ShardReport]) -> None:
        """Start at the values under which the shards' duals, if they are optimal, stay as they are."""
        targets, moves = _end_to_end(reports, "rows"), _end_to_end(reports, "moves")
        self._border, self._common = border, border.mean(targets) - border.sum(moves)
        self._multipliers = border.is_home[:, None] * border.total_moves(reports) - moves
        self._stiffness = np.full(border.n_rows, _FIRST_STIFFNESS)

    def pulls(self) -> tuple[list[Floats], list[Floats]]:
        """Return, for each shard, the points that its replicas are drawn to, and how hard they are drawn."""
        border, stiffness = self._border, self._stiffness[self._border.rows]
        pull = self._common[border.rows] - self._multipliers / stiffness[:, None]
        return border.split(pull), border.split(stiffness)

    def update(self, reports: Sequence[ShardReport], adaptivity: float) -> None:
        """Update the common values, multipliers and stiffnesses from the reports of a round.

        A row stiffens while its replicas differ by more than their mean has moved.
        """
        border, rows = self._border, _end_to_end(reports, "rows")
        means = border.mean(rows)
        spread, drift = rows - means[border.rows], means - self._common
        self._common += _RELAXATION * drift
        self._multipliers += _RELAXATION * self._stiffness[border.rows, None] * spread
        primal, dual = border.mean(np.sum(spread**2, axis=1)[:, None])[:, 0], np.sum(drift**2, axis=1)
        factors = np.clip(((primal + _TINY) / (dual + _TINY)) ** _ADAPTATION, 0.5, 2.0)
        self._stiffness = np.clip(self._stiffness * factors**adaptivity, *_STIFFNESS_RANGE)
