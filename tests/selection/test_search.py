"""From a cut to a fit: what the solve proves, and what it does to the weights."""

import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._path import policy


def continuum(seed):
    """Three classes of samples, and columns whose loadings form no clusters, as in expression tables."""
    rng, classes = np.random.default_rng(seed), np.arange(30) % 3
    return 2 * rng.normal(size=(3, 200))[classes] + rng.normal(size=(30, 200)), classes


def assert_gap_brackets_the_optimum(fit, tight):
    slack = 1e-12 * tight.objective
    assert fit.converged and 0 <= fit.gap <= 1e-6 * fit.objective
    assert fit.objective - fit.gap - slack <= tight.objective <= fit.objective + tight.gap + slack


@pytest.mark.parametrize(
    "seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
)
def test_a_continuum_of_columns_is_certified(seed):
    X, classes = continuum(seed)
    fit = fk.bicluster(X)
    assert adjusted_rand_score(classes, fit.labels) == 1
    assert_gap_brackets_the_optimum(
        fit, fk.bicluster(X, gamma=fit.gamma, graph=fit.graph, effects=fit.effects, tol=1e-10)
    )


def test_a_table_too_large_for_an_exact_path_still_gets_a_gap_and_a_path_through_its_fit(monkeypatch):
    monkeypatch.setattr(policy, "EXACT_SIZE", 10)
    X, classes = continuum(0)
    fit = fk.bicluster(X, (3, None))
    assert fit.gap <= 1e-6 * fit.objective and adjusted_rand_score(classes, fit.labels) == 1
    assert fit.path.method == "agglomerative" and fit.gamma in fit.path.gammas


@pytest.mark.parametrize(
    "norm", [2, pytest.param(1, marks=pytest.mark.slow), pytest.param(np.inf, marks=pytest.mark.slow)]
)
def test_spanning_trees_prove_large_clusters_at_once(norm, monkeypatch):
    X, truth = make_moons(3000, noise=0.05, random_state=0)
    weights = np.random.default_rng(0).uniform(1, 2, len(X))
    fit = fk.cluster(X, 2, norm=norm, sample_weight=weights)
    assert adjusted_rand_score(truth, fit.labels) == 1
    iterated = fk.cluster(X, gamma=fit.gamma, norm=norm, sample_weight=weights)
    assert fit.n_iter < iterated.n_iter / 4
    # The size at which paths stop being exact has no say in the gamma that is reported.
    monkeypatch.setattr(policy, "EXACT_SIZE", 10)
    assert fk.cluster(X, 2, norm=norm, sample_weight=weights).gamma == fit.gamma
    tight = fk.prox(X, fit.graph, fit.gamma, node_weights=weights, norm=norm, tol=1e-9)
    assert_gap_brackets_the_optimum(fit, tight)


@pytest.mark.parametrize("seed", range(3))
def test_settling_on_the_firm_groups_keeps_the_gap_a_bound_and_gains_accuracy(seed, monkeypatch):
    monkeypatch.setattr("fusionkit._path.settling._WHOLE_SQUARES", 0)
    X = np.random.default_rng(seed).normal(size=(200, 3))
    graph = fk.build_graph(X)
    for gamma in (0.3, 1.0, 2.0):
        fit, tight = fk.cluster(X, gamma=gamma, graph=graph), fk.prox(X, graph, gamma, tol=1e-11)
        assert_gap_brackets_the_optimum(fit, tight)
        unsettled = fk.prox(X, graph, gamma)
        assert fit.objective < unsettled.objective and fit.gap < unsettled.gap
        assert abs(fit.n_clusters - tight.labels.max() - 1) <= 2


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_common_factor_on_the_weights_does_not_move_the_chosen_gamma(unit):
    X = np.kron([[0, 5, 9], [7, 0, 2]], np.ones((12, 8))) + np.random.default_rng(0).normal(size=(24, 24))
    plain, weighted = (
        fk.bicluster(X, (2, 3), sample_weight=np.full(24, weight), min_cluster_size=1) for weight in (1, unit)
    )
    assert weighted.gamma == pytest.approx(plain.gamma, rel=1e-3)


def checkerboard():
    return np.kron([[0, 5, 9], [7, 0, 2]], np.ones((9, 4))) + np.random.default_rng(0).normal(size=(18, 12))


@pytest.mark.parametrize("method", ["exact", "agglomerative", pytest.param("carp", marks=pytest.mark.slow)])
@pytest.mark.parametrize("gammas", [[0], [np.inf], [0, np.inf], [0, 0.1, 1, np.inf], [0, 1e6]], ids=str)
def test_a_count_is_found_from_a_grid_with_zero_or_infinity(gammas, method):
    truth = np.arange(40) % 4
    X = 9 * np.eye(4)[truth] + np.random.default_rng(0).normal(size=(40, 4))
    assert adjusted_rand_score(truth, fk.cluster_path(X, gammas, method=method).at(n_clusters=4).labels) == 1


@pytest.mark.parametrize("counts", [None, (2, 3)])
def test_given_graphs_keep_their_weights_where_one_gamma_serves(counts):
    X = checkerboard()
    given = fk.build_graph(X), fk.build_graph(X.T)
    fit = fk.bicluster(X, counts, graph=given)
    assert fit.n_clusters == (2, 3) and fit.graph == given


def test_an_adapted_fit_lies_on_its_own_path_and_leads_back_to_the_other_counts():
    path = fk.bicluster_path(checkerboard())
    fit = path.at(n_clusters=(3, 5))
    assert fit.graph != path.graph and fit.path.graph == fit.graph
    assert fit.path.at(gamma=fit.gamma).n_clusters == (3, 5)
    assert fit.path.at(n_clusters=(2, 3)).graph == path.at(n_clusters=(2, 3)).graph
