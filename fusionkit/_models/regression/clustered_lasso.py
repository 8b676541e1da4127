"""A regression whose coefficients fuse with each other and with zero."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, RidgeCV

from fusionkit._fitting.regression import Coefficients, Regression, indicators
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.regression.base import FusionRegression
from fusionkit._models.regression.columns import with_intercept
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.nodes import first_members
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.report import RefitDesign, Term
from fusionkit._models.regression.rows import Rows
from fusionkit._prox.block import Block
from fusionkit._spec.information import label_cost
from fusionkit._utils.reporting import ignoring
from fusionkit._utils.types import Auto, Floats, Ints
from fusionkit._utils.validation import check_choice, check_number
from fusionkit.losses import Squared

#: The strengths among which the first ridge regression chooses, per row of standardised columns.
_RIDGES = np.geomspace(1e-8, 10, 19)
#: The most rounds of reweighting, each of which estimates the noise that sets the first lasso's strength.
_MOST_ROUNDS = 30


@estimator
class ClusteredLasso(FusionRegression):
    """Group the columns into sets that share one coefficient, which may be zero (She 2010).

    It minimises ``sum_i loss(y_i, c + x_i' b) + gamma * sum(w_jk * |b_j - b_k|) + sparsity * sum(|b_j|)``.
    Equal coefficients mean something only if the columns have comparable units. A coefficient that stands
    alone is no outlier, so ``min_cluster_size`` is 1 by default.

    Parameters
    ----------
    {strength}
    {regression_select}
    sparsity : float or "auto", default "auto"
        "auto" is twice the standard deviation of the loss's gradient in a coefficient, at a first fit.
        If that fit finds ``s`` clear coefficients, the factor is at most ``sqrt(n / s) / 2``, so that
        shrinking them adds little to the noise.
    fit_intercept : bool, default True
    {regression_loss}
    graph : Graph or matrix of weights, optional
        On the columns. By default, the default graph of the coefficients of that first fit: a
        cross-validated ridge regression, or a debiased lasso where the columns outnumber the rows.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (p,)
        The cluster of each column.
    coef_ : ndarray of shape (p,)
    intercept_, sparsity_ : float
    cluster_coef_ : ndarray of shape (n_clusters,)
        Refitted. A cluster that the fit holds at zero stays there.
    {model_fitted}

    References
    ----------
    - She (2010). Sparse regression with exact clustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(200, 9))
    >>> y = X @ np.repeat([2.0, 0.0, -1.0], 3) + 0.1 * random.normal(size=200)
    >>> fk.ClusteredLasso().fit(X, y).coef_.round(1).tolist()
    [2.0, 2.0, 2.0, 0.0, 0.0, 0.0, -1.0, -1.0, -1.0]
    """

    sparsity: float | Auto = "auto"
    fit_intercept: bool = True
    min_cluster_size: int | None = 1

    coef_: Floats = set_by_fit()
    cluster_coef_: Floats = set_by_fit()
    intercept_: float = set_by_fit()
    sparsity_: float = set_by_fit()

    def _formulate(self, rows: Rows) -> Formulation:
        """Return the problem on ``rows``, whose nodes are the coefficients of the columns."""
        rows = rows.merged()
        if not (p := len(rows.names)):
            raise ValueError("ClusteredLasso needs at least one column.")
        if len(rows) <= p:  # the columns can fit each distinct row exactly, and its copies leave no residual
            rows = replace(rows, copies=np.ones(len(rows)))
        ones = with_intercept(rows.X.values[:, :0], [], self.fit_intercept)[0]
        means = rows.mean(rows.X.values) * self.fit_intercept
        columns = rows.X.values - means
        outcome = Outcome.of(self._loss, rows, np.hstack([ones, columns]))
        zeros = np.zeros((p, 1))
        intercept = outcome.pooled_fit(ones)[0]
        regression = Regression(outcome.term, columns, ones, zeros, intercept, zeros, zeros)
        first, eta, noise = _first_fit(outcome, regression)
        if isinstance(self.sparsity, str):
            check_choice("sparsity, if not a number,", self.sparsity, ["auto"])
            norms = np.linalg.norm(np.sqrt(rows.weights)[:, None] * columns, axis=0)
            information = outcome.curvature(eta).sum() / rows.weights.sum()
            # Shrinking many slopes adds to the noise, and a robust loss would then let them fall to zero.
            n_clear = max(np.sum(np.abs(first) * norms * information > 3 * noise), 1)
            self.sparsity_ = float(
                min(2, (rows.n_observations / n_clear) ** 0.5 / 2) * noise * np.median(norms)
            )
        else:
            self.sparsity_ = check_number("sparsity", self.sparsity, low=0)

        def adopt(labels: Ints, fit: Coefficients, refit: Coefficients) -> None:
            """Set the attributes from the nodes' labels, the coefficients to report, and their refit."""
            self.labels_, self.coef_ = labels, fit.fused[:, 0]
            self.cluster_coef_ = refit.fused[first_members(labels), 0]
            self.intercept_ = float(fit.shared.sum() - means @ self.coef_ - outcome.level(fit.eta))

        lasso = Block.anchored(0, np.zeros(p), np.full(p, self.sparsity_)) if self.sparsity_ else None
        regression = replace(regression, first=first[:, None], keeps_zeros=lasso is not None)
        spec = self._spec_of(regression, ["coef"], rows.names, "coefficients", sparsity=lasso)
        return Formulation(spec, outcome, eta, adopt, label_cost)

    def _linear_predictor(self, rows: Rows) -> Floats:
        """Return the intercept plus ``X @ coef_``, for each of ``rows``."""
        return self.intercept_ + rows.X.values @ self.coef_

    def _refit_design(self, rows: Rows) -> RefitDesign:
        """Return any intercept, and the sum of the columns of each cluster that is not held at zero."""
        active, sizes = np.flatnonzero(self.cluster_coef_), np.bincount(self.labels_)
        n_held = len(self.labels_) - sizes[active].sum()
        return RefitDesign.of(
            (rows.X.values @ indicators(self.labels_))[:, active],
            [Term(f"slope[cluster {k}]", "slope", int(k), sizes[k]) for k in active],
            *with_intercept(rows.X.values[:, :0], [], self.fit_intercept),
            f"The {n_held:,} columns held at zero are left out." * bool(n_held),
        )

    def _members(self) -> pd.DataFrame:
        """Return a frame with the cluster of each column."""
        names = self._rows.X.names[1]
        return pd.DataFrame(
            {"column": self._rows.names if names is None else list(names), "cluster": self.labels_}
        )


def _first_fit(outcome: Outcome, regression: Regression) -> tuple[Floats, Floats, float]:
    """Return rough coefficients, the predictors of their fit, and the gradient's spread at a row of weight 1.

    They come from reweighted least squares: the ridge regression of least leave-one-out error or, if the
    columns outnumber the rows, a lasso whose strength follows the noise (after Sun and Zhang 2012) and whose
    bias is then taken out.
    """
    columns, weights, has_intercept = (
        regression.design,
        outcome.rows.weights,
        len(regression.first_shared) > 0,
    )
    n, p = columns.shape
    unit = np.sqrt(np.mean(columns**2)) or 1.0
    # Reweighting would discount the very rows that too strong a ridge misfits. So where a robust fit can do
    # without a ridge, one is chosen on its pseudo-observations (Huber 1981), which have even weights.
    is_linearised = (outcome.term.traits.robust or not regression.smooth) and n > 2 * (p + has_intercept)
    eta = (regression.unfused if is_linearised else regression.profile)(regression.first).eta
    is_wide, model = n <= p + 1, Lasso(fit_intercept=has_intercept, warm_start=True)
    for _ in range(_MOST_ROUNDS):
        information = outcome.working_weights(eta)
        if is_linearised:
            information = weights * information.sum() / weights.sum()
        steps = outcome.gradient(eta) / information
        if is_wide:
            variance = np.average(steps**2, weights=information)
            model.alpha = max(np.sqrt(variance * np.log(p + 1) / (2 * n)), np.finfo(float).eps)
        else:
            model = RidgeCV(_RIDGES * information.sum(), fit_intercept=has_intercept, gcv_mode="svd")
        with ignoring(ConvergenceWarning):  # a rough lasso will do
            slopes = model.fit(columns / unit, eta - steps, information).coef_ / unit
        before, eta = eta, regression.profile(slopes[:, None]).eta
        gradient = outcome.gradient(eta)
        n_left = max(outcome.rows.n_observations - np.count_nonzero(slopes) - has_intercept, 1)
        noise = float(np.sqrt(gradient @ (gradient / weights) / n_left))
        change = np.mean(information * (eta - before) ** 2) * information.mean() / weights.mean()
        if is_linearised or (type(outcome.loss) is Squared and not is_wide) or change < noise**2 / 100:
            break
    if is_wide:
        slopes = slopes - gradient @ columns / np.maximum(information @ columns**2, np.finfo(float).tiny)
    return slopes, eta, noise
