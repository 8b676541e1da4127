"""Files as people save them, in the form that pandas hands over."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from anndata import AnnData
from small_data import named_blobs

import fusionkit as fk
from fusionkit._utils.reading import read_table

pytestmark = pytest.mark.filterwarnings("error")
FRAME = named_blobs().round(2).rename_axis("sample")
CSV = FRAME.to_csv()
HEADER, BODY = CSV.split("\n", 1)
ENTRIES = [fk.cluster, fk.bicluster, fk.cocluster_path, fk.build_graph, lambda X: fk.ClusteredPCA().fit(X)]
either_index = pytest.mark.parametrize("index_col", [None, 0])


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def refusal(frame):
    """The message, which must not depend on the loss."""
    messages = set()
    for loss in ("squared", "mixed"):
        with pytest.raises(ValueError) as caught:
            read_table(frame, loss=loss)
        messages.add(str(caught.value))
    (message,) = messages
    return message


@either_index
@pytest.mark.parametrize(
    ("separator", "word"), [(";", "semicolons"), ("\t", "tabs"), ("|", "bars"), (" ", "spaces")]
)
def test_another_separator_is_named(separator, word, index_col):
    assert word in refusal(read(FRAME.to_csv(sep=separator), index_col=index_col))


def test_the_separator_is_named_beside_decimal_commas_and_for_other_readers():
    european = FRAME.to_csv(sep=";", decimal=",")
    assert "sep=';'), and decimal=','" in refusal(read(european))
    assert "spaces" in refusal(read(FRAME.to_csv(sep=" ", decimal=",")))
    assert "commas" in refusal(read(CSV, sep="\t"))
    assert "tabs" in refusal(pl.read_csv(FRAME.to_csv(sep="\t").encode()))
    with pytest.raises(ValueError, match="decimal comma"):
        fk.cluster(read(european, sep=";", index_col=0))


@either_index
@pytest.mark.parametrize(
    ("title", "header"), [("Trial 3,,,\n", 1), ("Trial 3,,,\n,,,\n", 2), ("Trial 3,,,\nMay,,,\n", 2)]
)
def test_a_title_is_named_with_the_option_that_skips_it(title, header, index_col):
    message = refusal(read(title + CSV, index_col=index_col))
    assert "title" in message and f"row {header - 1}" in message and f"header={header})" in message
    pd.testing.assert_frame_equal(read(title + CSV, header=header, index_col=0), FRAME)


def test_a_bare_title_and_a_title_above_numbers_are_named():
    assert "title" in refusal(read("Trial 3\n" + CSV))
    assert "title" in refusal(read(f"Sales,,,\nshop,2020,2021,2022\n{BODY}", index_col=0))


@either_index
@pytest.mark.parametrize("units", [",cm,kg,%", "unit,mm,,", ",-,-,-", ",(g),1/s,m2"])
def test_a_row_of_units_is_named(units, index_col):
    message = refusal(read(f"{HEADER}\n{units}\n{BODY}", index_col=index_col))
    assert "row 0" in message and "units" in message and "skiprows=[1]" in message


@pytest.mark.parametrize(
    "frame",
    [
        read(FRAME.reset_index(drop=True).to_csv()),
        read(FRAME.rename_axis(None).to_csv()),
        pl.read_csv(FRAME.reset_index(drop=True).to_csv().encode()),
        FRAME.reset_index(names="id"),
    ],
)
def test_an_index_that_was_read_as_a_column_is_refused(frame):
    assert "index_col=" in refusal(frame)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.reset_index(drop=True)[::-1].reset_index(), "'index'.*index_col=0"),
        (FRAME.assign(PatientID=np.arange(30) * 7 + 1000), "'PatientID'.*index_col=3"),
        (FRAME.set_axis([""] * 3, axis=1), "no name"),
        (read("left,,,right,,\n" + "1.5,2.5,3,4,5,6\n" * 5), "no name"),
        (read(f"Sales\nshop,2020,2021,2022\n{BODY}"), "'Sales' is a title"),
    ],
)
def test_numbers_that_may_be_meant_are_kept_with_a_warning(frame, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(read_table(frame).values, frame)


def test_a_column_that_counts_the_rows_and_a_lost_first_row_are_warned_of():
    with pytest.warns(UserWarning, match=r"column 0 \('case'\) counts the rows"):
        read_table(FRAME.set_axis(range(1, 31)).reset_index(names="case"))
    with pytest.warns(UserWarning, match="header=None"):
        read_table(read(BODY, index_col=0))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([FRAME, FRAME.sum().to_frame("Total").T]), r"row 30 \('Total'\) is the total"),
        (FRAME.assign(everything=FRAME.sum(axis=1)), r"column 3 \('everything'\) is the total"),
        (pl.from_pandas(pd.concat([FRAME.sum().to_frame().T, FRAME])), "row 0 is the total"),
        (pd.concat([FRAME, FRAME[:9].sum().to_frame("SUBTOTAL:").T]), r"row 30 \('SUBTOTAL:'\) seems"),
        (FRAME.assign(Total=FRAME.a + FRAME.b), r"column 3 \('Total'\) seems"),
    ],
)
def test_a_total_is_named(frame, message):
    with pytest.warns(UserWarning, match=message):
        read_table(frame)


@pytest.mark.parametrize("container", [xr.DataArray, AnnData])
def test_a_total_is_named_in_a_container_made_from_the_frame(container):
    frame = FRAME.assign(Total=FRAME.sum(axis=1)).rename(index=str)
    with pytest.warns(UserWarning, match="'Total'"):
        read_table(container(frame))


def test_both_margins_are_named():
    table = pd.crosstab(*np.random.default_rng(0).integers(5, size=(2, 200)), margins=True)
    with pytest.warns(UserWarning) as caught:
        read_table(table)
    assert [str(warning.message)[6:22] for warning in caught] == ["row 5 ('All') is", "column 5 ('All')"]


@pytest.mark.parametrize("enter", ENTRIES)
def test_every_entry_looks_for_a_misread_file(enter):
    with pytest.raises(ValueError, match="semicolons"):
        enter(read(FRAME.to_csv(sep=";"), index_col=0))
    with pytest.raises(UserWarning, match="'Total'"):
        enter(FRAME.assign(Total=FRAME.sum(axis=1)))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME - FRAME.mean(),
        FRAME.assign(a=1e6 * FRAME.a, copy=1e6 * FRAME.a),
        FRAME.set_axis(["total protein", "lipid", "a;b"], axis=1),
        FRAME.set_axis(["0.5", "1.0", "1.5"], axis=1),
        FRAME.rename(index="TP53|{}".format).rename_axis("symbol|id"),
        FRAME.set_index([FRAME.index, FRAME.index])[["a"]],
        FRAME.set_axis(["tumour|1", "tumour|2", "normal|1"], axis=1).rename(index="TP53|{}".format),
        FRAME.corr().rename(index="Bacteria;{}".format, columns="Bacteria;{}".format),
        pd.DataFrame({"air temperature": [3.5, 4.0, 2.5]}, [f"{day} Jan 2020" for day in (1, 2, 3)]),
        pd.get_dummies(["", "yes", "no"] * 10),
        FRAME.assign(site_id=np.arange(30) % 4, index=np.linspace(0, 1, 30)),
        read(CSV.replace("\n", ",,,,\n"), index_col=0),
    ],
)
def test_a_sound_table_that_resembles_a_misread_one_passes(frame):
    np.testing.assert_array_equal(read_table(frame).values, frame)


def test_a_total_is_found_beside_categories():
    frame = pd.concat([FRAME, FRAME.sum().to_frame().T], ignore_index=True)
    with pytest.warns(UserWarning, match="row 30 is the total"):
        read_table(frame.assign(region=["north", "west"] * 15 + ["Total"]), loss="mixed")
