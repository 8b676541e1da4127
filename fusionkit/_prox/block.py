"""One sum of norms of differences along one mode of an array."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fusionkit._prox.kernels.balls import project_rows
from fusionkit._prox.kernels.components import average_entries
from fusionkit._prox.kernels.edges import add_flow, edge_lengths, edge_slack, scale_into_balls
from fusionkit._utils.compilation import fixed_width
from fusionkit._utils.sparse_table import SparseTable
from fusionkit._utils.types import Floats, Ints, Mask

#: A difference below this share of the entries that it is taken from is rounding.
ENTRY_ROUNDING = 2 * np.finfo(np.float64).eps


def packed(array: ArrayLike, dtype: DTypeLike | None = None) -> Floats:
    """Return ``array`` as a writable one in C order, since each other kind compiles every kernel again."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.writeable else array.copy()


def unfold(array: Floats, mode: int) -> Floats:
    """Return the matrix whose rows are the flattened slices along ``mode``, as a view where possible."""
    if isinstance(array, SparseTable):
        return array.T if mode else array
    slices = np.moveaxis(array, mode, 0) if mode > 1 else array.swapaxes(0, mode)
    if not isinstance(array, np.ndarray):  # it is on a GPU
        return np.ascontiguousarray(slices, like=array).reshape(array.shape[mode], -1)
    return packed(slices).reshape(array.shape[mode], -1)


def fold(rows: Floats, mode: int, shape: tuple[int, ...]) -> Floats:
    """Return the array of ``shape`` whose slices along ``mode`` are ``rows``, as a view."""
    slices = rows.reshape(shape[mode], *shape[:mode], *shape[mode + 1 :])
    return np.moveaxis(slices, 0, mode) if mode > 1 else slices.swapaxes(0, mode)


@dataclass(frozen=True, eq=False)
class Block:
    """The penalty ``sum_e radii[e] * ||scale * (slice i - slice j)||`` over edges e = (i, j).

    Nodes beyond the array's own slices are ``anchors``: slices held at a constant. ``scale`` has one
    factor per entry of a slice, and stands for the sizes of clusters merged in the other modes.
    """

    mode: int
    edges: Ints
    radii: Floats
    norm: float = 2.0
    anchors: Floats | None = None
    scale: Floats | None = None
    #: Set by ``times``: a factor, and the radii that it multiplied, which a GPU may hold already.
    multiple: tuple[float, Floats] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        """Convert the arrays to the types that the kernels take, and check that each edge has a radius."""
        object.__setattr__(self, "edges", packed(self.edges, np.int32).reshape(-1, 2))
        object.__setattr__(self, "radii", packed(self.radii, float))
        object.__setattr__(self, "norm", float(self.norm))
        if self.radii.shape != (len(self.edges),):
            raise ValueError(f"A block of {len(self.edges)} edges got radii of shape {self.radii.shape}.")

    @classmethod
    def anchored(cls, mode: int, centres: Floats, radii: Floats, norm: float = 2.0) -> "Block":
        """Return the block of the penalty ``sum_l radii[l] * ||slice l - centres[l]||``."""
        nodes = np.arange(len(centres))
        return cls(mode, np.column_stack([nodes, nodes + len(nodes)]), radii, norm, np.array(centres, float))

    def with_radii(self, radii: Floats) -> Self:
        """Return the block of the same edges with other radii."""
        return replace(self, radii=radii)

    def times(self, factor: float) -> "Block":
        """Return the block of the same edges with radii that are ``factor`` times as large."""
        block = self.with_radii(factor * self.radii)
        object.__setattr__(block, "multiple", (factor, self.radii))
        return block

    def in_units(self, radii: Floats, origin: Floats, length: float) -> "Block":
        """Return the block of the same edges with other radii, for the array ``(U - origin) / length``."""
        anchors = None if self.anchors is None else (self.anchors - origin.item()) / length
        return replace(self, radii=radii, anchors=anchors)

    def only(self, chosen: Ints) -> "Block":
        """Return the same penalty on the chosen edges alone."""
        return replace(self, edges=self.edges.take(chosen, axis=0), radii=self.radii[chosen])

    @property
    def dual_norm(self) -> float:
        """The norm that bounds each row of the dual: infinity, 2 or 1, for the norms 1, 2 and infinity."""
        return {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}[self.norm]

    def n_nodes(self, shape: tuple[int, ...]) -> int:
        """Return the number of slices of an array of ``shape`` along the block's mode, plus its anchors."""
        return shape[self.mode] + (0 if self.anchors is None else len(self.anchors))

    def width(self, shape: tuple[int, ...]) -> int:
        """Return the number of entries in one slice of an array of ``shape``."""
        return math.prod(shape) // shape[self.mode]

    def rows(self, array: Floats, *, linear: bool = False) -> Floats:
        """Return a matrix with one row for each slice of ``array`` and each anchor, times the scale.

        With ``linear`` the anchors are zero, as suits a direction.
        """
        rows = unfold(array, self.mode)
        if self.anchors is not None:
            held = np.zeros((len(self.anchors), rows.shape[1]), rows.dtype, like=rows)
            if not linear:
                held += self.anchors[:, None]
            rows = np.vstack([rows, held])
        return rows if self.scale is None else rows * self.scale.astype(rows.dtype, copy=False)

    def from_rows(self, rows: Floats, shape: tuple[int, ...]) -> Floats:
        """Return the adjoint of ``rows``: the slices' rows, times the scale, as an array of ``shape``."""
        rows = rows[: shape[self.mode]]
        if self.scale is not None:
            rows = rows * self.scale.astype(rows.dtype, copy=False)
        return fold(rows, self.mode, shape)

    def differences(self, array: Floats, *, linear: bool = False) -> Floats:
        """Return ``D array``: the difference of the two ends of each edge, one to a row."""
        rows = self.rows(array, linear=linear)
        return np.take(rows, self.edges[:, 0], axis=0) - np.take(rows, self.edges[:, 1], axis=0)

    def flow(self, dual: Floats, shape: tuple[int, ...]) -> Floats:
        """Return ``D' dual``, the net flow out of each slice, as an array of ``shape``."""
        out = np.zeros((self.n_nodes(shape), dual.shape[1]))
        add_flow(dual, self.edges, out, fixed_width(out))
        return self.from_rows(out, shape)

    def lengths(self, array: Floats, skipped: Mask | None = None) -> Floats:
        """Return the norm of the difference along each edge. One that is ``skipped`` may be given zero."""
        rows, out = self.rows(np.asarray(array, float)), np.empty(len(self.edges))
        edge_lengths(rows, self.edges, self.norm, skipped, out, fixed_width(rows))
        return out

    def penalty(self, array: Floats) -> float:
        """Return the penalty's value at ``array``. A fused edge costs 0, even at an infinite radius."""
        lengths = self.lengths(array)
        apart = lengths != 0
        return float(self.radii[apart] @ lengths[apart])

    def slack(self, array: Floats, dual: Floats, penalties: Floats) -> float:
        """Return ``sum_e (penalties[e] - <dual[e], d_e>)``, the block's share of the duality gap.

        ``d_e`` are the differences of ``array``, and ``penalties`` their lengths times the radii.
        """
        return float(edge_slack(self.rows(array), self.edges, dual, penalties, fixed_width(dual)))

    def dual_lengths(self, dual: Floats) -> Floats:
        """Return the dual norm of each row of ``dual``."""
        if self.norm == 2:
            return np.sqrt(np.einsum("ek,ek->e", dual, dual))
        return np.linalg.norm(dual, self.dual_norm, axis=1)

    def feasible(self, dual: Floats, width: int) -> tuple[Floats, Floats]:
        """Return the first ``width`` columns of ``dual``, with each row scaled into its ball, as doubles.

        The second array has the dual norm that each row had before.
        """
        out, lengths = np.empty((len(dual), width)), np.empty(len(dual))
        fixed = fixed_width(dual) if dual.shape == out.shape else ()
        scale_into_balls(np.ascontiguousarray(dual), self.radii, self.dual_norm, out, lengths, fixed)
        return out, lengths

    def projected(self, dual: Floats) -> Floats:
        """Return a copy of ``dual`` in which each row is the nearest point of its ball."""
        if self.norm == 2:
            return self.feasible(dual, dual.shape[1])[0]
        project_rows(copy := np.array(dual, np.float64, order="C"), self.radii, self.norm)
        return copy

    def with_entries_fused(self, rows: Floats, weights: Floats, dual: Floats, bounds: Floats) -> Floats:
        """Return ``rows`` with each column averaged over the components of its fused edges.

        An edge is fused in a column if that entry of its dual is smaller than the edge's bound.
        """
        rows = rows.copy()
        average_entries(rows, weights, self.edges, dual, bounds)
        return rows

    def degrees(self, shape: tuple[int, ...], weights: Floats | None = None) -> Floats:
        """Return the number of edges at each node, or the sum of their ``weights``."""
        return np.add(*(np.bincount(ends, weights, self.n_nodes(shape)) for ends in self.edges.T))

    def softness(self, weights: Floats, shape: tuple[int, ...]) -> Floats:
        """Return ``scale^2 / weights`` for each node and entry, which is how far a unit of flow moves it.

        It has one column if the entries of each slice agree, and is zero at anchors.
        """
        if self.scale is None and weights.size == weights.shape[self.mode]:
            softness = 1 / weights.reshape(-1, 1)
        else:
            softness = unfold(np.broadcast_to(1 / weights, shape), self.mode)
            if self.scale is not None:
                softness = softness * self.scale**2
            largest = softness.max(axis=1, keepdims=True)
            if np.all(softness >= 0.999 * largest):
                softness = largest
        nodes = np.zeros((self.n_nodes(shape), softness.shape[1]), like=softness)
        nodes[: shape[self.mode]] = softness
        return nodes


def dual_size(blocks: Sequence[Block], shape: tuple[int, ...]) -> int:
    """Return the number of dual variables: edges times the length of a slice, summed over the blocks."""
    return sum(len(block.edges) * block.width(shape) for block in blocks)
