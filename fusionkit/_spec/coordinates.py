"""The data as coordinates between which distances have a meaning under the loss."""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import on_distinct_rows
from fusionkit._prox.block import unfold
from fusionkit._spec.adjusting import with_fitted_offsets
from fusionkit._spec.effects import Effects
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss, Multinomial, NegativeBinomial, Poisson, Squared
from fusionkit.losses._offset import cell_offsets

_SHALLOW = 0.1  # the quantile of the depths whose resolution all rows are given
_DEEPEST = 3.0  # times that depth: what rarefying leaves of a deeper row


def on_link_scale(values: Floats, loss: BaseLoss) -> Floats:
    """Return ``values`` on the loss's link scale, less any offset.

    Holes stay NaN, and nothing is infinite.
    """
    return values if type(loss) is Squared else bind_loss(loss, values).points


def is_robust(values: Floats, loss: BaseLoss) -> bool:
    """Return whether the loss resists wrong cells, so that distances must too."""
    return type(loss) is not Squared and bind_loss(loss, values).traits.robust


def coordinates_of(
    values: Floats, loss: BaseLoss, weights: Floats | None, effects: Effects, precisions: Floats | None
) -> tuple[Floats, bool]:
    """Return the array in which slices are compared, and whether the loss resists wrong cells.

    It is ``values`` on the link scale, with counts of unequal depth brought to one resolution, and with
    each cell that is less precise than the best of its row drawn toward what that row predicts for it.
    """
    if type(loss) is Squared and precisions is None:
        return values, False
    term, depths = bind_loss(loss, values), _depths(values, loss)
    array = term.points if depths is None else _log_rates(values, depths)
    if effects._in_loss:
        # A zero count or a binary cell has only a stand-in on the link scale, which an offset does not move
        # as it moves the mean. Without this, a batch that is absent from one column would make the clusters.
        rest = replace(effects, modes=effects.modes * (len(effects.modes) > 1), _in_loss=False)
        array = array - with_fitted_offsets(rest, bind_loss(Squared(), array, weights))._offset()
    if precisions is not None:
        rows = unfold(array, 0)
        variances = np.where(np.isnan(rows), np.inf, 1 / unfold(precisions, 0))
        excess = np.where(np.isnan(rows), 0.0, variances - variances.min(axis=1, keepdims=True))
        array = (
            np.where(excess > 0, completed(rows, excess), rows).reshape(array.shape)
            if excess.any()
            else array
        )
    return array, term.traits.robust


def _depths(values: Floats, loss: BaseLoss) -> Floats | None:
    """Return each cell's exposure or row total, up to a common factor, or None if the loss has neither."""
    if isinstance(loss, Multinomial):
        totals = np.nansum(values, -1, keepdims=True) / np.maximum(
            np.sum(~np.isnan(values), -1, keepdims=True), 1
        )
        return np.broadcast_to(np.where(totals > 0, totals / (totals.max() or 1.0), 1.0), values.shape)
    offsets = cell_offsets(loss, values.shape) if isinstance(loss, Poisson | NegativeBinomial) else None
    return None if offsets is None else np.exp(np.maximum(offsets - offsets.max(), -300))


def _log_rates(counts: Floats, depths: Floats) -> Floats:
    """Return the log of each rate plus that of the least count in a shallow row, once deep rows are rarefied.

    On the link scale a zero stands for half a count, which is a far higher rate in a shallow row than in a
    deep one. Neighbours would then share a depth, and not a profile.
    """
    least = np.min(counts, where=counts > 0, initial=1.0)

    def of_distinct(both: Floats) -> Floats:
        """Return the log rates of distinct rows, each of which holds its counts and then its depths."""
        counts, depths = np.hsplit(both, 2)
        shallow = np.quantile(depths, _SHALLOW, axis=0, method="lower")
        kept, whole = (
            np.minimum(_DEEPEST * shallow / depths, 1),
            np.nan_to_num(counts).clip(0, 2**50).astype(int),
        )
        drawn = np.random.default_rng(0).binomial(whole, kept)
        return np.log((drawn / kept + counts - whole) / depths + least / shallow)

    return on_distinct_rows(of_distinct, np.hstack([unfold(counts, 0), unfold(depths, 0)])).reshape(
        counts.shape
    )
