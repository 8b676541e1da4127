"""Thinning and exact tests for Poisson and negative binomial counts."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from fusionkit._utils.types import Floats
from fusionkit.inference._beta_binomial import beta_binomial_tails
from fusionkit.inference._clustered_part import ClusteredPart, Tests
from fusionkit.losses import NegativeBinomial, Poisson


@dataclass(frozen=True, eq=False)
class CountNoise:
    """A count of mean ``m`` has the variance ``m + dispersion * m ** 2``. None stands for Poisson counts."""

    dispersion: Floats | None

    def first_part(self, values: Floats, fraction: float, random: np.random.Generator) -> Floats:
        """Return a binomial or beta-binomial share of each count, which is independent of the rest."""
        share: Floats | float = fraction
        if self.dispersion is not None:
            share = random.beta(fraction / self.dispersion, (1 - fraction) / self.dispersion, values.shape)
        return np.where(np.isnan(values), np.nan, random.binomial(np.nan_to_num(values).astype(int), share))

    def loss(self, fraction: float) -> Poisson | NegativeBinomial:
        """Return the likelihood of a first part that has this ``fraction`` of each count."""
        if self.dispersion is None:
            return Poisson()
        return NegativeBinomial(alpha=float(np.median(self.dispersion)) / fraction)

    def tests(self, part: ClusteredPart, alpha: float, random: np.random.Generator) -> Tests:
        """Return the tests and intervals of the differences of rates, and each pair's joint test.

        Given its total, a count divides between two clusters of equal rates by a binomial or beta-binomial
        law. Neither involves the unknown rate, so the tests are exact however few the counts.
        """
        from statsmodels.stats.rates import confint_poisson_2indep

        totals, exposures = part.sums(part.values), part.exposures()
        rates, pooled = totals / exposures, totals.sum(axis=0) / exposures.sum(axis=0)
        shares = exposures / exposures.sum(axis=0)
        if self.dispersion is None:
            excess = np.zeros_like(rates)
            law = stats.binom(totals.sum(axis=0), shares[0])
            below, at, above = law.cdf(totals[0] - 1), law.pmf(totals[0]), law.sf(totals[0])
            low, high = confint_poisson_2indep(
                totals[0], exposures[0], totals[1], exposures[1], "mover", "diff", alpha
            )
        else:
            # The dispersion of each total. With equal exposures, ``sizes`` is just its reciprocal.
            excess = self.dispersion * part.fraction * part.sums(part.exposure**2) / exposures**2
            sizes = 1 / (shares[::-1] * excess.sum(axis=0))
            below, at, above = beta_binomial_tails(totals, sizes)
            low, high = _overdispersed_interval(totals, exposures, 1 / excess, alpha)

        def error(rate: Floats) -> Floats:
            """Return the standard error of the difference, if the clusters' rates are ``rate``."""
            return np.sqrt(np.sum(rate / exposures + excess * rate**2, axis=0))

        difference, has_counts = rates[0] - rates[1], pooled > 0
        columns = {
            "difference": difference, "std_error": error(rates), "low": low, "high": high,
            "z": difference / np.where(has_counts, error(pooled), 1),
            "p_value": np.minimum(2 * (np.minimum(below, above) + at), 1),
        }  # fmt: skip
        # Dunn and Smyth's randomised quantile residuals are exactly normal, although counts are discrete.
        draws = random.random(at.shape)
        tails = np.minimum(below + draws * at, above + (1 - draws) * at)
        residuals = stats.norm.isf(np.maximum(tails, np.finfo(float).tiny))
        return columns, np.sum(residuals**2, axis=1, where=has_counts), has_counts.sum(axis=1)


def _overdispersed_interval(
    totals: Floats, exposures: Floats, sizes: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Return the lower and upper confidence limits of the difference of two negative binomial rates.

    The rates' exact intervals are combined by the method of variance estimates recovery (MOVER).
    """
    rates, unit = totals / exposures, sizes / exposures
    down = rates - unit * np.where(totals > 0, stats.betaprime.ppf(alpha / 2, totals, sizes), 0)
    up = unit * stats.betaprime.ppf(1 - alpha / 2, totals + 1, sizes) - rates
    difference = rates[0] - rates[1]
    return difference - np.hypot(down[0], up[1]), difference + np.hypot(up[0], down[1])
