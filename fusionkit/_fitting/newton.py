"""Newton's method for a regression without fusion."""

import numpy as np

from fusionkit._fitting.linear_loss import LEAST_DAMPING, LinearLoss
from fusionkit._fitting.normal_equations import NormalEquations, factor_work
from fusionkit._prox.linalg.solvers import dot
from fusionkit._utils.types import Floats

MOST_STEPS = 200


def adapted(damping: float, share: float) -> float:
    """Trust the true second derivative more after a full step, and less after a shortened one."""
    return max(damping / 10, LEAST_DAMPING) if share == 1 else min(damping / share**2, 1.0)


def newton(loss: LinearLoss, most_steps: int = MOST_STEPS) -> tuple[Floats, Floats, int]:
    """The minimiser from ``loss.coefficients``, its predictors, and the number of steps.

    Directions that the data do not determine stay near their first values.
    """
    x, work = loss.coefficients, factor_work(loss.design)
    eta = loss.predictors(x)
    level, n_iter = loss.value(x, eta), 0
    damping = 1.0 if loss.term.traits.robust else LEAST_DAMPING
    while n_iter < most_steps and len(x) and np.isfinite(level):
        slopes = loss.slopes(eta)
        gradient = loss.gradient(x, slopes)
        hessian = loss.hessian(eta, damping)
        system = NormalEquations(loss.design, hessian, loss.ridge, work=work)
        step = system.solve(-gradient, loss.gradient_errors(slopes))
        gain, n_iter = -dot(gradient, step), n_iter + 1
        if not np.inf > gain > 1e-18 * abs(level):
            break
        jitter = loss.rounding(x, slopes, hessian)
        for share in 0.5 ** np.arange(60):
            new_eta = loss.predictors(x + share * step)
            new_level = loss.value(x + share * step, new_eta)
            if new_level <= level - 0.1 * share * gain + 1e-15 * abs(level) + jitter:
                break
        else:
            break
        x, eta, level, damping = x + share * step, new_eta, new_level, adapted(damping, share)
        if gain < 1e-14 * abs(level) + jitter:
            break
    return x, eta, n_iter
