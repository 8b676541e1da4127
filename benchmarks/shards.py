"""One problem on a cluster of two worker processes. The sections on Dask arrays need no --data."""

import os
import pathlib
import pickle
import re
import signal
import time
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import dask.array as da
import numpy as np
from common import print_table, raced, run_sections
from distributed import Client, LocalCluster, get_client
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from speed import NAMES

import fusionkit as fk
from fusionkit._dask import consensus, groups
from fusionkit._dask.workers import Workers

COUNTS, KILLED_IN_ROUND = (2, 4, 16), 10


@contextmanager
def two_workers():
    # A busy machine can take over a minute to replace a killed worker, after which Dask would give up.
    options = {
        "death_timeout": 3600,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def load(folder, name):
    if folder is None:
        raise SystemExit("This benchmark needs --data DIR, with the files DIR/problems/NAME.npz.")
    problem = SimpleNamespace(name=name, **np.load(folder / "problems" / f"{name}.npz"))
    problem.graph = fk.Graph(len(problem.X), problem.edges, problem.weights)
    return problem


def solve(problem, n_shards, place=10):
    found = fk.prox(problem.X, problem.graph, problem.gammas[place], n_shards=n_shards)
    assert found.converged and found.gap <= 1e-6 * found.objective
    assert found.objective - found.gap <= problem.upper[place] and problem.lower[place] <= found.objective
    return found


@contextmanager
def each_round(action):
    """Call ``action`` with the round's number, from 1, and its orders and reports."""
    submit, update, orders = Workers.map, consensus.ConsensusAdmm.update, []

    def watched_map(self, function, *columns):
        if function is consensus.step:
            orders.append(columns[1])
        return submit(self, function, *columns)

    def watched_update(self, reports, *arguments):
        action(len(orders), orders[-1], reports)
        update(self, reports, *arguments)

    with (
        patch.object(Workers, "map", watched_map),
        patch.object(consensus.ConsensusAdmm, "update", watched_update),
    ):
        yield


def certified(folder):
    """A cold solve at the eleventh gamma. The bytes are the pickled orders and reports of all shards."""

    def row(problem, n_shards):
        seen = {}

        def measure(number, orders, reports):
            seen["replicas"] = sum(len(report.rows) for report in reports)
            seen["kB"] = sum(len(pickle.dumps(message)) for message in [*orders, *reports]) // 1000

        with each_round(measure):
            found = solve(problem, n_shards)
        return problem.name, n_shards, found.n_iter, *seen.values(), *_accuracy(problem, found)

    _tabulate(folder, ["rounds", "replicas", "kB a round"], row)


def after_a_kill(folder):
    """The same, with one of the two workers killed about halfway through a typical solve."""

    def row(problem, n_shards):
        client = get_client()
        victim = min(client.run(os.getpid).values())
        with each_round(lambda number, *_: number == KILLED_IN_ROUND and os.kill(victim, signal.SIGKILL)):
            found = solve(problem, n_shards)
        assert victim not in client.run(os.getpid).values()
        return problem.name, n_shards, found.n_iter, *_accuracy(problem, found)

    _tabulate(folder, ["rounds"], row)


def _accuracy(problem, found):
    return found.gap / found.objective, found.objective / solve(problem, None).objective - 1


def _tabulate(folder, titles, row):
    def on_new_cluster(problem, count):
        with two_workers():  # Dask does not always replace a killed worker
            return row(problem, count)

    problems = map(partial(load, folder), NAMES)
    rows = (on_new_cluster(problem, count) for problem in problems for count in COUNTS)
    print_table(["problem", "shards", *titles, "relative gap", "objective over one process's"], rows)


def against_one_process(folder):
    """Four shards on moons100k, at the eleventh gamma."""

    def row(place):
        jobs = {count: partial(solve, problem, count, place) for count in (4, None)}
        found = jobs[4]()
        times = raced(jobs, 10.0)
        return place + 1, found.labels.max() + 1, found.n_iter, times[None], times[4], times[4] / times[None]

    problem = load(folder, "moons100k")
    with two_workers():
        print_table(["gamma", "clusters", "rounds", "one process, s", "4 shards, s", "ratio"], [row(10)])


def _moons(seed, height):
    return make_moons(height, noise=0.06, random_state=seed)


def _peak():
    # This file exists on Linux only.
    return int(re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())[0]) / 1e6


def dask_array(_, n_blocks=20, height=250_000, n_shards=16):
    """Run it alone, since a peak is that of the whole process. The client's includes the scheduler."""
    X = da.map_blocks(
        lambda block_id: _moons(block_id[0], height)[0],
        chunks=((height,) * n_blocks, (2,)),
        meta=np.empty((0, 2)),
    )
    with two_workers() as client:
        start, cpu = time.perf_counter(), time.process_time()
        fit = fk.cluster(X, n_shards=n_shards, progress=True)
        labels, seconds = fit.labels, time.perf_counter() - start
        cpu = time.process_time() - cpu + sum(client.run(time.process_time).values())
        peaks = _peak(), *client.run(_peak).values()
    wrong = np.count_nonzero(labels != np.concatenate([_moons(seed, height)[1] for seed in range(n_blocks)]))
    print_table(
        ["rows", "groups", "clusters", "wrong rows", "s", "CPU s", "client, GB", "worker, GB", "worker, GB"],
        [[len(X), fit.groups.max() + 1, fit.n_clusters, min(wrong, len(X) - wrong), seconds, cpu, *peaks]],
    )


def _planted(seed, height, width):
    """A block of noisy rows in 6 clusters, whose columns are in 4, and the rows' labels."""
    means, rng = np.random.default_rng(1000).normal(size=(6, 4)), np.random.default_rng(seed)
    labels = rng.integers(6, size=height)
    return means[:, np.arange(width) % 4][labels] + rng.normal(size=(height, width)), labels


def dask_bicluster(_, n_blocks=100, height=20_000, width=200):
    """Planted blocks, also with a worker killed. Run it alone. The client's peak includes the scheduler."""
    X = da.map_blocks(
        lambda block_id: _planted(block_id[0], height, width)[0],
        chunks=((height,) * n_blocks, (width,)),
        meta=np.empty((0, 0)),
    )
    truth = np.concatenate([_planted(seed, height, 0)[1] for seed in range(n_blocks)])

    def row(is_killed):
        def amid_grouping(remotes, *_):
            yield from remotes[: len(remotes) // 4]
            if is_killed:
                os.kill(victim, signal.SIGKILL)
            yield from remotes[len(remotes) // 4 :]

        with two_workers() as client, patch.object(groups, "track", amid_grouping):
            victim, start = min(client.run(os.getpid).values()), time.perf_counter()
            fit = fk.bicluster(X, n_shards=16)
            seconds, peaks = time.perf_counter() - start, (_peak(), max(client.run(_peak).values()))
            assert is_killed != (victim in client.run(os.getpid).values())
        scores = map(adjusted_rand_score, (truth, np.arange(width) % 4), fit.mode_labels)
        return X.shape, is_killed, fit.n_clusters, *scores, seconds, *peaks

    titles = ["shape", "killed", "clusters", "ARI, rows", "ARI, columns", "s", "client, GB", "worker, GB"]
    print_table(titles, map(row, (False, True)))


if __name__ == "__main__":
    run_sections(__doc__, [dask_array, dask_bicluster, certified, after_a_kill, against_one_process])
