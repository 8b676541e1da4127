"""Where the search for neighbours runs: in this process, on a GPU, or on the workers of a Dask client."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import call, methodcaller

import numpy as np

from fusionkit._graphs.distances import euclidean_rows, nearest_in_blocks
from fusionkit._prox.shards.workers import Workers
from fusionkit._utils.types import Device, Floats, Ints

#: Into how many tasks a search is cut, if it is.
search_shards: ContextVar[int | None] = ContextVar("search shards", default=None)
search_device: ContextVar[Device] = ContextVar("search device", default="cpu")

# A block of distances takes this share of the card's memory, which leaves room for its temporary arrays.
_BLOCK_SHARE = 1 / 64


@contextmanager
def spread_searches(n_shards: int | None, device: Device) -> Iterator[None]:
    """Run the searches of every graph that is built meanwhile in ``n_shards`` tasks, or on ``device``."""
    shards_token, device_token = search_shards.set(n_shards), search_device.set(device)
    try:
        yield
    finally:
        search_shards.reset(shards_token)
        search_device.reset(device_token)


def nearest_on_gpu(points: Floats, sites: Ints, k: int, groups: Ints | None) -> tuple[Ints, Floats]:
    """Return what ``nearest_in_blocks`` finds among complete ``points``, computed on CuPy's arrays."""
    from fusionkit._prox.cuda.runtime import machine, upload

    height = 1 + int(_BLOCK_SHARE * machine.memory_size() / (points.itemsize * len(points)))
    found, distances = nearest_in_blocks(
        euclidean_rows(upload(points)), upload(sites), k, height, None if groups is None else upload(groups)
    )
    return machine.to_host(found), machine.to_host(distances)


def nearest_on_workers(space: object, sites: Ints, k: int, n_shards: int) -> tuple[Ints, Floats]:
    """``space.nearest(sites, k)``. Each worker gets a copy of the space, and answers for runs of sites."""
    searches = [methodcaller("nearest", run, k) for run in np.array_split(sites, min(n_shards, len(sites)))]
    with Workers() as workers:
        parts = workers.gather(workers.deal(call, searches, workers.place([space]) * len(searches)))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
