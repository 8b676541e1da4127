"""A lost worker and Ctrl-C, on a cluster of real processes."""

import os
import signal

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import make_moons

import fusionkit as fk
from fusionkit._dask.consensus import ConsensusAdmm

pytestmark = pytest.mark.slow

X = make_moons(600, noise=0.05, random_state=0)[0]


def in_round(monkeypatch, number, action):
    update, rounds = ConsensusAdmm.update, []

    def hooked(self, *arguments):
        rounds.append(update(self, *arguments))
        if len(rounds) == number:
            action()

    monkeypatch.setattr(ConsensusAdmm, "update", hooked)


def test_ctrl_c_leaves_nothing_on_the_workers(processes, leftovers, monkeypatch):
    # What Ctrl-C runs. The signal itself is ignored where the tests are a background job.
    in_round(monkeypatch, 3, lambda: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt) as caught:
        fk.prox(X, fk.build_graph(X), 1.0, n_shards=4)
    # A notebook keeps the traceback, and with it every future of the solve.
    assert caught.traceback and not leftovers(processes)


def test_a_killed_worker_changes_nothing_of_the_answer(processes, leftovers, monkeypatch):
    graph, victim = fk.build_graph(X), min(processes.run(os.getpid).values())
    expected = fk.prox(X, graph, 1.0, n_shards=4)
    in_round(monkeypatch, expected.n_iter // 2, lambda: os.kill(victim, signal.SIGKILL))
    found = fk.prox(X, graph, 1.0, n_shards=4)
    assert victim not in processes.run(os.getpid).values()
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-12)
    assert not leftovers(processes)


@pytest.mark.parametrize("reading", [1, 2])
def test_a_dask_array_is_biclustered_though_a_worker_dies(reading, processes, leftovers, tmp_path):
    """The worker dies as it reads a block: for the sample in the first reading, and then for the groups."""

    def read(block, block_id=None):
        if block_id[0] == 4:
            (tmp_path / str(count := len(list(tmp_path.iterdir())) + 1)).touch()
            if count == reading:
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    rows, columns = np.arange(600) % 3, np.arange(24) % 2
    table = 5 * np.eye(3, 2)[rows][:, columns] + np.random.default_rng(0).normal(size=(600, 24))
    processes.wait_for_workers(2)
    fit = fk.bicluster(da.from_array(table, chunks=100).map_blocks(read, meta=table[:0]), n_shards=6)
    assert len(list(tmp_path.iterdir())) > 2  # the lost block was read again
    assert np.array_equal(fit.labels, rows) and np.array_equal(fit.column_labels, columns)
    assert not leftovers(processes)
