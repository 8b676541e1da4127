"""Many rows cost in proportion. Work is counted and not timed, so the host's load has no say."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._prox import operator


def network(rng, n):
    place, x = rng.uniform(size=(n, 2)), rng.normal(size=(n, 2))
    truth = 1 * (place[:, 0] > 0.6)
    y = (4 * truth - 2) * x[:, 0] + x[:, 1] + 0.3 * rng.normal(size=n)
    return truth, fk.NetworkLasso(2).fit(x, y, locations=place)


def metric(rng, n):
    truth = np.arange(n) % 2
    X = rng.normal(size=(n, 3)) * [1, 12, 12] + np.outer(truth, [8, 0, 0])
    return truth, fk.MetricLearningClustering(2).fit(X)


@pytest.mark.parametrize("case", [network, metric])
@pytest.mark.slow
def test_ten_times_the_rows_take_about_ten_times_the_work(case, monkeypatch):
    work, solve = [], operator.solve_on_cpu

    def counted(problem, *others):
        result = solve(problem, *others)
        work[-1] += problem.dual_size * result.n_iter
        return result

    monkeypatch.setattr(operator, "solve_on_cpu", counted)
    for n in (2000, 20_000):
        work.append(0)
        truth, model = case(np.random.default_rng(0), n)
        assert adjusted_rand_score(truth, model.labels_) > 0.95 and model.converged_
        assert len(model.result_.graph.edges) < 15 * n
    assert 0 < work[1] < 15 * work[0]
