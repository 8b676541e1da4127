"""What is done with a fit: new rows, tests against annotations, and consensus. The first needs --data."""

import time
import warnings

import numpy as np
from accuracy_panels import known_groups, read_labelled
from common import print_row, print_table, run_sections
from sklearn.datasets import load_digits, load_wine, make_moons
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin

import fusionkit as fk

FOLDS = 4


def labelled_tables(folder):
    """The real tables whose rows have known groups."""
    yield from (
        (name, np.asarray(X, float), groups) for name, X, mode, groups in known_groups(folder) if mode == 0
    )
    X, subtypes = read_labelled(folder, "tcga_breast")
    yield "tcga_breast", X, np.unique(subtypes, return_inverse=True)[1]


def held_out(X, verb):
    """Each fold's rows, and the default fit of the others."""
    folds = np.random.default_rng(0).permutation(len(X)) % FOLDS
    return ((folds == fold, verb(X[folds != fold])) for fold in range(FOLDS))


def prediction(folder):
    """The ARI of held-out rows, and the percentages rejected at 0.01 of those and of far rows."""

    def row(name, X, y, verb):
        figures = []
        for is_new, fit in held_out(X, verb):
            fitted, new, truth = X[~is_new], X[is_new], np.asarray(y)[is_new]
            means = [fitted[fit.labels == label].mean(axis=0) for label in range(fit.labels.max() + 1)]
            found = fit.predict(new), pairwise_distances_argmin(new, means)
            found += (fit.labels[pairwise_distances_argmin(new, fitted)],)
            far = X.mean(axis=0) + 5 * (new - X.mean(axis=0)) + 3 * X.std(axis=0)
            figures.append(
                [adjusted_rand_score(truth[truth >= 0], labels[truth >= 0]) for labels in found]
                + [100 * np.mean(fit.predict(rows, reject=0.01) < 0) for rows in (new, far)]
            )
        return name, *np.mean(figures, axis=0).tolist()

    header = ["table", "predict", "nearest centroid", "nearest row", "rejected", "far rows rejected"]
    rows = print_table(header, (row(*table, fk.bicluster) for table in labelled_tables(folder)))
    print_row(["mean", *np.mean([figures for _, *figures in rows], axis=0).tolist()])
    print_row(row("two moons", *make_moons(800, noise=0.06, random_state=0), fk.cluster))
    print_row(row("digits", *load_digits(return_X_y=True), fk.cluster))


def association(_):
    """The percentage of 500 draws in which each 5% test rejects facts that are unrelated to the fit."""

    def row(sizes):
        labels, rng, found = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(0), []
        fit, n = fk.cluster(1.0 * labels, len(sizes)), len(labels)
        for _ in range(500):
            facts = {"a": rng.lognormal(size=n), "b": rng.choice([*"xxxxyyz"], n), "c": rng.random(n) < 0.2}
            times, ends = rng.exponential([1, 2], (n, 2)).T
            tests = fk.inference.associate(
                fit, facts, np.c_[np.minimum(times, ends), times < ends], correction="bonferroni"
            )
            found.append([*tests.p_value.sort_index().le(0.05), tests.reject.any()])
        return sizes, *(100 * np.mean(found, axis=0)).tolist()

    sizes = [(100, 100, 100), (40, 30, 30), (12, 10, 8), (9,) * 13, (60, 8, 4, 2, 1, 1)]
    print_table(["sizes", "number", "category", "flag", "survival", "any, corrected"], map(row, sizes))


def consensus(_):
    """The CPU time of 50 repeats, in default fits."""

    def row(name, X, verb):
        fit, seconds = verb(X), []
        for job in [lambda: verb(X)] * 3 + [lambda: fk.inference.consensus(fit)]:
            start = time.process_time()
            job()
            seconds.append(time.process_time() - start)
        return name, verb.__name__, seconds[-1] / np.median(seconds[:-1])

    wine, rng = load_wine().data, np.random.default_rng(0)
    wide = rng.normal(size=(4, 1000))[np.arange(150) % 4] + 2 * rng.normal(size=(150, 1000))
    tables = {
        "wine": wine / wine.std(axis=0),
        "digits": load_digits().data,
        "four groups, 150 x 1,000": wide,
    }
    cases = [(*table, verb) for table in tables.items() for verb in (fk.cluster, fk.bicluster)]
    cases.append(("two moons, 2,000", make_moons(2000, noise=0.06, random_state=0)[0], fk.cluster))
    print_table(["table", "verb", "default fits"], (row(*case) for case in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [prediction, association, consensus])
