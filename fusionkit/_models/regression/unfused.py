"""Regressions without fusion."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.linear_loss import LinearLoss
from fusionkit._fitting.newton import MOST_STEPS, newton
from fusionkit._fitting.normal_equations import Design, Matrix
from fusionkit._utils.types import Floats, Ints

RANK_TOL = 1e-12


class OfPredictors(Protocol):
    """A sum over the rows of a smooth function of each one's linear predictor."""

    @property
    def term(self) -> DataLoss: ...


class Coefficients(NamedTuple):
    """The ``per_unit`` coefficients in rows, the ``shared`` ones, and the predictors that they give."""

    per_unit: Floats
    shared: Floats
    eta: Floats


def regress(
    outcome: OfPredictors,
    shared: Matrix,
    first_shared: Floats,
    offset: Floats | float = 0.0,
    *,
    varying: Floats | None = None,
    units: Ints | None = None,
    first_per_unit: Floats | None = None,
    ridge: Floats | float = 0.0,
    prior: Floats | float = 0.0,
    most_steps: int = MOST_STEPS,
) -> Coefficients:
    """Minimise the loss of ``offset + shared @ b + varying_i @ U[units_i]``, plus ``ridge/2 (U - prior)^2``.

    Directions that the data do not determine stay near their first values.
    """
    if varying is None or units is None or first_per_unit is None:
        n = shared.shape[0]
        varying, units, first_per_unit = np.zeros((n, 0)), np.zeros(n, np.int32), np.zeros((1, 0))
    design = (
        Design.of(unit_design(varying, units, len(first_per_unit)), shared)
        if varying.size
        else Design(shared)
    )
    ridges, centre = (
        np.r_[np.broadcast_to(setting, first_per_unit.shape).ravel(), 0 * first_shared]
        for setting in (ridge, prior)
    )
    form = LinearLoss(
        outcome.term, design, np.r_[first_per_unit.ravel(), first_shared], ridges, centre, offset=offset
    )
    x, eta, _ = newton(form, most_steps)
    return Coefficients(x[: first_per_unit.size].reshape(first_per_unit.shape), x[first_per_unit.size :], eta)


def unit_design(varying: Floats, units: Ints, n_units: int) -> sparse.csr_array:
    """The matrix that takes ``U.ravel()`` to ``varying[i] @ U[units[i]]`` for each row i."""
    n, width = varying.shape
    columns = (np.asarray(units, np.intp)[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((varying.ravel(), columns, width * np.arange(n + 1)), (n, n_units * width))


def pseudo_inverse(matrices: Floats, diagonal: Floats | None = None) -> Floats:
    """The pseudo-inverse of each matrix, whose rank is judged apart from the columns' units."""
    if not matrices.size:
        return matrices
    roots = np.sqrt(np.einsum("...ii->...i", matrices) if diagonal is None else diagonal)
    roots = np.where(roots > 1e-140, roots, 1.0)
    scales = roots[..., :, None] * roots[..., None, :]
    values, vectors = np.linalg.eigh(matrices / scales)
    kept = np.divide(1, values, out=np.zeros_like(values), where=values > RANK_TOL)
    return (vectors * kept[..., None, :]) @ np.swapaxes(vectors, -1, -2) / scales
