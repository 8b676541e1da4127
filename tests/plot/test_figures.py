import io
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from figure_parts import marks, part, texts
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from small_data import GROUPS, chain, checkerboard, named_blobs, two_blobs

import fusionkit as fk
from fusionkit.plot._sides import side_of
from fusionkit.plot._style import CLASS_PALETTE, N_COLORS, cluster_colors
from fusionkit.plot._tree import draw_tree, merges_of_linkage, outline_of, tree_of_merges

ON_AXES = ["clusters", "cluster_path", "weight_graph", "dendrogram", "feature_paths", "coefficient_paths"]


@pytest.fixture(scope="module")
def board():
    """A shuffled, named checkerboard with two holes, and its biclustering."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(checkerboard()).rename(index="r{}".format, columns="c{}".format)
    frame = frame.iloc[rng.permutation(16), rng.permutation(15)].copy()
    frame.iloc[2, 3] = frame.iloc[9, 0] = np.nan
    return frame, fk.bicluster(frame, (2, 3))


@pytest.fixture(scope="module")
def blobs():
    return fk.cluster(named_blobs())


def leaf_orders(fit):
    """The order of each mode's leaves, in which every cut of its tree must be a row of whole blocks."""
    orders = [side_of(fit, mode).order for mode in fit.modes]
    for mode, order in zip(fit.modes, orders, strict=True):
        for count in range(1, len(order) + 1):
            assert np.count_nonzero(np.diff(fit._spec.trees[mode].labels(count)[order])) == count - 1
    return orders


@pytest.mark.parametrize("values", ["data", "fitted", "centroids"])
def test_cells_names_and_bars_are_drawn_in_leaf_order(board, values):
    frame, fit = board
    rows, columns = leaf_orders(fit)
    fig = fit.plot(values=values)
    ax = fig.axes[0]
    expected = getattr(fit, values).to_numpy()[np.ix_(rows, columns)]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == frame.index[rows].tolist()
    assert [label.get_text() for label in ax.get_xticklabels()] == frame.columns[columns].tolist()
    bar = part(fig, "row bars").images[0].get_array()[:, 0]
    np.testing.assert_array_equal(bar, cluster_colors(fit.labels.to_numpy()[rows]))
    assert part(fig, "row tree").get_ylim() == part(fig, "row bars").get_ylim() == ax.get_ylim()
    assert part(fig, "column tree").get_xlim() == part(fig, "column bars").get_xlim() == ax.get_xlim()


def test_borders_enclose_the_blocks_and_filled_holes_are_dotted(board):
    frame, fit = board
    fig = fit.plot(values="fitted")
    ax = fig.axes[0]
    assert [line[0, 1] for line in marks(ax, "row borders").get_segments()] == [7.5]
    assert [line[0, 0] for line in marks(ax, "column borders").get_segments()] == [4.5, 9.5]
    holes = np.argwhere(frame.isna().to_numpy()[np.ix_(*leaf_orders(fit))])
    np.testing.assert_array_equal(marks(ax, "holes").get_offsets(), holes[:, ::-1])
    assert "imputed" in texts(part(fig, "key")) and "missing" in texts(part(fit.plot(), "key"))


def test_the_clusters_at_a_given_gamma_are_unbroken():
    X = np.random.default_rng(1).normal(size=(40, 2))
    coarse = fk.cluster_path(X, [1e-3, 1e3])
    fit = coarse.at(gamma=fk.cluster(X, 8, min_cluster_size=1).gamma)
    assert len(marks(fk.plot.heatmap(fit).axes[0], "row borders").get_segments()) == fit.n_clusters - 1 > 3


@pytest.mark.parametrize("form", ["series", "frame", "categories", "dict", "array", "polars"])
def test_annotations_follow_their_rows(board, form):
    frame, fit = board
    truth = pd.Series(
        ["low" if int(name[1:]) < 8 else "up" for name in frame.index], frame.index, name="half"
    )
    annotations = {
        "series": truth.sort_index(),
        "frame": pd.concat([truth[::-1], pd.Series({"unfitted": "other"}, name="half")]).to_frame(),
        "categories": truth[::-1].astype("category"),
        "dict": {"half": truth[::-1]},
        "array": truth.to_numpy(),
        "polars": pl.DataFrame({"half": truth.tolist()}),
    }[form]
    fig = fit.plot(row_annotations=annotations)
    expected = CLASS_PALETTE[(truth == "up").to_numpy(int)[leaf_orders(fit)[0]]]
    np.testing.assert_array_equal(part(fig, "row bars").images[0].get_array()[:, 1], expected)
    legend = set(texts(part(fig, "key")))
    assert {"low", "up"} <= legend and "other" not in legend


def test_a_quantity_gets_a_ramp_and_its_holes_are_unknown(board):
    _, fit = board
    age = np.r_[np.nan, np.arange(1.0, 15)]
    fig = fit.plot(column_annotations={"age": age})
    colors = part(fig, "column bars").images[0].get_array()[1][np.argsort(leaf_orders(fit)[1])]
    assert np.all(np.diff(colors[1:, :3].sum(axis=1)) < 0)
    assert {"age", "unknown"} <= set(texts(part(fig, "key")))
    assert part(fig, "key").child_axes[1].get_xlim() == (1, 14)


@pytest.mark.parametrize("max_leaves", [150, 5, 1])
def test_the_dendrogram_is_scipys(blobs, max_leaves):
    linkage = blobs.path.linkage()
    ax = blobs.path.plot(scale="linear", max_leaves=max_leaves)
    reference = hierarchy.dendrogram(linkage, no_plot=True, labels=named_blobs().index)
    assert [label.get_text() for label in ax.get_xticklabels()] == reference["ivl"]
    elbows = ax.collections[0].get_segments()
    widths = [np.ptp(wedge.vertices[:, 0]) + 1 for wedge in ax.collections[1].get_paths()]
    assert len(elbows) == 2 * np.sum(linkage[:, 3] > max(1, 30 // max_leaves))
    assert sum(widths) + sum(elbow[0, 1] == 0 for elbow in elbows) == 30
    if max_leaves == 150:
        corners = np.c_[
            (np.array(reference["icoord"])[:, 1:3].ravel() - 5) / 10,
            np.repeat(reference["dcoord"], 2, 0)[:, 1],
        ]
        np.testing.assert_allclose(sorted(tuple(elbow[1]) for elbow in elbows), sorted(map(tuple, corners)))


def test_a_large_tree_is_truncated_and_any_depth_is_laid_out():
    linkage = hierarchy.linkage(np.random.default_rng(0).normal(size=(2000, 2)), "ward")
    ax = Figure().add_subplot()
    tree = tree_of_merges(2000, merges_of_linkage(linkage))
    draw_tree(ax, outline_of(tree, linkage[::-1, 2], tree.sizes > 2000 // 30), None)
    assert len(ax.collections[0].get_segments()) < 150
    n = 10_000
    comb = np.c_[np.r_[0, n + np.arange(n - 2)], np.arange(1, n), np.arange(1, n), np.arange(2, n + 1)]
    np.testing.assert_array_equal(tree_of_merges(n, merges_of_linkage(comb)).order, np.arange(n))


def test_points_stand_at_their_principal_components_in_their_clusters_colours(blobs):
    dots = blobs.plot().collections[0]
    np.testing.assert_allclose(dots.get_offsets(), PCA(2).fit_transform(two_blobs()), atol=1e-9)
    np.testing.assert_array_equal(dots.get_facecolors(), cluster_colors(GROUPS))
    branches = np.unique(fk.plot.dendrogram(blobs).collections[0].get_colors(), axis=0)
    np.testing.assert_array_equal(branches, np.unique(dots.get_facecolors(), axis=0))


@pytest.mark.parametrize("palette", [cluster_colors(np.arange(N_COLORS)), CLASS_PALETTE[:N_COLORS]])
@pytest.mark.parametrize("kept", [[0.11, 0.89, 0.0], [0.29, 0.71, 0.0]], ids=["protan", "deutan"])
def test_colours_stay_apart_without_a_red_green_channel(palette, kept):
    linear = palette[:, :3] ** 2.2
    assert pdist(np.c_[linear @ kept, linear[:, 2]] ** (1 / 2.2)).min() > 0.08


def test_trails_and_curves_follow_the_exact_solution():
    path = fk.cluster_path([[-1.0, 0.0], [1.0, 0.0]], [0.0, 0.5, 2.0], graph=chain(2))
    ends = np.array(fk.plot.cluster_path(path).collections[0].get_segments())[:, 1, 0]
    np.testing.assert_allclose(ends, [-1, 1, -0.5, 0.5, 0, 0], atol=1e-5)
    curves = np.array(fk.plot.coefficient_paths(path).collections[0].get_segments())
    np.testing.assert_allclose(curves[1], [[0, 1], [0.5, 0.5], [2, 0]], atol=1e-5)
    np.testing.assert_allclose(fk.plot.feature_paths(path).lines[0].get_ydata(), [1, 0.5, 0], atol=1e-5)


def test_the_animation_has_a_frame_for_each_gamma(tmp_path):
    from PIL import Image

    ax = Figure(figsize=(2, 2)).add_subplot()
    path = fk.cluster_path([[-1.0, 0.0], [1.0, 0.0]], [0.0, 0.5, 2.0], graph=chain(2))
    fk.plot.animation(path, ax=ax).save(tmp_path / "path.gif", writer="pillow")
    with Image.open(tmp_path / "path.gif") as film:
        assert film.n_frames == 3
    np.testing.assert_allclose(marks(ax, "centroids").get_offsets(), [[0, 0]], atol=1e-9)


def test_edges_join_their_ends_and_heavier_ones_are_darker():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    edges = fk.plot.weight_graph(points, chain(3, [1.0, 9.0])).collections[0]
    np.testing.assert_array_equal(edges.get_segments(), [points[:2], points[1:]])
    assert edges.get_colors()[0, 3] < edges.get_colors()[1, 3]


def test_the_selection_curve_marks_the_choice():
    selection = fk.selection.Selection(
        "holdout", [0, 1, 2, np.inf], [9, 3, 2, 1], [4, 1, np.nan, 5], 1, "error", np.ones(4), (0,)
    )
    ax = selection.plot()
    ax.figure.savefig(io.BytesIO())
    assert ax.lines[0].get_xydata().tolist() == [[0, 4], [1, 1]]
    assert {one.get_label(): one for one in ax.collections}["chosen"].get_offsets().tolist() == [[1, 1]]


def test_tensor_slices_are_in_leaf_order_on_one_scale():
    rng = np.random.default_rng(0)
    T = np.kron(np.arange(8).reshape(2, 2, 2), np.ones((3, 2, 2)))[rng.permutation(6)]
    fit = fk.cocluster(T + rng.normal(scale=0.05, size=T.shape), 2)
    first, _, last = leaf_orders(fit)
    images = [ax.images[0] for ax in fit.plot(modes=(2, 0), slices=[3, 0]).axes[:2]]
    for image, position in zip(images, [3, 0], strict=True):
        np.testing.assert_array_equal(image.get_array(), fit.data[:, position].T[np.ix_(last, first)])
    assert images[0].get_clim() == images[1].get_clim()


def test_long_levels_of_many_factors_leave_room_for_their_effects():
    random = np.random.default_rng(0)
    levels = [f"Two_Story_1946_and_Newer_of_kind_{level}" for level in range(12)]
    X = pd.DataFrame(random.choice(levels, (300, 5))).add_prefix("factor ")
    fig = fk.FusedGLM(gamma=0.1).fit(X, random.normal(size=300)).plot()
    fig.draw_without_rendering()
    for ax in fig.axes:
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert len(boxes) == 12 and ax.bbox.width > 2 * fig.dpi
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))
        assert all(fig.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_file_of_the_first_release_is_drawn_with_its_clusters_unbroken():
    fit = fk.load(Path(__file__).parents[1] / "results/files/format_1.npz")
    borders = marks(fk.plot.heatmap(fit).axes[0], "row borders").get_segments()
    assert len(borders) + 1 == len(np.unique(fit.labels)) > 1


def test_a_file_with_neither_trees_nor_a_model_to_solve_is_ordered_by_its_path():
    fk.ClusteredPCA(2).fit(two_blobs()).result_.save(file := io.BytesIO())
    fit = fk.load(io.BytesIO(file.getvalue()))
    fit = replace(fit, _spec=replace(fit._spec, known_trees={}))
    assert [line[0, 1] for line in marks(fk.plot.heatmap(fit).axes[0], "row borders").get_segments()] == [
        14.5
    ]


AWKWARD = {
    "one cell": lambda: fk.cluster([[1.0]]),
    "equal rows": lambda: fk.bicluster(np.ones((4, 3))),
    "a vector at infinity": lambda: fk.cluster([0.0, 1.0, 5.0], gamma=np.inf),
    "no fusion": lambda: fk.cluster(two_blobs() * 1e150, gamma=0),
    "empty slices": lambda: fk.bicluster(
        np.pad(two_blobs(), (0, 1), constant_values=np.nan), standardize=True
    ),
    "dollar names": lambda: fk.cluster(pd.DataFrame(two_blobs()[::5, :2], columns=["$a_$", "_b"])),
    "counts": lambda: fk.ConvexClustering(gamma=0.1, loss="poisson").fit([[0, 1, 2], [0, 9, 7], [0, 1, 1]]),
}


@pytest.mark.filterwarnings("error", "ignore:No value is observed")
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_every_figure_draws_an_awkward_fit_where_it_is_told_to(name):
    fit, fig = AWKWARD[name](), Figure(dpi=40)
    top, bottom = fig.subfigures(2)
    for picture, ax in zip(ON_AXES, top.subplots(1, len(ON_AXES)), strict=True):
        assert getattr(fk.plot, picture)(fit, ax=ax) is ax
    assert fk.plot.heatmap(fit, fig=bottom) is bottom
    fig.savefig(io.BytesIO())
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fk.plot.heatmap(fit.path), "path.at"),
        (lambda fit: fk.plot.clusters(fit.data), "Expected a Fit"),
        (lambda fit: fit.plot(values="raw"), "values must be one of"),
        (lambda fit: fit.plot(row_annotations=[1, 2]), "length 16"),
        (lambda fit: fit.plot(row_annotations=pd.Series(range(16))), "index of row_annotations"),
        (lambda fit: fk.plot.tensor_slices(fit), "use heatmap"),
        (lambda fit: fk.plot.selection_curve(fit), "n_clusters was given"),
        (lambda fit: fk.plot.dendrogram(fit, mode=2), "mode must be one of"),
        (lambda fit: fk.plot.coefficient_paths(fit, "z"), "named 'z'"),
    ],
)
def test_a_wrong_call_is_explained_and_leaves_no_figure(board, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(board[1])
    assert not plt.get_fignums()


def test_the_dendrogram_of_an_adapted_fit_does_not_exaggerate_its_clusters():
    X = np.random.default_rng(0).normal(size=(60, 4))
    fit = fk.cluster(X, 3)
    assert "adapted" in fit.summary() and fit.path.linkage()[-1, 2] > 10 * fit.gamma
    top, unadapted = (fk.plot.dendrogram(result).get_ylim()[1] for result in (fit, fk.cluster_path(X)))
    assert top == pytest.approx(unadapted, rel=0.5)
