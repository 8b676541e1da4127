"""Kernels are compiled even where the caller has turned numba off for their own code."""

import os
import subprocess
import sys

import pytest

CODE = """
import inspect, numba, fusionkit as fk
print(*fk.cluster([[0.0, 1], [1, 0], [9, 9], [9, 8]], 2).labels, inspect.isfunction(numba.njit(lambda: 0)))
"""


@pytest.mark.slow
def test_a_fit_works_with_the_jit_disabled_and_leaves_it_so():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", CODE], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["0", "0", "1", "1", "True"], done.stderr
