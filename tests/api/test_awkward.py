"""Awkward arrays, graphs and options give a certified finite result or a useful error.

For a long run, with every index checked:

    FUSIONKIT_EXAMPLES=3000 NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) pytest tests/api/test_awkward.py
"""

import os
import re
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import is_valid_linkage
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning

import fusionkit as fk

pytestmark = pytest.mark.slow
seeded = settings(
    max_examples=int(os.environ.get("FUSIONKIT_EXAMPLES", 40)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
one_of = st.sampled_from
NORMS, SOLVERS = one_of([2, 1, np.inf]), one_of(["auto", "ama", "ssnal", "admm", "sdca"])
COUNT_LOSSES = ["poisson", "negative_binomial", "multinomial"]
GAMMAS = one_of([0.0, 1e-9, 0.05, 1.0, 30.0, 1e12, np.inf])


@st.composite
def arrays(draw, ndim=2, holes=True):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = draw(st.tuples(one_of([1, 2, 3, 9, 14]), *[one_of([1, 2, 3, 5, 33][: 7 - ndim])] * (ndim - 1)))
    X = {
        "normal": rng.normal(size=shape),
        "counts": 1.0 * rng.poisson(2, shape),
        "binary": 1.0 * rng.integers(2, size=shape),
        "positive": rng.lognormal(0, 2, shape),
        "constant": np.ones(shape),
        "copies": rng.normal(size=shape)[rng.integers(min(2, shape[0]), size=shape[0])],
    }[draw(one_of(["normal", "counts", "binary", "positive", "constant", "copies"]))]
    X = draw(one_of([1, 1, 1, 1e-100, 1e100])) * X + draw(one_of([0, 0, 0, 1e9]))
    X.flat[-1] = draw(one_of([X.flat[-1]] * 5 + [1e12]))
    X[rng.random(shape) < draw(one_of([0, 0, 0.2, 0.7] if holes else [0]))] = np.nan
    return X


@st.composite
def graphs(draw, n):
    nodes = st.integers(0, n - 1)
    edges = draw(st.lists(st.tuples(nodes, nodes), max_size=25))
    return fk.Graph(n, edges, [draw(one_of([1, 1, 1, 0.3, 0, 1e-9, 1e6])) for _ in edges])


def cells_with_data(X, options):
    has_data = ~np.isnan(X)
    has_data[np.asarray(options.get("sample_weight", np.ones(len(X)))) == 0] = False
    return has_data


def due_refusals(X, options):
    """The patterns of the errors that this input deserves, worked out without the package."""
    has_data, loss = cells_with_data(X, options), options.get("loss", "squared")
    rows, count = np.flatnonzero(has_data.reshape(len(X), -1).any(axis=1)), options.get("n_clusters")
    x = X[~np.isnan(X)]
    outside = {"bernoulli": (x < 0) | (x > 1), "gamma": x <= 0} | dict.fromkeys(COUNT_LOSSES, x < 0)
    sizes, parts = [], []
    for mode, graph in zip(options["modes"], options.get("graph", [None] * 3), strict=False):
        kept = np.moveaxis(has_data, mode, 0).reshape(X.shape[mode], -1).any(axis=1)
        sizes.append(kept.sum())
        parts.append(1 if graph is None else connected_components(graph.adjacency()[kept][:, kept])[0])
    due = {
        "nothing to cluster": not len(rows),
        "which the loss .* does not accept": np.any(outside.get(loss, False)),
        "standardize=True has no meaning": "standardize" in options and loss in [*outside],
        "n_clusters.* from 1 to": count and count > min(sizes),
        "cannot be reached.* connected components": count and count < max(parts),
        "need a smooth loss": options.get("select") == "bic" and loss in ("absolute", "quantile"),
        "two or more observed cells": isinstance(options.get("select"), fk.selection.Holdout)
        and not has_a_spare_cell(has_data),
    }
    return [pattern for pattern, is_due in due.items() if is_due]


def has_a_spare_cell(has_data):
    """Whether a cell is sure to be left when each slice keeps one, and the first kept serves every mode."""
    modes = range(has_data.ndim)
    slices = [has_data.any(axis=tuple(other for other in modes if other != mode)).sum() for mode in modes]
    return has_data.sum() > sum(slices) - has_data.ndim + 1


@contextmanager
def result_or_refusal(due=()):
    """Yield the warnings, none of which may come from numpy. An error must match a pattern in ``due``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            yield caught
        except ValueError as error:
            if not any(re.search(pattern, str(error)) for pattern in due):
                raise
            reject()


def assert_says_if_it_missed(converged, caught):
    assert np.all(converged) == (
        not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    )


@seeded
@given(st.data(), arrays(holes=False), GAMMAS.filter(np.isfinite), NORMS, SOLVERS)
def test_the_gap_of_prox_survives_recomputation(data, X, gamma, norm, solver):
    graph, a = (
        data.draw(graphs(len(X))),
        np.resize(data.draw(one_of([[1.0], [1, 3, 0.1], [1e-4, 1e4]])), len(X)),
    )
    with result_or_refusal() as caught:
        found = fk.prox(X, graph, gamma, node_weights=a, norm=norm, solver=solver, max_iter=100)
    assert_says_if_it_missed(found.converged, caught)
    U, Z, radii = found.centroids, found.dual, gamma * graph.weights
    D = np.eye(len(X))[graph.edges[:, 0]] - np.eye(len(X))[graph.edges[:, 1]]
    assert np.all(np.linalg.norm(Z, {1: np.inf, 2: 2, np.inf: 1}[norm], axis=1) <= radii * (1 + 1e-9))
    penalty = radii @ np.linalg.norm(D @ U, norm, axis=1)
    gap = a @ np.sum((U - X + D.T @ Z / a[:, None]) ** 2, axis=1) / 2 + penalty - np.sum(Z * (D @ U))
    # The centroids are rounded to the caller's units, and the edges between clusters feel that.
    ulp, apart = 4 * np.spacing(np.abs(X).max()), found.labels[graph.edges].std(axis=1) > 0
    rounding = X.shape[1] * ulp * (radii @ apart + a.sum() * ulp + np.sqrt(a.sum() * abs(gap)))
    assert abs(gap - found.gap) <= 1e-9 * found.objective + rounding
    assert not found.converged or found.gap <= 1e-6 * found.objective


MODELS = st.fixed_dictionaries(
    {},
    optional={
        "loss": one_of([name for name in fk.losses.available() if name != "mixed"]),
        "penalty": one_of(["mcp", "scad", "log"]),
        "sparsity": one_of([0.4, "auto"]),
        "standardize": st.just(True),
        "norm": NORMS,
        "solver": SOLVERS,
    },
)
REQUESTS = st.one_of(
    st.fixed_dictionaries({"gamma": GAMMAS}),
    st.fixed_dictionaries(
        {"n_clusters": st.integers(1, 4)}, optional={"min_cluster_size": one_of([1, 3, 99])}
    ),
    st.fixed_dictionaries({}, optional={"select": one_of(["bic", fk.selection.Holdout(n_folds=2)])}),
)


@st.composite
def jobs(draw):
    X, options = draw(one_of([2, 2, 2, 3]).flatmap(arrays)), draw(MODELS)
    modes = draw(one_of([(0,), (0,), (0, 1), tuple(range(X.ndim))]))
    if draw(st.booleans()):
        options["graph"] = tuple(draw(graphs(X.shape[mode])) for mode in modes)
    if draw(st.booleans()):
        options["sample_weight"] = np.resize(draw(one_of([[1, 0, 2], [1e-3, 50]])), len(X))
    return X, options | {"modes": modes, "max_iter": 30}


@seeded
@given(jobs(), REQUESTS)
def test_a_fit_is_finite_wherever_it_has_data(job, asked):
    X, options = job
    with result_or_refusal(due_refusals(X, options | asked)) as caught:
        fit = fk.cocluster(X, **options, **asked)
        assert fit.summary()
    assert_says_if_it_missed(fit.converged, caught)
    has_data = cells_with_data(X, options)
    assert np.isfinite(fit.centroids[has_data]).all() and np.isfinite(fit.fitted[has_data]).all()
    assert np.isfinite(fit.objective)
    np.testing.assert_array_equal(fit.labels >= 0, has_data.reshape(len(X), -1).any(axis=1))


@seeded
@given(
    jobs(), one_of(["exact", "agglomerative", "carp"]), st.none() | st.lists(GAMMAS, min_size=1, max_size=3)
)
def test_a_path_is_finite_and_gives_a_tree(job, method, gammas):
    X, options = job
    with result_or_refusal(due_refusals(X, options)) as caught:
        path = fk.cocluster_path(X, gammas, method=method, **options)
    assert_says_if_it_missed(path.converged, caught)
    assert np.isfinite(path.objectives).all() and np.isfinite(path.linkage()).all()
    assert len(X) == 1 or is_valid_linkage(path.linkage())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_groups", [1, 3])
def test_the_stripes_of_a_coarsely_rounded_column_are_no_clusters(n_groups, seed):
    random, groups = np.random.default_rng(seed), np.arange(1200) % n_groups
    X = random.normal(size=(1200, 2)) + 10 * np.outer(groups, [1, 0.5])
    X[:, 0] = np.round(X[:, 0] / 1.5) * 1.5
    assert fk.cluster(X).labels.tolist() == groups.tolist()


def test_evenly_spaced_values_that_lie_far_apart_stay_clusters():
    groups = np.arange(300) % 5
    X = np.c_[6 * groups, np.random.default_rng(0).normal(size=300)]
    assert fk.cluster(X).labels.tolist() == groups.tolist()
