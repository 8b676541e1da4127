"""Choose by the caller's own function of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut, Trees, solved_cut
from fusionkit.selection._selector import Selector, Verdict


@dataclass(frozen=True, kw_only=True)
class ByFunction(Selector):
    """The selector that maximises the caller's function of a fit. Each candidate is solved in full."""

    function: Callable[[Any], object]
    #: Makes what the function takes. Results lie above this layer, so ``_api`` supplies it.
    as_fit: Callable[[Cut], object] = lambda cut: cut

    _name, _score_name = "function", "score"
    _higher_is_better = True

    @property
    def name(self) -> str:
        """What messages call the function."""
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> list[list[float]]:
        """Return one row, with the function's value for the solved cut at each row of ``counts``."""
        return [[self._score(spec, solved_cut(spec, trees, row)) for row in counts]]

    def _pick(self, scores: Floats, counts: Ints) -> Verdict:
        """Return the choice of the highest score, and of equal ones the coarsest cut."""
        if np.isnan(scores).all():
            raise ValueError(f"The function {self.name} given as select scored none of {len(counts)} fits.")
        return Verdict(scores[0], None, len(counts) - 1 - int(np.nanargmax(scores[0, ::-1])))

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        """Return the function's value for the fit of a solved ``cut``, or NaN if it refuses one cluster."""
        try:
            score = self.function(self.as_fit(cut))
        except ValueError:
            # Silhouettes and their like refuse a single cluster.
            if 1 in cut.partition.counts:
                return np.nan
            raise
        if not isinstance(score, Real | np.bool_):
            raise TypeError(
                f"The function {self.name} given as select must return a number, not {type(score).__name__}."
            )
        return float(score)
