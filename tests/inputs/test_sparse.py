"""A large sparse matrix stays sparse, and gets the fit of its dense copy. "Large" is made small here."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from marks import slow_but
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._graphs.space import distinct_rows
from fusionkit._spec import views
from fusionkit._utils import sparse_table
from fusionkit._utils.sparse_table import SparseTable


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    for module in (sparse_table, views):
        monkeypatch.setattr(module, "LARGE_CELLS", 10_000)


def counts(n=300, width=120, levels=0.0, rate=1.0):
    """Poisson counts in 3 groups of rows and 3 of columns, and both sets of labels."""
    rng, rows, columns = np.random.default_rng(0), np.arange(n) % 3, np.arange(width) % 3
    rates = rate * (0.1 + np.eye(3))[rows][:, columns] * np.exp(levels * rng.normal(size=width))
    return rng.poisson(rates), rows, columns


def with_empty_slices(X):
    X[::50], X[:, ::40] = 0, 0
    return X


def assert_same_fit(found, expected):
    assert all(map(np.array_equal, found.mode_labels, expected.mode_labels))
    assert found.converged and found.gap <= 1e-6 * found.objective
    assert (found.gamma, found.objective) == pytest.approx((expected.gamma, expected.objective), rel=1e-5)
    np.testing.assert_allclose(found.centers, expected.centers, atol=1e-10)


CASES = {
    "default": (fk.bicluster, counts()[0], {}),
    "rows alone": (fk.cluster, counts()[0], {}),
    "more columns than rows": (fk.bicluster, counts(120, 300)[0], {}),
    "columns of their own levels": (fk.bicluster, with_empty_slices(counts(levels=1, rate=3)[0]), {}),
    "effects": (fk.bicluster, with_empty_slices(counts()[0]), {"effects": "columns", "n_clusters": 3}),
    "standardised": (fk.cluster, with_empty_slices(counts()[0]), {"standardize": True}),
    "signs": (fk.bicluster, counts()[0] * (-1) ** np.arange(120), {"flip": True}),
    "one cluster of rows": (fk.bicluster, counts()[0], {"n_clusters": (1, 3), "effects": "columns"}),
    "noise": (fk.bicluster, np.random.default_rng(0).poisson(0.2, (300, 120)), {}),
    "binary": (fk.bicluster, counts()[0] > 0, {"min_cluster_size": 20}),
    "a wild cell": (fk.cluster, counts()[0] + 1e9 * np.eye(300, 120, 119), {}),
    "few distinct rows": (fk.bicluster, np.kron(np.eye(3), np.ones((100, 40))), {}),
    "bic": (fk.cluster, counts()[0], {"select": "bic"}),
    "holdout": (fk.cluster, counts()[0], {"select": fk.selection.Holdout(max_clusters=4)}),
    "columns alone": (fk.cocluster, counts()[0], {"modes": (1,)}),
}


@pytest.mark.parametrize("case", slow_but(CASES, "default", "rows alone"))
def test_a_sparse_matrix_gets_the_fit_of_its_dense_copy(case):
    verb, X, options = CASES[case]
    found, expected = verb(sparse.coo_matrix(X), **options), verb(X, **options)
    assert isinstance(found._spec.values, SparseTable) and type(found) is fk.Fit
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.fitted, expected.fitted, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "options"), [(fk.bicluster, {}), (fk.bicluster, {"effects": "columns"}), (fk.cluster, {})]
)
def test_planted_groups_are_found_without_a_dense_copy(verb, options, monkeypatch):
    def watched(table, *arguments, **keywords):
        sizes.append(table.size)
        return dense(table)

    (X, *truth), sizes, dense = counts(3000, 150), [], SparseTable.__array__
    monkeypatch.setattr(SparseTable, "__array__", watched)
    monkeypatch.setattr("fusionkit._path.holding.BLOCK_ENTRIES", 10_000)
    fit = verb(sparse.csr_array(X), **options)
    assert "3 clusters of rows" in fit.summary() and max(sizes) <= X.size / 5
    assert all(adjusted_rand_score(truth[mode], fit.mode_labels[mode]) > 0.99 for mode in fit.modes)


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "options"), [(fk.bicluster, {"effects": "columns"}), (fk.cluster, {})])
def test_all_that_a_fit_offers_is_as_for_the_dense_copy(verb, options, tmp_path):
    X = counts()[0]
    found, expected = verb(sparse.csr_array(X), **options), verb(X, **options)
    found.save(tmp_path / "fit.npz")
    for fit in (found, pickle.loads(pickle.dumps(found)), fk.load(tmp_path / "fit.npz")):
        assert_same_fit(fit, expected)
        assert type(fit.data) is np.ndarray and np.array_equal(fit.data, X) and not fit.data.flags.writeable
        np.testing.assert_allclose(fit.centroids, expected.centroids, atol=1e-5)
        np.testing.assert_allclose(fit.predict_proba(X[:9] + 1), expected.predict_proba(X[:9] + 1), atol=1e-5)
        pd.testing.assert_frame_equal(fit.markers(), expected.markers())
    assert found.duals[0].shape == expected.duals[0].shape and found.path.n_clusters[-1].max() == 1
    assert found.plot() and fk.plot.dendrogram(found) and fk.plot.heatmap(found)
    assert fk.inference.consensus(found, n_repeats=3).matrix.shape == (300, 300)
    assert len(fk.inference.associate(found, pd.DataFrame({"group": np.arange(300) % 3})))
    if verb is fk.bicluster:
        pd.testing.assert_frame_equal(found.biclusters(), expected.biclusters())
        np.testing.assert_allclose(found.module_scores(), expected.module_scores(), atol=1e-10)


def test_an_anndata_stays_sparse_and_keeps_its_names_and_a_private_copy():
    X = counts()[0]
    cells = anndata.AnnData(sparse.csc_matrix(X, dtype=float))
    fit = fk.bicluster(cells, 3)
    cells.X.data[:] = 7
    assert isinstance(fit._spec.values, SparseTable) and fit.labels.index.equals(cells.obs_names)
    assert np.array_equal(fit.data, X) and fit.data.columns.equals(cells.var_names)


@pytest.mark.parametrize(("value", "message"), [(np.inf, "inf at row 0, column 119"), (1e200, "overflow")])
def test_a_bad_cell_is_named(value, message):
    with pytest.raises(ValueError, match=message):
        fk.bicluster(sparse.csr_array(np.where(np.eye(300, 120, 119), value, counts()[0])))


@pytest.mark.parametrize("dtype", [bool, np.int64, np.float32])
def test_repeated_entries_add_up_as_in_the_dense_copy(dtype):
    once = sparse.csr_array(counts()[0].astype(dtype))
    twice = sparse.csr_array((once.data.repeat(2), once.indices.repeat(2), 2 * once.indptr), once.shape)
    assert np.array_equal(fk.cluster(twice, 3).data, twice.toarray()) and twice.nnz == 2 * once.nnz


def test_a_matrix_whose_components_would_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"principal components.*GB of memory"):
        fk.bicluster(sparse.coo_array((10**7, 10**7)))


def test_a_table_acts_as_its_dense_copy():
    X, rng = with_empty_slices(counts()[0]) * 1.0, np.random.default_rng(0)
    across, down, picks = rng.normal(size=120), rng.normal(size=(300, 1)), rng.integers(120, size=50)

    def steps(table):
        table = ((table - across) * down / 3).round(2).T[picks][..., 5:200:3]
        table -= 1
        return np.clip(table, -1.5, 0)

    table = SparseTable(sparse.csc_array(X))
    assert isinstance(steps(table), SparseTable) and np.array_equal(steps(table), steps(X))
    np.testing.assert_allclose((table - across) @ X.T, (X - across) @ X.T)
    assert np.array_equal(1 / (table + 1), 1 / (X + 1)) and table.sum() == X.sum() and table[3, 3] == X[3, 3]
    assert all(map(np.array_equal, distinct_rows(table - across), distinct_rows(X - across)))
