"""The operator and its paths on six fixed problems, beside CCMM and CVXPY. Needs --data."""

from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
from common import geometric_mean, print_row, print_table, raced, run_sections, timed
from sklearn.datasets import make_moons

import fusionkit as fk

NAMES = ["moons1k", "moons10k", "moons100k", "authors", "digits", "mnist10"]


def load(folder, name):
    if folder is None:
        raise SystemExit("These benchmarks need --data DIR, with the files DIR/problems/NAME.npz.")
    problem = SimpleNamespace(name=name, **np.load(folder / "problems" / f"{name}.npz"))
    problem.graph = fk.Graph(len(problem.X), problem.edges, problem.weights)
    for solver in ("ama", "admm", "ssnal", "sdca"):  # compile for this width
        fk.prox(problem.X[:20], fk.build_graph(problem.X[:20]), 1.0, solver=solver, tol=1e-9)
    return problem


def ccmm_solver(problem):
    """CCMM at its defaults, as a function of gammas. It has no public way to take a graph."""
    from ccmmpy import CCMM, SparseWeights

    keys = np.vstack([problem.edges, problem.edges[:, ::-1]])
    order, weights = np.lexsort(keys.T), SparseWeights.__new__(SparseWeights)
    weights._SparseWeights__keys = keys[order].astype(np.int32)
    weights._SparseWeights__values = np.tile(problem.weights, 2)[order]
    return lambda gammas: CCMM(problem.X, weights, scale=False).convex_clusterpath(gammas)


def against_ccmm(folder):
    def row(problem):
        X, gammas, graph = problem.X, problem.gammas, problem.graph
        ours = {
            "forced": partial(fk.cluster_path, X, gammas, graph=graph, method="agglomerative", tol=5e-5),
            "exact": partial(fk.cluster_path, X, gammas, graph=graph),
            "cold": partial(fk.prox, X, graph, gammas[10]),
        }
        forced, exact, cold = (job() for job in ours.values())
        assert exact.converged.all() and (exact.objectives <= problem.upper * (1 + 1e-6)).all()
        assert cold.converged and cold.objective <= problem.upper[10] * (1 + 1e-6)
        theirs = {}
        if find_spec("ccmmpy"):
            peer = ccmm_solver(problem)
            theirs = {"their path": partial(peer, gammas), "their cold": partial(peer, gammas[10:11])}
        times = raced(ours | theirs, 5.0)
        seconds = [times[name] for name in ours]
        ratios = np.divide([times.get(f"their {job}", np.nan) for job in ("path", "path", "cold")], seconds)
        return problem.name, *seconds, *ratios, float(np.max(forced.objectives / problem.upper - 1))

    jobs = ["agglomerative", "exact", "cold"]
    header = [
        "problem",
        *(f"{job}, s" for job in jobs),
        *(f"{job}, x CCMM" for job in jobs),
        "agglomerative excess",
    ]
    ratios = np.array(
        [figures[4:7] for figures in print_table(header, (row(load(folder, name)) for name in NAMES))]
    )
    print_row(["geometric mean", "", "", "", *map(geometric_mean, ratios.T), ""])
    if np.isnan(ratios).any():
        print("\nccmmpy does not import, so there is nothing to compare with.")


def against_clarabel(folder):
    import cvxpy as cp

    problem = load(folder, "moons10k")
    U, (heads, tails), gamma = cp.Variable(problem.X.shape), problem.edges.T, problem.gammas[10]
    penalty = gamma * problem.weights @ cp.norm(U[heads] - U[tails], 2, axis=1)
    peer = timed(
        lambda: cp.Problem(cp.Minimize(cp.sum_squares(U - problem.X) / 2 + penalty)).solve("CLARABEL")
    )[0]
    rows = []
    for solver, tol in [("auto", 1e-6), ("ssnal", 1e-9)]:
        seconds, solution = timed(partial(fk.prox, problem.X, problem.graph, gamma, solver=solver, tol=tol))
        assert solution.converged
        rows.append([solver, tol, seconds, peer, peer / seconds])
    print_table(["solver", "tol", "seconds", "Clarabel, s", "times faster"], rows)


def back_ends(folder):
    """Seconds for a cold solve. A back end that takes 10 times the best at 1e-6 sits out 1e-9."""
    solvers = ["auto", "ama", "ssnal", "admm", "sdca"]

    def rows(problem):
        slow = {"admm", "sdca"} if len(problem.X) > 50_000 else set()
        for tol in (1e-6, 1e-9):
            solve = partial(fk.prox, problem.X, problem.graph, problem.gammas[10], tol=tol)
            seconds = raced({name: partial(solve, solver=name) for name in solvers if name not in slow}, 1.0)
            best = min(elapsed for name, elapsed in seconds.items() if name != "auto")
            yield (
                problem.name,
                tol,
                *(seconds.get(name, "not run") for name in solvers),
                seconds["auto"] / best,
            )
            slow |= {name for name, elapsed in seconds.items() if elapsed > 10 * best and name != "ssnal"}

    print_table(
        ["problem", "tol", *solvers, "auto / best"],
        (row for name in NAMES for row in rows(load(folder, name))),
    )


def norms(folder):
    """A cold solve under each norm. The cube root of the width in gamma leaves a like number of clusters."""

    def row(problem):
        factor = problem.X.shape[1] ** (1 / 3)
        jobs = {
            norm: partial(fk.prox, problem.X, problem.graph, problem.gammas[10] * scale, norm=norm)
            for norm, scale in [(2, 1), (1, 1 / factor), (np.inf, factor)]
        }
        solutions = [job() for job in jobs.values()]
        assert all(solution.converged for solution in solutions)
        times = raced(jobs)
        counts = ", ".join(str(solution.labels.max() + 1) for solution in solutions)
        return problem.name, counts, times[2], times[1] / times[2], times[np.inf] / times[2]

    print_table(
        ["problem", "clusters under 2, 1, inf", "norm 2, s", "norm 1, x norm 2", "norm inf, x norm 2"],
        (row(load(folder, name)) for name in NAMES if name != "moons100k"),
    )


def exact_path_growth(_):
    """The exact path of ``gpu.py`` on two moons, with the graph built beforehand. It needs no data."""

    def measured(n):
        X = make_moons(n, noise=0.06, random_state=0)[0]
        solve = partial(fk.cluster_path, X, np.geomspace(1e-3, 300, 10), graph=fk.build_graph(X))
        seconds, path = timed(solve, 3.0)
        assert path.converged.all()
        return f"{n:,}", sum(point.n_iter for point in path._path.points), seconds

    figures = [measured(n) for n in (30_000, 100_000, 300_000)]
    header = ["rows", "iterations on the full graph", "seconds", "times as long as the first"]
    print_table(header, ([*row, row[-1] / figures[0][-1]] for row in figures))


if __name__ == "__main__":
    run_sections(__doc__, [against_ccmm, against_clarabel, back_ends, norms, exact_path_growth])
