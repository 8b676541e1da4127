"""The labelled data sets of the accuracy scoreboard. Rows labelled -1 are outliers and are not scored."""

import zlib
from functools import partial

import numpy as np
import pandas as pd
from sklearn import datasets


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def shuffled(X, y, seed=0):
    order = np.random.default_rng(seed).permutation(len(X))
    return np.asarray(X, float)[order], np.unique(y, return_inverse=True)[1][order] - int(-1 in list(y))


def read_labelled(folder, name):
    X = pd.read_csv(folder / "data" / f"{name}.csv", index_col=0)
    y = pd.read_csv(folder / "data" / f"{name}_labels.csv", index_col=0).iloc[:, 0].to_numpy()
    if name == "penguins":
        X = X[[column for column in X if column.endswith(("_mm", "_g"))]]
    complete = X.notna().all(axis=1).to_numpy()
    return X.to_numpy(float)[complete], y[complete]


def panel_files(folder, *patterns):
    if folder is None:
        raise SystemExit("These benchmarks need --data DIR, with the files DIR/panel/NAME.npz.")
    return sorted(file for pattern in patterns for file in (folder / "panel").glob(f"{pattern}.npz"))


def known_groups(folder):
    """Each real table's name, its cells, the mode whose groups are known, and those groups or -1."""
    if folder is None:
        raise SystemExit("These benchmarks need --data DIR, with the files DIR/real/NAME.npz.")
    for file in sorted((folder / "real").glob("*.npz")):
        table = np.load(file)
        mode = int("column_labels" in table)
        yield file.stem, table["X"].astype(float), mode, table[("labels", "column_labels")[mode]]


def first_panel(folder=None):
    """Ten real or published sets and five toy sets. Six of them need the data folder."""
    wine, cancer = datasets.load_wine(), datasets.load_breast_cancer()
    blobs, blob_labels = datasets.make_blobs(900, random_state=170)
    sets = {
        "iris": datasets.load_iris(return_X_y=True),
        "digits": datasets.load_digits(return_X_y=True),
        "wine": (standardized(wine.data), wine.target),
        "breast cancer": (standardized(cancer.data), cancer.target),
        "moons": datasets.make_moons(1000, noise=0.08, random_state=0),
        "circles": datasets.make_circles(1000, noise=0.05, factor=0.5, random_state=0),
        "blobs": datasets.make_blobs(600, 10, centers=6, cluster_std=3, random_state=1),
        "sheared blobs": (blobs @ [[0.6, -0.6], [-0.4, 0.8]], blob_labels),
        "uneven blobs": datasets.make_blobs(900, cluster_std=[1, 2.5, 0.5], random_state=170),
    }
    if folder:
        for name in ("lung", "tcga_breast", "libras"):
            sets[name] = read_labelled(folder, name)
        sets["unbalanced_gauss"] = tuple(part[::3] for part in read_labelled(folder, "unbalanced_gauss"))
        for name in ("authors", "penguins"):
            X, y = read_labelled(folder, name)
            sets[name] = standardized(X), y
    return {name: shuffled(X, y) for name, (X, y) in sets.items()}


def spread_centres(rng, k, p, gap):
    """Random centres, not crowded, whose median distance to the nearest other is ``gap``."""
    centres = rng.uniform(size=(1, p))
    while len(centres) < k:
        offers = rng.uniform(size=(8, p))
        room = np.linalg.norm(offers[:, None] - centres, axis=2).min(axis=1)
        centres = np.vstack([centres, offers[room.argmax()]])
    distances = np.sort(np.linalg.norm(centres[:, None] - centres, axis=2), axis=1)
    return centres * gap / np.median(distances[:, 1])


def gaussians(rng, sizes, p, gap, spreads=1.0, stretch=0.0):
    """Normal groups; ``stretch`` is the log-scale spread of each group's own axes."""
    groups = []
    spreads = np.broadcast_to(spreads, len(sizes))
    for size, centre, spread in zip(sizes, spread_centres(rng, len(sizes), p, gap), spreads, strict=True):
        noise = rng.normal(size=(size, p)) * spread
        if stretch:
            axes = np.exp(stretch * rng.normal(size=p))
            noise = noise * axes / np.sqrt(np.mean(axes**2)) @ np.linalg.qr(rng.normal(size=(p, p)))[0]
        groups.append(centre + noise)
    return np.vstack(groups), np.repeat(np.arange(len(sizes)), sizes)


def wide(rng, sizes, p, informative, gap):
    """A few informative columns among many of noise."""
    X, y = gaussians(rng, sizes, informative, gap)
    return np.hstack([X, rng.normal(size=(len(X), p - informative))]), y


def ordinal(rng, sizes, p, gap, n_levels):
    """Survey answers: normal groups cut into equally wide levels."""
    X, y = gaussians(rng, sizes, p, gap)
    return np.clip(np.round(standardized(X) * n_levels / 4 + (n_levels - 1) / 2), 0, n_levels - 1), y


def stars(rng, k, size, arms, spacing):
    """A row of stars, each with an arm reaching between two arms of the next."""
    y = np.repeat(np.arange(k), size)
    angles = 2 * np.pi * rng.integers(arms, size=len(y)) / arms
    rays = rng.uniform(size=(len(y), 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return rays + np.outer(y, [spacing, 0]) + 0.03 * rng.normal(size=rays.shape), y


def with_outliers(rng, make, share, reach):
    """Add uniform points in a box ``reach`` times as wide as the data."""
    X, y = make(rng)
    middle, half = (X.max(axis=0) + X.min(axis=0)) / 2, np.ptp(X, axis=0) / 2
    outliers = middle + reach * half * rng.uniform(-1, 1, (round(share * len(X)), X.shape[1]))
    return np.vstack([X, outliers]), np.concatenate([y, np.full(len(outliers), -1)])


def moons(rng, n):
    return datasets.make_moons(n, noise=0.07, random_state=rng.integers(2**31))


def sample_of(rng, load, classes, size):
    """``size`` rows of each of some classes of a real data set."""
    X, y = load()
    rows = np.concatenate([rng.choice(np.flatnonzero(y == c), size, replace=False) for c in classes])
    return X[rows], y[rows]


def digits():
    return datasets.load_digits(return_X_y=True)


def wine():
    X, y = datasets.load_wine(return_X_y=True)
    return standardized(X), y


def pines():
    """Pixels of the Indian Pines hyperspectral image, labelled by land cover."""
    from tensorly.datasets import load_indian_pines

    image = load_indian_pines()
    return np.asarray(image.tensor).reshape(-1, 200), np.asarray(image.ticks[0]).ravel()


# Three sets per family. The third was set aside, and first scored after the defaults were fixed.
FAMILIES = {
    "small n": [
        partial(gaussians, sizes=[8, 8, 8], p=2, gap=6),
        partial(sample_of, load=wine, classes=[0, 1, 2], size=20),
        partial(gaussians, sizes=[16, 12, 8, 8], p=5, gap=6, stretch=0.3),
    ],
    "many small classes": [
        partial(gaussians, sizes=[5] * 20, p=10, gap=8),
        partial(sample_of, load=digits, classes=range(10), size=10),
        partial(gaussians, sizes=[4, 6, 8] * 10, p=40, gap=10, stretch=0.4),
    ],
    "p far above n": [
        partial(wide, sizes=[20, 20, 20], p=2000, informative=50, gap=16),
        partial(wide, sizes=[30, 25, 20, 15, 10], p=500, informative=100, gap=11),
        partial(wide, sizes=[20, 15, 10, 10], p=5000, informative=200, gap=23),
    ],
    "ordinal": [
        partial(ordinal, sizes=[150, 150, 100], p=8, gap=5, n_levels=5),
        partial(ordinal, sizes=[300, 200], p=3, gap=5, n_levels=5),
        partial(ordinal, sizes=[100, 80, 60, 60], p=12, gap=6, n_levels=3),
    ],
    "unequal": [
        partial(gaussians, sizes=[600, 100, 30], p=2, gap=7),
        partial(gaussians, sizes=[300, 150, 60, 40], p=6, gap=8, spreads=[2, 1, 0.5, 0.3]),
        partial(gaussians, sizes=[500, 200, 50, 25], p=3, gap=8, spreads=[1.5, 0.4, 1, 0.5]),
    ],
    "overlapping": [
        partial(gaussians, sizes=[150] * 4, p=2, gap=4),
        partial(gaussians, sizes=[120] * 5, p=10, gap=4.5, stretch=0.3),
        partial(gaussians, sizes=[200, 150, 150], p=5, gap=4, stretch=0.3),
    ],
    "20 or more": [
        partial(gaussians, sizes=[40] * 25, p=2, gap=6),
        partial(gaussians, sizes=[15, 30, 45] * 10, p=8, gap=7, stretch=0.3),
        partial(gaussians, sizes=[20, 30] * 20, p=3, gap=6.5, stretch=0.2),
    ],
    "stars": [
        partial(stars, k=2, size=300, arms=3, spacing=1.35),
        partial(stars, k=3, size=400, arms=5, spacing=1.45),
        partial(stars, k=4, size=250, arms=3, spacing=1.4),
    ],
    "outliers": [
        partial(with_outliers, make=partial(gaussians, sizes=[120] * 4, p=4, gap=6), share=0.05, reach=5),
        partial(with_outliers, make=partial(moons, n=600), share=0.08, reach=1.5),
        partial(with_outliers, make=partial(gaussians, sizes=[150, 100, 60], p=8, gap=6), share=0.1, reach=3),
    ],
    "real samples": [
        partial(sample_of, load=digits, classes=[1, 4, 7, 9], size=100),
        partial(sample_of, load=pines, classes=[2, 6, 8, 14], size=100),
        partial(sample_of, load=pines, classes=[5, 8, 11, 13, 16], size=80),
    ],
}


def second_panel(*, held_out, draw=0):
    sets = {}
    for family, makers in FAMILIES.items():
        for number in [3] if held_out else [1, 2]:
            name = f"{family} {number}"
            sets[name] = shuffled(
                *makers[number - 1](np.random.default_rng([zlib.crc32(name.encode()), draw]))
            )
    return sets


def structureless(kind, n, p, rng):
    """Rows, and their weights or None."""
    X = rng.uniform(size=(n, p)) if kind == "uniform" else rng.normal(size=(n, p))
    if kind == "correlated":
        X = X @ np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))).T
    elif kind == "Poisson":
        X = rng.poisson(rng.choice([0.5, 3, 20]), (n, p))
    elif kind == "rounded":
        X = np.round(X * rng.choice([1, 2, 5]))
    elif kind == "factor":
        X += rng.normal(size=(n, 1)) * rng.normal(size=p)
    elif kind == "skewed":
        X = rng.gamma(2, size=(n, p))
    elif kind == "resampled":
        X = X[rng.integers(n, size=n)]
    return X, rng.exponential(size=n) if kind == "weighted" else None


def checkerboard(rng, sizes, noise):
    """Standard normal block means plus noise, shuffled along every mode, and each mode's labels."""
    labels = [rng.permutation(np.repeat(np.arange(len(blocks)), blocks)) for blocks in sizes]
    means = rng.normal(size=[len(blocks) for blocks in sizes])[np.ix_(*labels)]
    return means + noise * rng.normal(size=means.shape), labels
