"""Find the gamma that predicts best. A criterion on the fitted rows would reward a spike at each outlier."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.scales import typical
from fusionkit._models.trend.domains import Domain
from fusionkit._models.trend.problem import find_knots, solve_trend, trend_problem
from fusionkit._prox.settings import Settings
from fusionkit._utils.data import Data
from fusionkit._utils.reporting import progress_bar
from fusionkit._utils.types import Floats
from fusionkit.losses import BaseLoss

_N_FOLDS = 5
#: Folds are left untried once this many cells have been held out.
_ENOUGH_CELLS = 20_000
_LEAST_GAMMA, _MOST_GAMMA = 1e-6, 1e18  # in first guesses


class GammaScore(NamedTuple):
    """The folds' fits at one gamma."""

    gamma: float
    held_out_loss: float
    #: Of all possible knots, in the fold that has most.
    knot_share: float
    converged: bool


def cross_validate(
    data: Data, weights: Floats | None, loss: BaseLoss, domain: Domain, settings: Settings
) -> float:
    """Return the gamma of a grid with the least held-out loss, among those whose fits can be certified."""
    values, folds = data.values, domain.folds(_N_FOLDS)
    if folds.max() < 0 or not domain.matrix.shape[0]:
        return math.inf
    n_tried = min(folds.max() + 1, math.ceil(_N_FOLDS * _ENOUGH_CELLS / np.count_nonzero(~np.isnan(values))))
    held_out = bind_loss(loss, np.where(((folds >= 0) & (folds < n_tried))[:, None], values, np.nan), weights)
    rests = [replace(data, values=np.where((folds == k)[:, None], np.nan, values)) for k in range(n_tried)]
    domains = [domain.of(rest) for rest in rests]
    problems = [
        trend_problem(r.values, weights, loss, d, settings) for r, d in zip(rests, domains, strict=True)
    ]

    def score(gamma: float) -> GammaScore:
        advance()
        predictions, share, converged = np.zeros(values.shape), 0.0, True
        for fold, (problem, middle) in enumerate(problems):
            found = solve_trend(problem, scaled := gamma * (1 - 1 / _N_FOLDS))  # the same penalty per row
            predictions[folds == fold] = domains[fold].at_rows(found.centroids)[folds == fold] + middle
            share, converged = (
                max(share, find_knots(problem, scaled, found).mean()),
                converged and found.converged,
            )
        with np.errstate(over="ignore"):
            return GammaScore(gamma, held_out.value(predictions), share, converged)

    # The first guess is where a difference pulls as hard as the noise does.
    term = bind_loss(loss, values, weights)
    # Its signs alternate, since a softmax feels no common shift.
    noise, points = (
        domain.noise_size(term.points) * (-1) ** np.arange(values.shape[1]),
        np.nan_to_num(term.points),
    )
    slopes = sum(np.abs(term.gradient(points + side * noise)) for side in (-2, 2)) / 2
    first = typical(np.asarray(slopes), 1.0) / typical(problems[0][0].unit_blocks[0].radii, 1.0)
    with progress_bar("auto", "Choosing gamma", unit="gamma") as advance:
        path = _scan(score, first, 2.0 ** min(domain.order + 1.5, 4))
    return min(path, key=lambda each: (not each.converged, each.held_out_loss)).gamma


def _scan(score: Callable[[float], GammaScore], first: float, factor: float) -> list[GammaScore]:
    """Return scores by falling gamma, from no knot to so many that more are of no use."""
    path = [score(first)]
    while path[0].knot_share and path[0].gamma < _MOST_GAMMA * first:
        path.insert(0, score(path[0].gamma * factor))
        if not (path[0].converged or path[1].converged):  # the duals have outgrown the precision
            break
    while (last := path[-1]).knot_share < 0.9 and last.gamma > _LEAST_GAMMA * first:
        # With fewer knots, a cycle too quick for them could still lower the loss.
        least = min((each.held_out_loss for each in path[:-1]), default=math.inf)
        if last.knot_share > 0.3 and last.held_out_loss >= least:
            break
        path.append(score(last.gamma / factor))
    return path
