"""The regression on the chosen clusters, without fusion, as a statsmodels results object."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodResultsWrapper
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import SpecificationWarning

from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.unfused import regress
from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.plugins import call_entrywise
from fusionkit._utils.reporting import ignoring
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses import Bernoulli, FromFamily, Gamma, Loss, NegativeBinomial, Poisson, Squared


def statsmodels_fit(
    outcome: Outcome,
    name: str,
    design: pd.DataFrame,
    start: Floats,
    absorbed: Ints | None,
    has_frequencies: bool,
    **options: Any,
) -> Any:
    """Fit ``design``, from ``start``. ``absorbed`` numbers units that each have an intercept besides."""
    family, n_absorbed = family_of(outcome.loss), 0
    if absorbed is not None:
        outcome, design, start = _absorb(outcome, design, start, absorbed)
        n_absorbed = int(absorbed.max()) + 1
    y, is_classical = pd.Series(outcome.y, design.index, name=name), options["cov_type"] == "nonrobust"
    if family is None:
        start = regress(outcome, design.to_numpy(), start).shared
        counts = outcome.weights if has_frequencies else np.ones(len(y))
        model = MEstimator(y, design, outcome, start, counts, n_absorbed, is_classical)
        # Only a wrapper gives the results the names of the columns.
        results = LikelihoodResultsWrapper(model.fit(start, **{"method": "newton", "disp": False} | options))
    else:
        weights = {"freq_weights" if has_frequencies else "var_weights": outcome.weights}
        offset = outcome.offset if outcome.offset.any() else None
        model = GLM(y, design, family, offset, **weights if (outcome.weights != 1).any() else {})
        model.df_resid -= n_absorbed
        if type(outcome.loss) is Squared and is_classical:
            options = {"use_t": True} | options  # exact, and as in OLS
        # Its sandwich does take the weights into account, as that of WLS does.
        with ignoring(SpecificationWarning, "cov_type not fully supported with"):
            results = model.fit(**{"start_params": start} | options)
    if (kind := options["cov_type"].upper()) in ("HC1", "HC2", "HC3"):
        results.cov_params_default[:] = _sandwich(kind, model, np.asarray(results.params), outcome, absorbed)
    return results


def _sandwich(kind: str, model: Any, params: Floats, outcome: Outcome, absorbed: Ints | None) -> Floats:
    """The covariance HC1, HC2 or HC3 (MacKinnon and White 1985). statsmodels gives HC0 for all but OLS."""
    design, counts = model.exog, model.freq_weights
    if kind == "HC1":
        kept = model.df_resid / counts.sum()
    else:
        bends = _information(outcome, design @ params)
        spreads = np.sum(design @ np.linalg.inv(design.T @ (bends[:, None] * design)) * design, axis=1)
        if absorbed is not None:
            spreads += 1 / np.bincount(absorbed, bends)[absorbed]
        leverages = spreads * bends / counts
        # A row with a coefficient to itself has no residual, and adds nothing.
        kept = np.where(np.isclose(leverages, 1), np.inf, 1 - leverages) ** (2 if kind == "HC3" else 1)
    influences = model.score_obs(params) @ np.linalg.inv(model.hessian(params))
    return influences.T @ (influences / (kept * counts)[:, None])


def _information(outcome: Outcome, eta: Floats) -> Floats:
    """Each row's weight in the last step of the fit: the expected second derivative, if a family has one."""
    if (family := family_of(outcome.loss)) is None:
        return _second_derivatives(outcome, eta)
    return outcome.weights * family.weights(outcome.mean(eta + outcome.offset))


def family_of(loss: Loss) -> Any:
    """The GLM family whose deviance is ``loss``, or None."""
    if isinstance(loss, FromFamily):
        return copy.deepcopy(loss.family)  # a GLM writes to its family
    if type(loss) is NegativeBinomial:
        return families.NegativeBinomial(alpha=loss.alpha)
    if type(loss) is Gamma:
        return families.Gamma(families.links.Log())
    kind = {Squared: families.Gaussian, Poisson: families.Poisson, Bernoulli: families.Binomial}.get(
        type(loss)
    )
    return kind and kind()


def _absorb(
    outcome: Outcome, design: pd.DataFrame, start: Floats, units: Ints
) -> tuple[Outcome, pd.DataFrame, Floats]:
    """The columns less their unit means, with the intercepts as an offset (Frisch, Waugh and Lovell).

    Means weighted by the curvature leave the slopes and their covariance as with an indicator for each unit.
    """
    count, columns = int(units.max()) + 1, design.to_numpy()
    rest = outcome.weights * (outcome.points - columns @ start)
    first = (np.bincount(units, rest) / np.bincount(units, outcome.weights))[:, None]
    fit = regress(
        outcome, columns, start, varying=np.ones((len(units), 1)), units=units, first_per_unit=first
    )
    bends = _information(outcome, fit.eta)
    totals = np.maximum(np.bincount(units, bends), np.finfo(float).tiny)
    design = design - (sum_by_label(bends[:, None] * columns, units, count) / totals[:, None])[units]
    return (
        replace(outcome, offset=outcome.offset + fit.eta - design.to_numpy() @ fit.shared),
        design,
        fit.shared,
    )


def _second_derivatives(outcome: Outcome, eta: Floats) -> Floats:
    """Those of the loss, of which its ``curvature`` may be only a bound. None is exactly zero."""
    step = 1e-5 * (float(np.median(np.abs(outcome.points - eta))) or 1.0)
    bends = (outcome.gradient(eta + step) - outcome.gradient(eta - step)) / (2 * step)
    return np.where(bends == 0, 1e-12 * np.abs(bends).max(), bends)


class MEstimator(GenericLikelihoodModel):
    """A loss with no GLM family, such as a robust one or a plugin, as minus a log-likelihood.

    A loss of the residuals has no scale of its own. Its classical covariance is Huber's, as in ``RLM``.
    """

    def __init__(
        self,
        y: pd.Series,
        design: pd.DataFrame,
        outcome: Outcome,
        best: Floats,
        counts: Floats,
        n_absorbed: int,
        is_classical: bool,
    ) -> None:
        super().__init__(y, design)
        self.df_model = design.shape[1] - self.k_constant
        self.freq_weights = counts  # the name under which statsmodels' sandwiches look for them
        self.df_resid = left = counts.sum() - design.shape[1] - n_absorbed
        self._outcome, eta = outcome, self.exog @ best
        self._bends, self._scale = _second_derivatives(outcome, eta), 1.0
        if outcome.is_location and is_classical:
            unweighted = self._bends / outcome.weights
            bend = np.average(unweighted, weights=counts)
            spread = np.average((unweighted - bend) ** 2, weights=counts)
            correction = 1 + (1 - left / counts.sum()) * spread / bend**2
            squares = np.sum(outcome.gradient(eta) ** 2 / outcome.weights) / left
            self._bends, self._scale = bend * outcome.weights, correction**2 * squares / bend

    def loglikeobs(self, params: Floats) -> Floats:
        outcome = self._outcome
        values = call_entrywise(outcome.loss, "value", outcome.y, outcome.offset + self.exog @ params)
        return -outcome.weights * values / self._scale

    def score_obs(self, params: Floats) -> Floats:
        return -self._outcome.gradient(self.exog @ params)[:, None] * self.exog / self._scale

    def score(self, params: Floats) -> Floats:
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        return -self.exog.T @ (self._bends[:, None] * self.exog) / self._scale

    def predict(self, params: Floats, exog: Floats | None = None, offset: Floats | float = 0.0) -> Floats:
        """The fitted means, or those of new rows of the design."""
        if exog is None:
            exog, offset = self.exog, self._outcome.offset
        return self._outcome.mean(exog @ params + offset)
