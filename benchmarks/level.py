"""The level and the power of ``compare_clusters``: how often its 5% tests reject.

The level holds for any clustering of the first part. So all sections but ``convex`` put quick ones in
the place of ``fk.cluster``: k-means, and a split of the three farthest rows from the rest, which leaves the
tests the fewest counts.
"""

import gc
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
from common import print_table, run_sections
from scipy.cluster.vq import kmeans2
from scipy.signal import lfilter

import fusionkit as fk

DRAWS = 500
POISSON = {"family": "poisson"}


def overdispersed(dispersion):
    return {"family": "negative_binomial", "dispersion": dispersion}


def negative_binomial(rng, mean, dispersion, shape):
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, shape))


def k_means(first, n_clusters, **_):
    labels = kmeans2(np.nan_to_num(first.values), n_clusters, 10, minit="++", seed=0)[1]
    return SimpleNamespace(labels=np.unique(labels, return_inverse=True)[1])


def farthest_rows(first, n_clusters, **_):
    distances = np.linalg.norm(first.values - first.values.mean(axis=0), axis=1)
    return SimpleNamespace(labels=np.isin(np.arange(len(distances)), distances.argsort()[-3:]).astype(int))


def comparisons(draw, options, clustering, n_clusters=2, draws=DRAWS):
    """The first ``draws`` comparisons that have two clusters to compare."""
    rng = np.random.default_rng(0)
    with mock.patch("fusionkit.inference._comparison.cluster", clustering):
        while draws:
            result = fk.inference.compare_clusters(draw(rng), n_clusters, random_state=rng, **options)
            gc.freeze()  # Holm's method in statsmodels collects garbage, which would take most of the time
            if len(result.pairs):
                draws -= 1
                yield result


def rejections(*arguments, **keywords):
    """The percentages of draws in which the pair's test rejects, and any column's after Holm's correction."""
    found = [
        [each.pairs["reject"].any(), each.table["reject"].any()]
        for each in comparisons(*arguments, **keywords)
    ]
    return (100 * np.mean(found, axis=0)).tolist()


def null(_):
    """One population of 100 rows and 60 columns."""
    shape = 100, 60
    covariance = 0.8 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    root, depths = np.linalg.cholesky(covariance).T, np.geomspace(0.2, 5, 100)
    cases = {
        "Gaussian": (lambda rng: rng.normal(size=shape), {"sigma": 1}),
        "Gaussian, AR(0.8) covariance": (
            lambda rng: rng.normal(size=shape) @ root,
            {"covariance": covariance},
        ),
        "Poisson(0.05)": (lambda rng: rng.poisson(0.05, shape), POISSON),
        "Poisson(5)": (lambda rng: rng.poisson(5, shape), POISSON),
        "NB(0.05), dispersion 2": (lambda rng: negative_binomial(rng, 0.05, 2, shape), overdispersed(2)),
        "NB(5), dispersion 0.5": (lambda rng: negative_binomial(rng, 5, 0.5, shape), overdispersed(0.5)),
        "NB(5), dispersion 0.5, exposures 0.2 to 5": (
            lambda rng: negative_binomial(rng, 5 * depths[:, None], 0.5, shape),
            overdispersed(0.5) | {"loss": fk.losses.NegativeBinomial(offset=np.log(depths))},
        ),
    }
    print_table(
        ["noise", "k-means: pair", "any column", "3 farthest rows: pair", "any column"],
        (
            [name, *rejections(*case, k_means), *rejections(*case, farthest_rows)]
            for name, case in cases.items()
        ),
    )


def misdescribed(_):
    """One population of 100 rows and 5 columns, whose noise is not what the test is told."""
    shape = 100, 5

    def counts(rng):
        return negative_binomial(rng, 5, 0.5, shape)

    cases = {
        **{
            f"sigma {s} for 1": (lambda rng: rng.normal(size=shape), {"sigma": s})
            for s in (0.8, 0.9, 1.25, 2)
        },
        **{f"dispersion {d} for 0.5": (counts, overdispersed(d)) for d in (0.4, 0.625)},
        "Poisson for dispersion 0.5": (counts, POISSON),
    }
    print_table(["told", "pair"], ([name, rejections(*case, k_means)[0]] for name, case in cases.items()))


def estimated_sigma(_):
    """How often the 95% interval of the first column misses the true difference, in 300 draws.

    That column parts any groups. One cluster too many is asked for, and the pair nearest in truth is taken.
    """

    def misses(n, p, distance, sigma):
        means = np.outer(np.arange(n) % 2, distance * np.eye(p)[0])
        found = []
        for each in comparisons(
            lambda rng: rng.normal(means), {"sigma": sigma}, k_means, 3 if distance else 2, 300
        ):
            labels = each.fit.labels
            centers = np.bincount(labels, means[:, 0]) / np.bincount(labels)
            truth = centers[each.pairs["first"]] - centers[each.pairs["second"]]
            nearest = np.abs(truth).argmin()
            row = each.table.iloc[nearest * p]
            found.append(not row["low"] <= truth[nearest] <= row["high"])
        return 100 * np.mean(found).item()

    cases = [(30, 2, 0), (100, 5, 0), *((100, 5, distance) for distance in (2, 3, 4, 8))]
    print_table(
        ["rows", "columns", "distance of two groups", "known sigma", "estimated"],
        ([*case, misses(*case, 1), misses(*case, "estimate")] for case in cases),
    )


def estimated_correlation(_):
    """One blob of correlated columns, with ``sigma="estimate"``, in 200 draws."""

    def factors(n, p, count, loading):
        return lambda rng: (
            rng.normal(size=(n, p)) + loading * rng.normal(size=(n, count))[:, np.arange(p) % count]
        )

    cases = {
        "independent, 100 x 60": factors(100, 60, 1, 0),
        "all correlated by 0.02, 100 x 60": factors(100, 60, 1, 1 / 7),
        "all correlated by 0.1, 100 x 5": factors(100, 5, 1, 1 / 3),
        "all correlated by 0.9, 30 x 2": factors(30, 2, 1, 3),
        "all correlated by 0.5, 100 x 20": factors(100, 20, 1, 1),
        "the same, 20% missing": lambda rng: np.where(
            rng.random((100, 20)) < 0.2, np.nan, factors(100, 20, 1, 1)(rng)
        ),
        "random walks, 100 x 30": lambda rng: rng.normal(size=(100, 30)).cumsum(axis=1),
        "neighbours correlated by 0.3, 100 x 60": lambda rng: lfilter(
            [1], [1, -0.3], rng.normal(size=(100, 60))
        ),
        "five modules, 40 x 200": factors(40, 200, 5, 1),
    }
    print_table(
        ["columns", "pair", "any column"],
        (
            [name, *rejections(draw, {"sigma": "estimate"}, k_means, draws=200)]
            for name, draw in cases.items()
        ),
    )


def planted(low, high):
    """The means of 100 rows and 60 columns. Each half of the rows is high in 10 columns of its own."""
    return np.where(np.arange(60) // 10 == np.arange(100)[:, None] % 2, high, low)


def true_groups(first, n_clusters, **_):
    return SimpleNamespace(labels=np.arange(len(first.values)) % 2)


def power(_):
    """Two planted groups, in 100 draws. The true groups show the power of the tests alone."""
    cases = {}
    for high in (0.2, 0.5):
        cases[f"Poisson, 0.05 and {high}"] = lambda rng, high=high: rng.poisson(planted(0.05, high)), POISSON
    for high in (6, 8):
        cases[f"Poisson, 5 and {high}"] = lambda rng, high=high: rng.poisson(planted(5, high)), POISSON
    cases["NB, 5 and 10, dispersion 0.5"] = (
        lambda rng: negative_binomial(rng, planted(5, 10), 0.5, (100, 60)),
        overdispersed(0.5),
    )
    for sigma in (1, "estimate"):
        cases[f"Gaussian, 0 and 1, sigma={sigma}"] = lambda rng: rng.normal(planted(0, 1)), {"sigma": sigma}
    print_table(
        ["means", "k-means: pair", "any column", "true groups: pair", "any column"],
        (
            [name, *rejections(*case, k_means, draws=100), *rejections(*case, true_groups, draws=100)]
            for name, case in cases.items()
        ),
    )


def convex(_):
    """The null again, with ``fk.cluster`` itself. The squared loss makes it several times quicker."""
    cases = {
        "Poisson(0.05), 100 x 60": (lambda rng: rng.poisson(0.05, (100, 60)), POISSON),
        "Poisson(5), 40 x 5": (lambda rng: rng.poisson(5, (40, 5)), POISSON),
        "NB(5), dispersion 0.5, 40 x 5": (
            lambda rng: negative_binomial(rng, 5, 0.5, (40, 5)),
            overdispersed(0.5),
        ),
    }
    print_table(
        ["noise", "pair", "any column"],
        (
            [name, *rejections(draw, options | {"loss": "squared"}, fk.cluster)]
            for name, (draw, options) in cases.items()
        ),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [null, misdescribed, estimated_sigma, estimated_correlation, power, convex])
