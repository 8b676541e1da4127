"""The gamma at which a path ends, held between two certified bounds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._prox.block import Block
from fusionkit._prox.fusion import is_inside, partition_by_edges
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.operator import solve_prox
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.settings import Settings
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.options import GraphLike, GraphsLike, Options
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn_not_converged
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import check_share, read_modes
from fusionkit.losses._names import LossLike

_MOST_ROUNDS = 60
_MOST_MISSES = 4


def gamma_max(
    X: TableLike,
    graph: GraphLike | GraphsLike | None = None,
    *,
    modes: Sequence[int] = (0,),
    loss: LossLike = "squared",
    standardize: bool = False,
    sample_weight: ArrayLike | None = None,
    norm: float = 2,
    tol: float = 1e-4,
) -> float:
    """Return the least gamma at which each component of the graph is one cluster.

    With ``B`` the negative gradient of the loss at the fully fused fit, it is::

        max_V <B, V> / sum_e w_e ||(DV)_e||  =  min { max_e ||z_e||_* / w_e : D'Z = B }

    Any ``V`` gives a lower bound and any such flow ``Z`` an upper one. Both are improved until they meet.

    Parameters
    ----------
    X : array-like
        The data, which may have missing cells.
    graph : Graph, or tuple with one per mode, optional
        As in the verbs, whose default graphs are the default here.
    modes : sequence of int, default (0,)
        The clustered modes: ``(0, 1)`` for biclustering.
    loss : str or Loss, default "squared"
        Any smooth, convex loss.
    standardize, sample_weight, norm
        As in the verbs.
    tol : float, default 1e-4
        The relative distance between the bounds. A miss gives a ``ConvergenceWarning`` with both.

    Returns
    -------
    float
        The upper bound: fusion is complete there, and is not below ``1 / (1 + tol)`` of it.

    References
    ----------
    - Tan and Witten (2015). Statistical properties of convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> chain = fk.Graph(3, [(0, 1), (1, 2)], [1, 3])
    >>> round(fk.theory.gamma_max([1.0, 0.0, 10.0], chain), 6)
    2.666667
    """
    tol = check_share("tol", tol)
    data = read_data(X, name="X", ndim=None)
    options = Options(graph=graph, loss=loss, standardize=standardize, sample_weight=sample_weight, norm=norm)
    spec = spec_of_loss(data, read_modes(modes, data.values.ndim), options)
    blocks = [block for block in spec.problem.blocks(1.0) if len(block.edges)]
    force = _force_at_full_fusion(spec)
    unit = float(np.abs(force).max())
    if unit == 0 or not blocks:
        return 0.0
    lower, upper = (unit * bound for bound in _bracket(force / unit, blocks, tol))
    if upper > lower * (1 + tol):
        warn_not_converged(
            f"gamma_max lies between {lower:.10g} and {upper:.10g}, which is wider than tol={tol:g}. "
            "The upper bound is returned."
        )
    return upper


def _force_at_full_fusion(spec: ModelSpec) -> Floats:
    """Return the negative gradient of the loss where each component of the graph has one best centre."""
    objective, components = spec.problem.objective, spec.problem.components
    if not (objective.smooth and objective.convex):
        raise ValueError(
            f"gamma_max needs a smooth, convex loss, and {spec.loss_name} is not: its gradient at the fused "
            "fit does not decide where the path ends. The last gamma of a path is an upper estimate."
        )
    force = -objective.gradient(components.expand(spec.refit(components, components.mean(objective.start()))))
    # The centres are exact only to rounding, and no flow can carry a net force out of a component.
    return force - components.expand(components.mean(force))


def _bracket(force: Floats, blocks: Sequence[Block], tol: float) -> tuple[float, float]:
    """Return a lower and an upper bound on gamma_max, within a ratio of ``1 + tol`` if that can be reached.

    This is Dinkelbach's iteration: below gamma_max the prox of ``force`` is a better ``V``, and above, zero.
    """
    problem = ProxProblem(force, np.ones(1), tuple(blocks))
    forests = [Forest(block, force.shape[block.mode]) for block in blocks]

    def lower_bound(direction: Floats) -> float:
        """Return ``<force, direction>`` over the penalty of ``direction``, or 0 if that is 0."""
        penalty = sum(block.penalty(direction) for block in blocks)
        # Measured from one entry, since a common level adds only rounding to the product.
        return float(np.vdot(force, direction - direction.flat[0])) / penalty if penalty > 0 else 0.0

    def upper_bound(duals: Duals) -> float:
        """Return the largest dual norm over edge weight, once ``duals`` are completed along trees."""
        residual = force - problem.flow(duals)
        load = 0.0
        for block, forest, dual in zip(blocks, forests, duals, strict=True):
            residual = forest.route(residual, routed := dual.copy())
            load = max(load, float(np.max(block.dual_lengths(routed) / block.radii)))
        return load

    duals = problem.zero_duals()
    lower, upper = lower_bound(force), upper_bound(duals)
    gap, misses = 1e-4 * float(np.vdot(force, force)), 0
    for _ in range(_MOST_ROUNDS):
        if upper <= lower * (1 + tol) or misses == _MOST_MISSES:
            break
        gamma = lower * (1 + tol / 2)
        scaled = [block.with_radii(gamma * block.radii) for block in blocks]
        solution = solve_prox(force, np.ones(1), scaled, Settings(), duals=duals, gap=gap)
        duals, misses = tuple(map(np.asarray, solution.duals)), misses + (not solution.converged)
        # Across a faint edge, the rounding of the centroids outweighs the penalty, so the mean forces
        # of the fused groups are tried too.
        is_fused = [
            is_inside(block, block.dual_lengths(dual)) for block, dual in zip(scaled, duals, strict=True)
        ]
        groups = partition_by_edges(force.shape, scaled, is_fused)
        lower = max(lower, lower_bound(solution.centroids), lower_bound(groups.expand(groups.mean(force))))
        upper = min(upper, upper_bound(duals))
        if lower <= gamma * (1 + tol):
            gap = min(gap, solution.gap) / 30
    return lower, upper
