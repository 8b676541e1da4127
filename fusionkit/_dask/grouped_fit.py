"""The fit of a Dask array, of which the client has only groups of rows."""

import math
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from fusionkit._results.frames import frozen
from fusionkit._results.results import Fit
from fusionkit._results.summary import format_counts, summarise_grouped_fit
from fusionkit._results.text import Summary
from fusionkit._utils.types import Array, Ints, Mask, Vector


class GroupedFit(Fit):
    """What :func:`cluster` returns for a Dask array with ``n_shards``.

    The workers have merged the rows into small groups, and the client has clustered the groups' means.
    ``labels``, ``outliers``, ``n_clusters``, ``centers``, ``gamma``, ``objective``, ``gap``, ``converged``,
    ``selection``, ``predict`` and ``summary`` are those of a :class:`Fit`. ``data``, ``centroids`` and
    ``fitted`` are Dask arrays. Whatever needs all rows raises ``ValueError``: ask ``grouped`` for it.

    Attributes
    ----------
    groups : ndarray of shape (n,)
        The group of each row.
    grouped : Fit
        The fit of the groups' means, weighted by their sizes. It has the path, the tree and the figures, and
        can be saved. For any ``other`` fit on its path, the rows' labels are ``other.labels[groups]``.
    """

    _groups: Ints
    _grouped: Fit
    _rows: Any
    #: The loss within the groups, and a lower bound on the objective or NaN.
    _constant: float
    _bound: float

    def __init__(self, _rows: Any, _groups: Ints, _grouped: Fit, _constant: float, _bound: float) -> None:
        vars(self).update(
            _rows=_rows, _groups=frozen(_groups), _grouped=_grouped, _constant=_constant, _bound=_bound,
            _cut=_grouped._cut,
        )  # fmt: skip

    @property
    def groups(self) -> Ints:
        """The group of each row."""
        return self._groups

    @property
    def grouped(self) -> Fit:
        """The fit of the groups' means, weighted by their sizes."""
        return self._grouped

    @property
    def _spec(self) -> NoReturn:  # type: ignore[override]
        """Not available: it raises a ValueError, as does everything that needs all rows."""
        raise ValueError(
            "This needs all rows, which stayed on the workers. Use fit.grouped, the same fit with one row "
            "for each group of rows; fit.groups has the group of each row."
        )

    @property
    def modes(self) -> tuple[int, ...]:
        """``(0,)``, for the rows."""
        return (0,)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return self._partition.counts[0] or 0

    @property
    def mode_labels(self) -> "tuple[Vector | None, ...]":
        """The labels, and None for the columns."""
        return self.labels, None

    @property
    def outliers(self) -> Mask:
        """Which rows lie far from the cluster that they joined."""
        return frozen(np.asarray(self.grouped.outliers)[self.groups])

    @property
    def centers(self) -> Array:
        """The mean of each cluster."""
        return self.grouped.centers

    @property
    def selected_features(self) -> Vector:
        """All columns."""
        return self.grouped.selected_features

    @property
    def data(self) -> Any:
        """The caller's Dask array."""
        return self._rows

    @property
    def centroids(self) -> Any:
        """The centroid of each row, as a Dask array."""
        return self._for_rows(self.grouped.centroids)

    @property
    def fitted(self) -> Any:
        """The centre of each row's cluster, as a Dask array."""
        return self._for_rows(self.grouped.fitted)

    @property
    def objective(self) -> float:
        """The objective of all rows at the centroids."""
        return self.grouped.objective + self._constant

    @property
    def gap(self) -> float:
        """The duality gap of the problem of all rows if ``gamma`` was given, and else NaN."""
        return float(np.maximum(self.objective - self._bound, 0.0))

    @property
    def converged(self) -> bool:
        """Whether ``gap`` meets ``tol``, or where it is NaN, whether the solves of the groups did."""
        if self._cut.searched:
            return self.grouped.converged
        return self.gap <= self._problem.settings.tol * self.objective

    @property
    def duals(self) -> NoReturn:  # type: ignore[override]
        """Not available: it raises a ValueError, since the duals stayed on the workers."""
        raise ValueError("The duals stayed on the workers. fit.grouped.duals has those between the groups.")

    def _placed(self, *new_rows: Any) -> Any:
        """Return new rows and their places among the means of the groups, which stand for the fitted rows."""
        return self.grouped._placed(*new_rows)

    def summary(self) -> Summary:
        """Return a report of the clusters, and of what the fit rests on."""
        sizes = np.bincount(self._row_labels)
        certificate = self.objective, self.gap, self.converged
        return summarise_grouped_fit(
            self.grouped._spec, self._cut, self.grouped._centers, sizes, *certificate
        )

    def __repr__(self) -> str:
        shape = format_counts([len(self.groups), self.grouped._spec.values.shape[1]])
        return (
            f"<GroupedFit: {shape} data in {len(self.grouped._spec.values):,} groups, {self.n_clusters:,} "
            f"cluster{'s' * (self.n_clusters != 1)}, gamma={self.gamma:.4g}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupedFit, (self._rows, self.groups, self.grouped, self._constant, self._bound)

    @cached_property
    def _row_labels(self) -> Ints:
        """The cluster of each row, which is that of its group."""
        return frozen(np.asarray(self.grouped.labels)[self.groups])

    def _labels(self, mode: int) -> "Vector | None":
        """Return the labels of the rows for mode 0, and None for the columns."""
        return None if mode else self._row_labels

    def _for_rows(self, values: Array) -> Any:
        """Return a Dask array in which each row has its group's row of ``values``."""
        import dask.array as da

        values = np.asarray(values)
        height = max(1, 2**23 // math.prod(values.shape[1:]))
        groups, extra = da.from_array(self.groups, chunks=height), [(n,) for n in values.shape[1:]]
        axes = list(range(1, values.ndim))
        return groups.map_blocks(values.take, 0, dtype=float, new_axis=axes, chunks=(*groups.chunks, *extra))
