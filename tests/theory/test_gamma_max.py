import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from small_data import Expectile, chain, checkerboard, complete, two_blobs

import fusionkit as fk

DUALS = {1: "inf", 2: 2, np.inf: 1}


def random_graph(n, rng):
    edges = np.vstack([chain(n).edges, rng.integers(n, size=(2 * n, 2))])
    return fk.Graph(n, edges, np.exp(rng.normal(size=len(edges))))


def least_congestion(force, graphs, norm=2):
    """The flow problem, by CVXPY."""
    load, carried, limits = cp.Variable(), 0, []
    for mode, graph in enumerate(graphs):
        nodes = np.eye(graph.n_nodes)
        Z = cp.Variable((len(graph.edges), force.shape[1 - mode]))
        flow = (nodes[graph.edges[:, 0]] - nodes[graph.edges[:, 1]]).T @ Z
        carried += flow.T if mode else flow
        limits.append(cp.norm(Z, DUALS[norm], axis=1) <= load * graph.weights)
    return cp.Problem(cp.Minimize(load), [carried == force, *limits]).solve(cp.CLARABEL)


def assert_just_above(found, exact, tol):
    assert exact * (1 - 1e-7) <= found <= exact * (1 + tol + 1e-7)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("norm", DUALS)
@pytest.mark.parametrize("seed", range(3))
def test_it_matches_the_flow_problem(seed, norm, tol):
    rng = np.random.default_rng(seed)
    X, graph, weights = rng.normal(size=(20, 3)), random_graph(20, rng), rng.uniform(0.5, 2, 20)
    exact = least_congestion(weights[:, None] * (X - np.average(X, 0, weights)), [graph], norm)
    assert_just_above(fk.theory.gamma_max(X, graph, sample_weight=weights, norm=norm, tol=tol), exact, tol)


def test_two_modes_match_the_flow_problem():
    rng = np.random.default_rng(0)
    X, graphs = rng.normal(size=(9, 7)), (random_graph(9, rng), random_graph(7, rng))
    exact = least_congestion(X - X.mean(), graphs)
    assert_just_above(fk.theory.gamma_max(X, graphs, modes=(0, 1)), exact, 1e-4)


@pytest.mark.parametrize("loss", ["squared", "poisson", "huber", Expectile(0.8)], ids=str)
@pytest.mark.parametrize("holes", [False, True])
def test_fusion_is_complete_just_above_and_not_just_below(loss, holes):
    rng = np.random.default_rng(1)
    X, graph = rng.poisson(6, (12, 3)).astype(float), random_graph(12, rng)
    if holes:
        X[[0, 5], [1, 2]] = np.nan
    end = fk.theory.gamma_max(X, graph, loss=loss)
    assert fk.cluster(X, graph=graph, loss=loss, gamma=1.001 * end).n_clusters == 1
    assert fk.cluster(X, graph=graph, loss=loss, gamma=0.999 * end).n_clusters > 1


def test_the_default_graphs_are_those_of_the_verbs():
    end = fk.theory.gamma_max(two_blobs())
    assert [fk.cluster(two_blobs(), gamma=end * share).n_clusters for share in (0.995, 1.005)] == [2, 1]
    end = fk.theory.gamma_max(checkerboard(), modes=(0, 1))
    assert fk.bicluster(checkerboard(), gamma=1.005 * end).n_clusters == (1, 1)
    assert fk.bicluster(checkerboard(), gamma=0.995 * end).n_clusters != (1, 1)


def test_closed_forms():
    assert fk.theory.gamma_max([0, 4], chain(2), sample_weight=[3, 1]) == pytest.approx(3)
    assert fk.theory.gamma_max([-1, 0, 1], complete(3), tol=1e-8) == pytest.approx(0.5, rel=1e-8)
    assert fk.theory.gamma_max([0, 2, 50, 56, 9], fk.Graph(5, [(0, 1), (2, 3)])) == pytest.approx(3)
    assert fk.theory.gamma_max(np.ones((4, 2))) == fk.theory.gamma_max([[1.0, 2.0]]) == 0
    assert fk.theory.gamma_max([0, 1], fk.Graph(2, [])) == 0


@pytest.mark.parametrize(("factor", "shift"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_it_follows_the_units(factor, shift):
    X, graph = two_blobs(), complete(30)
    found = fk.theory.gamma_max(X * factor + shift, graph)
    assert found / factor == pytest.approx(fk.theory.gamma_max(X, graph), rel=2e-4)


def test_a_faint_bridge_decides():
    X = two_blobs()
    edges = np.vstack([complete(15).edges, complete(15).edges + 15, [(0, 15), (1, 16)]])
    graph = fk.Graph(30, edges, [1] * 210 + [1e-12, 3e-12])
    exact = np.linalg.norm((X - X.mean(axis=0))[:15].sum(axis=0)) / 4e-12
    assert_just_above(fk.theory.gamma_max(X, graph), exact, 1e-4)


def test_a_missed_tolerance_is_reported_with_both_bounds(monkeypatch):
    monkeypatch.setattr("fusionkit.theory._gamma_max._MOST_ROUNDS", 1)
    X = two_blobs()
    with pytest.warns(ConvergenceWarning, match="lies between"):
        found = fk.theory.gamma_max(X, complete(30), tol=1e-9)
    assert found >= least_congestion(X - X.mean(axis=0), [complete(30)])


def test_a_loss_with_a_kink_is_refused():
    with pytest.raises(ValueError, match="smooth, convex loss"):
        fk.theory.gamma_max(two_blobs(), loss="absolute")
