"""Cox's partial likelihood with Efron's ties, as a loss of the rows' linear predictors.

References
----------
- Cox (1972). Regression models and life-tables.
- Efron (1977). The efficiency of Cox's likelihood function for censored data.
"""

import math

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.normal_equations import Hessian
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot
from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._probing import Traits

#: The share of an expected count of events that is put down to rounding.
_NEGLIGIBLE = 1e-12


@kernel
def _accumulate(sums: Floats, strata: Ints, step: int) -> None:
    """Replace the rows of ``sums`` by their running sums within each stratum, backwards if ``step`` is -1."""
    for row in range(1, len(sums)) if step > 0 else range(len(sums) - 2, -1, -1):
        if strata[row] == strata[row - step]:
            for column in range(sums.shape[1]):
                sums[row, column] += sums[row - step, column]


class CoxLoss(DataLoss):
    """``sum_k c_k log(sum_i a_ki w_i exp(u_i)) - sum_i w_i event_i u_i``, for ``u = offset + U``.

    There is one k for each event. If d events of one stratum tie, each has their mean weight as its ``c``.
    ``a_ki`` is 1 for the rows of that stratum that are still at risk, but ``1 - l / d`` for the tied events
    themselves at the l-th of them, from 0. A row stands for ``repeats`` tied events, or 0 if censored.
    """

    is_entrywise = is_rowwise = False
    has_lower_bound = True
    traits = Traits(smooth=True, convex=True, robust=False)

    def __init__(self, times: Floats, repeats: Ints, strata: Ints, weights: Floats, offset: Floats) -> None:
        """Group the rows by stratum and tied time, and compute the weights of Efron's approximation."""
        self._strata, self._weights, self._offset = strata, weights[:, None], offset[:, None]
        self._is_event = repeats[:, None] > 0
        #: The weight of each row's event, or zero.
        self.observed = self._weights * self._is_event
        # A tie is the rows of one stratum and one time.
        keys, self._tie_of_row = np.unique(strata + 1j * times, return_inverse=True)
        self._tie_strata, self._ties = keys.real.astype(np.intp), np.sort(self._tie_of_row.repeat(repeats))
        sizes = np.bincount(self._ties)[self._ties, None]
        self._fractions = (np.arange(len(sizes)) - np.searchsorted(self._ties, self._ties))[:, None] / sizes
        self._masses = self._by_tie(self.observed)[self._ties] / sizes
        # By Jensen's inequality, even a tie that has the risk set to itself costs this much.
        self._least = dot(self._masses, np.log(self._masses * sizes * (1 - self._fractions)))
        # A time alone says nothing of its predictor, but a censored row that is ever at risk is best at -inf.
        self.shape, self.points = self.observed.shape, 0 * self.observed
        self.saturated = np.where((self._while_at_risk(self._masses) > 0) & ~self._is_event, -np.inf, 0.0)

    def _by_tie(self, values: Floats, ties: Ints | None = None) -> Floats:
        """Return the sums of ``values`` within the ties of the rows, or within these ``ties``."""
        return sum_by_label(values, self._tie_of_row if ties is None else ties, len(self._tie_strata))

    def _over_risk_sets(self, values: Floats) -> Floats:
        """Return ``sum_i a_ki values_i`` for each event k."""
        _accumulate(sums := self._by_tie(values), self._tie_strata, -1)
        return sums[self._ties] - self._fractions * self._by_tie(values * self._is_event)[self._ties]

    def _while_at_risk(self, values: Floats) -> Floats:
        """Return ``sum_k a_ki values_k`` for each row i."""
        _accumulate(sums := self._by_tie(values, self._ties), self._tie_strata, 1)
        removed = self._by_tie(self._fractions * values, self._ties)
        return sums[self._tie_of_row] - self._is_event * removed[self._tie_of_row]

    def _risks(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return ``u`` less its stratum's largest, the risks ``w exp(u)``, and each event's total risk."""
        u, largest = self._offset + point, np.full(self._tie_strata[-1] + 1, -np.inf)
        np.maximum.at(largest, self._strata, u[:, 0])
        u = u - largest[self._strata, None]
        return u, (risks := self._weights * np.exp(u)), self._over_risk_sets(risks)

    def value(self, point: Floats) -> float:
        """Return minus the log partial likelihood, or infinity where a risk set's total underflows."""
        u, _, totals = self._risks(point)
        if not np.all(totals > 1e-140):  # their squares would vanish
            return math.inf
        return dot(self._masses, np.log(totals)) - dot(self.observed, u)

    def curvature(self, point: Floats) -> Floats:
        """Return each row's expected count of events, a diagonal that lies above the Hessian."""
        _, risks, totals = self._risks(point)
        return risks * self._while_at_risk(self._masses / totals)

    def gradient(self, point: Floats) -> Floats:
        """Return each row's expected count of events, less the observed one."""
        return self.curvature(point) - self.observed

    def hessian(self, point: Floats, damping: float) -> Hessian:
        """Return the Hessian as its exact product with vectors, with the expected counts as a diagonal."""
        (_, risks, totals), expected = self._risks(point), self.curvature(point)

        def product(vector: Floats) -> Floats:
            """Return the Hessian times a vector, or times each column of a matrix."""
            columns = vector.reshape(len(risks), -1)
            means = self._over_risk_sets(risks * columns) / totals
            # A stratum's level is free, and without a little curvature rounding would send it far off.
            image = (1 + _NEGLIGIBLE) * expected * columns - risks * self._while_at_risk(
                self._masses / totals * means
            )
            return image.reshape(vector.shape)

        return Hessian(expected[:, 0], None, product)

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return ``slopes`` as they are, since ``conjugate_gap`` itself checks that they are feasible."""
        return slopes

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return a bound on the gap, which is infinite unless ``slopes`` are zero or near the gradient.

        The gap is the least ``sum_k c_k KL(p_k, q_k)``, with ``q_k`` the rows' fitted chances at event k,
        over chances ``p_k`` that give these slopes. With ``H v = slopes - gradient``, the chances
        ``q_k * (1 + v - q_k' v)`` give them, and the divergence is at most their chi-square, ``v' H v``.
        """
        if not slopes.any():
            return self.value(point) - self._least
        hessian, misses = self.hessian(point, 0.0), slopes - self.gradient(point)
        expected = hessian.diagonal[:, None]
        v = conjugate_gradients(
            hessian.times, misses, lambda r: r / np.where(expected > 0, expected, np.inf), _NEGLIGIBLE, 100,
        )  # fmt: skip
        (_, risks, totals), image = self._risks(point), hessian.times(v)
        shortfalls = expected * (np.max(self._over_risk_sets(risks * v) / totals) - 1 - v)
        are_chances = np.all(shortfalls <= _NEGLIGIBLE * self._weights)
        is_solved = np.all(np.abs(image - misses) <= 10 * _NEGLIGIBLE * (expected + self._weights))
        return max(dot(v, image), 0.0) if are_chances and is_solved else math.inf

    def score_residuals(self, point: Floats, design: Floats) -> Floats:
        """Return each row's share of the partial likelihood's gradient in the coefficients of ``design``."""
        _, risks, totals = self._risks(point)
        means = self._over_risk_sets(risks * design) / totals
        at_events = self._by_tie(self._masses * means, self._ties)[self._tie_of_row]
        at_events *= self.observed / np.maximum(self._by_tie(self.observed)[self._tie_of_row], self._weights)
        return (
            risks * self._while_at_risk(self._masses / totals * means)
            - at_events
            - self.gradient(point) * design
        )

    def cumulative_hazards(self, point: Floats) -> Floats:
        """Return Efron's cumulative hazard for ``u = 0``, at each row's time and in its stratum."""
        u, _, totals = self._risks(point)
        _accumulate(sums := self._by_tie(self._masses / totals, self._ties), self._tie_strata, 1)
        return (sums[self._tie_of_row] * np.exp(u - self._offset - point))[:, 0]
