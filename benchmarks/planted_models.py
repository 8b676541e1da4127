"""For each model, data with the structure that it exists for, and the two-step habit that it replaces."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.cross_decomposition import CCA
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale

import fusionkit as fk


def k_means(points, k):
    return KMeans(k, n_init=10, random_state=0).fit_predict(np.reshape(points, (len(points), -1)))


def planted_rings(rng, n):
    truth, angle = np.arange(n) % 2, rng.uniform(0, 2 * np.pi, n)
    rings = (1 + truth)[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return truth, rings @ np.linalg.qr(rng.normal(size=(50, 2)))[0].T + 0.04 * rng.normal(size=(n, 50))


# A case returns the true labels, a function that fits the model with given options, and the habit.


def diffusion_map(rng, n):
    truth, X = planted_rings(rng, n)
    return (
        truth,
        lambda **options: make_pipeline(fk.DiffusionMap(), fk.ConvexClustering(**options)).fit(X)[-1],
        lambda: k_means(PCA(2).fit_transform(X), 2),
    )


def clustered_pca(rng, n):
    truth = np.arange(n) % 4
    X = 5 * np.linalg.qr(rng.normal(size=(100, 4)))[0].T[truth] + rng.normal(size=(n, 100))
    return (
        truth,
        lambda **options: fk.ClusteredPCA(**options).fit(X),
        lambda: k_means(PCA(4).fit_transform(X), 4),
    )


def clustered_lle(rng, n):
    truth, axes = np.arange(n) % 3, np.linalg.qr(rng.normal(size=(8, 3)))[0].T
    X = (axes - axes.mean(axis=0))[truth] * rng.uniform(3, 30, (n, 1)) + 0.3 * rng.normal(size=(n, 8))
    return (
        truth,
        lambda **options: fk.ClusteredLLE(**options).fit(X),
        lambda: k_means(PCA(2).fit_transform(X), 3),
    )


def clustered_cca(rng, n):
    truth, latent = np.arange(n) % 3, rng.uniform(4, 25, (n, 1))
    X, Y = (
        np.linalg.qr(rng.normal(size=(6, 3)))[0].T[truth] * latent + 0.5 * rng.normal(size=(n, 6))
        for _ in "xy"
    )
    return (
        truth,
        lambda **options: fk.ClusteredCCA(**options).fit(X, Y),
        lambda: k_means(np.hstack(CCA(2).fit_transform(X, Y)), 3),
    )


def subgroup_intercepts(rng, n):
    truth, X = np.arange(n) % 3, rng.normal(size=(n, 4))
    y = X @ [1, -2, 0.5, 1] + 7 * truth + rng.normal(size=n)
    return (
        truth,
        lambda **options: fk.SubgroupRegression(**options).fit(X, y),
        lambda: k_means(y - LinearRegression().fit(X, y).predict(X), 3),
    )


def subgroup_slopes(rng, n):
    unit, X = np.arange(n) // 10, rng.normal(size=(n, 3))
    truth = unit % 3
    y = 3 * (truth - 1) * X[:, 0] + 2 * (truth == 1) + X[:, 1:] @ [1, 1] + rng.normal(size=n)
    return (
        truth,
        lambda **options: fk.SubgroupRegression(**options, slopes=[0]).fit(X, y, groups=unit),
        lambda: k_means(
            [
                np.linalg.lstsq(np.c_[np.ones(n), X][unit == u], y[unit == u])[0][:2]
                for u in range(unit[-1] + 1)
            ],
            3,
        )[unit],
    )


def network_lasso(rng, n):
    place, X = rng.uniform(size=(n, 2)), rng.normal(size=(n, 2))
    truth = (place[:, 0] + 0.2 * np.sin(6 * place[:, 1]) > 0.6) * 1
    y = np.einsum("ij,ij->i", X, np.array([[2, -1], [-2, 2]])[truth]) + 0.3 * rng.normal(size=n)

    def local_fits():
        near = np.argsort(np.linalg.norm(place[:, None] - place, axis=2), axis=1)[:, :12]
        return k_means([np.linalg.lstsq(X[rows], y[rows])[0] for rows in near], 2)

    return truth, lambda **options: fk.NetworkLasso(**options).fit(X, y, locations=place), local_fits


def clustered_lasso(rng, n, rows=None):
    p = n // 10
    truth, X = np.arange(p) % 4, rng.normal(size=(rows or 3 * p, p))
    y = X @ np.array([0, 1, -1, 2.5])[truth] + rng.normal(size=len(X))
    return (
        truth,
        lambda **options: fk.ClusteredLasso(**options).fit(X, y),
        lambda: k_means(LinearRegression().fit(X, y).coef_, 4),
    )


def supervised(rng, n):
    truth, z = np.arange(n) % 3, rng.normal(size=(n, 2))
    X = 2.5 * np.eye(3, 5)[truth] + rng.normal(size=(n, 5))
    y = 5 * truth + z @ [2, -2] + rng.normal(size=n)
    return (
        truth,
        lambda **options: fk.SupervisedClustering(**options).fit(X, y, covariates=z),
        lambda: k_means(scale(np.c_[X, y]), 3),
    )


def biconvex(rng, n):
    truth, X = np.arange(n) % 3, rng.normal(size=(n, 30))
    X[:, :6] += 4 * np.tile(np.eye(3), 2)[truth]
    return (
        truth,
        lambda **options: fk.BiconvexClustering(**options).fit(X),
        lambda: k_means(PCA(2).fit_transform(scale(X)), 3),
    )


def metric_learning(rng, n):
    truth, X = np.arange(n) % 3, rng.normal(size=(n, 5)) * [1, 1, 12, 12, 12]
    X[:, :2] += 7 * np.eye(3, 2)[truth]
    X = X @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    return (
        truth,
        lambda **options: fk.MetricLearningClustering(**options).fit(X),
        lambda: k_means(PCA(whiten=True).fit_transform(X), 3),
    )


CASES = [
    diffusion_map, clustered_pca, clustered_lle, clustered_cca, subgroup_intercepts, subgroup_slopes,
    network_lasso, clustered_lasso, supervised, biconvex, metric_learning,
]  # fmt: skip
