"""The three verbs. They differ only in the modes that they cluster."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._api.front_door import fit_model, verb_model
from fusionkit._prox.devices import device_module, is_dask_array
from fusionkit._results.results import Fit
from fusionkit._spec.effects import EffectsLike
from fusionkit._spec.of_loss import Verb
from fusionkit._spec.options import GraphLike, GraphsLike, Options
from fusionkit._utils.types import Auto, Counts, Device, Progress, Seed, Solver, TableLike
from fusionkit.losses._names import LossLike
from fusionkit.penalties._built_in import PenaltyLike
from fusionkit.selection._choice import SelectorLike, resolve_selector


@with_shared_parameters
def cluster(
    X: TableLike,
    n_clusters: int | None = None,
    *,
    gamma: float | None = None,
    graph: GraphLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    select: SelectorLike = "auto",
    standardize: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Cluster the rows of ``X`` by fusing their centroids.

    The centroids ``U`` minimise, over the observed cells and the edges of the graph::

        sum_i a_i loss(x_i, u_i) + gamma * sum_(i,j) w_ij ||u_i - u_j||_q

    where the default loss is ``||x_i - u_i||^2 / 2``. Rows with equal centroids form a cluster.

    Parameters
    ----------
    {X}
    n_clusters : int, optional
        The number of clusters, which is met whenever there are that many distinct rows.
        With neither this nor ``gamma``, ``select`` chooses.
    {gamma}
    {graph}
    {model}
    {covariates}
    {sample_weight}
    {cell_weight}
    {choice}
    {solving}
    {running}

    Returns
    -------
    Fit
        With ``n_shards``, a Dask array ``X`` stays on the workers, and the fit is a :class:`GroupedFit`.

    See Also
    --------
    cluster_path : The clusterings at all gammas, and their tree.

    References
    ----------
    - Hocking et al. (2011). Clusterpath: an algorithm for clustering using convex fusion penalties.
    - Chi and Lange (2015). Splitting methods for convex clustering.
    - Wang, Zhang, Sun and Fang (2018). Sparse convex clustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [10]], 20, axis=0)
    >>> fit = fk.cluster(X)
    >>> fit.n_clusters, np.bincount(fit.labels).tolist()
    (2, [20, 20])

    With a graph and a gamma, the objective is exactly the one above:

    >>> complete = fk.Graph(3, [(0, 1), (0, 2), (1, 2)])
    >>> fk.cluster([0, 1, 5], gamma=0.75, graph=complete).centroids.round(4).tolist()
    [1.25, 1.25, 3.5]
    """
    return _fit("cluster", X, (0,), locals())


@with_shared_parameters
def bicluster(
    X: TableLike,
    n_clusters: Counts = None,
    *,
    gamma: float | None = None,
    graph: GraphsLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    select: SelectorLike = "auto",
    standardize: bool = False,
    effects: EffectsLike = "auto",
    flip: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Cluster the rows and the columns of ``X`` together, into a checkerboard.

    The centroids ``U`` minimise, with one graph on the rows and one on the columns::

        loss(X, U) + gamma * (sum_(i,j) w_ij ||U[i] - U[j]||_q + sum_(k,l) v_kl ||U[:, k] - U[:, l]||_q)

    ``X`` there is the data less its ``effects``. By default each column has a level and a scale of its own if
    the data calls for that, so that columns are clustered by their profiles and not by their means.

    Parameters
    ----------
    {X}
    n_clusters : (int or None, int or None) or int, optional
        The numbers of row and column clusters. One number stands for both, and None leaves a count to the
        automatic rule. The weights are adapted so that one gamma has both: see ``fit.graph``.
    {gamma}
    {graphs}
    {model}
    {effects}
    {covariates}
    {sample_weight}
    {cell_weight}
    {choice}
    {solving}
    {running}

    Returns
    -------
    Fit
        With ``n_shards``, a Dask array ``X`` stays on the workers, and the fit is a :class:`GroupedFit`.

    See Also
    --------
    bicluster_path : The biclusterings at all gammas, and both trees.

    References
    ----------
    - Chi, Allen and Baraniuk (2017). Convex biclustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> blocks = np.kron([[0, 5, 9], [7, 0, 2]], np.ones((12, 8)))
    >>> X = blocks + np.random.default_rng(0).normal(scale=0.5, size=blocks.shape)
    >>> fk.bicluster(X, n_clusters=(2, 3)).centers.round().astype(int).tolist()
    [[0, 5, 9], [7, 0, 2]]
    """
    return _fit("bicluster", X, (0, 1), locals())


@with_shared_parameters
def cocluster(
    T: TableLike,
    n_clusters: Counts = None,
    *,
    gamma: float | None = None,
    modes: Sequence[int] | None = None,
    graph: GraphLike | GraphsLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    select: SelectorLike = "auto",
    standardize: bool = False,
    effects: EffectsLike = "auto",
    flip: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    min_cluster_size: int | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Fit:
    """Cluster the slices of a tensor along several modes together.

    The centroids ``U`` minimise, with one graph for each clustered mode ``d``::

        loss(T, U) + gamma * sum_d sum_(i,j) w_dij ||slice i of U - slice j of U, along d||_q

    Parameters
    ----------
    {T}
    n_clusters : tuple of int or None, or int, optional
        The number of clusters in each mode, as in :func:`bicluster`.
    {gamma}
    {modes}
    {graphs}
    {model}
    {effects}
    {covariates}
    {sample_weight}
    {cell_weight}
    {choice}
    {solving}
    {running}

    Returns
    -------
    Fit

    See Also
    --------
    cocluster_path : The co-clusterings at all gammas, and a tree per mode.

    References
    ----------
    - Chi, Gaines, Sun, Zhou and Yang (2020). Provable convex co-clustering of tensors.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> blocks = np.kron(np.arange(8).reshape(2, 2, 2) * 3, np.ones((6, 2, 6)))
    >>> T = blocks + np.random.default_rng(0).normal(scale=0.3, size=blocks.shape)
    >>> fit = fk.cocluster(T, n_clusters=2, modes=(0, 2))
    >>> fit.n_clusters, fit.centers.shape
    ((2, None, 2), (2, 4, 2))
    """
    return _fit("cocluster", T, modes, locals())


def _fit(verb: Verb, X: TableLike, modes: Sequence[int] | None, arguments: dict[str, Any]) -> Fit:
    """Return the fit that the public function named ``verb`` computes from these ``arguments``."""
    options = Options.of(arguments)
    selector = resolve_selector(arguments["select"], options)
    if verb != "cocluster" and options.n_shards is not None and is_dask_array(X):
        options.check_shards(modes or ())
        workers: Any = device_module("cluster", options.device, options.n_shards)
        return workers.fit_on_workers(verb, X, modes, options, selector)
    return fit_model(verb_model(verb, X, modes, options), options, selector)
