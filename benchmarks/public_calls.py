"""The CPU time of every public call, as a multiple of the default fit of the same table, the worst first.

The default fit is ``bicluster`` for what needs both modes, and else ``cluster``. Each call on a fit gets a
fresh copy, so it pays for whatever the fit computes on first use. Figures are drawn to the last pixel.
"""

import copy
import io
import time
import warnings
from functools import cache
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import print_table, run_sections
from scipy.spatial.distance import cdist

import fusionkit as fk

SHAPES = [(150, 12), (1000, 60)]


@cache
def inputs(n, p):
    """Four groups of rows by three of columns, and whatever else some call needs for those rows."""
    rng, groups = np.random.default_rng(0), np.arange(n) % 4
    means = 2 * rng.normal(size=(4, 3))[groups][:, np.arange(p) % 3]
    X, same = rng.normal(means), groups[:, None] == groups
    links = np.triu(rng.random((n, n)) < np.where(same, 60, 3) / n, 1)
    return SimpleNamespace(
        X=X,
        groups=groups,
        new=np.where(rng.random(X.shape) < 0.1, np.nan, rng.normal(means)),
        counts=rng.poisson(rng.uniform(1, 10, (n, 1)) * np.exp(means / 3)),
        tensor=X.reshape(n, -1, 3),
        y=rng.normal(3 * groups + X[:, 0]),
        facts=pd.DataFrame({"level": (np.arange(n) % 24).astype(str), "age": rng.normal(size=n)}),
        survival=np.c_[rng.exponential(1 + groups), rng.random(n) < 0.7],
        network=1.0 * (links + links.T),
        distances=np.sqrt(cdist(X, X)),
        symbols=np.cumsum(rng.choice(4, n * p, p=[0.6, 0.2, 0.1, 0.1])) % 4,
        series=rng.normal(np.repeat([0, 3, 1], n * p // 3)),
    )


def seconds(call, argument):
    """The CPU time of a call, and of drawing any figure that it made."""
    start = time.process_time()
    call(argument)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    spent = time.process_time() - start
    plt.close("all")
    return spent


@cache
def default_fit(verb, shape):
    """The default fit, and the least time of three."""
    X = inputs(*shape).X
    return verb(X), min(seconds(verb, X) for _ in range(3))


def report(calls, calls_on_biclusters):
    """Time each function of the inputs, among which ``fit`` is a fresh default fit."""

    def multiple(call, verb, shape):
        fit, unit = default_fit(verb, shape)
        return seconds(call, SimpleNamespace(**vars(inputs(*shape)), fit=copy.deepcopy(fit))) / unit

    rows = []
    for verb, named in [(fk.cluster, calls), (fk.bicluster, calls_on_biclusters)]:
        for name, call in named.items():
            multiple(call, verb, SHAPES[0])  # imports and compilation
            rows.append([name, verb.__name__, *(multiple(call, verb, shape) for shape in SHAPES)])
        print(f"{verb.__name__}: {', '.join(f'{default_fit(verb, shape)[1]:.3f} s' for shape in SHAPES)}\n")
    header = ["call", "in fits of", *(f"{n:,} x {p}" for n, p in SHAPES)]
    print_table(header, sorted(rows, key=lambda row: -max(row[2:])))


class Squares:
    def __init__(self, X):
        self.X = X

    def value(self, U):
        return np.sum((U - self.X) ** 2) / 2

    def gradient(self, U):
        return U - self.X


def verbs(_):
    def of(verb, path):
        calls = {
            f"select={name!r}": lambda d, name=name: verb(d.X, select=name)
            for name in ("bic", "ebic", "holdout", "stability")
        }
        return calls | {
            "n_clusters=3": lambda d: verb(d.X, 3),
            "gamma=": lambda d: verb(d.X, gamma=d.fit.gamma),
            path.__name__: lambda d: path(d.X),
        }

    others = {
        "build_graph": lambda d: fk.build_graph(d.X),
        "prox": lambda d: fk.prox(d.X, d.fit.graph, d.fit.gamma),
        "fuse": lambda d: fk.fuse(Squares(d.X), d.X),
        "fuse_path": lambda d: fk.fuse_path(Squares(d.X), d.X),
        "trend_filter": lambda d: fk.trend_filter(d.series),
    }
    tensors = {
        "cocluster": lambda d: fk.cocluster(d.tensor),
        "cocluster_path": lambda d: fk.cocluster_path(d.tensor),
    }
    report(of(fk.cluster, fk.cluster_path) | others, of(fk.bicluster, fk.bicluster_path) | tensors)


def estimators(_):
    def on_table(*kinds):
        return {kind.__name__: lambda d, kind=kind: kind().fit(d.X) for kind in kinds}

    calls = on_table(
        fk.ConvexClustering, fk.DiffusionMap, fk.ClusteredPCA, fk.ClusteredLLE, fk.BiconvexClustering,
        fk.MetricLearningClustering, fk.ClusteredGraphicalModel,
    )  # fmt: skip
    calls |= {
        "ClusteredCCA": lambda d: fk.ClusteredCCA().fit(*np.hsplit(d.X, 2)),
        "FusedGLM": lambda d: fk.FusedGLM().fit(d.facts, d.y),
        "FusedGLM, Cox": lambda d: fk.FusedGLM(loss="cox").fit(d.facts, d.survival),
        "SubgroupRegression": lambda d: fk.SubgroupRegression().fit(d.X[:, :2], d.y),
        "NetworkLasso": lambda d: fk.NetworkLasso().fit(d.X[:, :1], d.y, locations=d.X[:, 1:3]),
        "ClusteredLasso": lambda d: fk.ClusteredLasso().fit(d.X, d.y),
        "SupervisedClustering": lambda d: fk.SupervisedClustering().fit(d.X, d.y),
        "NetworkClustering": lambda d: fk.NetworkClustering().fit(d.network),
        "SparseMarkovModel": lambda d: fk.SparseMarkovModel(order=3).fit(d.symbols),
    }
    tensors = {"TensorCoclustering": lambda d: fk.TensorCoclustering().fit(d.tensor)}
    report(calls, on_table(fk.ConvexBiclustering, fk.CoManifold) | tensors)


def reloaded(result):
    result.save(stream := io.BytesIO())
    return fk.load(io.BytesIO(stream.getvalue()))


def results(_):
    calls = {
        name: lambda d, name=name: getattr(d.fit, name)
        for name in ("centroids", "centers", "fitted", "effects", "duals", "path")
    }
    calls |= {
        "summary": lambda d: d.fit.summary(),
        "markers": lambda d: d.fit.markers(),
        "predict": lambda d: d.fit.predict(d.new, reject=0.01),
        "predict_proba": lambda d: d.fit.predict_proba(d.new),
        "save": lambda d: d.fit.save(io.BytesIO()),
        "save and load": lambda d: reloaded(d.fit),
    }
    blocks = {"biclusters": lambda d: d.fit.biclusters(), "module_scores": lambda d: d.fit.module_scores()}
    report(calls, calls | blocks)


def figures(_):
    def of(*names):
        return {name: lambda d, name=name: getattr(fk.plot, name)(d.fit) for name in names}

    calls = of("clusters", "selection_curve", "weight_graph", "cluster_path", "feature_paths")
    calls |= of("coefficient_paths", "animation")
    with_fits = {
        "trend, with its fit": lambda d: fk.trend_filter(d.y).plot(),
        "factor_effects, with its fit": lambda d: fk.FusedGLM().fit(d.facts, d.y).plot(),
    }
    both = of("heatmap", "dendrogram", "explore")
    tensors = {"tensor_slices, with its fit": lambda d: fk.cocluster(d.tensor).plot()}
    report(calls | both | with_fits, both | tensors)


def tools(_):
    inference, theory, encodings = fk.inference, fk.theory, fk.encodings
    both = {
        "consensus": lambda d: inference.consensus(d.fit),
        "confidence": lambda d: inference.confidence(d.fit),
        "degrees_of_freedom": lambda d: inference.degrees_of_freedom(d.fit),
        "gamma_max": lambda d: theory.gamma_max(d.X, modes=d.fit.modes),
    }
    calls = {
        "associate": lambda d: inference.associate(d.fit, d.facts, d.survival),
        "thin": lambda d: inference.thin(d.X, sigma=1),
        "compare_clusters": lambda d: inference.compare_clusters(d.X, sigma=1),
        "compare_clusters, estimate": lambda d: inference.compare_clusters(d.X, sigma="estimate"),
        "compare_clusters, Poisson": lambda d: inference.compare_clusters(d.counts, family="poisson"),
        "recovery_interval": lambda d: theory.recovery_interval(d.X, d.groups),
        "Quantiles": lambda d: encodings.Quantiles().fit_transform(d.new),
        "HistogramQuantiles": lambda d: encodings.HistogramQuantiles().fit_transform(d.counts),
        "LogRatio": lambda d: encodings.LogRatio().fit_transform(d.counts),
        "OrthonormalBasis": lambda d: encodings.OrthonormalBasis(5).fit_transform(d.new),
        "ClassicalScaling": lambda d: encodings.ClassicalScaling().fit_transform(d.distances),
    }
    report(calls | both, both)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    run_sections(__doc__, [verbs, estimators, results, figures, tools])
