"""Estimate the effects that are taken out of the data before it is clustered."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.preparation import calibrate_loss, location_columns
from fusionkit._graphs.pipeline import Recipe, graph_from
from fusionkit._graphs.tucker import ROBUST_REACH
from fusionkit._prox.block import Block, unfold
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.linalg.forest import Forest
from fusionkit._spec.effects import Effects, along
from fusionkit._spec.layout import Layout
from fusionkit._spec.views import is_robust, mode_views, standardized_slices
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_table
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import aligned, check_choice, read_modes
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._location import Squared
from fusionkit.losses._offset import OffsetLoss, cell_offsets

#: The effects are fitted in turn until none moves by this share of the residuals, or for this many rounds.
_TOL, _MOST_ROUNDS = 1e-9, 50


def read_effect_modes(effects: Any, ndim: int) -> tuple[int, ...]:
    """The modes whose slices have a level and a scale of their own. The columns are the last mode."""
    if not isinstance(effects, str):
        return tuple(sorted(read_modes(effects, ndim))) if np.size(effects) else ()
    named = {"auto": (), "none": (), "rows": (0,), "columns": (ndim - 1,), "both": (0, ndim - 1)}
    return named[check_choice("effects, if not modes or a fit's effects,", effects, named)]


def read_covariates(covariates: TableLike, layout: Layout) -> tuple[Floats, Sequence[Hashable], Data]:
    """A number for each fitted row and covariate, with each level of a category as one, and their names."""
    data = layout.data
    given = aligned("covariates", covariates, data.names[0] if data.is_pandas else None)
    table = read_table(given, name="covariates", allow_missing=False, loss="mixed")
    if len(table.values) != len(data.values):
        raise ValueError(
            f"covariates must have a row for each of the data's {len(data.values):,} rows, "
            f"not {len(table.values):,}."
        )
    assert table.codebook is not None
    return (
        table.codebook.shares(table.values)[layout.kept[0]],
        list(map(str, table.codebook.share_names)),
        table,
    )


def takes_effects(loss: BaseLoss, values: Floats) -> bool:
    """Whether the loss has an offset, or else measures residuals in the data's own units."""
    return isinstance(loss, OffsetLoss) or type(loss) is Squared or bool(location_columns(loss, values).all())


def loss_with_effects(loss: BaseLoss, effects: Effects | None) -> BaseLoss:
    """``loss`` with the effects added to its offset, if that is where they act."""
    if effects is None or not effects._in_loss:
        return loss
    assert isinstance(loss, OffsetLoss)
    given = cell_offsets(loss, tuple(map(len, effects.levels)))
    return replace(loss, offset=effects._offset() + (0 if given is None else given))


def estimate_effects(
    values: Floats,
    loss: BaseLoss,
    weights: Floats | None,
    modes: tuple[int, ...],
    covariates: tuple[Floats, Sequence[Hashable], Data] | None,
) -> Effects:
    """The coefficients of the covariates and the levels of ``modes`` that fit best, and then the scales."""
    effects = replace(Effects._none(values.shape), modes=modes, _in_loss=isinstance(loss, OffsetLoss))
    if covariates is not None:
        design = covariates[0] - np.average(covariates[0], axis=0, weights=weights)
        coefficients = np.zeros((design.shape[1], *values.shape[1:]))
        effects = replace(
            effects,
            coefficients=coefficients,
            _design=design,
            _names=tuple(covariates[1]),
            _covariates=covariates[2],
        )
    loss = calibrate_loss(loss, values, weights)
    if effects._in_loss:
        return _with_offsets(effects, bind_loss(loss, values, weights))
    if is_robust(values, loss):
        values = winsorised(values, modes[-1] if modes else values.ndim - 1)
    effects = _with_offsets(effects, bind_loss(Squared(), values, weights))
    return _with_scales(effects, values, weights)


def winsorised(values: Floats, mode: int) -> Floats:
    """``values`` with the wild cells of each slice drawn in, so that they cannot set its level or scale."""
    middles = along(np.nanmedian(unfold(values, mode), axis=1), mode, values.ndim)
    deviations = np.ma.masked_invalid(unfold(np.abs(values - middles), mode))
    spreads = np.ma.median(np.ma.masked_equal(deviations, 0), axis=1).filled(0)
    reach = ROBUST_REACH * along(spreads, mode, values.ndim)
    return np.clip(values, middles - reach, middles + reach)


def _with_offsets(effects: Effects, term: DataLoss) -> Effects:
    """Minimise the loss over the levels and the coefficients, by a Newton step for each in turn."""
    levels, shape, design = list(effects.levels), term.shape, effects._design
    # Each column keeps a level beside its coefficients, whether or not that is then taken out.
    intercepts = np.zeros(shape[1:])
    if effects.modes:
        mode = effects.modes[-1]
        levels[mode] = np.nanmean(unfold(term.points, mode), axis=1)
    elif design is not None:
        intercepts = np.nan_to_num(np.ma.masked_invalid(term.points).mean(axis=0).filled(0))
    effects, reach = replace(effects, levels=tuple(levels)), 1.0 if effects._in_loss else np.inf

    def slopes() -> tuple[Floats, Floats]:
        point = np.broadcast_to(effects._offset() + intercepts, shape)
        curvature = term.curvature(point)
        assert curvature is not None
        return term.gradient(point), np.broadcast_to(curvature, shape)

    for _ in range(_MOST_ROUNDS):
        gradient, curvature = slopes()
        before, size = effects._offset(), np.abs(gradient).sum() / (curvature.sum() or 1.0)
        if design is not None:
            steps = _regression_steps(design, unfold(gradient, 0), unfold(curvature, 0), reach)
            intercepts = intercepts + steps[0].reshape(shape[1:])
            effects = replace(
                effects, coefficients=np.asarray(effects.coefficients) + steps[1:].reshape(-1, *shape[1:])
            )
        for mode in effects.modes:
            gradient, curvature = (unfold(array, mode).sum(axis=1) for array in slopes())
            levels[mode] = levels[mode] - np.clip(gradient / np.maximum(curvature, 1e-300), -reach, reach)
            effects = replace(effects, levels=tuple(levels))
        if np.abs(effects._offset() - before).max() <= _TOL * size:
            break
    return effects


def _regression_steps(design: Floats, gradient: Floats, curvature: Floats, reach: float) -> Floats:
    """The Newton step of each column's intercept and coefficients, which moves no cell beyond ``reach``."""
    units = np.r_[1.0, np.abs(design).max(axis=0)]
    design = np.column_stack([np.ones(len(design)), design]) / np.where(units > 0, units, 1.0)
    is_shared = bool((curvature == curvature[:, :1]).all())
    grams = np.array([(design.T * weights) @ design for weights in curvature.T[: 1 if is_shared else None]])
    steps = -(np.linalg.pinv(grams, 1e-10, hermitian=True) @ (gradient.T @ design)[..., None])[..., 0].T
    return (
        steps
        / np.maximum(np.abs(design @ steps).max(axis=0) / reach, 1)
        / np.where(units > 0, units, 1)[:, None]
    )


def _with_scales(effects: Effects, values: Floats, weights: Floats | None) -> Effects:
    """Give the residuals of each slice of the effects' modes a mean square of 1, as far as all can have."""
    residuals, ndim = values - effects._offset(), values.ndim
    # What is left of a constant slice is rounding, which must not be scaled up.
    residuals[np.abs(residuals) <= 1e-14 * np.abs(values)] = 0
    unit = np.nanmax(np.abs(residuals)) or 1.0
    counts = ~np.isnan(values) * along(np.ones(1) if weights is None else weights, 0, ndim)
    squares, scales = counts * np.nan_to_num(residuals / unit) ** 2, list(effects.scales)
    for mode in effects.modes:
        means = unfold(squares, mode).sum(axis=1) / unfold(counts, mode).sum(axis=1)
        # One cell is fitted by its level alone, and says nothing of a scale.
        means *= np.count_nonzero(unfold(counts, mode), axis=1) > 1
        typical = np.sqrt(np.median(means[means > 0])) if means.any() else 1.0
        # With several modes, each scale is that of its slice over the typical one, which they share evenly.
        share = (unit * typical) ** (1 / len(effects.modes)) / typical
        scales[mode] = share * np.where(means > 0, np.sqrt(means), typical)
    return replace(effects, scales=tuple(scales))


def with_signs(effects: Effects, working: Floats, weights: Floats | None, mode: int) -> Effects:
    """Reverse slices of ``mode`` so that no correlation on the tree of the strongest ones is negative.

    Of the two ways to do so, this takes the one that reverses fewer.
    """
    slices = mode_views(working, Squared(), (mode,), weights, effects=effects)[mode].coordinates
    slices, n = np.nan_to_num(standardized_slices(slices, centre=False)), len(slices)
    # Among the slices and their mirror images, the nearest are those of greatest absolute correlation.
    near = graph_from(np.vstack([slices, -slices]), Recipe("mst", "uniform")).edges
    near = near[near[:, 0] % n != near[:, 1] % n] % n
    products = np.einsum("ij,ij->i", *slices[near.T])
    tree = Forest(Block(0, near, np.abs(products)), n).edges
    heads, tails, shift = near[tree, 0], near[tree, 1], n * (products[tree] < 0)
    links = np.column_stack([np.r_[heads, heads + n], np.r_[tails + shift, tails + n - shift]])
    sides = label_components(2 * n, links.astype(np.int32), np.ones(len(links), bool))
    signs = np.where(sides[:n] < sides[n:], 1.0, -1.0)
    signs *= np.sign(signs.sum()) or 1
    return replace(effects, signs=(*effects.signs[:mode], signs, *effects.signs[mode + 1 :]))
