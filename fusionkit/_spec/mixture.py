"""The BIC of a mixture, for estimates whose precisions are known, as in a meta-analysis."""

import math

import numpy as np
from scipy.special import logsumexp

from fusionkit._prox.partition import sum_by_label
from fusionkit._spec.block_model import MOST_CLUSTERS, best_cut
from fusionkit._spec.information import bic
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Ints


def uncertain_label_cost(rises: Floats, labels: Ints) -> float:
    """Return ``-sum_i log(sum_k s_k * exp(-rises[i, k]))``, for clusters with the shares s of the rows.

    ``rises[i, k]`` is what row i would add to the negative log-likelihood by moving to cluster k. So this
    turns the likelihood given the labels into that of the mixture. It is their code length if all are
    certain, and the label of a row that is too noisy to tell costs nothing.
    """
    return -logsumexp(-rises, 1, np.bincount(labels) / len(labels)).sum()


def count_from_precisions(view: ModeView, rows: Floats, precisions: Floats) -> int | None:
    """Return the number of clusters, among the cuts of Ward's tree, whose normal mixture has the least BIC.

    The ``precisions`` are taken at their word, unless a common factor on them repays its parameter. Return
    None under a robust loss, if the graph has too many components, or if a mixture with one variance for all
    cells does about as well. In that last case, what scatters the ``rows`` is more than the error of
    measurement, and may have any shape.
    """
    if view.is_robust or view.has_effects or (tree := view.ward_tree()).fewest > MOST_CLUSTERS:
        return None
    is_seen, rows = ~np.isnan(rows), np.nan_to_num(rows - np.nanmedian(rows))
    cuts = {count: tree.labels(count) for count in tree.counts(min(MOST_CLUSTERS, view.n_distinct))}
    # A variance is estimated only from clusters of several rows.
    few, precisions = tree.counts(min(MOST_CLUSTERS, view.n_distinct // 4)), is_seen * precisions
    bics = {count: _normal_bic(rows, precisions, labels, 1.0) for count, labels in cuts.items()}
    bics |= {count: min(bics[count], _normal_bic(rows, precisions, cuts[count])) for count in few}
    best, equal = best_cut(bics), min(_normal_bic(rows, 1.0 * is_seen, cuts[count]) for count in few)
    return best if bics[best] + (best - 1) * math.log(len(rows)) < equal else None


def _normal_bic(rows: Floats, precisions: Floats, labels: Ints, dispersion: float | None = None) -> float:
    """Return the BIC of the normal mixture whose means are those of the clusters that ``labels`` give.

    A cell's variance is ``dispersion``, which is estimated if None, over its precision. That is 0 in a hole.
    """
    weighted, count, tiny = precisions * rows, labels.max() + 1, np.finfo(float).tiny
    means = sum_by_label(weighted, labels, count) / (sum_by_label(precisions, labels, count) + tiny)
    moves = precisions @ means.T**2 - 2 * weighted @ means.T
    squares, known = np.sum(precisions * (rows - means[labels]) ** 2), precisions[precisions > 0]
    n_parameters = means.size + count - (dispersion is not None)
    dispersion = dispersion or max(squares, np.finfo(float).eps * np.vdot(weighted, rows), tiny) / len(known)
    rises = (moves - np.take_along_axis(moves, labels[:, None], 1)) / (2 * dispersion)
    deviance = squares / dispersion + len(known) * math.log(dispersion) - np.log(known).sum()
    return bic(deviance, n_parameters, len(rows), uncertain_label_cost(rises, labels))
