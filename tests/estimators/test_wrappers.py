import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from estimator_checks import assert_passes_checks
from marks import slow_but
from sklearn.base import clone
from sklearn.metrics import consensus_score
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency
from small_data import GROUPS, canonical, checkerboard, named_blobs, two_blobs

import fusionkit as fk

VERBS = {
    fk.ConvexClustering: fk.cluster,
    fk.ConvexBiclustering: fk.bicluster,
    fk.TensorCoclustering: fk.cocluster,
}
each_estimator = pytest.mark.parametrize("kind", VERBS)


def two_row_clusters(kind):
    return kind(2 if kind is fk.ConvexClustering else (2, None))


@each_estimator
@pytest.mark.slow
def test_the_checks_of_scikit_learn_pass(kind):
    assert_passes_checks(kind())


def test_column_names_are_checked_as_scikit_learn_does():
    check_dataframe_column_names_consistency("ConvexClustering", fk.ConvexClustering(gamma=1.0))


@each_estimator
def test_the_parameters_are_the_arguments_of_the_verb(kind):
    arguments = list(inspect.signature(VERBS[kind]).parameters.values())[1:]
    assert kind().get_params() == {
        one.name: one.default
        for one in arguments
        if one.name not in ("sample_weight", "covariates", "cell_weight")
    }


@each_estimator
def test_an_estimator_gives_the_verbs_result_as_arrays(kind):
    options = {"gamma": 3.0, "norm": 1, "standardize": True}
    weights = np.arange(1, 31)
    fit = VERBS[kind](named_blobs(), sample_weight=weights, **options)
    model = pickle.loads(pickle.dumps(kind(**options).fit(named_blobs(), sample_weight=weights)))
    for ours, theirs in [
        (model.labels_, fit.labels),
        (model.centroids_, fit.centroids),
        (model.cluster_centers_, fit.centers),
        (model.predict(named_blobs() + 0.1), fit.predict(named_blobs() + 0.1)),
    ]:
        assert type(ours) is np.ndarray
        np.testing.assert_array_equal(ours, theirs)
    assert (model.n_clusters_, model.gamma_, model.converged_) == (fit.n_clusters, 3.0, True)
    pd.testing.assert_series_equal(model.result_.labels, fit.labels)


@each_estimator
def test_the_value_under_a_mask_is_never_read(kind):
    X = two_blobs()
    X[0, 0] = 1e9
    model = two_row_clusters(kind).fit(masked := np.ma.masked_greater(X, 100))
    assert canonical(model.labels_) == canonical(model.predict(masked)) == GROUPS.tolist()


@pytest.mark.parametrize("names", [["a", "a", "b"], ["a", 1, (2, 3)], [2, 0, 1]])
def test_names_that_scikit_learn_refuses_are_kept_and_checked(names):
    frame = pd.DataFrame(two_blobs(), columns=names)
    model = fk.ConvexClustering(2).fit(frame)
    assert list(model.result_.centers.columns) == names
    np.testing.assert_array_equal(model.predict(frame), model.labels_)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


def test_a_polars_frame_gives_feature_names():
    model = fk.ConvexClustering(2).fit(pl.DataFrame(two_blobs(), schema=["a", "b", "c"]))
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize("standardize", [False, True])
def test_transform_gives_the_distances_to_the_centres(standardize):
    X, new = two_blobs() * [1, 2, 3], two_blobs(1)[::6]
    new[0, 1] = new[1] = np.nan
    model = fk.ConvexClustering(2, standardize=standardize).fit(X)
    scale = X.std(axis=0) if standardize else 1
    expected = nan_euclidean_distances(new / scale, model.cluster_centers_ / scale)
    np.testing.assert_allclose(model.transform(new), expected)


def test_set_output_names_the_distances():
    pipeline = make_pipeline(StandardScaler(), fk.ConvexClustering(2)).set_output(transform="pandas")
    distances = pipeline.fit_transform(named_blobs())
    assert distances.columns.tolist() == ["convexclustering0", "convexclustering1"]
    assert distances.index.equals(named_blobs().index)
    assert canonical(distances.to_numpy().argmin(axis=1)) == GROUPS.tolist()


@pytest.mark.parametrize("kind", slow_but(VERBS, fk.ConvexClustering))
def test_a_grid_search_over_a_pipeline_finds_the_right_count(kind):
    pipeline = make_pipeline(StandardScaler(), clone(kind())).set_output(transform="pandas")
    name, right = f"{kind.__name__.lower()}__n_clusters", two_row_clusters(kind).n_clusters
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {name: [1, right]}, scoring="adjusted_rand_score", cv=folds)
    search.fit(named_blobs(), GROUPS)
    assert (search.best_params_[name], search.best_score_) == (right, 1.0)


def test_biclusters_are_the_blocks_of_the_checkerboard():
    X = checkerboard()
    X[0, 0] = np.nan
    model = fk.ConvexBiclustering((2, 3)).fit(X)
    rows = np.repeat(np.repeat(np.eye(2, dtype=bool), 8, axis=1), 3, axis=0)
    columns = np.tile(np.repeat(np.eye(3, dtype=bool), 5, axis=1), (2, 1))
    assert consensus_score(model.biclusters_, (rows, columns)) == 1
    for i in range(6):
        np.testing.assert_array_equal(model.get_submatrix(i, X), X[model.rows_[i]][:, model.columns_[i]])
        assert np.nanmean(model.get_submatrix(i, X)) == pytest.approx(model.cluster_centers_.flat[i])


def test_a_tensor_is_fitted_and_its_new_slices_are_labelled():
    T = checkerboard().reshape(16, 3, 5)
    model = fk.TensorCoclustering((2, 3), modes=(0, 1)).fit(T)
    assert model.n_clusters_ == (2, 3, None)
    assert model.mode_labels_[2] is None
    np.testing.assert_array_equal(model.predict(checkerboard(1).reshape(T.shape)), model.labels_)
