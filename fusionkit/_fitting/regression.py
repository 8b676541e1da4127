"""The objective of every regression: a loss of a linear predictor, some of whose coefficients fuse."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.data_loss import DataLoss
from fusionkit._fitting.interior_point import minimize_unfused
from fusionkit._fitting.linear_loss import LinearLoss, LinearObjective
from fusionkit._fitting.normal_equations import SMALL_MATRIX, Design, Hessian, Matrix
from fusionkit._fitting.scales import half_square
from fusionkit._prox.contraction import contract_quadratic
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats, Ints
from fusionkit.losses import Squared

#: Among columns of length 1, a direction that is shorter or has less variance than this is taken for absent.
RANK_TOL = 1e-10


class Coefficients(NamedTuple):
    """A row of ``fused`` coefficients for each node, the ``shared`` ones, and their linear predictors."""

    fused: Floats
    shared: Floats
    eta: Floats


@dataclass(frozen=True, eq=False)
class Regression(LinearObjective):
    """``min_b weight * term(design @ U.ravel() + shared @ b) + 1/2 sum ridge * (U - centre)^2 + constant``.

    The shared coefficients ``b`` are profiled out, so the gradient in ``U`` is that at the best ``b``.
    """

    term: DataLoss
    design: Matrix
    shared: Matrix
    #: The values of ``U`` and ``b`` from which to start.
    first: Floats
    first_shared: Floats
    #: Both are shaped like ``U``.
    ridge: Floats
    centre: Floats
    weight: float = 1.0
    constant: float = 0.0
    #: Whether a lasso acts on ``U``, so that a refit is to leave a coefficient of exactly zero as it is.
    keeps_zeros: bool = False
    _latest: list[Coefficients] = field(default_factory=list, init=False, repr=False)

    def start(self) -> Floats:
        """Return the first estimates of the fused coefficients."""
        return self.first

    def profile(self, point: Floats) -> Coefficients:
        """Return the fused coefficients ``point``, the best shared ones for them, and the predictors."""
        latest = self._latest[0] if self._latest else None
        if latest and np.array_equal(latest.fused, point):
            return latest
        eta, shared = self.design @ point.ravel(), latest.shared if latest else self.first_shared
        if len(shared):
            shared, eta = regress(self.term, self._shared_design, shared, eta)
        found = Coefficients(point.copy(), shared, eta)
        if np.isfinite(eta).all() and np.isfinite(self.term.value(eta[:, None])):
            self._latest[:] = [found]
        return found

    def value(self, point: Floats) -> float:
        """Return the objective at these fused coefficients, with the best shared ones."""
        loss = self.term.value(self.profile(point).eta[:, None])
        return self.weight * loss + half_square(self.ridge, point - self.centre) + self.constant

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient in the fused coefficients, with the best shared ones."""
        slopes = self.weight * self.term.gradient(self.profile(point).eta[:, None])[:, 0]
        return (slopes @ self.design).reshape(point.shape) + self.ridge * (point - self.centre)

    def curvature(self, point: Floats) -> Floats:
        """Return a diagonal that lies above each node's own block of the Hessian, and is even within it."""
        weights = self.weight * np.asarray(self.term.curvature(self.profile(point).eta[:, None]))[:, 0]
        diagonal = self._whole_design.diagonal(weights)[: point.size].reshape(point.shape)
        typical = diagonal.mean(axis=0)
        return (diagonal / np.where(typical > 0, typical, 1)).sum(
            axis=1, keepdims=True
        ) * typical + self.ridge

    @cached_property
    def _shared_design(self) -> Design:
        """The shared columns, which keep their Gram matrix from one profile to the next."""
        return Design(self.shared)

    @cached_property
    def _whole_design(self) -> Design:
        """The design of all coefficients: the columns of the fused ones, and then those of the shared."""
        return Design(hstack(self.design, self.shared))

    def linear_loss(self, point: Floats) -> LinearLoss:
        """Return the same objective as a function of ``point`` and the shared coefficients together.

        Those are the best for ``point`` if the loss is smooth. With kinks no method gains from a good start.
        """
        shared = self.profile(point).shared if self.smooth else self.first_shared
        ridge, centre = (np.append(part, 0 * shared) for part in (self.ridge, self.centre))
        return LinearLoss(
            self.term,
            self._whole_design,
            np.append(point, shared),
            ridge,
            centre,
            0.0,
            self.weight,
            self.constant,
        )

    def restrict(self, partition: Partition) -> "Regression":
        """Return the regression in which the nodes of each cluster share one row of coefficients."""
        if partition.is_trivial:
            return self
        first = partition.mean(self.first)
        members = sparse.kron(indicators(np.asarray(partition.labels[0])), sparse.eye_array(first.shape[1]))
        # The weights of a mean must not all be zero.
        centre, _, constant = contract_quadratic(self.centre, self.ridge + np.finfo(float).tiny, partition)
        return replace(
            self, design=self.design @ members.tocsr(), first=first, ridge=partition.sum(self.ridge),
            centre=centre, constant=self.constant + constant,
        )  # fmt: skip

    def unfused(self, start: Floats) -> Coefficients:
        """Return the minimiser without any fusion penalty. What the data leave open stays near ``start``."""
        # A weight other than 1 is only for a loss and a ridge that share no coefficient, and may be zero.
        free = replace(self, weight=1.0)
        if self.keeps_zeros:
            free = replace(free, design=self.design * (start.ravel() != 0))
        x, eta = minimize_unfused(free.linear_loss(start))
        return Coefficients(x[: start.size].reshape(start.shape), x[start.size :], eta)

    def refit(self, partition: Partition, averages: Floats) -> Floats:
        """Return each cluster's coefficients in the fit without a penalty, starting from ``averages``."""
        fit = self.restrict(partition).unfused(averages)
        self._latest[:] = [fit._replace(fused=partition.expand(fit.fused))]  # so its profile is known
        return fit.fused

    def compressed(self) -> "Regression":
        """Return this least-squares regression, but for a constant, with one row for each fused coefficient.

        It comes back as it is if that would not be smaller.
        """
        whole, n_shared = self._whole_design, len(self.first_shared)
        if whole.matrix.shape[1] ** 2 > max(whole.matrix.size, SMALL_MATRIX):
            return self
        # In reverse, the shared columns come first, and the factor's last block is what they leave over.
        gram = sparse.csr_array(whole.gram(Hessian(np.asarray(self.term.curvature(self.term.points))[:, 0])))
        sizes = gram.diagonal()
        # What the rows leave open, such as the common level of a factor, is held lightly where it starts.
        gram = gram + np.diag(RANK_TOL * np.where(sizes > 0, sizes, 1))
        root = np.linalg.cholesky(gram[::-1, ::-1])[n_shared:, n_shared:][::-1].T
        slopes = self.term.gradient(self.profile(self.first).eta[:, None])[:, 0] @ self.design
        targets = root @ self.first.ravel() - np.linalg.solve(root.T, slopes)
        return replace(
            self, term=sum_of_squares(targets), design=root, shared=root[:, :0], first_shared=np.zeros(0)
        )


def indicators(labels: Ints) -> sparse.csr_array:
    """Return the matrix with a row for each of ``labels``, which is 1 in that label's column."""
    return sparse.eye_array(labels.max() + 1, format="csr")[labels]


def regress(
    loss: DataLoss, design: Design, start: Floats, offset: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return the ``x`` near ``start`` that minimises ``loss(offset + design @ x)``, and that predictor."""
    return minimize_unfused(LinearLoss(loss, design, start, 0 * start, 0 * start, offset))


def sum_of_squares(targets: Floats, weights: Floats | None = None) -> DataLoss:
    """Return the loss ``1/2 sum weights * (targets - predictors)^2`` of one column of predictors."""
    return bind_loss(Squared(), targets[:, None], weights)


def least_squares(design: Design, targets: Floats) -> Floats:
    """Return the ``x`` that minimises ``||targets - design @ x||``."""
    return regress(sum_of_squares(targets), design, 0 * design.norms)[0]


def hstack(*parts: Matrix) -> Matrix:
    """Return the matrices side by side: dense if all of them are, and else sparse."""
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), "csr")
    return np.hstack(parts)
