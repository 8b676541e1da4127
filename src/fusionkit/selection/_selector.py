"""What the selectors share: candidates from a path, and their counterparts on altered data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fusionkit._inputs import check_integer
from fusionkit._path import Step, Trace, search_path
from fusionkit._runtime.arrays import Floats, Ints
from fusionkit._setup import Setup
from fusionkit.selection._cuts import Cut, make_cut, settled_alike
from fusionkit.selection._record import Selection, next_best
from fusionkit.selection._sizes import Mode, modes_of


class Running(NamedTuple):
    """How tasks are seeded, spread and shown."""

    random_state: Any
    n_jobs: int | None
    progress: bool | str


class Candidates(NamedTuple):
    """Steps by rising gamma, and the number of sizeable clusters of each in each mode."""

    steps: list[Step]
    counts: Ints
    #: Joins the strays of a step.
    cut: Callable[[Step], Cut]


class Verdict(NamedTuple):
    """A score per candidate, with standard errors if it has them, and the choice."""

    scores: Floats
    errors: Floats | None
    best: int
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Selector(ABC):
    """Scores the partitions along a path, and picks one."""

    max_clusters: int | None = None

    _name: ClassVar[str]
    _score_name: ClassVar[str]
    _higher_is_better: ClassVar[bool] = False
    #: Whether ``min_cluster_size`` shapes the candidates, and not only the partition that is returned.
    _judges_as_shown: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_clusters is not None:
            check_integer("max_clusters", self.max_clusters, low=2)

    @abstractmethod
    def _judge(self, setup: Setup, candidates: Candidates, running: Running) -> Verdict: ...

    def _check(self, setup: Setup) -> None:  # noqa: B027
        """Refuse a model for which this selector has no meaning."""

    def _choose(
        self, setup: Any, trace: Trace, *, min_cluster_size: int | None, running: Running
    ) -> tuple[Cut, Selection]:
        shown = [replace(mode, min_cluster_size=min_cluster_size) for mode in _modes(setup, trace)]
        modes = shown if self._judges_as_shown else [replace(mode, min_cluster_size=None) for mode in shown]
        counts = _counts(trace, modes)
        sizes = np.array([len(mode.masses) for mode in modes])
        most = self.max_clusters or np.minimum(sizes / 2, np.maximum(10, 2 * np.sqrt(sizes)))
        admitted = (counts <= np.maximum(most, counts[-1])).all(axis=1)
        places = np.flatnonzero(admitted)
        candidates = Candidates(
            [trace.steps[place] for place in places], counts[places], partial(make_cut, trace, modes=modes)
        )
        scores, errors, best, note = self._judge(setup, candidates, running)
        cut = make_cut(trace, settled_alike(trace, candidates.steps[best], modes), shown)
        runner_ups = next_best(candidates.counts, -scores if self._higher_is_better else scores, best)
        return cut, Selection(
            self._name, trace.gammas[places], candidates.counts, scores, best, self._score_name, errors,
            runner_ups, note,
        )  # fmt: skip


def counterparts(setup: Setup, wanted: Sequence[Sequence[int]] | Ints) -> list[Cut]:
    """For each row of counts, the cut of this setup's own path that comes nearest to it.

    Counts are matched, not gammas, whose meaning shifts with the rows and with a rebuilt graph.
    """
    trace = search_path(setup.problem, "exact")
    modes = _modes(setup, trace)
    misses = np.abs(np.log(np.asarray(wanted))[:, None] - np.log(_counts(trace, modes))).sum(axis=2)
    places = len(trace.steps) - 1 - misses[:, ::-1].argmin(axis=1)
    cuts = {place: make_cut(trace, trace.steps[place], modes) for place in set(places)}
    return [cuts[place] for place in places]


def mean_and_error(table: Floats) -> tuple[Floats, Floats]:
    """Over the rows, which are folds or resamples."""
    unit = float(np.abs(table).max()) or 1.0  # a loss may be too large to square
    return table.mean(axis=0), unit * (table / unit).std(axis=0, ddof=1) / math.sqrt(len(table))


def _modes(setup: Any, trace: Trace) -> list[Mode]:
    points = [
        None if graph is None else setup.points(mode) for mode, graph in enumerate(trace.problem.graphs)
    ]
    return modes_of(trace, points, None, setup.sample_weight)


def _counts(trace: Trace, modes: Sequence[Mode]) -> Ints:
    return np.array([[mode.count(step, mode.own_floor(step)) for mode in modes] for step in trace.steps])
