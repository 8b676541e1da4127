"""Place new rows among a fit's clusters.

A row takes the cluster of the nearest *prototype*, on the columns or, for wide rows, on the components
of the default graph. The prototypes are the fitted rows, drawn toward their clusters' centres as far as their
scatter is noise. On thin shapes they stay where they are, and in round clusters of many dimensions they are
the centres. benchmarks/reading_a_fit.py compares this with both extremes.
"""

import numpy as np
from scipy import optimize, special

from fusionkit._fitting.binding import cell_weights
from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._graphs.embedding import embedded
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import distinct_rows, first_copies
from fusionkit._prox.partition import Partition, members
from fusionkit._results.adjustments import effects_of
from fusionkit._spec.coordinates import is_robust
from fusionkit._spec.model_spec import ModelSpec, feature_rows
from fusionkit._spec.nearest import search_rows
from fusionkit._utils.types import Floats, Ints, Mask

#: The most fitted rows on which the distribution of distances is measured.
_MOST_SAMPLED = 1000


class Placement:
    """Some new rows beside the fitted rows of a model, whose clusters are ``labels``.

    ``adjusted`` holds the fitted rows and then the new ones, as ``adjusted_rows`` gives them.
    """

    def __init__(self, spec: ModelSpec, labels: Ints, outliers: Mask, adjusted: Floats) -> None:
        """Split ``adjusted`` into the fitted rows, which have ``labels``, and the new rows after them."""
        rows, n = feature_rows(adjusted, spec.features), len(labels)
        self.spec, self.labels, self.rows, self.new = spec, labels, rows[:n], rows[n:]
        #: Which fitted rows are far from their clusters. They count in no mean, which they would drag.
        self.outliers = outliers
        #: For each new row, the label of a fitted row that equals it, or else -1.
        self.known = np.r_[labels, -1][first_copies(rows)[n:].clip(max=n)]
        #: The share of each new row's cells that are observed.
        self.observed = np.mean(~np.isnan(self.new), axis=1, keepdims=True)
        #: Which new rows say nothing. Where a row's level and scale do not count, a constant row does not.
        self.is_blank = self.observed[:, 0] == 0
        if 0 in effects_of(spec.layout).modes:
            self.is_blank = ~np.nan_to_num(self.new).any(axis=1) & (self.known < 0)
        self.is_robust = spec.loss and is_robust(spec.values, spec.loss)
        self.distinct = distinct_rows(np.c_[self.rows, labels])[0]
        self.sample = self.distinct[:: 1 + len(self.distinct) // _MOST_SAMPLED]

    def nearest_labels(self) -> Ints:
        """Return for each new row the cluster of its nearest prototype, or -1 if the row says nothing.

        A new row that equals a fitted one gets that row's label.
        """
        points, new = self._in_graph_space()
        nearest = self.labels[search_rows(self._prototypes(points), new)[0]]
        return np.select([self.is_blank, self.known < 0], [-1, nearest], self.known).astype(np.intp)

    def probabilities(self) -> Floats:
        """Return, by new row and cluster, probabilities proportional to ``distance ** -power``.

        The distance is that to the cluster's nearest prototype. The power is the one under which the fitted
        rows, each without its own prototype, best predict their labels, times the new row's share of
        observed cells, or in a wide table the root of that.
        """
        (points, new), count = self._in_graph_space(), self.labels.max() + 1
        prototypes = self._prototypes(points)[self.distinct]
        labels, queries = self.labels[self.sample], np.vstack([points[self.sample], new])
        distances = np.empty((len(queries), count))
        for cluster, rows in enumerate(members(self.labels[self.distinct])):
            inside = np.flatnonzero(labels == cluster)
            distances[:, cluster] = search_rows(prototypes[rows], queries)[1]
            distances[inside, cluster] = search_rows(prototypes[rows], queries[inside], rank=2)[1]
        fitted_logs, new_logs = np.split(np.log(distances + np.finfo(float).tiny), [len(labels)])
        # The member of a cluster of one has no other prototype there.
        usable = np.isfinite(fitted_logs).all(axis=1)
        # Platt's smoothed targets keep the power finite where the clusters are perfectly separated.
        targets = (len(labels) * np.equal.outer(labels, range(count)) + 1) / (len(labels) + count)

        def cross_entropy(power: float) -> float:
            """Return the cross-entropy of the fitted rows' targets and their probabilities at this power."""
            return -np.vdot(targets[usable], special.log_softmax(-power * fitted_logs[usable], axis=1))

        power = optimize.minimize_scalar(cross_entropy, bounds=(1, len(labels) + 1)).x
        # Principal components are scaled up for the holes, which itself takes away some of the certainty.
        evidence = self.observed if new.shape == self.new.shape else np.sqrt(self.observed)
        shares = special.softmax(-power * evidence * new_logs, axis=1)
        shares[self.known >= 0] = self.known[self.known >= 0, None] == range(count)
        shares[self.is_blank] = np.nan
        return shares

    def is_unlike(self, level: float) -> Mask:
        """Return which new rows lie too far from the fitted ones, by a conformal test at this ``level``.

        A row's distance to the nearest fitted row is compared with those of the fitted rows to each other.
        Where these are too few for the level, the largest are extended by an exponential tail.
        """
        rows, metric = self.rows[self.distinct], "cityblock" if self.is_robust else "euclidean"
        spacings = search_rows(rows, self.rows[self.sample], metric, rank=min(len(rows), 2))[1]
        limit, n = np.quantile(spacings, 1 - level, method="weibull"), len(spacings)
        tail = np.sort(spacings)[-1 - round(np.sqrt(n)) :]
        limit += np.mean(tail - tail[0]) * max(-np.log(level * (n + 1)), 0)
        # Scales and coefficients suit the fitted rows best, so these lie nearer each other than new ones do.
        design, is_scaled = effects_of(self.spec.layout)._design, self.spec.layout.scale is not None
        n_terms = is_scaled + (0 if design is None else np.linalg.matrix_rank(design))
        limit *= np.sqrt((len(rows) + n_terms) / max(len(rows) - n_terms, 1))
        return search_rows(rows, self.new, metric)[1] > limit

    def _in_graph_space(self) -> list[Floats]:
        """Return the fitted rows without holes, and the new rows, as components beyond 50 columns."""
        rows, new, layout = (
            without_wrong_cells(self.rows) if self.is_robust else self.rows,
            self.new,
            self.spec.layout,
        )
        if layout.precisions is None:
            rows = completed(rows)
        else:
            variances = feature_rows(
                effects_of(layout)._factor(skip=0) ** 2 / layout.precisions, self.spec.features
            )
            rows = completed(rows, variances - variances.min(axis=1, keepdims=True))
        if self.is_robust:  # the nearest prototype bounds how far a wrong cell can take a new row
            prototypes, reach = self._prototypes(rows), 2 * rows.std(axis=0)
            nearest = prototypes[search_rows(prototypes, new, "cityblock")[0]]
            new = np.clip(new, nearest - reach, nearest + reach)
        # Principal components are taken of a row's observed cells, scaled up for the others. A hole that
        # was filled from a cluster would pass for evidence of that cluster.
        firsts = distinct_rows(rows)[0]
        distinct, mean = rows[firsts], rows[firsts[~self.outliers[firsts]]].mean(axis=0)
        places = embedded(
            np.vstack([distinct, rows, mean + np.nan_to_num((new - mean) / self.observed)]), len(distinct)
        )
        if places.shape[1] == rows.shape[1]:  # the columns are the space
            return [rows, np.where(self.observed, new, mean)]
        return np.split(places[len(distinct) :], [len(rows)])

    def _prototypes(self, points: Floats) -> Floats:
        """Return the prototypes: the fitted rows' ``points``, drawn toward their clusters' centres."""
        alone = -1 - np.arange(len(points))  # an outlier is its own centre
        groups = np.unique(np.where(self.outliers, alone, self.labels), return_inverse=True)[1]
        centers = Partition((groups, None)).mean(points, cell_weights(self.spec.sample_weight, 2))[groups]
        spacing = np.median(search_rows(points[self.distinct], points[self.sample], rank=2)[1])
        radius = np.median(np.hypot.reduce((points - centers)[self.sample], axis=1, initial=0.0))
        # Under noise, neighbours are about as far as the centre. Along a thin shape they are far nearer.
        shrinkage = min(4 * (spacing / radius) ** 4, 1) if radius else 1
        return centers + (1 - shrinkage) * (points - centers)
