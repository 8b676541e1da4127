"""The noise about a trend: its size, its correlation, where it is larger, and what a knot must gain."""

import numpy as np
import pandas as pd

from fusionkit._fitting.binding import ColumnwiseLoss, CoupledLoss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.scales import typical
from fusionkit._models.trend.domains import Domain
from fusionkit._spec.information import bic
from fusionkit._utils.types import Floats
from fusionkit.losses import Multinomial

#: The positions over which the noise is measured about each one. An outlier gains at most about this many
#: variances, which is less than the price of the two knots that would cut it out.
_WINDOW = 15
#: The weight that ties a hole to the penalised fit, and the least variance, as shares of the usual ones.
NEGLIGIBLE = 1e-12


def noise_size(term: DataLoss, domain: Domain) -> float:
    """Return the median size of those contrasts between neighbouring rows that are not zero."""
    return typical(np.abs(domain.contrasts(term.points)), 1.0)


class Expansion:
    """A loss about a trend on the nodes: ``slopes * change + weights * change^2 / 2`` in each cell."""

    def __init__(self, term: DataLoss, row_weights: Floats, domain: Domain, trend: Floats) -> None:
        """Compute the loss's slopes and curvature at each row's value of ``trend``."""
        self._domain, self._spread = domain, term.spread
        noise = noise_size(term, domain)
        self.slopes, self.weights = _expansion(term, trend[domain.nodes], row_weights, noise)

    def noise(self, changes: Floats | float, n_parameters: float) -> tuple[Floats, Floats, float]:
        """Return each column's dispersion and long-run variance, and the BIC's price of one knot.

        They come from the residuals after ``changes`` to the rows' trend. The long-run variance is the
        dispersion, raised as autoregressive errors raise that of a mean. A knot has a coefficient in each
        column and a place, which costs more where the columns' errors are correlated.
        """
        scores = self.slopes + self.weights * changes
        counts = np.count_nonzero(self.weights, axis=0)
        squares = np.maximum(np.sum(scores**2, axis=0), np.finfo(float).tiny)
        scores = scores / np.sqrt(squares)
        dispersions = squares / self.weights.sum(axis=0) * counts / np.maximum(counts - n_parameters, 1)
        dispersions = np.maximum(dispersions, NEGLIGIBLE * self._spread**2 * self.weights.mean(axis=0))
        lags = np.maximum(self._domain.serial_correlations(np.where(self.weights > 0, scores, np.nan)), 0.0)
        price = bic(0.0, len(counts) + max(np.linalg.norm(scores, 2) ** 2, 1.0), counts.max())
        return dispersions, dispersions * (1 + lags) / (1 - lags), price


def _expansion(term: DataLoss, cells: Floats, row_weights: Floats, noise: float) -> tuple[Floats, Floats]:
    """Return the first and the second derivative of the loss in each of ``cells``.

    For a robust loss the second is one value for each column, times the row's weight: the mean rise of the
    first derivative over ``noise`` either way.
    """
    if isinstance(term, ColumnwiseLoss):
        both = np.empty((2, *term.shape))
        for part, columns, share in term.parts:
            both[..., columns] = share * np.array(_expansion(part, cells[:, columns], row_weights, noise))
        return both[0], both[1]
    # At a kink, the side on which rounding has left the fit must not decide the slope.
    near = noise * NEGLIGIBLE**0.5
    slopes = (term.gradient(cells - near) + term.gradient(cells + near)) / 2
    weights = term.curvature(cells)
    if weights is None or term.traits.robust or not term.traits.smooth:
        shares = ~np.isnan(term.points) * row_weights[:, None]
        rises = np.maximum(term.gradient(cells + noise) - term.gradient(cells - noise), 0.0).sum(axis=0)
        # A loss that is flat about every cell leaves the knots nothing to gain, whatever the weights are.
        return slopes, shares * np.where(rises > 0, rises / (2 * noise) / shares.sum(axis=0), 1.0)
    if isinstance(term, CoupledLoss) and isinstance(term.loss, Multinomial):
        # A softmax leaves each row's level free, so the knots must not be asked to follow that of the fit.
        targets = cells - slopes / np.where(weights > 0, weights, np.inf)
        return slopes + weights * np.average(targets, 1, weights.sum(axis=0), keepdims=True), weights
    # The chord to a cell's own minimiser keeps the expansion from promising more than the cell can gain.
    distances = cells - term.saturated
    return slopes, np.maximum(weights, slopes / np.where(np.abs(distances) > near, distances, np.inf))


def local_variances(targets: Floats, masses: Floats) -> Floats:
    """Return how many times its column's mean the noise variance is about each target, or 1 if it is less.

    The noise is that of second differences. ``masses`` are the targets' precisions, and 0 in a hole.
    """
    variances = pd.DataFrame(1 / np.where(masses > 0, masses, np.nan))
    bends = pd.DataFrame(targets).diff().diff().shift(-1) ** 2
    bends /= variances.shift(-1) + 4 * variances + variances.shift()
    excess = bends.rolling(_WINDOW, 1, center=True).mean() / bends.mean() - 1
    # Even normal noise gives these means a variance of 4 / window, so only the rest of it is believed.
    return 1 + np.fmax(excess * (1 - 4 / _WINDOW / excess.var()).clip(0), 0).to_numpy()
