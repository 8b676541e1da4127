"""The data of one proximal problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fusionkit._prox.block import Block, dual_size
from fusionkit._prox.kernels.balls import project_rows
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import fixed_width
from fusionkit._utils.types import Floats

Duals = tuple[Floats, ...]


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
        """The shape of the unknown."""
        return self.target.shape

    @property
    def dual_size(self) -> int:
        """The number of dual variables, which measures the work of one iteration."""
        return dual_size(self.blocks, self.shape)

    @cached_property
    def softnesses(self) -> tuple[Floats, ...]:
        """Each block's ``softness``."""
        return tuple(block.softness(self.weights, self.shape) for block in self.blocks)

    @property
    def has_slice_weights(self) -> bool:
        """Whether the first block sees one weight per slice."""
        return self.softnesses[0].shape[1] == 1

    def is_even(self, ratio: float) -> bool:
        """Whether the weights along a slice typically differ by at most ``ratio``.

        A step for each entry, in place of one for each edge, saves up to its root in iterations.
        """
        if self.has_one_row_block and self.weights.max() <= ratio * self.weights.min():
            return True
        return self.is_on_rows or all(
            softness.shape[1] == 1 or softness.max(axis=1).sum() <= ratio * softness.min(axis=1).sum()
            for softness in self.softnesses
        )

    @cached_property
    def has_one_row_block(self) -> bool:
        """Whether the penalty is one plain block on the first mode."""
        block = self.blocks[0]
        return len(self.blocks) == 1 and block.mode == 0 and block.anchors is None and block.scale is None

    @cached_property
    def is_on_rows(self) -> bool:
        """Whether, besides, the weights are one per row."""
        return self.has_one_row_block and self.weights.size == len(self.weights)

    @property
    def shares(self) -> list[float]:
        """Each block's part of an entry's step. A sparse or small graph needs less, and anchors least."""
        loads = []
        for block in self.blocks:
            n = block.n_nodes(self.shape)
            loads.append(
                math.sqrt(2 * len(block.edges) / n) * (n**0.25 if block.anchors is None else 2) + 1e-9
            )
        return [load / sum(loads) for load in loads]

    def stiffnesses(self) -> list[Floats]:
        """For each block, values at the nodes such that 1 / (sum at an edge's ends) is a safe step."""
        return [
            (block.degrees(self.shape) / share)[:, None] * softness
            for block, share, softness in zip(self.blocks, self.shares, self.softnesses, strict=True)
        ]

    def loss(self, centroids: Floats) -> float:
        """The objective without its penalties."""
        return self.constant + self.half_square(centroids - self.target)

    def half_square(self, array: Floats) -> float:
        """Half the weighted sum of squares."""
        return float((self.weights * array * array).sum()) / 2

    def flow(self, duals: Duals) -> Floats:
        """The sum of D' dual over the blocks."""
        flows = [block.flow(dual, self.shape) for block, dual in zip(self.blocks, duals, strict=True)]
        return sum(flows[1:], flows[0]) if flows else np.zeros(self.shape, like=self.target)

    def primal(self, duals: Duals) -> Floats:
        """The minimiser of the Lagrangian at ``duals``."""
        return self.target - self.flow(duals) / self.weights

    def zero_duals(self) -> Duals:
        """The cold start."""
        shapes = ((len(block.edges), block.width(self.shape)) for block in self.blocks)
        return tuple(np.zeros(shape, like=self.target) for shape in shapes)

    def projected(self, duals: Duals) -> Duals:
        """The nearest feasible duals, in new arrays."""
        copies = tuple(np.array(dual, np.float64, order="C") for dual in duals)
        for block, dual in zip(self.blocks, copies, strict=True):
            project_rows(dual, block.radii, block.norm, fixed_width(dual))
        return copies

    @cached_property
    def single_precision_gap(self) -> float:
        """About the least gap that an iteration in single precision can reach."""
        return 1e-12 * self.half_square(self.target)


@dataclass(frozen=True, eq=False)
class Units:
    """A shift and two powers of two that bring a problem near one, so that no square overflows."""

    origin: Floats
    length: float
    mass: float

    @classmethod
    def of(cls, problem: ProxProblem) -> "Units":
        """Units in which the target is centred and of moderate size."""
        # Only a shift that is constant along every penalised mode leaves the penalty as it is.
        modes = {block.mode for block in problem.blocks}
        if any(block.anchors is not None for block in problem.blocks):
            modes = set(range(problem.target.ndim))
        sample = problem.target[
            tuple(
                slice(None, None, 1 + n // 16 if mode in modes else 1) for mode, n in enumerate(problem.shape)
            )
        ]
        origin = sample
        for mode in modes:
            middle = origin.shape[mode] // 2
            origin = np.sort(origin, axis=mode)[(slice(None),) * mode + (slice(middle, middle + 1),)]
        if matrices := [block for block in problem.blocks if isinstance(block, MatrixBlock)]:
            # Their differences are read against the rounding of the solution, so it is that which is centred.
            weights = np.broadcast_to(problem.weights / problem.weights.max(), problem.shape)
            origin = origin + np.average(problem.target - origin, 0, weights, keepdims=True)
            origin = origin * all(block.ignores_shifts for block in matrices)
        extent = float(np.abs(problem.target - origin).max())
        for block in problem.blocks:
            if block.anchors is not None:
                extent = max(extent, float(np.abs(block.anchors - origin.item()).max()))
        return cls(origin, _power_of_two(extent), _power_of_two(float(problem.weights.max())))

    @property
    def force(self) -> float:
        """The unit of radii and duals."""
        return self.length * self.mass

    def energy(self, value: float) -> float:
        """An objective or a gap, in the caller's units."""
        return value * self.force * self.length

    def scaled_energy(self, value: float) -> float:
        """The inverse of ``energy``."""
        return value / self.force / self.length

    def apply(self, problem: ProxProblem) -> ProxProblem:
        """The same problem in these units."""
        # No optimal flow comes near this, so a larger radius, or an infinite one, changes nothing.
        ceiling = 1e15 * self.force
        blocks = tuple(
            block.in_units(np.minimum(block.radii, ceiling) / self.force, self.origin, self.length)
            for block in problem.blocks
        )
        target = (problem.target - self.origin) / self.length
        return type(problem)(
            target, problem.weights / self.mass, blocks, self.scaled_energy(problem.constant)
        )


def _power_of_two(value: float) -> float:
    """One, which saves a pass over the duals, unless ``value`` is far from it."""
    return 1.0 if value == 0 or 2**-8 < value < 2**12 else math.ldexp(1.0, math.frexp(value)[1] - 1)
