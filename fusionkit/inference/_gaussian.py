"""Thinning and z-tests for Gaussian noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from fusionkit._utils.types import Floats, Ints
from fusionkit.inference._noise import ClusteredPart, Tests
from fusionkit.losses._names import LossLike


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """Known noise, with a standard deviation per column."""

    sigma: Floats
    #: ``root.T @ root`` is the correlation of the columns. None stands for the identity.
    root: Floats | None = None

    def first_part(self, values: Floats, fraction: float, random: np.random.Generator) -> Floats:
        if self.root is None:
            noise = random.normal(size=values.shape)
        else:
            noise = random.normal(size=(len(values), len(self.root))) @ self.root
        return fraction * values + math.sqrt(fraction * (1 - fraction)) * self.sigma * noise

    def loss(self, fraction: float) -> LossLike:
        return "squared"

    def exposure(self, loss: LossLike, shape: tuple[int, ...]) -> float:
        return 1.0

    def tests(self, part: ClusteredPart, alpha: float, random: np.random.Generator) -> Tests:
        difference, error = _difference(part), self.sigma * np.sqrt(np.sum(1 / part.totals()[1], axis=0))
        least, most = self._estimates(part, difference)
        z = np.clip(0, least, most) / np.where(error == 0, np.inf, error)
        margin, df = stats.norm.isf(alpha / 2) * error, np.sum(error > 0, axis=1)
        columns = {
            "difference": difference, "std_error": error, "low": least - margin, "high": most + margin,
            "z": z, "p_value": 2 * stats.norm.sf(np.abs(z)),
        }  # fmt: skip
        return Tests(columns, self._chi2(z, df, part), df)

    def _estimates(self, part: ClusteredPart, difference: Floats) -> tuple[Floats, Floats]:
        """Return the ends of a range that holds an unbiased estimate of each difference."""
        return difference, difference

    def _chi2(self, z: Floats, df: Ints, part: ClusteredPart) -> Floats:
        return np.nansum(z**2, axis=1) if self.root is None else _wald(z, part, self.root.T @ self.root)


class EstimatedNoise(GaussianNoise):
    """Noise that is at most this large, since groups that overlap pass for noise."""

    def _estimates(self, part: ClusteredPart, difference: Floats) -> tuple[Floats, Floats]:
        # If the true covariance is t times this one, the part that is independent of the first gives t times
        # the second part's difference, plus 1 - t times that of X itself.
        of_whole = _difference(replace(part, values=part.whole, fraction=1.0))
        return np.minimum(difference, of_whole), np.maximum(difference, of_whole)

    def _chi2(self, z: Floats, df: Ints, part: ClusteredPart) -> Floats:
        # An estimated correlation has no good inverse. So the sum of squares gets Satterthwaite's law, and
        # comes back as the quantile with the same p-value on df degrees of freedom.
        assert self.root is not None
        scale = max(np.sum((self.root @ self.root.T) ** 2) / max(np.count_nonzero(self.sigma), 1), 1)
        p_values = stats.chi2.sf(np.nansum(z**2, axis=1) / scale, np.maximum(df, 1) / scale)
        return stats.chi2.isf(np.maximum(p_values, np.finfo(float).tiny), np.maximum(df, 1))


def _difference(part: ClusteredPart) -> Floats:
    """Return the first cluster's mean less the second's, by pair and column."""
    return np.subtract(*np.divide(*part.totals()))


def _wald(z: Floats, part: ClusteredPart, correlation: Floats) -> Floats:
    """Each pair's ``z' R^-1 z``. Two columns' means are correlated only through the rows that have both."""
    chi2 = np.zeros(len(z))
    for index, pair in enumerate(zip(*part.pairs, strict=True)):
        known = np.isfinite(z[index])
        observed = (part.exposure[np.ix_(part.labels == label, known)] for label in pair)
        weights = np.vstack([cells / cells.sum(axis=0) for cells in observed])
        weights /= np.linalg.norm(weights, axis=0)
        of_z = correlation[np.ix_(known, known)] * (weights.T @ weights)
        chi2[index] = z[index, known] @ np.linalg.solve(of_z, z[index, known])
    return chi2
