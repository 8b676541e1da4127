"""A loss summed over data, as an objective, and its duality gap. docs/mathematics.md derives the gap.

For duals ``Z`` inside their balls and ``S = -D'Z``, the excess of ``F(U) + penalty(U)`` over its minimum is
at most ``[F(U) + F*(S) - <S, U>] + [penalty(U) + <S, U>]``. ``F`` is restricted to a box that holds a
minimiser, so that its conjugate ``F*`` is finite everywhere.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fusionkit._fitting.faces import face_curvature, flow_along
from fusionkit._fitting.normal_equations import Hessian
from fusionkit._fitting.objective import DualPoint, Objective
from fusionkit._fitting.scales import ROUNDING, SHORT_STEP, duality_slack, typical
from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.solvers import conjugate_gradients, dot, length
from fusionkit._prox.linalg.system import System
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses._probing import Traits
from fusionkit.losses._roots import find_roots

Projection = Callable[[Floats], Floats]
#: The least and the greatest value of each cell.
Box = tuple[Floats, Floats]


class DataLoss(Objective):
    """The weighted sum of a loss over the observed cells of an array, as a function of ``U``."""

    #: Whether the loss is smooth, convex and robust.
    traits: Traits
    #: The ``u`` that fits each cell best on its own: NaN in a hole, and infinite where none is best.
    saturated: Floats
    #: The data on the scale of the link: ``saturated``, with finite stand-ins for its infinities.
    points: Floats
    #: Whether it is a sum of functions of single cells, and whether it is one of functions of single rows.
    is_entrywise = is_rowwise = True
    #: For each feature, how far beyond ``extent`` a minimiser may have to lie.
    margins: Floats | float = 0.0

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        """Whether the loss has a continuous gradient, and so no kinks."""
        return self.traits.smooth

    @property
    def convex(self) -> bool:  # type: ignore[override]
        """Whether the loss is convex in ``U``."""
        return self.traits.convex

    def fitted(self, point: Floats) -> Floats:
        """Return the expected value of every cell at ``point``, holes included."""
        raise NotImplementedError

    def centers(self, cells: Ints, n_cells: int) -> Floats | None:
        """Return the best common ``u`` of the entries with each label in ``cells``, or NaN if all are holes.

        The result is None if the loss couples cells, so that the centres cannot be found one by one.
        """
        return None

    def start(self) -> Floats:
        """Return the first iterate: the data on the link scale, made finite and with its holes filled."""
        return self._start

    @cached_property
    def _start(self) -> Floats:
        """``points`` without holes. A feature with no minimiser, such as all zero counts, is at its limit."""
        n_features, start = self.shape[-1], filled(self.points)
        saturated = self.saturated.reshape(-1, n_features)
        is_endless = (np.fmax.reduce(saturated) == -np.inf) | (np.fmin.reduce(saturated) == np.inf)
        limits = self.centers(np.arange(n_features), n_features) if is_endless.any() else None
        return start if limits is None else np.where(is_endless, limits, start)

    @cached_property
    def spread(self) -> Floats:
        """For each column of a matrix, the median non-zero distance of its ``points`` from their median."""
        deviations = np.abs(self.points - np.nanmedian(self.points, axis=0))
        overall = typical(deviations, 1.0)
        return np.array([typical(column, overall) for column in deviations.T])

    def distances(self, point: Floats) -> Floats:
        """Return how far each cell is from its best value: 0 in a hole, a spread or more if none is best."""
        return np.fmax(np.abs(point - self.points), np.isinf(self.saturated) * self.spread)

    @cached_property
    def resolution(self) -> Floats:
        """For each cell of a matrix, a distance that is negligible but is not lost in rounding."""
        return 1e-11 * self.spread + 4 * np.spacing(np.abs(np.nan_to_num(self.points)))

    @cached_property
    def kinks(self) -> list[tuple[Floats, Floats]]:
        """Arrays (places, heights), such that the loss less each ``sum heights * abs(U - places)`` is smooth.

        They are sought at the two ends of each cell's interval of minimisers, which is mostly one point.
        """
        if self.smooth or not self.is_entrywise:
            return []
        points, step = np.nan_to_num(self.points), self.resolution

        def end(side: int) -> Floats:
            """Return the lower end of each cell's minimisers for ``side`` -1, and the upper for 1."""

            def is_past(move: Floats) -> Floats:
                """Return 1 where this move leaves a cell's minimisers, or in a hole, and -1 elsewhere."""
                return np.where(
                    (side * self.gradient(points + side * move) > 0) | np.isnan(self.points), 1, -1
                )

            far = (is_past(step) < 0) * 1e4 * self.spread
            return points + side * find_roots(is_past, 0 * far, far)

        low, high = end(-1), end(1)
        at_low, at_high = ((self.gradient(at + step) - self.gradient(at - step)) / 2 for at in (low, high))
        both = (low, at_low), (high, at_high * (high - low > 2 * step))
        return [(places, heights) for places, heights in both if heights.any()]

    def smooth_gradient(self, point: Floats) -> Floats:
        """Return the gradient of the smooth function that is left when the ``kinks`` are taken away."""
        for places, _ in self.kinks:
            point = np.where(np.abs(point - places) < self.resolution, places + self.resolution, point)
        return self.gradient(point) - sum(heights * np.sign(point - places) for places, heights in self.kinks)

    def hessian(self, point: Floats, damping: float) -> Hessian:
        """Return the Hessian of the loss of a matrix without its kinks, from differences of the gradient.

        It is moved by the share ``damping`` towards a larger diagonal, under which a step on a flat tail of
        the loss goes no further than the data.
        """
        slopes, distances = self.smooth_gradient(point), self.distances(point)
        if self.kinks:
            (places, heights), *_ = self.kinks
            step = (point + SHORT_STEP * distances + self.resolution) - point
            rise = self.smooth_gradient(point + step) - slopes
            # Where the curvature grows towards the minimiser, as that of abs(r) ** 1.5 does, a Newton step
            # overshoots. The slope of the chord to the minimiser does not.
            chord, noise = np.abs(slopes - self.smooth_gradient(places)), ROUNDING * heights
            return Hessian(
                np.maximum((rise > noise) * rise / step, (chord > noise) * chord / (distances + step))
            )
        bound, sizes = self.curvature(point), np.abs(slopes)
        if not self.is_entrywise:
            steepest = ~np.isnan(self.points) * sizes.max(axis=0) / self.spread
            safe = np.maximum((steepest > 0) * steepest.max() if bound is None else bound, steepest)
            if not (self.is_rowwise and self.smooth):
                return Hessian(safe)
            steps = 1e-5 * self.spread
            rises = [self.gradient(point + step) - self.gradient(point - step) for step in np.diag(steps)]
            halves = np.stack(rises, axis=2) / (4 * steps)
            return Hessian(damping * safe, (1 - damping) * (halves + halves.swapaxes(1, 2)))
        assert bound is not None
        # A loss's curvature may only be a bound, so it gives way to a lower difference of gradients.
        step = SHORT_STEP * (sizes / np.where(bound > 0, bound, np.inf) + SHORT_STEP * np.abs(point)) + 1e-300
        local = np.maximum(self.gradient(point + step) - slopes, 0.0) / step
        local = np.where((local < 0.9 * bound) & (sizes > SHORT_STEP * sizes.mean()), local, bound)
        return Hessian(local + damping * (np.maximum(bound, sizes / (self.spread + distances)) - local))

    @cached_property
    def extent(self) -> Box:
        """A lower and an upper value for each cell, or NaN for a hole, which bracket its own minimisers.

        Some minimiser of the penalised problem lies within the range of these values over linked cells.
        """
        return self.points, self.points

    def admitted(self, slopes: Floats, *box: Floats) -> Floats:
        """Return the nearest slopes at which the conjugate is finite: those that the gradient can reach.

        If the lower and upper ends of a ``box`` are given, it may be taken to reach no further than there.
        """
        raise NotImplementedError

    def conjugate_gap(self, point: Floats, slopes: Floats) -> float:
        """Return ``F(point) + F*(slopes) - <slopes, point>``, for slopes that are ``admitted``."""
        raise NotImplementedError

    def flat_part(self, point: Floats, slopes: Floats) -> Projection:
        """Return the projection on the directions in which the loss is linear, or ``slopes`` too steep."""
        raise NotImplementedError

    def lower_bound(self, blocks: Sequence[Block], point: Floats, duals: Duals, wanted: float) -> DualPoint:
        """Return the feasible duals with the least gap at ``point``, of ``duals`` and repairs of them."""
        problem, box = ProxProblem(point, np.zeros((1,) * point.ndim), tuple(blocks)), self._box(blocks)
        # The dual's value is the same from any point, but far outside the box it is lost to rounding.
        inside, surplus = np.clip(point, *box), 0.0
        if not np.array_equal(inside, point):
            surplus = self.value(point) - self.value(inside)
            surplus += sum(block.penalty(point) - block.penalty(inside) for block in blocks)

        def rise_within_box(slopes: Floats) -> float:
            """Return the maximum of ``<slopes, U - inside>`` over all ``U`` within the box."""
            return dot(slopes, np.where(slopes > 0, box[1], box[0]) - inside)

        def measured(duals: Duals) -> DualPoint:
            """Return these feasible duals with their gap."""
            slopes = -problem.flow(duals)
            admitted = self.admitted(slopes, *box)
            loss_gap = self.conjugate_gap(inside, admitted) + rise_within_box(slopes - admitted)
            return DualPoint(duals, surplus + loss_gap + duality_slack(blocks, inside, duals))

        best, before = measured(problem.projected(duals)), np.inf
        while blocks and wanted < best.gap < before / 4:
            slopes, before = -problem.flow(best.duals), best.gap
            flat_part = self.flat_part(point, slopes)
            residual = flat_part(self.gradient(point) - slopes)
            if rise_within_box(-residual) > best.gap / 2:
                moved = _rerouted(problem, best.duals, residual, flat_part, wanted / best.gap / 10)
                best = min(best, measured(moved), key=lambda bound: bound.gap)
        # Far from the optimum, the minimum of the loss alone can be the better bound.
        if best.gap > wanted and not (unfused := measured(problem.zero_duals())).gap >= best.gap:
            return unfused
        return best

    def _box(self, blocks: Sequence[Block]) -> Box:
        """Return bounds on each cell, to which clipping ``U`` raises neither the loss nor a penalty."""
        (low, high), ndim = self.extent, len(self.shape)
        for block in blocks:
            if block.anchors is not None:
                anchors = block.anchors.reshape(-1, *[1] * (ndim - 1 - block.mode))
                low, high = np.fmin(low, anchors), np.fmax(high, anchors)
        linked = tuple({block.mode for block in blocks if block.anchors is None})
        margins = np.sum(self.margins) if ndim - 1 in linked else self.margins
        low = np.nan_to_num(np.fmin.reduce(low, axis=linked, keepdims=True)) - margins
        high = np.nan_to_num(np.fmax.reduce(high, axis=linked, keepdims=True)) + margins
        return np.broadcast_to(low, self.shape), np.broadcast_to(high, self.shape)

    def rounding(self, point: Floats) -> float:
        """Return the duality gap that rounding of the loss's value and of ``point`` can cause."""
        # No minimiser needs to lie far from the data, so a point that does cannot excuse its own gap.
        sizes = np.minimum(np.abs(point), np.nanmax(np.abs(self.extent)) + self.margins)
        level = abs(self.value(np.nan_to_num(self.points)))
        return ROUNDING * (level + length(self.gradient(point) * sizes) / 8)


def _rerouted(
    problem: ProxProblem, duals: Duals, residual: Floats, flat_part: Projection, reduction: float
) -> Duals:
    """Return ``duals`` plus flows that carry ``residual`` out of the directions in which the loss is flat.

    There a residual costs the duality gap its first power, and elsewhere only its square.
    """
    # Edges that are wide enough for the residual conduct alike, which keeps the system well conditioned.
    unit = float(np.abs(residual).max())
    faces = [
        face_curvature(block, dual, np.minimum(block.radii / unit, 10))
        for block, dual in zip(problem.blocks, duals, strict=True)
    ]
    system = System(ProxProblem(residual, problem.weights + ROUNDING, problem.blocks), faces)
    jacobi = system.jacobi()
    potentials = conjugate_gradients(
        lambda x: flat_part(system.apply(x)), -residual / unit, lambda x: flat_part(jacobi(x)),
        max(reduction, 1e-6), 300,
    )  # fmt: skip
    moved = (
        flow_along(face, block.differences(unit * potentials, linear=True)) + dual
        for block, face, dual in zip(problem.blocks, faces, duals, strict=True)
    )
    return problem.projected(tuple(moved))


def filled(points: Floats) -> Floats:
    """Return ``points`` with each hole set to the median of its feature over the distinct rows."""
    holes = np.isnan(points)
    if not holes.any():
        return points
    table = points[distinct_rows(points.reshape(len(points), -1))[0]].reshape(-1, points.shape[-1])
    unobserved = np.isnan(table).all(axis=0)
    overall = np.nanmedian(table) if unobserved.any() and not unobserved.all() else 0.0
    return np.where(holes, np.nanmedian(np.where(unobserved, overall, table), axis=0), points)
