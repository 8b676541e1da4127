"""The accuracy scoreboard: adjusted Rand index of the defaults and of their rivals, on shuffled rows."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from accuracy_panels import (
    checkerboard,
    first_panel,
    panel_files,
    read_labelled,
    second_panel,
    shuffled,
    structureless,
)
from common import print_row, print_table, run_sections
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralBiclustering, SpectralClustering
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture

import fusionkit as fk

MOST_CLUSTERS = 45


def k_means(X, k):
    return KMeans(k, n_init=10, random_state=0).fit_predict(X)


def mixture(X, k):
    # A full covariance cannot be estimated from fewer rows than columns.
    kind = "full" if X.shape[1] < len(X) / 4 else "diag"
    return GaussianMixture(k, covariance_type=kind, random_state=0).fit(X)


def counts_for(X):
    return range(2, min(MOST_CLUSTERS, len(X) // 3) + 1)


def by_silhouette(X):
    return max((k_means(X, k) for k in counts_for(X)), key=lambda labels: silhouette_score(X, labels))


def by_bic(X):
    return min((mixture(X, k) for k in [1, *counts_for(X)]), key=lambda model: model.bic(X)).predict(X)


GIVEN_K = {
    "fusionkit": lambda X, k: fk.cluster(X, k).labels,
    "k-means": k_means,
    "Ward": lambda X, k: AgglomerativeClustering(k).fit_predict(X),
    "mixture": lambda X, k: mixture(X, k).predict(X),
    "spectral": lambda X, k: SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(
        X
    ),
}
AUTOMATIC = {
    "fusionkit": lambda X, _: fk.cluster(X).labels,
    "k-means by silhouette": lambda X, _: by_silhouette(X),
    "mixture by BIC": lambda X, _: by_bic(X),
    "HDBSCAN": lambda X, _: HDBSCAN(copy=True).fit_predict(X),
}


def score_panel(sets):
    for methods in (GIVEN_K, AUTOMATIC):
        rows = (
            [
                name,
                *(
                    adjusted_rand_score(y[y >= 0], method(X, y.max() + 1)[y >= 0])
                    for method in methods.values()
                ),
            ]
            for name, (X, y) in sets.items()
        )
        rows = print_table(["k given" if methods is GIVEN_K else "no k", *methods], rows)
        print_row(["mean", *np.mean([row[1:] for row in rows], axis=0)])
        print()


def first(folder):
    score_panel(first_panel(folder))


def second(_):
    score_panel(second_panel(held_out=False))


def held_out(_):
    score_panel(second_panel(held_out=True))


def public(folder):
    """The ARI against the closest reference, on the points that are not noise. A third is held out."""

    def row(place, file):
        table = np.load(file)
        X, references = table["X"].astype(float), table["labels"]
        k = len(set(references[0]) - {0})
        found = [fk.cluster(X, k).labels, fk.cluster(X).labels]
        if file.stem.startswith(("genes", "cells")):
            found.append(fk.bicluster(X, (k, None)).labels)
        scores = [max(adjusted_rand_score(y[y > 0], labels[y > 0]) for y in references) for labels in found]
        is_real = file.stem.startswith(("genes", "cells", "images", "tables", "uci"))
        return file.stem, place % 3 == 2, is_real, *[*scores, np.nan][:3]

    header = ["set", "held out", "real", "k given", "no k", "bicluster, k given"]
    rows = print_table(header, itertools.starmap(row, enumerate(panel_files(folder, "*"))))
    table = pd.DataFrame(rows, columns=header)
    parts = {"all": table, "development": table[~table["held out"]], "held out": table[table["held out"]]}
    parts |= {f"{name}, real": part[part["real"]] for name, part in parts.items()}
    parts["expression"] = table.dropna()
    for name, part in parts.items():
        print_row([name, len(part), "", *part[header[3:]].mean(skipna=False)])


def no_structure(_):
    """The share of sets that come back as one cluster."""
    widths, rng = [1, 2, 5, 20, 200], np.random.default_rng(0)

    def share(kind, p):
        sets = [structureless(kind, n, p, rng) for n in [30, 100, 300] * 2 + [1000]]
        return np.mean([fk.cluster(X, sample_weight=weights).n_clusters == 1 for X, weights in sets])

    kinds = "normal", "correlated", "uniform", "Poisson", "rounded", "weighted", "resampled"
    rows = print_table(
        ["columns", *map(str, widths)], ([kind, *(share(kind, p) for p in widths)] for kind in kinds)
    )
    print(f"\nOverall: {np.mean([row[1:] for row in rows]):.3f}")


def few_rows(_):
    """On tables of 4 to 12 rows, the share of right answers for each width of gap that is asked for."""

    def share(n_groups, distance):
        rng, right = np.random.default_rng(0), []
        for size, p, _ in itertools.product([2, 3], [1, 2, 4], range(10)):
            groups = np.arange(size * n_groups) % n_groups
            X = distance * groups[:, None] / p**0.5 + rng.normal(size=(len(groups), p))
            right.append(adjusted_rand_score(groups * (distance > 0), fk.cluster(X).labels) == 1)
        return np.mean(right)

    def row(gap):
        with mock.patch("fusionkit.selection._auto.WIDE_GAP", gap):
            return [str(gap), *((share(2, distance) + share(4, distance)) / 2 for distance in (0, 10, 25))]

    print_table(["gap", "no groups", "10 deviations apart", "25"], map(row, [1.5, 2.5, 4, np.inf]))


def checkerboards(folder):
    """The mean over both modes and five draws. The rival is given the true counts."""
    layouts = {
        "even": ([25] * 4, [20] * 3),
        "uneven": ([60, 25, 10, 5], [35, 18, 7]),
        "many": ([50, 40, 30, 30, 20, 15, 15], [40, 25, 15, 10, 10]),
    }

    def scores(sizes, noise, seed):
        X, truth = checkerboard(np.random.default_rng(seed), sizes, noise)
        rival = SpectralBiclustering(tuple(map(len, sizes)), random_state=0).fit(X)
        return [
            np.mean([adjusted_rand_score(*pair) for pair in zip(truth, found, strict=True)])
            for found in (fk.bicluster(X).mode_labels, (rival.row_labels_, rival.column_labels_))
        ]

    rows = (
        [name, noise, *np.mean([scores(layouts[name], noise, seed) for seed in range(5)], axis=0)]
        for name, noise in itertools.product(layouts, [0.5, 1.0, 1.5, 2.0, 3.0])
    )
    rows = print_table(["blocks", "noise", "fusionkit", "SpectralBiclustering"], rows)
    print_row(["mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    if folder:
        X, y = shuffled(*read_labelled(folder, "lung"))
        print(f"\nThe rows of lung: {adjusted_rand_score(y, fk.bicluster(X).labels):.3f}")


def tensors(_):
    """The mean over three modes and ten draws, and the share of tensors of noise that are one block."""

    def score(sizes, noise, seed):
        T, truth = checkerboard(np.random.default_rng(seed), sizes, noise)
        return np.mean(list(map(adjusted_rand_score, truth, fk.cocluster(T).mode_labels)))

    layouts = ([10] * 3, [8] * 3, [6] * 2), ([20, 12, 8], [15, 10, 5], [10] * 3)
    cases = itertools.product(layouts, [1, 2, 4, 6])
    rows = ([*case, np.mean([score(*case, seed) for seed in range(10)])] for case in cases)
    print_row(["mean", "", np.mean([row[2] for row in print_table(["blocks", "noise", "ARI"], rows)])])
    noise = (np.random.default_rng(seed).normal(size=(24, 16, 12)) for seed in range(20))
    print(
        f"\nNoise is one block in {sum(fk.cocluster(T).n_clusters == (1, 1, 1) for T in noise)} of 20 draws."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [public, first, second, held_out, no_structure, few_rows, checkerboards, tensors])
