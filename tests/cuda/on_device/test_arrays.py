"""CuPy and its stand-in refuse the same calls: these tests run on a card and under the simulator."""

import numpy as np
import pytest

from fusionkit._cuda.runtime import upload

REFUSED = {
    "ones with like": lambda array: np.ones(3, like=array),
    "full with like": lambda array: np.full(3, 1.0, like=array),
    "eye with like": lambda array: np.eye(3, like=array),
    "a function that CuPy lacks": lambda array: np.nanpercentile(array, 50),
    "a host array in arithmetic": lambda array: array + np.ones(3),
    "a host array in a function": lambda array: np.concatenate([array, np.ones(3)]),
    "a silent copy to the host": np.asarray,
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cupy_refuses_is_refused(name):
    with pytest.raises(TypeError):
        REFUSED[name](upload(np.arange(3.0)))
