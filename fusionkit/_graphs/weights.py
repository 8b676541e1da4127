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
    scales = median(neighbors.distances.T)
    return np.where(scales > 0, scales, typical_length(scales))


def gaussian(links: Links, scales: Floats) -> Floats:
    """Return ``exp(-d_ij^2 / (s_i s_j))`` for each link, of length d, between sites with ``scales`` s."""
    with np.errstate(over="ignore"):
        return np.exp(-(links.lengths / scales[links.heads]) * (links.lengths / scales[links.tails]))


def shared_neighbors(links: Links, neighbors: Neighbors) -> Floats:
    """Return for each link the Jaccard index of its ends' neighbourhoods, the ends included."""
    n = len(neighbors.distances)
    members = neighbors.links.matrix(n) + sparse.eye_array(n, format="csr")
    sizes, shared = np.diff(members.indptr), np.zeros(len(links.heads))
    _count_shared(links.heads, links.tails, members.indptr, members.indices, shared)
    return shared / (sizes[links.heads] + sizes[links.tails] - shared)


@kernel
def _count_shared(heads: Ints, tails: Ints, starts: Ints, members: Ints, shared: Floats) -> None:
    """Add to ``shared`` the number of members that the two ends of each link have in common."""
    marks, marked = np.full(len(starts), -1, np.int32), -1
    for link in range(len(heads)):
        if heads[link] != marked:
            marked = heads[link]
            for place in range(starts[marked], starts[marked + 1]):
                marks[members[place]] = marked
        for place in range(starts[tails[link]], starts[tails[link] + 1]):
            shared[link] += marks[members[place]] == marked


def by_density(links: Links, weights: Floats, neighbors: Neighbors) -> Floats:
    """Return ``weights`` with the same sum, but lighter at rows of low density or with many links.

    Local scaling hides the density, and without it clusters part at any chance gap.
    """
    n, heads, tails = len(neighbors.distances), links.heads, links.tails
    adjacency = links.matrix(n, weights)
    adjacency = adjacency + adjacency.T
    degrees, spacings = adjacency.sum(axis=1), np.log(local_scales(neighbors))
    for _ in range(_SMOOTHING_STEPS):
        around = np.divide(adjacency @ spacings, degrees, out=spacings.copy(), where=degrees > 0)
        spacings = (spacings + around) / 2
    densest = spacings.copy()
    for _ in range(_PEAK_REACH):
        np.minimum.at(densest, neighbors.links.heads, densest[neighbors.links.tails])
    factors = np.maximum(np.exp(densest - spacings), _THINNEST) / np.where(degrees > 0, degrees, 1) ** 0.25
    adjusted = weights * factors[heads] * factors[tails]
    return adjusted * (weights.sum() / (adjusted.sum() or 1.0))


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
    values = np.asarray(function(distances.copy()), dtype=np.float64)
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
