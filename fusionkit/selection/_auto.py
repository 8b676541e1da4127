"""The automatic rule: maximise an entropy in which each cluster counts by the evidence for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fusionkit._path.tree import ClusterTree
from fusionkit._spec.block_model import block_bics
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._spec.views import ModeView, comparable
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_integer, check_number
from fusionkit.losses import Squared
from fusionkit.selection._cut import Cut, Trees
from fusionkit.selection._evidence import Evidence, evidence_of, repeats_few_values, sample_of
from fusionkit.selection._null_model import LEAST_ROWS, clumps
from fusionkit.selection._selector import chosen_cut

# benchmarks/automatic_rule.py fits these, and shows what each earns.
#: A cluster's log odds, per unit of life, size, isolation, valley and thinness, and their constant.
COEFFICIENTS = (2.1, 0.9, 1.9, 7.8, -35.5, -4.9)
#: The log odds that structureless data seldom reaches.
SIGNIFICANT = 8.5
#: The same for clumping, in standard deviations.
CLUMPING = 3.0
#: A tensor's significant clusters need only be borne out by a correlation this much weaker.
_LENIENCE = 2.0

#: The most clusters that are considered in a mode.
MOST_JUDGED = 300
#: Of the chosen score: a runner-up that is about as good.
_CLOSE = 0.95


class Finding(NamedTuple):
    """The count chosen in one mode, the score and mean trust of each count, and what the choice rests on."""

    n_clusters: int
    scores: Floats
    trusts: Floats
    grounds: str


def cut_scores(evidence: Evidence, log_odds: Floats) -> Floats:
    """For each count, the trusted mass times half the entropy of order 3/2 of its shares."""
    counts, trusted = evidence.counts, expit(log_odds) * evidence.shares
    shares = trusted / (np.bincount(counts, trusted)[counts] + 1e-300)
    return np.bincount(counts, trusted * (1 - np.sqrt(shares)), 2).astype(float)


def best_count(
    evidence: Evidence,
    log_odds: Floats,
    threshold: float,
    view: ModeView,
    tree: ClusterTree,
    caution: float = 0.0,
) -> int:
    """The count of the best score, or else that of the best coarser cut whose clusters are all significant.

    The best score wins if it has more significant clusters, or if the largest cluster that it splits
    clumps. When no cut has only significant clusters, the coarser one is the single cluster.
    """
    scores = cut_scores(evidence, log_odds)
    n_significant = np.bincount(evidence.counts, log_odds > threshold, len(scores))
    best = max(int(scores.argmax()), tree.fewest)
    is_sure = (n_significant == np.arange(len(scores)))[: best + 1]
    coarser = max(int((scores[: best + 1] * is_sure).argmax()), tree.fewest)
    if coarser == best or n_significant[best] > n_significant[coarser]:
        return best
    labels = tree.labels(coarser)
    split = np.unique(labels[tree.links[tree.cuts(best)[coarser - tree.fewest :], 0]])
    members = labels == split[np.bincount(labels, view.weights)[split].argmax()]
    return best if is_clumped(view, members, caution) else coarser


def is_clumped(view: ModeView, members: Mask, caution: float) -> bool:
    """Whether the ``members`` clump more than the null models that suit them.

    A part of the slices faces only the clouds, since shuffling would keep groups that differ in a single
    column. Variables as a whole face only the shuffled data, since correlation is itself what groups them.
    """
    if members.all() and view.has_effects:
        return _is_correlated(view, caution)
    return clumps(sample_of(view, members), CLUMPING + caution, shuffles=bool(members.all()))


def _is_correlated(view: ModeView, caution: float) -> bool:
    """Whether the slices differ from what shuffling each of their coordinates gives."""
    points = sample_of(view, view.weights > 0)
    return clumps(points, CLUMPING + caution, clouds=False, are_centred=view.has_effects)


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The default rule: over the cuts of the tree, maximise ``sum_k a_k * (1 - sqrt(a_k / sum(a)))``.

    Here ``a_k`` is cluster k's share of the slices times the *trust* in it, from 0 to 1. Without the trusts
    this is an entropy of the partition. A cluster's log odds grow with

    - its *life*: the log of the gamma at which it merges over that at which it formed;
    - the log of its *size*;
    - its *isolation*: the log of the weight of its edges over that of those which leave it;
    - its *valley*: the log of the distance between neighbours on its border over that inside it.

    They fall with the data's *thinness*, about one over its dimension, since chance leaves wider gaps in few
    dimensions. A cluster is *significant* if structureless data seldom gives such odds. The best cut gives
    way to a coarser one of only significant clusters, or to a single cluster, unless it has more significant
    clusters or what it splits clumps more than one cloud does.
    :doc:`/choosing-gamma` has the constants.

    Parameters
    ----------
    max_clusters : int, optional
        The most clusters per mode, up to 300.
    caution : float, default 0
        Taken off every cluster's log odds. At 2 only clearer clusters are found, and at -2 fainter ones.

    References
    ----------
    - After Havrda and Charvat (1967), for the entropy of order 3/2.
    - After Liu, Hayes, Nobel and Marron (2008), for one cloud of the same covariance as the null model.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(60, 5)) + np.repeat([[0], [6], [30]], 20, axis=0)
    >>> fk.cluster(X).n_clusters, fk.cluster(X, select=fk.selection.Auto(max_clusters=2)).n_clusters
    (3, 2)
    """

    max_clusters: int | None = None
    caution: float = 0.0

    def __post_init__(self) -> None:
        if self.max_clusters is not None:
            check_integer("max_clusters", self.max_clusters, low=2, high=MOST_JUDGED)
        check_number("caution", self.caution, low=-10, high=10)

    def _check(self, spec: ModelSpec) -> None:
        """The rule has a meaning for every model."""

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """The best cut, recorded beside those that differ from it in one mode."""
        findings = [self._find(spec, trees, mode) for mode in spec.modes]
        chosen = tuple(finding.n_clusters for finding in findings)
        others = (
            (*chosen[:place], count, *chosen[place + 1 :])
            for place, mode in enumerate(spec.modes)
            for count in trees[mode].counts(len(findings[place].scores) - 1)[::-1]
        )
        rows = list(dict.fromkeys([*others, chosen]))
        scores = {row: sum(each.scores[n] for each, n in zip(findings, row, strict=True)) for row in rows}
        trust = {row: [each.trusts[n] for each, n in zip(findings, row, strict=True)] for row in rows}
        # A cut that was passed over for want of evidence is no runner-up, whatever its score.
        costs = np.array([-score if score <= scores[chosen] else np.nan for score in scores.values()])
        close = [
            row for row in rows if _CLOSE * scores[chosen] < scores[row] <= scores[chosen] and row != chosen
        ]
        close = [" x ".join(map(str, row)) for row in sorted(close, key=scores.get, reverse=True)[:3]]
        notes = [finding.grounds for finding in findings]
        notes += [f"A runner-up is about as good: {' or '.join(close)} clusters."] * bool(close)
        return chosen_cut(
            spec, trees, "auto", "trusted diversity", scores, chosen, costs, " ".join(notes), trust=trust
        )

    def _is_noise(self, spec: ModelSpec, trees: Trees, mode: int) -> bool:
        """Whether the slices of ``mode`` are a sample with neither clusters nor correlation."""
        view = spec.views[mode]
        is_sample = len(view.sites[0]) >= LEAST_ROWS
        return (
            is_sample
            and self._find(spec, trees, mode).n_clusters == 1
            and not _is_correlated(view, self.caution)
        )

    def _find(self, spec: ModelSpec, trees: Trees, mode: int) -> Finding:
        view, tree, slices = spec.views[mode], trees[mode], spec.slices_of(mode)
        if tree.fewest > MOST_JUDGED:
            grounds = f"The graph of the {slices} has too many components to judge, so each is a cluster."
            return Finding(tree.fewest, np.zeros(tree.fewest + 1), np.full(tree.fewest + 1, np.nan), grounds)
        n_distinct = len(view.sites[0])
        is_sample = n_distinct >= LEAST_ROWS
        allowed = tree.counts(min(self.max_clusters or MOST_JUDGED, n_distinct // (1 + is_sample)))
        evidence = evidence_of(view, tree, allowed[-1])
        log_odds = evidence.terms @ COEFFICIENTS - self.caution
        scores = cut_scores(evidence, log_odds)
        trusts = np.bincount(evidence.counts, expit(log_odds) * evidence.shares, 2).astype(float)
        trusts[1] = np.nan
        count = best_count(evidence, log_odds, SIGNIFICANT, view, tree, self.caution)
        if view.denoised is not None and is_sample and not _is_correlated(view, self.caution - _LENIENCE):
            count = tree.fewest  # denoising leaves gaps even in noise
        n_significant = np.count_nonzero(log_odds[evidence.counts == count] > SIGNIFICANT)
        if not is_sample and len(spec.modes) > 1 and not repeats_few_values(view):
            # A fine cut of a mode that is only noise would make these slices seem to differ.
            cuts = {other: 1 for other in spec.modes if self._is_noise(spec, trees, other)}
            bics = block_bics(comparable(spec.values, spec.loss or Squared()), mode, spec.views, trees, cuts)
            count = min(allowed, key=bics.__getitem__)
            grounds = f"The {slices} are too few for the rule, so the block model's BIC chose their clusters."
        elif count > 1:
            is_moderate = n_significant and trusts[count] > 0.5
            strength = "strong" if n_significant == count else "moderate" if is_moderate else "weak"
            grounds = (
                f"The evidence is {strength} for the {slices}: the mean trust is {trusts[count]:.2f}, and "
                f"{n_significant} of the {count} clusters stand out beyond chance."
            )
        elif repeats_few_values(view):
            count, grounds = allowed[-1], f"The {slices} repeat a few values exactly, and each is a cluster."
        else:
            grounds = f"No partition of the {slices} stands out from those of structureless data."
        return Finding(count, scores, trusts, grounds)
