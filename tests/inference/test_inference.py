import numpy as np
import pytest
from marks import slow_but
from small_data import checkerboard, complete, two_blobs

import fusionkit as fk
from fusionkit._fitting import freedom
from fusionkit.inference import confidence, degrees_of_freedom


def test_confidence_is_lower_between_the_clusters():
    # In any one draw the points between them may always go to the same side, so the claim is about the mean.
    centers, bridge = np.repeat([[0, 0], [7, 0]], 30, 0), np.linspace([2.5, 0], [4.5, 0], 5)
    draws = (np.vstack([np.random.default_rng(seed).normal(centers), bridge]) for seed in range(8))
    shares = np.array([confidence(fk.cluster(X, 2)) for X in draws])
    assert shares[:, 60:].mean() < shares[:, :60].mean() - 0.1 and np.median(shares) > 0.9
    assert [len(mode) for mode in confidence(fk.bicluster(checkerboard()), n_repeats=1)] == [16, 15]


@pytest.mark.parametrize("norm", slow_but([1, 2, np.inf], 2))
@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
def test_degrees_of_freedom_match_finite_differences(verb, norm):
    X = two_blobs()[::4]
    graph = complete(8) if verb is fk.cluster else (complete(8), complete(3).scaled(0.5))
    options = {"gamma": {1: 0.15, 2: 0.3, np.inf: 0.4}[norm], "graph": graph, "norm": norm, "tol": 1e-13}
    steps = 1e-3 * np.eye(X.size).reshape(-1, *X.shape)
    moves = [verb(X + step, **options).centroids - verb(X - step, **options).centroids for step in steps]
    expected = np.vdot(moves, steps) / 2e-6
    assert 3 < expected < X.size - 3
    assert degrees_of_freedom(verb(X, **options)) == pytest.approx(expected, abs=0.02)


def test_probes_estimate_the_dense_trace(monkeypatch):
    fit = fk.cluster(np.random.default_rng(0).normal(size=(60, 8)), gamma=0.06, graph=complete(60))
    exact = degrees_of_freedom(fit)
    monkeypatch.setattr(freedom, "_DENSE_UP_TO", 0)
    assert degrees_of_freedom(fit) == pytest.approx(exact, rel=0.03)
