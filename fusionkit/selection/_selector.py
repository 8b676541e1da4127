"""What the selectors share: the search through the cuts of the trees, and the record of their scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_integer
from fusionkit.selection._cut import Cut, Trees, rough_cut, solved_cut
from fusionkit.selection._evidence import repeats_few_values
from fusionkit.selection._record import Selection, next_best


class Verdict(NamedTuple):
    """A score per candidate, with standard errors if it has them, and the choice."""

    scores: Floats
    errors: Floats | None
    best: int
    note: str = ""

    @classmethod
    def for_least(cls, scores: ArrayLike) -> "Verdict":
        """The least score wins, and of equals the coarsest."""
        scores = np.asarray(scores)
        return cls(scores, None, len(scores) - 1 - int(np.nanargmin(scores[::-1])))


@dataclass(frozen=True, kw_only=True)
class Selector:
    """Scores the cuts of the trees, and picks one."""

    max_clusters: int | None = None

    _name: ClassVar[str]
    _score_name: ClassVar[str]
    _higher_is_better: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_clusters is not None:
            check_integer("max_clusters", self.max_clusters, low=2)

    def _judge(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> Verdict:
        """Score the cuts whose counts are the rows of ``counts``, which run from fine to coarse."""
        raise NotImplementedError

    def _check(self, spec: ModelSpec) -> None:
        """Refuse a model for which this selector has no meaning."""

    def _most(self, spec: ModelSpec, mode: int) -> int:
        """The most clusters that are considered in ``mode``."""
        view = spec.views[mode]
        size = len(view.sites[0] if spec.loss else view.weights)
        usual = size if repeats_few_values(view) else max(min(size / 2, max(10, 2 * math.sqrt(size))), 2)
        return min(self.max_clusters or int(usual), size)

    def _counts(self, spec: ModelSpec, trees: Trees, mode: int, options: Options) -> Sequence[int]:
        """The numbers of clusters that are scored in ``mode``, from the most to the fewest."""
        return trees[mode].counts(self._most(spec, mode))[::-1]

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """Settle each mode's count in turn, while the later modes are at their finest."""
        ranges = [self._counts(spec, trees, mode, options) for mode in spec.modes]
        chosen, verdicts, tables = [counts[0] for counts in ranges], [], []
        for place, candidates in enumerate(ranges):
            tables.append(np.array([[*chosen[:place], count, *chosen[place + 1 :]] for count in candidates]))
            verdicts.append(self._judge(spec, trees, tables[-1], options))
            chosen = list(tables[-1][verdicts[-1].best])
        counts, scores = np.vstack(tables), np.concatenate([verdict.scores for verdict in verdicts])
        _, errors, best, note = verdicts[-1]
        errors = None if errors is None else np.concatenate([np.asarray(each.errors) for each in verdicts])
        best += len(counts) - len(tables[-1])
        runner_ups = next_best(counts, -scores if self._higher_is_better else scores, best)
        record = Selection(
            self._name, 0 * scores, counts, scores, best, self._score_name, errors, runner_ups, note
        )
        return chosen_cut(spec, trees, record)


class LabelCriterion(Selector):
    """A model's own criterion, which needs only the rows' labels. The least wins."""

    def _score(self, labels: Ints) -> float:
        raise NotImplementedError

    def _judge(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> Verdict:
        return Verdict.for_least([self._score(trees[0].labels(count)) for (count,) in counts])


def chosen_cut(spec: ModelSpec, trees: Trees, record: Selection) -> Cut:
    """The solved cut that ``record`` finds best. Its record gains the gammas, and is sorted by them."""
    cut, tree = solved_cut(spec, trees, record.n_clusters[record.best]), trees[spec.modes[0]]
    gammas = np.array([tree.gamma(count) for count in record.n_clusters[:, 0]])
    gammas[record.best] = cut.point.gamma
    order = np.argsort(gammas, kind="stable")
    places = np.argsort(order)
    arrays = {name: getattr(record, name) for name in ("n_clusters", "scores", "errors", "trust")}
    rows = {name: array[order] for name, array in arrays.items() if array is not None}
    runner_ups = tuple(places[list(record.runner_ups)])
    record = replace(record, gammas=gammas[order], best=places[record.best], runner_ups=runner_ups, **rows)
    return replace(cut, selection=record)


def counterparts(spec: ModelSpec, wanted: Sequence[Sequence[int]] | Ints) -> list[Cut]:
    """For each row of counts, the cut of this spec's own trees that has them or comes nearest."""
    trees = [spec.trees[mode] for mode in spec.modes]
    nearest = ([tree.counts(count)[-1] for tree, count in zip(trees, row, strict=True)] for row in wanted)
    return [rough_cut(spec, spec.trees, counts) for counts in nearest]


def mean_and_error(table: Floats) -> tuple[Floats, Floats]:
    """The mean over the rows, which are folds or resamples, and its standard error."""
    unit = float(np.abs(table).max()) or 1.0  # a loss may be too large to square
    return table.mean(axis=0), unit * (table / unit).std(axis=0, ddof=1) / math.sqrt(len(table))
