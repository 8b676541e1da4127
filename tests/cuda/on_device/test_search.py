"""The search for neighbours on the GPU, against SciPy's distances and the CPU's exact graph."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fusionkit as fk
from fusionkit._cuda import neighbors
from fusionkit._cuda.runtime import machine
from fusionkit._graphs import space

KINDS = {
    "blobs": lambda X, groups: X,
    "offset": lambda X, groups: X + 1e12,
    "far apart": lambda X, groups: X + 1e9 * groups[:, None],
    "outliers": lambda X, groups: X * np.where(np.arange(len(X)) % 100, 1, 1e6)[:, None],
    "lattice": lambda X, groups: np.round(X),
    "tiny": lambda X, groups: 1e-200 * X,
}


@pytest.fixture(autouse=True)
def searches(monkeypatch, sized):
    """The groups of each search that the GPU makes. Few rows count as many, and take several blocks."""
    made, search = [], neighbors.nearest_on_gpu
    monkeypatch.setattr(neighbors, "nearest_on_gpu", lambda *given: made.append(given[-1]) or search(*given))
    monkeypatch.setattr(space, "_TREE_FROM_ROWS", 100)
    monkeypatch.setattr(space, "EXACT_UP_TO_ROWS", 100)
    monkeypatch.setattr(machine, "memory_size", lambda: sized(10**7, 10**9))
    return made


@pytest.fixture(params=KINDS)
def X(request, sized):
    rng, groups = np.random.default_rng(0), np.arange(sized(403, 3001)) % 5
    return KINDS[request.param](
        rng.normal(size=(len(groups), 14)) + 5 * rng.normal(size=(5, 14))[groups], groups
    )


@pytest.mark.parametrize(("k", "n_groups"), [(16, None), (80, None), (1, 3), (66, 3)])
def test_the_nearest_rows_are_found_at_their_true_distances(X, k, n_groups, searches):
    with space.spread_searches(None, "cuda"):
        sites = space.Space(X)
    every = np.arange(sites.n_sites)
    groups, asking = every % (n_groups or len(every)), every[::-2]
    found, distances = sites.nearest(asking, k, n_groups and groups)
    truth = np.where(groups[asking, None] == groups, np.inf, cdist(sites.points[asking], sites.points))
    assert sites.is_exact and len(searches) == 1 and (np.diff(np.sort(found)) > 0).all()
    np.testing.assert_allclose(distances, np.sort(truth)[:, :k], rtol=1e-11)
    np.testing.assert_allclose(distances, np.take_along_axis(truth, found, 1), rtol=1e-11)


def test_the_default_graph_and_its_bridges_are_those_of_the_cpus_exact_search(X, searches, monkeypatch):
    with space.spread_searches(None, "cuda"):
        found = fk.build_graph(X, kind="default")
    assert searches[0] is None and searches[-1] is not None
    monkeypatch.setattr(space, "EXACT_UP_TO_ROWS", len(X))
    expected = fk.build_graph(X, kind="default")
    np.testing.assert_array_equal(found.edges, expected.edges)
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-9)


@pytest.mark.parametrize(
    ("n_columns", "has_hole", "on_gpu"), [(11, False, True), (2, False, False), (11, True, True)]
)
def test_a_verb_searches_on_the_gpu_among_wide_rows(n_columns, has_hole, on_gpu, searches, monkeypatch):
    class GraphIsBuilt(Exception):
        """Ends the call, since the simulator would take minutes over the solve."""

    def stop(*_):
        raise GraphIsBuilt

    monkeypatch.setattr("fusionkit._cuda.operator.solve", stop)
    X = np.random.default_rng(0).normal(size=(150, n_columns))
    X[0, 0] = np.nan if has_hole else 0
    with pytest.raises(GraphIsBuilt):
        fk.cluster(X, gamma=0.1, device="cuda")
    assert bool(searches) == on_gpu
