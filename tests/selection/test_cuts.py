import numpy as np
import pytest
from marks import slow_but
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk


def groups(sizes, seed=0, gap=8.0):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return gap * np.eye(len(sizes))[labels] + np.random.default_rng(seed).normal(
        size=(len(labels), len(sizes))
    ), labels


def test_far_points_are_flagged_and_take_no_cluster():
    X, truth = groups([40, 40, 40])
    X = np.vstack([X, [[6000, 0, 0], [0, 0, 9000]]])
    fit = fk.cluster(X, 3)
    assert adjusted_rand_score([*truth, 0, 2], fit.labels) == 1
    assert fit.outliers[-2:].all()
    raw = fk.cluster(X, 3, min_cluster_size=1)
    assert not raw.outliers.any()
    assert len(np.unique(raw.centroids, axis=0)) == 3


def test_every_count_is_reached():
    X = np.random.default_rng(1).normal(size=(24, 2))
    path = fk.cluster_path(X)
    assert [path.at(n_clusters=k).n_clusters for k in (1, 2, 3, 4, 5, 23, 24)] == [1, 2, 3, 4, 5, 23, 24]


def test_a_count_that_the_quick_path_misplaces_is_found_by_exact_solves():
    rng = np.random.default_rng(0)
    X = 2 * rng.normal(size=(3, 4))[np.arange(40) % 3] + rng.normal(size=(40, 4))
    X[np.random.default_rng(0).random(X.shape) < 0.25] = np.nan
    assert fk.cluster(X, 8, min_cluster_size=1).n_clusters == 8


def test_a_coarse_grid_is_searched_between_and_beyond_its_gammas():
    X, truth = groups([15, 15, 15, 15])
    for gammas in ([1e-6, 1e9], [1e-6], [1e9]):
        fit = fk.cluster_path(X, gammas).at(n_clusters=4)
        assert adjusted_rand_score(truth, fit.labels) == 1


def test_tied_merges_still_give_every_count_in_connected_clusters():
    angles = 2 * np.pi * np.arange(12) / 12
    for count in range(1, 13):
        labels = fk.cluster(np.column_stack([np.cos(angles), np.sin(angles)]), count).labels
        assert np.count_nonzero(labels != np.roll(labels, 1)) == count * (count > 1)


def test_more_clusters_than_distinct_rows_or_than_the_least_size_allows_get_a_warning():
    with pytest.warns(UserWarning, match="identical rows cannot be told apart, so 3"):
        assert fk.cluster(np.repeat([0, 1, 5], 4), 5).n_clusters == 3
    with pytest.warns(UserWarning, match="min_cluster_size allows no more, so 2"):
        assert fk.cluster(groups([10, 10])[0], 4, min_cluster_size=8).n_clusters == 2


@pytest.mark.parametrize(
    "options", slow_but([{}, {"loss": "huber"}, {"penalty": "mcp"}, {"norm": 1}], {}), ids=str
)
def test_a_count_has_one_partition_wherever_it_is_asked_for_and_the_next_count_splits_it(options):
    X = np.random.default_rng(3).standard_t(4, size=(60, 3))
    path, coarser = fk.cluster_path(X, method="agglomerative", **options), np.zeros(60, int)
    for count in (2, 3, 4, 7, 15):
        fit = fk.cluster(X, count, **options)
        model = fk.ConvexClustering(count, **options).fit(X)
        for other in (path.at(n_clusters=count).labels, model.labels_):
            np.testing.assert_array_equal(fit.labels, other)
        assert (
            len(set(zip(fit.labels, coarser, strict=True))) == count == len(np.unique(fit.centroids, axis=0))
        )
        assert fit.outliers.mean() < 0.1
        coarser = fit.labels


def test_the_default_graph_is_kept_where_its_path_has_the_partition_and_the_summary_says_when_it_is_not():
    X = groups([20, 20, 20])[0]
    on_path, off_path = fk.cluster(X, 3), fk.cluster(np.vstack([X, [40, 40, 40]]), 3)
    assert on_path.graph == fk.build_graph(X, kind="default") and "adapted" not in on_path.summary()
    np.testing.assert_array_equal(fk.cluster(X, gamma=on_path.gamma).labels, on_path.labels)
    assert "weights were adapted" in off_path.summary() and off_path.outliers[-1]


def test_a_sparse_group_is_a_cluster_and_scattered_points_are_not():
    rng, truth = np.random.default_rng(0), np.repeat(np.arange(5), 60)
    centres = np.array([(0, 0), (2, 0), (0, 2), (2, 2), (15, 15)])[truth]
    X = np.vstack(
        [rng.normal(centres, np.where(truth == 4, 3, 0.1)[:, None]), rng.uniform(-900, 900, (15, 2))]
    )
    assert adjusted_rand_score(truth, fk.cluster(X, 5).labels[:300]) == 1


def test_a_disconnected_graph_reports_its_components():
    X, graph = np.arange(7.0)[:, None], fk.Graph(7, [(0, 1), (2, 3), (4, 5)])
    with pytest.raises(ValueError, match="4 connected components"):
        fk.cluster(X, 2, graph=graph)
    assert fk.cluster(X, 4, graph=graph).labels.tolist() == [0, 0, 1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    "counts", slow_but([(4, 3), (2, 5), (3, 2), (1, 3), (4, None), (None, 3)], (4, 3), (None, 3))
)
def test_both_counts_hold_at_one_gamma(counts):
    rng = np.random.default_rng(2)
    X = 2 * rng.normal(size=(4, 3))[np.ix_(np.arange(32) % 4, np.arange(21) % 3)] + rng.normal(size=(32, 21))
    fit = fk.bicluster(X, counts)
    assert all(wanted in (None, found) for wanted, found in zip(counts, fit.n_clusters, strict=True))
    again = fk.bicluster(X, gamma=fit.gamma, graph=fit.graph, effects=fit.effects, tol=1e-10)
    for labels, exact in zip(fit.mode_labels, again.mode_labels, strict=True):
        assert adjusted_rand_score(labels, exact) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [None, 4, 9])
def test_labels_are_those_of_a_tight_solve(seed, count):
    X, _ = groups([30, 20, 25], seed, gap=3.0)
    fit = fk.cluster(X, count, min_cluster_size=1)
    tight = fk.prox(X, fit.graph, fit.gamma, tol=1e-10)
    assert adjusted_rand_score(fit.labels, tight.labels) == 1


def test_at_a_given_gamma_small_clusters_follow_the_heavier_edge_and_else_the_nearest_row():
    graph = fk.Graph(6, [(0, 1), (2, 3), (1, 4), (3, 4)], [1e3, 1e3, 1e-3, 3e-3])
    fit = fk.cluster([0, 0.1, 10, 10.1, 1, 2], gamma=1, graph=graph, min_cluster_size=2)
    assert fit.labels.tolist() == [0, 0, 1, 1, 1, 0] and np.flatnonzero(fit.outliers).tolist() == [4, 5]


def test_each_of_very_many_components_is_a_cluster():
    pairs = np.arange(100_000).reshape(-1, 2)
    fit = fk.cluster(np.random.default_rng(0).normal(size=100_000), graph=fk.Graph(100_000, pairs))
    assert fit.n_clusters == 50_000 and fit.converged and "too many components" in fit.selection.note


def test_the_empty_graph_of_a_mode_of_one_cluster_can_be_passed_back_with_the_counts():
    X = np.random.default_rng(0).normal(size=(20, 8))
    fit = fk.bicluster(X, (1, 3), effects="columns")
    again = fk.bicluster(X, (1, 3), graph=fit.graph, effects="columns")
    assert not len(fit.graph[0].edges) and again.n_clusters == (1, 3)


def test_batches_of_a_graphs_components_give_the_solution_of_the_whole(monkeypatch):
    rng = np.random.default_rng(0)
    X, edges = rng.normal(size=(60, 3)), rng.permutation(60)[np.c_[0:55, 5:60]]
    whole = fk.cluster(X, gamma=0.8, graph=fk.Graph(60, edges), tol=1e-10)
    monkeypatch.setattr("fusionkit._spec.components._SMALLEST_BATCH", 40)
    batched = fk.cluster(X, gamma=0.8, graph=fk.Graph(60, edges), tol=1e-10)
    assert 5 < batched.n_clusters < 60 and batched.objective == pytest.approx(whole.objective)
    np.testing.assert_array_equal(batched.labels, whole.labels)
    np.testing.assert_allclose(batched.centroids, whole.centroids, atol=1e-4)
