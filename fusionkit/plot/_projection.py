"""Put the slices of one mode, and their centroids, on a plane."""

from typing import NamedTuple

import numpy as np

from fusionkit._prox.block import unfold
from fusionkit._results.results import Fit, Path
from fusionkit._utils.types import Floats
from fusionkit.plot._reading import caller_names

#: The axes are found from at most this many points, evenly spaced.
_MOST_POINTS = 2000


class Plane(NamedTuple):
    """Two axes through a cloud of points, their titles, and the places of those points on them."""

    origin: Floats
    basis: Floats
    titles: list[str]
    places: Floats


def plane_through(points: Floats, names: list[str] | None = None) -> Plane:
    """Return the first two principal axes of ``points``, or their own axes if they have at most two."""
    width = points.shape[1]
    origin, basis = np.zeros(width), np.eye(width, 2)
    titles = [*(names or (f"coordinate {axis}" for axis in range(width))), ""][:2]
    if width > 2:
        origin = points.mean(axis=0)
        _, spreads, axes = np.linalg.svd(
            points[:: 1 + len(points) // _MOST_POINTS] - origin, full_matrices=False
        )
        for i, axis in enumerate(axes[:2]):
            basis[:, i] = axis * np.sign(axis[np.abs(axis).argmax()])
            titles[i] = f"PC {i + 1} ({(spreads[i] / (np.hypot.reduce(spreads) or 1)) ** 2:.0%})"
    return Plane(origin, basis, titles, (points - origin) @ basis)


def plane_of(result: Fit | Path, mode: int, *, for_centroids: bool = False) -> Plane:
    """Return the plane of the fitted slices of ``mode``. A fit's centroids, or a path's first, fill holes."""
    solution = result._point if isinstance(result, Fit) else result._path.points[0]
    spec = result._spec
    centroids = unfold(solution.centroids, mode)
    points = spec.coordinates[mode]
    layout = spec.layout
    names = None
    is_data = spec.loss is not None and points.shape == centroids.shape
    if for_centroids and not is_data:  # a model's centroids, such as coefficients, have a space of their own
        points = centroids
    fill = centroids if is_data else np.ma.masked_invalid(points).mean(axis=0).filled(0)
    if len(layout.shape) == 2 and points.shape[1] <= 2 and (is_data or for_centroids):
        prefix = "standardised " * (layout.scale is not None)
        prefix += ("column ", "row ")[mode] * (layout.data.names[1 - mode] is None)
        names = [f"{prefix}{name}" for name in caller_names(result, 1 - mode, layout.kept[1 - mode])]
    return plane_through(np.where(np.isnan(points), fill, points), names)
