"""Estimate the correlation of the errors within the units of a panel, and what it does to the evidence."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from fusionkit._models.regression.unfused import RANK_TOL, pseudo_inverse
from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.types import Floats, Ints

#: Keeps the errors stationary, so that their covariance exists.
_LARGEST_ROOT = 0.99


class Panel(NamedTuple):
    """The unit of each row, and the columns whose coefficients fuse. A unit's rows are in order of time."""

    units: Ints
    varying: Floats
    #: Whether each unit also has an intercept of its own. ``varying`` is then centred within the units.
    has_intercepts: bool

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1


@dataclass(frozen=True, eq=False)
class SerialCorrelation:
    """How precisely each unit determines its coefficients, given that its errors are correlated."""

    #: For each observation: its row of the panel, its unit, and the effect of its predictor on the scores.
    places: Ints
    units: Ints
    loadings: Floats
    #: For each unit, the inverse covariance of its scores. With independent errors it is the identity.
    precisions: Floats

    @classmethod
    def of(
        cls, panel: Panel, places: Ints, weights: Floats, slopes: Floats, bends: Floats
    ) -> "SerialCorrelation | None":
        """The correlation of the observations at ``places``, or None if their errors seem independent.

        ``slopes`` and ``bends`` are the derivatives of their unweighted losses at the units' own fits.
        """
        order = np.argsort(panel.units[places], kind="stable")
        places, units = places[order], panel.units[places[order]]
        unit_bends = np.bincount(units, bends[order]) / np.bincount(units)
        typical = np.maximum(unit_bends, np.finfo(float).tiny)[units]
        roots = np.sqrt(weights[order] * typical)[:, None]
        varying = _orthonormal(roots * panel.varying[places], units)
        design = _orthonormal(np.hstack([roots, varying]), units) if panel.has_intercepts else varying
        if (fit := _fit_errors(roots[:, 0] * slopes[order] / typical, design, units)) is None:
            return None
        errors, variance = fit
        precisions = pseudo_inverse(variance * _grams(errors.colour(varying), units))
        return cls(places, units, roots * varying, precisions)

    def evidence_share(self, change: Floats) -> float:
        """Wald's statistic of a change in the predictors, over what it would be with independent errors."""
        scores = _sums(self.loadings * change[self.places, None], self.units)
        true, claimed = np.einsum("uj,ujk,uk->", scores, self.precisions, scores), np.sum(scores**2)
        return float(true / claimed) if claimed > 0 else 1.0


class _Arma:
    """Errors ``e[t] = ar * e[t - 1] + z[t] + ma * z[t - 1]`` with unit shocks, which start anew in each unit.

    The terms ``e[t] - ar * e[t - 1]`` have a tridiagonal covariance, so the work is linear in the rows.
    """

    def __init__(self, units: Ints, ar: float = 0.0, ma: float = 0.0) -> None:
        follows = np.r_[units[1:] == units[:-1], False]
        first_variance = 1 + (ar + ma) ** 2 / (1 - ar**2)
        bands = [np.where(np.roll(follows, 1), 1 + ma**2, first_variance), ma * follows]
        self._factor, self._carried = linalg.cholesky_banded(bands, lower=True), ar * follows
        self.log_determinant = 2 * float(np.log(self._factor[0]).sum())

    def whiten(self, columns: Floats) -> Floats:
        """Columns whose inner products are those of ``columns`` under the errors' inverse covariance."""
        differences = columns - np.roll(self._carried[:, None] * columns, 1, axis=0)
        return linalg.solve_banded((1, 0), self._factor, differences)

    def colour(self, columns: Floats) -> Floats:
        """Columns whose inner products are those of ``columns`` under the errors' covariance."""
        bands = [-np.roll(self._carried, 1), np.ones(len(columns))]
        sums = linalg.solve_banded((0, 1), bands, columns)
        return self._factor[0, :, None] * sums + self._factor[1, :, None] * np.roll(sums, -1, axis=0)


def _fit_errors(residuals: Floats, design: Floats, units: Ints) -> tuple[_Arma, float] | None:
    """AR(1) or ARMA(1, 1) errors and the variance of their shocks, as a multiple of that of ``residuals``.

    None stands for independent errors, and BIC chooses among the three. The likelihood is the restricted one
    (Patterson and Thompson 1971), since each unit's own coefficients absorb much of a lasting error.
    """
    n_left = len(units) - round(np.sum(design**2))
    residuals = residuals - np.sum(design * _sums(design * residuals[:, None], units)[units], axis=1)
    if n_left < 1 or not residuals.any():
        return None
    columns = np.column_stack([design, residuals / np.linalg.norm(residuals)])
    # A direction that a unit's rows do not span then has no part in the determinant.
    lacking = np.eye(design.shape[1]) - _grams(design, units)

    def deviance_and_variance(parameters: Floats) -> tuple[float, float]:
        errors = _Arma(units, *parameters)
        grams = _grams(errors.whiten(columns), units)
        information, scores = grams[:, :-1, :-1] + lacking, grams[:, :-1, -1:]
        variance = float(grams[:, -1, -1].sum() - np.vdot(scores, np.linalg.solve(information, scores)))
        determinants = errors.log_determinant + np.linalg.slogdet(information)[1].sum()
        return n_left * math.log(variance) + determinants, variance

    best, least, start = None, 0.0, np.zeros(0)
    for size in (1, 2):
        fit = optimize.minimize(
            lambda parameters: deviance_and_variance(parameters)[0] / n_left,
            np.r_[start, 0.0],
            bounds=[(-_LARGEST_ROOT, _LARGEST_ROOT)] * size,
        )
        start, bic = fit.x, n_left * fit.fun + size * math.log(len(units))
        if bic < least:
            best, least = fit.x, bic
    return None if best is None else (_Arma(units, *best), deviance_and_variance(best)[1])


def _sums(values: Floats, units: Ints) -> Floats:
    return sum_by_label(values, units, int(units[-1]) + 1)


def _grams(columns: Floats, units: Ints) -> Floats:
    """The inner products of the columns within each unit."""
    return np.stack([_sums(columns * column[:, None], units) for column in columns.T], axis=1)


def _orthonormal(columns: Floats, units: Ints) -> Floats:
    """Columns with the same span within each unit, which are orthonormal there or else zero."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    values, axes = np.linalg.eigh(_grams(columns, units))
    scales = np.where(values > RANK_TOL, values, np.inf) ** -0.5
    return np.column_stack(
        [np.sum(columns * axis[units], axis=1) for axis in np.moveaxis(axes * scales[:, None], 2, 0)]
    )
