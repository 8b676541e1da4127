"""Run independent tasks through joblib, with results that do not depend on where they ran."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from fusionkit._utils.reporting import track
from fusionkit._utils.threads import serial_blas
from fusionkit._utils.types import Progress, Seed

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    n_jobs: int | None,
    progress: Progress,
    description: str,
) -> list[Result]:
    """Return ``function(item)`` for each item, in order, computed on joblib's active backend.

    ``function`` must be pure, since it may run elsewhere and more than once. It draws random numbers only
    from a seed in its item, and it returns what is to be warned of, as nobody hears a worker's warnings.
    """
    from joblib.parallel import Parallel, delayed, get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
    # Dask scatters large arguments to one worker, and they die with it. What is bound stays on the scheduler.
    calls = (delayed(partial(_run_one, function, item))() for item in items)
    with serial_blas():  # here too, for worker threads that share this process's limit
        return list(track(parallel(calls), progress, description, len(items)))


def task_seeds(random_state: Seed, count: int) -> list[np.random.SeedSequence]:
    """Return ``count`` independent seeds, from an integer, a generator of either kind, or None."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        random_state = int.from_bytes(random_state.bytes(16))
    return np.random.SeedSequence(random_state).spawn(count)


def _run_one(function: Callable[[Item], Result], item: Item) -> Result:
    """Return ``function(item)``, computed with one BLAS thread."""
    # The rounding of a sum depends on how many threads share it, and workers have fewer than the caller.
    with serial_blas():
        return function(item)
