"""What is done once, before any path or fold: check a loss against the data, and calibrate it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import PluginError, blame, call
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit.losses._base import BaseLoss, Loss
from fusionkit.losses._by_column import ByColumn, located
from fusionkit.losses._location import Huber
from fusionkit.losses._names import LossLike, resolve_loss
from fusionkit.losses._offset import cell_offsets
from fusionkit.losses._probing import declares_link, entry_minimisers

# Stands in for an infinite link where only the loss's value matters: exp(-40) is below round-off.
_FAR = 40.0


def check_loss_against(loss: LossLike, data: Data, modes: Sequence[int] = (0,)) -> BaseLoss:
    """Resolve ``loss=``, and refuse data outside its domain or modes that it cannot cluster."""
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
    """The loss with its data-driven constants frozen on the array that is to be fitted."""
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
        deviances = np.array([null_deviance(bind_loss(v, values[..., at], sample_weight)) for v, at in views])
        typical = np.count_nonzero(~np.isnan(values)) / 2 / len(views)  # as for standardised columns
        weights = typical / np.where(deviances > 0, deviances, typical)
    return replace(loss, views=views, weights=weights, _column_axis=values.ndim - 1)


def location_columns(loss: BaseLoss, values: Floats) -> Mask:
    """The columns whose loss works in the data's own units, and which may therefore be standardised."""
    mask = np.zeros(values.shape[-1], bool)
    for view, columns in (
        located(loss, len(mask)).views if isinstance(loss, ByColumn) else [(loss, slice(None))]
    ):
        x = values[..., columns]
        x = x[~np.isnan(x)]
        if not declares_link(view):
            calibrated = calibrate_loss(view, x) if isinstance(view, Loss) else view
            mask[columns] = not isinstance(calibrated, Loss) or np.array_equal(
                entry_minimisers(calibrated, x), x
            )
    return mask


def null_deviance(term: DataLoss) -> float:
    """The loss with one centre per column, less the least loss possible. Round-off counts as zero."""
    n_columns = term.shape[-1]
    centers = term.centers(np.arange(n_columns), n_columns)
    if centers is None:
        from scipy.optimize import minimize

        def value_and_gradient(center: Floats) -> tuple[float, Floats]:
            U = np.broadcast_to(center, term.shape)
            return term.value(U), term.gradient(U).reshape(-1, n_columns).sum(axis=0)

        start = np.median(np.nan_to_num(term.points).reshape(-1, n_columns), axis=0)
        centers = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B").x
    null = term.value(np.broadcast_to(np.nan_to_num(centers), term.shape))
    least = term.value(np.nan_to_num(term.saturated, posinf=_FAR, neginf=-_FAR))
    is_constant = np.all(np.fmax.reduce(flat := term.points.reshape(-1, n_columns)) == np.fmin.reduce(flat))
    return 0.0 if is_constant or null - least <= 1e-12 * abs(null) else null - least


def _check_domain(loss: BaseLoss, data: Data, columns: Ints | None = None) -> None:
    values = data.values if columns is None else data.values[..., columns]
    if isinstance(loss, Loss):
        cell_offsets(loss, values.shape)
    observed = ~np.isnan(values)
    x = values[observed]
    rule = _broken_rule(loss, x)
    if rule is None:
        return
    passes, fails = 0, len(x)  # the lengths of a prefix that passes and of one that fails
    while fails - passes > 1:
        middle = (passes + fails) // 2
        broken = _broken_rule(loss, x[:middle])
        passes, fails, rule = (middle, fails, rule) if broken is None else (passes, middle, broken)
    *leading, column = np.unravel_index(np.flatnonzero(observed)[passes], values.shape)
    cell = data.cell([*leading, int(column if columns is None else columns[column])])
    raise ValueError(
        f"The data holds {x[passes]:g} at {cell}, which the loss "
        f"{type(loss).__name__} does not accept: {rule.rstrip('.')}. Correct the cell, mark it missing "
        "with NaN, or choose another loss."
    )


def _broken_rule(loss: BaseLoss, x: Floats) -> str | None:
    try:
        result = call(loss, "check_data", x)
    except PluginError as error:
        if isinstance(error.__cause__, ValueError):
            return str(error.__cause__)
        raise
    if result is not None:
        raise blame(loss, "check_data", "returned a value. It must raise ValueError, or return None.")
    return None
