"""How well a partition of the variables explains their correlations."""

import numpy as np

from fusionkit._models.graphical.exchangeable import Exchangeable
from fusionkit._spec.information import bic, label_cost
from fusionkit._utils.types import Floats, Ints


class BlockCorrelations:
    """The model in which ``n_rows`` observations have one correlation for each pair of clusters.

    Real blocks are not exact, so with many rows every split would pay. The deviance is therefore divided by
    that of the ``finest`` labels per degree of freedom, if this is above 1. ``log_det`` is that of no blocks.
    """

    def __init__(self, correlation: Floats, n_rows: int, finest: Ints, log_det: float) -> None:
        """Keep the correlations, and estimate a dispersion of at least 1 from the ``finest`` clusters."""
        self.correlation, self.n_rows = correlation, n_rows
        pooled, p = Exchangeable.nearest(correlation, finest), len(finest)
        freedom = max(p * (p + 1) / 2 - pooled.n_parameters, 1)
        self.dispersion = max(n_rows * (pooled.log_det() - log_det) / freedom, 1.0)

    def bic(self, labels: Ints) -> float:
        """Return the BIC, up to a constant, of the mean correlations in the blocks that ``labels`` make."""
        pooled = Exchangeable.nearest(self.correlation, labels)
        deviance = self.n_rows * pooled.log_det() / self.dispersion
        return bic(deviance, pooled.n_parameters, self.n_rows, label_cost(labels))

    def without_strays(self, labels: Ints) -> Ints:
        """Return the labels with each variable that fits no cluster put into a cluster of its own.

        Their correlations are nearer to zero than to their cluster's, and parting them lowers the BIC.
        """
        pooled, p = Exchangeable.nearest(self.correlation, labels).full(), len(labels)
        to_zero, to_pooled = np.linalg.norm([np.eye(p), pooled] - self.correlation, axis=2)
        for variable in np.flatnonzero(to_zero < to_pooled):
            alone = np.where(np.arange(p) == variable, -1, labels)
            labels = min(labels, np.unique(alone, return_inverse=True)[1], key=self.bic)
        return labels
