"""What all the clustering estimators have in common."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from marks import slow_but
from sklearn.base import clone

import fusionkit as fk
from fusionkit._models.estimator import FusionModel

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
