"""Place new rows among a fit's clusters.

A row takes the cluster of the nearest *prototype*, in the space where the default graph is built. The
prototypes are the fitted rows, drawn toward their clusters' centres as far as their scatter is noise. On thin
shapes they stay where they are, and in round clusters of many dimensions they are the centres.
benchmarks/reading_a_fit.py compares this with both extremes.
"""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._graphs.embedding import embedded
from fusionkit._graphs.holes import completed
from fusionkit._graphs.space import distinct_rows, first_copies
from fusionkit._prox.partition import Partition
from fusionkit._results.new_rows import adjusted_rows
from fusionkit._spec.coordinates import is_robust
from fusionkit._spec.model_spec import ModelSpec, feature_rows
from fusionkit._spec.nearest import search_rows
from fusionkit._utils.data import Data
from fusionkit._utils.types import Floats, Ints, Mask, TableLike

#: The most fitted rows on which the distribution of distances is measured, and its median alone.
_MOST_SAMPLED, _SAMPLED_FOR_MEDIAN = 2000, 200


class Placement:
    """Some new rows beside the fitted rows of a model, whose clusters are ``labels``."""

    def __init__(self, spec: ModelSpec, labels: Ints, new: Data, covariates: TableLike | None) -> None:
        rows, n = feature_rows(adjusted_rows(spec, new, covariates), spec.features), len(labels)
        self.labels, self.rows, self.new = labels, rows[:n], rows[n:]
        self.is_empty = np.asarray(np.isnan(self.new).all(axis=1))
        #: For each new row, the first row that equals it. Positions below n are those of fitted rows.
        self.copies = first_copies(rows)[n:]
        self.weights = np.ones((1, 1)) if spec.sample_weight is None else spec.sample_weight[:, None]
        #: The known variance of each fitted cell, if any are known.
        self.variances = None
        if (precisions := spec.layout.precisions) is not None:
            units = spec.layout.effects._factor(skip=0) if spec.layout.effects else 1
            self.variances = feature_rows(units**2 / precisions, spec.features)
        self.is_robust = spec.loss is not None and is_robust(spec.values, spec.loss)
        self.metric = "cityblock" if self.is_robust else "euclidean"
        self.distinct = distinct_rows(np.c_[self.rows, labels])[0]
        design, is_scaled = getattr(spec.layout.effects, "_design", None), spec.layout.scale is not None
        #: How many numbers were fitted to each column, besides its level.
        self.n_terms = is_scaled + (0 if design is None else np.linalg.matrix_rank(design))
        self.sample = self.distinct[:: 1 + len(self.distinct) // _MOST_SAMPLED]

    def nearest_labels(self) -> Ints:
        """Return the cluster of each new row's nearest prototype, or its own if it is a fitted row."""
        _, new, prototypes = self._points
        nearest = np.where(self.copies < len(self.labels), self.copies, search_rows(prototypes, new)[0])
        return np.where(self.is_empty, -1, self.labels[nearest]).astype(np.intp)

    def probabilities(self) -> Floats:
        """Return, by new row and cluster, probabilities proportional to ``distance ** -power``.

        The distance is that to the cluster's nearest prototype. The power is the one under which the fitted
        rows, each without its own prototype, best predict their labels, times the new row's share of observed
        cells.
        """
        (points, new, prototypes), count = self._points, self.labels.max() + 1
        known, queries = self.labels[self.sample], np.vstack([points[self.sample], new])
        distances = np.empty((len(queries), count))
        for cluster in range(count):
            members, inside = (
                prototypes[self.distinct[self.labels[self.distinct] == cluster]],
                np.flatnonzero(known == cluster),
            )
            distances[:, cluster] = search_rows(members, queries)[1]
            distances[inside, cluster] = search_rows(members, queries[inside], rank=2)[1]
        fitted_logs, new_logs = np.split(np.log(distances + 1e-300), [len(known)])
        # The member of a cluster of one has no other prototype there.
        usable = np.flatnonzero(np.isfinite(fitted_logs).all(axis=1))
        # Platt's smoothed targets keep the power finite where the clusters are perfectly separated.
        targets = (len(known) * np.equal.outer(known, range(count)) + 1) / (len(known) + count)

        def cross_entropy(power: float) -> float:
            """Return the cross-entropy of the fitted rows' targets and their probabilities at this power."""
            return -np.vdot(targets[usable], special.log_softmax(-power * fitted_logs[usable], axis=1))

        power = optimize.minimize_scalar(cross_entropy, bounds=(1, len(known) + 1)).x
        power = power * np.mean(~np.isnan(self.new), axis=1, keepdims=True)
        shares, is_copy = special.softmax(-power * new_logs, axis=1), self.copies < len(self.labels)
        shares[is_copy] = self.labels[self.copies[is_copy], None] == np.arange(count)
        return np.where(self.is_empty[:, None], np.nan, shares)

    def is_unlike(self, level: float) -> Mask:
        """Return which new rows lie too far from the fitted ones, by a conformal test at this ``level``.

        A row's distance to the nearest fitted row is compared with those of the fitted rows to each other.
        Where these are too few for the level, the largest are extended by an exponential tail.
        """
        rows = self.rows[self.distinct]
        spacings = search_rows(rows, self.rows[self.sample], self.metric, rank=min(len(rows), 2))[1]
        limit, n = np.quantile(spacings, 1 - level, method="weibull"), len(spacings)
        tail = np.sort(spacings)[-1 - round(np.sqrt(n)) :]
        limit += np.mean(tail - tail[0]) * max(-np.log(level * (n + 1)), 0)
        # Scales and coefficients suit the fitted rows best, so these lie nearer each other than new ones do.
        limit *= np.sqrt((len(rows) + self.n_terms) / max(len(rows) - self.n_terms, 1))
        return search_rows(rows, self.new, self.metric)[1] > limit

    @cached_property
    def _points(self) -> tuple[Floats, Floats, Floats]:
        """The fitted rows, the new rows and the prototypes, in the default graph's space."""
        rows, new = self.rows, self.new
        rows = completed(without_wrong_cells(rows) if self.is_robust else rows)
        if (variances := self.variances) is not None:
            # A cell is drawn to its centre as far as its variance exceeds the least of its column.
            weights = self.weights * ~np.isnan(self.rows) / variances + np.finfo(float).tiny
            centers = Partition((self.labels, None)).mean(rows, weights)[self.labels]
            scatter = np.average((rows - centers) ** 2, 0, weights) + np.finfo(float).tiny
            rows = centers + (rows - centers) * (scatter / (scatter + (variances - variances.min(axis=0))))
        if self.is_robust or np.isnan(new).any():
            # The nearest prototype fills a new row's holes, and bounds how far a wrong cell can take it.
            prototypes = self._prototypes(rows)
            nearest = prototypes[search_rows(prototypes, new, self.metric)[0]]
            reach = 2 * rows.std(axis=0) if self.is_robust else np.inf
            new = np.where(np.isnan(new), nearest, np.clip(new, nearest - reach, nearest + reach))
        distinct = rows[distinct_rows(rows)[0]]
        places = embedded(np.vstack([distinct, rows, new]), len(distinct))
        _, points, new = np.split(places, np.cumsum([len(distinct), len(rows)]))
        # Where the columns are the space, holes stay holes: a filled one would pass for evidence.
        if new.shape == self.new.shape:
            new[np.isnan(self.new) & ~self.is_empty[:, None]] = np.nan
        return points, new, self._prototypes(points)

    def _prototypes(self, points: Floats) -> Floats:
        """Return the fitted rows' complete ``points``, drawn toward the centres of their clusters."""
        centers = Partition((self.labels, None)).mean(points, self.weights)[self.labels]
        few = self.distinct[:: 1 + len(self.distinct) // _SAMPLED_FOR_MEDIAN]
        spacing = np.median(search_rows(points[self.distinct], points[few], rank=2)[1])
        radius = np.median(np.hypot.reduce((points - centers)[few], axis=1, initial=0.0))
        # Under noise, neighbours are about as far as the centre. Along a thin shape they are far nearer.
        shrinkage = min(4 * (spacing / radius) ** 4, 1) if radius else 1
        return centers + (1 - shrinkage) * (points - centers)
