"""Join a loss to data: the by-column term, and the choice among the terms."""

from collections.abc import Callable

import numpy as np

from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._base import ArrayLoss, BaseLoss, Loss
from fusionkit.losses._by_column import ByColumn, located
from fusionkit.losses._terms import ArrayTerm, EntrywiseTerm, Term
from fusionkit.losses._traits import Traits


def bind_loss(
    loss: BaseLoss, values: Floats, sample_weight: Floats | None = None, offsets: Floats | None = None
) -> Term:
    """The term of a calibrated loss on ``values`` (NaN is missing), with a weight per slice of mode 0.

    ``offsets`` replace an entrywise loss's own.
    """
    weights = None if sample_weight is None else np.reshape(sample_weight, (-1,) + (1,) * (values.ndim - 1))
    if isinstance(loss, ByColumn):
        return ColumnsTerm(loss, values, sample_weight)
    if isinstance(loss, ArrayLoss):
        return ArrayTerm(loss, values, weights)
    if isinstance(loss, Loss):
        return EntrywiseTerm(loss, values, weights, offsets)
    raise TypeError(f"{type(loss).__name__} must derive from fk.Loss or fk.losses.ArrayLoss.")


class ColumnsTerm(Term):
    def __init__(self, loss: ByColumn, values: Floats, sample_weight: Floats | None) -> None:
        self.shape = values.shape
        views = located(loss, values.shape[-1]).views
        weights = np.ones(len(views)) if loss.weights is None else loss.weights
        self.parts = [
            (bind_loss(view, values.take(columns, -1), sample_weight), columns, weight)
            for (view, columns), weight in zip(views, weights, strict=True)
        ]
        self.has_prox = all(term.has_prox for term, _, _ in self.parts)
        self.is_entrywise = all(term.is_entrywise for term, _, _ in self.parts)
        self.is_rowwise = all(term.is_rowwise for term, _, _ in self.parts)

    def _joined(self, piece: Callable[[Term, Ints, float], Floats]) -> Floats:
        whole = np.empty(self.shape)
        for term, columns, weight in self.parts:
            whole[..., columns] = piece(term, columns, weight)
        return whole

    @property
    def traits(self) -> Traits:
        smooth, convex, robust = zip(*(term.traits for term, _, _ in self.parts), strict=True)
        return Traits(all(smooth), all(convex), any(robust))

    @property
    def saturated(self) -> Floats:
        return self._joined(lambda term, _, __: term.saturated)

    @property
    def points(self) -> Floats:
        return self._joined(lambda term, _, __: term.points)

    def value(self, U: Floats) -> float:
        return sum(weight * term.value(U.take(columns, -1)) for term, columns, weight in self.parts)

    def gradient(self, U: Floats) -> Floats:
        return self._joined(lambda term, columns, weight: weight * term.gradient(U.take(columns, -1)))

    def curvature(self, U: Floats) -> Floats | None:
        return self._curvatures([term.curvature(U.take(at, -1)) for term, at, _ in self.parts])

    def local_curvature(self, U: Floats) -> Floats | None:
        return self._curvatures([term.local_curvature(U.take(at, -1)) for term, at, _ in self.parts])

    def _curvatures(self, pieces: list[Floats | None]) -> Floats | None:
        whole = np.empty(self.shape)
        for piece, (_, columns, weight) in zip(pieces, self.parts, strict=True):
            if piece is None:
                return None
            whole[..., columns] = weight * piece
        return whole

    def prox(self, V: Floats, H: Floats) -> Floats:
        H = np.broadcast_to(H, self.shape)
        return self._joined(lambda term, at, weight: term.prox(V.take(at, -1), H.take(at, -1) / weight))

    def fitted(self, U: Floats) -> Floats:
        return self._joined(lambda term, columns, _: term.fitted(U.take(columns, -1)))

    def limits(self) -> Floats:
        limits = np.empty(self.shape[-1])
        for term, columns, _ in self.parts:
            limits[columns] = term.limits()
        return limits

    def centers(self, cells: Ints, n_cells: int) -> Floats | None:
        centers, owners = np.full(n_cells, np.nan), np.zeros(n_cells, int)
        for term, columns, _ in self.parts:
            found = term.centers(np.broadcast_to(cells, self.shape).take(columns, -1), n_cells)
            if found is None:
                return None
            owners += ~np.isnan(found)
            centers = np.where(np.isnan(found), centers, found)
        return None if (owners > 1).any() else centers
