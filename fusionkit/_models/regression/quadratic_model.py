"""Least squares on as many rows as columns, in place of a loss on very many rows (Wang and Leng 2007)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.linear import DesignRegression
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.unfused import Coefficients, pseudo_inverse
from fusionkit._prox.partition import Partition
from fusionkit._utils.types import Floats
from fusionkit.losses import Squared


@dataclass(frozen=True, eq=False, kw_only=True)
class _Eliminated(Formulation):
    """The shared coefficients are no part of the problem, but a function of the fused ones."""

    shared_at: Callable[[Floats], Floats]

    def refit(self, partition: Partition, averages: Floats) -> Coefficients:
        fit = super().refit(partition, averages)
        return fit._replace(shared=self.shared_at(partition.expand(fit.per_unit)[:, 0]))


def quadratic_model(formulation: Formulation, regression: DesignRegression) -> Formulation:
    """The same problem with the loss replaced by its second-order expansion about the first estimates."""
    outcome, first, size = regression.outcome, regression.first[:, 0], len(regression.first)
    shared, eta = regression.profile(regression.first)
    design = sparse.hstack([regression.design, sparse.csr_array(regression.shared)], format="csr")
    hessian = (design.T @ (design * outcome.curvature(eta)[:, None]).tocsr()).toarray()
    carried = pseudo_inverse(hessian[size:, size:]) @ hessian[size:, :size]
    scales = np.sqrt(np.maximum(hessian.diagonal()[:size], np.finfo(float).tiny))
    rest = hessian[:size, :size] - hessian[:size, size:] @ carried
    values, axes = np.linalg.eigh(rest / scales / scales[:, None])
    roots, axes = np.sqrt(values[values > 1e-12]), axes[:, values > 1e-12]
    # The symmetric root is nearly diagonal, which suits steps with a diagonal metric.
    root = (axes * roots) @ axes.T * scales
    step = (axes / roots) @ (outcome.gradient(eta) @ regression.design / scales @ axes)
    squares = Outcome(Squared(), root @ first - step, np.ones(size), np.zeros(size), is_location=True)
    small = DesignRegression(
        squares, np.zeros((size, 0)), np.zeros(0), first[:, None], root, regression.ridge
    )
    changes: dict[str, Any] = {
        "spec": replace(formulation.spec, problem=replace(formulation.spec.problem, objective=small)),
        "regression": small,
        "constant": outcome.value(eta) - float(step @ step) / 2,
    }
    return _Eliminated(
        **vars(formulation) | changes, shared_at=lambda per_unit: shared - carried @ (per_unit - first)
    )
