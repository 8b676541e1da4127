"""Speed up a slow solve with the duals of the problem in which clearly fused nodes are merged.

A first-order method moves flow by one edge per iteration, so it is slow across a large cluster. Here small
groups of clearly fused nodes are merged, the smaller problem is solved in the same way, and its flow is
routed inside each group. Iterations on the full graph then split what was merged wrongly, and the certificate
is always that of the full problem.

References
----------
- After Yuan, Chang, Sun and Toh (2022).
"""

import math
from typing import ClassVar

import numpy as np

from fusionkit._prox.backends.base import Backend, Maker, run
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.contraction import BlockContraction, contract_quadratic, is_firm
from fusionkit._prox.duals import as_arrays
from fusionkit._prox.kernels.components import aggregate, label_components
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

_WORTHWHILE = 0.5  # the largest share of the edges that a contraction may leave
_THIN = 2.5  # with fewer edges per node, as on a grid, a star is too small a group
#: The share of its radius that an edge must leave unused to be contracted. With a half, nodes near the border
#: of a cluster stay apart, and each group can carry whatever flow the smaller problem sends through it.
_ROOM, _ROOM_ON_TREE = 0.5, 0.01
#: The iteration limits for the duals within groups, and for the contracted problem.
_ROUTING, _COARSE_LIMIT = 30, 2000
#: The contracted problem only approximates the full one, so it is solved to this share of the present gap.
_GAP_SHARE = 2e-4


class Sieved(Backend):
    """Another back end, on a lone block of rows, restarted from a contracted solve while it is slow."""

    #: What the set-up of a contraction costs, and the least iteration, in entries of the dual.
    overhead: ClassVar[float] = 7_000_000
    least_work: ClassVar[float] = 1
    #: The iterations before the first contraction, however large the problem.
    least_wait: ClassVar[float] = 25
    contraction_type: ClassVar[type[BlockContraction]] = BlockContraction
    aggregate = staticmethod(aggregate)

    def __init__(self, problem: ProxProblem, duals: Duals, make: Maker) -> None:
        """Start the back end that ``make`` builds, and set how long it runs before a first contraction."""
        self.problem, self._make, self._backend = problem, make, make(problem, duals)
        self.stride, self.is_single = self._backend.stride, self._backend.is_single
        self._wait = self.least_wait + self.overhead / (self.least_work + problem.work)
        self._last_gap = math.inf

    def advance(self, limit: int) -> int:
        """Run the inner back end for at most ``limit`` iterations, and return their number."""
        return self._backend.advance(limit)

    def certify(self) -> Solution:
        """Return the inner back end's iterate as a fused solution, with the gap of the full problem."""
        return self._backend.certify()

    def review(self, latest: Solution, wanted_gap: float, forecast: float) -> None:
        """Restart from the duals of the contracted problem, if the wanted gap is still far off."""
        self._backend.review(latest, wanted_gap, forecast)
        if self.age < self._wait or self.age + forecast < 3 * self._wait:
            return
        problem, (block,), (dual,) = self.problem, self.problem.blocks, as_arrays(latest.duals)
        labels = self._groups(block, dual)
        groups = problem.partition_type((labels, *[None] * (len(problem.shape) - 1)))
        contraction = self.contraction_type.of(block, groups, problem.shape)
        if len(contraction.coarse.edges) > _WORTHWHILE * len(block.edges):
            self._wait = 2.0 * self.age
            return
        del self._backend
        target, weights, _ = contract_quadratic(problem.target, problem.weights, groups)
        before = contraction.restrict(dual)
        coarse = type(self)(type(problem)(target, weights, (contraction.coarse,)), (before,), self._make)
        goal = GapGoal(0, max(wanted_gap / 2, _GAP_SHARE * latest.gap))
        (after,) = as_arrays(run(coarse, goal, _COARSE_LIMIT).duals)

        dual, inside = contraction.lift(dual, before, after), np.flatnonzero(contraction.sign == 0)
        inner_dual, dual[inside] = np.take(dual, inside, axis=0), 0
        inner = type(problem)(problem.primal((dual,)), problem.weights, (block.only(inside),))
        dual[inside] = self._route(inner, inner_dual)
        self._backend, self.age = self._make(problem, (dual,)), 0
        # A restart loses the momentum, so restarts that gain little become ever rarer.
        if latest.gap > self._last_gap / 2:
            self._wait *= 2
        self._last_gap = latest.gap

    def _groups(self, block: Block, dual: Floats) -> Ints:
        """Return the labels of the groups of rows to contract.

        A group is a row with neighbours to which its duals lie well inside their balls. On a graph with few
        edges, such groups are grouped once more.
        """
        n = self.problem.shape[0]
        if len(block.edges) >= _THIN * n:
            return self.aggregate(n, block.edges, is_firm(block, dual, _ROOM))
        firm = is_firm(block, dual)  # on a thin graph few edges have that much room
        labels = self.aggregate(n, block.edges, firm)
        ends = labels[block.edges]
        return self.aggregate(int(labels.max()) + 1, ends, firm & (ends[:, 0] != ends[:, 1]))[labels]

    def _route(self, inner: ProxProblem, dual: Floats) -> Floats:
        """Return duals on the edges of ``inner``, which lie within groups, that nearly fuse each group."""
        routing = self._make(inner, (dual,))
        routing.advance(_ROUTING)
        return inner.blocks[0].feasible(routing.duals[0], dual.shape[1])[0]


class SievedForest(Sieved):
    """``Sieved`` for a graph with few cycles, in which whole clusters are contracted at once.

    There the duals that balance a cluster are nearly unique, so a spanning tree finds them.
    """

    def _groups(self, block: Block, dual: Floats) -> Ints:
        """Return the labels of the components of the edges whose duals lie well inside their balls."""
        return label_components(self.problem.shape[0], block.edges, is_firm(block, dual, _ROOM_ON_TREE))

    def _route(self, inner: ProxProblem, dual: Floats) -> Floats:
        """Return duals on the edges within groups, whose spanning trees carry what is needed to fuse them."""
        (block,) = inner.blocks
        forest = Forest(block, inner.shape[0])
        rows, weights = block.rows(inner.primal((dual,))), inner.weights.reshape(-1, 1)
        means = forest.trees.expand(forest.trees.mean(rows, weights))
        dual[forest.edges] += forest.flows(weights * (rows - means))
        # If most of a group's edges are overloaded, clipping would leave too few inside their balls. With its
        # flow scaled down, only the weakest one is full, and the next contraction parts the group there.
        groups, heaviest = np.asarray(forest.trees.labels[0])[block.edges[:, 0]], np.ones(len(rows))
        loads = block.dual_lengths(dual) / np.maximum(block.radii, np.finfo(float).tiny)
        np.maximum.at(heaviest, groups, loads)
        is_overloaded = np.bincount(groups, (loads > 1) - 0.5)[groups] > 0
        return dual / np.where(is_overloaded, heaviest[groups], 1.0)[:, None]
