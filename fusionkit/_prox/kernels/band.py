"""Gaussian elimination with row exchanges on a band. LAPACK's spends most of a narrow one on calls of BLAS.

The entry (i, j) is at ``[i, band + j - i]``. The table of factors has ``band`` more rows, and as many more
columns for what exchanges bring. ``fixed`` is as long as a narrow band, whose loops then unroll.
"""

import numpy as np

from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints


@kernel
def eliminate(
    entries: Floats, diagonal: Floats, table: Floats, pivots: Ints, scales: Floats, fixed: tuple[int, ...]
) -> bool:
    """Factor ``entries`` plus ``diagonal`` into ``table``, and return whether the matrix is regular.

    A row with a diagonal above one is scaled down, or it would be a pivot for its small entries. The
    diagonal of the table is left inverted.
    """
    band = len(fixed) or table.shape[1] // 3
    flat, stride = table.reshape(-1), 3 * band
    for k in range(-band, len(pivots)):
        new, start = np.uint64(k + band), (k + band) * (stride + 1)
        for j in range(stride + 1):
            flat[np.uint64(start + j)] = 0.0
        if k + band < len(pivots):
            middle = entries[new, band] + diagonal[new]
            scale = 1 / max(abs(middle), 1.0)
            for j in range(2 * band + 1):
                flat[np.uint64(start + j)] = scale * entries[new, np.uint64(j)]
            flat[np.uint64(start + band)] = scale * middle
            scales[new] = scale
        if k < 0:
            continue
        corner = k * (stride + 1) + band
        pivot, largest = 0, abs(flat[np.uint64(corner)])
        for i in range(1, band + 1):
            size = abs(flat[np.uint64(corner + i * stride)])
            if size > largest:
                pivot, largest = i, size
        if not largest > 0:
            return False
        pivots[k] = pivot
        if pivot:
            for j in range(2 * band + 1):
                upper, lower = np.uint64(corner + j), np.uint64(corner + pivot * stride + j)
                flat[upper], flat[lower] = flat[lower], flat[upper]
        inverse = 1 / flat[np.uint64(corner)]
        flat[np.uint64(corner)] = inverse
        for i in range(1, band + 1):
            start = corner + i * stride
            share = flat[np.uint64(start)] * inverse
            flat[np.uint64(start)] = share
            if share != 0:
                for j in range(1, 2 * band + 1):
                    flat[np.uint64(start + j)] -= share * flat[np.uint64(corner + j)]
    return True


@kernel
def substitute(table: Floats, pivots: Ints, right: Floats, fixed: tuple[int, ...]) -> None:
    """Overwrite ``right`` with the solution of the system that ``eliminate`` factored.

    ``right`` has been scaled as the rows were, and ends in ``2 * band`` zeros.
    """
    band = len(fixed) or table.shape[1] // 3
    flat, stride = table.reshape(-1), 3 * band
    for k in range(len(pivots)):
        corner, other = k * (stride + 1) + band, np.uint64(k + pivots[k])
        value = right[other]
        right[other] = right[np.uint64(k)]
        right[np.uint64(k)] = value
        for i in range(1, band + 1):
            right[np.uint64(k + i)] -= flat[np.uint64(corner + i * stride)] * value
    for k in range(len(pivots) - 1, -1, -1):
        corner, value = k * (stride + 1) + band, right[np.uint64(k)]
        for j in range(2 * band, 0, -1):
            value -= flat[np.uint64(corner + j)] * right[np.uint64(k + j)]
        right[np.uint64(k)] = value * flat[np.uint64(corner)]
