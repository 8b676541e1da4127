"""Each container gives pandas' labels, and keeps its names in results and in files."""

import io
import sys

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse
from small_data import checkerboard, named_blobs

import fusionkit as fk
from fusionkit._utils.reading import read_data

pytestmark = pytest.mark.filterwarnings("error")
FRAME = named_blobs()


def annotated(frame, convert=np.asarray):
    return anndata.AnnData(convert(frame.to_numpy()), frame[[]], frame.T[[]])


CONTAINERS = {
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "xarray": lambda frame: xr.DataArray(frame, dims=["sample", "gene"]),
    "anndata": annotated,
    "sparse anndata": lambda frame: annotated(frame, sparse.csr_matrix),
    "anndata view": lambda frame: annotated(frame.assign(more=1.0), sparse.csc_matrix)[:, :-1],
}


def reloaded(result):
    result.save(file := io.BytesIO())
    return fk.load(io.BytesIO(file.getvalue()))


@pytest.fixture(scope="module")
def expected():
    return fk.cluster(FRAME, 2)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_labels_names_and_predictions_equal_those_of_pandas(kind, expected):
    convert = CONTAINERS[kind]
    fit = fk.cluster(convert(FRAME), 2)
    for result in (fit, reloaded(fit)):
        np.testing.assert_array_equal(result.labels, expected.labels)
        assert result.names == (None if kind == "polars" else tuple(FRAME.index), ("a", "b", "c"))
        assert kind == "polars" or result.summary() == expected.summary()
        pd.testing.assert_frame_equal(result.markers(), expected.markers())


@pytest.mark.parametrize("kind", CONTAINERS)
def test_predict_matches_columns_by_name(kind):
    frame, convert = FRAME * [1, -1, 0.1], CONTAINERS[kind]
    fit = fk.cluster(convert(frame), 2)
    np.testing.assert_array_equal(fit.predict(convert(frame[["b", "a", "c"]])), fit.labels)
    np.testing.assert_array_equal(fit.predict(frame[["b", "c", "a"]].assign(note="text")), fit.labels)
    with pytest.raises(ValueError, match=r"lacks the fitted column 2 \('c'\)"):
        fit.predict(convert(frame[["b", "a"]]))
    model = fk.ConvexClustering(2).fit(convert(frame))
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="same order"):
        model.predict(convert(frame[["b", "a", "c"]]))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix])
def test_an_anndata_gives_frames_even_from_its_file(convert, expected, tmp_path):
    annotated(FRAME, convert).write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    pd.testing.assert_frame_equal(fk.cluster(backed, 2).fitted, expected.fitted)
    backed.file.close()


def test_every_mode_of_a_tensor_keeps_its_names(monkeypatch):
    cells = pd.MultiIndex.from_product([["x", "y"], range(4)], names=["plate", "well"])
    values = checkerboard()[::2, ::2].reshape(8, 2, 4)
    tensor = xr.DataArray(
        values, {"day": pd.date_range("2020", periods=2), "gene": list("pqrs")}, ["cell", "day", "gene"]
    )
    tensor = tensor.assign_coords(xr.Coordinates.from_pandas_multiindex(cells, "cell"))
    fit, plain = (fk.cocluster(data, 2, modes=(0, 2)) for data in (tensor, values))
    for result in (fit, reloaded(fit)):
        xr.testing.assert_identical(result.data, tensor)
        xr.testing.assert_identical(result.fitted, tensor.copy(data=plain.fitted))
        assert result.centers.dims == ("cell cluster", "day", "gene cluster")
        assert result.mode_labels[2].to_dict() == dict(zip("pqrs", plain.mode_labels[2], strict=True))
        assert result.markers(1).feature[0][1] in "pqrs" and "p, q" in result.summary().replace(
            "q, p", "p, q"
        )
        assert result.predict(tensor.transpose().isel(gene=[3, 1, 0, 2], day=[1, 0])).equals(result.labels)
    monkeypatch.setitem(sys.modules, "xarray", None)
    np.testing.assert_array_equal(reloaded(fit).centers, plain.centers, strict=True)


def test_an_xarray_array_without_coordinates_is_matched_by_position(expected):
    bare = xr.DataArray(FRAME.to_numpy())
    np.testing.assert_array_equal(expected.predict(bare), expected.labels)
    np.testing.assert_array_equal(fk.cluster(bare, 2).predict(FRAME), expected.labels)


def test_an_xarray_vector_comes_back_as_one():
    vector = xr.DataArray([0.0, 1, 10, 11], {"site": list("abcd")})
    fit = reloaded(fk.cluster(vector, 2))
    xr.testing.assert_identical(fit.fitted, vector.copy(data=[0.5, 0.5, 10.5, 10.5]))
    assert fit.centers.values.tolist() == [0.5, 10.5] and fit.predict(vector).equals(fit.labels)


def test_arrow_columns_of_every_numeric_type_are_read():
    columns = [
        pa.array([1, None], kind) for kind in (pa.int8(), pa.uint64(), pa.float32(), pa.decimal128(5, 2))
    ]
    columns += [pa.array([True, None]), pa.chunked_array([[1.0], [np.nan]])]
    data = read_data(pa.table(columns, names=["same"] * 6))
    np.testing.assert_array_equal(data.values, [[1] * 6, [np.nan] * 6])
    assert data.names[1] == ("same",) * 6


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (xr.Dataset({"a": ("x", [1.0])}), "to_dataarray"),
        (xr.DataArray([[1, np.inf]], {"x": ["r"], "y": ["a", "b"]}), r"row 0 \('r'\), column 1 \('b'\)"),
        (anndata.AnnData(obs=FRAME[[]]), "no X"),
    ],
)
def test_what_cannot_be_read_is_named(X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fk.cluster(X)


def test_weights_in_an_xarray_array_are_matched_by_name_if_they_have_names():
    X, weights = xr.DataArray(FRAME, dims=["sample", "gene"]), np.arange(1.0, 31)
    for given in (xr.DataArray(weights, {"sample": FRAME.index})[::-1], xr.DataArray(weights)):
        centers = fk.cluster(X, gamma=np.inf, sample_weight=given).centers
        np.testing.assert_allclose(centers[0], np.average(FRAME, axis=0, weights=weights))
