"""An outcome under an entrywise loss."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusionkit._fitting.binding import EntrywiseLoss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.normal_equations import Matrix
from fusionkit._fitting.preparation import calibrate_loss, location_columns
from fusionkit._models.regression.unfused import Coefficients, regress
from fusionkit._utils.plugins import call_entrywise
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, Gamma, Loss, Squared
from fusionkit.losses._statsmodels import is_family

#: Stands in for an infinite predictor: exp(-40) is below round-off.
_FAR = 40.0
_CALIBRATIONS, _STEPS_PER_CALIBRATION = 50, 2


@dataclass(frozen=True, eq=False)
class Outcome:
    """``sum_i weights_i * loss(y_i, offset_i + eta_i)`` as a function of the linear predictors ``eta``."""

    #: Calibrated, and with no offset of its own.
    loss: Loss
    y: Floats
    #: Positive.
    weights: Floats
    offset: Floats
    #: Whether the loss is one of the residuals, whose scale is then unknown.
    is_location: bool

    @classmethod
    def of(cls, loss: BaseLoss, y: Floats, design: Matrix, *, weights: Floats, offset: Floats) -> "Outcome":
        """Bind ``loss``, whose constants are calibrated on the residuals from ``design``."""
        if not isinstance(loss, Loss):
            raise ValueError(
                f"A regression needs an entrywise loss, and {type(loss).__name__} couples cells."
            )
        column, width = y[:, None], design.shape[1]
        raw = cls(loss, y, weights, offset, bool(location_columns(loss, column).all()))
        residuals = y - offset if raw.is_location else y
        if raw.is_location and len(y) > 2 * width and calibrate_loss(loss, column) is not loss:
            fit = regress(replace(raw, loss=Squared()), design, np.zeros(width))
            # Outliers spoil least squares, and so the constants: refit with the loss until they settle.
            for _ in range(_CALIBRATIONS):
                before, residuals = residuals, y - offset - fit.eta
                if np.median(np.abs(residuals - before)) <= 0.01 * np.median(np.abs(residuals)):
                    break
                fit = regress(
                    raw._calibrated(residuals), design, fit.shared, most_steps=_STEPS_PER_CALIBRATION
                )
        return raw._calibrated(residuals)

    def on(self, y: Floats, weights: Floats, offset: Floats) -> "Outcome":
        """The same loss of other rows."""
        return replace(self, y=y, weights=weights, offset=offset)

    def _calibrated(self, sample: Floats) -> "Outcome":
        loss = calibrate_loss(self.loss, sample[:, None])
        if not isinstance(loss, Loss) or not (outcome := replace(self, loss=loss)).term.traits.smooth:
            name = type(self.loss).__name__
            raise ValueError(f"A regression needs a smooth loss, and {name} has kinks. Use 'huber' instead.")
        return outcome

    @cached_property
    def term(self) -> DataLoss:
        """The same function of one column, with the weights and the offset applied."""
        offsets = self.offset[:, None] if self.offset.any() else None
        return EntrywiseLoss(self.loss, self.y[:, None], self.weights[:, None], offsets)

    def value(self, eta: Floats) -> float:
        return self.term.value(eta[:, None])

    def gradient(self, eta: Floats) -> Floats:
        return self.term.gradient(eta[:, None])[:, 0]

    def curvature(self, eta: Floats) -> Floats:
        return np.asarray(self.term.curvature(eta[:, None]))[:, 0]

    def mean(self, eta: Floats) -> Floats:
        """Predictions in the outcome's units. Any offset must be in ``eta``."""
        return call_entrywise(self.loss, "inverse_link", eta)

    @property
    def points(self) -> Floats:
        """The outcome on the link scale, made finite."""
        return self.term.points[:, 0]

    @cached_property
    def least(self) -> float:
        """The value if each row had a predictor of its own."""
        saturated = self.term.saturated[:, 0]
        return self.value(np.where(np.isinf(saturated), np.sign(saturated) * _FAR - self.offset, saturated))

    @cached_property
    def null(self) -> Floats:
        """The predictors of the best model that has only an intercept."""
        start = np.average(self.points, weights=self.weights, keepdims=True)
        return regress(self, np.ones((len(self.y), 1)), start).eta

    def mean_deviance(self, eta: Floats) -> float:
        """Twice the excess of the loss over its least, per unit of weight."""
        return 2 * (self.value(eta) - self.least) / float(self.weights.sum())

    def explained(self, eta: Floats) -> float:
        """The share of the null deviance that ``eta`` explains. With none to explain, 1 or 0 as in R^2."""
        left, null = self.mean_deviance(eta), self.mean_deviance(self.null)
        nothing = 1e-12 * max(abs(self.least) / float(self.weights.sum()), not self.is_location)
        return 1 - left / null if null > nothing else float(left <= nothing)

    @cached_property
    def rounding(self) -> float:
        """An excess that cannot be told from a perfect fit."""
        return 1e-20 * (self.value(self.null) - self.least) + 1e-15 * abs(self.least) + np.finfo(float).tiny

    def saturated_rows(self, eta: Floats) -> int:
        """How many rows have no minimiser of their own, and have been fitted all the way to their limit."""
        is_endless = np.isinf(self.term.saturated[:, 0])
        return int(np.sum(is_endless & (np.abs(self.gradient(eta)) < 1e-10 * self.weights)))

    @property
    def has_unit_scale(self) -> bool:
        """Whether the loss is a whole negative log-likelihood, as any plugin with a link is taken to be."""
        if (family := getattr(self.loss, "family", None)) is not None:
            return any(is_family(family, name) for name in ("Binomial", "Poisson", "NegativeBinomial"))
        return not (self.is_location or isinstance(self.loss, Gamma))


def pooled_fit(outcome: Outcome, design: Matrix, n_intercepts: int) -> Coefficients:
    """One regression for all rows. The first columns are its intercept, or those of its units."""
    first = np.zeros(design.shape[1])
    first[: int(n_intercepts)] = np.average(outcome.points, weights=outcome.weights)
    fit = regress(outcome, design, first)
    if not outcome.is_location and outcome.saturated_rows(fit.eta) == len(outcome.y):
        raise ValueError(
            "One regression predicts every outcome perfectly, as when the classes are separable or the "
            "outcome is constant, so no finite estimate exists. Drop the columns that give the outcome away."
        )
    return fit
