"""The gap of a fit whose chosen clusters are held by spanning trees, against CVXPY on the full problem."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from marks import slow_but

import fusionkit as fk
from fusionkit._path import holding


def least_objective(X, weights, graphs, gamma, norm):
    U = cp.Variable(X.shape)
    total = cp.sum(cp.multiply(weights * ~np.isnan(X), cp.square(U - np.nan_to_num(X)))) / 2
    for slices, graph in zip((U, U.T), graphs, strict=False):
        differences = slices[graph.edges[:, 0]] - slices[graph.edges[:, 1]]
        total += gamma * graph.weights @ cp.norm(differences, norm, axis=1)
    return cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL")


CASES = list(itertools.product([2, 1, np.inf], ["plain", "holes", "precisions"], [3, (3, 2), (5, 4)]))


@pytest.mark.parametrize("case", slow_but(CASES, CASES[1], CASES[3], CASES[7], CASES[13]), ids=str)
def test_the_gap_from_block_means_is_that_of_the_full_problem(case, monkeypatch):
    norm, kind, counts = case
    monkeypatch.setattr(holding, "BLOCK_ENTRIES", 50)  # several slabs of columns
    monkeypatch.setattr(holding, "_ROOM", 1 + 1e-9)  # no margin, so a load that is too low would show
    rng = np.random.default_rng(0)
    X = 2 * rng.normal(size=(3, 2))[np.ix_(np.arange(18) % 3, np.arange(8) % 2)] + rng.normal(size=(18, 8))
    X[(rng.random(X.shape) < 0.15) & (kind == "holes")] = np.nan
    weights = rng.uniform(0.2, 5, X.shape) if kind == "precisions" else None
    verb = fk.cluster if counts == 3 else fk.bicluster
    fit = verb(X, counts, norm=norm, cell_weight=weights, **({} if counts == 3 else {"effects": "none"}))
    graphs = [fit.graph] if counts == 3 else fit.graph
    least = least_objective(X, 1 if weights is None else weights, graphs, fit.gamma, norm)
    assert fit.converged and fit.n_clusters == counts
    assert -1e-7 * least <= fit.objective - least <= fit.gap + 1e-7 * least <= 2e-6 * least


@pytest.mark.parametrize("share_missing", [0, 0.2])
def test_a_table_too_large_for_a_full_solve_is_certified_all_the_same(share_missing, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.kron([[0, 6, 12], [9, 0, 3]], np.ones((20, 8))) + rng.normal(size=(40, 24))
    X[rng.random(X.shape) < share_missing] = np.nan
    small = fk.bicluster(X)
    monkeypatch.setattr("fusionkit._path.policy.EXACT_SIZE", 10)
    large = fk.bicluster(X)
    assert large.gap <= 1e-6 * large.objective and large.objective == pytest.approx(small.objective)
