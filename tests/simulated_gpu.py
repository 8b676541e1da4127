"""A stand-in for ``fusionkit._cuda.hardware`` under numba's CUDA simulator."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from simulated_cupy import Namespace, unwrapped

from fusionkit._utils.memory import memory_limit
from fusionkit._utils.types import Floats

xp = Namespace()
THREADS, WARP = 2, 2
CERTIFICATE_WORK, LEAST_WORK = 0.0, 1.0
_MAIL: defaultdict[tuple[int, int], SimpleQueue[float]] = defaultdict(SimpleQueue)


def to_host(array: Floats) -> Floats:
    """A numpy copy."""
    return unwrapped(array).copy()


def memory_size() -> float:
    """The host's memory in bytes."""
    return memory_limit()


def grid_size(n_threads: int) -> int:
    """One block, unless there is much work: the simulator starts a Python thread for each of its own."""
    return 1 if n_threads < 100 else 2


def bind(kernel: Callable[..., None], n_threads: int, *arguments: Floats | float) -> Callable[[], None]:
    """A launch, for which arrays must be contiguous and on the device, as on a card."""
    views = [a if isinstance(a, int | float) else a.contiguous_data() for a in arguments]
    return lambda: kernel[grid_size(n_threads), THREADS](*views)


def fused(launches: Sequence[Callable[[], None]]) -> Callable[[], None]:
    """The launches, one after another."""

    def launch_all() -> None:
        for launch in launches:
            launch()

    return launch_all


def exchange(value: float, distance: int, lanes: int) -> float:
    """A warp shuffle, which the simulator lacks."""
    lane = threading.current_thread().threadIdx.x
    _MAIL[lane, lane ^ distance].put(value)
    return _MAIL[lane ^ distance, lane].get(timeout=60)
