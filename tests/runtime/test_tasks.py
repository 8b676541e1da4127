import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fusionkit._utils.tasks import run_tasks, task_seeds


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_results_come_in_order_on_any_backend(backend):
    with joblib.parallel_config(backend=backend):
        assert run_tasks(abs, range(-9, 0), n_jobs=2, progress=False, description="") == [*range(9, 0, -1)]


def test_blas_is_serial_inside_tasks_and_restored_after():
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        inside = run_tasks(blas_threads, range(8), n_jobs=4, progress=False, description="")
        assert set().union(*inside) <= {1}
        assert blas_threads() == before


def test_progress_counts_the_tasks(capsys):
    run_tasks(abs, range(3), n_jobs=None, progress=True, description="Folds")
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("make", [int, np.random.default_rng, np.random.RandomState])
def test_seeds_differ_from_each_other_and_follow_the_state(make):
    def draws(seed):
        return [np.random.default_rng(task_seed).random() for task_seed in task_seeds(make(seed), 3)]

    assert draws(1) == draws(1)
    assert len({*draws(1), *draws(2)}) == 6
