"""Each extension on planted groups, beside the plain fit, with default settings."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from accuracy_panels import checkerboard
from common import in_new_process, print_table, raced, run_sections, timed
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import fusionkit as fk
from fusionkit._fitting.driver import Driver

DRAWS = 5


def groups(rng, n=200, p=12, k=4):
    """Unit noise about centres that differ by 3 in half of the columns."""
    truth = rng.permutation(np.arange(n) % k)
    means = 3.0 * (np.arange(p) % k == np.arange(k)[:, None])[truth]
    return means + rng.normal(size=means.shape), truth, means


def with_holes(rng, X, share=0.3):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def with_wrong_cells(rng, X, share=0.08):
    return np.where(rng.random(X.shape) < share, rng.uniform(-40, 40, X.shape), X)


def missing(rng):
    X, truth, _ = groups(rng, p=20)
    X = with_holes(rng, X)
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X)
    return [adjusted_rand_score(truth, fk.cluster(each).labels) for each in (X, filled)]


def missing_in_few_columns(rng):
    X, truth, means = groups(rng, n=400, p=4)
    X = with_holes(rng, (X + 2 * means) @ np.linalg.qr(rng.normal(size=(4, 4)))[0])
    with mock.patch("fusionkit._graphs.holes._GIBBS_ROUNDS", 0):
        without_donors = fk.cluster(X).labels
    return [adjusted_rand_score(truth, labels) for labels in (fk.cluster(X).labels, without_donors)]


def huber(rng):
    X, truth, _ = groups(rng, p=20)
    X = with_wrong_cells(rng, X)
    return [adjusted_rand_score(truth, fk.cluster(X, loss=loss).labels) for loss in ("huber", "squared")]


def among_noise(rng):
    X, truth, _ = groups(rng, n=120)
    return np.hstack([X, rng.normal(size=(120, 400))]), truth


def sparse(rng):
    X, truth = among_noise(rng)
    return [adjusted_rand_score(truth, fk.cluster(X, sparsity=level).labels) for level in ("auto", 0)]


def selected(rng):
    X, _ = among_noise(rng)
    return [
        np.sum(fk.cluster(X, sparsity=level).selected_features != (np.arange(412) < 12))
        for level in ("auto", 0)
    ]


def shrinkage(rng):
    """On a graph that links the groups, as the default one hardly does, and at one gamma."""
    X, _, _ = groups(rng)
    graph = fk.build_graph(X, n_neighbors=60, weights="uniform")
    gamma = fk.cluster(X, 4, graph=graph).gamma
    fits = [fk.cluster(X, gamma=gamma, graph=graph, penalty=penalty) for penalty in ("mcp", None)]
    return [np.sqrt(np.mean((fit.centroids - fit.fitted) ** 2)) for fit in fits]


def default_shrinkage(rng):
    X, _, _ = groups(rng)
    fits = [fk.cluster(X, 4, penalty=penalty) for penalty in ("mcp", None)]
    return [np.sqrt(np.mean((fit.centroids - fit.fitted) ** 2)) for fit in fits]


def tensor(rng):
    T, truth = checkerboard(rng, [[10, 10, 10], [12, 8, 5], [8, 8, 4, 4]], 2.0)
    unfolded = [fk.cluster(np.moveaxis(T, mode, 0).reshape(T.shape[mode], -1)).labels for mode in range(3)]
    return [min(map(adjusted_rand_score, truth, found)) for found in (fk.cocluster(T).mode_labels, unfolded)]


def planted(_):
    """Means over the draws."""
    cases = {
        "30% of cells missing (plain: column means filled in), ARI": missing,
        "the same in four columns (plain: no donors), ARI": missing_in_few_columns,
        "Huber, 8% of cells grossly wrong, ARI": huber,
        "12 informative features among 412, ARI": sparse,
        "the same, features wrongly kept or dropped": selected,
        "MCP, distance from centroids to refitted centres": default_shrinkage,
        "the same on 60 neighbours of equal weight": shrinkage,
        "3-way checkerboard (plain: one mode at a time), least ARI": tensor,
    }
    rows = (
        [name, *np.mean([case(np.random.default_rng(seed)) for seed in range(DRAWS)], axis=0)]
        for name, case in cases.items()
    )
    print_table(["case", "extension", "plain"], rows)


def real_data(folder):
    from tensorly.datasets import load_IL2data

    if folder:
        X = pd.read_csv(folder / "data" / "penguins.csv", index_col=0).filter(regex="_mm$|_g$|Delta|delta")
        species = pd.read_csv(folder / "data" / "penguins_labels.csv", index_col=0).iloc[:, 0]
        for count in (3, None):
            fit = fk.cluster(X, count, standardize=True)
            kept = fit.labels >= 0
            score = adjusted_rand_score(species[kept], fit.labels[kept])
            print(f"penguins, {X.isna().sum().sum()} holes, n_clusters={count}: {fit}, ARI {score:.3f}")
    T = load_IL2data().tensor
    seconds, fit = timed(lambda: fk.cocluster(T))
    explained = 1 - np.nanvar(T - fit.fitted) / np.nanvar(T)
    print(f"IL-2, {np.isnan(T).sum()} holes: {fit}, {explained:.0%} of the variance, {seconds:.1f} s")


def cost(folder):
    """Time over that of the squared loss on complete data."""

    def tables():
        for n, p in [(200, 20), (1000, 20), (3000, 10), (300, 100)]:
            X, _, means = groups(rng := np.random.default_rng(0), n, p)
            yield f"{n} x {p}", rng, X, means
        for name in ("libras", "authors") if folder else ():
            X = scale(pd.read_csv(folder / "data" / f"{name}.csv", index_col=0))
            yield f"{name}, {len(X)} x {X.shape[1]}", np.random.default_rng(0), X, np.abs(X)

    def row(name, rng, X, means):
        holed, wrong, counts = with_holes(rng, X), with_wrong_cells(rng, X), rng.poisson(4 + 3 * means)
        pairs = [
            (lambda: fk.cluster(holed), lambda: fk.cluster(X)),
            (lambda: fk.cluster_path(X, loss="huber"), lambda: fk.cluster_path(X)),
            (lambda: fk.cluster_path(wrong, loss="huber"), lambda: fk.cluster_path(wrong)),
            (lambda: fk.cluster_path(counts, loss="poisson"), lambda: fk.cluster_path(counts)),
        ]
        times = (raced(dict(enumerate(pair)), budget=4.0) for pair in pairs)
        return name, *(timings[0] / timings[1] for timings in times)

    header = ["data", "fit, 30% missing", "Huber path", "Huber path, 8% wrong cells", "Poisson path"]
    print_table(header, (row(*table) for table in tables()))


class Expectile(fk.Loss):
    def value(self, x, u):
        return np.where(x > u, 0.8, 0.2) * (x - u) ** 2

    def gradient(self, x, u):
        return np.where(x > u, 1.6, 0.4) * (u - x)


def certificate(_):
    """Time over that of the same call with no gap, stopped on the driver's residual."""
    rng = np.random.default_rng(0)
    X, _, means = groups(rng, 200, 20)
    cases = {
        "30% missing": (with_holes(rng, X), "squared"),
        "Poisson": (rng.poisson(4 + 3 * means), "poisson"),
        "a plugin": (X, Expectile()),
    }

    def ratio(verb, data, loss, **options):
        def without_gap(driver, objective, blocks, settings, *rest, make=Driver.__init__):
            make(driver, objective, blocks, replace(settings, certify=False), *rest)

        def unchecked():
            with mock.patch.object(Driver, "__init__", without_gap):
                verb(data, loss=loss, **options)

        times = raced({"gap": lambda: verb(data, loss=loss, **options), "none": unchecked})
        return times["gap"] / times["none"]

    def row(name, data, loss):
        fit = fk.cluster(data, loss=loss)
        given = ratio(fk.cluster, data, loss, gamma=fit.gamma, graph=fit.graph)
        return name, ratio(fk.cluster, data, loss), ratio(fk.cluster_path, data, loss), given

    rows = (row(name, *case) for name, case in cases.items())
    print_table(["200 x 20", "default fit", "path", "one gamma"], rows)


def _cocluster_a_cube():
    T, truth = checkerboard(np.random.default_rng(0), [[40, 30, 20, 10]] * 3, 3.0)
    seconds, fit = timed(lambda: fk.cocluster(T))
    return seconds, min(map(adjusted_rand_score, truth, fit.mode_labels))


def cube(_):
    result, peak = in_new_process(_cocluster_a_cube)
    print_table(["tensor", "seconds", "least ARI", "GB"], [["100 x 100 x 100", *result, peak]])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "No value is observed")
    run_sections(__doc__, [planted, real_data, cost, certificate, cube])
