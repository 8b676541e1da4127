"""The degrees of freedom of a fit."""

from fusionkit._fitting import freedom
from fusionkit._results.results import Fit
from fusionkit.inference._arguments import require_fit


def degrees_of_freedom(fit: Fit) -> float:
    """Return the trace of the derivative of ``fit.centroids`` in the data, for a fixed graph.

    It is unbiased under the squared loss and Gaussian noise (Tan and Witten 2015). Beyond 600 distinct
    values it is estimated from seeded probes. Under a concave penalty it is the number of free values.

    Parameters
    ----------
    fit : Fit
        With a smooth loss.

    Returns
    -------
    float

    References
    ----------
    - Tan and Witten (2015). Statistical properties of convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> fit = fk.cluster([0, 1, 5], gamma=0.75, graph=fk.Graph(3, [(0, 1), (0, 2), (1, 2)]))
    >>> round(fk.inference.degrees_of_freedom(fit), 6)
    2.0
    """
    require_fit(fit, "degrees_of_freedom")
    problem, point = fit._path.problem, fit._point
    if not problem.objective.smooth:
        raise ValueError(f"Degrees of freedom need a smooth loss, and {fit._spec.loss_name} has kinks.")
    return freedom.degrees_of_freedom(problem, point.gamma, point.partition, point.cluster_centroids)
