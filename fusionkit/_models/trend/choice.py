"""Choose a trend's knots by the BIC of the fit without a penalty, and return that fit.

Penalised fits propose the knots. They have the true ones, or some near them, and many more: the penalty
shrinks each jump, and further knots make up for it.

References
----------
- After Zhang and Siegmund (2007). A modified Bayes information criterion with applications to the analysis of
  comparative genomic hybridization data.
"""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.regression import indicators
from fusionkit._fitting.scales import typical
from fusionkit._models.trend.domains import Domain, GraphDomain, Line
from fusionkit._models.trend.noise import NEGLIGIBLE, Expansion, local_variances, noise_size
from fusionkit._models.trend.problem import Trend, loss_in_basis, solve_trend
from fusionkit._models.trend.splines import KnotSearch, fit_spline, stepwise
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._selector import simplest_near_best


def chosen_trend(problem: Problem, term: DataLoss, weights: Floats, domain: Domain) -> Trend:
    """Return the fit without a penalty on knots that the data choose, with the gamma that proposed them.

    Gamma rises along a grid. On a graph, the knots of each fit are refitted, and the least BIC wins. Above
    order 0 they only bend a smooth surface, so if the BIC keeps any, AIC says how many. On a line, the fit of
    least AIC starts a stepwise search. It takes the errors as independent, and so errs towards many knots.
    """
    (block,), width, noise = problem.unit_blocks, term.shape[1], noise_size(term, domain)
    on_graph, points = isinstance(domain, GraphDomain), np.nan_to_num(term.points)
    # At the first gamma the penalty on a row is a little steeper than the loss of noise, so that no lone
    # outlier draws a robust fit to itself. The signs alternate along a row, since a softmax feels no common
    # shift.
    slopes = [term.gradient(points + side * noise * (-1) ** np.arange(width)) for side in (-2, 2)]
    pull = domain.unit * typical(abs(domain.matrix).sum(axis=0), 1.0) / 2**domain.order
    first = 3 * typical(np.abs(slopes).mean(axis=0), 1.0) / pull
    # Under a robust loss, a few outliers in a row must not make the roughest fit the best.
    reach = 4 * noise if term.traits.robust else np.inf
    trends: list[Trend] = []
    sizes, deviances = np.zeros((2, 0))
    for step in track(count(), "auto", "Choosing gamma"):
        trend = solve_trend(problem, first * 2 ** (step * (0.5 if on_graph else min(domain.order + 1.5, 4))))
        sizes = np.append(sizes, domain.n_pieces(trend.is_knot))
        if not step:
            dispersions, _, price = Expansion(term, weights, domain, trend.solution.centroids).noise(
                0.0, sizes[0]
            )
        fit = trend.solution
        if on_graph:
            held = block.with_radii(np.where(trend.is_knot, 0.0, np.inf))
            fit = solve_trend(replace(problem, unit_blocks=(held,)), 1.0).solution
        trends.append(trend._replace(solution=replace(fit, duals=())))
        loss = term.value(np.clip(fit.centroids[domain.nodes], points - reach, points + reach))
        deviances = np.append(deviances, 2 * loss / dispersions.mean() if fit.converged else np.nan)
        # The deviance only rises with gamma, and rounding that hides the gap only grows.
        is_past = (deviances[-1] > deviances + price * sizes).any() or np.isnan(deviances).sum() > 1
        if is_past or not trend.is_knot.any():
            break
    # A knot has a place and a coefficient in each column.
    by_bic, by_aic = (
        trends[simplest_near_best(deviances + each * sizes).best] for each in (price, 2 + 2 * width)
    )
    if isinstance(domain, Line):
        return _best_spline(problem, term, weights, domain, by_aic)
    return by_aic if domain.order and by_bic.is_knot.any() else by_bic


def _best_spline(problem: Problem, term: DataLoss, weights: Floats, line: Line, pilot: Trend) -> Trend:
    """Return the spline without a penalty, on the knots that a stepwise search finds from the ``pilot``'s."""
    order, shift, width, trend = line.order, 1 + line.order // 2, term.shape[1], pilot.solution.centroids
    model, picks = Expansion(term, weights, line, trend), indicators(line.nodes)
    masses = (observed := picks.T @ model.weights) + NEGLIGIBLE * model.weights.mean(axis=0)
    targets = trend - picks.T @ model.slopes / masses
    masses /= local_variances(targets, observed)
    n = int(np.count_nonzero(model.weights.any(axis=1)))
    # A knot takes two degrees of freedom, and one more is left to estimate the noise.
    most = max((n - order - 1) // 3, 0)

    def spline(knots: Ints | list[int], degree: int = order) -> Floats:
        """Return, at the nodes, the spline with these knots that fits the targets best."""
        basis, coefficients = fit_spline(line.grid, knots, degree, targets, masses)
        return basis @ coefficients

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
        curves = [
            *(spline(np.arange(1, size) * len(trend) // size, order + 2) for size in sizes),
            spline(knots),
        ]
        sizes = np.append(sizes + 1, 2 * len(knots)) + order + 1
        precisions = noise(curves[-1], sizes[-1])[0]
        aics = [np.sum(precisions * (targets - curve) ** 2) for curve in curves] + 2 * width * sizes
        aics[-1] -= math.log(n)
        if (best := simplest_near_best(aics).best) < len(curves) - 1:
            # A coefficient adds one variance to the error, so a knot must remove as much bias.
            search = KnotSearch(line.grid, order, curves[best], noise(curves[best], sizes[best])[0], width)
            even = np.linspace(
                shift, len(trend) - order - 1, min(4 * max(len(knots), 1), most) + 2, dtype=int
            )
            knots = stepwise(search.moved(np.unique(even)[1:-1].tolist()), lambda _: search, most)

    basis, coefficients = fit_spline(line.grid, knots, order, targets, masses)
    loss = loss_in_basis(term, picks @ basis)
    start = min(coefficients, loss.start(), key=loss.value)
    found = Problem(loss.linear_loss(start), (), None, problem.settings).solve(0.0)
    is_knot = np.isin(np.arange(len(pilot.is_knot)) + shift, knots)
    return Trend(pilot.gamma, found.moved_to(basis @ found.centroids), is_knot)
