"""``device="cuda"`` through the public functions."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import fusionkit as fk
from fusionkit._cuda import operator, residence
from fusionkit._prox import settings


@pytest.fixture
def X(sized):
    n = sized(6, 2000)
    return np.random.default_rng(0).normal(size=(n, 2)) / 2 + 4 * (np.arange(n) % 2)[:, None]


@pytest.fixture
def graph(X):
    return fk.build_graph(X, n_neighbors=2 if len(X) < 50 else 8)


@pytest.fixture
def uploads(monkeypatch):
    """The shape and kind of each array that is sent to the device."""
    sent, upload = [], residence.upload
    for module in (operator, residence):
        monkeypatch.setattr(module, "upload", lambda a: sent.append((a.shape, a.dtype.kind)) or upload(a))
    return sent


def test_prox_returns_numpy_arrays_that_warm_start_either_device(X, graph):
    found = fk.prox(X, graph, 0.5, device="cuda")
    assert {type(found.centroids), type(found.labels), type(found.dual)} == {np.ndarray}
    for device in ("cpu", "cuda"):
        again = fk.prox(X, graph, 0.5, warm_start=found, device=device, max_iter=1, tol=1e-5)
        assert again.objective == pytest.approx(found.objective, rel=1e-5)


def test_an_exact_path_sends_its_data_up_once(X, graph, uploads):
    gammas = [0.1, 0.2, 0.4, 9.0]
    path, expected = (fk.cluster_path(X, gammas, graph=graph, device=name) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(path.objectives, expected.objectives, rtol=1e-6)
    m = len(graph.edges)
    assert sorted(uploads) == sorted([((m, 2), "i"), ((m,), "f"), (X.shape, "f"), ((1, 1), "f")])


@pytest.mark.parametrize("stays_on_gpu", [True, False])
def test_an_agglomerative_path(stays_on_gpu, X, graph, uploads, monkeypatch):
    monkeypatch.setattr(settings, "SMALLEST_ON_GPU", 0 if stays_on_gpu else graph.edges.size)
    monkeypatch.setattr(residence, "ORDERED_FROM_ROWS", 0)
    monkeypatch.setattr("fusionkit._cuda.coarsening._FEW_GROUPS", 1)
    options = {"gammas": [0.4, 1.0, 9.0], "graph": graph, "method": "agglomerative", "tol": 1e-10}
    path, expected = (fk.cluster_path(X, device=name, **options) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(path.objectives, expected.objectives, rtol=1e-8)
    for gamma, objective in zip(options["gammas"], expected.objectives, strict=True):
        fits = path.at(gamma=gamma), expected.at(gamma=gamma)
        # The loss is strongly convex, so each fit lies within sqrt(2 gap) of the optimum.
        allowed = 2 * np.sqrt(2 * options["tol"] * objective)
        assert np.linalg.norm(fits[0].centroids - fits[1].centroids) <= allowed
        # So rows that one fit merges may stay apart in the other, but by no more than this.
        for fit, other in (fits, fits[::-1]):
            distinct = np.unique(other.centroids, axis=0)
            are_close = cdist(distinct, distinct) <= np.sqrt(2) * allowed
            assert fit.n_clusters >= connected_components(are_close)[0]
    assert [kind for _, kind in uploads].count("i") == 1
    assert (((path.n_clusters[0], 2), "f") in uploads) == stays_on_gpu


@pytest.mark.parametrize("loss", ["poisson", "absolute"])
def test_the_steps_of_a_loss_send_up_no_edge_and_no_dual(loss, X, graph, uploads):
    X, options = np.round(X**2), {"gammas": [0.5], "graph": graph, "loss": loss, "tol": 1e-3}
    path, expected = (fk.cluster_path(X, device=name, **options) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(path.objectives, expected.objectives, rtol=2e-3)
    m = len(graph.edges)
    assert uploads.count((X.shape, "f")) > 1
    assert [sent for sent in uploads if sent[0][0] == m] == [((m, 2), "i"), ((m,), "f")]


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (fk.ConvexClustering, {"sparsity": 0.5}),
        (fk.ConvexClustering, {"penalty": "mcp"}),
        (fk.ConvexBiclustering, {}),
        (fk.TensorCoclustering, {}),
    ],
)
def test_the_estimators_find_the_cpus_clusters(estimator, options, sized, uploads):
    shape = sized((4, 2, 2), (40, 12, 6)) if estimator is fk.TensorCoclustering else sized((4, 2), (200, 12))
    data = sum(4.0 * (index % 2) for index in np.indices(shape)) + np.random.default_rng(0).random(shape)
    models = [estimator(gamma=sized(1.0, 3.0), device=name, **options).fit(data) for name in ("cuda", "cpu")]
    assert uploads
    np.testing.assert_array_equal(models[0].labels_, models[1].labels_)
    assert models[0].result_.objective == pytest.approx(models[1].result_.objective, rel=1e-6)


def test_a_fit_with_no_options_needs_no_gpu_afterwards(X, uploads, tmp_path):
    fit, expected = (fk.cluster(X, device=name) for name in ("cuda", "cpu"))
    assert uploads
    np.testing.assert_array_equal(fit.labels, expected.labels)
    fit.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    code = """
import pickle, fusionkit as fk
for fit in fk.load("saved"), pickle.load(open("pickled", "rb")):
    print(fit.labels.tolist(), fit.path.at(gamma=0.123).objective)"""
    no_gpu = {
        "NUMBA_ENABLE_CUDASIM": "0",
        "CUDA_VISIBLE_DEVICES": "",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | no_gpu, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    answers = [line.rsplit(" ", 1) for line in done.stdout.splitlines()]
    assert [labels for labels, _ in answers] == [str(fit.labels.tolist())] * 2
    objective = expected.path.at(gamma=0.123).objective
    np.testing.assert_allclose([float(value) for _, value in answers], objective, rtol=1e-6)


def test_carp_is_refused(X):
    with pytest.raises(ValueError, match="ADMM, which has no GPU form"):
        fk.cluster_path(X, method="carp", device="cuda")
