"""The operator's data on the device. Only the loops differ, so the certificate is the CPU's own code."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fusionkit._cuda.kernels.lanes import lanes_for
from fusionkit._cuda.kernels.norms import edge_lengths, edge_slacks, row_lengths
from fusionkit._cuda.kernels.union_find import find_roots, join_ends
from fusionkit._cuda.runtime import launch, packed, xp
from fusionkit._cuda.segments import Segments
from fusionkit._prox.block import Block, fold, unfold
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats, Ints, Mask


def numbered(roots: Ints) -> Ints:
    """Return labels 0..K-1 from the root of each node's tree, in the order of the roots."""
    is_root = roots == xp.arange(len(roots), dtype=np.int32)
    return (np.cumsum(is_root, dtype=np.int32) - 1)[roots]


@dataclass(frozen=True, eq=False)
class CudaPartition(Partition):
    """Labels on the device."""

    @staticmethod
    def label_components(n_nodes: int, edges: Ints, chosen: Mask) -> Ints:
        """Return the component of each node along the chosen edges, numbered by first node."""
        parents, roots = xp.arange(n_nodes, dtype=np.int32), xp.empty(n_nodes, np.int32)
        launch(join_ends, len(edges), packed(edges), chosen, parents)
        launch(find_roots, n_nodes, parents, roots)
        return numbered(roots)

    @cached_property
    def _clusters(self) -> dict[int, Segments]:
        """For each mode with merges, the members of each cluster, laid out for sums on the device."""
        return {
            mode: Segments.of(labels, count, 2 * xp.arange(len(labels), dtype=np.int32))
            for mode, labels, count in self._merged
        }

    def _sum_along(self, array: Floats, labels: Ints, count: int, mode: int) -> Floats:
        """Return the sum of the slices along ``mode`` that share a label."""
        shape = (*array.shape[:mode], count, *array.shape[mode + 1 :])
        return fold(self._clusters[mode].sum(unfold(array, mode)), mode, shape)

    def _members(self, labels: Ints, count: int, mode: int) -> Ints:
        """Return the index of one member of each cluster of ``mode``."""
        return self._clusters[mode].first_rows()


@dataclass(frozen=True, eq=False)
class CudaBlock(Block):
    """A block on the device, which knows the edges at each node."""

    incidence: Segments = field(kw_only=True)

    def __post_init__(self) -> None:
        """Do nothing, so that the arrays stay on the device as they were given."""
        pass

    def only(self, chosen: Ints) -> "CudaBlock":
        """Return the same penalty on the chosen edges alone."""
        edges = self.edges[chosen]
        incidence = Segments.of(edges.ravel(), len(self.incidence.sizes))
        return replace(self, edges=edges, radii=self.radii[chosen], incidence=incidence)

    def flow(self, dual: Floats, shape: tuple[int, ...]) -> Floats:
        """Return ``D' dual``, the net flow out of each slice, as an array of ``shape``."""
        return self.from_rows(self.incidence.sum(dual), shape)

    def degrees(self, shape: tuple[int, ...], weights: Floats | None = None) -> Floats:
        """Return the number of edges at each node."""
        assert weights is None, "only the drivers weigh the edges, and they do so on the host"
        return self.incidence.sizes

    def lengths(self, array: Floats, skipped: Mask | None = None) -> Floats:
        """Return the norm of the difference along each edge, whether it is ``skipped`` or not."""
        rows, out = self.rows(array), xp.empty(len(self.edges))
        lanes = lanes_for(rows.shape[1])
        launch(edge_lengths, lanes * len(out), rows, self.edges, self.norm, lanes, out)
        return out

    def slack(self, array: Floats, dual: Floats, penalties: Floats) -> float:
        """Return ``sum_e (penalties[e] - <dual[e], d_e>)`` for the edge differences ``d_e`` of ``array``."""
        out, lanes = xp.empty(len(self.edges)), lanes_for(dual.shape[1])
        launch(edge_slacks, lanes * len(out), self.rows(array), self.edges, dual, penalties, lanes, out)
        return float(out.sum())

    def dual_lengths(self, dual: Floats) -> Floats:
        """Return the dual norm of each row of ``dual``."""
        out, lanes = xp.empty(len(dual)), lanes_for(dual.shape[1])
        launch(row_lengths, lanes * len(out), dual, self.dual_norm, lanes, out)
        return out

    def feasible(self, dual: Floats, width: int) -> tuple[Floats, Floats]:
        """Return ``dual`` in double precision, brought into its balls, and its rows' dual norms before."""
        radii, dual = self.radii[:, None], dual.astype(np.float64)
        lengths = self.dual_lengths(dual)
        if self.norm == 1:
            return np.minimum(np.maximum(dual, -radii), radii), lengths
        dual *= radii / np.maximum(np.maximum(lengths[:, None], radii), 1e-300)
        return dual, lengths

    def with_entries_fused(self, rows: Floats, weights: Floats, dual: Floats, bounds: Floats) -> Floats:
        """Return ``rows`` with each column averaged along the edges whose dual is within ``bounds``."""
        entries = xp.arange(rows.size, dtype=np.int32).reshape(rows.shape)
        edge, column = np.nonzero(np.abs(dual) < bounds[:, None])
        links = entries[self.edges[edge], column[:, None]]
        groups = CudaPartition((CudaPartition.label_components(rows.size, links, np.ones_like(edge, bool)),))
        return groups.expand(groups.mean(rows.ravel(), weights.ravel())).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class CudaProblem(ProxProblem):
    """A problem whose arrays are on the device."""

    blocks: tuple[CudaBlock, ...]

    partition_type = CudaPartition

    def projected(self, duals: Duals) -> Duals:
        """Return feasible copies of the duals. Under norms 1 and 2 they are the nearest."""
        return tuple(b.feasible(dual, dual.shape[1])[0] for b, dual in zip(self.blocks, duals, strict=True))

    def half_square(self, first: Floats, second: Floats, rounding: float = 0.0) -> float:
        """Return ``1/2 sum weights * (first - second)^2``, less differences within ``rounding``."""
        change = first - second
        change[np.abs(change) <= rounding * np.abs(first)] = 0
        return float((self.weights * change * change).sum()) / 2
