"""The default ``bicluster`` on real tables, beside SpectralBiclustering(4). Needs --data."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
from accuracy_panels import known_groups, panel_files, read_labelled
from common import geometric_mean, in_new_process, print_row, print_table, raced, run_sections, timed
from sklearn.cluster import SpectralBiclustering
from sklearn.metrics import adjusted_rand_score
from statsmodels.datasets import anes96, fair

import fusionkit as fk
from fusionkit._fitting import minimize


def expression_tables(folder):
    for file in panel_files(folder, "cells_*", "genes_*"):
        table = np.load(file)
        yield file.stem, table["X"].astype(float), table["labels"][0]
    X, y = read_labelled(folder, "tcga_breast")
    yield "tcga_breast", X - X.mean(axis=0), np.unique(y, return_inverse=True)[1]


def compile_kernels():
    rng = np.random.default_rng(0)
    for rank in (2, 4, 7, 12):  # each width of a denoised slice has its own kernels
        X = 3 * rng.normal(size=(rank, 80))[np.arange(48) % rank] + rng.normal(size=(48, 80))
        fk.bicluster(X, (2, 3))
        fk.bicluster(np.where(rng.random(X.shape) < 0.1, np.nan, X))


def against_spectral(X, **variants):
    """The default fit, the operator's calls in it, and the seconds of it, the rival and the ``variants``."""
    # The rival divides by the sums of rows and columns, once it has made the table's least value zero.
    fits, positive = [], X - X.min() + 1e-3 if min(map(np.min, (X.max(0), X.max(1)))) == X.min() else X
    jobs = {
        "ours": lambda: fits.append(fk.bicluster(X)),
        "rival": lambda: SpectralBiclustering(4).fit(positive),
    }
    with mock.patch.object(minimize, "solve_prox", wraps=minimize.solve_prox) as operator:
        seconds = raced(jobs, 0.6)
    assert fits[0].converged and fits[0].gap <= 1e-6 * fits[0].objective
    # The rival's threads stall now and then, which one run would put down to the method.
    seconds["rival"] = min(seconds["rival"], *(timed(jobs["rival"], 0.2)[0] for _ in range(2)))
    return fits[0], operator.call_count // len(fits), seconds | raced(variants, 0.4)


def _compare(tables):
    """Print a row for each name, table, mode and its known groups, and then the summary rows.

    The variants are in times the default fit. The ARI is the default fit's.
    """

    def row(name, X, mode, truth):
        hidden = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
        known = truth >= 0
        counts = [len(set(truth[known])) if place == mode else 4 for place in (0, 1)]
        fit, calls, seconds = against_spectral(
            X, asked=partial(fk.bicluster, X, counts), hidden=partial(fk.bicluster, hidden)
        )
        ratios = (
            seconds["ours"] / seconds["rival"],
            *(seconds[job] / seconds["ours"] for job in ("asked", "hidden")),
        )
        score = adjusted_rand_score(truth[known], fit.mode_labels[mode][known])
        return name, seconds["ours"], *ratios, calls, score, fit.n_clusters

    compile_kernels()
    header = [
        "table",
        "seconds",
        "x rival",
        "k and 4 asked",
        "10% hidden",
        "operator calls",
        "ARI",
        "clusters",
    ]
    figures = np.array([printed[1:7] for printed in print_table(header, (row(*table) for table in tables))])
    print_row(["geometric mean; mean ARI", *map(geometric_mean, figures.T[:5]), figures[:, 5].mean(), ""])
    print_row(["worst", *figures[:, :5].max(axis=0), figures[:, 5].min(), ""])


def expression(folder):
    """Eleven tables of samples by genes."""
    _compare((name, X, 0, truth) for name, X, truth in expression_tables(folder))


def all_real(folder):
    """The 23 tables of the folder real/, and the peak memory of the process in GB."""
    print(f"peak memory: {in_new_process(_compare_real, folder)[1]:.2f} GB")


def _compare_real(folder):
    warnings.simplefilter("ignore")
    _compare(known_groups(folder))


def surveys(_):
    """Two real surveys that ship with statsmodels, and 500 simulated people with 25 answers from 1 to 6."""
    rng = np.random.default_rng(0)
    loadings = np.kron(np.eye(5), np.ones(5)) * rng.choice([-0.9, 0.9], 25)
    answers = 3.5 + rng.normal(size=(500, 5)) @ loadings + rng.normal(size=(500, 25))
    ordinal = ["TVnews", "selfLR", "ClinLR", "DoleLR", "PID", "educ"]
    tables = {
        "anes96, 944 x 6": anes96.load_pandas().data[ordinal],
        "fair, 6,366 x 6": fair.load_pandas().data.drop(columns=["age", "yrs_married", "affairs"]),
        "five factors, 500 x 25": answers.round().clip(1, 6),
    }

    def row(name, X):
        fit, _, seconds = against_spectral(np.asarray(X))
        return name, seconds["ours"], seconds["ours"] / seconds["rival"], fit.n_clusters

    compile_kernels()
    print_table(["table", "seconds", "x rival", "clusters"], (row(*table) for table in tables.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(__doc__, [expression, all_real, surveys])
