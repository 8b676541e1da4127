"""Duals as the layers above the operator hold them, and how one is turned into a start at another gamma."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from fusionkit._prox.block import Block
from fusionkit._utils.compilation import vector_kernel
from fusionkit._utils.types import Floats, Ints


class ResidentDual(ABC):
    """One block's dual on another device. It keeps the block there too, so a warm start sends no edge."""

    @abstractmethod
    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        """Return a copy on the host, with one row per edge."""

    @abstractmethod
    def extended(self, earlier: "Dual | None", reach: float) -> "ResidentDual":
        """Return ``self + reach * (self - earlier)``, where None stands for zero."""

    @abstractmethod
    def contracted(self, block: Block, labels: Ints) -> tuple[Block, "Dual"]:
        """Return ``block`` between the clusters of rows, and the dual that carries the same flow there."""


Dual = Floats | ResidentDual


def as_arrays(duals: Sequence[Dual]) -> tuple[Floats, ...]:
    """Return the duals as plain arrays, fetching any that stayed on another device."""
    return tuple(np.asarray(dual) if isinstance(dual, ResidentDual) else dual for dual in duals)


def extend(earlier: Dual | None, later: Dual, reach: float) -> Dual:
    """Return ``later + reach * (later - earlier)``, where None stands for zero."""
    if isinstance(later, ResidentDual):
        return later.extended(earlier, reach)
    return (1 + reach) * later if earlier is None else _extend(np.asarray(earlier), later, reach)


@vector_kernel
def _extend(earlier: Floats, later: Floats, reach: float) -> Floats:
    """Return ``later + reach * (later - earlier)`` in one pass, since duals are the largest arrays."""
    return later + reach * (later - earlier)
