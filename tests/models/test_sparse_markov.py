import pickle
from bisect import bisect
from collections import Counter

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.cluster.hierarchy import is_valid_linkage
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.model_selection import GridSearchCV

import fusionkit as fk

CHANCES = 0.1 + 0.6 * np.eye(4)


def chain(order, length, seed=0, n_clusters=4):
    """A sequence of 0 to 3, and the true cluster of every history."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(4**order) % n_clusters
    bounds, history, sequence = CHANCES.cumsum(axis=1)[truth, :-1].tolist(), 0, []
    for draw in rng.random(length).tolist():
        sequence.append(bisect(bounds[history], draw))
        history = (4 * history + sequence[-1]) % 4**order
    return np.array(sequence), truth


CODES, TRUTH = chain(2, 2000)
DNA = "".join("ACGT"[code] for code in CODES)


@pytest.fixture(scope="module")
def model():
    return fk.SparseMarkovModel(2).fit(DNA)


@pytest.mark.parametrize("gamma", [0.05, 2.0])
def test_it_matches_cvxpy_on_the_simplex(gamma):
    model = fk.SparseMarkovModel(2, gamma=gamma).fit(DNA)
    totals, graph, U = model.counts_.sum(axis=1), model.result_.graph, cp.Variable((16, 4), nonneg=True)
    loss = totals @ cp.sum(cp.square(U - model.counts_ / totals[:, None]), axis=1) / 2
    fusion = graph.weights @ cp.norm(U[graph.edges[:, 0]] - U[graph.edges[:, 1]], axis=1)
    optimum = cp.Problem(cp.Minimize(loss + gamma * fusion), [U.sum(axis=1) == 1]).solve(cp.CLARABEL)
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)
    assert model.converged_ and model.gap_ <= 1e-6 * model.objective_


def test_the_ends_of_the_path_are_the_full_chain_and_independent_symbols():
    pieces = [DNA[:700], DNA[700:]]
    seen = Counter(piece[i : i + 3] for piece in pieces for i in range(len(piece) - 2))
    counts = np.array([[seen[a + b + c] for c in "ACGT"] for a in "ACGT" for b in "ACGT"])
    full, fused = (fk.SparseMarkovModel(2, gamma=gamma).fit(pieces) for gamma in (0, np.inf))
    np.testing.assert_array_equal(full.counts_, counts)
    np.testing.assert_allclose(full.transitions_[full.labels_], counts / counts.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(fused.transitions_, [counts.sum(axis=0) / counts.sum()])


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, None])
def test_planted_clusters_are_found_and_predict_better_than_the_full_chain(count):
    for seed in range(10):
        sequence, truth = chain(3, 10_000, seed)
        model = fk.SparseMarkovModel(3, count).fit(sequence[:5000])
        full = fk.SparseMarkovModel(3, gamma=0).fit(sequence[:5000])
        assert ari(truth[model.histories_ @ [16, 4, 1]], model.labels_) > 0.9
        assert model.score(sequence[5000:]) > full.score(sequence[5000:])


def test_independent_symbols_give_one_cluster():
    assert fk.SparseMarkovModel(4).fit(np.random.default_rng(0).integers(4, size=5000)).n_clusters_ == 1


def test_a_rare_history_with_a_rule_of_its_own_stays_apart():
    model = fk.SparseMarkovModel().fit([DNA * 3, *[["Q", "U"]] * 30])
    assert model.predict("Q").tolist() == ["U"]


def test_the_score_and_the_bic_are_those_of_a_plain_loop(model):
    rows = dict(zip(map("".join, model.histories_), model.transitions_[model.labels_], strict=True))
    logs = [np.log(rows[DNA[i - 2 : i]]["ACGT".index(DNA[i])]) for i in range(2, len(DNA))]
    assert ari(TRUTH, model.labels_) == 1
    assert model.score(DNA) == pytest.approx(np.mean(logs))
    assert model.bic_ == pytest.approx(-2 * np.sum(logs) + 4 * 3 * np.log(1998) + 2 * 16 * np.log(4))
    np.testing.assert_allclose(model.predict_proba(model.histories_), list(rows.values()))
    np.testing.assert_allclose(model.predict_proba(["TTAC", "GG"]), [rows["AC"], rows["GG"]])


def test_an_unseen_or_short_history_backs_off_to_its_longest_ending():
    model = fk.SparseMarkovModel(2, gamma=0).fit(["aba"] * 3 + ["abb", "bba", "bbb", "baa", "bab"])
    after_b, overall = [4 / 6, 2 / 6], [5 / 8, 3 / 8]
    np.testing.assert_allclose(model.predict_proba(["aa", "b", ""]), [[0.5, 0.5], after_b, overall])


def test_a_listed_symbol_that_never_occurs_is_unlikely_but_possible():
    model = fk.SparseMarkovModel(2, 4, symbols="NTGCA").fit(DNA)
    chances = model.predict_proba(["AC", "NN"])
    assert model.symbols_.tolist() == list("NTGCA") and not model.transitions_[:, 0].any()
    assert np.all((chances[:, 0] > 0) & (chances[:, 0] < 1e-3)) and np.allclose(chances.sum(axis=1), 1)
    assert -np.inf < model.score("ACGNNT") < model.score(DNA)


WORDS = np.array(["cloud", "fog", "rain", "sun"])[CODES]


@pytest.mark.parametrize(
    "same",
    [
        list(DNA),
        [DNA],
        CODES,
        CODES[None],
        1.0 * CODES,
        pd.Series(list(DNA), dtype="category"),
        [WORDS],
        pa.array(CODES),
        pa.chunked_array([CODES]),
        pl.Series(CODES),
    ],
    ids=["characters", "list", "codes", "table", "floats", "Series", "words", "Arrow", "chunks", "polars"],
)
def test_any_form_of_a_sequence_gives_the_same_chain(model, same):
    other = fk.SparseMarkovModel(2, 4).fit(same)
    np.testing.assert_array_equal(other.transitions_, model.transitions_)
    assert other.score(same) == model.score(DNA)


def test_words_are_symbols_once_the_model_knows_them():
    model = fk.SparseMarkovModel(2, 4, symbols=["cloud", "fog", "rain", "sun"]).fit(WORDS)
    assert model.predict_proba(["fog", "sun"]).shape == (1, 4) and "fog sun" in model.result_.labels
    with pytest.warns(UserWarning, match=r"pass \[X\]"):
        fk.SparseMarkovModel(gamma=0).fit(WORDS)


@pytest.mark.parametrize(
    "column",
    [pd.Series(WORDS, dtype="category"), pd.DataFrame(WORDS, dtype="category"), CODES[:, None]],
    ids=["categorical", "frame", "array"],
)
def test_a_column_is_one_sequence(model, column):
    assert fk.SparseMarkovModel(2, 4).fit(column).score(column) == model.score(DNA)


@pytest.mark.parametrize("symbols", [["home", "item", "cart"], [1, 2, 3]])
@pytest.mark.parametrize("form", [pd.DataFrame, lambda rows: pd.DataFrame(rows).to_numpy(), pl.DataFrame])
@pytest.mark.parametrize("at_start", [False, True])
def test_padded_rows_are_the_plain_sequences(symbols, form, at_start):
    rng = np.random.default_rng(0)
    journeys = [rng.choice(symbols, rng.integers(3, 9)).tolist() for _ in range(50)]
    pads = [[None] * (8 - len(row)) for row in journeys]
    table = form([pad + row if at_start else row + pad for row, pad in zip(journeys, pads, strict=True)])
    table = table.transpose() if isinstance(table, pl.DataFrame) else table
    padded, plain = (fk.SparseMarkovModel(2, gamma=0).fit(X) for X in (table, journeys))
    np.testing.assert_array_equal(padded.counts_, plain.counts_)
    np.testing.assert_array_equal(padded.predict_proba(table), plain.predict_proba(journeys))


PANEL = pd.DataFrame(CODES[:600].reshape(100, 6)).add_prefix("wave")


@pytest.mark.parametrize(
    "column", [range(100), [f"p{row // 2}" for row in range(100)], np.arange(100) % 40 + 18]
)
@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas])
def test_a_column_that_holds_no_states_is_named(column, form):
    with pytest.raises(ValueError, match="column 'who' looks like an identifier"):
        fk.SparseMarkovModel().fit(form(PANEL.assign(who=column)))


@pytest.mark.filterwarnings("error")
def test_a_panel_with_a_start_state_or_with_listed_symbols_is_read_silently():
    assert len(fk.SparseMarkovModel(gamma=0).fit(PANEL.assign(wave0=9)).symbols_) == 5
    model = fk.SparseMarkovModel(gamma=0, symbols=range(100)).fit(PANEL.assign(wave0=range(100)))
    assert len(model.histories_) == 100


def test_a_table_of_counts_is_warned_of(model):
    crossed = pd.DataFrame([[9, 1, 1], [1, 9, 1], [1, 1, 9]], [*"abc"], [*"abc"])
    for counts in (model.counts_, crossed, np.random.default_rng(0).poisson(20, (200, 5))):
        with pytest.warns(UserWarning, match="table of counts"):
            fk.SparseMarkovModel(gamma=0).fit(counts)


def test_one_known_word_is_a_history():
    model = fk.SparseMarkovModel(gamma=0).fit([WORDS])
    np.testing.assert_array_equal(model.predict_proba("sun"), model.predict_proba([["sun"]]))


def test_symbols_that_seldom_repeat_are_warned_of():
    with pytest.warns(UserWarning, match="seldom repeat"):
        fk.SparseMarkovModel(gamma=0).fit(np.random.default_rng(0).integers(400, size=80))


def test_a_long_order_and_a_single_history_are_fitted():
    model = fk.SparseMarkovModel(70).fit(DNA[:90])
    assert sorted(map("".join, model.histories_)) == sorted(DNA[i : i + 70] for i in range(20))
    assert fk.SparseMarkovModel(2).fit("aaaaa").score("aaa") == 0


def test_a_search_finds_the_order():
    pieces = [DNA[start : start + 200] for start in range(0, 2000, 200)]
    search = GridSearchCV(fk.SparseMarkovModel(gamma=0), {"order": [1, 2, 4]}, cv=2).fit(pieces)
    assert search.best_params_ == {"order": 2}


def test_names_reach_the_summary_the_figure_a_pickle_and_a_file(model, tmp_path):
    assert pickle.loads(pickle.dumps(model)).score(DNA) == model.score(DNA)
    assert "AA, " in model.summary() and model.result_.selection.method == "bic"
    assert is_valid_linkage(model.linkage())
    assert "TG" in [label.get_text() for ax in model.plot().axes for label in ax.get_yticklabels()]
    plt.close("all")
    model.result_.save(tmp_path / "fit.npz")
    np.testing.assert_allclose(fk.load(tmp_path / "fit.npz").centers, model.transitions_)
    with pytest.raises(NotFittedError):
        clone(model).predict("AC")


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"order": 3}, [DNA, "AC"], "Sequence 1 is too short"),
        ({}, "", "too short"),
        ({}, [], "empty"),
        ({}, [0, 1, np.nan, 1], "missing symbol at position 2"),
        ({}, np.ma.masked_equal([0, 1, 2, 1], 2), "missing symbol at position 2"),
        ({}, [[None, 0, None, 1, None]], "missing symbol at position 2"),
        ({}, [DNA, None], "Item 1"),
        ({}, np.zeros((3, 3, 3)), "flat sequence"),
        ({}, {"a", "b"}, "not set"),
        ({}, np.arange(10**6), "GB of memory"),
        ({}, np.linspace(0, 1, 50), "measurements"),
        ({"order": 0}, DNA, "order"),
        ({"n_clusters": 5}, DNA, "histories"),
        ({"n_clusters": 2, "gamma": 1.0}, DNA, "not both"),
        ({"symbols": "ACG"}, DNA, "'T' is not among"),
        ({"symbols": "ACGTA"}, DNA, "'A' twice"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_is_refused(options, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.SparseMarkovModel(**options).fit(X)


def test_an_unknown_symbol_is_named(model):
    for method in (model.score, model.predict_proba):
        with pytest.raises(ValueError, match=r"'N' is not among.*symbols="):
            method("ACGN")
