import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import fusionkit as fk


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
@pytest.mark.parametrize("kind", ["knn", "mst", "complete"])
def test_estimated_metrics_count_repeated_rows_as_scipy_does(metric, kind):
    X = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 5, 0], [0, 1, 0], [0, 30, 200]]
    X = np.vstack([X, np.repeat(X[:2], 30, axis=0)])
    ours = fk.build_graph(X, kind=kind, metric=metric, weights="inverse")
    scipys = fk.build_graph(squareform(pdist(X, metric)), kind=kind, metric="precomputed", weights="inverse")
    np.testing.assert_allclose(ours.adjacency().toarray(), scipys.adjacency().toarray())
