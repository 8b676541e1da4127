"""What ``n_shards`` refuses, and that nothing of Dask is touched without it."""

import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import fusionkit as fk

X = np.arange(12.0).reshape(4, 3) ** 2


@pytest.mark.parametrize("call", [fk.cluster, fk.cluster_path, lambda X, **k: fk.prox(X, np.eye(4), 1, **k)])
def test_there_must_be_a_client(call):
    with pytest.raises(ValueError, match="needs a running Dask client"):
        call(X, n_shards=2)


@pytest.mark.parametrize(
    ("call", "options", "reason"),
    [
        (fk.cluster, {"n_shards": 0}, "n_shards must be"),
        (fk.cluster, {"n_shards": 2.5}, "n_shards must be"),
        (fk.cluster, {"sparsity": "auto"}, "norm of a column runs through every shard"),
        (fk.cluster, {"device": "cuda"}, "not both"),
        (fk.cluster_path, {"method": "carp"}, "factor the whole graph"),
        (fk.bicluster, {"gamma": 1.0}, "several modes"),
        (fk.cocluster_path, {}, "several modes"),
    ],
)
def test_what_cannot_be_sharded_is_refused_with_the_reason(call, options, reason, monkeypatch):
    monkeypatch.setattr("fusionkit._spec.options.require_client", lambda: None)
    graph = {"graph": np.ones((4, 4))} if call is fk.cluster_path else {}
    with pytest.raises((ValueError, TypeError), match=reason):
        call(X, **{"n_shards": 2} | graph | options)


def test_a_fit_outlives_its_client(loopback):
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster, Client(cluster):
        fit = fk.cluster(X, gamma=0.1, n_shards=2)
    assert fit.path.n_clusters[-1] == 1


@pytest.mark.slow
def test_by_default_dask_is_not_imported():
    code = """
import sys, fusionkit as fk
X = [[0.0, 1], [1, 0], [9, 9], [9, 8]]
fk.cluster(X).path, fk.prox(X, fk.build_graph(X), 1.0)
print([name for name in sys.modules if name.startswith(("dask", "distributed"))])"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
