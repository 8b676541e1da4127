"""Join each kind of loss to data. Holes, weights and offsets are applied here, and plugins are guarded."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import kl_div

from fusionkit._fitting.data_loss import Box, DataLoss, Projection
from fusionkit._fitting.gradient_check import check_gradient
from fusionkit._fitting.scales import SHORT_STEP, typical
from fusionkit._utils.plugins import blame, call, call_entrywise, checked
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._base import ArrayLoss, BaseLoss, Loss, is_defined_with_value
from fusionkit.losses._by_column import ByColumn, located
from fusionkit.losses._likelihoods import NEGLIGIBLE_LOG, Multinomial
from fusionkit.losses._offset import cell_offsets
from fusionkit.losses._probing import Traits, entry_minimisers, made_finite, traits_of
from fusionkit.losses._roots import find_roots, widen
from fusionkit.losses._slack import Slack


def bind_loss(
    loss: BaseLoss, values: Floats, weights: Floats | None = None, offsets: Floats | None = None
) -> DataLoss:
    """Return the objective that sums a calibrated ``loss`` over the cells of ``values`` that are not NaN.

    ``weights`` has one entry for each row, or for each cell. ``offsets`` replace those of an entrywise loss.
    """
    weights = cell_weights(weights, values.ndim)
    if isinstance(loss, ByColumn):
        return ColumnwiseLoss(loss, values, weights)
    if isinstance(loss, Loss):
        return EntrywiseLoss(loss, values, weights, offsets)
    if not isinstance(loss, ArrayLoss):
        raise TypeError(f"{type(loss).__name__} must derive from fk.Loss or fk.losses.ArrayLoss.")
    # A subclass with another value has another conjugate.
    with_conjugate = {Multinomial.value: _MultinomialOfData, Slack.value: _SlackOfData}
    if kind := with_conjugate.get(type(loss).value):  # type: ignore[arg-type]
        return kind(loss, values, weights)
    total, shape = CoupledLoss(loss, values, weights), values.shape
    check_gradient(
        loss,
        lambda x: total.value(x.reshape(shape)),
        lambda x: total.gradient(x.reshape(shape)).ravel(),
        total.start(),
        np.zeros(0),
    )
    return total


def cell_weights(weights: Floats | None, ndim: int) -> Floats:
    """Return weights of rows or of cells, or 1 for None, as an array with ``ndim`` axes that broadcasts."""
    weights = np.ones(1) if weights is None else weights
    return weights.reshape(weights.shape + (1,) * (ndim - weights.ndim))


class EntrywiseLoss(DataLoss):
    """A ``Loss`` of the data. The loss sees only flat arrays of observed entries, with the offsets added."""

    def __init__(self, loss: Loss, values: Floats, weights: Floats, offsets: Floats | None = None) -> None:
        """Keep the cells of ``values`` that are not NaN, with their weights and the loss's offsets."""
        self.loss, self.shape, holes = loss, values.shape, np.isnan(values)
        self._observed = np.flatnonzero(~holes) if holes.any() else None
        self._x = self._entries(values)
        self._weights = weights.item() if weights.size == 1 else self._entries(weights)
        self._offsets = cell_offsets(loss, values.shape) if offsets is None else offsets

    def _entries(self, array: Floats) -> Floats:
        """Return the observed entries of ``array`` as a vector."""
        flat = (array if array.shape == self.shape else np.broadcast_to(array, self.shape)).ravel()
        return flat if self._observed is None else flat[self._observed]

    def _array(self, entries: Floats, holes: Floats | float = 0.0) -> Floats:
        """Return the array that has these observed entries, and ``holes`` in its other cells."""
        if self._observed is None:
            return entries.reshape(self.shape)
        array = np.full(self.shape, holes)
        array.ravel()[self._observed] = entries
        return array

    def _arguments(self, point: Floats) -> Floats:
        """Return the ``u`` that the loss is given at ``point``: its observed entries plus their offsets."""
        return self._entries(point if self._offsets is None else point + self._offsets)

    def _point(self, u: Floats) -> Floats:
        """Return the array whose ``_arguments`` are ``u``, with NaN in its holes."""
        return self._array(u, np.nan) - (0.0 if self._offsets is None else self._offsets)

    def _call(self, method: str, *arrays: Floats) -> Floats:
        """Return the checked result of ``loss.method(x, *arrays)``, for the observed data ``x``."""
        return call_entrywise(self.loss, method, self._x, *arrays)

    def _slope(self, u: Floats) -> Floats:
        """Return the unweighted gradient at arguments that may be outside the domain, where it may be NaN."""
        return call_entrywise(self.loss, "gradient", self._x, u, allow_nan=True)

    @cached_property
    def _minimisers(self) -> Floats:
        """The argument at which the loss of each observed entry is least."""
        return entry_minimisers(self.loss, self._x)

    @cached_property
    def _unit(self) -> float:
        """A typical distance between the minimisers of two entries."""
        return typical(np.abs(np.diff(made_finite(self._minimisers))), 1.0)

    def _short_step(self, u: Floats) -> Floats:
        """Return a step from each argument that suits a finite difference, and is not lost in rounding."""
        return SHORT_STEP * (self._unit + SHORT_STEP * np.abs(u))

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        """Whether the loss is smooth, convex and robust: as declared, or else as measured on the data."""
        return traits_of(self.loss, self._x, made_finite(self._minimisers))

    @property
    def has_lower_bound(self) -> bool:  # type: ignore[override]
        """Whether a duality gap can be computed, as it can for a convex loss."""
        return self.convex

    @cached_property
    def saturated(self) -> Floats:  # type: ignore[override]
        """The ``u`` that fits each cell best on its own, or NaN where the cell is missing."""
        return self._point(self._minimisers)

    @cached_property
    def points(self) -> Floats:  # type: ignore[override]
        """Each cell's best ``u``, made finite. An error is raised if the loss is infinite there."""
        finite = made_finite(self._minimisers)
        for method in ("value", "gradient"):
            if not np.isfinite(self._call(method, finite)).all():
                raise blame(self.loss, method, "is infinite at the data itself. Rescale the data.")
        return self._point(finite)

    def value(self, point: Floats) -> float:
        """Return the weighted sum of the losses of the observed cells at ``point``."""
        return float(np.sum(self._weights * self._call("value", self._arguments(point))))

    def gradient(self, point: Floats) -> Floats:
        """Return each cell's weighted derivative at ``point``, and 0 for a missing cell."""
        return self._array(self._weights * self._call("gradient", self._arguments(point)))

    def curvature(self, point: Floats) -> Floats:
        """Return each cell's weighted curvature, from the loss or else from its gradient, and at least 0."""
        u = self._arguments(point)
        if (curvature := call(self.loss, "curvature", self._x, u)) is None:
            # The gradient's rise over a short step, or from the entry's minimiser if that is steeper. The
            # second is the weight of reweighted least squares, which stops steps short of a distant bend.
            slopes, away = self._call("gradient", u), u - self._minimisers
            step = np.where(slopes > 0, -1, 1) * self._short_step(u)
            chord = np.divide(slopes, away, out=np.zeros_like(u), where=np.abs(away) > np.abs(step))
            curvature = np.nan_to_num(np.maximum((self._call("gradient", u + step) - slopes) / step, chord))
        curvature = checked(self.loss, "curvature", curvature, u.shape if np.ndim(curvature) else ())
        return self._array(self._weights * np.maximum(curvature, np.zeros_like(u)))

    def local_curvature(self, point: Floats) -> Floats:
        """Return ``curvature``, or for a convex robust loss a finite difference of the gradient."""
        if not (self.traits.robust and self.traits.convex):
            return self.curvature(point)
        # The gradient's rise over the last quarter of the way out, so that a bend is seen before it is met.
        u = self._arguments(point)
        step, least = (u - self._minimisers) / 4, self._short_step(u)
        step = np.where(np.abs(step) > least, step, least)
        rise = self._call("gradient", u) - self._call("gradient", u - step)
        return self._array(self._weights * np.maximum(rise / step, 0.0))

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """Return each cell's proximal point at ``target``, which is ``target`` for a missing cell."""
        nearest = self._point(
            self._call("prox", self._arguments(target), self._entries(weights) / self._weights)
        )
        return nearest if self._observed is None else np.where(np.isnan(nearest), target, nearest)

    def fitted(self, point: Floats) -> Floats:
        """Return each cell's expected value: the inverse link of ``point`` plus any offsets."""
        point = point if self._offsets is None else point + self._offsets
        return call_entrywise(self.loss, "inverse_link", point.ravel()).reshape(self.shape)

    def centers(self, cells: Ints, n_cells: int) -> Floats:
        """Return the best common ``u`` for each label in ``cells``, or NaN if its entries are all missing."""
        labels, starts = self._entries(cells), self._entries(self.points)
        offsets, sizes = self._arguments(np.zeros(self.shape)), np.bincount(labels, minlength=n_cells)
        low, high = np.where(sizes > 0, [[np.inf], [-np.inf]], 0.0)
        np.minimum.at(low, labels, starts)
        np.maximum.at(high, labels, starts)

        def slope(centers: Floats, tilt: float = 0.0) -> Floats:
            """Return each group's sum of gradients at its centre, plus ``tilt`` times their sizes."""
            slopes = self._weights * self._call("gradient", centers[labels] + offsets)
            return np.bincount(labels, slopes + tilt * np.abs(slopes) if tilt else slopes, n_cells)

        if self.convex and self.traits.robust:
            # Of an interval of minimisers take the midpoint, as a median does.
            centers = sum(find_roots(partial(slope, tilt=side * 1e-13), low, high) for side in (-1, 1)) / 2
        else:
            unit = 1.0
            if not self.convex:
                # Of many local minima take the one reached from the median, which outliers cannot move.
                ranked = starts[np.lexsort((starts, labels))]
                low = high = ranked.take(np.cumsum(sizes) - (sizes + 1) // 2, mode="clip")
                unit = typical(np.abs(starts - low[labels]), 1.0) / 8
            centers = find_roots(slope, widen(slope, low, -1, unit)[0], widen(slope, high, 1, unit)[0])
        return np.where(sizes > 0, centers, np.nan)

    @cached_property
    def extent(self) -> Box:
        """Two arrays that bracket each cell's minimisers from below and above, with NaN where missing."""
        # The search follows the gradient, since a link may give the minimiser only roughly. A tail without a
        # minimiser ends where its slope has vanished.
        middle, nudge = made_finite(self._minimisers), 1e-9 * self._unit
        low, high = (widen(self._slope, middle + side * nudge, side, self._unit)[0] for side in (-1, 1))
        return self._point(low), self._point(high)

    @cached_property
    def _slope_range(self) -> Box:
        """The least and the greatest unweighted gradient of each entry, out to 1e50 units from the data."""
        middle = made_finite(self._minimisers)
        least = most = np.zeros_like(middle)
        # A plugin may overflow or be clipped long before the furthest reach, so nearer ones are tried too.
        for reach in self._unit * 4.0 ** np.array([1, 2, 3, 5, 10, 20, 83]):
            least = np.fmin(least, self._slope(middle - reach))
            most = np.fmax(most, self._slope(middle + reach))
        return least, most

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return ``slopes`` clipped to the range of each cell's gradient, within the ``box`` if given."""
        least, most = self._slope_range
        if box:
            low, high = (self._slope(self._arguments(end)) for end in box)
            least, most = np.fmax(least, np.minimum(low, 0)), np.fmin(most, np.maximum(high, 0))
        return self._array(np.clip(self._entries(slopes), self._weights * least, self._weights * most))

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return ``F(point) + F*(slopes) - <slopes, point>``, by a search where ``F*`` has no formula."""
        u, s = self._arguments(point), np.clip(self._entries(slopes) / self._weights, *self._slope_range)
        values, gaps = self._call("value", u), np.full(u.shape, np.nan)
        given = (
            call(self.loss, "conjugate", self._x, s)
            if is_defined_with_value(self.loss, "conjugate")
            else None
        )
        if given is not None:
            gaps = checked(self.loss, "conjugate", given, u.shape, allow_nan=True) - s * u + values
        # Rounding can also put a slope just outside a closed form's domain.
        if len(unknown := np.flatnonzero(~np.isfinite(gaps))):
            gaps[unknown] = self._searched_gaps(*(each[unknown] for each in (self._x, u, s, values)))
        return float(np.sum(self._weights * gaps))

    def _searched_gaps(self, x: Floats, u: Floats, s: Floats, values: Floats) -> Floats:
        """Return ``max_v s * (v - u) - value(x, v) + values``, reached where the gradient is ``s``."""
        misses = s - call_entrywise(self.loss, "gradient", x, u)
        sides = np.sign(misses)

        def slope(moves: Floats) -> Floats:
            """Return how far the gradient has passed ``s`` after these moves towards it."""
            return sides * (call_entrywise(self.loss, "gradient", x, u + sides * moves, allow_nan=True) - s)

        far = np.full(u.shape, self._unit)
        while (is_short := (slope(far) < 0) & (far < np.inf)).any():
            far[is_short] *= 8
        moves = find_roots(slope, 0 * far, far, 1e-9 * np.abs(misses))
        rises = call_entrywise(self.loss, "value", x, u + sides * moves, allow_nan=True) - values
        # At the edge of the domain the value may be infinite. The tangent at u still lies below the loss.
        return np.where(np.isfinite(rises), np.maximum(s * sides * moves - rises, 0), np.abs(misses) * moves)

    def flat_part(self, point: Floats, slopes: Floats) -> Projection:
        """Return a function that keeps only the cells where the loss is linear or ``slopes`` too steep."""
        u, step = self._arguments(point), 1e-3 * self._unit
        rises = self._slope(u + step) - self._slope(u - step)
        is_flat = self._array(rises <= 1e-2 * typical(rises), 1.0) > 0
        if self.smooth:  # just short of a linear tail, a slope is easily pushed out of range
            is_flat |= self.admitted(slopes) != slopes
        return partial(np.multiply, is_flat)


class CoupledLoss(DataLoss):
    """An ``ArrayLoss`` of the data. Nothing is known of a plugin's conjugate, so it has no lower bound."""

    is_entrywise = is_rowwise = False

    def __init__(self, loss: ArrayLoss, values: Floats, weights: Floats) -> None:
        """Bind ``loss`` to ``values``, with a weight of zero in the missing cells."""
        self._values, self.shape = values, values.shape
        self.loss = loss = call(loss, "bind", np.nan_to_num(values), ~np.isnan(values) * weights)
        # Unless it says otherwise, it is smooth and convex, and is not robust.
        self.traits = Traits(loss.smooth is not False, loss.convex is not False, bool(loss.robust))

    @cached_property
    def saturated(self) -> Floats:  # type: ignore[override]
        """The link of the data, with NaN for a missing cell."""
        return call_entrywise(self.loss, "link", self._values, allow_nan=True)

    @cached_property
    def points(self) -> Floats:  # type: ignore[override]
        """The link of the data, with finite values in place of its infinities."""
        return made_finite(self.saturated)

    def value(self, point: Floats) -> float:
        """Return the loss of the whole array at ``point``, checked to be one number."""
        return float(checked(self.loss, "value", call(self.loss, "value", point), ()))

    def gradient(self, point: Floats) -> Floats:
        """Return the derivative of the loss in each cell of ``point``."""
        return call_entrywise(self.loss, "gradient", point)

    def curvature(self, point: Floats) -> Floats | None:
        """Return the loss's diagonal bound on the Hessian, shaped like ``point``, or None if it has none."""
        if (given := call(self.loss, "curvature", point)) is None:
            return None
        return checked(self.loss, "curvature", given, point.shape if np.ndim(given) else ()) + 0 * point

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """Return the ``U`` that minimises the loss plus ``sum(weights * (U - target) ** 2) / 2``."""
        return call_entrywise(self.loss, "prox", target, np.broadcast_to(weights, target.shape))

    def fitted(self, point: Floats) -> Floats:
        """Return the expected value of every cell at ``point``, holes included."""
        return call_entrywise(self.loss, "fitted", point)


class _MultinomialOfData(CoupledLoss):
    """The multinomial loss of the data, with its conjugate, and so with a duality gap.

    Slopes stand for other counts with the same total, and the gap is their divergence from the fit.
    """

    is_rowwise = has_lower_bound = has_valleys = True

    def __init__(self, loss: ArrayLoss, values: Floats, weights: Floats) -> None:
        """Bind the multinomial loss to ``values``, and keep the weighted counts and their row totals."""
        super().__init__(loss, values, weights)
        self._counts = self.loss.weights * self.loss.x
        self._totals = self._counts.sum(axis=-1, keepdims=True)
        # Levels that are far below the largest of every row can be closed up at no cost.
        self.extent = (np.zeros(values.shape),) * 2
        self.margins = np.full(values.shape[-1], NEGLIGIBLE_LOG * self._totals.size)

    def start(self) -> Floats:
        """Return the first iterate, with a very low log-probability for each category never observed."""
        is_present = self._counts.reshape(-1, self.shape[-1]).any(axis=0)
        return np.where(is_present, self._start, -NEGLIGIBLE_LOG)

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return ``slopes`` moved so that each row sums to 0 and no entry is below minus its count."""
        # In terms of the slopes, which may be far smaller than the rounding of the counts.
        slopes = np.maximum(slopes, -self._counts) * (self.loss.weights * self._totals > 0)
        surplus = slopes.sum(axis=-1, keepdims=True)
        totals = self._totals + surplus
        return (totals > 0) * (slopes - surplus * (self._counts + slopes) / np.where(totals > 0, totals, 1.0))

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return the Kullback-Leibler divergence of ``counts + slopes`` from the expected counts."""
        return float(kl_div(np.maximum(self._counts + slopes, 0.0), self.loss.curvature(point)).sum())

    def flat_part(self, point: Floats, slopes: Floats) -> Projection:
        """Return the projection on shifts of whole rows and on cells of negligible expected count."""
        is_curved = self.loss.curvature(point) > 1e-4 * self._totals / point.shape[-1]
        return partial(_along_groups, ~is_curved, 1.0 * is_curved, (-1,))


class _SlackOfData(CoupledLoss):
    """A row or column slack loss of the data, with its conjugate, and so with a duality gap.

    The conjugate is half the square of each row's or column's slope, which is at most ``beta`` long.
    """

    has_lower_bound = True

    def __init__(self, loss: ArrayLoss, values: Floats, weights: Floats) -> None:
        """Bind the slack loss to ``values``, and note which cells are observed."""
        super().__init__(loss, values, weights)
        self._seen, self.is_rowwise = self.loss.weights > 0, 0 not in self.loss._within(values.ndim)

    def _sizes(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the length of the residual that would give each group's slopes, and the group's weight."""
        return self.loss._sizes(slopes / np.where(self._seen, self.loss.weights, np.inf))

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return ``slopes`` with 0 in missing cells, and each row or column shrunk to a norm within beta."""
        return slopes * self._seen / np.maximum(self._sizes(slopes)[0] / self.loss.beta, 1.0)

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return ``F(point) + F*(slopes) - <slopes, point>``, with the conjugate in closed form."""
        sizes, weights = self._sizes(slopes)
        return self.value(point) + float(
            np.sum(weights * sizes**2) / 2 - np.vdot(slopes, point - self.loss.x)
        )

    def flat_part(self, point: Floats, slopes: Floats) -> Projection:
        """Return the projection on the missing cells and on the residuals whose norm exceeds beta."""
        residuals = (point - self.loss.x) * self._seen
        is_linear = self.loss._sizes(residuals)[0] > self.loss.beta
        return partial(_along_groups, ~self._seen, residuals * is_linear, self.loss._within(point.ndim))


def _along_groups(cells: Floats, directions: Floats, within: tuple[int, ...], array: Floats) -> Floats:
    """Return ``array`` in the chosen cells, plus its projection on one direction in each group of cells."""
    overlaps, squares = (
        np.sum(directions * each, axis=within, keepdims=True) for each in (array, directions)
    )
    return cells * array + directions * (overlaps / np.where(squares > 0, squares, 1.0))


class ColumnwiseLoss(DataLoss):
    """A ``ByColumn`` of the data. ``parts`` has each view's loss of its data, its columns and its weight."""

    def __init__(self, loss: ByColumn, values: Floats, weights: Floats) -> None:
        """Bind the loss of each group of columns to those columns of ``values``."""
        views, weights = located(loss, values.shape[-1]).views, np.broadcast_to(weights, values.shape)
        self.shape, self._columns = values.shape, [columns for _, columns in views]
        self._views = [bind_loss(view, values.take(at, -1), weights.take(at, -1)) for view, at in views]
        self._view_shares = np.ones(len(views)) if loss.weights is None else loss.weights
        self.parts = list(zip(self._views, self._columns, self._view_shares, strict=True))
        self._shares = self._joined(self._view_shares)
        smooth, convex, robust = zip(*(view.traits for view in self._views), strict=True)
        self.traits = Traits(all(smooth), all(convex), any(robust))
        self.margins = self._joined([view.margins for view in self._views])
        for name in ("is_entrywise", "is_rowwise", "has_lower_bound"):
            setattr(self, name, all(getattr(view, name) for view in self._views))
        self.has_valleys = self.has_lower_bound and any(view.has_valleys for view in self._views)

    def _joined(self, pieces: Sequence[Floats | float] | Floats) -> Floats:
        """Return the array that has each view's piece, or number, in that view's columns."""
        whole = np.empty((*np.shape(pieces[0])[:-1], self.shape[-1]))
        for piece, columns in zip(pieces, self._columns, strict=True):
            whole[..., columns] = piece
        return whole

    def _each(self, method: str, *arrays: Floats) -> list:  # type: ignore[type-arg]
        """Return the result of each view's ``method``, given that view's columns of the arrays."""
        return [getattr(view, method)(*(a.take(at, -1) for a in arrays)) for view, at, _ in self.parts]

    @cached_property
    def saturated(self) -> Floats:  # type: ignore[override]
        """The ``u`` that fits each cell best under its column's loss, or NaN where the cell is missing."""
        return self._joined([view.saturated for view in self._views])

    @cached_property
    def points(self) -> Floats:  # type: ignore[override]
        """The data on the link scale of each column's loss, with finite values in place of infinities."""
        return self._joined([view.points for view in self._views])

    @cached_property
    def extent(self) -> Box:
        """Two arrays that bracket each cell's minimisers from below and above, with NaN where missing."""
        lows, highs = zip(*(view.extent for view in self._views), strict=True)
        return self._joined(lows), self._joined(highs)

    def start(self) -> Floats:
        """Return the first iterate, in which each group of columns has the start of its own loss."""
        return self._joined(self._each("start"))

    def value(self, point: Floats) -> float:
        """Return the weighted sum of the losses of the groups of columns."""
        return float(np.dot(self._view_shares, self._each("value", point)))

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient of each group of columns' loss at ``point``, times the group's weight."""
        return self._shares * self._joined(self._each("gradient", point))

    def curvature(self, point: Floats) -> Floats | None:
        """Return the weighted curvatures of all columns, or None if any of their losses has none."""
        pieces = self._each("curvature", point)
        return None if any(piece is None for piece in pieces) else self._shares * self._joined(pieces)

    def local_curvature(self, point: Floats) -> Floats | None:
        """Return the weighted local curvatures of all columns, or None if any of their losses has none."""
        pieces = self._each("local_curvature", point)
        return None if any(piece is None for piece in pieces) else self._shares * self._joined(pieces)

    def prox(self, target: Floats, weights: Floats) -> Floats:
        """Return the ``U`` that minimises the loss plus ``sum(weights * (U - target) ** 2) / 2``."""
        return self._joined(self._each("prox", target, np.broadcast_to(weights / self._shares, self.shape)))

    def fitted(self, point: Floats) -> Floats:
        """Return the expected value of every cell at ``point``, under the loss of its column."""
        return self._joined(self._each("fitted", point))

    def centers(self, cells: Ints, n_cells: int) -> Floats | None:
        """Return the best common ``u`` for each label, or None if a label spans losses or one is coupled."""
        if not self.is_entrywise:
            return None
        cells = np.broadcast_to(cells, self.shape)
        found = np.array([view.centers(cells.take(at, -1), n_cells) for view, at, _ in self.parts])
        return None if np.sum(~np.isnan(found), axis=0).max() > 1 else np.fmax.reduce(found)

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return ``slopes`` moved into the range of the weighted gradient of each column's loss."""
        return self._shares * self._joined(self._each("admitted", slopes / self._shares, *box))

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return ``F(point) + F*(slopes) - <slopes, point>``, as a weighted sum over groups of columns."""
        gaps = self._each("conjugate_gap", point, slopes / self._shares)
        return float(np.dot(self._view_shares, gaps))

    def flat_part(self, point: Floats, slopes: Floats) -> Projection:
        """Return the projection on the directions in which each group of columns' loss is flat."""
        parts = list(zip(self._each("flat_part", point, slopes / self._shares), self._columns, strict=True))
        return lambda array: self._joined([project(array.take(at, -1)) for project, at in parts])
