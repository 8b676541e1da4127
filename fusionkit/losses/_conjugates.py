"""The convex conjugates of the terms, in the form that a duality gap needs. See docs/mathematics.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.special import kl_div

from fusionkit._utils.plugins import call, call_entrywise, checked
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._base import has_own
from fusionkit.losses._binding import ColumnsTerm
from fusionkit.losses._likelihoods import NEGLIGIBLE_LOG, Multinomial
from fusionkit.losses._location import calibrated
from fusionkit.losses._minimisers import made_finite
from fusionkit.losses._roots import widen
from fusionkit.losses._slack import _Slack
from fusionkit.losses._tangents import bound_maxima
from fusionkit.losses._terms import ArrayTerm, EntrywiseTerm, Term

Projection = Callable[[Floats], Floats]
Box = tuple[Floats, Floats]

# In spreads from an entry's minimiser. A plugin may overflow or be clipped long before the last.
_LADDER = (4.0, 16.0, 64.0, 1e3, 1e6, 1e12, 1e50)
# A cell is flat if, within this share of the spread, its gradient rises by less than this share of the usual.
_FLAT_WITHIN, _FLAT_RISE = 1e-3, 1e-2


class Conjugate(ABC):
    """The conjugate ``F*`` of a convex term ``F``, which may be restricted to a box."""

    @abstractmethod
    def extent(self) -> tuple[Floats, Floats, Floats]:
        """Two values for each cell (NaN for none), and a margin.

        Some minimiser of the term plus fusion lies within the margin of the linked cells' range of values.
        """

    def confine(self, box: Box) -> None:  # noqa: B027
        """Restrict ``F`` to ``box`` from now on, if that makes the conjugate smaller."""

    @abstractmethod
    def nearest(self, S: Floats) -> Floats:
        """Slopes near ``S`` at which the conjugate is finite."""

    @abstractmethod
    def gap(self, U: Floats, S: Floats) -> float:
        """An upper bound on ``F(U) + F*(S) - <S, U>``, for slopes that ``nearest`` gave."""

    @abstractmethod
    def flat_part(self, U: Floats, S: Floats) -> Projection:
        """The projection on the directions along which ``F`` is linear about ``U``, or ``S`` too steep."""


def conjugate_of(term: Term) -> Conjugate | None:
    """None if the term is not convex, or couples cells in a way of the caller's own."""
    if not term.traits.convex:
        return None
    if isinstance(term, EntrywiseTerm):
        return EntrywiseConjugate(term)
    if isinstance(term, ColumnsTerm):
        parts = [(conjugate_of(part), columns, weight) for part, columns, weight in term.parts]
        known = [
            (conjugate, columns, weight) for conjugate, columns, weight in parts if conjugate is not None
        ]
        return ColumnsConjugate(term.shape, known) if len(known) == len(parts) else None
    assert isinstance(term, ArrayTerm)
    if isinstance(term.loss, Multinomial) and type(term.loss).value is Multinomial.value:
        return MultinomialConjugate(term.loss)
    if isinstance(term.loss, _Slack) and type(term.loss).value is _Slack.value:
        return SlackConjugate(term.loss)
    return None


class EntrywiseConjugate(Conjugate):
    """In closed form where the loss has one, and else bounded by tangents."""

    def __init__(self, term: EntrywiseTerm) -> None:
        self._term, self._loss, self._x = term, term.loss, term._x
        #: For the observed cells, with their offsets.
        self._ends = np.full(term._x.shape, -1e100), np.full(term._x.shape, 1e100)

    def _slope(self, u: Floats) -> Floats:
        return call_entrywise(self._loss, "gradient", self._x, u, allow_nan=True)

    def _entries(self, U: Floats) -> Floats:
        return self._term._with_offsets(self._term._gather(U))

    def extent(self) -> tuple[Floats, Floats, Floats]:
        # The gradient has the last word, since a link may be only about right. An endless tail ends
        # where its slope has vanished.
        term = self._term
        middle, nudge = made_finite(term._minimisers), 1e-9 * term._spread
        ends = (widen(self._slope, middle + side * nudge, side, term._spread)[0] for side in (-1, 1))
        low, high = (term._scatter(term._with_offsets(end, -1), np.nan) for end in ends)
        return low, high, np.zeros(term.shape[-1])

    def confine(self, box: Box) -> None:
        self._ends = self._entries(box[0]), self._entries(box[1])

    @cached_property
    def _slope_range(self) -> Box:
        middle = made_finite(self._term._minimisers)
        least = most = np.zeros_like(middle)
        for reach in self._term._spread * np.array(_LADDER):
            low, high = np.maximum(middle - reach, self._ends[0]), np.minimum(middle + reach, self._ends[1])
            least, most = np.fmin(least, self._slope(low)), np.fmax(most, self._slope(high))
            if np.array_equal(low, self._ends[0]) and np.array_equal(high, self._ends[1]):
                break
        return least, most

    def _unweighted(self, S: Floats) -> Floats:
        return np.clip(self._term._gather(S) / self._term._weights, *self._slope_range)

    def nearest(self, S: Floats) -> Floats:
        term, (least, most) = self._term, self._slope_range
        return term._scatter(np.clip(term._gather(S), term._weights * least, term._weights * most), 0.0)

    def gap(self, U: Floats, S: Floats) -> float:
        u, s = self._entries(U), self._unweighted(S)
        values, gaps = call_entrywise(self._loss, "value", self._x, u), np.full(u.shape, np.nan)
        given = call(self._loss, "conjugate", self._x, s) if has_own(self._loss, "conjugate") else None
        if given is not None:
            gaps = checked(self._loss, "conjugate", given, u.shape, allow_nan=True) - s * u + values
        # Rounding can also put a slope just outside a closed form's domain.
        if len(unknown := np.flatnonzero(~np.isfinite(gaps))):
            bends = self._term._gather(self._term.curvature(U)) / self._term._weights
            gaps[unknown] = self._bounded(unknown, u, s, values, bends)
        return float(np.sum(self._term._weights * gaps))

    def _bounded(self, at: Ints, u: Floats, s: Floats, values: Floats, bends: Floats) -> Floats:
        x, u, s, values, bends = (each[at] for each in (self._x, u, s, values, bends))
        misses = s - call_entrywise(self._loss, "gradient", x, u)
        sides = np.sign(misses)

        def probe(chosen: Ints, distances: Floats) -> tuple[Floats, Floats]:
            v = u[chosen] + sides[chosen] * distances
            value, slope = (
                call_entrywise(self._loss, method, x[chosen], v, allow_nan=True)
                for method in ("value", "gradient")
            )
            return s[chosen] * (v - u[chosen]) - (value - values[chosen]), sides[chosen] * (s[chosen] - slope)

        limits = np.maximum(np.where(sides > 0, self._ends[1][at] - u, u - self._ends[0][at]), 0.0)
        with np.errstate(all="ignore"):
            guesses = np.fmin(2 * np.abs(misses) / bends, self._term._spread)
        return bound_maxima(probe, np.abs(misses), np.maximum(guesses, np.spacing(np.abs(u))), limits)

    def flat_part(self, U: Floats, S: Floats) -> Projection:
        u, step = self._entries(U), _FLAT_WITHIN * self._term._spread
        rises = self._slope(u + step) - self._slope(u - step)
        usual = np.median(rises[rises > 0]) if (rises > 0).any() else 0.0
        is_flat = rises <= _FLAT_RISE * usual
        if self._term.traits.smooth:  # just short of a linear tail, a slope is easily pushed out of range
            slopes, (least, most) = self._term._gather(S) / self._term._weights, self._slope_range
            is_flat |= (slopes < least) | (slopes > most)
        return partial(np.multiply, self._term._scatter(1.0 * is_flat, 1.0))


class MultinomialConjugate(Conjugate):
    """A slope stands for other counts with the same total, and the gap is their divergence from the fit."""

    def __init__(self, loss: Multinomial) -> None:
        self._loss, self._counts = loss, loss.weights * loss.x
        self._totals = self._counts.sum(axis=-1, keepdims=True)

    def extent(self) -> tuple[Floats, Floats, Floats]:
        # Levels that are far below the largest of every row can be closed up at no cost.
        zeros = np.zeros(self._counts.shape)
        return zeros, zeros, np.full(self._counts.shape[-1], NEGLIGIBLE_LOG * self._totals.size)

    def nearest(self, S: Floats) -> Floats:
        counts = np.maximum(self._counts + S, 0.0) * (self._loss.weights > 0)
        totals = counts.sum(axis=-1, keepdims=True)
        return np.where(totals > 0, counts * (self._totals / np.maximum(totals, 1e-300)) - self._counts, 0.0)

    def gap(self, U: Floats, S: Floats) -> float:
        return float(kl_div(np.maximum(self._counts + S, 0.0), self._loss.curvature(U)).sum())

    def flat_part(self, U: Floats, S: Floats) -> Projection:
        curved = self._loss.curvature(U) > 1e-4 * self._totals / U.shape[-1]
        return partial(_along_groups, ~curved, 1.0 * curved, (-1,))


class SlackConjugate(Conjugate):
    """Half the square of each group's slope, which is at most ``beta`` long."""

    def __init__(self, loss: _Slack) -> None:
        self._loss, self._seen = loss, loss.weights > 0
        self._beta = calibrated(loss.beta, loss, "beta")

    def extent(self) -> tuple[Floats, Floats, Floats]:
        values = np.where(self._seen, self._loss.x, np.nan)
        return values, values, np.zeros(values.shape[-1])

    def _sizes(self, S: Floats) -> tuple[Floats, Floats | float]:
        return self._loss._sizes(np.divide(S, self._loss.weights, out=np.zeros_like(S), where=self._seen))

    def nearest(self, S: Floats) -> Floats:
        return S * self._seen * (self._beta / np.maximum(self._sizes(S)[0], self._beta))

    def gap(self, U: Floats, S: Floats) -> float:
        sizes, weights = self._sizes(S)
        return self._loss.value(U) + float(np.sum(weights * sizes**2) / 2 - np.vdot(S, U - self._loss.x))

    def flat_part(self, U: Floats, S: Floats) -> Projection:
        residuals = (U - self._loss.x) * self._seen
        sizes = self._loss._sizes(residuals)[0]
        within = tuple(axis for axis, n in enumerate(sizes.shape) if n == 1)
        return partial(_along_groups, ~self._seen, residuals * (sizes > self._beta), within)


def _along_groups(cells: Floats, directions: Floats, within: tuple[int, ...], array: Floats) -> Floats:
    """The part of ``array`` in the chosen cells, plus that along one direction in each group."""
    overlaps, squares = (
        np.sum(directions * each, axis=within, keepdims=True) for each in (array, directions)
    )
    return cells * array + directions * (overlaps / np.where(squares > 0, squares, 1.0))


class ColumnsConjugate(Conjugate):
    """Each view's own, for its columns and its weight."""

    def __init__(self, shape: tuple[int, ...], parts: list[tuple[Conjugate, Ints, float]]) -> None:
        self._shape, self._parts = shape, parts

    def _joined(self, pieces: list[Floats]) -> Floats:
        whole = np.empty((*pieces[0].shape[:-1], self._shape[-1]))
        for piece, (_, columns, _) in zip(pieces, self._parts, strict=True):
            whole[..., columns] = piece
        return whole

    def extent(self) -> tuple[Floats, Floats, Floats]:
        low, high, margins = map(
            list, zip(*(conjugate.extent() for conjugate, _, _ in self._parts), strict=True)
        )
        return self._joined(low), self._joined(high), self._joined(margins)

    def confine(self, box: Box) -> None:
        for conjugate, at, _ in self._parts:
            conjugate.confine((box[0].take(at, -1), box[1].take(at, -1)))

    def nearest(self, S: Floats) -> Floats:
        return self._joined(
            [weight * conjugate.nearest(S.take(at, -1) / weight) for conjugate, at, weight in self._parts]
        )

    def gap(self, U: Floats, S: Floats) -> float:
        return sum(
            weight * conjugate.gap(U.take(at, -1), S.take(at, -1) / weight)
            for conjugate, at, weight in self._parts
        )

    def flat_part(self, U: Floats, S: Floats) -> Projection:
        parts = [
            (conjugate.flat_part(U.take(at, -1), S.take(at, -1) / w), at) for conjugate, at, w in self._parts
        ]
        return lambda array: self._joined([project(array.take(at, -1)) for project, at in parts])
