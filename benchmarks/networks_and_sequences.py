"""NetworkClustering beside spectral clustering and Louvain, and SparseMarkovModel beside the full chain."""

import re
import time
import warnings
from bisect import bisect
from pydoc_data.topics import topics
from unittest import mock

import numpy as np
from common import in_new_process, print_row, print_table, run_sections
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import scale

import fusionkit as fk
from fusionkit._models.network import criterion, embedding
from fusionkit._models.network import model as network_model

warnings.filterwarnings(
    "ignore", ".*(left out with the label|not fully connected|nearest count|far from Euclidean)"
)
SEEDS = range(100, 110)


def block_model(sizes, degree, mixing, seed, uneven=False):
    """A share ``mixing`` of the edges ignores the blocks. Uneven degrees have a Pareto tail."""
    rng, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    bounds = np.r_[0, np.cumsum(1 + uneven * rng.pareto(2.0, len(truth)))]

    def draw(low, high):
        return np.searchsorted(bounds, rng.uniform(bounds[low], bounds[high])) - 1

    count, starts = degree * len(truth) // 2, np.r_[0, np.cumsum(sizes)]
    heads, is_free = draw(np.zeros(count, int), len(truth)), rng.random(count) < mixing
    low, high = starts[truth[heads]], starts[truth[heads] + 1]
    ends = np.int32([heads, draw(np.where(is_free, 0, low), np.where(is_free, len(truth), high))])
    edges = sparse.csr_array((1.0 * (ends[0] != ends[1]), tuple(ends)), (len(truth),) * 2)
    return 1.0 * (edges + edges.T > 0), truth


def chain(order, length, seed, peak=0.6):
    """Four symbols, and four clusters of histories that each favour one."""
    rng = np.random.default_rng(seed)
    truth, chances = rng.permutation(4**order) % 4, np.where(np.eye(4), peak, (1 - peak) / 3)
    bounds, history, sequence = chances.cumsum(axis=1)[truth, :-1].tolist(), 0, []
    for draw in rng.random(length).tolist():
        sequence.append(bisect(bounds[history], draw))
        history = (4 * history + sequence[-1]) % 4**order
    return np.array(sequence), truth


def network_scores(A, truth):
    k = len(set(truth))
    given, free = fk.NetworkClustering(k).fit(A), fk.NetworkClustering().fit(A)
    spectral = SpectralClustering(k, affinity="precomputed", random_state=0).fit_predict(A)
    return ari(truth, given.labels_), ari(truth, free.labels_), ari(truth, spectral), free.n_clusters_ == k


def chain_scores(order, length, seed, peak):
    sequence, truth = chain(order, 2 * length, seed, peak)
    options = [{"n_clusters": 4}, {}, {"gamma": 0}]
    given, free, full = (fk.SparseMarkovModel(order, **each).fit(sequence[:length]) for each in options)
    truth, totals = truth[full.histories_ @ 4 ** np.arange(order)[::-1]], full.counts_.sum(axis=1)
    means = KMeans(4, n_init=10, random_state=0).fit(full.counts_ / totals[:, None], sample_weight=totals)
    losses = -free.score(sequence[length:]), full_chain_loss(sequence[:length], sequence[length:], order)
    return *(ari(truth, model.labels_) for model in (given, free, means)), *losses, free.n_clusters_ == 4


def full_chain_loss(fitted, held_out, order):
    """With the pseudo-count that suits the held-out symbols best, which favours it."""
    width = max(fitted.max(), held_out.max()) + 1
    counts, later = (
        np.bincount(windows @ width ** np.arange(order, -1, -1), minlength=width ** (order + 1))
        for windows in (
            np.lib.stride_tricks.sliding_window_view(part, order + 1) for part in (fitted, held_out)
        )
    )
    tables = (counts.reshape(-1, width) + prior for prior in np.geomspace(0.001, 100, 11))
    return min(-later @ np.log(t / t.sum(axis=1, keepdims=True)).ravel() / later.sum() for t in tables)


def over_seeds(scores):
    """Mean ARIs with the least in brackets, mean losses, and how often the count was right."""
    table = np.array(scores).T
    aris = [f"{column.mean():.3f} ({column.min():.2f})" for column in table[:3]]
    return [*aris, *(f"{column.mean():.3f}" for column in table[3:-1]), int(table[-1].sum())]


def networks(data):
    cases = {
        "4 x 125, degree 16": ([125] * 4, 16, 0.35, False),
        "the same, uneven degrees": ([125] * 4, 16, 0.35, True),
        "300, 120, 50 and 30": ([300, 120, 50, 30], 16, 0.3, False),
        "12 x 50": ([50] * 12, 16, 0.35, False),
        "2 x 300, degree 6": ([300] * 2, 6, 0.3, False),
        "4 x 125, faint": ([125] * 4, 16, 0.6, False),
        "30 x 40, faint": ([40] * 30, 12, 0.6, False),
    }
    rows = (
        [name, *over_seeds([network_scores(*block_model(*case[:3], seed, case[3])) for seed in SEEDS])]
        for name, case in cases.items()
    )
    print_table(["blocks", "k given", "no k", "spectral, k given", "right k"], rows)


def read_networks(data):
    """Yield the name, adjacency matrix and classes of each GML file in ``data/networks``.

    The class is the attribute "gt", as in vlivashkin/community-graphs. Weights, directions and isolated nodes
    are dropped.
    """
    import networkx as nx

    for file in sorted((data / "networks").glob("*.gml")) if data else ():
        graph = nx.Graph(
            nx.parse_gml(file.read_text(errors="ignore").replace("[", "[ multigraph 1", 1), "id")
        )
        graph.remove_edges_from(list(nx.selfloop_edges(graph)))
        graph.remove_nodes_from(list(nx.isolates(graph)))
        yield (
            file.stem,
            nx.to_scipy_sparse_array(graph, weight=None),
            [str(gt) for _, gt in graph.nodes(data="gt")],
        )


def beside_louvain(cases):
    """Print the scores on each network, with no count given. Louvain's are means over three seeds."""
    import networkx as nx

    def row(name, A, truth):
        graph, found = nx.from_scipy_sparse_array(A), [fk.NetworkClustering().fit_predict(A)]
        for seed in range(3):
            found.append(np.empty(len(truth), int))
            for label, nodes in enumerate(nx.community.louvain_communities(graph, seed=seed)):
                found[-1][list(nodes)] = label
        scores = np.array([[ari(truth, labels), ami(truth, labels)] for labels in found])
        return name, *np.column_stack([scores[0], scores[1:].mean(axis=0)]).ravel()

    if rows := print_table(["network", "ARI", "Louvain", "AMI", "Louvain"], (row(*case) for case in cases)):
        print_row(["mean", *np.mean([row[1:] for row in rows], axis=0)])


def public_networks(data):
    beside_louvain(read_networks(data))


def other_networks(data):
    """The generated networks of Lancichinetti, Fortunato and Radicchi, and neighbours in real tables."""
    import networkx as nx

    def cases():
        for n, degree, mixing in [(1000, 15, 0.2), (1000, 15, 0.4), (1000, 6, 0.2), (3000, 10, 0.3)]:
            graph = nx.LFR_benchmark_graph(
                n, 2.5, 1.5, mixing, average_degree=degree, max_degree=50, min_community=20,
                max_community=100, seed=1,
            )  # fmt: skip
            graph.remove_edges_from(list(nx.selfloop_edges(graph)))
            truth = [min(community) for _, community in graph.nodes(data="community")]
            yield (
                f"LFR: {n:,} nodes, degree {degree}, mixing {mixing}",
                nx.to_scipy_sparse_array(graph),
                truth,
            )
        for name in ("iris", "wine", "breast_cancer", "digits"):
            X, truth = getattr(datasets, f"load_{name}")(return_X_y=True)
            near = sparse.csr_array(kneighbors_graph(X if name == "digits" else scale(X), 10))
            yield f"10 neighbours in {name}", near + near.T, truth

    beside_louvain(cases())


def ablations(data):
    """The mean ARI with no count given, when one constant at a time is changed."""
    rng, followers = np.random.default_rng(0), np.arange(1, 200)
    A, truth = block_model([60] * 4, 16, 0.3, 0)
    heavy = sparse.triu(A * rng.lognormal(sigma=3, size=A.shape))
    hubs = fk.Graph(200, np.c_[np.where(followers % 20, followers // 20 * 20, followers - 20), followers])
    groups = {
        "public": [case[1:] for case in read_networks(data)],
        "faint blocks": [block_model([40] * 30, 12, 0.6, 0), block_model([125] * 4, 16, 0.65, 0)],
        "150 blocks": [block_model([20] * 150, 8, 0.25, 0)],
        "hubs": [(hubs, np.arange(200) // 20)],
        "heavy weights": [(heavy, truth)],
    }
    groups = {name: cases for name, cases in groups.items() if cases}
    changes = [
        (embedding, "SMOOTHING_STEPS", [embedding.SMOOTHING_STEPS, 0, 30]),
        (embedding, "LEAST_SQUARED_LENGTH", [1e3]),
        (embedding, "FAINT", [1.0]),
        (embedding, "MOST_EDGES", [10, 10**9]),
        (embedding, "HEAVY_PER_NODE", [0]),
        (network_model, "MOST_EIGENVECTORS", [8, 100]),
        (criterion, "LOOK_AHEAD", [1, 100]),
        (criterion, "MOST_CHARGED", [1e3]),
    ]

    def row(module, name, value):
        with mock.patch.object(module, name, value):
            scores = [
                [ari(y, fk.NetworkClustering().fit_predict(A)) for A, y in cases] for cases in groups.values()
            ]
        return name, value, *map(np.mean, scores)

    rows = (row(module, name, value) for module, name, values in changes for value in values)
    print_table(["constant", "value", *groups], rows)


def chains(data):
    cases = [(3, 5000, 0.6), (5, 100_000, 0.6), (5, 15_000, 0.6), (3, 10_000, 0.4)]
    rows = (
        [
            f"{4**order:,}, {length:,}, {peak}",
            *over_seeds([chain_scores(order, length, s, peak) for s in SEEDS]),
        ]
        for order, length, peak in cases
    )
    header = ["histories, length, peak", "k given", "no k", "k-means", "loss, no k", "full chain", "right k"]
    print_table(header, rows)


def english(data):
    text = re.sub("[^a-z]+", " ", " ".join(topics.values()).lower())[:100_000]
    fitted, held_out = np.split(np.unique(list(text), return_inverse=True)[1], [75_000])

    def row(order):
        model = fk.SparseMarkovModel(order, symbols=range(27)).fit(fitted)
        losses = -model.score(held_out), full_chain_loss(fitted, held_out, order)
        return order, len(model.labels_), model.n_clusters_, *losses

    print_table(["order", "histories", "clusters", "loss", "full chain"], map(row, [1, 2, 3]))


def seconds(kind, size):
    """The CPU time of a fit with k given and without, and the lower ARI."""
    if kind == "objects":
        points = np.random.default_rng(0).normal(size=(size, 10))
        distances, start = cdist(points, points, "cityblock"), time.process_time()
        fk.encodings.ClassicalScaling().fit(distances)
        return time.process_time() - start, "", ""
    fk.NetworkClustering().fit(block_model([50] * 2, 16, 0.2, 0)[0])  # loads the kernels
    if kind == "histories":
        order = round(np.log2(size) / 2)
        (X, truth), models = chain(order, 100 * size, 0), [fk.SparseMarkovModel(order, k) for k in (4, None)]
    else:
        X, truth = block_model([size // 5] * 5, 16 if kind == "nodes" else size // 5, 0.35, 0)
        models = [fk.NetworkClustering(k) for k in (5, None)]
    times = [time.process_time(), *(model.fit(X) and time.process_time() for model in models)]
    return *np.diff(times), min(ari(truth, model.labels_) for model in models)


def cost(data):
    cases = {"nodes": [500, 5000], "histories": [256, 4096], "nodes, dense": [5000], "objects": [500, 5000]}
    rows = (
        [f"{size:,} {kind}", *result, peak]
        for kind, sizes in cases.items()
        for size in sizes
        for result, peak in [in_new_process(seconds, kind, size)]
    )
    print_table(["size", "k given, s", "no k, s", "ARI", "GB"], rows)


if __name__ == "__main__":
    run_sections(__doc__, [networks, public_networks, other_networks, ablations, chains, english, cost])
