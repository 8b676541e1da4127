"""The automatic grid: from no fusion to one cluster, finer where merges crowd."""

import math
from collections.abc import Iterator

import numpy as np

from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._path.continuation import ROUGH_CLUSTERS, Continuation
from fusionkit._path.policy import MANY_CLUSTERS
from fusionkit._prox.block import Block, unfold
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

_FINEST_RATIO = 1.003  # merges closer than this are taken to be tied
_BRACKET_RATIO = 1.35  # how closely a merge of large clusters is located
LARGEST_GAMMA = 1e300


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
    # The heaviest edge is written last, so that the order of the slices has no say.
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
    """Yield the points of a forced ``continuation`` on a grid of its own, until all has fused.

    A step that holds too many merges is bisected. Unless ``from_start``, the grid begins where about half of
    the edges could close. One that ``is_coarse`` brackets merges less closely.
    """
    meeting = _meeting_gammas(problem)
    continuation, last = continuation.move(float(np.quantile(meeting, 0 if from_start else 0.5)) / 2)
    yield last
    # Little happens before the typical edge closes.
    pending, log_ratio = [max(float(np.median(meeting)), 2 * last.gamma)], math.log(2)
    held: Solution | None = None  # the latest point of a run with no merges: only a run's two ends are kept
    while last.partition.counts != problem.components.counts and last.gamma < LARGEST_GAMMA:
        gamma = pending.pop() if pending else min(last.gamma * math.exp(log_ratio), LARGEST_GAMMA)
        moved, point = continuation.move(gamma)
        span = math.log(gamma) - math.log(last.gamma)
        crowding, detailed = _crowding(last, point)
        too_long = crowding > 0.3 and span > math.log(_BRACKET_RATIO)
        # In many dimensions noise collapses all at once, and telling those merges apart is dear and idle.
        is_crowded = max(filter(None, last.partition.counts)) > ROUGH_CLUSTERS
        finest = math.log(_BRACKET_RATIO if is_coarse or is_crowded else _FINEST_RATIO)
        if detailed and (crowding > 1 or too_long) and span > finest:
            pending += [gamma, last.gamma * math.exp(span / 2)]
            continue
        log_ratio = max(span * min(2, 0.8 / max(crowding, 0.1)), finest, 2 * math.log(_FINEST_RATIO))
        log_ratio = min(log_ratio, math.log(3) if crowding > 0 else 50)
        if crowding > 0:
            yield from ([point] if held is None else [held, point])
        continuation, last, held = moved, point, (None if crowding > 0 else point)
    if held is not None:
        yield held


def _crowding(before: Solution, after: Solution) -> tuple[float, bool]:
    """Return the merges between two points as a share of those allowed in one step, and a flag.

    The flag says whether they are many, and among few enough clusters, to be worth telling apart.
    """
    crowding, detailed = 0.0, False
    for earlier, later in zip(before.partition.labels, after.partition.labels, strict=True):
        if earlier is None or later is None:
            continue
        (count, effective), (new_count, new_effective) = diversity(earlier), diversity(later)
        if count == new_count:
            continue
        share = float(np.interp(math.log(effective), np.log([10, 50, 1000]), [0.15, 0.3, 0.6]))
        # One merge of two equal clusters lowers the effective number by at most 1.39.
        mode_crowding = abs(effective - new_effective) / max(1.45, share * effective)
        mode_crowding = max(
            mode_crowding, abs(count - new_count) / max(1.05, 0.6 * count) * (0.25 if count > 12 else 1)
        )
        mode_crowding = min(mode_crowding, 1.0) if abs(count - new_count) == 1 else mode_crowding
        if new_effective < MANY_CLUSTERS and mode_crowding > 0.3:
            detailed = True
        crowding = max(crowding, mode_crowding)
    return crowding, detailed


def diversity(labels: Ints) -> tuple[int, float]:
    """Return the number of clusters, and the number of equal clusters that would have the same entropy."""
    shares = np.bincount(labels) / len(labels)
    return len(shares), math.exp(-float(shares @ np.log(shares)))
