"""What a worker holds of a problem, and its part in a round. A shard never changes: a step makes another."""

from dataclasses import dataclass, replace

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.certificate import duality_gap
from fusionkit._prox.linalg.solvers import local_positions
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.partition import Partition, sum_by_label
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints, Mask, Solver

#: The name of a row is the number of its home shard times this, plus its own number in the whole problem.
NAMES_PER_SHARD = 2**32

# A cancelled step runs to its end, so its work is limited, in entries of the dual. A limit on iterations
# alone would cut a small shard short before its flow has crossed a long cluster, in every round.
_LEAST_ITERATIONS, _STEP_WORK, _ITERATION_OVERHEAD = 200, 100_000_000, 20_000
_FIRST_TOL = 1e-2
#: A step moves the clusters that lie within this many edges of one on the border.
_FOCUS_HOPS = 4


@dataclass(frozen=True, eq=False)
class Shard:
    """One worker's part of a problem: its own (home) rows, its edges, and their duals.

    After the home rows come the ghosts, which are copies of the other shards' rows that its edges reach.
    """

    target: Floats
    weights: Floats
    block: Block
    dual: Floats
    #: The names of the home rows, and those of the rows that the ghosts copy.
    homes: Ints
    ghosts: Ints

    @classmethod
    def of(
        cls, target: Floats, weights: Floats, block: Block, dual: Floats, names: Ints, number: int
    ) -> "Shard":
        """Return the shard of this ``number``, which owns the edges of ``block``.

        Its home rows are those of ``target`` whose ``names`` say so, and its ghosts the edges' other ends.
        """
        is_home = names // NAMES_PER_SHARD == number
        order = np.argsort(local_positions(len(target), block.edges))  # neighbours lie close in memory
        home, ghosts = order[is_home[order]], np.unique(block.edges[~is_home[block.edges]])
        nodes, places = np.r_[home, ghosts], np.empty(len(target), np.int32)
        places[nodes] = np.arange(len(nodes))
        block = replace(block, mode=0, edges=places[block.edges])
        return cls(target[nodes], weights[nodes], block, dual, names[home], names[ghosts])

    def replicas(self, border: Ints) -> Ints:
        """Return the places of the home rows that are named in ``border``, and then those of the ghosts."""
        order = np.argsort(self.homes)
        return np.r_[order[self.homes.searchsorted(border, sorter=order)], len(order) : len(self.target)]

    def home_weights(self) -> Floats:
        """Return the weights with those of the ghosts set to zero, as they add nothing to the loss."""
        return self.weights * (np.arange(len(self.target)) < len(self.homes))[:, None]

    def __sizeof__(self) -> int:
        """Return about how many bytes the shard's rows, duals and edges take."""
        # By this Dask knows that a task had better go to its shard than the reverse.
        return self.target.nbytes + self.dual.nbytes + 2 * self.block.radii.nbytes


@dataclass(frozen=True, eq=False)
class ShardReport:
    """What a shard sends after a step. Arrays have a row for each of its replicas."""

    rows: Floats
    #: How far the shard's duals move each replica.
    moves: Floats
    #: The shard's cluster of each replica.
    labels: Ints
    #: The weight of that cluster's home rows, shared out among its replicas.
    masses: Floats
    #: The shard's share of the loss, the objective and the gap, at the point of the step *before*, and the
    #: part of that gap which this step has left out of focus.
    terms: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Orders:
    """What a shard is sent for a step. Arrays have a row for each of its replicas."""

    #: Where the last step's clusters lie once they are joined across shards, and the moves of all shards.
    agreed: Floats
    moves: Floats
    #: Where the next step is drawn to, and how hard, in multiples of the row's weight.
    pull: Floats
    stiffness: Floats
    #: The gap to which the step is solved, or None for the first, and whether it takes the whole shard in.
    gap: float | None
    is_wide: bool
    solver: Solver


@dataclass(frozen=True, eq=False)
class Iterate:
    """A shard in the course of a solve, with its last point and what it reported of it."""

    shard: Shard
    #: The places of its replicas: home rows on the border, and then the ghosts.
    replicas: Ints
    point: Floats
    #: How far the shard's duals move each row.
    moves: Floats
    #: The cluster of each row.
    labels: Ints
    #: The rows near the border, which a narrow step moves.
    focus: Mask
    report: ShardReport

    def __sizeof__(self) -> int:
        """Return about how many bytes the iterate takes: twice as many as its shard."""
        return 2 * self.shard.__sizeof__()


def start(shard: Shard, border: Ints) -> Iterate:
    """Return the iterate of the shard's dual, given the names of its home rows that have ghosts elsewhere."""
    replicas, moves = shard.replicas(border), shard.block.flow(shard.dual, shard.target.shape) / shard.weights
    labels = np.arange(len(moves), dtype=np.int32)
    report = ShardReport(shard.target[replicas], moves[replicas], labels[replicas], shard.weights[replicas])
    return Iterate(shard, replicas, shard.target - moves, moves, labels, np.ones(len(moves), bool), report)


def step(last: Iterate, orders: Orders) -> Iterate:
    """Return the next iterate: the operator's solution on the shard, with the replicas drawn together.

    The pull seldom reaches far, so only the rows in focus move, unless the orders are wide.
    """
    shard, replicas, masses = last.shard, last.replicas, last.shard.home_weights()
    target, weights, before = shard.target.copy(), masses.copy(), agreed_solution(last, orders)
    drawn = orders.stiffness[:, None] * shard.weights[replicas]
    weights[replicas] += drawn
    target[replicas] += drawn / weights[replicas] * (orders.pull - target[replicas])

    focus = last.focus | orders.is_wide
    is_inner = np.logical_and(*focus.take(shard.block.edges).T)
    nodes, edges = np.flatnonzero(focus), np.flatnonzero(is_inner)
    inner, dual, point = shard.block.only(edges), shard.dual.copy(), last.point.copy()
    warm = dual.take(edges, axis=0)
    held = last.moves * shard.weights - inner.flow(warm, point.shape)  # the flow of the other edges
    blocks = [replace(inner, edges=np.cumsum(focus, dtype=np.int32).take(inner.edges) - 1)]
    limit = _LEAST_ITERATIONS + _STEP_WORK // (warm.size + _ITERATION_OVERHEAD)
    settings, target = Settings(orders.solver, _FIRST_TOL, limit), (target - held / weights)[nodes]
    found = solve_prox(target, weights[nodes], blocks, settings, duals=[warm], gap=orders.gap)
    labels, solved = len(nodes) + np.arange(len(point), dtype=np.int32), np.asarray(found.duals[0])
    dual[edges], point[nodes], labels[nodes] = solved, found.centroids, np.asarray(found.partition.labels[0])

    moves = (held + inner.flow(solved, point.shape)) / shard.weights
    distant = ProxProblem(shard.target, masses * ~focus[:, None], (shard.block,))
    distant_gap = duality_gap(distant, (dual,), before.centroids, shard.target - moves, [is_inner])[2]
    chosen = labels[replicas]
    shares = sum_by_label(masses, labels, labels.max() + 1)[chosen] / np.bincount(chosen)[chosen, None]
    terms = before.loss, before.objective, before.gap, distant_gap
    report = ShardReport(point[replicas], moves[replicas], chosen, shares, terms)
    focus = _near_border(shard.block, labels, replicas) if focus.all() else focus
    return Iterate(replace(shard, dual=dual), replicas, point, moves, labels, focus, report)


def _near_border(block: Block, labels: Ints, replicas: Ints) -> Mask:
    """Return which rows lie in a cluster within a few hops of a replica's."""
    is_near = np.zeros(labels.max() + 1, bool)
    is_near[labels[replicas]] = True
    ends = labels.take(block.edges.T)
    ends = ends.compress(ends[0] != ends[1], axis=1)
    for _ in range(_FOCUS_HOPS):
        is_near.put(ends.compress(is_near.take(ends).any(axis=0), axis=1), True)
    return is_near[labels] | (not len(replicas))


def agreed_solution(last: Iterate, orders: Orders) -> Solution:
    """Return the shard's part of the whole problem's solution, with its share of the objective and the gap.

    Each cluster on the border is moved to where the shards have agreed that it lies. No labels are given.
    """
    shard, point, moves = last.shard, last.point.copy(), last.moves.copy()
    replica = np.full(last.labels.max() + 1, -1)
    replica[last.labels[last.replicas]] = np.arange(len(orders.agreed))
    moved = np.flatnonzero(replica[last.labels] >= 0)
    point[moved] = orders.agreed[replica[last.labels[moved]]]
    # A replay on other hardware may have found other clusters, so the replicas are set in any case.
    point[last.replicas], moves[last.replicas] = orders.agreed, orders.moves
    problem = ProxProblem(shard.target, shard.home_weights(), (shard.block,))
    loss, penalty, gap = duality_gap(problem, (shard.dual,), point, shard.target - moves, [None])
    return Solution(point, (shard.dual,), Partition((None, None)), loss + penalty, gap, loss=loss)
