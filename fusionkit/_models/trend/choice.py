"""Choose a trend's knots by the BIC of the fit without a penalty, and return that fit.

Penalised fits propose the knots. They have the true ones, or some near them, and many more: the penalty
shrinks each jump, and further knots make up for it.

References
----------
- After Zhang and Siegmund (2007). A modified Bayes information criterion with applications to the analysis of
  comparative genomic hybridization data.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from fusionkit._fitting.binding import ColumnwiseLoss, CoupledLoss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.regression import indicators
from fusionkit._fitting.scales import typical
from fusionkit._models.trend.domains import Domain, GraphDomain, Line
from fusionkit._models.trend.problem import Trend, loss_in_basis, solve_trend
from fusionkit._models.trend.splines import KnotSearch, fit_spline, stepwise
from fusionkit._spec.information import bic
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses import Multinomial
from fusionkit.selection._selector import simplest_near_best

#: The weight that ties a hole to the penalised fit, and the least variance, as shares of the usual ones.
_NEGLIGIBLE = 1e-12


def _noise_size(term: DataLoss, domain: Domain) -> float:
    """Return the median size of those contrasts between neighbouring rows that are not zero."""
    return typical(np.abs(domain.contrasts(term.points)), 1.0)


class Expansion:
    """A loss about a trend on the nodes: ``slopes * change + weights * change^2 / 2`` in each cell."""

    def __init__(self, term: DataLoss, row_weights: Floats, domain: Domain, trend: Floats) -> None:
        self._domain, self._spread = domain, term.spread
        noise = _noise_size(term, domain)
        self.slopes, self.weights = _expansion(term, trend[domain.nodes], row_weights, noise)

    def noise(self, changes: Floats | float, n_parameters: float) -> tuple[Floats, Floats, float]:
        """Return each column's dispersion and long-run variance, and the BIC's price of one knot.

        They come from the residuals after ``changes`` to the rows' trend. The long-run variance is the
        dispersion, raised as autoregressive errors raise that of a mean. A knot has a coefficient in each
        column and a place, which costs more where the columns' errors are correlated.
        """
        scores = self.slopes + self.weights * changes
        counts = np.count_nonzero(self.weights, axis=0)
        squares = np.maximum(np.sum(scores**2, axis=0), np.finfo(float).tiny)
        scores = scores / np.sqrt(squares)
        dispersions = squares / self.weights.sum(axis=0) * counts / np.maximum(counts - n_parameters, 1)
        dispersions = np.maximum(dispersions, _NEGLIGIBLE * self._spread**2 * self.weights.mean(axis=0))
        lags = np.maximum(self._domain.serial_correlations(np.where(self.weights > 0, scores, np.nan)), 0.0)
        price = bic(0.0, len(counts) + max(np.linalg.norm(scores, 2) ** 2, 1.0), counts.max())
        return dispersions, dispersions * (1 + lags) / (1 - lags), price


def _expansion(term: DataLoss, cells: Floats, row_weights: Floats, noise: float) -> tuple[Floats, Floats]:
    """Return the slopes and the curvature of the loss at ``cells``.

    That of a robust loss is the same down each column: the mean rise of its slope over ``noise`` either way.
    """
    if isinstance(term, ColumnwiseLoss):
        both = np.empty((2, *term.shape))
        for part, columns, share in term.parts:
            both[..., columns] = share * np.array(_expansion(part, cells[:, columns], row_weights, noise))
        return both[0], both[1]
    # At a kink, the side on which rounding has left the fit must not decide the slope.
    near = noise * _NEGLIGIBLE**0.5
    slopes = (term.gradient(cells - near) + term.gradient(cells + near)) / 2
    weights = term.curvature(cells)
    if weights is None or term.traits.robust or not term.traits.smooth:
        shares = ~np.isnan(term.points) * row_weights[:, None]
        rises = np.maximum(term.gradient(cells + noise) - term.gradient(cells - noise), 0.0).sum(axis=0)
        # A loss that is flat about every cell leaves the knots nothing to gain, whatever the weights are.
        return slopes, shares * np.where(rises > 0, rises / (2 * noise) / shares.sum(axis=0), 1.0)
    if isinstance(term, CoupledLoss) and isinstance(term.loss, Multinomial):
        # A softmax leaves each row's level free, so the knots must not be asked to follow that of the fit.
        targets = cells - slopes / np.where(weights > 0, weights, np.inf)
        return slopes + weights * np.average(targets, 1, weights.sum(axis=0), keepdims=True), weights
    # The chord to a cell's own minimiser keeps the expansion from promising more than the cell can gain.
    distances = cells - term.saturated
    return slopes, np.maximum(weights, slopes / np.where(np.abs(distances) > near, distances, np.inf))


def _penalised_trends(problem: Problem, term: DataLoss, domain: Domain, ratio: float) -> Iterator[Trend]:
    """Yield the fits at gammas that rise by ``ratio``, until no knot is left or rounding hides the gap.

    At the first, the differences about a row pull a little harder than the noise does. No lone outlier can
    then draw a robust fit to itself.
    """
    # The signs of the noise alternate along a row, since a softmax feels no common shift.
    noise = _noise_size(term, domain) * (-1) ** np.arange(term.shape[1])
    slopes = [np.abs(term.gradient(np.nan_to_num(term.points) + side * noise)) for side in (-2, 2)]
    pull = domain.unit * typical(abs(domain.matrix).sum(axis=0), 1.0) / 2**domain.order
    gamma = 3 * typical(np.mean(slopes, axis=0), 1.0) / pull
    n_failed = 0
    for _ in track(count(), "auto", "Choosing gamma"):
        yield (trend := solve_trend(problem, gamma))
        gamma = gamma * ratio
        n_failed = n_failed + (not trend.solution.converged)
        if not trend.is_knot.any() or n_failed > 1:
            return


def refit_on_graph(problem: Problem, term: DataLoss, weights: Floats, graph: GraphDomain) -> Trend:
    """Return the fit without a penalty, on the knots of one of the penalised fits, that has the least BIC.

    Above order 0, knots only serve to bend a smooth surface. If the BIC keeps any, AIC says how many.
    """
    (block,) = problem.unit_blocks
    trends = list(_penalised_trends(problem, term, graph, 2**0.5))
    sizes = np.array([graph.n_pieces(trend.is_knot) for trend in trends])
    model = Expansion(term, weights, graph, trends[0].solution.centroids)
    dispersions, _, price = model.noise(0.0, sizes[0])
    held = (block.with_radii(np.where(trend.is_knot, 0.0, np.inf)) for trend in trends)
    refits = [solve_trend(replace(problem, unit_blocks=(each,)), 1.0).solution for each in held]
    deviances = (
        np.array([2 * fit.objective if fit.converged else np.inf for fit in refits]) / dispersions.mean()
    )
    best = simplest_near_best(deviances + price * sizes).best
    if graph.order and trends[best].is_knot.any():
        best = simplest_near_best(deviances + 2 * (term.shape[1] + 1) * sizes).best
    return trends[best]._replace(solution=refits[best])


def _best_predictor(problem: Problem, term: DataLoss, weights: Floats, line: Line) -> Trend:
    """Return the penalised fit with the least AIC, in which each knot is one degree of freedom.

    Errors are taken to be independent here, so that the fit has too many knots and not too few.
    """
    trends: list[Trend] = []
    scores = []
    ratio = 2 ** min(line.order + 1.5, 4)
    points = np.nan_to_num(term.points)
    # Under a robust loss, a few outliers in a row must not make the roughest fit the best.
    reach = 4 * _noise_size(term, line) if term.traits.robust else np.inf
    for trend in _penalised_trends(problem, term, line, ratio):
        fitted = trend.solution.centroids
        n_knots = int(trend.is_knot.sum())
        if not trends:
            dispersion = Expansion(term, weights, line, fitted).noise(0.0, n_knots)[0].mean()
        deviance = 2 * term.value(np.clip(fitted[line.nodes], points - reach, points + reach)) / dispersion
        trends.append(trend._replace(solution=replace(trend.solution, duals=())))
        scores.append(deviance + (1 + term.shape[1]) * n_knots if trend.solution.converged else math.inf)
        if deviance > min(scores):  # and it only rises with gamma
            break
    return trends[simplest_near_best(scores).best]


def refit_on_line(problem: Problem, term: DataLoss, weights: Floats, line: Line) -> Trend:
    """Return the spline without a penalty on the knots that a stepwise search finds."""
    pilot = _best_predictor(problem, term, weights, line)
    order = line.order
    shift = 1 + line.order // 2
    trend = pilot.solution.centroids
    model = Expansion(term, weights, line, trend)
    picks = indicators(line.nodes)
    masses = picks.T @ model.weights + _NEGLIGIBLE * model.weights.mean(axis=0)
    targets = trend - picks.T @ model.slopes / masses

    n = int(np.count_nonzero(model.weights.any(axis=1)))
    # A knot takes two degrees of freedom, and one more is left to estimate the noise.
    most = max((n - order - 1) // 3, 0)
    width = term.shape[1]

    def spline(knots: Ints | list[int], degree: int = order) -> Floats:
        """Return, at the nodes, the spline with these knots that fits the targets best."""
        return operator.matmul(*fit_spline(line.grid, knots, degree, targets, masses))

    def noise(fitted: Floats, n_parameters: int) -> tuple[Floats, float]:
        """Return the targets' precisions and the BIC's price of a knot, from the residuals of ``fitted``."""
        _, variances, price = model.noise((fitted - trend)[line.nodes], n_parameters)
        return masses / variances, price

    def by_bic(knots: list[int]) -> KnotSearch:
        """Return the search that lowers the modified BIC, with the noise that these knots leave."""
        precisions, price = noise(spline(knots), order + 1 + 2 * len(knots))
        # The modified BIC adds the choice of a place within a piece. That is a bound on a likelihood ratio,
        # and the variances are estimates, so it is turned into one on an F statistic.
        freedom = max(n - order - 1 - len(knots), 1) * width
        price = freedom * math.expm1((price + math.log(n / (len(knots) + 1))) / freedom)
        return KnotSearch(line.grid, order, targets, precisions, price)

    # A change that is missed passes for noise and stays hidden, so each piece starts with a spare knot.
    knots = (np.flatnonzero(pilot.is_knot) + shift).tolist()
    knots = stepwise(KnotSearch(line.grid, order, targets, masses, 0.0).added(knots), by_bic, most)

    # A smooth curve has no true knots, and the BIC leaves it too few. It shows itself by a spline of a higher
    # degree with even knots that fits clearly better. The knots then follow that spline, and not the noise.
    sizes = np.unique(np.geomspace(1, 2 * len(knots) + 4, 12).astype(int))
    if (knots or order) and 2 * (sizes[-1] + order + 2) < len(trend):
        precisions = noise(rough := spline(knots), n_parameters := order + 1 + 2 * len(knots))[0]
        curves = [spline(np.arange(1, size) * len(trend) // size, order + 2) for size in sizes]
        deviances = [np.sum(precisions * (targets - curve) ** 2) for curve in [*curves, rough]]
        aics = deviances + 2 * width * np.r_[sizes + order + 2, n_parameters]
        aics[-1] -= math.log(n)
        if (best := simplest_near_best(aics).best) < len(curves):
            precisions = noise(curves[best], sizes[best] + order + 2)[0]
            # A coefficient adds one variance to the error, so a knot must remove as much bias.
            search = KnotSearch(line.grid, order, curves[best], precisions, width)
            even = np.unique(
                np.linspace(shift, len(trend) - order - 1, min(4 * max(len(knots), 1), most) + 2).astype(int)
            )
            knots = stepwise(search.moved(even[1:-1].tolist()), lambda _: search, most)

    basis, coefficients = fit_spline(line.grid, knots, order, targets, masses)
    loss = loss_in_basis(term, picks @ basis)
    start = min(coefficients, loss.start(), key=loss.value)
    found = Problem(loss.linear_loss(start), (), None, problem.settings).solve(0.0)
    is_knot = np.isin(np.arange(len(pilot.is_knot)) + shift, knots)
    return Trend(pilot.gamma, found.moved_to(basis @ found.centroids), is_knot)
