"""Accuracy against time, for three published methods and the back ends. All but `agreement` need --data.

Set OMP_NUM_THREADS=1, since the baselines have one thread.
"""

import itertools
import time
from functools import partial
from warnings import catch_warnings

import matplotlib.pyplot as plt
import numpy as np
from baseline_methods import frank_wolfe, incremental, proximal_distance
from common import print_table, run_sections
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from speed import load

import fusionkit as fk
from fusionkit._prox.block import Block
from fusionkit._prox.certificate import certify
from fusionkit._prox.problem import ProxProblem

SOLVERS = ["auto", "ama", "ssnal", "admm", "sdca"]
BASELINES = {
    "Frank-Wolfe": (frank_wolfe, np.inf),
    "incremental": (incremental, 2),
    "proximal distance": (proximal_distance, 2),
}
#: A problem, the place of gamma among its 20, and the norm.
PANELS = [("moons10k", 10, 2), ("digits", 10, 2), ("digits", 0, np.inf), ("digits", 10, np.inf)]
SECONDS, FLOOR = 1.0, 1e-7


class Race:
    """One problem, on which each method yields its seconds and its relative excess over the optimum."""

    def __init__(self, X, graph, gamma, norm):
        self.block = Block(0, graph.edges, gamma * graph.weights, norm)
        self.problem = ProxProblem(X, np.ones((1, 1)), (self.block,))
        self.solve = partial(fk.prox, X, graph, gamma, norm=norm, tol=FLOOR / 10)
        self.optimum = self.solve()
        assert self.optimum.converged

    def excess(self, U):
        lower_bound = self.optimum.objective - self.optimum.gap
        excess = (self.problem.loss(U) + self.block.penalty(U)) / lower_bound - 1
        assert excess > -1e-12
        return excess

    def back_end(self, solver):
        """Cold solves with ever more iterations, each with its checks of the input and its certificates."""
        for power in itertools.count():
            start = time.process_time()
            with catch_warnings(action="ignore", category=ConvergenceWarning):
                solution = self.solve(solver=solver, max_iter=2**power)
            yield time.process_time() - start, self.excess(solution.centroids)

    def baseline(self, method):
        """One run. A dual is rounded to fused centroids as a back end's is, while the clock stands."""
        states, seconds = method(self.problem.target, self.block.edges, self.block.radii), 0.0
        for power in itertools.count():
            start = time.process_time()
            for _ in range(int(1.4**power)):
                state = next(states)
            seconds += time.process_time() - start
            if method is frank_wolfe:
                found = certify(self.problem, (state,))
                state = found.centroids
            yield seconds, self.excess(state)


def until_done(points):
    kept = []
    for seconds, excess in points:
        kept.append((seconds, max(excess, FLOOR)))
        if excess <= FLOOR or seconds > SECONDS:
            return np.array(kept)


def gamma_of(problem, place, norm):
    return problem.gammas[place] * (problem.X.shape[1] ** (1 / 3) if norm == np.inf else 1)


def agreement(_):
    """Given time, each baseline reaches the certified optimum of a small problem."""
    X = load_iris().data
    graph = fk.build_graph(X)

    def row(name, gamma):
        method, norm = BASELINES[name]
        race = Race(X, graph, gamma, norm)
        excess = min(error for _, error in itertools.islice(race.baseline(method), 33))
        assert excess < 1e-3
        return name, gamma, race.optimum.labels.max() + 1, excess

    print_table(
        ["method", "gamma", "clusters", "excess"],
        itertools.starmap(row, itertools.product(BASELINES, [1, 10])),
    )


def accuracy_against_time(folder):
    """Draws baselines.png. A cell has the seconds to an excess of 1e-6 or, in brackets, the least excess."""
    names = [*SOLVERS, *BASELINES]
    fig, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, sharey=True, layout="constrained")
    lines = {}

    def row(ax, name, place, norm):
        problem = load(folder, name)
        race = Race(problem.X, problem.graph, gamma_of(problem, place, norm), norm)
        runs = {solver: partial(race.back_end, solver) for solver in SOLVERS}
        runs |= {
            key: partial(race.baseline, method)
            for key, (method, method_norm) in BASELINES.items()
            if method_norm == norm
        }
        cells = dict.fromkeys(names, "")
        for key, points in runs.items():
            if key not in lines:
                next(points())  # it compiles
            seconds, excess = until_done(points()).T
            style = {"color": "black" if key == "auto" else f"C{names.index(key) - 1}", "markersize": 3}
            (lines[key],) = ax.loglog(seconds, excess, "o-" if key in SOLVERS else "s--", **style)
            cells[key] = (
                f"{seconds[excess <= 1e-6][0]:.2g}" if min(excess) <= 1e-6 else f"({min(excess):.0e})"
            )
        ax.set_title(f"{name}, norm {norm}, {race.optimum.labels.max() + 1:,} clusters")
        return ax.get_title(), *cells.values()

    print_table(["problem", *names], (row(ax, *panel) for ax, panel in zip(axes.flat, PANELS, strict=True)))
    fig.legend([lines[name] for name in names], names, loc="outside upper center", ncols=4)
    fig.supxlabel("CPU seconds")
    fig.supylabel("objective over the optimum, less 1")
    fig.savefig("baselines.png", dpi=90)


if __name__ == "__main__":
    run_sections(__doc__, [agreement, accuracy_against_time])
