"""Keep some cases of a test in the quick set, and mark the others slow."""

import pytest


def slow_but(cases, *quick):
    """Parameters of one argument, all slow except ``quick``."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def each_seed(count):
    """Run a test on the seeds 0, 1, 2 and so on, of which only the first is quick."""
    return pytest.mark.parametrize("seed", slow_but(range(count), 0))


def each_request(n_clusters):
    """Ask a model for no count and for the right one on three seeds each, and once with a concave penalty."""
    requests = [({}, 3), ({"n_clusters": n_clusters}, 3), ({"n_clusters": n_clusters, "penalty": "mcp"}, 1)]
    cases = [
        pytest.param(options, seed, id=f"{options}-{seed}", marks=pytest.mark.slow if options or seed else ())
        for options, count in requests
        for seed in range(count)
    ]
    return pytest.mark.parametrize(("options", "seed"), cases)
