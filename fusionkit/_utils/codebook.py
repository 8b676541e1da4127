"""How a table of mixed columns is coded as numbers, and the way back.

Squared error on the codes gives each column a proper scoring rule of its own: the Brier score for a
boolean or a category, and the ranked probability score for an ordered one.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from fusionkit._utils.types import Floats, Ints

Kind: TypeAlias = Literal["number", "boolean", "category", "ordered"]


@dataclass(frozen=True)
class Column:
    """One of the caller's columns. A category has a level or more, and an ordered one two or more."""

    name: Hashable
    kind: Kind
    levels: tuple[Hashable, ...] = ()

    @property
    def conditions(self) -> tuple[str, ...]:
        """Return what each coded column tests for, as in ``=red`` or ``>=medium``; "" for a number."""
        if self.kind == "ordered":
            return tuple(f">={level}" for level in self.levels[1:])
        return tuple(f"={level}" for level in self.levels) or ("",)

    def encode(self, cells: Floats) -> Floats:
        """Return this column's coded columns, from its numbers or its positions among the levels."""
        cells, positions = cells[:, None], np.arange(len(self.levels))
        if not self.levels:
            return cells
        return np.where(
            np.isnan(cells), np.nan, cells >= positions[1:] if self.kind == "ordered" else cells == positions
        )

    def shares(self, coded: Floats) -> Floats:
        """Return the share of each level, from means of the coded columns. A number stays as it is."""
        if self.kind == "ordered":
            coded = -np.diff(coded, axis=1, prepend=1.0, append=0.0)
        return coded if self.kind == "number" else np.abs(coded.clip(0, 1).round(14))  # less round-off

    def decode(self, coded: Floats) -> Floats:
        """Return each row's number, or the position of its likeliest level: the inverse of ``encode``."""
        shares = self.shares(coded)
        return np.where(np.isnan(coded[:, 0]), np.nan, shares.argmax(axis=1)) if self.levels else shares[:, 0]


@dataclass(frozen=True)
class Codebook:
    """The caller's columns, whose coded columns lie side by side in the same order."""

    columns: tuple[Column, ...]

    @cached_property
    def sources(self) -> Ints:
        """Return, for each coded column, the position of the caller's column that it comes from."""
        return np.repeat(np.arange(len(self.columns)), [len(column.conditions) for column in self.columns])

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Return the names of the caller's columns, or their positions if they have none."""
        return tuple(column.name for column in self.columns)

    @property
    def coded_names(self) -> list[Hashable]:
        """Return a name for each coded column, such as ``colour=red`` or ``size>=medium``."""
        return [
            f"{column.name}{condition}" if condition else column.name
            for column in self.columns
            for condition in column.conditions
        ]

    @property
    def share_names(self) -> list[Hashable]:
        """Return a name for each column of :meth:`shares`, such as ``size=medium``."""
        return [
            column.name if level is None else f"{column.name}={level}"
            for column in self.columns
            for level in column.levels or (None,)
        ]

    def shares(self, coded: Floats) -> Floats:
        """Return coded means as a column for each number or boolean and for the share of each level."""
        return np.hstack([column.shares(block) for column, block in self._parts(coded)])

    def decode(self, coded: Floats) -> Floats:
        """Return a coded table in the caller's columns, with the position of each likeliest level."""
        return np.column_stack([column.decode(block) for column, block in self._parts(coded)])

    def _parts(self, coded: Floats) -> Iterator[tuple[Column, Floats]]:
        """Yield each of the caller's columns with its block of the coded table."""
        ends = np.flatnonzero(np.diff(self.sources)) + 1
        return zip(self.columns, np.split(coded, ends, axis=1), strict=True)
