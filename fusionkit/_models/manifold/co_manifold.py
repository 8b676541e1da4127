"""Embed the rows and the columns of a matrix that has many holes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._graphs.pipeline import default_graph
from fusionkit._graphs.space import distinct_rows
from fusionkit._models.estimator import FusionModel
from fusionkit._models.manifold.diffusion_map import affinity_of, walk_spectrum
from fusionkit._models.manifold.multiscale import low_rank_completion, multiscale
from fusionkit._prox.block import unfold
from fusionkit._results.frames import like_input
from fusionkit._results.summary import Wording, summarise_fit
from fusionkit._results.text import Summary
from fusionkit._spec.graphs import read_graphs, solve_memory
from fusionkit._spec.layout import Layout
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.options import GraphsLike, Options
from fusionkit._spec.scaling import check_range, column_moments
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows, with_input_tags
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn, warn_of_miss
from fusionkit._utils.types import Array, Counts, Floats, Ints, Mask, TableLike
from fusionkit._utils.validation import check_integer
from fusionkit.losses._location import Squared
from fusionkit.penalties._built_in import PenaltyLike, resolve_penalty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODES = (0, 1)
#: The square arrays of distances that a mode holds at its peak.
_COPIES = 4
#: Beyond this many doublings the weights vanish, and every slice has long since fused.
_MOST_SCALES = 30


class CoManifold(FusionModel):
    """Embed the rows and the columns of a matrix together, where many cells are missing.

    For each pair ``(g, h)`` on a dyadic grid of row and column gammas, it minimises::

        1/2 ||X - U||^2  +  g * sum(w_ij * ||U[i] - U[j]||)  +  h * sum(v_kl * ||U[:, k] - U[:, l]||)

    with the first term over the observed cells, and fills the holes of X from U. The distance between two
    rows, or two columns, is the mean of their Euclidean distances in these filled matrices, weighted by
    ``1 / sqrt(g * h)``. Each mode is then embedded by one step of the walk of :class:`DiffusionMap`. Without
    holes, the distances are just the Euclidean ones.

    The labels come last, from :func:`bicluster` on the same mean of the filled matrices. ``n_clusters`` and
    ``gamma`` are for that step, and do not change the embeddings.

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
        The graphs ``w`` and ``v``. None stands for the default graph of a low-rank completion of X.
    penalty : str or Penalty, optional
        A concave penalty, such as "log", in place of the norms at each scale. The default is convex, so
        each solve is certified.
    standardize : bool, default False
        Whether to give each column mean 0 and standard deviation 1 first. Columns in different units need it.
    min_cluster_size : int, optional
        As in :func:`cluster`.
    tol : float, default 1e-4
        The duality gap at which each solve stops, relative to its objective.
    max_iter : int, optional
        The most steps of one solve.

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
    - After Mazumder, Hastie and Tibshirani (2010), for the low-rank completion.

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

    row_embedding_: Floats
    column_embedding_: Floats
    row_distances_: Floats
    column_distances_: Floats
    imputed_: Array
    scales_: pd.DataFrame
    graphs_: tuple[Graph, ...]
    row_labels_: Ints
    column_labels_: Ints

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_clusters: Counts = None,
        gamma: float | None = None,
        n_scales: int = 5,
        n_neighbors: int = 25,
        graph: GraphsLike | None = None,
        penalty: PenaltyLike = None,
        standardize: bool = False,
        min_cluster_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            gamma=gamma, penalty=penalty, min_cluster_size=min_cluster_size, tol=tol, max_iter=max_iter
        )
        self.n_clusters, self.graph = n_clusters, graph  # type: ignore[assignment]  # one for each mode
        self.n_components = n_components
        self.n_scales = n_scales
        self.n_neighbors = n_neighbors
        self.standardize = standardize

    def __sklearn_tags__(self) -> Tags:
        return with_input_tags(super().__sklearn_tags__(), holes=True)

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Embed and cluster the rows and the columns of ``X``. ``y`` is ignored."""
        options, data = self._options(), read_rows(self, X, reset=True)
        count = check_integer("n_components", self.n_components, low=1, high=max(*data.shape, 2))
        n_neighbors = check_integer("n_neighbors", self.n_neighbors, low=1)
        n_scales = check_integer("n_scales", self.n_scales, low=1, high=_MOST_SCALES)
        layout = _checked_layout(data, options)
        values = layout.to_working(data.values)
        check_range(layout, values, _MODES)
        problem, start = self._problem(layout, values, options)
        imputed, distances, self.scales_ = multiscale(problem, values, start, n_scales)
        for miss in self.scales_[~self.scales_["converged"]].head(1).itertuples():
            warn_of_miss(miss.gap, miss.objective, options.tol, " at some of scales_")
        self.row_embedding_, self.column_embedding_ = (
            layout.spread(_embedding(distances[mode], unfold(values, mode), n_neighbors, count), mode, np.nan)
            for mode in _MODES
        )
        self.row_distances_, self.column_distances_ = (
            layout.spread(layout.spread(distances[mode], mode, np.nan), mode, np.nan, axis=1)
            for mode in _MODES
        )
        whole = np.where(np.isnan(data.values), layout.to_caller(imputed), data.values)
        self.imputed_, self._n_holes = like_input(data, whole), int(np.isnan(data.values).sum())
        spec = spec_of_loss(replace(data, values=whole), _MODES, options, "bicluster")
        fit = self._fit(replace(spec, title="Co-manifold learning"))
        self.row_labels_, self.column_labels_ = self.labels_, np.array(fit.column_labels)
        self.converged_ = fit.converged and bool(self.scales_["converged"].all())
        return self

    def fit_transform(self, X: TableLike, y: object = None) -> Floats:
        """Fit, and return a copy of ``row_embedding_``."""
        return self.fit(X).row_embedding_.copy()

    def summary(self) -> Summary:
        """A report of the holes, the scales, and the clusters of the filled matrix."""
        check_is_fitted(self, "result_")
        fit, share = self.result_, self._n_holes / self.imputed_.size
        facts = {
            "Missing cells": f"{self._n_holes:,} ({share:.1%})" if share else "none",
            "Scales converged": f"{self.scales_['converged'].sum()} of {len(self.scales_)}",
            "Components": str(self.row_embedding_.shape[1]),
        }
        return summarise_fit(fit._spec, fit._cut, fit._centers, Wording(facts))

    def plot(self, *, fig: "Figure | None" = None) -> "Figure":
        """Draw the first two coordinates of the rows and of the columns, coloured by cluster."""
        from fusionkit.plot._embeddings import embeddings

        check_is_fitted(self, "result_")
        return embeddings(self.result_, (self.row_embedding_, self.column_embedding_), fig)

    def _options(self) -> Options:
        """Those of the labels' fit. The scales share its settings."""
        return replace(super()._options(), graph=None, penalty=None, standardize=self.standardize)

    def _problem(self, layout: Layout, values: Floats, options: Options) -> tuple[Problem, Floats]:
        """The biclustering at gammas of 1, and a start for it. It sets ``graphs_``."""
        given, penalty = read_graphs(self.graph, _MODES, layout.shape), resolve_penalty(self.penalty)
        _require_memory(layout.shape, given)
        smooth = low_rank_completion(values)
        graphs = [
            default_graph(unfold(smooth, mode))
            if given_graph is None
            else given_graph.subgraph(layout.kept[mode])
            for mode, given_graph in enumerate(given)
        ]
        _require_memory(values.shape, tuple(graphs))
        self.graphs_ = tuple(layout.graph_to_caller(graphs[mode], mode) for mode in _MODES)
        problem = Problem.of(loss_objective(Squared(), values), graphs, options.settings, penalty=penalty)
        return problem, np.where(np.isnan(values), smooth, values)


def _checked_layout(data: Data, options: Options) -> Layout:
    """Empty slices are left out. The labels' fit warns of them."""
    observed = ~np.isnan(data.values)
    layout = Layout(data, (np.flatnonzero(observed.any(axis=1)), np.flatnonzero(observed.any(axis=0))))
    n, p = map(len, layout.kept)
    if min(n, p) < 2:
        raise ValueError(
            f"CoManifold needs two rows and two columns with data, but n_samples={n} and n_features={p}."
        )
    options.counts((n, p), _MODES)  # a wrong count is refused before the long part
    _warn_if_unlinked(layout, observed[np.ix_(*layout.kept)])
    if not options.standardize:
        return layout
    center, scale = column_moments(layout.to_working(data.values), None, np.ones(p, bool))
    return replace(layout, center=center, scale=scale)


def _warn_if_unlinked(layout: Layout, observed: Mask) -> None:
    """Rows that no chain of shared columns links cannot be compared, whatever fills their holes."""
    (n, p), (rows, columns) = observed.shape, np.nonzero(observed)
    parts = component_labels(n + p, rows, n + columns)[:n]
    if len(apart := layout.kept[0][parts != np.bincount(parts).argmax()]):
        warn(
            f"No observed column is shared between {layout.data.slices(0, apart)} and the other rows, so "
            "their places beside each other are arbitrary. Embed each part alone."
        )


def _require_memory(shape: tuple[int, ...], graphs: tuple[Graph | None, ...]) -> None:
    n_bytes = 8.0 * _COPIES * sum(size**2 for size in shape) + solve_memory(shape, _MODES, graphs, False)
    require_memory(n_bytes, f"Embedding a matrix of shape {shape}", "Use a sample of its rows or columns.")


def _embedding(distances: Floats, slices: Floats, n_neighbors: int, count: int) -> Floats:
    """One step of ``DiffusionMap``'s default walk, from distances. Identical ``slices`` are one site."""
    firsts, site_of = distinct_rows(slices)
    if not distances.any() or len(firsts) == 1:
        return np.zeros((len(slices), count))
    apart = distances[np.ix_(firsts, firsts)] / distances.max()
    near = np.sort(apart, axis=1)[:, 1 : n_neighbors + 1].copy()
    scales, is_near = np.median(near, axis=1), apart <= near[:, -1:] * (1 + 1e-7)
    # Copies with different holes are filled almost alike, and on their own scale the walk would never leave.
    scales = np.maximum(scales, scales.mean() / 2 or 1.0)
    heads, tails = np.nonzero(is_near | is_near.T)
    exponents = apart[heads, tails] ** 2 / (scales[heads] * scales[tails])
    kernel = sparse.csr_array((np.exp(-exponents), (heads, tails)))
    kernel.eliminate_zeros()
    values, vectors = walk_spectrum(affinity_of(kernel, np.bincount(site_of), 0.5)[0], count)
    return np.pad(values * vectors, ((0, 0), (0, count - len(values))))[site_of]
