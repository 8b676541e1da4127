"""Embed the rows and the columns of a matrix that has many holes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._graphs.space import Space, first_copies
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._models.manifold.multiscale import fill_at_many_scales
from fusionkit._models.manifold.walk import walk_spectrum, walk_weights
from fusionkit._results.frames import like_input
from fusionkit._results.summary import Wording
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.options import GraphsLike, Options
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn, warn_of_miss
from fusionkit._utils.types import Array, Counts, Floats, Ints, TableLike
from fusionkit._utils.validation import check_integer
from fusionkit.selection._auto import Auto, Finding
from fusionkit.selection._cut import Trees

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Beyond this many doublings the weights vanish, and every slice has long since fused.
_MOST_SCALES = 30
_BYTES_PER_DISTANCE = 32  # four copies


@dataclass(frozen=True, kw_only=True, eq=False)
class _AutoAfterFilling(Auto):
    """The automatic rule, but with one cluster in any mode that has only one in the ``observed`` table.

    Holes that are filled from fused fits make even noise look clustered.
    """

    observed: ModelSpec

    def _findings(self, spec: ModelSpec, trees: Trees, modes: Sequence[int]) -> list[Finding]:
        """Return what the rule finds in each of ``modes``, unless the observed cells show no clusters."""
        unfilled = {mode: tree.with_least_size(None) for mode, tree in self.observed.trees.items()}
        before, after = (
            super()._findings(self.observed, unfilled, modes),
            super()._findings(spec, trees, modes),
        )
        return [
            filled if seen.n_clusters > 1 else filled._replace(n_clusters=1, grounds=seen.grounds)
            for seen, filled in zip(before, after, strict=True)
        ]


@estimator
class CoManifold(FusionModel):
    """Embed the rows and the columns of a matrix together, where many cells are missing.

    For each pair ``(g, h)`` on a dyadic grid of row and column gammas, it minimises::

        1/2 ||X - U||^2  +  g * sum(w_ij * ||U[i] - U[j]||)  +  h * sum(v_kl * ||U[:, k] - U[:, l]||)

    with the first term over the observed cells, and fills the holes of X from U. The distance between two
    rows, or two columns, is the mean of their Euclidean distances in these filled matrices, weighted by
    ``1 / sqrt(g * h)``. Each mode is then embedded by one step of the walk of :class:`DiffusionMap`. Without
    holes, the distances are just the Euclidean ones.

    The labels come last, from :func:`bicluster` on the same mean of the filled matrices. ``n_clusters`` and
    ``gamma`` are for that step, and do not change the embeddings. With neither, a mode is one cluster if it
    is one before the holes are filled.

    Parameters
    ----------
    n_components : int, default 2
        The coordinates of each embedding. A mode with m distinct slices has m - 1, and any others are zero.
    n_clusters : (int or None, int or None) or int, optional
        The numbers of row and column clusters; one number stands for both.
    gamma : float, optional
        The strength of fusion for the labels. With neither it nor ``n_clusters``, it is chosen automatically.
    n_scales : int, default 5
        The gammas of each mode. They double from that at which the ends of a typical edge could meet.
    n_neighbors : int, default 25
        Neighbours per slice in the walk. Fusion fills a curve in steps, so with no more neighbours than the
        graphs have, the walk can fall apart.
    graph : (Graph or None, Graph or None), optional
        The graphs ``w`` and ``v``. None stands for the default graph of :func:`bicluster`.
    penalty : str or Penalty, optional
        A concave penalty, such as "log", in place of the norms at each scale. The default is convex, so
        each solve is certified.
    standardize : bool, default False
        Whether to give each column mean 0 and standard deviation 1 first. Columns in different units need it.
    min_cluster_size : int, optional
        As in :func:`cluster`.
    solver : str, default "auto"
        As in :func:`cluster`.
    tol : float, default 1e-4
        The duality gap at which each solve stops, relative to its objective.
    max_iter : int, optional
        The most steps of one solve.
    progress : bool or "auto", default "auto"
        As in :func:`cluster`.

    Attributes
    ----------
    row_embedding_, column_embedding_ : ndarray of shape (n, n_components) and (p, n_components)
        A row or column with no observed cell is left out, with a warning: it has NaN here and the label -1.
    row_distances_, column_distances_ : ndarray of shape (n, n) and (p, p)
    imputed_ : ndarray or DataFrame of shape (n, p)
        X with its holes filled by the mean over the scales, in its own units and with its names.
    scales_ : DataFrame
        A row for each solve: its gammas, weight, numbers of clusters, objective, gap, and if it converged.
    graphs_ : (Graph, Graph)
    row_labels_, column_labels_ : ndarray of shape (n,) and (p,)
        ``labels_`` is the first.
    result_ : Fit
        The biclustering of ``imputed_``, with its names. ``n_clusters_``, ``gamma_``, ``objective_``,
        ``gap_``, ``n_iter_``, ``path_`` and :meth:`linkage` are its own.
    converged_ : bool
        Whether that fit and every scale met ``tol``.

    References
    ----------
    - Mishne, Chi and Coifman (2019). Co-manifold learning with missing data. The grid and its weights are
      after it; the graphs, the walk and the labels are this package's.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> from scipy.stats import spearmanr
    >>> rng, place = np.random.default_rng(0), np.linspace(0, 3, 40)
    >>> X = np.where(rng.random((40, 40)) < 0.5, np.nan, np.cos(place[:, None] - place))
    >>> model = fk.CoManifold(1).fit(X)
    >>> bool(abs(spearmanr(model.row_embedding_[:, 0], place).statistic) > 0.99)
    True
    """

    n_components: int = field(default=2, kw_only=False)
    n_clusters: Counts = None  # type: ignore[assignment]
    graph: GraphsLike | None = None  # type: ignore[assignment]
    n_scales: int = 5
    n_neighbors: int = 25
    standardize: bool = False
    tol: float = 1e-4

    row_embedding_: Floats = set_by_fit()
    column_embedding_: Floats = set_by_fit()
    row_distances_: Floats = set_by_fit()
    column_distances_: Floats = set_by_fit()
    imputed_: Array = set_by_fit()
    scales_: pd.DataFrame = set_by_fit()
    graphs_: tuple[Graph, ...] = set_by_fit()
    row_labels_: Ints = set_by_fit()
    column_labels_: Ints = set_by_fit()

    _allows_missing = True

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Embed and cluster the rows and the columns of ``X``. ``y`` is ignored."""
        options, data = self._options(), read_rows(self, X, reset=True)
        count = check_integer("n_components", self.n_components, low=1, high=max(*data.shape, 2))
        n_neighbors = check_integer("n_neighbors", self.n_neighbors, low=1)
        n_scales = check_integer("n_scales", self.n_scales, low=1, high=_MOST_SCALES)
        counts = options.counts(data.shape, (0, 1))  # a wrong count is refused before the long part
        _check_table(data)
        scales_options = replace(options, n_clusters=None, gamma=1.0, graph=self.graph, penalty=self.penalty)
        spec = spec_of_loss(data, (0, 1), scales_options, "bicluster")
        filled, distances, self.scales_ = fill_at_many_scales(spec, n_scales)
        for miss in self.scales_[~self.scales_["converged"]].head(1).itertuples():
            warn_of_miss(miss.gap, miss.objective, options.tol, " at some of scales_")
        layout, slices = spec.layout, (spec.values, spec.values.T)
        self.row_embedding_, self.column_embedding_ = (
            layout.spread(_embedding(distances[mode], slices[mode], n_neighbors, count), mode, np.nan)
            for mode in (0, 1)
        )
        self.row_distances_, self.column_distances_ = (
            layout.spread(layout.spread(distances[mode], mode, np.nan), mode, np.nan, axis=1)
            for mode in (0, 1)
        )
        self.graphs_ = tuple(map(layout.graph_to_caller, spec.problem.graphs, (0, 1)))  # type: ignore[arg-type]
        holes = np.isnan(data.values)
        whole = np.where(holes, layout.to_caller(filled), data.values)
        self.imputed_, self._n_holes = like_input(data, whole), holes.sum()
        spec = spec_of_loss(replace(data, values=whole), (0, 1), options, "bicluster")
        selector = None
        if holes.any() and counts is None and options.gamma is None:
            selector = _AutoAfterFilling(observed=spec_of_loss(data, (0, 1), options, "bicluster"))
        fit = self._fit(replace(spec, title="Co-manifold learning"), selector)
        self.row_labels_, self.column_labels_ = self.labels_, np.array(fit.column_labels)
        self.converged_ = fit.converged and bool(self.scales_["converged"].all())
        return self

    def fit_transform(self, X: TableLike, y: object = None) -> Floats:
        """Fit, and return a copy of ``row_embedding_``."""
        return self.fit(X).row_embedding_.copy()

    def plot(self, *, fig: "Figure | None" = None) -> "Figure":  # type: ignore[override]
        """Draw the first two coordinates of the rows and the columns by cluster, and return the figure."""
        from fusionkit.plot._scatter import embeddings

        return embeddings(self._fitted(), (self.row_embedding_, self.column_embedding_), fig)

    def _wording(self) -> Wording:
        """Return the summary's facts about the holes, the scales and the embeddings."""
        share = self._n_holes / self.imputed_.size
        facts = {
            "Missing cells": f"{self._n_holes:,} ({share:.1%})" if share else "none",
            "Scales converged": f"{self.scales_['converged'].sum()} of {len(self.scales_)}",
            "Components": str(self.row_embedding_.shape[1]),
        }
        return Wording(facts)

    def _options(self) -> Options:
        """Return the options of the last step, which biclusters the filled matrix for the labels."""
        return replace(super()._options(), graph=None, penalty=None, standardize=self.standardize)


def _check_table(data: Data) -> None:
    """Refuse a table that is too small or too large to embed, and warn if its rows fall into unlinked parts.

    Rows that no chain of shared columns links cannot be compared, whatever fills their holes.
    """
    (n, p), (rows, columns) = data.shape, np.nonzero(~np.isnan(data.values))
    parts = component_labels(n + p, rows, n + columns)[rows]
    if min(sizes := (len(np.unique(rows)), len(np.unique(columns)))) < 2:
        raise ValueError(
            f"CoManifold needs two rows and two columns with data, but n_samples={sizes[0]} and "
            f"n_features={sizes[1]}."
        )
    n_bytes = _BYTES_PER_DISTANCE * (n**2 + p**2)
    require_memory(
        n_bytes, f"Embedding a matrix of shape {data.shape}", "Use a sample of its rows or columns."
    )
    if len(apart := np.unique(rows[parts != np.bincount(parts).argmax()])):
        warn(
            f"No observed column is shared between {data.slices(0, apart)} and the other rows, so "
            "their places beside each other are arbitrary. Embed each part alone."
        )


def _embedding(distances: Floats, slices: Floats, n_neighbors: int, count: int) -> Floats:
    """Return ``count`` diffusion coordinates after one step, for ``slices`` that have these ``distances``."""
    firsts = first_copies(slices)
    space = Space(distances[np.ix_(firsts, firsts)], "precomputed")
    # Copies with different holes are filled almost alike, and on their own scale the walk would never leave.
    values, vectors = walk_spectrum(walk_weights(space, n_neighbors, 1.0, 0.5, least_scale=0.5)[0], count)
    return np.pad(values * vectors, ((0, 0), (0, count)))[space.site_of, :count]
