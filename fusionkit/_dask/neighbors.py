"""The exact search for neighbours, shared among the workers."""

from operator import call, methodcaller

import numpy as np

from fusionkit._dask.workers import Workers
from fusionkit._utils.types import Floats, Ints


def nearest_on_workers(space: object, sites: Ints, k: int, n_shards: int, height: int) -> tuple[Ints, Floats]:
    """Return ``space.nearest(sites, k)``, computed by the workers, each with a copy of the space.

    Each takes whole blocks of ``height`` sites, so that matrix products round as they do in one process.
    """
    count = min(n_shards, len(sites))
    runs = np.split(sites, np.arange(1, count) * len(sites) // count // height * height)
    searches = [methodcaller("nearest", run, k) for run in runs]
    with Workers() as workers:
        parts = workers.gather(workers.deal(call, searches, workers.place([space]) * len(searches)))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
