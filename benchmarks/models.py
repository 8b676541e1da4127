"""The cluster-aware models beside the two-step habit, and how their cost grows."""

import tracemalloc
from functools import partial
from unittest import mock

import numpy as np
from common import print_table, raced, run_sections
from planted_models import CASES, clustered_lasso, metric_learning, planted_rings
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import fusionkit as fk
from fusionkit._models import clustered_pca
from fusionkit._models.manifold import diffusion_map
from fusionkit._models.metric import mahalanobis


def planted(_):
    """Mean ARI over five draws of 600 rows, and of 180. ClusteredLasso has a tenth as many coefficients."""

    def scores(case, seed, n):
        truth, fit, habit = case(np.random.default_rng(seed), n)
        found = fit(n_clusters=truth.max() + 1).labels_, fit().labels_, habit()
        return [adjusted_rand_score(truth, labels) for labels in found]

    def row(case):
        means = [np.mean([scores(case, seed, n) for seed in range(5)], axis=0) for n in (600, 180)]
        return case.__name__, *(f"{many:.3f}, {few:.3f}" for many, few in zip(*means, strict=True))

    print_table(["case", "k given", "no k", "two steps, k given"], map(row, CASES))


def real_tables():
    """scikit-learn's labelled tables, standardised unless their columns share a unit."""
    names = "iris", "wine", "breast_cancer", "digits"
    tables = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in names}
    return {name: (X if name in ("iris", "digits") else scale(X), y) for name, (X, y) in tables.items()}


def ablations(_):
    """MetricLearningClustering's ARI with k given, when one constant at a time is changed."""
    cases = {f"planted, {n:,}": metric_learning(np.random.default_rng(0), n)[:2] for n in (180, 6000)}
    tables = real_tables()
    for name, (X, truth) in tables.items():
        cases[name] = truth, lambda X=X, **options: fk.MetricLearningClustering(**options).fit(X)

    def row(name, value):
        with mock.patch.object(mahalanobis, name, value):
            scores = [
                adjusted_rand_score(y, fit(n_clusters=len(set(y))).labels_) for y, fit in cases.values()
            ]
        return name, value, *scores

    changes = [("N_ROUNDS", mahalanobis.N_ROUNDS), ("N_ROUNDS", 1)]
    print_table(["constant", "value", *cases], (row(*change) for change in changes))

    def pca_row(rank):
        with mock.patch.object(clustered_pca, "AUTOMATIC_GRAPH_RANK", rank):
            return rank, *(
                adjusted_rand_score(y, fk.ClusteredPCA().fit_predict(X)) for X, y in tables.values()
            )

    print("\nClusteredPCA's ARI with no k.\n")
    print_table(["components of the graph", *tables], map(pca_row, [clustered_pca.AUTOMATIC_GRAPH_RANK, 5]))


def diffusion_ablations(_):
    """The ARI of the default DiffusionMap and then ``cluster`` with no k, for several floors on the rates."""
    cases = {f"rings, {n:,}": planted_rings(np.random.default_rng(0), n) for n in (180, 600, 10_000)}
    cases["moons"] = datasets.make_moons(500, noise=0.06, random_state=0)[::-1]
    X, truth = datasets.make_blobs(
        [200, 200, 200, 15], centers=[[0, 0], [5, 0], [2.5, 4.5], [40, 0]], random_state=0
    )
    cases["three blobs and a far one"] = truth, X
    cases |= {name: (truth, X) for name, (X, truth) in real_tables().items()}

    def row(floor):
        with mock.patch.object(diffusion_map, "RATE_FLOOR", floor):
            found = [(y, fk.cluster(fk.DiffusionMap().fit_transform(X)).labels) for y, X in cases.values()]
        return floor, *(adjusted_rand_score(*pair) for pair in found)

    print_table(["floor", *cases], map(row, [1e-9, 0.005, 0.01, 0.02, 0.1]))


def growth(_):
    """From 2,000 to 20,000 rows, or from 200 to 2,000 coefficients on 6,000 rows."""

    def row(case):
        make = partial(case, rows=6000) if case is clustered_lasso else case
        jobs, peaks = {}, []
        for n in (2000, 20_000):
            truth, fit, _ = make(np.random.default_rng(0), n)
            counted = partial(fit, n_clusters=truth.max() + 1)
            gamma = counted().gamma_  # this also compiles
            peaks.append(traced_megabytes(counted))
            jobs |= {("k", n): counted, ("no k", n): fit, ("gamma", n): partial(fit, gamma=gamma)}
        times = raced(jobs, 3.0)
        costs = [
            (times[job, 20_000], times[job, 20_000] / times[job, 2000]) for job in ("k", "no k", "gamma")
        ]
        costs.append((peaks[1], peaks[1] / peaks[0]))
        return case.__name__, *(f"{large:.3g} ({ratio:.2g})" for large, ratio in costs)

    print("The large problem's cost, and in brackets its ratio to the small one's.\n")
    print_table(["case", "k given, s", "no k, s", "gamma given, s", "k given, MB"], map(row, CASES))


def embedding_growth(_):
    """DiffusionMap alone. In the pipeline, the small rings fall apart and leave nothing to cluster."""
    rings = {n: planted_rings(np.random.default_rng(0), n)[1] for n in (2000, 20_000)}
    times = raced({n: partial(fk.DiffusionMap().fit, X) for n, X in rings.items()}, 5.0)
    print_table(["large, s", "ratio"], [[times[20_000], times[20_000] / times[2000]]])


def traced_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    run_sections(__doc__, [planted, ablations, diffusion_ablations, growth, embedding_growth])
