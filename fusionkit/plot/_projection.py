"""Put the slices of one mode, and their centroids, on a plane."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from fusionkit._prox.block import unfold
from fusionkit._prox.solution import Solution
from fusionkit._results.results import Fit, Path
from fusionkit._utils.types import Floats
from fusionkit.plot._names import plain_names
from fusionkit.plot._reading import caller_names

#: The axes are found from at most this many points, evenly spaced.
_MOST_POINTS = 2000


class Plane(NamedTuple):
    """Two axes through a cloud of points, their titles, and the places of those points on them."""

    origin: Floats
    basis: Floats
    titles: list[str]
    places: Floats

    def label(self, ax: Axes) -> None:
        """Title the axes of ``ax``, and give both one scale. A plane of one axis has no y ticks."""
        ax.set(xlabel=plain_names(self.titles)[0], ylabel=plain_names(self.titles)[1])
        if self.titles[1]:
            is_shared = (
                ax.get_shared_x_axes().get_siblings(ax)[1:] and ax.get_shared_y_axes().get_siblings(ax)[1:]
            )
            ax.set_aspect("equal", adjustable="box" if is_shared else "datalim")
        else:
            ax.set_yticks([])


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


def plane_of(result: Fit | Path, mode: int, solution: Solution, *, for_centroids: bool = False) -> Plane:
    """Return the plane of the fitted slices of ``mode``, whose holes the centroids of ``solution`` fill."""
    spec, centroids = result._spec, unfold(solution.centroids, mode)
    points, layout, names = spec.coordinates[mode], spec.layout, None
    is_data = spec.loss is not None and points.shape == centroids.shape
    if for_centroids and not is_data:  # a model's centroids, such as coefficients, have a space of their own
        points = centroids
    fill = centroids if is_data else np.ma.masked_invalid(points).mean(axis=0).filled(0)
    if len(layout.shape) == 2 and points.shape[1] <= 2 and (is_data or for_centroids):
        prefix = "standardised " * (layout.scale is not None)
        prefix += ("column ", "row ")[mode] * (layout.data.names[1 - mode] is None)
        names = [f"{prefix}{name}" for name in caller_names(result, 1 - mode, layout.kept[1 - mode])]
    return plane_through(np.where(np.isnan(points), fill, points), names)
