"""``cluster`` and ``bicluster`` on a Dask array, which stays on the workers."""

import pickle
from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
from marks import slow_but
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._dask import cells, cluster
from fusionkit._dask.shard import NAMES_PER_SHARD

pytestmark = pytest.mark.usefixtures("threads")

MOONS, TRUTH = make_moons(4000, noise=0.05, random_state=0)
SMALL = np.random.default_rng(0).normal(size=(60, 3)) + 6 * (np.arange(60) % 3)[:, None]


def graph_of_shards(X, n_shards):
    """The graph that the workers build, between the caller's rows."""

    def in_callers_rows(shard):
        return np.r_[shard.homes, shard.ghosts][shard.block.edges] % NAMES_PER_SHARD, shard.block.radii

    def watched(workers, shards, *rest):
        parts.extend(workers.fetch(in_callers_rows, shards))
        return solve(workers, shards, *rest)

    parts, solve = [], cluster.groups_at_gamma
    with patch.object(cluster, "groups_at_gamma", watched):
        fk.cluster(X, gamma=0, n_shards=n_shards)
    return fk.Graph(len(X), *map(np.concatenate, zip(*parts, strict=True)))


def planted(n_rows, width, seed=0):
    """Noisy blocks in 4 clusters of rows and 3 of columns, and both sets of labels."""
    rng, means = np.random.default_rng(seed), np.array([[2, 0, -2], [0, 2, 0], [-2, 0, 1], [1, -2, 2]])
    rows, columns = rng.integers(4, size=n_rows), rng.integers(3, size=width)
    return means[rows][:, columns] + rng.normal(size=(n_rows, width)), rows, columns


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(cluster, "SMALLEST_ON_SHARDS", 0)
    monkeypatch.setattr(cluster, "_LEAST_SAMPLED", 500)


@pytest.mark.parametrize("width", slow_but([20, 120], 20))
def test_planted_blocks_are_found_from_the_groups_sums(width, small_sample, threads, leftovers):
    values, rows, columns = planted(5000, width)
    fit = fk.bicluster(da.from_array(values, chunks=(700, 7)), n_shards=3)
    assert fit.n_clusters == (4, 3) and 500 <= len(fit.grouped.data) < 510 and not leftovers(threads)
    assert (
        adjusted_rand_score(rows, fit.labels) > 0.99 and adjusted_rand_score(columns, fit.column_labels) == 1
    )
    means = [[values[fit.labels == k][:, fit.column_labels == m].mean() for m in range(3)] for k in range(4)]
    np.testing.assert_allclose(fit.centers, means)
    assert [len(mask) for mask in fit.outliers] == [5000, width] and fit.selection.method == "auto"
    assert f"5,000 x {width}" in fit.summary() and "3 clusters of columns" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"flip": True}])
def test_columns_in_their_own_units_are_biclustered_by_profile(options, small_sample):
    values, _, columns = planted(5000, 60)
    values = values * np.linspace(1, 3, 60) + np.linspace(-30, 30, 60)
    fit = fk.bicluster(da.from_array(values, chunks=700), (4, 3), n_shards=2, **options)
    assert adjusted_rand_score(columns, fit.column_labels) == 1
    if "standardize" not in options:
        np.testing.assert_allclose(fit.grouped.effects.levels[1], values.mean(axis=0))
        np.testing.assert_allclose(fit.grouped.effects.scales[1], values.std(axis=0))
    working = (
        (fit.grouped.centroids - values.mean(axis=0)) / values.std(axis=0) * fit.grouped.effects.signs[1]
    )
    penalty = sum(
        graph.weights @ np.linalg.norm(np.subtract(*slices[graph.edges.T]), axis=1)
        for graph, slices in zip(fit.grouped.graph, (working, working.T), strict=True)
    )
    loss = np.sum(((fit.centroids.compute() - values) / values.std(axis=0)) ** 2) / 2
    assert fit.objective == pytest.approx(loss + fit.gamma * penalty, rel=1e-6)


@pytest.mark.slow
def test_wild_rows_that_the_sample_misses_stay_alone(small_sample):
    values, rows, _ = planted(5000, 20)
    values[[17, 1900, 4321], [2, 5, 11]] = 1e6
    fit = fk.cluster(da.from_array(values, chunks=700), n_shards=2)
    assert adjusted_rand_score(rows, fit.labels) > 0.99 and fit.outliers[[17, 1900, 4321]].all()
    assert np.all(np.bincount(fit.groups)[fit.groups[[17, 1900, 4321]]] == 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_grouping_makes_no_clusters_out_of_wide_noise(seed, small_sample):
    values = np.random.default_rng(seed).normal(size=(15_000, 100))
    assert fk.bicluster(da.from_array(values), n_shards=2).n_clusters == (1, 1)


@pytest.mark.slow
def test_moons_are_found_from_a_few_groups(threads, leftovers, monkeypatch):
    monkeypatch.setattr(cluster, "SMALLEST_ON_SHARDS", 0)
    monkeypatch.setattr(cluster, "_LEAST_SAMPLED", 1300)
    fit = fk.cluster(da.from_array(MOONS, chunks=(700, 1)), n_shards=4)
    assert adjusted_rand_score(TRUTH, fit.labels) == 1 and np.isnan(fit.gap) and not leftovers(threads)
    assert len(fit.grouped.labels) < len(MOONS) / 3
    np.testing.assert_allclose(fit.centers, [MOONS[fit.labels == label].mean(axis=0) for label in (0, 1)])


@pytest.mark.slow
def test_a_given_gamma_is_certified_on_nearly_the_default_graph():
    X = da.from_array(MOONS, chunks=1500)
    graph, whole = graph_of_shards(X, 4), fk.cluster(MOONS, gamma=0).graph
    assert abs(graph.adjacency() - whole.adjacency()).sum() < 0.05 * whole.adjacency().sum()
    fit, expected = fk.cluster(X, gamma=0.05, n_shards=4), fk.prox(MOONS, graph, 0.05, tol=1e-10)
    U, (heads, tails) = fit.centroids.compute(), graph.edges.T
    value = np.sum((U - MOONS) ** 2) / 2 + 0.05 * graph.weights @ np.linalg.norm(U[heads] - U[tails], axis=1)
    assert fit.converged and fit.objective == pytest.approx(value, rel=1e-10)
    assert fit.objective - fit.gap <= expected.objective and fit.gap <= 1e-6 * fit.objective


@pytest.mark.slow
@pytest.mark.parametrize(("count", "width"), [(4, 2), (8, 5)])
def test_far_clusters_are_bridged_as_in_one_process(count, width, monkeypatch):
    rng, members = np.random.default_rng(2), np.eye(count)[np.arange(4000) % count]
    values = members @ rng.uniform(-300, 300, (count, width)) + rng.normal(size=(4000, width))
    X = da.from_array(values, chunks=700)
    with monkeypatch.context() as unbridged:
        unbridged.setattr(cells, "bridged", lambda _, shards: shards)
        apart = graph_of_shards(X, 4)
    assert connected_components(apart.adjacency())[0] > 1

    graphs = apart, graph_of_shards(X, 4), fk.build_graph(values, kind="default")
    before, after, expected = (np.triu(members.T @ graph.adjacency() @ members, 1) for graph in graphs)
    ratios = after[after > before] / expected[after > before]
    assert len(ratios) and np.all((ratios > 0.5) & (ratios < 2))
    fit = fk.cluster(X, gamma=np.inf, n_shards=4)
    assert fit.converged and fit.n_clusters == 1
    assert fit.objective == pytest.approx(np.sum((values - values.mean(axis=0)) ** 2) / 2, rel=1e-6)


def test_cells_that_see_nothing_of_each_other_are_bridged(monkeypatch):
    monkeypatch.setattr(cluster, "_SMALLEST_CELL", 10)
    monkeypatch.setattr(cells, "_SEEN_FROM", 0)
    monkeypatch.setattr(cells, "_SEEN_FROM_SAMPLED", 1)
    assert connected_components(graph_of_shards(da.from_array(SMALL), 5).adjacency())[0] == 1


def test_a_miss_is_reported_once_in_the_callers_terms():
    with pytest.warns(ConvergenceWarning) as caught:
        fit = fk.cluster(da.from_array(SMALL), gamma=3.0, n_shards=2, tol=1e-9, max_iter=1)
    (message,) = (str(warning.message) for warning in caught)
    assert not fit.converged and "tol=1e-09:" in message
    assert f"gap is {fit.gap:.3g} for an objective of {fit.objective:.6g}" in message


FORMS = {
    "standardized": (SMALL * [1, 1e3, 0], {"n_clusters": 3, "standardize": True}),
    "repeated rows": (np.tile(SMALL, (3, 1)), {"gamma": 0.5}),
    "vector": (SMALL[:, 0], {"gamma": 2.0}),
    "infinite gamma": (SMALL, {"gamma": np.inf}),
    "no gamma at all": (SMALL, {"gamma": 0}),
}


@pytest.mark.parametrize("form", slow_but(FORMS, "repeated rows"))
def test_a_small_array_gets_the_fit_of_one_process(form):
    values, options = FORMS[form]
    X = da.from_array(values, chunks=25)
    fit, expected = (
        fk.cluster(X[da.ones(len(X), dtype=bool, chunks=25)], n_shards=2, **options),
        fk.cluster(values, **options),
    )
    assert np.array_equal(fit.labels, expected.labels) and fit.converged
    assert np.array_equal(fit.selected_features, expected.selected_features)
    np.testing.assert_allclose(fit.centers, expected.centers, atol=1e-9)
    np.testing.assert_allclose(fit.fitted.compute(), expected.fitted, atol=1e-9)
    if "gamma" in options:
        assert fit.objective == pytest.approx(expected.objective, rel=1e-6)


def test_the_fit_says_what_it_has_and_where_the_rest_is(tmp_path):
    fit = pickle.loads(pickle.dumps(fk.cluster(da.from_array(np.tile(SMALL, (2, 1))), 3, n_shards=2)))
    assert isinstance(fit, fk.Fit) and fit.n_clusters == 3 and not fit.outliers.any()
    assert np.array_equal(fit.predict(SMALL), fit.labels[:60]) and "120 x 3" in fit.summary()
    for call in (
        fit.plot,
        fit.markers,
        lambda: fit.path,
        lambda: fit.graph,
        lambda: fit.save(tmp_path / "a"),
    ):
        with pytest.raises(ValueError, match=r"Use fit\.grouped"):
            call()


@pytest.mark.parametrize(
    ("values", "options", "reason"),
    [
        (SMALL, {"loss": "huber"}, "another loss"),
        (SMALL, {"penalty": "mcp"}, "concave"),
        (SMALL, {"graph": np.ones((60, 60))}, "given graph"),
        (SMALL, {"sample_weight": np.ones(60)}, "sample_weight"),
        (SMALL, {"select": "bic"}, "automatic rule"),
        (SMALL, {"n_clusters": 61}, "n_clusters"),
        (np.tile(SMALL[:2], (30, 1)), {"n_clusters": 3}, "leave 2 to cluster"),
        (np.where(np.arange(180).reshape(60, 3) == 100, np.nan, SMALL), {}, "nan at row 33, column 1"),
        (SMALL * 1e200, {}, "Rescale"),
        (SMALL[:0], {}, "empty"),
        (SMALL[..., None], {}, "2-dimensional"),
    ],
)
def test_refusals(values, options, reason, threads, leftovers):
    with pytest.raises(ValueError, match=reason):
        fk.cluster(da.from_array(values, chunks=25), n_shards=2, **options)
    assert not leftovers(threads)


@pytest.mark.parametrize(("options", "reason"), [({"effects": "rows"}, "effects"), ({"gamma": 1}, "modes")])
def test_refusals_of_bicluster(options, reason):
    with pytest.raises(ValueError, match=reason):
        fk.bicluster(da.from_array(SMALL), n_shards=2, **options)


def test_a_biclustering_says_where_its_blocks_and_modules_are():
    fit = fk.bicluster(da.from_array(SMALL), (3, 2), n_shards=2)
    for name in ("biclusters", "module_scores"):
        with pytest.raises(ValueError, match=r"Use fit\.grouped"):
            getattr(fit, name)()
        assert len(getattr(fit.grouped, name)())


def test_an_unknown_number_of_columns_is_counted():
    X = da.from_array(SMALL, chunks=(25, 1))
    assert np.array_equal(fk.cluster(X[:, X[0] < 100], n_shards=2).labels, fk.cluster(SMALL).labels)
