import numpy as np
import pytest
from marks import slow_but
from scipy import sparse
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


def test_tied_merges_give_the_nearest_count_and_a_warning():
    angles = 2 * np.pi * np.arange(12) / 12
    with pytest.warns(UserWarning, match="No gamma gives 5 clusters.*nearest count, 1,"):
        assert fk.cluster(np.column_stack([np.cos(angles), np.sin(angles)]), 5).n_clusters == 1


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
    again = fk.bicluster(X, gamma=fit.gamma, graph=fit.graph, tol=1e-10)
    for labels, exact, outliers in zip(fit.mode_labels, again.mode_labels, fit.outliers, strict=True):
        assert adjusted_rand_score(labels[~outliers], exact[~outliers]) == 1


@pytest.mark.filterwarnings("ignore:No gamma gives")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [None, 4, 9])
def test_labels_are_those_of_a_tight_solve(seed, count):
    X, _ = groups([30, 20, 25], seed, gap=3.0)
    fit = fk.cluster(X, count, min_cluster_size=1)
    tight = fk.prox(X, fit.graph, fit.gamma, tol=1e-10)
    assert adjusted_rand_score(fit.labels, tight.labels) == 1


def test_outliers_follow_edge_weight_and_else_the_nearest_centre():
    graph = fk.Graph(6, [(0, 2), (1, 2), (2, 3), (0, 4), (1, 4)], [1.0, 3.0, 1.0, 2.0, 2.0])
    points = np.array([[0.0], [10.0], [1.0], [1.0], [7.0], [2.0]])
    joined = join_outliers(np.array([0, 1, -1, -1, -1, -1]), sparse.csr_array(graph.adjacency()), points)
    assert joined.tolist() == [0, 1, 1, 1, 1, 0]
