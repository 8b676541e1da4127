"""Tests of a fit's clusters against facts that were not clustered."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.duration.survfunc import survdiff

from fusionkit._fitting.cox import CoxLoss
from fusionkit._models.regression.survival import times_and_events
from fusionkit._results.results import Fit
from fusionkit._utils.frames import as_pandas, is_table, read_column
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Seed, TableLike
from fusionkit._utils.validation import aligned
from fusionkit.inference._arguments import require_fit
from fusionkit.inference._multiplicity import Correction, adjustment

#: Cochran's rule: where fewer cases or events are expected in some cell, the chi-squared law is not trusted.
_LEAST_EXPECTED = 5
#: The permutations are drawn in this many batches of this many.
_BATCH = 100

#: A test's name, statistic, degrees of freedom, strength of association and p-value.
TestRow = tuple[str, float, int, float, float]


def associate(
    fit: Fit,
    annotations: TableLike | None = None,
    survival: TableLike | None = None,
    *,
    mode: int | None = None,
    alpha: float = 0.05,
    correction: Correction = "holm",
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Return a frame of tests of whether the clusters differ in facts that were not clustered.

    Numbers, dates and ordered categories get the Kruskal-Wallis test. Other categories, text, and any column
    of two values get Pearson's chi-squared test. Survival gets the log-rank test. Where fewer than 5 cases or
    events are expected in some cell, the p-value comes from 10,000 permutations of the labels, and the
    log-rank statistic is then ``2 * sum(O * log(O / E))``, of the clusters' observed and expected events.
    Each test passes over the members that lack its value, and counts each member once, whatever its weight.

    The tests are valid only if these facts had no part in the fit, or in the choice among fits.

    Parameters
    ----------
    fit : Fit
    annotations : table or column, optional
        A row for each member. pandas objects are matched by their index, if the fit has one.
    survival : table of shape (n, 2), optional
        The time, and then 1 for an event or 0 for censoring.
    mode : int, optional
        Whose clusters to test: 1 for the columns. The default is the first clustered mode.
    alpha, correction
        As in :func:`compare_clusters`. The correction is for all rows of the frame.
    random_state : int, numpy.random.Generator or None, default 0
        For the permutations.

    Returns
    -------
    DataFrame
        A row for each annotation and one named "survival", with the least p-value first.

        - ``n``, ``test``, ``statistic``, ``df``
        - ``strength``, from 0 to 1: Cramer's V, or for ranks ``sqrt(statistic / (n - 1))``. NaN for survival.
        - ``p_value``, ``p_adjusted``, ``reject``. The p-values are NaN where there is nothing to compare.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> fit = fk.cluster(np.r_[0:20, 100:120], 2)
    >>> fk.inference.associate(fit, {"site": ["a"] * 20 + ["b"] * 20, "age": [*range(20)] * 2})["reject"]
    annotation
    site     True
    age     False
    Name: reject, dtype: bool
    """
    require_fit(fit, "associate")
    mode, adjusted = fit._clustered_mode(mode), adjustment(correction, alpha)
    labels, random, rows = np.asarray(fit._labels(mode)), np.random.default_rng(random_state), []
    if annotations is None and survival is None:
        raise ValueError("Give annotations or survival, or both.")

    def add(name: Any, values: pd.DataFrame, test: Callable[..., TestRow]) -> None:
        """Add the row of ``test`` on the clustered members whose ``values`` are known."""
        is_kept = values.notna().all(axis=1).to_numpy() & (labels >= 0)
        values, clusters = values[is_kept], np.unique(labels[is_kept], return_inverse=True)[1]
        has_contrast = clusters.any() and len(values.drop_duplicates()) > 1
        result = (
            test(values.squeeze(), clusters, random) if has_contrast else ("none", np.nan, 0, np.nan, np.nan)
        )
        rows.append((name, len(values), *result))

    for name, column in (
        () if annotations is None else _read("annotations", annotations, fit._labels(mode)).items()
    ):
        if isinstance(name, str) and name in (fit.names[not mode] or ()):
            warn(f"{name!r} was clustered, so its test rejects even on noise. Use compare_clusters.")
        add(name, read_column(column).to_frame(), _test_of_column)
    if survival is not None:
        outcomes = read_data(_read("survival", survival, fit._labels(mode)), name="survival")
        add("survival", pd.DataFrame(times_and_events(outcomes, "survival").T), _log_rank_test)
    frame = pd.DataFrame(rows, columns=["annotation", "n", "test", "statistic", "df", "strength", "p_value"])
    return adjusted(frame.set_index("annotation")).sort_values("p_value")


def _read(name: str, table: TableLike, labels: Any) -> pd.DataFrame:
    """Return a table or a column as a frame with a row for each of ``labels``, matched by any index."""
    table = aligned(name, table, getattr(labels, "index", None))
    frame = as_pandas(table, name) if is_table(table) else pd.DataFrame(table)
    if len(frame) != len(labels):
        raise ValueError(
            f"{name} must have a row for each of the {len(labels):,} members, not {len(frame):,}."
        )
    return frame


def _test_of_column(column: pd.Series, clusters: Ints, random: np.random.Generator) -> TestRow:
    """Return the Kruskal-Wallis test of a column with an order, else the chi-squared test of its values."""
    is_ordered = column.dtype.kind in "iufmM" or getattr(column.dtype, "ordered", False)
    codes, n = column.factorize(sort=is_ordered)[0], len(column)
    if is_ordered and codes.max() > 1:
        statistic, p_value = stats.kruskal(*(codes[clusters == label] for label in np.unique(clusters)))
        return "Kruskal-Wallis", statistic, clusters.max(), np.sqrt(statistic / (n - 1)), p_value
    table = stats.contingency.crosstab(clusters, codes).count
    statistic, p_value, df, expected = stats.chi2_contingency(table, correction=False)
    if expected.min() < _LEAST_EXPECTED:
        tables = stats.random_table(table.sum(axis=1), table.sum(axis=0), seed=random)
        p_value = _permutation_p_value(
            statistic, lambda: np.sum((tables.rvs(_BATCH) - expected) ** 2 / expected, axis=(1, 2))
        )
    return "chi-squared", statistic, df, np.sqrt(statistic / n / (min(table.shape) - 1)), p_value


def _log_rank_test(outcomes: pd.DataFrame, clusters: Ints, random: np.random.Generator) -> TestRow:
    """Return the log-rank test of the clusters' survival, from a column of times and one of events."""
    (times, events), zeros = outcomes.to_numpy().T, np.zeros_like(clusters)
    # The events expected of each member where all have the same hazard.
    hazards = (
        CoxLoss(times, events.astype(int), zeros, np.ones(len(times)), zeros)
        .curvature(zeros[:, None])
        .ravel()
    )
    members = np.eye(clusters.max() + 1)[clusters]
    if (hazards @ members).min() >= _LEAST_EXPECTED:
        statistic, p_value = survdiff(times, events, clusters)
    else:
        # Each permutation gets its own expected events, or clusters that were followed for longer would seem
        # to differ. Their deviance, unlike a sum of squares, is not ruled by a lone member's early event.
        batch = np.tile(np.arange(len(times)), (_BATCH, 1))

        def statistics(orders: Ints) -> Floats:
            """Return the statistic when the members' outcomes are permuted by each of these ``orders``."""
            return 2 * special.kl_div(events[orders] @ members, hazards[orders] @ members).sum(axis=-1)

        statistic = statistics(batch[0]).item()
        p_value = _permutation_p_value(statistic, lambda: statistics(random.permuted(batch, axis=1)))
    return "log-rank", statistic, clusters.max(), np.nan, p_value


def _permutation_p_value(statistic: float, draw: Callable[[], Floats]) -> float:
    """Return the share of drawn statistics that reach ``statistic``, which counts among them.

    ``draw`` gives a batch of statistics under the null hypothesis. Ties survive rounding.
    """
    n_as_far = sum(np.sum(draw() >= statistic - 1e-9) for _ in range(_BATCH))
    return (1 + n_as_far) / (1 + _BATCH**2)
