"""The interactive page, in Chromium. `.ci/run` installs it; elsewhere these tests skip without it."""

import csv
import re
import shutil
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from playwright.sync_api import expect, sync_playwright
from small_data import checkerboard, named_blobs

import fusionkit as fk
from fusionkit.plot._sides import side_of
from fusionkit.plot._style import cluster_colors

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
        with browser.new_context(viewport={"width": 1280, "height": 720}, offline=True) as context:
            tab = context.new_page()
            tab.on("console", lambda message: message.type == "error" and errors.append(message.text))
            tab.on("pageerror", errors.append)
            tab.on("request", lambda request: requests.append(request.url))
            tab.goto(file.as_uri())
            frame = tab.frames[-1]
            expect(frame.locator("output").last).to_contain_text("cluster")
            yield frame
        assert not errors
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [file.as_uri()]

    return opened


def slide(frame, noun, count):
    frame.fill(f"#{noun}-slider", str(count))
    expect(frame.locator(f"#{noun}-count")).to_have_text(f"{count} {noun} cluster{'s' * (count > 1)}")


def lines_of(frame, name):
    """The corners of each line in the heatmap's shapes of this name."""
    paths = plotted(
        frame, "heatmap", f"layout.shapes.filter(shape => shape.name == '{name}').map(shape => shape.path)"
    )
    lines = "".join(paths).split("M")[1:]
    return [np.array([corner.split(",") for corner in line.split("L")], float) for line in lines]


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
@pytest.mark.parametrize("in_notebook", [False, True])
def test_the_cut_the_blocks_the_key_and_the_csv_agree_at_every_count(opened, in_notebook):
    random = np.random.default_rng(0)
    X = random.normal(size=(70, 22)) + 2 * random.normal(size=(3, 22))[np.arange(70) % 3]
    fit = fk.bicluster(X, (3, 2))
    with opened(fk.plot.explore(fit), in_notebook) as frame:
        cells = plotted(frame, "heatmap", "data[0].z")
        for count in range(1, 21):
            expected = fit.path.at(n_clusters=count)
            for mode, noun in enumerate(["row", "column"]):
                slide(frame, noun, count)
                labels, order = expected.mode_labels[mode], side_of(fit, mode).order
                assert download(frame, noun)[1] == labels.tolist()
                borders = [line[0, 1 - mode] for line in lines_of(frame, f"{noun} borders")]
                assert borders == (np.flatnonzero(np.diff(labels[order])) + 0.5).tolist()
                cut = lines_of(frame, f"{noun} cut")[0][0, mode]
                crossed = [
                    line
                    for line in lines_of(frame, f"{noun} branches")
                    if line[0, mode] < cut < line[1, mode]
                ]
                assert max(len(crossed), 1) == count == len(borders) + 1
                key = [f"{label} (n = {size})" for label, size in enumerate(np.bincount(labels))]
                assert frame.locator(f"#{noun}-key div").all_text_contents() == key
            colors = plotted(frame, "points", "data[0].marker.color")
            pairs = zip(colors, expected.row_labels[side_of(fit, 0).order], strict=True)
            assert len(set(pairs)) == len(set(colors)) == count
            assert plotted(frame, "heatmap", "data[0].z") == cells
        assert frame.evaluate("document.documentElement.scrollHeight <= innerHeight")
        frame.click("#back")
        expect(frame.locator("#row-count")).to_have_text("3 row clusters")
        fit_colors = cluster_colors(fit.row_labels[side_of(fit, 0).order])
        assert plotted(frame, "points", "data[0].marker.color") == list(map(to_hex, fit_colors))


@in_browser
def test_the_tip_and_the_colour_bar_name_the_number_that_is_coloured(opened):
    table = named_blobs() * [1, 100, 1e4]
    fit = fk.cluster(table, 2, standardize=True)
    scores = (table - table.mean()) / table.std(ddof=0)
    with opened(fk.plot.explore(fit)) as frame:
        for title, colored in [
            ("standardised value", scores),
            ("cluster mean of standardised value", scores.groupby(fit.labels).transform("mean")),
        ]:
            expect(frame.locator("#heatmap .cbtitle")).to_have_text(title)
            tip = hover_cell(frame, table.shape, 4, 1)
            assert float(tip["value"]) == pytest.approx(table.loc[tip["row"], "b"])
            assert float(tip[title]) == pytest.approx(colored.loc[tip["row"], "b"], rel=0.01)
            assert plotted(frame, "heatmap", "data[0].z[4][1]") == pytest.approx(colored.loc[tip["row"], "b"])
            assert title in frame.evaluate("Plotly.toImage('heatmap', {format: 'svg', imageDataOnly: true})")
            frame.check("#row-means")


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
        name = table.index[side_of(fit, 0).order[farthest]]
        expect(frame.locator("#tip")).to_have_text(f"row: {name}\nrow cluster: {fit.labels[name]}")
        box, mouse = frame.locator('#heatmap .nsewdrag[data-subplot="xy"]').bounding_box(), frame.page.mouse
        mouse.move(box["x"] + 20, box["y"] + 20)
        mouse.down()
        mouse.move(box["x"] + 200, box["y"] + 200, steps=3)
        mouse.up()
        zoomed = plotted(frame, "heatmap", "layout.yaxis.range")
        slide(frame, "row", 7)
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
        assert 1000 <= shown <= 1100 and f"{shown:,} of 1,500 rows" in frame.inner_text("#notes")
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
        frame.locator("[type=range]").first.focus()
        for key in ("End", "Home"):
            frame.page.keyboard.press(key)
        expect(frame.locator("output").first).to_have_text(re.compile("^1 .* cluster$"))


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
