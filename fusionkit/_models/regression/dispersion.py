"""Estimate how noisy an outcome is, so that a criterion need not take the loss at its word."""

import math
from typing import Any

import numpy as np

from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.serial import Panel, evidence_share
from fusionkit._utils.types import Floats


class QuasiLikelihood:
    """The extended quasi-likelihood of an outcome (Nelder and Pregibon 1987).

    Its dispersion comes from the residuals at the predictors ``reference``. Those are of the fit without
    fusion or, where each row has its own coefficients and so leaves no residual, of the fully fused one.
    The rows within each unit of a ``panel`` may be correlated.
    """

    def __init__(self, outcome: Outcome, reference: Floats, panel: Panel | None) -> None:
        self._outcome = outcome
        self._reference = reference
        rows = outcome.rows
        #: The number of observations, less one for each unit that has an intercept of its own.
        self.n_observations = max(rows.n_observations - (panel.n_intercepts if panel else 0), 1)
        slopes, curvature = outcome.gradient(reference), outcome.curvature(reference)
        self._evidence_share = panel and evidence_share(panel, slopes, curvature, rows.weights)
        self._reference_deviance = outcome.deviance(reference)
        # Counts can be fitted exactly by chance, so no estimate may fall below their nominal dispersion.
        self._least = self.n_observations * outcome.event_weight
        self._is_binary = self._least > 0 and np.isin(rows.y, (0, 1)).all()
        # The dispersion times n, from the squared scores over the information that the loss claims. It is a
        # ratio of sums, and not Pearson's sum of ratios, which a few rare events would dominate.
        squares, information = slopes**2 / rows.weights, curvature / rows.weights
        ratios: list[Any] = [(squares.sum(), rows.mean(information))]
        if not rows.has_frequencies:
            # Weights that are not the true precisions, such as a survey's, add to the estimates' variance.
            ratios = [
                (squares.sum(), np.average(information, weights=rows.copies)),
                (rows.n_observations * rows.mean(squares / rows.copies), rows.mean(information)),
            ]
        self._pearson = max(top / bottom if bottom > 0 else 0.0 for top, bottom in ratios)

    def deviance(self, eta: Floats) -> float:
        """Return minus twice the log quasi-likelihood at the predictors ``eta``, but for a constant.

        Near the reference fit it is the deviance over the dispersion. Under the squared loss, with
        independent rows of equal weight, it is ``n log(RSS)``.
        """
        deviance = self._outcome.deviance(eta)
        reference = self._reference_deviance
        excess = deviance - reference
        if excess > 0 and self._evidence_share:
            excess *= self._evidence_share(eta - self._reference)
        if self._is_binary:  # its mean fixes its variance, so no refit can show a smaller dispersion
            return self.n_observations * excess / max(self._pearson, self._least)
        if excess >= 0:
            return self._profile(self._pearson + excess)
        # A closer fit is judged by its own deviance, which understates the dispersion of a skewed outcome.
        share = max(reference, self._least) / max(reference, self._least, self._pearson)
        return self._profile(self._pearson) + share * (self._profile(deviance) - self._profile(reference))

    def _profile(self, deviance: float) -> float:
        """Return the least of ``deviance / dispersion + n log(dispersion)`` over the possible dispersions."""
        deviance = max(deviance, self._outcome.rounding)
        dispersion = max(deviance, self._least) / self.n_observations
        return deviance / dispersion + self.n_observations * math.log(dispersion)
