import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from scipy.cluster.hierarchy import fcluster, is_valid_linkage
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.neighbors import kneighbors_graph

import fusionkit as fk


def block_model(sizes, inside, between, seed=0, *, uneven=False):
    rng, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    activity = 0.6 * (1 + rng.pareto(2.5, len(truth))) if uneven else np.ones(len(truth))
    chances = np.where(truth[:, None] == truth, inside, between) * np.outer(activity, activity)
    upper = np.triu(rng.random(chances.shape) < chances, 1)
    return 1.0 * (upper + upper.T), truth


A, TRUTH = block_model([20, 20, 20], 0.6, 0.04)


@pytest.mark.parametrize("gamma", [0.02, 0.5])
def test_it_solves_the_doubly_stochastic_problem(gamma):
    model = fk.NetworkClustering(gamma=gamma, n_components=3).fit(block_model([8, 8], 0.8, 0.15)[0])
    Y, graph, P = model.embedding_, model.result_.graph, cp.Variable((16, 16), nonneg=True)
    U, (heads, tails) = P.T @ Y, graph.edges.T
    loss = (cp.sum_squares(U) - 2 * cp.trace(Y @ Y.T @ P) + np.trace(Y @ Y.T)) / 2
    fusion = graph.weights @ cp.norm(U[heads] - U[tails], axis=1)
    problem = cp.Problem(cp.Minimize(loss + gamma * fusion), [P.sum(axis=0) == 1, P.sum(axis=1) == 1])
    assert model.objective_ == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
    assert model.converged_ and model.gap_ <= 1e-6 * model.objective_


def test_the_ends_of_the_path_are_the_nodes_and_their_mean():
    alone, fused = (fk.NetworkClustering(gamma=gamma).fit(A) for gamma in (0, np.inf))
    np.testing.assert_allclose(alone.result_.centroids, alone.embedding_)
    np.testing.assert_allclose(fused.result_.centers, [fused.embedding_.mean(axis=0)], atol=1e-12)
    assert (alone.n_clusters_, fused.n_clusters_) == (60, 1)


@pytest.mark.parametrize("degree", [4, 12])
def test_there_is_a_mode_for_each_negative_one_of_the_bethe_hessian(degree):
    matrix = block_model([200] * 3, 0.9 * degree / 200, 0.05 * degree / 200)[0]
    model = fk.NetworkClustering(gamma=0)
    parts = sparse.csgraph.connected_components(matrix)[1]
    matrix = matrix[np.ix_(*[parts == np.bincount(parts).argmax()] * 2)]
    d = matrix.sum(axis=1)
    c = d @ d / d.sum() - 1
    hessian = np.diag(c - 1 + d) - np.sqrt(c) * matrix
    assert model.fit(matrix).n_components_ == np.sum(linalg.eigvalsh(hessian) < 0) == 3


@pytest.mark.slow
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("count", [4, None])
def test_planted_blocks_are_found(count, uneven):
    for seed in range(10):
        matrix, truth = block_model([90, 70, 50, 50], 0.3, 0.02, seed, uneven=uneven)
        assert ari(truth, fk.NetworkClustering(count).fit_predict(matrix)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("count", [36, None])
def test_dozens_of_faint_blocks_are_found_in_part(count):
    matrix, truth = block_model([30] * 36, 0.15, 0.006)
    model = fk.NetworkClustering(count).fit(matrix)
    assert 24 <= model.n_clusters_ <= 54 and ari(truth, model.labels_) > 0.4


@pytest.mark.parametrize("count", [70, None])
def test_more_blocks_than_the_usual_eigenvectors_are_found(count):
    matrix, truth = block_model([10] * 70, 0.9, 0.002)
    model = fk.NetworkClustering(count).fit(matrix)
    assert model.n_components_ == (count or 25) and ari(truth, model.labels_) > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_small_blocks_beside_a_large_one_stay_apart(seed):
    sizes = np.array([300, 120, 50, 30])
    matrix, truth = block_model(sizes, np.repeat(11 / sizes, sizes) + 0.01, 0.01, seed)
    model = fk.NetworkClustering().fit(matrix)
    assert model.n_clusters_ == 4 and ari(truth, model.labels_) > 0.95


@pytest.mark.slow
def test_hundreds_of_blocks_are_found():
    matrix, truth = block_model([10] * 250, 0.9, 0.0005)
    assert ari(truth, fk.NetworkClustering().fit_predict(sparse.csr_array(matrix))) > 0.95


@pytest.mark.parametrize("chance", [0.08, 0.5])
def test_a_random_network_is_one_community(chance):
    assert fk.NetworkClustering().fit(block_model([150], chance, 0)[0]).n_clusters_ == 1


def test_the_tree_nests_communities():
    matrix, truth = block_model([25] * 4, 0.7, 0.01)
    matrix = np.maximum(matrix, block_model([50] * 2, 0.1, 0, seed=1)[0])
    tree = fk.NetworkClustering(4).fit(matrix).linkage()
    assert is_valid_linkage(tree)
    assert ari(truth, fcluster(tree, 4, "maxclust")) == ari(truth // 2, fcluster(tree, 2, "maxclust")) == 1


@pytest.mark.parametrize(
    "same",
    [
        sparse.coo_matrix(A),
        sparse.csr_array(A > 0),
        A.astype(np.uint8),
        A.tolist(),
        np.triu(A),
        fk.Graph.from_adjacency(A),
        A + np.diag(np.arange(60.0)),
        1e-200 * A,
        1e200 * A,
    ],
    ids=["coo", "booleans", "bytes", "lists", "triangle", "Graph", "self-loops", "tiny", "huge"],
)
def test_the_form_the_diagonal_and_the_unit_change_nothing(same):
    expected = fk.NetworkClustering(gamma=0.3).fit(A)
    model = fk.NetworkClustering(gamma=0.3).fit(same)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    assert model.labels_.tolist() == expected.labels_.tolist()


def test_the_order_of_the_nodes_changes_nothing():
    order = np.random.default_rng(0).permutation(60)
    first, second = (fk.NetworkClustering(gamma=0.1).fit(matrix) for matrix in (A, A[np.ix_(order, order)]))
    assert first.objective_ == pytest.approx(second.objective_, rel=1e-6)


def test_weights_alone_can_make_communities():
    weights = np.random.default_rng(0).random((60, 60)) + 0.4 * (TRUTH[:, None] == TRUTH)
    assert ari(TRUTH, fk.NetworkClustering().fit_predict(weights + weights.T)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_weights_with_a_heavy_tail_do_not_hide_the_communities(seed):
    weights = np.triu(A * np.random.default_rng(seed).lognormal(sigma=3, size=A.shape))
    assert ari(TRUTH, fk.NetworkClustering().fit_predict(weights + weights.T)) > 0.8


@pytest.mark.parametrize("count", [7, None])
def test_components_are_split_and_isolated_nodes_left_out(count):
    matrix = linalg.block_diag(A, 0, A, np.ones((9, 9)), 1)
    with pytest.warns(UserWarning, match="left out with the label -1: rows 60, 130"):
        model = fk.NetworkClustering(count).fit(matrix)
    assert model.labels_.tolist() == [*TRUTH, -1, *TRUTH + 3, *[6] * 9, -1]
    assert is_valid_linkage(model.linkage()) and np.isnan(model.embedding_[60]).all()
    assert "131 nodes" in model.summary() and "Clusters of nodes" in model.summary()


@pytest.mark.parametrize("seed", range(3))
def test_each_component_gets_the_communities_that_it_has_alone(seed):
    designs = [
        ([125] * 4, 0.08, 0.016),
        ([12, 12], 0.8, 0.03),
        ([60], 0.2, 0),
        ([30] * 3, 0.3, 0.02),
        ([2], 1, 0),
    ]
    parts = [block_model(*design, seed)[0] for design in designs]
    labels = fk.NetworkClustering().fit_predict(linalg.block_diag(*parts))
    for part, found in zip(parts, np.split(labels, np.cumsum([len(part) for part in parts])), strict=False):
        alone = fk.NetworkClustering().fit_predict(part)
        assert found.min() >= 0 and len(set(found)) == len(set(alone)) and ari(alone, found) > 0.9


@pytest.mark.parametrize(("n_hubs", "size"), [(2, 12), (5, 20), (8, 100)])
def test_linked_hubs_are_communities_with_their_followers(n_hubs, size):
    nodes = np.arange(1, n_hubs * size)
    network = fk.Graph(
        n_hubs * size, np.c_[np.where(nodes % size, nodes // size * size, nodes - size), nodes]
    )
    assert fk.NetworkClustering().fit_predict(network).tolist() == np.repeat(range(n_hubs), size).tolist()


def test_small_cliques_within_communities_are_not_communities():
    matrix, truth = block_model([150] * 3, 0.05, 0.002)
    cliques = np.kron(np.eye(75), np.ones((6, 6)))
    assert ari(truth, fk.NetworkClustering().fit_predict(np.maximum(matrix, cliques))) > 0.9


def test_messages_and_saved_files_speak_of_nodes(tmp_path):
    with pytest.warns(UserWarning, match="3 clusters of nodes were asked for"):
        model = fk.NetworkClustering(3, min_cluster_size=25).fit(A)
    model.result_.save(tmp_path / "fit.npz")
    assert "Clusters of nodes" in fk.load(tmp_path / "fit.npz").summary()


def test_fragments_can_be_kept():
    matrix = linalg.block_diag(A, np.ones((2, 2)), 0)
    assert fk.NetworkClustering(5, min_cluster_size=1).fit(matrix).labels_.tolist() == [*TRUTH, 3, 3, 4]
    assert fk.NetworkClustering(gamma=np.inf).fit(matrix).n_clusters_ == 3


def test_a_given_graph_is_used():
    chain = fk.Graph(60, [(i, i + 1) for i in range(59)])
    assert fk.NetworkClustering(3, graph=chain).fit(A).result_.graph == chain


def test_a_header_alone_names_the_nodes():
    names = [f"node {i}" for i in range(60)]
    model = fk.NetworkClustering(gamma=0.3).fit(pd.DataFrame(A, columns=names))
    assert model.result_.labels.index.tolist() == model.feature_names_in_.tolist() == names
    assert not hasattr(model.fit(A), "feature_names_in_") and model.n_features_in_ == 60


def test_names_reach_the_summary_the_figure_a_pickle_and_a_file(tmp_path):
    names = [f"node {i}" for i in range(60)]
    model = pickle.loads(pickle.dumps(clone(fk.NetworkClustering(3)).fit(pd.DataFrame(A, names, names))))
    assert model.result_.labels.to_dict() == dict(zip(names, TRUTH, strict=True))
    assert "node 20, node 21" in model.summary()
    assert len(model.plot().collections[0].get_segments()) == len(model.result_.graph.edges)
    plt.close("all")
    model.result_.save(tmp_path / "fit.npz")
    pd.testing.assert_series_equal(fk.load(tmp_path / "fit.npz").labels, model.result_.labels)


@pytest.mark.parametrize(
    ("options", "matrix", "message"),
    [
        ({}, A[:5], "must be square"),
        ({}, sparse.csr_array(A * np.arange(1, 61)), "not symmetric"),
        ({}, A - 0.5, r"edge \(0, 0\) is -0.5.*not negative"),
        ({}, np.where(A, np.nan, 0), "missing value"),
        ({}, sparse.csr_array(np.where(A, np.inf, 0)), "must be finite"),
        ({}, np.eye(4), "no edge"),
        ({}, pd.DataFrame(1 - np.eye(2), ["a", "b"], ["b", "a"]), "in one order"),
        ({}, fk.Graph(2 * 10**9, [(0, 1)]), "GB of memory"),
        ({"n_clusters": 2}, np.kron(np.eye(3), np.ones((4, 4))), "3 connected component"),
        ({"n_clusters": 61}, A, "n_clusters"),
        ({"n_clusters": 2, "gamma": 1.0}, A, "not both"),
        ({"n_components": 0}, A, "n_components"),
    ],
)
def test_bad_input_is_refused(options, matrix, message):
    with pytest.raises(ValueError, match=message):
        fk.NetworkClustering(**options).fit(matrix)


@pytest.mark.slow
def test_many_faint_communities_are_mostly_found():
    group, scores = np.arange(1200) // 40, []
    for rng in map(np.random.default_rng, range(4)):
        edges = np.triu(rng.random((1200, 1200)) < np.where(group[:, None] == group, 0.12, 0.006), 1)
        scores.append(ari(group, fk.NetworkClustering().fit_predict(edges + edges.T)))
    assert np.mean(scores) > 0.6


@pytest.mark.parametrize("n_hubs", [4, 7])
def test_hubs_that_all_know_each_other_keep_their_followers(n_hubs):
    hubs = np.r_[range(n_hubs), np.random.default_rng(0).integers(n_hubs, size=15 * n_hubs)]
    matrix = np.zeros((len(hubs), len(hubs)))
    matrix[hubs, range(len(hubs))] = matrix[:n_hubs, :n_hubs] = 1
    assert ari(hubs, fk.NetworkClustering().fit_predict(np.triu(matrix, 1))) == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_clouds", [1, 3])
def test_a_graph_of_nearest_neighbours_is_cut_only_between_its_clouds(n_clouds, seed):
    clouds = np.arange(450) % n_clouds
    near = kneighbors_graph(np.random.default_rng(seed).normal(4 * np.eye(3)[clouds]), 10)
    model = fk.NetworkClustering().fit(near.maximum(near.T))
    assert model.n_clusters_ == n_clouds and ari(clouds, model.labels_) > 0.9
