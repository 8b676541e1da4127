"""Whether a GPU or a Dask client is at hand, and the one dispatch to the packages that use them.

``fusionkit._cuda`` and ``fusionkit._dask`` are built on the rest, which reaches them only through
``device_module``. So neither is imported unless the caller asks for it.
"""

import sys
from functools import cache
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Literal

from numpy.lib import NumpyVersion

from fusionkit._utils.types import Device


def device_module(
    task: Literal["operator", "neighbors", "cluster"], device: Device, n_shards: int | None
) -> ModuleType | None:
    """Return the module that does ``task`` on a GPU or on Dask's workers, or None if this process does it."""
    if device == "cuda":
        return import_module(f"fusionkit._cuda.{task}")
    # A result that outlives its client adds to its path in this process.
    if n_shards is not None and current_client() is not None:
        return import_module(f"fusionkit._dask.{task}")
    return None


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


def current_client() -> Any:
    """Return the running Dask client, or None. There can be none unless the caller has imported Dask."""
    if "distributed" not in sys.modules:
        return None
    try:
        client = sys.modules["distributed"].get_client()
    except ValueError:
        return None
    return client if client.status == "running" else None


def require_client() -> None:
    """Raise a ValueError that says how to start a Dask client, unless one is running."""
    if current_client() is None:
        raise ValueError(
            "n_shards needs a running Dask client, and there is none. Install fusionkit's 'dask' extra, and "
            "call distributed.Client() for workers on this machine, or Client(address) for a cluster."
        )


def is_dask_array(X: object) -> bool:
    """Return whether ``X`` is a Dask array, without importing Dask."""
    return "dask.array" in sys.modules and isinstance(X, sys.modules["dask.array"].Array)
