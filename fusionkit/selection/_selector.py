"""The one search through the cuts of the trees, and the one rule that picks among scored candidates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.tasks import task_seeds
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_integer
from fusionkit.selection._cut import Cut, Trees, rough_cut, solved_cut
from fusionkit.selection._observations import repeats_few_values
from fusionkit.selection._record import Selection

#: The number of clusters in each clustered mode.
Candidate = tuple[int, ...]


class Verdict(NamedTuple):
    """A score for each candidate, with standard errors if it has them, and the place of the chosen one."""

    scores: Floats
    errors: Floats | None
    best: int
    note: str = ""


def simplest_near_best(losses: ArrayLike, held_out_share: float = 0.0) -> Verdict:
    """Return the choice of the simplest candidate whose mean loss is within one standard error of the least.

    ``losses`` has a row for each fold, and a column for each candidate from the most complex to the simplest.
    With a single row there is no error, and the least wins. A loss that is not finite leaves its candidate
    unscored. Folds differ far more than candidates do, so the errors are those of the paired differences.
    They are multiplied by ``sqrt(1 + folds * s / (1 - s))``, for folds that each hold out the share ``s`` of
    one data set and so are not independent (Nadeau and Bengio 2003).
    """
    table = np.atleast_2d(np.asarray(losses, float))
    table = np.where(np.isfinite(table).all(axis=0), table, np.nan)
    scores = table.mean(axis=0)
    least = len(scores) - 1 - int(np.nan_to_num(scores[::-1], nan=np.inf).argmin())
    if len(table) == 1:
        return Verdict(scores, None, least)
    errors = standard_errors(table - table[:, [least]])
    errors *= math.sqrt(1 + len(table) * held_out_share / (1 - held_out_share))
    best = int(np.flatnonzero(scores <= scores[least] + errors).max(initial=least))
    note = "The choice is the coarsest partition within one standard error of the least score."
    return Verdict(scores, errors, best, note if scores[best] > scores[least] else "")


def standard_errors(table: Floats) -> Floats:
    """Return the standard error of the mean of each column, whose rows are folds or resamples."""
    unit = np.nan_to_num(np.abs(table)).max() or 1.0  # a loss may be too large to square
    return unit * (table / unit).std(axis=0, ddof=1) / math.sqrt(len(table))


@dataclass(frozen=True, kw_only=True)
class Selector:
    """Scores the cuts of the trees, and picks one.

    A criterion such as BIC defines ``_score``. Cross-validation defines ``_scores``, with a row per fold.
    """

    max_clusters: int | None = None

    _name: ClassVar[str]
    _score_name: ClassVar[str]
    _higher_is_better: ClassVar[bool] = False

    def __post_init__(self) -> None:
        """Raise an error unless ``max_clusters`` is None or an integer of at least 2."""
        if self.max_clusters is not None:
            check_integer("max_clusters", self.max_clusters, low=2)

    def _check(self, spec: ModelSpec) -> None:
        """Raise an error if this selector has no meaning for the model."""

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        """Return the criterion of one candidate, which has not been solved, or NaN to pass over it."""
        raise NotImplementedError

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> ArrayLike:
        """Return a row of scores for each fold, with a column for the cut into each row of ``counts``."""
        return [[self._score(spec, rough_cut(spec, trees, row)) for row in counts]]

    def _pick(self, scores: Floats, counts: Ints) -> Verdict:
        """Return the choice among the columns of ``scores``, which run from fine cuts to coarse ones."""
        return simplest_near_best(scores)

    def _counts(self, spec: ModelSpec, trees: Trees, mode: int, options: Options) -> Sequence[int]:
        """Return the numbers of clusters that are scored in ``mode``, from the most to the fewest."""
        view = spec.views[mode]
        size = view.n_distinct if spec.loss else len(view.weights)
        usual = size if repeats_few_values(view) else max(min(size / 2, max(10, 2 * math.sqrt(size))), 2)
        return trees[mode].counts(min(self.max_clusters or int(usual), size))[::-1]

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """Return the solved cut that scores best. Modes are settled in turn, later ones at their finest."""
        # Every mode must see the same folds, also if the caller's generator moves on.
        options = replace(options, random_state=task_seeds(options.random_state, 1)[0].entropy)  # type: ignore[arg-type]
        ranges = [self._counts(spec, trees, mode, options) for mode in spec.modes]
        chosen = tuple(counts[0] for counts in ranges)
        scores: dict[Candidate, float] = {}
        errors: dict[Candidate, float] = {}
        for place, counts in enumerate(ranges):
            rows = [(*chosen[:place], count, *chosen[place + 1 :]) for count in counts]
            verdict = self._pick(np.array(self._scores(spec, trees, np.array(rows), options)), np.array(rows))
            scores |= zip(rows, verdict.scores, strict=True)
            errors |= zip(rows, () if verdict.errors is None else verdict.errors, strict=False)
            chosen = rows[verdict.best]
        # A candidate that was passed over in spite of its score is no runner-up.
        costs = {row: -score if self._higher_is_better else score for row, score in scores.items()}
        ranked = sorted((row for row in costs if costs[row] > costs[chosen]), key=costs.__getitem__)
        return chosen_cut(spec, trees, self, scores, chosen, ranked, verdict.note, errors=errors)


def chosen_cut(
    spec: ModelSpec,
    trees: Trees,
    selector: Selector,
    scores: Mapping[Candidate, float],
    chosen: Candidate,
    ranked: Sequence[Candidate],
    note: str,
    **columns: Mapping[Candidate, Any],
) -> Cut:
    """Return the solved cut into the ``chosen`` counts, with the record of the candidates in order of gamma.

    ``columns`` are further arrays of the record. The runner-ups are the first others of ``ranked``.
    """
    cut, tree = solved_cut(spec, trees, chosen), trees[spec.modes[0]]
    gammas = {row: cut.point.gamma if row == chosen else tree.gamma(row[0]) for row in scores}
    rows = sorted(scores, key=gammas.__getitem__)
    columns |= {"gammas": gammas, "scores": scores, "n_clusters": {row: row for row in rows}}
    arrays: dict[str, Any] = {
        name: [column[row] for row in rows] for name, column in columns.items() if column
    }
    runner_ups = tuple(map(rows.index, [row for row in ranked if row != chosen][:3]))
    record = Selection(
        selector._name,
        best=rows.index(chosen),
        score_name=selector._score_name,
        runner_ups=runner_ups,
        note=note,
        **arrays,
    )
    return replace(cut, selection=record)


def counterparts(spec: ModelSpec, wanted: Sequence[Sequence[int]] | Ints) -> list[Cut]:
    """Return, for each row of counts, the cut of this model's own trees that has them or comes nearest."""
    trees = [spec.trees[mode] for mode in spec.modes]
    nearest = ([tree.counts(count)[-1] for tree, count in zip(trees, row, strict=True)] for row in wanted)
    return [rough_cut(spec, spec.trees, counts) for counts in nearest]
