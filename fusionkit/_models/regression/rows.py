"""The rows of a regression, with all that belongs to them, so that folds and copies keep it together."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fusionkit._graphs.space import first_copies
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Rows:
    """Numeric columns ``X``, and ``further`` ones: a model's groups, locations, covariates or factors."""

    X: Data
    further: pd.DataFrame | None
    #: On the link scale, with the log of any exposure.
    offset: Floats
    #: NaN for rows that are only to be predicted.
    y: Floats
    weights: Floats
    #: How many identical rows each one stands for. Its weight is the sum of theirs.
    copies: Floats
    #: Where each row stood among those given to ``fit``, or -1 for a new row.
    source: Ints
    #: Whether a weight counts repeats of its row, and is no precision.
    has_frequencies: bool
    #: Under Cox's model, the ``stratum`` and the ``time`` of each row. ``y`` is then 1 for an event.
    survival: pd.DataFrame | None

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.y)

    @property
    def names(self) -> list[str]:
        """The caller's names of the columns of ``X``, or else x0, x1 and so on."""
        names = self.X.names[1]
        return [f"x{k}" for k in range(self.X.shape[1])] if names is None else list(map(str, names))

    @property
    def index(self) -> pd.Index:
        """The caller's names of the rows, or their places among those given to ``fit``."""
        if self.X.is_pandas:
            return self.X.names[0]
        return pd.Index(np.where(self.source < 0, np.arange(len(self)), self.source))

    @property
    def counts(self) -> Floats:
        """The number of observations that each row stands for: its weight if that is a frequency."""
        return self.weights if self.has_frequencies else self.copies

    @property
    def n_observations(self) -> float:
        """The sum of the weights if they are frequencies, and else the number of rows as they were given."""
        return float(self.counts.sum())

    @property
    def masses(self) -> Floats | None:
        """The weights, scaled to sum to the number of observations, or None if all are 1."""
        return None if (self.weights == 1).all() else self.weights * self.n_observations / self.weights.sum()

    @property
    def strata(self) -> Ints:
        """The number of each row's stratum, from 0. Outside Cox's model all rows are in one."""
        return np.zeros(len(self), int) if self.survival is None else self.survival["stratum"].factorize()[0]

    def mean(self, columns: Floats) -> Floats:
        """Return the weighted mean over the rows of each of ``columns``."""
        return self.weights @ columns / self.weights.sum()

    def take(self, chosen: Ints | Mask) -> "Rows":
        """Return those of the ``chosen`` rows that have a positive weight."""
        places = np.arange(len(self))[chosen]
        places = places[self.weights[places] > 0]
        names = self.index[places] if self.X.is_pandas else None, self.X.names[1]
        # Arrays and frames have the same ``take``.
        parts = {
            name: part.take(places, axis=0) for name, part in vars(self).items() if hasattr(part, "take")
        }
        return replace(self, X=replace(self.X, values=self.X.values[places], names=names), **parts)

    def first_copies(self) -> Ints:
        """Return, for each row, the place of the first row that is the same in every respect."""
        # Under Efron's rule, two tied rows are not one row of twice the weight.
        if self.survival is not None or not pd.Index(self.y).has_duplicates:
            return np.arange(len(self))
        codes = [] if self.further is None else [column.factorize()[0] for _, column in self.further.items()]
        return first_copies(np.column_stack([self.y, self.offset, self.weights, *codes, self.X.values]))

    def merged(self) -> "Rows":
        """Return the distinct rows, each with the number of its copies and the sum of their weights."""
        firsts, copies = np.unique(self.first_copies(), return_counts=True)
        return replace(self.take(firsts), weights=self.weights[firsts] * copies, copies=1.0 * copies)
