"""A loss bound to data. This is where masks, weights and offsets are applied, and plugins are guarded."""

from abc import ABC, abstractmethod
from functools import cached_property, reduce

import numpy as np

from fusionkit._utils.plugins import blame, call, call_entrywise, checked
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._base import ArrayLoss, Loss, has_own
from fusionkit.losses._kinks import Kinks, find_kinks
from fusionkit.losses._likelihoods import NEGLIGIBLE_LOG, Multinomial
from fusionkit.losses._minimisers import made_finite, own_minimisers, pooled_minimisers
from fusionkit.losses._offset import cell_offsets
from fusionkit.losses._slack import RowSlack
from fusionkit.losses._traits import Traits, measure_traits


class Term(ABC):
    """The data's part of an objective, as a function of the whole array ``U``."""

    shape: tuple[int, ...]
    has_prox = True
    #: Whether it is a sum over the cells, and whether it is one over the rows.
    is_entrywise = is_rowwise = True

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @property
    @abstractmethod
    def saturated(self) -> Floats:
        """Each cell's best ``u`` on its own: NaN in a hole, infinite where there is no minimiser."""

    @property
    @abstractmethod
    def points(self) -> Floats:
        """The data on the link scale: ``saturated`` with finite stand-ins for infinities."""

    @abstractmethod
    def value(self, U: Floats) -> float: ...

    @abstractmethod
    def gradient(self, U: Floats) -> Floats: ...

    @cached_property
    def spread(self) -> Floats:
        """For each column of a matrix, a distance between its points that outliers and ties do not spoil."""
        deviations = np.abs(self.points - np.nanmedian(self.points, axis=0))
        overall = np.median(deviations[deviations > 0]) if (deviations > 0).any() else 1.0
        return np.array([np.median(each[each > 0]) if (each > 0).any() else overall for each in deviations.T])

    @cached_property
    def kinks(self) -> list[Kinks]:
        """Those of an entrywise loss of a matrix, which must lie at the ends of each cell's minimisers."""
        is_kinked = self.is_entrywise and not self.traits.smooth
        return find_kinks(self.gradient, self.points, self.spread) if is_kinked else []

    def smooth_gradient(self, U: Floats) -> Floats:
        """Return the gradient of what is left of the term without its ``kinks``."""
        for places, _, margins in self.kinks:
            U = np.where(np.abs(U - places) < margins, places + margins, U)
        kinked = (heights * np.sign(U - places) for places, heights, _ in self.kinks)
        return reduce(np.subtract, kinked, self.gradient(U))

    @abstractmethod
    def curvature(self, U: Floats) -> Floats | None: ...

    def local_curvature(self, U: Floats) -> Floats | None:
        """``curvature``, but zero far out on the linear tail of a robust loss."""
        return self.curvature(U)

    @abstractmethod
    def prox(self, V: Floats, H: Floats) -> Floats: ...

    @abstractmethod
    def fitted(self, U: Floats) -> Floats:
        """The expected value of every cell, holes included."""

    def centers(self, cells: Ints, n_cells: int) -> Floats | None:
        """The best common ``u`` of the entries with each label in ``cells``, or NaN if all are holes.

        None means that they cannot be found one by one, and need a joint minimisation.
        """
        return None

    def limits(self) -> Floats:
        """For a feature with no minimiser, such as all zero counts, where nothing is left to gain."""
        n_features = self.shape[-1]
        saturated = self.saturated.reshape(-1, n_features)
        endless = (np.fmax.reduce(saturated) == -np.inf) | (np.fmin.reduce(saturated) == np.inf)
        centers = self.centers(np.arange(n_features), n_features) if endless.any() else None
        return np.where(endless, np.nan if centers is None else centers, np.nan)


class EntrywiseTerm(Term):
    def __init__(
        self, loss: Loss, values: Floats, weights: Floats | None, offsets: Floats | None = None
    ) -> None:
        self.loss, self.shape = loss, values.shape
        holes = np.isnan(values)
        self._observed = np.flatnonzero(~holes) if holes.any() else None
        self._x = self._gather(values)
        self._weights = 1.0 if weights is None else self._gather(weights)
        self._cell_offsets = cell_offsets(loss, values.shape) if offsets is None else offsets
        self._offsets = None if self._cell_offsets is None else self._gather(self._cell_offsets)

    def _gather(self, array: Floats) -> Floats:
        flat = (array if array.shape == self.shape else np.broadcast_to(array, self.shape)).ravel()
        return flat if self._observed is None else flat[self._observed]

    def _scatter(self, entries: Floats, holes: Floats | float) -> Floats:
        if self._observed is None:
            return entries.reshape(self.shape)
        array = np.full(self.shape, holes)
        array.ravel()[self._observed] = entries
        return array

    def _with_offsets(self, u: Floats, sign: int = 1) -> Floats:
        return u if self._offsets is None else u + sign * self._offsets

    def _weighted(self, method: str, u: Floats) -> Floats:
        return self._weights * call_entrywise(self.loss, method, self._x, self._with_offsets(u))

    @cached_property
    def _minimisers(self) -> Floats:
        return own_minimisers(self.loss, self._x)

    @cached_property
    def traits(self) -> Traits:
        return measure_traits(self.loss, self._x, lambda: made_finite(self._minimisers))

    @property
    def saturated(self) -> Floats:
        return self._scatter(self._with_offsets(self._minimisers, -1), np.nan)

    @cached_property
    def points(self) -> Floats:
        finite = made_finite(self._minimisers)
        for method in ("value", "gradient"):
            if not np.isfinite(call_entrywise(self.loss, method, self._x, finite)).all():
                raise blame(self.loss, method, "is infinite at the data itself. Rescale the data.")
        return self._scatter(self._with_offsets(finite, -1), np.nan)

    def value(self, U: Floats) -> float:
        return float(self._weighted("value", self._gather(U)).sum())

    def gradient(self, U: Floats) -> Floats:
        return self._scatter(self._weighted("gradient", self._gather(U)), 0.0)

    def curvature(self, U: Floats) -> Floats:
        u = self._gather(U)
        given = call(self.loss, "curvature", self._x, self._with_offsets(u))
        if given is None:
            return self._scatter(self._estimated_curvature(u), 0.0)
        given = checked(self.loss, "curvature", given, u.shape if np.ndim(given) else ())
        return self._scatter(self._weights * np.maximum(np.broadcast_to(given, u.shape), 0.0), 0.0)

    def local_curvature(self, U: Floats) -> Floats:
        if not (self.traits.robust and self.traits.convex):
            return self.curvature(U)
        # The gradient's rise over the last quarter of the way out, so that a bend is seen before it is met.
        u = self._gather(U)
        step = (self._with_offsets(u) - self._minimisers) / 4
        step = np.where(np.abs(step) > 1e-6 * self._spread, step, 1e-6 * self._spread + 1e-12 * np.abs(u))
        rise = self._weighted("gradient", u) - self._weighted("gradient", u - step)
        return self._scatter(np.maximum(rise / step, 0.0), 0.0)

    def _estimated_curvature(self, u: Floats) -> Floats:
        """The gradient's rise over a short step, or from the entry's minimiser if that is steeper.

        The second is the weight of iteratively reweighted least squares, and keeps steps short of
        the bend at the end of a flat stretch.
        """
        here = self._weighted("gradient", u)
        away = self._with_offsets(u) - self._minimisers
        step = np.where(here > 0, -1, 1) * (1e-6 * self._spread + 1e-12 * np.abs(u))
        local = (self._weighted("gradient", u + step) - here) / step
        chord = np.divide(here, away, out=np.zeros_like(u), where=np.abs(away) > np.abs(step))
        return np.nan_to_num(np.maximum(np.maximum(local, chord), 0.0))

    @cached_property
    def _spread(self) -> float:
        steps = np.abs(np.diff(made_finite(self._minimisers)))
        return float(np.median(steps[steps > 0])) if steps.any() else 1.0

    def prox(self, V: Floats, H: Floats) -> Floats:
        v, h = self._with_offsets(self._gather(V)), self._gather(H) / self._weights
        return self._scatter(self._with_offsets(call_entrywise(self.loss, "prox", self._x, v, h), -1), V)

    def fitted(self, U: Floats) -> Floats:
        U = U if self._cell_offsets is None else U + self._cell_offsets
        return call_entrywise(self.loss, "inverse_link", U.ravel()).reshape(self.shape)

    def centers(self, cells: Ints, n_cells: int) -> Floats:
        labels = self._gather(cells)
        starts = self._with_offsets(made_finite(self._minimisers), -1)
        return pooled_minimisers(
            lambda u: self._weighted("gradient", u), starts, labels, n_cells, self.traits
        )


class ArrayTerm(Term):
    def __init__(self, loss: ArrayLoss, values: Floats, weights: Floats | None) -> None:
        self._values, self.shape = values, values.shape
        weights = ~np.isnan(values) * (1.0 if weights is None else weights)
        self.loss = call(loss, "bind", np.nan_to_num(values), weights)
        self.has_prox = has_own(self.loss, "prox")
        self.is_entrywise, self.is_rowwise = False, isinstance(self.loss, Multinomial | RowSlack)

    @property
    def traits(self) -> Traits:
        return Traits(self.loss.smooth is not False, self.loss.convex is not False, bool(self.loss.robust))

    @property
    def saturated(self) -> Floats:
        return call_entrywise(self.loss, "link", self._values, allow_nan=True)

    @property
    def points(self) -> Floats:
        return made_finite(self.saturated)

    def limits(self) -> Floats:
        if not isinstance(self.loss, Multinomial):
            return super().limits()
        is_absent = ~self.loss.x.reshape(-1, self.shape[-1]).any(axis=0)
        return np.where(is_absent, -NEGLIGIBLE_LOG, np.nan)

    def value(self, U: Floats) -> float:
        return float(checked(self.loss, "value", call(self.loss, "value", U), ()))

    def gradient(self, U: Floats) -> Floats:
        return call_entrywise(self.loss, "gradient", U)

    def curvature(self, U: Floats) -> Floats | None:
        given = call(self.loss, "curvature", U)
        if given is None:
            return None
        return np.broadcast_to(
            checked(self.loss, "curvature", given, U.shape if np.ndim(given) else ()), U.shape
        )

    def prox(self, V: Floats, H: Floats) -> Floats:
        return call_entrywise(self.loss, "prox", V, np.broadcast_to(H, V.shape))

    def fitted(self, U: Floats) -> Floats:
        return call_entrywise(self.loss, "fitted", U)
