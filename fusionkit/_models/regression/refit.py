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
from statsmodels.tools.sm_exceptions import SpecificationWarning

from fusionkit._fitting.regression import indicators
from fusionkit._models.regression.outcome import Outcome
from fusionkit._utils.plugins import call_entrywise
from fusionkit._utils.reporting import ignoring
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses import (
    Absolute,
    Bernoulli,
    FromFamily,
    Gamma,
    Loss,
    NegativeBinomial,
    Poisson,
    Quantile,
    Squared,
)

_NEWTON = {"method": "newton", "disp": False}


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
    rows = outcome.rows
    family = family_of(outcome.loss)
    is_classical = options["cov_type"] == "nonrobust"
    if rows.survival is not None:
        return _cox_fit(outcome, design, start, **options)
    if family is None:
        information = outcome.second_derivatives(eta)
        information[information == 0] = 1e-12 * np.abs(information).max()
    else:
        information = rows.weights * family.weights(outcome.mean(eta + rows.offset))
    n_absorbed, unit_leverages = 0, 0.0
    if absorbed is not None:
        # Taking out the units' means, weighted by the information, leaves the slopes and their covariance as
        # with an indicator for each unit (Frisch, Waugh and Lovell). The intercepts become an offset.
        members = indicators(absorbed)
        totals = np.maximum(information @ members, np.finfo(float).tiny)[absorbed]
        design = design - members @ (members.T @ (information[:, None] * design.to_numpy())) / totals[:, None]
        rows = replace(rows, offset=rows.offset + eta - design.to_numpy() @ start)
        outcome = outcome.on(rows)
        n_absorbed = members.shape[1]
        unit_leverages = information / totals
    y = pd.Series(rows.y, design.index, name=name)
    if type(outcome.loss) in (Absolute, Quantile) and is_classical and rows.masses is None and not n_absorbed:
        del options["cov_type"]
        # Its steps stop at an absolute tolerance, which must not depend on the outcome's unit.
        options = {"p_tol": 1e-9 * float(outcome.term.spread[0]), "max_iter": 5000} | options
        return QuantReg(y - rows.offset, design).fit(getattr(outcome.loss, "tau", 0.5), **options)
    if family is None:
        model = MEstimator(y, design, outcome, start, information, n_absorbed, is_classical)
        # At a kink the gradient does not vanish, so a Newton step would leave the minimiser.
        steps = {} if outcome.term.smooth else {"maxiter": 0, "warn_convergence": False}
        with ignoring(UserWarning, "df_resid differs"):  # by the counts and the absorbed intercepts
            results = LikelihoodResultsWrapper(model.fit(start, **_NEWTON | steps | options))
    else:
        weights = {"freq_weights" if rows.has_frequencies else "var_weights": rows.weights}
        offset = rows.offset if rows.offset.any() else None
        model = GLM(y, design, family, offset, **weights if (rows.weights != 1).any() else {})
        model.df_resid -= n_absorbed
        if type(outcome.loss) is Squared and is_classical:
            options = {"use_t": True} | options  # exact, and as in OLS
        # Its sandwich does take the weights into account, as that of WLS does.
        with ignoring(SpecificationWarning, "cov_type not fully supported with"):
            results = model.fit(**{"start_params": start} | options)
    if (kind := options["cov_type"].upper()) in ("HC1", "HC2", "HC3"):
        params = np.asarray(results.params)
        results.cov_params_default[:] = _sandwich(kind, model, params, information, unit_leverages)
    return results


def _cox_fit(outcome: Outcome, design: pd.DataFrame, start: Floats, **options: Any) -> Any:
    """Return the results of ``PHReg``, or of the same likelihood with the weights and sandwiches it lacks."""
    rows = outcome.rows
    assert rows.survival is not None
    times = rows.survival["time"].set_axis(design.index)
    if options["cov_type"].upper() in ("HC1", "HC2", "HC3"):
        raise ValueError("Cox's model has no leverages. Use cov_type='HC0' or 'cluster'.")
    if options["cov_type"] == "nonrobust" and rows.masses is None:
        del options["cov_type"]
        model = PHReg(times, design, rows.y, strata=rows.strata, offset=rows.offset, ties="efron")
    else:
        model = PartialLikelihood(times, design, outcome)
    # Only a wrapper gives the results the names of the columns.
    return LikelihoodResultsWrapper(model.fit(start_params=start, **_NEWTON | options))


def _sandwich(
    kind: str, model: Any, params: Floats, information: Floats, unit_leverages: Floats | float
) -> Floats:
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


def family_of(loss: Loss) -> Any:
    """Return the GLM family whose deviance is ``loss``, or None if there is none."""
    if isinstance(loss, FromFamily):
        return copy.deepcopy(loss.family)  # a GLM writes to its family
    if type(loss) is NegativeBinomial:
        return families.NegativeBinomial(alpha=loss.alpha)
    plain = {
        Squared: families.Gaussian(),
        Poisson: families.Poisson(),
        Bernoulli: families.Binomial(),
        Gamma: families.Gamma(families.links.Log()),
    }
    return plain.get(type(loss))


class PartialLikelihood(GenericLikelihoodModel):
    """Cox's partial likelihood with Efron's ties, for rows with weights."""

    def __init__(self, times: pd.Series, design: pd.DataFrame, outcome: Outcome) -> None:
        super().__init__(times, design, hasconst=False)
        self._loss: Any = outcome.term
        self.df_model = design.shape[1]
        if outcome.rows.has_frequencies:
            self.freq_weights = outcome.rows.weights

    def _predictors(self, params: Floats) -> Floats:
        """Return the rows' linear predictors as one column."""
        return self.exog @ params[:, None]

    def loglike(self, params: Floats) -> float:
        """Return the log partial likelihood."""
        return -self._loss.value(self._predictors(params))

    def score_obs(self, params: Floats) -> Floats:
        """Return each row's score residuals, which sum to the gradient."""
        return self._loss.score_residuals(self._predictors(params), self.exog)

    def score(self, params: Floats) -> Floats:
        """Return the gradient of the log partial likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        """Return the Hessian of the log partial likelihood."""
        centred = self.exog - self.exog.mean(axis=0)
        return -centred.T @ self._loss.hessian(self._predictors(params), 0.0).times(centred)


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
        information: Floats,
        n_absorbed: int,
        is_classical: bool,
    ) -> None:
        super().__init__(y, design)
        weights = outcome.rows.weights
        # This is the name under which statsmodels' sandwiches look for the counts.
        self.freq_weights = counts = weights if outcome.rows.has_frequencies else np.ones(len(y))
        self.df_model = design.shape[1] - self.k_constant
        self.df_resid = counts.sum() - design.shape[1] - n_absorbed
        self._outcome = outcome
        self._information = information
        self._scale = 1.0
        if outcome.is_location and is_classical:
            mean = np.average(information / weights, weights=counts)
            variance = np.average((information / weights - mean) ** 2, weights=counts)
            correction = 1 + (1 - self.df_resid / counts.sum()) * variance / mean**2
            squares = np.sum(outcome.gradient(self.exog @ best) ** 2 / weights) / self.df_resid
            self._information = mean * weights
            self._scale = correction**2 * squares / mean

    def loglikeobs(self, params: Floats) -> Floats:
        """Return minus each row's weighted loss, over the scale."""
        rows = self._outcome.rows
        values = call_entrywise(self._outcome.loss, "value", rows.y, rows.offset + self.exog @ params)
        return -rows.weights * values / self._scale

    def score_obs(self, params: Floats) -> Floats:
        """Return the gradient of each row's log-likelihood."""
        return -self._outcome.gradient(self.exog @ params)[:, None] * self.exog / self._scale

    def score(self, params: Floats) -> Floats:
        """Return the gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        """Return the Hessian of the log-likelihood at its maximum, whatever ``params`` are."""
        return -self.exog.T @ (self._information[:, None] * self.exog) / self._scale

    def predict(self, params: Floats, exog: Floats | None = None, offset: Floats | float = 0.0) -> Floats:
        """Return the fitted means, or those of new rows of the design."""
        if exog is None:
            exog = self.exog
            offset = self._outcome.rows.offset
        return self._outcome.mean(exog @ params + offset)
