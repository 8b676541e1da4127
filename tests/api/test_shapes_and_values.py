"""Odd shapes, wild units and ties."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from marks import slow_but
from small_data import GROUPS, canonical, chain, checkerboard, two_blobs

import fusionkit as fk

pytestmark = pytest.mark.filterwarnings("error")
VERBS = [fk.cluster, fk.bicluster, fk.cocluster]
PATHS = [fk.cluster_path, fk.bicluster_path, fk.cocluster_path]


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 3), (3, 3), (2, 1), (7, 1), (1,), (7,)], ids=str)
def test_the_smallest_arrays_are_fitted(verb, shape):
    fit = verb(np.random.default_rng(0).normal(size=shape))
    assert fit.converged and fit.centroids.shape == fit.fitted.shape == shape
    assert np.isfinite(fit.fitted).all() and fit.path.linkage().shape == (shape[0] - 1, 4)
    assert "results" in fit.summary()


def test_far_more_columns_than_rows():
    X = np.random.default_rng(0).normal(size=(30, 20_000)) + 8 * GROUPS[:, None]
    assert canonical(fk.cluster(X).labels) == GROUPS.tolist()


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber"}, {"penalty": "mcp"}, {"standardize": True}], ids=str
)
def test_equal_rows_are_one_cluster(verb, options):
    X = np.tile([1.0, 2.0, 7.0], (12, 1))
    assert verb(X, **options).labels.tolist() == [0] * 12


@pytest.mark.parametrize("method", ["exact", "agglomerative", "carp"])
def test_identical_rows_are_never_parted(method):
    X = np.repeat([[0, 0], [5, 5]], [20, 4], axis=0)
    counts = fk.cluster_path(X, method=method).n_clusters
    assert set(counts) == {2, 1} and np.all(np.diff(counts) <= 0)
    assert fk.cluster(X).labels.tolist() == [0] * 20 + [1] * 4


@pytest.mark.parametrize(
    "options",
    slow_but([{}, {"standardize": True}, {"loss": "huber"}, {"penalty": "mcp"}], {}, {"standardize": True}),
    ids=str,
)
@pytest.mark.parametrize(("scale", "shift"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_units_change_neither_the_partition_nor_the_centroids(options, scale, shift):
    plain, moved = (fk.cluster(X, **options) for X in (two_blobs(), two_blobs() * scale + shift))
    assert canonical(moved.labels) == canonical(plain.labels) == GROUPS.tolist()
    np.testing.assert_allclose((moved.centers - shift) / scale, plain.centers, atol=1e-5)
    np.testing.assert_allclose((moved.centroids - shift) / scale, plain.centroids, atol=1e-2)


@pytest.mark.parametrize(("scale", "shift"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_units_do_not_change_a_biclustering(scale, shift):
    fit = fk.bicluster(checkerboard() * scale + shift)
    assert [canonical(labels) for labels in fit.mode_labels] == [
        [0] * 8 + [1] * 8,
        [0] * 5 + [1] * 5 + [2] * 5,
    ]


@pytest.mark.parametrize(("scale", "message"), [(1e200, "overflow"), (1e-200, "underflow")])
def test_data_whose_squares_leave_the_range_is_refused_unless_standardised(scale, message):
    with pytest.raises(ValueError, match=message):
        fk.cluster(two_blobs() * scale)
    assert canonical(fk.cluster(two_blobs() * scale, standardize=True).labels) == GROUPS.tolist()


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_one_wild_cell_leaves_the_other_rows_their_groups(loss):
    X = two_blobs()
    X[0, 0] = 1e12
    fit = fk.cluster(X, loss=loss)
    assert canonical(fit.labels[1:]) == GROUPS[1:].tolist()
    assert np.abs(fit.centroids[1:] - 4).max() < 8
    # The wild row pulls with a bounded force, so moving it nearer changes nothing for the others.
    X[0, 0] = 1e5
    nearer = fk.cluster(X, gamma=fit.gamma, graph=fit.graph, loss=loss, tol=1e-12)
    np.testing.assert_allclose(fit.centroids[1:], nearer.centroids[1:], atol=1e-2)


@pytest.mark.parametrize("follow", PATHS[:2])
@pytest.mark.parametrize("method", slow_but(["exact", "agglomerative", "carp"], "exact", "agglomerative"))
def test_groups_far_apart_still_end_in_one_cluster(follow, method):
    path = follow(two_blobs() + 1e6 * GROUPS[:, None], method=method)
    assert np.all(path.n_clusters[-1] == 1) and np.isfinite(path.gammas).all()


@pytest.mark.slow
def test_a_column_in_wild_units_is_named():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(2600, 11)), columns=list("abcdefghijk"))
    X["d"] *= 1e5
    with pytest.warns(UserWarning, match=r"column 3 \('d'\).*standardize=True"):
        assert fk.cluster(X).converged


def tied_data():
    rng = np.random.default_rng(0)
    grid = np.array(list(itertools.product(range(3), repeat=2)), float)
    survey = np.clip(np.round(rng.normal(np.repeat([2, 4], 20)[:, None], 0.8, (40, 4))), 1, 5)
    by_class = np.repeat(rng.integers(0, 2, (6, 5)), 7, axis=0).astype(float)
    return {
        "grids": np.r_[grid, grid + 10],
        "survey": survey,
        "sorted by class": by_class,
        "blobs": two_blobs(),
    }


@pytest.mark.parametrize("verb", VERBS[:2])
@pytest.mark.parametrize("name", slow_but(tied_data(), "grids"))
def test_order_sign_shift_and_scale_never_change_the_partition(verb, name):
    X, rng = tied_data()[name], np.random.default_rng(1)
    expected = verb(X).labels
    for scale, shift in [(1, 0), (0.1, 0), (3, 1000.3)]:
        rows, columns = rng.permutation(len(X)), rng.permutation(X.shape[1])
        # The columns of a biclustering are compared with each other, so they can only change sign together.
        signs = rng.choice([-1, 1], X.shape[1] if verb is fk.cluster else 1)
        labels = verb(X[np.ix_(rows, columns)] * signs * scale + shift).labels
        assert canonical(labels) == canonical(expected[rows])


@pytest.mark.parametrize("name", ["grids", "survey", "sorted by class"])
def test_no_edge_comes_from_row_order(name):
    X = tied_data()[name]
    rows = np.random.default_rng(2).permutation(len(X))
    kinds = np.unique(X, axis=0, return_inverse=True)[1].ravel()

    def weight_between_distinct_rows(order):
        members = np.eye(kinds.max() + 1)[kinds[order]]
        return members.T @ fk.cluster(X[order], gamma=0).graph.adjacency().toarray() @ members

    np.testing.assert_allclose(
        weight_between_distinct_rows(rows), weight_between_distinct_rows(np.arange(len(X)))
    )


def test_memory_stays_bounded_when_every_distance_is_tied():
    X = np.eye(300)
    tracemalloc.start()
    try:
        fit = fk.cluster(X, gamma=1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Keeping every tied pair would take 150 times the data for a single dual.
    assert fit.converged and peak < 140 * X.nbytes


@pytest.mark.slow
def test_more_pairs_than_32_bits_can_count():
    groups = np.arange(70_000) // 35_000
    X = np.random.default_rng(0).uniform(size=(70_000, 2)) + 100 * groups[:, None]
    graph = fk.build_graph(X)
    assert graph.edges.min() == 0 and graph.edges.max() == 69_999 and np.isfinite(graph.weights).all()
    np.testing.assert_allclose(fk.cluster(X, gamma=np.inf, graph=graph).centers, [X.mean(axis=0)])
    path = fk.cluster_path(100.0 * groups, [1.0, 1e9], graph=chain(70_000))
    assert path.n_clusters.tolist() == [2, 1] and path.linkage()[-1, 3] == 70_000
