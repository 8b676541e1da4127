"""ClusteredGraphicalModel and CoManifold beside what a user would pick instead, and what they cost."""

import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from common import in_new_process, print_table, run_sections
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.cluster import KMeans
from sklearn.covariance import GraphicalLassoCV
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.preprocessing import scale

import fusionkit as fk
from fusionkit._models.graphical import model as graphical
from fusionkit.penalties import Log

SEEDS = range(10)
VARIABLE_CASES = [
    (kind, n, sizes)
    for kind in ("chain", "factors")
    for n, sizes in [(300, [10, 10, 10]), (300, [3, 5, 8, 14]), (25, [10, 10, 10])]
]


def planted_variables(rng, kind, n, sizes):
    """Blocks in the precision matrix, linked in a chain, or one factor for each block and one for all."""
    truth, k = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)), len(sizes)
    chain = 0.5 * np.eye(k) + 0.25 * (np.eye(k, k=1) + np.eye(k, k=-1))
    matrix = (chain if kind == "chain" else 0.3 * np.eye(k) + 0.1)[np.ix_(truth, truth)]
    np.fill_diagonal(matrix, 1.0)
    covariance = np.linalg.inv(matrix) if kind == "chain" else matrix
    return truth, rng.normal(size=(n, len(truth))) @ np.linalg.cholesky(covariance).T


def wards_cuts(points, k):
    """With k given, and with the count of the best silhouette."""
    tree = ward(pdist(points))
    cuts = [fcluster(tree, count, "maxclust") for count in range(2, min(len(points) // 2, 20) + 1)]
    return fcluster(tree, k, "maxclust"), max(
        cuts, key=lambda cut: cut.max() > 1 and silhouette_score(points, cut)
    )


def lasso_then_ward(X, k):
    """Ward's method on the rows of the precision matrix. Each row's largest other entry stands for its
    diagonal one, which would part all rows alike."""
    with warnings.catch_warnings(action="ignore"):
        rows = GraphicalLassoCV(cv=3, n_refinements=2, max_iter=30).fit(scale(X)).precision_
    np.fill_diagonal(rows, 0.0)
    np.fill_diagonal(rows, rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return wards_cuts(rows, k)


def variables(_):
    """Mean ARI, with k given and without."""

    def scores(seed, kind, n, sizes):
        (truth, X), k = planted_variables(np.random.default_rng(seed), kind, n, sizes), len(sizes)
        shrinkage = 0.0 if n > sum(sizes) else "auto"
        ours = [fk.ClusteredGraphicalModel(count, shrinkage=shrinkage).fit(X).labels_ for count in (k, None)]
        found = *ours, *lasso_then_ward(X, k), *wards_cuts(scale(X).T, k)
        return [adjusted_rand_score(truth, labels) for labels in found]

    def row(case):
        means = np.mean([scores(seed, *case) for seed in SEEDS], axis=0).reshape(-1, 2)
        return *case, *(f"{given:.2f}, {free:.2f}" for given, free in means)

    header = ["blocks", "rows", "sizes", "ours", "graphical lasso, Ward", "Ward on the columns"]
    print_table(header, map(row, VARIABLE_CASES))


def variable_ablations(folder):
    """Mean ARI with k given and without, when one constant at a time is changed.

    The real tables are those of ``folder/real`` whose columns have known groups, with reversed items turned.
    """
    planted = [
        planted_variables(np.random.default_rng(seed), *case) for seed in range(2) for case in VARIABLE_CASES
    ]
    rng, truth = np.random.default_rng(0), np.arange(28) // 2
    groups = {
        "planted": planted,
        "pairs": [(truth, rng.normal(size=(1000, 14))[:, truth] + rng.normal(size=(1000, 28)))],
    }
    for file in sorted(folder.glob("real/items_*.npz")) if folder else ():
        table = np.load(file)
        X, truth = (
            table["X"] * np.where(table.get("column_signs", 1) < 0, -1.0, 1.0),
            table["column_labels"].ravel(),
        )
        groups.setdefault("real", []).append(
            (truth[truth >= 0], SimpleImputer().fit_transform(X)[:, truth >= 0])
        )

    def scores(truth, X):
        shrinkage = 0.0 if len(X) > len(truth) else "auto"
        models = (fk.ClusteredGraphicalModel(k, shrinkage=shrinkage).fit(X) for k in (len(set(truth)), None))
        return [adjusted_rand_score(truth, model.labels_) for model in models]

    def row(name, value):
        with mock.patch.object(graphical, name, value):
            means = [np.mean([scores(*case) for case in cases], axis=0) for cases in groups.values()]
        return name, value, *(f"{given:.2f}, {free:.2f}" for given, free in means)

    changes = [("RIDGE", graphical.RIDGE), ("RIDGE", 0), ("WEIGHT_RANGE", 1)]
    print_table(["constant", "value", *groups], (row(*change) for change in changes))


def _variables_cost(kind, p):
    fk.ClusteredGraphicalModel().fit(planted_variables(np.random.default_rng(0), kind, 100, [4, 4])[1])
    truth, X = planted_variables(np.random.default_rng(0), kind, 10 * p, [p // 5] * 5)
    costs, gamma = [], None
    for options in ({"n_clusters": 5}, {}, None):
        start = time.process_time()
        model = fk.ClusteredGraphicalModel(**{"gamma": gamma} if options is None else options).fit(X)
        gamma, seconds = gamma or model.gamma_, time.process_time() - start
        ari = adjusted_rand_score(truth, model.labels_)
        costs.append(f"{seconds:.2g} ({ari:.2f}{'' if model.converged_ else ', not converged'})")
    return costs


def variables_cost(_):
    """CPU seconds and ARI, for five blocks and ten rows a variable."""

    def row(job):
        costs, peak = in_new_process(_variables_cost, *job)
        return *job, *costs, peak

    jobs = [(kind, p) for kind in ("factors", "chain") for p in (30, 300)]
    print_table(["blocks", "variables", "k given", "no k", "gamma given", "GB"], map(row, jobs))


def planted_curves(rng, n=100, p=80):
    rows, columns = rng.uniform(0, 1, n), rng.uniform(0, 1, p)
    return rows, np.cos(4 * (rows[:, None] - columns)) + 0.5 * rng.normal(size=(n, p))


def planted_blocks(rng, n=100, p=80):
    truth = rng.permutation(n) % 4
    return truth, 1.5 * (truth[:, None] == np.arange(p) % 4) + rng.normal(size=(n, p))


def some_rows(X, truth, rng):
    rows = rng.permutation(len(X))[:150]
    return truth[rows], X[rows]


def hide(rng, X, share):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def imputed_embeddings(X, **options):
    imputers = SimpleImputer(), KNNImputer()
    return [fk.DiffusionMap(**options).fit_transform(imputer.fit_transform(X)) for imputer in imputers]


def k_means_cuts(points, k):
    """With k given, and with the count of the best silhouette."""
    cuts = {count: KMeans(count, n_init=3, random_state=0).fit_predict(points) for count in range(2, 9)}
    return cuts[k], max(cuts.values(), key=partial(silhouette_score, points))


def holed_curves(_):
    """The mean rank correlation of the rows' first coordinate with their place on the curve."""

    def scores(rng, share):
        place, X = planted_curves(rng)
        X = hide(rng, X, share)
        ours = [fk.CoManifold(gamma=0, penalty=penalty).fit_transform(X) for penalty in (None, Log(steps=1))]
        rivals = imputed_embeddings(X, n_neighbors=fk.CoManifold().n_neighbors)
        return [abs(spearmanr(found[:, 0], place).statistic) for found in (*ours, *rivals)]

    def row(share):
        return share, *np.mean([scores(np.random.default_rng(seed), share) for seed in SEEDS], axis=0)

    print_table(["hidden", "ours", "ours, concave", "means", "neighbours"], map(row, (0.5, 0.8)))


def holed_classes(folder):
    """The rows' mean ARI, with k given and without. The rivals impute, embed, and run k-means."""
    digits, digit = load_digits(n_class=5, return_X_y=True)
    makers = {"blocks": planted_blocks, "digits": partial(some_rows, digits, digit)}
    for name in ["lung"] if folder else ():
        X, labels = (
            pd.read_csv(folder / "data" / f"{name}{end}.csv", index_col=0) for end in ("", "_labels")
        )
        makers[name] = partial(some_rows, scale(X), labels.iloc[:, 0].factorize()[0])

    def scores(rng, name, share):
        truth, X = makers[name](rng)
        X, k = hide(rng, X, share), len(set(truth))
        model = fk.CoManifold(n_clusters=(k, None)).fit(X)
        found = [model.labels_, fk.bicluster(model.imputed_).labels]  # the second is CoManifold()'s
        found += [cut for points in imputed_embeddings(X) for cut in k_means_cuts(points, k)]
        return [adjusted_rand_score(truth, labels) for labels in found]

    def row(job):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            means = np.mean([scores(np.random.default_rng(seed), *job) for seed in SEEDS], axis=0)
        return *job, *(f"{given:.2f}, {free:.2f}" for given, free in means.reshape(-1, 2))

    jobs = [("blocks", 0.8), *((name, 0.5) for name in makers)]
    print_table(["data", "hidden", "ours", "means", "neighbours"], map(row, jobs))


def _holes_cost(shape):
    rng = np.random.default_rng(0)
    fk.CoManifold().fit(hide(rng, planted_blocks(rng, 60, 60)[1], 0.5))
    truth, X = planted_blocks(rng, *shape)
    start = time.process_time()
    model = fk.CoManifold().fit(hide(rng, X, 0.5))
    return time.process_time() - start, adjusted_rand_score(truth, model.labels_), model.converged_


def holes_cost(_):
    """A default fit of planted blocks with half the cells hidden."""

    def row(shape):
        costs, peak = in_new_process(_holes_cost, shape)
        return shape, *costs, peak

    shapes = [(100, 80), (1000, 80), (1000, 800)]
    print_table(["shape", "CPU seconds", "ARI", "converged", "GB"], map(row, shapes))


if __name__ == "__main__":
    run_sections(
        __doc__, [variables, variable_ablations, variables_cost, holed_curves, holed_classes, holes_cost]
    )
