"""The part of a thinned table on which the clusters are compared."""

from dataclasses import dataclass

import numpy as np

from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.types import Floats, Ints

#: The columns of ``Comparison.table`` by pair and column, and each pair's chi-squared statistic and its df.
Tests = tuple[dict[str, Floats], Floats, Ints]


@dataclass(frozen=True, eq=False)
class ClusteredPart:
    """The part that is tested, with labels that were found without it.

    A cell's mean is its cluster's rate times its ``exposure``. Both it and its value are 0 where it is
    missing. Rows with the label -1 are in no cluster.
    """

    values: Floats
    exposure: Floats
    labels: Ints
    #: The share of the information that this part holds.
    fraction: float
    #: The sum of both parts.
    whole: Floats

    @property
    def pairs(self) -> Ints:
        """The first cluster of each pair of clusters, stacked on the second."""
        return np.array(np.triu_indices(self.labels.max() + 1, 1))

    def sums(self, cells: Floats) -> Floats:
        """Return the column sums of ``cells`` in both clusters of each pair, shaped (2, pairs, p)."""
        kept = self.labels >= 0
        return sum_by_label(cells[kept], self.labels[kept], self.labels.max() + 1)[self.pairs]

    def exposures(self) -> Floats:
        """Return this part's share of the ``sums`` of the exposure, with NaN where nothing is observed."""
        exposures = self.fraction * self.sums(self.exposure)
        return np.where(exposures > 0, exposures, np.nan)
