"""The number of communities in each connected component, by the BIC of a planted partition."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import rel_entr

from fusionkit._models.network.bottlenecks import border_ratios, is_neighbour_graph
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut, Trees
from fusionkit.selection._selector import Selector, chosen_cut

# The section ``ablations`` of benchmarks/networks_and_sequences.py shows what these earn.
#: Partitions are scored up to twice as many communities as the best so far has, and this many more.
LOOK_AHEAD = 10
#: The penalty of the most economical partition is at most this share of what it gains.
MOST_CHARGED = 0.7


def planted_partition_bics(adjacency: sparse.csr_array, partitions: Iterable[Ints]) -> Floats:
    """Return a connected network's BIC as one community, and then in each of ever finer ``partitions``.

    The model is a block model with the nodes' degrees d, and one rate of edges between communities. Beside
    no communities, its deviance is ``-sum(d) * KL(f, e) / dispersion``, where ``f`` holds the shares of the
    weight inside the communities and between them, ``e`` those that the degrees lead one to expect, and KL
    is the Kullback-Leibler divergence. The dispersion is 1 for sparse counts. A common rate inside all
    communities misses small ones, and a rate for each splits off cliques, so the two deviances are averaged.

    In a thin or faint network no partition repays its penalty, though the eigenvectors have shown that it
    has communities. So all penalties are scaled down until one does. The list ends well past its least.
    """
    edges, degrees, total = adjacency.tocoo(), adjacency.sum(axis=1), adjacency.sum()
    # The squared distance of the weights from d_i d_j / sum(d), over their sum.
    null = degrees / np.sqrt(total)
    dispersion = (edges.data @ edges.data - 2 * null @ adjacency @ null + (null @ null) ** 2) / total
    deviances, penalties, price, scores = [0.0], [0.0], 0.0, np.zeros(1)
    for labels in partitions:
        inside = np.bincount(labels[edges.row], edges.data * (labels[edges.row] == labels[edges.col])) / total
        expected = (np.bincount(labels, degrees) / total) ** 2
        divergences = _divergence(inside, expected) + _divergence(inside.sum(), expected.sum())
        deviances.append(-total * divergences / 2 / dispersion)
        # Each further community has two parameters: its rate, and its share of the nodes.
        penalties.append(bic(0, 2 * len(penalties), edges.nnz / 2, label_cost(labels)))
        price = np.clip(-MOST_CHARGED * deviances[-1] / penalties[-1], price, 1.0)
        scores = np.add(deviances, price * np.array(penalties))
        if len(scores) > 2 * scores.argmin() + LOOK_AHEAD:
            break
    return scores


def _cuts_at_bottlenecks(adjacency: sparse.csr_array, partitions: Iterable[Ints]) -> int:
    """Return how many of ever finer ``partitions`` to take, for the least product of their border ratios."""
    sums = [0.0]
    for ratio in border_ratios(adjacency, partitions):
        sums.append(sums[-1] + np.log(ratio))
        if len(sums) > 2 * np.argmin(sums) + LOOK_AHEAD:
            break
    return int(np.argmin(sums))


def _divergence(found: Floats, expected: Floats) -> float:
    """Return the Kullback-Leibler divergence of two lists of shares, each completed to a sum of 1."""
    return rel_entr(found, expected).sum() + rel_entr(max(1 - found.sum(), 0), 1 - expected.sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class PlantedPartition(Selector):
    """Cuts each of ``components`` where its BIC is least, or at its bottlenecks, and no other component."""

    #: The nodes and the weights of each component that has several eigenvectors above noise.
    components: list[tuple[Ints, sparse.csr_array]]

    _name, _score_name = "bic", "BIC"

    def _choose(self, spec: ModelSpec, trees: Trees, options: Options) -> Cut:
        """Return the solved cut that has each component's best partition, with the record of the scores."""
        tree, best, rest, note = trees[0], [], [], ""
        for nodes, adjacency in self.components:
            alone = replace(tree, order=tree.order[np.isin(tree.links[tree.order, 0], nodes)])
            counts = alone.counts(len(spec.values))
            scores = planted_partition_bics(adjacency, (alone.labels(count)[nodes] for count in counts[1:]))
            n_cuts = int(scores.argmin())
            if is_neighbour_graph(adjacency, alone.labels(counts[n_cuts])[nodes]):
                n_cuts = _cuts_at_bottlenecks(
                    adjacency, (alone.labels(count)[nodes] for count in counts[1 : n_cuts + 1])
                )
                note = "A graph of nearest neighbours was cut only at its bottlenecks."
            steps = list(zip(alone.order, np.diff(scores), strict=False))
            best += steps[:n_cuts]
            rest += steps[n_cuts:]
        # With the best cuts of every component first, the order between components does not matter.
        order, changes = np.reshape(best + rest, (-1, 2)).T
        totals: dict[tuple[int, ...], float] = {
            (count,): total for count, total in enumerate(np.cumsum([0.0, *changes]), tree.fewest)
        }
        trees, chosen = {0: replace(tree, order=order.astype(int))}, (tree.fewest + len(best),)
        return chosen_cut(spec, trees, self, totals, chosen, sorted(totals, key=totals.__getitem__), note)
