"""What thinning asks of a family of noise: to split a table, and to compare clusters of one part."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fusionkit._prox.partition import sum_by_label
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._names import LossLike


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
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def pairs(self) -> tuple[Ints, ...]:
        return np.triu_indices(self.n_clusters, 1)

    def sums(self, cells: Floats) -> Floats:
        """For the first and the second cluster of each pair, the sum of each column."""
        kept = self.labels >= 0
        return sum_by_label(cells[kept], self.labels[kept], self.n_clusters)[np.array(self.pairs)]

    def totals(self) -> tuple[Floats, Floats]:
        """The sums of the values, and of the exposures, which are NaN where nothing is observed."""
        exposures = self.fraction * self.sums(self.exposure)
        return self.sums(self.values), np.where(exposures > 0, exposures, np.nan)


@dataclass(frozen=True, eq=False)
class Tests:
    """The columns of ``Comparison.table``, each by pair and column, and a chi-squared statistic per pair."""

    columns: dict[str, Floats]
    chi2: Floats
    df: Ints


class Noise(Protocol):
    def first_part(self, values: Floats, fraction: float, random: np.random.Generator) -> Floats:
        """A part that is independent of what it leaves of ``values``."""

    def loss(self, fraction: float) -> LossLike:
        """The loss that suits the first part."""

    def exposure(self, loss: LossLike, shape: tuple[int, ...]) -> Floats | float:
        """What multiplies each cell's mean, according to the loss."""

    def tests(self, part: ClusteredPart, alpha: float, random: np.random.Generator) -> Tests:
        """Compare every pair of clusters."""
