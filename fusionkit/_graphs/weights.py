"""Formulas that turn links into weights."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._graphs.edges import Links, Neighbors
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints

# A lighter edge would only push the last merge out to an absurd gamma.
LIGHTEST = 1e-12
_THINNEST = 0.05  # the least factor for a low density
_SMOOTHING_STEPS, _PEAK_REACH = 10, 4  # in steps along the graph


def median(values: Floats) -> Floats:
    """Return the median along the first axis, by a sort, which is several times faster than np.median."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def typical_length(lengths: Floats) -> float:
    """Return the median of the positive lengths, or 1 if there are none."""
    positive = lengths[lengths > 0]
    return float(median(positive)) if len(positive) else 1.0


def grid_steps(points: Floats) -> Floats:
    """Return the step of each column that lies mostly on a few values, as a rating does, and 0 for others.

    That is the least difference between two values that each hold a twentieth of the rows.
    """
    ordered = np.sort(points[:: 1 + len(points) // 5000], axis=0)
    run = max(len(ordered) // 20, 2)
    is_common = ordered[run:] == ordered[:-run]
    rises = np.diff(np.fmax.accumulate(np.where(is_common, ordered[run:], np.nan)), axis=0)
    steps = np.min(rises, axis=0, where=rises > 0, initial=np.inf)
    return np.where(np.isfinite(steps) & (2 * is_common.sum(axis=0) > len(ordered)), steps, 0.0)


def local_scales(neighbors: Neighbors) -> Floats:
    """Return each site's median distance to its neighbours."""
    scales = (neighbors.lengths[:, (neighbors.k - 1) // 2] + neighbors.lengths[:, neighbors.k // 2]) / 2
    return np.where(scales > 0, scales, typical_length(scales))


def gaussian(links: Links, scales: Floats) -> Floats:
    """Return ``exp(-d_ij^2 / (s_i s_j))`` for each link, of length d, between sites with ``scales`` s."""
    with np.errstate(over="ignore"):
        return np.exp(-(links.lengths / scales[links.heads]) * (links.lengths / scales[links.tails]))


def shared_neighbors(links: Links, neighbors: Neighbors) -> Floats:
    """Return for each link the Jaccard index of its ends' neighbourhoods, the ends included."""
    return _jaccard(links.heads, links.tails, neighbors.found, neighbors.counts)


@kernel
def _jaccard(heads: Ints, tails: Ints, found: Ints, counts: Ints) -> Floats:
    """Return the Jaccard index of the neighbourhoods of each head and its tail, the two included."""
    indices, marks, marked = np.empty(len(heads)), np.full(len(found), -1, np.int32), -1
    for link in range(len(heads)):
        head, tail = heads[link], tails[link]
        if head != marked:
            marks[head] = marked = head
            for place in range(counts[head]):
                marks[np.uint32(found[head, place])] = head
        shared = int(marks[tail] == head)
        for place in range(counts[tail]):
            shared += marks[np.uint32(found[tail, place])] == head
        indices[link] = shared / (counts[head] + counts[tail] + 2 - shared)
    return indices


def by_density(links: Links, weights: Floats, neighbors: Neighbors) -> Floats:
    """Return ``weights`` with the same sum, but lighter at rows of low density or with many links.

    Local scaling hides the density, and without it clusters part at any chance gap.
    """
    spacings = np.log(local_scales(neighbors))
    one_way = sparse.coo_array((weights, links[:2]), shape=(len(spacings),) * 2)
    other_way = one_way.T
    degrees = one_way.sum(axis=1) + one_way.sum(axis=0)
    for _ in range(_SMOOTHING_STEPS):
        totals = one_way @ spacings + other_way @ spacings
        spacings = (spacings + np.divide(totals, degrees, out=spacings.copy(), where=degrees > 0)) / 2
    densest = spacings
    for _ in range(_PEAK_REACH):
        densest = _least_around(densest, neighbors.found, neighbors.counts)
    factors = np.maximum(np.exp(densest - spacings), _THINNEST) / np.where(degrees > 0, degrees, 1) ** 0.25
    adjusted = weights * factors[links.heads] * factors[links.tails]
    return adjusted * (weights.sum() / (adjusted.sum() or 1.0))


@kernel
def _least_around(values: Floats, found: Ints, counts: Ints) -> Floats:
    """Return, for each site, the least of ``values`` at itself and at its neighbours."""
    least = values.copy()
    for site in range(len(found)):
        for place in range(counts[site]):
            least[site] = min(least[site], values[np.uint32(found[site, place])])
    return least


def by_density_on_line(links: Links, line: Floats) -> Floats:
    """Return, for each link among rising values, the density there over the lower peak on either side.

    It is about 1 on a slope or in a tail, so one skewed group does not come apart.
    """
    from scipy.ndimage import minimum_filter1d

    n, places = len(line), np.arange(len(line))
    span, reach = max(20, n // 200), n // 20
    low, high = np.maximum(places - span, 0), np.minimum(places + span, n - 1)
    spacings = (line[high] - line[low]) / (high - low)
    sides = [minimum_filter1d(spacings, 2 * reach + 1, mode="nearest", origin=way) for way in (reach, -reach)]
    shares = np.divide(np.maximum(*sides), spacings, out=np.ones(n), where=spacings > 0)
    return np.maximum(np.minimum(shares[links.heads], shares[links.tails]), _THINNEST)


def read_levels(levels: Iterable[ArrayLike] | None, n_rows: int) -> list[Ints]:
    """Return nested partitions as integer codes, checked to run from fine to coarse."""
    partitions = [np.asarray(labels) for labels in levels] if np.iterable(levels) else []
    if not partitions or any(labels.shape != (n_rows,) for labels in partitions):
        raise ValueError(f"weights='level' needs levels: a list of label arrays, each of length {n_rows}.")
    codes = [np.unique(labels, return_inverse=True)[1] for labels in partitions]
    for level in range(1, len(codes)):
        fine, coarse = codes[level - 1], codes[level]
        if len(np.unique(fine * n_rows + coarse)) > fine.max() + 1:
            raise ValueError(
                f"levels must be nested and run from fine to coarse, but levels[{level}] "
                f"splits a group of levels[{level - 1}]."
            )
    return codes


def from_callable(function: Callable[[Floats], ArrayLike], distances: Floats) -> Floats:
    """Return the weights ``function(distances)``, or raise an error that says what is wrong with them."""
    name = getattr(function, "__name__", repr(function))
    values = np.array(function(distances.copy()), dtype=np.float64)
    if values.shape != distances.shape:
        raise ValueError(
            f"The weights function {name} must return one weight per distance, of shape "
            f"{distances.shape}, not {values.shape}."
        )
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise ValueError(
            f"The weights function {name} returned {values[bad[0]]} for the distance {distances[bad[0]]}. "
            "Weights must be finite and not negative."
        )
    return values
