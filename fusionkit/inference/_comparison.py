"""Tests and intervals for the differences between clusters, by data thinning."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from fusionkit._api.verbs import cluster
from fusionkit._results.frames import like_input, like_slices
from fusionkit._results.results import Fit
from fusionkit._results.text import MOST_ROWS, Summary, TextTable
from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Seed, TableLike, Vector
from fusionkit._utils.validation import check_share
from fusionkit.inference._clustered_part import ClusteredPart
from fusionkit.inference._counts import CountNoise
from fusionkit.inference._multiplicity import Correction, adjustment
from fusionkit.inference._thinning import Family, Sigma, read_noise, thinning_stream
from fusionkit.losses import NegativeBinomial, Poisson
from fusionkit.losses._offset import cell_offsets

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
    pairs: pd.DataFrame
    table: pd.DataFrame
    alpha: float
    correction: Correction
    estimated_sigma: "Vector | None" = field(default=None, kw_only=True)

    def summary(self) -> Summary:
        """Return a report of the tests with the least p-values."""
        facts = [
            ("Clusters", str(self.fit.n_clusters)),
            ("Correction", self.correction),
            ("Interval level", f"{1 - self.alpha:g}"),
        ]
        tables = [
            _table_of_tests("Pairs of clusters", self.pairs),
            _table_of_tests("Differences by column", self.table),
        ]
        notes = [
            "The clusters were found on one part of each cell, and are tested on the independent other part."
        ]
        if self.estimated_sigma is not None:
            notes.append("sigma was estimated from X. The tests and intervals allow for any smaller noise.")
        return Summary.of("Cluster comparison by data thinning", facts, tables, notes)

    def __repr__(self) -> str:
        """Return one line with the numbers of pairs of clusters and of differences."""
        return f"<Comparison: {len(self.pairs)} pairs of clusters, {len(self.table)} differences>"


def _table_of_tests(caption: str, frame: pd.DataFrame) -> TextTable:
    """Return the rows of ``frame`` with the least p-values, as a table for the summary."""
    shown = frame.nsmallest(MOST_ROWS, "p_value").drop(columns=["std_error", "p_value"], errors="ignore")
    rows = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in shown.itertuples(False)]
    return TextTable(caption, list(shown.columns), rows, n_in_all=len(frame))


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
    data, fraction, adjusted = read_data(X), check_share("fraction", fraction), adjustment(correction, alpha)
    noise, random = read_noise(data, family, sigma, covariance, dispersion), thinning_stream(random_state)
    first = noise.first_part(data.values, fraction, random)
    first.flags.writeable = False
    exposure, estimate = 1.0 * ~np.isnan(first), None
    if isinstance(noise, CountNoise):
        loss = options.setdefault("loss", noise.loss(fraction))
        offsets = cell_offsets(loss, first.shape) if isinstance(loss, Poisson | NegativeBinomial) else None
        exposure *= 1.0 if offsets is None else np.exp(offsets)
    elif noise.is_estimated:
        estimate = like_slices(data, 1, noise.sigma, "sigma")
    fit = _cluster_part(replace(data, values=first), n_clusters, options | {"random_state": random_state})

    second, whole = np.nan_to_num([data.values - first, data.values])
    part = ClusteredPart(second, exposure, np.asarray(fit.labels), 1 - fraction, whole)
    count, p = part.labels.max() + 1, first.shape[1]
    require_memory(_BYTES_PER_TEST * p * count**2 / 2, f"Comparing {count:,} clusters", "Ask for fewer.")
    columns, chi2, df = noise.tests(part, alpha, random)
    pairs = pd.DataFrame(part.pairs.T, columns=["first", "second"])
    names = list(range(p) if data.names[1] is None else data.names[1])
    table = pairs.merge(pd.DataFrame({"column": names}), how="cross")
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    pairs = pairs.assign(chi2=chi2, df=df, p_value=stats.chi2.sf(chi2, np.maximum(df, 1)))
    return Comparison(fit, adjusted(pairs), adjusted(table), alpha, correction, estimated_sigma=estimate)


def _cluster_part(first: Data, n_clusters: int | None, options: dict[str, Any]) -> Fit:
    """Return the fit of the first part, on the graph that a function builds from it if one is given."""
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
