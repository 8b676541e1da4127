"""Part a graph's nodes into shards of about equal work, with few edges between them.

References
----------
- Karypis and Kumar (1998), whose METIS does it.
"""

import numpy as np
import pymetis

from fusionkit._graphs.graph import Graph
from fusionkit._utils.types import Ints


def partition_nodes(n_nodes: int, edges: Ints, n_shards: int) -> Ints:
    """Return the shard of each node, numbered from 0 without gaps. There may be fewer than ``n_shards``."""
    links = Graph(n_nodes, edges).adjacency()
    adjacency, work = pymetis.CSRAdjacency(links.indptr, links.indices), 1 + np.diff(links.indptr)
    # METIS prints complaints if a node has more than a shard's share of the work.
    _, shards = pymetis.part_graph(min(n_shards, work.sum() // work.max()), adjacency, vweights=work)
    return np.unique(shards, return_inverse=True)[1]


def edge_owners(heads: Ints, tails: Ints) -> Ints:
    """Return the shard that owns each edge, given the shards of its ends.

    Of any two shards, one takes all the edges between them, and so all the ghosts.
    """
    return np.where((heads + tails) % 2 == (heads < tails), heads, tails)
