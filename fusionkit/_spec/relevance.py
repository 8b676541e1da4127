"""How much of each feature's variance lies between clusters, estimated before any fit.

A feature that carries clusters is alike in rows that are neighbours. The neighbours are found
without the feature itself, or it would vouch for itself, and noise would look relevant.
"""

import math
from typing import NamedTuple

import numpy as np

from fusionkit._utils.types import Floats, Ints, Mask

_MOST_ROWS = 500
_FOLDS = 8
_ROUNDS = 6
_ROBUST_REACH = 3.0  # in median absolute deviations
FALSE_ALARMS = 0.05
_SKEW = 1.15  # Moran's I has a longer right tail than the normal


class Relevance(NamedTuple):
    #: Per feature: about 0 for noise, and 1 for a feature that is constant within clusters.
    shares: Floats
    #: The share that no noise feature is likely to reach.
    noise_level: float


def measure_relevance(points: Floats, mode: int, *, robust: bool) -> Relevance:
    """The relevance of each slice of the last mode to the clusters of ``mode``. NaN is missing."""
    table = np.moveaxis(points, mode, 0).reshape(points.shape[mode], -1, points.shape[-1])
    if len(table) < 4:
        return Relevance(np.zeros(points.shape[-1]), 1.0)
    if len(table) > _MOST_ROWS:
        table = table[_spread_rows(table)]
    scores = _standard_scores(table, robust)
    critical = math.sqrt(2 * math.log(points.shape[-1] / FALSE_ALARMS))
    alone = has_valley(table, critical)
    shares = np.maximum(_best_correlations(scores), alone)
    for _ in range(_ROUNDS):
        shares, error = _neighbour_correlations(scores, np.maximum(shares, 0) ** 2)
        shares = np.where(alone, np.maximum(shares, _split_shares(scores)), shares)
    # Among many features some pair is correlated by chance, and each of the two vouches for the other.
    by_chance = -math.expm1(-2 * math.log(len(shares) ** 2 / FALSE_ALARMS) / scores[..., 0].size)
    level = _SKEW * critical * error
    return Relevance(shares, level if shares.max() > by_chance else max(level, by_chance))


def _spread_rows(table: Floats) -> Ints:
    """A sample of the rows that does not depend on their order."""
    sizes = np.square(_standard_scores(table, robust=False)).sum(axis=(1, 2))
    return np.argsort(sizes)[np.linspace(0, len(table) - 1, _MOST_ROWS).astype(int)]


def _standard_scores(table: Floats, robust: bool) -> Floats:
    """Centred over the rows, with a unit sum of squares per feature and zero in the holes."""
    seen = ~np.isnan(table)
    table = table - np.nanmedian(np.where(seen.any(axis=0), table, 0.0), axis=0)
    if robust:
        sizes = np.abs(table).reshape(-1, table.shape[-1])
        sizes = np.where((sizes > 0).any(axis=0), np.where(sizes > 0, sizes, np.nan), 1.0)
        reach = _ROBUST_REACH * np.nanmedian(sizes, axis=0)
        table = np.clip(table, -reach, reach)
    table = np.where(seen, table, 0.0)
    table = table / np.maximum(np.abs(table).max(axis=(0, 1)), np.finfo(float).tiny)
    table = seen * (table - table.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    norms = np.sqrt(np.square(table).sum(axis=(0, 1)))
    return table / np.where(norms > 0, norms, 1.0)


def _best_correlations(scores: Floats) -> Floats:
    """A first guess: how far each feature's strongest correlations exceed those of most features."""
    columns = scores.reshape(-1, scores.shape[-1])
    n_features = columns.shape[1]
    strongest, count = np.empty(n_features), min(4, n_features)
    for start in range(0, n_features, 256):
        squares = np.square(columns[:, start : start + 256].T @ columns)
        squares[np.arange(len(squares)), start + np.arange(len(squares))] = 0
        strongest[start : start + 256] = np.partition(squares, -count, axis=1)[:, -count:].mean(axis=1)
    return np.maximum(strongest - np.quantile(strongest, 0.5 if n_features > 20 else 0.0), 1e-3 * strongest)


def _neighbour_correlations(scores: Floats, weights: Floats) -> tuple[Floats, float]:
    """Moran's I of each feature on the neighbours that the other folds give, and its error for noise."""
    n, width, n_features = scores.shape
    order = np.argsort(-weights, kind="stable")
    folds = [order[first::_FOLDS] for first in range(min(_FOLDS, n_features))]
    weights = weights + 1e-6 * (weights.max() or 1.0)
    distances = [_squared_distances((scores[..., at] * np.sqrt(weights[at])).reshape(n, -1)) for at in folds]
    total, count = np.sum(distances, axis=0), max(2, round(math.sqrt(n)))
    shares, errors = np.empty(n_features), []
    for fold, of_fold in zip(folds, distances, strict=True):
        others = total - of_fold
        slack = 1e-9 * total.mean()  # tied rows all count, so that the order of the rows does not
        np.fill_diagonal(others, np.inf)
        near = others <= np.partition(others, count - 1, axis=1)[:, count - 1, None] + slack
        near = near / near.sum(axis=1, keepdims=True)
        part = scores[..., fold]
        shares[fold] = (part * (near @ part.reshape(n, -1)).reshape(part.shape)).sum(axis=(0, 1))
        errors.append(np.linalg.norm(near + near.T) / n / math.sqrt(2 * width))
    return shares + scores.any(axis=(0, 1)) / (n - 1), float(np.median(errors))


def _squared_distances(rows: Floats) -> Floats:
    norms = np.square(rows).sum(axis=1)
    return norms[:, None] + norms - 2 * rows @ rows.T


def has_valley(table: Floats, critical: float) -> Mask:
    """The features whose own values thin out between two dense stretches, and so need no witness."""
    found = np.zeros(table.shape[-1], bool)
    for feature in range(len(found) if table.shape[1] == 1 else 0):
        values = np.sort(table[~np.isnan(table[:, 0, feature]), 0, feature])
        run = max(4, len(values) // 8)
        spans = values[run:] - values[:-run]
        if len(spans) > 2 and spans.min() > 0:  # ties make valleys that mean nothing
            left, right = np.minimum.accumulate(spans), np.minimum.accumulate(spans[::-1])[::-1]
            depth = np.log(spans / np.maximum(left, right)).max()
            found[feature] = depth * math.sqrt(run / 2) > critical + 0.5
    return found


def _split_shares(scores: Floats) -> Floats:
    """The share of each feature's variance that its best split in two explains."""
    n = len(scores)
    sums, sizes = np.cumsum(np.sort(scores[:, 0], axis=0), axis=0)[:-1], np.arange(1, n)[:, None]
    return (sums**2 * n / (sizes * (n - sizes))).max(axis=0)
