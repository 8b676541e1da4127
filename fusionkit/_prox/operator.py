"""The entry point of the operator."""

from collections.abc import Sequence

import numpy as np

from fusionkit._prox.backends.dispatch import solve_on_cpu
from fusionkit._prox.block import Block, packed
from fusionkit._prox.devices import device_module
from fusionkit._prox.duals import Dual
from fusionkit._prox.problem import ProxProblem
from fusionkit._prox.rescaling import solve_rescaled
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats


def solve_prox(
    target: Floats,
    weights: Floats,
    blocks: Sequence[Block],
    settings: Settings,
    *,
    duals: Sequence[Dual] | None = None,
    gap: float | None = None,
    constant: float = 0.0,
) -> Solution:
    """Return the minimiser of ``constant + 1/2 sum weights * (U - target)^2`` plus the blocks' penalties.

    ``weights`` are positive and broadcast against ``target``. ``duals`` is a warm start, which is left
    unchanged, and ``gap`` an absolute goal that replaces ``settings.tol``. A miss is reported in the
    result and never warned of: the caller knows whether it matters. On a GPU the duals stay there.
    """
    target = np.asarray(target, np.float64)
    weights = np.array(weights, np.float64, ndmin=target.ndim, copy=None)
    given = ProxProblem(target, weights, tuple(blocks), constant)
    n_shards = settings.n_shards if len(blocks) == 1 else None  # a second block would cross every shard
    if blocks and (module := device_module("operator", settings.device, n_shards)):
        return module.solve(given, duals, settings, gap)
    start = None if duals is None else tuple(packed(dual, float) for dual in duals)
    return solve_rescaled(given, start, settings, gap, solve_on_cpu)
