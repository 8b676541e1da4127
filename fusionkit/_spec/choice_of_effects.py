"""Which effects a fit has: those that the caller names, or those that the block model's BIC prefers."""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.preparation import calibrate_loss
from fusionkit._prox.block import unfold
from fusionkit._spec.adjusting import (
    estimate_effects,
    loss_with_effects,
    read_covariates,
    read_effect_modes,
    takes_effects,
    winsorised,
    with_signs,
)
from fusionkit._spec.block_model import MOST_CLUSTERS, block_bics
from fusionkit._spec.effects import Effects
from fusionkit._spec.graphs import Graphs
from fusionkit._spec.layout import Layout
from fusionkit._spec.options import Options
from fusionkit._spec.views import ModeView, comparable, is_robust, mode_views
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats
from fusionkit.losses._base import BaseLoss
from fusionkit.losses._offset import OffsetLoss

#: A table looks transposed if its rows' levels hold this share of the variance, and this many times as much
#: as its columns' levels do.
_LEVEL_SHARE, _LEVEL_RATIO = 0.25, 10.0
_LEAST_COLUMNS = 10
_COLUMNS_PER_CLUSTER = 4


def adjusted(
    layout: Layout,
    values: Floats,
    loss: BaseLoss,
    weights: Floats | None,
    modes: tuple[int, ...],
    graphs: Graphs,
    options: Options,
) -> tuple[Layout, dict[int, ModeView]]:
    """``layout`` with the effects that ``options`` ask for, and the modes' views if choosing built them."""
    if isinstance(options.effects, Effects):
        return replace(layout, effects=_given_effects(options.effects, layout, loss, options)), {}
    last, free = values.ndim - 1, read_effect_modes(options.effects, values.ndim)
    is_auto = isinstance(options.effects, str) and options.effects == "auto"
    free = (last,) if is_auto and options.flip else free
    covariates = None if options.covariates is None else read_covariates(options.covariates, layout)
    is_asked = bool(free) or options.flip or covariates is not None
    is_open = is_auto and options.gamma is None and len(modes) > 1 and last in modes and layout.scale is None
    if not (is_asked or is_open) or not _can_adjust(layout, loss, values, options, is_asked):
        return layout, {}

    def with_effects(free: tuple[int, ...]) -> Layout:
        if not (free or is_asked):
            return layout
        return replace(layout, effects=estimate_effects(values, loss, weights, free, covariates))

    if not is_open or options.flip:
        layout = with_effects(free)
        if options.flip:
            assert layout.effects is not None
            working, mode = layout.to_working(layout.data.values), 0 if free == (0,) else last
            if mode not in modes:
                raise ValueError(f"flip=True reverses slices of mode {mode}, which is not clustered.")
            if is_robust(working, calibrate_loss(loss, working, weights)):
                working = winsorised(working, mode)
            layout = replace(layout, effects=with_signs(layout.effects, working, weights, mode))
        return layout, {}

    plain, scaled = with_effects(()), with_effects((last,))
    array, views = _views(plain, loss, weights, modes, graphs)
    # A table of constant blocks has no noise against which the criterion could weigh a level.
    if all(len(view.sites[0]) <= min(len(view.weights) // 2, MOST_CLUSTERS) for view in views.values()):
        return plain, views
    scaled_views = views | _views(scaled, loss, weights, (last,), graphs)[1]
    _warn_if_transposed(array)
    # Ward's method finds a good partition for this criterion at a tenth of the cost of a path.
    trees = {mode: views[mode].tree(options.settings) for mode in modes[:-1]}
    raw = trees | {last: views[last].ward_tree()}
    by_count = {mode: block_bics(array, mode, views, raw, {}) for mode in trees}
    cuts = {mode: min(bics, key=bics.__getitem__) for mode, bics in by_count.items()}
    trees[last] = scaled_views[last].ward_tree()
    scaled_bics = block_bics(array, last, views, trees, cuts, has_effects=True)
    # Standardised columns that form one cluster have one profile, for which the plain model pays only once.
    has_one_profile = min(scaled_bics, key=scaled_bics.__getitem__) == 1
    plain_bics = block_bics(array, last, views, raw, cuts, has_one_profile=has_one_profile)
    # With hardly a cluster of several columns, the plain model would have a level for each column too.
    most = max(array.shape[last] // _COLUMNS_PER_CLUSTER, _COLUMNS_PER_CLUSTER, min(plain_bics))
    plain_bic = min(bic for count, bic in plain_bics.items() if count <= most)
    return (scaled, scaled_views) if min(scaled_bics.values()) < plain_bic else (plain, views)


def _views(
    layout: Layout, loss: BaseLoss, weights: Floats | None, modes: tuple[int, ...], graphs: Graphs
) -> tuple[Floats, dict[int, ModeView]]:
    """The working array of ``layout`` on the link scale, less any wild cells, and its views of ``modes``."""
    values = layout.to_working(layout.data.values)
    loss = calibrate_loss(loss_with_effects(loss, layout.effects), values, weights)
    array = comparable(values, loss)
    array = winsorised(array, values.ndim - 1) if is_robust(values, loss) else array
    return array, mode_views(values, loss, modes, weights, graphs, None, layout.effects)


def _can_adjust(layout: Layout, loss: BaseLoss, values: Floats, options: Options, is_asked: bool) -> bool:
    """Whether the model takes effects. If it does not and they were asked for, that is an error."""
    name = "mixed" if layout.data.codebook is not None else type(loss).__name__
    if options.flip and isinstance(loss, OffsetLoss):
        raise ValueError(
            f"flip=True reverses a column about its mean, which has no meaning under the loss {name}. "
            "Use the squared loss or a robust one."
        )
    if layout.data.codebook is None and takes_effects(loss, values):
        return True
    if is_asked:
        raise ValueError(
            f"effects, flip and covariates cannot be used with the loss {name}. They need a loss of the "
            "residuals, or one that derives from fk.losses.OffsetLoss."
        )
    return False


def _given_effects(effects: Effects, layout: Layout, loss: BaseLoss, options: Options) -> Effects:
    """A fit's effects, for the slices that are kept."""
    if (shape := tuple(map(len, effects.levels))) != layout.shape:
        raise ValueError(f"effects are those of an array of shape {shape}, and the data has {layout.shape}.")
    if effects._in_loss != isinstance(loss, OffsetLoss) and (
        effects.modes or effects.coefficients is not None
    ):
        raise ValueError("effects are on the scale of their fit's loss, so give that loss again.")
    for levels, names in zip(effects.levels, layout.data.names, strict=True):
        if layout.data.is_pandas and hasattr(levels, "index") and not levels.index.equals(names):
            raise ValueError("effects have other names than the data, or the same names in another order.")
    for mode, kept in enumerate(layout.kept):
        effects = effects._take(mode, kept)
    if options.covariates is not None:
        given, design = read_covariates(options.covariates, layout)[0], effects._design
        if (
            design is None
            or design.shape != given.shape
            or not np.allclose(given - given[0], design - design[0])
        ):
            raise ValueError("A fit's effects hold its covariates, so they cannot be given with other ones.")
    if np.isnan(effects._offset()).any():
        raise ValueError("effects have no value for a slice that their fit left out, and that has data here.")
    return effects


def _warn_if_transposed(array: Floats) -> None:
    """Warn of a tall table whose rows have levels of their own, as variables do, and whose columns do not."""
    if array.ndim > 2 or not _LEAST_COLUMNS <= array.shape[1] < len(array) / 2:
        return
    array = np.clip(array, *np.nanquantile(array, [0.02, 0.98]))  # one wild row is no sign of this
    array = (array - np.nanmean(array)) / (np.nanmax(np.abs(array - np.nanmean(array))) or 1.0)
    rows, columns = (np.var(np.nanmean(unfold(array, mode), axis=1)) for mode in (0, 1))
    if rows > max(_LEVEL_SHARE * np.nanvar(array), _LEVEL_RATIO * columns):
        warn(
            f"The table looks transposed: the means of its {len(array):,} rows make up "
            f"{rows / np.nanvar(array):.0%} of its variance, as those of variables do, but rows are "
            "taken for samples. If the rows are variables, such as genes, pass effects='rows'. If they are "
            "samples, effects='columns' or 'none' silences this."
        )
