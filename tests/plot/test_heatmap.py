"""What a reader must be able to see in a heatmap. Where it matters, the pixels are read."""

import io
from itertools import combinations, groupby

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from figure_parts import marks, part, texts
from matplotlib.colors import to_hex, to_rgb
from scipy.cluster import hierarchy
from small_data import GROUPS, chain, named_blobs, two_blobs

import fusionkit as fk
from fusionkit.plot._names import shortened
from fusionkit.plot._sides import side_of
from fusionkit.plot._style import CLASS_PALETTE, cluster_colors


def pixels(ax):
    """The rendered colours inside ``ax``."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    left, bottom, right, top = ax.bbox.extents.round().astype(int)
    return image[bottom + 1 : top - 1, left + 1 : right - 1][::-1]


def runs(values):
    return [value for value, _ in groupby(values)]


def two_halves(X):
    """A quick fit whose clusters are the two halves of the rows."""
    graph = chain(len(X), np.where(np.arange(1, len(X)) == len(X) // 2, 1e-12, 1.0))
    return fk.cluster_path(X, [1e7], graph=graph, method="agglomerative").at(gamma=1e7)


@pytest.fixture(scope="module")
def genes():
    """300 columns at very different levels, of which six neighbours tell the two halves apart."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 300)) + rng.uniform(0, 60, size=300)
    X[15:, 100:106] += [9, 8, 7, -6, -5, -4]
    return two_halves(pd.DataFrame(X).add_prefix("gene"))


def test_an_outlier_stands_in_the_block_of_its_cluster(board_with_outlier):
    _, fit = board_with_outlier
    assert fit.outliers[0]["r3"]
    unadapted = fk.bicluster_path(fit.data, graph=fit._spec.given_graphs)
    assert len(runs(fit.labels.iloc[hierarchy.leaves_list(unadapted.linkage(0))])) == 3
    fig = fit.plot()
    names = [label.get_text() for label in fig.axes[0].get_yticklabels()]
    assert sorted(runs(fit.labels[names])) == [0, 1]
    assert [text.get_text() for text in part(fig, "row bars").texts] == [
        str(k) for k in runs(fit.labels[names])
    ]
    assert len(part(fig, "column bars").texts) == 3 and f"0 (n = {sum(fit.labels == 0)})" in texts(
        part(fig, "key")
    )
    fig.savefig(io.BytesIO(), format="pdf")  # "$x_$" would not parse as mathematics


@pytest.mark.parametrize("options", [{"n_clusters": 3}, {"n_clusters": 30}, {"gamma": 0.5}])
def test_the_dotted_line_crosses_one_branch_for_each_block(options):
    fit = fk.cluster(np.random.default_rng(0).normal(size=(150, 2)), **options)
    fig = fk.plot.heatmap(fit)
    tree, labels = part(fig, "row tree"), fit.labels[side_of(fit, 0).order]
    cut = tree.lines[0].get_xdata()[0]
    crossed = [line[0, 1] for line in tree.collections[0].get_segments() if line[0, 0] < cut < line[1, 0]]
    assert labels[np.sort(crossed).round().astype(int)].tolist() == runs(labels)
    assert len(crossed) == fit.n_clusters > 2


def test_no_two_clusters_or_classes_share_a_colour():
    colors = np.r_[cluster_colors(np.arange(-1, 200)), cluster_colors(np.arange(100), CLASS_PALETTE)]
    assert len(set(map(to_hex, colors))) == 301


@pytest.mark.parametrize("classes", [np.arange(30) % 12, [f"kind {row % 12}" for row in range(30)]])
def test_many_unordered_classes_get_colours_and_no_ramp(classes):
    fig = fk.plot.heatmap(two_halves(two_blobs()), row_annotations={"kind": classes})
    assert set(map(str, classes)) <= set(texts(part(fig, "key").get_legend()))
    drawn = np.unique(part(fig, "row bars").images[0].get_array()[:, 1], axis=0)
    np.testing.assert_array_equal(drawn, np.unique(CLASS_PALETTE[:12], axis=0))


def test_markers_are_named_clear_of_each_other_and_led_to_their_columns(genes):
    ax = fk.plot.heatmap(genes).axes[0]
    ax.figure.canvas.draw()
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert set(names) == set(genes.markers().feature) >= {f"gene{i}" for i in range(100, 106)}
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    leaders = np.array(marks(ax, "leaders").get_segments())
    assert [f"gene{place:.0f}" for place in leaders[:, 0, 0]] == names
    np.testing.assert_allclose(leaders[:, -1, 0], ax.get_xticks())
    high = marks(ax, "^")
    color_at = dict(zip(high.get_offsets()[:, 0].tolist(), high.get_facecolors(), strict=True))
    for name, cluster in (("gene100", 1), ("gene105", 0)):
        np.testing.assert_array_equal(color_at[ax.get_xticks()[names.index(name)]], cluster_colors(cluster))


@pytest.mark.slow
def test_the_caller_chooses_the_names(genes):
    ax = fk.plot.heatmap(genes, column_names=["gene7", "gene2"], row_names=[]).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["gene2", "gene7"]
    assert not ax.get_yticklabels()
    labels = fk.plot.heatmap(genes, column_names="all").axes[0].get_xticklabels()
    assert len(labels) == 300 and labels[0].get_fontsize() >= 5
    for options, message in [
        ({"column_names": ["x"]}, "lists 'x'"),
        ({"row_names": "markers"}, "clusters the columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            fk.plot.heatmap(genes, **options)


@pytest.mark.slow
def test_columns_that_would_look_blank_are_standardised_and_the_key_says_so(genes):
    order = side_of(genes, 0).order
    X = genes.data.to_numpy()[order]
    fig = fk.plot.heatmap(genes)
    np.testing.assert_allclose(
        fig.axes[0].images[0].get_array(), (X - X.mean(axis=0)) / X.std(axis=0), atol=1e-9
    )
    assert "standardised value" in texts(part(fig, "key"))
    for options in ({"standardize": False}, {"vmax": 50}):
        np.testing.assert_array_equal(fk.plot.heatmap(genes, **options).axes[0].images[0].get_array(), X)


@pytest.mark.slow
def test_among_5000_rows_the_columns_stay_crisp_and_a_class_of_two_shows():
    fit = two_halves(np.tile([-1.0, 1.0], (5000, 10)) * np.repeat([[1], [-1]], 2500, axis=0))
    kind = np.where(np.isin(np.arange(5000), [1234, 4001]), "rare", "common")
    fig = fk.plot.heatmap(fit, row_annotations={"kind": kind})
    assert len(np.unique(pixels(fig.axes[0])[20, 1:-1], axis=0)) == 2
    is_rare = np.abs(pixels(part(fig, "row bars"))[:, -4] - CLASS_PALETTE[1, :3]).max(axis=1) < 0.2
    assert runs(is_rare).count(True) == 2


@pytest.mark.parametrize(
    "form",
    [
        "{} of a name that is far too long to be shown",
        "a name that is far too long to be shown, {}",
        "a name that is far too long, {}, to be shown whole at all",
    ],
)
def test_long_names_keep_what_tells_them_apart(form):
    names = [form.format(word) for word in ("first", "second", "second one")]
    short = shortened([*names, names[0]])
    assert len(set(short)) == 3 and short[0] == short[3] and max(map(len, short)) <= 40


def test_a_level_of_the_index_serves_as_an_annotation():
    index = pd.MultiIndex.from_product([["treated", "control"], range(15)], names=["arm", "subject"])
    fit = two_halves(pd.DataFrame(two_blobs(), index))
    fig = fk.plot.heatmap(fit, row_annotations=index.get_level_values("arm"))
    assert {"arm", "treated", "control"} <= {text.get_text() for text in part(fig, "key").findobj(plt.Text)}


def test_each_annotation_has_its_own_legend_and_colours():
    annotations = pa.table({"sex": ["f", "m"] * 15, "site": ["north"] * 29 + [None], "age": np.arange(30.0)})
    key = part(fk.plot.heatmap(two_halves(two_blobs()), row_annotations=annotations), "key")
    lines = texts(key.get_legend())
    assert lines[lines.index("sex") :] == ["sex", "f", "m", "site", "north", "unknown"]
    swatches = [patch.get_facecolor() for patch in key.get_legend().get_patches()]
    assert len({color for color in swatches if color[3]}) == 6
    assert (key.child_axes[1].get_title("left"), key.child_axes[1].get_xlim()) == ("age", (0, 29))


@pytest.mark.slow
def test_a_mixed_table_shows_numbers_and_levels_each_on_their_own_scale():
    table = named_blobs().assign(
        a=lambda frame: 1e6 * frame.a, kind=np.array(["x", "y"])[GROUPS], flag=GROUPS == 0
    )
    fig = fk.plot.heatmap(fk.cluster(table, 2, loss="mixed"))
    ax = fig.axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c", "kind=x", "kind=y", "flag"]
    image = pixels(ax)
    middles = ((np.arange(6) + 0.5) / 6 * image.shape[1]).astype(int)
    first, last = image[3, middles], image[-3, middles]
    assert np.abs(first - last).max(axis=1).min() > 0.3
    assert {"standardised value", "share of a level"} <= set(texts(part(fig, "key")))


@pytest.mark.parametrize("theme", ["default", "dark_background"])
@pytest.mark.slow
def test_trees_and_names_stand_out_in_a_dark_theme_too(board_with_outlier, theme):
    with plt.style.context(theme):
        fig = board_with_outlier[1].plot()
        background = np.array(to_rgb(fig.get_facecolor()))
        assert np.abs(pixels(part(fig, "column tree")) - background).min(axis=2).max() > 0.7
        assert np.abs(to_rgb(fig.axes[0].get_xticklabels()[0].get_color()) - background).min() > 0.7


@pytest.mark.slow
def test_a_tensor_keeps_its_names_in_its_panels():
    coords = {"drug": list("abcd"), "time": [1, 2], "cell": ["B", "T"]}
    fit = fk.cocluster(xr.DataArray(np.kron(np.arange(8).reshape(2, 2, 2), np.ones((2, 1, 1))), coords), 2)
    first, second = fit.plot().axes[:2]
    assert sorted(label.get_text() for label in first.get_yticklabels()) == list("abcd")
    assert (first.get_ylabel(), first.get_xlabel(), second.get_title()) == (
        "drug",
        "time",
        "[:, :, T], cluster 1",
    )


def test_rounding_is_not_coloured_as_a_difference():
    X = np.random.default_rng(0).normal(size=(30, 6)) * np.arange(1, 7) + 100
    fig = fk.plot.heatmap(fk.bicluster(X, (1, 2), effects="columns"), values="fitted")
    assert not fig.axes[0].images[0].get_array().any()
