"""The objective of a loss on data, with the squared loss in closed form, and its centres without fusion."""

import math

import numpy as np

from fusionkit._fitting.binding import EntrywiseLoss, bind_loss, cell_weights
from fusionkit._fitting.data_loss import DataLoss, filled
from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.objective import Quadratic, SumOfSquares
from fusionkit._prox.linalg.solvers import dot
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, Squared


def loss_objective(loss: BaseLoss, values: Floats, weights: Floats | None = None) -> Quadratic | DataLoss:
    """Return the calibrated ``loss`` summed over the observed cells, with weights for rows or for cells."""
    if type(loss) is not Squared:
        return bind_loss(loss, values, weights)
    weights, holes = cell_weights(weights, values.ndim), np.isnan(values)
    return SquaresWithHoles(filled(values), ~holes * weights) if holes.any() else Quadratic(values, weights)


def refit_centers(
    loss: BaseLoss,
    values: Floats,
    partition: Partition,
    sample_weight: Floats | None = None,
    fallback: Floats | None = None,
) -> Floats:
    """Return the value, on the link scale, at which the loss of each block of ``partition`` is least.

    A block with no observed entry takes its value in ``fallback``, or else its feature's median. Where no
    minimiser exists the centre is finite, and within 1e-12 of the limit in the data's units.
    """
    objective = loss_objective(loss, values, sample_weight)
    if isinstance(objective, SumOfSquares):
        centers = objective.restrict(partition).start()
    else:
        centers = best_centers(objective, partition)
    if (holes := np.isnan(values)).any() and (is_empty := partition.sum(1.0 * ~holes) == 0).any():
        return np.where(
            is_empty, partition.take(objective.start()) if fallback is None else fallback, centers
        )
    return centers


def best_centers(total: DataLoss, partition: Partition) -> Floats:
    """Return the minimiser of ``total`` over one value for each block of ``partition``.

    A block that holds only holes may get NaN.
    """
    shape = partition.compact_shape(total.shape)
    centers = total.centers(partition.expand(np.arange(math.prod(shape)).reshape(shape)), math.prod(shape))
    if centers is None:
        return minimize(total.restrict(partition), (), Settings(tol=1e-12, certify=False)).centroids
    return centers.reshape(shape)


class SquaresWithHoles(SumOfSquares, EntrywiseLoss):
    """``constant + 1/2 sum weights * (U - target)^2``, where some weights are zero.

    The operator alone cannot minimise it. Unlike other losses, it is as small as the clusters when
    restricted.
    """

    def __init__(self, target: Floats, weights: Floats, constant: float = 0.0) -> None:
        """Bind the squared loss to ``target``, whose cells of weight zero count as missing."""
        super().__init__(Squared(), np.where(weights > 0, target, np.nan), weights)
        self.target, self.weights, self.constant = target, weights, constant

    def value(self, point: Floats) -> float:
        """Return half the weighted sum of squares about ``target``, plus the constant."""
        squares = point - self.target
        return self.constant + dot(self.weights, np.square(squares, out=squares)) / 2

    def restrict(self, partition: Partition) -> "SquaresWithHoles":
        """Return the same sum of squares as a function of one value for each block of ``partition``."""
        weights = partition.sum(self.weights)
        target = partition.mean(self.target, self.weights + partition.expand(weights == 0))
        return SquaresWithHoles(target, weights, self.value(partition.expand(target)))
