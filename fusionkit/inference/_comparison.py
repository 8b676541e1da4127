"""Tests and intervals for the differences between clusters, by data thinning."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from fusionkit._api.verbs import cluster
from fusionkit._results.frames import like_input, like_slices
from fusionkit._results.results import Fit
from fusionkit._results.text import Summary, TextTable
from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Seed, TableLike, Vector
from fusionkit._utils.validation import check_choice, check_number
from fusionkit.inference._gaussian import EstimatedNoise
from fusionkit.inference._noise import ClusteredPart, Tests
from fusionkit.inference._thinning import Family, Sigma, read_fraction, read_noise, thinning_stream

if TYPE_CHECKING:
    import pandas as pd

#: The methods of statsmodels' ``multipletests``.
Correction: TypeAlias = Literal[
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel",
    "fdr_bh", "fdr_by", "fdr_tsbh", "fdr_tsbky", "fdr_gbs", "lfdr",
]  # fmt: skip

_MOST_ROWS = 15
_BYTES_PER_TEST = 400


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What :func:`compare_clusters` returns.

    Attributes
    ----------
    fit : Fit
        The clustering of the first part, whose labels the tests are about.
    pairs : DataFrame
        One row per pair of clusters: a chi-squared test that they agree in every column.
    table : DataFrame
        One row per pair and column: the first cluster's mean less the second's, in the units of ``X``,
        with its standard error, interval and test. A column that a cluster never observes has NaN.
        For counts, ``z`` is the score statistic, and ``p_value`` is exact, not that of a normal ``z``.
        With ``sigma="estimate"``, the interval and the test also allow for any noise below the estimate.
    alpha : float
        The intervals have the level ``1 - alpha``, each on its own.
    correction : str
        How ``p_adjusted`` accounts for the other rows of its table.
    estimated_sigma : array of shape (p,) or None
        What ``sigma="estimate"`` found.
    """

    fit: Fit
    pairs: "pd.DataFrame"
    table: "pd.DataFrame"
    alpha: float
    correction: Correction
    estimated_sigma: "Vector | None" = field(default=None, kw_only=True)

    def summary(self) -> Summary:
        """A report of the tests with the least p-values."""
        facts = [
            ("Clusters", str(self.fit.n_clusters)),
            ("Correction", self.correction),
            ("Interval level", f"{1 - self.alpha:g}"),
        ]
        tables = [_text("Pairs of clusters", self.pairs), _text("Differences by column", self.table)]
        notes = [
            "The clusters were found on one part of each cell, and are tested on the independent other part."
        ]
        if self.estimated_sigma is not None:
            notes.append("sigma was estimated from X. The tests and intervals allow for any smaller noise.")
        return Summary.of("Cluster comparison by data thinning", facts, tables, notes)

    def __repr__(self) -> str:
        return f"<Comparison: {len(self.pairs)} pairs of clusters, {len(self.table)} differences>"


def _text(caption: str, frame: "pd.DataFrame") -> TextTable:
    shown = frame.nsmallest(_MOST_ROWS, "p_value").drop(columns=["std_error", "p_value"], errors="ignore")
    rows = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in shown.itertuples(False)]
    more = f" ({len(shown)} of {len(frame):,})" if len(shown) < len(frame) else ""
    return TextTable(caption + more, list(shown.columns), rows)


def compare_clusters(
    X: TableLike,
    n_clusters: int | None = None,
    *,
    family: Family = "gaussian",
    sigma: Sigma = None,
    covariance: TableLike | None = None,
    dispersion: ArrayLike | None = None,
    fraction: float = 0.5,
    alpha: float = 0.05,
    correction: Correction = "holm",
    random_state: Seed = 0,
    **options: Any,
) -> Comparison:
    """Cluster one part of ``X``, and test the differences between the clusters' means on the other.

    Tests on the data that made the clusters nearly always reject, even on one blob. These hold their level.
    Gaussian data get z-tests. Counts get exact tests, given each column's total over the two clusters, and a
    pair's statistic sums the squares of their randomised quantile residuals.

    Parameters
    ----------
    X, family, sigma, covariance, dispersion, fraction, random_state
        As in :func:`thin`.
    n_clusters : int, optional
        As in :func:`fusionkit.cluster`.
    alpha : float, default 0.05
        The level of the tests and intervals.
    correction : str, default "holm"
        A method of ``statsmodels.stats.multitest.multipletests``, such as "bonferroni" or "fdr_bh".
    **options
        Passed to :func:`fusionkit.cluster`. None of them may depend on the values in ``X``. So ``graph``
        may be a function from the first part to a graph, and any other graph draws a warning. For counts,
        ``loss`` is that of the family by default. If it is a ``Poisson`` or ``NegativeBinomial`` with an
        offset, the tests compare rates.

    Returns
    -------
    Comparison

    References
    ----------
    - Neufeld, Dharamshi, Gao and Witten (2024). Data thinning for convolution-closed distributions.
    - After Dunn and Smyth (1996), for the residuals.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[0, 0], [12, 0]], 30, axis=0)
    >>> fk.inference.compare_clusters(X, 2, sigma=1.0).table["reject"].tolist()
    [True, False]
    """
    from statsmodels.stats.multitest import multitest_alias

    data, fraction = read_data(X), read_fraction(fraction)
    alpha = check_number("alpha", alpha, low=0, high=1, open_low=True, open_high=True)
    correction = check_choice("correction", correction, multitest_alias)
    noise, random = read_noise(data, family, sigma, covariance, dispersion), thinning_stream(random_state)
    first = noise.first_part(data.values, fraction, random)
    first.flags.writeable = False
    options = {"loss": noise.loss(fraction), "random_state": random_state} | options
    fit = _cluster_part(replace(data, values=first), n_clusters, options)

    exposure = ~np.isnan(first) * noise.exposure(options["loss"], first.shape)
    second, whole = np.nan_to_num(data.values - first), np.nan_to_num(data.values)
    part = ClusteredPart(second, exposure, np.asarray(fit.labels), 1 - fraction, whole)
    count, p = part.n_clusters, first.shape[1]
    require_memory(_BYTES_PER_TEST * p * count**2 / 2, f"Comparing {count:,} clusters", "Ask for fewer.")
    frames = _frames(noise.tests(part, alpha, random), part, data)
    pairs, table = (_corrected(each, alpha, correction) for each in frames)
    estimate = like_slices(data, 1, noise.sigma, "sigma") if isinstance(noise, EstimatedNoise) else None
    return Comparison(fit, pairs, table, alpha, correction, estimated_sigma=estimate)


def _cluster_part(first: Data, n_clusters: int | None, options: dict[str, Any]) -> Fit:
    graph = options.get("graph")
    if callable(graph):
        options = options | {"graph": graph(like_input(first, first.values))}
    elif graph is not None:
        # Rows alike in X along the edges are what real clusters on a map give too, so no check can tell.
        warn(
            "If this graph was built from X, the tests are invalid: through it the clusters have seen the "
            "unthinned data, and they will differ even on noise. Pass a function that builds it from the "
            "thinned part, such as graph=fk.build_graph. For a graph that owes nothing to X, such as a map, "
            "pass graph=lambda _: your_graph."
        )
    return cluster(first, n_clusters, **options)


def _frames(tests: Tests, part: ClusteredPart, data: Data) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    import pandas as pd

    (a, b), p = part.pairs, data.values.shape[1]
    pairs = pd.DataFrame({"first": a, "second": b, "chi2": tests.chi2, "df": tests.df})
    pairs["p_value"] = stats.chi2.sf(tests.chi2, np.maximum(tests.df, 1))
    names = list(range(p) if data.names[1] is None else data.names[1])
    keys = {"first": np.repeat(a, p), "second": np.repeat(b, p), "column": names * len(a)}
    return pairs, pd.DataFrame(keys | {name: values.ravel() for name, values in tests.columns.items()})


def _corrected(frame: "pd.DataFrame", alpha: float, correction: Correction) -> "pd.DataFrame":
    from statsmodels.stats.multitest import multipletests

    known, adjusted = frame["p_value"].notna().to_numpy(), np.full(len(frame), np.nan)
    if known.any():
        adjusted[known] = multipletests(frame["p_value"][known], alpha, correction)[1]
    return frame.assign(p_adjusted=adjusted, reject=adjusted <= alpha)
