"""A regression set up on some rows: all that a choice of clusters needs, on the data or on a fold of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fusionkit._fitting.regression import Coefficients, Regression, sum_of_squares
from fusionkit._models.regression.dispersion import QuasiLikelihood
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.serial import Panel
from fusionkit._prox.partition import Partition
from fusionkit._spec.information import bic
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import rough_cut


@dataclass(frozen=True, eq=False)
class Formulation:
    """The problem of a regression, and how a partition of its nodes becomes a fitted model."""

    spec: ModelSpec
    outcome: Outcome
    #: The predictors of the fit without fusion or, if single rows fuse, of the fit with all of them fused.
    reference: Floats
    #: Sets the estimator's attributes from the nodes' labels, the coefficients to report, and their refit.
    adopt: Callable[[Ints, Coefficients, Coefficients], None]
    #: Gives the code length of the nodes' labels, in nats.
    label_cost: Callable[[Ints], float]
    panel: Panel | None = None
    #: How many columns of the unknown are centroids of features, and no coefficients of the predictor.
    n_features: int = 0
    #: If the candidates are those of a least-squares approximation: that, compressed and as it is.
    approximations: tuple[Regression, Regression] | None = None

    @property
    def regression(self) -> Regression:
        """The objective of the problem."""
        assert isinstance(self.spec.problem.objective, Regression)
        return self.spec.problem.objective

    @cached_property
    def likelihood(self) -> QuasiLikelihood:
        """The outcome's quasi-likelihood, with the dispersion of the reference fit."""
        return QuasiLikelihood(self.outcome, self.reference, self.panel)

    def with_quadratic_pilot(self, fuses_rows: bool) -> "Formulation":
        """Return this formulation with the pilot path of a least-squares approximation of the loss.

        That has the loss's slopes at the reference fit (after Wang and Leng 2007). It refits the candidates
        too, unless they lie far from that fit, as they do if the model ``fuses_rows`` or has a lasso.
        """
        outcome, regression, middle = self.outcome, self.regression, self.reference
        if not outcome.is_location:
            # A level without events has next to no curvature at its own fit, and would join any cluster. So
            # the curvature is taken half way to the other end of the path.
            ends = self.spec.problem.components
            middle = (middle + self.candidate(ends, ends.mean(regression.first)).eta) / 2
        weights = outcome.working_weights(middle)
        # On kinks, the gradient does not show that a fit is a minimiser.
        targets = self.reference - regression.smooth * outcome.gradient(self.reference) / weights
        if fuses_rows and outcome.is_location:  # a robust loss would take all of a far cluster for outliers
            targets = outcome.term.points[:, 0]
        squares = replace(regression, term=sum_of_squares(targets, weights))
        problem = replace(self.spec.problem, objective=(compressed := squares.compressed()))
        spec = replace(self.spec, known_pilot=replace(self.spec, problem=problem).pilot)
        is_far = fuses_rows or regression.keeps_zeros
        return replace(self, spec=spec, approximations=None if is_far else (compressed, squares))

    def cut(self, count: int, least_size: int | None) -> tuple[Partition, Floats]:
        """Return the tree's partition into ``count`` clusters, or as near as it has, and their centroids."""
        tree = self.spec.trees[0].with_least_size(least_size)
        cut = rough_cut(self.spec, {0: tree}, [tree.counts(count)[-1]])
        # Just before two clusters merge, they pull each other off the zero at which a lasso holds them.
        alike = (point for point in cut.path.points if point.partition.counts == cut.point.partition.counts)
        return cut.partition, replace(cut, point=next(alike)).average_centroids()

    def candidate(self, partition: Partition, averages: Floats) -> Coefficients:
        """Return each node's coefficients in the fit without a penalty that has one value per cluster.

        The least-squares approximation is fitted if there is one. The search starts from the ``averages``.
        """
        compressed, whole = self.approximations or (self.regression,) * 2
        return whole.profile(partition.expand(compressed.refit(partition, averages)))

    def bic(self, partition: Partition, averages: Floats, pays_for_labels: bool) -> float:
        """Return the BIC of the refit on the clusters, or NaN if it has too many coefficients to judge."""
        n = self.likelihood.n_observations
        n_free = np.count_nonzero(averages) if self.regression.keeps_zeros else averages.size
        # With too few observations left over, a fit close to the data would pass for a small dispersion.
        if n_free - self.n_features * len(averages) > n / 2 + 1:
            return math.nan
        labels = self.label_cost(np.asarray(partition.labels[0])) if pays_for_labels else 0.0
        return bic(self.likelihood.deviance(self.candidate(partition, averages).eta), int(n_free), n, labels)
