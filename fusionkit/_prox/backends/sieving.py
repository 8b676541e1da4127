"""Help a slow solve with the problem in which firmly fused nodes are merged: for its duals, or its point.

A first-order method moves flow by one edge per iteration, so it is slow across a large cluster. Here
firmly fused nodes are merged, the smaller problem is solved, and its flow is routed inside each group.
The groups are small, so that the routing is quick. Iterations on the full graph then split what was
merged wrongly, and the certificate is always that of the full problem.

References
----------
- After Yuan, Chang, Sun and Toh (2022).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from fusionkit._prox.backends.base import Maker, Wrapper, run
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.contraction import BlockContraction, contract_quadratic
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.kernels.components import aggregate, label_components
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints, Mask

_FIRM = 0.9  # of its radius: an edge with less flow is unlikely to split
_FIRM_ON_TREE = 0.99
_WORTHWHILE = 0.4  # the most edges that compression may leave
_THIN = 2.5  # with fewer edges per node, as on a chain, a star is too small a group
_ROUTING, _COARSE_LIMIT = 30, 2000
_WAIT_GROWTH = 2.0
_NEAR = 20.0  # times the wanted gap: further out, the duals fall short too
_ACCURACY = 0.2  # of the wanted gap
# What polishing costs: in iterations, and in entries of the dual that an iteration handles meanwhile.
_COST, _OVERHEAD = 40, 2_000_000
_ROUNDING = 64 * np.finfo(np.float64).eps


def _is_firm(block: Block, dual: Floats, share: float) -> Mask:
    """Return which edges carry so little of their radius that they may be contracted."""
    return block.dual_lengths(dual) < share * block.radii


def _contracted(
    problem: ProxProblem, groups: Partition, contractions: Sequence[BlockContraction]
) -> ProxProblem:
    """Return the problem in which each group is one node."""
    target, weights, constant = contract_quadratic(problem.target, problem.weights, groups)
    return type(problem)(
        target, weights, tuple(each.coarse for each in contractions), problem.constant + constant
    )


class Sieved(Wrapper):
    """Another back end, on a lone block of rows, that is compressed now and then while it is slow."""

    #: What the set-up of a compression costs, and the least iteration, in entries of the dual.
    overhead: ClassVar[float] = 5_000_000
    least_work: ClassVar[float] = 1
    #: The iterations before the first compression, however large the problem.
    least_wait: ClassVar[float] = 50
    #: A forecast of this many waits cuts the first one short.
    crawl: ClassVar[float] = 2
    contraction_type: ClassVar[type[BlockContraction]] = BlockContraction
    aggregate = staticmethod(aggregate)

    def __init__(self, problem: ProxProblem, duals: Duals, make: Maker) -> None:
        super().__init__(problem, duals, make)
        work = self.least_work + problem.dual_size + 8 * len(problem.blocks[0].edges)
        self._wait = self._first_wait = self.least_wait + self.overhead / work
        # On a thin graph it takes long to tell which edges are firm.
        self._may_hurry = len(problem.blocks[0].edges) >= _THIN * problem.shape[0]

    @property
    def patience(self) -> float:
        return self._backend.patience + min(2 * self._first_wait, 1000)

    def review(self, gap: float, wanted_gap: float, forecast: float) -> None:
        is_crawling = self._may_hurry and forecast > self.crawl * self._wait
        if self._age < self._wait / (4 if is_crawling else 1) or forecast < 2 * self._wait:
            return
        self._may_hurry = False
        duals = self._compressed(float(np.clip(0.01 * gap, _ACCURACY * wanted_gap, _NEAR * wanted_gap)))
        if duals is None:
            self._wait = 2.0 * self._age
        else:
            del self._backend
            self._backend = self._make(self.problem, duals)
            self._age, self._wait = 0, self._wait * _WAIT_GROWTH

    def _compressed(self, gap: float) -> Duals | None:
        problem, (block,), (dual,) = self.problem, self.problem.blocks, self.feasible_duals()
        groups = problem.partition_type((self._groups(block, dual), *[None] * (len(problem.shape) - 1)))
        contraction = self.contraction_type.of(block, groups, problem.shape)
        if len(contraction.coarse.edges) > _WORTHWHILE * len(block.edges):
            return None
        before = contraction.restrict(dual)
        coarse = type(self)(
            replace(_contracted(problem, groups, [contraction]), constant=0.0), (before,), self._make
        )
        run(coarse, GapGoal(0, gap), _COARSE_LIMIT)
        (after,) = coarse.feasible_duals()

        inside = np.flatnonzero(contraction.sign == 0)
        inner_dual, inner = dual[inside], block.only(inside)
        contraction.lift(before, after, dual)
        dual[inside] = self._route(
            type(problem)(problem.primal((dual,)), problem.weights, (inner,)), inner_dual
        )
        return (dual,)

    def _groups(self, block: Block, dual: Floats) -> Ints:
        is_firm = _is_firm(block, dual, _FIRM)
        labels = self.aggregate(self.problem.shape[0], block.edges, is_firm)
        if len(block.edges) < _THIN * len(labels):
            ends = labels[block.edges]
            labels = self.aggregate(int(labels.max()) + 1, ends, is_firm & (ends[:, 0] != ends[:, 1]))[labels]
        return labels

    def _route(self, inner: ProxProblem, dual: Floats) -> Floats:
        """Duals under which the groups, whose edges ``inner`` has, come near to fusing."""
        routing = self._make(inner, (dual,))
        routing.advance(_ROUTING)
        return routing.feasible_duals()[0]


class SievedForest(Sieved):
    """With few cycles a flow has little choice of route, so whole clusters are merged and routed at once."""

    def _groups(self, block: Block, dual: Floats) -> Ints:
        is_firm = _is_firm(block, dual, _FIRM_ON_TREE)
        return label_components(self.problem.shape[0], block.edges, is_firm)

    def _route(self, inner: ProxProblem, dual: Floats) -> Floats:
        (block,), forest = inner.blocks, Forest(inner.blocks[0], inner.shape[0])
        rows, weights = block.rows(inner.primal((dual,))), inner.weights.reshape(-1, 1)
        means = forest.trees.expand(forest.trees.mean(rows, weights))
        dual[forest.edges] += forest.flows(weights * (rows - means))
        return dual


class Polished(Wrapper):
    """Another back end, whose duals are measured against the best primal point so far.

    Near the end most of the gap is the primal point's, since clusters that nearly touch are slow to settle.
    The contracted problem settles them at a small share of the cost, in every mode at once. Its solution is a
    point of the full problem, so a wrong merge can only show as a larger gap.
    """

    def __init__(self, problem: ProxProblem, duals: Duals, make: Maker, goal: GapGoal) -> None:
        super().__init__(problem, duals, make)
        self._goal, self._polished_at, self._last = goal, 0, (0.0, 0)
        self._best: Solution | None = None

    def certify(self) -> Solution:
        latest = self._backend.certify()
        certificate = self._better(latest)
        gap, wanted = certificate.gap, self._goal.gap(certificate)
        (previous_gap, previous_age), self._last = self._last, (gap, self._age)
        if wanted < gap < _NEAR * wanted and self._age > 2 * self._polished_at:
            forecast = self._backend.forecast(gap, previous_gap, self._age - previous_age, wanted)
            if forecast > _COST + _OVERHEAD / (1 + self.problem.dual_size):
                self._polished_at, self._best = self._age, self._polish(_ACCURACY * wanted) or self._best
                return self._better(latest)
        return certificate

    def _better(self, latest: Solution) -> Solution:
        """The gap falls as far as the objective does, unless rounding could explain that."""
        if self._best is None:
            return latest
        gain = latest.objective - self._best.objective - _ROUNDING * latest.objective
        return replace(self._best, gap=latest.gap - gain) if 0 < gain < latest.gap else latest

    def _polish(self, gap: float) -> Solution | None:
        problem, duals = self.problem, self.feasible_duals()
        firm = [_is_firm(block, dual, _FIRM) for block, dual in zip(problem.blocks, duals, strict=True)]
        groups = partition_by_edges(problem.shape, problem.blocks, firm)
        contractions = [BlockContraction.of(block, groups, problem.shape) for block in problem.blocks]
        coarse = _contracted(problem, groups, contractions)
        if not 0 < (share := coarse.dual_size / problem.dual_size) <= _WORTHWHILE:
            return None
        backend = self._make(coarse, tuple(map(BlockContraction.restrict, contractions, duals)))
        # It may cost as much as a quarter of the iterations so far.
        found = run(backend, GapGoal(0, gap), math.ceil(self._age / 4 / share), patient=False)[0]
        return replace(found, partition=groups.then(found.partition))
