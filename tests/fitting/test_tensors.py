"""Co-clustering of tensors, and the denoising behind their graphs."""

import numpy as np
import pytest
from marks import each_seed
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs.holes import completed
from fusionkit._graphs.tucker import denoised_slices


def checkerboard(shape, counts, noise, seed=0):
    rng = np.random.default_rng(seed)
    labels = [rng.permutation(n) % k for n, k in zip(shape, counts, strict=True)]
    mean = rng.normal(size=counts)[np.ix_(*labels)]
    return mean + noise * rng.normal(size=shape), mean, labels


def denoised(tensor):
    for mode in range(tensor.ndim):
        slices = np.moveaxis(tensor, mode, 0)
        yield mode, denoised_slices(completed(slices.reshape(len(slices), -1)).reshape(slices.shape))


def slice_distances(tensor, mode):
    return pdist(np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1))


@pytest.mark.parametrize("missing", [0.0, 0.3])
@each_seed(3)
def test_denoised_distances_are_nearer_the_truth(missing, seed):
    T, mean, _ = checkerboard((30, 24, 20), (3, 3, 2), 1.5, seed)
    holes = np.random.default_rng([seed, 1]).random(T.shape) < missing
    for mode, points in denoised(np.where(holes, np.nan, T)):
        truth = slice_distances(mean, mode)
        assert np.abs(pdist(points) - truth).mean() < 0.3 * np.abs(slice_distances(T, mode) - truth).mean()


def test_denoising_keeps_a_noiseless_tensor_and_its_copies():
    T, _, _ = checkerboard((12, 9, 8), (3, 3, 2), 0.0)
    for mode, points in denoised(T + 1e6):
        truth = slice_distances(T, mode)
        np.testing.assert_allclose(pdist(points), truth, rtol=1e-6, atol=1e-12)
    assert fk.cocluster(T + 1e6, gamma=1e-9).n_clusters == (3, 3, 2)


@pytest.mark.parametrize("shape", [(1, 4, 3), (6, 1, 1), (2, 2, 2), (30, 2, 2), (3, 2, 2, 2, 2)])
def test_thin_and_constant_tensors_fit(shape):
    for T in (np.random.default_rng(0).normal(size=shape), np.ones(shape)):
        np.testing.assert_allclose(fk.cocluster(T, gamma=1e9).centroids, T.mean(), atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "counts"), [((20, 18, 16), (2, 3, 2)), ((10, 8, 8, 8), (2, 2, 2, 2))], ids=["3-way", "4-way"]
)
@each_seed(4)
def test_every_mode_is_recovered_with_no_options(shape, counts, seed):
    T, _, labels = checkerboard(shape, counts, 1.0, seed)
    for truth, found in zip(labels, fk.cocluster(T).mode_labels, strict=True):
        assert adjusted_rand_score(truth, found) == 1


def test_modes_leaves_the_others_alone():
    T, _, labels = checkerboard((12, 5, 10), (2, 5, 2), 0.3)
    fit = fk.cocluster(T, modes=(0, 2), n_clusters=(2, 2))
    assert fit.centers.shape == (2, 5, 2)
    assert [adjusted_rand_score(labels[mode], fit.mode_labels[mode]) for mode in (0, 2)] == [1, 1]


def test_two_modes_are_biclustering():
    X, _, _ = checkerboard((12, 10), (2, 2), 0.3)
    np.testing.assert_array_equal(
        fk.cocluster(X, gamma=20.0).centroids, fk.bicluster(X, gamma=20.0).centroids
    )


def test_path_ends_at_the_grand_mean():
    T, _, _ = checkerboard((8, 6, 6), (2, 2, 2), 0.3)
    path = fk.cocluster_path(T)
    np.testing.assert_allclose(path.at(gamma=path.gammas[-1]).centroids, T.mean(), atol=1e-6)
