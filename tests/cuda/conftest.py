"""The tests in on_device/ need a GPU, or numba's simulator, which test_without_gpu.py starts for them."""

import sys

import numba
import simulated_gpu

from fusionkit._prox import settings

if numba.config.ENABLE_CUDASIM:
    sys.modules["fusionkit._cuda.hardware"] = simulated_gpu
    settings.missing_gpu = lambda: None

collect_ignore = ["on_device"] if settings.missing_gpu() else []
