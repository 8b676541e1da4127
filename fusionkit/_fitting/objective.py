"""What the drivers know of a model: a function of one array."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fusionkit._prox.contraction import contract_quadratic
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats
from fusionkit.losses._terms import Term


class Objective(ABC):
    """The part of a model that is not a fusion penalty, as a function of the array that is fused.

    A smooth objective needs ``start``, ``value`` and ``gradient``. Where rows differ in stiffness, it takes
    many times the steps without ``curvature``. ``restrict`` and ``refit`` only add speed. It has a duality
    gap if it gives ``as_term`` or ``linear_loss``.
    """

    #: A smooth objective is minimised by proximal Newton, any other by Douglas-Rachford,
    #: which needs ``prox``.
    smooth: bool = True
    #: Whether it has narrow valleys, along which descent crawls. It then needs ``prox`` and ``common_shift``.
    has_valleys: bool = False
    #: Whether a smooth objective has ``prox`` too, so that splitting can take over where descent is slow.
    has_prox: bool = False
    #: Whether ``prox`` needs one weight for all cells, as a function of a matrix's spectrum does.
    needs_even_weights: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the unknown."""
        return self.start().shape

    @abstractmethod
    def start(self) -> Floats:
        """A finite first iterate, near the minimiser when there is no penalty."""

    @abstractmethod
    def value(self, point: Floats) -> float:
        """The objective at ``point``."""

    @abstractmethod
    def gradient(self, point: Floats) -> Floats:
        """The gradient, or a subgradient, at ``point``."""

    def curvature(self, point: Floats) -> Floats | None:
        """A diagonal that stands for the Hessian and broadcasts against ``point``, if one is known."""
        return None

    def local_curvature(self, point: Floats) -> Floats | None:
        """The same, but zero on a linear stretch, for which ``curvature`` may give a cautious bound."""
        return self.curvature(point)

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """The minimiser of the objective plus ``1/2 sum weights * (U - target)^2``."""
        raise NotImplementedError(f"{type(self).__name__} is not smooth, so it needs a prox method.")

    def feasible(self, point: Floats, partition: Partition) -> Floats:
        """A nearby point with the same clusters that meets any constraints, which only ``prox`` knows of."""
        return point

    def common_shift(self, target: Floats, weights: Floats, parts: Partition) -> Floats:
        """A Newton step on the least value that ``prox`` reaches, which moves each part's rows as one."""
        raise NotImplementedError(f"{type(self).__name__} has valleys, so it needs a common_shift method.")

    def as_term(self) -> Term | None:
        """The same function up to a constant, if it is a loss of the cells."""
        return None

    def restrict(self, partition: Partition) -> "Objective":
        """The objective as a function of one value per cell of ``partition``."""
        return Restricted(self, partition)

    def refit(self, partition: Partition, averages: Floats) -> Floats | None:
        """The minimiser of ``restrict(partition)`` near ``averages``, or None to have it found by descent."""
        return None


@dataclass(frozen=True, eq=False)
class Quadratic(Objective):
    """``constant + 1/2 sum weights * (U - target)^2``, which one certified call of the operator minimises."""

    target: Floats
    weights: Floats
    constant: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", np.array(self.weights, float, ndmin=self.target.ndim, copy=None))

    def start(self) -> Floats:
        return self.target

    def value(self, point: Floats) -> float:
        return self.constant + float(np.sum(self.weights * (point - self.target) ** 2)) / 2

    def gradient(self, point: Floats) -> Floats:
        return self.weights * (point - self.target)

    def curvature(self, point: Floats) -> Floats:
        return self.weights

    def prox(self, target: Floats, weights: Floats) -> Floats:
        return (self.weights * self.target + weights * target) / (self.weights + weights)

    def restrict(self, partition: Partition) -> "Quadratic":
        target, weights, constant = contract_quadratic(self.target, self.weights, partition)
        return Quadratic(target, weights, self.constant + constant)


@dataclass(frozen=True, eq=False)
class Restricted(Objective):
    """A smooth objective on the arrays that are constant on each cell of a partition."""

    whole: Objective
    partition: Partition

    def __post_init__(self) -> None:
        object.__setattr__(self, "smooth", self.whole.smooth)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.partition.compact_shape(self.whole.shape)

    def start(self) -> Floats:
        start = self.whole.start()
        return self.partition.mean(start, np.ones((1,) * start.ndim))

    def value(self, point: Floats) -> float:
        return self.whole.value(self.partition.expand(point))

    def gradient(self, point: Floats) -> Floats:
        return self.partition.sum(self.whole.gradient(self.partition.expand(point)))

    def curvature(self, point: Floats) -> Floats | None:
        return self._summed(self.whole.curvature(self.partition.expand(point)))

    def local_curvature(self, point: Floats) -> Floats | None:
        return self._summed(self.whole.local_curvature(self.partition.expand(point)))

    def feasible(self, point: Floats, partition: Partition) -> Floats:
        cells = self.partition
        return cells.take(self.whole.feasible(cells.expand(point), cells.then(partition)))

    def _summed(self, curvature: Floats | None) -> Floats | None:
        ndmin = len(self.partition.labels)
        return None if curvature is None else self.partition.sum(np.array(curvature, float, ndmin=ndmin))

    def restrict(self, partition: Partition) -> Objective:
        return self.whole.restrict(self.partition.then(partition))
