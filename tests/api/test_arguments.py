"""Arguments that are wrong, and solves that stop early."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from small_data import chain, two_blobs

import fusionkit as fk
from fusionkit._utils import memory


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Graph(30, [(0, 1)], [-1.0]), "weight"),
        (lambda: fk.Graph(30, [(0, 1)], [np.nan]), "weight"),
        (lambda: fk.Graph(30, [(0, 30)]), "30"),
        (lambda: fk.Graph(30, [(0, -1)]), "-1"),
        (lambda: fk.Graph(30, [(0, 2**32 + 1)]), "0 to 29"),
        (lambda: -np.ones((30, 30)), "weight"),
        (lambda: chain(29), "29 nodes"),
        (lambda: chain(31), "31 nodes"),
        (lambda: np.ones((29, 29)), "30 x 30"),
    ],
)
def test_a_bad_graph_is_refused(make, message):
    X = two_blobs()
    for enter in (
        lambda graph: fk.cluster(X, gamma=1, graph=graph),
        lambda graph: fk.bicluster_path(X, graph=(graph, None)),
        lambda graph: fk.prox(X, graph, 1.0),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            enter(make())


def test_a_checked_graph_cannot_be_changed():
    edges = np.array([[0, 1], [1, 2]])
    graph = fk.Graph(3, edges)
    edges[0, 0] = 99
    with pytest.raises(ValueError, match="read-only"):
        graph.edges[0, 0] = 99
    with pytest.raises(AttributeError):
        graph.n_nodes = 2
    assert graph.edges.max() == 2


def test_repeated_edges_are_summed_and_idle_ones_dropped():
    messy = fk.Graph(3, [(0, 1), (1, 0), (2, 2), (1, 2)], [0.25, 0.75, 5.0, 0.0])
    fit = fk.cluster([0, 4, 9], gamma=1, graph=messy)
    assert fit.graph == fk.Graph(3, [(0, 1)], [1.0])
    np.testing.assert_allclose(fit.centroids, [1, 3, 9], atol=1e-6)


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
def test_fewer_clusters_than_components_is_refused_with_their_count(verb):
    thirds = fk.Graph(30, [(i, i + 1) for i in range(29) if i % 10 != 9])
    with pytest.raises(ValueError, match=r"3 (connected )?components"):
        verb(two_blobs(), (2, None), graph=(thirds, None))


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster, fk.cocluster])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 1, "n_clusters": 2}, "not both"),
        ({"n_clusters": 31}, "from 1 to 30"),
        ({"n_clusters": 0}, ">= 1"),
        ({"n_clusters": 2.5}, "integer"),
        ({"loss": "hubert"}, "'huber'"),
        ({"penalty": "lasso"}, "'mcp'"),
        ({"solver": "newton"}, "'ssnal'"),
        ({"select": "aic"}, "'ebic'"),
        ({"select": "bic", "gamma": 1}, "cannot be given with"),
        ({"gamma": -1}, ">= 0"),
        ({"gamma": np.nan}, ">= 0"),
        ({"norm": 3}, "1, 2, inf"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"sparsity": -1}, "sparsity"),
        ({"standardize": "no"}, "True or False"),
        ({"sample_weight": [1, 2]}, "length 30"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
    ids=str,
)
def test_a_bad_option_is_told_what_is_allowed(verb, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        verb(two_blobs(), **options)


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
@pytest.mark.parametrize(
    "options",
    [{"gamma": 0.3}, {"n_clusters": 3, "loss": "absolute"}, {"gamma": 30, "loss": "huber"}],
    ids=str,
)
def test_a_solve_that_is_cut_short_says_so_and_is_usable(verb, options):
    with pytest.warns(ConvergenceWarning, match="duality gap") as caught:
        fit = verb(two_blobs(), max_iter=1, **options)
    assert caught[0].filename == __file__
    assert not fit.converged and "NOT converged" in repr(fit) and "stopped early" in fit.summary()
    assert np.isfinite(fit.centroids).all() and np.isfinite(fit.fitted).all() and fit.labels.min() == 0


def test_a_path_that_is_cut_short_says_so_and_a_count_is_solved_anew():
    with pytest.warns(ConvergenceWarning, match="at gamma=0.3"):
        path = fk.cluster_path(two_blobs(), [0, 0.3], max_iter=1)
    assert path.converged.tolist() == [True, False]
    assert path.at(gamma=0).converged
    chosen = path.at(n_clusters=2)
    assert chosen.converged and chosen.gap <= 1e-6 * chosen.objective


@pytest.mark.parametrize(
    ("job", "alternative"),
    [
        (lambda: fk.build_graph(np.arange(200_000.0), kind="complete"), "knn"),
        (lambda: fk.cluster(np.broadcast_to(1.0, (100_000, 100_000))), "TruncatedSVD"),
        (lambda: fk.cluster(np.zeros((600, 4000)), graph=np.ones((600, 600))), "sparser graph"),
    ],
)
def test_a_job_too_large_for_memory_is_refused_with_its_size(monkeypatch, job, alternative):
    monkeypatch.setattr(memory, "memory_limit", lambda: 8e9)
    with pytest.raises(ValueError, match=rf"needs about [\d,.]+ GB.*8.0 GB.*{alternative}"):
        job()
