"""What the encodings share."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import TableEstimator, read_rows, read_transformed
from fusionkit._utils.types import Floats, Mask, TableLike


class Encoding(ClassNamePrefixFeaturesOutMixin, TransformerMixin, TableEstimator, ABC):
    """A map of single rows, and its inverse."""

    #: Whether a row holds amounts of which only the shares matter.
    _takes_amounts: ClassVar[bool] = False
    _n_features_out: int

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which say whether the input may be negative."""
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = self._takes_amounts
        return tags

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Check ``X`` and the parameters against each other. ``y`` is ignored."""
        self._n_features_out = self._prepare(self._read_rows(X, reset=True))
        return self

    def transform(self, X: TableLike) -> Floats:
        """Return the code of each row of ``X``."""
        return self._encode(self._read_rows(X, reset=False))

    def inverse_transform(self, X: TableLike) -> Floats:
        """Return the rows that the codes ``X`` stand for, such as the centres of a clustering."""
        return self._decode(read_transformed(self, X))

    def _read_rows(self, X: TableLike, *, reset: bool) -> Data:
        """Return ``X`` as ``Data``, refusing negative values if it must hold amounts."""
        data = read_rows(self, X, reset=reset)
        if self._takes_amounts and len(negative := np.argwhere(data.values < 0)):
            raise ValueError(
                f"Negative values in data passed to {type(self).__name__}, first at "
                f"{data.cell(negative[0])}. It takes counts or shares."
            )
        return data

    @abstractmethod
    def _prepare(self, data: Data) -> int:
        """Set the fitted attributes, and return the length of a code."""

    @abstractmethod
    def _encode(self, data: Data) -> Floats:
        """Return the code of each row."""

    @abstractmethod
    def _decode(self, codes: Floats) -> Floats:
        """Return the row that each code stands for."""


def refuse_rows(data: Data, is_faulty: Mask | np.bool_, fault: str) -> None:
    """Raise a ``ValueError`` that names the rows marked by ``is_faulty`` and their ``fault``, if any."""
    if is_faulty.any():
        raise ValueError(
            f"X has {fault} in {data.slices(0, np.flatnonzero(is_faulty))}. Remove such rows first."
        )
