import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimator_checks import assert_passes_checks
from marks import each_seed
from model_checks import fusion, least
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._utils import memory


def hidden(rng, X, share=0.5):
    return np.where(rng.random(X.shape) < share, np.nan, X)


RNG = np.random.default_rng(0)
FULL = RNG.normal(size=(12, 9))
X = hidden(RNG, FULL, 0.3)


def quick(**options):
    return fk.CoManifold(**{"gamma": 0.0, "n_scales": 2, **options})


def test_each_scale_is_the_minimum_of_cvxpy_and_the_distances_are_their_sum():
    model, holes = quick(tol=1e-9).fit(X), np.isnan(X)
    rows, columns, imputed, U = 0, 0, 0, cp.Variable(X.shape)
    loss = cp.sum_squares(cp.multiply(~holes, U - np.nan_to_num(X))) / 2
    total = np.sum((model.scales_.row_gamma * model.scales_.column_gamma) ** -0.5)
    for scale in model.scales_.itertuples():
        fused = scale.row_gamma * fusion(U, model.graphs_[0]) + scale.column_gamma * fusion(
            U.T, model.graphs_[1]
        )
        assert scale.objective == pytest.approx(least(loss + fused), rel=1e-6)
        filled, weight = np.where(holes, U.value, X), (scale.row_gamma * scale.column_gamma) ** -0.5 / total
        rows, columns = rows + weight * cdist(filled, filled), columns + weight * cdist(filled.T, filled.T)
        imputed = imputed + weight * filled
    assert model.converged_ and len(model.scales_) == 4
    np.testing.assert_allclose(model.row_distances_, rows, atol=2e-3)
    np.testing.assert_allclose(model.column_distances_, columns, atol=2e-3)
    np.testing.assert_allclose(model.imputed_, imputed, atol=2e-3)


def test_without_holes_it_is_the_diffusion_map_of_each_mode():
    full = FULL[[*range(12), 0, 0]]
    model = quick(n_neighbors=4).fit(full)
    for embedding, slices in [(model.row_embedding_, full), (model.column_embedding_, full.T)]:
        plain = fk.DiffusionMap(2, n_neighbors=4, diffusion_time=1).fit_transform(slices)
        np.testing.assert_allclose(embedding, plain, atol=1e-8)


@each_seed(3)
@pytest.mark.parametrize("penalty", [None, pytest.param("log", marks=pytest.mark.slow)])
def test_planted_curves_with_half_the_cells_hidden(penalty, seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.uniform(0, 3, 50), rng.uniform(0, 3, 40)
    X = hidden(rng, np.cos(rows[:, None] - columns) + 0.1 * rng.normal(size=(50, 40)))
    model = quick(penalty=penalty).fit(X)
    for embedding, place in [(model.row_embedding_, rows), (model.column_embedding_, columns)]:
        assert abs(spearmanr(embedding[:, 0], place).statistic) > 0.95


@pytest.mark.parametrize("n_clusters", [(3, 2), None])
@pytest.mark.slow
def test_planted_blocks(n_clusters):
    rng, rows, columns = np.random.default_rng(0), np.arange(45) % 3, np.arange(40) % 2
    means = np.array([[0, 4], [4, 0], [4, 5]])[np.ix_(rows, columns)]
    model = fk.CoManifold(n_clusters=n_clusters).fit(hidden(rng, means + rng.normal(size=means.shape)))
    assert (
        adjusted_rand_score(rows, model.row_labels_)
        == adjusted_rand_score(columns, model.column_labels_)
        == 1
    )
    assert np.sqrt(np.mean((model.imputed_ - means) ** 2)) < 1 and model.linkage().shape == (44, 4)


def test_units_change_nothing_if_standardised():
    units = np.logspace(-60, 60, 9)
    plain, odd = (quick(standardize=True, tol=1e-8).fit(data) for data in (X, (X + 100) * units))
    np.testing.assert_allclose(odd.row_distances_, plain.row_distances_, atol=1e-3)
    np.testing.assert_allclose(odd.imputed_ / units - 100, plain.imputed_, atol=1e-3)
    with pytest.warns(UserWarning, match="standardize=True"):
        quick().fit(X * np.r_[1e4, np.ones(8)])


def test_empty_rows_are_left_out_and_names_are_kept():
    frame = pd.DataFrame(np.insert(X, 2, np.nan, axis=0), list("abcdefghijklm"), list("ABCDEFGHI"))
    with pytest.warns(UserWarning, match=r"No value is observed in row 2 \('c'\)"):
        model = quick().fit(frame)
    assert model.labels_[2] == -1 and np.isnan(model.row_embedding_[2]).all()
    np.testing.assert_allclose(np.delete(model.row_embedding_, 2, axis=0), quick().fit_transform(X))
    pd.testing.assert_frame_equal(model.imputed_.where(frame.notna()), frame, check_exact=True)
    assert model.result_.column_labels.index.tolist() == list("ABCDEFGHI")
    assert f"{frame.isna().to_numpy().sum()} (" in model.summary() and "4 of 4" in model.summary()
    fig = model.plot()
    assert [sum(len(points.get_offsets()) for points in ax.collections) for ax in fig.axes] == [12, 9]
    plt.close(fig)


def test_a_wild_cell_stays_out_of_the_holes():
    wild = X.copy()
    wild[0, np.isfinite(X[0]).argmax()] = 1e6
    model = quick().fit(wild)
    assert model.converged_ and np.abs(model.imputed_[np.isnan(X)]).max() < 10


def test_constant_columns_with_different_holes_take_only_one_coordinate():
    rng, place = np.random.default_rng(0), np.linspace(0, 3, 25)
    X = hidden(rng, np.c_[np.cos(place[:, None] - place), np.zeros((25, 16))])
    assert abs(spearmanr(quick().fit(X).column_embedding_[:25, 1], place).statistic) > 0.8


def test_parts_that_share_no_cell_are_warned_of():
    with pytest.warns(UserWarning, match="shared between rows 0, 1 and the other rows"):
        quick().fit(np.where((np.arange(12)[:, None] < 2) == (np.arange(9) < 3), FULL, np.nan))


def test_a_constant_matrix_is_one_point():
    model = quick().fit(X * 0 + 7)
    assert not model.row_embedding_.any() and np.allclose(model.imputed_, 7)


def test_a_scale_cut_short_is_reported():
    with pytest.warns(ConvergenceWarning, match="scales_"):
        model = quick(max_iter=1, tol=1e-9).fit(X)
    assert not model.converged_ and "0 of 4" in model.summary()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X[:1], {}, "two rows and two columns"),
        (X * 1e200, {}, "overflow"),
        (X, {"n_components": 0}, "n_components"),
        (X, {"n_scales": 0}, "n_scales"),
        (X, {"n_clusters": 2}, "not both"),
        (X, {"graph": (None, fk.Graph(3, [(0, 1)]))}, "9 columns"),
        (np.zeros((20_000, 2)), {}, r"\(20000, 2\) needs about .* GB"),
    ],
)
def test_bad_input_is_named(data, options, message, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(data)


@pytest.mark.slow
def test_scikit_learn_checks():
    assert_passes_checks(fk.CoManifold(n_scales=1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_filling_the_holes_of_noise_makes_no_clusters(seed):
    rng = np.random.default_rng(seed)
    assert fk.CoManifold().fit(hidden(rng, rng.normal(size=(100, 15)))).n_clusters_ == (1, 1)
