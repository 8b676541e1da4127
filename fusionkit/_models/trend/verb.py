"""The function ``trend_filter``."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.preparation import calibrate_loss, check_loss_against, location_columns
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import ROUNDING
from fusionkit._models.trend.choice import chosen_trend
from fusionkit._models.trend.domains import Domain, GraphDomain, Line, read_positions
from fusionkit._models.trend.problem import solve_trend, trend_problem
from fusionkit._models.trend.result import TrendFit
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._spec.options import GraphLike, read_gamma, read_graph
from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn, warn_not_converged
from fusionkit._utils.types import TableLike
from fusionkit._utils.validation import check_integer, read_weights
from fusionkit.losses import Absolute, ByColumn, FromNorm, Huber, Quantile, Squared
from fusionkit.losses._names import LossLike

_HIGHEST_ORDER = 20
_LARGEST_SPREAD = 1e140


def trend_filter(
    y: TableLike,
    order: int = 1,
    *,
    x: ArrayLike | None = None,
    graph: GraphLike | None = None,
    gamma: float | None = None,
    loss: LossLike = "squared",
    sample_weight: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> TrendFit:
    """Fit a piecewise polynomial trend, whose knots the data choose.

    With ``gamma`` given, the trend ``U`` minimises::

        sum_i a_i loss(y_i, u_i) + gamma * sum_e ||(D U)_e||_2

    where ``D`` takes differences of order ``order + 1``. Along ``x`` they are divided, so that each is the
    jump in the trend's derivative of that order. On a graph with weighted differences ``W B`` and Laplacian
    ``L = B' W B``, ``D`` is ``W B``, ``L``, ``W B L``, ``L L`` and so on.

    The penalty shrinks the jump at each knot. So by default that fit only proposes knots. They are chosen by
    the BIC of the fit without a penalty, and it is this unshrunk fit that is returned. A smooth curve, which
    has no true knots, gets as many as predict it best.

    Parameters
    ----------
    y : array-like of shape (n,) or (n, p)
        NaN is missing, and the trend fills it. Columns share their knots, so give them like units.
    order : int
        The degree of the pieces: 0 for steps, 1 for lines, 2 for parabolas.
    x : array-like of shape (n,), optional
        The position of each row, in any order and with any ties. Dates and durations count in days.
        By default the rows lie at 0, 1, 2 and so on.
    graph : Graph or square matrix of weights, optional
        In place of ``x``, with a node for each row.
    gamma : float, optional
        From 0 to ``inf``, at which there is no knot. By default the knots are chosen and refitted.
    loss : str, loss or statsmodels family or norm
        As in :func:`cluster`. A robust loss takes its default scale from the contrasts of neighbouring rows.
    sample_weight : array-like of shape (n,), optional
        The weights ``a``; 1 by default. A row of weight zero is missing.
    tol : float
        The relative duality gap at which to stop.
    max_iter : int, optional
        The most iterations at one gamma.

    Returns
    -------
    TrendFit

    References
    ----------
    - After Kim, Koh, Boyd and Gorinevsky (2009). l1 trend filtering.
    - Tibshirani (2014). Adaptive piecewise polynomial estimation via trend filtering.
    - Wang, Sharpnack, Smola and Tibshirani (2016). Trend filtering on graphs.

    Examples
    --------
    >>> import fusionkit as fk
    >>> fit = fk.trend_filter([0, 1, 2, 3, None, 1, 0], x=range(2000, 2007), gamma=1e-3)
    >>> fit.knots.tolist(), fit.fitted.round(2).tolist()
    ([2003], [0.0, 1.0, 2.0, 3.0, 2.0, 1.0, 0.0])
    """
    if np.ndim(order):
        raise TypeError("The second argument is the order. Pass the positions by name: trend_filter(y, x=x).")
    settings = Settings(tol=tol, max_iter=max_iter)
    order = check_integer("order", order, low=0, high=_HIGHEST_ORDER)
    gamma = None if gamma is None else read_gamma(gamma)
    data = read_data(y, name="y")
    if data.shape[0] == 1 and data.shape[1] > order + 1:
        warn("y has one row, so its trend is y itself. A series runs down a column: pass y.T.")
    if x is not None and graph is not None:
        raise ValueError("Give x or graph, not both: each says which rows are neighbours.")
    weights = np.ones(n := len(data.values))
    if sample_weight is not None:
        weights = read_weights("sample_weight", sample_weight, n, allow_zero=True, index=data.pandas_index())
    seen = replace(data, values=np.where(weights[:, None] > 0, data.values, np.nan))
    weights = np.where(weights > 0, weights, 1.0)
    _check_spread(seen)
    domain: Domain
    if graph is None:
        positions, labels = read_positions(x, data)
        domain = Line(seen, positions, order)
    else:
        positions = None
        labels = data.names[0] if data.is_pandas else np.arange(n)
        domain = GraphDomain(seen, read_graph(graph, n), order)
    loss = check_loss_against(loss, seen)
    if loss.robust and not isinstance(loss, ByColumn) and location_columns(loss, seen.values).all():
        # About its median a series spreads as far as its trend does, which would leave nothing an outlier.
        loss = calibrate_loss(loss, domain.contrasts(seen.values))
    else:
        loss = calibrate_loss(loss, seen.values, None if sample_weight is None else weights)
    # A loss of the residual alone is the same on centred data, where an offset costs no digits.
    origin = np.nanmedian(seen.values, axis=0) * (
        type(loss) in (Squared, Huber, Absolute, Quantile, FromNorm)
    )
    centred = seen.values - origin
    problem = trend_problem(centred, weights, loss, domain, settings)
    term = bind_loss(loss, centred, weights)
    n_differences = domain.matrix.shape[0]
    if gamma is not None or not n_differences:
        trend = solve_trend(problem, np.inf if gamma is None else gamma)
    else:
        trend = chosen_trend(problem, term, weights, domain)
    strength, found, is_knot = trend
    if not found.converged:
        warn_not_converged(
            f"The solver stopped short of tol={tol:g}: the duality gap is {found.gap:.3g} for an "
            f"objective of {found.objective:.6g}, and the knots may be wrong. "
            + _cause(found, problem, strength, domain)
        )
    centroids = domain.at_rows(found.centroids) + origin
    return TrendFit(
        order, float(strength), loss, float(found.objective), float(found.gap), bool(found.converged),
        int(found.n_iter), data, centroids, term.fitted(centroids), positions, labels,
        domain.knots(is_knot[:n_differences]), gamma is None,
    )  # fmt: skip


def _cause(found: Solution, problem: Problem, gamma: float, domain: Domain) -> str:
    """Return why a solve has not converged, and what to do about it."""
    settings, (block,) = problem.settings, problem.unit_blocks
    if found.n_iter == settings.max_iter:
        return "Raise max_iter or tol."
    with np.errstate(over="ignore", invalid="ignore"):
        rounding = ROUNDING * gamma * block.radii.sum() * np.abs(found.centroids).max()
    if domain.order == 0 or not rounding > settings.tol * abs(found.objective):
        return "Its steps no longer gain. Raise tol, and check a loss of your own with fk.testing.check_loss."
    steps = np.diff(domain.grid) if isinstance(domain, Line) else np.ones(1)
    if (closeness := steps.min() / steps.mean()) < 0.5:
        return (
            f"Some values of x are only {closeness:.1g} of the mean step apart, and differences of order "
            f"{domain.order + 1} between them outrun double precision. Round x, or lower the order or gamma."
        )
    return "Long pieces of a high order outrun double precision: lower the order or gamma."


def _check_spread(data: Data) -> None:
    """Raise an error if the data varies so much or so little that its squares overflow or vanish."""
    spread = np.fmax.reduce(np.fmax.reduce(data.values) / 2 - np.fmin.reduce(data.values) / 2)
    if spread > _LARGEST_SPREAD or 0 < spread < 1 / _LARGEST_SPREAD:
        raise ValueError(
            f"y varies by {spread:.0e} about its middle, so its squares are out of range. Rescale it, or "
            "use NaN if a huge value stands for a missing one."
        )
