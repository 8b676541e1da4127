"""Thinning and z-tests for Gaussian noise."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from fusionkit._utils.types import Floats
from fusionkit.inference._clustered_part import ClusteredPart, Tests


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """Noise with a standard deviation per column, and the correlation ``L.T @ L + independent * I``."""

    sigma: Floats
    #: ``L``, which has no rows if the columns are independent.
    loadings: Floats
    independent: float = 1.0
    #: Estimated noise is an upper limit, since groups that overlap pass for noise.
    is_estimated: bool = False

    def first_part(self, values: Floats, fraction: float, random: np.random.Generator) -> Floats:
        """Return ``fraction * values`` plus noise that makes it independent of the rest of ``values``."""
        noise = random.normal(size=(len(values), len(self.loadings))) @ self.loadings
        noise += random.normal(0, np.sqrt(self.independent), values.shape)
        return fraction * values + np.sqrt(fraction * (1 - fraction)) * self.sigma * noise

    def tests(self, part: ClusteredPart, alpha: float, random: np.random.Generator) -> Tests:
        """Return the z-tests and intervals of the differences of means, and each pair's joint test."""
        exposures = part.exposures()
        difference = np.subtract(*part.sums(part.values) / exposures)
        error = self.sigma * np.sqrt(np.sum(1 / exposures, axis=0))
        # If the true covariance is t times an estimated one, what is independent of the first part is t times
        # the second part's difference plus 1 - t times that of the whole. Every t from 0 to 1 is allowed for.
        of_whole = part.fraction * np.subtract(*part.sums(part.whole) / exposures)
        ends = np.array([difference, of_whole if self.is_estimated else difference])
        least, most, unit = ends.min(axis=0), ends.max(axis=0), np.where(error == 0, np.inf, error)
        z = np.clip(0, least, most) / unit
        margin, df = stats.norm.isf(alpha / 2) * error, np.sum(error > 0, axis=1)
        columns = {
            "difference": difference, "std_error": error, "low": least - margin, "high": most + margin,
            "z": z, "p_value": 2 * stats.norm.sf(np.abs(z)),
        }  # fmt: skip
        chi2 = np.nansum(z**2, axis=1)
        if self.is_estimated:
            chi2 = _least_square_between(*np.nan_to_num(ends / unit))
            # An estimated correlation has no good inverse. So the sum of squares gets Satterthwaite's law,
            # and comes back as the quantile with the same p-value on df degrees of freedom.
            shared, degrees = np.sum(self.loadings**2, axis=1), np.maximum(df, 1)
            scale = self.independent**2 + shared @ (shared + 2 * self.independent) / degrees
            p_values = stats.chi2.sf(chi2 / scale, degrees / scale)
            chi2 = stats.chi2.isf(np.maximum(p_values, np.finfo(float).tiny), degrees)
        elif len(self.loadings):
            chi2 = _wald_statistics(z, part, self.loadings.T @ self.loadings)
        return columns, chi2, df


def _least_square_between(first: Floats, second: Floats) -> Floats:
    """Return by row the least squared length of ``t * first + (1 - t) * second``, over t from 0 to 1."""
    step = first - second
    t = np.clip(-np.vecdot(second, step) / (np.vecdot(step, step) + np.finfo(float).tiny), 0, 1)
    return np.sum((second + t[:, None] * step) ** 2, axis=1)


def _wald_statistics(z: Floats, part: ClusteredPart, correlation: Floats) -> Floats:
    """Return ``z' R^-1 z`` for each pair of clusters, where R is the correlation of its row of ``z``.

    The means of two columns are correlated only through the rows that have both.
    """
    chi2 = np.zeros(len(z))
    for index, pair in enumerate(part.pairs.T):
        known = np.isfinite(z[index])
        observed = (part.exposure[np.ix_(part.labels == label, known)] for label in pair)
        weights = np.vstack([cells / cells.sum(axis=0) for cells in observed])
        weights /= np.linalg.norm(weights, axis=0)
        of_z = correlation[np.ix_(known, known)] * (weights.T @ weights)
        chi2[index] = z[index, known] @ np.linalg.solve(of_z, z[index, known])
    return chi2
