"""``fuse`` over several modes and with sparsity, against the verbs and CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from loss_oracles import CASES, least_objective, ring_graph
from marks import slow_but
from sklearn.metrics import adjusted_rand_score

import fusionkit as fk


class Squares:
    def __init__(self, X):
        self.X = np.asarray(X)

    def value(self, U):
        return np.sum((U - self.X) ** 2) / 2

    def gradient(self, U):
        return U - self.X


def checkerboard(shape, counts, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    labels = [np.arange(n) % count for n, count in zip(shape, counts, strict=True)]
    means = 2.0 * rng.permutation(np.prod(counts)).reshape(counts)
    return means[np.ix_(*labels)] + rng.normal(scale=noise, size=shape), labels


def with_noise_columns(seed=0):
    X, (rows, _) = checkerboard((60, 6), (3, 2), seed)
    return np.hstack([X - X.mean(axis=0), np.random.default_rng(seed + 1).normal(size=(60, 14))]), rows


LAYOUTS = [((9, 7), (0, 1)), ((9, 7), (1,)), ((6, 5, 4), (0, 1, 2)), ((6, 5, 4), (0, 2))]


@pytest.mark.parametrize("norm", slow_but([2, 1, np.inf], 2))
@pytest.mark.parametrize(("shape", "modes"), LAYOUTS)
def test_squares_on_given_graphs_match_cvxpy(shape, modes, norm):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    graphs = [ring_graph(n, rng) if mode in modes else None for mode, n in enumerate(shape)]
    fit = fk.fuse(Squares(X), X, graphs, gamma=0.3, modes=modes, norm=norm)
    least = least_objective(CASES["squared"][2], X, graphs, 0.3, norm=norm)
    assert fit.converged and fit.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_an_objective_that_couples_the_cells_matches_cvxpy():
    """A regression with several responses, whose coefficients are biclustered."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(40, 8)), checkerboard((8, 6), (2, 2), noise=0)[0]
    Y, graphs = A @ B + rng.normal(size=(40, 6)), (ring_graph(8, rng), ring_graph(6, rng))

    class Regression:
        def value(self, U):
            return np.sum((A @ U - Y) ** 2) / 2

        def gradient(self, U):
            return A.T @ (A @ U - Y)

    U = cp.Variable(B.shape)
    penalty = sum(
        graph.weights @ cp.norm(rows[graph.edges[:, 0]] - rows[graph.edges[:, 1]], 2, axis=1)
        for graph, rows in zip(graphs, (U, U.T), strict=True)
    )
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ U - Y) / 2 + 20 * penalty)).solve("CLARABEL")
    fit = fk.fuse(Regression(), np.zeros(B.shape), graphs, gamma=20, modes=(0, 1))
    assert fit.converged and fit.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("sparsity", slow_but([0, 0.5], 0))
@pytest.mark.parametrize(("shape", "modes"), [((24, 20), (0, 1)), ((12, 10, 8), (0, 2)), ((12, 10, 8), (1,))])
def test_default_graphs_and_sparsity_are_those_of_the_verbs(shape, modes, sparsity):
    X = checkerboard(shape, (2,) * len(shape))[0]
    verb = fk.cocluster(X, gamma=20, modes=modes, sparsity=sparsity)
    fit = fk.fuse(Squares(X), X, gamma=20, modes=modes, sparsity=sparsity)
    assert fit.objective == pytest.approx(verb.objective, rel=1e-6)
    np.testing.assert_allclose(fit.centroids, verb.centroids, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("n_clusters", [None, (3, 2), (3, None)])
@pytest.mark.parametrize("seed", range(2))
def test_a_checkerboard_is_found(seed, n_clusters):
    X, labels = checkerboard((36, 24), (3, 2), seed)
    fit = fk.fuse(Squares(X), X, n_clusters=n_clusters, modes=(0, 1))
    verb = fk.bicluster(X, n_clusters)
    assert adjusted_rand_score(labels[0], fit.row_labels) == 1 and fit.n_clusters == verb.n_clusters
    np.testing.assert_allclose(fit.centers, verb.centers, atol=1e-5)


@pytest.mark.slow
def test_sparsity_under_a_likelihood_is_that_of_the_same_loss():
    rng, rows = np.random.default_rng(0), np.arange(45) % 3
    rates = np.hstack([np.array([[20, 60, 120], [60, 120, 20], [120, 20, 60]])[rows], np.full((45, 5), 50)])
    counts = rng.poisson(rates).astype(float)

    class Poisson:
        def value(self, U):
            return np.sum(np.exp(U) - counts * U)

        def gradient(self, U):
            return np.exp(U) - counts

    fit = fk.fuse(Poisson(), np.log(counts), n_clusters=3, sparsity="auto")
    assert fit.selected_features.tolist() == [True] * 3 + [False] * 5
    assert adjusted_rand_score(rows, fit.labels) == 1
    np.testing.assert_allclose(np.exp(fit.centroids[0, 3:]), counts.mean(axis=0)[3:], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, (0, 1)])
def test_a_saved_fit_keeps_its_names_and_predicts_from_the_selected_features(modes, tmp_path):
    X, rows = with_noise_columns()
    frame = pd.DataFrame(X, columns=[f"gene {k}" for k in range(20)])
    fit = fk.fuse(Squares(X), frame, n_clusters=(3, None), modes=modes, sparsity=0.5)
    assert fit.selected_features.index[fit.selected_features].tolist() == frame.columns[:6].tolist()
    assert adjusted_rand_score(rows, fit.labels) == 1
    fit.save(tmp_path / "fit.npz")
    new = frame.copy()
    new.iloc[:, 6:] = 100 * np.roll(X[:, 6:], 1, axis=0)
    for result in (fit, fk.load(tmp_path / "fit.npz")):
        assert result.predict(new).equals(fit.labels) and result.n_clusters == fit.n_clusters
        assert "Squares" in str(result.summary()) and result.plot() is not None


@pytest.mark.slow
def test_a_path_has_a_tree_for_each_mode():
    X = checkerboard((12, 9), (2, 3))[0]
    path, verb = fk.fuse_path(Squares(X), X, modes=(0, 1)), fk.bicluster_path(X)
    assert path.n_clusters[[0, -1]].tolist() == [[12, 9], [1, 1]]
    assert [len(path.linkage(mode)) for mode in (0, 1)] == [11, 8]
    for gamma, objective in list(zip(path.gammas, path.objectives, strict=True))[1::8]:
        assert objective == pytest.approx(verb.at(gamma=gamma).objective, rel=2e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"modes": (0, 2)}, ValueError, "Each of modes"),
        ({"modes": ()}, ValueError, "distinct modes"),
        ({"modes": (0, 1), "graph": fk.Graph(6, [(0, 1)])}, TypeError, "one entry per clustered mode"),
        ({"modes": (1,), "graph": fk.Graph(6, [(0, 1)])}, ValueError, "4 columns"),
        ({"n_clusters": (2, 2)}, ValueError, "not clustered"),
        ({"sparsity": -1}, ValueError, "sparsity"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    X = np.random.default_rng(0).normal(size=(6, 4))
    with pytest.raises(error, match=message):
        fk.fuse(Squares(X), X, **options)


def test_a_vector_has_one_mode():
    with pytest.raises(ValueError, match="Each of modes"):
        fk.fuse(Squares(np.arange(5.0)), np.arange(5.0), modes=(0, 1))


def test_sparsity_needs_constant_features_in_the_domain():
    class Rising(Squares):
        def value(self, U):
            return super().value(U) if (np.diff(U, axis=0) > 0).all() else np.inf

    X = np.arange(18.0).reshape(6, 3)
    with pytest.raises(ValueError, match="infinite where the features are constant"):
        fk.fuse(Rising(X), X, gamma=0.1, sparsity=0.5)


def test_the_default_graph_of_a_flat_start_is_warned_of():
    X = np.random.default_rng(0).normal(size=(6, 4))
    with pytest.warns(UserWarning, match="All columns of start are equal"):
        fk.fuse(Squares(X), 0 * X, (fk.build_graph(X), None), gamma=0.1, modes=(0, 1))


class Studies:
    """Normal estimates with known standard errors."""

    def __init__(self, estimates, errors):
        self.estimates, self.precisions = estimates, errors**-2.0

    def value(self, u):
        return np.sum(self.precisions * (u - self.estimates) ** 2) / 2

    def gradient(self, u):
        return self.precisions * (u - self.estimates)


def sixty_studies(seed, difference):
    rng = np.random.default_rng(seed)
    errors, kind = rng.uniform(0.05, 1, 60), np.arange(60) % 2
    estimates = difference * kind + errors * rng.normal(size=60)
    return fk.fuse(Studies(estimates, errors), estimates), estimates, errors, kind


@pytest.mark.slow
def test_noisy_estimates_of_one_effect_are_one_cluster():
    assert np.mean([sixty_studies(seed, 0)[0].n_clusters == 1 for seed in range(40)]) >= 0.95


@pytest.mark.parametrize("seed", slow_but(range(6), 0))
def test_precise_estimates_of_two_effects_are_parted(seed):
    fit, estimates, errors, kind = sixty_studies(seed, 1)
    assert adjusted_rand_score(kind[errors < 0.15], fit.labels[errors < 0.15]) == 1
    precisions = np.bincount(fit.labels, errors**-2)
    pooled = np.bincount(fit.labels, estimates / errors**2) / precisions
    np.testing.assert_allclose(fit.centers[:, 0], pooled, atol=1e-5)
    np.testing.assert_allclose(fit.standard_errors[:, 0], precisions**-0.5, rtol=1e-5)
    assert fit.shared is None and fit.shared_standard_errors is None


def test_counts_of_zero_make_no_cluster_of_their_own_from_a_flat_start():
    rng, kind = np.random.default_rng(0), np.arange(40) % 2
    years = np.r_[np.full(4, 0.5), rng.uniform(10, 30, 36)]
    events = rng.poisson(years * np.where(kind, 2.0, 0.3)) * (years > 1)

    class LogRates:
        def value(self, u):
            return np.sum(years * np.exp(u) - events * u)

        def gradient(self, u):
            return years * np.exp(u) - events

    fit = fk.fuse(LogRates(), np.zeros(40))
    assert fit.n_clusters == 2 and adjusted_rand_score(kind[4:], fit.labels[4:]) == 1


@pytest.mark.parametrize("seed", slow_but(range(5), 0))
def test_correlated_estimates_of_one_line_are_one_cluster(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(2, 1, (30, 12))
    y = 1 + x + rng.normal(size=x.shape)

    class Lines:
        def value(self, U):
            return np.sum((U[:, :1] + U[:, 1:] * x - y) ** 2) / 2

        def gradient(self, U):
            residuals = U[:, :1] + U[:, 1:] * x - y
            return np.column_stack([residuals.sum(axis=1), (residuals * x).sum(axis=1)])

    assert fk.fuse(Lines(), np.zeros((30, 2))).n_clusters == 1


@pytest.mark.parametrize("seed", slow_but(range(5), 0))
def test_a_graph_that_was_built_from_the_estimates_makes_no_clusters(seed):
    _, estimates, errors, _ = sixty_studies(seed, 0)
    assert fk.fuse(Studies(estimates, errors), estimates, fk.build_graph(estimates)).n_clusters == 1


class Rates:
    """Poisson counts with a log rate for each site, beside covariates in raw units."""

    def __init__(self, seed=0):
        rng, self.site = np.random.default_rng(seed), np.arange(600) % 6
        self.Z = np.column_stack([rng.uniform(20, 80, 600), rng.normal(0, 3e4, 600)])
        self.y = rng.poisson(np.exp(1.0 * (self.site >= 3) + self.Z @ [0.02, 1e-5]))

    def value(self, u, b):
        eta = u[self.site] + self.Z @ b
        return np.sum(np.exp(eta) - self.y * eta)

    def gradient(self, u, b):
        residuals = np.exp(u[self.site] + self.Z @ b) - self.y
        return np.bincount(self.site, residuals), residuals @ self.Z


SITES = fk.Graph(6, [(i, i + 1) for i in range(5)])


def test_shared_parameters_with_fusion_match_cvxpy():
    rates, u, b = Rates(), cp.Variable(6), cp.Variable(2)
    eta = u[rates.site] + (rates.Z / rates.Z.std(axis=0)) @ b
    objective = cp.sum(cp.exp(eta)) - rates.y @ eta + 30 * cp.norm1(cp.diff(u))
    fit = fk.fuse(rates, np.zeros(6), SITES, gamma=30, shared=[0, 0])
    assert fit.converged
    assert fit.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), rel=1e-6)
    np.testing.assert_allclose(fit.centroids, u.value, atol=1e-3)


def test_the_refit_and_its_errors_are_those_of_statsmodels_and_are_saved(tmp_path):
    rates = Rates()
    fit = fk.fuse(rates, np.zeros(6), SITES, shared=pd.Series(0.0, ["age", "income"]))
    assert fit.labels.tolist() == [0, 0, 0, 1, 1, 1]
    glm = sm.GLM(rates.y, np.c_[np.eye(2)[fit.labels[rates.site]], rates.Z], sm.families.Poisson()).fit()
    fit.save(tmp_path / "fit.npz")
    fk.load(tmp_path / "fit.npz").save(tmp_path / "again.npz")
    for result in (fit, fk.load(tmp_path / "again.npz"), pickle.loads(pickle.dumps(fit))):
        assert (
            result.shared.index.tolist() == result.shared_standard_errors.index.tolist() == ["age", "income"]
        )
        np.testing.assert_allclose(np.append(result.centers, result.shared), glm.params, rtol=1e-4)
        errors = np.append(result.standard_errors, result.shared_standard_errors)
        np.testing.assert_allclose(errors, glm.bse, rtol=1e-4)
        assert "too small" in str(result.summary()) and "income" in str(result.summary())


def test_a_shared_parameter_that_the_data_leave_open_has_an_infinite_error():
    class WithIntercept(Rates):
        def value(self, u, b):
            return super().value(u + b[2], b[:2])

        def gradient(self, u, b):
            fused, shared = super().gradient(u + b[2], b[:2])
            return fused, np.append(shared, fused.sum())

    plain = fk.fuse(Rates(), np.zeros(6), SITES, gamma=30, shared=[0, 0])
    fit = fk.fuse(WithIntercept(), np.zeros(6), SITES, gamma=30, shared=[0, 0, 0])
    np.testing.assert_allclose(fit.shared_standard_errors, [*plain.shared_standard_errors, np.inf], rtol=1e-3)


def test_the_fits_of_a_path_have_shared_parameters_and_those_of_the_verbs_have_none():
    path = fk.fuse_path(Rates(), np.zeros(6), SITES, [10.0, 100.0], shared=[0, 0])
    assert path.at(gamma=100.0).shared[0] == pytest.approx(0.02, abs=3e-3)
    fit = fk.cluster([0, 1, 10, 11], 2)
    assert fit.shared is None and fit.standard_errors is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "select",
    ["bic", "ebic", "holdout", "stability", fk.selection.Auto(), lambda fit: -abs(fit.n_clusters - 3)],
)
def test_select_takes_what_the_verbs_take(select):
    X, (rows, _) = checkerboard((45, 6), (3, 2), noise=1.0)
    fit = fk.fuse(Squares(X), X, select=select)
    assert adjusted_rand_score(rows, fit.labels) == 1 and fit.converged
    assert fit.selection.method == fk.cluster(X, select=select).selection.method


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fused, shared: (fused * 1.1, shared), r"not the derivative of value.*column 0 of U"),
        (lambda fused, shared: (fused, shared * [-1, 1]), r"not the derivative of value.*shared\[0\]"),
        (lambda fused, shared: (fused, shared * [1, 2]), r"not the derivative of value.*shared\[1\]"),
        (lambda fused, shared: fused, "must return a pair"),
        (lambda fused, shared: (fused, shared[:1]), r"must return shape \(2,\)"),
    ],
)
def test_a_wrong_gradient_is_named(change, message):
    class Wrong(Rates):
        def gradient(self, u, b):
            return change(*super().gradient(u, b))

    with pytest.raises(ValueError, match=rf"Wrong\.gradient.*{message}"):
        fk.fuse(Wrong(), np.zeros(6), SITES, shared=[0, 0])


def test_a_wrong_derivative_in_a_column_of_small_scale_is_seen():
    X, sizes = np.random.default_rng(0).normal(size=(6, 2)), np.array([1e4, 1.0])

    class Uneven:
        def value(self, U):
            return np.sum(sizes * (U - X) ** 2)

        def gradient(self, U):
            return [2, 1] * sizes * (U - X)

    with pytest.raises(ValueError, match="column 1 of U"):
        fk.fuse(Uneven(), X, gamma=1.0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_standard_errors_hold_for_parameters_of_any_unit(unit):
    random, site = np.random.default_rng(0), np.arange(400) % 4
    x, z = random.normal(size=(2, 400))
    y = random.poisson(np.exp(1 + 0.3 * x + 0.2 * z))
    expected = sm.GLM(y, np.c_[np.ones(400), x, z], sm.families.Poisson()).fit()
    units = np.array([1, unit, unit])

    class Counts:
        def predictors(self, U, shared):
            return U[site, 0] + unit * (U[site, 1] * x + shared * z)

        def value(self, U, shared):
            return np.sum(np.exp(eta := self.predictors(U, shared)) - y * eta)

        def gradient(self, U, shared):
            rest = np.exp(self.predictors(U, shared)) - y
            return np.c_[np.bincount(site, rest), np.bincount(site, unit * rest * x)], unit * rest @ z

    first = expected.params / units
    fit = fk.fuse(
        Counts(), np.tile(first[:2], (4, 1)), ring_graph(4, random), gamma=1e3 * unit + 1e3, shared=first[2]
    )
    errors = np.append(fit.standard_errors, fit.shared_standard_errors)
    assert np.allclose(errors * units, expected.bse, rtol=1e-3)
