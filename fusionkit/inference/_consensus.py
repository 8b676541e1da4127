"""How stable a fit's clusters are when they are found again in subsamples (after Monti et al. 2003)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from fusionkit._graphs.embedding import WIDE
from fusionkit._graphs.graph import Graph
from fusionkit._prox.settings import Settings
from fusionkit._results.frames import frozen
from fusionkit._results.results import ByMode, Fit
from fusionkit._spec.options import Options
from fusionkit._spec.views import ModeView
from fusionkit._utils.memory import require_memory
from fusionkit._utils.tasks import run_tasks, task_seeds
from fusionkit._utils.types import Array, Floats, Ints, Progress, Seed, Vector
from fusionkit._utils.validation import check_integer
from fusionkit.inference._arguments import require_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A subsample leaves out one of this many folds, and this many times fewer are drawn of structureless data.
_FOLDS = 5
#: The counts that are compared are the fit's, and all up to this far beyond it, but only up to the second.
_FURTHER_COUNTS, _MOST_COUNTS = 7, 50
_MOST_DRAWN = 500


@dataclass(frozen=True, eq=False, repr=False)
class Consensus:
    """What :func:`consensus` returns.

    Attributes
    ----------
    fit : Fit
    mode : int
        The mode whose members were resampled.
    by_count : DataFrame
        A row for each number of clusters, from 2 to 7 beyond the fit's, and above 50 for the fit's alone.
        ``stability`` is the mean adjusted Rand index of two subsamples'
        partitions, on the members that both hold. ``structureless`` is the same for normal clouds with the
        data's covariance. A count is borne out by as much as the first exceeds the second.
    """

    fit: Fit
    mode: int
    by_count: pd.DataFrame
    #: A row of labels for each subsample, with -1 for the members left out.
    _refits: Ints

    @cached_property
    def confidence(self) -> Vector:
        """How steadily each member keeps its companions, from 0 to 1, with NaN for what the fit left out.

        It is the mean Jaccard index of the member's companions in the fit and in the subsamples that hold it.
        """
        overlaps = [_jaccard_indices(self._labels, refit) for refit in self._refits]
        return self.fit._per_slice(self.mode, np.nanmean(overlaps, axis=0), np.nan, "confidence")

    @cached_property
    def matrix(self) -> Array:
        """For each two members, the share of the subsamples with both that put them in one cluster.

        It is NaN if no subsample had both. It is computed on first use, and needs memory for every pair.
        """
        layout = self.fit._spec.layout
        size, names = layout.shape[self.mode], layout.data.names[self.mode]
        require_memory(24 * size**2, f"The consensus matrix of {size:,} members", "Use confidence instead.")
        matrix = _shares_together(layout.spread(self._refits, self.mode, -1, axis=1))
        return pd.DataFrame(matrix, names.copy(), names.copy()) if layout.data.is_pandas else frozen(matrix)

    def plot(self, *, fig: "Figure | None" = None) -> "Figure":
        """Draw the consensus matrix in the order of the clusters, beside the stability of each count.

        Of more than 500 members, an even sample is drawn. Returns ``fig``, or else a new figure.
        """
        from fusionkit.plot._consensus import draw_consensus

        order = np.lexsort(
            (-np.asarray(self.confidence)[self.fit._spec.layout.kept[self.mode]], self._labels)
        )
        shown = order[:: 1 + (len(order) - 1) // _MOST_DRAWN]
        matrix, slices = _shares_together(self._refits[:, shown]), self.fit._spec.slices_of(self.mode)
        return draw_consensus(matrix, self._labels[shown], self.by_count, self._labels.max() + 1, slices, fig)

    def __repr__(self) -> str:
        """Return one line with the number of subsamples and the mean confidence."""
        return f"<Consensus: {len(self._refits)} subsamples, confidence {np.nanmean(self.confidence):.2f}>"

    @property
    def _labels(self) -> Ints:
        """The fit's label of each member that it did not leave out."""
        return np.asarray(self.fit._partition.labels[self.mode])


def consensus(
    fit: Fit,
    n_repeats: int = 50,
    *,
    mode: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Consensus:
    """Cluster many subsamples again, and return how stable the clusters, their count and each member are.

    Each subsample leaves out a fifth of the members, and gets its own graph and its own tree of convex
    clustering, on the scale on which the fit compared them. The fit's effects stay as they are. Stability is
    no p-value: the two halves of one long blob can be very stable, which is why ``by_count`` sets it beside
    that of structureless data. A graph that you gave is kept, for the structureless data too. If it was built
    from the data, it makes both stable, and ``by_count`` cannot bear a count out.

    Parameters
    ----------
    fit : Fit
        From :func:`fusionkit.cluster`, :func:`fusionkit.bicluster` or :func:`fusionkit.cocluster`.
    n_repeats : int, default 50
        The number of subsamples, at least 2.
    mode : int, optional
        Whose clusters to examine: 1 for the columns. The default is the first clustered mode.
    random_state, n_jobs, progress
        As in :func:`fusionkit.cluster`.

    Returns
    -------
    Consensus
        With ``confidence``, ``by_count``, ``matrix`` and ``plot()``.

    References
    ----------
    - After Monti, Tamayo, Mesirov and Golub (2003), for the matrix.
    - After John et al. (2020), for the comparison with normal data of the same covariance.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [10]], 20, axis=0)
    >>> found = fk.inference.consensus(fk.cluster(X), n_repeats=10)
    >>> found.matrix[0, [1, 39]].tolist(), float(found.by_count.loc[2, "stability"])
    ([1.0, 0.0], 1.0)
    """
    require_fit(fit, "consensus")
    if fit._spec.loss is None:
        raise TypeError("Resampling needs a fit of cluster, bicluster or cocluster, with its loss at hand.")
    mode, n_repeats = fit._clustered_mode(mode), check_integer("n_repeats", n_repeats, low=2)
    options = Options(random_state=random_state, n_jobs=n_jobs, progress=progress)
    view, chosen, n_pairs = fit._spec.views[mode], fit._partition.counts[mode] or 1, (n_repeats + 1) // 2
    if not fit._spec.given_graphs[mode]:
        view = replace(view, given_graph=None)
    counts = np.union1d(
        np.arange(2, min(chosen + _FURTHER_COUNTS, _MOST_COUNTS, len(view.sites[0]) // 2) + 1), chosen
    )
    settings, labels, least_size = fit._problem.settings, np.asarray(fit._partition.labels[mode]), None
    if np.bincount(labels).min() == 1:
        # A given gamma or min_cluster_size=1 cuts off lone members early, and so must the subsamples.
        least_size = None if np.array_equal(view.tree(settings).labels(chosen), labels) else 1
    seeds = task_seeds(options.random_state, n_pairs + 1 + (n_pairs - 1) // _FOLDS)
    pairs = run_tasks(
        partial(_two_subsamples, view, settings, counts, labels, least_size),
        [(seed, place >= n_pairs) for place, seed in enumerate(seeds)],
        n_jobs=options.n_jobs, progress=options.progress, description="Subsamples",
    )  # fmt: skip
    refits, agreements = zip(*pairs, strict=True)
    by_count = pd.DataFrame(
        {
            "stability": np.mean(agreements[:n_pairs], axis=0),
            "structureless": np.mean(agreements[n_pairs:], axis=0),
        },
        pd.Index(counts, name="n_clusters"),
    )
    return Consensus(fit, mode, by_count.drop(1, errors="ignore"), np.vstack(refits)[:n_repeats])


def confidence(
    fit: Fit,
    *,
    n_repeats: int = 4,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> ByMode[Vector]:
    """Return how steadily each point keeps its companions when the data is resampled, from 0 to 1.

    This is ``consensus(fit, 5 * n_repeats, mode=mode).confidence`` for each clustered mode.

    Parameters
    ----------
    fit : Fit
    n_repeats : int, default 4
        Each stands for five subsamples.
    random_state, n_jobs, progress
        As in :func:`fusionkit.cluster`.

    Returns
    -------
    ndarray or Series, or a tuple with one per mode
        Shaped like ``fit.outliers``, with NaN for what the fit left out.

    References
    ----------
    - After Wang (2010).

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [10]], 20, axis=0)
    >>> float(fk.inference.confidence(fk.cluster(X), n_repeats=1).min())
    1.0
    """
    require_fit(fit, "confidence")
    n_subsamples = _FOLDS * check_integer("n_repeats", n_repeats, low=1)
    of_mode = partial(
        consensus, fit, n_subsamples, random_state=random_state, n_jobs=n_jobs, progress=progress
    )
    return fit._by_mode(lambda mode: of_mode(mode=mode).confidence)


def _two_subsamples(
    view: ModeView,
    settings: Settings,
    counts: Ints,
    fitted: Ints,
    least_size: int | None,
    task: tuple[np.random.SeedSequence, bool],
) -> tuple[Ints, list[float]]:
    """Return two subsamples' labels, and their adjusted Rand index at each of ``counts``.

    The labels have as many clusters as the subsample holds of the ``fitted`` ones, or one that is left out
    would force another to split. The ``task`` has a seed, and says whether a normal cloud of the same
    covariance replaces the data.
    """
    random, (firsts, site_of) = np.random.default_rng(task[0]), view.sites
    if task[1]:
        root = np.linalg.qr(view.points[firsts] - view.points[firsts].mean(axis=0), mode="r")
        view = replace(view, coordinates=(random.normal(size=(len(firsts), len(root))) @ root)[site_of])
    # Copies are drawn together and compared once, since they always agree.
    folds = random.permutation(len(firsts)) % _FOLDS
    labels = np.full((1 + len(counts), 2, len(site_of)), -1, np.int32)
    for fold in range(2):
        kept = np.flatnonzero((folds[site_of] != fold) | (len(firsts) < _FOLDS))
        # A coarse grid halves the time. Wide slices all merge within a few of its steps, and need the usual.
        tree = _subsample(view, kept).tree(settings, is_coarse=view.coordinates.shape[1] <= WIDE)
        cuts = [(tree.with_least_size(least_size), len(np.unique(fitted[kept]))), *product([tree], counts)]
        labels[:, fold, kept] = [each.labels(each.counts(count)[-1]) for each, count in cuts]
    shared = firsts[labels[0, :, firsts].min(axis=1) >= 0]
    return labels[0], [_adjusted_rand_index(*pair[:, shared]) for pair in labels[1:]]


def _subsample(view: ModeView, kept: Ints) -> ModeView:
    """Return the view of the members ``kept``.

    In a graph of the caller's, each other member hands its edges to the nearest kept one, or a chain or a
    map would fall apart.
    """
    if graph := view.given_graph:
        heirs = dijkstra(
            graph.adjacency().power(-1.0), indices=kept, min_only=True, return_predecessors=True
        )[2]
        graph = Graph(len(kept), np.searchsorted(kept, heirs)[graph.edges], graph.weights)
    weights = None if view.sample_weight is None else view.sample_weight[kept]
    return replace(view, coordinates=view.coordinates[kept], sample_weight=weights, given_graph=graph)


def _companions(first: Ints, second: Ints) -> list[Ints]:
    """Return how many other members share each member's cluster in ``first``, in ``second``, and in both."""
    both = np.unique(first * (second.max() + 1.0) + second, return_inverse=True)[1]
    return [np.bincount(labels)[labels] - 1 for labels in (first, second, both)]


def _adjusted_rand_index(first: Ints, second: Ints) -> float:
    """Return the adjusted Rand index of two labellings, without scikit-learn's slow checks."""
    in_first, in_second, in_both = (float(counts.sum()) for counts in _companions(first, second))
    by_chance = in_first * in_second / max(len(first) * (len(first) - 1), 1)
    most = (in_first + in_second) / 2 - by_chance
    return (in_both - by_chance) / most if most else 1.0


def _jaccard_indices(labels: Ints, refit: Ints) -> Floats:
    """Return the Jaccard index of each member's companions in both labellings; NaN where ``refit`` is -1."""
    indices = np.full(len(labels), np.nan)
    before, after, both = _companions(labels[refit >= 0], refit[refit >= 0])
    indices[refit >= 0] = np.where(before + after > 0, both / np.maximum(before + after - both, 1), 1)
    return indices


def _shares_together(refits: Ints) -> Floats:
    """Return how often each two columns of labels are equal, as a share of the rows where neither is -1."""
    present = 1.0 * (refits >= 0)
    together = sum((labels == labels[:, None]) & (labels >= 0) for labels in refits)
    with np.errstate(invalid="ignore"):
        return together / (present.T @ present)
