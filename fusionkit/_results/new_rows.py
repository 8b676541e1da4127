"""Put the fitted rows, and new ones, on the scale on which they were clustered."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._fitting.preparation import check_loss_against
from fusionkit._prox.block import unfold
from fusionkit._results.adjustments import effects_of
from fusionkit._spec.coordinates import on_link_scale
from fusionkit._spec.effects import Effects, along
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.scaling import standardized_slices
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_new_rows
from fusionkit._utils.types import Floats, TableLike
from fusionkit._utils.validation import aligned
from fusionkit.losses import BaseLoss, ByColumn
from fusionkit.losses._offset import cell_offsets


def adjusted_rows(
    spec: ModelSpec, new: Data | None, covariates: TableLike | None, offset: ArrayLike | None
) -> Floats:
    """Return the fitted rows, followed by any ``new`` ones, as the model compares rows.

    They are on the loss's link scale, less the covariates and the columns' levels. The columns keep their
    scales and signs. If the fit gave each row its own level and scale, each row is standardised.
    """
    layout, loss, effects, n = spec.layout, spec.loss, effects_of(spec.layout), len(spec.values)
    if (covariates is None) == (new is not None and effects._design is not None):
        raise ValueError("Give covariates with new rows if the fit had covariates, and only then.")
    rows = spec.values
    if new:
        if new.shape[1:] != layout.shape[1:]:
            raise ValueError(
                f"X_new has rows of shape {new.shape[1:]}, but the fitted ones have {layout.shape[1:]}."
            )
        # Transformed together, equal rows get equal points even where the transform looks at the data.
        rows = layout.to_working(np.vstack([layout.data.values[layout.kept[0]], new.values]), new_rows=True)
        if loss:
            check_loss_against(loss.take(0, np.zeros(1, int)), Data(rows[n:], (None,) * rows.ndim))
            loss = _with_new_rows(
                loss, effects, np.split(rows, [n]), aligned("offset", offset, new.pandas_index())
            )
    if offset is not None and loss is spec.loss:
        raise ValueError("Give offset only with new rows, and only if the fit's loss had an offset.")
    rows = (on_link_scale(rows, loss) if loss else rows) * effects._factor(skip=0)
    if new:
        if covariates is not None:
            rows -= np.tensordot(_design(spec, effects, new, covariates), np.asarray(effects.coefficients), 1)
        rows[:n] *= along(effects.signs[0], 0, rows.ndim)
    if 0 not in effects.modes:
        return rows
    scores = standardized_slices(unfold(rows, 0))
    if effects.signs[0].min() < 0:
        # Rows could be reversed, so a new one takes the sign of its strongest correlation with a fitted one.
        products = np.nan_to_num(scores[n:]) @ np.nan_to_num(scores[:n]).T
        scores[n:][products.max(axis=1) < -products.min(axis=1)] *= -1
    return scores.reshape(rows.shape)


def _with_new_rows(loss: Any, effects: Effects, parts: list[Floats], offset: ArrayLike | None) -> BaseLoss:
    """Return ``loss`` with offsets for both ``parts``: the fitted rows, and new ones that have ``offset``.

    Of the effects, only those that all rows share stay in it.
    """
    if isinstance(loss, ByColumn):
        views = [
            (_with_new_rows(view, effects, [part[..., columns] for part in parts], offset), columns)
            for view, columns in loss.views
        ]
        return replace(loss, views=views)
    if (fitted := cell_offsets(loss, parts[0].shape)) is None:
        return loss
    effects = effects if effects._in_loss else Effects._none(fitted.shape)
    fitted = fitted - effects._offset()
    if offset is None and not np.allclose(fitted, fitted[:1]):
        raise ValueError("The fit's loss has an offset per row. Give those of the new rows with offset=.")
    new = cell_offsets(replace(loss, offset=fitted[:1] if offset is None else offset), parts[1].shape)
    return replace(loss, offset=np.r_[fitted, new] + effects._offset(skip=0))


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
