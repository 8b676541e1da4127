"""What stays on the device between calls of the operator: a block, its dual, and arrays that were sent up."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike

from fusionkit._cuda.coarsening import CudaContraction, inverse, local_order
from fusionkit._cuda.problem import CudaBlock, CudaPartition
from fusionkit._cuda.runtime import machine, upload, xp
from fusionkit._cuda.segments import Segments
from fusionkit._prox import settings
from fusionkit._prox.block import Block
from fusionkit._prox.duals import Dual, ResidentDual
from fusionkit._utils.types import Floats, Ints

#: Fewer rows fit in the card's cache in any order.
ORDERED_FROM_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Residence:
    """One block's edges on the device. Many rows are kept there in an order that the caller never sees."""

    edges: Ints
    incidence: Segments
    #: The caller's row and edge at each place on the device, or None for the caller's own order.
    row_order: Ints | None = None
    edge_order: Ints | None = None
    #: By role, the host's array that was last sent up and its copy. The layers above change none in place.
    _sent: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, edges: Ints, n_nodes: int, *, may_reorder: bool) -> "Residence":
        """Return the layout on the GPU of the graph of ``edges``, reordered if large and ``may_reorder``."""
        if not may_reorder or n_nodes < ORDERED_FROM_ROWS:
            return cls(edges, Segments.of(edges.ravel(), n_nodes))
        row_order = local_order(n_nodes, edges)
        edges = inverse(row_order)[edges]
        edge_order = np.argsort(np.minimum(edges[:, 0], edges[:, 1]), kind="stable")
        edges = edges[edge_order]
        return cls(edges, Segments.of(edges.ravel(), n_nodes), row_order, edge_order)

    def send(self, role: str, array: Floats, order: Ints | None) -> Floats:
        """Return ``array`` on the device, with its rows in ``order``. It is sent only if it is a new one."""
        if role not in self._sent or self._sent[role][0] is not array:
            self._sent[role] = array, _reordered(upload(array), order)
        return self._sent[role][1]

    def block(self, block: Block) -> CudaBlock:
        """Return a copy on the device of ``block``, whose edges must be these."""
        factor, radii = block.multiple or (1.0, block.radii)
        radii = float(factor) * self.send("radii", radii, self.edge_order)
        anchors, scale = (None if part is None else upload(part) for part in (block.anchors, block.scale))
        return CudaBlock(block.mode, self.edges, radii, block.norm, anchors, scale, incidence=self.incidence)

    def values(self, dual: Dual) -> Floats:
        """Return a dual of these edges as an array on the device, in the device's order."""
        if isinstance(dual, CudaDual) and dual.residence is self:
            return dual.values
        return _reordered(upload(np.asarray(dual, np.float64)), self.edge_order)


def _reordered(array: Floats, order: Ints | None) -> Floats:
    """Return the rows of ``array`` in ``order``, or the array itself if there is no order or only one row."""
    return array if order is None or len(array) == 1 else array[order]


def restored(array: Floats, order: Ints | None) -> Floats:
    """Return ``array`` with its rows back in the caller's order."""
    return array if order is None else array[inverse(order)]


@dataclass(frozen=True, eq=False)
class CudaDual(ResidentDual):
    """A dual in double precision, with the edges that it belongs to."""

    values: Floats
    residence: Residence

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        """Return a copy on the host, with one row for each edge in the caller's order."""
        return np.asarray(machine.to_host(restored(self.values, self.residence.edge_order)), dtype)

    def extended(self, earlier: Dual | None, reach: float) -> "CudaDual":
        """Return ``self + reach * (self - earlier)``, where None stands for zero."""
        change = self.values if earlier is None else self.values - self.residence.values(earlier)
        return replace(self, values=self.values + float(reach) * change)

    def contracted(self, block: Block, labels: Ints) -> tuple[Block, Dual]:
        """Return ``block`` between the clusters of rows, and the dual that carries the same flow there.

        A small dual comes back to the host.
        """
        partition = CudaPartition((self._placed(labels), None))
        shape = len(labels), self.values.shape[1]
        contraction = CudaContraction.of(self.residence.block(block), partition, shape)
        edges, radii = contraction.coarse.edges, contraction.coarse.radii
        coarse = replace(block, edges=machine.to_host(edges), radii=machine.to_host(radii))
        values = contraction.restrict(self.values)
        if values.size < settings.SMALLEST_ON_GPU:
            return coarse, machine.to_host(values)
        residence = Residence.of(edges, partition.counts[0] or 0, may_reorder=True)
        residence._sent["radii"] = coarse.radii, _reordered(radii, residence.edge_order)
        return coarse, CudaDual(_reordered(values, residence.edge_order), residence)

    def _placed(self, labels: Ints) -> Ints:
        """Return the rows' labels on the device, in the device's order."""
        return _reordered(xp.asarray(np.asarray(labels, np.int32)), self.residence.row_order)
