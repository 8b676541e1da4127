"""The tree of a path against SciPy and against the definitions, and the pilot that it is grown from."""

import itertools

import numpy as np
import pytest
from scipy.cluster.hierarchy import linkage
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk
from fusionkit._path import grid
from fusionkit._path.pilot import joint_pilot
from fusionkit._path.tree import grow_tree


def merged_sets(tree):
    members = [{row} for row in range(len(tree.far_gammas))]
    for larger, smaller in tree.branches:
        yield members[larger], members[smaller]
        members[larger] = members[larger] | members[smaller]


def test_tied_merges_on_a_complete_graph_are_those_of_wards_method():
    X = np.random.default_rng(0).normal(size=(60, 3))
    tree = grow_tree(
        np.ones(1), [np.zeros(60, np.int32)], fk.build_graph(X, kind="complete"), X, np.ones(60), 60
    )
    members = [frozenset([row]) for row in range(60)]
    for first, second in linkage(X, "ward")[:, :2].astype(int):
        members.append(members[first] | members[second])
    assert [first | second for first, second in merged_sets(tree)] == members[60:]


@pytest.mark.parametrize("n_columns", [2, 20])
def test_the_tree_passes_through_the_path_and_links_branches_by_their_heaviest_edge(n_columns):
    X = np.random.default_rng(0).normal(size=(300, n_columns))
    path = fk.cluster_path(X, method="agglomerative")
    partitions, weights = path._path.labels(0), path.graph.adjacency().toarray()
    tree = grow_tree(path.gammas, partitions, path.graph, X, np.ones(300), 300)
    for labels in partitions:
        np.testing.assert_array_equal(tree.with_least_size(1).labels(labels.max() + 1), labels)
    for link, (first, second) in zip(tree.links, merged_sets(tree), strict=True):
        assert weights[tuple(link)] == weights[np.ix_(list(first), list(second))].max()
        assert len(first & set(link)) == len(second & set(link)) == 1


def test_a_pilot_never_splits_and_takes_short_steps_among_few_clusters():
    X = np.random.default_rng(0).normal(size=(1500, 2))
    pilot = joint_pilot(fk.cluster(X, gamma=0.0)._problem, {})
    steps = zip(itertools.pairwise(pilot.labels(0)), pilot.gammas[1:] / pilot.gammas[:-1], strict=True)
    for (before, after), ratio in steps:
        assert len(set(zip(before, after, strict=True))) == before.max() + 1
        if after.max() < before.max() and grid.cluster_counts(after)[1] < 150:
            assert 1 < ratio < 1.33
    assert pilot.counts[-1] == 1 and len(pilot.points) < 50


@pytest.mark.slow
@pytest.mark.parametrize("n", [499, 501, 1500])
def test_the_first_merges_under_another_loss_leave_the_groups_as_they_are(n):
    random, truth = np.random.default_rng(0), np.arange(n) % 3
    counts = random.poisson(np.exp(1 + random.normal(size=(3, 20)))[truth])
    assert adjusted_rand_score(truth, fk.cluster(counts, loss="poisson").labels) > 0.99
