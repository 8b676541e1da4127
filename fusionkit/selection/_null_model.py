"""Whether points clump more than one structureless cloud does."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fusionkit._graphs.tucker import LEAST_RANK, noise_edge
from fusionkit._utils.types import Floats

#: Fewer distinct points are no sample of anything.
LEAST_ROWS = 12
_REFERENCES = 20


def clumps(
    points: Floats, threshold: float, *, clouds: bool = True, shuffles: bool = True, are_centred: bool = False
) -> bool:
    """Whether neighbours are nearer than in every null model, by ``threshold`` standard deviations.

    Distances are taken on the principal components that stand above noise. Two null models are normal and
    uniform clouds with exactly the covariance of the ``points``. The third is the normal one at the
    points' own distances from the centre, and so has their unequal noise. The last shuffles each column, and
    so has their skew, their tails and their grid: the points pass it by correlation or, in a few columns,
    where shapes such as rings have none, by nearer neighbours.

    ``clouds`` and ``shuffles`` say whether to use the first three and the last. ``are_centred`` says that
    each point has had its own mean taken out.
    """
    if len(points) < LEAST_ROWS or not np.ptp(points, axis=0).any():
        return False
    points, random = points - points.mean(axis=0), np.random.default_rng(0)
    if clouds and not all(z > threshold for z in _excess_over_clouds(points, random)):
        return False
    if not shuffles or points.shape[1] == 1:
        return True
    shuffled = np.array([random.permuted(points, axis=0) for _ in range(_REFERENCES)])
    if are_centred:  # that alone makes the columns correlate, so the shuffled points must be centred too
        shuffled -= shuffled.mean(axis=2, keepdims=True)
        shuffled *= np.linalg.norm(points) / np.linalg.norm(shuffled, axis=(1, 2), keepdims=True)
    if _excess(_correlation, points, shuffled) > threshold:
        return True
    return (
        points.shape[1] <= LEAST_RANK and not are_centred and _excess(_nearness, points, shuffled) > threshold
    )


def _excess_over_clouds(points: Floats, random: np.random.Generator) -> Iterator[float]:
    """The excess of nearness over each kind of cloud that has the covariance of the centred ``points``."""
    vectors, spreads, _ = np.linalg.svd(points, full_matrices=False)
    rank = max(int(np.sum(spreads > noise_edge(spreads, points.shape))), LEAST_RANK)
    rank = min(rank, int(np.sum(spreads > 1e-9 * spreads[0])), len(points) // 2)
    scores = vectors[:, :rank] * spreads[:rank]
    draws = (draw(size=(_REFERENCES, len(points), rank)) for draw in (random.normal, random.uniform))
    nulls = [np.linalg.qr(draw - draw.mean(axis=1, keepdims=True))[0] * spreads[:rank] for draw in draws]
    if rank >= LEAST_RANK:  # in fewer dimensions, the radii alone can hold the clusters
        nulls.append(
            nulls[0] * (np.linalg.norm(scores, axis=1) / np.linalg.norm(nulls[0], axis=2))[..., None]
        )
    return (_excess(_nearness, scores, clouds) for clouds in nulls)


def _excess(measure: Callable[[Floats], Floats], points: Floats, clouds: Floats) -> float:
    """The most standard deviations by which an entry of ``measure`` exceeds its mean over the ``clouds``."""
    references = np.array([measure(cloud) for cloud in clouds])
    return float(
        np.max((measure(points) - references.mean(axis=0)) / (references.std(axis=0, ddof=1) + 1e-9))
    )


def _correlation(points: Floats) -> Floats:
    """The log of the sum of the fourth powers of the covariance's eigenvalues, in which the largest count."""
    products = points @ points.T if len(points) < points.shape[1] else points.T @ points
    return np.log(np.sum((products @ products) ** 2, keepdims=True))


def _nearness(points: Floats) -> Floats:
    """Minus the mean log squared distance to a few neighbours, and to many.

    A few show thin shapes and small groups, and many show large groups that overlap.
    """
    n, norms = len(points), np.einsum("ij,ij->i", points, points)
    squares = (norms - 2 * points @ points.T + norms[:, None]) / norms.mean()
    squares, counts = (
        np.sort(squares.astype(np.float32), axis=1),
        np.maximum([int(math.sqrt(n) / 1.5), n // 6], 3),
    )
    sums = [np.maximum(squares[:, : count + 1].sum(axis=1, dtype=float), 1e-12) for count in counts]
    return -np.log(norms.mean() * np.array(sums)).mean(axis=1)
