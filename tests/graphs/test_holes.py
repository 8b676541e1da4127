"""Rows with holes are placed by what was observed, and the filled values make no clusters of their own."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs import holes
from fusionkit._graphs.holes import completed


def hidden(X, share, seed=0):
    return np.where(np.random.default_rng([seed, 1]).random(X.shape) < share, np.nan, X)


def factor_data(n, p, rank):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(rank, p))
    X = rng.normal(size=(n, rank)) @ loadings + 0.3 * rng.normal(size=(n, p))
    return X, loadings.T @ loadings + 0.09 * np.eye(p)


@pytest.mark.parametrize("shape", [(300, 10), (4500, 8)])
def test_holes_in_normal_data_are_drawn_from_the_conditional_normal(shape):
    X, covariance = factor_data(*shape, rank=2)
    holed, errors = hidden(X, 0.3), []
    for row, filled in zip(holed, completed(holed), strict=True):
        seen = ~np.isnan(row)
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        variances = np.diag(covariance - slopes @ covariance[seen])
        errors.extend((filled - slopes @ row[seen])[~seen] / np.sqrt(variances[~seen]))
        np.testing.assert_array_equal(filled[seen], row[seen])
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_rows_with_few_cells_fall_in_their_groups_and_not_between_them(seed):
    rng, groups = np.random.default_rng(seed), np.arange(400) % 3
    means = 10 * np.linalg.qr(rng.normal(size=(3, 3)))[0]
    holed = hidden(means[groups] + rng.normal(size=(400, 3)), 0.25, seed)
    kept = ~np.isnan(holed).all(axis=1)
    nearest_mean = np.nansum((holed[kept, None] - means) ** 2, axis=2).argmin(axis=1)
    best = adjusted_rand_score(groups[kept], nearest_mean)
    assert adjusted_rand_score(groups[kept], fk.cluster(holed[kept]).labels) > best - 0.1


@pytest.mark.parametrize("decimals", [0, 9])
@pytest.mark.parametrize("shape", [(80, 4), (30, 70)])
def test_order_repeats_sign_shift_and_scale_have_no_say(shape, decimals):
    holed, rng = hidden(factor_data(*shape, rank=2)[0].round(decimals), 0.3), np.random.default_rng(1)
    moved = np.ix_(rng.permutation(np.arange(shape[0] + 9) % shape[0]), rng.permutation(shape[1]))
    shift = rng.normal(0, 50, shape[1])
    found = completed(-1e-30 * (holed[moved] + shift)) / -1e-30 - shift
    np.testing.assert_allclose(found, completed(holed)[moved], atol=1e-6)


def test_a_wild_cell_does_not_move_the_other_rows():
    X = factor_data(150, 5, rank=1)[0]
    holed = hidden(X, 0.2)
    holed[0, 0] = 1e9
    assert np.abs(completed(holed)[1:]).max() < 2 * np.abs(X).max()


def test_constant_and_empty_columns_stay_constant():
    holed = hidden(np.c_[factor_data(40, 3, rank=1)[0], np.full((40, 2), [7, np.nan])], 0.2)
    np.testing.assert_array_equal(completed(holed)[:, 3:], np.full((40, 2), [7, 0]))


@pytest.mark.parametrize("share", [0.5, 0.8])
@pytest.mark.parametrize(("width", "common"), [(2, 0), (3, 1), (20, 1), (100, 0)])
def test_one_cloud_stays_one_cluster(width, common, share):
    rng = np.random.default_rng(0)
    holed = hidden(rng.normal(size=(200, width)) + common * rng.normal(size=(200, 1)), share)
    assert fk.cluster(holed[~np.isnan(holed).all(axis=1)]).n_clusters == 1


def test_a_checkerboard_is_found_from_a_tenth_of_its_cells():
    rng, rows, columns = np.random.default_rng(0), np.arange(240) % 3, np.arange(300) % 3
    X = 2 * np.eye(3)[np.ix_(rows, columns)] + rng.normal(size=(240, 300))
    fit = fk.bicluster(hidden(X, 0.9))
    assert adjusted_rand_score(rows, fit.row_labels) > 0.9
    assert adjusted_rand_score(columns, fit.column_labels) > 0.9


def test_a_mixed_row_without_its_number_is_placed_by_its_category():
    rng, groups = np.random.default_rng(0), np.arange(300) % 3
    kinds = np.where(rng.random(300) < 0.8, groups, rng.integers(3, size=300))
    table = pd.DataFrame({"size": rng.normal(12 * groups), "kind": np.array(list("abc"))[kinds]})
    table.loc[:29, "size"] = np.nan
    fit = fk.cluster(table, 3, loss="mixed")
    assert adjusted_rand_score(np.r_[kinds[:30], groups[30:]], fit.labels) == 1
    np.testing.assert_array_equal(fit.predict(table), fit.labels)


def test_the_holes_of_each_mode_are_filled_once_also_in_a_large_table(monkeypatch):
    monkeypatch.setattr("fusionkit._spec.views.LARGE_CELLS", 10)
    with mock.patch.object(holes, "_factor_model", wraps=holes._factor_model) as factor_model:
        fk.bicluster(hidden(factor_data(70, 60, rank=2)[0], 0.2))
    assert factor_model.call_count == 2
