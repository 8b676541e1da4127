"""Duals as the layers above the operator hold them: numpy arrays, or arrays that stay on a GPU."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from fusionkit._prox.block import Block
from fusionkit._prox.contraction import BlockContraction
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats, Ints


class ResidentDual(ABC):
    """One block's dual on a GPU. It keeps the block there too, so a warm start sends up no edge."""

    @abstractmethod
    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        """A copy on the host, with one row per edge."""

    @abstractmethod
    def extended(self, earlier: "Dual | None", reach: float) -> "ResidentDual":
        """``self + reach * (self - earlier)``, where None stands for zero."""

    @abstractmethod
    def stretched(self, block: Block, labels: Ints) -> "ResidentDual":
        """``stretch``, on the GPU."""

    @abstractmethod
    def contracted(self, block: Block, labels: Ints) -> tuple[Block, "Dual"]:
        """``contract``, for a lone block of rows."""


Dual = Floats | ResidentDual


def stretch(dual: Dual, block: Block, labels: Ints) -> Dual:
    """A start for ``block``. Between clusters a dual lies on its ball, so it moves out with the radius."""
    if isinstance(dual, ResidentDual):
        return dual.stretched(block, labels)
    return stretch_array(dual, block, labels)


def stretch_array(dual: Floats, block: Block, labels: Ints) -> Floats:
    """``stretch``, for arrays that all lie on one device."""
    lengths = block.dual_lengths(dual)
    apart = (labels[block.edges[:, 0]] != labels[block.edges[:, 1]]) & (lengths > 0)
    # After a long jump the old direction says little, and a far larger flow would be a bad start.
    apart &= block.radii < 8 * lengths
    return dual * (np.where(apart, block.radii, 1.0) / np.where(apart, lengths, 1.0))[:, None]


def contract(
    blocks: Sequence[Block], duals: Sequence[Dual], partition: Partition, shape: tuple[int, ...]
) -> tuple[tuple[Block, ...], tuple[Dual, ...]]:
    """The blocks on the clusters of ``partition``, and duals that carry the same flow between them."""
    labels = partition.labels[0]
    if len(blocks) == 1 and labels is not None and isinstance(duals[0], ResidentDual):
        block, dual = duals[0].contracted(blocks[0], labels)
        return (block,), (dual,)
    contractions = [BlockContraction.of(block, partition, shape) for block in blocks]
    restricted = (
        contraction.restrict(np.asarray(dual)) for contraction, dual in zip(contractions, duals, strict=True)
    )
    return tuple(contraction.coarse for contraction in contractions), tuple(restricted)
