"""The exact search for neighbours, shared among the workers."""

from operator import call, methodcaller

import numpy as np

from fusionkit._dask.workers import Workers
from fusionkit._utils.types import Floats, Ints


def nearest_on_workers(space: object, sites: Ints, k: int, n_shards: int) -> tuple[Ints, Floats]:
    """Return ``space.nearest(sites, k)``, computed by the workers, each with a copy of the space."""
    searches = [methodcaller("nearest", run, k) for run in np.array_split(sites, min(n_shards, len(sites)))]
    with Workers() as workers:
        parts = workers.gather(workers.deal(call, searches, workers.place([space]) * len(searches)))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
