"""The paths of the three verbs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._api.front_door import trace_model, verb_model
from fusionkit._results.results import Path
from fusionkit._spec.effects import EffectsLike
from fusionkit._spec.of_loss import Verb
from fusionkit._spec.options import GraphLike, GraphsLike, Options
from fusionkit._utils.types import Auto, Device, PathMethod, Progress, Seed, Solver, TableLike
from fusionkit.losses._names import LossLike
from fusionkit.penalties._built_in import PenaltyLike


@with_shared_parameters
def cluster_path(
    X: TableLike,
    gammas: ArrayLike | None = None,
    *,
    method: PathMethod = "exact",
    graph: GraphLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    standardize: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Path:
    """Minimise the objective of :func:`cluster` along a range of gammas.

    Parameters
    ----------
    {X}
    {grid}
    {graph}
    {model}
    {covariates}
    {sample_weight}
    {cell_weight}
    {solving}
    {running}

    Returns
    -------
    Path

    References
    ----------
    - Hocking et al. (2011). Clusterpath: an algorithm for clustering using convex fusion penalties.
    - Touw, Groenen and Terada (2023). Convex clustering through MM.
    - Weylandt, Nagorski and Allen (2020). Dynamic visualization and fast computation for convex clustering
      via algorithmic regularization.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [10]], 20, axis=0)
    >>> path = fk.cluster_path(X)
    >>> path.n_clusters[[0, -1]].tolist(), path.linkage().shape
    ([40, 1], (39, 4))
    >>> np.bincount(path.at(n_clusters=2).labels).tolist()
    [20, 20]
    """
    return _trace("cluster", X, (0,), locals())


@with_shared_parameters
def bicluster_path(
    X: TableLike,
    gammas: ArrayLike | None = None,
    *,
    method: PathMethod = "exact",
    graph: GraphsLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    standardize: bool = False,
    effects: EffectsLike = "auto",
    flip: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Path:
    """Minimise the objective of :func:`bicluster` along a range of gammas.

    Parameters
    ----------
    {X}
    {grid}
    {graphs}
    {model}
    {effects}
    {covariates}
    {sample_weight}
    {cell_weight}
    {solving}
    {running}

    Returns
    -------
    Path

    References
    ----------
    - Chi, Allen and Baraniuk (2017). Convex biclustering.
    - Weylandt, Nagorski and Allen (2020). Dynamic visualization and fast computation for convex clustering
      via algorithmic regularization.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> path = fk.bicluster_path(np.random.default_rng(0).normal(size=(8, 5)))
    >>> path.n_clusters[[0, -1]].tolist(), path.linkage(1).shape
    ([[8, 5], [1, 1]], (4, 4))
    """
    return _trace("bicluster", X, (0, 1), locals())


@with_shared_parameters
def cocluster_path(
    T: TableLike,
    gammas: ArrayLike | None = None,
    *,
    method: PathMethod = "exact",
    modes: Sequence[int] | None = None,
    graph: GraphLike | GraphsLike | None = None,
    loss: LossLike = "squared",
    penalty: PenaltyLike = None,
    sparsity: float | Auto = 0.0,
    standardize: bool = False,
    effects: EffectsLike = "auto",
    flip: bool = False,
    covariates: TableLike | None = None,
    sample_weight: ArrayLike | None = None,
    cell_weight: TableLike | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Path:
    """Minimise the objective of :func:`cocluster` along a range of gammas.

    Parameters
    ----------
    {T}
    {grid}
    {modes}
    {graphs}
    {model}
    {effects}
    {covariates}
    {sample_weight}
    {cell_weight}
    {solving}
    {running}

    Returns
    -------
    Path

    References
    ----------
    - Chi, Gaines, Sun, Zhou and Yang (2020). Provable convex co-clustering of tensors.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> T = np.random.default_rng(0).normal(size=(5, 4, 3))
    >>> fk.cocluster_path(T, [0, np.inf]).n_clusters.tolist()
    [[5, 4, 3], [1, 1, 1]]
    """
    return _trace("cocluster", T, modes, locals())


def _trace(verb: Verb, X: TableLike, modes: Sequence[int] | None, arguments: dict[str, Any]) -> Path:
    """Return the path that the public function named ``verb`` computes from these ``arguments``."""
    options, gammas = Options.of(arguments), arguments["gammas"]
    # Gammas that the caller gives are in the data's own units, so they bring no effects unasked.
    if options.chooses_effects and gammas is not None and not options.flip:
        options = replace(options, effects="none")
    return trace_model(
        verb_model(verb, X, modes, options, is_path=True), options, gammas, arguments["method"]
    )
