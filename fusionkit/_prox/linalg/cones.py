"""Second-order cones, one for each row: the points whose first entry is at least the length of the rest.

References
----------
- Nesterov and Todd (1998). Primal-dual interior-point methods for self-scaled cones.
"""

import numpy as np

from fusionkit._utils.types import Floats


def row_dots(left: Floats, right: Floats) -> Floats:
    """Return the inner product of each pair of rows, as a column."""
    return np.einsum("ek,ek->e", left, right)[:, None]


def determinants(points: Floats) -> Floats:
    """Return ``x0^2 - ||rest||^2`` for each row, as a column. It is positive inside the cone."""
    lengths = np.sqrt(row_dots(points[:, 1:], points[:, 1:]))
    return (points[:, :1] - lengths) * (points[:, :1] + lengths)


def reflected(points: Floats) -> Floats:
    """Return the rows with all but the first entry negated."""
    return np.hstack([points[:, :1], -points[:, 1:]])


def product(left: Floats, right: Floats) -> Floats:
    """Return the Jordan product of each pair of rows: a multiple of (1, 0, ...) on the central path."""
    return np.hstack([row_dots(left, right), left[:, :1] * right[:, 1:] + right[:, :1] * left[:, 1:]])


def longest_step(points: Floats, moves: Floats) -> float:
    """Return the largest multiple of ``moves`` that keeps all ``points`` in their cones, or infinity."""
    points, moves = points / points[:, :1], moves / points[:, :1]
    sizes, mirrored = determinants(points), reflected(moves)
    linear, quadratic = row_dots(points, mirrored) / sizes, row_dots(moves, mirrored) / sizes
    rate = float(np.max(np.sqrt(np.maximum(linear**2 - quadratic, 0.0)) - linear, initial=0.0))
    return 1 / rate if rate > 0 else np.inf


class NesterovToddScaling:
    """Nesterov and Todd's map ``W``, for which ``W dual = W^-1 primal = meeting``.

    Its square is ``factor^2 (2 axis axis' - J)``, where ``J`` reflects.
    """

    def __init__(self, primal: Floats, dual: Floats) -> None:
        """Compute for each row the scaling ``W`` with ``W dual = W^-1 primal``."""
        # The heights are divided out, since their squares may underflow.
        primal_size, dual_size = (p[:, :1] * np.sqrt(determinants(p / p[:, :1])) for p in (primal, dual))
        unit_primal, unit_dual = primal / primal_size, dual / dual_size
        self.factor = np.sqrt(primal_size / dual_size)
        self.axis = (unit_primal + reflected(unit_dual)) / np.sqrt(2 + 2 * row_dots(unit_primal, unit_dual))
        self.meeting, self._determinants = self.times(dual), primal_size * dual_size

    def _turned(self, axis: Floats, points: Floats) -> Floats:
        """Return each point under the hyperbolic rotation that takes (1, 0, ...) to its ``axis``."""
        overlap = row_dots(axis[:, 1:], points[:, 1:])
        rest = points[:, 1:] + (points[:, :1] + overlap / (1 + axis[:, :1])) * axis[:, 1:]
        return np.hstack([axis[:, :1] * points[:, :1] + overlap, rest])

    def times(self, points: Floats) -> Floats:
        """Return ``W points``, row by row."""
        return self.factor * self._turned(self.axis, points)

    def under(self, points: Floats) -> Floats:
        """Return ``W^-1 points``, row by row."""
        return self._turned(reflected(self.axis), points) / self.factor

    def quotient(self, points: Floats) -> Floats:
        """Return the rows whose Jordan product with ``meeting`` is ``points``."""
        first = row_dots(reflected(self.meeting), points) / self._determinants
        return np.hstack([first, (points[:, 1:] - first * self.meeting[:, 1:]) / self.meeting[:, :1]])
