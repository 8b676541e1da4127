"""The selector of a regression, which scores each cut of one tree by the refit on its clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Trees
from fusionkit.selection._selector import Selector, simplest_near_best


@dataclass(frozen=True, kw_only=True)
class ByRefits(Selector):
    """Chooses the number of clusters whose refit has the least score, by a criterion or over folds."""

    _name: str  # type: ignore[misc]
    _score_name: str  # type: ignore[misc]
    #: Gives the score of the cut into so many clusters: one value, or one for each fold.
    score: Callable[[int], Sequence[float]]
    #: Whether the nodes have rows of their own, so that any number of clusters may be right.
    offers_every_count: bool

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> Floats:
        """Return the scores of the cuts into ``counts`` clusters, with a row for each fold."""
        return np.transpose([self.score(count) for count in counts.ravel()])

    def _counts(self, spec: ModelSpec, trees: Trees, mode: int, options: Options) -> Sequence[int]:
        """Return the numbers of clusters to score, from the most to the fewest.

        They are the ten fewest, those that exceed the fewest by a square number, and all between the two
        neighbours of the square that scores best.
        """
        every = np.array(super()._counts(spec, trees, mode, options))
        if self.offers_every_count:
            every = np.array(trees[mode].counts(len(spec.values))[::-1])
        is_square = np.sqrt(extra := every - every[-1]) % 1 == 0
        is_square[0] = True
        best = simplest_near_best(self._scores(spec, trees, every[is_square], options)).best
        return list(every[is_square | np.isin(np.cumsum(is_square), (best, best + 1)) | (extra < 10)])
