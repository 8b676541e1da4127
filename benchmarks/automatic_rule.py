"""Fit the constants of the automatic rule, and show what each earns. Needs --data.

A case is one mode of one data set, with the adjusted Rand index of each cut of its tree. Structureless data
scores 1 for one cluster. The fit maximises the weighted mean over the families of cases, on two thirds of
each family. The other third is only scored.
"""

import functools
import itertools
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from accuracy_panels import (
    checkerboard,
    first_panel,
    known_groups,
    panel_files,
    read_labelled,
    second_panel,
    structureless,
)
from common import print_table, run_sections
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._path import grid, policy
from fusionkit._path import tree as trees
from fusionkit.selection import _auto
from fusionkit.selection._evidence import Evidence, evidence_of
from fusionkit.selection._observations import LEAST_ROWS

#: The weight of each family of cases.
FAMILIES = {"panel": 3, "rows": 2, "columns": 2, "classic": 1, "planted": 2, "awkward": 3, "blocks": 1.5}
FAMILIES |= {"noise": 1.5, "shuffled": 1}
TERMS = ["persistence", "size", "isolation", "spacing ratio", "inverse dimension", "constant", "significant"]
WIDTH = _auto.MOST_JUDGED + 1


class Case(NamedTuple):
    family: str
    name: str
    evidence: Evidence
    #: The adjusted Rand index of each count.
    indices: np.ndarray
    view: object
    tree: object


def blobs(random, sizes, centres, spreads=1.0):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    return random.normal(np.array(centres)[truth], np.broadcast_to(spreads, len(sizes))[truth, None]), truth


def with_copies(random, n):
    X, truth = blobs(random, [n // 3] * 2, [(0, 0), (10, 0)])
    rows = np.r_[np.arange(len(X)), np.repeat(np.arange(5), n // 8)]
    return X[rows], truth[rows]


def answers(random, n):
    """One-hot answers to a few questions, of which two kinds of people each favour one."""
    truth, shape = random.integers(2, size=n), (n, random.integers(3, 7))
    given = np.where(random.random(shape) < 0.8, truth[:, None], random.integers(3, size=shape))
    return np.eye(3)[given].reshape(n, -1), truth


def rounded(random, n):
    X, truth = blobs(random, [n // 3] * 3, 4 * np.eye(3, random.integers(3, 7)))
    return np.round(X / 1.5), truth


#: Shapes that tempt a rule into too many clusters, or too few.
AWKWARD = {
    "moons": lambda random, n: datasets.make_moons(n, noise=0.06, random_state=random.integers(2**31)),
    "rings": lambda random, n: datasets.make_circles(
        n, noise=0.04, factor=0.5, random_state=random.integers(2**31)
    ),
    "small group": lambda random, n: blobs(random, [n // 2, n // 2, 10], [(0, 0), (10, 0), (5, 30)]),
    "cloud and group": lambda random, n: blobs(random, [n, 15], [(0, 0), (12, 0)]),
    "sparse group": lambda random, n: blobs(
        random, [n // 5] * 5, [(0, 0), (2, 0), (0, 2), (2, 2), (15, 15)], [0.1] * 4 + [3]
    ),
    "pairs": lambda random, n: blobs(random, [n // 4] * 4, [(0, 0), (0, 5), (40, 0), (40, 5)]),
    "one column": lambda random, n: blobs(
        random, [n // 2] * 2, 5 * np.eye(2, random.integers(2, 5))[[0]] * [[0], [1]]
    ),
    "line": lambda random, n: blobs(random, [n // 3, n // 2], [[0], [random.uniform(4.5, 8)]]),
    "copies": with_copies,
    "answers": answers,
    "rounded": rounded,
}


def labelled(folder):
    """Each family, name, fit, mode, and reference partitions with -1 for what is not scored."""
    one = functools.partial(fk.cluster, n_clusters=1)
    both = functools.partial(fk.cocluster, n_clusters=1)
    for file in panel_files(folder, "*"):
        table = np.load(file)
        yield "panel", file.stem, one(table["X"].astype(float)), 0, table["labels"].astype(int) - 1
        if file.stem.startswith(("genes", "cells")):
            yield "rows", file.stem, both(table["X"].astype(float)), 0, table["labels"].astype(int) - 1
    for name in ("tcga_breast", "lung"):
        X, truth = read_labelled(folder, name)
        yield "rows", name, both(X), 0, [np.unique(truth, return_inverse=True)[1]]
    for name, X, mode, truth in known_groups(folder):
        yield ("rows", "columns")[mode], name, both(X), mode, [truth]
        if name.startswith("items"):
            yield "columns", f"{name}, flipped", both(X, flip=True), mode, [truth]
    for name, (X, truth) in first_panel(folder).items():
        yield "classic", name, one(X), 0, [truth]
    for held_out in (False, True):
        for name, (X, truth) in second_panel(held_out=held_out, draw=1).items():
            yield "planted", name, one(X), 0, [truth]
    random = np.random.default_rng(1)
    for (name, make), n, _ in itertools.product(AWKWARD.items(), [200, 400, 800, 2000], range(2)):
        X, truth = make(random, n)
        yield "awkward", f"{name} {n}", one(X), 0, [truth]
    layouts = [
        ([30] * 3, [20] * 4), ([70, 30, 12], [30, 20, 8]), ([40, 30, 30, 20, 20, 15], [30, 20, 15, 10]),
        ([12] * 3, [10, 8, 6]), ([12, 10, 8], [10, 8], [8, 6]),
    ]  # fmt: skip
    for sizes, noise, _ in itertools.product(layouts, [0.5, 1.0, 2.0, 3.0], range(2)):
        X, truths = checkerboard(random, sizes, noise)
        fit = both(X)
        yield from (("blocks", f"{X.shape}, {noise}", fit, mode, [y]) for mode, y in enumerate(truths))


def unlabelled(folder):
    """The same for data with no groups."""
    random = np.random.default_rng(1)
    kinds = (
        "normal",
        "correlated",
        "uniform",
        "Poisson",
        "rounded",
        "weighted",
        "resampled",
        "skewed",
        "factor",
    )
    for kind, p, n in itertools.product(kinds, [1, 2, 3, 5, 20, 200], [30, 100, 300, 1000]):
        X, weights = structureless(kind, n, p, random)
        yield "noise", f"{kind} {n} x {p}", fk.cluster(X, 1, sample_weight=weights), 0, [np.zeros(n, int)]
    for (name, X, *_), _ in itertools.product(known_groups(folder), range(3)):
        fit = fk.bicluster(random.permuted(X, axis=0), 1, effects="none")
        yield "shuffled", name, fit, 0, [np.zeros(len(X), int)]


def index(references, labels):
    return max(adjusted_rand_score(truth[truth >= 0], labels[truth >= 0]) for truth in references)


def index_at_true_count(fit, mode, references):
    tree = fit._spec.trees[mode]
    return index(references, tree.labels(len(set(references[0]) - {-1})))


@functools.cache
def cases(folder):
    found = []
    for family, name, fit, mode, references in itertools.chain(labelled(folder), unlabelled(folder)):
        view, tree = fit._spec.views[mode], fit._spec.trees[mode]
        if view.n_distinct >= LEAST_ROWS:
            counts, indices = tree.counts(min(_auto.MOST_JUDGED, view.n_distinct // 2)), np.zeros(WIDTH)
            scored = counts if references[0].any() else counts[:1]
            indices[scored] = [index(references, tree.labels(count)) for count in scored]
            evidence = evidence_of(view, tree, counts[-1])
            # Of the cuts that are far finer than the best, a few stand for all.
            kept = (evidence.counts <= 1.5 * indices.argmax() + 15) | np.isin(
                evidence.counts, [40, 80, 150, 300]
            )
            found.append(Case(family, name, Evidence(*(x[kept] for x in evidence)), indices, view, tree))
    return found


@functools.cache
def _has_structure(view, members, test=_auto.has_structure):
    return test(view, np.frombuffer(members, bool), _auto.CRITICAL)


def remembered(view, members, _):
    """The test against the null models, which is dear, and is asked of the same few clusters
    again and again.
    """
    return _has_structure(view, members.tobytes())


def outcomes(some, constants, test=remembered):
    """For each case, the index of the cut that the rule takes with these constants."""
    with mock.patch.object(_auto, "has_structure", test):
        return [
            case.indices[
                _auto.best_count(
                    case.evidence, case.evidence.terms @ constants[:-1], constants[-1], case.view, case.tree
                )
            ]
            for case in some
        ]


def means(some, values):
    """The mean of each family, and last their weighted mean."""
    by_family = [
        np.mean([v for case, v in zip(some, values, strict=True) if case.family == f]) for f in FAMILIES
    ]
    return [*by_family, np.average(by_family, weights=list(FAMILIES.values()))]


def fitted(some, start):
    """Constants that score well on ``some`` cases, by the cross-entropy method. One that is zero stays so.

    The score moves in steps, so this seeks the middle of a good region, and not one lucky point.
    """
    random, middle, covariance = np.random.default_rng(0), start, np.diag((0.25 * start) ** 2)
    for _ in range(10):
        draws = random.multivariate_normal(middle, covariance, 50) * (start != 0)
        best = draws[np.argsort([-means(some, outcomes(some, draw))[-1] for draw in draws])[:12]]
        covariance = (covariance + (best - middle).T @ (best - middle) / len(best)) / 2
        middle = best.mean(axis=0)
    return middle


def split(folder):
    every = cases(folder)
    return [case for place, case in enumerate(every) if place % 3 < 2], every[2::3]


def scored(name, some, constants, **options):
    return name, *means(some, outcomes(some, constants, **options))


SHIPPED = np.array([*_auto.COEFFICIENTS, _auto.SIGNIFICANT])


def constants(folder):
    """The shipped constants, which are rounded, beside those that the fit reaches from them."""
    training, held_out = split(folder)
    refitted = fitted(training, SHIPPED)
    print_table(["constants", *TERMS], [["shipped", *SHIPPED], ["refitted", *refitted]])
    rows = itertools.product(
        [("shipped", SHIPPED), ("refitted", refitted)], [("fitted", training), ("held-out", held_out)]
    )
    print()
    print_table(["cases", *FAMILIES, "mean"], (scored(f"{a}, {b}", some, c) for (a, c), (b, some) in rows))


def ablation(folder):
    """All cases. Without each term, the other constants are fitted again."""
    every, training = cases(folder), split(folder)[0]

    def rows():
        yield scored("the rule", every, SHIPPED)
        for place, term in enumerate(TERMS[:-2]):
            free, start = np.arange(len(SHIPPED)) != place, SHIPPED.copy()
            start[-2] += start[place] * np.median(
                [np.median(case.evidence.terms[:, place]) for case in every]
            )
            yield scored(f"no {term}", every, fitted(training, start * free))
        yield scored("no null models", every, SHIPPED, test=lambda *_: False)
        yield scored("no significant clusters", every, np.r_[SHIPPED[:-1], np.inf])

    print_table(["rule", *FAMILIES, "mean"], rows())


def order_of_cuts(folder):
    """With the true count given: the constants of the tree and of its path, changed one at a time."""
    families = [family for family in FAMILIES if family not in ("noise", "shuffled")]

    def row(module, name, value):
        with mock.patch.object(module, name, value):
            found = [(case[0], index_at_true_count(*case[2:])) for case in labelled(folder)]
        return f"{name} = {value}", *(np.mean([v for f, v in found if f == family]) for family in families)

    changes = [(trees, "SIZE_POWER", power) for power in (trees.SIZE_POWER, 0.0, 1.0)]
    changes += [(trees, "FENCE", np.inf), (policy, "_PILOT_OF_SQUARES", (1e-5, 3000))]
    changes += [(policy, "_ROUGH_TOL", 1e-6), (grid, "SHORT_STEP", 1.15), (grid, "SHORT_STEP", 1.75)]
    changes += [(grid, "FINEST_STEP", 1.02), (grid, "FEW_CLUSTERS", 0), (grid, "FEW_CLUSTERS", 150)]
    print_table(["tree", *families], itertools.starmap(row, changes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [constants, ablation, order_of_cuts])
