"""Whether points clump more than one structureless cloud does."""

import math

import numpy as np

from fusionkit._graphs.tucker import LEAST_RANK, noise_edge
from fusionkit._utils.types import Floats

_MOST_ROWS = 400
#: Fewer distinct points are no sample of anything.
LEAST_ROWS = 12
_REFERENCES = 12
_FAR = 10.0  # in median distances from the centre


def clumps(points: Floats, threshold: float) -> bool:
    """Whether neighbours are nearer than in every null model, by ``threshold`` standard deviations.

    Distances are taken on the principal components that stand above noise. Two null models are normal and
    uniform clouds with exactly the covariance of the distinct ``points``. The third is the normal one at the
    points' own distances from the centre, and so has their unequal noise. The last shuffles each column, and
    so has their skew, their tails and their grid: the points pass it by nearer neighbours or by correlation.
    """
    points = _typical_rows(points)
    if len(points) < LEAST_ROWS:
        return False
    points, random = points - points.mean(axis=0), np.random.default_rng(0)
    vectors, spreads, _ = np.linalg.svd(points, full_matrices=False)
    rank = max(np.count_nonzero(spreads > noise_edge(spreads, points.shape)), LEAST_RANK)
    rank = min(rank, np.count_nonzero(spreads > 1e-9 * spreads[0]), len(points) // 2)
    scores = vectors[:, :rank] * spreads[:rank]
    draws = (draw(size=(_REFERENCES, len(points), rank)) for draw in (random.normal, random.uniform))
    nulls = [np.linalg.qr(draw - draw.mean(axis=1, keepdims=True))[0] * spreads[:rank] for draw in draws]
    if rank >= LEAST_RANK:  # in fewer dimensions, the radii alone can hold the clusters
        nulls.append(
            nulls[0] * (np.linalg.norm(scores, axis=1) / np.linalg.norm(nulls[0], axis=2))[..., None]
        )

    def excess(observed: Floats, clouds: Floats) -> Floats:
        references = np.array([_closeness(cloud) for cloud in clouds])
        return (_closeness(observed) - references.mean(axis=0)) / (references.std(axis=0, ddof=1) + 1e-9)

    if not all(excess(scores, clouds)[0] > threshold for clouds in nulls):
        return False
    shuffled = np.array([random.permuted(points, axis=0) for _ in range(_REFERENCES)])
    return points.shape[1] == 1 or bool(excess(points, shuffled).max() > threshold)


def _typical_rows(points: Floats) -> Floats:
    """A sample that depends on no order, without the gross outliers that would dictate the covariance."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    order = np.argsort(distances)
    order = order[distances[order] <= _FAR * np.median(distances)]
    if len(order) > _MOST_ROWS:
        order = order[np.random.default_rng(0).choice(len(order), _MOST_ROWS, replace=False)]
    return points[order]


def _closeness(points: Floats) -> Floats:
    """Minus the mean log squared distance to the nearest points, and the log sum of squared covariances."""
    count, products = max(3, int(math.sqrt(len(points)) / 1.5)), points @ points.T
    norms = products.diagonal()
    squares = np.partition(norms - 2 * products, count, axis=1)[:, : count + 1] + norms[:, None]
    nearness = -np.log(np.maximum(squares.sum(axis=1), 1e-12 * norms.mean())).mean()
    return np.array([nearness, np.log(np.vdot(products, products))])
