"""Put the slices of one mode, and their centroids, on a plane."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fusionkit._prox.block import unfold
from fusionkit._prox.solution import Solution
from fusionkit._results.results import Fit, Path
from fusionkit._utils.types import Floats
from fusionkit.plot._reading import names_of

#: The axes are found from at most this many points, evenly spaced.
_MOST_POINTS = 2000


@dataclass(frozen=True)
class Plane:
    """The first two principal axes of some points, or their own axes if they have at most two."""

    origin: Floats
    basis: Floats
    titles: tuple[str, str]

    @classmethod
    def of(cls, coordinates: Floats, names: list[str] | None = None) -> "Plane":
        width = coordinates.shape[1]
        if width <= 2:
            names = names or [f"coordinate {axis}" for axis in range(width)]
            return cls(np.zeros(width), np.eye(width, 2), (names[0], names[1] if width == 2 else ""))
        origin = coordinates.mean(axis=0)
        _, spread, axes = np.linalg.svd(
            coordinates[:: 1 + len(coordinates) // _MOST_POINTS] - origin, full_matrices=False
        )
        basis, shares = np.zeros((width, 2)), np.zeros(2)
        for i, axis in enumerate(axes[:2]):
            basis[:, i] = axis * np.sign(axis[np.abs(axis).argmax()])
            shares[i] = (spread[i] / np.hypot.reduce(spread)) ** 2 if spread[0] else 0.0
        return cls(origin, basis, (f"PC 1 ({shares[0]:.0%})", f"PC 2 ({shares[1]:.0%})"))

    def place(self, coordinates: Floats) -> Floats:
        return (coordinates - self.origin) @ self.basis

    def label(self, ax: Axes) -> None:
        ax.set(xlabel=self.titles[0], ylabel=self.titles[1])
        if self.titles[1]:
            is_shared = (
                ax.get_shared_x_axes().get_siblings(ax)[1:] and ax.get_shared_y_axes().get_siblings(ax)[1:]
            )
            ax.set_aspect("equal", adjustable="box" if is_shared else "datalim")
        else:
            ax.set_yticks([])


def slices_at(point: Solution, mode: int) -> Floats:
    """The centroid of each working slice."""
    return unfold(point.centroids, mode)


def plane_of(
    result: Fit | Path, mode: int, point: Solution, *, for_centroids: bool = False
) -> tuple[Plane, Floats]:
    """A plane for the working slices of ``mode``, and their places on it. ``point`` fills their holes."""
    spec, centroids = result._spec, slices_at(point, mode)
    coordinates = spec.coordinates[mode]
    is_data = spec.loss is not None and coordinates.shape == centroids.shape
    if for_centroids and not is_data:  # a model's centroids, such as coefficients, have a space of their own
        coordinates = centroids
    if np.isnan(coordinates).any():
        means = np.ma.masked_invalid(coordinates).mean(axis=0).filled(0.0)
        coordinates = np.where(np.isnan(coordinates), centroids if is_data else means, coordinates)
    layout, names = spec.layout, None
    if len(layout.shape) == 2 and coordinates.shape[1] <= 2 and (is_data or for_centroids):
        prefix = "standardised " * (layout.scale is not None)
        prefix += ("column ", "row ")[mode] * (layout.data.names[1 - mode] is None)
        names = [prefix + name for name in names_of(result, 1 - mode, layout.kept[1 - mode])]
    plane = Plane.of(coordinates, names)
    return plane, plane.place(coordinates)
