"""The positions of the slider, and the colours that clusters keep from one to the next."""

from typing import NamedTuple

import numpy as np

from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._results.results import Fit, Path
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Ints, Mask
from fusionkit.plot._style import N_COLORS

#: The page holds every label at every stop, so a large fit gets fewer stops.
_MOST_LABELS, _LEAST_STOPS, _MOST_STOPS = 3_000_000, 8, 100
#: Among many clusters, one with less than this share of the slices is grey.
_LEAST_SHARE = 0.01


class Stop(NamedTuple):
    """A point of the path and its labels, which at the fit's own stop have the outliers joined."""

    point: Solution
    partition: Partition
    is_fit: bool = False

    def labels(self, mode: int) -> Ints:
        return np.asarray(self.partition.labels[mode])


def stops_of(path: Path, fit: Fit | None) -> tuple[list[Stop], int]:
    """Stops by rising gamma, and the one to open at: the fit's, or else the first with few clusters."""
    n_slices = sum(path._spec.layout.shape[mode] for mode in path.modes)
    count = min(len(path.gammas), int(np.clip(_MOST_LABELS // n_slices, _LEAST_STOPS, _MOST_STOPS)))
    gammas = path.gammas[np.linspace(0, len(path.gammas) - 1, count).round().astype(int)].tolist()
    # A path's own points are solved for the objective. Path.at goes on to settle their labels.
    points = [path._path.point_at(gamma) for gamma in track(gammas, "auto", "Labels", count)]
    stops = [Stop(point, point.partition) for point in points]
    if fit is None:
        few = (i for i, stop in enumerate(stops) if stop.labels(path.modes[0]).max() < N_COLORS)
        return stops, next(few, count - 1)
    fit_stop = Stop(fit._point, fit._partition, is_fit=True)
    before = [
        stop for stop in stops if stop.point.gamma <= fit.gamma and not _is_same(stop, fit_stop, fit.modes)
    ]
    return [*before, fit_stop, *(stop for stop in stops if stop.point.gamma > fit.gamma)], len(before)


def _is_same(stop: Stop, other: Stop, modes: tuple[int, ...]) -> bool:
    return stop.point.gamma == other.point.gamma and all(
        np.array_equal(stop.labels(mode), other.labels(mode)) for mode in modes
    )


def colors_along(partitions: list[Ints], start: int) -> list[Ints]:
    """For each partition, each cluster's place in the palette, or -1 if it is too small to have a colour.

    At ``start`` the colours are those of the other figures. From there they pass to the largest heir.
    """
    colors = {
        start: np.where(
            _is_sizeable(partitions[start]), np.arange(partitions[start].max() + 1) % N_COLORS, -1
        )
    }
    for steps in (range(start + 1, len(partitions)), range(start - 1, -1, -1)):
        for index in steps:
            known = index - steps.step
            colors[index] = _inherited(partitions[index], colors[known][partitions[known]])
    return [colors[index] for index in range(len(partitions))]


def _is_sizeable(labels: Ints) -> Mask:
    sizes = np.bincount(labels)
    return sizes >= (1 if len(sizes) <= 2 * N_COLORS else max(2, _LEAST_SHARE * len(labels)))


def _inherited(labels: Ints, earlier: Ints) -> Ints:
    """Clusters take the colour that most of their members had. The largest claim wins each colour."""
    is_sizeable = _is_sizeable(labels)
    colors, uses = np.full(len(is_sizeable), -1), np.zeros(N_COLORS, int)
    is_claim = is_sizeable[labels] & (earlier >= 0)
    claims, counts = np.unique(labels[is_claim] * N_COLORS + earlier[is_claim], return_counts=True)
    for claim in claims[np.argsort(-counts, kind="stable")]:
        cluster, color = divmod(claim, N_COLORS)
        if colors[cluster] < 0 and not uses[color]:
            colors[cluster], uses[color] = color, 1
    for cluster in np.flatnonzero(is_sizeable & (colors < 0)):
        colors[cluster] = uses.argmin()
        uses[colors[cluster]] += 1
    return colors
