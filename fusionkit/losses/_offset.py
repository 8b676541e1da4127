"""A known term added to ``u``, such as the log of an exposure."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._base import Loss


@dataclass(frozen=True, eq=False)
class OffsetLoss(Loss):
    """An entrywise loss that accepts ``offset=``. Its methods receive ``u + offset`` as ``u``.

    Centroids and centres exclude the offset, and so are rates. Fitted values include it.

    Parameters
    ----------
    offset : array_like, optional
        On the link scale: a number, a vector with one value per row, or an array with the data's
        modes that broadcasts to its shape.
    """

    offset: ArrayLike | None = field(default=None, kw_only=True, repr=False)
    #: The index of an offset given as a pandas object, by which a regression matches it to its rows.
    _index: ClassVar[Any] = None

    def __post_init__(self) -> None:
        """Keep any ``offset`` as a checked array of floats, and remember its pandas index."""
        if self.offset is not None:
            cells = np.atleast_1d(self.offset) if np.ndim(self.offset) == 0 else self.offset
            ndim = 1 if np.ndim(cells) == 1 else None
            data = read_data(cells, name="offset", ndim=ndim, allow_missing=False)
            vars(self).update(offset=data.values, _index=data.pandas_index())

    def take(self, axis: int, indices: Ints) -> Self:
        """Return the loss for ``np.take(x, indices, axis)``, with the offsets of those slices."""
        if self.offset is None or axis >= np.ndim(self.offset) or np.shape(self.offset)[axis] == 1:
            return self
        return replace(self, offset=np.take(self.offset, indices, axis))


def cell_offsets(loss: Loss, shape: tuple[int, ...]) -> Floats | None:
    """Return the offset of every cell of an array of this shape, or None if the loss has none."""
    if not isinstance(loss, OffsetLoss) or loss.offset is None:
        return None
    given = np.asarray(loss.offset)
    offset = given.reshape(-1, *[1] * (len(shape) - 1)) if given.ndim == 1 else given
    if offset.ndim != len(shape) or any(a not in (1, b) for a, b in zip(offset.shape, shape, strict=True)):
        raise ValueError(
            f"offset has shape {given.shape}, and the data {shape}. Give one value per row, or an "
            "array with the data's modes that broadcasts to its shape."
        )
    return np.broadcast_to(offset, shape)
