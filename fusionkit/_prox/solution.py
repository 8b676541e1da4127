"""What every solve returns, from one check of an iterate to a point of a path."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fusionkit._prox.duals import Dual
from fusionkit._prox.partition import Partition, by_first_row
from fusionkit._utils.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Solution:
    """A fused point, held as one centroid for each cluster, with its objective and what certifies it."""

    #: One slice for each cluster of ``partition``, in every clustered mode.
    cluster_centroids: Floats
    #: One array for each block, with a row for each edge. The points of a path keep none.
    duals: tuple[Dual, ...]
    partition: Partition
    objective: float = math.nan
    #: An absolute bound on the objective's excess over its minimum, or NaN if none is proved.
    gap: float = math.nan
    converged: bool = False
    n_iter: int = 0
    gamma: float = math.nan
    #: Whether some merges were imposed and never checked, in which case there is no gap.
    forced: bool = False
    #: The operator's objective without its penalties.
    loss: float = math.nan

    @classmethod
    def of(
        cls, centroids: Floats, duals: tuple[Dual, ...], partition: Partition, *figures: Any
    ) -> "Solution":
        """Return the solution with these full ``centroids``, which are equal within each cluster.

        ``figures`` are the later fields: the objective, the gap, and so on.
        """
        return cls(partition.take(centroids), duals, partition, *figures)

    @property
    def centroids(self) -> Floats:
        """The full array, in which every slice has the centroid of its cluster. It is made at each use."""
        return self.partition.expand(self.cluster_centroids)

    def moved_to(self, centroids: Floats, partition: Partition | None = None) -> "Solution":
        """Return this solution with other full ``centroids``, and with their ``partition`` if that is new."""
        partition = partition or self.partition
        return replace(self, cluster_centroids=partition.take(centroids), partition=partition)

    def on_path(self, gamma: float, merged: Partition | None = None) -> "Solution":
        """Return this solution as a path keeps it: marked with its ``gamma``, and without its duals.

        If it solves a problem whose nodes are the clusters of ``merged``, it is given the labels of the
        original slices, and counts as forced.
        """
        point = replace(self, gamma=float(gamma), duals=())
        if merged is None:
            return point
        return replace(point, partition=merged.then(self.partition), gap=math.nan, forced=True)

    def reordered(self, rows: Ints) -> "Solution":
        """Return the solution whose row ``i`` is this one's row ``rows[i]``. Its duals are left as they are.

        The clusters are numbered anew, in the order of their first rows.
        """
        labels, order = by_first_row(np.asarray(self.partition.labels[0]), rows, len(self.cluster_centroids))
        partition = Partition((labels, *self.partition.labels[1:]))
        return replace(
            self, partition=partition, cluster_centroids=self.cluster_centroids.take(order, axis=0)
        )
