"""The interactive page, in Chromium. `.ci/run` installs it; elsewhere these tests skip without it."""

import csv
import shutil
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright
from small_data import checkerboard, named_blobs

import fusionkit as fk

CHROMIUM = shutil.which("chromium")
OFFLINE = (
    "--disable-background-networking --disable-component-update --disable-sync --disable-quic --disable-gpu"
)
MARKUP, FORMULA = "</script><b>", "=1+1"

expect.set_options(timeout=60_000)


def in_browser(test):
    return pytest.mark.slow(pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")(test))


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE.split())


@pytest.fixture
def opened(browser, tmp_path):
    """Open a page, and on leaving check that it reported no error and asked for nothing but itself."""

    @contextmanager
    def opened(page, in_notebook=False):
        file, errors, requests = tmp_path / "page.html", [], []
        if in_notebook:
            file.write_text(f"<meta charset=utf-8><link rel=icon href=data:,>{page._repr_html_()}", "utf-8")
        else:
            page.save(file)
        with browser.new_context(viewport={"width": 1250, "height": 900}, offline=True) as context:
            tab = context.new_page()
            tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
            tab.on("pageerror", errors.append)
            tab.on("request", lambda request: requests.append(request.url))
            tab.goto(file.as_uri())
            frame = tab.frames[-1]
            expect(frame.locator("#counts")).to_contain_text("cluster")
            yield frame
        assert not errors
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [file.as_uri()]

    return opened


def slide(frame, stop):
    """Move the slider to another stop, and return the call that the page says gives its labels."""
    before = frame.inner_text("#call")
    frame.fill("#gamma", str(stop))
    expect(frame.locator("#call")).not_to_have_text(before)
    return frame.inner_text("#call")


def download(frame, noun):
    frame.page.wait_for_timeout(150)  # Chromium drops downloads beyond ten in a second
    with frame.page.expect_download() as event:
        frame.get_by_text(f"Download {noun} labels").click()
    with open(event.value.path(), encoding="utf-8-sig", newline="") as file:
        header, *lines = csv.reader(file)
    assert header == [noun, "cluster"]
    return [name for name, _ in lines], [int(label) for _, label in lines]


def plotted(frame, plot, expression):
    return frame.eval_on_selector(f"#{plot}", f"plot => plot.{expression}")


def hover_cell(frame, shape, y, x):
    box = frame.locator('#heatmap .nsewdrag[data-subplot="xy"]').bounding_box()
    frame.hover("#title")
    expect(frame.locator("#tip")).to_be_hidden()
    frame.page.mouse.move(
        box["x"] + box["width"] * (x + 0.5) / shape[1], box["y"] + box["height"] * (y + 0.5) / shape[0]
    )
    expect(frame.locator("#tip")).to_be_visible()
    return dict(line.split(": ", 1) for line in frame.text_content("#tip").splitlines())


@in_browser
def test_the_slider_gives_the_labels_of_path_at_and_moves_every_picture(opened, board_with_outlier):
    _, fit = board_with_outlier
    with opened(fk.plot.explore(fit)) as frame:
        assert fit.outliers[0].any() and download(frame, "row")[1] == fit.labels.tolist()
        start, last = int(frame.input_value("#gamma")), int(frame.get_attribute("#gamma", "max"))
        frame.check("#column-means")
        counts, cuts = [], []
        for stop in sorted({*np.linspace(0, last, 6).astype(int).tolist(), start - 1} - {start}):
            expected = eval(slide(frame, stop), {"path": fit.path})
            assert download(frame, "row")[1] == expected.row_labels.tolist()
            assert download(frame, "column")[1] == expected.column_labels.tolist()
            z = np.array(plotted(frame, "heatmap", "data[0].z"))
            assert (len(np.unique(z, axis=0)), len(np.unique(z.T, axis=0))) == expected.n_clusters
            colors = plotted(frame, "points", "data[0].marker.color")
            assert len(set(zip(colors, expected.row_labels, strict=True))) == expected.n_clusters[0]
            assert len(set(colors)) == min(expected.n_clusters[0], 9)
            counts.append(expected.n_clusters)
            cuts.append(plotted(frame, "heatmap", "layout.shapes.find(own => own.name == 'row cut').path"))
        assert counts[0] == (16, 15) and counts[-1] == (1, 1) and len(set(cuts)) == len(cuts)
        frame.click("#back")
        expect(frame.locator("#call")).to_have_text("(the fit)")


@in_browser
@pytest.mark.parametrize("in_notebook", [False, True])
def test_names_stay_text_in_the_axes_the_tip_and_the_csv(opened, board_with_outlier, in_notebook):
    table, fit = board_with_outlier
    kinds = pd.Series([MARKUP, "plain"] * 8, table.index, name="<u>kind")
    with opened(fk.plot.explore(fit, row_annotations=kinds), in_notebook) as frame:
        rows, columns = (frame.locator(f"#heatmap .{axis}tick text").all_text_contents() for axis in "yx")
        assert sorted(rows) == sorted(table.index) and sorted(columns) == sorted(table.columns)
        for row, column in [(FORMULA, MARKUP), ("r5", "c5"), ("r15", "c14")]:
            tip = hover_cell(frame, table.shape, rows.index(row), columns.index(column))
            value = float(tip.pop("value").replace("missing", "nan"))
            assert value == pytest.approx(table.loc[row, column], nan_ok=True)
            assert tip == {
                "row": row,
                "row cluster": str(fit.row_labels[row]),
                "<u>kind": kinds[row],
                "column": column,
                "column cluster": str(fit.column_labels[column]),
            }
        assert MARKUP in frame.inner_text("#key") and not frame.locator("b, i, u").count()
        guarded = {FORMULA: "'=1+1", "@home": "'@home"}
        assert download(frame, "row")[0] == [guarded.get(name, name) for name in table.index]
        assert download(frame, "column")[0] == table.columns.tolist()


@in_browser
def test_a_point_is_named_and_a_zoom_outlasts_the_slider(opened):
    table = named_blobs()
    fit = fk.cluster(table, 2)
    with opened(fk.plot.explore(fit)) as frame:
        farthest = int(np.argmax(plotted(frame, "points", "data[0].x")))
        frame.locator("#points .point").nth(farthest).hover(force=True)
        name = table.index[farthest]
        expect(frame.locator("#tip")).to_have_text(f"row: {name}\nrow cluster: {fit.labels[name]}")
        box, mouse = frame.locator('#heatmap .nsewdrag[data-subplot="xy"]').bounding_box(), frame.page.mouse
        mouse.move(box["x"] + 20, box["y"] + 20)
        mouse.down()
        mouse.move(box["x"] + 200, box["y"] + 200, steps=3)
        mouse.up()
        zoomed = plotted(frame, "heatmap", "layout.yaxis.range")
        slide(frame, 0)
        assert plotted(frame, "heatmap", "layout.yaxis.range") == zoomed != [29.5, -0.5]
        frame.click('#heatmap [data-title="Reset axes"]')
        assert plotted(frame, "heatmap", "layout.yaxis.range") == [29.5, -0.5]


@in_browser
def test_a_large_fit_is_thinned_says_so_and_downloads_whole(opened):
    X = np.random.default_rng(0).normal(size=(1500, 2))
    X[-2:] += 50
    path = fk.cluster_path(
        X, [1e-3, 1e3], graph=fk.Graph(1500, [(i, i + 1) for i in range(1499) if i != 1497])
    )
    fit = path.at(gamma=1e5)
    with opened(fk.plot.explore(fit)) as frame:
        shown = plotted(frame, "heatmap", "data[0].z.length")
        assert 1000 <= shown < 1010 and f"{shown:,} of 1,500 rows" in frame.inner_text("#notes")
        assert len(set(plotted(frame, "points", "data[0].marker.color"))) == 2
        assert download(frame, "row")[1] == [0] * 1498 + [1] * 2


AWKWARD = {
    "one cell": lambda: fk.cluster([[1.0]]),
    "empty slices": lambda: fk.bicluster(np.pad(np.eye(3) * 1e150, (0, 1), constant_values=np.nan), 2),
    "columns alone": lambda: fk.cocluster(checkerboard(), 3, modes=[1]),
    "a path": lambda: fk.cluster_path([0.0, 1.0, 5.0], [0, 1, np.inf]),
}


@in_browser
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_result_makes_a_working_page(opened, name):
    with warnings.catch_warnings(action="ignore"):
        result = AWKWARD[name]()
    with opened(fk.plot.explore(result)) as frame:
        frame.focus("#gamma")
        for key in ("Home", "End"):
            frame.page.keyboard.press(key)
        expect(frame.locator("#counts")).to_contain_text(": 1 ")


def test_the_file_holds_no_name_as_markup_and_stays_small(board_with_outlier, tmp_path):
    fk.plot.explore(board_with_outlier[1]).save(tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    assert text.count("</script>") == 3 and len(text) < 6e6


def test_what_cannot_be_shown_is_explained(board_with_outlier, monkeypatch):
    with pytest.raises(ValueError, match="tensor_slices"):
        fk.plot.explore(fk.cocluster(np.arange(8.0).reshape(2, 2, 2), gamma=0))
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match="needs plotly"):
        fk.plot.explore(board_with_outlier[1])
