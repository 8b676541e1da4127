"""The verbs and their paths with ``n_shards``, on data that the client holds."""

import pickle

import numpy as np
import pytest
from marks import slow_but

import fusionkit as fk
from fusionkit._dask import operator
from fusionkit._prox import settings

X = np.random.default_rng(0).normal(size=(60, 3)) + 6 * (np.arange(60) % 3)[:, None]


@pytest.fixture
def sharded(threads, monkeypatch):
    """The shape of each problem that is solved on the workers."""
    solve, shapes = operator._solve_in_shards, []
    monkeypatch.setattr(
        operator,
        "_solve_in_shards",
        lambda problem, *rest: shapes.append(problem.shape) or solve(problem, *rest),
    )
    return shapes


def test_the_default_fit_is_that_of_one_process(sharded, threads, leftovers):
    found, expected = fk.cluster(X, n_shards=3), fk.cluster(X)
    assert found.graph == expected.graph and np.array_equal(found.labels, expected.labels)
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-6)
    assert set(sharded) == {X.shape} and not leftovers(threads)


@pytest.mark.slow
def test_the_workers_trace_the_trees_of_a_biclustering(sharded, threads, leftovers, monkeypatch):
    monkeypatch.setattr(settings, "SMALLEST_ON_SHARDS", 1500)
    table = np.kron(np.eye(3, 2), np.ones((20, 6))) * 5 + np.random.default_rng(0).normal(size=(60, 12))
    found, expected = fk.bicluster(table, n_shards=2), fk.bicluster(table)
    assert found.n_clusters == (3, 2) and all(map(np.array_equal, found.mode_labels, expected.mode_labels))
    assert found.converged and found.gap <= 1e-6 * found.objective
    assert table.shape in sharded and not leftovers(threads)


MODELS = {
    "weights": (X, {"sample_weight": np.linspace(0.5, 2, 60), "standardize": True, "solver": "ama"}),
    "holes": (np.where(np.arange(X.size).reshape(X.shape) % 23, X, np.nan), {}),
    "poisson": (np.round(np.abs(X)), {"loss": "poisson"}),
    "concave": (X, {"penalty": "log"}),
}


@pytest.mark.parametrize("model", slow_but(MODELS))
def test_any_model_of_one_mode(sharded, model):
    data, options = MODELS[model]
    found, expected = (fk.cluster(data, gamma=0.3, tol=1e-4, n_shards=n, **options) for n in (2, None))
    assert sharded and found.converged and found.objective == pytest.approx(expected.objective, rel=2e-4)


@pytest.mark.slow
def test_one_mode_of_a_tensor(sharded):
    T = np.stack([X[:30].T, X[30:].T], axis=2)
    found, expected = (fk.cocluster(T, modes=(1,), gamma=0.5, n_shards=n) for n in (3, None))
    assert sharded and found.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.slow
def test_an_exact_path_is_certified_on_the_workers(sharded):
    found, expected = (fk.cluster_path(X, [0.1, 0.4, 2.0], n_shards=n) for n in (3, None))
    assert len(sharded) == 3 and np.all(found.gaps <= 1e-6 * found.objectives)
    np.testing.assert_allclose(found.objectives, expected.objectives, rtol=1e-6)


@pytest.mark.slow
def test_a_path_finishes_in_one_process_once_it_has_contracted(sharded, monkeypatch):
    monkeypatch.setattr(settings, "SMALLEST_ON_SHARDS", 100)
    gammas = np.geomspace(1, 64, 7)
    found, expected = (fk.cluster_path(X, gammas, method="agglomerative", n_shards=n) for n in (3, None))
    assert 1 < len(sharded) < len(gammas) and sharded[-1][0] < len(X)
    np.testing.assert_allclose(found.objectives, expected.objectives, rtol=1e-5)


@pytest.mark.parametrize("shape", slow_but([(70, 4), (2500, 2), (2500, 30)], (70, 4)))
def test_the_workers_find_the_same_neighbours(threads, shape):
    def tasks_run():
        return np.array([worker.state.executed_count for worker in threads.cluster.workers.values()])

    rows, before = np.random.default_rng(0).normal(size=shape), tasks_run()
    assert fk.cluster(rows, gamma=0, n_shards=4).graph == fk.cluster(rows, gamma=0).graph
    assert np.all(tasks_run() > before)


def test_a_pickled_fit_needs_no_workers(sharded):
    copy = pickle.loads(pickle.dumps(fk.ConvexClustering(gamma=0.1, n_shards=2).fit(X).result_))
    assert sharded
    sharded.clear()
    assert copy.path.n_clusters[-1] == 1 and not sharded
