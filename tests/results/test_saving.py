import datetime
import gzip
import io
import json
import pathlib
import pickle
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from marks import slow_but
from small_data import Expectile, chain, checkerboard, named_blobs, two_blobs

import fusionkit as fk
from fusionkit._api.front_door import fit_model
from fusionkit._fitting.objective import Quadratic
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import Options

FORMAT_1 = pathlib.Path(__file__).parent / "files" / "format_1.npz"
B = two_blobs()[::3]
COUNTS = np.random.default_rng(0).poisson(np.repeat([[2], [30]], 5, axis=0), (10, 3))
FIT_FACTS = (
    "data", "labels", "mode_labels", "centroids", "centers", "fitted", "n_clusters", "gamma", "objective",
    "gap",
    "converged", "n_iter", "outliers", "selected_features", "graph",
)  # fmt: skip


def saved_bytes(result):
    stream = io.BytesIO()
    result.save(stream)
    return stream.getvalue()


def reloaded(result, **code):
    return fk.load(io.BytesIO(saved_bytes(result)), **code)


def unpickled(result):
    return pickle.loads(pickle.dumps(result))


def assert_identical(left, right):
    assert type(left) is type(right)
    if isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_identical(*pair)
    elif isinstance(left, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(pd.DataFrame(left), pd.DataFrame(right), check_exact=True)
    else:
        np.testing.assert_equal(left, right)


def assert_same_fit(left, right):
    for name in FIT_FACTS:
        assert_identical(getattr(left, name), getattr(right, name))
    assert left.summary() == right.summary()


def with_an_empty_row():
    frame = named_blobs().iloc[::3].copy()
    frame.iloc[1], frame.iloc[3, 0] = np.nan, np.nan
    with pytest.warns(UserWarning, match="No value"):
        return fk.cluster(frame, 2, standardize=True, sample_weight=np.arange(1, 11))


FITS = {
    "automatic": lambda: fk.cluster(named_blobs()),
    "vector": lambda: fk.cluster(pd.Series(B[:, 0], name="x"), gamma=np.inf, norm=np.inf),
    "polars": lambda: fk.cluster(pl.DataFrame(B, schema=["a", "b", "c"]), gamma=0.5, graph=chain(10)),
    "empty row": with_an_empty_row,
    "bicluster": lambda: fk.bicluster(checkerboard()[::2, ::2], (2, 3)),
    "tensor": lambda: fk.cocluster(checkerboard()[::2, ::2].reshape(8, 2, 4), gamma=3.0, modes=(0, 2)),
    "huber": lambda: fk.cluster(B, gamma=0.5, loss="huber", penalty=fk.penalties.MCP(2.0)),
    "sparse": lambda: fk.cluster(np.c_[B, B[::-1, 0] % 0.1], gamma=0.5, sparsity=1.0),
    "offset": lambda: fk.cluster(COUNTS, gamma=1.0, loss=fk.losses.Poisson(offset=[[0.0, 0.5, 1.0]])),
    "views": lambda: fk.cluster(
        COUNTS, gamma=0.2, loss=fk.losses.ByColumn([("huber", [1]), ("poisson", [0, 2])])
    ),
}


@pytest.mark.parametrize("name", slow_but(FITS, *(set(FITS) - {"views", "offset"})))
def test_a_fit_comes_back_whole_from_a_file_and_from_a_pickle(name):
    fit = FITS[name]()
    for back in (reloaded(reloaded(fit)), unpickled(fit)):
        assert_same_fit(back, fit)
        assert_identical(back.predict(fit.data), fit.predict(fit.data))
        np.testing.assert_equal(
            back.selection and vars(back.selection), fit.selection and vars(fit.selection)
        )
    assert_same_fit(reloaded(fit).path.at(gamma=0.37), fit.path.at(gamma=0.37))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{"norm": 1}, {"solver": "admm"}, {"tol": 0.1}, {"max_iter": 1}], ids=str)
def test_a_loaded_path_solves_again_with_the_options_that_it_was_given(options):
    path, plain = (fk.cluster_path(B, [0.0], **keywords) for keywords in (options, {}))
    fit, default = path.at(gamma=3.0), plain.at(gamma=3.0)
    # Labels are settled to 1e-10 whatever the tolerance, so it may show only in the gap or the work.
    assert (fit.objective, fit.gap, fit.n_iter) != (default.objective, default.gap, default.n_iter)
    assert_same_fit(reloaded(path).at(gamma=3.0), fit)


@pytest.mark.parametrize("method", ["exact", "agglomerative", "carp"])
@pytest.mark.parametrize("restore", [reloaded, unpickled])
def test_a_path_comes_back_whole(restore, method):
    path = fk.cluster_path(B, method=method)
    back = restore(path)
    for name in ("gammas", "n_clusters", "objectives", "gaps", "converged", "method", "graph"):
        assert_identical(getattr(back, name), getattr(path, name))
    assert_identical(back.linkage(), path.linkage())
    assert_same_fit(back.at(n_clusters=2), path.at(n_clusters=2))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "a", "ü\x00"], name="id"),
        pd.Index(["a", None, "c"], dtype="string"),
        pd.Index([1, "1", (1, ("x", None))], tupleize_cols=False, name=("a", 1)),
        pd.Index([2**70, float("nan"), True], dtype=object),
        pd.Index([datetime.date(2020, 1, 2), Decimal("1.10"), b"\xff"]),
        pd.Index([datetime.time(1, 2), uuid.UUID(int=5), pd.Timestamp("2020-01-01 00:00:00.000000001")]),
        pd.Index([pd.NA, pd.NaT, datetime.datetime(2020, 1, 2)], dtype=object),
        pd.Index([0.5, np.nan, np.inf]),
        pd.Index([3, None, 1], dtype="Int64"),
        pd.RangeIndex(10, 4, -2, name=7),
        pd.MultiIndex.from_arrays([["a", "a", None], pd.date_range("2020", periods=3)], names=["k", None]),
        pd.date_range("2021-10-31 01:00", periods=3, freq="h", tz="Europe/Berlin"),
        pd.DatetimeIndex(["2020-01-01T00:00+05:30", None, "2020-01-05T00:00+05:30"]),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.to_timedelta([1, 5, 2], unit="D"),
        pd.CategoricalIndex(["hi", "lo", "hi"], categories=["lo", "mid", "hi"], ordered=True),
        pd.Index(pd.cut([1, 5, 9], 3)),
    ],
)
def test_names_of_every_kind_are_kept(index):
    back = reloaded(fk.cluster(pd.DataFrame(np.eye(3), index, index), gamma=0, graph=chain(3)))
    for names in back.fitted.axes:
        pd.testing.assert_index_equal(names, index, exact=True)
        assert list(map(type, names)) == list(map(type, index))


def test_a_name_that_cannot_be_kept_is_not_changed_silently():
    fit = fk.cluster(pd.Series([0, 1], [pathlib.PurePosixPath("a"), "b"]), gamma=0)
    with pytest.warns(UserWarning, match="PurePosixPath are saved as text"):
        assert list(reloaded(fit).labels.index) == ["a", "b"]


def test_a_plugin_loss_is_needed_only_to_solve_again_and_is_checked():
    fit = fk.cluster(B, 2, loss=Expectile(0.8))
    bare = reloaded(fit)
    assert_same_fit(bare, fit)
    assert_identical(bare.path.linkage(), fit.path.linkage())
    for use in (lambda: bare.path.at(gamma=0.3), lambda: bare.path.at(n_clusters=2), lambda: bare.predict(B)):
        with pytest.raises(ValueError, match=r"Expectile.*fk.load\(file, loss=...\)"):
            use()
    with pytest.raises(ValueError, match="not the loss Expectile"):
        reloaded(fit, loss=Expectile(0.7))
    for back in (reloaded(unpickled(bare), loss=Expectile(0.8)), unpickled(fit)):
        assert_same_fit(back.path.at(gamma=0.3), fit.path.at(gamma=0.3))


def test_a_penalty_made_of_functions_is_given_again():
    penalty = fk.penalties.Custom(np.log1p, lambda t: 1 / (1 + t))
    path = fk.cluster_path(B, [0.1, 1.0], penalty=penalty)
    with pytest.raises(ValueError, match=r"fk.load\(file, penalty=...\)"):
        reloaded(path).at(gamma=0.5)
    assert_same_fit(reloaded(reloaded(path), penalty=penalty).at(gamma=0.5), path.at(gamma=0.5))


def test_the_fit_of_a_bare_objective_is_saved_with_all_but_its_objective():
    options = Options(n_clusters=2, graph=chain(10))
    fit = fit_model(spec_of_objective(Quadratic(B, np.ones(1)), options, title="Toy", predicts=True), options)
    back = reloaded(fit)
    assert_same_fit(back, fit)
    assert back.predict([[0, 0, 0], [8, 8, 8]]).tolist() == [fit.labels[0], fit.labels[-1]]
    with pytest.raises(ValueError, match="Pickle the result"):
        back.path.at(gamma=0.123)


def test_numpy_and_json_alone_read_the_file(tmp_path):
    fit = fk.cluster(named_blobs(), gamma=np.inf)
    fit.save(tmp_path / "fit")
    with np.load(tmp_path / "fit", allow_pickle=False) as file:
        arrays = dict(file)
    assert json.loads(arrays["fusionkit"].tobytes(), parse_constant=pytest.fail)["format"] == 2
    np.testing.assert_array_equal(arrays["fit/labels/0"], fit.labels)


@pytest.mark.parametrize("fault", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, fault):
    def fail(*_, **__):
        raise fault

    (tmp_path / "fit.npz").write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(type(fault)):
        fk.cluster(B, gamma=0).save(tmp_path / "fit.npz")
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("fit.npz", b"old")]


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (file := tmp_path / "fit.npz").touch(mode=0o600)
    mode = file.stat().st_mode
    fk.cluster(B, gamma=0).save(file)
    assert (file.stat().st_mode, fk.load(file).gamma) == (mode, 0)


def rewritten(change):
    with np.load(FORMAT_1) as file:
        arrays = dict(file)
    manifest = json.loads(arrays["fusionkit"].tobytes())
    change(manifest, arrays)
    arrays["fusionkit"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "empty"),
        (lambda: b"a,b\n1,2\n", "not a saved fit"),
        (lambda: pickle.dumps({}), "looks like a pickle"),
        (lambda: gzip.compress(FORMAT_1.read_bytes()), "Unpack it first"),
        (lambda: zipped("fit.npz", FORMAT_1.read_bytes()), "Unpack it first"),
        (lambda: zipped("x.npy", b""), "archive of x.npy"),
        (lambda: FORMAT_1.read_bytes()[:-40], "truncated or damaged"),
        (lambda: rewritten(lambda manifest, _: manifest.update(format=3)), "format 3.*Upgrade"),
        (lambda: rewritten(lambda manifest, _: manifest.pop("fusion")), "damaged"),
        (lambda: rewritten(lambda _, arrays: arrays["fit/labels/0"].fill(99)), "damaged.*labels"),
        (lambda: rewritten(lambda _, arrays: arrays["fusion/graphs/0/edges"].fill(99)), "damaged.*Edge 0"),
        (lambda: rewritten(lambda _, arrays: arrays.update({"data/values": np.array([{}])})), "damaged"),
    ],
)
def test_a_file_that_is_not_a_readable_result_gets_a_clear_error(content, message):
    with pytest.raises(ValueError, match=message):
        fk.load(io.BytesIO(content()))


def test_a_flipped_byte_is_refused_or_harmless():
    content, refused = FORMAT_1.read_bytes(), 0
    original = fk.load(FORMAT_1)
    for place in np.random.default_rng(0).integers(len(content), size=40):
        damaged = bytearray(content)
        damaged[place] ^= 0xFF
        try:
            back = fk.load(io.BytesIO(damaged))
        except ValueError:
            refused += 1
        else:
            assert saved_bytes(back) == saved_bytes(original)
    assert refused > 0


def test_keys_from_a_later_release_are_ignored():
    content = rewritten(lambda manifest, _: manifest["fit"]["selection"].update(new_fact=1))
    assert_same_fit(fk.load(io.BytesIO(content)), fk.load(FORMAT_1))


def test_the_file_of_format_1_opens():
    """Never write this file again: it stands for what users have on disk.

    It is ``cluster(frame, loss=Huber(10.0), standardize=True, graph=chain(9))`` for the frame below.
    """
    x = np.array([0, 1, 2, 3, 40, 41, 42, 43, np.nan])
    index = pd.MultiIndex.from_arrays([list("aaaabbbbc"), pd.date_range("2020", periods=9, unit="s")])
    fit = fk.load(FORMAT_1)
    pd.testing.assert_frame_equal(fit.data, pd.DataFrame({"x": x, 7: -2 * x}, index))
    assert fit.labels.tolist() == [0, 0, 0, 0, 1, 1, 1, 1, -1]
    np.testing.assert_allclose(fit.centers, [[1.5, -3], [41.5, -83]])
    assert fit.selection.method == "auto"
    assert fit.predict([[39, -80]]).tolist() == [1]
    assert fit.path.linkage().shape == (8, 4)
    np.testing.assert_allclose(fit.path.at(gamma=1e3).centroids.iloc[0], [21.5, -43], rtol=1e-4)


def test_the_mixed_table_of_format_1_opens():
    """Never write this file again. It is ``cluster(frame, 2, loss="mixed")`` for the frame below."""
    colour = pd.Categorical(["red"] * 3 + [None] + ["blue"] * 4)
    size = pd.Categorical(list("SSSMMLLL"), list("SML"), ordered=True)
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3, 40, 41, 42, 43], "colour": colour, "size": size})
    fit = fk.load(FORMAT_1.with_stem("format_1_mixed"))
    pd.testing.assert_frame_equal(fit.data, frame)
    expected = [[1.5, 0, 1, 0.75, 0.25, 0], [41.5, 1, 0, 0, 0.25, 0.75]]
    np.testing.assert_allclose(fit.centers, expected, atol=1e-12)
    assert fit.predict(frame).tolist() == fit.path.at(n_clusters=2).labels.tolist() == [0] * 4 + [1] * 4


def test_the_file_of_format_2_opens():
    """Never write this file again. It is ``bicluster(X, (2, 2), effects="columns", covariates=late)``."""
    late = np.tile([0, 1], 4)
    X = np.kron([[0, 4], [4, 0]], np.ones((4, 2))) * [1, 2, 3, 4] + [10, 20, 30, 40] + 5 * late[:, None]
    fit = fk.load(FORMAT_1.with_stem("format_2"))
    np.testing.assert_allclose([fit.data, fit.fitted], [X, X])
    assert fit.row_labels.tolist() == [0] * 4 + [1] * 4 and fit.column_labels.tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose([fit.effects.levels[1], fit.effects.scales[1]], [X.mean(axis=0), [2, 4, 6, 8]])
    np.testing.assert_allclose(fit.effects.coefficients.loc["late"], 5)
    assert "adapted" in fit.summary() and fit.path.at(n_clusters=(2, 1)).n_clusters == (2, 1)


@pytest.mark.parametrize("most_size", [2_000_000, 5], ids=["exact", "from the pilot"])
def test_the_path_of_a_built_in_model_is_left_for_the_reader_to_compute(most_size, monkeypatch):
    monkeypatch.setattr("fusionkit._path.policy.EXACT_SIZE", most_size)
    fit = fk.cluster(two_blobs())
    back = reloaded(fit)
    fk.plot.dendrogram(fit)
    assert "path" not in vars(fit)
    assert back.path.method == fit.path.method
    np.testing.assert_allclose(back.path.objectives, fit.path.objectives, rtol=1e-5)
    np.testing.assert_array_equal(back.path.n_clusters, fit.path.n_clusters)
