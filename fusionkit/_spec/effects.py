"""What is not to count in a cluster: covariates, and the level, scale and sign of each slice."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from fusionkit._utils.data import Data
from fusionkit._utils.types import Array, Floats, Ints, Vector


@dataclass(frozen=True, eq=False)
class Effects:
    """What was taken out of the data before it was clustered: the type of ``fit.effects``.

    For a table, on the scale of the loss's link, cell (i, j) is modelled as::

        levels[0][i] + levels[1][j] + (z_i - mean of z) @ coefficients[:, j]
            + scales[0][i] * signs[0][i] * scales[1][j] * signs[1][j] * U[i, j]

    where ``z_i`` holds the covariates of row i, and the penalty fuses ``U``. A tensor has a level, a scale
    and a sign along each mode. Give this object as ``effects=`` to take out exactly the same again.
    Under ``standardize=True``, the effects are those of the standardised data.

    Attributes
    ----------
    modes : tuple of int
        The modes whose slices have levels of their own: ``(1,)`` for the columns.
    levels, scales, signs : tuple of ndarray or Series
        For each mode, a value per slice. They are 0, 1 and 1 where nothing was taken out. Under a loss with a
        link, such as Poisson's, the scales are 1, since the loss ties the variance to the mean.
    coefficients : ndarray or DataFrame, or None
        A row for each covariate, and a column for each column of the data. A category has a row for each of
        its levels.

    Examples
    --------
    >>> import fusionkit as fk
    >>> X = [[1, 110], [1, 110], [3, 130], [3, 130]]
    >>> effects = fk.bicluster(X, (2, 1), effects="columns").effects
    >>> effects.levels[1].tolist(), effects.scales[1].tolist()
    ([2.0, 120.0], [1.0, 10.0])
    """

    modes: tuple[int, ...]
    levels: tuple[Vector, ...]
    scales: tuple[Vector, ...]
    signs: tuple[Vector, ...]
    coefficients: "Array | None" = None
    #: The centred covariates of each row, and their names.
    _design: Floats | None = field(default=None, repr=False)
    _names: Sequence[Hashable] = field(default=(), repr=False)
    #: The covariates of all of the caller's rows as they were read, by which those of new rows are coded.
    _covariates: Data | None = field(default=None, repr=False, kw_only=True)
    #: Whether they act on the scale of a link, as the loss's offset, and leave the data as it is.
    _in_loss: bool = field(default=False, repr=False)

    @classmethod
    def _none(cls, shape: Sequence[int]) -> "Effects":
        """Return the effects that take nothing out of an array of this ``shape``."""
        ones = tuple(map(np.ones, shape))
        return cls((), tuple(map(np.zeros, shape)), ones, ones)

    def _offset(self, *, skip: int | None = None) -> Floats:
        """Return the sum of the levels and the covariates' effects, but for mode ``skip``, to broadcast."""
        ndim = len(self.levels)
        parts = [along(self.levels[mode], mode, ndim) for mode in self.modes if mode != skip]
        if self._design is not None and skip != 0:
            parts.append(np.tensordot(self._design, np.asarray(self.coefficients), 1))
        return sum(parts, np.zeros((1,) * ndim))

    def _factor(self, *, skip: int | None = None) -> Floats:
        """Return the product of the scales and signs, but for those of mode ``skip``, to broadcast."""
        ndim = len(self.levels)
        factors = (scale * sign for scale, sign in zip(self.scales, self.signs, strict=True))
        parts = [
            along(factor, m, ndim) for m, factor in enumerate(factors) if m != skip and (factor != 1).any()
        ]
        return math.prod(parts, start=np.ones((1,) * ndim))

    def _take(self, mode: int, indices: Ints) -> "Effects":
        """Return the effects of some slices of ``mode``, as plain arrays."""
        levels, scales, signs = (
            tuple(np.asarray(vector)[indices if m == mode else ...] for m, vector in enumerate(vectors))
            for vectors in (self.levels, self.scales, self.signs)
        )
        part = replace(self, levels=levels, scales=scales, signs=signs)
        if self._design is None:
            return part
        if mode == 0:
            return replace(part, _design=self._design[indices])
        return replace(part, coefficients=np.asarray(self.coefficients).take(indices, mode))


EffectsLike: TypeAlias = Literal["auto", "none", "rows", "columns", "both"] | Sequence[int] | Effects


def along(vector: Floats, mode: int, ndim: int) -> Floats:
    """Return ``vector`` as an array of ``ndim`` modes that varies along ``mode`` alone."""
    return np.reshape(vector, [-1 if axis == mode else 1 for axis in range(ndim)])
