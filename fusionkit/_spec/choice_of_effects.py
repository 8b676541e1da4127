"""Which effects a fit has: those that the caller names, or those that the block model's BIC prefers."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from fusionkit._fitting.preparation import location_columns
from fusionkit._graphs.pipeline import Recipe, graph_from
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.forest import Forest
from fusionkit._spec.adjusting import fitted_effects
from fusionkit._spec.block_model import has_column_effects
from fusionkit._spec.effects import Effects
from fusionkit._spec.layout import Layout
from fusionkit._spec.options import Options
from fusionkit._spec.scaling import column_moments, standardized_slices, winsorised
from fusionkit._spec.views import ModeView
from fusionkit._utils.reading import read_table
from fusionkit._utils.reporting import warn
from fusionkit._utils.sparse_table import thinned
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import aligned, check_choice, read_modes
from fusionkit.losses import BaseLoss, OffsetLoss

#: A table looks transposed if its rows' levels hold this share of the variance, and this many times as much
#: as its columns' levels do.
_LEVEL_SHARE, _LEVEL_RATIO = 0.25, 10.0

Views = dict[int, ModeView]


def adjusted(
    layout: Layout,
    loss: BaseLoss,
    weights: Floats | None,
    modes: tuple[int, ...],
    options: Options,
    views_of: Callable[[Layout, tuple[int, ...]], Views],
) -> tuple[Layout, Views]:
    """Return ``layout`` with the effects that ``options`` ask for, and any views built to choose them.

    ``views_of`` gives the views of some modes under a layout.
    """
    if isinstance(options.effects, Effects):
        return replace(layout, effects=_given_effects(options.effects, layout, loss, options)), {}
    values, last = layout.values, len(layout.shape) - 1
    is_auto = options.chooses_effects
    free = (last,) if is_auto and options.flip else _read_effect_modes(options.effects, last)
    is_asked = bool(free) or options.flip or options.covariates is not None
    is_open = is_auto and options.gamma is None and len(modes) > 1 and last in modes and layout.scale is None
    if not (is_asked or is_open) or not _can_adjust(layout, loss, options, is_asked):
        return layout, {}
    unfitted = replace(Effects._none(values.shape), _in_loss=isinstance(loss, OffsetLoss))
    if options.covariates is not None:
        unfitted = _with_covariates(unfitted, options.covariates, layout, weights)

    by_cell = layout.loss_weights(weights)
    if (precisions := layout.precisions) is not None and not unfitted._in_loss:
        # The clusters scatter the cells too, as random effects do. Else a few cells would set each level.
        scatter = column_moments(values, precisions)[1] ** 2
        by_cell = by_cell * (1 + precisions.max() * scatter) / (1 + precisions * scatter)

    def with_effects(free: tuple[int, ...]) -> Layout:
        """Return the layout in which the covariates, and the levels and scales of ``free``, are taken out."""
        return replace(layout, effects=fitted_effects(replace(unfitted, modes=free), values, loss, by_cell))

    plain = with_effects(free) if is_asked else layout
    if options.flip:
        if (mode := 0 if free == (0,) else last) not in modes:
            raise ValueError(f"flip=True reverses slices of mode {mode}, which is not clustered.")
        assert plain.effects is not None
        signs = list(plain.effects.signs)
        signs[mode] = _signs(views_of(plain, (mode,))[mode])
        return replace(plain, effects=replace(plain.effects, signs=tuple(signs))), {}
    if not is_open:
        return plain, {}

    views = views_of(plain, modes)
    _warn_if_transposed(cast(Floats, views[last].array))
    if not has_column_effects(views, {mode: views[mode].tree(options.settings) for mode in modes[:-1]}):
        return plain, views
    scaled = with_effects((last,))
    return scaled, views | views_of(scaled, (last,))


def _read_effect_modes(effects: object, last: int) -> tuple[int, ...]:
    """Return the modes whose slices have a level and a scale of their own. The columns are mode ``last``."""
    if not isinstance(effects, str):
        return tuple(sorted(read_modes(effects, last + 1))) if np.size(effects) else ()  # type: ignore[arg-type]
    named = {"auto": (), "none": (), "rows": (0,), "columns": (last,), "both": (0, last)}
    return named[check_choice("effects, if not modes or a fit's effects,", effects, named)]


def _can_adjust(layout: Layout, loss: BaseLoss, options: Options, is_asked: bool) -> bool:
    """Return whether the model takes effects. If it does not and they were asked for, that is an error."""
    is_mixed, has_offset = layout.data.codebook is not None, isinstance(loss, OffsetLoss)
    name = "mixed" if is_mixed else type(loss).__name__
    if options.flip and has_offset:
        raise ValueError(
            f"flip=True reverses a column about its mean, which has no meaning under the loss {name}. "
            "Use the squared loss or a robust one."
        )
    can_adjust = not is_mixed and (has_offset or bool(location_columns(loss, layout.values).all()))
    if is_asked and not can_adjust:
        raise ValueError(
            f"effects, flip and covariates cannot be used with the loss {name}. They need a loss of the "
            "residuals, or one that derives from fk.losses.OffsetLoss."
        )
    return can_adjust


def _with_covariates(
    effects: Effects, covariates: TableLike, layout: Layout, weights: Floats | None
) -> Effects:
    """Return ``effects`` with the centred design of ``covariates``, a column for each number or level."""
    data = layout.data
    given = aligned("covariates", covariates, data.pandas_index())
    table = read_table(given, name="covariates", allow_missing=False, loss="mixed")
    if len(table.values) != len(data.values):
        raise ValueError(
            f"covariates must have a row for each of the data's {len(data.values):,} rows, "
            f"not {len(table.values):,}."
        )
    assert table.codebook is not None
    design = table.codebook.shares(table.values)[layout.kept[0]]
    return replace(
        effects, coefficients=np.zeros((design.shape[1], *layout.values.shape[1:])), _covariates=table,
        _design=design - np.average(design, axis=0, weights=weights),
        _names=tuple(map(str, table.codebook.share_names)),
    )  # fmt: skip


def _signs(view: ModeView) -> Floats:
    """Return 1 or -1 for each slice, so that the strongest correlations between slices become positive.

    Those are the edges of the maximum spanning tree of the absolute correlations. Of the two choices of
    signs that do so, this is the one that reverses fewer slices.
    """
    slices, n = winsorised(view.coordinates, 0) if view.is_robust else view.coordinates, len(view.coordinates)
    slices = np.nan_to_num(standardized_slices(slices, centre=False))
    # Among the slices and their mirror images, the nearest are those of greatest absolute correlation.
    near = graph_from(np.vstack([slices, -slices]), Recipe("mst", "uniform")).edges % n
    near = near[near[:, 0] != near[:, 1]]
    products = np.einsum("ij,ij->i", *slices[near.T])
    tree, signs = Forest(Block(0, near, np.abs(products)), n), np.ones(n)
    for edge, child, parent in zip(tree.edges[::-1], tree.children[::-1], tree.parents[::-1], strict=True):
        signs[child] = signs[parent] * (np.sign(products[edge]) or 1)
    return signs * (np.sign(signs.sum()) or signs[0])


def _given_effects(effects: Effects, layout: Layout, loss: BaseLoss, options: Options) -> Effects:
    """Return an earlier fit's effects for the kept slices, or raise an error if they do not suit."""
    if (shape := tuple(map(len, effects.levels))) != layout.shape:
        raise ValueError(f"effects are those of an array of shape {shape}, and the data has {layout.shape}.")
    if effects._in_loss != isinstance(loss, OffsetLoss) and (effects.modes or effects._design is not None):
        raise ValueError("effects are on the scale of their fit's loss, so give that loss again.")
    for levels, names in zip(effects.levels, layout.data.names, strict=True):
        if layout.data.is_pandas and hasattr(levels, "index") and not levels.index.equals(names):
            raise ValueError("effects have other names than the data, or the same names in another order.")
    for mode, kept in enumerate(layout.kept):
        effects = effects._take(mode, kept)
    if options.covariates is not None:
        given = np.asarray(_with_covariates(effects, options.covariates, layout, None)._design)
        design = np.asarray(effects._design)
        if design.shape != given.shape or not np.allclose(given, design - design.mean(axis=0)):
            raise ValueError("A fit's effects hold its covariates, so they cannot be given with other ones.")
    if np.isnan(effects._offset()).any():
        raise ValueError("effects have no value for a slice that their fit left out, and that has data here.")
    return effects


def _warn_if_transposed(table: Floats) -> None:
    """Warn of a tall table whose rows have levels of their own, as variables do, and whose columns do not."""
    if table.ndim > 2 or not 10 <= table.shape[1] < len(table) / 2:
        return
    n_rows, table = len(table), thinned(table)
    low, high = np.nanpercentile(table, [2, 98])  # one wild row is no sign of this
    table = (np.clip(table, low, high) - low) / (high - low or 1.0)
    of_columns, of_rows = (np.var(np.nanmean(table, axis)) for axis in (0, 1))
    if of_rows > max(_LEVEL_SHARE * np.nanvar(table), _LEVEL_RATIO * of_columns):
        warn(
            f"The table looks transposed: the means of its {n_rows:,} rows make up "
            f"{of_rows / np.nanvar(table):.0%} of its variance, as those of variables do, but rows are "
            "taken for samples. If the rows are variables, such as genes, pass effects='rows'. If they are "
            "samples, effects='columns' or 'none' silences this."
        )
