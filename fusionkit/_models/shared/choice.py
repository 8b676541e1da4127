"""Choose a regression's gamma, by a criterion of its refit on each partition along the path."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._models.shared.formulation import Formulation
from fusionkit._path.path import SolutionPath
from fusionkit._path.point import PathPoint
from fusionkit._path.policy import ends_on_full_solve
from fusionkit._path.settling import solve_point
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._choice import choose
from fusionkit.selection._cut import Cut, Trees, fused_cut, rough_cut
from fusionkit.selection._record import Selection, next_best
from fusionkit.selection._selector import Selector, Verdict, mean_and_error

#: In gamma: a step below the pilot, the closest that two candidates come, and a correction at the end.
_STRIDE, _FINEST, _NUDGE = 3.0, 1.03, 1.2
_MOST_ADDED, _MOST_SOLVES = 20, 3


class Criterion(ABC):
    """A score for each partition of a regression. The lowest is the best."""

    name: ClassVar[str]
    score_name: ClassVar[str]

    @abstractmethod
    def score(self, formulation: Formulation, cut: Cut) -> float:
        """The score, or infinity if the refit would have a coefficient for every second observation."""

    def verdict(self, formulation: Formulation, cuts: Sequence[Cut]) -> Verdict:
        """The scores of ``cuts``, which are by rising gamma, and the last of the best."""
        scores = np.array([self.score(formulation, cut) for cut in cuts])
        return Verdict.for_least(scores)._replace(scores=np.where(np.isinf(scores), np.nan, scores))


@dataclass(frozen=True, eq=False)
class _OfRefit(Criterion):
    _known: dict[tuple[Formulation, bytes], float] = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def _score(self, formulation: Formulation, cut: Cut, averages: Floats) -> float: ...

    def score(self, formulation: Formulation, cut: Cut) -> float:
        averages = cut.average_centroids()
        # With too few observations left over, a fit close to the data would pass for a small dispersion.
        if formulation.n_coefficients(averages) > formulation.dispersion.n_observations / 2 + 1:
            return math.inf
        if (key := (formulation, _signature(cut))) not in self._known:
            self._known[key] = self._score(formulation, cut, averages)
        return self._known[key]


class BIC(_OfRefit):
    """Where each row has a label of its own, the labels are part of the likelihood, and this is ICL."""

    name, score_name = "bic", "BIC"

    def _score(self, formulation: Formulation, cut: Cut, averages: Floats) -> float:
        labels = formulation.label_cost(np.asarray(cut.labels[0])) if formulation.fuses_rows else 0.0
        return formulation.bic(cut.partition, averages) + 2 * labels


class ICL(_OfRefit):
    """BIC, plus twice the code length of the labels."""

    name, score_name = "icl", "ICL"

    def _score(self, formulation: Formulation, cut: Cut, averages: Floats) -> float:
        return formulation.bic(cut.partition, averages) + 2 * formulation.label_cost(
            np.asarray(cut.labels[0])
        )


class Fold(NamedTuple):
    """A regression on some rows, and the mean deviance of the others under what it has last adopted."""

    formulation: Formulation
    held_out_deviance: Callable[[], float]


@dataclass(frozen=True, eq=False)
class _HeldOut(_OfRefit):
    deviance: Callable[[], float]

    def _score(self, formulation: Formulation, cut: Cut, averages: Floats) -> float:
        refit = formulation.refit(cut.partition, averages)
        formulation.adopt(np.asarray(cut.labels[0]), refit, cut.partition.expand(refit.own))
        return self.deviance()


class CrossValidation(Criterion):
    """The held-out deviance of refits. Each fold has its own graph and path, and is matched by its count."""

    name, score_name = "cv", "held-out deviance"

    def __init__(self, folds: Sequence[Fold], min_cluster_size: int | None) -> None:
        self._curves = [self._curve(fold, min_cluster_size) for fold in folds]

    @staticmethod
    def _curve(fold: Fold, min_cluster_size: int | None) -> tuple[Floats, Floats]:
        formulation, criterion = (
            fold.formulation.stand_in or fold.formulation,
            _HeldOut(fold.held_out_deviance),
        )
        cuts = _Search(formulation, criterion, min_cluster_size).cuts()
        scores = np.array([criterion.score(formulation, cut) for cut in cuts])
        sizes = np.array([formulation.n_coefficients(cut.average_centroids()) for cut in cuts])
        sizes, places = np.unique(sizes, return_inverse=True)
        return sizes, np.bincount(places, scores) / np.bincount(places)

    def _by_fold(self, formulation: Formulation, cut: Cut) -> Floats:
        size = formulation.n_coefficients(cut.average_centroids())
        return np.array([np.interp(size, sizes, scores) for sizes, scores in self._curves])

    def score(self, formulation: Formulation, cut: Cut) -> float:
        return float(np.nan_to_num(self._by_fold(formulation, cut).mean(), nan=math.inf, posinf=math.inf))

    def verdict(self, formulation: Formulation, cuts: Sequence[Cut]) -> Verdict:
        scores, _, least, _ = super().verdict(formulation, cuts)
        if len(self._curves) < 2 or np.isnan(scores[least]):
            return Verdict(scores, None, least)
        table = np.column_stack([self._by_fold(formulation, cut) for cut in cuts])
        # Folds differ far more than candidates do, so errors are those of the differences.
        excess, errors = mean_and_error(np.where(np.isnan(scores), 0.0, table - table[:, [least]]))
        best = int(np.flatnonzero((excess <= errors) & ~np.isnan(scores))[-1])
        note = "It has the fewest clusters within one standard error of the least deviance." * (best != least)
        return Verdict(scores, np.where(np.isnan(scores), np.nan, errors), best, note)


def choose_by(criterion: Criterion, formulation: Formulation, options: Options) -> Cut:
    """The cut that ``criterion`` finds best, with the record of the choice."""
    if not formulation.fuses_rows:
        return _choose_closely(criterion, formulation, options.min_cluster_size)
    cut = choose(formulation.spec, options, _AmongRows(criterion=criterion, formulation=formulation))
    assert cut.selection is not None
    return replace(
        cut, selection=replace(cut.selection, method=criterion.name, score_name=criterion.score_name)
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _AmongRows(Selector):
    """Rows fuse into a few sizeable clusters, as in :func:`cluster`, and the others are outliers."""

    criterion: Criterion
    formulation: Formulation

    _name = _score_name = "refit"

    def _judge(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> Verdict:
        return self.criterion.verdict(self.formulation, [rough_cut(spec, trees, row) for row in counts])


class _Search:
    """The cuts of a pilot path, with more of them about the best."""

    def __init__(self, formulation: Formulation, criterion: Criterion, min_cluster_size: int | None) -> None:
        self.formulation, self.criterion, self.min_cluster_size = formulation, criterion, min_cluster_size
        self._icl = criterion if isinstance(criterion, ICL) else ICL()

    def cut(self, path: SolutionPath, point: PathPoint) -> Cut:
        """Unless a least size is given, a small cluster joins another only if that lowers the ICL."""
        spec, least = self.formulation.spec, self.min_cluster_size
        if least is not None:
            return fused_cut(spec, path, point, least)
        options = fused_cut(spec, path, point, 2), fused_cut(spec, path, point)
        return min(options, key=lambda cut: self._icl.score(self.formulation, cut))

    def cuts(self) -> list[Cut]:
        spec = self.formulation.spec
        if self.formulation.fuses_rows:
            trees = {0: spec.trees[0].with_least_size(self.min_cluster_size)}
            counts = trees[0].counts(Selector()._most(spec, 0))[::-1]
            return [rough_cut(spec, trees, [count]) for count in counts]
        path = spec.pilot
        cuts = [self.cut(path, point) for point in path.points]
        for _ in range(_MOST_ADDED):
            if (gamma := self._next_gamma(cuts)) is None:
                break
            path = path.through(point := path.point_at(gamma))
            cuts = sorted([*cuts, self.cut(path, point)], key=lambda cut: cut.point.gamma)
        return cuts

    def _next_gamma(self, cuts: list[Cut]) -> float | None:
        """Below the pilot, which skips the first merges, or else in a gap beside the best."""
        scores = np.array([self.criterion.score(self.formulation, cut) for cut in cuts])
        gammas, counts = [cut.point.gamma for cut in cuts], [len(cut.point.centroids) for cut in cuts]
        first, last = np.flatnonzero(scores == scores.min())[[0, -1]]
        if math.isinf(scores[first]):
            return None
        if first < 2 and math.isfinite(scores[0]) and counts[0] < len(self.formulation.spec.values):
            return gammas[0] / _STRIDE
        for low in (last, first - 1):
            has_gap = 0 <= low < len(cuts) - 1 and counts[low] > counts[low + 1] + 1
            if has_gap and gammas[low + 1] > _FINEST * gammas[low]:
                return math.sqrt(gammas[low]) * math.sqrt(gammas[low + 1])
        return None


def _choose_closely(criterion: Criterion, formulation: Formulation, min_cluster_size: int | None) -> Cut:
    """Units, columns and levels have rows of their own, so any number of clusters may be right."""
    rough, problem = formulation.stand_in or formulation, formulation.spec.problem
    search = _Search(rough, criterion, min_cluster_size)
    cuts = search.cuts()
    scores, errors, last, note = criterion.verdict(rough, cuts)
    first = last
    while first and _signature(cuts[first - 1]) == _signature(cuts[last]):
        first -= 1
    best = (first + last) // 2  # clear of the next merge
    cut, gammas = cuts[best], np.array([each.point.gamma for each in cuts])
    if rough is not formulation or ends_on_full_solve(problem):
        cut = _solved_like(cut, problem, search)
    counts = np.array([[each.partition.counts[0]] for each in cuts])
    if _signature(cut) != _signature(cuts[best]):
        note = f"{note} The curve is that of a pilot path, whose partition differs a little.".strip()
    selection = Selection(
        criterion.name, gammas, counts, scores, best, criterion.score_name, errors,
        next_best(counts, scores, best), note,
    )  # fmt: skip
    return replace(cut, selection=selection)


def _solved_like(wanted: Cut, problem: Problem, search: _Search) -> Cut:
    """Solve the whole problem, which may have the pilot's partition at a slightly different gamma."""
    point, gamma, score = (
        wanted.point,
        wanted.point.gamma,
        partial(search.criterion.score, search.formulation),
    )
    path, nudge = SolutionPath(problem, "exact", ()), _NUDGE
    tried: list[Cut] = []
    for _ in range(_MOST_SOLVES):
        cut = search.cut(path, solve_point(problem, gamma, point))
        excess = len(cut.average_centroids()) - len(wanted.average_centroids())
        if not excess or score(cut) <= score(wanted):
            return cut
        if tried and (excess > 0) != (gamma > tried[-1].point.gamma):
            nudge = math.sqrt(nudge)
        tried.append(cut)
        gamma *= nudge if excess > 0 else 1 / nudge
    return min(tried, key=score)


def _signature(cut: Cut) -> bytes:
    """What a refit depends on: the labels, and which coefficients a lasso holds at zero."""
    selected = cut.selected_features()
    return np.asarray(cut.labels[0], np.int32).tobytes() + (b"" if selected is None else selected.tobytes())
