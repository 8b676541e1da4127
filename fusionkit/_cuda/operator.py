"""One call of the operator on a GPU: targets go up, and centroids and labels come down."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fusionkit._cuda.ama import CudaAma
from fusionkit._cuda.coarsening import CudaContraction, aggregate
from fusionkit._cuda.problem import CudaPartition, CudaProblem, numbered
from fusionkit._cuda.residence import CudaDual, Residence, restored
from fusionkit._cuda.runtime import machine, upload, xp
from fusionkit._prox.backends.base import Stage, allows_single_precision, run_stages
from fusionkit._prox.backends.dispatch import LONG_STEPS
from fusionkit._prox.backends.sieving import Sieved
from fusionkit._prox.certificate import GapGoal
from fusionkit._prox.duals import Dual
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals, ProxProblem
from fusionkit._prox.rescaling import solve_rescaled
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Ints

# Steps up to 4/3 of the safe one are stable on a fixed face of the balls (after Liang et al. 2022).
_BOOST = 1.3
# The peak along a path, for each entry of a dual, each edge and each entry of the array.
_DUAL_BYTES, _EDGE_BYTES, _CELL_BYTES = 72, 130, 130
_CERTIFICATES_PER_COMPRESSION = 4


class CudaSieved(Sieved):
    """A back end that restarts from contracted problems, as ``Sieved`` does, and contracts on the GPU."""

    overhead = _CERTIFICATES_PER_COMPRESSION * machine.CERTIFICATE_WORK
    least_work = machine.LEAST_WORK
    least_wait = 100
    contraction_type = CudaContraction
    aggregate = staticmethod(aggregate)


def solve(
    given: ProxProblem, duals: Sequence[Dual] | None, settings: Settings, gap: float | None
) -> Solution:
    """Return the operator's solution of a problem on the host, computed on the GPU.

    The duals stay there, and as a warm start they bring their blocks along.
    """
    _require_memory(given)
    is_lone = len(given.blocks) == 1 and given.blocks[0].mode == 0 and given.blocks[0].anchors is None
    starts: Sequence[Dual | None] = duals or [None] * len(given.blocks)
    homes = [
        dual.residence
        if isinstance(dual, CudaDual)
        else Residence.of(upload(block.edges), block.n_nodes(given.shape), may_reorder=is_lone)
        for block, dual in zip(given.blocks, starts, strict=True)
    ]
    order = homes[0].row_order
    problem = CudaProblem(
        homes[0].send("target", given.target, order),
        homes[0].send("weights", given.weights, order),
        tuple(home.block(block) for home, block in zip(homes, given.blocks, strict=True)),
        float(given.constant),
    )
    start = None if duals is None else tuple(map(Residence.values, homes, duals))
    solution = solve_rescaled(problem, start, settings, gap, _solve_on_device)
    labels = (
        None if found is None else machine.to_host(_renumbered(found, order))
        for found in solution.partition.labels
    )
    solution = replace(solution, duals=tuple(map(CudaDual, cast(Duals, solution.duals), homes)))
    return solution.moved_to(machine.to_host(restored(solution.centroids, order)), Partition(tuple(labels)))


def _solve_on_device(problem: ProxProblem, duals: Duals, goal: GapGoal, settings: Settings) -> Solution:
    """Return the solution by long steps in single and then double precision, and last by cautious ones."""
    stages: list[Stage] = []
    for dtype in (np.float32, np.float64) if allows_single_precision(problem, goal) else (np.float64,):
        make = partial(CudaAma, dtype=dtype, boost=_BOOST)
        is_sieved = settings.solver == "auto" and problem.is_on_rows
        stages.append((partial(CudaSieved, make=make) if is_sieved else make, LONG_STEPS))
    return run_stages([*stages, (CudaAma, None)], problem, duals, goal, settings.max_iter)


def _renumbered(labels: Ints, order: Ints | None) -> Ints:
    """Return the labels of the rows in the caller's order, numbered by their first member there."""
    if order is None:
        return labels
    labels = restored(labels, order)
    clusters = CudaPartition((labels,))  # whose ``take`` is of each cluster's first member
    return numbered(clusters.expand(clusters.take(xp.arange(len(labels), dtype=np.int32))))


def _require_memory(problem: ProxProblem) -> None:
    """Raise a ValueError if the problem would not fit in the card's memory."""
    n_edges = sum(len(block.edges) for block in problem.blocks)
    needed = _DUAL_BYTES * problem.dual_size + _EDGE_BYTES * n_edges + _CELL_BYTES * problem.target.size
    if needed > machine.memory_size():
        raise ValueError(
            f"An array of shape {problem.shape} with {n_edges:,} edges needs about {needed / 1e9:,.1f} GB "
            f"on the GPU, which has {machine.memory_size() / 1e9:,.1f} GB. Use device='cpu', a sparser "
            "graph, or fewer columns, as PCA gives."
        )
