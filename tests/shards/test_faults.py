"""A lost worker and Ctrl-C, on a cluster of real processes."""

import os
import signal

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
