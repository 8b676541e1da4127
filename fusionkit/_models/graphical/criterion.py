"""How well a partition of the variables explains their correlations."""

from typing import NamedTuple

import numpy as np

from fusionkit._models.graphical.exchangeable import Exchangeable
from fusionkit._spec.information import bic, label_cost
from fusionkit._utils.types import Floats, Ints


class BlockCorrelations(NamedTuple):
    """The correlation matrix of ``n_rows`` observations, and the dispersion that divides its deviance."""

    correlation: Floats
    n_rows: int
    dispersion: float = 1.0

    def refitted(self, labels: Ints) -> tuple[float, int]:
        """Return the deviance, up to a constant, of the blocks' mean correlations, and their number."""
        pooled = Exchangeable.nearest(self.correlation, labels)
        return self.n_rows * pooled.log_det() / self.dispersion, pooled.n_parameters

    def with_dispersion(self, labels: Ints, unpooled_log_det: float) -> "BlockCorrelations":
        """Return a copy whose dispersion is the deviance of ``labels`` per degree of freedom, or at least 1.

        Real blocks are not exact, so with many rows every split would otherwise pay.
        """
        (deviance, n_parameters), p = self.refitted(labels), len(labels)
        freedom = max(p * (p + 1) / 2 - n_parameters, 1)
        return self._replace(dispersion=max((deviance - self.n_rows * unpooled_log_det) / freedom, 1.0))

    def without_strays(self, labels: Ints) -> Ints:
        """Return the labels with those variables alone that fit no cluster.

        Their correlations are nearer to zero than to their cluster's, and parting them lowers the BIC.
        """

        def criterion(labels: Ints) -> float:
            """Return the BIC of the blocks that ``labels`` make."""
            return bic(*self.refitted(labels), self.n_rows, label_cost(labels))

        pooled, p = Exchangeable.nearest(self.correlation, labels).full(), len(labels)
        to_zero, to_pooled = np.linalg.norm([np.eye(p), pooled] - self.correlation, axis=2)
        for variable in np.flatnonzero(to_zero < to_pooled):
            alone = np.where(np.arange(p) == variable, -1, labels)
            labels = min(labels, np.unique(alone, return_inverse=True)[1], key=criterion)
        return labels
