"""Under ``loss="mixed"`` a column counts by its evidence, and a restated column adds none."""

import numpy as np
import pandas as pd
import pytest
from marks import each_seed
from sklearn.metrics import adjusted_rand_score as ari

import fusionkit as fk


def weights(frame):
    """The total loss at full fusion is half the rows times the sum of the columns' weights."""
    return 2 * fk.cluster(frame, gamma=np.inf, loss="mixed").objective / len(frame)


def segments(seed):
    random, groups = np.random.default_rng(seed), np.arange(200) % 2
    columns = {
        "spend": random.normal(50 + 60 * groups, 8),
        "channel": np.where(random.random(200) < 0.9, np.array(["web", "shop"])[groups], "phone"),
        "vip": random.random(200) < 0.1 + 0.8 * groups,
        "city": pd.Categorical(random.integers(6, size=200)),
        "age": random.uniform(18, 80, 200),
    }
    return pd.DataFrame(columns), groups


@each_seed(5)
@pytest.mark.parametrize("chances", [(0.2, 0.5, 0.8), (0.2, 0.8, 0.2), (0.15, 0.85)])
@pytest.mark.parametrize("count", [1, 4])
def test_noisy_booleans_do_not_cut_the_groups_of_a_plain_number(chances, count, seed):
    random = np.random.default_rng(seed)
    groups = random.integers(len(chances), size=400)
    frame = pd.DataFrame(random.random((400, count)) < np.take(chances, groups)[:, None]).add_prefix("flag")
    fit = fk.cluster(frame.assign(size=random.normal(6 * groups)), len(chances), loss="mixed")
    assert ari(groups, fit.labels) > 0.9


RESTATEMENTS = {
    "region": lambda frame: frame.city.cat.codes % 2 == 1,
    "renamed": lambda frame: frame.channel.str.upper(),
    "negated": lambda frame: ~frame.vip,
    "band": lambda frame: pd.cut(frame.age, 3),
    "logarithm": lambda frame: np.log(frame.age),
}


@each_seed(3)
@pytest.mark.parametrize("name", RESTATEMENTS)
def test_a_restated_column_changes_nothing(name, seed):
    frame, groups = segments(seed)
    restated = frame.assign(again=RESTATEMENTS[name])
    assert weights(restated) == pytest.approx(weights(frame) + 0.01)
    assert ari(groups, fk.cluster(restated, 2, loss="mixed").labels) > 0.9


@each_seed(3)
def test_a_rough_copy_does_not_outweigh_a_plain_number(seed):
    frame, groups = segments(seed)
    lot, slip = np.random.default_rng(seed + 100).random((2, 200)) < [[0.5], [0.05]]
    fit = fk.cluster(frame[["spend"]].assign(lot=lot, again=lot ^ slip), 2, loss="mixed")
    assert ari(groups, fit.labels) > 0.9


def test_categories_count_where_they_part_groups_that_the_number_does_not():
    random, groups = np.random.default_rng(0), np.arange(300) % 3
    answers = pd.DataFrame(random.random((300, 6)) < 0.05 + 0.9 * (groups == 1)[:, None]).add_prefix("answer")
    frame = answers.assign(size=random.normal(10 * (groups == 0)))
    whole, number = (fk.cluster(table, 3, loss="mixed") for table in (frame, frame[["size"]]))
    assert "ignores" not in whole.summary()
    assert ari(groups, whole.labels) > 0.95 > ari(groups, number.labels) + 0.2


def test_a_copy_that_fills_holes_stays_but_is_no_evidence():
    frame, _ = segments(0)
    even = np.arange(200) % 10 == 0
    halves = frame.assign(vip=frame.vip.astype("boolean").mask(even), again=frame.vip.mask(np.roll(even, 1)))
    assert weights(halves) > weights(frame) + 0.3
    cities = frame.assign(city=frame.city.mask(even), again=frame.city.mask(np.roll(even, 1)))
    codes = fk.cluster(cities, gamma=np.inf, loss="mixed")._spec.values
    assert np.nanvar(codes[:, -6:], axis=0).sum() == pytest.approx(0.01)


@each_seed(3)
def test_many_weak_answers_count_together(seed):
    random, groups = np.random.default_rng(seed), np.arange(300) % 2
    answers = pd.DataFrame(random.random((300, 16)) < 0.25 + 0.5 * groups[:, None]).add_prefix("answer")
    fit = fk.cluster(answers.assign(age=random.normal(size=300)), 2, loss="mixed")
    assert ari(groups, fit.labels) > 0.7


@each_seed(3)
def test_a_few_rows_that_break_the_pattern_take_no_cluster(seed):
    random, party = np.random.default_rng(seed), np.arange(400) % 2
    rebels = np.arange(400) < 40
    frame = pd.DataFrame({"vote": (party == 1) & ~rebels, "district": party == 1})
    level = random.normal(party / 2)
    frame = frame.assign(before=level + random.normal(size=400) / 2, after=level)
    assert ari(party, fk.cluster(frame, 2, loss="mixed").labels) > 0.75


@each_seed(3)
def test_the_tail_of_a_skewed_amount_takes_no_cluster(seed):
    random, groups = np.random.default_rng(seed), np.arange(300) % 2
    frame = pd.DataFrame(random.lognormal(3 * groups[:, None], 0.7, (300, 3))).add_prefix("amount")
    assert ari(groups, fk.cluster(frame.assign(vip=random.random(300) < 0.5), 2, loss="mixed").labels) > 0.8
