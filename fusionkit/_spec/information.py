"""The one information criterion: BIC, plus what it costs to say who is in which cluster.

References
----------
- After Biernacki, Celeux and Govaert (2000), who call it ICL.
"""

import math

import numpy as np
from scipy.special import entr

from fusionkit._graphs.graph import Graph
from fusionkit._utils.types import Floats, Ints


def bic(deviance: float, n_parameters: float, n_observations: float, labels: float = 0.0) -> float:
    """Return ``deviance + n_parameters * log(n_observations) + 2 * labels``.

    The deviance is minus twice the log likelihood, and ``labels`` is the ``label_cost`` of the clusters.
    Without that, sorting rows, units or levels by their noise would always pay.
    """
    return float(deviance + n_parameters * math.log(n_observations) + 2 * labels)


def label_cost(labels: Ints, graph: Graph | None = None, masses: Floats | None = None) -> float:
    """Return the code length of ``labels`` in nats, for nodes that each stand for ``masses`` observations.

    ``graph`` has edges that are independent of the outcome. A label is then cheap given its neighbour's.
    """
    total = len(labels) if masses is None else float(masses.sum())
    if graph is None or not len(graph.edges):
        return total * float(entr(np.bincount(labels, masses) / total).sum())
    ends = labels[np.vstack([graph.edges, graph.edges[:, ::-1]])].astype(np.int64)
    pairs = np.unique(ends[:, 0] * (labels.max() + 1) + ends[:, 1], return_counts=True)[1]
    return total * float(entr(pairs).sum() - entr(np.bincount(ends[:, 0])).sum()) / len(ends)
