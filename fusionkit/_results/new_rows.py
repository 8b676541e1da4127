"""Put the fitted rows, and new ones, on the scale on which they were clustered."""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.preparation import check_loss_against
from fusionkit._prox.block import unfold
from fusionkit._spec.coordinates import on_link_scale
from fusionkit._spec.effects import Effects, along
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.scaling import standardized_slices
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_new_rows
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import aligned
from fusionkit.losses import BaseLoss, ByColumn, OffsetLoss


def adjusted_rows(spec: ModelSpec, new: Data | None, covariates: TableLike | None) -> Floats:
    """Return the fitted rows, followed by any ``new`` ones, as the model compares rows.

    They are on the loss's link scale, less the covariates and the columns' levels. The columns keep their
    scales and signs. If the fit gave each row its own level and scale, each row is standardised.
    """
    layout, loss = spec.layout, spec.loss
    effects = layout.effects or Effects._none(spec.values.shape)
    if (covariates is None) == (new is not None and effects._design is not None):
        raise ValueError("Give covariates with new rows if the fit had covariates, and only then.")
    if new is None:
        rows = (spec.values if loss is None else on_link_scale(spec.values, loss)) * effects._factor(skip=0)
    else:
        if new.shape[1:] != layout.shape[1:]:
            raise ValueError(
                f"X_new has rows of shape {new.shape[1:]}, but the fitted ones have {layout.shape[1:]}."
            )
        # Transformed together, equal rows get equal points even where the transform looks at the data.
        rows = layout.to_working(np.vstack([layout.data.values[layout.kept[0]], new.values]), new_rows=True)
        if loss is not None:
            loss = _without_row_offsets(loss, effects)
            check_loss_against(loss, Data(rows[len(spec.values) :], (None,) * rows.ndim))
            rows = on_link_scale(rows, loss)
        rows = rows * effects._factor(skip=0)
        if covariates is not None:
            rows -= np.tensordot(_design(spec, effects, new, covariates), np.asarray(effects.coefficients), 1)
        rows[: len(spec.values)] *= along(effects.signs[0], 0, rows.ndim)
    if 0 not in effects.modes:
        return rows
    scores, n = standardized_slices(unfold(rows, 0)), len(spec.values)
    if effects.signs[0].min() < 0:
        # Rows could be reversed, so a new one takes the sign of its strongest correlation with a fitted one.
        products = np.nan_to_num(scores[n:]) @ np.nan_to_num(scores[:n]).T
        scores[n:][products.max(axis=1) < -products.min(axis=1)] *= -1
    return scores.reshape(rows.shape)


def _without_row_offsets(loss: BaseLoss, effects: Effects) -> BaseLoss:
    """Return ``loss`` with only those offsets that all rows share. The caller's own may not differ by row."""
    if effects._in_loss:
        given = loss.offset - effects._offset()  # type: ignore[attr-defined]
        if np.allclose(given, given[:1]):
            return replace(loss, offset=given[:1] + effects._offset(skip=0))  # type: ignore[type-var]
    for part, _ in loss.views if isinstance(loss, ByColumn) else [(loss, None)]:
        if isinstance(part, OffsetLoss) and part.offset is not None and np.shape(part.offset)[0] > 1:
            raise ValueError(
                "This fit cannot place new rows: its loss has an offset per row, and theirs are unknown."
            )
    return loss


def _design(spec: ModelSpec, effects: Effects, new: Data, covariates: TableLike) -> Floats:
    """Return the covariates of the fitted rows and then the ``new`` ones, coded and centred as fitted."""
    fitted = effects._covariates
    if fitted is None or fitted.codebook is None or effects._design is None:
        raise ValueError("This fit's file does not say how its covariates were coded. Fit it again.")
    given = aligned("covariates", covariates, new.pandas_index())
    table = read_new_rows(given, fitted, "covariates")
    if len(table.values) != len(new.values) or np.isnan(table.values).any():
        raise ValueError(
            f"covariates must have a row for each of the {len(new.values):,} new rows, with no missing value "
            "and no level that the fit has not seen."
        )
    shares = fitted.codebook.shares(np.vstack([fitted.values[spec.layout.kept[0]], table.values]))
    return shares - shares[0] + effects._design[0]
