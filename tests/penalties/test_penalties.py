"""The folded-concave penalties, and the reweighting that minimises them."""

from dataclasses import replace

import numpy as np
import pytest
from marks import slow_but
from scipy.integrate import quad
from small_data import GROUPS, canonical, chain, complete, two_blobs

import fusionkit as fk
from fusionkit.penalties import MCP, SCAD, Custom, GaussianIntegral, Log

each_penalty = pytest.mark.parametrize("kind", [MCP, SCAD, Log, GaussianIntegral])


def edge_lengths(U, graph):
    return np.linalg.norm(U[graph.edges[:, 0]] - U[graph.edges[:, 1]], axis=1)


@each_penalty
def test_value_is_the_integral_of_a_falling_derivative(kind):
    penalty, t = kind(0.7), np.linspace(0, 4, 17)
    integrals = [quad(penalty.derivative, 0, end, points=[0.7, 2.1, 2.59])[0] for end in t]
    np.testing.assert_allclose(penalty.value(t), integrals, atol=1e-9)
    slopes = penalty.derivative(t)
    assert slopes[0] == 1 and slopes[-1] >= 0 and (np.diff(slopes) <= 0).all()


@pytest.mark.parametrize(("distance", "left"), [(0.8, 0.0), (2.0, 1.5), (5.0, 5.0)])
def test_mcp_on_two_points_is_firm_thresholding(distance, left):
    # The difference d minimises (d - distance)^2 / 4 + 0.5 * MCP(d), with a threshold of 1.
    fit = fk.cluster([[0.0], [distance]], gamma=0.5, graph=chain(2), penalty=MCP(1.0), tol=1e-12)
    assert np.ptp(fit.centroids) == pytest.approx(left, abs=1e-5)


@each_penalty
def test_one_step_is_the_convex_fit_with_new_weights(kind):
    X, graph, penalty = two_blobs()[10:20], complete(10), kind(2.0, steps=1)
    convex = fk.cluster(X, gamma=0.1, graph=graph, tol=1e-10).centroids
    reweighted = fk.Graph(10, graph.edges, penalty.derivative(edge_lengths(convex, graph)))
    fit = fk.cluster(X, gamma=0.1, graph=graph, penalty=penalty, tol=1e-10)
    np.testing.assert_allclose(fit.centroids, fk.prox(X, reweighted, 0.1, tol=1e-10).centroids, atol=1e-4)


@pytest.mark.parametrize("kind", slow_but([MCP, SCAD, Log, GaussianIntegral], MCP))
@pytest.mark.parametrize("loss", [fk.losses.Squared(), fk.losses.Huber(1.0), fk.losses.Absolute()], ids=repr)
def test_reweighting_never_raises_the_objective(kind, loss):
    X, graph, gamma = two_blobs()[10:20], complete(10), 0.25
    X[2, 1] = np.nan
    levels = []
    for steps in (0, 1, 2, 3, None):
        penalty = None if steps == 0 else kind(2.0, steps=steps)
        fit = fk.cluster(X, gamma=gamma, graph=graph, loss=loss, penalty=penalty)
        fusion = gamma * kind(2.0).value(edge_lengths(fit.centroids, graph)).sum()
        levels.append(np.nansum(loss.value(X, fit.centroids)) + fusion)
        assert penalty is None or fit.objective == pytest.approx(levels[-1])
    assert (np.diff(levels) <= 1e-12).all() and levels[-1] < levels[0]


def test_a_fit_does_not_depend_on_the_grid():
    X, graph = two_blobs(), complete(30)
    alone = fk.cluster(X, gamma=0.2, graph=graph, penalty="mcp", tol=1e-9)
    for gammas in ([0.01, 0.05, 0.1, 0.2], [0.19, 0.2, 3.0], [0.1, 0.4]):
        fit = fk.cluster_path(X, gammas, graph=graph, penalty="mcp", tol=1e-9).at(gamma=0.2)
        np.testing.assert_allclose(fit.centroids, alone.centroids, atol=1e-3)


def test_contraction_keeps_the_default_scale():
    X, options = two_blobs(), {"graph": complete(30), "penalty": "log"}
    exact = fk.cluster(X, gamma=0.35, **options)
    forced = fk.cluster_path(X, [0.3, 0.35], method="agglomerative", **options).at(gamma=0.35)
    assert exact.n_clusters == 2
    assert forced.objective == pytest.approx(exact.objective, rel=1e-5)


@pytest.mark.parametrize("name", slow_but(["mcp", "scad", "log", "gaussian_integral"], "mcp"))
def test_names_work_with_a_count_and_without(name):
    for n_clusters in (2, None):
        assert canonical(fk.cluster(two_blobs(), n_clusters, penalty=name).labels) == GROUPS.tolist()


def test_custom_equals_the_built_in_that_it_restates():
    options = {"gamma": 0.2, "graph": complete(30)}
    custom = fk.cluster(two_blobs(), penalty=Custom(np.log1p, lambda t: 1 / (1 + t)), **options)
    np.testing.assert_allclose(
        custom.centroids, fk.cluster(two_blobs(), penalty=Log(1.0), **options).centroids
    )


def test_the_default_scale_is_a_third_of_the_median_edge():
    X, options = two_blobs(), {"gamma": 0.5, "graph": chain(30)}
    scale = np.median(edge_lengths(X, chain(30))) / 3
    default, given = (fk.cluster(X, penalty=penalty, **options) for penalty in ("mcp", MCP(scale)))
    assert default.objective == pytest.approx(given.objective, rel=1e-9)


def test_textbook_scale_is_gamma():
    options = {"gamma": 0.3, "graph": complete(30)}
    fits = [fk.cluster(two_blobs(), penalty=replace(SCAD(), scale=s), **options) for s in ("gamma", 0.3)]
    np.testing.assert_array_equal(fits[0].centroids, fits[1].centroids)


@pytest.mark.parametrize(
    ("value", "derivative", "message"),
    [
        (np.log1p, lambda t: 2 / (1 + t), r"Custom\.derivative.*must be 1"),
        (np.expm1, np.exp, r"Custom\.derivative.*not folded-concave"),
        (lambda t: t * np.nan, np.ones_like, r"Custom\.value.*NaN"),
        (lambda t: t.sum(), np.ones_like, r"Custom\.value.*shape"),
        (np.log1p, lambda t: 1 / 0, r"Custom\.derivative.*ZeroDivisionError"),
    ],
)
def test_a_faulty_penalty_is_named(value, derivative, message):
    with pytest.raises(ValueError, match=message):
        fk.cluster(two_blobs(), gamma=0.1, penalty=Custom(value, derivative))


def test_bad_arguments():
    for make in (lambda: MCP(-1), lambda: MCP(concavity=1), lambda: SCAD(concavity=2), lambda: Log(steps=0)):
        with pytest.raises(ValueError, match=r"scale|concavity|steps"):
            make()
    with pytest.raises(ValueError, match="'mcp'"):
        fk.cluster(two_blobs(), penalty="mpc")
    with pytest.raises(TypeError, match=r"Pass MCP\(\)"):
        fk.cluster(two_blobs(), penalty=MCP)
