"""What a worker holds of a problem, and its part in a round. A shard never changes: a step makes another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._prox.backends.dispatch import cpu_stages
from fusionkit._prox.block import Block
from fusionkit._prox.fusion import SURFACE
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.partition import sum_by_label
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.rescaling import solve_rescaled
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import Floats, Ints, Mask, Solver

#: The name of a row is its shard times this, plus its place there.
NAMES_PER_SHARD = 2**32

# A cancelled step runs to its end, so its work is limited, in entries of the dual. A limit on iterations
# alone would cut a small shard short before its flow has crossed a long cluster, in every round.
_LEAST_ITERATIONS, _STEP_WORK, _ITERATION_OVERHEAD = 200, 100_000_000, 20_000
_FIRST_TOL = 1e-2
_FOCUS_HOPS = 4  # from cluster to cluster
_WORTHWHILE = 0.5  # the most edges that a focus may keep


@dataclass(frozen=True, eq=False)
class ShardReport:
    """What a shard sends after a step. Arrays have a row for each of its replicas."""

    rows: Floats
    #: How far the shard's duals move each replica.
    moves: Floats
    #: The shard's cluster of each replica, in one column, or under norm 1 in one for each entry.
    pieces: Ints
    #: The weight of that cluster's home rows, shared out among its replicas.
    masses: Floats
    #: The shard's terms of the loss, the penalty and the gap, at the point of the step *before*.
    terms: Floats
    #: The part of that gap which is out of focus.
    distant_gap: float = 0.0


@dataclass(frozen=True, eq=False)
class Orders:
    """What a shard is sent for a step. Arrays have a row for each of its replicas."""

    #: Where the last step's clusters lie once they are joined across shards, and the moves of all shards.
    agreed: Floats
    moves: Floats
    #: Where the next step is drawn to, and how hard, in multiples of the row's weight.
    pull: Floats
    stiffness: Floats
    #: The gap for this step, None for the first, and whether it takes the whole shard in.
    gap: float | None
    is_wide: bool
    solver: Solver


@dataclass(frozen=True, eq=False)
class Shard:
    """Its home rows and then its ghosts, with its edges and their dual. A ghost adds nothing to the loss."""

    target: Floats
    weights: Floats
    block: Block
    dual: Floats
    #: The name of the row that each ghost copies, in rising order.
    ghosts: Ints

    @property
    def n_home(self) -> int:
        return len(self.target) - len(self.ghosts)

    def __sizeof__(self) -> int:
        # By this Dask knows that a task had better go to its shard than the reverse.
        return self.target.nbytes + self.dual.nbytes + 2 * self.block.radii.nbytes


@dataclass(frozen=True, eq=False)
class Rest:
    """What is out of focus, and stays as the last step of the whole shard left it."""

    shard: Shard
    point: Floats
    #: The places in ``shard`` of the rows and the edges in focus, and the flow of its other edges there.
    nodes: Ints
    edges: Ints
    held: Floats
    #: The edges with one end in focus, among the rows in focus and then ``beyond``, and their dual.
    rim: Block
    beyond: Floats
    rim_dual: Floats
    #: The loss, the penalty and the gap of what lies beyond the rim.
    terms: Floats


@dataclass(frozen=True, eq=False)
class Iterate:
    """A shard in the course of a solve. Given a ``rest``, the other fields hold only the part in *focus*."""

    shard: Shard
    #: The places of its replicas: home rows on the border, and then the ghosts.
    replicas: Ints
    point: Floats
    flow: Floats
    #: The clusters of its rows, shaped as in a ``ShardReport``.
    pieces: Ints
    report: ShardReport
    rest: Rest | None = None

    def __sizeof__(self) -> int:
        return 2 * (self.rest or self).shard.__sizeof__()

    def fused(self, agreed: Floats) -> Floats:
        """The point, with each cluster on the border where the shards have agreed that it lies."""
        point = self.point.copy()
        for labels, columns in by_column(self.pieces):
            replica = np.full(labels.max() + 1, -1)
            replica[labels[self.replicas]] = np.arange(len(agreed))
            moved = np.flatnonzero(replica[labels] >= 0)
            point[moved, columns] = agreed[replica[labels[moved]], columns]
        point[self.replicas] = agreed  # a replay on other hardware may have found other clusters
        return point

    def whole_shard(self) -> Shard:
        """The whole shard, with its latest dual."""
        if self.rest is None:
            return self.shard
        dual = self.rest.shard.dual.copy()
        dual[self.rest.edges] = self.shard.dual
        return replace(self.rest.shard, dual=dual)

    def whole_point(self, agreed: Floats) -> Floats:
        """``fused``, for the whole shard."""
        if self.rest is None:
            return self.fused(agreed)
        point = self.rest.point.copy()
        point[self.rest.nodes] = self.fused(agreed)
        return point


def by_column(pieces: Ints) -> Iterator[tuple[Ints, slice]]:
    """Each column of labels, and the entries of a row that it speaks for."""
    for k, labels in enumerate(pieces.T):
        yield labels, slice(None) if pieces.shape[1] == 1 else slice(k, k + 1)


def start(shard: Shard, border: Ints) -> Iterate:
    """The iterate of the shard's dual, given the places of its home rows that others have ghosts of."""
    n = len(shard.target)
    replicas, flow = np.r_[border, shard.n_home : n], shard.block.flow(shard.dual, shard.target.shape)
    pieces, weights = np.arange(n, dtype=np.int32)[:, None], shard.weights[replicas]
    report = ShardReport(
        shard.target[replicas], flow[replicas] / weights, pieces[replicas], weights, np.zeros(3)
    )
    return Iterate(shard, replicas, shard.target - flow / shard.weights, flow, pieces, report)


def step(last: Iterate, orders: Orders) -> Iterate:
    """Measure the last step, and take the next: the ordinary operator, with the replicas drawn together.

    The pull seldom reaches far, so a step keeps to the clusters near the border unless it is told not to.
    """
    terms, distant_gap = _measure(last, orders)
    shard, replicas, rest = last.shard, last.replicas, last.rest
    if orders.is_wide and rest is not None:
        shard, replicas, rest, distant_gap = last.whole_shard(), rest.nodes[replicas], None, 0.0

    masses, held = shard.weights.copy(), 0.0 if rest is None else rest.held
    masses[shard.n_home :] = 0
    target, weights = shard.target.copy(), masses.copy()
    drawn = orders.stiffness[:, None] * shard.weights[replicas]
    weights[replicas] += drawn
    target[replicas] += drawn / weights[replicas] * (orders.pull - target[replicas])
    problem = ProxProblem(target - held / weights, weights, (shard.block,))
    limit = _LEAST_ITERATIONS + _STEP_WORK // (shard.dual.size + _ITERATION_OVERHEAD)
    settings = Settings(orders.solver, _FIRST_TOL, limit)
    solution = solve_rescaled(problem, (shard.dual,), settings, orders.gap, cpu_stages)

    dual, labels = np.asarray(solution.duals[0]), np.asarray(solution.partition.labels[0])
    point, flow = solution.centroids, held + shard.block.flow(dual, target.shape)
    pieces = _pieces(shard.block, dual, labels)
    report = ShardReport(
        point[replicas], flow[replicas] / shard.weights[replicas], pieces[replicas],
        _masses(pieces, masses, replicas, point.shape[1]), terms, distant_gap,
    )  # fmt: skip
    iterate = Iterate(replace(shard, dual=dual), replicas, point, flow, pieces, report, rest)
    return _focused(iterate, labels) if rest is None else iterate


def _measure(last: Iterate, orders: Orders) -> tuple[Floats, float]:
    """The shard's terms of the whole problem's certificate, and the part of its gap that is out of focus."""
    shard, rest, point = last.shard, last.rest, last.fused(orders.agreed)
    moves = last.flow / shard.weights
    moves[last.replicas] = orders.moves
    terms = _row_terms(shard, slice(shard.n_home), point, moves) + _edge_terms(shard.block, shard.dual, point)
    if rest is None:
        return terms, 0.0
    distant = rest.terms + _edge_terms(rest.rim, rest.rim_dual, np.r_[point, rest.beyond])
    return terms + distant, float(distant[2])


def _row_terms(shard: Shard, rows: Ints | slice, point: Floats, moves: Floats) -> Floats:
    shifts, weights = point[rows] - shard.target[rows], shard.weights[rows]
    return np.array([np.sum(weights * shifts**2), 0, np.sum(weights * (shifts + moves[rows]) ** 2)]) / 2


def _edge_terms(block: Block, dual: Floats, point: Floats) -> Floats:
    penalties = block.radii * block.lengths(point)
    return np.array([0, penalties.sum(), block.slack(point, dual, penalties)])


def _focused(whole: Iterate, labels: Ints) -> Iterate:
    """The iterate with the clusters near the border in focus, unless those are most of the shard."""
    shard, block, point = whole.shard, whole.shard.block, whole.point
    is_near = _near_border(whole, labels)
    heads, tails = is_near[block.edges[:, 0]], is_near[block.edges[:, 1]]
    edges, rim = np.flatnonzero(heads & tails), np.flatnonzero(heads != tails)
    if not 0 < len(edges) <= _WORTHWHILE * len(heads):
        return whole
    nodes, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)
    ends = block.edges[rim]
    beyond, places = np.unique(ends[~is_near[ends]]), np.empty(len(point), np.int32)
    places[np.r_[nodes, beyond]] = np.arange(len(nodes) + len(beyond))

    def renumbered(chosen: Ints) -> Block:
        return replace(block, edges=places[block.edges.take(chosen, axis=0)], radii=block.radii[chosen])

    dual, flow = shard.dual.take(edges, axis=0), whole.flow[nodes]
    part = Shard(shard.target[nodes], shard.weights[nodes], renumbered(edges), dual, shard.ghosts)
    terms = _row_terms(shard, far, point, whole.flow / shard.weights)
    terms += _edge_terms(block.with_radii(block.radii * ~(heads | tails)), shard.dual, point)
    held = flow - part.block.flow(dual, flow.shape)
    rest = Rest(shard, point, nodes, edges, held, renumbered(rim), point[beyond], shard.dual[rim], terms)
    return Iterate(part, places[whole.replicas], point[nodes], flow, whole.pieces[nodes], whole.report, rest)


def _near_border(whole: Iterate, labels: Ints) -> Mask:
    """The rows of the clusters within a few hops of a replica."""
    is_near = np.zeros(len(labels), bool)
    for column_pieces in whole.pieces.T:
        is_near[labels[np.isin(column_pieces, column_pieces[whole.replicas])]] = True
    ends = labels[whole.shard.block.edges.T]
    ends = ends[:, ends[0] != ends[1]]
    for _ in range(_FOCUS_HOPS):
        is_near[ends[:, is_near[ends[0]] | is_near[ends[1]]]] = True
    return is_near[labels]


def _pieces(block: Block, dual: Floats, labels: Ints) -> Ints:
    """Under norm 1 each entry of a row fuses apart, often along different edges."""
    if block.norm != 1:
        return labels[:, None]
    is_fused = labels[block.edges[:, 0]] == labels[block.edges[:, 1]]
    inside = (is_fused | (np.abs(column) < block.radii * (1 - SURFACE)) for column in dual.T)
    return np.column_stack([label_components(len(labels), block.edges, is_inside) for is_inside in inside])


def _masses(pieces: Ints, weights: Floats, replicas: Ints, width: int) -> Floats:
    if pieces.shape[1] > 1:
        weights = np.broadcast_to(weights, (len(weights), width))
    masses = np.empty((len(replicas), weights.shape[1]))
    for labels, columns in by_column(pieces):
        replica_labels, totals = (
            labels[replicas],
            sum_by_label(weights[:, columns], labels, int(labels.max()) + 1),
        )
        masses[:, columns] = totals[replica_labels] / np.bincount(replica_labels)[replica_labels, None]
    return masses
