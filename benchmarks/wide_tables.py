"""The time and the peak memory of the default ``bicluster`` on wide and on mostly missing tables."""

import time

import numpy as np
from common import in_new_process, print_table, run_sections
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk


def planted(shape, share_missing):
    """Four by five blocks plus unit noise, filled row by row so that only the table itself takes memory."""
    rng = np.random.default_rng(0)
    rows, columns, means = rng.integers(4, size=shape[0]), rng.integers(5, size=shape[1]), np.eye(4, 5) * 2
    X = np.empty(shape)
    for row, profile in zip(X, means[rows], strict=True):
        row[:] = np.where(rng.random(shape[1]) < share_missing, np.nan, rng.normal(profile[columns]))
    return X, (rows, columns)


def _fit(shape, share_missing, n_runs):
    fk.bicluster(planted((100, 120), min(share_missing, 0.1))[0])  # load the compiled kernels
    (X, truth), times = planted(shape, share_missing), []
    for _ in range(n_runs):
        start, fit = time.perf_counter(), None
        fit = fk.bicluster(X)
        times.append(time.perf_counter() - start)
    return min(times), min(map(adjusted_rand_score, truth, fit.mode_labels)), fit.gap / fit.objective


def _compare(jobs, n_runs):
    """Print each job, in a process of its own, with its time over that of the first."""
    results = {name: in_new_process(_fit, *job, n_runs) for name, job in jobs.items()}
    first = next(iter(results.values()))[0][0]
    rows = ((name, found[0], found[0] / first, *found[1:], peak) for name, (found, peak) in results.items())
    print_table(["table", "seconds", "x first", "least ARI", "relative gap", "GB"], rows)


def wide(_):
    _compare({"200 x 2,000": ((200, 2000), 0), "200 x 20,000": ((200, 20_000), 0)}, n_runs=3)


def mostly_missing(_):
    _compare({"5,000 x 5,000": ((5000, 5000), 0), "95% missing": ((5000, 5000), 0.95)}, n_runs=1)


if __name__ == "__main__":
    run_sections(__doc__, [wide, mostly_missing])
