"""The loss of a regression's outcome, as a function of the rows' linear predictors."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.cox import CoxLoss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.normal_equations import Design, Matrix
from fusionkit._fitting.preparation import calibrate_loss, location_columns
from fusionkit._fitting.regression import least_squares, regress
from fusionkit._fitting.scales import ROUNDING, SHORT_STEP
from fusionkit._models.regression.rows import Rows
from fusionkit._utils.plugins import call_entrywise
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, Gamma, Loss
from fusionkit.losses._likelihoods import NEGLIGIBLE_LOG
from fusionkit.losses._statsmodels import is_family

#: In rows' worth of information: a ridge that keeps a node's first estimate finite and unique.
FIRST_RIDGE = 1e-2
#: Outcomes whose ratios need a larger denominator than this are no counts.
_LARGEST_COUNT = 1_000_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """``sum_i weight_i * loss(y_i, offset_i + eta_i)`` over ``rows``, as a function of ``eta``.

    Rows with survival times have Cox's partial likelihood instead. ``loss`` is then Poisson's, for its link.
    """

    #: Calibrated, and with no offset of its own.
    loss: Loss
    rows: Rows
    #: Whether the loss is one of the residuals, whose scale is then unknown.
    is_location: bool

    @classmethod
    def of(cls, loss: BaseLoss, rows: Rows, design: Matrix) -> "Outcome":
        """Return the loss of the outcome of ``rows``, as a function of their linear predictors.

        A robust loss gets its scale from the residuals of a regression on ``design``.
        """
        if not isinstance(loss, Loss):
            raise ValueError(
                f"A regression needs an entrywise loss, and {type(loss).__name__} couples cells."
            )
        is_location = bool(location_columns(loss, rows.y[:, None]).all())

        def calibrated(sample: Floats) -> Outcome:
            """Return the outcome with its loss's constants, such as Huber's delta, set from ``sample``."""
            return cls(calibrate_loss(loss, sample[:, None]), rows, is_location)  # type: ignore[arg-type]

        outcome = calibrated(centred := rows.y - rows.offset * is_location)
        if rows.survival is not None and not rows.y.any():
            raise ValueError("Cox's model needs events, but every row that has a weight is censored.")
        if is_location and outcome.loss is not loss and len(rows) > 2 * design.shape[1]:
            # Outliers spoil least squares, and so the scale: refit with the loss until the scale settles.
            x = least_squares(columns := Design(design), centred)
            residuals = centred - design @ x
            for _ in range(50):
                x, eta = regress(calibrated(residuals).term, columns, x)
                before, residuals = residuals, centred - eta
                if np.median(np.abs(residuals - before)) <= np.median(np.abs(residuals)) / 100:
                    break
            return calibrated(residuals)
        return outcome

    def on(self, rows: Rows) -> "Outcome":
        """Return the outcome of other rows, under the same calibrated loss."""
        return replace(self, rows=rows)

    @cached_property
    def term(self) -> DataLoss:
        """This loss as a ``DataLoss`` for the solvers, which takes the predictors as one column."""
        rows = self.rows
        if rows.survival is not None:
            repeats = (rows.y * np.ceil(rows.counts)).astype(np.intp)
            return CoxLoss(rows.survival["time"].to_numpy(), repeats, rows.strata, rows.weights, rows.offset)
        return bind_loss(self.loss, rows.y[:, None], rows.weights, rows.offset[:, None])

    def level(self, eta: Floats) -> float:
        """Return what to take from an intercept: the mean of ``eta`` under Cox's model, and else 0."""
        return 0.0 if self.rows.survival is None else float(self.rows.mean(eta))

    def gradient(self, eta: Floats) -> Floats:
        """Return the derivative of the weighted loss in each row's predictor."""
        return self.term.gradient(eta[:, None])[:, 0]

    def curvature(self, eta: Floats) -> Floats:
        """Return each row's weight in reweighted least squares: its second derivative, or a bound on that.

        Under a loss with kinks it is the mean over the rows, per unit of weight.
        """
        if self.term.smooth:
            return np.asarray(self.term.curvature(eta[:, None]))[:, 0]
        return self.rows.weights * self.second_derivatives(eta).sum() / self.rows.weights.sum()

    def second_derivatives(self, eta: Floats) -> Floats:
        """Return the second derivative of each row's weighted loss, by a central difference.

        Across a kink the difference spans the nearest ``n^(2/3)`` residuals, and so estimates their density
        there (Powell 1991). Rows that a fit has put on the kink say nothing of it, and get the mean.
        """
        sizes, weights, least = (
            np.abs(self.term.points[:, 0] - eta),
            self.rows.weights,
            1e4 * self.term.resolution[:, 0],
        )
        is_off = self.term.smooth | (sizes > least)
        is_off |= not is_off.any()
        step = (
            SHORT_STEP * np.median(sizes)
            if self.term.smooth
            else np.quantile(sizes[is_off], len(eta) ** (-1 / 3))
        )
        step = max(step, np.median(least))
        rises = (self.gradient(eta + step) - self.gradient(eta - step)) / (2 * step)
        return np.where(is_off, rises, weights * rises[is_off].sum() / weights[is_off].sum())

    def working_weights(self, eta: Floats) -> Floats:
        """Return the ``curvature``, raised where it is next to nothing so that one can divide by it."""
        weights = self.rows.weights
        curvature = self.curvature(eta)
        return np.maximum(curvature, weights * (1e-3 * curvature.sum() / weights.sum() or 1.0))

    def mean(self, eta: Floats) -> Floats:
        """Return the expected outcome at the predictors ``eta``, which must include any offset."""
        return call_entrywise(self.loss, "inverse_link", eta.ravel()).reshape(eta.shape)

    def fit(self, design: Matrix, near: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the coefficients and the predictors of the regression on ``design``, without any penalty.

        The search starts as close as it can to the predictors ``near``, or else to the outcome's mean.
        """
        near = np.full(len(self.rows), self.rows.mean(self.term.points)) if near is None else near
        return regress(self.term, columns := Design(design), least_squares(columns, near))

    def pooled_fit(self, design: Matrix) -> tuple[Floats, Floats]:
        """Return the coefficients and the predictors of the regression on ``design``, without any penalty.

        It raises an error if no row's predictor has a finite estimate, as under complete separation.
        """
        coefficients, eta = self.fit(design)
        if self.n_perfect_rows(eta) == len(eta):
            raise ValueError(
                "One regression predicts every outcome perfectly, as when the classes are separable or the "
                "outcome is constant, so no finite estimate exists. Drop the columns that give it away."
            )
        return coefficients, eta

    @cached_property
    def null(self) -> Floats:
        """The predictors of the best model that has only an intercept."""
        return self.fit(np.ones((len(self.rows), 1)))[1]

    @cached_property
    def _least(self) -> float:
        """The loss if each row had a predictor of its own."""
        saturated = self.term.saturated
        limits = np.sign(saturated) * NEGLIGIBLE_LOG - self.rows.offset[:, None]
        return self.term.value(np.where(np.isinf(saturated), limits, saturated))

    def deviance(self, eta: Floats) -> float:
        """Return twice the excess of the loss at ``eta`` over that of a perfect fit."""
        return 2 * (self.term.value(eta[:, None]) - self._least)

    @cached_property
    def rounding(self) -> float:
        """A deviance that cannot be told from that of a perfect fit."""
        return 1e-20 * self.deviance(self.null) + ROUNDING * abs(self._least) + np.finfo(float).tiny

    def explained(self, eta: Floats) -> float:
        """Return the share of the null deviance that ``eta`` explains, or 1 or 0 if there is none, as R^2."""
        left = self.deviance(eta)
        null = self.deviance(self.null)
        nothing = 1e-12 * max(abs(self._least), self.rows.weights.sum() * (not self.is_location))
        return 1 - left / null if null > nothing else float(left <= nothing)

    def n_perfect_rows(self, eta: Floats) -> int:
        """Return how many rows, such as zero counts, have no finite best predictor and are at their limit."""
        is_endless = np.isinf(self.term.saturated[:, 0])
        return int(np.sum(is_endless & (np.abs(self.gradient(eta)) < 1e-10 * self.rows.weights)))

    @cached_property
    def event_weight(self) -> float:
        """The weight that one event has, or zero if the outcome does not count events.

        It is the dispersion of a Poisson or binomial outcome, in the unit of the weights. Any plugin with a
        link is taken for such a likelihood.
        """
        rows = self.rows
        counts_events = not (self.is_location or isinstance(self.loss, Gamma))
        if (family := getattr(self.loss, "family", None)) is not None:
            counts_events = is_family(family, "Binomial", "Poisson", "NegativeBinomial")
        if not counts_events:
            return 0.0
        if rows.has_frequencies or not (rows.y % 1).any():
            return float(rows.weights.sum() / rows.n_observations)
        # Proportions or rates, weighted by trials or exposures: the events' greatest common divisor.
        events = np.unique(np.abs(rows.weights / rows.copies * rows.y))
        events, parts = events[events > 0], 1
        for ratio in events / events[0]:
            parts = math.lcm(parts, Fraction(ratio).limit_denominator(_LARGEST_COUNT).denominator)
            if parts > _LARGEST_COUNT:
                return 0.0
        return float(events[0] / parts)
