"""A block as an interior point sees it: each difference under a height, each dual in its ball.

A Newton step changes a difference by ``drift + compliance @ (the change of its dual)``.
"""

from abc import ABC, abstractmethod

import numpy as np

from fusionkit._prox.linalg import cones
from fusionkit._prox.linalg.saddle import Compliance
from fusionkit._prox.linalg.solvers import dot
from fusionkit._utils.types import Floats

#: A change of the primal point and one of the dual point.
Move = tuple[Floats, Floats]


class Barrier(ABC):
    """A primal and a dual point inside their cones, whose inner product is the block's share of the gap."""

    primal: Floats
    dual: Floats
    #: The number of products that the central path makes equal.
    degree: int

    @staticmethod
    def of(differences: Floats, radii: Floats, norm: float, level: float) -> "Barrier":
        """Return a start at zero duals, where each primal-dual product is at least about ``level``."""
        shape = differences.shape
        if norm == 2 and shape[1] > 1:
            return Balls(differences, radii[:, None], level)
        return Polytopes(differences, radii[:, None], level, is_linked=norm == np.inf and shape[1] > 1)

    def complementarity(self) -> float:
        """Return the inner product of the primal and the dual point."""
        return dot(self.primal, self.dual)

    def take(self, move: Move, share: float) -> None:
        """Add ``share`` times ``move`` to the primal and the dual point."""
        self.primal += share * move[0]
        self.dual += share * move[1]

    @abstractmethod
    def differences(self, primal: Floats) -> Floats:
        """Return the differences that a primal point stands for, or their change under a primal move."""

    @abstractmethod
    def heights(self) -> Floats:
        """Return the bound that the primal point puts on the length of each difference."""

    @abstractmethod
    def linearise(self) -> Compliance:
        """Prepare the Newton steps, and return how far a change of dual moves each difference."""

    @abstractmethod
    def aim(self, level: float, guess: Move, share: float) -> Floats:
        """Return the right side of a Newton step that takes each primal-dual product to ``level``.

        It is corrected by ``share`` of the second-order term of ``guess``. For a step straight to the
        solution, the right side is ``-primal``.
        """

    @abstractmethod
    def drift(self, aim: Floats) -> Floats:
        """Return how the differences change in the step with right side ``aim``, if the duals stay."""

    @abstractmethod
    def move(self, aim: Floats, flows: Floats) -> Move:
        """Return the primal and dual Newton step for right side ``aim`` and dual change ``flows``."""

    @abstractmethod
    def reach(self, move: Move) -> float:
        """Return the multiple of ``move`` at which a point first leaves its cone, or infinity."""


class Polytopes(Barrier):
    """The slacks ``height - v`` and ``height + v`` of each entry, with multipliers that add up to the radius.

    Under norm inf the entries of a row are linked: they share one height and one radius.
    """

    def __init__(self, differences: Floats, radii: Floats, level: float, *, is_linked: bool) -> None:
        """Start at zero duals, with slacks that exceed the least possible by ``level / radii``."""
        self._is_linked, sizes = is_linked, np.abs(differences)
        if is_linked:
            sizes, radii = sizes.max(axis=1, keepdims=True), radii / differences.shape[1]
        self.primal = np.stack([sizes - differences, sizes + differences]) + level / radii
        self.dual, self.degree = np.zeros_like(self.primal) + radii / 2, self.primal.size

    def differences(self, primal: Floats) -> Floats:
        """Return the differences ``v`` that the slacks ``height - v`` and ``height + v`` stand for."""
        return (primal[1] - primal[0]) / 2

    def heights(self) -> Floats:
        """Return the bound on the size of each entry of the differences."""
        return self.primal.mean(axis=0)

    def linearise(self) -> Compliance:
        """Prepare the Newton steps, and return how far a change of dual moves each difference."""
        self._ratios = upper, lower = self.primal / self.dual
        if not self._is_linked:
            return Compliance((upper + lower) / 4)
        self._ease, self._tilt = 1 / (upper + lower), (upper - lower) / (upper + lower)
        total = self._ease.sum(axis=1, keepdims=True)
        return Compliance(upper * lower * self._ease, self._tilt / np.sqrt(4 * total))

    def aim(self, level: float, guess: Move, share: float) -> Floats:
        """Return the right side of a step to products of ``level``, less ``share`` of ``guess``'s product."""
        return (level - share * guess[0] * guess[1]) / self.dual - self.primal

    def drift(self, aim: Floats) -> Floats:
        """Return how the differences change in the step with right side ``aim``, if the duals stay."""
        return self.differences(self.move(aim, np.zeros_like(aim[0]))[0] if self._is_linked else aim)

    def move(self, aim: Floats, flows: Floats) -> Move:
        """Return the moves of the slacks and the multipliers, if the duals change by ``flows``."""
        dual = np.multiply.outer([0.5, -0.5], flows)
        if self._is_linked:
            shares = (aim[0] + aim[1]) * self._ease - self._tilt * dual[0]
            dual += shares - self._ease * (shares.sum(axis=1) / self._ease.sum(axis=1))[:, None]
        return aim - self._ratios * dual, dual

    def reach(self, move: Move) -> float:
        """Return the multiple of ``move`` at which a slack or multiplier first is zero, or infinity."""
        rate = -float(min((move[0] / self.primal).min(initial=0.0), (move[1] / self.dual).min(initial=0.0)))
        return 1 / rate if rate > 0 else np.inf


class Balls(Barrier):
    """Second-order cones, with the primal points ``(height, v)`` and the dual points ``(radius, -z)``."""

    def __init__(self, differences: Floats, radii: Floats, level: float) -> None:
        """Start at zero duals, with heights above the lengths by at least ``level / radii``."""
        heights = np.linalg.norm(differences, axis=1, keepdims=True) * 1.01 + level / radii
        self.primal, self.dual = np.hstack([heights, differences]), np.hstack([radii, 0 * differences])
        self.degree = len(radii)

    def differences(self, primal: Floats) -> Floats:
        """Return the differences ``v`` of the primal points ``(height, v)``."""
        return primal[:, 1:]

    def heights(self) -> Floats:
        """Return the bound on the length of each difference, as a column."""
        return self.primal[:, :1]

    def linearise(self) -> Compliance:
        """Compute the Nesterov-Todd scaling, and return how far a change of dual moves a difference."""
        self._scaling = scaling = cones.NesterovToddScaling(self.primal, self.dual)
        self._axis = 2**0.5 * scaling.factor * scaling.axis
        return Compliance(scaling.factor**2, self._axis[:, 1:])

    def aim(self, level: float, guess: Move, share: float) -> Floats:
        """Return the right side of a step to products of ``level``, less ``share`` of ``guess``'s product."""
        scaling = self._scaling
        products = -share * cones.product(scaling.under(guess[0]), scaling.times(guess[1]))
        products[:, 0] += level
        return scaling.times(scaling.quotient(products)) - self.primal

    def drift(self, aim: Floats) -> Floats:
        """Return how the differences change in the step with right side ``aim``, if the duals stay."""
        return aim[:, 1:]

    def move(self, aim: Floats, flows: Floats) -> Move:
        """Return the moves of the primal and the dual points, if the duals change by ``flows``."""
        dual = np.hstack([np.zeros((len(flows), 1)), -flows])
        return aim + self._axis * cones.row_dots(
            self._axis[:, 1:], flows
        ) - self._scaling.factor**2 * dual, dual

    def reach(self, move: Move) -> float:
        """Return the multiple of ``move`` at which a point first leaves its cone, or infinity."""
        return min(cones.longest_step(self.primal, move[0]), cones.longest_step(self.dual, move[1]))
