"""The data of one proximal problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fusionkit._prox.block import Block, dual_size
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats

Duals = tuple[Floats, ...]

EDGE_WORK = 8


@dataclass(frozen=True, eq=False)
class ProxProblem:
    """Minimise ``constant + 1/2 sum weights * (U - target)^2`` plus the blocks' penalties."""

    target: Floats
    weights: Floats
    blocks: tuple[Block, ...]
    constant: float = 0.0

    partition_type: ClassVar[type[Partition]] = Partition

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknown array ``U``, which is that of ``target``."""
        return self.target.shape

    @property
    def dual_size(self) -> int:
        """The number of dual variables, which measures the work of one iteration."""
        return dual_size(self.blocks, self.shape)

    @cached_property
    def work(self) -> int:
        """The cost of one iteration: the number of dual variables, plus a constant for each edge."""
        return self.dual_size + EDGE_WORK * sum(len(block.edges) for block in self.blocks)

    @cached_property
    def softnesses(self) -> tuple[Floats, ...]:
        """For each block, how far a unit of flow moves each entry: see ``Block.softness``."""
        return tuple(block.softness(self.weights, self.shape) for block in self.blocks)

    @cached_property
    def total_weight(self) -> float:
        """The sum of the weights over all entries."""
        return float(self.weights.mean()) * self.target.size

    @cached_property
    def target_energy(self) -> float:
        """``1/2 sum weights * target^2``, which sets the scale of rounding errors in the gap."""
        return self.half_square(self.target, 0 * self.target)

    @cached_property
    def _entry_weights(self) -> Floats:
        """The weights, as a full array of the target's shape."""
        # numpy is several times slower when it broadcasts along a short row.
        return self.weights + np.zeros(self.shape, like=self.target)

    def is_even(self, ratio: float) -> bool:
        """Return whether the weights within a slice typically differ by a factor of at most ``ratio``."""
        return all(float(s.max(axis=1).sum()) <= ratio * float(s.min(axis=1).sum()) for s in self.softnesses)

    @cached_property
    def has_one_row_block(self) -> bool:
        """Whether the penalty is one block on the first mode, with no anchors and no scale."""
        block = self.blocks[0]
        return len(self.blocks) == 1 and block.mode == 0 and block.anchors is None and block.scale is None

    @cached_property
    def is_on_rows(self) -> bool:
        """Whether the penalty is one plain block on the first mode, and each row has one weight."""
        return self.has_one_row_block and self.weights.size == len(self.weights)

    @property
    def shares(self) -> list[float]:
        """Each block's share of the step size of an entry. They sum to 1, and a small graph gets less."""
        loads = []
        for block in self.blocks:
            n, m = block.n_nodes(self.shape), max(len(block.edges), 1)
            loads.append(math.sqrt(m / n) * (n**0.25 if block.anchors is None else 2))
        return [load / sum(loads) for load in loads]

    def loss(self, centroids: Floats) -> float:
        """Return the objective at ``centroids``, without its penalties."""
        return self.constant + self.half_square(centroids, self.target)

    def half_square(self, first: Floats, second: Floats, rounding: float = 0.0) -> float:
        """Return ``1/2 sum weights * (first - second)^2``.

        A difference of at most ``rounding`` times the entry of ``first`` counts as zero.
        """
        return float(_half_square(self._entry_weights.ravel(), first.ravel(), second.ravel(), rounding))

    def flow(self, duals: Duals) -> Floats:
        """Return the sum of ``D' dual`` over the blocks, in a new array shaped like the target."""
        flows = [block.flow(dual, self.shape) for block, dual in zip(self.blocks, duals, strict=True)]
        return sum(flows[1:], flows[0]) if flows else np.zeros(self.shape, like=self.target)

    def primal(self, duals: Duals) -> Floats:
        """Return ``target - D' duals / weights``, which minimises the Lagrangian at ``duals``."""
        flow = self.flow(duals)
        flow /= self._entry_weights
        return self.target - flow

    def zero_duals(self) -> Duals:
        """Return a dual of zeros for each block."""
        shapes = ((len(block.edges), block.width(self.shape)) for block in self.blocks)
        return tuple(np.zeros(shape, like=self.target) for shape in shapes)

    def projected(self, duals: Duals) -> Duals:
        """Return the nearest feasible duals, in new arrays."""
        return tuple(map(Block.projected, self.blocks, duals))


@vector_kernel
def _half_square(weights: Floats, first: Floats, second: Floats, rounding: float) -> float:
    """Return ``ProxProblem.half_square`` of flat arrays, in one pass."""
    total = 0.0
    for k in range(len(first)):
        change = first[k] - second[k]
        total += 0.0 if abs(change) <= rounding * abs(first[k]) else weights[k] * change * change
    return total / 2
