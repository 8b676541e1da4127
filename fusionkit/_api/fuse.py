"""Fuse the slices of the unknown in any smooth objective."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._api.front_door import fit_model, trace_model
from fusionkit._fitting.user_objective import SmoothObjective, UserObjective
from fusionkit._results.results import Fit, Path
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import GraphLike, GraphsLike, Options
from fusionkit._utils.data import mode_noun
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Auto, Counts, PathMethod, Progress, Solver, TableLike
from fusionkit._utils.validation import read_modes
from fusionkit.penalties._built_in import PenaltyLike


def fuse(
    objective: SmoothObjective,
    start: TableLike,
    graph: GraphLike | GraphsLike | None = None,
    n_clusters: Counts = None,
    *,
    gamma: float | None = None,
    modes: Sequence[int] | None = None,
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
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
        against ``U``. It only sizes the steps, and saves many of them when rows differ in stiffness.
    start : array-like of shape (n, ...)
        A finite first ``U``, best the fit without fusion. It sets the shape and the names of the results,
        the range of the automatic gammas and the scale of a concave penalty.
    graph : Graph or matrix of weights, or a tuple with one per mode, optional
        The pairs that are drawn together. None stands for the default graph of ``start``.
    n_clusters : int or tuple, optional
        The number of clusters, in each mode as in :func:`bicluster`.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, the partition is chosen automatically.
    modes : tuple of int, optional
        The modes whose slices fuse: ``(0, 1)`` biclusters a matrix. Graphs, counts and results then go by
        mode, as in :func:`cocluster`. By default the rows fuse, as in :func:`cluster`.
    sparsity : float or "auto", default 0.0
        As in :func:`cluster`: it ties each slice of the last mode to the constant that suits the objective
        best. Which slices carry clusters is judged from ``start``, which must then be a fit without fusion.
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
        or block. ``data`` is ``start``, and ``predict`` takes rows like those of ``start``.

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
    options = Options(
        n_clusters=n_clusters, gamma=gamma, min_cluster_size=min_cluster_size, graph=graph, penalty=penalty,
        sparsity=sparsity, norm=norm, solver=solver, tol=tol, max_iter=max_iter, progress=progress,
    )  # fmt: skip
    return fit_model(_spec(objective, start, modes, options), options)


def fuse_path(
    objective: SmoothObjective,
    start: TableLike,
    graph: GraphLike | GraphsLike | None = None,
    gammas: ArrayLike | None = None,
    *,
    method: PathMethod = "exact",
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
    objective, start, graph, modes, penalty, sparsity, norm, solver, tol, max_iter, progress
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
    options = Options(
        graph=graph, penalty=penalty, sparsity=sparsity, norm=norm, solver=solver, tol=tol, max_iter=max_iter,
        progress=progress,
    )  # fmt: skip
    return trace_model(_spec(objective, start, modes, options), options, gammas, method)


def _spec(
    supplied: SmoothObjective, start: TableLike, modes: Sequence[int] | None, options: Options
) -> ModelSpec:
    data = read_data(start, name="start", ndim=None, allow_missing=False)
    fused = None if modes is None else read_modes(modes, 1 if data.is_vector else data.values.ndim)
    options.counts(data.shape, fused or (0,))  # which sees the modes in the caller's order
    objective = UserObjective.read(supplied, data)
    spec = spec_of_objective(
        objective, options, title="Fusion model", loss_name=type(supplied).__name__, modes=fused,
        layout=Layout.whole(data), predicts=True,
    )  # fmt: skip
    _warn_of_flat_start(objective, spec)
    return spec


def _warn_of_flat_start(objective: UserObjective, spec: ModelSpec) -> None:
    """A start of zeros says nothing of who is like whom, so its default graph is arbitrary."""
    start = objective.start()
    for mode in spec.modes:
        is_flat = spec.given_graphs[mode] is None and not np.ptp(start, axis=mode).any()
        if is_flat and np.ptp(objective.gradient(start), axis=mode).any():
            warn(
                f"All {mode_noun(mode, start.ndim)}s of start are equal, so their default graph is "
                "arbitrary, as are the clusters. Start from the fit without fusion, or pass a graph."
            )
