"""The verbs and the regressions read a table alike, whichever library holds it."""

import io
import zipfile
from decimal import Decimal

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import fusionkit as fk
from fusionkit._utils.reading import read_data

pytestmark = pytest.mark.filterwarnings("error")
RANDOM, N, GRADES = np.random.default_rng(0), 90, ["low", "mid", "high"]
FRAME = pd.DataFrame(
    {
        "town": RANDOM.choice(list("abcd"), N),
        "grade": pd.Categorical(GRADES * (N // 3), GRADES, ordered=True),
        "age": RANDOM.integers(18, 80, N),
        "price": RANDOM.uniform(1, 5, N).round(2),
    },
    index=RANDOM.permutation(N) + 100,
)
Y = (3 * (FRAME.town > "b") + FRAME.price + RANDOM.normal(0, 0.3, N)).round(2).to_numpy()
DECIMALS = FRAME.assign(price=[Decimal(str(price)) for price in FRAME.price])
FORMS = {
    "decimals": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow, with an index": pa.Table.from_pandas,
    "pandas on arrow": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda frame: pl.from_pandas(frame).cast({"grade": pl.String}).cast({"grade": pl.Enum(GRADES)}),
}
ENTRIES = {
    "verb": lambda frame: fk.cluster(frame, 2, loss="mixed"),
    "factors": lambda frame: fk.FusedGLM().fit(frame, np.arange(len(frame))),
    "formula": lambda frame: fk.SubgroupRegression.from_formula("price ~ town + age", frame),
}
each_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


@pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
def test_every_form_of_a_table_gives_the_answers_of_pandas(convert):
    table, expected = convert(DECIMALS), fk.FusedGLM().fit(FRAME, Y)
    by_formula = fk.FusedGLM.from_formula("y ~ .", convert(DECIMALS.assign(y=Y))).fit()
    for model in (fk.FusedGLM().fit(table, Y), by_formula):
        np.testing.assert_allclose(model.predict(table), expected.predict(FRAME))
        assert list(model.levels_["grade"].index) == GRADES and len(model.graphs_["grade"].edges) == 2
    np.testing.assert_allclose(ENTRIES["verb"](table).centers, ENTRIES["verb"](FRAME).centers)


@each_entry
@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(",", ";"), "semicolons"),
        (lambda text: f"Survey,,,\n{text}", "title above its header"),
        (lambda text: text.replace("\n", "\n,,years,euros\n", 1), r"skiprows=\[1\]"),
    ],
)
def test_a_misread_file_is_named(entry, edit, message):
    with pytest.raises(ValueError, match=message):
        entry(pd.read_csv(io.StringIO(edit(FRAME.to_csv(index=False)))))


@each_entry
@pytest.mark.parametrize("kind", [str, object])
def test_a_stray_mark_among_numbers_is_named(entry, kind):
    marked = FRAME.assign(age=FRAME.age.astype(kind).mask(np.arange(N) == 7, "?"))
    with pytest.raises((ValueError, UserWarning), match=r"row 7 .*'age'\) holds the text '\?'"):
        entry(marked)


def test_factors_that_are_meant_are_not_taken_for_faults():
    level = np.arange(N) % 30
    frame = pd.DataFrame({"zip": [f"{code:05}" for code in level], "dose": pd.Categorical(level % 20 / 2)})
    assert list(fk.FusedGLM(gamma=np.inf).fit(frame, Y).levels_) == ["zip", "dose"]
    regions = pd.DataFrame({"region_id": [f"r{row}" for row in range(N)], "price": FRAME.price.to_numpy()})
    assert len(fk.FusedGLM(gamma=np.inf, graphs={"region_id": "chain"}).fit(regions, Y).labels_) == N


def test_nan_in_a_list_of_text_is_missing():
    with pytest.raises(ValueError, match=r"missing values in 2 row.*'town'"):
        fk.FusedGLM.from_formula("y ~ town", {"y": list(Y), "town": [np.nan, None, *FRAME.town[2:]]})


def test_a_message_numbers_the_columns_of_a_mixed_table_as_the_caller_does():
    with pytest.warns(UserWarning, match=r"column 4 \('empty'\)"):
        fk.cluster(FRAME.assign(empty=np.nan), 2, loss="mixed")


def test_a_dask_array_keeps_its_mask_and_may_have_sparse_chunks():
    values = np.arange(12.0).reshape(6, 2)
    lazy = da.from_array(values, chunks=(2, 2))
    np.testing.assert_array_equal(
        read_data(da.ma.masked_equal(lazy, 3)).values, np.where(values == 3, np.nan, values)
    )
    np.testing.assert_array_equal(
        read_data(anndata.AnnData(lazy.map_blocks(sparse.csr_matrix))).values, values
    )


def test_an_index_of_arrow_decimals_is_saved_and_loaded():
    index = pd.Index(pd.array([1, 2, 3, 4], dtype=pd.ArrowDtype(pa.decimal128(5, 1))))
    fk.cluster(pd.DataFrame({"v": [0, 1, 10, 11.0]}, index), 2).save(file := io.BytesIO())
    assert list(fk.load(io.BytesIO(file.getvalue())).labels.index) == list(index)


def test_a_saved_array_that_declares_more_than_it_holds_is_damaged():
    good, bad, header = io.BytesIO(), io.BytesIO(), io.BytesIO()
    fk.cluster([0, 1, 10, 11], 2).save(good)
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)})
    with zipfile.ZipFile(good) as source, zipfile.ZipFile(bad, "w") as target:
        for name in source.namelist():
            target.writestr(name, header.getvalue() if name == "data/values.npy" else source.read(name))
    with pytest.raises(ValueError, match=r"damaged.*declares the shape"):
        fk.load(io.BytesIO(bad.getvalue()))
