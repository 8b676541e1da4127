"""The operator in its public form, with one graph or one matrix of differences."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._prox.block import Block
from fusionkit._prox.devices import require_client
from fusionkit._prox.linalg.saddle import Saddle
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.settings import Settings
from fusionkit._spec.graphs import require_solve_memory
from fusionkit._spec.layout import Layout
from fusionkit._spec.options import GraphLike, read_gamma, read_graph, read_norm
from fusionkit._spec.scaling import check_range
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn_of_miss
from fusionkit._utils.types import Device, Floats, Ints, Solver, TableLike
from fusionkit._utils.validation import read_weights


@dataclass(frozen=True, eq=False, repr=False)
class ProxResult:
    """What :func:`prox` returns: a minimiser, with the dual that certifies it.

    Attributes
    ----------
    centroids : ndarray shaped like ``V``
        Rows in one cluster are bit-identical.
    labels : ndarray of shape (n,)
        The fused groups, numbered from 0.
    dual : ndarray of shape (m, p)
        Row ``e`` belongs to row ``e`` of ``graph.edges``, and its dual norm is at most ``gamma * w_e``.
        With ``differences`` it belongs to their row ``e``, and the bound is ``gamma``.
    objective : float
        The objective at ``centroids``.
    gap : float
        The absolute duality gap between ``centroids`` and ``dual``.
    converged : bool
        If true, ``gap <= tol * objective``.
    n_iter : int
        The back end's iterations, or with ``n_shards`` the rounds.
    """

    centroids: Floats
    labels: Ints
    dual: Floats
    objective: float
    gap: float
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        """Return one line with the number of clusters, the objective and the duality gap."""
        return (
            f"<ProxResult: {self.labels.max() + 1:,} clusters, objective={self.objective:.8g}, "
            f"gap={self.gap:.3g}{'' if self.converged else ', NOT converged'}>"
        )


@with_shared_parameters
def prox(
    V: TableLike,
    graph: GraphLike | None,
    gamma: float,
    *,
    differences: TableLike | None = None,
    node_weights: ArrayLike | None = None,
    norm: float = 2,
    solver: Solver = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    device: Device = "cpu",
    n_shards: int | None = None,
    warm_start: ProxResult | ArrayLike | None = None,
) -> ProxResult:
    """Evaluate the proximal map of the fusion penalty, the step from which every model is built.

    It returns plain arrays, for use in a loop of your own. The centroids ``U`` minimise::

        1/2 sum_i a_i ||v_i - u_i||^2 + gamma * sum_(i,j) w_ij ||u_i - u_j||_q

    Parameters
    ----------
    V : array-like of shape (n, p) or (n,)
        Finite, with no missing cell.
    graph : Graph or square matrix of weights
        The edges and their weights ``w``. None if ``differences`` is given.
    gamma : float
        The strength of fusion, from 0 to ``inf``.
    differences : array or sparse matrix of shape (m, n), optional
        Any matrix ``D``, for the penalty ``gamma * sum_e ||(D U)_e||_q``. It takes interior-point steps on
        one CPU, which make no use of a warm start, and it forms no clusters.
    node_weights : array-like of shape (n,), optional
        The positive weights ``a``; 1 by default.
    {solving}
    warm_start : ProxResult or array of shape (m, p), optional
        An earlier result on the same edges, or its ``dual``. It changes only the work done.

    Returns
    -------
    ProxResult

    References
    ----------
    - Chi and Lange (2015). Splitting methods for convex clustering.
    - Sun, Toh and Yuan (2021). Convex clustering: model, theoretical guarantee and efficient algorithm.

    Examples
    --------
    >>> import fusionkit as fk
    >>> solution = fk.prox([0.0, 4.0], fk.Graph(2, [(0, 1)]), 1.0, node_weights=[4, 1])
    >>> solution.centroids.round(6).tolist(), solution.dual.round(6).tolist()
    ([0.25, 3.0], [[-1.0]])
    """
    settings, norm, gamma = (
        Settings(solver, tol, max_iter, device, n_shards),
        read_norm(norm),
        read_gamma(gamma),
    )
    if n_shards is not None:
        require_client()
    data = read_data(V, name="V", allow_missing=False)
    n, p = data.values.shape
    if differences is None:
        graph = read_graph(graph, n)
        require_solve_memory((n, p), (0,), (graph,))
        unit_block = Block(0, graph.edges, graph.weights, norm)
    elif graph is not None or settings != Settings(tol=tol, max_iter=max_iter):
        raise ValueError("With differences, pass None for graph, and leave out solver, device and n_shards.")
    else:
        unit_block = _read_differences(differences, (n, p), norm)
    check_range(Layout.whole(data), data.values, (0,))
    weights = np.ones(1)
    if node_weights is not None:
        weights = read_weights("node_weights", node_weights, n, index=data.pandas_index())
    duals = _read_warm_start(warm_start, (len(unit_block.radii), p))
    with np.errstate(over="ignore"):
        block = unit_block.with_radii(gamma * unit_block.radii)
    solution = solve_prox(data.values, weights[:, None], [block], settings, duals=duals)
    if not solution.converged:
        warn_of_miss(solution.gap, solution.objective, settings.tol)
    dual = np.asarray(solution.duals[0])
    return ProxResult(
        solution.centroids[:, 0] if data.is_vector else solution.centroids,
        np.asarray(solution.partition.labels[0], dtype=np.intp),
        dual if differences is None else dual / unit_block.radii[:, None],
        float(solution.objective),
        float(solution.gap),
        bool(solution.converged),
        int(solution.n_iter),
    )


def _read_differences(differences: Any, shape: tuple[int, int], norm: float) -> MatrixBlock:
    """Return the block of the caller's matrix of differences, or raise a ValueError if it cannot be used."""
    if not sparse.issparse(differences):
        differences = read_data(differences, name="differences", allow_missing=False).values
    if (
        np.iscomplexobj(differences)
        or not np.isfinite((matrix := sparse.csr_array(differences, dtype=float)).data).all()
    ):
        raise ValueError("differences must hold finite, real numbers.")
    if matrix.shape[1:] != shape[:1] or not matrix.count_nonzero():
        raise ValueError(
            f"differences must have a column for each of the {shape[0]:,} rows of V, and some entry that "
            f"is not zero. It has shape {matrix.shape}."
        )
    block = MatrixBlock.of(matrix, norm)
    n_bytes = Saddle.of(block.matrix[block.sizes[:, 0] > 0], shape[1]).n_bytes
    require_memory(n_bytes, "This operator", "Use sparser differences, or fewer columns.")
    return block


def _read_warm_start(
    warm_start: ProxResult | ArrayLike | None, shape: tuple[int, int]
) -> list[Floats] | None:
    """Return the caller's warm start as a list of one dual of ``shape``, or None if there is none."""
    if warm_start is None or shape[0] == 0:
        return None
    dual = warm_start.dual if isinstance(warm_start, ProxResult) else warm_start
    values = read_data(dual, name="warm_start", allow_missing=False).values
    if values.shape != shape:
        raise ValueError(
            f"warm_start must have a dual of shape {shape}, one row per edge, not {values.shape}."
        )
    return [values]
