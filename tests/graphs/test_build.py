"""Every kind of graph and weight against a dense, obvious twin."""

import tracemalloc

import numpy as np
import pytest
from marks import each_seed, slow_but
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs import space
from fusionkit._graphs.edges import neighbor_count
from fusionkit._spec.nearest import search_rows

X = np.random.default_rng(0).normal(size=(40, 3)) + np.repeat([[0], [9]], 20, axis=0)
D = cdist(X, X)


def listed(distances, k):
    return (distances <= np.sort(distances, axis=1)[:, [k]]) & (distances > 0)


def tree(distances):
    found = minimum_spanning_tree(distances).toarray() > 0
    return found | found.T


def dense(X, **options):
    return fk.build_graph(X, **options).adjacency().toarray()


@pytest.mark.parametrize(
    "shape",
    [(60, 3), (60, 40), *slow_but([(2500, 2), (2100, 15)])],
    ids=["blocks", "products", "k-d tree", "many products"],
)
@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_neighbours_and_spanning_trees(shape, metric):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + 30 * rng.integers(3, size=(shape[0], 1))
    distances = cdist(X, X, metric)
    near, first = listed(distances, 4) | listed(distances, 4).T, tree(distances)
    expected = {"knn": near, "mst": first, "knn+mst": near | first}
    for kind, edges in expected.items():
        np.testing.assert_array_equal(dense(X, kind=kind, n_neighbors=4, metric=metric) > 0, edges)
    two = dense(X, kind="dmst", n_trees=2, metric=metric) > 0
    np.testing.assert_array_equal(two, first | tree(distances * ~first))


@pytest.mark.parametrize("kind", ["curve", "lattice", "outliers", "far apart"])
@pytest.mark.parametrize("width", [3, 20], ids=["k-d tree", "products"])
def test_the_search_for_new_rows_skips_no_neighbour(kind, width, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.sin(rng.uniform(0, 9, (1200, 1)) * np.linspace(0.1, 1, 20)) + 0.01 * rng.normal(size=(1200, 20))
    X = {
        "curve": X,
        "lattice": np.round(4 * X),
        "outliers": X * np.where(np.arange(1200) % 100, 1, 1e30)[:, None],
        "far apart": X + 1e9 * (np.arange(1200) % 3)[:, None],
    }[kind]
    monkeypatch.setattr("fusionkit._graphs.space._TREE_FROM_ROWS", 100)
    rows, points = X[:500, :width], X[500:, :width]
    distances, (found, lengths) = cdist(rows, points), search_rows(points, rows, rank=7)
    np.testing.assert_allclose(lengths, np.sort(distances, axis=1)[:, 6], rtol=1e-11)
    np.testing.assert_allclose(lengths, distances[np.arange(500), found], rtol=1e-11)


SCALES = np.median(np.sort(D, axis=1)[:, 1:6], axis=1)
GAUSSIAN = np.exp(-(D**2) / np.outer(SCALES, SCALES))
MEMBERS = 1.0 * listed(D, 5) + np.eye(40)
LEVELS = [np.arange(40) // 5, np.arange(40) // 20]
WEIGHTS = {
    "uniform": ({}, np.ones_like(D)),
    "inverse": ({}, 1 / (D + np.eye(40))),
    "gaussian": ({}, GAUSSIAN),
    "exponential": ({"rate": 0.7}, np.exp(-0.7 * D)),
    "blend": ({"alpha": 0.25}, 0.75 + 0.25 * GAUSSIAN),
    "jaccard": ({}, MEMBERS @ MEMBERS.T / (12 - MEMBERS @ MEMBERS.T)),
    "level": ({"levels": LEVELS}, 0.05 ** sum(1 * (codes[:, None] != codes) for codes in LEVELS)),
    np.tanh: ({}, np.tanh(D)),
}


@pytest.mark.parametrize("weights", WEIGHTS, ids=str)
def test_weights_follow_their_formulas(weights):
    options, expected = WEIGHTS[weights]
    for points, metric in [(X, "euclidean"), (D, "precomputed")]:
        found = dense(points, kind="complete", n_neighbors=5, weights=weights, metric=metric, **options)
        np.testing.assert_allclose(found, expected * (D > 0), atol=1e-11)


def test_level_weights_make_the_path_visit_every_level():
    graph = fk.build_graph(X, kind="complete", weights="level", levels=LEVELS, level_ratio=0.001)
    path = fk.cluster_path(X, graph=graph)
    for labels in LEVELS:
        np.testing.assert_array_equal(path.at(n_clusters=labels.max() + 1, min_cluster_size=1).labels, labels)


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 2), ("manhattan", 1)])
def test_distances_skip_holes_and_are_scaled_up(metric, power):
    holed = np.where(np.arange(120).reshape(40, 3) % 7 == 0, np.nan, X)
    expected = (3 * np.nanmean(np.abs(holed[:, None] - holed) ** power, axis=2)) ** (1 / power)
    np.testing.assert_allclose(dense(holed, kind="complete", weights=np.copy, metric=metric), expected)


def test_the_default_graph_is_connected_and_ignores_order_units_and_offset():
    order = np.random.default_rng(1).permutation(40)
    graph = fk.cluster(X, gamma=0).graph.adjacency().toarray()
    other = fk.cluster(1e-3 * X[order, ::-1] + 50, gamma=0).graph.adjacency().toarray()
    assert connected_components(graph)[0] == 1
    np.testing.assert_allclose(other, graph[np.ix_(order, order)], rtol=1e-7)


def test_no_square_array_is_held_in_high_dimension():
    wide = np.random.default_rng(0).normal(size=(8000, 30))
    tracemalloc.start()
    fk.build_graph(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 3


@each_seed(3)
def test_a_long_line_is_cut_in_its_valleys_and_not_at_chance_gaps(seed):
    truth = np.arange(12_000) % 3
    labels = fk.cluster(5.5 * truth + np.random.default_rng(seed).normal(size=12_000), 3).labels
    assert adjusted_rand_score(truth, labels) > 0.95


def test_a_line_is_weighed_by_one_rule_whatever_its_length():
    def valley(n):
        x = norm.ppf(np.linspace(0, 1, n // 2 + 2)[1:-1]) + np.array([[-2.5], [2.5]])
        graph = fk.build_graph(np.sort(x.ravel()), kind="default")
        return graph.weights[(graph.edges < n // 2).sum(axis=1) == 1].sum() / np.median(graph.weights)

    assert valley(1004) == pytest.approx(valley(1000), rel=0.1)


def test_round_off_does_not_part_the_tied_values_of_one_column():
    rng = np.random.default_rng(0)
    tied, base = np.round(6 * (np.arange(3000) % 3) + rng.normal(size=3000), 1), rng.uniform(0, 1000, 3000)
    exact, noisy = (fk.cluster(x, gamma=0.0).graph.adjacency().tocoo() for x in (tied, tied + base - base))
    np.testing.assert_array_equal(noisy.coords, exact.coords)
    np.testing.assert_allclose(noisy.data, exact.data, rtol=1e-6)


def awkward_rows(kind):
    holes = np.arange(120).reshape(40, 3) % 7 == 0
    return {
        "plain": X,
        "repeats": X[np.arange(70) % 40],
        "holes": np.where(holes, np.nan, X),
        "one column": np.round(X[:, :1], 1),
    }[kind]


AWKWARD = ["plain", "repeats", "holes", "one column"]


@pytest.mark.parametrize("kind", AWKWARD)
def test_the_default_kind_is_the_graph_of_a_fit(kind):
    built, fitted = fk.build_graph(awkward_rows(kind), kind="default"), fk.cluster(awkward_rows(kind)).graph
    np.testing.assert_array_equal(built.edges, fitted.edges)
    np.testing.assert_array_equal(built.weights, fitted.weights)


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize(
    "option",
    [{"n_neighbors": 1}, {"n_neighbors": 12}, {"metric": "manhattan"}]
    + [{"weights": weights} for weights in ("uniform", "inverse", np.tanh)],
    ids=str,
)
def test_options_adjust_the_default_kind_and_leave_it_connected(kind, option):
    rows = awkward_rows(kind)
    adjusted, is_same = dense(rows, kind="default", **option), kind == "one column" and "metric" in option
    assert connected_components(adjusted)[0] == 1
    assert np.allclose(adjusted, dense(rows, kind="default")) == is_same


def sparse_counts(n):
    return np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(1, 0.03, 80), (n, 80))


@pytest.mark.parametrize(
    ("rows", "reach"),
    [(sparse_counts(500), 1), (np.random.default_rng(0).binomial(4, np.linspace(0.3, 0.5, 7), (2500, 7)), 3)],
    ids=["counts", "answers"],
)
def test_ties_do_not_swell_the_default_graph_nor_follow_the_layout(rows, reach):
    rows = np.unique(rows, axis=0)
    order, k = np.random.default_rng(1).permutation(len(rows)), neighbor_count(len(rows))
    assert len(fk.build_graph(rows, kind="knn", n_neighbors=k).edges) > k * len(rows)
    graph, other = dense(rows, kind="default"), dense(7 - 0.3 * rows[order, ::-1], kind="default")
    assert np.count_nonzero(graph) / 2 <= reach * k * len(rows)
    np.testing.assert_allclose(other, graph[np.ix_(order, order)], rtol=1e-7)


def test_rows_that_differ_only_in_their_holes_get_a_graph():
    rows = np.where(np.random.default_rng(0).random((40, 12)) < 0.3, np.nan, 1.0)
    assert connected_components(dense(rows, kind="default"))[0] == 1


def test_distinct_rows_of_a_large_table_are_those_found_in_one_piece(monkeypatch):
    table = np.random.default_rng(0).choice([np.nan, -0.0, 0.0, -1.0], size=(300, 7))
    whole = space.distinct_rows(table)
    monkeypatch.setattr(space, "LARGE_CELLS", 100)
    np.testing.assert_equal(space.distinct_rows(table), whole)
