"""The fit of a Dask array, of which the client has only groups of rows."""

from functools import cached_property
from operator import attrgetter
from typing import Any, NoReturn

import numpy as np

from fusionkit._graphs.distances import BLOCK_ENTRIES
from fusionkit._results.frames import frozen
from fusionkit._results.results import Fit
from fusionkit._results.summary import format_counts, summarise_grouped_fit
from fusionkit._results.text import Summary
from fusionkit._utils.types import Array, Ints, Vector
from fusionkit.selection._cut import Cut


def _as_in_grouped(name: str) -> Any:
    """Return a property that reads the attribute ``name`` from the fit of the groups."""
    return property(attrgetter(f"grouped.{name}"), doc=getattr(Fit, name).__doc__)


class GroupedFit(Fit):
    """What :func:`cluster` and :func:`bicluster` return for a Dask array with ``n_shards``.

    The workers have merged the rows into small groups, and the client has clustered the groups' means.
    The labels, ``outliers``, ``n_clusters``, ``centers``, ``gamma``, ``objective``, ``gap``, ``converged``,
    ``selection``, ``predict`` and ``summary`` are those of a :class:`Fit` of all rows, but the gap is NaN
    unless ``gamma`` was given. ``data``, ``centroids`` and ``fitted`` are Dask arrays.
    Whatever needs all rows raises ``ValueError``: ask ``grouped`` for it.

    Attributes
    ----------
    groups : ndarray of shape (n,)
        The group of each row.
    grouped : Fit
        The fit of the groups' means, weighted by their sizes. It has the path, the effects and the figures,
        and can be saved. For any ``other`` fit on its path, the labels are ``other.labels[groups]``.
    """

    _groups: Ints
    _grouped: Fit
    _rows: Any

    def __init__(self, _rows: Any, _groups: Ints, _grouped: Fit, _cut: Cut) -> None:
        """Keep the Dask array, the group of each of its rows, and the fit of the groups."""
        # The cut is that of the groups' fit, but with the objective and the gap of all rows.
        vars(self).update(_rows=_rows, _groups=frozen(_groups), _grouped=_grouped, _cut=_cut)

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

    _centers = _spec  # type: ignore[assignment]

    modes, n_clusters, centers, selected_features = map(
        _as_in_grouped, ["modes", "n_clusters", "centers", "selected_features"]
    )

    @property
    def mode_labels(self) -> "tuple[Vector | None, ...]":
        """The labels of the rows, and those of the columns or None."""
        return self.labels, self.column_labels

    @property
    def outliers(self) -> Any:
        """Which rows lie far from the cluster that they joined; for ``bicluster``, and which columns."""
        rows = frozen(np.asarray(self._cut.outliers[0])[self.groups])
        return rows if self.modes == (0,) else (rows, self.grouped.outliers[1])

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
    def duals(self) -> NoReturn:  # type: ignore[override]
        """Not available: it raises a ValueError, since the duals stayed on the workers."""
        raise ValueError("The duals stayed on the workers. fit.grouped.duals has those between the groups.")

    def _placed(self, *new_rows: Any) -> Any:
        """Return new rows and their places among the means of the groups, which stand for the fitted rows."""
        return self.grouped._placed(*new_rows)

    def summary(self) -> Summary:
        """Return a report of the clusters, and of what the fit rests on."""
        grouped = self.grouped
        return summarise_grouped_fit(
            grouped._spec, self._cut, grouped._centers, np.bincount(self._row_labels)
        )

    def __repr__(self) -> str:
        """Return one line with the data's shape, the numbers of groups and of clusters, and gamma."""
        return (
            f"<GroupedFit: {format_counts([len(self.groups), len(self.selected_features)])} data in "
            f"{len(self.grouped.data):,} groups, n_clusters={self.n_clusters}, gamma={self.gamma:.4g}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Return the class and the arguments from which pickle rebuilds this fit."""
        return GroupedFit, (self._rows, self.groups, self.grouped, self._cut)

    @cached_property
    def _row_labels(self) -> Ints:
        """The cluster of each row, which is that of its group."""
        return frozen(np.asarray(self.grouped.labels)[self.groups])

    def _labels(self, mode: int) -> "Vector | None":
        """Return the labels of the rows for mode 0, and for mode 1 those of the columns or None."""
        return self.grouped.column_labels if mode else self._row_labels

    def _for_rows(self, values: Array) -> Any:
        """Return a Dask array in which each row has its group's row of ``values``."""
        import dask.array as da

        values = np.asarray(values)
        groups = da.from_array(self.groups, chunks=1 + BLOCK_ENTRIES // values[0].size)
        chunks, axes = groups.chunks + values.shape[1:], range(1, values.ndim)
        return groups.map_blocks(values.take, 0, dtype=float, new_axis=list(axes), chunks=chunks)
