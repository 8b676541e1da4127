"""State a trend filter as a ``Problem``, solve it, and read its knots."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.linear_loss import LinearLoss
from fusionkit._fitting.loss_objective import loss_objective
from fusionkit._fitting.normal_equations import Design
from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.regression import indicators
from fusionkit._models.trend.domains import Domain, GraphDomain
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.saddle import Saddle
from fusionkit._prox.matrix_block import MatrixBlock
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats, Mask
from fusionkit.losses import Absolute, BaseLoss, Squared


class Trend(NamedTuple):
    """A solution on the nodes, the gamma that gave it or its knots, and which differences are knots."""

    gamma: float
    solution: Solution
    is_knot: Mask


def loss_in_basis(term: DataLoss, basis: sparse.csr_array) -> LinearLoss:
    """Return ``term(basis @ U)`` as a function of ``U``, which starts at each column's median."""
    design = sparse.kron(basis, sparse.eye_array(term.shape[1]), format="csr")
    start = np.tile(np.nanmedian(term.points, axis=0), basis.shape[1])
    return LinearLoss(term, Design(design), start, 0 * start, 0 * start)


def trend_problem(
    values: Floats, weights: Floats, loss: BaseLoss, domain: Domain, settings: Settings
) -> Problem:
    """Return the problem of fitting ``values`` under a calibrated loss by a trend on the domain's nodes."""
    n_differences, n_nodes = domain.matrix.shape
    width = values.shape[1]
    # Plain differences make a graph. On a long chain its back ends are quick for one column only.
    is_graph = domain.order == 0 and n_differences > 0 and (width == 1 or isinstance(domain, GraphDomain))
    objective: Any = loss_objective(loss, values, weights)
    if (
        type(loss) is Squared
        and (squares := objective.restrict(Partition((domain.nodes, None)))).weights.all()
    ):
        objective = Quadratic(squares.target, squares.weights, squares.constant)
    elif not (is_graph and isinstance(domain, GraphDomain)):
        objective, is_graph = loss_in_basis(bind_loss(loss, values, weights), indicators(domain.nodes)), False
    if is_graph:
        block = Block(0, domain.matrix.indices.reshape(-1, 2), np.abs(domain.matrix.data[::2]))
    elif n_differences:
        require_memory(
            Saddle.of(domain.matrix, width).n_bytes,
            f"A trend of order {domain.order} on {n_nodes:,} points with {width:,} column(s)",
            "Lower the order, or fit fewer columns together.",
        )
        block = MatrixBlock.of(domain.matrix).times(domain.unit)
    else:
        block = MatrixBlock.of(sparse.eye_array(1, n_nodes, format="csr")).times(0.0)
    return Problem(objective, (block,), None, settings)


def solve_trend(problem: Problem, gamma: float) -> Trend:
    """Return the minimiser at ``gamma`` with its knots, or a local minimiser if the loss is not convex."""
    objective = problem.objective
    (block,) = problem.unit_blocks
    start = None
    strength = gamma if block.radii.any() else 0.0
    with np.errstate(all="ignore"):
        if isinstance(objective, LinearLoss) and not objective.term.convex:
            # Of many local minima take the one reached from the running median, which outliers cannot move.
            medians = replace(objective, term=bind_loss(Absolute(), objective.term.points))
            start = replace(problem, objective=medians).solve(strength / objective.typical_slope)
        found = problem.solve(strength, start)
        jumps = block.radii * block.lengths(found.centroids)
        if isinstance(block, MatrixBlock) and strength:  # at a knot, the dual is at its bound
            jumps *= block.dual_lengths(np.asarray(found.duals[0]) / block.radii[:, None] / strength) > 0.9
    # A difference that is tied, on the verge of a knot, keeps a trace.
    is_knot = jumps > (1e-9 * np.median(jumps[jumps > 0]) if strength and (jumps > 0).any() else 0.0)
    # The operator also aims below the loss alone, which rounding can forbid at a near-perfect fit.
    converged = found.converged or found.gap <= problem.settings.tol * found.objective
    return Trend(gamma, replace(found, converged=converged), is_knot)
