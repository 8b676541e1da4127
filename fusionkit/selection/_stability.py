"""Choose by the agreement of fits to subsamples (after Wang 2010)."""

from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np

from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.block import unfold
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import subset
from fusionkit._spec.options import Options
from fusionkit._utils.tasks import run_tasks, task_seeds
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_integer, check_number
from fusionkit.selection._cut import Trees
from fusionkit.selection._selector import Selector, Verdict, counterparts, standard_errors


@dataclass(frozen=True, kw_only=True)
class Stability(Selector):
    """Cluster pairs of subsamples, and compare the two partitions on the points that both hold.

    The score is the mean adjusted Rand index, and the choice is the finest partition within one standard
    error of the best score. One cluster is always stable, so it is chosen only if there is nothing else.

    Parameters
    ----------
    fraction : float, default 0.8
        The share of each clustered mode in a subsample.
    n_pairs : int, default 8
    max_clusters : int, optional
        As for :class:`Holdout`.

    References
    ----------
    - After Wang (2010).

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([[0], [6]], 20, axis=0)
    >>> fk.cluster(X, select=fk.selection.Stability(n_pairs=4)).n_clusters
    2
    """

    fraction: float = 0.8
    n_pairs: int = 8

    _name = "stability"
    _score_name = "agreement"
    _higher_is_better = True

    def __post_init__(self) -> None:
        """Raise an error if ``max_clusters``, ``fraction`` or ``n_pairs`` is out of range."""
        super().__post_init__()
        check_number("fraction", self.fraction, low=0.5, high=1, open_low=True, open_high=True)
        check_integer("n_pairs", self.n_pairs, low=2)

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> list[list[float]]:
        """Return the agreement of two subsamples' cuts, by pair of subsamples and by row of ``counts``."""
        return run_tasks(
            partial(_pair_agreements, spec, counts, self.fraction),
            task_seeds(options.random_state, self.n_pairs),
            n_jobs=options.n_jobs, progress=options.progress, description="Subsamples",
        )  # fmt: skip

    def _pick(self, scores: Floats, counts: Ints) -> Verdict:
        """Return the choice of the finest cut within one standard error of the best agreement."""
        scores, errors = scores.mean(axis=0), standard_errors(scores)
        scores[(counts == 1).all(axis=1)] = np.nan
        if np.isnan(scores).all():
            return Verdict(scores, errors, len(scores) - 1, "The tree holds no clusters to compare.")
        top = int(np.nanargmax(scores))
        best = int(np.flatnonzero(scores >= scores[top] - errors[top] - 1e-12)[0])
        note = "The choice is the finest partition within one standard error of the best score."
        return Verdict(scores, errors, best, note if scores[best] < scores[top] else "")


def _pair_agreements(
    spec: ModelSpec, counts: Ints, fraction: float, seed: np.random.SeedSequence
) -> list[float]:
    """Return the adjusted Rand index of two subsamples' cuts at each row of counts, averaged over the modes.

    Copies of a slice are drawn together and compared once, since they always agree.
    """
    random, sites = np.random.default_rng(seed), [distinct_rows(unfold(spec.values, m)) for m in spec.modes]

    def draw() -> list[list[Ints]]:
        """Return the labels of the distinct slices in one subsample, or -1, by row of counts and mode."""
        part, places = spec, []
        for mode, (firsts, site_of) in zip(spec.modes, sites, strict=True):
            is_drawn = random.permutation(len(firsts))[site_of] < max(round(fraction * len(firsts)), 1)
            part = subset(part, mode, np.flatnonzero(is_drawn))
            places.append(np.where(is_drawn, np.cumsum(is_drawn) - 1, -1)[firsts])
        return [
            [np.r_[cut.labels[mode], -1][at] for mode, at in zip(spec.modes, places, strict=True)]
            for cut in counterparts(part, counts)
        ]

    return [fmean(map(_agreement, *pair)) for pair in zip(draw(), draw(), strict=True)]


def _agreement(first: Ints, second: Ints) -> float:
    """Return the adjusted Rand index on the shared points, except that one cluster agrees with nothing."""
    from sklearn.metrics import adjusted_rand_score

    shared = (first >= 0) & (second >= 0)
    return float(adjusted_rand_score(first[shared], second[shared])) if first.max() > 0 else 0.0
