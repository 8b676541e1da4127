"""Checks for the authors of losses."""

import copy
import pickle
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from fusionkit._api.verbs import cluster
from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against
from fusionkit._graphs.graph import Graph
from fusionkit._utils.data import Data
from fusionkit._utils.plugins import PluginError, blame, call, call_entrywise
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats, TableLike
from fusionkit.losses import BaseLoss, ByColumn, Loss
from fusionkit.losses._base import is_defined_with_value
from fusionkit.losses._names import LossLike, resolve_loss
from fusionkit.losses._probing import declares_link, measure_traits

__all__ = ["check_loss"]

_REACHES = (0.03, 0.3, 1.0, 3.0)  # in units of the data's spread
_N_CELLS = 12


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
    shape, refusal = (6, 3), None
    for values in (
        2 * rng.normal(size=shape),
        rng.poisson(3, shape),
        rng.gamma(3, size=shape),
        rng.permuted(np.indices(shape)[0] % 2, axis=0),
        rng.uniform(0.1, 0.9, shape),
    ):
        try:
            check_loss_against(loss, data := read_data(values))
        except PluginError:
            raise
        except ValueError as error:
            refusal = error
        else:
            if _is_bounded(loss, data.values):
                return data
    raise ValueError(f"{type(loss).__name__} accepts none of the built-in samples: pass X.") from refusal


def _is_bounded(loss: BaseLoss, values: Floats) -> bool:
    """False where a loss with no ``check_data`` falls without end, as Poisson's does on a negative count."""
    if not isinstance(loss, Loss):
        return True
    loss, x = calibrate_loss(copy.copy(loss), values), values.ravel()
    far = (call_entrywise(loss, "value", x, np.full(x.shape, u), allow_nan=True) for u in (-1e9, 1e9))
    return not any((each < -1e6).any() for each in far)


def _calibrated(loss: BaseLoss, values: Floats) -> BaseLoss:
    def state() -> object:
        try:
            return pickle.dumps(vars(loss))
        except (pickle.PicklingError, AttributeError, TypeError):
            return {name: id(value) for name, value in getattr(loss, "__dict__", {}).items()}

    before, calibrated = state(), calibrate_loss(loss, values)
    if state() != before:
        raise blame(loss, "calibrate", "changed the loss itself. It must return a changed copy.")
    return calibrated


class _Trial:
    """A calibrated loss on a sample, and points near the sample at which its value is finite."""

    def __init__(self, loss: BaseLoss, values: Floats, rng: np.random.Generator) -> None:
        self.loss, self.values, self.rng = loss, values, rng
        self.term: DataLoss = bind_loss(loss, values)
        self.seen = ~np.isnan(values)
        self.start = np.where(self.seen, self.term.points, np.nanmedian(self.term.points))
        self.spread = float(self.start.std()) or 1.0
        self.points = [self._point(reach) for reach in _REACHES]

    def run(self) -> None:
        if isinstance(self.loss, Loss):
            self.check_entrywise(self.loss)
        self.check_gradient()
        self.check_convexity()
        if isinstance(self.loss, Loss):
            self.check_smoothness(self.loss)
            self.check_link(self.loss)
        if self.term.traits.smooth:
            self.check_curvature()
        if self.term.traits.convex:
            if isinstance(self.loss, Loss):
                self.check_conjugate(self.loss)
            if isinstance(self.loss, Loss) or not self.term.traits.smooth:
                self.check_prox()
            self.check_fit()

    def _point(self, reach: float) -> Floats:
        step = reach * self.spread * self.rng.normal(size=self.start.shape)
        for _ in range(60):
            if np.isfinite(self.term.value(self.start + 1.01 * step)):
                return self.start + step
            step /= 2
        raise blame(self.loss, "value", "is infinite all round the data.")

    def _cells(self) -> list[tuple[int, ...]]:
        return [tuple(cell) for cell in self.rng.permutation(np.argwhere(self.seen))[:_N_CELLS]]

    def _along(self, point: Floats, cell: tuple[int, ...]) -> Callable[[float], float]:
        """The total loss as a function of a move of one cell."""
        unit = np.zeros(point.shape)
        unit[cell] = 1
        return lambda move: self.term.value(point + move * unit)

    def _where(self, point: Floats, cell: tuple[int, ...]) -> str:
        return f"at x={self.values[cell]:.6g}, u={point[cell]:.6g}"

    def check_entrywise(self, loss: Loss) -> None:
        x, u = self.values[self.seen], self.points[1][self.seen]
        for method in ("value", "gradient"):
            whole = call_entrywise(loss, method, x, u)
            part = call_entrywise(loss, method, x[::-2], u[::-2])
            if not np.allclose(part, whole[::-2], rtol=1e-9, atol=1e-9 * np.abs(whole).max()):
                raise blame(
                    loss,
                    method,
                    "gives an entry a result that depends on the other entries, or on earlier calls. "
                    "Set constants in calibrate, or derive from ArrayLoss.",
                )

    def check_gradient(self) -> None:
        for point in self.points:
            gradient, step = self.term.gradient(point), 1e-6 * self.spread
            slack = 1e-4 * np.abs(gradient).mean() + 1e-14 * abs(self.term.value(point)) / step
            for cell in self._cells():
                value = self._along(point, cell)
                # At a kink, anything between the two one-sided slopes is right.
                low, high = sorted([(value(0) - value(-step)) / step, (value(step) - value(0)) / step])
                if not low - slack <= gradient[cell] <= high + slack:
                    raise blame(
                        self.loss,
                        "gradient",
                        f"is {gradient[cell]:.6g} {self._where(point, cell)}, but the slope of value there "
                        f"is {(low + high) / 2:.6g}.",
                    )

    def check_convexity(self) -> None:
        if not self.term.traits.convex:
            return
        for first, second in combinations([self.start, *self.points], 2):
            for cell in self._cells():
                value, move = self._along(first, cell), second[cell] - first[cell]
                ends = value(0) + value(move)
                if 2 * value(move / 2) > ends + 1e-9 * (abs(ends) + abs(value(move) - value(0))):
                    fault = f"is taken to be True, but value is not convex {self._where(first, cell)}."
                    raise blame(self.loss, "convex", fault)

    def check_smoothness(self, loss: Loss) -> None:
        if loss.smooth and not measure_traits(loss, self.values[self.seen], self.start[self.seen]).smooth:
            raise blame(loss, "smooth", "is True, but the gradient jumps. Set it to False.")

    def check_link(self, loss: Loss) -> None:
        x = self.values[self.seen]
        best = call_entrywise(loss, "link", x) if declares_link(loss) else self.term.saturated[self.seen]
        x, best = x[np.isfinite(best)], best[np.isfinite(best)]
        least = call_entrywise(loss, "value", x, best)
        for move in self.spread * np.array([-0.1, -1e-3, 1e-3, 0.1]):
            if (call_entrywise(loss, "value", x, best + move) < least - 1e-9 * (1 + np.abs(least))).any():
                raise blame(loss, "link", "must give the u at which value(x, u) is least, and does not.")
        if declares_link(loss) and not np.allclose(call_entrywise(loss, "inverse_link", best), x, atol=1e-9):
            raise blame(loss, "inverse_link", "does not undo link.")

    def check_curvature(self) -> None:
        for point in self.points:
            entrywise = (self.values[self.seen],) if isinstance(self.loss, Loss) else ()
            curvature = self.term.curvature(point)
            if curvature is None or (entrywise and call(self.loss, "curvature", *entrywise * 2) is None):
                return
            step = 1e-3 * self.spread
            for cell in self._cells():
                value = self._along(point, cell)
                bend = (value(step) - 2 * value(0) + value(-step) - 1e-14 * abs(value(0))) / step**2
                if np.isfinite(bend) and curvature[cell] < 0.6 * bend:
                    raise blame(
                        self.loss,
                        "curvature",
                        f"is {curvature[cell]:.6g} {self._where(point, cell)}, below the second derivative "
                        f"of value, {bend:.6g}.",
                    )

    def check_conjugate(self, loss: Loss) -> None:
        """The supremum is reached where the gradient is ``s``. The slope of a chord tries a kink too."""
        x = self.values[self.seen]
        if (
            not is_defined_with_value(loss, "conjugate")
            or call(loss, "conjugate", x, np.zeros_like(x)) is None
        ):
            return
        points = [point[self.seen] for point in (self.start, *self.points)]
        for u in points:
            s, value = (call_entrywise(loss, method, x, u) for method in ("gradient", "value"))
            for slope, is_reached in ((s, True), (s / 2, False)):
                given = call_entrywise(loss, "conjugate", x, slope)
                least = np.max([slope * v - call_entrywise(loss, "value", x, v) for v in points], axis=0)
                slack = 1e-8 * np.mean(np.abs(s * u) + np.abs(value)) + 1e-8 * np.abs(least)
                wrong = (given < least - slack) | (is_reached & (given > least + slack))
                if wrong.any():
                    at = int(np.argmax(wrong))
                    raise blame(
                        loss,
                        "conjugate",
                        f"is {given[at]:.6g} at x={x[at]:.6g}, s={slope[at]:.6g}, but the largest "
                        f"s * u - value(x, u) is {'' if is_reached else 'at least '}{least[at]:.6g}.",
                    )

    def check_prox(self) -> None:
        for target in self.points[1:]:
            stiffness = (np.abs(self.term.gradient(target)).mean() or 1.0) / self.spread
            weights = stiffness * 10 ** self.rng.uniform(-1, 1, target.shape)
            found = self.term.prox(target, weights)
            for cell in self._cells():
                value, away = self._along(found, cell), found[cell] - target[cell]

                def total(
                    move: float,
                    value: Callable[[float], float] = value,
                    away: float = away,
                    h: float = weights[cell],
                ) -> float:
                    return min(value(move) + h * (away + move) ** 2 / 2, 1e300)

                search = minimize_scalar(total, bounds=(-self.spread, self.spread), method="bounded")
                if total(0) - search.fun > 1e-7 * stiffness * self.spread**2 + 1e-12 * abs(search.fun):
                    fault = f"misses the minimiser by {abs(search.x):.3g} {self._where(found, cell)}."
                    raise blame(self.loss, "prox", fault)

    def check_fit(self) -> None:
        n = len(self.values)
        chain = Graph(n, [(i, i + 1) for i in range(n - 1)])
        gamma = float(np.abs(self.term.gradient(self.points[2])).mean()) / 2

        def objective(flat: Floats) -> float:
            U = flat.reshape(self.values.shape)
            return min(self.term.value(U) + gamma * np.linalg.norm(np.diff(U, axis=0), axis=1).sum(), 1e300)

        fit = cluster(self.values, gamma=gamma, graph=chain, loss=self.loss, progress=False)
        found = np.nan_to_num(fit.centroids).ravel()
        starts = (found, self.start.ravel())
        least = min(minimize(objective, start, options={"maxiter": 30}).fun for start in starts)
        if objective(found) - least > 1e-4 * max(abs(least), gamma * self.spread):
            fault = (
                f"and value led a fit to the objective {objective(found):.6g}, but {least:.6g} is possible."
            )
            raise blame(self.loss, "gradient", fault)
