"""The default graph against a dense twin of the recipe in docs/graphs.md."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles
from small_data import canonical

import fusionkit as fk


def default_weights(X):
    return fk.cluster(X, gamma=0).graph.adjacency().toarray()


def weights_by_the_recipe(X, n_neighbors):
    """For distinct rows, without the bridges."""
    distances = cdist(X, X)
    nearest = np.sort(distances, axis=1)[:, 1 : n_neighbors + 1]
    members, scales = 1.0 * (distances <= nearest[:, -1:]), np.median(nearest, axis=1)
    shared = members @ members.T
    weights = np.exp(-(distances**2) / np.outer(scales, scales)) * shared / (2 * n_neighbors + 2 - shared)
    weights *= np.choose((members + members.T).astype(int), [0, 0.3, 1]) * (distances > 0)
    weights /= weights.max()
    weights *= weights > 1e-3
    degrees, spacings = weights.sum(axis=1), np.log(scales)
    for _ in range(10):
        spacings = (
            spacings + weights @ spacings / np.maximum(degrees, 1e-300) + spacings * (degrees == 0)
        ) / 2
    within_four_steps = np.linalg.matrix_power(members, 4) > 0
    densest = np.where(within_four_steps, spacings, np.inf).min(axis=1)
    factors = np.maximum(np.exp(densest - spacings), 0.05) / np.maximum(degrees, 1e-300) ** 0.25
    adjusted = weights * factors * factors[:, None]
    return adjusted * weights.sum() / adjusted.sum()


@pytest.mark.parametrize(("n", "p", "n_neighbors"), [(24, 3, 4), (96, 5, 9), (700, 6, 15)])
def test_weights_are_a_local_gaussian_times_shared_neighbours_and_density(n, p, n_neighbors):
    X = np.random.default_rng(0).normal(size=(n, p))
    found, expected = default_weights(X), weights_by_the_recipe(X, n_neighbors)
    np.testing.assert_allclose(found * (expected > 0), expected, atol=1e-12)
    assert found[expected == 0].max() <= 1e-3


def test_wide_rows_have_no_hubs():
    X = np.random.default_rng(0).normal(size=(200, 400)) * np.linspace(0.7, 1.3, 200)[:, None]
    plain = (fk.build_graph(X, kind="knn").adjacency() > 0).sum(axis=1)
    assert (default_weights(X) > 0).sum(axis=1).max() < plain.max() / 3


def test_wide_rows_keep_their_shape_and_their_order_along_a_ray():
    random = np.random.default_rng(0)
    rings, truth = make_circles(300, noise=0.03, factor=0.5, random_state=0)
    X = rings @ np.linalg.qr(random.normal(size=(100, 2)))[0].T + random.normal(0, 0.005, (300, 100))
    assert canonical(fk.cluster(X, 2).labels) == canonical(truth)
    truth = np.arange(120) % 6
    assert canonical(fk.cluster(random.normal(size=(120, 100)) + 2 * truth[:, None]).labels) == canonical(
        truth
    )


def test_one_faint_bridge_joins_the_nearest_rows_of_two_groups_and_fades_with_their_distance():
    X, bridges = np.random.default_rng(0).normal(size=(40, 3)), []
    for apart in (1e3, 1e4):
        first, second = X[:20], X[20:] + apart
        across = default_weights(np.vstack([first, second]))[:20, 20:]
        assert np.flatnonzero(across).tolist() == [cdist(first, second).argmin()]
        bridges.append(across.max())
    assert bridges[0] < 1e-3 and bridges[0] / bridges[1] == pytest.approx(10, rel=0.01)


def test_an_edge_grows_with_the_root_of_the_copies_of_its_ends():
    X, copies = np.random.default_rng(0).normal(size=(30, 3)), 1 + np.arange(30) % 4
    rows = np.repeat(np.arange(30), copies)
    members = np.eye(30)[rows]
    between = members.T @ default_weights(X[rows]) @ members * (1 - np.eye(30))
    np.testing.assert_allclose(between, default_weights(X) * np.sqrt(np.outer(copies, copies)))


@pytest.mark.parametrize("shape", [(9, 5), (40, 25), (10, 7, 5)], ids=str)
def test_the_weights_of_each_of_several_modes_have_the_stated_sum(shape):
    X = np.random.default_rng(0).normal(size=shape)
    sums = [graph.weights.sum() for graph in fk.cocluster(X, gamma=0).graph]
    np.testing.assert_allclose(sums, np.sqrt(np.array(shape) / X.size))


@pytest.mark.parametrize("width", [13, 25, 40, 50, 70])
def test_constant_columns_leave_the_graph_as_it_is_at_any_width(width):
    X = np.random.default_rng(0).normal(size=(80, width)) * np.geomspace(1, 20, width)
    graph, padded = (fk.build_graph(table, kind="default") for table in (X, np.c_[X, np.ones((80, 60))]))
    np.testing.assert_allclose(padded.adjacency().toarray(), graph.adjacency().toarray(), atol=1e-9)


def test_no_one_faint_column_changes_the_graph_much():
    X = np.random.default_rng(0).normal(size=(80, 60)) * np.geomspace(20, 1, 60)
    links = [
        fk.build_graph(X[:, :width], kind="default").adjacency().toarray() > 0 for width in range(20, 61)
    ]
    assert min(np.sum(a & b) / np.sum(a | b) for a, b in itertools.pairwise(links)) > 0.75
