"""Where the search for neighbours runs: in this process, on a GPU, or on the workers of a Dask client."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fusionkit._utils.types import Device

#: Into how many tasks a search is cut, if it is.
search_shards: ContextVar[int | None] = ContextVar("search shards", default=None)
search_device: ContextVar[Device] = ContextVar("search device", default="cpu")


@contextmanager
def spread_searches(n_shards: int | None, device: Device) -> Iterator[None]:
    """Run the searches of every graph that is built meanwhile in ``n_shards`` tasks, or on ``device``."""
    shards_token, device_token = search_shards.set(n_shards), search_device.set(device)
    try:
        yield
    finally:
        search_shards.reset(shards_token)
        search_device.reset(device_token)
