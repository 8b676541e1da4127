from dataclasses import replace

import numpy as np
import pytest
from marks import slow_but
from small_data import GROUPS, Expectile, canonical, chain, checkerboard, two_blobs

import fusionkit as fk
from fusionkit._path import basis
from fusionkit._path.carp import carp

METHODS = ["exact", "agglomerative", "carp"]
OPTIONS = [{}, {"loss": "huber"}, {"loss": "absolute"}, {"penalty": "mcp"}, {"sparsity": 0.3}, {"norm": 1}]


@pytest.mark.parametrize("options", slow_but(OPTIONS, {}, {"loss": "huber"}), ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_the_automatic_grid_runs_from_no_fusion_to_one_cluster(method, options):
    X = two_blobs()
    X[3, 1] = np.nan
    path = fk.cluster_path(X, method=method, **options)
    assert path.method == method and path.n_clusters[0] >= 29 and path.n_clusters[-1] == 1
    assert canonical(path.at(n_clusters=2).labels) == GROUPS.tolist()


@pytest.mark.parametrize("method", slow_but(METHODS, "exact", "agglomerative"))
@pytest.mark.parametrize("unit", slow_but([1, 1e-40], 1))
def test_a_bicluster_path_ends_at_the_grand_mean(method, unit):
    X = unit * checkerboard()
    path = fk.bicluster_path(X, method=method)
    assert path.n_clusters[[0, -1]].tolist() == [[16, 15], [1, 1]]
    np.testing.assert_allclose(path.at(gamma=path.gammas[-1]).centroids, X.mean(), rtol=1e-6)


def test_a_forced_merge_misses_a_split_and_says_so():
    x, graph = [1.0, 0.0, 10.0], chain(3, [1, 3])
    exact, forced = (fk.cluster_path(x, [0.5, 1.5], graph=graph, method=m) for m in METHODS[:2])
    assert (exact.n_clusters.tolist(), forced.n_clusters.tolist()) == ([2, 3], [2, 2])
    assert np.isnan(forced.gaps[1]) and "forced" in forced.summary()


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_merging_rows_and_columns_keeps_the_objective_under_every_norm(norm):
    X, options = checkerboard(), {"graph": (chain(16), chain(15)), "norm": norm, "tol": 1e-9}
    gammas = np.array([1.0, 1.2]) * {1: 5, 2: 15, np.inf: 50}[norm]
    exact = fk.bicluster(X, gamma=gammas[1], **options)
    forced = fk.bicluster_path(X, gammas, method="agglomerative", **options)
    assert forced.n_clusters.tolist() == [[2, 3], [2, 3]]
    assert forced.objectives[1] == pytest.approx(exact.objective, rel=1e-7)
    np.testing.assert_allclose(forced.at(gamma=gammas[1]).centroids, exact.centroids, atol=1e-3)


@pytest.mark.slow
def test_carp_nears_the_exact_path_as_its_steps_shrink():
    exact = fk.cluster_path(two_blobs())
    errors = [
        max(step.objective / least - 1 for step, least in zip(steps, exact.objectives, strict=True))
        for steps in (carp(exact._path.problem, list(exact.gammas), ratio) for ratio in (1.05, 1.01, 1.002))
    ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] > 0 and errors[2] < 0.01


def test_carp_backtracks_to_single_merges_and_lands_on_given_gammas():
    path = fk.cluster_path(two_blobs(), method="carp")
    assert np.mean(np.diff(path.n_clusters) == -1) > 0.9 and "CARP" in path.summary()
    gammas = [0.0, 0.3, 2.0, np.inf]
    assert fk.cluster_path(two_blobs(), gammas, method="carp").gammas.tolist() == gammas


@pytest.mark.parametrize("shape", [(60, 2), (12, 200)], ids=["reordered", "rotated"])
def test_quicker_coordinates_change_no_result(shape, monkeypatch):
    monkeypatch.setattr(basis, "_ORDERED_FROM_ROWS", 50)
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=shape) + 1e6, rng.uniform(1, 2, shape[0])
    path = fk.cluster_path(X, sample_weight=weights)
    assert (chosen := basis.Basis.of(path._path.problem)).places is not None or chosen.axes is not None
    np.testing.assert_array_equal(path.at(gamma=0).centroids, X)
    for gamma in np.quantile(path.gammas, [0.3, 0.6]) * 1.01:
        fit, plain = path.at(gamma=gamma), fk.prox(X, path.graph, gamma, node_weights=weights, tol=1e-11)
        np.testing.assert_array_equal(fit.labels, plain.labels)
        np.testing.assert_allclose(fit.centroids - 1e6, plain.centroids - 1e6, atol=1e-3)


@pytest.mark.parametrize("counts", [None, (2, 3)])
@pytest.mark.slow
def test_a_large_matrix_takes_its_first_merges_from_each_mode_and_says_so(counts, monkeypatch):
    monkeypatch.setattr("fusionkit._path.policy.EXACT_SIZE", 10)
    blocks = np.kron([[0, 6, 12], [9, 0, 3]], np.ones((300, 10)))
    fit = fk.bicluster(blocks + np.random.default_rng(0).normal(size=blocks.shape), counts)
    assert fit.path.n_clusters[0, 0] < 500 and "each mode alone" in " ".join(fit.path.summary().split())
    assert fit.gap <= 1e-6 * fit.objective  # the fit itself rests on no forced merge
    np.testing.assert_allclose(fit.fitted, blocks, atol=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("counts", [None, 2])
@pytest.mark.parametrize(
    "options",
    slow_but([{"loss": "huber"}, {"loss": "absolute"}, {"penalty": "mcp"}], {"loss": "huber"}),
    ids=str,
)
def test_a_large_fit_keeps_its_pilots_merges_and_shows_only_settled_steps(
    options, counts, monkeypatch, tmp_path
):
    monkeypatch.setattr("fusionkit._path.policy.EXACT_SIZE", 10)
    monkeypatch.setattr("fusionkit._path.continuation.ROUGH_CLUSTERS", 10)
    fit = fk.cluster(two_blobs(), counts, **options)
    assert canonical(fit.labels) == GROUPS.tolist() and fit.converged and fit._path.is_pilot
    assert fit.objective == pytest.approx(
        fk.cluster(two_blobs(), gamma=fit.gamma, **options).objective, rel=1e-5
    )
    assert fit.path.n_clusters[0] == 30
    for gamma, count in zip(fit.path.gammas, fit.path.n_clusters, strict=True):
        assert len(np.unique(fit.path.at(gamma=gamma).centroids, axis=0)) == count
    assert fit.path.method == "agglomerative" and fit.path.converged.all()
    assert "penalty" in options or not fit.path.has_splits  # local solutions need not be nested
    np.testing.assert_array_equal(fit.path.at(n_clusters=2).labels, fit.labels)
    np.testing.assert_array_equal(fit.path.at(gamma=fit.gamma).centroids, fit.centroids)
    fit.save(tmp_path / "fit")
    loaded = fk.load(tmp_path / "fit")
    assert loaded.converged and np.array_equal(loaded.path.linkage(), fit.path.linkage())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_miss_elsewhere_on_the_saved_path_does_not_count_against_a_piloted_fit(tmp_path):
    fit = fk.cluster(two_blobs(), 2, loss=Expectile(0.8))  # a file holds the path of a plugin loss
    first, *others = fit.path._path.points
    trace = replace(fit.path._path, points=(replace(first, converged=False), *others))
    vars(fit)["path"] = replace(fit.path, _path=trace)
    fit.save(tmp_path / "fit")
    loaded = fk.load(tmp_path / "fit")
    assert fit.converged and loaded.converged and not loaded.path.converged.all()
    assert str(loaded.summary()) == str(fit.summary())
