"""What all the clustering estimators have in common."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from marks import slow_but
from sklearn.base import BaseEstimator, clone
from small_data import chain

import fusionkit as fk
from fusionkit._fitting.problem import Problem
from fusionkit._models.estimator import FusionModel
from fusionkit._spec.information import bic
from fusionkit._utils.containers import unpack
from fusionkit.selection._choice import choose
from fusionkit.selection._selector import chosen_cut, simplest_near_best

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(40, 8)), RANDOM.normal(size=(40, 2))
LINKS = np.triu(RANDOM.uniform(size=(20, 20)) < 0.4, 1)
#: Data without structure, in which many merges come close together.
DATA = {
    fk.ConvexClustering: (X,),
    fk.ConvexBiclustering: (X,),
    fk.TensorCoclustering: (X.reshape(10, 8, 4),),
    fk.ClusteredPCA: (X,),
    fk.ClusteredLLE: (X,),
    fk.ClusteredCCA: (X, Y),
    fk.BiconvexClustering: (X,),
    fk.MetricLearningClustering: (X,),
    fk.ClusteredGraphicalModel: (X,),
    fk.CoManifold: (X,),
    fk.NetworkClustering: (1.0 * (LINKS + LINKS.T),),
    fk.SparseMarkovModel: (RANDOM.integers(8, size=2000),),
    fk.SubgroupRegression: (X[:, :2], Y[:, 0]),
    fk.NetworkLasso: (X[:, :2], Y[:, 0]),
    fk.ClusteredLasso: (X, Y[:, 0]),
    fk.SupervisedClustering: (X, Y[:, 0]),
    fk.FusedGLM: (pd.DataFrame({"level": list("abcdefgh") * 5}), Y[:, 0]),
}


@pytest.mark.parametrize("count", slow_but([2, 3, 4], 3))
@pytest.mark.parametrize("kind", DATA)
@pytest.mark.filterwarnings("error")
def test_an_asked_count_is_met(kind, count):
    model = kind(n_clusters=count).fit(*DATA[kind])
    assert len(np.unique(model.labels_)) == count and model.converged_
    assert model.summary() and clone(model).get_params() == model.get_params()


@pytest.mark.parametrize("kind", DATA)
def test_the_common_options_and_methods_work(kind):
    usual, other = (
        kind(gamma=0.3, progress=False, solver=solver).fit(*DATA[kind]) for solver in ("auto", "admm")
    )
    assert other.result_._spec.problem.settings.solver == "admm"
    assert other.objective_ == pytest.approx(usual.objective_, rel=1e-3)
    assert usual.plot() is not None
    plt.close("all")


def test_every_estimator_is_listed():
    kinds = [getattr(fk, name) for name in fk.__all__]
    assert {kind for kind in kinds if isinstance(kind, type) and issubclass(kind, FusionModel)} == set(DATA)


class Squares:
    def value(self, U):
        return np.sum((U - Y) ** 2) / 2

    def gradient(self, U):
        return U - Y


FITS = {kind.__name__: lambda kind=kind: kind().fit(*DATA[kind]) for kind in DATA} | {
    "cluster": lambda: fk.cluster(X),
    "bicluster": lambda: fk.bicluster(X),
    "cocluster": lambda: fk.cocluster(X.reshape(10, 8, 4)),
    "fuse": lambda: fk.fuse(Squares(), Y),
    "cox": lambda: fk.FusedGLM(loss="cox").fit(
        DATA[fk.FusedGLM][0], np.column_stack([np.exp(X[:, 0]), X[:, 1] < 1])
    ),
    "quantile": lambda: fk.FusedGLM(loss="absolute").fit(*DATA[fk.FusedGLM]),
}


def assert_calls(fit, *functions):
    called = set()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code))
    try:
        fit()
    finally:
        sys.setprofile(None)
    assert not [function.__name__ for function in functions if function.__code__ not in called]


def test_no_estimator_that_fuses_is_left_out():
    public = (getattr(fk, name) for name in fk.__all__)
    estimators = {kind for kind in public if isinstance(kind, type) and issubclass(kind, BaseEstimator)}
    assert {
        kind for kind in estimators if "gamma" in kind().get_params() and hasattr(kind, "linkage")
    } == set(DATA)


@pytest.mark.parametrize("name", slow_but(FITS, "cluster", "FusedGLM"))
def test_every_fit_passes_through_the_one_reader_search_and_solve(name):
    assert_calls(FITS[name], unpack, choose, chosen_cut, Problem.solve)


@pytest.mark.parametrize("graph", [None, chain(len(X))], ids=["line", "graph"])
def test_a_trend_has_no_tree_and_shares_the_rule_that_picks_a_candidate(graph):
    assert_calls(
        lambda: fk.trend_filter(X[:, 0], graph=graph), unpack, bic, simplest_near_best, Problem.solve
    )


@pytest.mark.parametrize(("select", "functions"), [("bic", [bic]), ("cv", [])])
def test_the_regressions_have_the_criteria_of_the_verbs(select, functions):
    assert_calls(lambda: fk.FusedGLM(select=select).fit(*DATA[fk.FusedGLM]), simplest_near_best, *functions)
