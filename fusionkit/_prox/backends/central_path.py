"""Primal-dual interior-point steps, for differences or designs too badly conditioned for descent.

References
----------
- After Kim, Koh, Boyd and Gorinevsky (2009). l1 trend filtering.
- After Mehrotra (1992). On the implementation of a primal-dual interior point method.
- After Nesterov and Todd (1998). Primal-dual interior-point methods for self-scaled cones.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fusionkit._prox.backends.barriers import Barrier, Move
from fusionkit._prox.linalg.saddle import Compliance, Solve
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._utils.types import Floats, Mask

_TO_BOUNDARY = 0.99
#: A full step takes a vanishing difference to zero, a tied one to a half, and leaves any other.
VANISHES_BELOW = 0.6
_REFINEMENTS = 3


class Differences(Protocol):
    """A penalty ``sum_e radii[e] * ||differences(point)[e]||``, as a block is one."""

    @property
    def radii(self) -> Floats:
        """The weight of each difference in the penalty."""

    @property
    def norm(self) -> float:
        """The norm that is taken of each difference: 1, 2 or infinity."""

    def differences(self, array: Floats, /, *, linear: bool = False) -> Floats:
        """Return the differences of ``array``, one to a row. With ``linear``, constants are left out."""

    def flow(self, dual: Floats, shape: tuple[int, ...], /) -> Floats:
        """Return the adjoint of the differences applied to ``dual``, as an array of ``shape``."""


class Direction(NamedTuple):
    """The changes of the point, of each block's dual, and of each barrier."""

    step: Floats
    flows: list[Floats]
    moves: list[Move]


class CentralPath:
    """An iterate inside the cones. The smooth part is seen only through its gradient and a linear solver.

    Each row of a block after the first has one entry. All radii are positive and finite, and no row is empty.
    """

    def __init__(self, blocks: Sequence[Differences], point: Floats, at_stake: float) -> None:
        """Start at ``point`` with zero duals, and with a complementarity of at least about ``at_stake``."""
        self.blocks, self.point = blocks, point
        self.flows = [0 * block.differences(point) for block in blocks]
        level = at_stake / sum(map(len, self.flows))
        self._barriers = [Barrier.of(b.differences(point), b.radii, b.norm, level) for b in blocks]
        #: The step that aims straight at the solution, from the last point that was linearised.
        self.prediction = Direction(
            0 * point, self.flows, [(0 * b.primal, 0 * b.dual) for b in self._barriers]
        )
        #: The blocks' share of the duality gap.
        self.complementarity = sum(barrier.complementarity() for barrier in self._barriers)

    def compliances(self) -> list[Compliance]:
        """Return how far a change of each block's dual moves its differences, and prepare ``linearise``."""
        self._compliances = [barrier.linearise() for barrier in self._barriers]
        return self._compliances

    def linearise(self, forces: Floats, factor: Callable[[Compliance], Solve]) -> None:
        """Factor the Newton system, for a smooth part whose gradient is ``-forces``, and predict the end.

        ``factor`` takes the first block's compliance. Its Hessian must include the later blocks' stiffness.
        """
        self._misses = []
        for block, barrier, flows in zip(self.blocks, self._barriers, self.flows, strict=True):
            forces = forces - block.flow(flows, forces.shape)
            self._misses.append(barrier.differences(barrier.primal) - block.differences(self.point))
        self._forces, self._factor, self.solve = forces, factor, factor(self._compliances[0])
        self.prediction = self._direction([-barrier.primal for barrier in self._barriers])

    def _direction(self, aims: list[Floats]) -> Direction:
        """Return the Newton step for the barriers' right sides ``aims``, by the last factorisation."""
        shape, forces = self.point.shape, self._forces
        misses = [
            miss + b.drift(aim) for miss, b, aim in zip(self._misses, self._barriers, aims, strict=True)
        ]
        later = list(zip(self.blocks, misses, self._compliances, strict=True))[1:]
        for block, miss, compliance in later:
            forces = forces + block.flow(miss / compliance.diagonal, shape)
        step, first = self.solve(forces, misses[0])
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError("The step is lost in rounding.")
        flows = [first, *((b.differences(step, linear=True) - miss) / c.diagonal for b, miss, c in later)]
        moves = [b.move(aim, flow) for b, aim, flow in zip(self._barriers, aims, flows, strict=True)]
        return Direction(step, flows, moves)

    def reach(self, direction: Direction, most: float = 1.0) -> float:
        """Return the largest share of ``direction``, up to ``most``, that stays inside the cones."""
        return min(most, *(b.reach(move) for b, move in zip(self._barriers, direction.moves, strict=True)))

    def centred(self, least: float = 0.0, *, is_bold: bool) -> tuple[Direction, float]:
        """Return Mehrotra's corrected step, and the share of it that stays safely inside the cones.

        It aims at a complementarity of at least ``least``.
        """
        share, now = self.reach(self.prediction), self.complementarity
        guesses = list(zip(self._barriers, self.prediction.moves, strict=True))
        left = (1 - share) * now + share**2 * sum(dot(*guess) for guess in self.prediction.moves)
        level = max((left / now) ** 3 * now, min(least, now)) / sum(b.degree for b in self._barriers)
        # The prediction's second-order term saves steps. It misleads if the smooth part is only a model, or
        # if it shortens the step, and then it is taken only as far as the prediction can go.
        for trust in (share**0.5, share**2) if is_bold else (share**2,):
            direction = self._direction([barrier.aim(level, guess, trust) for barrier, guess in guesses])
            if (reach := self.reach(direction, np.inf)) >= 0.8 * share:
                break
        share = min(1.0, _TO_BOUNDARY * reach)
        if not share > 0:
            raise np.linalg.LinAlgError("The step is lost in rounding.")
        return direction, share

    def take(self, direction: Direction, share: float) -> None:
        """Move the point, the duals and the barriers by ``share`` of the step."""
        self.point = self.point + share * direction.step
        self.flows = [flow + share * change for flow, change in zip(self.flows, direction.flows, strict=True)]
        for barrier, move in zip(self._barriers, direction.moves, strict=True):
            barrier.take(move, share)
        self.complementarity = sum(barrier.complementarity() for barrier in self._barriers)

    def lengths(self) -> tuple[Floats, Floats, Floats]:
        """Return the first block's heights, and the lengths of its differences now and as predicted."""
        barrier = self._barriers[0]
        before = barrier.differences(barrier.primal)
        after = before + barrier.differences(self.prediction.moves[0][0])
        if self.blocks[0].norm == 1:
            return barrier.heights(), np.abs(before), np.abs(after)
        return barrier.heights(), *(np.linalg.norm(each, axis=1, keepdims=True) for each in (before, after))  # type: ignore[return-value]

    def on_face(self, is_free: Mask | bool = False) -> Floats:
        """Return the nearest point at which the first block's differences that tend to zero are zero.

        That block must have a matrix. Its rows that are marked ``is_free`` are left as they are.
        """
        block, (diagonal, normal), (_, before, after) = self.blocks[0], self._compliances[0], self.lengths()
        assert isinstance(block, MatrixBlock)
        loads = np.abs(self.flows[0]) if block.norm == 1 else block.dual_lengths(self.flows[0])[:, None]
        stays = (after > VANISHES_BELOW * before) & (loads > 0.99 * block.radii[:, None])
        stays |= np.reshape(is_free, (-1, 1))
        solve = self._factor(Compliance(stays * diagonal, None if normal is None else stays * normal))
        point = self.point
        for _ in range(_REFINEMENTS):
            point = point + solve(np.zeros(point.shape), -block.fine_differences(point) * ~stays)[0]
        return point
