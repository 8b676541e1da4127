"""``prox(n_shards=)`` against one process, and its certificate against plain numpy."""

import numpy as np
import pytest
from marks import slow_but
from sklearn.datasets import make_moons
from sklearn.exceptions import ConvergenceWarning

import fusionkit as fk
from fusionkit._dask import consensus
from fusionkit._dask.partitioning import partition_nodes

pytestmark = pytest.mark.usefixtures("threads")

X = np.random.default_rng(0).normal(size=(90, 3)) + 4 * (np.arange(90) % 3)[:, None]


def assert_certified(found, V, graph, gamma, norm=2, weights=1.0):
    """The objective and the gap are those of the whole problem, at the arrays that came back."""
    (heads, tails), radii, weights = graph.edges.T, gamma * graph.weights, np.reshape(weights, (-1, 1))
    U, flow = found.centroids, np.zeros(V.shape)
    np.add.at(flow, heads, found.dual)
    np.add.at(flow, tails, -found.dual)
    primal = np.sum(weights * (U - V) ** 2) / 2 + radii @ np.linalg.norm(U[heads] - U[tails], norm, axis=1)
    dual = np.sum(flow * V) - np.sum(flow**2 / weights) / 2
    assert np.all(
        np.linalg.norm(found.dual, {1: np.inf, 2: 2, np.inf: 1}[norm], axis=1) <= radii * (1 + 1e-12)
    )
    assert found.objective == pytest.approx(primal, rel=1e-12)
    assert found.gap == pytest.approx(primal - dual, abs=1e-11 * primal)
    assert found.converged == (found.gap <= 1e-6 * found.objective)
    assert len(np.unique(U, axis=0)) == found.labels.max() + 1


@pytest.mark.parametrize("n_shards", slow_but([1, 3, 7], 3))
@pytest.mark.parametrize("norm", slow_but([2, 1, np.inf], 2))
def test_the_gap_is_that_of_the_whole_problem(norm, n_shards):
    graph, weights = fk.build_graph(X), np.random.default_rng(1).uniform(0.2, 5, len(X))
    found = fk.prox(X, graph, 3.0, norm=norm, node_weights=weights, n_shards=n_shards)
    assert_certified(found, X, graph, 3.0, norm, weights)
    expected = fk.prox(X, graph, 3.0, norm=norm, node_weights=weights)
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-6)


def test_a_solve_that_is_cut_short_warns_and_reports_its_true_gap():
    graph = fk.build_graph(X)
    with pytest.warns(ConvergenceWarning):
        found = fk.prox(X, graph, 3.0, n_shards=5, max_iter=2)
    assert found.n_iter == 2 and not found.converged
    assert_certified(found, X, graph, 3.0)


@pytest.mark.slow
def test_only_border_rows_travel(monkeypatch):
    V, sent = make_moons(6000, noise=0.05, random_state=0)[0], []
    graph, update = fk.build_graph(V), consensus.ConsensusAdmm.update

    def counting(self, reports, adaptivity):
        sent.append(sum(len(report.rows) for report in reports))
        update(self, reports, adaptivity)

    monkeypatch.setattr(consensus.ConsensusAdmm, "update", counting)
    found = fk.prox(V, graph, 0.01, n_shards=4)
    assert_certified(found, V, graph, 0.01)
    assert found.converged and 0 < max(sent) < len(V) / 10


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1e8, np.inf])
def test_far_clusters_fuse_across_shards_through_light_bridges(gamma):
    rng = np.random.default_rng(0)
    V = rng.uniform(-100, 100, (40, 2))[rng.integers(40, size=6000)] + rng.normal(size=(6000, 2))
    graph = fk.build_graph(V, kind="default")
    found = fk.prox(V, graph, gamma, n_shards=6, max_iter=200)
    assert found.converged and found.labels.max() < 20
    if gamma < np.inf:
        assert_certified(found, V, graph, gamma)
    else:
        assert found.objective == pytest.approx(np.sum((V - V.mean(axis=0)) ** 2) / 2, rel=1e-6)


@pytest.mark.slow
def test_a_long_chain_fuses_whole():
    V = np.cumsum(np.random.default_rng(0).normal(size=(3000, 2)), axis=0)
    found = fk.prox(V, fk.Graph(3000, [(k, k + 1) for k in range(2999)]), 1e6, n_shards=6, max_iter=200)
    assert found.converged and found.objective == pytest.approx(
        np.sum((V - V.mean(axis=0)) ** 2) / 2, rel=1e-6
    )


def test_a_warm_start_at_the_answer_takes_one_round():
    graph = fk.build_graph(X)
    assert fk.prox(X, graph, 3.0, n_shards=4, warm_start=fk.prox(X, graph, 3.0, tol=1e-12)).n_iter == 1


AWKWARD = {
    "one row": ([[1.0]], fk.Graph(1, []), 1.0),
    "more shards than rows": ([0.0, 1, 5], fk.Graph(3, [(0, 1), (1, 2)]), 0.75),
    "no cut edge": (np.arange(8.0), fk.Graph(8, np.arange(8).reshape(4, 2)), 0.25),
    "rows with no edge": (X, fk.Graph(90, [(0, 89)]), 1.0),
    "a hub": (X, fk.Graph(90, [(0, k) for k in range(1, 90)]), 2.0),
    "infinite gamma": (X[:12], fk.Graph(12, [(k, k + 1) for k in range(11)]), np.inf),
    "huge units": (1e100 * X[:12], fk.Graph(12, [(k, k + 1) for k in range(11)]), 1e100),
    "equal rows": (np.ones((12, 2)), fk.Graph(12, [(k, k + 1) for k in range(11)]), 1.0),
}


@pytest.mark.parametrize("case", slow_but(AWKWARD, "more shards than rows", "no cut edge"))
def test_awkward_problems(case):
    found, expected = fk.prox(*AWKWARD[case], n_shards=4), fk.prox(*AWKWARD[case])
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=2e-6)


def test_shards_of_a_grid_are_even_and_cut_few_edges():
    nodes = np.random.default_rng(0).permutation(3600).reshape(60, 60)
    edges = np.vstack([np.column_stack([grid[1:].ravel(), grid[:-1].ravel()]) for grid in (nodes, nodes.T)])
    shards = partition_nodes(3600, edges, 4)
    assert np.all(np.abs(np.bincount(shards) - 900) < 120)
    assert np.sum(np.diff(shards[edges]) != 0) < 2 * 120  # two straight lines cut 120
