"""Estimate the correlation of the errors within the units of a panel, and what it does to the evidence."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fusionkit._fitting.regression import RANK_TOL
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats, Ints

#: Keeps the errors stationary, so that their covariance exists.
_LARGEST_ROOT = 0.99


class Panel(NamedTuple):
    """The unit of each row, and the columns whose coefficients fuse. A unit's rows are in order of time."""

    units: Ints
    varying: Floats
    #: The number of units if each has an intercept of its own, and else 0. ``varying`` is then centred.
    n_intercepts: int


def evidence_share(
    panel: Panel, slopes: Floats, curvature: Floats, weights: Floats
) -> Callable[[Floats], float] | None:
    """Return a function that gives the share of the evidence that correlated errors leave, or None.

    None says that the errors seem independent.

    It takes a change in the rows' predictors, and gives Wald's statistic of that change over what it would be
    with independent errors. ``slopes`` and ``curvature`` are those of the weighted loss at each unit's fit.
    """
    order = np.argsort(panel.units, kind="stable")
    units = Partition((panel.units[order],))
    typical = units.expand(units.mean((curvature / weights)[order]))
    roots = np.sqrt(weights[order] * np.maximum(typical, np.finfo(float).tiny))[:, None]
    varying = roots * panel.varying[order]
    design = np.hstack([roots, varying]) if panel.n_intercepts else varying
    if (fit := _fit_errors(slopes[order, None] / roots, design, units)) is None:
        return None
    errors, variance = fit
    varying = _normalised(varying)
    precisions = np.linalg.pinv(
        [variance * _grams(errors.colour(varying), units), _grams(varying, units)], RANK_TOL
    )

    def share(change: Floats) -> float:
        """Return Wald's statistic of this change in the predictors, over that under independence."""
        scores = units.sum(roots * varying * change[order, None])
        true, claimed = np.einsum("uj,aujk,uk", scores, precisions, scores)
        return true / claimed if claimed else 1.0

    return share


class _Arma:
    """Errors ``e[t] = ar * e[t - 1] + z[t] + ma * z[t - 1]`` with unit shocks, which start anew in each unit.

    The terms ``e[t] - ar * e[t - 1]`` have a tridiagonal covariance, so the work is linear in the rows.
    """

    def __init__(self, units: Ints, ar: float = 0.0, ma: float = 0.0) -> None:
        """Factor the tridiagonal covariance, for rows that are sorted by their ``units``."""
        follows = np.r_[units[1:] == units[:-1], False]
        first_variance = 1 + (ar + ma) ** 2 / (1 - ar**2)
        bands = [np.where(np.roll(follows, 1), 1 + ma**2, first_variance), ma * follows]
        self._factor = linalg.cholesky_banded(bands, lower=True)
        self._carried = ar * follows
        self.log_determinant = 2 * float(np.log(self._factor[0]).sum())

    def whiten(self, columns: Floats) -> Floats:
        """Return columns whose inner products are those of ``columns`` under the inverse covariance."""
        differences = columns - np.roll(self._carried[:, None] * columns, 1, axis=0)
        return linalg.solve_banded((1, 0), self._factor, differences)

    def colour(self, columns: Floats) -> Floats:
        """Return columns whose inner products are those of ``columns`` under the errors' covariance."""
        bands = [-np.roll(self._carried, 1), np.ones(len(columns))]
        sums = linalg.solve_banded((0, 1), bands, columns)
        return self._factor[0, :, None] * sums + self._factor[1, :, None] * np.roll(sums, -1, axis=0)


def _fit_errors(residuals: Floats, design: Floats, units: Partition) -> tuple[_Arma, float] | None:
    """Return AR(1) or ARMA(1, 1) errors, and their shocks' variance as a share of that of ``residuals``.

    None stands for independent errors, and BIC chooses among the three. The likelihood is the restricted one
    (Patterson and Thompson 1971), since each unit's own coefficients absorb much of a lasting error.
    """
    columns = _normalised(np.hstack([design, residuals]))
    n_left = len(design) - np.linalg.matrix_rank(_grams(columns[:, :-1], units), RANK_TOL).sum()
    if n_left < 1 or not residuals.any():
        return None
    fits = {}

    def bic(parameters: Floats) -> float:
        """Return the BIC per row of the errors with these parameters, and keep them with their variance."""
        errors = _Arma(np.asarray(units.labels[0]), *parameters)
        # A direction that a unit's rows do not span then adds only a constant to the determinant.
        grams = _grams(errors.whiten(columns), units) + RANK_TOL * np.eye(columns.shape[1])
        diagonals = np.linalg.cholesky(grams).diagonal(axis1=1, axis2=2)
        variance = np.sum(diagonals[:, -1] ** 2)
        costs = (
            errors.log_determinant
            + 2 * np.log(diagonals[:, :-1]).sum()
            + len(parameters) * np.log(len(design))
        )
        fits[score := np.log(variance) + costs / n_left] = errors, variance
        return score

    independent = bic(start := np.zeros(0))
    for size in (1, 2):
        start = optimize.minimize(bic, np.append(start, 0), bounds=[(-_LARGEST_ROOT, _LARGEST_ROOT)] * size).x
    errors, variance = fits[least := min(fits)]
    return None if least == independent else (errors, variance / fits[independent][1])


def _grams(columns: Floats, units: Partition) -> Floats:
    """Return, for each unit, the matrix of the inner products of the columns over its rows."""
    return units.sum(columns[:, :, None] * columns[:, None])


def _normalised(columns: Floats) -> Floats:
    """Return the columns, each divided by its length unless that is zero."""
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
