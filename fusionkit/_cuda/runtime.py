"""Arrays on the card, and the one way that this package compiles a CUDA kernel."""

from collections.abc import Callable

from numba import cuda
from numpy.typing import DTypeLike

from fusionkit._cuda import hardware as machine
from fusionkit._utils.types import Floats

#: Creates arrays on the device. numpy's other functions hand such arrays over to CuPy by themselves.
xp = machine.xp

Kernel = Callable[..., None]
Launch = Callable[[], None]


def kernel(function: Kernel) -> Kernel:
    """Return ``function`` as a CUDA kernel, which is compiled on first use and kept on disk if possible."""
    try:
        return cuda.jit(cache=True)(function)
    except RuntimeError:  # no writable cache folder
        return cuda.jit(function)


def launch(compiled: Kernel, n_threads: int, *arguments: Floats | float) -> None:
    """Run a kernel once, unless it has no work."""
    if n_threads:
        machine.bind(compiled, n_threads, *arguments)()


def packed(array: Floats, dtype: DTypeLike | None = None) -> Floats:
    """Return a device array without gaps, as kernels need it. It is copied only if it must be."""
    return xp.ascontiguousarray(array, dtype)


def upload(array: Floats) -> Floats:
    """Return a copy of a host array on the device."""
    return packed(xp.asarray(array))
