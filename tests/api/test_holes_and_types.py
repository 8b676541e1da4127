"""Missing cells, containers and names."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from marks import slow_but
from scipy import sparse
from small_data import GROUPS, canonical, checkerboard, named_blobs, two_blobs

import fusionkit as fk

pytestmark = pytest.mark.filterwarnings("error")
ENTRIES = {
    "cluster": fk.cluster,
    "bicluster": fk.bicluster,
    "cocluster": fk.cocluster,
    "path": fk.cluster_path,
    "estimator": lambda X: fk.ConvexClustering().fit(X),
    "build_graph": fk.build_graph,
}
every_entry = pytest.mark.parametrize("enter", ENTRIES.values(), ids=ENTRIES)
HOLES = np.random.default_rng(0).permutation(90).reshape(30, 3) < 6


@pytest.mark.parametrize("verb", slow_but([fk.cluster, fk.bicluster], fk.cluster))
def test_every_spelling_of_a_hole_gives_the_same_fit(verb):
    X = two_blobs()
    expected = verb(np.where(HOLES, np.nan, X))
    assert canonical(expected.labels) == GROUPS.tolist() and np.isfinite(expected.fitted).all()
    for holed in (
        np.where(HOLES, None, X).tolist(),
        pd.DataFrame(X).astype("Float64").mask(HOLES, pd.NA),
        np.ma.masked_array(np.where(HOLES, np.inf, X), HOLES),
        pl.DataFrame(np.where(HOLES, np.nan, X)).fill_nan(None),
    ):
        np.testing.assert_array_equal(verb(holed).centroids, expected.centroids)


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
@pytest.mark.parametrize(
    "options", slow_but([{}, {"standardize": True}, {"loss": "huber"}], {"standardize": True}), ids=str
)
@pytest.mark.parametrize(("mode", "named"), [(0, r"row 4 \('r4'\)"), (1, r"column 4 \('c4'\)")])
def test_an_empty_slice_is_named_and_left_out(verb, options, mode, named):
    X = checkerboard()
    frame = pd.DataFrame(np.insert(X, 4, np.nan, axis=mode)).rename(index="r{}".format, columns="c{}".format)
    with pytest.warns(UserWarning, match=named):
        fit = verb(frame, **options)
    without = verb(X, **options)
    np.testing.assert_array_equal(fit.fitted, np.insert(without.fitted, 4, np.nan, axis=mode))
    if mode in fit.modes:
        np.testing.assert_array_equal(fit.mode_labels[mode], np.insert(without.mode_labels[mode], 4, -1))


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
def test_rows_with_no_observed_column_in_common(verb):
    X = two_blobs()
    X[0, 1:] = X[29, :1] = np.nan
    assert canonical(verb(X).labels) == GROUPS.tolist()
    assert np.isfinite(verb([[1.0, np.nan], [np.nan, 2.0]]).fitted).all()


@every_entry
def test_an_infinite_cell_is_named(enter):
    frame = named_blobs()
    frame.loc["s7", "b"] = -np.inf
    with pytest.raises(ValueError, match=r"row 7 \('s7'\), column 1 \('b'\).*NaN"):
        enter(frame)


def read_only(X):
    X.flags.writeable = False
    return X


CONTAINERS = {
    "int": lambda X: np.round(100 * X).astype(np.int16),
    "unsigned": lambda X: np.round(10 * X + 50).astype(np.uint8),
    "bool": lambda X: X > 4,
    "float32": lambda X: X.astype(np.float32),
    "big-endian": lambda X: X.astype(">f8"),
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::-2],
    "csr": sparse.csr_array,
    "coo matrix": sparse.coo_matrix,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_groups_and_is_not_modified(convert):
    X = convert(two_blobs())
    before = copy.deepcopy(X)
    assert canonical(fk.cluster(X, standardize=True).labels) == GROUPS.tolist()
    assert canonical(fk.ConvexClustering().fit_predict(X)) == GROUPS.tolist()
    np.testing.assert_array_equal(
        *(table.toarray() if sparse.issparse(table) else table for table in (X, before))
    )


@every_entry
@pytest.mark.parametrize(
    ("column", "cause"),
    [("setosa", "get_dummies"), (pd.Timestamp("2020-01-01"), "date"), ("1,5", "decimal comma")],
)
def test_a_column_that_is_not_numeric_is_named_with_the_cause(enter, column, cause):
    with pytest.raises(ValueError, match=rf"column 3 \('odd'\).*{cause}"):
        enter(named_blobs().assign(odd=column))


@pytest.mark.parametrize("verb", [fk.cluster, fk.bicluster])
@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (["x"] * 30, ["a", "a", "b"]),
        (pd.date_range("2020", periods=30), [1.5, None, ("t", 1)]),
        (pd.MultiIndex.from_product([range(10), list("abc")]), pd.MultiIndex.from_product([["m"], range(3)])),
    ],
)
def test_repeated_and_odd_names_are_kept(verb, index, columns):
    frame = pd.DataFrame(two_blobs(), index, columns)
    fit = verb(frame)
    pd.testing.assert_index_equal(fit.labels.index, frame.index)
    pd.testing.assert_index_equal(fit.fitted.columns, frame.columns)
    assert fit.predict(frame).tolist() == canonical(fit.labels) == GROUPS.tolist()
    assert "<table>" in fit._repr_html_()
