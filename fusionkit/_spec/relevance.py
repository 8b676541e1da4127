"""How much of each feature's variance lies between clusters, estimated before any fit.

A feature that carries clusters is alike in rows that are neighbours. The neighbours are found
without the feature itself, or even noise would be alike in them, and would look relevant.
"""

import math
from typing import NamedTuple

import numpy as np

from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints, Mask

_MOST_ROWS = 500
_FOLDS, _ROUNDS = 8, 3
#: The chance that any feature of noise passes a test.
FALSE_ALARMS = 0.05
_SKEW = 1.15  # Moran's I has a longer right tail than the normal


class Relevance(NamedTuple):
    """How much each feature says of the clusters, and how much one of noise may seem to."""

    #: Per feature: about 0 for noise, and 1 for a feature that is constant within clusters.
    shares: Floats
    #: The share that no noise feature is likely to reach.
    noise_level: float


def measure_relevance(table: Floats, groups: Ints | None = None) -> Relevance:
    """Return the relevance of each feature of an (n, cells, p) ``table`` to the clusters of its n rows.

    It is Moran's I of the feature among the nearest neighbours that the other features give, each weighted
    by its own squared relevance in the round before. A feature with several peaks has the relevance 1.
    Features with the same entry of ``groups``, as the codes of one category have, are no evidence for each
    other. NaN is missing.
    """
    n, _, p = table.shape
    if n < 4:
        return Relevance(np.zeros(p), 1.0)
    if n > _MOST_ROWS:  # a sample that does not depend on the order of the rows
        order = np.argsort(np.square(_standard_scores(table)).sum(axis=(1, 2)))
        table = table[order[np.linspace(0, n - 1, _MOST_ROWS).astype(int)]]
    groups = np.arange(p) if groups is None else np.unique(groups, return_inverse=True)[1]
    scores, has_peaks = _standard_scores(table), has_several_peaks(table)
    shares = np.maximum(_best_correlations(scores, groups), has_peaks)
    for _ in range(_ROUNDS):
        shares, error = _morans_i(scores, np.maximum(shares, 0), groups)
        shares[has_peaks] = 1
    # Among many features some pair is correlated by chance, and each of the two then seems relevant.
    by_chance = -math.expm1(-2 * math.log(p**2 / FALSE_ALARMS) / scores[..., 0].size)
    level = _SKEW * _critical_value(p) * error
    return Relevance(shares, level if shares.max() > by_chance else max(level, by_chance))


def _critical_value(n_features: int) -> float:
    """Return the z-score that none of so many features of noise is likely to reach."""
    return math.sqrt(2 * math.log(n_features / FALSE_ALARMS))


def _standard_scores(table: Floats) -> Floats:
    """Return ``table`` centred over its rows, with a unit sum of squares per feature and 0 in the holes."""
    varies = np.fmax.reduce(table) > np.fmin.reduce(table)
    rest = np.nan_to_num(table - np.ma.masked_invalid(table).mean(axis=0).filled(0)) * varies
    return rest / column_moments(rest, None)[1] / math.sqrt(rest[..., 0].size)


def _best_correlations(scores: Floats, groups: Ints) -> Floats:
    """Return how far each feature's strongest squared correlations exceed those of most features."""
    columns = scores.reshape(-1, p := scores.shape[-1])
    strongest = np.empty(p)
    for part in np.array_split(np.arange(p), 1 + p // 256):
        squares = np.square(columns[:, part].T @ columns) * (groups[part, None] != groups)
        strongest[part] = np.partition(squares, -min(4, p), axis=1)[:, -4:].mean(axis=1)
    return np.maximum(strongest - np.quantile(strongest, 0.5 if p > 20 else 0.0), strongest / 1000)


def _morans_i(scores: Floats, weights: Floats, groups: Ints) -> tuple[Floats, float]:
    """Return Moran's I of each feature on the neighbours that the other folds give, and its error for noise.

    In distances each feature is multiplied by its entry of ``weights``.
    The squares of one fold are taken off the sum over all.
    """
    n, width, p = scores.shape
    places = np.argsort(np.argsort(-np.bincount(groups, weights**2), kind="stable"))[groups] % _FOLDS
    folds = [np.flatnonzero(places == place) for place in np.unique(places)]
    weighted = scores * weights
    distances = [squared_distances(weighted[..., fold].reshape(n, -1)) for fold in folds]
    total, count = np.sum(distances, axis=0), max(2, round(math.sqrt(n)))
    shares, errors = np.empty(p), []
    for fold, of_fold in zip(folds, distances, strict=True):
        others, part = total - of_fold, scores[..., fold]
        np.fill_diagonal(others, np.inf)
        # Tied rows all count, so that the order of the rows does not.
        near = others <= np.partition(others, count - 1, axis=1)[:, count - 1, None] + 1e-9 * total.mean()
        near = near / near.sum(axis=1, keepdims=True)
        shares[fold] = np.sum(part * np.tensordot(near, part, 1), axis=(0, 1))
        errors.append(np.linalg.norm(near + near.T) / n / math.sqrt(2 * width))
    return shares + scores.any(axis=(0, 1)) / (n - 1), float(np.median(errors))


def squared_distances(rows: Floats) -> Floats:
    """Return the matrix of the squared Euclidean distances between the ``rows``."""
    norms = np.square(rows).sum(axis=1)
    return norms[:, None] + norms - 2 * rows @ rows.T


def has_several_peaks(table: Floats) -> Mask:
    """Return which features of an (n, 1, p) table thin out between two dense stretches, beyond chance.

    If the second mode is longer, no feature does.
    """
    found = np.zeros(table.shape[-1], bool)
    for feature, column in enumerate(table[:, 0].T if table.shape[1] == 1 else ()):
        values = np.sort(column[~np.isnan(column)])
        run = max(4, len(values) // 8)
        spans = values[run:] - values[:-run]
        if len(spans) > 2 and spans.min() > 0:  # ties make dips that mean nothing
            left, right = np.minimum.accumulate(spans), np.minimum.accumulate(spans[::-1])[::-1]
            depth = np.log(spans / np.maximum(left, right)).max()
            found[feature] = depth * math.sqrt(run / 2) > _critical_value(len(found)) + 0.5
    return found
