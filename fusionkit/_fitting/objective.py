"""The part of a model that is not a fusion penalty, as a function of the array that is fused."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusionkit._prox.block import Block
from fusionkit._prox.contraction import contract_quadratic
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals
from fusionkit._utils.sparse_table import SparseTable, slabs
from fusionkit._utils.types import Floats


class DualPoint(NamedTuple):
    """Feasible duals, and the penalised objective at a point less the lower bound that they prove."""

    duals: Duals
    gap: float


class Objective(ABC):
    """A function ``F(U)`` to which the fusion penalties are added.

    A smooth objective needs ``start``, ``value`` and ``gradient``, and one with kinks ``prox`` too. Where
    rows differ in stiffness, descent takes many times the steps without ``curvature``. ``restrict`` and
    ``refit`` only add speed. Fits have a duality gap if it defines ``lower_bound`` and ``rounding``.
    """

    #: Whether the gradient is continuous.
    smooth: bool = True
    #: Whether it is known to be convex, so that the minimiser does not depend on the start.
    convex: bool = False
    #: Whether ``lower_bound`` and ``rounding`` are defined.
    has_lower_bound: bool = False
    #: Whether it is flat along directions that mix cells, where descent crawls. It then needs ``prox``.
    has_valleys: bool = False
    #: Whether ``prox`` needs one weight for all cells, as a function of a matrix's spectrum does.
    needs_even_weights: bool = False

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknown array."""
        return self.start().shape

    @abstractmethod
    def start(self) -> Floats:
        """Return a finite first iterate, near the minimiser without any penalty."""

    @abstractmethod
    def value(self, point: Floats) -> float:
        """Return ``F(point)``, which is infinite outside the domain."""

    @abstractmethod
    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of ``F`` at ``point``, or at a kink any subgradient."""

    def curvature(self, point: Floats) -> Floats | None:
        """Return a diagonal that stands for the Hessian and broadcasts against ``point``, or None."""
        return None

    def local_curvature(self, point: Floats) -> Floats | None:
        """Return the diagonal of ``curvature``, but with zeros where the objective is locally linear."""
        return self.curvature(point)

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """Return the minimiser of ``F(U) + 1/2 sum weights * (U - target)^2``."""
        raise NotImplementedError(f"{type(self).__name__} is not smooth, so it needs a prox method.")

    def feasible(self, point: Floats, partition: Partition) -> Floats:
        """Return a nearby point with the same clusters that meets the constraints which ``prox`` imposes."""
        return point

    def lower_bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """Return feasible duals near ``duals``, and the duality gap that they prove at ``point``.

        The gap is that of ``F`` plus the blocks' penalties. No work is spent on getting it below ``wanted``.
        """
        raise NotImplementedError

    def rounding(self, point: Floats) -> float:
        """Return the duality gap that rounding errors alone can cause near ``point``."""
        raise NotImplementedError

    def restrict(self, partition: Partition) -> "Objective":
        """Return ``F`` as a function of one value for each block of ``partition``."""
        return Restricted(self, partition)

    def refit(self, partition: Partition, averages: Floats) -> Floats | None:
        """Return the minimiser of ``restrict(partition)`` near ``averages``, or None if it is unknown."""
        return None


class SumOfSquares(Objective):
    """``constant + 1/2 sum weights * (U - target)^2``."""

    target: Floats
    weights: Floats
    constant: float

    def start(self) -> Floats:
        """Return ``target``, which is the minimiser."""
        return self.target

    def gradient(self, point: Floats) -> Floats:
        """Return ``weights * (point - target)``."""
        return self.weights * (point - self.target)

    def curvature(self, point: Floats) -> Floats:
        """Return ``weights``, which are the diagonal of the Hessian."""
        return self.weights

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return the weighted mean of ``target`` in each block, or ``averages`` where it has no weight."""
        merged = self.restrict(partition)
        return np.where(np.asarray(merged.curvature(averages)) > 0, merged.start(), averages)


@dataclass(frozen=True, eq=False)
class Quadratic(SumOfSquares):
    """``constant + 1/2 sum weights * (U - target)^2``, which one certified call of the operator minimises."""

    target: Floats
    weights: Floats
    constant: float = 0.0
    convex = True

    def __post_init__(self) -> None:
        """Make ``weights`` an array of floats with as many axes as ``target``."""
        object.__setattr__(self, "weights", np.array(self.weights, float, ndmin=self.target.ndim, copy=None))

    def value(self, point: Floats) -> float:
        """Return ``constant + sum(weights * (point - target) ** 2) / 2``."""
        return self.constant + float(np.sum(self.weights * (point - self.target) ** 2)) / 2

    def restrict(self, partition: Partition) -> "Quadratic":
        """Return the quadratic in one value for each block of ``partition``, about the weighted means."""
        if isinstance(self.target, SparseTable):  # the rows are merged first, a slab of columns at a time
            rows, columns = Partition((partition.labels[0], None)), Partition((None, partition.labels[1]))
            parts = (contract_quadratic(slab, self.weights, rows) for slab in slabs(self.target, 1))
            means, sizes, constants = zip(*parts, strict=True)
            return Quadratic(np.hstack(means), sizes[0], self.constant + sum(constants)).restrict(columns)
        target, weights, constant = contract_quadratic(self.target, self.weights, partition)
        return Quadratic(target, weights, self.constant + constant)


class Restricted(Objective):
    """The objective ``whole`` on the arrays that are constant on each block of ``partition``."""

    def __init__(self, whole: Objective, partition: Partition) -> None:
        """Keep the objective ``whole``, and the partition whose blocks each get one value."""
        self.whole, self.partition, self.smooth = whole, partition, whole.smooth
        self.shape = partition.compact_shape(whole.shape)

    def start(self) -> Floats:
        """Return the mean over each block of the whole objective's first iterate."""
        return self.partition.mean(self.whole.start())

    def value(self, point: Floats) -> float:
        """Return the whole objective, with each block's value in ``point`` repeated over its entries."""
        return self.whole.value(self.partition.expand(point))

    def gradient(self, point: Floats) -> Floats:
        """Return the whole objective's gradient, summed over each block."""
        return self.partition.sum(self.whole.gradient(self.partition.expand(point)))

    def curvature(self, point: Floats) -> Floats | None:
        """Return the whole objective's ``curvature`` summed over each block, or None if it has none."""
        curvature = self.whole.curvature(self.partition.expand(point))
        return None if curvature is None else self.partition.sum(np.array(curvature, float, ndmin=point.ndim))

    def local_curvature(self, point: Floats) -> Floats | None:
        """Return the whole objective's ``local_curvature`` summed over each block, or None."""
        curvature = self.whole.local_curvature(self.partition.expand(point))
        return None if curvature is None else self.partition.sum(np.array(curvature, float, ndmin=point.ndim))

    def feasible(self, point: Floats, partition: Partition) -> Floats:
        """Return nearby values of the blocks that meet the constraints of the whole objective."""
        cells = self.partition
        return cells.take(self.whole.feasible(cells.expand(point), cells.then(partition)))

    def restrict(self, partition: Partition) -> Objective:
        """Return the whole objective restricted to the coarser blocks that ``partition`` makes of these."""
        return self.whole.restrict(self.partition.then(partition))
