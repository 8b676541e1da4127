"""The automatic grid: from no fusion to one cluster, finer where merges crowd."""

import math
from collections.abc import Iterator

import numpy as np

from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.weights import median
from fusionkit._path.continuation import Continuation
from fusionkit._path.policy import ROUGH_CLUSTERS
from fusionkit._prox.block import Block, unfold
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

LARGEST_GAMMA = 1e300
# benchmarks/automatic_rule.py order_of_cuts shows what the next two lines earn.
#: The ratio of one gamma to the last: while many clusters are left, once few are, and at the end of a
#: bisection. The second is just above the fourth root of the first, so that two bisections reach it.
LONG_STEP, SHORT_STEP, FINEST_STEP = 3.0, 1.32, 1.003
#: The effective numbers of clusters below which steps are short, and below which they may be finer still.
MANY_CLUSTERS, FEW_CLUSTERS = 150, 12
#: One merge of two equal clusters lowers their effective number by at most 1.39.
_ONE_MERGE = 1.45


def fusion_start(problem: Problem) -> float:
    """Return a gamma at which distinct slices are still apart.

    It is a bound under the squared loss, and an estimate under any other.
    """
    return float(_meeting_gammas(problem).min()) / 2


def _meeting_gammas(problem: Problem) -> Floats:
    """Return the positive, finite estimates of the gammas at which edges fuse, or ``[1]`` if none is."""
    objective = problem.objective
    start = objective.start()
    blocks = [block for block in problem.unit_blocks if block.anchors is None]
    if not any(block.lengths(start).any() for block in blocks):
        curvature = objective.curvature(start)
        start = start - objective.gradient(start) / (1 if curvature is None else np.max(curvature) or 1)
    gammas = np.concatenate([block_meeting_gammas(objective, block, start) for block in blocks]) / len(blocks)
    gammas = gammas[np.isfinite(gammas) & (gammas > 0)]
    return gammas if len(gammas) else np.ones(1)


def block_meeting_gammas(objective: Objective, block: Block, start: Floats) -> Floats:
    """Return, for each edge, the gamma at which its ends would meet if all their edges pulled together.

    That is their distance at ``start`` over the sum of their speeds. A speed is a slice's total edge weight
    over the objective's stiffness there. A gamma that has no meaning is zero or not finite.
    """
    # The secant towards a neighbour gives each slice's stiffness, for a loss with no curvature too.
    rows = unfold(start, block.mode)
    neighbour = np.arange(len(rows))
    # The heaviest edge is written last, so that the order of the slices does not matter.
    edges = block.edges if isinstance(objective, Quadratic) else block.edges[np.argsort(block.radii)]
    neighbour[edges] = edges[:, ::-1]
    shift = (np.take(start, neighbour, axis=block.mode) - start) / 2
    force = objective.gradient(start + shift) - objective.gradient(start)
    moved, resisted = (np.abs(unfold(array, block.mode)).sum(axis=1) for array in (shift, force))
    known = (moved > 0) & (resisted > 0)
    stiffness = np.full(len(rows), resisted.sum() / moved.sum() if known.any() else 1.0)
    stiffness[known] = resisted[known] / moved[known]
    speed = block.degrees(start.shape, block.radii) / stiffness
    unit = float(np.abs(rows).max()) or 1.0
    distance = Block(block.mode, block.edges, block.radii, block.dual_norm).lengths(start / unit) * unit
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return distance / (speed[block.edges[:, 0]] + speed[block.edges[:, 1]])


def scan(
    problem: Problem, continuation: Continuation, *, from_start: bool = True, is_coarse: bool = False
) -> Iterator[Solution]:
    """Yield the points of a forced ``continuation`` by rising gamma, until all has fused.

    Steps are long while nothing merges or many clusters are left, and a step that hides too much is bisected.
    Of a run of points with the same clusters, only the two ends are yielded. Unless ``from_start``, no solve
    is spent on a first point at which nothing has fused. If ``is_coarse``, every step is long.
    """
    meeting = _meeting_gammas(continuation.problem)
    gamma = float(meeting.min()) / 2
    # The gammas still to be reached, the next one last. Little happens before the typical edge can close.
    ahead = [float(median(meeting))] + [gamma] * from_start
    del meeting  # a number for each edge, which would outlive every solve
    too_far: dict[float, tuple[Continuation, Solution]] = {}
    sizes: list[tuple[int, float]] = [(n, n) for n in np.take(problem.objective.shape, problem.modes)]
    last: Solution | None = None
    end_of_run: list[Solution] = []
    while gamma < LARGEST_GAMMA and (last is None or last.partition.counts != problem.components.counts):
        # The solve that made a step too long serves later, unless it lacks a merge that was found meanwhile.
        tried = too_far.pop(ahead[-1], None)
        is_valid = tried and last and is_nested(last.partition, tried[1].partition)
        moved, point = tried if tried and is_valid else continuation.move(ahead[-1])
        ratio = point.gamma / gamma
        new_sizes = [cluster_counts(np.asarray(point.partition.labels[mode])) for mode in problem.modes]
        if not is_coarse and ratio > min(map(_longest_step, sizes, new_sizes)):
            too_far[point.gamma] = moved.set_aside(), point
            ahead.append(gamma * math.sqrt(ratio))
            continue
        if last is not None and point.partition.counts == last.partition.counts:
            end_of_run, ratio = [point], max(ratio * ratio, SHORT_STEP)
        else:
            yield from [*end_of_run, point]
            end_of_run, ratio = [], SHORT_STEP
        if is_coarse or min(effective for _, effective in new_sizes) >= MANY_CLUSTERS:
            ratio = LONG_STEP
        continuation, last, sizes, gamma = moved, point, new_sizes, ahead.pop()
        ahead = ahead or [min(gamma * ratio, LARGEST_GAMMA)]
    yield from end_of_run


def _longest_step(before: tuple[int, float], after: tuple[int, float]) -> float:
    """Return the largest ratio of gammas allowed between two points, given one mode's ``cluster_counts``."""
    (count, effective), (new_count, new_effective) = before, after
    if new_count == count or new_effective >= MANY_CLUSTERS:
        return math.inf
    is_crowded = count - new_count > 1 and effective - new_effective > _ONE_MERGE
    # In many dimensions noise collapses all at once, and telling those merges apart is slow and useless.
    is_worthwhile = new_effective < FEW_CLUSTERS and count <= ROUGH_CLUSTERS
    return FINEST_STEP if is_crowded and is_worthwhile else SHORT_STEP * FINEST_STEP


def is_nested(finer: Partition, coarser: Partition) -> bool:
    """Return whether, in every mode, each cluster of ``finer`` lies within one cluster of ``coarser``."""
    pairs = zip(finer.labels, coarser.labels, strict=True)
    modes = [(Partition((parts,)), labels) for parts, labels in pairs if labels is not None]
    return all(np.array_equal(parts.expand(parts.take(labels)), labels) for parts, labels in modes)


def cluster_counts(labels: Ints) -> tuple[int, float]:
    """Return the number of clusters, and their effective number: the exponential of their sizes' entropy."""
    shares = np.bincount(labels) / len(labels)
    return len(shares), math.exp(-float(shares @ np.log(shares)))
