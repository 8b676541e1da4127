"""Fill a matrix's holes by biclustering it at many scales, and sum the distances that result."""

from itertools import product

import numpy as np
import pandas as pd
from sklearn.metrics import euclidean_distances

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.scales import typical
from fusionkit._path.grid import block_meeting_gammas
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.reporting import track
from fusionkit._utils.types import Floats

_COLUMNS = (
    "row_gamma",
    "column_gamma",
    "weight",
    "row_clusters",
    "column_clusters",
    "objective",
    "gap",
    "converged",
)


def fill_at_many_scales(spec: ModelSpec, count: int) -> tuple[Floats, list[Floats], pd.DataFrame]:
    """Return the filled matrix, the distances of its rows and of its columns, and a table of the solves.

    The matrix is biclustered at each pair of ``count`` gammas per mode, and its holes are filled from each
    solution. The first two results are means over the pairs ``(g, h)``, weighted by ``1 / sqrt(g * h)``. A
    mode's gammas double from that at which the ends of its typical edge could meet.
    """
    problem, start, doublings = spec.problem, spec.problem.objective.start(), 2.0 ** np.arange(count)
    meetings = (
        block_meeting_gammas(Quadratic(start, np.ones(1)), block, start) for block in problem.unit_blocks
    )
    rows, columns = (typical(gammas[np.isfinite(gammas)], 1.0) * doublings for gammas in meetings)
    weights = np.outer(doublings, doublings) ** -0.5
    weights /= weights.sum()
    mean, distances = np.zeros(start.shape), [np.zeros((size, size)) for size in start.shape]
    convex, records = None, []
    for i, step in track(product(range(count), repeat=2), spec.progress, "Scales", count**2):
        j = count - 1 - step if i % 2 else step  # to and fro, so that each solve starts next to the last
        scaled = problem.with_scaled_graphs({1: columns[j] / rows[i]})
        convex = scaled.solve(rows[i], convex, convex.duals if convex else None)
        solution = scaled.lla(convex, rows[i])
        share = weights[i, j] * np.where(np.isnan(spec.values), solution.centroids, spec.values)
        mean += share
        for total, slices in zip(distances, (share, share.T), strict=True):
            total += euclidean_distances(slices - slices.mean(axis=0))
        outcome = *solution.partition.counts, solution.objective, solution.gap, solution.converged
        records.append((rows[i], columns[j], weights[i, j], *outcome))
    return mean, distances, pd.DataFrame(sorted(records), columns=_COLUMNS)
