"""Fill a matrix's holes by biclustering it at many scales, and sum the distances that result."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import euclidean_distances

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._fitting.scales import typical
from fusionkit._path.continuation import start_from
from fusionkit._path.grid import block_meeting_gammas
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Floats

_COLUMNS = [
    "row_gamma",
    "column_gamma",
    "weight",
    "row_clusters",
    "column_clusters",
    "objective",
    "gap",
    "converged",
]
_COMPLETION_ROUNDS = 30
_WILD = 10.0  # in median absolute deviations


def low_rank_completion(values: Floats) -> Floats:
    """The column medians plus a fit of small nuclear norm to the rest (after Mazumder et al. 2010).

    Every singular value shrinks by the median one, which stands for the noise. Wild cells are clipped first,
    lest they spread into the holes of their row and column.
    """
    holes, medians = np.isnan(values), np.nanmedian(values, axis=0)
    sizes = np.abs(values - medians)
    reach = _WILD * np.maximum(np.nanmedian(sizes, axis=0), typical(sizes))
    rest = np.where(holes, 0.0, np.clip(values - medians, -reach, reach))
    unit = float(np.abs(rest).max()) or 1.0
    is_wide = rest.shape[0] < rest.shape[1]
    rest, holes = (rest.T / unit, holes.T) if is_wide else (rest / unit, holes)
    shrinkage = None
    for _ in range(_COMPLETION_ROUNDS if holes.any() else 1):
        squares, axes = np.linalg.eigh(rest.T @ rest)
        singular = np.sqrt(np.maximum(squares, 0.0))
        shrinkage = np.median(singular) if shrinkage is None else shrinkage
        axes, singular = axes[:, singular > shrinkage], singular[singular > shrinkage]
        fit = (rest @ axes * (1 - shrinkage / singular)) @ axes.T
        rest = np.where(holes, fit, rest)
    return medians + unit * (fit.T if is_wide else fit)


class Multiscale(NamedTuple):
    """Weighted means over the scales, and a row about each solve."""

    filled: Floats
    #: Between the rows, and between the columns.
    distances: list[Floats]
    scales: pd.DataFrame


def multiscale(problem: Problem, values: Floats, start: Floats, count: int) -> Multiscale:
    """Fill ``values`` at ``count`` gammas for each mode, and weigh each pair by its inverse root."""
    shares = 2.0 ** (-np.arange(count) / 2)
    weights = np.outer(shares, shares) / shares.sum() ** 2
    holes, mean, records = np.isnan(values), np.zeros(values.shape), {}
    distances = [np.zeros((size, size)) for size in values.shape]
    for place, gammas, solution in track(_dyadic_grid(problem, start, count), "auto", "Scales", count**2):
        share = weights[place] * np.where(holes, solution.centroids, values)
        mean += share
        for total, slices in zip(distances, (share, share.T), strict=True):
            total += euclidean_distances(slices - slices.mean(axis=0))
        outcome = solution.objective, solution.gap, solution.converged
        records[place] = *gammas, weights[place], *solution.partition.counts, *outcome
    return Multiscale(mean, distances, pd.DataFrame(map(records.get, sorted(records)), columns=_COLUMNS))


def _dyadic_grid(
    problem: Problem, start: Floats, count: int
) -> Iterator[tuple[tuple[int, int], tuple[float, float], Solution]]:
    """Each mode's gammas double from that at which the ends of its typical edge could meet."""
    squares = Quadratic(start, np.ones(1))
    meetings = (block_meeting_gammas(squares, block, start) for block in problem.unit_blocks)
    rows, columns = (
        typical(gammas[np.isfinite(gammas)], 1.0) * 2.0 ** np.arange(count) for gammas in meetings
    )
    warm = start_from(start, problem, Partition(tuple(np.arange(n, dtype=np.int32) for n in start.shape)))
    for i, step in product(range(count), repeat=2):
        j = count - 1 - step if i % 2 else step  # to and fro, so that each solve starts next to the last
        scaled = problem.with_scaled_graphs({1: columns[j] / rows[i]})
        warm = scaled.solve_convex(rows[i], warm, warm.duals)
        yield (i, j), (rows[i], columns[j]), scaled.lla(warm, rows[i])
