"""A regression whose coefficients fuse with each other and with zero."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from fusionkit._models.regression.base import FusionRegression, with_regression_parameters
from fusionkit._models.regression.columns import with_intercept
from fusionkit._models.regression.dispersion import Dispersion
from fusionkit._models.regression.formulation import Formulation, FusedDesign, FusedTerm, layout_of
from fusionkit._models.regression.linear import Linear
from fusionkit._models.regression.outcome import Outcome, pooled_fit
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.unfused import Coefficients, regress
from fusionkit._prox.block import Block
from fusionkit._prox.partition import Partition
from fusionkit._spec.information import label_cost
from fusionkit._utils.reporting import ignoring
from fusionkit._utils.types import Auto, Floats, Ints, TableLike
from fusionkit._utils.validation import check_choice, check_number

_RIDGES = np.geomspace(1e-8, 10, 19)
_MOST_EXACT_COLUMNS = 500
_LEAST_GROWTH, _KRYLOV_TOL = 5, 3e-3
_WORTHWHILE = 0.15  # of the columns: a larger subspace costs more than the exact fit
_MOST_ROUNDS = 12
_SETTLED = 0.1  # of the noise


@dataclass(frozen=True, eq=False)
class ColumnRegression(Linear):
    """``U`` is one column, with a coefficient for each of ``columns``."""

    columns: Floats

    @property
    def design(self) -> Floats:
        return self.columns

    def predictor(self, point: Floats) -> Floats:
        return self.columns @ point[:, 0]

    def gradient(self, point: Floats) -> Floats:
        return (self.outcome.gradient(self.profile(point)[1]) @ self.columns)[:, None]

    def curvature(self, point: Floats) -> Floats:
        return np.mean(self.outcome.curvature(self.profile(point)[1])) * self._bound

    @cached_property
    def _bound(self) -> Floats:
        """The columns' sums of squares, times the largest eigenvalue of their correlations."""
        norms = np.linalg.norm(self.columns, axis=0)
        norms, vector, largest = np.where(norms > 0, norms, 1.0), np.cos(np.arange(len(norms))), 1.0
        for _ in range(8):
            vector = self.columns @ (vector / np.linalg.norm(vector) / norms) @ self.columns / norms
            if not (largest := float(np.linalg.norm(vector))):
                break
        return max(largest, 1.0) * norms[:, None] ** 2

    def restrict(self, partition: Partition) -> "ColumnRegression":
        columns = Partition((None, partition.labels[0])).sum(self.columns)
        return replace(self, first=partition.mean(self.first, np.ones((1, 1))), columns=columns)

    def coefficients(self, partition: Partition, averages: Floats) -> Coefficients:
        """The fit with one coefficient per cluster. A cluster at exactly zero stays there."""
        coarse, active, q = self.restrict(partition), averages[:, 0] != 0, self.shared.shape[1]
        first = np.r_[coarse.profile(averages)[0], averages[active, 0]]
        fit = regress(self.outcome, np.hstack([self.shared, coarse.columns[:, active]]), first)
        fused = np.zeros((len(active), 1))
        fused[active, 0] = fit.shared[q:]
        return fit._replace(per_unit=fused, shared=fit.shared[:q])


@with_regression_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class ClusteredLasso(FusionRegression):
    """Group the columns into sets that share one coefficient, which may be zero (She 2010).

    It minimises ``sum_i loss(y_i, c + x_i' b) + gamma * sum(w_jk * |b_j - b_k|) + sparsity * sum(|b_j|)``.
    Equal coefficients mean something only if the columns have comparable units. A coefficient that stands
    alone is no outlier, so ``min_cluster_size`` is 1 by default.

    Parameters
    ----------
    {strength}
    {select}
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

    coef_: Floats = field(init=False)
    cluster_coef_: Floats = field(init=False)
    intercept_: float = field(init=False)
    sparsity_: float = field(init=False)

    @with_regression_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit to ``X`` and ``y``, and cluster the columns.

        Parameters
        ----------
        {training_data}
        {row_arguments}
        """
        return self._fit_to(X, y, sample_weight=sample_weight, offset=offset, exposure=exposure)

    def predict(
        self, X: TableLike, *, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Floats:
        """The expected outcome."""
        return self._predict(self._read_new(X, offset=offset, exposure=exposure))

    def _formulate(self, rows: Rows) -> Formulation:
        given, (rows, places) = rows, rows.condensed()
        if not (p := len(rows.names)):
            raise ValueError("ClusteredLasso needs at least one column.")
        if len(rows) <= p:  # the columns can fit each distinct row exactly, and its copies leave no residual
            given, places = rows, np.arange(len(rows))
        n_observations = given.n_observations
        ones = with_intercept(np.zeros((len(rows), 0)), [], self.fit_intercept)[0]
        centre = np.average(rows.X.values, axis=0, weights=rows.weights) * self.fit_intercept
        columns = rows.X.values - centre
        outcome = self._outcome_of(rows, np.hstack([ones, columns]))
        first, noise, eta = first_fit(outcome, columns, ones, n_observations)
        if isinstance(self.sparsity, str):
            check_choice("sparsity, if not a number,", self.sparsity, ["auto"])
            self.sparsity_ = lasso_strength(outcome, columns, first, noise, n_observations)
        else:
            self.sparsity_ = check_number("sparsity", self.sparsity, low=0)
        null = pooled_fit(outcome, ones, self.fit_intercept).shared
        regression = ColumnRegression(outcome, ones, null, first, columns)

        def adopt(labels: Ints, refit: Coefficients, fused: Floats) -> None:
            self.labels_, self.coef_, self.cluster_coef_ = labels, fused[:, 0], refit.per_unit[:, 0]
            self.intercept_ = float(self._shared_beside(regression, refit, fused).sum() - centre @ self.coef_)
            self._refit_shared = refit.shared - centre @ self.cluster_coef_[labels]

        lasso = Block.anchored(0, np.zeros(p), np.full(p, self.sparsity_)) if self.sparsity_ else None
        layout = layout_of(first, tuple(rows.names), ["coef"])
        return Formulation(
            spec=self._spec_of(regression, layout, sparsity=lasso, rows_are="coefficients"),
            regression=regression,
            outcome=outcome,
            dispersion=Dispersion(outcome, eta, given, places),
            adopt=adopt,
            label_cost=label_cost,
        )

    def _linear_predictor(self, rows: Rows) -> Floats:
        return self.intercept_ + rows.X.values @ self.coef_

    def _fused_design(self, rows: Rows) -> FusedDesign:
        active, sizes = np.flatnonzero(self.cluster_coef_), np.bincount(self.labels_)
        held = np.flatnonzero(self.cluster_coef_ == 0)
        return FusedDesign(
            csr_array(Partition((None, self.labels_)).sum(rows.X.values)[:, active]),
            [FusedTerm(int(cluster), int(sizes[cluster]), "slope") for cluster in active],
            *with_intercept(np.zeros((len(rows), 0)), [], self.fit_intercept),
            np.r_[self.cluster_coef_[active], self._refit_shared],
            note=f"The {sizes[held].sum():,} columns held at zero are left out." * bool(len(held)),
        )

    def _members(self) -> pd.DataFrame:
        names = self._rows.X.names[1]
        return pd.DataFrame(
            {"column": self._rows.names if names is None else list(names), "cluster": self.labels_}
        )


def first_fit(
    outcome: Outcome, columns: Floats, ones: Floats, n_observations: float
) -> tuple[Floats, float, Floats]:
    """Return rough coefficients, the gradient's spread at a row of weight 1, and the fit's predictors."""
    (n, p), centred = columns.shape, bool(ones.shape[1])
    null = pooled_fit(outcome, ones, centred)
    eta, unit, slopes = null.eta, float(np.sqrt(np.mean(columns**2))) or 1.0, np.zeros(p)
    weights = outcome.weights
    noise = float(np.sqrt(np.sum(outcome.gradient(eta) ** 2 / weights) / n_observations))
    if n < 3:
        return slopes[:, None], noise, eta
    is_quadratic = np.ptp(outcome.curvature(outcome.points + eta) / weights) == 0
    # Reweighting would discount the very rows that too strong a ridge misfits. So where a robust fit can do
    # without a ridge, one is chosen on its pseudo-observations (Huber 1981), which have even weights.
    if is_linearised := outcome.term.traits.robust and n > 2 * (p + centred):
        eta = regress(outcome, np.hstack([ones, columns]), np.r_[null.shared, slopes]).eta
    for _ in range(1 if is_quadratic or is_linearised else _MOST_ROUNDS):
        bend = outcome.curvature(eta)
        bend = weights * (bend.sum() / weights.sum()) if is_linearised else bend
        bend = np.maximum(bend, 1e-3 * bend.mean() or 1.0)
        working = eta - outcome.gradient(eta) / bend
        if n > p + 1:
            slopes = sparse = validated_ridge(columns / unit, working, bend, centred) / unit
        else:
            with ignoring(ConvergenceWarning):  # a rough lasso will do
                sparse = _scaled_lasso(columns / unit, working, bend, centred) / unit
        before, eta = eta, regress(outcome, ones, null.shared, columns @ sparse).eta
        gradient = outcome.gradient(eta)
        left = max(n_observations - np.count_nonzero(sparse) - centred, 1)
        noise = float(np.sqrt(gradient @ (gradient / weights) / left))
        if n <= p + 1:
            slopes = sparse - gradient @ columns / np.maximum(bend @ columns**2, 1e-300)
        if np.mean(bend * (eta - before) ** 2) * bend.mean() / weights.mean() < (_SETTLED * noise) ** 2:
            break
    return slopes[:, None], noise, eta


def lasso_strength(
    outcome: Outcome, columns: Floats, slopes: Floats, noise: float, n_observations: float
) -> float:
    """Two standard errors of a gradient, or less if shrinking many slopes would add to the noise.

    A robust loss would take such residuals for outliers, and let the slopes fall to zero.
    """
    norms = np.linalg.norm(np.sqrt(outcome.weights)[:, None] * columns, axis=0)
    bend = outcome.curvature(outcome.points).sum() / outcome.weights.sum()
    n_clear = int(np.sum(np.abs(slopes[:, 0]) * norms * bend > 3 * noise))
    return min(2.0, (n_observations / max(n_clear, 1)) ** 0.5 / 2) * noise * float(np.median(norms))


def validated_ridge(columns: Floats, target: Floats, weights: Floats, centred: bool) -> Floats:
    """The weighted ridge regression with the least cross-validated error."""
    roots, shares = np.sqrt(weights), centred * weights / weights.sum()
    columns, target = roots[:, None] * (columns - shares @ columns), roots * (target - shares @ target)
    ridges, slopes = _RIDGES * weights.sum(), None
    if columns.shape[1] > _MOST_EXACT_COLUMNS:
        slopes = _krylov_ridge(columns, target, ridges, len(target) - centred)
    return _exact_ridge(columns, target, ridges, shares) if slopes is None else slopes


def _exact_ridge(columns: Floats, target: Floats, ridges: Floats, shares: Floats) -> Floats:
    """By leave-one-out. scikit-learn's ``RidgeCV`` would repeat the largest product for each strength."""
    values, axes = np.linalg.eigh(columns.T @ columns)
    scores, gains = columns @ axes, 1 / (np.maximum(values, 0)[:, None] + ridges)
    slopes = gains * (target @ scores)[:, None]
    residuals = target[:, None] - scores @ slopes
    leverages = shares[:, None] + np.square(scores, out=scores) @ gains
    errors = np.sum((residuals / np.maximum(1 - leverages, 1e-15)) ** 2, axis=0)
    return axes @ slopes[:, errors.argmin()]


def _krylov_ridge(columns: Floats, target: Floats, ridges: Floats, n_free: int) -> Floats | None:
    """By generalised cross-validation, in a subspace that grows until the choice settles, or else None.

    Each step is linear in the size of the data. Random signs estimate the degrees of freedom.
    """
    p, pull = columns.shape[1], target @ columns
    signs = np.random.default_rng(0).choice([-1.0, 1.0], p)
    basis, images, block, best = np.zeros((0, p)), np.zeros((0, p)), np.vstack([pull, signs]), np.zeros(p)
    while len(basis) < _WORTHWHILE * p:
        for _ in range(max(_LEAST_GROWTH, len(basis) // 8)):
            for _ in range(2):  # once loses orthogonality
                block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
            basis, block = np.vstack([basis, block]), np.array([(columns @ row) @ columns for row in block])
            images = np.vstack([images, block])
        values, turn = np.linalg.eigh(basis @ images.T)
        values, axes = np.maximum(values, 0), turn.T @ basis
        gains, pulls = 1 / (values[:, None] + ridges), axes @ pull
        squares = target @ target - pulls**2 @ (gains * (2 - values[:, None] * gains))
        freedom = ((axes @ signs) ** 2 * values) @ gains
        errors = np.maximum(squares, 1e-14 * (target @ target)) / (n_free - freedom) ** 2
        last, best = best, (gains[:, errors.argmin()] * pulls) @ axes
        if np.linalg.norm(best - last) <= _KRYLOV_TOL * np.linalg.norm(best):
            return best
    return None


def _scaled_lasso(columns: Floats, target: Floats, weights: Floats, centred: bool) -> Floats:
    """A lasso whose strength follows the spread of its own residuals (after Sun and Zhang 2012)."""
    n, p = columns.shape
    lasso, residuals = Lasso(fit_intercept=centred, warm_start=True), target - centred * target.mean()
    for _ in range(12):
        strength = np.sqrt(np.average(residuals**2, weights=weights) * np.log(p + 1) / (2 * n))
        lasso.set_params(alpha=max(strength, 1e-12)).fit(columns, target, weights)
        residuals = target - lasso.predict(columns)
    return lasso.coef_
