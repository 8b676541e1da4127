"""Large data with no options, the main kernel against memory, and the first call."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from accuracy_panels import checkerboard
from common import in_new_process, print_table, run_sections, timed
from scipy import sparse
from sklearn.cluster import HDBSCAN
from sklearn.datasets import make_moons
from sklearn.decomposition import TruncatedSVD
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import fusionkit as fk
from fusionkit._prox.backends.pdhg import Pdhg
from fusionkit._prox.block import Block
from fusionkit._prox.problem import ProxProblem
from fusionkit._utils.threads import thread_count


def _cluster_moons(n, rival=False):
    X, truth = make_moons(n, noise=0.06, random_state=0)
    fk.cluster(X[:3000])  # compile
    seconds, labels = timed(lambda: HDBSCAN(50, copy=True).fit_predict(X) if rival else fk.cluster(X).labels)
    return seconds, adjusted_rand_score(truth, labels)


def _bicluster_blocks(n):
    sizes = [[n * share // 10 for share in (4, 3, 2, 1)], [200, 150, 100, 50]]
    X, truth = checkerboard(np.random.default_rng(0), sizes, 2.0)
    fk.bicluster(X[:100])  # compile
    seconds, fit = timed(lambda: fk.bicluster(X))
    return seconds, min(map(adjusted_rand_score, truth, fit.mode_labels))


def _measure(function, jobs):
    def row(name, arguments):
        result, peak = in_new_process(function, *arguments)
        return name, *result, peak

    print_table(["job", "seconds", "ARI", "GB"], (row(*job) for job in jobs.items()))


def moons(_):
    jobs = {
        "HDBSCAN(50), 100,000": (10**5, True),
        "cluster, 100,000": (10**5,),
        "cluster, 1,000,000": (10**6,),
    }
    _measure(_cluster_moons, jobs)


def _fast_hdbscan(X):
    from fast_hdbscan import HDBSCAN

    return HDBSCAN(min_cluster_size=50).fit_predict(X)


def _genie(X):
    from genieclust import Genie

    return Genie(n_clusters=2).fit_predict(X)


def _default(X):
    return fk.cluster(X).labels


def _two_clusters(X):
    return fk.cluster(X, 2).labels


def _on_moons(method, n):
    X, truth = make_moons(n, noise=0.06, random_state=0)
    method(X[:40_000])  # compile
    seconds, labels = timed(lambda: method(X))
    return seconds, adjusted_rand_score(truth, labels)


def against_peers(_, n=10**6):
    """A million two-moons points, each job in its own process. A peer that is not installed is skipped."""

    def row(job, method, package, peer):
        (seconds, index), peak = in_new_process(_on_moons, method, n)
        if not importlib.util.find_spec(package):
            return job, seconds, index, peak, f"{package} is not installed", *["-"] * 4
        (peer_seconds, peer_index), peer_peak = in_new_process(_on_moons, peer, n)
        return job, seconds, index, peak, package, peer_seconds, peer_index, peer_peak, seconds / peer_seconds

    jobs = [
        ("no k", _default, "fast_hdbscan", _fast_hdbscan),
        ("k given", _two_clusters, "genieclust", _genie),
    ]
    columns = ["seconds", "ARI", "GB"]
    print_table(["cluster", *columns, "peer", *columns, "in times the peer"], (row(*job) for job in jobs))


def expression_matrix(_):
    _measure(_bicluster_blocks, {"bicluster, 2,000 x 500": (2000,), "bicluster, 20,000 x 500": (20_000,)})


def planted_counts(n, width=2000):
    """Sparse counts, 5% of them positive, and the labels of 8 groups of rows and 8 of columns."""
    rng = np.random.default_rng(0)
    rates = 0.03 * (1 + 4 * np.eye(8)) * rng.lognormal(0, 0.3, (8, 8))
    rows, columns = rng.integers(8, size=n), rng.integers(8, size=width)
    parts = np.array_split(rows, 1 + n // 1000)
    return (
        sparse.vstack([sparse.csr_array(rng.poisson(rates[part][:, columns])) for part in parts]),
        rows,
        columns,
    )


def _leiden(X):
    import igraph  # under the GPL, so it is only timed

    scores = TruncatedSVD(50, random_state=0).fit_transform(X.astype(float))
    graph = igraph.Graph(X.shape[0], np.column_stack(kneighbors_graph(scores, 15).nonzero())).simplify()
    return [graph.community_leiden(objective_function="modularity").membership]


def _on_counts(verb, n):
    X, *truth = planted_counts(n)
    job = _leiden if verb is None else lambda X: verb(X).mode_labels[: 1 + (verb is fk.bicluster)]
    job(X[:6000, :100])  # compile
    start, cpu = time.perf_counter(), time.process_time()
    labels = job(X)
    return (
        time.perf_counter() - start,
        time.process_time() - cpu,
        min(map(adjusted_rand_score, truth, labels)),
    )


def large_sparse(_, n=100_000):
    """Sparse counts of 100,000 x 2,000. The first job needs igraph, which is no dependency."""

    def row(name, verb):
        result, peak = in_new_process(_on_counts, verb, n)
        return name, *result, peak

    jobs = {"TruncatedSVD(50), 15 neighbours, Leiden": None, "bicluster": fk.bicluster, "cluster": fk.cluster}
    print_table(["job", "seconds", "CPU seconds", "ARI", "GB"], (row(*job) for job in jobs.items()))


def bandwidth(_):
    """The bytes that an AMA iteration moves, against an in-place sum on all cores. Both exceed the cache."""
    pairs = np.ones((thread_count(), 2, 50_000_000), np.float32)
    with ThreadPoolExecutor(len(pairs)) as pool:
        seconds = timed(lambda: list(pool.map(lambda pair: np.add(*pair, out=pair[0]), pairs)))[0]
    machine = 1.5 * pairs.nbytes / seconds / 1e9

    def row(n, p):
        rng = np.random.default_rng(0)
        edges = (np.arange(n).repeat(8)[:, None] + rng.integers(1, 100, (8 * n, 1)) * [0, 1]) % n
        problem = ProxProblem(rng.normal(size=(n, p)), np.ones((1, 1)), (Block(0, edges, np.ones(8 * n)),))
        backend = Pdhg(problem, problem.zero_duals(), np.float32)
        seconds = timed(lambda: backend.advance(20))[0] / 20
        # Per edge: a dual read and written, two ends, a radius and a step. Per row: twelve passes.
        rate = 4 * (len(edges) * (2 * p + 4) + 12 * n * p) / seconds / 1e9
        return p, 1e9 * seconds / len(edges), rate, machine, rate / machine

    print_table(["columns", "ns per edge", "GB/s", "machine, GB/s", "share"], [row(10**6, 2), row(10**5, 64)])


def first_call(_):
    """Seconds from a new process to the fit of 200 x 5."""
    code = "import numpy as np, fusionkit as fk; fk.cluster(np.random.default_rng(0).normal(size=(200, 5)))"
    with tempfile.TemporaryDirectory() as cache:

        def run():
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            return time.perf_counter() - start

        print_table(["compiling", "warm cache"], [[run(), min(run(), run(), run())]])


if __name__ == "__main__":
    run_sections(__doc__, [moons, against_peers, expression_matrix, large_sparse, bandwidth, first_call])
