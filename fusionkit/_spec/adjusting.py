"""Estimate the levels, scales and coefficients that are taken out of the data before it is clustered."""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.binding import bind_loss, cell_weights
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.preparation import calibrate_loss
from fusionkit._graphs.weights import typical_length
from fusionkit._prox.block import unfold
from fusionkit._spec.effects import Effects
from fusionkit._spec.scaling import column_moments, winsorised
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, OffsetLoss, Squared
from fusionkit.losses._offset import cell_offsets

#: The effects are fitted in turn until none moves by this share of the residuals, or for this many rounds.
_TOL, _MOST_ROUNDS = 1e-9, 50


def loss_with_effects(loss: BaseLoss, effects: Effects | None) -> BaseLoss:
    """Return ``loss`` with the effects added to its offset, if that is where they act."""
    if effects is None or not effects._in_loss:
        return loss
    assert isinstance(loss, OffsetLoss)
    given = cell_offsets(loss, tuple(map(len, effects.levels)))
    return replace(loss, offset=effects._offset() + (0 if given is None else given))


def fitted_effects(effects: Effects, values: Floats, loss: BaseLoss, weights: Floats | None) -> Effects:
    """Return ``effects`` with the levels of its modes and the coefficients of its covariates that fit best.

    Under a loss with an offset these maximise the likelihood. Under any other they are fitted by least
    squares, after winsorising if the loss is robust, and the scales are then those of the residuals.
    """
    if type(loss) is not Squared:
        term = bind_loss(calibrate_loss(loss, values), values, weights)
        if effects._in_loss:
            return with_fitted_offsets(effects, term)
        if term.traits.robust:
            values = winsorised(values, max(effects.modes, default=values.ndim - 1))
    if effects._design is not None or len(effects.modes) > 1:
        effects = with_fitted_offsets(effects, bind_loss(Squared(), values, weights))
        residuals = values - effects._offset()
        # What is left of a constant slice is rounding, which must not be scaled up.
        values = residuals * (np.abs(residuals) > 1e-14 * np.abs(values))
    levels, scales, weights = list(effects.levels), list(effects.scales), cell_weights(weights, values.ndim)
    for mode in effects.modes:
        slices = values if mode == values.ndim - 1 else values.swapaxes(mode, -1)
        means, spreads = column_moments(slices, weights.swapaxes(mode, -1), default=0.0)
        # With several modes, each scale is that of its slice over the typical one, which they share evenly.
        typical = typical_length(spreads)
        scales[mode] = np.where(spreads > 0, spreads, typical) * typical ** (1 / len(effects.modes) - 1)
        levels[mode] = levels[mode] + means
    return replace(effects, levels=tuple(levels), scales=tuple(scales))


def with_fitted_offsets(effects: Effects, term: DataLoss) -> Effects:
    """Return ``effects`` with the levels and coefficients that minimise ``term``, by Newton steps in turn."""
    levels, design, reach = list(effects.levels), effects._design, 1.0 if effects._in_loss else np.inf
    # Each column keeps a level beside its coefficients, whether or not that is then taken out.
    intercepts = np.zeros(term.shape[1:])
    if effects.modes:
        levels[effects.modes[-1]] = np.nanmean(unfold(term.points, effects.modes[-1]), axis=1)
    elif design is not None:
        intercepts = np.ma.masked_invalid(term.points).mean(axis=0).filled(0)
    effects, tiny = replace(effects, levels=tuple(levels)), np.finfo(float).tiny

    def derivatives(mode: int) -> list[Floats]:
        """Return the gradient and the curvature at the present effects, with a row per slice of ``mode``."""
        point = np.broadcast_to(effects._offset() + intercepts, term.shape)
        both = term.gradient(point), np.asarray(term.curvature(point))
        return [unfold(np.broadcast_to(each, term.shape), mode) for each in both]

    for _ in range(_MOST_ROUNDS):
        before, (gradient, curvature) = effects._offset(), derivatives(0)
        size = np.abs(gradient).sum() / (curvature.sum() or 1.0)
        if design is not None:
            steps = _regression_steps(design, gradient, curvature, reach).reshape(-1, *term.shape[1:])
            intercepts = intercepts + steps[0]
            effects = replace(effects, coefficients=effects.coefficients + steps[1:])
        for mode in effects.modes:
            slopes, stiffness = (each.sum(axis=1) for each in derivatives(mode))
            levels[mode] = levels[mode] - np.clip(slopes / np.maximum(stiffness, tiny), -reach, reach)
            effects = replace(effects, levels=tuple(levels))
        if np.abs(effects._offset() - before).max() <= _TOL * size:
            break
    return effects


def _regression_steps(design: Floats, gradient: Floats, curvature: Floats, reach: float) -> Floats:
    """Return the Newton step of each column's regression on an intercept and ``design``.

    There is a row for each coefficient, the intercept first. Steps are shortened so that no fitted cell moves
    by more than ``reach``.
    """
    design = np.column_stack([np.ones(len(design)), design])
    units = np.where(design.any(axis=0), np.abs(design).max(axis=0), 1.0)
    design, is_shared = design / units, bool((curvature == curvature[:, :1]).all())
    grams = np.array([(design.T * weights) @ design for weights in curvature.T[: 1 if is_shared else None]])
    steps = -(np.linalg.pinv(grams, 1e-10, hermitian=True) @ (gradient.T @ design)[..., None])[..., 0].T
    return steps / np.maximum(np.abs(design @ steps).max(axis=0) / reach, 1) / units[:, None]
