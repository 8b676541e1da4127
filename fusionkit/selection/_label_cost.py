"""What it costs to say who is in which cluster, which ICL adds to BIC (after Biernacki et al. 2000).

Without it, sorting rows, units or levels by their noise would always pay.
"""

import numpy as np
from scipy.stats import entropy

from fusionkit._graphs.graph import Graph
from fusionkit._utils.types import Floats, Ints


def label_cost(labels: Ints, graph: Graph | None = None, masses: Floats | None = None) -> float:
    """The nats that ``labels`` take, of nodes that each stand for ``masses`` observations.

    ``graph`` has edges that are independent of the outcome. A label is then cheap given its neighbour's.
    """
    total = len(labels) if masses is None else float(masses.sum())
    if graph is None or not len(graph.edges):
        return total * float(entropy(np.bincount(labels, masses)))
    ends = labels[np.vstack([graph.edges, graph.edges[:, ::-1]])].astype(np.int64)
    pairs = np.unique(ends[:, 0] * (labels.max() + 1) + ends[:, 1], return_counts=True)[1]
    return total * float(entropy(pairs) - entropy(np.bincount(ends[:, 0])))
