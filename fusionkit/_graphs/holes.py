"""Give rows with missing or imprecise cells a place: what the rest of the row predicts for those cells.

The model is probabilistic PCA, fitted by variational EM, which finds its rank (Ilin and Raiko 2010).
Expected values alone would lie on lines and planes that pass for clusters, so each gets normal noise
(stochastic regression imputation; Little and Rubin 2002). A hole is a cell whose error has infinite variance.
"""

import numpy as np

from fusionkit._graphs.embedding import WIDE
from fusionkit._graphs.space import on_distinct_rows
from fusionkit._graphs.weights import median
from fusionkit._utils.types import Floats, Ints

# These bound the work. The model is fitted to an even sample of the rows.
_MOST_FACTORS, _MOST_ROWS, _MOST_ROUNDS = 20, 2000, 200
#: The fit ends once a round's mean squared change to the holes is below this share of the noise's variance.
_TOL = 1e-3
_LEAST_SHARE = 0.05  # a factor is dropped once the data explains less of its loadings' variance
#: A row with more observed cells is scattered by their noise, so its holes need ever less.
_FEW_CELLS = 10
_MOST_DONORS, _GIBBS_ROUNDS = 250, 4


def completed(rows: Floats, variances: Floats | float = 0.0) -> Floats:
    """Return ``rows`` with every hole filled by a draw given the rest of its row.

    A cell whose error has one of the ``variances``, v, moves the share ``v / (v + s)`` of the way to its
    draw, where s is the variance that the model leaves unexplained. The order, repeats, signs, shifts and the
    unit of the data do not affect the draws.
    """
    if np.any(variances):
        return on_distinct_rows(lambda both: _filled(*np.hsplit(both, 2)), np.c_[rows, variances])
    return on_distinct_rows(_filled, rows) if np.isnan(rows).any() else rows


def unrounded(rows: Floats) -> Floats:
    """Return ``rows`` with each coarsely rounded column jittered uniformly within its rounding intervals.

    Otherwise the rows lie in stripes that pass for clusters. A column counts as coarsely rounded if it has
    four or more evenly spaced values, while another column has over twice as many, at under half the step,
    and spreads so far that such a step is no real gap.
    """
    if rows.shape[1] > WIDE:
        return rows
    steps, counts, spreads, is_even = np.zeros((4, rows.shape[1]))
    for place, column in enumerate(np.asarray(rows).T):
        if len(gaps := np.diff(values := np.unique(column[~np.isnan(column)]))) > 2:
            steps[place], counts[place] = median(gaps), len(values)
            spreads[place] = values[3 * len(values) // 4] - values[len(values) // 4]
            is_even[place] = 2 * gaps.min() > steps[place]
    is_finer = (counts > 2 * counts[:, None]) & (2 * steps < steps[:, None]) & (spreads > steps[:, None] / 2)
    if not (steps := steps * is_even * is_finer.any(axis=1)).any():
        return rows
    # A row's draw depends on its values alone, so that copies stay equal and order does not matter.
    sizes = np.nansum((rows - np.fmin.reduce(rows)) / steps.max(), axis=1).round(9)
    ranks = np.unique(sizes, return_inverse=True)[1]
    return rows + steps * np.random.default_rng(0).uniform(-0.5, 0.5, rows.shape)[ranks]


def _filled(rows: Floats, variances: Floats | float = 0.0) -> Floats:
    """Return the distinct ``rows``, changed in place: each hole is filled by a draw from a factor model.

    An observed cell moves part of the way to its draw if its error has a variance in ``variances``.
    """
    seen = ~np.isnan(rows)
    # A few wild cells would dictate the model, so it sees little beyond each column's outer percentiles.
    last = seen.sum(axis=0) - 1
    tail = np.minimum(1 + last // 100, last // 4)
    low, high = np.nan_to_num(np.take_along_axis(np.sort(rows, axis=0), np.array([tail, last - tail]), 0))
    middle, reach = low / 2 + high / 2, high / 2 - low / 2
    varies, unit = np.flatnonzero(reach), reach.max()
    np.copyto(rows, middle, where=~seen)
    if not unit:
        return rows
    cells = np.clip(rows - middle, -3 * reach, 3 * reach) / unit
    # The noise is drawn in an order, and with signs, that depend on the values alone.
    signs = np.where(np.linalg.norm(cells, axis=1) @ cells < -1e-9, -1, 1)
    cells *= signs
    by_row, by_column = _order_by_values((np.exp(cells) * seen)[:, varies])
    block = np.ix_(by_row, columns := varies[by_column])
    cells = cells[block]
    moves, shares = _drawn(cells, np.where(seen, variances / unit / unit, np.inf)[block])
    moves *= unit * signs[columns]
    moves += middle[columns] - rows[block]
    moves *= 1 - shares
    rows[block] += moves
    return rows


def _order_by_values(sizes: Floats) -> list[Ints]:
    """Return an order of the rows and one of the columns of ``sizes``, which depend on the values alone."""
    of_columns = np.sqrt(sizes.mean(axis=1)) @ sizes / len(sizes)
    return [np.argsort(key.round(9), kind="stable") for key in (sizes @ of_columns, of_columns)]


def _drawn(cells: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return a draw of each cell from a factor model, and the weight from 0 to 1 of its observed value.

    The two results overwrite ``cells`` and their errors' ``variances``, which are infinite for holes.
    """
    step = 1 + len(cells) // _MOST_ROWS
    means, loadings, moments, noise = _factor_model(cells[::step], variances[::step])
    shares = np.divide(noise, noise + variances, out=variances)
    cells -= means
    blocks = zip(np.array_split(cells, step), np.array_split(shares, step), strict=True)
    scores = np.vstack([_posterior(*block, loadings, moments, noise)[0] for block in blocks])
    if len(few := np.flatnonzero(np.sum(shares > 0, axis=1) < min(_FEW_CELLS, cells.shape[1]))):
        scores[few] = _near_donors(scores, few, cells[few], shares[few], loadings, moments, noise)
    np.random.default_rng(0).standard_normal(out=cells)
    cells *= np.sqrt(noise * _FEW_CELLS / np.maximum(shares.sum(axis=1, keepdims=True), _FEW_CELLS))
    cells += scores @ loadings.T + means
    return cells, shares


def _near_donors(
    scores: Floats, few: Ints, rows: Floats, shares: Floats, loadings: Floats, moments: Floats, noise: float
) -> Floats:
    """Return new factor scores for the ``rows`` at the positions ``few``, each near those of a donor row.

    Where a row has few cells, a normal prior puts it between the groups. So the prior is a kernel density
    estimate of the ``scores``. A donor is drawn from it given the row's cells, in a few rounds of Gibbs
    sampling, since the donors have holes too.
    """
    random, scores, step = np.random.default_rng(0), scores.copy(), 1 + len(scores) // _MOST_DONORS
    # The kernel's variance. Its standard deviation is half the spacing of the donors.
    width = (len(scores[::step]) ** (-1 / scores.shape[1]) / 2) ** 2
    means, second = _posterior(rows, shares, loadings, moments, noise, width)
    covariances = second - means[:, :, None] * means[:, None]
    for _ in range(_GIBBS_ROUNDS):
        donors = scores[::step] / width
        squares = (donors[:, :, None] * donors[:, None]).reshape(len(donors), -1).T
        for part in np.array_split(np.arange(len(few)), 1 + len(few) // _MOST_ROWS):
            logs = (covariances[part] - width * np.eye(donors.shape[1])).reshape(len(part), -1) @ squares / 2
            logs += means[part] @ donors.T + random.gumbel(size=logs.shape)
            logs[few[part, None] == np.arange(0, len(scores), step)] = -np.inf
            drawn = donors[logs.argmax(axis=1)]
            scores[few[part]] = means[part] + np.einsum("ijk,ik->ij", covariances[part], drawn)
    return scores[few]


def _factor_model(cells: Floats, variances: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Return the columns' means, their loadings with their second moments, and the variance of the noise."""
    shares = 1.0 * np.isfinite(variances)
    n_seen, fitted = shares.sum(), np.zeros_like(cells)
    means = cells.sum(axis=0) / np.maximum(shares.sum(axis=0), 1)
    rest = (cells - means) * shares
    total = np.sum(rest**2) / n_seen or 1.0
    loadings = np.random.default_rng(0).normal(
        size=(cells.shape[1], np.clip(min(cells.shape) - 1, 1, _MOST_FACTORS))
    )
    for _ in range(4):  # a few power steps come near enough to the principal components for a start
        loadings = rest.T @ np.linalg.qr(rest @ loadings)[0]
    loadings /= np.sqrt(len(cells) * shares.mean())
    moments, noise = loadings[:, :, None] * loadings[:, None], total / 10
    prior = np.mean(loadings**2, axis=0) + 1e-9 * total
    for _ in range(_MOST_ROUNDS):
        rest, shares = cells - means, noise / (noise + variances)
        scores, score_moments = _posterior(rest, shares, loadings, moments, noise)
        loadings, moments = _posterior(rest.T, shares.T, scores, score_moments, noise, prior)
        previous, fitted = fitted, scores @ loadings.T
        # The expected sum of squared residuals, simplified by the equations that the loadings solve.
        squares = np.vdot(rest * shares, rest - fitted) + noise * np.sum(
            1 - moments.diagonal(0, 1, 2) / prior
        )
        noise = max(squares / n_seen, 1e-6 * total)
        means = np.sum((cells - fitted) * shares, axis=0) / np.maximum(shares.sum(axis=0), 1)
        # EM is much faster if the factors are turned to be uncorrelated (Luttinen and Ilin 2010).
        root = np.linalg.cholesky(score_moments.mean(axis=0))
        prior, axes = np.linalg.eigh(root.T @ moments.mean(axis=0) @ root)
        is_kept = np.mean((loadings @ root @ axes) ** 2, axis=0) > _LEAST_SHARE * prior
        is_kept[-1] = True
        turn, prior = root @ axes[:, is_kept], prior[is_kept]
        loadings, moments = loadings @ turn, turn.T @ moments @ turn
        if np.mean(((1 - shares) * (fitted - previous)) ** 2) < _TOL * noise:
            break
    return means, loadings, moments, noise


def _posterior(
    rows: Floats, shares: Floats, design: Floats, moments: Floats, noise: float, prior: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """Return the posterior mean and second moments of each row's regression on an uncertain ``design``.

    A cell's variance is ``noise`` over its entry of ``shares``, and a coefficient's is ``prior``.
    """
    precisions = np.tensordot(shares, moments, 1) / noise + np.eye(design.shape[1]) / prior
    covariances = np.linalg.inv(precisions)
    means = np.einsum("ijk,ik->ij", covariances, (rows * shares) @ design / noise)
    return means, covariances + means[:, :, None] * means[:, None]
