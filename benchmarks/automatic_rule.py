"""Fit the constants of the automatic rule, and show what each earns. Needs --data.

A case is one mode of one data set, with the adjusted Rand index of each cut of its tree. Structureless data
scores 1 for one cluster. The fit maximises the weighted mean over the families of cases, on two thirds of
each family, with the rule's choices softened so that the mean is smooth. The other third is only scored.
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
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._path import tree as trees
from fusionkit.selection import _auto
from fusionkit.selection._evidence import evidence_of
from fusionkit.selection._null_model import LEAST_ROWS, clumps

#: The weight of each family of cases.
FAMILIES = {
    "panel": 3, "rows": 2, "columns": 2, "classic": 1, "planted": 2, "blocks": 1.5, "noise": 1.5, "shuffled": 1,
}  # fmt: skip
TERMS = ["life", "size", "isolation", "thinness", "constant", "significant"]
WIDTH = _auto.MOST_JUDGED + 1


class Case(NamedTuple):
    family: str
    name: str
    evidence: object
    clumps: bool
    #: The index of each count, and that of the true count.
    indices: np.ndarray
    given: float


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
    for sizes, centres, spreads in 2 * [
        ([500, 500, 10], [(0, 0), (10, 0), (5, 30)], [1, 1, 1]),
        ([400, 15], [(0, 0), (12, 0)], [1, 1]),
        ([100] * 5, [(0, 0), (2, 0), (0, 2), (2, 2), (15, 15)], [0.1, 0.1, 0.1, 0.1, 3]),
    ]:
        truth = np.repeat(np.arange(len(sizes)), sizes)
        X = random.normal(np.array(centres)[truth], np.array(spreads)[truth, None])
        yield "planted", str(sizes), one(X), 0, [truth]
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
    kinds = "normal", "correlated", "uniform", "Poisson", "rounded", "weighted", "resampled"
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
        if len(view.sites[0]) >= LEAST_ROWS:
            counts, indices = tree.counts(min(_auto.MOST_JUDGED, len(view.sites[0]) // 2)), np.zeros(WIDTH)
            scored = counts if references[0].any() else counts[:1]
            indices[scored] = [index(references, tree.labels(count)) for count in scored]
            is_clumped = clumps(view.points[view.sites[0]], _auto.CLUMPING)
            given = index_at_true_count(fit, mode, references)
            found.append(Case(family, name, evidence_of(view, tree, counts[-1]), is_clumped, indices, given))
    return found


def outcome(case, constants, softness=0.0):
    """The index of the cut that the rule takes with these constants."""
    log_odds = case.evidence.terms @ constants[:-1]
    scores, strongest = _auto.cut_scores(case.evidence, log_odds), np.full(WIDTH, -50.0)
    np.maximum.at(strongest, case.evidence.counts, log_odds - constants[-1])
    if not softness:
        best = scores.argmax()
        return case.indices[best if case.clumps or strongest[best] > 0 else 1]
    chances = softmax(scores / (scores.max() + 1e-300) / softness)
    accepted = np.maximum(expit(2 * strongest), case.clumps)
    return chances @ (accepted * case.indices + (1 - accepted) * case.indices[1])[: len(scores)]


def means(some, values):
    """The mean of each family, and last their weighted mean."""
    by_family = [np.mean([v for case, v in zip(some, values, strict=True) if case.family == f]) for f in FAMILIES]
    return [*by_family, np.average(by_family, weights=list(FAMILIES.values()))]


def fitted(some, start, free):
    """The constants that score best on ``some`` cases, of which only the ``free`` ones move."""
    units = np.maximum(np.abs(start), 1) * free

    def loss(steps):
        return -means(some, [outcome(case, start + units * steps, 0.02) for case in some])[-1]

    simplex = np.vstack([np.zeros(len(start)), 0.3 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": 300}
    return start + units * minimize(loss, simplex[0], method="Nelder-Mead", options=options).x


def split(folder):
    every = cases(folder)
    return [case for place, case in enumerate(every) if place % 3 < 2], every[2::3]


def scored(name, some, constants):
    return name, *means(some, [outcome(case, constants) for case in some])


SHIPPED = np.array([*_auto.COEFFICIENTS, _auto.SIGNIFICANT])


def constants(folder):
    """The shipped constants, which are rounded, beside those that the fit reaches from them."""
    training, held_out = split(folder)
    refitted = fitted(training, SHIPPED, np.ones(len(SHIPPED)))
    print_table(["constants", *TERMS], [["shipped", *SHIPPED], ["refitted", *refitted]])
    rows = itertools.product([("shipped", SHIPPED), ("refitted", refitted)], [("fitted", training), ("held-out", held_out)])
    print()
    print_table(["cases", *FAMILIES, "mean"], (scored(f"{a}, {b}", some, c) for (a, c), (b, some) in rows))


def ablation(folder):
    """All cases. Without each term, the other constants are fitted again."""
    every, training = cases(folder), split(folder)[0]

    def rows():
        yield scored("the rule", every, SHIPPED)
        for place, term in enumerate(TERMS[:-2]):
            free, start = np.arange(len(SHIPPED)) != place, SHIPPED.copy()
            start[-2] += start[place] * np.median([np.median(case.evidence.terms[:, place]) for case in every])
            yield scored(f"no {term}", every, fitted(training, start * free, free))
        yield scored("no test of clumping", [case._replace(clumps=False) for case in every], SHIPPED)
        yield scored("no significant clusters", every, np.r_[SHIPPED[:-1], np.inf])

    print_table(["rule", *FAMILIES, "mean"], rows())


def order_of_cuts(folder):
    """With the true count given: the tree's two constants, changed one at a time."""
    families = [family for family in FAMILIES if family not in ("noise", "shuffled")]

    def row(name, value):
        with mock.patch.object(trees, name, value):
            found = [(case[0], index_at_true_count(*case[2:])) for case in labelled(folder)]
        return f"{name} = {value}", *(np.mean([v for f, v in found if f == family]) for family in families)

    changes = [("SIZE_POWER", power) for power in (trees.SIZE_POWER, 0.0, 1.0)] + [("FENCE", np.inf)]
    print_table(["tree", *families], itertools.starmap(row, changes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [constants, ablation, order_of_cuts])
