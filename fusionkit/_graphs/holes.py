"""Give rows with holes a place: the expected value of each hole given the rest of its row, plus noise.

The model is probabilistic PCA, fitted by variational EM, which finds its rank (Ilin and Raiko 2010).
Expected values alone would lie on lines and planes that pass for clusters, so each gets normal noise
(stochastic regression imputation; Little and Rubin 2002).
"""

import numpy as np

from fusionkit._graphs.space import distinct_rows
from fusionkit._utils.types import Floats, Ints, Mask

# These bound the work. The model is fitted to an even sample of the rows.
_MOST_FACTORS, _MOST_ROWS, _MOST_ROUNDS = 20, 2000, 200
_TOL = 1e-4  # of the noise's variance
_LEAST_SHARE = 0.05  # a factor is dropped once the data explains less of its loadings' variance
#: A row with more observed cells is scattered by their noise, so its holes need ever less.
_FEW_CELLS = 10


def completed(points: Floats) -> Floats:
    """Return ``points`` with every hole filled. Order, repeats, signs, shifts and the unit have no say."""
    if not np.isnan(points).any():
        return points
    first_row, site_of = distinct_rows(points)
    rows = points[first_row]
    seen = ~np.isnan(rows)
    # A few wild cells would dictate the model, so it sees little beyond each column's outer percentiles.
    last = seen.sum(axis=0) - 1
    tail = np.minimum(1 + last // 100, last // 4)
    low, high = np.nan_to_num(np.take_along_axis(np.sort(rows, axis=0), np.array([tail, last - tail]), 0))
    reach, guesses = high / 2 - low / 2, np.tile(low / 2 + high / 2, (len(rows), 1))
    if len(varies := np.flatnonzero(reach)):
        cells = np.nan_to_num(np.clip(rows - guesses, -3 * reach, 3 * reach) / reach.max())
        signs = np.where(np.linalg.norm(cells, axis=1) @ cells < -1e-9, -1, 1)
        cells *= signs
        row_order, column_order = _orders(cells[:, varies], seen[:, varies])
        block = np.ix_(row_order, varies[column_order])
        guesses[block] += reach.max() * signs[block[1]] * _drawn(cells[block], 1.0 * seen[block])
    return np.where(seen, rows, guesses)[site_of]


def _orders(cells: Floats, seen: Mask) -> tuple[Ints, Ints]:
    """Return orders of the rows and columns that depend on their values alone, in which to deal the noise."""
    sizes = np.exp(cells) * seen
    columns = np.sqrt(sizes.mean(axis=1)) @ sizes / len(sizes)
    return np.argsort((sizes @ columns).round(9), kind="stable"), np.argsort(columns.round(9), kind="stable")


def _drawn(cells: Floats, seen: Floats) -> Floats:
    """Return the expected value of every cell, plus noise. ``cells`` has 0 in its holes."""
    step = 1 + len(cells) // _MOST_ROWS
    means, loadings, moments, noise = _factor_model(cells[::step], seen[::step])
    blocks = zip(np.array_split((cells - means) * seen, step), np.array_split(seen, step), strict=True)
    scores = np.vstack([_posterior(*block, loadings, moments, noise)[0] for block in blocks])
    variances = noise * _FEW_CELLS / np.maximum(seen.sum(axis=1, keepdims=True), _FEW_CELLS)
    return np.random.default_rng(0).normal(means + scores @ loadings.T, np.sqrt(variances))


def _factor_model(cells: Floats, seen: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Return the columns' means, their loadings with their second moments, and the variance of the noise."""
    counts = np.maximum(seen.sum(axis=0), 1)
    means = cells.sum(axis=0) / counts
    rest, fitted = (cells - means) * seen, np.zeros_like(cells)
    total = np.sum(rest**2) / seen.sum() or 1.0
    rank = max(min(_MOST_FACTORS, min(cells.shape) - 1), 1)
    scores = np.linalg.svd(rest, full_matrices=False)[0][:, :rank]
    loadings = rest.T @ scores / np.sqrt(len(cells) * seen.mean())
    moments, noise = loadings[:, :, None] * loadings[:, None], total / 10
    prior = np.mean(loadings**2, axis=0) + 1e-9 * total
    for _ in range(_MOST_ROUNDS):
        scores, score_moments = _posterior(rest, seen, loadings, moments, noise)
        loadings, moments = _posterior(rest.T, seen.T, scores, score_moments, noise, prior)
        previous, fitted = fitted, scores @ loadings.T
        # The expected sum of squared residuals, simplified by the equations that the loadings solve.
        squares = np.vdot(rest, rest - fitted) + noise * np.sum(1 - moments.diagonal(0, 1, 2) / prior)
        noise = max(squares / seen.sum(), 1e-6 * total)
        means = np.sum((cells - fitted) * seen, axis=0) / counts
        rest = (cells - means) * seen
        # EM is much faster if the factors are turned to be uncorrelated (Luttinen and Ilin 2010).
        root = np.linalg.cholesky(score_moments.mean(axis=0))
        prior, axes = np.linalg.eigh(root.T @ moments.mean(axis=0) @ root)
        is_kept = np.mean((loadings @ root @ axes) ** 2, axis=0) > _LEAST_SHARE * prior
        is_kept[-1] = True
        turn, prior = root @ axes[:, is_kept], prior[is_kept]
        loadings, moments = loadings @ turn, turn.T @ moments @ turn
        if np.mean((fitted - previous) ** 2) < _TOL * noise:
            break
    return means, loadings, moments, noise


def _posterior(
    rest: Floats, seen: Floats, design: Floats, moments: Floats, noise: float, prior: Floats | float = 1.0
) -> tuple[Floats, Floats]:
    """Return the mean and second moments of each row's coefficients on an uncertain ``design``."""
    precisions = np.tensordot(seen, moments, 1) / noise + np.eye(design.shape[1]) / prior
    covariances = np.linalg.inv(precisions)
    means = np.einsum("ijk,ik->ij", covariances, rest @ design / noise)
    return means, covariances + means[:, :, None] * means[:, None]
