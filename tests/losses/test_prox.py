"""The proximal map that a loss inherits, against a closed form."""

import numpy as np
import pytest
from scipy.special import wrightomega

import fusionkit as fk


@pytest.mark.parametrize("h", [1e-3, 1.0, 1e3])
def test_poisson_prox_holds_where_the_gradient_is_huge_or_overflows(h):
    x, v = np.meshgrid([0.0, 3.0, 1000.0], [-800.0, -5.0, 0.0, 5.0, 30.0, 400.0, 800.0])
    shifted = v + x / h
    expected = shifted - wrightomega(shifted - np.log(h))
    found = fk.losses.Poisson().prox(x, v, np.full(v.shape, h))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
