"""Weighted least-squares splines, and a stepwise search that adds, moves and drops their knots.

References
----------
- After Stone, Hansen, Kooperberg and Truong (1997). Polynomial splines and their tensor products in extended
  linear modeling.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from fusionkit._fitting.regression import RANK_TOL
from fusionkit._prox.linalg.solvers import factor
from fusionkit._utils.types import Floats, Ints

#: How many places are tried in a piece, and into how many bins its positions are gathered meanwhile.
_RESOLUTION = 32


def fit_spline(
    x: Floats, knots: Ints | list[int], order: int, targets: Floats, weights: Floats
) -> tuple[sparse.csr_array, Floats]:
    """Return the B-splines with knots at ``x[knots]``, and the coefficients of each column's weighted fit.

    The splines have the degree ``order``, and are evaluated at the rising positions ``x``.
    """
    end = 2 * x[-1] - x[-2]  # past the last position, which may start a level of its own
    breaks = np.concatenate([np.full(order + 1, x[0]), x[knots], np.full(order + 1, end)])
    basis = sparse.csr_array(BSpline.design_matrix(x, breaks, order, extrapolate=True))
    solvers = (factor(sparse.csc_array(basis.T * column @ basis)) for column in weights.T)
    sums = (weights * targets).T @ basis
    return basis, np.column_stack([solve(column) for solve, column in zip(solvers, sums, strict=True)])


class KnotSearch:
    """Lower ``sum(weights * (targets - spline)^2) + price * len(knots)``, for columns that share their knots.

    A knot is the index of a position. Each step is judged on the nearby pieces alone, which is exact at
    order 0, and nearly so above it since a spline's influence dies out geometrically. It is judged on the
    means over bins of positions, so that its cost hardly depends on the length of the pieces.
    """

    def __init__(self, x: Floats, order: int, targets: Floats, weights: Floats, price: float) -> None:
        """Keep the weighted moments of the positions ``x`` and the targets, from which bins are summed."""
        self._x = x - x[0]
        self._order = order
        self._price = price
        self._moments = np.array(
            [weights.T * each for each in (1, targets.T, self._x, self._x**2)], order="C"
        )
        self._first = 1 + order // 2
        self._last = len(x) - 1 - (order + 1) // 2

    def _gains(self, knots: list[int], i: int, j: int, places: Ints | list[int]) -> Floats:
        """Return the fall in the sum of squares if a knot at each of ``places`` replaces ``knots[i:j]``.

        The fall is measured from the spline without those knots.
        """
        order, reach = self._order, 2 * self._order + 1
        low, *left = [0, *knots[:i]][-reach:]
        *right, high = [*knots[j : j + reach], len(self._x)][:reach]
        ends = np.array([low, *left, *knots[i:j], *right, high])
        starts = ends[:-1] + np.outer(np.arange(_RESOLUTION), np.diff(ends)) // _RESOLUTION
        starts = np.union1d(starts, places)
        masses, *sums = np.add.reduceat(self._moments[..., low:high], starts - low, axis=-1)[:, :, None]
        targets, means, squares = sums / masses
        # For each column of the data: powers about distinct origins up to the window's start, which span the
        # polynomials, and then the truncated powers at the knots and at the places.
        origins = np.array([*[low] * (order + 1), *left, *right, *places])[:, None]
        shifts = np.maximum(order - np.arange(len(origins)), 0)[:, None] * (self._x[high - 1] - self._x[low])
        # Two points a standard deviation from a bin's mean give the mean of its powers, up to the square.
        distances, spreads = means - self._x[origins] + shifts, np.sqrt(np.maximum(squares - means**2, 0))
        vectors = ((distances - spreads) ** order + (distances + spreads) ** order) * (starts >= origins)
        vectors = np.concatenate([vectors, targets], axis=1) * np.sqrt(masses)
        others, vectors = np.split(vectors, [len(origins) - len(places)], axis=1)
        others /= np.maximum(np.abs(others).max(axis=2, keepdims=True), np.finfo(float).tiny)
        _, sizes, axes = np.linalg.svd(others, full_matrices=False)
        axes *= (sizes > RANK_TOL)[..., None]
        overlaps = vectors @ axes.mT
        vectors = vectors - overlaps @ axes
        lengths = np.linalg.norm(vectors[:, :-1], axis=2)
        lengths[lengths <= RANK_TOL * np.linalg.norm(overlaps[:, :-1], axis=2)] = np.inf
        return np.sum((np.vecdot(vectors[:, :-1], vectors[:, -1:]) / lengths) ** 2, axis=0)

    def _room(self, knots: list[int], i: int, j: int) -> tuple[int, int]:
        """Return the first and the last place for a knot in place of ``knots[i:j]``."""
        return knots[i - 1] + 1 if i else self._first, knots[j] - 1 if j < len(knots) else self._last

    def _move(self, knots: list[int], i: int) -> float:
        """Move ``knots[i]`` while that lowers the sum of squares, and return by how much that fell."""
        fall = 0.0
        visited = set()
        steps = 2 ** np.arange(len(self._x).bit_length())
        # The bins differ from call to call, which must not send the knot in a circle.
        while knots[i] not in visited:
            visited.add(knots[i])
            places = np.unique(np.clip(knots[i] + np.r_[-steps, 0, steps], *self._room(knots, i, i + 1)))
            gains = self._gains(knots, i, i + 1, places)
            if gains.max() > (1 + RANK_TOL) * (here := gains[places == knots[i]][0]):
                knots[i] = int(places[gains.argmax()])
                fall = fall + gains.max() - here
        return fall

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
                places = np.unique(np.linspace(first, last, _RESOLUTION).astype(int))
                gains = self._gains(knots, i, i, places)
                knots.insert(i, int(places[gains.argmax()]))
                if gains.max() + self._move(knots, i) <= self._price:
                    del knots[i]
        return knots

    def dropped(self, knots: list[int], most: int) -> list[int]:
        """Return the best of the sets, of ``most`` knots or fewer, that dropping the least useful ones gives.

        A bump takes ``order + 2`` knots, which may be worth less together than each is alone. So the search
        goes on for so many steps past the best set. It stops once a quarter of the knots are gone, so that
        the noise can be estimated again.
        """
        knots, best, excess = list(knots), list(knots), 0.0
        costs = [self._gains(knots, i, i + 1, [knot])[0] for i, knot in enumerate(knots)]
        fewest = min(most, len(knots) * 3 // 4)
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


def stepwise(knots: list[int], search_from: Callable[[list[int]], KnotSearch], most: int) -> list[int]:
    """Return at most ``most`` knots, after rounds that drop, add and move them until their number repeats.

    ``search_from`` gives each round's search, whose price and weights may depend on the present knots.
    """
    counts = []
    while len(knots) not in counts:
        counts.append(len(knots))
        search = search_from(knots)
        knots = search.moved(search.dropped(search.added(search.dropped(knots, most)), most))
    return knots
