"""What is done once, before any path or fold: check a loss against the data, and calibrate it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fusionkit._fitting.binding import bind_loss, cell_weights
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.loss_objective import best_centers
from fusionkit._prox.partition import Partition
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import PluginError, blame, call
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses import BaseLoss, Huber, Loss, Squared
from fusionkit.losses._by_column import ByColumn, located
from fusionkit.losses._likelihoods import NEGLIGIBLE_LOG
from fusionkit.losses._names import LossLike, resolve_loss
from fusionkit.losses._offset import cell_offsets
from fusionkit.losses._probing import declares_link, entry_minimisers


def check_loss_against(loss: LossLike, data: Data, modes: Sequence[int] = (0,)) -> BaseLoss:
    """Return the loss that ``loss=`` names, or raise an error if it does not suit ``data`` or ``modes``."""
    loss, shape = resolve_loss(loss), data.values.shape
    if not isinstance(loss, ByColumn):
        _check_domain(loss, data)
        return loss
    views = located(loss, shape[-1], data.names[-1]).views
    for view, columns in views:
        if isinstance(view, ByColumn):
            raise ValueError(
                "A view of ByColumn cannot be a ByColumn itself: list its views with the others."
            )
        _check_domain(view, data, columns)
    links = {type(view).inverse_link for view, _ in views}
    if len(shape) - 1 in modes and len(links) > 1:
        raise ValueError(
            f"The columns cannot be clustered under {loss!r}: its views have different links, so a "
            "difference between columns has no meaning. Cluster the other modes, or one view at a time."
        )
    return replace(loss, views=views, _column_axis=len(shape) - 1)


def calibrate_loss(loss: BaseLoss, values: Floats, sample_weight: Floats | None = None) -> BaseLoss:
    """Return the loss with its data-dependent constants, such as Huber's delta, set from ``values``."""
    if type(loss) is Huber and values.ndim > 1:
        return loss._calibrated(values, sample_weight)
    if not isinstance(loss, ByColumn):
        calibrated = call(loss, "calibrate", values)
        if not isinstance(calibrated, BaseLoss):
            raise blame(loss, "calibrate", f"returned {calibrated!r}, and must return a loss.")
        return calibrated
    views = [
        (calibrate_loss(view, values[..., at]), at) for view, at in located(loss, values.shape[-1]).views
    ]
    weights = loss.weights
    if weights is None:
        by_cell = np.broadcast_to(cell_weights(sample_weight, values.ndim), values.shape)
        deviances = np.array(
            [null_deviance(bind_loss(v, values[..., at], by_cell[..., at])) for v, at in views]
        )
        typical = np.count_nonzero(~np.isnan(values)) / 2 / len(views)  # as for standardised columns
        weights = typical / np.where(deviances > 0, deviances, typical)
    return replace(loss, views=views, weights=weights, _column_axis=values.ndim - 1)


def location_columns(loss: BaseLoss, values: Floats) -> Mask:
    """Return which columns have a loss that is least at ``u = x``, and so may be standardised."""
    if isinstance(loss, ByColumn):
        mask = np.zeros(values.shape[-1], bool)
        for view, columns in located(loss, len(mask)).views:
            mask[columns] = location_columns(view, values[..., columns])
        return mask
    if type(loss) is Squared:
        return np.ones(values.shape[-1], bool)
    is_location, x = not declares_link(loss), values[~np.isnan(values)]
    if is_location and isinstance(loss, Loss):
        is_location = np.array_equal(entry_minimisers(cast(Loss, calibrate_loss(loss, x)), x), x)
    return np.full(values.shape[-1], is_location)


def null_deviance(total: DataLoss) -> float:
    """Return the loss with one centre for each column, less the least possible loss, or 0 within rounding."""
    *leading, n_columns = total.shape
    pooled = Partition((*(np.zeros(n, np.int32) for n in leading), None))
    null = total.value(pooled.expand(np.nan_to_num(best_centers(total, pooled))))
    least = total.value(np.nan_to_num(total.saturated, posinf=NEGLIGIBLE_LOG, neginf=-NEGLIGIBLE_LOG))
    table = total.points.reshape(-1, n_columns)
    is_constant = np.all(np.fmax.reduce(table) == np.fmin.reduce(table))
    return 0.0 if is_constant or null - least <= 1e-12 * abs(null) else null - least


def _check_domain(loss: BaseLoss, data: Data, columns: Ints | None = None) -> None:
    """Raise an error that names the first cell, of these ``columns`` or of all, which the loss refuses."""
    if type(loss) is Squared:
        return
    values = data.values if columns is None else data.values[..., columns]
    if isinstance(loss, Loss):
        cell_offsets(loss, values.shape)
    observed = ~np.isnan(values)
    x = values[observed]
    if _broken_rule(loss, x) is None:
        return
    # The first cell at fault ends the shortest run of cells that is refused.
    first = bisect_left(range(len(x) - 1), True, key=lambda at: _broken_rule(loss, x[: at + 1]) is not None)
    rule = str(_broken_rule(loss, x[: first + 1]))
    *leading, column = np.unravel_index(np.flatnonzero(observed)[first], values.shape)
    cell = data.cell([*leading, int(column if columns is None else columns[column])])
    raise ValueError(
        f"The data holds {x[first]:g} at {cell}, which the loss "
        f"{type(loss).__name__} does not accept: {rule.rstrip('.')}. Correct the cell, mark it missing "
        "with NaN, or choose another loss."
    )


def _broken_rule(loss: BaseLoss, x: Floats) -> str | None:
    """Return the message with which the loss's ``check_data`` refuses ``x``, or None if it accepts it."""
    try:
        result = call(loss, "check_data", x)
    except PluginError as error:
        if isinstance(error.__cause__, ValueError):
            return str(error.__cause__)
        raise
    if result is not None:
        raise blame(loss, "check_data", "returned a value. It must raise ValueError, or return None.")
    return None
