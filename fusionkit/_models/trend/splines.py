"""Weighted least-squares splines, and a stepwise search that adds, moves and drops their knots.

References
----------
- After Stone, Hansen, Kooperberg and Truong (1997). Polynomial splines and their tensor products in extended
  linear modeling.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from fusionkit._utils.types import Floats, Ints

#: A direction that is shorter than this share of its own length is lost in rounding.
_RANK_TOL = 1e-10
#: The least share of the knots that one round keeps. The noise is estimated again between rounds.
_KEPT = 0.75
#: How far from its present place a knot is tried, in nodes.
_MOVES = 2 ** np.arange(32)


def spline_basis(x: Floats, knots: Ints | list[int], order: int) -> sparse.csr_array:
    """Return the B-splines of degree ``order`` at the rising positions ``x``, with knots at ``x[knots]``."""
    end = 2 * x[-1] - x[-2]  # past the last position, which may start a level of its own
    breaks = np.concatenate([np.full(order + 1, x[0]), x[knots], np.full(order + 1, end)])
    return sparse.csr_array(BSpline.design_matrix(x, breaks, order, extrapolate=True))


class KnotSearch:
    """Lower ``sum(weights * (targets - spline)^2) + price * len(knots)``, for columns that share their knots.

    A knot is the index of a position. Each step is judged on the nearby pieces alone, which is exact at
    order 0, and nearly so above it since a spline's influence dies out geometrically.
    """

    def __init__(self, x: Floats, order: int, targets: Floats, weights: Floats, price: float) -> None:
        self._x, self._order, self._price = x, order, price
        self._roots, self._targets = np.sqrt(weights.T)[:, None], targets.T[:, None]
        #: The pieces on each side of a knot that are refitted with it.
        self._reach = 2 * order + 1
        self._first, self._last = 1 + order // 2, len(x) - 1 - (order + 1) // 2

    def _gains(self, knots: list[int], i: int, j: int, places: Ints | list[int]) -> Floats:
        """Return how far a knot at each of ``places`` lowers the squares, in place of ``knots[i:j]``."""
        left, right = knots[max(i - self._reach, 0) : i], knots[j : j + self._reach]
        low = left.pop(0) if len(left) == self._reach else 0
        high = right.pop() if len(right) == self._reach else len(self._x)
        x, roots = self._x[low:high], self._roots[..., low:high]
        others = spline_basis(x, [knot - low for knot in left + right], self._order).toarray()
        axes, sizes, _ = np.linalg.svd(roots.mT * others, full_matrices=False)
        axes *= (sizes > _RANK_TOL * sizes[:, :1])[:, None]
        # For each column of the data, the truncated power at each place, and last the targets.
        vectors = np.zeros((len(roots), len(places) + 1, len(x)))
        for row, place in enumerate(places):
            vectors[:, row, place - low :] = (
                (x[place - low :] - self._x[place]) / (x[-1] - x[0])
            ) ** self._order
        vectors[:, -1:] = self._targets[..., low:high]
        vectors *= roots
        overlaps = vectors @ axes
        vectors -= overlaps @ axes.mT
        squares = np.vecdot(vectors, vectors)
        squares[squares <= _RANK_TOL**2 * np.vecdot(overlaps, overlaps)] = np.inf
        return np.sum(np.vecdot(vectors, vectors[:, -1:]) ** 2 / squares, axis=0)[:-1]

    def _room(self, knots: list[int], i: int, j: int) -> tuple[int, int]:
        """Return the first and the last place for a knot in place of ``knots[i:j]``."""
        return knots[i - 1] + 1 if i else self._first, knots[j] - 1 if j < len(knots) else self._last

    def _move(self, knots: list[int], i: int) -> float:
        """Move ``knots[i]`` as long as that lowers the squares, and return by how much they fell."""
        fall, best = 0.0, 0.0
        while True:
            places = np.unique(np.clip(knots[i] + np.r_[-_MOVES, 0, _MOVES], *self._room(knots, i, i + 1)))
            gains = self._gains(knots, i, i + 1, places)
            # A gain that is only rounding differs from call to call, and must not send the knot in a circle.
            here = max(gains[places == knots[i]][0], best)
            if not (best := gains.max()) > (1 + _RANK_TOL) * here:
                return fall
            knots[i], fall = int(places[gains.argmax()]), fall + best - here

    def moved(self, knots: list[int]) -> list[int]:
        """Return the knots after rounds that move each in turn, until they gain less than a variance."""
        knots, last = list(knots), np.inf
        while last > (fall := sum(self._move(knots, i) for i in range(len(knots)))) > 1:
            last = fall
        return knots

    def added(self, knots: list[int]) -> list[int]:
        """Return the knots with one more in each piece where it is worth its price."""
        knots = list(knots)
        for i in reversed(range(len(knots) + 1)):
            first, last = self._room(knots, i, i)
            if first <= last:
                places = np.unique(np.linspace(first, last, len(_MOVES)).astype(int))
                gains = self._gains(knots, i, i, places)
                knots.insert(i, int(places[gains.argmax()]))
                if gains.max() + self._move(knots, i) <= self._price:
                    del knots[i]
        return knots

    def dropped(self, knots: list[int], most: int) -> list[int]:
        """Return the best of the sets, of ``most`` knots or fewer, that dropping the least useful ones gives.

        A bump takes ``order + 2`` knots, which may be worth less together than each is alone. So the search
        goes on for so many steps past the best set.
        """
        knots, best, excess = list(knots), list(knots), 0.0
        costs = [self._gains(knots, i, i + 1, [knot])[0] for i, knot in enumerate(knots)]
        fewest = min(most, int(len(knots) * _KEPT))
        while knots and len(best) > fewest and len(best) - len(knots) < self._order + 2:
            i = int(np.argmin(costs))
            excess += costs.pop(i) - self._price
            del knots[i]
            excess -= sum(self._move(knots, k) for k in (i - 1, i) if 0 <= k < len(knots))
            for k in range(max(i - self._order - 2, 0), min(i + self._order + 2, len(knots))):
                costs[k] = self._gains(knots, k, k + 1, [knots[k]])[0]
            if excess <= 0 or len(best) > most:
                best, excess = list(knots), 0.0
        return best
