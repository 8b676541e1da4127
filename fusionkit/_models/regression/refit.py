"""The regression on the chosen clusters, without fusion, as a statsmodels results object."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodResultsWrapper
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.tools.sm_exceptions import IterationLimitWarning, SpecificationWarning

from fusionkit import losses
from fusionkit._fitting.cox import CoxLoss
from fusionkit._models.regression.columns import within_groups
from fusionkit._models.regression.outcome import Outcome
from fusionkit._utils.reporting import ignoring
from fusionkit._utils.types import Floats, Ints


def statsmodels_fit(
    outcome: Outcome,
    name: str,
    design: pd.DataFrame,
    start: Floats,
    eta: Floats,
    absorbed: Ints | None,
    **options: Any,
) -> Any:
    """Return statsmodels' results for ``design``, whose best coefficients ``start`` have predictors ``eta``.

    ``absorbed`` numbers units that each have an intercept besides. ``options`` go to statsmodels' ``fit``.
    """
    rows, family, kind = outcome.rows, family_of(outcome.loss), options["cov_type"].upper()
    is_classical, has_leverages = kind == "NONROBUST", kind in ("HC1", "HC2", "HC3")
    y = pd.Series(rows.y, design.index, name=name)
    if family is None:
        information = outcome.second_derivatives(eta)
        information[information == 0] = 1e-12 * np.abs(information).max()
    else:
        information = rows.weights * family.weights(outcome.mean(eta + rows.offset))
    n_absorbed, unit_leverages = 0, 0 * information
    if absorbed is not None:
        # Taking out the units' means, weighted by the information, leaves the slopes and their covariance as
        # with an indicator for each unit (Frisch, Waugh and Lovell). The intercepts become an offset.
        information[information == 0] = np.finfo(float).tiny
        design[:] = within_groups(design.to_numpy(), absorbed, information)
        rows = replace(rows, offset=rows.offset + eta - design.to_numpy() @ start)
        n_absorbed = absorbed.max() + 1
        unit_leverages = information / np.bincount(absorbed, information)[absorbed]
    # PHReg and QuantReg take neither weights nor another covariance.
    is_plain = is_classical and rows.masses is None and not n_absorbed
    if is_plain and type(outcome.loss) in (losses.Absolute, losses.Quantile):
        del options["cov_type"]
        # Its steps crawl, so they stop early, and only serve for the density of the residuals.
        options = {"p_tol": 1e-5 * float(outcome.term.spread[0])} | options
        with ignoring(IterationLimitWarning):
            results = QuantReg(y - rows.offset, design).fit(getattr(outcome.loss, "tau", 0.5), **options)
        results._results.params[:] = start
        return results
    if family is None or rows.survival is not None:
        if rows.survival is not None:
            if has_leverages:
                raise ValueError("Cox's model has no leverages. Use cov_type='HC0' or 'cluster'.")
            y = rows.survival["time"].set_axis(design.index)
        if is_plain and rows.survival is not None:
            del options["cov_type"]
            model = PHReg(y, design, rows.y, strata=rows.strata, offset=rows.offset, ties="efron")
        else:
            model = LossModel(y, design, outcome.on(rows), start, information, n_absorbed, is_classical)
        # At a kink the gradient does not vanish, so a Newton step would leave the minimiser.
        steps = {} if outcome.term.smooth else {"maxiter": 0, "warn_convergence": False}
        options = {"method": "newton", "disp": False} | steps | options
        with ignoring(UserWarning, "df_resid differs"):  # by the counts and the absorbed intercepts
            # Only a wrapper gives the results the names of the columns.
            results = LikelihoodResultsWrapper(model.fit(start_params=start, **options))
    else:
        weights = {"freq_weights" if rows.has_frequencies else "var_weights": rows.weights}
        offset = rows.offset if rows.offset.any() else None
        model = GLM(y, design, family, offset, **{} if rows.masses is None else weights)
        model.df_resid -= n_absorbed
        if type(outcome.loss) is losses.Squared and is_classical:
            options.setdefault("use_t", True)  # exact, and as in OLS
        # Its sandwich does take the weights into account, as that of WLS does.
        with ignoring(SpecificationWarning, "cov_type not fully supported with"):
            results = model.fit(**{"start_params": start} | options)
    if has_leverages:
        params = np.asarray(results.params)
        results.cov_params_default[:] = _sandwich(kind, model, params, information, unit_leverages)
    return results


def _sandwich(kind: str, model: Any, params: Floats, information: Floats, unit_leverages: Floats) -> Floats:
    """Return the covariance HC1, HC2 or HC3 (MacKinnon and White 1985), for which a GLM would give HC0."""
    design, counts = model.exog, model.freq_weights
    if kind == "HC1":
        kept = model.df_resid / counts.sum()
    else:
        spreads = np.sum(design @ np.linalg.inv(design.T @ (information[:, None] * design)) * design, axis=1)
        leverages = (spreads * information + unit_leverages) / counts
        # A row with a coefficient to itself has no residual, and adds nothing.
        kept = np.where(np.isclose(leverages, 1), np.inf, 1 - leverages) ** (2 if kind == "HC3" else 1)
    influences = model.score_obs(params) @ np.linalg.inv(model.hessian(params))
    return influences.T @ (influences / (kept * counts)[:, None])


def family_of(loss: losses.Loss) -> Any:
    """Return the GLM family whose deviance is ``loss``, or None if there is none."""
    if isinstance(loss, losses.FromFamily):
        return copy.deepcopy(loss.family)  # a GLM writes to its family
    if type(loss) is losses.NegativeBinomial:
        return families.NegativeBinomial(alpha=loss.alpha)
    plain = {
        losses.Squared: families.Gaussian(),
        losses.Poisson: families.Poisson(),
        losses.Bernoulli: families.Binomial(),
        losses.Gamma: families.Gamma(families.links.Log()),
    }
    return plain.get(type(loss))


class LossModel(GenericLikelihoodModel):
    """A loss with no GLM family, such as a robust one, a plugin or Cox's, as minus a log-likelihood.

    A loss of the residuals has no scale of its own. Its classical covariance is Huber's, as in ``RLM``.
    """

    def __init__(
        self,
        y: pd.Series,
        design: pd.DataFrame,
        outcome: Outcome,
        best: Floats,
        information: Floats,
        n_absorbed: int,
        is_classical: bool,
    ) -> None:
        """Compute the scale and the Hessian, from the rows' ``information`` at the ``best`` coefficients."""
        super().__init__(y, design)
        weights, eta = outcome.rows.weights, self.exog @ best
        # This is the name under which statsmodels' sandwiches look for the counts.
        self.freq_weights = counts = outcome.rows.counts
        self.df_model = design.shape[1] - self.k_constant
        self.df_resid = counts.sum() - design.shape[1] - n_absorbed
        self._outcome, self._scale = outcome, 1.0
        if outcome.is_location and is_classical:
            mean = np.average(information / weights, weights=counts)
            variance = np.average((information / weights - mean) ** 2, weights=counts)
            correction = 1 + (1 - self.df_resid / counts.sum()) * variance / mean**2
            squares = np.sum(outcome.gradient(eta) ** 2 / weights) / self.df_resid
            information, self._scale = mean * weights, correction**2 * squares / mean
        self._hessian = -self.exog.T @ (information[:, None] * self.exog) / self._scale
        if isinstance(outcome.term, CoxLoss):
            centred = self.exog - self.exog.mean(axis=0)
            self._hessian = -centred.T @ outcome.term.hessian(eta[:, None], 0.0).times(centred)

    def loglike(self, params: Floats) -> float:
        """Return the log-likelihood at ``params``: minus the weighted loss, divided by the scale."""
        return -self._outcome.term.value(self.exog @ params[:, None]) / self._scale

    def score_obs(self, params: Floats) -> Floats:
        """Return each row's share of the gradient of the log-likelihood."""
        term, eta = self._outcome.term, self.exog @ params[:, None]
        if isinstance(term, CoxLoss):
            return term.score_residuals(eta, self.exog)
        return -term.gradient(eta) * self.exog / self._scale

    def score(self, params: Floats) -> Floats:
        """Return the gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        """Return the Hessian of the log-likelihood at its maximum, whatever ``params`` are."""
        return self._hessian.copy()

    def predict(self, params: Floats, exog: Floats | None = None, offset: Floats | float = 0.0) -> Floats:
        """Return the fitted means, or those of new rows of the design."""
        if exog is None:
            exog, offset = self.exog, self._outcome.rows.offset
        return self._outcome.mean(exog @ params + offset)
