import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from estimator_checks import assert_passes_checks
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from sklearn.decomposition import KernelPCA
from sklearn.metrics.pairwise import rbf_kernel

import fusionkit as fk
from fusionkit.encodings import ClassicalScaling

X = np.random.default_rng(0).normal(size=(24, 3)) + np.repeat(5 * np.eye(3), 8, axis=0)
D = cdist(X, X)


@pytest.mark.parametrize(("kind", "matrix"), [("distance", D), ("kernel", X @ X.T)])
def test_euclidean_input_gives_the_objective_and_labels_of_its_table(kind, matrix):
    scaling, graph = ClassicalScaling(kind), fk.build_graph(X)
    fit = fk.cluster(scaling.fit_transform(matrix), gamma=2.0, graph=graph)
    U, (heads, tails) = cp.Variable(X.shape), graph.edges.T
    fusion = graph.weights @ cp.norm(U[heads] - U[tails], axis=1)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(X - U) / 2 + 2 * fusion)).solve(cp.CLARABEL)
    assert fit.objective == pytest.approx(optimum, rel=1e-6)
    assert fit.labels.tolist() == fk.cluster(X, gamma=2.0, graph=graph).labels.tolist()
    assert (scaling.n_components_, scaling.negative_share_) == (3, 0)


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_new_points_keep_their_distances_in_any_unit(unit):
    scaling = pickle.loads(pickle.dumps(ClassicalScaling().fit(unit * D[:15, :15])))
    placed = scaling.transform(unit * D[:, :15]) / unit
    np.testing.assert_allclose(placed[:15], scaling.embedding_ / unit, atol=1e-9)
    np.testing.assert_allclose(pdist(placed), pdist(X))


def test_a_far_object_leaves_the_others_their_distances_or_is_warned_of():
    far, too_far = (np.vstack([X, [place, 0, 0]]) for place in (1e6, 1e12))
    np.testing.assert_allclose(
        pdist(ClassicalScaling().fit_transform(cdist(far, far))), pdist(far), rtol=1e-2
    )
    with pytest.warns(UserWarning, match="lost to rounding"):
        ClassicalScaling().fit(cdist(too_far, too_far))


def test_a_kernel_gives_kernel_pca():
    K = rbf_kernel(X, gamma=0.1)
    ours = ClassicalScaling("kernel", n_components=4).fit(K[::2, ::2]).transform(K[:, ::2])
    theirs = KernelPCA(4, kernel="precomputed").fit(K[::2, ::2]).transform(K[:, ::2])
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-9)


def test_what_is_not_euclidean_is_measured_and_warned_of():
    ring = [[0, 1, 2, 1], [1, 0, 1, 2], [2, 1, 0, 1], [1, 2, 1, 0]]
    scaling = ClassicalScaling().fit(ring)
    np.testing.assert_allclose(scaling.eigenvalues_, [2, 2, 0, -1])
    assert scaling.negative_share_ == pytest.approx(0.2)
    with pytest.warns(UserWarning, match="far from Euclidean.*Are these distances"):
        ClassicalScaling("kernel").fit(D)


@pytest.mark.parametrize("n", [1, 4])
def test_objects_that_coincide_get_one_column_of_zeros(n):
    scaling = ClassicalScaling().fit(np.zeros((n, n)))
    assert scaling.embedding_.tolist() == [[0]] * n and scaling.transform(np.ones((1, n))).tolist() == [[0]]


def test_copies_of_an_object_get_the_very_same_coordinates():
    rows = np.r_[np.arange(24), [0, 5, 5, 23]]
    embedding = ClassicalScaling().fit_transform(np.sqrt(D)[np.ix_(rows, rows)])
    np.testing.assert_array_equal(embedding, embedding[rows])


def test_a_frame_keeps_its_names():
    names = [f"site {i}" for i in range(24)]
    scaling = ClassicalScaling().set_output(transform="pandas")
    assert fk.cluster(scaling.fit_transform(pd.DataFrame(D, names, names)), 3).labels.index.tolist() == names


@pytest.mark.parametrize(
    ("kind", "matrix", "message"),
    [
        ("distance", X**2, "must be square"),
        ("distance", pdist(X), "squareform"),
        ("distance", np.triu(D), "mirror image"),
        ("kernel", np.triu(D), "not symmetric"),
        ("distance", -D, "Negative values"),
        ("distance", np.exp(-D), "similarities"),
        ("distance", np.where(D > 9, np.nan, D), "missing value"),
        ("distance", sparse.csr_array(D), "must be dense"),
        ("distance", pd.DataFrame(D[:2, :2], ["a", "b"], ["b", "a"]), "in one order"),
        ("kernel", sparse.eye_array(10**6), "GB of memory"),
        ("gram", D, "kind"),
    ],
)
def test_bad_input_is_refused(kind, matrix, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ClassicalScaling(kind).fit(matrix)


@pytest.mark.filterwarnings("ignore:X is far from Euclidean")
def test_scikit_learn_accepts_it():
    assert_passes_checks(ClassicalScaling("kernel"))
