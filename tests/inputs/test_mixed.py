"""``loss="mixed"``: numbers, booleans and categories in one table."""

import io
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from small_data import canonical, chain

import fusionkit as fk
from fusionkit._spec.relevance import measure_relevance

pytestmark = pytest.mark.filterwarnings("error")
GROUPS = np.repeat([0, 1], 30)
SIZES = ["small", "medium", "large"]


def survey(holes=0.0):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "income": 3e4 + 4e4 * GROUPS + 5e3 * random.normal(size=60),
            "height": 1.6 + 0.3 * GROUPS + 0.04 * random.normal(size=60),
            "owner": pd.array((GROUPS == 1) ^ (random.random(60) < 0.05)),
            "colour": np.array(["red", "blue", "green"])[np.where(GROUPS, 2, random.random(60) < 0.2)],
            "size": pd.Categorical.from_codes(np.where(random.random(60) < 0.2, 1, 2 * GROUPS), SIZES, True),
            "lot": np.tile(["heads", "tails"], 30),
        },
        index=[f"p{row}" for row in range(60)],
    )
    return frame.mask(random.random(frame.shape) < holes)


def two_clusters(frame, **options):
    return fk.cluster(frame, 2, loss="mixed", **options)


@pytest.fixture(scope="module")
def fit():
    return two_clusters(survey(holes=0.08))


def test_centres_are_means_and_shares_of_the_observed_cells(fit):
    frame = survey(holes=0.08)
    assert canonical(fit.labels) == GROUPS.tolist() and fit.converged
    groups = frame.groupby(fit.labels)
    expected = [groups[["income", "height", "owner"]].mean().astype(float)]
    for name in ("colour", "size", "lot"):
        shares = pd.crosstab(fit.labels, frame[name], normalize="index")
        expected.append(shares.set_axis([f"{name}={level}" for level in shares], axis=1))
    pd.testing.assert_frame_equal(fit.centers, pd.concat(expected, axis=1), atol=1e-12)
    np.testing.assert_allclose(fit.centroids.filter(like="size=").sum(axis=1), 1)
    assert list(fit.centroids) == list(fit.centers)


def test_data_and_fitted_values_have_the_callers_columns(fit):
    frame = survey(holes=0.08)
    pd.testing.assert_frame_equal(fit.data, frame.astype({"colour": "category", "lot": "category"}))
    assert fit.fitted.dtypes.equals(fit.data.dtypes) and fit.names == (tuple(frame.index), tuple(frame))
    rows = fit.fitted.loc[["p0", "p59"], ["owner", "colour", "size"]].to_numpy().tolist()
    assert rows == [[False, "red", "small"], [True, "green", "large"]]
    assert "60 x 6" in repr(fit) and list(fit.selected_features.index) == list(frame)


def test_the_objective_is_the_documented_one():
    frame = survey()[["income", "owner", "size"]].iloc[::2]
    z = (frame.income - frame.income.mean()) / frame.income.std(ddof=0)
    owner, ranks = frame.owner.to_numpy(float)[:, None], frame["size"].cat.codes.to_numpy()
    parts = [z.to_numpy()[:, None], owner, 1.0 * (ranks[:, None] >= [1, 2])]
    parts = [(part - part.mean(axis=0)) / np.sqrt(part.var(axis=0).sum()) for part in parts]
    weights = (
        1,
        *measure_relevance(
            np.hstack([frame[["income"]].rank(), owner, parts[2]])[:, None], [0, 1, 2, 2]
        ).shares[1:],
    )
    weights = [*weights[:2], parts[2].var(axis=0) @ weights[2:]]
    X = np.hstack([part * np.sqrt(weight) for part, weight in zip(parts, weights, strict=True)])
    U = cp.Variable(X.shape)
    optimum = cp.Problem(
        cp.Minimize(cp.sum_squares(U - X) / 2 + 0.7 * cp.sum(cp.norm(cp.diff(U), axis=1)))
    ).solve()
    fit = fk.cluster(frame, gamma=0.7, graph=chain(30), loss="mixed")
    assert fit.objective == pytest.approx(optimum, rel=1e-5) and fit.gap <= 1e-6 * fit.objective


def test_neither_units_nor_levels_set_a_columns_weight():
    def total_loss(frame):
        return fk.cluster(frame, gamma=np.inf, loss="mixed").objective

    for column in (
        1e9 * np.arange(60.0) ** 2,
        pd.Categorical(np.arange(60) % 2),
        pd.Categorical(np.arange(60) % 20),
    ):
        assert total_loss(pd.DataFrame({"a": column})) == pytest.approx(60 / 2)
    pair = survey()[["owner"]].assign(copy=GROUPS == 1)
    # Each boolean's weight is Moran's I among the other rows that agree in the other boolean.
    scores, weights = scale(pair.to_numpy(float)), []
    for column, other in (scores.T, scores.T[::-1]):
        is_near = np.equal.outer(other, other) & ~np.eye(60, dtype=bool)
        weights.append(np.mean(column * (is_near @ column) / is_near.sum(axis=1)) + 1 / 59)
    assert total_loss(pair) == pytest.approx(60 / 2 * sum(weights))


def test_a_category_drawn_by_lot_makes_no_clusters():
    frame = survey()[["income", "height", "lot"]].assign(die=list("abcde") * 12)
    fit = fk.cluster(frame, loss="mixed")
    assert canonical(fit.labels) == GROUPS.tolist()
    assert "ignores columns 2 ('lot'), 3 ('die')" in " ".join(fit.summary().split())


def as_polars(frame):
    return pl.from_pandas(frame).with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(SIZES)))


@pytest.mark.parametrize(
    "change",
    [
        as_polars,
        pa.Table.from_pandas,
        lambda frame: frame.astype({"colour": "category", "owner": object, "lot": "string"}),
        lambda frame: frame.assign(colour=frame.colour.str.pad(7)),
    ],
)
def test_every_form_of_the_table_gives_the_same_centres(fit, change):
    other = two_clusters(change(survey(holes=0.08)))
    pd.testing.assert_frame_equal(other.centers, fit.centers)
    assert other.labels.tolist() == fit.labels.tolist()


def test_order_units_and_names_of_levels_change_nothing():
    frame = survey()
    changed = frame.assign(
        income=frame.income * 1e-6, owner=frame.owner.astype(int), colour=frame.colour.str[::-1]
    )
    fits = [two_clusters(table) for table in (frame, changed.iloc[::-1, ::-1])]
    assert fits[0].gamma == pytest.approx(fits[1].gamma, rel=1e-6)
    assert adjusted_rand_score(fits[0].labels, fits[1].labels[frame.index]) == 1


def test_markers_name_each_column_once_with_its_level(fit):
    markers = fit.markers().set_index(["cluster", "feature"]).loc[fit.labels.iloc[-1]]
    assert markers.index.is_unique and markers.index[-1] == "lot"
    assert markers.loc["colour", ["level", "mean", "mean_elsewhere"]].tolist() == ["green", 1, 0]
    assert markers.level["size"] in (">=medium", ">=large") and markers.level["income"] is None


def test_predict_matches_columns_and_levels_by_name(fit):
    new = pd.DataFrame({"note": "x", "colour": ["green", "red"], "size": ["large", None], "lot": "tails"})
    new = new.assign(owner=[True, False], height=[1.9, 1.6], income=[7e4, np.nan])
    expected = fit.labels.iloc[[-1, 0]].tolist()
    assert fit.predict(new).tolist() == fit.predict(pl.from_pandas(new)).tolist() == expected
    assert fit.predict([[7e4, 1.9, True, "green", "large", None]]).tolist() == expected[:1]
    with pytest.warns(UserWarning, match=r"\('colour'\) has levels that were not fitted, such as 'pink'"):
        assert fit.predict(new.assign(colour="pink")).tolist() == expected
    with pytest.raises(ValueError, match=r"lacks the fitted column 4 \('size'\)"):
        fit.predict(new.drop(columns="size"))


def test_a_saved_fit_keeps_its_columns_and_levels():
    frame = survey().assign(band=lambda table: pd.cut(table.height, 3), empty=np.nan, constant="same")
    with pytest.warns(UserWarning, match="empty"):
        fit = two_clusters(frame)
    fit.save(file := io.BytesIO())
    for back in (fk.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))):
        for show in (
            lambda result: result.data,
            lambda result: result.centers,
            fk.Fit.markers,
            lambda result: result.path.at(gamma=0.1).centroids,
        ):
            pd.testing.assert_frame_equal(show(back), show(fit))
        assert back.predict(frame).equals(fit.labels) and back.summary() == fit.summary()


def test_the_estimator_takes_mixed_tables():
    frame = survey()
    model = fk.ConvexClustering(2, loss="mixed").fit(frame)
    assert list(model.feature_names_in_) == list(frame) and model.n_features_in_ == 6
    assert canonical(model.predict(frame.iloc[:, ::-1])) == GROUPS.tolist()
    assert canonical(model.transform(frame).argmin(axis=1)) == GROUPS.tolist() and model.score(frame) > 0.5


def test_sparsity_drops_the_category_that_is_noise():
    selected = two_clusters(survey(), sparsity="auto").selected_features
    assert selected.drop("lot").all() and not selected["lot"]


@pytest.mark.slow
def test_held_out_categories_are_not_given_away_by_their_other_levels():
    assert fk.cluster(survey(), loss="mixed", select=fk.selection.Holdout(n_folds=3)).n_clusters == 2


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"name {row % 58}" for row in range(60)], r"column 6 \('odd'\) looks like an identifier"),
        ([f"{row % 3},5" for row in range(60)], r"column 6 \('odd'\).*decimal comma.*astype\('category'\)"),
        (["?", *map(str, range(59))], r"row 0 .*'\?'.*missing-value marker"),
        ([*map(str, range(59)), "refused"], r"row 59 .*'refused'.*Most of its column are numbers"),
        (pd.Timestamp("2020-01-01"), "date or time"),
        ([f"2020-01-{row % 30 + 1:02}" for row in range(60)], "looks like a date"),
        ([[1]] * 60, "type list"),
        ([np.inf, *range(59)], r"inf at row 0 \('p0'\), column 6 \('odd'\)"),
    ],
)
def test_a_column_of_no_kind_is_refused(column, message):
    with pytest.raises((ValueError, TypeError), match=message):
        two_clusters(survey().assign(odd=column))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["yes", "no", "?"], r"'\?'.*missing"),
        (["yes", "no", "Yes"], "both 'Yes' and 'yes'"),
        (["1", "2", "more"], "unordered.*'more'"),
    ],
)
def test_doubtful_levels_are_warned_of_unless_declared(levels, message):
    frame = survey().assign(odd=levels * 20)
    with pytest.warns(UserWarning, match=message):
        fk.cluster(frame, gamma=0, loss="mixed")
    fk.cluster(frame.astype({"odd": "category"}), gamma=0, loss="mixed")


def test_errors_point_to_and_from_the_mixed_loss():
    for frame in (survey(), survey().astype({"colour": "category"})):
        with pytest.raises(ValueError, match=r"\('colour'\).*loss=\"mixed\""):
            fk.cluster(frame)
    with pytest.raises(ValueError, match="clusters rows only"):
        fk.bicluster(survey(), loss="mixed")
    with pytest.raises(ValueError, match="rows and columns"):
        fk.cocluster(np.ones((3, 3, 3)), loss="mixed")
    with pytest.raises(ValueError, match="whole table"):
        fk.losses.ByColumn([("mixed", [0])])


def test_a_common_factor_in_the_sample_weights_leaves_the_columns_weights():
    frame, weights = survey(), np.arange(60) % 3 + 1.0
    fits = [fk.cluster(frame, gamma=np.inf, loss="mixed", sample_weight=c * weights) for c in (1, 1000)]
    assert fits[1].objective == pytest.approx(1000 * fits[0].objective)
    assert fits[0].centers.loc[0, "lot=heads"] == pytest.approx(
        np.average(frame.lot == "heads", weights=weights)
    )


def test_numbers_that_are_noise_do_not_drown_the_categories_but_one_with_a_valley_counts():
    random, groups = np.random.default_rng(0), np.repeat([0, 1], 100)
    answers = np.where(random.random((200, 6)) < 0.7, groups[:, None], random.integers(2, size=(200, 6)))
    frame = pd.DataFrame(answers == 1).join(
        pd.DataFrame(1e6 * random.normal(size=(200, 5))).add_prefix("noise")
    )
    assert adjusted_rand_score(groups, two_clusters(frame).labels) > 0.7
    halves = np.tile([0, 1], 100)
    plain, parted = (
        fk.cluster(frame.assign(x=gap * halves + random.normal(size=200)), gamma=np.inf, loss="mixed")
        for gap in (0, 12)
    )
    assert parted._spec.values[:, -1].var() == pytest.approx(1) and plain._spec.values[:, -1].var() < 0.5
