import numpy as np
import pytest
from marks import each_seed, slow_but
from sklearn.metrics import adjusted_rand_score
from small_data import GROUPS, canonical, checkerboard, two_blobs

import fusionkit as fk
from fusionkit._spec.of_loss import spec_of_loss, with_values
from fusionkit._spec.options import Options
from fusionkit._utils.reading import read_data
from fusionkit.selection import _holdout, _selector

NAMES = ["holdout", "stability", "bic", "ebic"]
THREE = np.repeat([0, 1, 2], 20)
MEANS = np.array([[1, 1, 1, 1, 1, 1], [4, 4, 4, 1, 1, 1], [1, 1, 4, 4, 4, 4]])[THREE]


@pytest.mark.parametrize("name", slow_but(NAMES, "holdout", "bic", "ebic"))
@pytest.mark.parametrize(
    ("loss", "seed"),
    [("squared", 0)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [("squared", 1), ("squared", 2), ("huber", 0), ("huber", 1), ("poisson", 0)]
    ],
)
def test_planted_groups_are_found(name, loss, seed):
    random = np.random.default_rng(seed)
    X = random.poisson(3 * MEANS**2) if loss == "poisson" else random.normal(2 * MEANS)
    fit = fk.cluster(X, select=name, loss=loss)
    assert adjusted_rand_score(THREE, fit.labels) == 1
    selection = fit.selection
    assert selection.method == name and selection.gammas[selection.best] == fit.gamma
    assert selection.scores.shape == selection.gammas.shape
    assert "runner-up" in fit.summary() or len(selection.runner_ups) == 0


@pytest.mark.parametrize("name", slow_but(NAMES, "bic"))
@each_seed(2)
def test_a_checkerboard_is_found(name, seed):
    assert fk.bicluster(checkerboard(seed), select=name).n_clusters == (2, 3)


@pytest.mark.parametrize("name", ["holdout", "stability"])
@pytest.mark.slow
def test_results_do_not_depend_on_n_jobs(name):
    serial, spread = (fk.cluster(two_blobs(), select=name, n_jobs=n_jobs) for n_jobs in (None, 2))
    np.testing.assert_array_equal(serial.selection.scores, spread.selection.scores)
    assert canonical(spread.labels) == canonical(GROUPS)


def test_hidden_cells_leave_every_slice_a_value_and_never_reach_the_fit():
    X = two_blobs()
    hidden = _holdout.hidden_cells(X, 0.5, 0)
    assert hidden.sum() == 45 and (~hidden).any(axis=0).all() and (~hidden).any(axis=1).all()
    centroids = []
    for values in (X, np.where(hidden, 99.0, X)):
        spec = spec_of_loss(read_data(values), (0,), Options())
        (cut,) = _selector.counterparts(with_values(spec, np.where(hidden, np.nan, values)), [[2]])
        centroids.append(cut.point.centroids)
    np.testing.assert_array_equal(*centroids)


@pytest.mark.slow
def test_holdout_takes_the_coarsest_partition_within_one_standard_error():
    coarser = 0
    for seed in range(6):
        found = fk.cluster(np.random.default_rng(seed).normal(0.7 * MEANS[::2]), select="holdout").selection
        counts, least = found.n_clusters[:, 0], np.argmin(found.scores)
        assert counts[found.best] == counts[found.scores <= found.scores[least] + found.errors].min()
        coarser += counts[found.best] < counts[least]
    assert coarser  # or the rule was never put to the test


def test_stability_takes_the_finest_of_equally_stable_partitions():
    corners = np.repeat([[0, 0], [0, 30], [500, 0], [500, 30]], 10, axis=0)
    fit = fk.cluster(np.random.default_rng(0).normal(corners), select=fk.selection.Stability(n_pairs=3))
    counts, scores = fit.selection.n_clusters[:, 0], fit.selection.scores
    assert scores[counts == 2].max() == scores[counts == 4].max() == 1
    assert fit.n_clusters == 4


def test_bic_is_its_formula():
    X = two_blobs()
    fit = fk.cluster(X, select=fk.selection.EBIC(xi=1))
    misfit = X.size * np.log(np.mean((X - fit.fitted) ** 2) / 2)
    expected = misfit + 2 * len(X) * np.log(2) + 3 * fit.centers.size * np.log(len(X))
    assert fit.selection.scores[fit.selection.best] == pytest.approx(expected)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="smooth loss"):
        fk.cluster(two_blobs(), select="bic", loss="absolute")
    with pytest.raises(ValueError, match="two or more observed cells"):
        fk.cluster(two_blobs()[:, 0], select="holdout")
    with pytest.raises(ValueError, match="fraction"):
        fk.selection.Stability(fraction=1)
