"""Fuse the slices of the unknown in any smooth objective."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._api.front_door import fit_model, trace_model
from fusionkit._fitting.user_objective import SmoothObjective, UserObjective
from fusionkit._results.results import Fit, Path
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import GraphLike, GraphsLike, Options
from fusionkit._utils.data import mode_noun
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Auto, Counts, PathMethod, Progress, Solver, TableLike
from fusionkit._utils.validation import read_modes
from fusionkit.penalties._built_in import PenaltyLike
from fusionkit.selection import BIC, Holdout, Stability
from fusionkit.selection._choice import SelectorLike, choose, resolve_selector
from fusionkit.selection._cut import solved_cut
from fusionkit.selection._precision import unfused_estimates, weighed_by_precision
from fusionkit.selection._selector import Selector

#: The default choice scores at least this many clusters, where there are as many slices.
_MOST_CLUSTERS = 20


def fuse(
    objective: SmoothObjective,
    start: TableLike,
    graph: GraphLike | GraphsLike | None = None,
    n_clusters: Counts = None,
    *,
    gamma: float | None = None,
    shared: ArrayLike | None = None,
    modes: Sequence[int] | None = None,
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    select: SelectorLike = "auto",
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Minimise a smooth objective of your own while fusing the rows, or any modes, of its unknown.

    The problem is ``objective.value(U) + gamma * sum(w_ij * penalty(||U[i] - U[j]||))``, over the edges of
    ``graph``, with one such sum for each of ``modes``. If the objective is not convex, or with a concave
    ``penalty``, the solution is local.

    Parameters
    ----------
    objective : object
        It has ``value(U)``, a number that is infinite outside the domain, and ``gradient(U)``, shaped like
        ``U``. An optional ``curvature(U)`` gives a diagonal that stands for the Hessian and broadcasts
        against ``U``. It only sizes the steps. For the default choice of clusters and for standard errors,
        ``value`` must be a negative log-likelihood, up to a constant.
    start : array-like of shape (n, ...)
        A finite first ``U``, best the fit without fusion. It sets the shape and the names of the results,
        the range of the automatic gammas and the scale of a concave penalty. Without ``gamma``, a start
        that fits far worse than the fit without fusion is replaced by that.
    graph : Graph or matrix of weights, or a tuple with one per mode, optional
        The pairs that are drawn together. None stands for the default graph of ``start``.
    n_clusters : int or tuple, optional
        The number of clusters, in each mode as in :func:`bicluster`.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, ``select`` chooses the partition.
    shared : number or array-like, optional
        First values of parameters that bear no penalty, such as the coefficients of covariates. The methods
        then take ``(U, shared)``, and ``gradient`` returns a pair: the derivatives in each.
    modes : tuple of int, optional
        The modes whose slices fuse: ``(0, 1)`` biclusters a matrix. Graphs, counts and results then go by
        mode, as in :func:`cocluster`. By default the rows fuse, as in :func:`cluster`.
    sparsity : float or "auto", default 0.0
        As in :func:`cluster`: it ties each slice of the last mode to the constant that suits the objective
        best. Which slices carry clusters is judged from ``start``, which must then be a fit without fusion.
    select : str, selector or function, default "auto"
        "auto" is the BIC of a mixture of the clusters, with twice the objective as the deviance. Its
        candidates come from a path on which links are weighed by the precisions of their estimates, so noisy
        estimates of one value fuse and precise ones that differ do not. Any other value is as in
        :func:`cluster`. ``fk.selection.Auto()``, "holdout" and "stability" judge the estimates as a table of
        data, and so suit an objective that is no likelihood.
    penalty, min_cluster_size, norm, solver, progress
        As in :func:`cluster`.
    tol : float
        The share of the objective that a Newton step on the clusters may still gain. No duality gap is known.
    max_iter : int, optional
        The most proximal steps at one gamma.

    Returns
    -------
    Fit
        ``centroids`` is the minimiser. ``centers`` minimises the objective alone, over one value per cluster
        or block, together with ``shared``. ``standard_errors`` and ``shared_standard_errors`` are those of
        that refit, and are too small if the same data chose the clusters. ``data`` is ``start``, and
        ``predict`` takes rows like those of ``start``.

    References
    ----------
    - Hallac, Leskovec and Boyd (2015). Network lasso: clustering and optimization in large graphs.
    - Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> events, years = np.array([2.0, 6.0, 30.0, 18.0]), np.array([2.0, 5.0, 3.0, 2.0])
    >>> class LogRates:
    ...     def value(self, u):
    ...         return np.sum(years * np.exp(u) - events * u)
    ...     def gradient(self, u):
    ...         return years * np.exp(u) - events
    >>> chain = fk.Graph(4, [(0, 1), (1, 2), (2, 3)])
    >>> fit = fk.fuse(LogRates(), np.log(events / years), chain, gamma=3.0)
    >>> fit.labels.tolist(), np.exp(fit.centers).round(2).tolist()
    ([0, 0, 1, 1], [[1.14], [9.6]])

    The same objective on a table of rates, by rows and by columns:

    >>> events, years = np.kron([[10.0, 80.0], [40.0, 20.0]], np.ones((3, 2))), 10.0
    >>> fit = fk.fuse(LogRates(), np.log(events / years), n_clusters=(2, 2), modes=(0, 1))
    >>> np.exp(fit.centers).round(2).tolist()
    [[1.0, 8.0], [4.0, 2.0]]
    """
    options = Options.of(locals())
    # Unlike the name, an instance of Auto asks for the rule of the verbs.
    selector = resolve_selector(select, options) or (select if isinstance(select, Selector) else None)
    spec = _spec(objective, start, shared, modes, options, is_chosen=gamma is None)
    if isinstance(selector, Holdout | Stability):
        return _fit_by_resampling(spec, options, selector)
    most = max(_MOST_CLUSTERS, 2 * math.isqrt(max(spec.values.shape)))
    default: Selector = BIC(max_clusters=most)
    if gamma is None and len(spec.modes) == 1:
        spec, default = weighed_by_precision(spec, most)
    if gamma is None and selector is None:
        # A slice has its own evidence, so one that stands alone is no outlier.
        options, selector = replace(options, min_cluster_size=min_cluster_size or 1), default
    return fit_model(spec, options, selector)


def fuse_path(
    objective: SmoothObjective,
    start: TableLike,
    graph: GraphLike | GraphsLike | None = None,
    gammas: ArrayLike | None = None,
    *,
    method: PathMethod = "exact",
    shared: ArrayLike | None = None,
    modes: Sequence[int] | None = None,
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    progress: Progress = "auto",
) -> Path:
    """Solve the problem of :func:`fuse` along a range of gammas.

    Parameters
    ----------
    objective, start, graph, shared, modes, penalty, sparsity, norm, solver, tol, max_iter, progress
        As in :func:`fuse`.
    gammas : array-like, optional
        The default grid runs from no fusion to full fusion.
    method : {"exact", "agglomerative", "carp"}
        As in :func:`cluster_path`.

    Returns
    -------
    Path

    References
    ----------
    - Hallac, Leskovec and Boyd (2015). Network lasso: clustering and optimization in large graphs.
    - Lee, Sun and Saunders (2014). Proximal Newton-type methods for minimizing composite functions.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> x = np.array([0.0, 1.0, 5.0])
    >>> class Squares:
    ...     def value(self, u):
    ...         return np.sum((u - x) ** 2) / 2
    ...     def gradient(self, u):
    ...         return u - x
    >>> fk.fuse_path(Squares(), x, fk.Graph(3, [(0, 1), (1, 2)]), [0.5, 2.0, 4.0]).n_clusters.tolist()
    [3, 2, 1]
    """
    options = Options.of(locals())
    return trace_model(
        _spec(objective, start, shared, modes, options, is_chosen=False), options, gammas, method
    )


def _spec(
    supplied: SmoothObjective,
    start: TableLike,
    shared: ArrayLike | None,
    modes: Sequence[int] | None,
    options: Options,
    *,
    is_chosen: bool,
) -> ModelSpec:
    """Return the model of the caller's objective.

    If its clusters are to be chosen, it starts at estimates.
    """
    data = read_data(start, name="start", ndim=None, allow_missing=False)
    fused = None if modes is None else read_modes(modes, 1 if data.is_vector else data.values.ndim)
    options.counts(data.shape, fused or (0,))  # which sees the modes in the caller's order
    if shared is not None:
        shared = read_data(
            shared if np.ndim(shared) else [shared], name="shared", ndim=None, allow_missing=False
        )
    objective = UserObjective(supplied, data, shared)
    if is_chosen:
        objective.first = data = replace(data, values=unfused_estimates(objective))
    spec = spec_of_objective(
        objective, options, title="Fusion model", loss_name=type(supplied).__name__, modes=fused,
        layout=Layout.whole(data), predicts=True,
    )  # fmt: skip
    _warn_of_flat_start(objective, spec)
    return spec


def _fit_by_resampling(spec: ModelSpec, options: Options, selector: Selector) -> Fit:
    """Return the fit with as many clusters as ``selector`` finds by treating the estimates as data."""
    table = spec_of_loss(spec.layout.data, spec.modes, options, "cocluster" if spec.per_mode else "cluster")
    chosen = choose(table, options, selector)
    spec = replace(spec, known_trees=table.trees)
    trees = {mode: tree.with_least_size(options.min_cluster_size) for mode, tree in spec.trees.items()}
    cut = solved_cut(spec, trees, [chosen.partition.counts[mode] or 1 for mode in spec.modes])
    return Fit._of(spec, replace(cut, selection=chosen.selection))


def _warn_of_flat_start(objective: UserObjective, spec: ModelSpec) -> None:
    """Warn if a default graph is built from equal slices, as of zeros, which say nothing of who is alike."""
    start = objective.start()
    for mode in spec.modes:
        is_flat = spec.given_graphs[mode] is None and not np.ptp(start, axis=mode).any()
        if is_flat and np.ptp(objective.gradient(start), axis=mode).any():
            warn(
                f"All {mode_noun(mode, start.ndim)}s of start are equal, so their default graph is "
                "arbitrary, as are the clusters. Start from the fit without fusion, or pass a graph."
            )
