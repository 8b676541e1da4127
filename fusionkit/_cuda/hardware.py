"""Memory, launches and warp shuffles on the card. Tests without one replace this module."""

from collections.abc import Callable, Sequence
from functools import cache

import cupy
from numba import cuda

from fusionkit._utils.types import Floats

xp = cupy
#: Threads in a block, and the most that share one row.
THREADS, WARP = 256, 32
#: What a certificate and the least iteration cost, in entries of the dual that the card handles meanwhile.
CERTIFICATE_WORK, LEAST_WORK = 1.5e9, 4e6
_FEWEST_BLOCKS = 128  # numba warns of fewer, and idle ones cost nothing
_BLOCKS_PER_MULTIPROCESSOR = 16


def to_host(array: Floats) -> Floats:
    """Return a numpy copy of an array on the device."""
    return cupy.asnumpy(array)


def memory_size() -> int:
    """Return the card's memory in bytes."""
    return _properties(cupy.cuda.Device().id)["totalGlobalMem"]


@cache
def _properties(device: int) -> dict[str, int]:
    """Return what the driver reports of the card with this number."""
    return cupy.cuda.runtime.getDeviceProperties(device)


def grid_size(n_threads: int) -> int:
    """Return the number of blocks of threads to launch. Kernels stride over their work, so any will do."""
    most = _BLOCKS_PER_MULTIPROCESSOR * _properties(cupy.cuda.Device().id)["multiProcessorCount"]
    return max(_FEWEST_BLOCKS, min(-(-n_threads // THREADS), most))


def bind(kernel: Callable[..., None], n_threads: int, *arguments: Floats | float) -> Callable[[], None]:
    """Return a function that launches the kernel on CuPy's current stream, in order with CuPy's own work."""
    views = [cuda.as_cuda_array(a, sync=False) if isinstance(a, cupy.ndarray) else a for a in arguments]
    grid = grid_size(n_threads)

    def launch() -> None:
        """Launch the kernel on its arguments."""
        stream = cupy.cuda.get_current_stream().ptr
        kernel[grid, THREADS, cuda.external_stream(stream) if stream else 0](*views)  # type: ignore[index]

    return launch


def fused(launches: Sequence[Callable[[], None]]) -> Callable[[], None]:
    """Return a function that replays the launches as one CUDA graph.

    A single launch from Python takes longer than most of these kernels.
    """
    graph, is_compiled = None, False

    def launch_all() -> None:
        """Make the launches one by one."""
        for launch in launches:
            launch()

    def replay() -> None:
        """Make the launches: one by one at the first call, and from then on as a recorded graph."""
        nonlocal graph, is_compiled
        if not is_compiled:  # a kernel cannot be loaded during a capture
            is_compiled = True
            return launch_all()
        if graph is None:
            with cupy.cuda.Stream(non_blocking=True) as stream:
                stream.begin_capture()
                try:
                    launch_all()
                finally:
                    graph = stream.end_capture()
        graph.launch(cupy.cuda.get_current_stream())

    return replay


@cuda.jit(device=True)
def exchange(value: float, distance: int, lanes: int) -> float:
    """Return the value of the thread whose number differs by the bit ``distance``, among ``lanes``."""
    group = ((1 << lanes) - 1) << (cuda.laneid & -lanes)
    return cuda.shfl_xor_sync(group, value, distance)
