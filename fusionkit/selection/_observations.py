"""What copies, weights and rounded values count for as evidence of clusters."""

import numpy as np
from scipy.spatial.distance import cdist

from fusionkit._graphs.weights import median
from fusionkit._path.tree import ROUNDING
from fusionkit._spec.views import ModeView
from fusionkit._utils.sparse_table import by_slabs, row_norms, thinned
from fusionkit._utils.types import Floats, Mask

#: Fewer distinct points are no sample of anything.
LEAST_ROWS = 12
_MOST_SAMPLED = 400
_FAR = 10.0  # in median distances from the centre
#: In steps of the grid: the next answer to a question, or another level of a one-hot code.
_NEXT_CELL = 1.5
_GRIDDED = 0.75  # the share of the mass that has a neighbour one step away
_RARE = 0.1  # the quantile of the cells' masses that is taken for one observation


def _resolution(view: ModeView) -> Floats:
    """Return the least step between each column's values: 1 for answers, and about 0 for measurements."""

    def least_steps(columns: Floats) -> Floats:
        """Return the least step in each of ``columns``, which is infinite for a constant one."""
        steps = np.diff(np.sort(columns, axis=0), axis=0)
        return np.min(steps, axis=0, where=steps > 1e-9, initial=np.inf)

    least = by_slabs(least_steps, view.points, 1)
    return np.where(np.isfinite(least), least, 0.0)


def observations(view: ModeView) -> Floats:
    """Return how many observations each slice stands for as evidence.

    A distinct value is one observation however often it repeats, since a tie is no evidence of a cluster.
    But on a grid, independent draws do tie, and a value stands for observations spread over its cell.
    """
    site_of = view.sites[1]
    masses = np.bincount(site_of, view.weights)
    counts = np.minimum(masses / median(masses), 1)
    if np.ptp(masses) > 0 and (steps := _resolution(view)).any():
        are_next = (view.lengths > 0) & (view.lengths <= _NEXT_CELL * median(steps[steps > 0]))
        on_grid = np.unique(site_of[view.graph.edges[are_next]])
        if 2 * masses[on_grid].sum() > masses.sum():
            counts[on_grid] = masses[on_grid] / np.quantile(masses, _RARE, method="lower")
    return view.weights * (counts / masses)[site_of]


def sample_of(view: ModeView, members: Mask) -> Floats:
    """Return up to 400 sampled rows of the ``members``, without outliers that would dictate a covariance.

    The sample does not depend on the rows' order. On a grid, each row is jittered, as if it had not been
    rounded.
    """
    firsts, site_of = view.sites
    counts = np.bincount(site_of, observations(view))[members[firsts]]
    points = view.points[firsts[members[firsts]]]
    distances = row_norms(points - median(thinned(points)))
    order, random = np.argsort(distances.round(9), kind="stable"), np.random.default_rng(0)
    order = order[distances[order] <= _FAR * median(distances)]
    order = order[random.permutation(len(order))]
    totals = np.cumsum(counts[order])
    size = min(int(totals[-1] / ROUNDING), _MOST_SAMPLED)
    chosen = order[np.searchsorted(totals, (np.arange(size) + 0.5) * totals[-1] / max(size, 1))]
    points = np.asarray(points[chosen])
    if counts.max() < 2:
        return points
    return points + _resolution(view) * random.uniform(-0.5, 0.5, points.shape)


def repeats_few_values(view: ModeView) -> bool:
    """Return whether the slices repeat a few values, too few to be a sample and not the cells of a grid."""
    firsts, site_of = view.sites
    n = len(firsts)
    if not 1 < n < LEAST_ROWS or view.weights.sum() < n * max(n / 2, 2):
        return False
    steps = _resolution(view)
    cells = view.points[firsts] / np.where(steps > 0, steps, 1)
    has_next = np.isclose(cdist(cells, cells, "cityblock"), 1).any(axis=1)
    return n == 2 or bool(np.average(has_next[site_of], weights=view.weights) <= _GRIDDED)
