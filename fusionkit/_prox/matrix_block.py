"""A sum of norms of any differences, which a sparse matrix takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fusionkit._prox.block import ENTRY_ROUNDING, Block
from fusionkit._prox.linalg.solvers import dot
from fusionkit._utils.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class MatrixBlock(Block):
    """The penalty ``sum_e radii[e] * ||(matrix @ U - offsets)[e]||``.

    The matrix has a column for each row of ``U``, or for each entry. A difference that vanishes joins no two
    slices, so every edge is a loop and no cluster ever forms. One within rounding of zero counts as zero:
    radii grow as a power of the distance between knots, and would make much of that rounding.
    """

    matrix: sparse.csr_array = field(kw_only=True)
    offsets: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, matrix: sparse.csr_array, norm: float = 2.0, offsets: Floats | None = None) -> "MatrixBlock":
        """Return the penalty ``sum_e ||(matrix @ U - offsets)[e]||``, with the rows' scales as radii."""
        # Powers of two, so that no entry is rounded.
        sizes = np.ldexp(1.0, np.frexp(abs(matrix).max(axis=1).toarray().ravel())[1] - 1)
        matrix = sparse.csr_array(sparse.diags_array(1 / sizes) @ matrix)
        matrix.sort_indices()  # or SciPy does so later, in place, under those who hold views of the entries
        offsets = None if offsets is None else offsets / sizes[:, None]
        return cls(0, np.zeros((len(sizes), 2), np.int32), sizes, norm, matrix=matrix, offsets=offsets)

    def in_units(self, radii: Floats, origin: Floats, length: float) -> "MatrixBlock":
        """Return the same differences with other radii, for the array ``(U - origin) / length``."""
        return replace(self, radii=radii, offsets=None if self.offsets is None else self.offsets / length)

    def only(self, chosen: Ints) -> "MatrixBlock":
        """Return the same penalty on the chosen rows of the matrix alone."""
        offsets = None if self.offsets is None else self.offsets[chosen]
        edges, radii, matrix = self.edges[chosen], self.radii[chosen], self.matrix[chosen]
        return replace(self, edges=edges, radii=radii, matrix=matrix, offsets=offsets)

    @cached_property
    def sizes(self) -> Floats:
        """The sum of the absolute values in each row of the matrix, as a column."""
        return abs(self.matrix).sum(axis=1)[:, None]

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        """The transpose of the matrix."""
        return self.matrix.T

    @property
    def ignores_shifts(self) -> bool:
        """Whether adding a constant to every row of ``U`` leaves the penalty as it is."""
        return self.offsets is None and not self.lengths(np.ones((self.matrix.shape[1], 1))).any()

    def width(self, shape: tuple[int, ...]) -> int:
        """Return the number of entries in one difference of an array of ``shape``."""
        return int(np.prod(shape)) // self.matrix.shape[1]

    def rows(self, array: Floats, *, linear: bool = False) -> Floats:
        """Return ``array`` with one row for each column of the matrix."""
        return array.reshape(self.matrix.shape[1], -1)

    def differences(self, array: Floats, *, linear: bool = False) -> Floats:
        """Return ``matrix @ array - offsets``, or with ``linear`` the product alone."""
        products = self.matrix @ self.rows(array)
        return products if linear or self.offsets is None else products - self.offsets

    def flow(self, dual: Floats, shape: tuple[int, ...]) -> Floats:
        """Return ``matrix' @ dual``, as an array of ``shape``."""
        return (self._transposed @ dual).reshape(shape)

    def fine_differences(self, array: Floats) -> Floats:
        """Return the differences, computed in extended precision where there is one.

        A huge dual magnifies their rounding.
        """
        return self.differences(array.astype(np.longdouble)).astype(float)

    def _cleared(self, differences: Floats, array: Floats) -> Floats:
        """Return the ``differences`` of ``array``, with those within rounding of zero set to zero."""
        blur = ENTRY_ROUNDING * self.sizes * np.abs(self.rows(array)).max(axis=0)
        return np.where(np.abs(differences) <= blur, 0.0, differences)

    def lengths(self, array: Floats, skipped: Mask | None = None) -> Floats:
        """Return the norm of each difference, in which entries within rounding of zero count as zero."""
        return np.linalg.norm(self._cleared(self.fine_differences(array), array), self.norm, axis=1)

    def slack(self, array: Floats, dual: Floats, penalties: Floats) -> float:
        """Return ``sum_e (penalties[e] - <dual[e], d_e>)``, this penalty's part of the duality gap."""
        clear = self._cleared(differences := self.fine_differences(array), array)
        # What was cleared is charged, so that the objective less the gap is still the dual's value or less.
        return max(float(penalties.sum()) - dot(dual, clear), 0.0) + abs(dot(dual, differences - clear))
