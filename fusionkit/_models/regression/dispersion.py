"""Estimate how noisy an outcome is, so that a criterion need not take the loss at its word."""

import math

import numpy as np

from fusionkit._fitting.scales import typical
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.serial import Panel, evidence_share
from fusionkit._utils.types import Floats

#: A loss with kinks grows as the residual and not as its square, so a gain in it counts for more. Laplace's
#: likelihood would double it, but then any split of flat noise would just pay for its labels.
_KINKED = 1.5
#: A residual of more than this many median ones is a gross outlier's.
_GROSS = 10


class QuasiLikelihood:
    """The extended quasi-likelihood of an outcome (Nelder and Pregibon 1987).

    Its dispersion comes from the residuals at the predictors ``reference``. Those are of the fit without
    fusion or, where each row has its own coefficients and so leaves no residual, of the fully fused one.
    The rows within each unit of a ``panel`` may be correlated.
    """

    def __init__(self, outcome: Outcome, reference: Floats, panel: Panel | None) -> None:
        """Measure the residuals of the reference fit."""
        self._outcome, self._reference, rows = outcome, reference, outcome.rows
        #: The number of observations, less one for each unit that has an intercept of its own.
        self.n_observations = max(rows.n_observations - (panel.n_intercepts if panel else 0), 1)
        slopes, self._curvature = outcome.gradient(reference), outcome.curvature(reference)
        self._squares = rows.n_observations * slopes**2 / rows.counts
        self._evidence_share = panel and evidence_share(panel, slopes, self._curvature, rows.weights)
        self._reference_deviance = outcome.deviance(reference)
        # Counts can be fitted exactly by chance, so no estimate may fall below their nominal dispersion.
        self._least = self.n_observations * outcome.event_weight
        self._is_binary = self._least > 0 and np.isin(rows.y, (0, 1)).all()

    def _pearson(self, emphasis: Floats | float) -> float:
        """Return n times the dispersion: the squared scores over the information that the loss claims.

        Each row counts by its ``emphasis``. As in a sandwich, this allows for weights that are not the true
        precisions. It is a ratio of sums, and not Pearson's sum of ratios, which a few rare events dominate.
        """
        information = np.sum(emphasis * self._curvature)
        return information and np.sum(emphasis * self._squares) / information

    def deviance(self, eta: Floats) -> float:
        """Return minus twice the log quasi-likelihood at the predictors ``eta``, but for a constant.

        Near the reference fit it is the deviance over the dispersion, or over that of the rows where the two
        fits differ if they are noisier. Under the squared loss, with like rows, it is ``n log(RSS)``.
        """
        outcome, reference, change = self._outcome, self._reference_deviance, eta - self._reference
        deviance, pearson = outcome.deviance(eta), self._pearson(1)
        if (excess := deviance - reference) > 0:
            emphasis = (change / np.abs(change).max()) ** 2
            # A variance from few rows is believed only beyond two of its standard errors.
            local = self._pearson(emphasis) / (1 + 2 * np.sqrt(2 / (emphasis @ outcome.rows.counts)))
            excess *= usual / local if local > (usual := max(pearson, self._least)) else 1
            excess *= self._evidence_share(change) if self._evidence_share else 1
        if self._is_binary:  # its mean fixes its variance, so no refit can show a smaller dispersion
            return self.n_observations * excess / max(pearson, self._least)
        if excess >= 0:
            return self._profile(pearson + excess)
        if outcome.term.traits.robust:  # gross outliers cost both fits alike, and are no measure of the noise
            reach = _GROSS * typical(np.abs(residuals := outcome.term.points[:, 0] - eta))
            deviance = outcome.deviance(eta + residuals - np.clip(residuals, -reach, reach))
            reference = deviance - excess
        # A closer fit is judged by its own deviance, which understates the dispersion of a skewed outcome.
        share = (
            max(reference, self._least) / max(reference, self._least, pearson)
            if outcome.term.smooth
            else _KINKED
        )
        return self._profile(pearson) + share * (self._profile(deviance) - self._profile(reference))

    def _profile(self, deviance: float) -> float:
        """Return the least of ``deviance / dispersion + n log(dispersion)`` over the possible dispersions."""
        deviance = max(deviance, self._outcome.rounding)
        dispersion = max(deviance, self._least) / self.n_observations
        return deviance / dispersion + self.n_observations * math.log(dispersion)
