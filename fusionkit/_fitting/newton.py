"""Newton's method for a smooth regression without fusion."""

from collections.abc import Iterator

import numpy as np

from fusionkit._fitting.linear_loss import LEAST_DAMPING, LinearLoss
from fusionkit._fitting.normal_equations import factor_work, newton_solver
from fusionkit._fitting.scales import ROUNDING
from fusionkit._prox.linalg.solvers import dot
from fusionkit._utils.types import Floats

MOST_STEPS = 200
#: The shares of a step that a line search tries.
HALVINGS = 0.5 ** np.arange(60)


def next_damping(damping: float, share: float) -> float:
    """Return the Hessian's next damping: less if the whole step was taken (``share`` 1), else more."""
    return max(damping / 10, LEAST_DAMPING) if share == 1 else min(damping / share**2, 1.0)


def newton_steps(loss: LinearLoss) -> Iterator[Floats]:
    """Yield the coefficients after each Newton step, until the loss stops falling.

    Directions that the data do not determine stay near their first values.
    """
    x, work = loss.coefficients, factor_work(loss.design)
    eta = loss.predictors(x)
    level, damping = loss.value(x, eta), 1.0 if loss.term.traits.robust else LEAST_DAMPING
    while len(x) and np.isfinite(level):
        slopes, hessian = loss.slopes(eta), loss.hessian(eta, damping)
        gradient = loss.gradient(x, slopes)
        solve = newton_solver(loss.design, hessian, loss.ridge, loss.gradient_errors(slopes), work=work)
        step = solve(-gradient)
        gain, noise = -dot(gradient, step), ROUNDING * abs(level) + loss.rounding_of_value(x, slopes, hessian)
        if not np.inf > gain > 1e-18 * abs(level):
            return
        for share in HALVINGS:
            new_level = loss.value(x + share * step, eta := loss.predictors(x + share * step))
            if new_level <= level - 0.1 * share * gain + noise:
                break
        else:
            return
        x, level, damping = x + share * step, new_level, next_damping(damping, share)
        yield x
        if gain < noise:
            return
