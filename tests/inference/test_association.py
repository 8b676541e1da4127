import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.multitest import multipletests

import fusionkit as fk
from fusionkit.inference import associate

pytestmark = pytest.mark.filterwarnings("error")


def fit_of_sizes(*sizes):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame({"x": 1.0 * labels}).rename(index="s{}".format)
    return fk.cluster(frame, gamma=np.inf, graph=1.0 * (labels[:, None] == labels)), labels


def survival_times(random, rates):
    times, ends = random.exponential(1 / rates), random.exponential(2, len(rates))
    return np.c_[np.minimum(times, ends), times < ends]


def test_each_type_gets_the_test_of_scipy_or_statsmodels():
    (fit, labels), random = fit_of_sizes(50, 40, 60), np.random.default_rng(0)
    grades = np.clip(random.integers(3, size=150) + (labels == 1), 0, 2)
    facts = pd.DataFrame(
        {
            "age": random.normal(labels),
            "site": random.choice([*"abc"], 150),
            "treated": random.integers(2, size=150),
            "grade": pd.Categorical.from_codes(grades, ["low", "medium", "high"], ordered=True),
            "day": pd.Timestamp("2020") + pd.to_timedelta(grades, "D"),
        },
        fit.labels.index,
    )
    outcomes = survival_times(random, 1.0 + labels)
    found = associate(fit, facts[::-1], pd.DataFrame(outcomes, facts.index)[::-1], correction="fdr_bh")
    expected = {"survival": survdiff(*outcomes.T, labels)}
    for name, values in {"age": facts.age, "grade": grades, "day": grades}.items():
        expected[name] = stats.kruskal(*(values[labels == label] for label in range(3)))
    for name in ("site", "treated"):
        table = pd.crosstab(labels, facts[name])
        expected[name] = stats.chi2_contingency(table)[:2]
        assert found.strength[name] == pytest.approx(stats.contingency.association(table))
    np.testing.assert_allclose(found.loc[[*expected], ["statistic", "p_value"]], [*expected.values()])
    np.testing.assert_allclose(found.p_adjusted, multipletests(found.p_value, method="fdr_bh")[1])
    assert set(found.index[found.reject]) == {"age", "grade", "day", "survival"}
    assert found.p_value.is_monotonic_increasing


def test_a_small_table_gets_the_exact_p_value():
    fit, _ = fit_of_sizes(6, 6)
    found = associate(fit, [*"aaaaab", *"abbbbb"])
    assert found.p_value.item() == pytest.approx(stats.fisher_exact([[5, 1], [1, 5]]).pvalue, abs=0.01)


def test_few_events_get_the_exact_p_value():
    # Only the two most extreme of the 70 ways to split eight ordered times are as uneven.
    found = associate(fit_of_sizes(4, 4)[0], survival=np.c_[1:9, np.ones(8)])
    assert found.p_value.item() == pytest.approx(2 / 70, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(40, 30, 30), (60, 8, 4, 2, 1, 1)], ids=["even", "tiny clusters"])
def test_the_level_holds(sizes):
    (fit, labels), random, p_values = fit_of_sizes(*sizes), np.random.default_rng(0), []
    for _ in range(200):
        facts = {"age": random.lognormal(size=len(labels)), "site": random.choice([*"aaaabbc"], len(labels))}
        outcomes = survival_times(random, np.ones(len(labels)))
        p_values.append(associate(fit, facts, outcomes, correction="bonferroni").p_value.sort_index())
    assert np.sum(np.array(p_values) <= 0.05, axis=0).max() <= stats.binom.isf(0.001, 200, 0.05)


def test_missing_values_are_passed_over_and_nothing_to_compare_is_nan():
    fit, labels = fit_of_sizes(20, 20)
    facts = {"part": np.where(np.arange(40) % 4, labels, np.nan), "same": ["a"] * 40, "none": [None] * 40}
    found = associate(fit, facts | {"one cluster": np.where(labels, np.arange(40), np.nan)})
    assert found.n.to_dict() == {"part": 30, "same": 40, "none": 0, "one cluster": 20}
    assert found.p_value.notna().tolist() == found.reject.tolist() == [True, False, False, False]


def test_a_column_that_was_clustered_draws_a_warning():
    fit, _ = fit_of_sizes(10, 10)
    with pytest.warns(UserWarning, match="'x' was clustered"):
        associate(fit, fit.data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give annotations or survival"),
        ({"annotations": [1, 2]}, "each of the 4 members"),
        ({"annotations": pd.Series(range(4))}, "index of annotations"),
        ({"survival": [[1, 5]] * 4}, "must be 1 for an event"),
        ({"survival": [1, 2, 3, 4]}, "two columns"),
        ({"annotations": range(4), "correction": "tukey"}, "correction must"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        associate(fit_of_sizes(2, 2)[0], **options)


def test_a_dict_of_series_is_matched_by_index():
    (fit, labels), random = fit_of_sizes(20, 20), np.random.default_rng(0)
    facts = pd.DataFrame(survival_times(random, 1.0 + 9 * labels), fit.labels.index, ["time", "event"])
    shuffled = {name: column.sample(frac=1, random_state=random) for name, column in facts.items()}
    pd.testing.assert_frame_equal(associate(fit, shuffled, shuffled), associate(fit, facts, facts))


@pytest.mark.slow
def test_small_clusters_that_are_followed_for_longer_do_not_seem_to_differ(monkeypatch):
    monkeypatch.setattr("fusionkit.inference._association._BATCH", 20)
    (fit, labels), random = fit_of_sizes(60, 8, 4, 2, 1, 1), np.random.default_rng(0)

    def rejections(rates, follow_up):
        times, ends = random.exponential(1 / rates, (200, 76)), random.exponential(follow_up, (200, 76))
        draws = np.stack([np.minimum(times, ends), times < ends], axis=-1)
        return sum(associate(fit, survival=draw, correction="bonferroni").reject.item() for draw in draws)

    assert rejections(1, np.where(labels, 5, 0.2)) <= stats.binom.isf(0.001, 200, 0.05)
    assert rejections(np.where(labels == 1, 5, 1), 2) > 100
