"""Estimate how noisy an outcome is, so that a criterion need not take the loss at its word."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.serial import Panel, SerialCorrelation
from fusionkit._utils.types import Floats, Ints

#: Outcomes whose ratios need a larger denominator than this are no counts.
_LARGEST_COUNT = 1_000_000


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Turns the loss of a refit into an extended quasi-likelihood (Nelder and Pregibon 1987).

    The dispersion comes from the residuals of one reference fit. That is the fit without fusion or, where
    each row has its own coefficients and so leaves no residual, the fit with all of them fused.
    """

    outcome: Outcome
    #: The linear predictors of the reference fit.
    eta: Floats
    #: The rows as they were given, and the place of each among those of ``outcome``, or -1.
    rows: Rows
    places: Ints
    #: The units whose rows may be correlated.
    panel: Panel | None = None

    @cached_property
    def n_observations(self) -> float:
        """The number of observations, less one for each unit that has an intercept of its own."""
        n_absorbed = self.panel.n_units if self.panel and self.panel.has_intercepts else 0
        return max(self.rows.n_observations - n_absorbed, 1)

    def scaled_deviance(self, loss: float, eta: Floats) -> float:
        """Minus twice the log quasi-likelihood of a fit with this loss and predictors, but for a constant.

        Near the reference fit it is the deviance over the dispersion. Under the squared loss, with
        independent rows of equal weight, it is ``n log(RSS)``.
        """
        deviance, reference = (2 * (value - self.outcome.least) for value in (loss, self._loss))
        excess, least = deviance - reference, self.n_observations * self._least_dispersion
        if excess > 0 and self._correlation is not None:
            excess *= self._correlation.evidence_share(eta - self.eta)
        if self._is_binary:  # its mean fixes its variance, so no refit can show a smaller dispersion
            return self.n_observations * excess / max(self._pearson, least)
        if excess >= 0:
            return self._profile(self._pearson + excess)
        # A closer fit is judged by its own deviance, which understates the dispersion of a skewed outcome.
        share = max(reference, least) / max(reference, least, self._pearson)
        return self._profile(self._pearson) + share * (self._profile(deviance) - self._profile(reference))

    def _profile(self, deviance: float) -> float:
        """The least of ``deviance / dispersion + n log(dispersion)`` over the possible dispersions."""
        n, deviance = self.n_observations, max(deviance, 2 * self.outcome.rounding)
        dispersion = max(deviance / n, self._least_dispersion)
        return deviance / dispersion + n * math.log(dispersion)

    @cached_property
    def _loss(self) -> float:
        return self.outcome.value(self.eta)

    @cached_property
    def _is_binary(self) -> bool:
        return self.outcome.has_unit_scale and bool(np.isin(self.outcome.y, (0, 1)).all())

    @cached_property
    def _least_dispersion(self) -> float:
        return event_weight(self.outcome, self.rows)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats, Floats]:
        """The weight of each given row that has one, and the first two derivatives of its unweighted loss."""
        outcome, places = self.outcome, self.places[self.places >= 0]
        slopes, bends = outcome.gradient(self.eta), outcome.curvature(self.eta)
        weights = self.rows.weights[self.places >= 0]
        return weights, (slopes / outcome.weights)[places], (bends / outcome.weights)[places]

    @cached_property
    def _pearson(self) -> float:
        """The dispersion times n, from the squared scores over the information that the loss claims.

        It is a ratio of sums, and not Pearson's sum of ratios, which a few rare events would dominate.
        """
        weights, slopes, bends = self._derivatives
        squares, weighted_bend = weights * slopes**2, np.average(bends, weights=weights)
        if not weighted_bend > 0:
            return 0.0
        if self.rows.has_frequencies:
            return float(squares.sum() / weighted_bend)
        # Weights that are not the rows' true precisions, such as a survey's, add to the estimates' variance.
        of_survey = len(weights) * np.average(squares, weights=weights) / weighted_bend
        return float(max(squares.sum() / bends.mean(), of_survey))

    @cached_property
    def _correlation(self) -> SerialCorrelation | None:
        if self.panel is None:
            return None
        return SerialCorrelation.of(self.panel, self.places[self.places >= 0], *self._derivatives)


def event_weight(outcome: Outcome, rows: Rows) -> float:
    """The weight that one event has among ``rows``, or zero if the outcome does not count events.

    It is the dispersion of a Poisson or binomial outcome, in the unit of the weights. An estimate must not
    fall below it, since counts can be fitted exactly by chance.
    """
    if not outcome.has_unit_scale:
        return 0.0
    if rows.has_frequencies:
        return 1.0
    if not (outcome.y % 1).any():
        return float(rows.weights.sum() / np.count_nonzero(rows.weights))
    # Proportions or rates, weighted by trials or exposures: the events' greatest common divisor.
    events = np.unique(np.abs(rows.weights * rows.y))
    events, parts = events[events > 0], 1
    for ratio in events / events[0]:
        parts = math.lcm(parts, Fraction(ratio).limit_denominator(_LARGEST_COUNT).denominator)
        if parts > _LARGEST_COUNT:
            return 0.0
    return float(events[0] / parts)
