"""The automatic rule: maximise an entropy in which each cluster counts by the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fusionkit._graphs.weights import grid_steps
from fusionkit._path.tree import ClusterTree
from fusionkit._prox.block import Block
from fusionkit._spec.block_model import best_cut, block_bics
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Mask
from fusionkit._utils.validation import check_integer, check_number
from fusionkit.selection._cut import Cut, Trees
from fusionkit.selection._evidence import Evidence, evidence_of
from fusionkit.selection._null_model import has_one_peak, is_correlated, is_denser_than_one_cloud
from fusionkit.selection._observations import LEAST_ROWS, repeats_few_values, sample_of
from fusionkit.selection._selector import Selector, chosen_cut

# benchmarks/automatic_rule.py fits these, and shows what each earns.
#: A cluster's log odds, per unit of each of the terms of ``Evidence``.
COEFFICIENTS = (2.1, 0.9, 1.9, 7.8, -35.5, -4.9)
#: The log odds that structureless data seldom reaches.
SIGNIFICANT = 8.5
#: The z-score at which a null model is rejected.
CRITICAL = 3.0
#: The most clusters that are considered in a mode.
MOST_JUDGED = 300
#: Very small clusters are accepted if the tree's links between them are this many times any link within them.
WIDE_GAP = 2.5


class Finding(NamedTuple):
    """The count chosen in one mode, the score and the trust of each count, and what the choice rests on."""

    n_clusters: int
    scores: Floats
    trusts: Floats
    grounds: str


def cut_scores(evidence: Evidence, log_odds: Floats) -> Floats:
    """Return ``sum(a * (1 - sqrt(a / sum(a))))`` for each cut, with ``a = expit(log_odds) * shares``."""
    counts, masses = evidence.counts, expit(log_odds) * evidence.shares
    shares = masses / (np.bincount(counts, masses)[counts] + np.finfo(float).tiny)
    return np.bincount(counts, masses * (1 - np.sqrt(shares)), 2).astype(float)


def best_count(
    evidence: Evidence,
    log_odds: Floats,
    threshold: float,
    view: ModeView,
    tree: ClusterTree,
    caution: float = 0.0,
) -> int:
    """Return the best-scoring number of clusters, or else the best smaller number that are all significant.

    A cluster is significant if its log odds exceed ``threshold``. The best score wins if it has more such
    clusters, or if the largest cluster that it splits has structure. When no cut has only significant
    clusters, the coarser one is the single cluster.
    """
    scores = cut_scores(evidence, log_odds)
    n_significant = np.bincount(evidence.counts, log_odds > threshold, len(scores))
    best = max(int(scores.argmax()), tree.fewest)
    is_significant = n_significant == np.arange(len(scores))
    coarser = max(int((scores * is_significant)[: best + 1].argmax()), tree.fewest)
    if coarser == best or n_significant[best] > n_significant[coarser]:
        return best
    labels = tree.labels(coarser)
    split = np.unique(labels[tree.links[tree.cuts(best)[coarser - tree.fewest :], 0]])
    members = labels == split[np.bincount(labels, view.weights)[split].argmax()]
    if not has_structure(view, members, CRITICAL + caution):
        return coarser
    # In a single column skew alone makes neighbours near, and chance gaps then cut the tail into many pieces.
    return (
        coarser if best > 2 and view.points.shape[1] == 1 and has_one_peak(sample_of(view, members)) else best
    )


def count_across_wide_gaps(view: ModeView, tree: ClusterTree, most: int) -> int:
    """Return the number of clusters, up to ``most``, that wide gaps separate best, or 1 if none do.

    That cut of the tree has the largest ratio of its shortest cut link to its longest kept link. The ratio
    must exceed ``WIDE_GAP``, and each cluster must have two distinct slices. This finds clusters of two or
    three rows. Their neighbours lie mostly outside them, so even far ones get little ``Evidence``.
    """
    lengths, ratios = Block(0, tree.links, tree.gammas).lengths(view.points), {1: WIDE_GAP}
    for count in tree.counts(min(most, LEAST_ROWS))[1:]:
        cut, kept = lengths[tree.cuts(count)].min(), np.delete(lengths, tree.cuts(count)).max(initial=0)
        if cut > WIDE_GAP * kept and np.bincount(tree.labels(count)[view.sites[0]]).min() > 1:
            ratios[count] = cut / kept
    return max(ratios, key=ratios.__getitem__)


def has_structure(view: ModeView, members: Mask, critical: float) -> bool:
    """Return whether the ``members`` reject, at the z-score ``critical``, the null models that suit them.

    A part of the slices is not compared with shuffled data, which would keep groups that differ in a single
    column. Variables as a whole are compared only with that, since correlation is itself what groups them.
    """
    points, is_whole = sample_of(view, members), bool(members.all())
    is_dense = (is_whole and view.has_effects) or is_denser_than_one_cloud(points, critical)
    return is_dense and (
        not is_whole or is_correlated(points, critical, view.has_effects, not view.has_effects)
    )


@dataclass(frozen=True, kw_only=True)
class Auto(Selector):
    """The default rule: over the cuts of the tree, maximise ``sum_k a_k * (1 - sqrt(a_k / sum(a)))``.

    Here ``a_k`` is cluster k's share of the slices times a weight from 0 to 1 for the evidence that it is
    real. Without those weights this is an entropy of the partition. A weight's log odds grow with

    - the log of the gamma at which the cluster merges, over that at which it formed;
    - the log of its size;
    - minus the log of its conductance, which is the share of its edges' weight that leaves it;
    - the log of the distance between neighbours on its border, over that inside it.

    They fall with one over the data's local dimension, since chance leaves wider gaps in few dimensions. A
    cluster is significant if structureless data seldom gives such odds. The best cut gives way to a coarser
    one of only significant clusters, or to a single cluster, unless it has more significant clusters or what
    it splits rejects the null model of one cloud. :doc:`/choosing-gamma` has the constants.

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

    caution: float = 0.0

    _name, _score_name = "auto", "weighted entropy"

    def __post_init__(self) -> None:
        """Raise an error if ``max_clusters`` or ``caution`` is out of range."""
        if self.max_clusters is not None:
            check_integer("max_clusters", self.max_clusters, low=2, high=MOST_JUDGED)
        check_number("caution", self.caution, low=-10, high=10)

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """Return the best cut, recorded beside those that differ from it in one mode."""
        findings = self._findings(spec, trees, spec.modes)
        chosen = tuple(finding.n_clusters for finding in findings)
        rows = [
            (*chosen[:place], count, *chosen[place + 1 :])
            for place, mode in enumerate(spec.modes)
            for count in trees[mode].counts(len(findings[place].scores) - 1)[::-1]
        ]
        scores = {row: sum(each.scores[n] for each, n in zip(findings, row, strict=True)) for row in rows}
        trust = {row: [each.trusts[n] for each, n in zip(findings, row, strict=True)] for row in rows}
        # A cut that was passed over for want of evidence is no runner-up, whatever its score.
        ranked = [
            row for row in sorted(scores, key=lambda row: -scores[row]) if 0 < scores[row] < scores[chosen]
        ]
        close = [" x ".join(map(str, row)) for row in ranked if scores[row] > 0.95 * scores[chosen]]
        notes = [finding.grounds for finding in findings]
        notes += [f"A runner-up is about as good: {' or '.join(close[:3])} clusters."] * bool(close)
        return chosen_cut(spec, trees, self, scores, chosen, ranked, " ".join(notes), trust=trust)

    def _findings(self, spec: ModelSpec, trees: Trees, modes: Sequence[int]) -> list[Finding]:
        """Return for each of ``modes`` the number of clusters chosen, the cuts' scores, and the reason.

        Among several modes, one with too few slices to be a sample is cut by the block model's BIC.
        """
        views = spec.views
        few = [
            m for m, view in views.items() if view.n_distinct < LEAST_ROWS and not repeats_few_values(view)
        ]
        few = few if len(views) > 1 and set(few) & set(modes) else []
        found = {
            mode: self._find(spec, trees[mode], mode, mode not in few) for mode in (views if few else modes)
        }
        # A finer cut than the one found would follow the noise of the few slices, and make them seem to
        # differ. But a mode that is a continuum has no clusters to find, and must be cut finely.
        cuts = {
            mode: found[mode].n_clusters
            for mode, view in views.items()
            if few
            and mode not in few
            and (found[mode].n_clusters > 1 or not self._is_correlated(view, CRITICAL))
        }
        for mode in few:
            bics = {
                count: bic
                for count, bic in block_bics(mode, views, trees, cuts).items()
                if count < len(found[mode].scores)
            }
            grounds = f"The {spec.slices_of(mode)} are too few for the rule, so the block model's BIC chose."
            found[mode] = found[mode]._replace(n_clusters=best_cut(bics), grounds=grounds)
        return [found[mode] for mode in modes]

    def _is_correlated(self, view: ModeView, critical: float) -> bool:
        """Return whether the coordinates are more dependent than if shuffled, at z-score ``critical``."""
        return is_correlated(sample_of(view, view.weights > 0), critical + self.caution, view.has_effects)

    def _find(self, spec: ModelSpec, tree: ClusterTree, mode: int, chooses: bool = True) -> Finding:
        """Return the scores of the cuts of one mode's tree and, if ``chooses``, the count chosen."""
        view, slices, fewest = spec.views[mode], spec.slices_of(mode), tree.fewest
        if fewest > MOST_JUDGED or not len(tree.links):
            grounds = f"The graph of the {slices} has too many components to judge, so each is a cluster."
            return Finding(fewest, np.zeros(fewest + 1), np.full(fewest + 1, np.nan), grounds * (fewest > 1))
        is_sample = view.n_distinct >= LEAST_ROWS
        most = tree.counts(min(self.max_clusters or MOST_JUDGED, view.n_distinct // (1 + is_sample)))[-1]
        evidence = evidence_of(view, tree, most)
        log_odds = evidence.terms @ COEFFICIENTS - self.caution
        scores, trusts = (
            cut_scores(evidence, log_odds),
            np.bincount(evidence.counts, expit(log_odds) * evidence.shares, 2) * 1.0,
        )
        trusts[1] = np.nan
        if count := min(spec.mixture_counts.get(mode, 0), most):
            grounds = f"The cell weights account for the noise, so a mixture's BIC chose among the {slices}."
            return Finding(count, scores, trusts, grounds)
        # Denoising leaves gaps even in noise, so the slices of a tensor must also show some correlation.
        is_noise = view.slice_shape and is_sample and not self._is_correlated(view, 1.0)
        count = (
            fewest
            if is_noise or not chooses
            else best_count(evidence, log_odds, SIGNIFICANT, view, tree, self.caution)
        )
        if count > 1:
            n_significant = np.count_nonzero(log_odds[evidence.counts == count] > SIGNIFICANT)
            if not n_significant and spec.loss and len(spec.modes) == 1 and grid_steps(view.points).all():
                # Rounding hides the valleys between groups that overlap, and a normal model needs none.
                bics = block_bics(mode, spec.views, {mode: tree}, {})
                count = next((n for n in bics if 1 < n < most and bics[n] < bics.get(n + 1, -np.inf)), count)
            is_moderate = n_significant and trusts[count] > 0.5
            strength = "strong" if n_significant == count else "moderate" if is_moderate else "weak"
            grounds = (
                f"The evidence is {strength} for the {slices}: {n_significant} of the {count} clusters "
                "stand out beyond chance."
            )
        elif repeats_few_values(view):
            count, grounds = most, f"The {slices} repeat a few values exactly, which make the clusters."
        elif (count := count_across_wide_gaps(view, tree, most)) > 1:
            grounds = f"The clusters of the {slices} are small, but wide gaps part them."
        else:
            grounds = f"No partition of the {slices} stands out from those of structureless data."
        return Finding(count, scores, trusts, grounds)
