"""What each stage of the default solver earns, on problems of the kind that it is there for."""

from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from common import print_table, raced, run_sections
from sklearn.datasets import load_digits, make_moons

import fusionkit as fk
from fusionkit._prox.backends import dispatch, layout, pdhg, sieving

#: For each stage, the replacements that take it out.
WITHOUT = {
    "single precision": [(dispatch, "allows_single_precision", lambda *_: False)],
    "sieving": [(sieving.Sieved, "review", lambda *_: None)],
    "contracting only half-empty edges": [(sieving, "_ROOM", 0.1)],
    "routing inside groups": [(sieving.Sieved, "_route", lambda _, __, dual: dual)],
    "stars of stars on thin graphs": [(sieving, "_THIN", 0)],
    "sieving along a forest": [(dispatch, "SievedForest", sieving.Sieved)],
    "dynamic programming": [(dispatch, "TreeProgram", dispatch.Pdhg)],
    "polishing": [(pdhg, "_SETTLED", -np.inf)],
    "damping of swings": [(layout.KernelLayout, "pace", lambda _: 0.0)],
    "steps shared by flow": [(layout, "_claims", lambda block, _: block.radii)],
}


def jobs():
    """Yield the name of a stage, that of a problem, and a function that solves it."""
    rng, n = np.random.default_rng(0), 10_000
    digits, moons = load_digits().data, make_moons(30_000, noise=0.06, random_state=0)[0]
    digit_graph, moon_graph = fk.build_graph(digits), fk.build_graph(moons)
    steps = np.repeat(2 * rng.normal(size=(20, 2)), n // 20, axis=0) + rng.normal(size=(n, 2))
    chain, nodes = (
        fk.Graph(n, np.column_stack([np.arange(n - 1), np.arange(1, n)])),
        np.arange(n).reshape(100, 100),
    )
    grid = fk.Graph(
        n, np.vstack([np.column_stack([a[1:].ravel(), a[:-1].ravel()]) for a in (nodes, nodes.T)])
    )
    blocks = np.kron(rng.normal(size=(4, 4)), np.ones((50, 30))) + rng.normal(size=(200, 120))
    weak = 0.1 / digit_graph.weights.mean()

    yield "single precision", "digits", partial(fk.prox, digits, digit_graph, 30 * weak)
    path = partial(fk.cluster_path, moons, np.geomspace(1e-3, 300, 10), graph=moon_graph)
    for stage in ("sieving", "contracting only half-empty edges", "routing inside groups"):
        yield stage, "moons, exact path", path
    yield "stars of stars on thin graphs", "a grid", partial(fk.prox, steps, grid, 50.0, tol=1e-9)
    yield "sieving along a forest", "a chain, two columns", partial(fk.prox, steps, chain, 3000.0)
    yield "dynamic programming", "a chain, one column", partial(fk.prox, steps[:, 0], chain, 100.0)
    yield "polishing", "digits, norm inf", partial(fk.prox, digits, digit_graph, 100 * weak, norm=np.inf)
    for stage in ("damping of swings", "steps shared by flow"):
        yield stage, "a checkerboard, exact path", partial(fk.bicluster_path, blocks)


def without(stage, job):
    with ExitStack() as stack:
        for replacement in WITHOUT[stage]:
            stack.enter_context(mock.patch.object(*replacement))
        return job()


def stages(_):
    """How many times as long each solve takes without the stage. Both are certified."""

    def row(stage, problem, job):
        both = {"with": job, "without": partial(without, stage, job)}
        assert all(np.all(solve().converged) for solve in both.values())
        seconds = raced(both, 1.0)
        return stage, problem, seconds["without"] / seconds["with"]

    print_table(["stage", "problem", "times as long without"], (row(*job) for job in jobs()))


if __name__ == "__main__":
    run_sections(__doc__, [stages])
