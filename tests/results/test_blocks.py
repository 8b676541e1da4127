import numpy as np
import pandas as pd
import pytest

import fusionkit as fk

pytestmark = pytest.mark.filterwarnings("error")
ROWS, COLUMNS = np.repeat([0, 1, 2], [20, 12, 8]), np.repeat([0, 1, 2], [8, 6, 4])
GRAPHS = tuple(1.0 * (labels[:, None] == labels) for labels in (ROWS, COLUMNS))


def planted(seed=0):
    """Levels for the clusters, and one block that stands out from them, most of all in r35 and c9."""
    X = np.random.default_rng(seed).normal(5.0 * ROWS[:, None] + 9 * COLUMNS, 0.3)
    X += np.outer((ROWS == 2) * (1 + (np.arange(40) == 35)), (COLUMNS == 1) * (-3 - (np.arange(18) == 9)))
    return pd.DataFrame(X).rename(index="r{}".format, columns="c{}".format)


def known(X, **options):
    return fk.bicluster(X, gamma=np.inf, graph=GRAPHS, **options)


def test_blocks_equal_their_definition_with_holes():
    frame = planted().mask(np.random.default_rng(1).random((40, 18)) < 0.1)
    cells = pd.DataFrame(
        {"row": ROWS.repeat(18), "column": np.tile(COLUMNS, 40), "x": frame.to_numpy().ravel()}
    ).dropna()
    cells["excess"] = cells.x + cells.x.mean()
    for side in ("row", "column"):
        cells["excess"] -= cells.groupby(side).x.transform("mean")
    blocks = known(frame).biclusters()
    assert len(blocks) == 9 and blocks.share.is_monotonic_decreasing
    for block in blocks.itertuples():
        inside = cells[(cells.row == block.row_cluster) & (cells.column == block.column_cluster)]
        effect = inside.excess.mean()
        share = len(inside) * effect**2 / (len(cells) * cells.x.var(ddof=0))
        expected = inside.x.mean(), effect, share, np.mean(inside.excess * effect > 0)
        np.testing.assert_allclose((block.mean, block.effect, block.share, block.coherence), expected)
        assert (block.n_rows, block.n_columns) == (
            np.sum(block.row_cluster == ROWS),
            np.sum(block.column_cluster == COLUMNS),
        )


@pytest.mark.parametrize("unit", [1, 1e150, 1e-150])
def test_the_planted_block_leads_with_its_strongest_members(unit):
    first = known(planted() * unit).biclusters(2).iloc[0]
    assert (first.row_cluster, first.column_cluster, first.rows[0], first["columns"][0]) == (
        2,
        1,
        "r35",
        "c9",
    )
    assert first.effect < -unit and first.coherence == 1 and len(first.rows) == 2


def test_weights_count_as_copies():
    weights = np.arange(40) % 3 + 1
    copies = np.repeat(np.arange(40), weights)
    graphs = GRAPHS[0][np.ix_(copies, copies)], GRAPHS[1]
    repeated = fk.bicluster(planted().to_numpy()[copies], gamma=np.inf, graph=graphs).biclusters()
    numbers = ["row_cluster", "column_cluster", "mean", "effect", "share", "coherence"]
    pd.testing.assert_frame_equal(
        known(planted(), sample_weight=weights).biclusters()[numbers], repeated[numbers]
    )


def test_module_scores_are_means_of_z_scores_for_fitted_and_new_rows():
    frame, new = planted(), planted(1).mask(np.eye(40, 18, dtype=bool))
    fit = known(frame, effects="columns")
    for rows, scores in ((frame, fit.module_scores()), (new, fit.module_scores(new.iloc[:, ::-1]))):
        expected = ((rows - frame.mean()) / frame.std(ddof=0)).T.groupby(COLUMNS).mean().T
        np.testing.assert_allclose(scores, expected, atol=1e-9)
        assert scores.index.equals(frame.index) and scores.columns.name == "column cluster"


def test_a_reversed_item_counts_reversed():
    random = np.random.default_rng(0)
    traits = random.normal(size=(200, 2))
    items = np.repeat(traits, 6, axis=1) * np.tile([1, 1, -1], 4) + random.normal(3, 0.4, (200, 12))
    scores = fk.bicluster(items, (1, 2), effects="columns", flip=True).module_scores()
    assert np.abs(np.corrcoef(scores.T, traits.T).diagonal(2)).min() > 0.97


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("effects", ["none", "rows", "columns", "both"])
def test_the_fitted_rows_score_the_same_as_new_rows(effects, loss):
    counts, late = np.random.default_rng(0).poisson(planted() + 9), np.arange(40) % 2
    fit = known(counts, effects=effects, loss=loss, covariates=late)
    np.testing.assert_allclose(fit.module_scores(counts, covariates=late), fit.module_scores(), atol=1e-9)


def test_a_fit_of_rows_alone_has_no_blocks():
    fit = fk.cluster(planted(), 3)
    for describe in (fit.biclusters, fit.module_scores):
        with pytest.raises(ValueError, match="bicluster"):
            describe()


def test_one_cluster_of_columns_leaves_no_block_an_effect_or_leaders():
    blocks = fk.bicluster(planted(), (3, 1)).biclusters()
    assert blocks.row_cluster.tolist() == [0, 1, 2] and not blocks.effect.any()
    assert blocks.coherence.eq(0.5).all() and not blocks.rows.sum() + blocks["columns"].sum()
