"""The proximal maps of the losses, against closed forms and their conditions of optimality."""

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


COUPLED = [fk.losses.Multinomial(), fk.losses.RowSlack(1.5), fk.losses.ColumnSlack(4.0)]


def counts_with_holes(rng):
    X = rng.poisson(3, (8, 3)).astype(float)
    X[0], X[1, 0], X[2, :2] = 0, np.nan, np.nan
    return X


@pytest.mark.parametrize("loss", COUPLED, ids=repr)
@pytest.mark.parametrize("h", [1e-3, 1.0, 1e3])
def test_the_prox_of_a_coupled_loss_is_stationary(loss, h):
    rng = np.random.default_rng(0)
    X = counts_with_holes(rng)
    bound = loss.bind(np.nan_to_num(X), ~np.isnan(X) * rng.uniform(0.5, 2, (8, 1)))
    V, H = 3 * rng.normal(size=X.shape), h * 10 ** rng.uniform(-1, 1, X.shape)
    U = bound.prox(V, H)
    np.testing.assert_allclose(bound.gradient(U), H * (V - U), atol=1e-8)


@pytest.mark.parametrize("loss", COUPLED, ids=repr)
def test_a_coupled_view_fits_beside_one_with_kinks(loss):
    rng = np.random.default_rng(0)
    numbers, counts = rng.normal(size=(8, 2)), counts_with_holes(rng)
    # Under norm 1 the views part into two problems.
    options = {"gamma": 0.7, "graph": fk.Graph(8, [(i, i + 1) for i in range(7)]), "norm": 1}
    views = fk.losses.ByColumn([("absolute", [0, 1]), (loss, [2, 3, 4])], weights=[1, 1])
    fit = fk.cluster(np.c_[numbers, counts], loss=views, **options)
    apart = fk.cluster(numbers, loss="absolute", **options), fk.cluster(counts, loss=loss, **options)
    assert fit.converged
    assert fit.objective == pytest.approx(sum(view_fit.objective for view_fit in apart), rel=2e-6)
