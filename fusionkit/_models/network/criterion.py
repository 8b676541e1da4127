"""The number of communities in each connected component, by the BIC of a planted partition."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut, Trees
from fusionkit.selection._selector import Selector, chosen_cut

# The section ``ablations`` of benchmarks/networks_and_sequences.py shows what these earn.
#: At most this many cuts of a component are scored for each of its eigenvectors above noise.
CUTS_PER_EIGENVECTOR = 3
#: The labels are charged at most this share of what the most economical partition gains.
MOST_CHARGED = 0.7


def planted_partition_bics(adjacency: sparse.csr_array, partitions: list[Ints]) -> Floats:
    """Return the BIC of each of ``partitions`` of a connected network, of which the first is one community.

    The model is a block model with the nodes' degrees d, one rate of edges inside communities and one
    between. Beside no communities, its deviance is ``-sum(d) * KL(f, e) / dispersion``, where ``f`` is the
    share of the weight that lies inside communities, ``e`` the share that the degrees lead one to expect,
    and KL the Kullback-Leibler divergence of two coins. The dispersion is 1 for sparse counts.

    In a thin or faint network no partition pays for its labels, though the eigenvectors have shown that it
    has communities. So the labels' price is lowered until one does.
    """
    edges, degrees, total = adjacency.tocoo(), adjacency.sum(axis=1), adjacency.sum()
    # The squared distance of the weights from d_i d_j / sum(d), over their sum.
    null = degrees / np.sqrt(total)
    dispersion = (edges.data @ edges.data - 2 * null @ adjacency @ null + (null @ null) ** 2) / total
    gains, costs = np.zeros((2, len(partitions)))
    for place, labels in enumerate(partitions[1:], 1):
        found = np.bincount(labels[edges.row] == labels[edges.col], edges.data, 2) / total
        expected = np.sum((np.bincount(labels, degrees) / total) ** 2)
        gains[place] = total / 2 * rel_entr(found, [1 - expected, expected]).sum() / dispersion
        costs[place] = label_cost(labels)
    price = min(1.0, MOST_CHARGED * np.max(gains[1:] / costs[1:], initial=0.0))
    return np.array(
        [bic(-2 * gain, 1, edges.nnz, price * cost) for gain, cost in zip(gains, costs, strict=True)]
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class PlantedPartition(Selector):
    """Cuts each of ``components`` where its own BIC is least, and leaves all others whole."""

    #: For each: its nodes, its weights, and the number of its eigenvectors above noise.
    components: list[tuple[Ints, sparse.csr_array, int]]

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        tree, best, rest = trees[0], [], []
        for nodes, adjacency, n_signals in self.components:
            cuts = tree.order[np.isin(tree.links[tree.order, 0], nodes)][: CUTS_PER_EIGENVECTOR * n_signals]
            alone = replace(tree, order=cuts)
            partitions = [alone.labels(tree.fewest + count)[nodes] for count in range(len(cuts) + 1)]
            scores = planted_partition_bics(adjacency, partitions)
            steps = list(zip(cuts, np.diff(scores), strict=True))
            best += steps[: scores.argmin()]
            rest += steps[scores.argmin() :]
        # With the best cuts of every component first, the order between components does not matter.
        order, changes = np.reshape(best + rest, (-1, 2)).T
        totals = np.cumsum([0.0, *changes])
        by_count = {(count,): total for count, total in enumerate(totals, tree.fewest)}
        trees = {0: replace(tree, order=order.astype(int))}
        return chosen_cut(spec, trees, "bic", "BIC", by_count, (tree.fewest + len(best),), totals, "")
