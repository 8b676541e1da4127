"""Whether ``device="cuda"`` can run here."""

from functools import cache
from importlib.metadata import version
from importlib.util import find_spec

from numpy.lib import NumpyVersion


@cache
def missing_gpu() -> str | None:
    """Return what keeps ``device="cuda"`` from running and what to do about it, or None if it can run."""
    if find_spec("cupy") is None or find_spec("numba_cuda") is None:
        return (
            "device='cuda' needs an NVIDIA GPU, CuPy and numba-cuda. Install both with "
            "pip install \".[cuda]\" in fusionkit's folder, or use device='cpu'."
        )
    numpy, numba_cuda = version("numpy"), version("numba-cuda")
    if NumpyVersion(numpy) >= "2.5.0" and NumpyVersion(numba_cuda) <= "0.30.4":
        return (
            f"device='cuda' needs numba-cuda, whose version {numba_cuda} cannot run with numpy {numpy}. "
            "Install an earlier numpy with pip install \"numpy<2.5\", or use device='cpu'."
        )
    try:
        import cupy

        cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        return (
            f"device='cuda' found no GPU that it can use ({error}). "
            "Install an NVIDIA driver for the CUDA version of your CuPy, or use device='cpu'."
        )
    return None
