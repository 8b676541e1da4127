"""The start of an agglomerative path on shards that no process holds whole, until its groups fit in one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from fusionkit._dask.consensus import MOST_ROUNDS, ConsensusResult, run_rounds
from fusionkit._dask.merging import Merge, contract_shards, fused_groups
from fusionkit._dask.shard import NAMES_PER_SHARD, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._fitting.objective import Quadratic
from fusionkit._graphs.graph import Graph
from fusionkit._path.grid import LARGEST_GAMMA, block_meeting_gammas
from fusionkit._prox import settings as limits
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import Floats, Ints

#: No group holds more than one in this many rows, so that the choice of clusters is left to the client.
LEAST_GROUPS = 300
#: Long rows may never get below the size at which a path leaves the workers, but so few of them fit anywhere.
_FEW_GROUPS = 2000
_ROUGH_TOL, _ROUGH_ROUNDS, _GAMMA_RATIO = 1e-4, 20, 2.0
_CEILING = 1e15  # times the largest value: a larger radius, or an infinite one, changes nothing


@dataclass(frozen=True, eq=False)
class Groups:
    """A contracted problem, as the client receives it."""

    #: The group of each of the caller's rows.
    labels: Ints
    means: Floats
    masses: Floats
    graph: Graph
    #: The loss within the groups.
    constant: float


@dataclass(frozen=True, eq=False)
class ShardedProblem:
    """Shards whose radii are those of gamma 1, and for each the groups of the rows that it began with."""

    workers: Workers
    shards: list[Remote]
    members: list[Remote]
    constant: float = 0.0

    @classmethod
    def of(cls, workers: Workers, merges: Sequence[Remote]) -> "ShardedProblem":
        """From first merges whose ``numbers`` are those of the caller's rows."""
        shards, constant = contract_shards(workers, merges)
        return cls(workers, shards, workers.map(attrgetter("numbers", "labels"), merges), constant)

    def contracted_at(self, gamma: float, settings: Settings) -> tuple["ShardedProblem", float]:
        """The problem on the clusters at ``gamma``, and a lower bound on the objective there."""
        goal = GapGoal(settings.tol)
        found = self._solve(gamma, 1.0, goal, settings.max_iter or MOST_ROUNDS, settings)
        return self._contracted(found, math.inf), found.objective - found.gap

    def contracted_until_small(
        self, heaviest: float, settings: Settings, on_point: Callable[[], object]
    ) -> "ShardedProblem":
        """Raise gamma, and merge what fuses into groups up to ``heaviest``, until one process can go on."""
        problem, meetings = self, np.concatenate(self.workers.fetch(_typical_meeting, self.shards))
        gamma = float(np.median(meetings)) if len(meetings) else math.inf
        while gamma < LARGEST_GAMMA and not problem._is_small():
            gamma *= _GAMMA_RATIO
            found = problem._solve(gamma, _GAMMA_RATIO, GapGoal(_ROUGH_TOL), _ROUGH_ROUNDS, settings)
            problem, is_all_fused = problem._contracted(found, heaviest), found.objective == found.loss
            del found
            on_point()
            if is_all_fused:
                break
        return problem

    def gather(self) -> Groups:
        """Bring the groups here, in the order of their first rows, so clusters are numbered as ever."""
        workers = self.workers
        firsts = np.cumsum([0, *workers.fetch(attrgetter("n_home"), self.shards)])
        parts = workers.fetch(_numbered, self.shards, list(firsts[:-1]), [firsts] * len(self.shards))
        means, masses, edges, weights = map(np.concatenate, zip(*parts, strict=True))
        labels = np.empty(round(masses.sum()), np.int32)
        first_rows = np.full(len(means), len(labels))
        for remote, first in zip(self.members, firsts, strict=False):
            ((rows, shard_labels),) = workers.gather([remote])
            labels[rows] = first + shard_labels
            np.minimum.at(first_rows, first + shard_labels, rows)
        order = np.argsort(first_rows)
        places = np.argsort(order).astype(np.int32)
        graph = Graph(len(means), places[edges], weights)
        return Groups(places[labels], means[order], masses[order], graph, self.constant)

    def _is_small(self) -> bool:
        counts, sizes = np.sum(self.workers.fetch(attrgetter("n_home", "dual.size"), self.shards), axis=0)
        return bool(sizes < limits.SMALLEST_ON_SHARDS or counts <= _FEW_GROUPS)

    def _solve(
        self, gamma: float, ratio: float, goal: GapGoal, limit: int, settings: Settings
    ) -> ConsensusResult:
        count = len(self.shards)
        shards = self.workers.map(_at_gamma, self.shards, [gamma] * count, [ratio] * count)
        return run_rounds(self.workers, shards, goal, limit, settings.solver, self.constant)

    def _contracted(self, found: ConsensusResult, heaviest: float) -> "ShardedProblem":
        workers = self.workers
        merges = workers.map(fused_groups, found.iterates, found.agreed, [heaviest] * len(self.shards))
        merges = workers.map(_with_unit_radii, merges, self.shards)
        shards, constant = contract_shards(workers, merges)
        members = workers.map(_regrouped, self.members, merges)
        return ShardedProblem(workers, shards, members, self.constant + constant)


def _typical_meeting(shard: Shard) -> Floats:
    gammas = block_meeting_gammas(Quadratic(shard.target, shard.weights), shard.block, shard.target)
    gammas = gammas[np.isfinite(gammas) & (gammas > 0)]
    return np.median(gammas, keepdims=True) if len(gammas) else gammas


def _at_gamma(shard: Shard, gamma: float, ratio: float) -> Shard:
    """The duals are those of a gamma ``ratio`` times smaller. Any on its ball moves out with it."""
    with np.errstate(over="ignore"):
        radii = np.minimum(gamma * shard.block.radii, _CEILING * (np.abs(shard.target).max() or 1.0))
    if not shard.dual.any():
        return replace(shard, block=shard.block.with_radii(radii))
    factors = np.where(ratio * shard.block.dual_lengths(shard.dual) > 0.99 * radii, ratio, 1.0)
    return replace(shard, block=shard.block.with_radii(radii), dual=shard.dual * factors[:, None])


def _with_unit_radii(merge: Merge, unit: Shard) -> Merge:
    return replace(merge, shard=replace(merge.shard, block=unit.block))


def _regrouped(members: tuple[Ints, Ints], merge: Merge) -> tuple[Ints, Ints]:
    return members[0], merge.labels[members[1]]


def _numbered(shard: Shard, first: int, firsts: Ints) -> tuple[Floats, Floats, Ints, Floats]:
    """The shard's means, masses, edges and weights, where the groups of each shard start at ``firsts``."""
    n, (homes, places) = shard.n_home, np.divmod(shard.ghosts, NAMES_PER_SHARD)
    numbers = np.r_[first + np.arange(n), firsts[homes] + places].astype(np.int32)
    return shard.target[:n], shard.weights[:n, 0], numbers[shard.block.edges], shard.block.radii
