"""The regressions' selectors, which score each cut of the tree by the refit on its clusters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusionkit._models.regression.formulation import Formulation
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut, Trees, rough_cut
from fusionkit.selection._selector import Selector, simplest_near_best


@dataclass(frozen=True, kw_only=True)
class RefitSelector(Selector):
    """The least score wins. A refit with a coefficient for every second observation is not scored."""

    formulation: Formulation
    _scored: dict[int, float] = field(default_factory=dict)

    def _refit_score(self, cut: Cut, averages: Floats) -> float:
        raise NotImplementedError

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        return super()._choose(spec, self._trees(options), options)

    def _trees(self, options: Options) -> Trees:
        """A unit, column or level has rows of its own, so one that stands alone is no outlier."""
        least_size = options.min_cluster_size or (None if self.formulation.fuses_rows else 1)
        return {0: self.formulation.spec.trees[0].with_least_size(least_size)}

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> list[list[float]]:
        return [[self._score_once(_least_shrunk(spec, trees, row)) for row in counts]]

    def _score_once(self, cut: Cut) -> float:
        averages, formulation = cut.average_centroids(), self.formulation
        # With too few observations left over, a fit close to the data would pass for a small dispersion.
        if formulation.n_coefficients(averages) > formulation.dispersion.n_observations / 2 + 1:
            return math.inf
        if len(averages) not in self._scored:
            self._scored[len(averages)] = self._refit_score(cut, averages)
        return self._scored[len(averages)]

    def _counts(self, spec: ModelSpec, trees: Trees, mode: int, options: Options) -> Sequence[int]:
        """The usual counts for rows. Of units, columns or levels, any number of clusters may be right.

        To save refits, larger counts are scored only at the square numbers, and in full about the best one.
        """
        usual = super()._counts(spec, trees, mode, options)
        if self.formulation.fuses_rows:
            return usual
        every = np.array(trees[mode].counts(len(spec.values))[::-1])
        is_square = np.sqrt(every - every[-1]) % 1 == 0
        is_square[0] = True
        best = simplest_near_best(self._scores(spec, trees, every[is_square, None], options)).best
        is_near_best = np.isin(np.cumsum(is_square), (best, best + 1))
        return list(every[is_square | is_near_best | (every <= usual[0])])


class RefitBIC(RefitSelector):
    """The scaled deviance of the refit, plus log n for each coefficient that is not held at zero."""

    _name, _score_name = "bic", "BIC"

    def _refit_score(self, cut: Cut, averages: Floats) -> float:
        formulation = self.formulation
        # Where each row has a label of its own, the labels are part of the likelihood.
        pays_for_labels = formulation.fuses_rows or self._name == "icl"
        labels = formulation.label_cost(np.asarray(cut.labels[0])) if pays_for_labels else 0.0
        return formulation.bic(cut.partition, averages) + 2 * labels


class RefitICL(RefitBIC):
    """BIC, plus twice the code length of the labels."""

    _name, _score_name = "icl", "ICL"


@dataclass(frozen=True, kw_only=True)
class Fold(RefitSelector):
    """A regression on some rows, which is scored on the others."""

    #: The mean deviance of the other rows under the coefficients that the formulation has last adopted.
    held_out_deviance: Callable[[], float]

    def _refit_score(self, cut: Cut, averages: Floats) -> float:
        refit = self.formulation.refit(cut.partition, averages)
        self.formulation.adopt(np.asarray(cut.labels[0]), refit, cut.partition.expand(refit.per_unit))
        return self.held_out_deviance()

    def curve(self, options: Options) -> tuple[Floats, Floats]:
        """The numbers of coefficients that the cuts of this fold's tree have, and the deviance of each."""
        spec, trees = self.formulation.spec, self._trees(options)
        cuts = [_least_shrunk(spec, trees, [count]) for count in self._counts(spec, trees, 0, options)]
        sizes = [self.formulation.n_coefficients(cut.average_centroids()) for cut in cuts]
        distinct, places = np.unique(sizes, return_inverse=True)
        return distinct, np.bincount(places, [self._score_once(cut) for cut in cuts]) / np.bincount(places)


@dataclass(frozen=True, kw_only=True)
class CrossValidation(RefitSelector):
    """The held-out deviance of refits. Each fold has its own tree, and is matched by its count."""

    curves: Sequence[tuple[Floats, Floats]]

    _name, _score_name = "cv", "held-out deviance"

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> list[list[float]]:
        averages = (_least_shrunk(spec, trees, row).average_centroids() for row in counts)
        sizes = list(map(self.formulation.n_coefficients, averages))
        return [list(np.interp(sizes, *curve)) for curve in self.curves]


def _least_shrunk(spec: ModelSpec, trees: Trees, counts: Sequence[int]) -> Cut:
    """The cut, with the first point of the pilot that has its clusters.

    Which clusters a lasso holds at zero depends on the point. At the last, the next merge pulls them off it.
    """
    cut = rough_cut(spec, trees, counts)
    alike = (point for point in cut.path.points if point.partition.counts == cut.point.partition.counts)
    return replace(cut, point=next(alike))
