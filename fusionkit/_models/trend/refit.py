"""Choose a trend's knots by the BIC of the fit without a penalty, and return that fit.

The search starts from the penalised fit that predicts best. That has the true knots, or some near them, and
many more: the penalty shrinks each jump, and further knots make up for it.

References
----------
- After Zhang and Siegmund (2007). A modified Bayes information criterion with applications to the analysis of
  comparative genomic hybridization data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._fitting.binding import ColumnwiseLoss, CoupledLoss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.problem import Problem
from fusionkit._models.trend.domains import Domain, GraphDomain, Line
from fusionkit._models.trend.problem import find_knots, loss_in_basis, solve_trend
from fusionkit._models.trend.splines import KnotSearch, spline_basis
from fusionkit._prox.linalg.solvers import factor
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Mask
from fusionkit.losses import Multinomial

#: The weight that ties a hole to the penalised fit, and the least variance, as shares of the usual ones.
_NEGLIGIBLE = 1e-12


class QuadraticLoss(NamedTuple):
    """The expansion of a loss about a fit: ``slopes * change + weights * change^2 / 2`` in each cell."""

    slopes: Floats
    weights: Floats
    #: For each column, a variance that cannot be told from zero.
    least_variances: Floats

    @classmethod
    def about(
        cls, term: DataLoss, row_weights: Floats | None, trend: Floats, domain: Domain
    ) -> "QuadraticLoss":
        """Return the expansion of ``term`` about a trend on the nodes."""
        row_weights = np.ones(term.shape[0]) if row_weights is None else row_weights
        slopes, weights = _expansion(term, trend[domain.nodes], row_weights, domain.noise_size(term.points))
        return cls(slopes, weights, _NEGLIGIBLE * term.spread**2 * weights.mean(axis=0))

    def noise(self, changes: Floats | float, n_parameters: float, domain: Domain) -> tuple[Floats, float]:
        """Return each column's variance and the BIC's price of a knot, from the residuals after ``changes``.

        A variance is the dispersion, raised as autoregressive errors raise that of a mean. A knot has a
        coefficient in each column and a place, which costs more where the columns' errors are correlated.
        """
        scores, counts = self.slopes + self.weights * changes, np.count_nonzero(self.weights, axis=0)
        squares = np.maximum(np.sum(scores**2, axis=0), np.finfo(float).tiny)
        scores = scores / np.sqrt(squares)
        dispersions = squares / self.weights.sum(axis=0) * counts / np.maximum(counts - n_parameters, 1)
        correlations = np.maximum(domain.serial_correlations(np.where(self.weights > 0, scores, np.nan)), 0.0)
        variances = np.maximum(dispersions * (1 + correlations) / (1 - correlations), self.least_variances)
        return variances, (len(counts) + max(np.linalg.norm(scores, 2) ** 2, 1.0)) * math.log(counts.max())


def _expansion(term: DataLoss, cells: Floats, row_weights: Floats, noise: float) -> tuple[Floats, Floats]:
    """Return the slopes and the curvature at ``cells``. A robust loss has one for each column."""
    if isinstance(term, ColumnwiseLoss):
        both = np.empty((2, *term.shape))
        for part, columns, share in term.parts:
            both[..., columns] = share * np.array(_expansion(part, cells[:, columns], row_weights, noise))
        return both[0], both[1]
    # At a kink, the side on which rounding has left the fit must not decide the slope.
    near = noise * _NEGLIGIBLE**0.5
    slopes, weights = (term.gradient(cells - near) + term.gradient(cells + near)) / 2, term.curvature(cells)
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


def refit_on_line(
    term: DataLoss, model: QuadraticLoss, line: Line, trend: Floats, is_knot: Mask, settings: Settings
) -> tuple[Solution, Mask]:
    """Return the spline that a stepwise search finds from the penalised ``trend``, and its knots."""
    order, shift = line.order, 1 + line.order // 2
    picks = sparse.eye_array(len(trend), format="csr")[line.nodes]
    masses = picks.T @ model.weights + _NEGLIGIBLE * model.weights.mean(axis=0)
    targets = trend - picks.T @ model.slopes / masses
    # A change that is missed passes for noise and stays hidden, so each piece starts with a spare knot.
    knots = KnotSearch(line.grid, order, targets, masses, 0.0).added(
        (np.flatnonzero(is_knot) + shift).tolist()
    )
    n, counts = int(np.count_nonzero(model.weights.any(axis=1))), []
    # A knot takes two degrees of freedom, and one more is left to estimate the noise.
    most = max((n - order - 1) // 3, 0)
    while True:
        basis = spline_basis(line.grid, knots, order)
        coefficients = _least_squares(basis, targets, masses)
        if len(knots) in counts:
            break
        counts.append(len(knots))
        changes = (basis @ coefficients - trend)[line.nodes]
        variances, price = model.noise(changes, order + 1 + 2 * len(knots), line)
        # The modified BIC adds the choice of a place within a piece. That is a bound on a likelihood ratio,
        # and the variances are estimates, so it is turned into one on an F statistic.
        freedom = max(n - order - 1 - len(knots), 1) * masses.shape[1]
        price = freedom * math.expm1((price + math.log(n / (len(knots) + 1))) / freedom)
        search = KnotSearch(line.grid, order, targets, masses / variances, price)
        knots = search.moved(search.dropped(search.added(search.dropped(knots, most)), most))
    middle = np.nanmedian(term.points, axis=0)
    loss = loss_in_basis(term, picks @ basis, middle)
    start = min(coefficients - middle, loss.start(), key=loss.value)
    found = Problem(loss.linear_loss(start), (), None, settings).solve_convex(0.0)
    is_knot = np.isin(np.arange(len(is_knot)) + shift, knots)
    return replace(found, cluster_centroids=basis @ found.centroids + middle), is_knot


def _least_squares(basis: sparse.csr_array, targets: Floats, masses: Floats) -> Floats:
    """Return the coefficients of each column's weighted fit."""
    grams = (sparse.csc_array(basis.T @ sparse.diags_array(column) @ basis) for column in masses.T)
    sums = (masses * targets).T @ basis
    return np.column_stack([factor(gram)(column) for gram, column in zip(grams, sums, strict=True)])


def refit_on_graph(
    model: QuadraticLoss, graph: GraphDomain, is_knot: Mask, problem: Problem, gamma: float
) -> tuple[Solution, Mask, float]:
    """Return the best refit of the knots at ``gamma`` or at a larger one, with those knots and that gamma."""
    (block,), fits = problem.unit_blocks, []
    variances, price = model.noise(0.0, graph.n_pieces(is_knot), graph)
    while True:
        held = replace(problem, unit_blocks=(block.with_radii(np.where(is_knot, 0.0, np.inf)),))
        refit = solve_trend(held, 1.0)
        bic = 2 * refit.objective / variances.mean() + price * graph.n_pieces(is_knot)
        fits.append((not refit.converged, bic, -gamma, refit, is_knot))
        if not is_knot.any():
            break
        gamma *= 2**0.5
        is_knot = find_knots(problem, gamma, solve_trend(problem, gamma))
    _, _, negated, refit, is_knot = min(fits)
    return refit, is_knot, -negated
