"""A fit and a path, in the caller's terms. Each leads to the other, so they share this file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._fitting.problem import Problem
from fusionkit._fitting.user_objective import Refit, UserObjective
from fusionkit._path.path import SolutionPath, trace_path
from fusionkit._path.pilot import joint_pilot
from fusionkit._path.policy import default_method
from fusionkit._path.settling import dual_point
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._results.adjustments import effects_of, warn_of_confounding
from fusionkit._results.base import ByMode, Result
from fusionkit._results.blocks import blocks_frame, observed_means
from fusionkit._results.frames import (
    frozen,
    like_centers,
    like_input,
    like_slices,
    rows_by_cluster,
    selected_columns,
)
from fusionkit._results.linkage import has_splits, linkage_matrix
from fusionkit._results.markers import find_markers, markers_frame
from fusionkit._results.new_rows import adjusted_rows
from fusionkit._results.prediction import Placement
from fusionkit._results.summary import format_counts, summarise_fit, summarise_path
from fusionkit._results.text import Summary
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_new_rows
from fusionkit._utils.reporting import progress_bar, warn_of_miss
from fusionkit._utils.types import (
    Array,
    Counts,
    Floats,
    Ints,
    Mask,
    PathMethod,
    Progress,
    TableLike,
    Vector,
)
from fusionkit._utils.validation import check_integer, check_share
from fusionkit.selection._choice import choose, cut_at_gamma
from fusionkit.selection._cut import Cut
from fusionkit.selection._record import Selection

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A clustering, as :func:`cluster`, :func:`bicluster`, :func:`cocluster` and :meth:`Path.at` return it.

    A fit is immutable, and its arrays are in the caller's units and order. They carry the caller's names, as
    pandas objects, if the input was a pandas frame, an AnnData or a mixed table. An xarray array gets
    ``DataArray`` objects back, and Series for labels. Any other input gets read-only arrays, and its
    names are in :attr:`names`. A row or column that was left out, for want of data or of weight, has the
    label -1 and NaN for its values.

    Under ``loss="mixed"``, :attr:`centers` and :attr:`centroids` have a column such as ``colour=red`` for the
    share of each level, and :attr:`fitted` has the caller's columns, with the commonest level.

    Examples
    --------
    >>> import fusionkit as fk
    >>> fit = fk.cluster([[0.0], [1.0], [10.0], [11.0]], n_clusters=2)
    >>> fit.labels.tolist(), fit.centers.tolist()
    ([0, 0, 1, 1], [[0.5], [10.5]])
    >>> fit.predict([[9.0]]).tolist()
    [1]
    """

    _spec: ModelSpec
    _cut: Cut
    #: One value per block of the cut's partition, in working units.
    _centers: Floats
    #: The fitted working array, where it is more than the centres spread out.
    _fitted: Floats | None
    #: What a file held of ``_refit``.
    _saved_refit: Refit | None = None

    @classmethod
    def _of(cls, spec: ModelSpec, cut: Cut) -> "Fit":
        """Return the fit of ``cut`` with refitted centres, and warn of a missed tol or of confounding."""
        centers, fitted = spec.unshrunken(cut.partition, cut.refit_start())
        _warn_of_misses([cut.point], cut.path.problem)
        warn_of_confounding(spec, cut)
        return cls(spec, cut, centers, fitted)

    @property
    def labels(self) -> "Vector | None":
        """The cluster of each row (mode 0), from 0 upward; None if rows are not clustered."""
        return self._labels(0)

    @property
    def row_labels(self) -> "Vector | None":
        """The same as :attr:`labels`."""
        return self._labels(0)

    @property
    def column_labels(self) -> "Vector | None":
        """The cluster of each column (mode 1); None if columns are not clustered."""
        return self._labels(1)

    @property
    def mode_labels(self) -> "tuple[Vector | None, ...]":
        """The labels of every mode, with None for a mode that is not clustered."""
        return self._each_mode(self._labels)

    @property
    def n_clusters(self) -> ByMode[int]:
        """The number of clusters, or a tuple with one number per mode."""
        return self._by_mode(lambda mode: self._partition.counts[mode] or 0)

    @property
    def outliers(self) -> ByMode[Vector]:
        """Which rows lie far from the cluster that they joined; or one mask per mode."""
        return self._by_mode(
            lambda mode: self._per_slice(mode, np.asarray(self._cut.outliers[mode]), False, "outlier")
        )

    @property
    def centroids(self) -> Array:
        """The minimiser, shaped like the input, on the link scale. Fused slices are bit-identical."""
        data = self._spec.layout.data
        if data.codebook is not None:
            return like_centers(data, self._full_centroids, ())
        return like_input(data, self._full_centroids)

    @property
    def centers(self) -> Array:
        """The refitted, unshrunken centre of each cluster or block, in the data's units."""
        layout = self._spec.layout
        return like_centers(layout.data, layout.centers_to_caller(self._centers, self._partition), self.modes)

    @cached_property
    def _refit(self) -> Refit | None:
        """The shared parameters and the standard errors that go with the centres, for a fit of ``fuse``."""
        objective = self._spec.problem.objective
        if isinstance(objective, UserObjective):
            return objective.refitted(self._partition, self._centers)
        return self._saved_refit

    @property
    def shared(self) -> "Array | None":
        """The parameters without a penalty of :func:`fuse`, as refitted with :attr:`centers`; else None."""
        shared = self._refit and self._refit.shared
        return shared and like_input(shared, shared.values)

    @property
    def standard_errors(self) -> "Array | None":
        """The standard errors of :attr:`centers` for :func:`fuse`, from the refit's Hessian; else None.

        They take the clusters as known, and so are too small if the same data chose them. If the objective
        leaves the centres' common level open, as Cox's does, they are those of the differences from a
        weighted mean. They are NaN for a refit of over 2,000 parameters.
        """
        return self._refit and like_centers(self._spec.layout.data, self._refit.errors, self.modes)

    @property
    def shared_standard_errors(self) -> "Array | None":
        """The standard errors of :attr:`shared`, or None. They too take the clusters as known."""
        return (
            self._refit and self._refit.shared and like_input(self._refit.shared, self._refit.shared_errors)
        )

    @property
    def fitted(self) -> Array:
        """An array of the input's shape with each cell's refitted centre, in its holes too.

        A loss's offset is included.
        """
        return like_input(self._spec.layout.data, self._full_centers)

    @property
    def selected_features(self) -> Vector:
        """Which columns (slices of the last mode) the sparsity penalty kept. Without it, all with data."""
        block, kept = self._problem.sparsity, self._cut.selected_features()
        mode = self._centers.ndim - 1 if block is None else block.mode
        kept = np.ones(len(self._spec.layout.kept[mode]), bool) if kept is None else kept
        selected = self._per_slice(mode, kept, False, "selected")
        codebook = self._spec.layout.data.codebook
        return selected if codebook is None else selected_columns(codebook, np.asarray(selected))

    @property
    def gamma(self) -> float:
        """The strength of fusion."""
        return float(self._point.gamma)

    @property
    def objective(self) -> float:
        """The objective at the centroids. Under ``standardize=True`` it is that of the standardised data."""
        return float(self._point.objective)

    @property
    def gap(self) -> float:
        """The absolute duality gap, which bounds the objective's excess; NaN where none is known."""
        return float(self._point.gap)

    @cached_property
    def duals(self) -> tuple[Floats, ...]:
        """The dual point: an array for each clustered mode, and last one for any sparsity penalty.

        Each has a row per edge of :attr:`graph`, in the units of :attr:`objective`. Where the fit has not
        kept the point behind :attr:`gap` (a sum of squares, a path, a loaded file), one is solved for.
        """
        return tuple(frozen(dual) for dual in dual_point(self._problem, self._point))

    @property
    def converged(self) -> bool:
        """Whether the solve at :attr:`gamma` met ``tol``."""
        return bool(self._point.converged)

    @property
    def n_iter(self) -> int:
        """The iterations of the solve at :attr:`gamma`."""
        return int(self._point.n_iter)

    @property
    def selection(self) -> Selection | None:
        """The candidates that the selector compared; None if ``gamma`` or ``n_clusters`` was given."""
        return self._cut.selection

    @cached_property
    def path(self) -> "Path":
        """The path that this fit lies on. It is that of :attr:`graph`, and is computed on first use."""
        spec, path = self._spec, self._path
        if path.is_pilot:
            path = path if path.points else joint_pilot(path.problem, spec.coordinates)
            return Path._traced(spec, partial(path.polished, self._point))
        if path.points:
            return Path(spec, path)
        method = default_method(path.problem) if path.method == "exact" else path.method
        return Path._traced(spec, partial(trace_path, path.problem, None, method))

    def predict(
        self,
        X_new: TableLike,
        *,
        reject: float | None = None,
        covariates: TableLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Vector:
        """Return the cluster of each new row: that of the nearest prototype.

        Nearness is measured as for the default graph: on the scale that suits the loss, less the fit's
        effects, over the selected features, and for a wide table on its principal components. The prototypes
        are the fitted rows, drawn toward their clusters' centres as far as their scatter is noise. So round
        clusters are told apart by their centres, and other shapes by their members. A row that was fitted
        keeps its label.

        Parameters
        ----------
        X_new : array-like of shape (n_new, ...)
            Rows with the fitted columns, which are matched by name if both sides have names.
        reject : float, optional
            A share such as 0.01. A row gets -1 if it is so far from every fitted row that only this share of
            rows like the fitted ones would be.
        covariates : table, optional
            Those of the new rows, if the fit had covariates.
        offset : array-like, optional
            That of the new rows, if the fit's loss had an offset per row, such as the log of an exposure.

        Returns
        -------
        ndarray or Series of shape (n_new,)
            The labels, with -1 for a row that is rejected or has no usable value. If the fit gave each row
            its own level and scale, a constant row has none.

        References
        ----------
        - After Laxhammar and Falkman (2015), for conformal tests on the distance to the nearest row.
        """
        new, placement = self._placed(X_new, covariates, offset)
        labels = placement.nearest_labels()
        if reject is not None:
            labels[placement.is_unlike(check_share("reject", reject))] = -1
        return like_slices(new, 0, labels, "cluster").copy()

    def predict_proba(
        self, X_new: TableLike, *, covariates: TableLike | None = None, offset: ArrayLike | None = None
    ) -> Array:
        """Return the probability that each new row belongs to each cluster of rows.

        It is proportional to a negative power of the distance to the cluster's nearest prototype, so the
        likeliest cluster is that of :meth:`predict`. The power is fitted so that each fitted row, left out,
        best predicts its own label. The probabilities take the clusters as given, and add up to 1 also for
        a row that fits none: ``predict(X_new, reject=0.01)`` finds those.

        Parameters
        ----------
        X_new, covariates, offset
            As in :meth:`predict`.

        Returns
        -------
        ndarray or DataFrame of shape (n_new, n_clusters)
            NaN for a row that has no usable value.

        Examples
        --------
        >>> import fusionkit as fk
        >>> fit = fk.cluster([0, 1, 2, 10, 11, 12], 2)
        >>> fit.predict_proba([6.0]).tolist(), fit.predict([3, 9, 1000], reject=0.05).tolist()
        ([[0.5, 0.5]], [0, 1, -1])
        """
        new, placement = self._placed(X_new, covariates, offset)
        return rows_by_cluster(new, placement.probabilities(), "cluster")

    def biclusters(self, n: int = 5) -> "pd.DataFrame":
        """Return a frame with a row for each block of a biclustering, the most striking first.

        A cell's *excess* is its value less the mean of its row cluster and that of its column cluster, plus
        the mean of all cells. Values are those that were clustered: less the fit's effects, and on the
        loss's link scale. There are no p-values, since the blocks were found in these data.

        Parameters
        ----------
        n : int, default 5
            The most rows and columns to name for each block.

        Returns
        -------
        DataFrame
            - ``row_cluster``, ``column_cluster``, ``n_rows``, ``n_columns``
            - ``mean``: the block's entry of :attr:`centers`.
            - ``effect``: the mean excess of its cells. It is 0 if the rows or the columns are one cluster.
            - ``share``: its cells times its effect squared, over the table's total sum of squares. The frame
              is sorted by this.
            - ``coherence``: the share of its cells whose excess has the sign of its effect. Noise gives 0.5.
            - ``rows``, ``columns``: the members with the most excess of that sign, by name or position.

        Examples
        --------
        >>> import numpy as np, fusionkit as fk
        >>> X = np.outer([9, 9, 0, 0, 0, 0], [1, 0, 0])
        >>> fk.bicluster(X, (2, 2), effects="none").biclusters()[["effect", "rows", "columns"]].head(1)
           effect    rows columns
        0     4.0  [0, 1]     [0]
        """
        if self.modes != (0, 1) or self._centers.ndim > 2:
            raise ValueError(
                "biclusters needs a table whose rows and columns are both clustered, as by bicluster."
            )
        return blocks_frame(
            self._spec, self._partition, np.asarray(self.centers), check_integer("n", n, low=1)
        )

    def module_scores(
        self,
        X: TableLike | None = None,
        *,
        covariates: TableLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Array:
        """Return each row's mean over each cluster of columns (a *module*), as the columns were clustered.

        The values are on the loss's link scale, less the fit's effects. So if the columns have their own
        levels and scales, a score is a mean of z-scores, in which a reversed column counts reversed. If the
        rows have their own, each row is standardised first. Missing cells are passed over.

        Parameters
        ----------
        X : array-like of shape (n_new, p), optional
            New rows, as in :meth:`predict`. By default, the fitted rows.
        covariates, offset
            As in :meth:`predict`.

        Returns
        -------
        ndarray or DataFrame of shape (rows, column clusters)

        Examples
        --------
        >>> import fusionkit as fk
        >>> fit = fk.bicluster([[0, 1, 9], [0, 1, 9], [5, 4, 0], [5, 4, 0]], (2, 2), effects="none")
        >>> fit.module_scores([[2, 4, 7]]).tolist()
        [[3.0, 7.0]]
        """
        layout, modules = self._spec.layout, self._partition.labels[1]
        if modules is None or self._centers.ndim > 2:
            raise ValueError("module_scores needs a table whose columns are clustered, as by bicluster.")
        new = None if X is None else self._read_new(X)
        rows = adjusted_rows(self._spec, new, covariates, offset) / effects_of(layout)._factor(skip=0)
        scores = observed_means(rows, 1.0, None, modules)
        scores = layout.spread(scores, 0, np.nan) if new is None else scores[len(self._spec.values) :]
        return rows_by_cluster(new or layout.data, scores, "column cluster")

    def markers(self, n: int = 10, *, mode: int | None = None) -> "pd.DataFrame":
        """Return the columns that set each cluster apart from all other rows, the strongest first.

        The effect is Cohen's d, ``(m1 - m0) / sqrt((v1 + v0) / 2)``, from the weighted means and variances of
        the observed cells inside and outside the cluster. It is measured as the loss sees the data: on its
        link scale, less any offset, and without grossly wrong cells if the loss is robust.

        There are no p-values: the clusters were found in these data, so even noise has markers.
        :func:`fusionkit.inference.compare_clusters` gives valid tests.

        Parameters
        ----------
        n : int, default 10
            The most markers per cluster.
        mode : int, optional
            Whose clusters to describe: 1 gives the rows that mark clusters of columns. The default is the
            first clustered mode.

        Returns
        -------
        DataFrame
            One row per marker, and none if there is one cluster.

            - ``cluster``
            - ``feature``: the name or position of the column; of a tensor, a tuple over the other modes.
            - ``level``, under ``loss="mixed"``: the level of a category that differs most.
            - ``effect``: negative where the cluster is low, and infinite if neither side varies.
            - ``mean``, ``mean_elsewhere``: in the data's units, or shares of the level.

        References
        ----------
        - Cohen (1988). Statistical power analysis for the behavioral sciences.

        Examples
        --------
        >>> import pandas as pd, fusionkit as fk
        >>> frame = pd.DataFrame({"age": [20, 22, 60, 62], "visits": [1, 9, 2, 10]})
        >>> fk.cluster(frame, 2).markers(1)
           cluster feature  effect  mean  mean_elsewhere
        0        0     age   -40.0  21.0            61.0
        1        1     age    40.0  61.0            21.0
        """
        mode, count = self._clustered_mode(mode), check_integer("n", n, low=1)
        labels = np.asarray(self._partition.labels[mode])
        return markers_frame(self._spec, find_markers(self._spec, labels, mode, count), mode)

    def summary(self) -> Summary:
        """Return a report of the clusters, their evidence and runners-up, then the model and the solve."""
        return summarise_fit(self._spec, self._cut, self._centers, refit=self._refit)

    def plot(self, **options: Any) -> "Axes | Figure":
        """Draw the fit with ``clusters``, ``heatmap`` or ``tensor_slices`` of :mod:`fusionkit.plot`."""
        if len(self._spec.layout.shape) > 2:
            picture = "tensor_slices"
        else:
            picture = "clusters" if self.modes == (0,) else "heatmap"
        return getattr(import_module("fusionkit.plot"), picture)(self, **options)

    def __repr__(self) -> str:
        """Return one line with the model, the data's shape, the numbers of clusters and gamma."""
        counts = format_counts([self._partition.counts[mode] for mode in self.modes])
        data = self._spec.layout.data
        shape = data.shape if data.codebook is None else (len(data.values), len(data.codebook.columns))
        return (
            f"<Fit: {self._spec.title}, {format_counts(shape)} data, "
            f"{counts} cluster{'s' * (counts != '1')}, gamma={self.gamma:.4g}"
            f"{'' if self.converged else ', NOT converged'}>"
        )

    def _read_new(self, X_new: TableLike) -> Data:
        """Return new rows with the fitted columns, or raise an error if this fit cannot place any."""
        if self._spec.cannot_predict:
            raise ValueError(self._spec.cannot_predict)
        return read_new_rows(X_new, self._spec.layout.data)

    def _placed(
        self, X_new: TableLike, covariates: TableLike | None, offset: ArrayLike | None
    ) -> tuple[Data, Placement]:
        """Return the new rows as they were read, and their places among the fitted rows."""
        if (labels := self._partition.labels[0]) is None:
            raise ValueError("predict labels new rows, but this fit does not cluster mode 0.")
        new = self._read_new(X_new)
        rows = adjusted_rows(self._spec, new, covariates, offset)
        return new, Placement(self._spec, labels, np.asarray(self._cut.outliers[0]), rows)

    @property
    def _path(self) -> SolutionPath:  # type: ignore[override]
        """The points of the path that are at hand, which may be none, and the problem that was solved."""
        return self._cut.path

    @property
    def _point(self) -> Solution:
        """The solution at the fit's gamma, in working units."""
        return self._cut.point

    @property
    def _partition(self) -> Partition:
        """The labels of the fitted slices of every mode, without those left out."""
        return self._cut.partition

    @property
    def _path_through(self) -> "Path":
        """The path with this fit's own point on it, so that the fit's clusters are branches of its tree."""
        return replace(self.path, _path=self.path._path.through(self._point))

    @cached_property
    def _full_centroids(self) -> Floats:
        """The minimiser as a plain array, in the caller's shape and units."""
        return self._spec.layout.to_caller(self._point.centroids)

    @property
    def _working_fitted(self) -> Floats:
        """The fitted value of each cell of the working array."""
        return self._partition.expand(self._centers) if self._fitted is None else self._fitted

    @cached_property
    def _full_centers(self) -> Floats:
        """The fitted values as a plain array, in the caller's shape and units."""
        return self._spec.layout.to_caller(self._working_fitted, is_mean=True)

    @cached_property
    def _wide_labels(self) -> tuple[Ints | None, ...]:
        """The labels of the fitted slices of every mode as numpy's default integers, converted once."""
        return tuple(None if labels is None else labels.astype(np.intp) for labels in self._partition.labels)

    def _labels(self, mode: int) -> "Vector | None":
        """Return the caller's labels for ``mode``, with -1 for those left out, or None if unclustered."""
        labels = self._wide_labels[mode]
        return None if labels is None else self._per_slice(mode, labels, -1, "cluster")

    def _per_slice(self, mode: int, values: Floats, fill: float, name: str) -> Vector:
        """Return ``values`` of the fitted slices among all the caller's, with ``fill`` for those left out."""
        layout = self._spec.layout
        return like_slices(layout.data, mode, layout.spread(values, mode, fill), name)


@dataclass(frozen=True, eq=False, repr=False)
class Path(Result):
    """Solutions at rising gammas, as :func:`cluster_path` and its relatives return them.

    A path is immutable. It keeps labels and one centroid per cluster at each gamma.

    Examples
    --------
    >>> import fusionkit as fk
    >>> chain = fk.Graph(3, [(0, 1), (1, 2)])
    >>> path = fk.cluster_path([0.0, 1.0, 5.0], [0.5, 2.0, 4.0], graph=chain)
    >>> path.n_clusters.tolist()
    [3, 2, 1]
    >>> path.at(gamma=2.0).labels.tolist()
    [0, 0, 1]
    >>> path.linkage().tolist()
    [[0.0, 1.0, 2.0, 2.0], [2.0, 3.0, 4.0, 3.0]]
    """

    _spec: ModelSpec
    _path: SolutionPath

    @classmethod
    def _traced(
        cls,
        spec: ModelSpec,
        trace: Callable[[Callable[..., None]], SolutionPath],
        progress: Progress = "auto",
        total: int | None = None,
    ) -> "Path":
        """Return the path that ``trace`` computes, and warn if a solve missed its tolerance.

        ``trace`` is given a function that advances the progress bar.
        """
        with progress_bar(progress, "Path", total, " gammas") as advance:
            path = trace(advance)
        _warn_of_misses(path.points, path.problem)
        return cls(spec, path)

    @property
    def gammas(self) -> Floats:
        """The gammas, in rising order."""
        return frozen(self._path.gammas)

    @property
    def n_clusters(self) -> Ints:
        """The fused groups at each gamma, outliers included; a column per clustered mode if several."""
        counts = self._path.counts
        return frozen(counts if self._spec.per_mode else counts[:, 0])

    @property
    def method(self) -> PathMethod:
        """How the path was followed: "exact", "agglomerative" or "carp"."""
        return self._path.method

    @property
    def objectives(self) -> Floats:
        """The objective at each gamma."""
        return frozen([point.objective for point in self._path.points])

    @property
    def gaps(self) -> Floats:
        """The absolute duality gap at each gamma; NaN where none is known."""
        return frozen([point.gap for point in self._path.points])

    @property
    def converged(self) -> Mask:
        """Whether the solve at each gamma met ``tol``."""
        return frozen([point.converged for point in self._path.points])

    @property
    def has_splits(self) -> bool:
        """Whether some cluster comes apart again at a larger gamma, which no tree can show."""
        return has_splits(self._path)

    def at(
        self, *, gamma: float | None = None, n_clusters: Counts = None, min_cluster_size: int | None = None
    ) -> "Fit":
        """Return the fit at a gamma, or with a number of clusters. Gammas off the grid are solved for.

        Parameters
        ----------
        gamma : float, optional
            The strength of fusion. The labels are then the fused partition as it is.
        n_clusters : int or tuple, optional
            The number of clusters, as in :func:`cluster`.
        min_cluster_size : int, optional
            As in :func:`cluster`.

        Returns
        -------
        Fit
        """
        options = Options(n_clusters=n_clusters, gamma=gamma, min_cluster_size=min_cluster_size)
        if options.counts(self._spec.values.shape, self.modes) is not None:
            return Fit._of(self._spec, choose(self._spec, options))
        if options.gamma is None:
            raise ValueError("Give gamma or n_clusters.")
        point = self._path.point_at(options.gamma)
        return Fit._of(self._spec, cut_at_gamma(self._spec, self._path, point, options.min_cluster_size))

    def linkage(self, mode: int | None = None) -> Floats:
        """Return the tree of one mode, in the format of :func:`scipy.cluster.hierarchy.linkage`.

        Two leaves merge at the first of :attr:`gammas` from which they stay together, so a fusion that
        splits again is not shown. What is still apart at the last finite gamma, or was left out of the
        fit, is joined at twice that gamma. Merges at one gamma are tied, and their order means nothing.

        Parameters
        ----------
        mode : int, optional
            0 for rows and 1 for columns. The default is the first clustered mode.

        Returns
        -------
        ndarray of shape (n - 1, 4)
            Leaves are the caller's positions, and heights are gammas.
        """
        mode, layout = self._clustered_mode(mode), self._spec.layout
        return linkage_matrix(self.gammas, self._path.labels(mode), layout.kept[mode], layout.shape[mode])

    def summary(self) -> Summary:
        """Return a report of the model and of the points at which the number of clusters changes."""
        return summarise_path(self._spec, self._path)

    def plot(self, **options: Any) -> "Axes | Figure":
        """Draw the tree with :func:`fusionkit.plot.dendrogram`."""
        return import_module("fusionkit.plot").dendrogram(self, **options)

    def __repr__(self) -> str:
        """Return one line with the model, the method, and the ranges of gamma and of the cluster counts."""
        gammas, counts = self.gammas, self._path.counts
        return (
            f"<Path: {self._spec.title}, {self.method}, {len(gammas)} gammas from {gammas[0]:.3g} to "
            f"{gammas[-1]:.3g}, {format_counts(counts[0])} to {format_counts(counts[-1])} clusters>"
        )


def _warn_of_misses(points: Sequence[Solution], problem: Problem) -> None:
    """Give one ``ConvergenceWarning`` if any of ``points`` missed the problem's tolerance."""
    misses = [point for point in points if not point.converged]
    if misses:
        others = len({point.gamma for point in misses}) - 1
        where = f" at gamma={misses[0].gamma:.4g}" + (f" and {others} more" if others else "")
        warn_of_miss(misses[0].gap, misses[0].objective, problem.settings.tol, where)
