"""The number of clusters among measurements whose precisions are known, as in a meta-analysis."""

import math

import numpy as np
from scipy.special import logsumexp

from fusionkit._spec.block_model import MOST_CLUSTERS, best_cut
from fusionkit._spec.information import bic
from fusionkit._spec.views import ModeView
from fusionkit._utils.types import Floats, Ints

_EM_STEPS = 10
#: Fewer cells cannot estimate a dispersion, so their precisions are taken as they are.
_LEAST_CELLS = 12


def count_from_precisions(view: ModeView, rows: Floats, precisions: Floats) -> int | None:
    """Return the number of clusters, among the cuts of Ward's tree, whose normal mixture has the least BIC.

    Return None under a robust loss, if the graph has too many components, or if a mixture with one variance
    for all cells does about as well as one that heeds the ``precisions``. In that last case, what scatters
    the ``rows`` is more than the error of measurement, and may have any shape. A few cells cannot show that,
    so their precisions are trusted.
    """
    if view.is_robust or (tree := view.ward_tree()).fewest > MOST_CLUSTERS:
        return None
    is_seen, rows = ~np.isnan(rows), np.nan_to_num(rows - np.nanmedian(rows))
    if is_seen.sum() < _LEAST_CELLS:
        counts = tree.counts(view.n_distinct)
        return best_cut({n: _mixture_bic(rows, is_seen * precisions, tree.labels(n), True) for n in counts})
    counts, rows = tree.counts(min(MOST_CLUSTERS, view.n_distinct // 4)), rows / (np.abs(rows).max() or 1.0)
    known, equal = (
        {count: _mixture_bic(rows, weights, tree.labels(count)) for count in counts}
        for weights in (is_seen * precisions, 1.0 * is_seen)
    )
    return best_cut(known) if min(known.values()) + math.log(len(rows)) < min(equal.values()) else None


def _mixture_bic(rows: Floats, precisions: Floats, labels: Ints, is_absolute: bool = False) -> float:
    """Return the BIC of a normal mixture of the ``rows``, fitted by EM from ``labels``.

    A cell's variance is a common dispersion over its precision, which is zero for a hole. The dispersion is 1
    if ``is_absolute``, and else estimated. The labels are summed out, since those of imprecise rows are not
    known, and must not be paid for.
    """
    memberships, n_cells, tiny = (
        np.eye(labels.max() + 1)[labels],
        np.count_nonzero(precisions),
        np.finfo(float).eps,
    )
    precisions, dispersion = precisions / precisions.max(), 1 / precisions.max()
    weighted = precisions * rows
    for _ in range(_EM_STEPS):
        means = memberships.T @ weighted / (memberships.T @ precisions + tiny**2)
        squares = (
            np.sum(weighted * rows, axis=1, keepdims=True) - 2 * weighted @ means.T + precisions @ means.T**2
        )
        if not is_absolute:
            dispersion = max(np.vdot(memberships, squares), tiny * np.vdot(weighted, rows), tiny**2) / n_cells
        logs = np.log(memberships.mean(axis=0) + tiny) - squares / (2 * dispersion)
        totals = logsumexp(logs, axis=1, keepdims=True)
        memberships = np.exp(logs - totals)
    deviance = n_cells * math.log(dispersion) - np.log(precisions[precisions > 0]).sum() - 2 * totals.sum()
    return bic(deviance, means.size + len(means), len(rows))
