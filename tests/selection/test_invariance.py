"""A row of weight w is w copies of it, and neither a common factor, the rows' order nor the units matter."""

import numpy as np
import pytest
from marks import each_seed, slow_but
from small_data import canonical

import fusionkit as fk

OPTIONS = {
    "auto": {},
    "count": {"n_clusters": 5},
    "gamma": {"gamma": 1.5},
    "bic": {"select": "bic"},
    "holdout": {"select": fk.selection.Holdout(n_folds=2)},
    "stability": {"select": fk.selection.Stability(n_pairs=2)},
    "standardize": {"standardize": True},
    "huber": {"loss": "huber"},
    "mcp": {"penalty": "mcp"},
}


def overlapping_groups(seed, p=3):
    """Hard enough that any difference in the method shows in the labels."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(60, p)) + np.repeat(random.normal(size=(3, p)) * 4 / p**0.4, 20, axis=0)
    return X, random.integers(1, 4, 60)


@pytest.mark.parametrize("name", slow_but(OPTIONS, "auto", "count", "gamma", "bic"))
@pytest.mark.parametrize("p", slow_but([3, 80], 3))
@each_seed(2)
def test_weights_are_copies_in_any_unit_and_order(name, p, seed):
    (X, weights), options = overlapping_groups(seed, p), OPTIONS[name]
    labels = fk.cluster(X, sample_weight=weights, **options).labels
    rows = np.random.default_rng(seed).permutation(np.repeat(np.arange(60), weights))
    assert canonical(fk.cluster(X[rows], **options).labels) == canonical(labels[rows])
    for factor in (1e-3, 37.0):
        assert canonical(fk.cluster(X, sample_weight=factor * weights, **options).labels) == canonical(labels)


@pytest.mark.parametrize("name", slow_but(["auto", "count", "bic"], "auto"))
@pytest.mark.parametrize("p", slow_but([3, 80], 3))
@each_seed(2)
def test_the_units_do_not_matter(name, p, seed):
    (X, _), options = overlapping_groups(seed, p), OPTIONS[name]
    labels = canonical(fk.cluster(X, **options).labels)
    for changed in (1e-6 * X, 300 - 41 * X):
        assert canonical(fk.cluster(changed, **options).labels) == labels


@pytest.mark.parametrize("shape", slow_but([(40, 12), (30, 70), (20, 10, 6)], (40, 12)), ids=str)
@pytest.mark.parametrize("options", [{}, {"gamma": 150.0}], ids=["auto", "gamma"])
def test_several_modes_are_unmoved_by_doubling_every_row(shape, options):
    random = np.random.default_rng(0)
    blocks = np.ix_(*(np.arange(n) % 3 for n in shape))
    T = 2 * random.normal(size=(3,) * len(shape))[blocks] + random.normal(size=shape)
    plain = fk.cocluster(T, **options)
    doubled = fk.cocluster(np.concatenate([T, T]), **options)
    weighted = fk.cocluster(T, sample_weight=np.full(len(T), 2), **options)
    for fit in (doubled, weighted):
        for found, labels in zip(fit.mode_labels, plain.mode_labels, strict=True):
            assert canonical(found[: len(labels)]) == canonical(labels)
