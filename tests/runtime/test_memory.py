"""The guard's estimate against the measured peak."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import fusionkit as fk
from fusionkit._spec import graphs
from fusionkit._utils import memory

RNG = np.random.default_rng(0)
MEANS = RNG.normal(size=(3, 48))[np.arange(300) % 3]
X = MEANS + RNG.normal(size=MEANS.shape)
JOBS = {
    "squared": lambda: fk.cluster(X),
    "gamma given": lambda: fk.cluster(X, gamma=3.0),
    "holes": lambda: fk.cluster(np.where(np.arange(X.size).reshape(X.shape) % 11, X, np.nan)),
    "huber": lambda: fk.cluster(X, loss="huber"),
    "poisson": lambda: fk.cluster(sparse.csr_array(np.round(np.exp(X))), loss="poisson"),
    "bernoulli": lambda: fk.cluster(X > 0, loss="bernoulli"),
    "bicluster": lambda: fk.bicluster(X),
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_the_estimate_is_within_a_factor_of_two(job, monkeypatch):
    estimates = []
    monkeypatch.setattr(graphs, "require_memory", lambda n_bytes, *_: estimates.append(n_bytes))
    JOBS[job]()  # compiling takes memory too
    tracemalloc.start()
    JOBS[job]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 2 < max(estimates) < 2 * peak


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:memory:/jobs/7/step", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_the_limit_may_be_that_of_any_enclosing_control_group(membership, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"1:cpu:/other\n{membership}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit.__wrapped__() == 123456
