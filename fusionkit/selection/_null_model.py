"""Monte Carlo tests of whether points have more structure than one cloud, or than their shuffled columns."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from fusionkit._graphs.embedding import LEAST_RANK, noise_edge
from fusionkit._spec.relevance import FALSE_ALARMS, has_several_peaks, squared_distances
from fusionkit._utils.types import Floats
from fusionkit.selection._observations import LEAST_ROWS

#: The number of draws from a null model.
_N_DRAWS = 20
#: A test stops after this many draws if its z-score exceeds ``_PLAIN_Z``. That is ten times the critical one,
#: since so few draws understate the null's spread tenfold in about one test of a thousand.
_FIRST_DRAWS, _PLAIN_Z = 4, 30.0
#: With this share of the variance on one axis, a cloud is long and thin.
_ROD = 0.9


def is_denser_than_one_cloud(points: Floats, critical: float) -> bool:
    """Return whether neighbours are nearer than in clouds of the same covariance, by ``critical`` deviations.

    Distances are taken on the principal components that stand above noise. The clouds are normal, uniform,
    and normal at the points' own distances from the centre, which keeps their unequal noise. If one axis has
    nearly all the variance, a further cloud is uniform along that axis and normal across it.
    """
    if not _is_sample(points):
        return False
    vectors, spreads, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    rank = max(int(np.sum(spreads > noise_edge(spreads, points.shape))), LEAST_RANK)
    rank = min(rank, int(np.sum(spreads > 1e-9 * spreads[0])), len(points) // 2)
    scores, random = vectors[:, :rank] * spreads[:rank], np.random.default_rng(0)
    draws = (draw(size=(_N_DRAWS, *scores.shape)) for draw in (random.normal, random.uniform))
    normal, uniform = (
        np.linalg.qr(draw - draw.mean(axis=1, keepdims=True))[0] * spreads[:rank] for draw in draws
    )
    nulls = [normal, uniform]
    if rank >= LEAST_RANK:  # in fewer dimensions, the distances from the centre alone can hold the clusters
        nulls.append(normal * (np.linalg.norm(scores, axis=1) / np.linalg.norm(normal, axis=2))[..., None])
    if spreads[0] ** 2 > _ROD * spreads @ spreads:
        nulls.append(np.dstack([uniform[..., :1], normal[..., 1:]]))
    return all(_z_score(_nearness, scores, clouds) > critical for clouds in nulls)


def is_correlated(points: Floats, critical: float, are_centred: bool, by_nearness: bool = False) -> bool:
    """Return whether the columns depend on each other more than shuffled ones do, by ``critical`` deviations.

    Shuffling keeps each column's skew, tails and grid. Dependence shows as correlation or, ``by_nearness``,
    as nearer neighbours, since rings and principal components have no correlation. A single column passes.
    ``are_centred`` says that each point has had its own mean taken out.
    """
    if not _is_sample(points) or points.shape[1] == 1:
        return _is_sample(points)
    points = np.asfortranarray(points - points.mean(axis=0))  # each column is shuffled in one piece
    length = np.linalg.norm(points)

    def shuffled() -> Iterable[Floats]:
        """Yield the same shuffles at every call, one at a time, since together they may not fit in memory."""
        random = np.random.default_rng(0)
        for _ in range(_N_DRAWS):
            draw = random.permuted(points, axis=0)
            if are_centred:  # that alone makes the columns correlate, so the draws must be centred too
                draw -= draw.mean(axis=1, keepdims=True)
                draw *= length / np.linalg.norm(draw)
            yield draw

    statistics = [_correlation] + [_nearness] * by_nearness
    return any(_z_score(statistic, points, shuffled()) > critical for statistic in statistics)


def has_one_peak(column: Floats) -> bool:
    """Return whether the values of an (n, 1) array have neither a second peak nor a gap beyond chance.

    A gap shows a group that is too small to count as a peak. The widest of n chance gaps is about log(n)
    times their mean, which the densest stretch on either side understates by up to a half.
    """
    values, run = np.sort(column[:, 0]), max(len(column) // 24, 4)
    spacings = (values[run:] - values[:-run]) / run
    left, right = np.minimum.accumulate(spacings), np.minimum.accumulate(spacings[::-1])[::-1]
    widest = 2 * math.log(len(values) / FALSE_ALARMS) * np.maximum(left[: -run - 1], right[run + 1 :])
    return not (has_several_peaks(column[:, None])[0] or np.any(np.diff(values)[run:-run] > widest))


def _is_sample(points: Floats) -> bool:
    """Return whether the points are enough for a test, and are not all equal."""
    return len(points) >= LEAST_ROWS and bool(np.ptp(points, axis=0).any())


def _z_score(statistic: Callable[[Floats], Floats], points: Floats, draws: Iterable[Floats]) -> float:
    """Return the largest z-score of the entries of ``statistic(points)`` against the null ``draws``."""
    observed, null = statistic(points), []
    for draw in draws:
        null.append(statistic(draw))
        if len(null) in (_FIRST_DRAWS, _N_DRAWS):
            z = float(np.max((observed - np.mean(null, axis=0)) / (np.std(null, axis=0, ddof=1) + 1e-9)))
            if z > _PLAIN_Z:
                break
    return z


def _correlation(points: Floats) -> Floats:
    """Return the log of the sum of the fourth powers of the eigenvalues of the centred points' scatter."""
    products = points @ points.T if len(points) < points.shape[1] else points.T @ points
    return 2 * np.log(np.linalg.norm(products @ products.T))


def _nearness(points: Floats) -> Floats:
    """Return minus the mean log of a point's summed squared distances to a few neighbours, and to many.

    A few show thin shapes and small groups, and many show large groups that overlap.
    """
    n, unit = len(points), np.sum(points**2) / len(points)
    squares = np.sort(squared_distances(points / unit**0.5).astype(np.float32))
    sums = [
        squares[:, : max(count, 3) + 1].sum(axis=1, dtype=float) for count in (math.isqrt(4 * n // 9), n // 6)
    ]
    return -np.log(unit * np.maximum(sums, 1e-12)).mean(axis=1)
