"""Checks for the authors of losses."""

import copy
import pickle
from itertools import combinations, pairwise

import numpy as np
from scipy.optimize import minimize

from fusionkit._api.verbs import cluster
from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import filled
from fusionkit._fitting.newton import HALVINGS
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against
from fusionkit._fitting.scales import ROUNDING, SHORT_STEP
from fusionkit._graphs.graph import Graph
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import PluginError, blame, call, call_entrywise
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, Mask, TableLike
from fusionkit.losses import BaseLoss, ByColumn, Loss
from fusionkit.losses._base import is_defined_with_value
from fusionkit.losses._names import LossLike, resolve_loss
from fusionkit.losses._probing import declares_link, entry_minimisers, measure_traits

__all__ = ["check_loss"]

#: In units of the data's spread: how far from the data the loss is tried, and the moves of a direct search.
_REACHES = (0.03, 0.3, 1.0, 3.0)
_MOVES = np.outer([-1, 1], np.geomspace(1e-3, 1, 4)).ravel()
_MOST_CELLS = 20
#: The share of a value that is put down to rounding in the loss's own formulas.
_SLACK = 1e-9


def check_loss(loss: LossLike, X: TableLike | None = None, *, random_state: int = 0) -> None:
    """Check a loss against oracles that use nothing but its ``value``.

    The gradient is compared with finite differences, ``prox`` and ``link`` with a direct search, and a
    small fit with SciPy's general minimiser. Declared traits, the order of magnitude of ``curvature``,
    ``conjugate``, ``inverse_link`` and the purity of ``calibrate`` are checked too.

    Parameters
    ----------
    loss : str or loss
        Anything that ``loss=`` accepts, but for ``ByColumn``: check its views one by one.
    X : array-like of shape (n, p), optional
        A small sample of data in the loss's domain. By default the first that ``check_data`` accepts
        of: real numbers, counts, positive numbers, zeros and ones, and proportions.
    random_state : int, default 0
        Seeds the sample and the points at which the loss is tried.

    Raises
    ------
    AssertionError
        At the first fault. The message names the class and the method.

    Examples
    --------
    >>> import fusionkit as fk
    >>> class Doubled(fk.Loss):
    ...     def value(self, x, u):
    ...         return (x - u) ** 2
    ...     def gradient(self, x, u):
    ...         return u - x
    >>> check_loss(Doubled())  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: Doubled.gradient (from ...) is ... but the slope of value there is ...
    >>> check_loss(fk.losses.Huber())
    """
    loss, rng = resolve_loss(loss), np.random.default_rng(random_state)
    if isinstance(loss, ByColumn):
        raise TypeError("check_loss takes one loss at a time: check each view of a ByColumn on its own.")
    try:
        data = _sample(loss, rng) if X is None else read_data(X)
        check_loss_against(loss, data)
        loss = _calibrated(loss, data.values)
        with np.errstate(all="ignore"):
            _Trial(loss, data.values, rng).run()
    except PluginError as error:
        raise AssertionError(str(error)) from error


def _sample(loss: BaseLoss, rng: np.random.Generator) -> Data:
    """Return the first kind of random data that the loss accepts, and on which it is bounded below."""
    shape, refusal = (6, 3), None
    for values in (
        2 * rng.normal(size=shape),
        rng.poisson(3, shape),
        rng.gamma(3, size=shape),
        rng.permuted(np.indices(shape)[0] % 2, axis=0),
        rng.beta(3, 3, shape),
    ):
        try:
            check_loss_against(loss, data := read_data(values))
        except PluginError:
            raise
        except ValueError as error:
            refusal = error
            continue
        if not isinstance(loss, Loss):
            return data
        # A loss with no check_data may fall without end, as Poisson's does on a negative count.
        calibrated, x = calibrate_loss(copy.copy(loss), data.values), data.values.ravel()
        far = np.repeat([-1e9, 1e9], x.size)
        if not (call_entrywise(calibrated, "value", np.tile(x, 2), far, allow_nan=True) < -1e6).any():
            return data
    raise ValueError(f"{type(loss).__name__} accepts none of the built-in samples: pass X.") from refusal


def _calibrated(loss: BaseLoss, values: Floats) -> BaseLoss:
    """Return the loss as calibrated on ``values``, and raise an error if that changed the loss itself."""

    def state() -> object:
        """Return a record of the loss's attributes that differs if they change."""
        try:
            return pickle.dumps(vars(loss))
        except (pickle.PicklingError, AttributeError, TypeError):
            return {name: id(value) for name, value in vars(loss).items()}

    before, calibrated = state(), calibrate_loss(loss, values)
    if state() != before:
        raise blame(loss, "calibrate", "changed the loss itself. It must return a changed copy.")
    return calibrated


class _Trial:
    """A calibrated loss on a sample, and points near it. Each check raises an error at the first fault."""

    def __init__(self, loss: BaseLoss, values: Floats, rng: np.random.Generator) -> None:
        """Bind ``loss`` to ``values``, and draw the cells and the points at which it is checked."""
        self.loss, self.values, self.rng, self.total = loss, values, rng, bind_loss(loss, values)
        #: The flat positions of the observed cells that are tried, and their data.
        self.cells = rng.permutation(np.flatnonzero(~np.isnan(values)))[:_MOST_CELLS]
        self.x, self.start = values.take(self.cells), filled(self.total.points)
        self.spread = float(self.start.std()) or 1.0
        self.points = [self._point(reach) for reach in _REACHES]

    def run(self) -> None:
        """Make every check that applies to the loss."""
        loss, total = self.loss, self.total
        if isinstance(loss, Loss):
            self.check_entries_are_independent(loss)
        self.check_gradient()
        if total.convex:
            self.check_convexity()
        if isinstance(loss, Loss):
            if loss.smooth and not measure_traits(loss, self.x, self.start.take(self.cells)).smooth:
                raise blame(loss, "smooth", "is True, but the gradient jumps. Set it to False.")
            self.check_link(loss)
        if total.smooth and (
            not isinstance(loss, Loss) or call(loss, "curvature", self.x, self.x) is not None
        ):
            self.check_curvature()
        if total.convex:
            if isinstance(loss, Loss):
                self.check_conjugate(loss)
            if isinstance(loss, Loss) or not total.smooth:
                self.check_prox()
            self.check_fit()

    def _point(self, reach: float) -> Floats:
        """Return a random point with a finite loss, up to about ``reach`` spreads from the data."""
        step = reach * self.spread * self.rng.normal(size=self.start.shape)
        for share in HALVINGS:
            if np.isfinite(self.total.value(self.start + 1.01 * share * step)):
                return self.start + share * step
        raise blame(self.loss, "value", "is infinite all round the data.")

    def _rises(self, point: Floats, moves: Floats | float) -> Floats:
        """Return the change of the total loss when each of the tried cells, alone, makes its move."""
        steps = np.zeros((len(self.cells), point.size))
        steps[np.arange(len(steps)), self.cells] = moves
        levels = [self.total.value(point + step.reshape(point.shape)) for step in steps]
        return np.subtract(levels, self.total.value(point))

    def _refuse(self, is_wrong: Mask, method: str, fault: str, *figures: Floats) -> None:
        """Raise an error for the first tried cell that is wrong.

        ``fault`` is filled with its x and figures.
        """
        if is_wrong.any():
            at = np.argmax(is_wrong)
            raise blame(
                self.loss,
                method,
                fault.format(*(f"{each[at]:.6g}" for each in figures), x=f"{self.x[at]:.6g}"),
            )

    def check_entries_are_independent(self, loss: Loss) -> None:
        """Check that ``value`` and ``gradient`` give an entry the same result among fewer others."""
        u = self.points[1].take(self.cells)
        for method in ("value", "gradient"):
            whole, part = (call_entrywise(loss, method, self.x[::step], u[::step]) for step in (1, -2))
            if not np.allclose(part, whole[::-2], _SLACK, _SLACK * np.abs(whole).max()):
                raise blame(
                    loss,
                    method,
                    "gives an entry a result that depends on the other entries, or on earlier calls. "
                    "Set constants in calibrate, or derive from ArrayLoss.",
                )

    def check_gradient(self) -> None:
        """Check that the gradient lies between the two one-sided slopes of ``value``, as it may at a kink."""
        for point in self.points:
            gradient, step = self.total.gradient(point).take(self.cells), SHORT_STEP * self.spread
            slack = 1e-4 * np.abs(gradient).mean() + 4 * ROUNDING * abs(self.total.value(point)) / step
            low, high = np.sort([self._rises(point, move) / move for move in (-step, step)], axis=0)
            self._refuse(
                (gradient < low - slack) | (gradient > high + slack), "gradient",
                "is {} at x={x}, u={}, but the slope of value there is {}.",
                gradient, point.take(self.cells), (low + high) / 2,
            )  # fmt: skip

    def check_convexity(self) -> None:
        """Check that ``value`` lies below its chords."""
        for first, second in combinations([self.start, *self.points], 2):
            moves = (second - first).take(self.cells)
            whole, half = self._rises(first, moves), self._rises(first, moves / 2)
            self._refuse(
                2 * half > whole + _SLACK * (abs(self.total.value(first)) + np.abs(whole)), "convex",
                "is taken to be True, but value is not convex at x={x}, u={}.", first.take(self.cells),
            )  # fmt: skip

    def check_link(self, loss: Loss) -> None:
        """Check that ``link`` gives the minimiser of each entry, and that ``inverse_link`` undoes it."""
        best = entry_minimisers(loss, self.x)
        x, best = self.x[np.isfinite(best)], best[np.isfinite(best)]
        least = call_entrywise(loss, "value", x, best)
        for move in self.spread * _MOVES:
            if (call_entrywise(loss, "value", x, best + move) < least - _SLACK * (1 + np.abs(least))).any():
                raise blame(loss, "link", "must give the u at which value(x, u) is least, and does not.")
        if declares_link(loss) and not np.allclose(call_entrywise(loss, "inverse_link", best), x):
            raise blame(loss, "inverse_link", "does not undo link.")

    def check_curvature(self) -> None:
        """Check that ``curvature``, if there is one, is not far below the second differences of ``value``."""
        for point in self.points:
            if (curvature := self.total.curvature(point)) is not None:
                step, rounding = 1e-3 * self.spread, 4 * ROUNDING * abs(self.total.value(point))
                bends = (self._rises(point, step) + self._rises(point, -step) - rounding) / step**2
                self._refuse(
                    np.isfinite(bends) & (curvature.take(self.cells) < 0.6 * bends), "curvature",
                    "is {} at x={x}, u={}, below the second derivative of value, {}.",
                    curvature.take(self.cells), point.take(self.cells), bends,
                )  # fmt: skip

    def check_conjugate(self, loss: Loss) -> None:
        """Check that any ``conjugate`` is the supremum, which is reached where the gradient is ``s``."""
        x, points = self.x, [point.take(self.cells) for point in (self.start, *self.points)]
        if not is_defined_with_value(loss, "conjugate") or call(loss, "conjugate", x, 0 * x) is None:
            return
        for u in points:
            gradient, value = (call_entrywise(loss, method, x, u) for method in ("gradient", "value"))
            for s in (gradient, gradient / 2):  # the second tries the inside of a kink
                given = call_entrywise(loss, "conjugate", x, s)
                least = np.max([s * v - call_entrywise(loss, "value", x, v) for v in points], axis=0)
                slack = 10 * _SLACK * (np.mean(np.abs(s * u) + np.abs(value)) + np.abs(least))
                self._refuse(
                    (given < least - slack) | ((s is gradient) & (given > least + slack)), "conjugate",
                    "is {} at x={x}, s={}, but the largest s * u - value(x, u) that was found is {}.",
                    given, s, least,
                )  # fmt: skip

    def check_prox(self) -> None:
        """Check that no move of one cell improves on the result of ``prox``."""
        for target in self.points[1:]:
            stiffness = (np.abs(self.total.gradient(target)).mean() or 1.0) / self.spread
            weights = stiffness * 10 ** self.rng.uniform(-1, 1, target.shape)
            found = self.total.prox(target, weights)
            slack = _SLACK * (100 * stiffness * self.spread**2 + abs(self.total.value(found)))
            for move in self.spread * _MOVES:
                change = self._rises(found, move) + (weights * move * (found - target + move / 2)).take(
                    self.cells
                )
                self._refuse(
                    change < -slack, "prox", "misses the minimiser at x={x}, u={}.", found.take(self.cells)
                )

    def check_fit(self) -> None:
        """Check that SciPy's general minimiser cannot improve on a fit with the rows on a chain."""
        chain = Graph(len(self.values), list(pairwise(range(len(self.values)))))
        gamma = float(np.abs(self.total.gradient(self.points[2])).mean()) / 2

        def objective(flat: Floats) -> float:
            """Return the penalised objective of the flattened centroids, capped so as to be finite."""
            U = flat.reshape(self.values.shape)
            return min(self.total.value(U) + gamma * np.linalg.norm(np.diff(U, axis=0), axis=1).sum(), 1e300)

        fit = cluster(self.values, gamma=gamma, graph=chain, loss=self.loss, progress=False)
        found = np.nan_to_num(fit.centroids).ravel()
        least = min(minimize(objective, x, options={"maxiter": 30}).fun for x in (found, self.start.ravel()))
        if objective(found) - least > 1e-4 * max(abs(least), gamma * self.spread):
            fault = (
                f"and value led a fit to the objective {objective(found):.6g}, but {least:.6g} is possible."
            )
            raise blame(self.loss, "gradient", fault)
