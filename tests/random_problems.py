"""Tiny random convex models, each with CVXPY's problem written from the public arguments alone.

``python tests/random_problems.py 5000`` fits that many tables or regressions, as many trends and as many
regressions with kinks, at two accuracies and cut short at several steps. With ``--ill`` they are badly
conditioned regressions.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from loss_oracles import CASES, draw, ring_graph, slices

import fusionkit as fk

SETTINGS = ({"tol": 1e-2}, {"tol": 1e-6}, {"max_iter": 1})
SHAPES = ((6, 3), (5, 4), (3, 3, 3))
VERBS = (fk.cluster, fk.bicluster, fk.cocluster)
WITH_OFFSETS = ("poisson", "negative_binomial", "bernoulli", "gamma")
KINKED, COUPLED = {"absolute", "quantile", "tube_plugin"}, {"multinomial", "row_slack", "column_slack"}
SMOOTH = ("squared", "huber", *WITH_OFFSETS, "expectile_plugin", "poisson_plugin")


class Result(NamedTuple):
    objective: float
    gap: float
    converged: bool


class Case(NamedTuple):
    """``fit(**settings)`` gives a ``Result``. ``least`` is the objective at CVXPY's point, or NaN."""

    name: str
    fit: object
    least: float
    solvers: tuple = ()


def reached(objective):
    """The value at the solver's point. It is above the optimum however inexact the solver is."""
    problem = cp.Problem(cp.Minimize(objective))
    for solver in ({"solver": cp.CLARABEL}, {"solver": cp.SCS, "eps": 1e-9, "max_iters": 20_000}):
        try:
            problem.solve(**solver)
        except cp.SolverError:
            continue
        if objective.value is not None and np.isfinite(objective.value):
            return float(objective.value)
    return np.nan


def some_graph(n, rng):
    """A ring of uneven weights, which at times falls apart."""
    ring = ring_graph(n, rng)
    kept = rng.random(len(ring.edges)) < rng.choice([0.5, 1, 1])
    kept[0] = True
    return fk.Graph(n, ring.edges[kept], ring.weights[kept])


def fusion(U, shape, mode, graph, norm=2):
    ends = slices(shape, mode)[graph.edges]
    return graph.weights @ cp.norm(U[ends[:, 0]] - U[ends[:, 1]], norm, axis=1)


def table_case(rng):
    """A loss x holes x weights x offsets x sparsity x modes x norm."""
    n_modes, norm, gamma = rng.integers(1, 4), rng.choice([1, 2, 2, np.inf]), 10 ** rng.uniform(-2, 0.7)
    shape, names = SHAPES[n_modes - 1], [rng.choice(list(CASES))]
    if n_modes == 1 and rng.random() < 0.3:
        shape, names = (6, 4), rng.choice(list(CASES), 2)
        if set(names) & KINKED and set(names) & COUPLED:  # splitting needs a prox of every view
            names = [names[0]] * 2
    views, missing = np.array_split(np.arange(shape[-1]), len(names)), rng.choice([0, 0.2])
    X = np.concatenate([draw(name, (*shape[:-1], len(views[0])), missing, rng) for name in names], -1)
    weights = rng.uniform(0.5, 3, len(X)) if rng.random() < 0.3 else np.ones(len(X))
    cell_weights = np.broadcast_to(weights.reshape(-1, *[1] * (X.ndim - 1)), shape)
    U, cells = cp.Variable(X.size), np.arange(X.size).reshape(shape)
    losses, shares, objective = [], rng.uniform(0.5, 2, 2) if len(names) > 1 else [1], 0
    for name, at, share in zip(names, views, shares, strict=True):
        loss, _, total = CASES[name]
        offset = np.zeros(X[..., at].shape)
        if name in WITH_OFFSETS and rng.random() < 0.5:
            loss = replace(loss, offset=(offset := rng.normal(size=offset.shape)))
        objective += share * total(
            X[..., at], U[cells[..., at].ravel()] + offset.ravel(), cell_weights[..., at]
        )
        losses.append((loss, at))
    graphs = tuple(some_graph(n, rng) for n in shape[:n_modes])
    objective += gamma * sum(fusion(U, shape, mode, graph, norm) for mode, graph in enumerate(graphs))
    options = {
        "gamma": gamma, "graph": graphs if n_modes > 1 else graphs[0], "norm": norm, "sample_weight": weights,
        "loss": fk.losses.ByColumn(losses, shares) if len(names) > 1 else losses[0][0],
        "sparsity": rng.choice([0, 0, 0.5]),
    }  # fmt: skip
    if options["sparsity"]:
        # The level's centres and radii are no public arguments. test_sparsity.py checks how they are chosen.
        tie = VERBS[n_modes - 1](X, max_iter=1, **options)._problem.sparsity
        objective += tie.radii @ cp.norm(U[slices(shape, X.ndim - 1)] - tie.anchors[:, None], 2, axis=1)

    def fit(**settings):
        found = VERBS[n_modes - 1](X, **options, **settings)
        return Result(found.objective, found.gap, found.converged)

    name = f"{'+'.join(names)}, {n_modes} modes, norm {norm}, holes {missing}, sparsity {options['sparsity']}"
    return Case(name, fit, reached(objective), ("auto", "ama", "admm", "sdca", "ssnal"))


def columns(n, p, condition, rng):
    """Collinear columns, or columns in unequal units, or both, and an orthogonal basis of their span."""
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, p))]))[0][:, 1:] * n**0.5
    turn, collinear = np.linalg.qr(rng.normal(size=(p, p)))[0], rng.choice([0, 0.5, 1])
    X = basis * np.geomspace(1, condition**-collinear, p) @ turn
    units = rng.permutation(np.geomspace(1, condition ** (1 - collinear), p))
    return (X + rng.choice([0, 3]) * rng.normal(size=p)) * units, basis


def regression_case(rng, names=SMOOTH, most_digits=2):
    """One of the four regressions, with a condition number of up to ``10 ** most_digits``."""
    n, p, name, kind = 40, rng.integers(2, 7), rng.choice(names), rng.choice(5)
    condition, (loss, sample, total) = 10 ** rng.uniform(0, most_digits), CASES[name]
    X, basis = columns(n, p, condition, rng)
    y = sample(rng, basis @ rng.normal(size=p) / (2 * p**0.5))
    gamma, options, arguments = 10 ** rng.uniform(-4, 1.5) * (rng.random() < 0.9), {"loss": loss}, {}
    ones, sizes, rest = np.ones((n, 1)), np.abs(X).max(axis=0), 0
    if kind < 2:
        model, options["sparsity"] = fk.ClusteredLasso, kind * 10 ** rng.uniform(-4, 1)
        U = cp.reshape(cp.Variable(p) / sizes, (p, 1), order="C")
        eta, rest = X @ U[:, 0] + cp.Variable(), options["sparsity"] * cp.norm1(U)
    elif kind == 2:
        model, units = fk.SubgroupRegression, np.arange(n) % 4
        options["slopes"], arguments["groups"], U = (
            [0],
            units,
            cp.Variable((4, 2)) @ np.diag([1, 1 / sizes[0]]),
        )
        eta = U[units, 0] + cp.multiply(X[:, 0], U[units, 1]) + X[:, 1:] / sizes[1:] @ cp.Variable(p - 1)
    elif kind == 3:
        model, options["ridge"], gamma = fk.NetworkLasso, 10 ** rng.uniform(-3, 0), gamma or 1.0
        U = cp.Variable((n, p + 1)) @ np.diag(1 / np.r_[1, sizes])
        eta = cp.sum(cp.multiply(np.hstack([ones, X]), U), axis=1)
        rest = options["ridge"] / 2 * cp.sum_squares(U[:, 1:])
    else:
        model, arguments["covariates"], U = fk.SupervisedClustering, X, cp.Variable((n, 3))
        X, eta = rng.normal(size=(n, 2)), U[:, 2] + basis @ cp.Variable(p)
        rest = cp.sum_squares(U[:, :2] - X) / 2
    graph = options["graph"] = some_graph(U.shape[0], rng)

    def fitted(**settings):
        return model(gamma=gamma, **options, **settings).fit(X, y, **arguments)

    def fit(**settings):
        found = fitted(**settings)
        return Result(found.objective_, found.gap_, found.converged_)

    weight = fitted(max_iter=1).weight_ if kind == 4 else 1.0
    penalty = gamma * fusion(cp.vec(U, order="C"), U.shape, 0, graph)
    least = reached(weight * total(y, eta, np.ones(n)) + rest + penalty)
    return Case(f"{model.__name__}, {name}, condition {condition:.0e}, gamma {gamma:.0e}", fit, least)


def divided_differences(x, order):
    """From the closed form of a divided difference, and not by recursion."""
    matrix = np.zeros((len(x) - order - 1, len(x)))
    for i, row in enumerate(matrix):
        near = x[i : i + order + 2]
        products = np.prod(near[:, None] - near + np.eye(order + 2), axis=1)
        row[i : i + order + 2] = np.prod(np.arange(1, order + 1)) * (near[-1] - near[0]) / products
    return matrix


def graph_differences(graph, order):
    plain = np.subtract(*np.eye(graph.n_nodes)[graph.edges.T])
    laplacian = plain.T @ (weighted := graph.weights[:, None] * plain)
    return (laplacian if order % 2 else weighted) @ np.linalg.matrix_power(laplacian, order // 2)


def trend_case(seed):
    """A loss x holes x weights x order, on tied and uneven positions or on a graph."""
    rng = np.random.default_rng([2, seed])
    name, order, n = rng.choice(list(CASES)), rng.integers(4), rng.integers(12, 30)
    width, missing = 3 if name in COUPLED else rng.choice([1, 1, 2]), rng.choice([0, 0.2])
    (loss, sample, total), gamma = CASES[name], 10 ** rng.uniform(-3, 2)
    y = sample(rng, np.sin(np.arange(n)[:, None] / 3 + np.arange(width)))
    holes = (rng.random(y.shape) < missing) & (np.arange(n) % 3 > 0)[:, None]
    y = np.where(holes & ~(holes.all(axis=1, keepdims=True) & (name == "row_slack")), np.nan, y)
    weights, nodes = rng.uniform(0.5, 3, n) if rng.random() < 0.3 else np.ones(n), np.arange(n)
    if rng.random() < 0.25:
        where = {"graph": ring_graph(n, rng)}
        matrix = graph_differences(where["graph"], order)
    else:
        steps = rng.choice([0, 0.5, 1, 2], n) if rng.random() < 0.5 else np.ones(n)
        where = {"x": np.cumsum(steps + (np.arange(n) % 3 == 0))}
        places, nodes = np.unique(where["x"], return_inverse=True)
        matrix = divided_differences(places, order) if len(places) > order + 1 else np.zeros((1, len(places)))
    U = cp.Variable((matrix.shape[1], width))
    objective = total(y, cp.vec(U[nodes], order="C"), np.broadcast_to(weights[:, None], y.shape))
    objective += gamma * cp.sum(cp.norm(matrix @ U, 2, axis=1))

    def fit(**settings):
        found = fk.trend_filter(y, order, gamma=gamma, loss=loss, sample_weight=weights, **where, **settings)
        return Result(found.objective, found.gap, found.converged)

    label = f"trend on {next(iter(where))}, {name}, order {order}, {width} wide, gamma {gamma:.0e}"
    return Case(label, fit, reached(objective))


def cut_short(case, seed):
    """Settings that stop a solve early, at steps and with solvers that vary with the seed."""
    rng = np.random.default_rng([3, seed])
    limits = [{"max_iter": int(rng.integers(low, 2 * low))} for low in (2, 4, 8)]
    return [limit | {"solver": rng.choice(case.solvers)} if case.solvers else limit for limit in limits]


def any_case(seed):
    rng = np.random.default_rng(seed)
    return regression_case(rng) if seed % 4 == 3 else table_case(rng)


def ill_case(seed):
    return regression_case(np.random.default_rng([1, seed]), ("squared", "bernoulli", "poisson"), 8)


def kinked_case(seed):
    return regression_case(np.random.default_rng([4, seed]), sorted(KINKED), 4)


def faults(case, settings):
    """What is wrong with the fit, by name."""
    objective, gap, converged = case.fit(**settings)
    found = {
        "false bound": objective - gap > case.least + 1e-8 * (1 + abs(case.least)),
        "gap not finite": not 0 <= gap < np.inf,
        "wrong claim": converged != (gap <= settings.get("tol", 1e-6) * abs(objective)),
        "not converged": not converged and "max_iter" not in settings,
        "no oracle": np.isnan(case.least),
    }
    return [fault for fault, is_there in found.items() if is_there]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--ill", action="store_true")
    given, tally = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    for done, seed in enumerate(range(given.first, given.first + given.count), 1):
        for case in [ill_case(seed)] if given.ill else [any_case(seed), trend_case(seed), kinked_case(seed)]:
            for settings in [*(SETTINGS[1:2] if given.ill else SETTINGS), *cut_short(case, seed)]:
                for fault in faults(case, settings):
                    tally[fault] += 1
                    print(f"seed {seed}: {fault}: {case.name}, {settings}", flush=True)
        if done % 100 == 0 or done == given.count:
            print(f"{done} seeds: {dict(tally) or 'no fault'}", flush=True)
