"""The penalties of a regression as one graph, on the vector of all its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from fusionkit._prox.block import Block
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals
from fusionkit._utils.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Network:
    """The edges of positive radius, under the Euclidean norm. The last node is the ground, held at zero.

    A vector of coefficients starts with ``U.ravel()``, and any shared ones follow.
    """

    blocks: tuple[Block, ...]
    shape: tuple[int, ...]
    block: Block
    #: The entries of a node. Under norm 1 each entry of a row is a node of its own.
    width: int
    #: Which of the blocks' edges these are, and the difference at which each is fused.
    kept: Mask
    rests: Floats
    norm: ClassVar[float] = 2.0

    @classmethod
    def of(cls, blocks: Sequence[Block], shape: tuple[int, ...]) -> "Network":
        """The network of blocks on the rows of a matrix, which all have norm 1 or all norm 2."""
        (n, width), edges, radii, rests = shape, [np.zeros((0, 2), int)], [np.zeros(0)], [np.zeros(0)]
        copies = width if blocks and blocks[0].norm == 1 else 1
        for block in blocks:
            assert block.mode == 0 and (width == 1 or block.norm == blocks[0].norm < np.inf)
            ends = block.edges[:, None, :] * copies + np.arange(copies)[:, None]
            edges.append(np.minimum(ends.reshape(-1, 2), n * copies))
            radii.append(np.repeat(block.radii, copies))
            anchors = np.zeros(len(ends)) if block.anchors is None else block.anchors[block.edges[:, 1] - n]
            rests.append(np.repeat(anchors, copies))
        kept = np.concatenate(radii) > 0
        block = Block(0, np.concatenate(edges)[kept], np.concatenate(radii)[kept])
        return cls(tuple(blocks), shape, block, width // copies, kept, np.concatenate(rests)[kept, None])

    @property
    def size(self) -> int:
        """The number of entries of ``U``."""
        return self.shape[0] * self.shape[1]

    @property
    def n_nodes(self) -> int:
        """The number of nodes, with the ground."""
        return self.size // self.width + 1

    @property
    def radii(self) -> Floats:
        """The radius of each edge."""
        return self.block.radii

    def with_radii(self, radii: Floats) -> "Network":
        """Return the same edges with other radii."""
        return replace(self, block=self.block.with_radii(radii))

    def nodes(self, vector: Floats) -> Floats:
        """A row for each node, with the ground's."""
        return np.concatenate([vector[: self.size], np.zeros(self.width)]).reshape(-1, self.width)

    def _vector(self, nodes: Floats, size: int) -> Floats:
        return np.concatenate([nodes[:-1].ravel(), np.zeros(size - self.size)])

    def differences(self, coefficients: Floats, *, linear: bool = False) -> Floats:
        """Return what each edge's norm is taken of. With ``linear`` the anchors are zero, as suits a step."""
        changes = self.block.differences(self.nodes(coefficients))
        return changes if linear else changes - self.rests

    def lengths(self, coefficients: Floats) -> Floats:
        """Those norms."""
        return self.block.dual_lengths(self.differences(coefficients))

    def flow(self, flows: Floats, shape: tuple[int, ...]) -> Floats:
        """``D' flows``, as a vector of coefficients of this shape."""
        return self._vector(self.block.flow(flows, (self.n_nodes, self.width)), *shape)

    def traffic(self, flows: Floats, size: int) -> Floats:
        """``|D'| |flows|``."""
        totals = [self.block.degrees((self.n_nodes, 1), column) for column in np.abs(flows).T]
        return self._vector(np.column_stack(totals), size)

    def loads(self, flows: Floats) -> Floats:
        """The share of its radius that each flow takes."""
        return self.block.dual_lengths(flows / self.block.radii[:, None])

    def projected(self, flows: Floats) -> Floats:
        """The nearest flows within the radii."""
        return flows / np.maximum(self.loads(flows), 1.0)[:, None]

    def joined(self, duals: Duals) -> Floats:
        """The blocks' duals as flows."""
        rows = [np.zeros((0, self.width)), *(dual.reshape(-1, self.width) for dual in duals)]
        return np.concatenate(rows)[self.kept]

    def parted(self, flows: Floats) -> Duals:
        """The inverse of ``joined``."""
        rows = np.zeros((len(self.kept), self.width))
        rows[self.kept] = flows
        stops = np.cumsum([len(block.edges) for block in self.blocks], dtype=int)
        return tuple(np.split(rows.reshape(-1, self.shape[1]), stops)[:-1])

    def _labels(self, chosen: Mask) -> Ints:
        return Partition.label_components(self.n_nodes, self.block.edges, chosen)

    @cached_property
    def components(self) -> Ints:
        """The connected component of each node."""
        return self._labels(np.ones(len(self.rests), bool))

    def free_shifts(self, has_ridge: Mask) -> tuple[Mask, sparse.csr_array]:
        """The coefficients whose whole component has a ridge, and a basis of the unresisted shifts."""
        labels, size = self.components, len(has_ridge)
        groups = (labels[:-1, None] * self.width + np.arange(self.width)).ravel()
        groups = np.concatenate([groups, self.size + self.width + np.arange(size - self.size)])
        has_ridge = (np.bincount(groups, ~has_ridge) == 0)[groups]
        free = np.flatnonzero(~has_ridge & (groups // self.width != labels[-1]))
        kinds, columns = np.unique(groups[free], return_inverse=True)
        return has_ridge, sparse.csr_array((np.ones(len(free)), (free, columns)), (size, len(kinds)))

    def routed(self, residual: Floats, flows: Floats) -> Floats:
        """``flows`` plus those along a forest that cancel ``residual``, but for a free component's mean."""
        if not len(flows):
            return flows
        rows, labels = self.nodes(-residual), self.components
        rows[-1] = -rows[labels == labels[-1]].sum(axis=0)
        return Forest(self.block, self.n_nodes).route(rows, flows)[1]

    def fused(self, coefficients: Floats, chosen: Mask, masses: Floats) -> tuple[Floats, Partition]:
        """``U`` with the ends of the chosen edges made one, and the partition of its rows."""
        chosen, is_anchor = chosen | (self.radii == np.inf), self.block.edges[:, 1] == self.n_nodes - 1
        labels = self._labels(chosen & ~is_anchor)
        groups, weights = Partition((labels, None)), self.nodes(masses)
        means = groups.mean(self.nodes(coefficients), np.maximum(weights, 1e-30 * weights.max() or 1.0))
        means[labels[self.block.edges[chosen & is_anchor, 0]]] = self.rests[chosen & is_anchor]
        point = groups.expand(means)[:-1].reshape(self.shape)
        joins = [(block.lengths(point) == 0) & (block.radii > 0) for block in self.blocks]
        return point, partition_by_edges(self.shape, self.blocks, joins)
