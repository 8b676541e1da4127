"""The Gaussian likelihood of a precision matrix, as a function of an array whose rows can fuse.

Two rows of a precision matrix are never equal, since each holds its own stretch of the diagonal. So the
diagonal moves to a column of its own, and the cells that it leaves are free.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusionkit._fitting.objective import DualPoint, Objective, Restricted
from fusionkit._fitting.scales import ROUNDING
from fusionkit._graphs.graph import Graph
from fusionkit._models.graphical.exchangeable import Exchangeable
from fusionkit._prox.block import Block
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats, Ints

_TINY = np.finfo(float).tiny
#: Times gamma, the least eigenvalue of the covariance at the start.
_LIFT = 0.03


def precision_in(point: Floats) -> Floats:
    """Return the precision matrix: the square part of ``point``, with its last column as the diagonal."""
    matrix = point[:, :-1].copy()
    np.fill_diagonal(matrix, point[:, -1])
    return matrix


def unknown_of(precision: Floats, free: Floats) -> Floats:
    """Return ``precision`` with its diagonal moved to a last column, and ``free`` in the cells it left."""
    point = np.column_stack([precision, precision.diagonal()])
    np.fill_diagonal(point, free)
    return point


@dataclass(frozen=True, eq=False)
class SteinLoss(Objective):
    """``tr(R T) - log det(R T) - p``, for a symmetric T.

    Symmetry makes the columns of fused rows fuse too. Told their ``labels``, it works on a small matrix.
    """

    correlation: Floats
    log_det: float
    first: Floats
    labels: Ints

    smooth = False
    needs_even_weights = has_lower_bound = True

    @classmethod
    def on(cls, correlation: Floats, graph: Graph, gamma: float | None) -> "SteinLoss":
        """Return the loss for ``correlation``, with a start near its inverse.

        Each free cell starts at the mean of the cells that ``graph`` draws it to.
        Fusion lifts the covariance's least eigenvalues in proportion to ``gamma``, and so does the start:
        with nearly collinear columns the plain inverse is many orders of magnitude from any fused minimiser.
        """
        labels, weights = np.arange(len(correlation), dtype=np.int32), graph.adjacency()
        matrix = Exchangeable.nearest(correlation, labels)
        inverse = matrix.at_least(_LIFT * min(1.0 if gamma is None else gamma, 0.1)).inverse().full()
        free = (weights * inverse).sum(axis=1) / np.maximum(weights.sum(axis=1), _TINY)
        return cls(correlation, matrix.log_det(), unknown_of(inverse, free), labels)

    def start(self) -> Floats:
        """Return the start, which is near the inverse of the correlation matrix."""
        return self.first

    def value(self, point: Floats) -> float:
        """Return ``tr(R T) - log det(R T) - p`` for the precision matrix T in ``point``."""
        precision = precision_in(point)
        log_det = Exchangeable.nearest(precision, self.labels).log_det() + self.log_det
        return max(float(np.vdot(self.correlation, precision)) - log_det - len(point), 0.0)

    def gradient(self, point: Floats) -> Floats:
        """Return ``R - inv(T)``, with its diagonal moved to a last column and zeros in its place."""
        covariance = Exchangeable.nearest(precision_in(point), self.labels).inverse()
        return unknown_of(self.correlation - covariance.full(), np.zeros(len(point)))

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """Return the minimiser of the loss plus ``weights / 2 * ||U - target||^2``, for one weight."""
        step = 1 / weights.item()

        def root(values: Floats) -> Floats:
            """Return the positive t with ``t - step / t = value`` for each value, without cancellation."""
            larger = (np.abs(values) + np.sqrt(values**2 + 4 * step)) / 2
            return np.where(values > 0, larger, step / larger)

        moved = Exchangeable.nearest(precision_in(target) - step * self.correlation, self.labels)
        return unknown_of(moved.mapped(root).full(), target.diagonal())

    def feasible(self, point: Floats, partition: Partition) -> Floats:
        """Return a nearby point whose precision is positive definite, with the blocks of ``partition``."""
        # At any minimiser the covariance has the trace p, so no eigenvalue of its inverse is below 1 / p.
        precision = Exchangeable.nearest(precision_in(point), np.asarray(partition.labels[0]))
        return _fused(precision.at_least(1 / len(point)), point.diagonal())

    def restrict(self, partition: Partition) -> Objective:
        """Return the loss as a function of one row per cluster."""
        return Restricted(replace(self, labels=np.asarray(partition.labels[0])), partition)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return the inverse of the block-averaged correlation matrix, with one row for each cluster.

        The rows are laid out as by ``unknown_of``, with the precision's diagonal in a last column.
        """
        pooled = Exchangeable.nearest(self.correlation, np.asarray(partition.labels[0]))
        return partition.take(_fused(pooled.inverse(), partition.expand(averages).diagonal()))

    def lower_bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """Return feasible duals Z and the gap to their bound, ``log det(R + D'Z) - log det R``."""
        (block,), (dual,) = blocks, ProxProblem(point, np.zeros((1, 1)), tuple(blocks)).projected(duals)
        dual = _balanced(dual, block.edges, len(point))
        covariance = self.correlation + precision_in(block.flow(dual, point.shape))
        lower = Exchangeable.nearest(covariance, self.labels).log_det() - self.log_det
        if not lower > 0:
            dual, lower = np.zeros_like(dual), 0.0
        return DualPoint((dual,), self.value(point) + block.penalty(point) - lower)

    def rounding(self, point: Floats) -> float:
        """Return the error that rounding may leave in the loss at ``point``."""
        return ROUNDING * (float(np.abs(self.correlation * precision_in(point)).sum()) + abs(self.log_det))


def _fused(precision: Exchangeable, free: Floats) -> Floats:
    """Return ``precision`` as ``unknown_of`` lays it out, with equal rows within each cluster.

    Only a variable that is alone keeps its value of ``free``.
    """
    is_alone = np.bincount(precision.labels)[precision.labels] == 1
    return unknown_of(precision.full(), np.where(is_alone, free, precision.blocks().diagonal()))


def _balanced(dual: Floats, edges: Ints, p: int) -> Floats:
    """Return ``dual`` with each free cell's inflow or outflow shrunk to match the other.

    Shrinking keeps it feasible, and the free cells then add nothing to the dual objective.
    """
    dual, cells = dual.copy(), (np.arange(len(edges))[:, None], edges)
    flows = dual[cells] * [1, -1]
    sides = 2 * edges + (flows > 0)
    totals = np.bincount(sides.ravel(), np.abs(flows).ravel(), 2 * p)
    dual[cells] *= np.minimum(totals[sides ^ 1], totals[sides]) / np.maximum(totals[sides], _TINY)
    return dual
