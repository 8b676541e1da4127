import numpy as np
import pytest
from marks import each_seed, slow_but
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from small_data import canonical

import fusionkit as fk

CASES = {
    "moons": lambda seed: datasets.make_moons(600, noise=0.06, random_state=seed),
    "rings": lambda seed: datasets.make_circles(600, noise=0.04, factor=0.5, random_state=seed),
    "many": lambda seed: datasets.make_blobs(200, 12, centers=25, random_state=seed),
    "wide": lambda seed: datasets.make_blobs(40, 1000, centers=4, cluster_std=20, random_state=seed),
    "unequal": lambda seed: datasets.make_blobs(
        [300, 60, 20], 4, cluster_std=[1.5, 1, 0.3], random_state=seed
    ),
}


@pytest.mark.parametrize("name", CASES)
@each_seed(5)
def test_planted_groups_are_found_with_no_options(name, seed):
    X, truth = CASES[name](seed)
    fit = fk.cluster(X)
    assert adjusted_rand_score(truth, fit.labels) > 0.95
    assert fit.gap <= 1e-6 * fit.objective


@pytest.mark.parametrize("kind", slow_but(["normal", "correlated", "uniform"], "uniform"))
@each_seed(3)
def test_structureless_data_is_one_cluster(kind, seed):
    random, counts = np.random.default_rng(seed), []
    for n, p in [
        (40, 2),
        (300, 2),
        (100, 3),
        (150, 5),
        (60, 10),
        (200, 10),
        (50, 40),
        (30, 200),
        (80, 2),
        (60, 4),
    ]:
        X = random.uniform(size=(n, p)) if kind == "uniform" else random.normal(size=(n, p))
        counts.append(fk.cluster(X.cumsum(axis=1) if kind == "correlated" else X).n_clusters)
    assert counts.count(1) >= 9


NOISE = {
    "sparse counts": lambda random: {"X": random.poisson(0.1, (80, 100))},
    "rare counts": lambda random: {"X": random.poisson(0.03, (300, 4))},
    "heavy tails": lambda random: {"X": random.standard_t(3, (80, 100))},
    "unequal noise": lambda random: {"X": random.normal(size=(200, 10)) * random.choice([1, 2], (200, 1))},
    "rounded": lambda random: {"X": np.r_[np.round(random.normal(size=300)), 15]},
    "round-off": lambda random: {
        "X": np.round((base := random.integers(600, 900, (400, 2)) / 10) + random.normal(0, 0.3, (400, 2)), 1)
        - base
    },
    "resampled": lambda random: {"X": random.choice(random.normal(size=(200, 3)), 200)},
    "weighted": lambda random: {
        "X": random.normal(size=(200, 3)),
        "sample_weight": random.exponential(size=200),
    },
}


@pytest.mark.parametrize("kind", NOISE)
@each_seed(3)
def test_ties_tails_and_weights_are_no_structure(kind, seed):
    assert fk.cluster(**NOISE[kind](np.random.default_rng(seed))).n_clusters == 1


def test_the_summary_says_how_strong_the_evidence_is():
    X = datasets.make_blobs(90, centers=[[0, 0], [10, 0], [5, 9]], random_state=0)[0]
    fit = fk.cluster(X)
    assert "evidence is strong" in fit.summary() and fit.selection.trust[fit.selection.best, 0] > 0.99
    assert "about as good" not in fit.summary()
    corners = [[0, 0], [0, 5], [40, 0], [40, 5]]
    X = datasets.make_blobs(200, centers=corners, random_state=0)[0]
    counts = [fk.cluster(X, select=fk.selection.Auto(caution=caution)).n_clusters for caution in (-2, 8)]
    assert counts == [4, 2]


@each_seed(4)
def test_a_noisy_shuffled_checkerboard_is_recovered(seed):
    X, rows, columns = datasets.make_checkerboard((120, 90), (4, 3), noise=10, random_state=seed)
    fit = fk.bicluster(X)
    assert adjusted_rand_score(rows.argmax(axis=0), fit.row_labels) > 0.95
    assert adjusted_rand_score(columns.argmax(axis=0), fit.column_labels) > 0.95


def test_the_summary_lists_the_runners_up():
    fit = fk.cluster(datasets.load_iris().data)
    places = [fit.selection.best, *fit.selection.runner_ups]
    assert len(set(fit.selection.n_clusters[places, 0])) == 4
    assert (np.diff(fit.selection.scores[places]) <= 0).all()
    assert "runner-up" in fit.summary()


@pytest.mark.parametrize("n_clusters", [None, 3, 7])
def test_the_labels_are_those_of_a_very_tight_solve(n_clusters):
    X = datasets.load_iris().data
    fit = fk.cluster(X, n_clusters, min_cluster_size=1)
    tight = fk.prox(X, fit.graph, fit.gamma, tol=1e-10, solver="ssnal")
    assert canonical(fit.labels) == canonical(tight.labels)


@each_seed(3)
@pytest.mark.parametrize("law", ["exponential", "lognormal"])
def test_a_skewed_column_is_one_cluster_and_a_second_peak_is_another(law, seed):
    x = getattr(np.random.default_rng(seed), law)(size=400)
    assert fk.cluster(x).n_clusters == 1
    truth = np.arange(400) % 4 == 0
    assert adjusted_rand_score(truth, fk.cluster(x + 30 * truth).labels) > 0.95


def test_principal_components_have_the_clusters_of_their_columns():
    X, truth = datasets.load_wine(return_X_y=True)
    scores = PCA(5).fit_transform((X - X.mean(axis=0)) / X.std(axis=0))
    assert adjusted_rand_score(truth, fk.cluster(scores).labels) > 0.7


@pytest.mark.parametrize(("size", "n_groups", "p"), [(2, 2, 1), (2, 3, 2), (3, 3, 1), (3, 4, 2), (2, 3, 30)])
def test_pairs_and_triples_far_apart_are_clusters(size, n_groups, p):
    groups = np.arange(size * n_groups) // size
    X = 40 * groups[:, None] + np.random.default_rng(0).normal(size=(len(groups), p))
    assert fk.cluster(X).labels.tolist() == groups.tolist()


def test_a_few_even_values_or_one_stray_are_one_cluster():
    assert [fk.cluster(values).n_clusters for values in ([1, 2, 3, 4, 5, 6], [0, 1, 2, 30])] == [1, 1]


@pytest.mark.parametrize("shape", [(200, 4), (200, 6), (6, 120)])
@pytest.mark.parametrize("seed", range(2))
def test_a_few_slices_are_not_split_by_the_noise_within_the_other_mode(shape, seed):
    rows, columns = np.indices(shape) % 2
    X = np.random.default_rng(seed).poisson(np.where(rows == columns, 25, 1))
    assert fk.bicluster(X).n_clusters == (2, 2)


@pytest.mark.parametrize("seed", range(3))
def test_rounded_groups_that_overlap_are_counted(seed):
    random, group = np.random.default_rng(seed), np.arange(600) % 3
    answers = np.round(random.normal(2.7 * np.eye(3, 6)[group]) / 2 + 2.5).clip(1, 5)
    assert fk.cluster(answers).n_clusters == 3


@pytest.mark.slow
def test_long_thin_clusters_are_seldom_cut_into_pieces():
    group, counts = np.arange(600) % 3, []
    for random in map(np.random.default_rng, range(10)):
        rays = np.eye(3, 12)[group] * random.uniform(4, 25, (600, 1))
        counts.append(fk.cluster(random.normal(rays, 0.35)).n_clusters)
    assert min(counts) == 3 == np.median(counts) and np.mean(counts) < 4
