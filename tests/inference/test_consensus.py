import io
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from small_data import chain, checkerboard, named_blobs

import fusionkit as fk
from fusionkit.inference import confidence, consensus
from fusionkit.inference._consensus import _adjusted_rand_index


def blobs(n, count, seed=0):
    return np.random.default_rng(seed).normal(7 * np.eye(count, 5)[np.arange(n) % count])


def test_the_matrix_and_the_confidence_equal_their_definitions():
    fit = fk.cluster(np.random.default_rng(0).normal(size=(30, 2)), 3)
    found = consensus(fit, 7)
    refits = found._refits
    assert refits.shape == (7, 30) and ((refits < 0).sum(axis=1) == 6).all()
    for i in range(30):
        both = [refits[(refits[:, [i, j]] >= 0).all(axis=1)] for j in range(30)]
        shares = [np.mean(rows[:, i] == rows[:, j]) if len(rows) else np.nan for j, rows in enumerate(both)]
        np.testing.assert_allclose(found.matrix[i], shares)
        indices = []
        for refit in refits[refits[:, i] >= 0]:
            others = set(np.flatnonzero(refit >= 0)) - {i}
            old, new = ({j for j in others if labels[j] == labels[i]} for labels in (fit.labels, refit))
            indices.append(len(old & new) / len(old | new) if old | new else 1)
        assert found.confidence[i] == pytest.approx(np.mean(indices))
    assert found.confidence.min() < 0.9


@pytest.mark.parametrize("counts", [(1, 1), (1, 4), (3, 5), (40, 40)])
def test_the_adjusted_rand_index_is_that_of_scikit_learn(counts):
    first, second = np.random.default_rng(0).integers(counts, size=(50, 2)).T
    assert _adjusted_rand_index(first, second) == pytest.approx(adjusted_rand_score(first, second))


@pytest.mark.slow
def test_the_true_count_is_more_stable_than_structureless_data_and_noise_is_not():
    by_count = consensus(fk.cluster(blobs(120, 4))).by_count
    excess = by_count.stability - by_count.structureless
    assert by_count.index.tolist() == [*range(2, 12)] and by_count.stability.idxmax() == 4 and excess[4] > 0.4
    noise = consensus(fk.cluster(np.random.default_rng(0).normal(size=(120, 5)) * [3, 1, 1, 1, 1])).by_count
    assert abs((noise.stability - noise.structureless).mean()) < 0.15


def test_names_are_kept_and_a_row_left_out_of_the_fit_is_nan():
    frame = named_blobs()
    frame.iloc[2] = np.nan
    with pytest.warns(UserWarning, match="No value"):
        fit = fk.cluster(frame, 2)
    found = consensus(fit, 10)
    assert found.matrix.columns.equals(frame.index) and found.matrix.iloc[2].isna().all()
    assert found.confidence.isna().tolist() == (fit.labels < 0).tolist() and found.confidence.min() == 1
    pd.testing.assert_series_equal(confidence(fit, n_repeats=2), found.confidence)


def test_a_chain_does_not_fall_apart_where_members_are_left_out():
    steps = np.random.default_rng(0).normal(np.repeat([0, 8, 0], 20))
    assert consensus(fk.cluster(steps, 3, graph=chain(60)), 6).confidence.min() == 1


def test_columns_and_loaded_fits_are_resampled_alike():
    fit = fk.bicluster(checkerboard(), (2, 3))
    fit.save(stream := io.BytesIO())
    found, again = (consensus(each, 4, mode=1) for each in (fit, fk.load(io.BytesIO(stream.getvalue()))))
    np.testing.assert_array_equal(found.matrix, again.matrix)
    together = np.equal.outer(fit.column_labels, fit.column_labels)
    assert np.nanmax(np.abs(found.matrix - together)) == 0


@pytest.mark.parametrize(("n", "count"), [(1, 1), (3, 2), (40, 1), (40, 14)])
def test_the_figure_shows_every_member_and_count(n, count):
    found = consensus(fk.cluster(blobs(n, 2), count), 2)
    matrix, curves, _ = found.plot().axes
    assert matrix.images[0].get_array().shape == (n, n)
    np.testing.assert_array_equal(curves.lines[0].get_xydata(), found.by_count.stability.reset_index())
    plt.close("all")


@pytest.mark.slow
def test_memory_grows_with_the_rows_alone():
    fit = fk.cluster(blobs(10_000, 2)[:, :2], 2)
    consensus(fit, 2).plot()
    tracemalloc.start()
    consensus(fit, 4).plot()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    plt.close("all")
    assert peak < 10_000**2 / 2


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="needs a Fit"):
        consensus(blobs(9, 2))
    for options in ({"n_repeats": 1}, {"mode": 1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
            consensus(fk.cluster(blobs(9, 2), 2), **options)


def test_a_cluster_that_is_left_out_makes_no_other_split():
    X = np.vstack([blobs(60, 3), 80 * np.eye(2, 5)])
    fit = fk.cluster(X, 5, min_cluster_size=1)
    assert sorted(np.bincount(fit.labels)) == [1, 1, 20, 20, 20]
    assert consensus(fit, 10).confidence.min() == 1
    assert consensus(fk.cluster(np.repeat(np.eye(6), 5, axis=0), 6), 10).confidence.min() == 1
