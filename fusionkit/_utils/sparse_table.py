"""A large sparse matrix that stands in for its dense copy, and the reading of large tables in slabs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats

#: A table of more cells is large. A slab has about this many.
LARGE_CELLS = 1 << 22
#: With so few rows or columns, a dense table is no larger than its principal components and graph.
_SHORT_SIDE = 100
#: Within this factor of 1, no sum of the cells' squares leaves the range of a float.
_SAFE_RANGE = 1e100


@dataclass(frozen=True, eq=False)
class SparseTable(NDArrayOperatorsMixin):
    """A matrix of finite floats: the sparse ``cells``, with each of ``steps`` applied in turn.

    Taking rows or columns, transposing, and shifting, scaling or rounding the cells give another such table,
    and a product with a matrix is taken by ``slabs``. Any other use makes the dense array and acts on that.
    """

    cells: sparse.sparray
    #: Elementwise functions with their further arguments, which are numbers, single rows or single columns.
    steps: tuple[tuple[Callable[..., Floats], tuple[Any, ...]], ...] = ()

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.cells.shape

    @property
    def size(self) -> int:
        """The number of cells, zeros included."""
        return math.prod(self.shape)

    def __len__(self) -> int:
        """Return the number of rows."""
        return self.shape[0]

    @property
    def T(self) -> "SparseTable":
        """The transposed table."""
        return self._moved(self.cells.T, np.transpose)

    def take(self, which: Any, axis: int) -> "SparseTable":
        """Return the table of the rows, or for ``axis`` 1 the columns, that ``which`` selects."""
        key = np.s_[:, which] if axis else np.s_[which, :]
        return self._moved(self.cells[key], lambda line: line[key] if line.shape[axis] > 1 else line)

    def __getitem__(self, key: Any) -> Any:
        """Return a selection of rows, or ``[..., columns]``, by ``take``. Other keys index a dense copy."""
        axis, which = (1, key[1]) if isinstance(key, tuple) and key[0] is ... else (0, key)
        is_selection = isinstance(which, slice) or getattr(which, "ndim", 0) == 1
        return self.take(which, axis) if is_selection else np.asarray(self)[key]

    def round(self, decimals: int) -> "SparseTable":
        """Return the table with its cells rounded."""
        return self._then(np.round, decimals)

    def clip(self, low: float, high: float, out: object = None) -> "SparseTable":
        """Return the table with its cells clipped. Nothing is changed in place."""
        return self._then(np.clip, low, high)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Return the result of a NumPy ufunc, without a dense copy of the table where that can be avoided.

        ``isnan`` is False everywhere. With a smaller second operand, a matrix product is computed some rows
        at a time, and subtracting, multiplying or dividing gives a table that does so when it is read.
        """
        if ufunc is np.isnan:
            return np.zeros(self.shape, bool)
        if inputs[0] is self and method == "__call__" and np.size(inputs[-1]) < self.size:
            if ufunc is np.matmul:
                return by_slabs(lambda rows: rows @ inputs[1], self)
            if ufunc in (np.subtract, np.multiply, np.divide):
                return self._then(ufunc, np.atleast_2d(inputs[1]))
        if options.get("out", [None])[0] is self:  # as in ``table += 1``, which then rebinds the name
            del options["out"]
        return getattr(ufunc, method)(
            *(np.asarray(x) if isinstance(x, SparseTable) else x for x in inputs), **options
        )

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        """Return the dense array."""
        dense = self.cells.toarray(order="C")
        for function, arguments in self.steps:
            function(dense, *arguments, out=dense)
        return dense

    def __getattr__(self, name: str) -> Any:
        """Return any other public attribute of a NumPy array, taken from a dense copy of the table."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def _then(self, function: Callable[..., Floats], *arguments: Any) -> "SparseTable":
        """Return a table that also applies ``function(cells, *arguments)`` whenever its cells are read."""
        return replace(self, steps=(*self.steps, (function, arguments)))

    def _moved(self, cells: sparse.sparray, move: Callable[[Floats], Floats]) -> "SparseTable":
        """Return the table of ``cells``, with ``move`` applied to the arrays that the steps hold."""
        steps = (
            (function, tuple(move(x) if np.ndim(x) else x for x in rest)) for function, rest in self.steps
        )
        return SparseTable(cells, tuple(steps))


def as_sparse_table(X: Any) -> SparseTable | None:
    """Return a private copy of a large SciPy matrix of ordinary numbers, or None for any other input."""
    if not sparse.issparse(X) or X.ndim != 2 or X.dtype.kind not in "biuf":
        return None
    if (side := min(X.shape)) <= _SHORT_SIDE or math.prod(X.shape) <= LARGE_CELLS:
        return None
    # The decomposition needs about four such matrices.
    require_memory(
        32 * side**2, f"Finding the principal components of shape {X.shape}", "Select columns first."
    )
    cells = sparse.csc_array(X, copy=True)
    cells.sum_duplicates()  # in the caller's type, as for the dense copy: True and True make True
    cells = cells.astype(float, copy=False)
    return SparseTable(cells) if 1 / _SAFE_RANGE < abs(cells).max() < _SAFE_RANGE else None


def slabs(table: Floats, axis: int = 0) -> Iterator[Floats]:
    """Yield dense runs of rows, or for ``axis`` 1 of columns, of a table. A dense table comes whole."""
    if not isinstance(table, SparseTable):
        yield table
        return
    table, n = replace(table, cells=table.cells.asformat("csc" if axis else "csr")), table.shape[axis]
    for start in range(0, n, step := 1 + LARGE_CELLS * n // table.size):
        yield np.asarray(table.take(slice(start, start + step), axis))


def by_slabs(function: Callable[[Floats], Floats], table: Floats, axis: int = 0) -> Floats:
    """Return ``function(table)``, computed on a few dense rows, or for ``axis`` 1 columns, at a time.

    ``function`` must give one entry for each row or column.
    """
    return np.concatenate(list(map(function, slabs(table, axis))))


def row_norms(table: Floats) -> Floats:
    """Return the Euclidean length of each row."""
    return by_slabs(lambda rows: np.linalg.norm(rows, axis=1), table)


def thinned(table: Floats) -> Floats:
    """Return a table as a dense array: whole, or as evenly spaced rows of about ``LARGE_CELLS`` cells."""
    return np.asarray(table[:: 1 + table.size // LARGE_CELLS])
